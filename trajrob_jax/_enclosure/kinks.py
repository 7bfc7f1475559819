"""Operations that choose between pieces, written with an arithmetic's `ramp` and `gate`.

    max(a, b) = b + ramp(a − b)
    where(g > 0, a, b) = b + k·ramp(g) + gate(g, a − b − k·g)

The second holds for any k. Where a − b is a multiple of g, the gate is empty, so a kink that is
written with `where` costs no more than one that is written with `maximum`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compiler.native import once
from .curves import Function
from .forms import Arithmetic, Form, Value, spread_out
from .interval import Interval


def _hull(ar: Arithmetic, a: Form, b: Form) -> tuple[Array, Array, Array]:
    """The lower and the higher of their low ends, and the higher of their high ends."""
    (a_low, a_high), (b_low, b_high) = ar.range(a), ar.range(b)
    return jnp.minimum(a_low, b_low), jnp.maximum(a_low, b_low), jnp.maximum(a_high, b_high)


def larger(ar: Arithmetic, first: Value, second: Value) -> Form:
    a, b = map(ar.form, spread_out(first, second))
    lead = once(ar.add(a, b, -1.0))
    low, high = ar.range(lead)
    both = ar.add(b, ar.ramp(lead)).hinted(Interval.between(*_hull(ar, a, b)[1:]))
    return once(ar.select(low > 0, a, ar.select(high < 0, b, both)))


def smaller(ar: Arithmetic, first: Value, second: Value) -> Form:
    """min(a, b) = −max(−a, −b)."""
    return larger(ar, *(ar.form(x).scaled(-1.0) for x in (first, second))).scaled(-1.0)


def absolute(ar: Arithmetic, u: Form) -> Form:
    found = larger(ar, u, u.scaled(-1.0))
    low, high = ar.range(found)
    return found.hinted(Interval.between(jnp.maximum(low, 0.0), high))


def staircase(ar: Arithmetic, u: Form, fn: Function, lag: tuple[float, float] | None) -> Form:
    def at(x: Array) -> Array:
        return jnp.where(jnp.isnan(x), jnp.nan, fn(x) * 1.0)

    low, high = map(at, ar.range(u))
    ar.note_jump(low != high)
    return ar.staircase(u, at, lag)


def above(ar: Arithmetic, a: Value, b: Value, strictly: bool) -> Form:
    """The boolean a > b, or a ≥ b. It is their difference, unless a tie or an infinity decides."""
    lead = ar.add(a, b, -1.0)
    low, high = ar.range(lead)
    holds = (low == jnp.inf) | ((low == 0) & (not strictly))
    fails = (high == -jnp.inf) | ((high == 0) & strictly)
    return once(ar.select(holds | fails, holds, lead))


def both(ar: Arithmetic, first: Value, second: Value) -> Form:
    """The boolean a & b."""
    a, b = ar.alike(spread_out(first, second))
    (a_low, a_high), (b_low, b_high) = ar.range(a), ar.range(b)
    unknown = ar.form(0 * (a.centre + b.centre)).shifted(Interval(jnp.zeros(()), jnp.ones(())))
    return ar.select(
        (a_high < 0) | (b_low > 0), a, ar.select((b_high < 0) | (a_low > 0), b, unknown)
    )


def equal(ar: Arithmetic, a: Value, b: Value) -> Form:
    return both(ar, above(ar, a, b, False), above(ar, b, a, False))


def as_number(ar: Arithmetic, test: Form) -> Form:
    """0 or 1."""
    return choose(ar, test, np.ones(()), np.zeros(()))  # type: ignore[arg-type]


def choose(ar: Arithmetic, test: Value, chosen: Value, otherwise: Value) -> Form:
    """`where`."""
    if not isinstance(test, Form):
        return ar.select(test, chosen, otherwise)
    lead, a, b = map(ar.form, spread_out(test, chosen, otherwise))
    (low, high), apart = ar.range(lead), ar.add(a, b, -1.0)
    ar.note_jump(~((low > 0) | (high < 0)))
    if ar.is_timed(lead):  # A shorter step decides it.
        mixed = ar.add(b, ar.gate(lead, apart))
    else:
        ar.switches += [] if ar.in_a_loop else [(lead, apart)]
        k, (least, _, most) = ar.overlap(apart, lead), _hull(ar, a, b)
        mixed = ar.add(b, ar.gate(lead, ar.add(apart, lead.scaled(k), -1.0)))
        mixed = ar.add(mixed, ar.ramp(lead).scaled(k)).hinted(Interval.between(least, most))
    return once(ar.select(low > 0, a, ar.select(high < 0, b, mixed)))
