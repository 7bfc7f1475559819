"""Ellipsoids that hold the deviation, one for each lane of multipliers.

In a lane, at every time,

    (ξ − c)ᵀ·P⁻¹·(ξ − c) + γ·∫ eᵀ·running·e dt ≤ s,

where P, c and s follow the forward Riccati equation of `_riccati/equation.py`. The remainder of
the linearisation enters as one more uncertainty; see `weights.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Flag, Matrix, Scalar, Vector
from .._numerics.dense import diagonal, eliminate
from .._riccati.equation import Reduced, forward_rate

# Added to a size that may be zero. Its square and its inverse are still finite.
FLOOR = 1e-100
# P is inflated by this share, which is some 500 roundings, so that it has a Cholesky factor.
_ROUNDING = 1e-13
# The rounding that one step leaves in an entry.
_STEP_ROUNDING = 4 * np.finfo(float).eps
# The shares of its range at which the μ of `metric` is tried, 3.5% apart.
_TRIALS = np.geomspace(1e-6, 1, 400)


class Lane(NamedTuple):
    M: Matrix
    # γ, and what a disturbance adds to s in a unit of time.
    metric_factor: Scalar
    budget: Scalar
    # The costate is taken to be this share of s over the size of the state.
    share: Scalar
    # A state that only the remainder moves is weighed as if that had acted for this many
    # horizons. The longer, the looser its own bound and the tighter those of the others.
    idle_horizons: Scalar
    # 1 to go by the sizes in the linear worst case, with this share of the ellipsoid's on top.
    following: Scalar
    own_share: Scalar


class Ellipsoid(NamedTuple):
    P: Matrix
    c: Vector
    s: Scalar

    def extent(self, rows: Matrix) -> Vector:
        """The largest |rows·ξ|."""
        squares = jnp.maximum(((rows @ self.P) * rows).sum(1), 0.0) + self.rounding(rows)
        return jnp.abs(rows @ self.c) + jnp.sqrt(squares * jnp.maximum(self.s, 0))

    @property
    def box(self) -> Vector:
        return jnp.abs(self.c) + jnp.sqrt(jnp.abs(diagonal(self.P) * self.s))

    def rounding(self, rows: Matrix) -> Vector:
        """That of rows·P·rowsᵀ, whose terms may cancel to far less than it."""
        roots = jnp.sqrt(jnp.abs(jnp.diagonal(self.P, axis1=-2, axis2=-1)))
        return _STEP_ROUNDING * (roots @ jnp.abs(rows).T) ** 2

    def inflated(self, error: "Ellipsoid") -> "Ellipsoid":
        """So as to cover these errors in its entries, and their rounding.

        That of P is by Gershgorin's theorem.
        """
        error = jax.tree.map(lambda one, x: one + _STEP_ROUNDING * jnp.abs(x), error, self)
        roots = jnp.sqrt(jnp.abs(diagonal(self.P)) + diagonal(error.P))
        sizes = roots * jnp.sqrt(jnp.abs(self.s)) + jnp.abs(self.c)
        more = roots * (error.P @ (1 / (roots + FLOOR)))
        more += 2 * roots**2 * (error.c / (sizes + FLOOR)).sum()
        return Ellipsoid(self.P + np.eye(len(more)) * more, self.c, self.s + error.s)


def smallest(extents: Array) -> Array:
    """Over the lanes. One that is NaN has been lost."""
    return jnp.where(jnp.isnan(extents), jnp.inf, extents).min(0)


def rate(now: Ellipsoid, by: Reduced) -> Ellipsoid:
    return Ellipsoid(*forward_rate(now.P, now.c, by))


def leap(now: Ellipsoid, by: Reduced) -> Ellipsoid:
    """One step of discrete time, or a jump. It is NaN unless the cost is concave in ξ."""
    (P, _, s), y, n = now, jnp.append(now.c, 1.0), len(now.c)
    definite = P + np.eye(n) * (_ROUNDING * diagonal(P) + TINY)
    pivots, rows = eliminate(definite, definite)
    root = jnp.where(diagonal(P) > 0, rows / jnp.sqrt(pivots)[:, None], 0.0)
    pivots, rows = eliminate(jnp.eye(n) - root @ by.Q[:-1, :-1] @ root.T, root)
    root, pull = rows / jnp.sqrt(pivots)[:, None], by.Q @ y
    shift, moved = root @ pull[:-1], root @ by.F[:, :-1].T
    centre = by.F @ y + shift @ moved
    return Ellipsoid(moved.T @ moved + by.noise, centre, s + y @ pull + shift @ shift)


def is_finite(one: Ellipsoid) -> Flag:
    return jnp.isfinite(one.P.sum() + one.c.sum() + one.s)


def metric(end: Ellipsoid, lane: Lane, outputs: Matrix, running: Flag) -> Scalar:
    """A bound on the square of the metric, whose terminal part is |outputs·ξ|².

    For any μ ≥ 1/γ it is at most μ·s + the largest |outputs·ξ|² − μ·(ξ − c)ᵀP⁻¹(ξ − c).
    """
    values, vectors = jnp.linalg.eigh(jnp.where(is_finite(end), outputs @ end.P @ outputs.T, 0.0))
    values = jnp.maximum(values, 0.0) + end.rounding(outputs).sum()
    offsets = (outputs @ end.c @ vectors) ** 2
    s, top = jnp.maximum(end.s, TINY), values.max(initial=0.0)
    # The best μ exceeds the top eigenvalue by at most this.
    widest = jnp.sqrt(top * offsets.sum() / s) + 1e-9 * top + TINY
    # The small shares of `top` keep each trial clear of it, where the bound has a pole.
    trials: Array = top * (1 + 1e-12) + widest * _TRIALS
    trials = jnp.maximum(trials, jnp.where(running, 1 / lane.metric_factor, 0.0))[:, None]
    bounds = trials[:, 0] * s + (offsets / (1 - values / trials)).sum(1)
    return jnp.where(is_finite(end), bounds.min(), jnp.inf)
