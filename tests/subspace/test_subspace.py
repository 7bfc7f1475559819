"""Plants with many states, on which one RDE confirms what a subspace of signals proposes."""

from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._analysis.proposing import sharing_a_basis
from trajrob_jax._subspace import semidefinite

from .. import chain
from ..search.test_sharing import assert_same_optimum
from ..support import approx, assert_promise, feedback_bound, integrator_bound

STATES = 10


def hidden_plant(T=2.0, feedback=0.0, seed=0, fast=30.0):
    """ẋ = w, v = 1 + feedback·x, e = x; mixed with nine other states, in units from 1e-4 to 1e4."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    units = 10 ** rng.uniform(-4, 4, STATES)
    to_state, from_state = units[:, None] * turn, turn.T / units
    A = to_state @ np.diag(np.append(0, -np.geomspace(0.1, fast, STATES - 1))) @ from_state
    return tr.LTV.from_samples(
        T * np.arange(2.0), A=A, Bw=to_state @ np.ones((STATES, 1)), Cv=feedback * from_state[:1],
        Ce=from_state[:1], vbar=np.ones(1),
    )  # fmt: skip


def hidden(beta, *arguments, **options):
    return tr.worst_case(hidden_plant(*arguments, **options), tr.NormBounded(beta))


@pytest.mark.parametrize("seed", range(6))
def test_closed_forms_from_one_evaluation(seed):
    beta, fast = 0.1 * (1 + seed), 10.0 ** (1 + seed / 2)
    for feedback, exact in ((0.0, integrator_bound(beta)), (1.0, feedback_bound(beta))):
        found = hidden(beta, feedback=feedback, seed=seed, fast=fast)
        assert_promise(found, exact)
        assert found.stats["num_evaluations"] == 1


def test_what_the_subspace_cannot_settle_is_left_to_the_cuts():
    # The gain of the loop is 4·β/π.
    assert hidden(0.8, feedback=1.0).result == tr.RESULTS.infeasible
    assert_promise(hidden(0.784, feedback=1.0), feedback_bound(0.784))
    assert hidden(0.0).bound == 0


def test_a_basis_from_another_problem_only_starts_the_search():
    """Other units, another horizon, and one problem with no bound at all."""
    with sharing_a_basis():
        for seed, (beta, T) in enumerate(
            [(0.3, 2.0), (0.32, 2.0), (0.9, 2.0), (0.01, 50.0), (2, 0.1)]
        ):
            found = hidden(beta, T, feedback=1.0, seed=seed)
            if 2 * beta * T > np.pi:
                assert found.result == tr.RESULTS.infeasible
            else:
                assert_promise(found, feedback_bound(beta, T))
                assert found.stats["num_evaluations"] == 1


def test_a_tube_and_a_margin_that_share_their_basis():
    # ẋ = w, v = 1 + x: |x| ≤ tan(βt) + 1/cos(βt) − 1.
    plant, ts = hidden_plant(feedback=1.0), np.array([0.5, 1.0, 2.0])
    with mock.patch("trajrob_jax._analysis.tube.applies_to", return_value=False):
        found = tr.tube(plant, tr.NormBounded(0.5), ts)
    assert_promise(found, (np.tan(ts / 2) + 1 / np.cos(ts / 2) - 1)[:, None])
    assert 0.998 < tr.margin(plant, tr.NormBounded(0.1), feedback_bound(0.4)).scale / 4 <= 1


@pytest.mark.parametrize("seed", range(3))
def test_the_semidefinite_program_finds_the_largest_eigenvalue(seed):
    """Of A + y·I, for |y| ≤ 0.5."""
    A = np.random.default_rng(seed).normal(size=(6, 6))
    A += A.T
    blocks = [
        semidefinite.Block(-A[None], np.stack([-np.eye(6), np.eye(6)])[:, None]),
        semidefinite.Block(np.full((2, 1, 1), 0.5), np.array([[1, -1.0], [0, 0]])[..., None, None]),
    ]
    found, exact = jax.jit(semidefinite.solve)(blocks, 1e-8, 2.0), np.linalg.eigvalsh(A)[-1] - 0.5
    assert found.is_reached and found.lower <= exact <= found.y[-1] <= found.lower + 1e-6


@pytest.mark.slow
def test_the_gradient_from_the_dual():
    def bound(beta, T):
        return hidden(beta, T, feedback=1.0).bound

    def exact(beta, T):
        return feedback_bound(beta, T)

    point, steps = np.array([0.3, 2.0]), 1e-3 * np.eye(2)
    slopes = [(exact(*(point + x)) - exact(*(point - x))) / 2e-3 for x in steps]
    assert np.array(jax.grad(bound, (0, 1))(*point)) == approx(slopes, rel=1e-2)


def random_question(seed):
    """Twelve states that jump; two blocks on two segments, a disturbance and an initial set."""
    rng, n = np.random.default_rng(seed), 12
    A, turning = rng.normal(size=(2, n, n)) / np.sqrt(n)
    A = 10 ** rng.uniform(0, 1.3) * (A - 1.2 * np.eye(n))
    args = A, turning, rng.normal(size=(n, 3)) / 3, rng.normal(size=(4, n)) / 3, rng.uniform(0, 0.3)
    events = [tr.Every(0.7, _kick)]
    model = tr.Model(
        _flow, rng.normal(size=n), rng.uniform(1, 4), n_w=2, d=_rest, args=args, events=events
    )
    blocks = [tr.NormBounded(rng.uniform(0.05, 0.5)), tr.Sector(-0.1, rng.uniform(0, 0.5))]
    options = {
        "metric": tr.Weighted(rng.uniform(size=2) * (seed % 2), rng.uniform(size=2)),
        "disturbance": rng.uniform(0, 0.3),
        "initial": np.eye(n, 3) * rng.uniform(0, 0.2),
    }
    return partial(tr.worst_case, tr.linearize(model), blocks, segments=2, **options)


def _flow(t, x, w, d, args):
    A, turning, B, C, through = args
    rate = (A + jax.numpy.sin(3 * t) * turning) @ x + B @ jax.numpy.append(w, d) + 1
    return rate, C[:2] @ x + through * w[::-1], C[2:] @ x


def _kick(t, x, args):
    return x + 0.5 * args[1] @ x


def _rest(t):
    return np.zeros(1)


@pytest.mark.slow
@pytest.mark.optimised
def test_it_agrees_with_cutting_planes_alone():
    """With `history`, there is no subspace."""
    evaluations = []
    for ask in map(random_question, range(12)):
        own, plain = (ask(sensitivity=True, signals=65, history=x) for x in (False, True))
        assert_same_optimum(own, plain)
        assert own.sensitivity == approx(plain.sensitivity, abs=1e-2 * float(plain.bound))
        # Either sign is as bad, and the cuts' own mixture is rough.
        sizes = (np.linalg.norm(found.signals.de) for found in (own, plain))
        assert next(sizes) == approx(next(sizes), rel=0.2)
        evaluations.append(int(own.stats["num_evaluations"]))
    assert np.median(evaluations) == 1


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("states", chain.BOUNDS)
def test_a_chain_of_masses(states):
    found = tr.worst_case(chain.model(states), [*map(tr.NormBounded, chain.BETAS)])
    assert found.bound == approx(chain.BOUNDS[states], rel=5e-3) and found.gap <= 1e-3
    assert found.stats["num_evaluations"] == 1
