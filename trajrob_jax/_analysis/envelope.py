"""How high a tube may be between two times at which it was solved.

Each source's part of the tube is its spread, which is known at every time, times a ratio that is
known at the two ends. Between them the ratio is taken to be linear where it changes little, and the
larger of the two where it changes more. A margin that grows with the distance covers its curvature.
So this is an estimate, as the error of a step is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._model.traced import Function
from .._numerics.dense import pick, select
from .._numerics.piecewise import Piecewise, bisect
from .._response.spread import SAMPLES, Spreads
from .offset import Offset

# Below this share of its top, a spread says nothing of the ratio.
_NEGLIGIBLE = 1e-6
# A ratio that one end lacks is taken as so many times the other's. One that both lack is huge.
_ONE_SIDED, _UNKNOWN = 2.0, 1e100
# A ratio that changes by the inverse of this is no longer trusted to be linear at all.
_DISTRUST = 10.0
# The margin in the middle of an interval that is w of the horizon: w²·(first + second·w²).
_MARGIN, _WIDE_MARGIN = 0.5, 20.0
# A step whose top is within this share of the highest is sampled again around it, so many times.
_NEARLY, _ZOOMS = 0.99, 6
# Samples keep this share of the horizon clear of a knot, so that they are on one side of it.
_CLEARANCE = 1e-9


class Height(NamedTuple):
    """(|centre| + tube)/limit, for each output. The centre is ē, an offset, or zero."""

    centre: Piecewise | Offset | None
    limit: Function | Vector | None

    def terms(self, t: Scalar, outputs: int) -> tuple[Vector, Vector]:
        """|centre|, and 1/limit, which is `inf` for a limit that is not positive."""
        size = jnp.zeros(outputs) if self.centre is None else jnp.abs(self.centre(t))
        size += self.centre.error if isinstance(self.centre, Offset) else 0.0
        limit = self.limit(t) if callable(self.limit) else self.limit
        limit = jnp.ones(outputs) if limit is None else limit
        return size, jnp.where(limit > 0, 1 / jnp.where(limit > 0, limit, 1.0), jnp.inf)


def step_of(spreads: Spreads, plant: Plant, t: Scalar) -> Index:
    """The one whose spreads go with a problem that ends at t."""
    side = 0.5 if plant.discrete else -plant.margin
    return bisect(spreads.ts, t + side, jnp.zeros((), int), spreads.used - 1)


def _spreads(spreads: Spreads, step: Index, ts: Vector, output: Index) -> Matrix:
    """Those that count, for each time."""
    found = pick(jnp.moveaxis(spreads.at(step, ts), 2, 0), output)
    return jnp.where(found > _NEGLIGIBLE * pick(spreads.tops.T, output), found, 0.0)


def ratios_at(spreads: Spreads, plant: Plant, t: Scalar, output: Index, parts: Vector) -> Vector:
    """Each part over its spread, or NaN; and last, the sum of the parts that have no spread."""
    (own,) = _spreads(spreads, step_of(spreads, plant, t), t[None], output)
    return jnp.append(
        jnp.where(own > 0, parts / own, jnp.nan), jnp.where(own > 0, 0.0, parts).sum()
    )


def top_between(
    spreads: Spreads, plant: Plant, height: Height, output: Index, ends: Vector, ratios: Matrix
) -> tuple[Scalar, Scalar]:
    """The greatest height that the output may have between the two `ends`, and when."""
    (a, b), horizon = ends, plant.t1 - plant.t0
    known = jnp.where(jnp.isnan(ratios), _ONE_SIDED * ratios[::-1], ratios)
    left, right = jnp.where(jnp.isnan(known), _UNKNOWN, known)
    larger = jnp.maximum(left, right)
    distrust = jnp.minimum(_DISTRUST * jnp.abs(right - left) / (larger + TINY), 1.0)
    width = (b - a) / horizon
    margin = width**2 * (_MARGIN + _WIDE_MARGIN * width**2)

    def heights(step: Index, ts: Vector) -> Vector:
        share = (ts - a) / (b - a)
        linear = left + (right - left) * share[:, None]
        own = jnp.pad(_spreads(spreads, step, ts, output), ((0, 0), (0, 1)), constant_values=1.0)
        tube = (own * (linear + distrust * (larger - linear))).sum(1)
        terms = lax.map(lambda t: height.terms(t, plant.sizes.e), ts)
        centre, inverse = (pick(x.T, output) for x in terms)
        found = (centre + tube * (1 + 4 * share * (1 - share) * margin)) * inverse
        return jnp.where(jnp.isinf(inverse), jnp.inf, found)

    def visit(step: Index, best: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        start, end = pick(spreads.ts, step), pick(spreads.ts, step + 1)
        if plant.discrete:
            top = heights(step, start[None])[0]
            return select((start > a) & (start < b) & (top > best[0]), (top, start), best)
        low, high = jnp.maximum(start, a), jnp.minimum(end, b)
        clearance = jnp.minimum(_CLEARANCE * horizon + 2 * plant.margin, (high - low) / 3)

        def zoom(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, low, high, *_ = state
            ts = low + (high - low) * np.linspace(0, 1, SAMPLES)
            found, cell = heights(step, ts), (high - low) / (SAMPLES - 1)
            t = pick(ts, found.argmax())
            return (
                count + 1,
                jnp.maximum(t - cell, low),
                jnp.minimum(t + cell, high),
                found.max(),
                t,
            )

        first: tuple[Array, ...] = (
            jnp.zeros((), int),
            low + clearance,
            high - clearance,
            jnp.array(jnp.inf, float),
            low,
        )
        *_, top, t = lax.while_loop(
            lambda state: (state[0] < _ZOOMS) & (state[3] > _NEARLY * best[0]), zoom, first
        )
        return select((high > low) & (top > best[0]), (top, t), best)

    first, last = step_of(spreads, plant, a), step_of(spreads, plant, b)
    is_open = b - a > (1.5 if plant.discrete else 8 * (_CLEARANCE * horizon + plant.margin))
    return lax.fori_loop(
        first, jnp.where(is_open, last + 1, first), visit, (jnp.zeros(()), (a + b) / 2)
    )
