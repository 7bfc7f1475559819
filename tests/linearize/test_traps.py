"""Inputs that invite a wrong bound or a needless refusal, each in at least two guises.

Unless a test says otherwise: v = 1, e = x, t1 = 2, `NormBounded(0.1)` and the terminal metric.
Models have two states and an input d, so that they share their compiled search.
"""

import dataclasses
import math
from types import SimpleNamespace

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline

import trajrob_jax as tr

from ..support import approx, assert_no_bound, assert_promise, scalar
from ..zoo import Zoo

BLOCK = tr.NormBounded(0.1)
smooth = Zoo(
    swing=lambda t, x, w, d, p: ((p[0] * jnp.cos(p[1] * t) + p[2]) * x[0] + w, 1, x[0]),
    reversal=lambda t, x, w, d, p: (jnp.where(t < 1, p[0], -p[0]) * x[0], 1, x[0]),
    tracking=lambda t, x, w, d, p: (
        p[0] * (x[0] ** 2 - jnp.sin(t) ** 2) + jnp.cos(t) + w,
        1,
        x[0],
    ),
)


def terminal(system, block=BLOCK, **options):
    return tr.worst_case(system, block, metric=tr.Terminal(), **options)


def by_kernel(exponent, T, beta=0.1):
    """β·√T times the norm of exp(exponent(T) − exponent(t))."""
    square = quad(lambda t: np.exp(2 * (exponent(T) - exponent(t))), 0, T, epsabs=0, limit=200)
    return beta * np.sqrt(T * square[0])


def leaky(a):
    return by_kernel(lambda t: -a * t, 2.0)


SWINGS = [(100, np.pi, 6), (60, np.pi, 0), (150, np.pi, -4), (200, 2 * np.pi, 3), (-200, 7, 20)]


@pytest.mark.parametrize("p", SWINGS)
def test_growth_after_decay(p):
    exact = by_kernel(lambda t: p[0] / p[1] * np.sin(p[1] * t) + p[2] * t, 1.0, 0.5)
    model, block = smooth("swing", 1.0, p), tr.NormBounded(0.5)
    solution = terminal(model, block)
    assert_promise(solution, exact)
    assert p != SWINGS[0] or exact == approx(13.8553, rel=1e-5)
    assert exact * (1 - 1e-6) <= tr.verify(model, block, solution).value <= solution.bound


@pytest.mark.parametrize("seed", range(30))
def test_growth_after_decay_at_random(seed):
    p = np.random.default_rng(seed).uniform([40, 2.5, -8], [160, 7, 8])
    exact = by_kernel(lambda t: p[0] / p[1] * np.sin(p[1] * t) + p[2] * t, 1.0)
    assert_promise(terminal(smooth("swing", 1.0, p)), exact)


@pytest.mark.parametrize("stiff", [False, True])
def test_growth_after_decay_from_samples(stiff):
    ts = np.linspace(0, 1, 2001)
    A = (100 * np.cos(np.pi * ts) + 6)[:, None, None]
    plant = tr.LTV.from_samples(ts, A=A, Bw=[[1]], Cv=[[0]], Ce=[[1]], vbar=[1], stiff=stiff)
    assert_promise(terminal(plant, tr.NormBounded(0.5)), 13.8553)


@pytest.mark.parametrize("rate", [30.0, -30.0, 100.0])
def test_growth_that_is_undone(rate):
    assert_promise(terminal(smooth("reversal", p=rate), [], initial=1.0), 1.0)


@pytest.mark.parametrize(
    ("dynamics", "index"),
    [
        (lambda t, x, w, d, args: (-x + w[0] - w[1], 1.0, x), "1"),
        (lambda t, x, w, d, args: (w - x[1], 1.0, x), "1"),
        (lambda t, x, w, d, args: (w - x[jnp.array([3])], 1.0, x), "3"),
        (lambda t, x, w, d, args: (x.at[2].set(w[0]), 1.0, x), "2"),
        (lambda t, x, w, d, args: (w, 1.0, jax.jit(lambda y: y[-4])(x)), "-4"),
    ],
)
def test_an_index_out_of_range_is_named(dynamics, index):
    with pytest.raises((IndexError, ValueError), match=rf"index {index}\b"):
        tr.Model(dynamics, [0.0], 2.0, n_w=1)


def two_states(rate, **options):
    def dynamics(t, x, w, d, args):
        return jnp.array([rate(x[0], args) + w[0], 0.0]), 1.0, x[0]

    return tr.Model(dynamics, options.pop("x0", [0.0, 0.0]), 2.0, n_w=1, **options)


@dataclasses.dataclass
class Settings:
    a: float


