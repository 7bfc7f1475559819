"""An independent solver for static IQCs, in NumPy and SciPy. It shares no code with the library.

`cost` integrates the RDE with `solve_ivp`. `Restriction` confines w to piecewise polynomials,
so that J is a finite quadratic problem whose optimum is never above the true one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.optimize import minimize


def norm_bounded(beta, size=1):
    return [np.kron(np.diag([beta**2, -1.0]), np.eye(size))]


def sector(lower, upper):
    return [np.array([[-2 * lower * upper, lower + upper], [lower + upper, -2.0]])]


def along_diagonal(*blocks):
    """The matrices of square blocks, each placed in the whole of [v; w]."""
    sizes = [len(block[0]) // 2 for block in blocks]
    total, forms = sum(sizes), []
    for block, start, size in zip(blocks, np.cumsum([0, *sizes]), sizes, strict=False):
        index = np.r_[start : start + size, total + start : total + start + size]
        for matrix in block:
            forms.append(np.zeros((2 * total, 2 * total)))
            forms[-1][np.ix_(index, index)] = matrix
    return np.array(forms)


@dataclass
class Problem:
    """Samples as for `LTV.from_samples`, with feedthrough, and IQC matrices on [v; w]."""

    ts: np.ndarray
    samples: dict
    forms: np.ndarray

    def __post_init__(self):
        count = len(self.ts)
        s = {
            k: np.broadcast_to(v, (count, *np.shape(v)[-2:]))
            for k, v in self.samples.items()
            if k != "vbar"
        }
        self.n, self.n_w, self.n_v = s["A"].shape[1] + 1, s["Bw"].shape[2], s["Cv"].shape[1]
        vbar = np.broadcast_to(self.samples["vbar"], (count, self.n_v))[:, :, None]

        def zeros(rows, columns):
            return np.zeros((count, rows, columns))

        n_e, identity = (
            s["Ce"].shape[1],
            np.broadcast_to(np.eye(self.n_w), (count, self.n_w, self.n_w)),
        )
        table = np.block(
            [
                [s["A"], zeros(self.n - 1, 1), s["Bw"]],
                [zeros(1, self.n + self.n_w)],
                [s["Cv"], vbar, s.get("Dvw", zeros(self.n_v, self.n_w))],
                [zeros(self.n_w, self.n), identity],
                [s["Ce"], zeros(n_e, 1), s.get("Dew", zeros(n_e, self.n_w))],
            ]
        )
        self.spline = CubicSpline(self.ts, table)

    def parts(self, t):
        """[A B], the map to [v; w], and the map to e; all on (x, 1, w)."""
        return np.split(self.spline(t), [self.n, self.n + self.n_v + self.n_w], axis=-2)

    def cost(self, multipliers, rtol=1e-8):
        """J(λ), or inf."""
        n, M = self.n, np.tensordot(multipliers, self.forms, 1)
        _, Z, E = self.parts(np.linspace(self.ts[0], self.ts[-1], 1501))
        R = (Z.mT @ M @ Z + E.mT @ E)[:, n:, n:]
        if np.min(multipliers) < 0 or np.linalg.eigvalsh(R).max() >= 0:
            return np.inf

        def riccati(t, flat):
            F, Z, E = self.parts(t)
            H, YF = Z.T @ M @ Z + E.T @ E, flat.reshape(n, n) @ F
            cross = YF[:, n:] + H[:n, n:]
            return -(
                YF[:, :n] + YF[:, :n].T + H[:n, :n] - cross @ np.linalg.solve(H[n:, n:], cross.T)
            ).ravel()

        def escape(t, flat):
            return np.abs(flat).max() - 1e10 * (1 + np.abs(M).max())

        escape.terminal = True
        span = self.ts[-1], self.ts[0]
        done = solve_ivp(
            riccati, span, np.zeros(n * n), "DOP853", rtol=rtol, atol=1e-3 * rtol, events=escape
        )
        return done.y[-1, -1] if done.status == 0 else np.inf


class Restriction:
    def __init__(self, problem, pieces=12, degree=2):
        n, n_w, m = problem.n, problem.n_w, len(problem.forms)
        local = n + (degree + 1) * n_w
        edges = np.linspace(problem.ts[0], problem.ts[-1], pieces + 1)
        nodes, weights = np.polynomial.legendre.leggauss(10)
        # The unknowns are the constant, then the Legendre coefficients of w on each piece.
        unknowns = 1 + pieces * (local - n)
        state = np.zeros((n, unknowns))
        state[-1, 0] = 1.0
        self.grams = np.zeros((m + 1, unknowns, unknowns))
        for k in range(pieces):
            left, width = edges[k], edges[k + 1] - edges[k]

            def signals(t, flat, left=left, width=width):
                basis = np.polynomial.legendre.legvander(2 * (t - left) / width - 1, degree)
                return np.vstack(
                    [flat.reshape(n, local), np.c_[np.zeros((n_w, n)), np.kron(basis, np.eye(n_w))]]
                )

            ts = left + width * (1 + nodes) / 2
            flow = solve_ivp(
                lambda t, flat, signals=signals: (problem.parts(t)[0] @ signals(t, flat)).ravel(),
                (left, edges[k + 1]), np.eye(n, local).ravel(), "DOP853", [*ts, edges[k + 1]],
                rtol=1e-8, atol=1e-10,
            ).y.T  # fmt: skip
            maps = np.array([signals(t, flat) for t, flat in zip(ts, flow, strict=False)])
            _, Z, E = (part @ maps for part in problem.parts(ts))
            forms = np.array([E.mT @ E, *(Z.mT @ M @ Z for M in problem.forms)])
            lift = np.vstack([state, np.eye(local - n, unknowns, 1 + k * (local - n))])
            self.grams += lift.T @ np.tensordot(forms, weights * width / 2, (1, 0)) @ lift
            state = flow[-1].reshape(n, local) @ lift

    def cost(self, multipliers):
        H = self.grams[0] + np.tensordot(multipliers, self.grams[1:], 1)
        try:
            return H[0, 0] + H[0, 1:] @ cho_solve(cho_factor(-H[1:, 1:]), H[0, 1:])
        except (LinAlgError, ValueError):
            return np.inf

    def minimum(self, start):
        """The least cost and its multipliers, by Nelder-Mead on log λ. J is convex in λ."""

        def objective(logs):
            return min(np.log(max(self.cost(np.exp(logs)), 1e-300)), 1e3)

        simplex = np.log(start) + 0.05 * np.eye(len(start) + 1, len(start), -1)
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-5}
        logs = minimize(objective, simplex[0], method="Nelder-Mead", options=options).x
        return self.cost(np.exp(logs)), np.exp(logs)

    def feasible_point(self, rng, tries=100):
        """Large random multipliers for which the restriction is feasible, or None."""
        points = 1e6 * 10 ** rng.uniform(-2, 2, (tries, len(self.grams) - 1))
        return next((point for point in points if np.isfinite(self.cost(point))), None)


def random_samples(rng, ts, n_x=3, channels=2, n_e=2, feedthrough=0.3):
    """A smooth time-varying plant, which may be unstable."""
    phase = 2 * np.pi * (ts - ts[0]) / (ts[-1] - ts[0])

    def varying(*shape):
        wave = np.sin(rng.uniform(0.3, 2) * phase + rng.uniform(0, 6)).reshape(
            -1, *[1] * len(shape)
        )
        return rng.normal(size=shape) + 0.5 * wave * rng.normal(size=shape)

    return {
        "A": varying(n_x, n_x) - rng.uniform(0.5, 2.5) * np.eye(n_x),
        "Bw": varying(n_x, channels),
        "Cv": varying(channels, n_x),
        "Ce": varying(n_e, n_x),
        "vbar": varying(channels),
        "Dvw": feedthrough * varying(channels, channels),
        "Dew": feedthrough * varying(n_e, channels),
    }


def in_other_units(ts, samples, x, v, w, e, time):
    """The same plant, with each state and channel multiplied by its factor."""
    x, v, w = (np.asarray(factors)[:, None] for factors in (x, v, w))
    return ts * time, {
        "A": x * samples["A"] / x.T / time,
        "Bw": x * samples["Bw"] / w.T / time,
        "Cv": v * samples["Cv"] / x.T,
        "Ce": e * samples["Ce"] / x.T,
        "vbar": v.T * samples["vbar"],
        "Dvw": v * samples["Dvw"] / w.T,
        "Dew": e * samples["Dew"] / w.T,
    }
