"""Scalar plants whose bounds are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr

from ..support import (
    METHODS,
    approx,
    assert_gradient,
    assert_no_bound,
    assert_promise,
    feedback_bound,
    feedback_cost,
    integrator_bound,
    scalar,
)

both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def static(Dvw=0.0, T=2.0):
    """v = 1 + Dvw·w and e = w."""
    return scalar(T, Bw=0.0, Ce=0.0, Dew=1.0, Dvw=Dvw)


@both_methods
@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-7])
def test_optimum_on_the_edge(method, rtol):
    solution = tr.worst_case(scalar(Bw=1.7), tr.NormBounded(0.3), method=method, rtol=rtol)
    assert_promise(solution, 1.7 * integrator_bound(0.3), rtol, accuracy=1e-10)


@both_methods
@pytest.mark.parametrize("beta", [0.3, 0.99 * np.pi / 4, 0.999 * np.pi / 4])
def test_feedback_up_to_nearly_infeasible(method, beta):
    assert_promise(
        tr.worst_case(scalar(Cv=1.0), tr.NormBounded(beta), method=method), feedback_bound(beta)
    )


def test_closed_form_matches_its_published_value():
    assert feedback_bound(0.3) == approx(0.8416853, rel=1e-7)


@both_methods
@pytest.mark.parametrize(("beta", "a"), [(0.3, 0.5), (0.3, -2.0), (1.99, 0.5)])
def test_feedthrough(method, beta, a):
    solution = tr.worst_case(static(a), tr.NormBounded(beta), method=method)
    assert_promise(solution, beta * np.sqrt(2) / (1 - beta * abs(a)))


@both_methods
def test_infeasible_ranges(method):
    cases = [(scalar(Cv=1.0), beta) for beta in (np.pi / 4, 0.786, 1.0, 30.0)]
    for plant, beta in [*cases, (static(0.5), 2.0), (static(-0.5), 2.5)]:
        assert_no_bound(
            tr.worst_case(plant, tr.NormBounded(beta), method=method), tr.RESULTS.infeasible
        )


@pytest.mark.parametrize(
    "limits", [(-0.3, 0.5), (0.0, 1.0), (0.2, 0.7), (-0.9, -0.1), (0.4, 0.4), (0.0, 0.0)]
)
def test_sectors_with_and_without_zero(limits):
    assert_promise(tr.worst_case(static(), tr.Sector(*limits)), np.abs(limits).max() * np.sqrt(2))


@both_methods
@pytest.mark.parametrize(("plant", "beta"), [({}, 0.0), ({"vbar": 0.0}, 0.3), ({"Ce": 0.0}, 0.3)])
def test_nothing_to_stray_by(method, plant, beta):
    assert_promise(tr.worst_case(scalar(Cv=1.0, **plant), tr.NormBounded(beta), method=method), 0.0)


def test_an_output_that_vanishes_just_at_the_end():
    samples = {"A": [[0]], "Bw": [[1]], "Cv": [[0]], "Bd": [[0]], "vbar": [1]}
    plant = tr.LTV.from_samples([0, 2], Ce=[[[1]], [[0]]], **samples)
    solution = tr.worst_case(plant, tr.NormBounded(0.3), metric=tr.Terminal())
    assert solution.result == tr.RESULTS.successful and 0 <= solution.bound < 1e-40


@pytest.mark.parametrize("other", [0.3, 0.9], ids=["twice", "zero_multiplier"])
def test_redundant_iqcs(other):
    block = tr.IQC([np.diag([0.3**2, -1.0]), 1e5 * np.diag([other**2, -1.0])], n_v=1)
    assert_promise(tr.worst_case(scalar(Cv=1.0), block), feedback_bound(0.3))


@pytest.mark.parametrize("t0", [2.0, -1.0, 1e6])
def test_shifted_horizons(t0):
    assert_promise(tr.worst_case(scalar(Cv=1.0, t0=t0), tr.NormBounded(0.3)), feedback_bound(0.3))


@pytest.mark.parametrize("pole", [2.0, 10.0])
def test_unstable_plant(pole):
    # The gain of 1/(s − a) on [0, T] is sinh(κT)/κ, where κ = a·tanh(κT).
    kappa = pole
    for _ in range(100):
        kappa = pole * np.tanh(2 * kappa)
    exact = 0.3 * np.sqrt(2) * np.sinh(2 * kappa) / kappa
    assert_promise(tr.worst_case(scalar(A=pole), tr.NormBounded(0.3)), exact)


@pytest.mark.quick
def test_terminal():
    assert_promise(tr.worst_case(scalar(), tr.NormBounded(0.3), metric=tr.Terminal()), 0.3 * 2)
    direct = tr.worst_case(scalar(Dew=0.1), tr.NormBounded(0.3), metric=tr.Terminal())
    assert_no_bound(direct, tr.RESULTS.infeasible)


@pytest.mark.long
def test_tube_and_its_gradient():
    def total(p):
        solution = tr.tube(
            scalar(Bw=p[1]), tr.NormBounded(p[0]), p[2] * np.array([0.0, 0.25, 0.6, 1.0])
        )
        return solution.bound.sum(), solution

    (_, solution), gradient = jax.value_and_grad(total, has_aux=True)(jnp.array([0.3, 1.0, 2.0]))
    assert_promise(solution, 0.3 * np.array([[0.0], [0.5], [1.2], [2.0]]))
    np.testing.assert_allclose(gradient, 1.85 * np.array([2.0, 0.6, 0.3]), rtol=1e-2)


def test_disturbance():
    solution = tr.worst_case(scalar(Bd=1.0), tr.NormBounded(0.3), disturbance=0.2)
    assert_promise(solution, 4 / np.pi * (0.3 * np.sqrt(2) + 0.2))


def test_initial_set_alone():
    assert_promise(
        tr.worst_case(scalar(A=-1.0), [], initial=0.5), 0.5 * np.sqrt((1 - np.exp(-4)) / 2)
    )


@pytest.mark.parametrize(
    ("segments", "exact"),
    [
        (4, 0.497528),
        pytest.param(10, 0.491644, marks=pytest.mark.long),
        pytest.param(20, 0.490437, marks=pytest.mark.long),
    ],
)
def test_segments_tighten(segments, exact):
    solution = tr.worst_case(scalar(), tr.NormBounded(0.3), segments=segments)
    assert_promise(solution, exact, accuracy=2e-5)
    assert np.all(np.diff(solution.multipliers) <= 0)


def test_segments_give_a_bound_where_one_multiplier_cannot():
    assert_promise(
        tr.worst_case(scalar(Cv=1.0), tr.NormBounded(1.0), segments=20), 4.03642, accuracy=2e-5
    )


def test_margin():
    def scale(plant, limit, **options):
        return tr.margin(plant, tr.NormBounded(0.1), limit, **options)

    found = scale(scalar(Cv=1.0), feedback_bound(0.3))
    assert found.result == tr.RESULTS.successful and found.bound <= feedback_bound(0.3)
    assert 3 * (1 - 1e-3) <= found.scale <= 3
    assert np.pi / 4 * (1 - 1e-3) <= 0.1 * scale(scalar(Cv=1.0), np.inf).scale <= np.pi / 4
    exact = 1 / integrator_bound(0.1)
    assert_gradient(lambda p: scale(scalar(Bw=p[0]), p[1]).scale, [1.0, 1.0], [-exact, exact])


def test_evaluate_against_the_closed_form():
    def at(multiplier):
        return tr.evaluate(scalar(Cv=1.0), tr.NormBounded(0.3), [multiplier])

    slope = (feedback_cost(3.0001, 0.3, 2) - feedback_cost(2.9999, 0.3, 2)) / 2e-4
    assert at(3.0).cost == approx(feedback_cost(3.0, 0.3, 2), rel=1e-7)
    assert at(3.0).subgradient[0] == approx(slope, rel=1e-5)
    for outside in (-1.0, 0.0, 1.5):  # Negative; R is singular; the RDE escapes.
        found = at(outside)
        assert found.result == tr.RESULTS.successful and not found.feasible
        assert found.cost == np.inf and found.subgradient[0] < 0


@both_methods
def test_gradient_on_the_edge(method):
    def bound(p):
        return tr.worst_case(scalar(T=p[2], Bw=p[0]), tr.NormBounded(p[1]), method=method).bound

    point = np.array([1.7, 0.3, 2.0])
    assert_gradient(bound, point, 1.7 * integrator_bound(0.3) * np.array([1, 1, 1.5]) / point)


@both_methods
def test_gradient_inside_the_domain(method):
    def bound(p):
        return tr.worst_case(scalar(T=p[1], Cv=1.0), tr.NormBounded(p[0]), method=method).bound

    expected = [
        (feedback_bound(*np.add([0.3, 2], h)) - feedback_bound(*np.subtract([0.3, 2], h))) / 2e-4
        for h in 1e-4 * np.eye(2)
    ]
    assert_gradient(bound, [0.3, 2.0], expected)


@both_methods
def test_gradient_through_feedthrough(method):
    def bound(p):
        return tr.worst_case(static(p[1], p[2]), tr.NormBounded(p[0]), method=method).bound

    point = jnp.array([0.3, 0.5, 2.0])
    assert_gradient(
        bound, point, jax.grad(lambda p: p[0] * jnp.sqrt(p[2]) / (1 - p[0] * p[1]))(point)
    )


def test_gradient_where_the_cost_is_affine_in_the_multiplier():
    # Every feasible rollout is w = 0 here, so cuts from far away are as tight as near ones.
    def bound(p):
        shape = jnp.array([[1.0], [p[1]]])
        plant = tr.LTV.from_samples(
            [0, 2], A=[[0]], Bw=[[1]], Cv=[[0]], Ce=[[1]], Bd=[[0]], vbar=shape
        )
        return tr.worst_case(plant, tr.NormBounded(p[0])).bound

    def exact(p):
        return integrator_bound(p[0], 2.0, jnp.sqrt(2 * (1 + p[1] + p[1] ** 2) / 3))

    assert_gradient(bound, [0.3, -2.0], jax.grad(exact)(jnp.array([0.3, -2.0])))


BATCH = jnp.array([0.3, 1.0, jnp.nan, 0.0, -0.1])


def member(gain, beta):
    solution = tr.worst_case(scalar(Cv=1.0, vbar=gain), tr.NormBounded(beta))
    return jnp.where(jnp.isfinite(solution.bound), solution.bound, 0.0), solution


@pytest.mark.quick
def test_each_member_of_a_batch_has_its_own_result_and_gradient():
    gradients, solutions = jax.vmap(jax.grad(member, has_aux=True), (None, 0))(1.0, BATCH)
    names = ["successful", "infeasible", "invalid_input", "successful", "invalid_input"]
    for index, name in enumerate(names):
        assert (solutions.result == getattr(tr.RESULTS, name))[index]
    np.testing.assert_allclose(
        solutions.bound, [feedback_bound(0.3), np.inf, np.inf, 0, np.inf], rtol=1e-3
    )
    np.testing.assert_allclose(gradients, [feedback_bound(0.3), 0, 0, 0, 0], rtol=1e-2)
    assert "2 successful, 1 infeasible, 2 invalid_input" in str(solutions)


def test_gradient_of_a_sum_over_a_batch():
    gradient = jax.grad(lambda gain: jax.vmap(member, (None, 0))(gain, BATCH)[0].sum())(1.0)
    assert gradient == approx(feedback_bound(0.3), rel=1e-2)


def test_unsupported_derivatives_raise():
    def solve(beta):
        return tr.worst_case(scalar(Cv=1.0), tr.NormBounded(beta))

    for mode in (jax.grad, jax.jacfwd):
        with pytest.raises(NotImplementedError, match="`multipliers` has no derivative"):
            mode(lambda beta: solve(beta).multipliers[0])(0.3)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.hessian(lambda beta: solve(beta).bound)(0.3)
    _, multipliers = jax.grad(lambda beta: ((s := solve(beta)).bound, s.multipliers), has_aux=True)(
        0.3
    )
    assert multipliers[0] == approx(2.5595, rel=0.05)


def test_a_search_cut_short_keeps_a_true_bound_and_gap():
    solution = tr.worst_case(
        scalar(Cv=1.0),
        tr.NormBounded(0.3),
        rtol=1e-6,
        method=tr.CuttingPlane(max_steps=4),
        history=True,
    )
    assert solution.result == tr.RESULTS.max_steps_reached and "max_steps" in str(solution)
    assert solution.bound / (1 + solution.gap) <= feedback_bound(0.3) <= solution.bound < np.inf
    assert solution.history.upper[-1] == solution.bound


def test_signals_and_sensitivity_on_the_edge():
    solution = tr.worst_case(
        scalar(), tr.NormBounded(0.3), signals=101, sensitivity=True, rtol=1e-5
    )
    ts, w = solution.signals.ts, solution.signals.w[:, 0]
    # The integrator's leading singular vector, with the norm β·√T.
    np.testing.assert_allclose(
        np.abs(w[1:]), 0.3 * np.sqrt(2) * np.cos(np.pi * ts[1:] / 4), atol=3e-3
    )
    assert np.trapezoid(solution.signals.de[:, 0] ** 2, ts) == approx(solution.bound**2, rel=1e-2)
    assert solution.sensitivity[0] == approx(solution.bound, rel=1e-2)


def test_printed_bound_is_rounded_up():
    solution = tr.worst_case(scalar(), tr.NormBounded(0.3))
    printed = float(str(solution).splitlines()[1].split()[1])
    assert solution.bound <= printed <= solution.bound * (1 + 1e-5)
