"""Seeded properties on time-varying plants with feedthrough and mixed blocks."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import trajrob_jax as tr

from .. import hostile, independent
from ..support import (
    METHODS,
    approx,
    assert_gradient,
    central_differences,
    ltv_of,
    random_blocks,
    random_plant,
)

seeds = pytest.mark.parametrize("seed", range(4))


@seeds
def test_against_an_independent_solver(seed):
    problem = random_plant(seed)
    solution = tr.worst_case(ltv_of(problem), random_blocks())
    assert solution.result == tr.RESULTS.successful
    lowest, multipliers = independent.Restriction(problem).minimum(solution.multipliers)
    assert max(lowest, problem.cost(np.asarray(solution.multipliers))) <= solution.bound**2
    assert (solution.bound / (1 + solution.gap)) ** 2 <= problem.cost(multipliers * (1 + 1e-4))


@pytest.mark.parametrize("seed", range(12))
def test_the_two_searches_agree(seed):
    first, second = (
        tr.worst_case(ltv_of(random_plant(seed)), random_blocks(), method=m)
        for m in METHODS.values()
    )
    assert first.result == second.result
    assert first.bound == approx(second.bound, rel=1e-3)


@seeds
def test_never_below_a_simulated_member(seed):
    problem, rng = random_plant(seed), np.random.default_rng(seed)
    bound = tr.worst_case(ltv_of(problem), random_blocks()).bound

    def deviation(rates, phases):
        def field(t, y):
            gains = np.diag(np.array([0.0, 0.05]) + 0.15 * np.tanh(5 * np.sin(rates * t + phases)))
            F, Z, E = problem.parts(t)
            state = np.append(y[:3], 1.0)
            signals = np.append(
                state, np.linalg.solve(np.eye(2) - gains @ Z[:2, 4:], gains @ Z[:2, :4] @ state)
            )
            return np.append(F[:3] @ signals, np.sum((E @ signals) ** 2))

        return np.sqrt(solve_ivp(field, (0, 1.5), np.zeros(4), rtol=1e-6).y[-1, -1])

    assert 0.2 * bound < max(deviation(*rng.uniform(0, 6, (2, 2))) for _ in range(10)) <= bound


@seeds
def test_cuts_at_random_multipliers(seed):
    problem, rng = random_plant(seed), np.random.default_rng(seed)
    plant = ltv_of(problem)
    points = np.asarray(tr.worst_case(plant, random_blocks()).multipliers) * 10 ** rng.uniform(
        -1.2, 1, (30, 2)
    )
    points[0, 0] *= -1
    found = [tr.evaluate(plant, random_blocks(), point) for point in points]
    costs = np.array([one.cost for one in found])
    inside = np.isfinite(costs)
    assert 3 <= inside.sum() <= 27
    np.testing.assert_allclose(
        costs[:8], [problem.cost(point, 1e-11) for point in points[:8]], rtol=1e-6
    )
    for point, one in zip(points, found, strict=True):
        change = (points[inside] - point) @ one.subgradient
        if one.feasible:
            assert np.all(costs[inside] >= one.cost + change - 1e-7 * costs[inside])
        else:
            assert np.all(change < 0)


@seeds
def test_other_units(seed):
    problem, rng = random_plant(seed), np.random.default_rng(seed)
    reference = tr.worst_case(ltv_of(problem), random_blocks())
    for _ in range(5):
        x, v, w, (e, time) = (10 ** rng.uniform(-6, 6, n) for n in (3, 2, 2, 2))
        ts, samples = independent.in_other_units(problem.ts, problem.samples, x, v, w, e, time)
        blocks = random_blocks(*(np.array([0.15, -0.1, 0.2]) * (w / v)[[0, 1, 1]]))
        solution = tr.worst_case(tr.LTV.from_samples(ts, **samples), blocks)
        assert solution.result == tr.RESULTS.successful
        assert solution.bound == approx(reference.bound * e * np.sqrt(time), rel=1e-3)
        assert solution.stats["num_riccati_steps"] <= 1.3 * reference.stats["num_riccati_steps"]


@seeds
def test_other_state_coordinates(seed):
    problem, rng = random_plant(seed), np.random.default_rng(seed)
    S = (
        np.linalg.qr(rng.normal(size=(3, 3)))[0]
        * [30, 1, 0.03]
        @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    )
    old, inverse = problem.samples, np.linalg.inv(S)
    new = {
        **old,
        "A": S @ old["A"] @ inverse,
        "Bw": S @ old["Bw"],
        "Cv": old["Cv"] @ inverse,
        "Ce": old["Ce"] @ inverse,
    }
    solution = tr.worst_case(tr.LTV.from_samples(problem.ts, **new), random_blocks())
    exact = tr.worst_case(ltv_of(problem), random_blocks(), rtol=1e-6).bound
    assert solution.result == tr.RESULTS.successful
    assert exact * (1 - 1e-6) <= solution.bound <= exact * (1 + 1e-3)


@seeds
def test_batched_equals_one_by_one_and_grows_with_beta(seed):
    plant, betas = ltv_of(random_plant(seed)), np.array([0.0, 0.05, 0.15, 0.3, 0.6, 5.0])
    batched = jax.vmap(lambda beta: tr.worst_case(plant, random_blocks(beta)))(betas)
    singly = [tr.worst_case(plant, random_blocks(beta)).bound for beta in betas]
    np.testing.assert_allclose(batched.bound, singly, rtol=1e-3)
    assert np.all(batched.bound[1:] >= batched.bound[:-1]) and batched.bound[-1] == np.inf


def test_a_channel_that_reaches_no_output_costs_nothing():
    problem = random_plant(0)
    cut_off = {name: problem.samples[name] * [0, 1] for name in ("Bw", "Dvw", "Dew")}
    plant = tr.LTV.from_samples(problem.ts, **{**problem.samples, **cut_off})
    solution = tr.worst_case(plant, random_blocks())
    assert solution.result == tr.RESULTS.successful
    assert solution.bound == approx(
        tr.worst_case(ltv_of(problem), random_blocks(0.0)).bound, rel=1e-3
    )


@pytest.mark.parametrize("peak", [0.0, 0.4137, 1.5])
def test_feedthrough_that_limits_the_multiplier_at_one_instant(peak):
    # e = g(t)·w and v = 1, so all of w goes to the instant where g is largest.
    problem = random_plant(0)
    samples = {name: 0 * value for name, value in problem.samples.items()}
    samples["vbar"][:, 0], samples["Dew"][:, 0, 0] = 1.0, 2 - (problem.ts - peak) ** 2
    solution = tr.worst_case(
        tr.LTV.from_samples(problem.ts, **samples), random_blocks(0.15, 0.0, 0.0)
    )
    assert solution.result == tr.RESULTS.successful
    assert 1 <= solution.bound / (2 * 0.15 * np.sqrt(1.5)) <= 1 + 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_gradient_against_differences(seed):
    problem, rng = random_plant(seed), np.random.default_rng(seed)
    directions = independent.random_samples(rng, problem.ts)

    def bound(p, **options):
        samples = {
            name: problem.samples[name] + p[i] * d for i, (name, d) in enumerate(directions.items())
        }
        plant = tr.LTV.from_samples(problem.ts * (1 + p[7]) + p[8] * problem.ts**2, **samples)
        return tr.worst_case(
            plant, random_blocks(0.15 + p[9], -0.1 + p[10], 0.2 + p[11]), **options
        ).bound

    expected = central_differences(lambda p: bound(p, rtol=1e-7), np.zeros(12))
    for method in METHODS.values():
        assert_gradient(partial(bound, method=method), np.zeros(12), expected)


def test_verify_accepts_a_bound_and_rejects_a_forged_one():
    problem = random_plant(1)
    plant = ltv_of(problem)
    solution = tr.worst_case(plant, random_blocks())
    checked = tr.verify(plant, random_blocks(), solution)
    assert checked.holds and 0 <= checked.margin < 1e-3
    assert checked.value**2 == approx(
        problem.cost(np.asarray(solution.multipliers), 1e-11), rel=1e-7
    )
    lowered = eqx.tree_at(lambda s: s.bound, solution, 0.99 * solution.bound)
    assert tr.verify(plant, random_blocks(), lowered).margin == approx(-0.01, abs=1e-3)
    assert not tr.verify(plant, random_blocks(), lowered).holds
    assert tr.verify(plant, random_blocks(beta=3.0), solution).value == jnp.inf


@pytest.mark.long
def test_multipliers_that_must_grow_long_after_they_drown_the_metric():
    verdict, about = hostile.trial(1965)
    assert verdict == "successful", about


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_hostile_plants(seed):
    verdict, about = hostile.trial(seed, hostile.SHAPES[:2])
    assert verdict in ("successful", "infeasible"), about
