"""Enclosures of operations that choose between pieces.

The smooth part is the piece that the nominal takes at each time, as in the linearisation. What
another piece may add goes into the rough part.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.dense import select
from .forms import (
    VALUE,
    Form,
    Level,
    Region,
    Value,
    add,
    alike,
    around_zero,
    as_offset,
    departure,
    head,
    nominal_range,
    roughened,
    scaled,
    spread_out,
    times,
    whole_range,
)
from .interval import Interval

# A lead below this share of how far it can move is within the error of the nominal.
_NEAR_TIE = 1e-6


def _either(a: Form, b: Form, first: Array, second: Array, centre: Array, spread: Array) -> Form:
    """`a` where the nominal takes it throughout, `b` likewise, and elsewhere their hull."""
    hull = a.rows.hull(b.rows)
    top = Interval(centre[None], spread[None])
    both = Form.stacked([top, hull.at(slice(VALUE, None))], a.level, a.driven)
    return select(first, a, select(second, b, both))


def larger(region: Region, first: Value, second: Value) -> Form:
    """max(a, b): the nominal's piece, plus the most by which the other can overtake it."""
    a, b = alike(region, spread_out(first, second))
    lead = add(region, a, b, -1.0)
    (low, high), (least, most) = nominal_range(region, lead), whole_range(region, lead)
    moves = departure(region, lead)
    reach, gap = region.total(moves), jnp.maximum(jnp.maximum(low, -high), 0.0)
    # At a near tie, the linearisation may have taken either piece.
    clear = (least > 0) | (most < 0)
    firm = clear | (gap > _NEAR_TIE * reach)
    centre = jnp.maximum(a.centre, b.centre)
    found = _either(a, b, firm & (low > 0), firm & (high < 0), centre, a.spread + b.spread)
    if found.level == Level.timed:
        return found
    # The other piece leads by at most (how far the lead has moved) − gap, a convex function.
    share = jnp.where(clear | (reach <= gap), 0.0, 1 - gap / reach + 0 * reach)
    return roughened(region, found, jnp.where(share == 0, 0.0, times(moves, share)))


def smaller(region: Region, first: Value, second: Value) -> Form:
    """min(a, b) = −max(−a, −b)."""
    a, b = (scaled(x, -1.0) if isinstance(x, Form) else -(x * 1.0) for x in (first, second))
    return scaled(larger(region, a, b), -1.0)


def staircase(region: Region, u: Form, fn: Callable[[Array], Array]) -> Form:
    """A function that is constant between steps, and never falls."""

    def at(x: Array) -> Array:
        return jnp.where(jnp.isnan(x), jnp.nan, fn(x) * 1.0)

    low, high = map(at, nominal_range(region, u))
    top = head(at(u.centre), high - low, Interval.between(low, high))
    found = Form.stacked([top, around_zero(jnp.zeros((1, *u.shape)))], Level.timed, False)
    if u.level == Level.timed:
        return found
    least, most = map(at, whole_range(region, u))
    return roughened(region, found, as_offset(region, most - least))


def variation(region: Region, u: Form) -> tuple[Array, Array]:
    """How far the nominal may move in time, and how far the value may be from the nominal."""
    low, high = u.rows.at(VALUE).ends
    return high - low, region.total(departure(region, u))


def choose(region: Region, test: Value, chosen: Value, otherwise: Value) -> Form:
    """`where`, for a test whose values are 0 and 1."""
    test, *pieces = spread_out(test, chosen, otherwise)
    a, b = alike(region, pieces)
    if not isinstance(test, Form):
        return select(test, a, b)
    low, high = nominal_range(region, test)
    apart = add(region, a, b, -1.0)

    def largest(ends: tuple[Array, Array]) -> Array:
        return jnp.maximum(-ends[0], ends[1])

    centre = jnp.where(test.centre > 0.5, a.centre, b.centre)
    spread = a.spread + b.spread + largest(nominal_range(region, apart))
    found = _either(a, b, low > 0.5, high < 0.5, centre, spread)
    if test.level == Level.timed:
        return found.poisoned(jnp.isnan(low))
    moved = region.total(departure(region, test))
    jump = jnp.where(moved == 0, 0.0, largest(whole_range(region, apart)) + 0 * moved)
    return roughened(region, found, as_offset(region, jump)).poisoned(jnp.isnan(low))
