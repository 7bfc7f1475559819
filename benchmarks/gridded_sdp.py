"""The paper's comparison: its matrix inequality on a grid of times, as an SDP in cvxpy."""

import cvxpy as cp
import numpy as np
from scipy.interpolate import CubicSpline


def solve(baseline, knots=10, points=20):
    """Build and solve it for the plant of a `Baseline`. P(t) is a cubic spline."""
    n, m = baseline.n, baseline.m
    basis = CubicSpline(np.linspace(*baseline.span, knots), np.eye(knots))
    values = [cp.Variable((n, n), symmetric=True) for _ in range(knots)]
    multipliers = cp.Variable(m, nonneg=True)
    stacked = cp.vstack([cp.vec(P, order="C") for P in values])
    constraints = [values[-1] >> 0]
    for t in np.linspace(*baseline.span, points):
        A, B, Cv, Ce = baseline.matrices(t)
        P, rate = (cp.reshape(basis(t, order) @ stacked, (n, n), order="C") for order in (0, 1))
        Q = Ce.T @ Ce + Cv.T @ cp.diag(cp.multiply(baseline.squares, multipliers)) @ Cv
        inequality = cp.bmat(
            [[rate + A.T @ P + P @ A + Q, P @ B], [B.T @ P, -cp.diag(multipliers)]]
        )
        constraints.append(inequality << 0)
    problem = cp.Problem(cp.Minimize(values[0][-1, -1]), constraints)
    problem.solve(solver=cp.CLARABEL)
    return float(np.sqrt(problem.value))