def test_a_changed_global_or_attribute_is_seen_and_compiles_nothing(compilations):
    p, objects = {"a": 1.0}, [Settings(1.0), SimpleNamespace(a=1.0)]

    def bounds():
        models = [two_states(lambda x, args: -args.a * x, args=one) for one in objects]
        return [terminal(one) for one in (two_states(lambda x, _: -p["a"] * x), *models)]

    for solution in bounds():
        assert_promise(solution, leaky(1.0))
    p["a"] = objects[0].a = objects[1].a = 0.1
    compilations.clear()
    for solution in bounds():
        assert_promise(solution, 0.181571)
    assert compilations == []


@pytest.mark.parametrize(
    ("height", "width", "centre"), [(0.0099, 3e-4, 0.5), (0.009, 2e-4, 0.2137)]
)
def test_every_sample_of_a_feedthrough_near_its_limit_is_seen(height, width, centre):
    def feedthrough(t):
        return 0.99 + height * np.exp(-(((t - centre) / width) ** 2) / 2)

    ts = np.linspace(0, 1, 20001)
    plant = tr.LTV.from_samples(
        ts, A=[[0]], Bw=[[1]], Cv=[[0]], Ce=[[1]], vbar=[1], Dvw=feedthrough(ts)[:, None, None]
    )
    # With w = v, which is allowed.
    reached = quad(
        lambda t: 1 / (1 - feedthrough(t)), 0, 1, points=centre + width * np.arange(-8, 9)
    )[0]
    assert reached > 100.1
    assert reached * (1 - 1e-5) <= terminal(plant, tr.NormBounded(1.0)).bound < np.inf


def along(stamps, values, gain=1.0):
    about = tr.interpolate(stamps, np.stack([values, 0 * values], 1))
    return terminal(tr.linearize(smooth("tracking", p=gain), about=about))


def test_a_reference_that_does_not_solve_the_dynamics_is_refused():
    ts = np.linspace(0, 2, 41)
    for stamps, values in ((1000 * ts, np.sin(ts)), (ts, np.degrees(np.sin(ts)) / 30)):
        solution = along(stamps, values)
        assert_no_bound(solution, tr.RESULTS.not_a_trajectory)
        assert all(word in str(solution) for word in ("`about`", "defect", "At t = "))
    exact = by_kernel(lambda t: -2 * np.cos(t), 2.0)
    assert exact == approx(1.93530, rel=1e-5)
    knots = np.sin(ts) + 1e-4 * np.random.default_rng(0).normal(size=41)
    assert along(ts, knots).bound == approx(exact, rel=2e-3)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


@pytest.mark.long
@pytest.mark.parametrize(("a", "x0"), [(1.0, 1.0), (0.3, -2.0)])
def test_a_gradient_through_a_custom_vjp(a, x0):
    def exact(a):
        return by_kernel(lambda t: -1.5 * np.log(1 + 2 * a * x0**2 * t), 2.0)

    def bound(a):
        return terminal(two_states(lambda x, a: -a * cube(x), args=a, x0=[x0, 0.0])).bound

    slope = (exact(a + 1e-5) - exact(a - 1e-5)) / 2e-5
    assert a != 1 or slope == approx(-0.010885, rel=1e-4)
    assert jax.grad(bound)(a) == approx(slope, rel=1e-2)


@pytest.mark.parametrize(("limits", "a"), [((-3.0, -2.0), 1.0), ((-9.0, -8.0), 0.2)])
def test_a_margin_that_no_small_factor_meets_is_refused_at_once(limits, a):
    plant = scalar(A=a, Cv=1.0, vbar=0.0)
    found = tr.margin(plant, tr.Sector(*limits), 0.5, initial=1.0)
    assert found.result == tr.RESULTS.infeasible and found.scale == 0


@pytest.mark.parametrize(("limits", "limit"), [((2.0, 2.2), 4.0), ((0.9, 1.0), 10.0)])
def test_a_margin_holds_for_every_smaller_factor(limits, limit):
    found = tr.margin(scalar(Bw=0.0, Ce=0.0, Dvw=1.0, Dew=1.0), tr.Sector(*limits), limit)
    exact = limit / (limit + np.sqrt(2)) / limits[1]
    assert limit != 4 or exact == approx(0.33582, rel=1e-4)
    assert found.result == tr.RESULTS.successful and exact * (1 - 2e-3) <= found.scale <= exact


@pytest.mark.parametrize("kind", ["cubic", "linear"])
def test_a_time_that_occurs_twice_is_a_jump(kind, tmp_path):
    first, second = np.linspace(0, 1, 6), np.linspace(1, 2, 4)
    ts, values = np.append(first, second), np.append(first**2, 3 - second)
    left, right = np.array([0.1, 0.9, 1 - 1e-12]), np.array([1.0, 1.3, 2.0])
    curve = (
        CubicSpline(first, first**2)(left) if kind == "cubic" else np.interp(left, first, first**2)
    )
    expected, queries = np.append(curve, 3 - right), np.append(left, right)
    np.testing.assert_allclose(tr.interpolate(ts, values, kind)(queries), expected, atol=1e-10)
    np.savez(tmp_path / "f", ts=ts, A=0, Bw=1, Cv=0, Ce=1, Bd=0, vbar=values)
    plant = tr.io.load(tmp_path / "f.npz", interpolation=kind)
    np.testing.assert_allclose(plant.matrices(queries)["vbar"][:, 0], expected, atol=1e-10)
    if kind == "cubic":
        assert_promise(terminal(plant), 0.1 * np.sqrt(2 * (1 / 5 + 7 / 3)))


