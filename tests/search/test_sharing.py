"""Searches that hand cuts on, and tubes whose entries share passes, keep their own promises."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import trajrob_jax as tr
from trajrob_jax._numerics.simplex import best_mixture

from .. import hostile, lifted
from ..support import (
    approx,
    assert_promise,
    feedback_bound,
    ltv_of,
    random_blocks,
    random_plant,
    scalar,
)


def assert_same_optimum(first, second):
    """The results are the same, and each lower bound lies below the other's upper bound."""
    assert np.all(first.result == second.result), (first, second)
    found = np.atleast_1d(first.result == tr.RESULTS.successful)
    first, second = (jax.tree.map(np.atleast_1d, one) for one in (first, second))
    for one, other in ((first, second), (second, first)):
        assert np.all((one.bound <= other.bound * (1 + one.gap + 1e-5))[found])
        assert np.all(one.gap[found] <= 1e-3) and np.all(one.bound[~found] == np.inf)


def entry_by_entry(*arguments):
    with mock.patch("trajrob_jax._analysis.tube.applies_to", return_value=False):
        return tr.tube(*arguments)


def stacked(solutions):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def hostile_plant(seed):
    rng = np.random.default_rng(seed)
    traits = {hostile.TRAITS[seed % len(hostile.TRAITS)], rng.choice(hostile.TRAITS)}
    model, judge, ends = hostile.both_views(hostile.random_plant(rng, traits, False), False)
    return tr.linearize(model), judge, ends, rng


def norm_bounded(plant, beta):
    return tr.worst_case(plant, tr.NormBounded(beta))


@pytest.mark.parametrize("seed", range(7))
def test_members_agree_with_single_calls_in_any_order(seed):
    plant, judge, _, rng = hostile_plant(seed)
    shares = np.array([0.0, 0.1, 0.3, 0.31, 0.32, 0.5, 0.6, 0.8, 0.81, 1.3, np.nan])
    betas = shares / (judge.loop_gain or 1.0)
    member = partial(norm_bounded, plant)
    singly = stacked([jax.vmap(member)(beta[None]) for beta in betas])
    for order in (np.arange(11), np.arange(11)[::-1], rng.permutation(11)):
        alone = jax.tree.map(lambda x, order=order: x[order, 0], singly)
        assert_same_optimum(jax.vmap(member)(betas[order]), alone)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(7))
def test_members_in_lockstep_as_on_a_gpu_agree_with_single_calls(seed):
    plant, judge, _, rng = hostile_plant(seed)
    betas = rng.permutation([0.0, 0.1, 0.5, 0.81, 1.3, np.nan]) / (judge.loop_gain or 1.0)
    singly = stacked([jax.vmap(norm_bounded, (None, 0))(plant, beta[None]) for beta in betas])
    batch = tr.sweep(partial(norm_bounded, plant), betas, batched=True)
    assert_same_optimum(batch, jax.tree.map(lambda x: x[:, 0], singly))


def test_most_members_of_a_sweep_need_no_evaluation_in_any_order():
    plant, betas = scalar(Cv=1.0), np.linspace(0.2, 0.6, 400)
    member = partial(norm_bounded, plant)
    found = tr.sweep(member, betas)
    assert_promise(found, [*map(feedback_bound, betas)])
    assert np.mean(found.stats["num_evaluations"] == 0) > 0.6
    order = np.random.default_rng(0).permutation(len(betas))
    np.testing.assert_array_equal(tr.sweep(member, betas[order]).bound, found.bound[order])


@pytest.mark.parametrize("seed", range(7))
def test_a_sweep_across_the_edge_agrees_with_single_calls(seed):
    plant, judge, _, rng = hostile_plant(seed)
    shares = np.append([0.0, np.nan, -0.1], rng.uniform(0, 1.1, 300))
    betas, member = shares / (judge.loop_gain or 1.0), partial(norm_bounded, plant)
    found = jax.tree.map(lambda x: x[:40], tr.sweep(member, betas))
    singly = stacked([jax.vmap(member)(beta[None]) for beta in betas[:40]])
    assert_same_optimum(found, jax.tree.map(lambda x: x[:, 0], singly))


