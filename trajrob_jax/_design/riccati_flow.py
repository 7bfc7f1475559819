"""The gain of a quadratic game or regulator, from its Riccati equation along a plant.

With ẋ = F·(x, u) and the cost (x, u)ᵀ·W·(x, u), the stationary input is u = −K(t)·x.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Code, first_code
from .._base.types import Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._numerics.dense import pick, solve_general, symmetric_index
from .._numerics.piecewise import Piecewise
from .._ode.follow import Followed, Room, follow
from .._ode.timeline import Timeline

RICCATI_ADVICE = (
    "The Riccati equation could not be followed. Weights that are far apart make the closed loop "
    "very fast, or the gain change abruptly: bring them closer together, raise `max_intervals`, "
    "or pass `stiff=True` to `Model` or `LTV.from_samples`."
)
# The plant's table at one time to F and W.
Costs = Callable[[Matrix], tuple[Matrix, Matrix]]


def _reduced(H: Matrix, n: int) -> tuple[Matrix, Matrix]:
    """What is left of the form H once u is stationary, and the gain."""
    K = solve_general(H[n:, n:], H[n:, :n])
    return H[:n, :n] - H[n:, :n].T @ K, K


class _Backward(Followed):
    """In s = −t, with the upper triangle of the Riccati matrix as its state."""

    table: Piecewise
    jumps: Array | None
    weights: Any
    n: int = eqx.field(static=True)

    @property
    def has_events(self) -> bool:
        return self.jumps is not None

    def _terms(self, s: Scalar, packed: Vector) -> tuple[Matrix, Matrix]:
        F, W = self.weights(self.table(-s))
        flow = jnp.pad(packed[symmetric_index(self.n)] @ F, ((0, len(W) - self.n), (0, 0)))
        return _reduced(W + flow + flow.T, self.n)

    def rate(self, t: Scalar, y: Vector, modes: Any, past: Any = None) -> Vector:
        return self._terms(t, y)[0][np.triu_indices(self.n)]

    def outputs(self, t: Scalar, y: Vector, modes: Any) -> list[Array]:
        return [y, self._terms(t, y)[1]]

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        if self.jumps is None:
            return y
        span = Timeline(lax.stop_gradient(-self.table.ts[np.array([-1, 0])]))
        k = self.table.locate(-t + span.margin)
        J = jnp.where(
            span.falls_on(t, -pick(self.table.ts, k)), pick(self.jumps, k), np.eye(self.n)
        )
        return (J.T @ y[symmetric_index(self.n)] @ J)[np.triu_indices(self.n)]


def backward_gains(
    plant: Plant, weights: Costs, terminal: Matrix, intervals: int
) -> tuple[Piecewise, Index]:
    """K(t) and a `Code`. `weights` is a pytree."""
    table, n = plant.table, len(terminal)
    if plant.discrete:

        def retreat(P: Matrix, matrices: Matrix) -> tuple[Matrix, Matrix]:
            F, W = weights(matrices)
            earlier, K = _reduced(W + F.T @ P @ F, n)
            return (earlier + earlier.T) / 2, K

        _, gains = lax.scan(retreat, terminal, table.coefficients[:-1, 0], reverse=True)
        code = first_code(
            (jnp.isfinite(gains).all(), Code.successful), default=Code.trajectory_diverged
        )
        return Piecewise(table.ts[:-1], gains[:, None], table.count - 1, smooth=False), code
    rough, jumps = table.jumps(1e-4), None if plant.jumps is None else plant.jumps.matrices
    if jumps is not None:
        rough |= jnp.append((jumps != np.eye(n)).any((1, 2)), False)
        intervals = max(intervals, min(len(jumps), 2**22 // n**2))
    timeline = Timeline.over(-table.ts[-1], -table.ts[0], jnp.where(rough, -table.ts, jnp.inf))
    flow, room = _Backward(table, jumps, weights, n), Room(intervals, None, plant.stiff)
    fitted = follow(flow, terminal[np.triu_indices(n)], timeline, jnp.asarray(1e-7), room).fitted
    return Piecewise(fitted.ts, fitted.coefficients[1], fitted.used).reversed(), fitted.code
