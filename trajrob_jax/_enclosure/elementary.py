"""Enclosures of the elementary functions, of norms, and of interpolants.

To enclose φ(u), the chain rule needs the ranges of φ, φ′ and φ″ over the range of u. Between the
points where one of them turns, all three are monotone. So their extremes are among their values at
the two ends and at the turning points inside, which are listed here for each function.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Index
from .._numerics.dense import pick, select
from .._numerics.piecewise import Piecewise
from .forms import (
    PACE,
    Form,
    Level,
    Region,
    Value,
    add,
    around_zero,
    as_form,
    as_offset,
    compose,
    departure,
    gains,
    head,
    nominal_range,
    or_tangent,
    product,
    raised,
    roughened,
    scaled,
    slopes,
    smooth_range,
    spread_out,
    times,
    whole_range,
)
from .interval import Interval
from .kinks import staircase


def _and_zero(point: float) -> tuple[float, ...]:
    return -point, 0.0, point


# Where the second derivative of tanh turns.
_TANH = float(np.arctanh(3**-0.5))
# Where φ, φ′ or φ″ turns or has a pole. Between these points all three are monotone.
TURNS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "acosh"), ()),
    **dict.fromkeys(("exp2m1", "log2", "log2p1"), ()),
    **dict.fromkeys(("sinh", "cosh", "asin", "acos", "atanh", "erf_inv", "cbrt"), (0.0,)),
    **dict.fromkeys(("square", "one_minus_square", "integer_pow", "pow"), (0.0,)),
    **dict.fromkeys(("erf", "erfc", "asinh"), _and_zero(0.5**0.5)),
    "tanh": _and_zero(_TANH),
    "logistic": _and_zero(2 * _TANH),
    "atan": _and_zero(3**-0.5),
}
# These turn at every multiple of π/2.
PERIODIC = ("sin", "cos", "tan")
# These level off, so over a wide range their curvature says too much.
_LEVELLING = ("exp", "tanh", "logistic", "erf", "erfc", "atan")
_DOMAINS = {"sqrt": (0.0, np.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}
Function = Callable[[Array], Array]


def _with_derivatives(fn: Function, points: Array) -> Array:
    """φ, φ′ and φ″ at the points."""

    def once(x: Array) -> tuple[Array, Array]:
        return jax.jvp(fn, (x,), (jnp.ones_like(x),))

    (value, slope), (_, curvature) = jax.jvp(once, (points,), (jnp.ones_like(points),))
    return jnp.stack([value, slope, curvature])


def elementary(region: Region, name: str, fn: Function, u: Form) -> Form:
    """`fn` acts entry by entry, and turns where the function of that name does."""

    def ranges(low: Array, high: Array) -> Interval:
        if u.level == Level.timed and name in _DOMAINS:  # The nominal is known to stay inside.
            low, high = (jnp.clip(end, *_DOMAINS[name]) for end in (low, high))
        if name in PERIODIC:
            turns = [(jnp.ceil(low / (np.pi / 2)) + i) * np.pi / 2 for i in range(4)]
        else:
            turns = [jnp.full_like(low, point) for point in TURNS[name]]
        values = _with_derivatives(fn, jnp.clip(jnp.stack([low, high, *turns]), low, high))
        if name == "tan":
            pole = jnp.floor(low / np.pi + 0.5) != jnp.floor(high / np.pi + 0.5)
            values = jnp.where(pole, jnp.nan, values)
        found = Interval.between(values.min(1), values.max(1))
        return Interval(found.mid, found.rad + 0 * jnp.abs(found.mid))

    found = compose(region, u, fn(u.centre), ranges)
    return or_tangent(region, found, u, ranges) if u.level and name in _LEVELLING else found


def reciprocal(region: Region, u: Value) -> Value:
    return elementary(region, "pow", lambda x: 1 / x, u) if isinstance(u, Form) else 1 / u


def power(region: Region, first: Value, second: Value) -> Form:
    """base^exponent. If the exponent varies, that is exp(exponent·log(base))."""
    base, exponent = spread_out(first, second)
    if not isinstance(exponent, Form):
        return elementary(region, "pow", lambda x: x ** (exponent * 1.0), base)
    log = elementary(region, "log", jnp.log, base) if isinstance(base, Form) else jnp.log(base)
    return elementary(region, "exp", jnp.exp, product(region, exponent, log))


def log_add_exp(region: Region, a: Value, b: Value) -> Form:
    """It is smooth, though JAX writes it with kinks."""
    lead = add(region, a, b, -1.0)
    return add(region, b, elementary(region, "cosh", jax.nn.softplus, lead))


def angle(region: Region, first: Value, second: Value) -> Form:
    """`atan2`, as the angle at the centre plus the turn from there."""
    y, x = map(as_form, spread_out(first, second))
    across = add(region, scaled(y, x.centre), scaled(x, y.centre), -1.0)
    along = add(region, scaled(x, x.centre), scaled(y, y.centre))
    turn = elementary(
        region, "atan", jnp.arctan, product(region, across, reciprocal(region, along))
    )
    unwrapped = add(region, turn, jnp.arctan2(y.centre, x.centre))
    wraps = staircase(region, unwrapped, lambda a: 1.0 * (a > np.pi) - 1.0 * (a < -np.pi))
    return add(region, unwrapped, wraps, -2 * np.pi)


def motion(region: Region, u: Form) -> Form:
    """The sizes of the jumps, pace, slopes and gains of u. Over the entries of a vector their sum
    bounds those of its norm."""
    u = raised(region, u, Level.rough)
    sizes = jnp.concatenate([u.rows.rad[:PACE], u.rows.size[PACE:]])
    return Form(around_zero(sizes), u.level, u.driven)


def norm(region: Region, squares: Form, moving: Form) -> Form:
    """The root of a sum of squares. Near zero it has no curvature, but its slopes are bounded."""
    smooth = raised(region, elementary(region, "sqrt", jnp.sqrt, squares), Level.rough)
    pace, slope, n = moving.rows.rad[PACE], slopes(region, moving).rad, len(region.states)
    radius = moving.spread + region.half * pace + jnp.tensordot(region.states, slope[:n], 1)
    centre = jnp.sqrt(squares.centre)
    rows = around_zero(jnp.concatenate([pace[None], slope]))
    tangent = Form.stacked(
        [head(centre, moving.spread, Interval(centre, radius)), rows], Level.affine, smooth.driven
    )
    # Both the norm and its tangent move by at most the slopes.
    steep = 2 * departure(region, moving) - gains(region, moving)
    low, high = whole_range(region, squares)
    # The smooth form is the tighter while the norm varies by less than a factor of 4.
    return select(low > high / 16, smooth, roughened(region, tangent, times(steep, 1 + 0 * high)))


def _on_piece(signal: Piecewise, k: Index, low: Array, high: Array) -> Interval:
    """The value and its two derivatives, from their expansions about the middle of the range."""
    terms, order = pick(signal.coefficients, k), signal.coefficients.shape[1]
    width = pick(signal.ts, k + 1) - pick(signal.ts, k)
    first, last = (jnp.clip(signal.position(k, end), -1.0, 1.0) for end in (low, high))
    middle, half = (first + last) / 2, (last - first) / 2
    # The Taylor coefficients about `middle`, by synthetic division.
    shifted = list(terms)
    for i in range(order - 1):
        for j in range(order - 2, i - 1, -1):
            shifted[j] = shifted[j] + middle * shifted[j + 1]
    parts, zero = [], jnp.zeros_like(terms[0])
    for derivative in range(3):
        rest = (jnp.abs(c) * half ** (j + 1) for j, c in enumerate(shifted[1:]))
        factor = (2 / width) ** derivative
        parts.append(Interval(factor * (shifted or [zero])[0], factor * sum(rest, zero)))
        shifted = [(j + 1) * c for j, c in enumerate(shifted[1:])]
    return jax.tree.map(lambda *x: jnp.stack(x), *parts)


def _over_pieces(signal: Piecewise, low: Array, high: Array) -> tuple[Interval, Array]:
    """The ranges on all the pieces that are touched, and the sums of their jumps in value and
    slope. Beyond its ends the signal is flat."""
    first, last = signal.locate(low), signal.locate(high)

    def at(k: Index, t: Array) -> Array:
        return _with_derivatives(partial(signal.on_interval, k), t)[:2]

    def visit(k: Index, found: tuple[Interval, Array]) -> tuple[Interval, Array]:
        knot = pick(signal.ts, k)
        jumps = jnp.abs(at(k, knot) - at(k - 1, knot))
        return found[0].hull(_on_piece(signal, k, low, high)), found[1] + jumps

    start = _on_piece(signal, first, low, high)
    ranges, jumps = lax.fori_loop(first + 1, last + 1, visit, (start, 0 * start.mid[:2]))
    flat = (low < signal.ts[0]) | (high > signal.ts[-1])
    zero = jnp.zeros_like(start.mid[1:])
    still = Interval(*(jnp.concatenate([x[:1], zero]) for x in ranges))
    within = (high >= signal.ts[0]) & (low <= signal.ts[-1])
    corner = jnp.stack([0 * jumps[0], flat * within * ranges.size[1]])
    ranges = select(flat, select(within, ranges.hull(still), still), ranges)
    return Interval(ranges.mid, ranges.rad + 0 * (high - low)), jumps + corner


def looked_up(region: Region, signal: Piecewise, t: Form) -> Form:
    """An interpolant. Its smooth part is itself, less the jumps between the nominal and t."""
    if t.shape:
        first = Form(
            jax.tree.map(partial(jnp.moveaxis, source=1, destination=0), t.rows), t.level, t.driven
        )
        each = lax.map(partial(looked_up, region, signal), first)
        return jax.tree.map(partial(jnp.moveaxis, source=0, destination=1), each)
    shape = signal.coefficients.shape[2:]
    u = t.map(partial(jnp.broadcast_to, shape=shape))
    spans = [smooth_range(region, t)]
    if t.level > Level.timed:
        spans += [whole_range(region, t), nominal_range(region, t)]
    ranges, jumps = lax.map(lambda ends: _over_pieces(signal, *ends), jnp.array(spans))
    if t.level > Level.timed:
        (steps, bends), reach = jumps[1], region.total(departure(region, t))
        removed = jnp.stack([steps + times(bends, reach), bends, 0 * bends])
        ranges = Interval(ranges.mid, ranges.rad + removed)
    supply = iter((ranges.at(0), ranges.at(len(spans) // 2)))
    found = compose(region, u, signal(t.centre), lambda *_: next(supply))
    spare = [(0, len(found.rows.rad) - 1)] + [(0, 0)] * len(shape)
    rows = Interval(found.rows.mid, found.rows.rad + jnp.pad(jumps[-1, :1], spare))
    found = Form(rows, found.level, found.driven)
    if t.level == Level.timed:
        return found
    more = times(departure(region, u), bends + 0 * reach) + as_offset(region, steps)
    return roughened(region, found, more)
