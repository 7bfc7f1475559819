"""Algorithm 1 of the paper in plain NumPy and SciPy: the yardstick of every benchmark.

Coefficients come from one `CubicSpline`. `solve_ivp` (RK45, rtol 1e-4, atol 1e-7) solves
the RDE and the rollout. The search starts from the sphere of radius 20 and stops at a
gap of 1% on J. Each channel is one scalar norm-bounded block, without feedthrough.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

TOLERANCES = {"method": "RK45", "rtol": 1e-4, "atol": 1e-7}
ESCAPE = 1e6


class Baseline:
    def __init__(self, ts, A, Bw, Cv, Ce, vbar, betas):
        self.span = ts[0], ts[-1]
        self.squares = np.square(betas)
        samples, states, channels = Bw.shape
        self.n, self.m = states + 1, channels
        # The augmented system [A B; Cv 0; Ce 0], whose last state is the constant 1.
        table = np.zeros((samples, self.n + channels + Ce.shape[-2], self.n + channels))
        table[:, :states, :states] = A
        table[:, :states, self.n :] = Bw
        table[:, self.n : self.n + channels, :states] = Cv
        table[:, self.n : self.n + channels, states] = vbar
        table[:, self.n + channels :, :states] = Ce
        self.spline = CubicSpline(ts, table)

    def matrices(self, t):
        table, n, m = self.spline(t), self.n, self.m
        return table[:n, :n], table[:n, n:], table[n : n + m, :n], table[n + m :, :n]

    def evaluate(self, multipliers):
        """J and its subgradient, or inf and a separating cut."""
        n = self.n
        if multipliers.min() <= 0:
            return np.inf, -np.eye(self.m)[multipliers.argmin()]
        weights = multipliers * self.squares

        def riccati(t, flat):
            A, B, Cv, Ce = self.matrices(t)
            Y = flat.reshape(n, n)
            YA, YB = Y @ A, Y @ B
            Q = Ce.T @ Ce + (Cv.T * weights) @ Cv
            return -(YA + YA.T + Q + (YB / multipliers) @ YB.T).ravel()

        def escape(t, flat):
            return np.abs(flat).max() - ESCAPE

        escape.terminal = True
        backward = solve_ivp(
            riccati, self.span[::-1], np.zeros(n * n), events=escape, dense_output=True,
            **TOLERANCES,
        )  # fmt: skip
        Y = backward.y[:, -1].reshape(n, n)
        if backward.status == 0:
            cost, start = Y[-1, -1], np.eye(n)[-1]
        else:
            values, vectors = np.linalg.eigh(Y[:-1, :-1])
            cost, start = np.inf, np.append(vectors[:, -1] / values[-1], 0.0)

        def rollout(t, state):
            A, B, Cv, _ = self.matrices(t)
            x = state[:n]
            w = B.T @ (backward.sol(t).reshape(n, n) @ x) / multipliers
            return np.concatenate([A @ x + B @ w, self.squares * (Cv @ x) ** 2 - w**2])

        forward = solve_ivp(
            rollout, (backward.t[-1], self.span[1]), np.append(start, np.zeros(self.m)),
            **TOLERANCES,
        )  # fmt: skip
        return cost, forward.y[n:, -1]

    def solve(self, radius=20.0, gap=0.01, max_steps=500):
        """Return the bound, its multipliers and the number of iterations."""
        m = self.m
        centre, shape = np.zeros(m), radius**2 * np.eye(m)
        best, best_centre, lower = np.inf, centre, -np.inf
        for step in range(1, max_steps + 1):
            cost, cut = self.evaluate(centre)
            width = np.sqrt(cut @ shape @ cut)
            if np.isfinite(cost):
                lower = max(lower, cost - width)
                if cost < best:
                    best, best_centre = cost, centre
                if best - lower <= gap * best:
                    return float(np.sqrt(best)), best_centre, step
            move = shape @ cut / width
            centre = centre - move / (m + 1)
            shape = m**2 / (m**2 - 1) * (shape - 2 / (m + 1) * np.outer(move, move))
        raise RuntimeError(f"The baseline did not converge in {max_steps} iterations.")
