"""Polynomials that stand for a function over a range, each with a true bound on its error.

The range is mapped to z ∈ [−1, 1], and cut into equal parts of length Δ. On each part the error
e = φ − p is within Δ²/8·|e″| of the line through its two ends, and also within the range of φ less
that of p. The first is sharp for a smooth φ. The second holds at a root of zero, and across a bump
that is narrower than a part.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._numerics.dense import pick
from .curves import Curve, with_slope
from .interval import Interval

_NODES = np.linspace(-1, 1, 13)
_SPACING = _NODES[1] - _NODES[0]
_SAG = _SPACING**2 / 8
_POWERS = np.vander(_NODES, 5, increasing=True)
_CURVATURES = np.pad(_POWERS[:, :3] * [2, 6, 12], ((0, 0), (2, 0)))
# From φ′ at the nodes to a quartic. A fit to φ itself would be all rounding over a small range.
_FROM_SLOPES = np.pad(np.linalg.pinv(_POWERS[:, :4] * np.arange(1, 5)), ((1, 0), (0, 0)))


class Fits(NamedTuple):
    """φ ∈ Σ quartic[k]·zᵏ + errors[0], and φ ∈ chord·z + errors[1], and φ ∈ whole."""

    quartic: Array
    chord: Array
    errors: Interval
    whole: Interval


def fits_of(curve: Curve, low: Array, high: Array, half: Array) -> Fits:
    """`half` is half the length of the range, or a little more than zero."""
    nodes = _NODES.reshape(-1, *[1] * low.ndim)
    points = jnp.where(nodes < 0, low + (1 + nodes) * half, high - (1 - nodes) * half)
    points = jnp.clip(points, low, high)
    values, slopes = with_slope(curve.at, points)
    quartic = jnp.tensordot(_FROM_SLOPES, jnp.where(jnp.isfinite(slopes), half * slopes, 0.0), 1)
    chord = (values[-1] - values[0]) / 2
    fitted = jnp.stack([jnp.tensordot(_POWERS, quartic, 1), nodes * chord], 1)
    is_quartic = np.array([1.0, 0.0]).reshape(2, *[1] * low.ndim)
    curvatures = jnp.tensordot(_CURVATURES, quartic, 1)

    def on_part(k: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        def between_nodes(x: Array, below: Array, above: Array) -> tuple[Array, Array]:
            first, second = pick(x, k), pick(x, k + 1)
            return jnp.minimum(first, second) - below, jnp.maximum(first, second) + above

        bounds, slack = (
            curve.over(pick(points, k), pick(points, k + 1)),
            24 * _SAG * jnp.abs(quartic[4]),
        )
        least, most = (is_quartic * x for x in between_nodes(curvatures, slack, slack))
        p_low, p_high = between_nodes(
            fitted, _SAG * jnp.maximum(most, 0), _SAG * jnp.maximum(-least, 0)
        )
        jumps = bounds.steps + bounds.bends * half * _SPACING / 4
        e_low, e_high = between_nodes(
            values[:, None] - fitted,
            jumps + _SAG * jnp.maximum(half**2 * bounds.high[2] - least, 0),
            jumps + _SAG * jnp.maximum(most - half**2 * bounds.low[2], 0),
        )
        e_low = jnp.fmax(e_low, bounds.low[0] - p_high)
        e_high = jnp.fmin(e_high, bounds.high[0] - p_low)
        lows = jnp.concatenate([e_low, bounds.low[:1]])
        highs = jnp.concatenate([e_high, bounds.high[:1]])
        return jnp.minimum(found[0], lows), jnp.maximum(found[1], highs)

    far = jnp.full((3, *low.shape), jnp.inf)
    found = Interval.between(*lax.fori_loop(0, len(_NODES) - 1, on_part, (far, -far)))
    return Fits(quartic, chord, found.at(np.s_[:2]), found.at(2))
