"""Induced gains from the demos of LTVTools, at values recomputed to 2e-4."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import trajrob_jax as tr

from ..support import approx, assert_promise


def nominal(T, A, Bd, Ce):
    ts = np.linspace(0, T, 201)
    return tr.LTV.from_samples(
        ts, A=A(ts), Bd=Bd, Ce=Ce, Bw=np.zeros((2, 0)), Cv=np.zeros((0, 2)), vbar=np.zeros(0)
    )


def test_time_varying_plant():
    plant = nominal(
        10, lambda ts: [[[np.sin(t) - 1, 1], [0, -4]] for t in ts], np.eye(2), np.eye(2)
    )
    assert_promise(tr.induced_gain(plant), 1.80191, accuracy=2e-4)


def test_lightly_damped_plant():
    plant = nominal(10, lambda _: [[0, 1], [-0.2, -0.1]], np.diag([0, 1]), np.diag([1, 0]))
    assert_promise(tr.induced_gain(plant), 7.15934, accuracy=2e-4)


@pytest.mark.parametrize(("T", "published"), [(1, 0.485983), (5, 1.268613), (10, 1.459610)])
def test_terminal_gain_against_the_gramian(T, published):
    A = np.array([[0, 1], [-1, -0.2]])
    steady = solve_continuous_lyapunov(A, -np.diag([0, 1]))
    exact = np.sqrt((steady - expm(A * T) @ steady @ expm(A * T).T)[0, 0])
    solution = tr.induced_gain(
        nominal(T, lambda _: A, np.diag([0, 1]), np.diag([1, 0])), metric=tr.Terminal()
    )
    assert_promise(solution, exact)
    assert exact == approx(published, rel=1e-4)


def four_state_plant():
    A = [
        [-0.8, -1.3, -2.1, -2.5],
        [2, -0.9, -8.4, 0.7],
        [2, 8.6, -0.5, 12.5],
        [2.1, -0.3, -12.6, -0.6],
    ]
    B = np.array([[-0.6, 1], [0, 0.2], [0, 0.4], [-1.3, -0.2]])
    return tr.LTV.from_samples(
        [0, 20],
        A=A,
        Bw=B[:, :1],
        Bd=B[:, 1:],
        Cv=[[-1.4, 0, 0.5, 0]],
        Ce=[[0, -0.1, 1, 0]],
        Dvw=[[-0.3]],
        vbar=[0],
    )


@pytest.mark.long
def test_robust_gains():
    plant = four_state_plant()
    assert_promise(tr.induced_gain(plant, tr.LTIDynamics(1, poles=(10,))), 1.21612, accuracy=2e-4)
    assert_promise(tr.induced_gain(plant, tr.NormBounded(1)), 4.33915, accuracy=2e-4)