@pytest.mark.long
def test_one_held_value_for_each_interval(tmp_path):
    ts, values = np.array([0.0, 0.5, 1.5, 2.0]), np.array([1.0, -2.0, 3.0])
    np.testing.assert_array_equal(tr.interpolate(ts, values, "hold")(ts), [1, -2, 3, 3])
    np.savez(tmp_path / "f", ts=ts, A=0, Bw=1, Cv=0, Ce=1, Bd=0, vbar=values)
    plant = tr.io.load(tmp_path / "f.npz", interpolation="hold")
    assert_promise(terminal(plant), 0.1 * np.sqrt(2 * np.diff(ts) @ values**2))


@pytest.mark.parametrize(
    "weight",
    [
        signal.lti([2], [1]),
        signal.lti([], [], 3.0),
        signal.lti([1, 0], [1, 4]),
        control.tf([[[1], [2, 1]], [[0], [3]]], [[[1, 1], [1, 5]], [[1], [1, 2, 9]]]),
    ],
)
def test_weights_that_their_own_libraries_cannot_realise(weight):
    expected = np.atleast_2d(
        weight.freqresp([1.7])[1]
        if hasattr(weight, "freqresp") and not callable(weight)
        else weight(1.7j)
    )
    A, B, C, D = map(np.asarray, tr.NormBounded(1.0, len(expected), weight=weight).weight)
    np.testing.assert_allclose(C @ np.linalg.solve(1.7j * np.eye(len(A)) - A, B) + D, expected)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, x: np.sin(x),
        lambda t, x: math.cos(t) * x,
        lambda t, x: x if t > 1 else -x,
        lambda t, x: CubicSpline([0, 1, 2], [1, 2, 0])(t) * x,
    ],
)
def test_code_that_jax_cannot_trace_gets_the_cure(rate):
    with pytest.raises(TypeError, match=r"jnp\.sin.*jnp\.where.*interpolate"):
        tr.Model(lambda t, x, w, d, args: (rate(t, x) + w, 1.0, x), [0.0], 2.0, n_w=1)


@pytest.mark.long
@pytest.mark.parametrize(("Q", "R"), [(1e6, 1e-6), (1e14, 1e-9)])
def test_lqr_with_weights_far_apart(Q, R):
    try:
        gain = tr.lqr(scalar(Bd=1.0), Q, R)
    except RuntimeError as error:
        assert "Weights that are far apart" in str(error) and "nominal" not in str(error)
    else:
        assert gain(0.5)[0, 0] == approx(np.sqrt(Q / R), rel=1e-5)


@pytest.mark.long
def test_a_state_that_is_a_pytree():
    def named(t, x, w, d, args):
        return {"q": w[0] - x["q"], "r": 0.0}, 1.0, x["q"]

    def nested(t, x, w, d, args):
        return (w - 0.1 * x[0], {"r": 0.0}), 1.0, x[0]

    assert_promise(terminal(tr.Model(named, {"q": 0.0, "r": 1.0}, 2.0, n_w=1)), leaky(1.0))
    assert_promise(terminal(tr.Model(nested, (jnp.zeros(1), {"r": 1.0}), 2.0, n_w=1)), leaky(0.1))


def constant_gain(a, beta):
    run = solve_ivp(
        lambda t, y: [a * y[0] + beta * (1 + y[0]), y[0] ** 2],
        (0, 3),
        [0, 0],
        rtol=1e-10,
        atol=1e-13,
    )
    return np.sqrt(run.y[1, -1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("block", "a", "beta"),
    [
        (tr.LTIDynamics, 1.0, 0.3),
        (tr.LTIDynamics, 1.5, 0.1),
        (tr.Parameter, 2.0, 0.05),
        (tr.Parameter, 2.0, 0.1),
        (tr.Parameter, 3.0, 0.02),
        (tr.Delay, 1.0, 0.05),
    ],
)
def test_matrix_multipliers_on_a_plant_that_grows(block, a, beta):
    solution = tr.worst_case(scalar(3.0, A=a, Cv=1.0), block(beta))
    assert solution.result in (tr.RESULTS.successful, tr.RESULTS.infeasible), solution
    assert block is tr.Delay or solution.bound >= constant_gain(a, beta)
