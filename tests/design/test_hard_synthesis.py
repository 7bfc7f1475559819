"""Synthesis where it is ill-conditioned, in discrete time, and through jumps."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import trajrob_jax as tr

from ..support import approx
from . import games


def padded(A, Bd, Ce, Ded, t1):
    """In the shape of `games.Open`, so that all share a compilation. u and y come last."""
    (n, m), p = np.shape(Bd), len(Ce)
    widths = (0, 3 - n), (4 - m, 0), (4 - p, 0)
    parts = zip((A, Bd, Ce, Ded), ((0, 0), (0, 1), (2, 0), (2, 1)), strict=True)
    return games.Open(*(np.pad(np.array(x, float), [widths[i] for i in at]) for x, at in parts), t1)


def assert_least(found, exact, accuracy=1e-4):
    assert found.result == tr.RESULTS.successful, found
    assert exact * (1 - accuracy) <= found.gain <= exact * (1 + 1e-3 + accuracy)


def state_feedback_of_an_integrator(T):
    return (1 + (np.pi / (2 * T)) ** 2) ** -0.5


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("c", "t1", "unit"), [(20, 10, 1), (20, 10, 0.3), (20 - 4e-7 / 3, 20, 1)])
def test_a_measurement_that_gives_the_disturbance_away(c, t1, unit):
    A = [[0, 1, 0], [-1.2e-6, -0.12001, 0], [-11.2, 0, -2e-7]]
    Ce = [[-11.2 * 2 / 3, 0, c], [0, 0, 0], [-11.2 * unit, 0, 0]]
    plant = padded(A, [[0, 0], [0, 1], [1, 0]], Ce, [[2 / 3, 0], [0, 1], [unit, 0]], t1)
    assert_least(tr.hinf(plant.system(), 1, 1), 4.463)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cost", "noise", "exact"),
    [
        (1e-3, 1e-3, 0.0014142),
        (1e-3, 2e-3, np.hypot(1e-3, 2e-3)),
        (1, 1e-6, state_feedback_of_an_integrator(2)),
    ],
)
@pytest.mark.optimised
def test_cheap_control_and_precise_sensors(cost, noise, exact):
    plant = padded([[0]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, cost], [0, noise, 0]], 2)
    assert_least(tr.hinf(plant.system(), 1, 1), exact)


@pytest.mark.parametrize(("pole", "t1"), [(0.5, 0), pytest.param(-1, 2, marks=pytest.mark.long)])
def test_a_control_that_cancels_the_disturbance(pole, t1):
    plant = padded([[pole]], [[1, 1]], [[1], [0], [0]], [[0, 0], [1, 1], [1, 0]], t1)
    found = tr.hinf(plant.system(), 1, 1)
    assert found.result == tr.RESULTS.successful and found.gain < 1e-12


@pytest.mark.parametrize("seed", range(12))
def test_drawn_discrete_plants(seed):
    verdict, about = games.trial(seed, discrete=True)
    assert verdict == "successful", about


@pytest.mark.slow
@pytest.mark.optimised
def test_a_drawn_continuous_plant():
    verdict, about = games.trial(0, discrete=False)
    assert verdict == "successful", about


def _flow(t, x, w, d, args):
    return games.step(t, x, w, d, args[:4])


def _scale(t, x, args):
    return args[4] * x


def jumping(plant, t, factor):
    args, events = (*plant[:4], np.float64(factor)), tr.At(t, _scale)
    return tr.Model(_flow, np.zeros(3), plant.t1, n_w=0, d=games.no_input, args=args, events=events)


SPRING = padded(
    [[0, 1], [-1, -0.3]], [[0, 0, 0], [1, 0, 1]], [[1, 0], [0, 0], [1, 0]],
    [[0, 0, 0], [0, 0, 0.5], [0, 0.2, 0]], 3.0,
)  # fmt: skip


@pytest.mark.long
@pytest.mark.parametrize(("factor", "horizon"), [(-1, 3.0), (0, 2.0)])
@pytest.mark.optimised
def test_a_plant_that_jumps(factor, horizon):
    # A change of sign changes no gain, and a reset to zero leaves the longer of two games.
    found = tr.hinf(jumping(SPRING, 1.0, factor), 1, 1)
    assert_least(found, games.least_gain(SPRING._replace(t1=horizon), float(found.gain)))
    assert found.controller.jump_ts == approx([1.0])


@pytest.mark.long
def test_a_controller_that_jumps_in_a_model():
    found = tr.hinf(jumping(SPRING, 1.0, 2.0), 1, 1, rtol=1e-2)
    A, Bd, Ce, Ded, t1 = SPRING

    def dynamics(t, x, w, d, controller):
        rate, u = controller(t, x[3:], Ce[3] @ x[:3] + Ded[3, :3] @ d)
        plant, v, e = games.step(t, x[:3], w, jnp.append(d, u), (A, Bd, Ce, Ded))
        return jnp.append(plant, rate), v, e[:3]

    def update(t, x, controller):
        return jnp.append(2 * x[:3], controller.jump(t, x[3:]))

    model = tr.Model(
        dynamics, np.zeros(6), t1, n_w=0, d=lambda t: jnp.zeros(3), args=found.controller,
        events=tr.At(found.controller.jump_ts, update),
    )  # fmt: skip
    assert tr.induced_gain(model).bound == approx(found.gain, rel=3e-3)


def regulated(A, B, t1):
    idle = {"Bw": np.zeros((len(A), 1)), "Cv": np.zeros((1, len(A))), "vbar": [0]}
    return tr.LTV.from_samples([0, t1], A=A, Bd=B, Ce=idle["Cv"], **idle)


@pytest.mark.long
@pytest.mark.optimised
def test_lqr_of_the_jet_engine():
    data = np.load(Path(scipy.linalg.__file__).parent / "tests/data/carex_6_data.npz")
    gain = tr.lqr(regulated(data["A"], data["B"], 5.0), data["Q"], data["R"])
    assert np.linalg.norm(gain(0.0)) == approx(433.964, rel=2e-6)


@pytest.mark.parametrize(
    ("fast", "cross"), [(-1.0, 0.5), (-3.0, -0.9), pytest.param(-3e4, 0.0, marks=pytest.mark.long)]
)
def test_lqr_with_a_cross_term_or_a_fast_pole(fast, cross):
    A, B, N = np.array([[0, 1], [-1, fast]]), np.array([[1.0], [1]]), np.array([[cross], [0]])
    P = scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1.0, s=N)
    found = tr.lqr(regulated(A, B, 30.0), 1.0, 1.0, N=N)(0.0)
    np.testing.assert_allclose(found, B.T @ P + N.T, rtol=1e-5)


@pytest.mark.parametrize(("R", "cross"), [(0.0, 0.0), (0.5, 0.3)])
def test_discrete_lqr_with_free_controls_or_a_cross_term(R, cross):
    plant = games.draw(3, discrete=True)._replace(Bd=np.random.default_rng(0).normal(size=(3, 4)))
    A, B, R, N = plant.A, plant.Bd, np.diag([R, 1, 1, 1]), cross * np.eye(3, 4)
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), R, s=N)
    expected = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    np.testing.assert_allclose(tr.lqr(plant.system(), 1.0, R, P, N=N)(0), expected, atol=1e-9)


def test_discrete_lqr_says_when_the_controls_are_not_determined():
    with pytest.raises(RuntimeError, match=r"R \+ BᵀPB is not positive definite"):
        tr.lqr(games.draw(3, discrete=True).system(), 1.0, 0.0)
    with pytest.raises(ValueError, match="must be positive semidefinite"):
        tr.lqr(games.draw(3, discrete=True).system(), 1.0, 1.0, N=np.ones((3, 4)))
