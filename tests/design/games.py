"""Seeded plants for `hinf`, and their least gain by Glover and Doyle's conditions, in SciPy.

The library follows a game and an estimator in series. The judge shares nothing with that. In
continuous time it follows the two uncoupled equations by their Hamiltonians' exponentials, and asks
that ρ(XY) < γ². In discrete time it lifts the plant, and takes Arveson's distance formula.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, null_space

import trajrob_jax as tr

STEPS = 12


class Open(NamedTuple):
    """d = (two disturbances, noise, u) and e = (two errors, ρ·u, y). `t1` is 0 if discrete."""

    A: np.ndarray
    Bd: np.ndarray
    Ce: np.ndarray
    Ded: np.ndarray
    t1: float

    def system(self):
        if not self.t1:
            return tr.DiscreteModel(
                step, np.zeros(3), STEPS, n_w=0, d=no_input, args=tuple(self[:4])
            )
        matrices = dict(zip(self._fields[:4], self, strict=False))
        idle = {"Bw": np.zeros((3, 1)), "Cv": np.zeros((1, 3)), "vbar": [0]}
        return tr.LTV.from_samples([0, self.t1], **matrices, **idle)


def no_input(k):
    return np.zeros(4)


def step(k, x, w, d, args):
    A, Bd, Ce, Ded = args
    return A @ x + Bd @ d, x[:0], Ce @ x + Ded @ d


def draw(seed, discrete):
    """Three poles from 1e-6 to 1e3, some of them unstable or a pair, in mixed coordinates."""
    rng = np.random.default_rng(seed)
    t1, sizes = rng.uniform(1, 10), 10 ** rng.uniform(-6, 3, 3)
    A = np.diag(-sizes * np.where((sizes * t1 < 5) & (rng.random(3) < 0.4), -1, 1))
    if rng.random() < 0.4:
        turn = min(sizes[0], 20.0)
        A[:2, :2] = [[-0.2 * turn, turn], [-turn, -0.2 * turn]]
    mix = np.linalg.qr(rng.normal(size=(3, 3)))[0] * 10 ** rng.uniform(-0.5, 0.5, 3)
    A = mix @ A @ np.linalg.inv(mix)
    Bd, Ce = rng.normal(size=(3, 4)) * [1, 1, 0, 1], rng.normal(size=(4, 3)) * [[1], [1], [0], [1]]
    Ded = np.zeros((4, 4))
    Ded[2, 3], Ded[3, 2] = 10 ** rng.uniform(-2, 0.5, 2)
    if discrete:
        return Open(expm(A * t1 / STEPS), Bd, Ce, Ded + 0.3 * rng.normal(size=(4, 4)), 0.0)
    return Open(A, Bd, Ce, Ded, t1)


def lifted(A, B, C, D, steps=STEPS):
    """The matrix from all inputs to all outputs. The arguments are functions of the step."""
    m = B(0).shape[1]
    x, rows = np.zeros((len(A(0)), steps * m)), []
    for k in range(steps):
        now = np.eye(m, steps * m, k * m)
        rows.append(C(k) @ x + D(k) @ now)
        x = A(k) @ x + B(k) @ now
    return np.vstack(rows)


def _least_in_steps(plant):
    T = lifted(*(lambda k, x=x: x for x in plant[:4]))
    last = np.arange(4 * STEPS) % 4 == 3
    T11, T12, T21 = T[~last][:, ~last], T[~last][:, last], T[last][:, ~last]
    # What is measured before step k, and what the controls from then on can do, leave this corner.
    return max(
        np.linalg.norm(null_space(T12[:, k:].T).T @ T11 @ _unseen(T21[:k]), 2)
        for k in range(STEPS + 1)
    )


def _unseen(rows):
    return null_space(rows) if len(rows) else np.eye(rows.shape[1])


def _riccati(A, Q, S, t1, count):
    """Ẋ = AᵀX + XA + Q − X·S·X from 0, at even times; `None` if it escapes."""
    flow, n = expm(np.block([[-A, S], [Q, A.T]]) * t1 / count), len(A)
    X = np.zeros((count + 1, n, n))
    for k in range(count):
        top, bottom = (rows[:, :n] + rows[:, n:] @ X[k] for rows in (flow[:n], flow[n:]))
        if np.linalg.det(top) <= 0:
            return None
        X[k + 1] = np.linalg.solve(top.T, bottom.T)
    return X


def _exists(plant, gain):
    A, Bd, Ce, Ded, t1 = plant
    B1, B2, C1, C2 = Bd[:, :2], Bd[:, 3:] / Ded[2, 3], Ce[:2], Ce[3:] / Ded[3, 2]
    control = A, C1.T @ C1, B2 @ B2.T - B1 @ B1.T / gain**2
    estimate = A.T, B1 @ B1.T, C2.T @ C2 - C1.T @ C1 / gain**2
    fastest = max(
        np.abs(np.linalg.eigvals(np.block([[-a, S], [Q, a.T]]))).max()
        for a, Q, S in (control, estimate)
    )
    count = int(max(t1 * fastest / 2, 400))
    X, Y = _riccati(*control, t1, count), _riccati(*estimate, t1, count)
    return X is not None and Y is not None and np.linalg.eigvals(X[::-1] @ Y).real.max() < gain**2


def least_gain(plant, near):
    """It must lie within a factor of two of `near`."""
    if not plant.t1:
        return _least_in_steps(plant)
    low, high = near / 2, near * 2
    while high > low * (1 + 3e-5):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if _exists(plant, middle) else (middle, high)
    return high


def _gain_of_the_loop(plant, found):
    """In discrete time exactly. Otherwise from below, by an input that is held on short steps."""
    count = 300 if plant.t1 else STEPS
    edges = np.linspace(0, plant.t1 or STEPS, count + 1)
    cuts = 20 if plant.t1 else 1
    width = edges[1] / cuts
    ts = (np.arange(count * cuts) + 0.5 * bool(plant.t1)) * width
    K = {name: np.asarray(x) for name, x in found.controller.matrices(ts).items()}
    wide = np.insert(np.block([[plant.A, plant.Bd], [plant.Ce, plant.Ded]]), [3] * 3, 0, axis=1)
    P, P_u, z = wide[:, :-1], wide[:, -1:], np.eye(3, 9, 3)
    u = (K["C"] @ z + K["D"] * P[-1]) / (1 - K["D"] * P_u[-1])
    rows = P + P_u @ u
    F = np.concatenate([rows[:, :3], K["A"] @ z + K["B"] @ rows[:, -1:]], axis=1)
    E = rows[:, 3:-1]
    if plant.t1:
        maps = expm(np.pad(F * width, ((0, 0), (0, 3), (0, 0)))).reshape(count, cuts, 9, 9)
        moved, means = np.eye(9), 0.0
        for j in range(cuts):
            before, moved = moved, maps[:, j] @ moved
            means = means + E[j::cuts] @ (before + moved) / (2 * cuts)
        F, E = moved[:, :6], means
    parts = F[:, :, :6], F[:, :, 6:], E[:, :, :6], E[:, :, 6:]
    return np.linalg.norm(lifted(*(x.__getitem__ for x in parts), count), 2)


def trial(seed, discrete, rtol=1e-3):
    """A verdict, and the numbers behind it."""
    plant = draw(seed, discrete)
    found = tr.hinf(plant.system(), 1, 1, rtol=rtol)
    if found.result != tr.RESULTS.successful:
        return "not successful", repr(found)
    gain = float(found.gain)
    least, reached = least_gain(plant, gain), _gain_of_the_loop(plant, found)
    about = f"{gain:.7g} for {least:.7g}; the loop reaches {reached:.7g}"
    # The held input has its own error, of the second order in the step.
    if gain < max(least * (1 - 1e-4), reached * (1 - 1e-2 * bool(plant.t1))):
        return "too low", about
    return "successful" if gain <= least * (1 + rtol) else "too high", about