@pytest.mark.slow
def test_mixtures_over_a_size_a_budget_and_two_plants():
    """ẋ = gain·(w + d), v = 1. The two gains differ in the third digit alone."""

    def member(given):
        beta, budget, gain = given
        plant = scalar(Bw=gain, Bd=gain)
        return tr.worst_case(plant, tr.NormBounded(beta), disturbance=budget, metric=tr.Terminal())

    grid = np.meshgrid(np.linspace(0.3, 0.5, 20), np.linspace(0.2, 0.4, 20), [1.0, 1.004])
    betas, budgets, gains = (x.ravel() for x in grid)
    found = tr.sweep(member, (betas, budgets, gains))
    assert_promise(found, gains * (2 * betas + np.sqrt(2) * budgets))
    mixed = np.flatnonzero(found.stats["num_evaluations"] == 0)
    assert len(mixed) > 300
    for i in mixed[::100]:
        plant, own = scalar(Bw=gains[i], Bd=gains[i]), jax.tree.map(lambda x, i=i: x[i], found)
        assert tr.verify(plant, tr.NormBounded(betas[i]), own).holds


@pytest.mark.parametrize("seed", range(20))
def test_the_best_mixture_is_that_of_scipy(seed):
    rng = np.random.default_rng(seed)
    gains, weights = rng.uniform(size=12), 1.0 * (np.arange(12) < 10)
    constraints = rng.normal(size=(3, 12)) - seed / 20 - 3 * (1 - weights) * np.eye(3, 1)
    constraints[2] = constraints[1] if seed % 3 else 0.0
    theta, is_found = jax.jit(best_mixture)(gains, constraints, weights)
    exact = linprog(-gains, -constraints, np.zeros(3), weights[None], [1.0])
    assert is_found == exact.success
    if is_found:
        assert gains @ theta == approx(-exact.fun, rel=1e-4) and np.all(constraints @ theta >= 0)


def test_cuts_do_not_pass_between_plants():
    # The same magnitudes, and the same forms. The cuts of the first lie far above the second.
    signs = jnp.array([1.0, -1.0, 1.0, -1.0])

    def member(sign):
        return tr.worst_case(scalar(A=0.3 * sign, Cv=1.0), tr.NormBounded(0.3))

    batch = jax.vmap(member)(signs)
    assert_same_optimum(batch, stacked([*map(member, signs)]))
    assert batch.bound[1] < 0.7 * batch.bound[0]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(14))
def test_a_tube_of_a_hostile_plant_is_reached_by_a_real_delta(seed):
    plant, judge, ends, rng = hostile_plant(seed)
    beta, ts = 0.4 / (judge.loop_gain or 1.0), np.sort(rng.choice(ends, 2, replace=False))
    found, reached = tr.tube(plant, tr.NormBounded(beta), ts), []
    for view in map(judge.until, ts):
        (_, Ew, _), (_, Vw, _) = view.split(view.metric(0, 1)), view.split(view.V)
        reached.append([lifted.worst_norm_bounded(np.zeros(len(Ew)), Ew, view.vbar, Vw, beta)])
    assert np.all(found.bound * (1 + 1e-5) >= np.array(reached))
    assert_same_optimum(found, entry_by_entry(plant, tr.NormBounded(beta), ts))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_tube_with_two_multipliers_needs_one_evaluation_for_most_entries(seed):
    problem, ts = random_plant(seed), np.array([0.0, 0.05, 0.4, 1.1, 1.5])
    problem.samples["Dew"][:] = 0.0
    plant = ltv_of(problem)
    found = tr.tube(plant, random_blocks(), ts)
    assert_same_optimum(found, entry_by_entry(plant, random_blocks(), ts))
    assert np.all(found.result == tr.RESULTS.successful)
    # An optimum where the feedthrough makes R singular is left to a search.
    assert np.mean(found.stats["num_evaluations"] == 1) >= 0.8


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ({"disturbance": 0.2}, lambda t: 0.2 * np.sqrt(t)),
        ({"disturbance": tr.Box(0.2)}, lambda t: 0.2 * t),
    ],
)
def test_a_tube_with_a_disturbance(options, added):
    ts = np.array([0.01, 0.5, 2.0])
    found = tr.tube(scalar(Bd=1.0), tr.NormBounded(0.3), ts, **options)
    assert_promise(found, (0.3 * ts + added(ts))[:, None])
    assert np.all(found.stats["num_evaluations"] == 1)


@pytest.mark.long
def test_a_tube_that_escapes_keeps_its_earlier_entries():
    # ẋ = w, v = 1 + x: the loop's gain on [0, t] is 2t/π, and |x| ≤ tan(βt) + 1/cos(βt) − 1.
    ts = np.array([0.5, 1.5, 2.0])
    found = tr.tube(scalar(Cv=1.0), tr.NormBounded(1.0), ts)
    early = jax.tree.map(lambda x: x[:2], found)
    assert_promise(early, (np.tan(ts) + 1 / np.cos(ts) - 1)[:2, None])
    assert (found.result == tr.RESULTS.infeasible)[2, 0]
