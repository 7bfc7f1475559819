"""Whether a function is differentiable at a point, with the slopes that are claimed.

It is pushed by ±ε·u for ε = 10⁶, 10⁵, … 1, where u is a little more than the error of the point.
For each output and each sign, the misfit is

    m(ε) = (f(p ± ε·u) − f(p))/ε ∓ (the claimed slopes)·u.

Curvature makes m fall with ε, and a switch that is merely nearby makes it vanish at some ε. A kink
or a wrong derivative leaves it as it is, and a jump makes it grow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Flag, Index, Matrix, Vector

DECADES = 6
# A misfit counts from this share of the response: what a bound promises.
_RTOL = 1e-5
# Over one decade, a misfit that keeps this share stays, and one that gains the second grows.
_STAYS, _GROWS = 0.7, 3.0
# A misfit that has been below this share and then grows is the noise of an iteration.
_NOISE = 1e-3
# Rounding is taken as this many times that of the terms.
_ROUNDINGS = 8
# A loop that ends at a tolerance may ignore a small push altogether. It is judged at the two
# largest, where its response must be linear to the first share, and above the claim by the second.
_LINEAR, _ABOVE = 0.1, 1.01
_SIGNS = np.array([[1.0], [-1.0]])


class Misfit(NamedTuple):
    """For each output."""

    fails: Array
    grows: Array
    # Whether it fails by more than a change of sign or a cut to zero, which no norm would gain by.
    reshapes: Array
    # Whether it responds more than is claimed to a large push, in both directions alike.
    stops_early: Array


class _Descent(NamedTuple):
    decade: Index
    # For each sign and output.
    is_open: Array
    misfit: Matrix
    best: Matrix
    stays: Array
    grows: Array
    stops_early: Array


def compare(
    function: Callable[[Vector], Vector],
    point: Vector,
    value: Vector,
    slopes: Matrix,
    push: Vector,
    rounding: float,
    last_decade: Index | int = 0,
) -> Misfit:
    linear, size = _SIGNS * (slopes @ push), jnp.abs(slopes) @ jnp.abs(push)
    terms = jnp.abs(value) + jnp.abs(slopes) @ jnp.abs(point)

    def descend(before: _Descent) -> _Descent:
        factor = 10.0**before.decade
        change = (lax.map(function, point + _SIGNS * factor * push) - value) / factor
        misfit, response = change - linear, size + jnp.abs(change)
        now, earlier, noise = (
            jnp.abs(misfit),
            jnp.abs(before.misfit),
            _ROUNDINGS * rounding * terms / factor,
        )
        # Richardson's extrapolation takes the curvature out.
        agrees = (
            jnp.minimum(now, jnp.nan_to_num(jnp.abs(10 * misfit - before.misfit) / 9, nan=jnp.inf))
            <= _RTOL * response + noise
        )
        # What the noise could hide is decided by the decades before.
        is_drowned = noise > (1 - _STAYS) * earlier
        judged = before.is_open & ~is_drowned
        is_steady = (jnp.abs(misfit - before.misfit) < _LINEAR * now) & (
            jnp.abs(change) > _ABOVE * jnp.abs(linear) + noise
        )
        return _Descent(
            decade=before.decade - 1,
            is_open=judged & ~(agrees & jnp.isfinite(misfit)),
            misfit=jnp.where(judged, misfit, before.misfit),
            best=jnp.fmin(before.best, now / (response + TINY)),
            stays=jnp.where(judged, ~agrees & (now > _STAYS * earlier), before.stays),
            grows=jnp.where(judged, now > _GROWS * earlier, before.grows),
            stops_early=before.stops_early | ((before.decade == DECADES - 1) & is_steady.all(0)),
        )

    def unfinished(state: _Descent) -> Flag:
        return state.is_open.any() & (state.decade >= last_decade)

    no, unknown = jnp.zeros(linear.shape, bool), jnp.full(linear.shape, jnp.nan)
    start = _Descent(jnp.full((), DECADES, int), ~no, unknown, unknown, no, no, no[0])
    end = lax.while_loop(unfinished, descend, start)
    fails = end.stays & ~(end.grows & (end.best < _NOISE))
    change = jnp.abs(end.misfit + linear)
    reshapes = jnp.minimum(change, jnp.abs(change - jnp.abs(linear))) > _NOISE * size
    return Misfit(
        fails.any(0), (fails & end.grows).any(0), (fails & reshapes).any(0), end.stops_early
    )
