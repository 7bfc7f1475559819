"""The arithmetic of enclosures: sums, products, and smooth functions of one variable.

A value is u(t, z), where z = (δx, inputs) and z = 0 is the nominal. It is written as ũ + η. The
smooth part ũ equals u on the nominal, and is affine in the inputs, which may be unbounded. The
rough part η holds the rest: kinks, jumps, and curvature in the inputs.

A `Form` stacks intervals, as midpoints and radii, along its first axis:

    centre       the nominal u at the middle time; its radius bounds the jumps in time
    value        ũ, over the span of time and the box of δx, with no input
    pace         the rate of the nominal u
    slopes       ∂ũ/∂z, likewise
    curvature    ∂²ũ/∂z∂δx, likewise
    gains        |η| ≤ gains·(|z|, 1), over the whole region

Whatever has no bound is `inf` or NaN, and that is carried through to the end.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Scalar, Vector
from .._numerics.dense import select
from .interval import Interval

CENTRE, VALUE, PACE, SLOPES = range(4)


class Level(IntEnum):
    """How many of the rows a form has. Those that it lacks are zero."""

    timed = 0
    affine = 1
    curved = 2
    rough = 3


class Region(NamedTuple):
    # Half the span of time, and the bounds on |δx| and on the inputs.
    half: Scalar
    states: Vector
    inputs: Vector

    @property
    def n_z(self) -> int:
        return len(self.states) + len(self.inputs)

    def rows(self, level: int) -> int:
        counts = SLOPES, self.n_z, self.n_z * len(self.states), self.n_z + 1
        return sum(counts[: level + 1])

    def total(self, gains: Array) -> Array:
        """gains·(the bounds on |z|, 1)."""
        radii = jnp.concatenate([self.states, self.inputs, np.ones(1)])
        return times(gains, radii.reshape(-1, *[1] * (gains.ndim - 1))).sum(0)


def times(gain: Array, factor: Array) -> Array:
    """A product in which a gain of zero cancels even what has no bound."""
    return jnp.where(gain == 0, 0.0, gain * factor)


class Form(eqx.Module):
    rows: Interval
    level: Level = eqx.field(static=True)
    # Whether it may have a slope in an input.
    driven: bool = eqx.field(static=True, default=False)

    @classmethod
    def stacked(cls, parts: Sequence[Interval], level: int, driven: bool) -> "Form":
        shape = parts[0].mid.shape[1:]
        columns = (
            jnp.concatenate([jnp.broadcast_to(x, (len(x), *shape)) for x in column])
            for column in zip(*parts, strict=True)
        )
        return cls(Interval(*columns), Level(level), driven)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.mid.shape[1:]

    @property
    def centre(self) -> Array:
        return self.rows.mid[CENTRE]

    @property
    def spread(self) -> Array:
        return self.rows.rad[CENTRE]

    def map(self, fn: Callable[[Array], Array]) -> "Form":
        """`fn` only moves, copies or adds the entries of one row."""
        return Form(jax.tree.map(jax.vmap(fn), self.rows), self.level, self.driven)

    def poisoned(self, where: Array) -> "Form":
        rows = jax.tree.map(lambda x: jnp.where(where, jnp.nan, x), self.rows)
        return Form(rows, self.level, self.driven)


# An array stands for a value that depends on neither the time nor z.
Value = Form | Array


def head(centre: Array, spread: Array, value: Interval) -> Interval:
    """The first two rows."""
    parts = jnp.broadcast_arrays(centre, value.mid, spread, value.rad)
    return Interval(jnp.stack(parts[:2]), jnp.stack(parts[2:]))


def around_zero(radii: Array) -> Interval:
    return Interval(jnp.zeros_like(radii), radii)


def as_form(value: Value) -> Form:
    if isinstance(value, Form):
        return value
    exact = jnp.asarray(value, float)
    mid = jnp.stack([exact, exact, jnp.zeros_like(exact)])
    return Form(Interval(mid, jnp.zeros_like(mid)), Level.timed)


def raised(region: Region, u: Form, level: int, driven: bool = False) -> Form:
    missing = region.rows(max(level, u.level)) - region.rows(u.level)
    spare = [(0, missing)] + [(0, 0)] * len(u.shape)
    rows = jax.tree.map(lambda x: jnp.pad(x, spare), u.rows) if missing else u.rows
    return Form(rows, Level(max(level, u.level)), u.driven or driven)


def alike(region: Region, values: Sequence[Value]) -> list[Form]:
    forms = [as_form(value) for value in values]
    level, driven = max(u.level for u in forms), any(u.driven for u in forms)
    return [raised(region, u, level, driven) for u in forms]


def spread_out(*values: Value) -> list[Any]:
    """Broadcast to one shape."""
    shape = np.broadcast_shapes(
        *(np.shape(x) if not isinstance(x, Form) else x.shape for x in values)
    )

    def widen(x: Array) -> Array:
        return jnp.broadcast_to(x, shape)

    return [
        (x if x.shape == shape else x.map(widen)) if isinstance(x, Form) else widen(x)
        for x in values
    ]


def linear(region: Region, fn: Callable[..., Any], *values: Value) -> Any:
    """`fn` is linear, with no negative coefficient. It returns an array, or a list of them."""
    forms = alike(region, values)
    mid, rad = (jax.vmap(fn)(*column) for column in zip(*(u.rows for u in forms), strict=True))
    return jax.tree.map(lambda *x: Form(Interval(*x), forms[0].level, forms[0].driven), mid, rad)


def scaled(u: Form, factor: Any) -> Form:
    rows = Interval(u.rows.mid * factor, u.rows.rad * jnp.abs(factor))
    return Form(rows, u.level, u.driven)


def add(region: Region, a: Value, b: Value, sign: float = 1.0) -> Form:
    first, second = alike(region, spread_out(a, b))
    second = second if sign == 1 else scaled(second, sign)
    return Form(first.rows.plus(second.rows), first.level, first.driven)


def slopes(region: Region, u: Form) -> Interval:
    return raised(region, u, Level.affine).rows.at(slice(SLOPES, region.rows(Level.affine)))


def gains(region: Region, u: Form) -> Array:
    if u.level < Level.rough:
        return jnp.zeros((region.n_z + 1, *u.shape))
    return u.rows.rad[region.rows(Level.curved) :]


def departure(region: Region, u: Form, *, with_states: bool = True) -> Array:
    """Gains that bound how far u is from its nominal; or else, from its `value` row."""
    first = 0 if with_states else len(region.states)
    if u.level == Level.timed or not (with_states or u.driven):
        return gains(region, u)
    spare = [(first, 1)] + [(0, 0)] * len(u.shape)
    return gains(region, u) + jnp.pad(slopes(region, u).size[first:], spare)


def _narrowed(u: Form, radius: Array) -> tuple[Array, Array]:
    """The `value` row, cut down by the mean value theorem where that has a bound."""
    (low, high), near, far = u.rows.at(VALUE).ends, u.centre - radius, u.centre + radius
    return jnp.where(near > low, near, low), jnp.where(far < high, far, high)


def _drift(region: Region, u: Form) -> Array:
    return u.spread + region.half * u.rows.at(PACE).size


def nominal_range(region: Region, u: Form) -> tuple[Array, Array]:
    return _narrowed(u, _drift(region, u))


def smooth_range(region: Region, u: Form) -> tuple[Array, Array]:
    radius, n = _drift(region, u), len(region.states)
    if u.level > Level.timed:
        radius += jnp.tensordot(region.states, slopes(region, u).size[:n], 1)
    return _narrowed(u, radius)


def is_smooth(u: Form) -> bool:
    """Whether its `value` row holds all of it."""
    return not u.driven and u.level < Level.rough


def whole_range(region: Region, u: Form) -> tuple[Array, Array]:
    low, high = smooth_range(region, u)
    if is_smooth(u):
        return low, high
    reach = region.total(departure(region, u, with_states=False))
    return low - reach, high + reach


def _outer(region: Region, a: Form, b: Form) -> Interval:
    """∂a/∂z·∂b/∂δx, as rows of curvature."""
    both = (
        slopes(region, a)
        .at(np.s_[:, None])
        .by(slopes(region, b).at(np.s_[None, : len(region.states)]))
    )
    return jax.tree.map(lambda x: x.reshape(-1, *a.shape), both)


def _derivatives(region: Region, u: Form, factor: Interval, level: int) -> Interval:
    """The pace, slopes and curvature of u, times a factor, with room for those of `level`."""
    own = u.rows.at(slice(PACE, region.rows(min(u.level, Level.curved)))).by(factor)
    missing = region.rows(min(level, Level.curved)) - PACE - len(own.mid)
    return jax.tree.map(lambda x: jnp.pad(x, [(0, missing)] + [(0, 0)] * len(u.shape)), own)


def _with_curvature(region: Region, rows: Interval, more: Interval) -> Interval:
    spare = [(1 + region.n_z, 0)] + [(0, 0)] * (more.mid.ndim - 1)
    return rows.plus(jax.tree.map(lambda x: jnp.pad(x, spare), more))


def product(region: Region, first: Value, second: Value) -> Form:
    a, b = spread_out(first, second)
    if not isinstance(a, Form) or not isinstance(b, Form):
        return scaled(a, b * 1.0) if isinstance(a, Form) else scaled(as_form(b), a * 1.0)
    of_a, of_b = (Interval.between(*smooth_range(region, u)) for u in (a, b))
    corners = jnp.stack([x * y for x in of_a.ends for y in of_b.ends])
    spread = of_a.size * b.spread + of_b.size * a.spread
    top = head(a.centre * b.centre, spread, Interval.between(corners.min(0), corners.max(0)))
    curved, both_rough = min(a.level, b.level) > Level.timed, not (is_smooth(a) or is_smooth(b))
    level = max(a.level, b.level, curved * Level.curved, both_rough * Level.rough)
    rows = _derivatives(region, a, of_b, level).plus(_derivatives(region, b, of_a, level))
    if curved:
        rows = _with_curvature(region, rows, _outer(region, a, b).plus(_outer(region, b, a)))
    if level < Level.rough:
        return Form.stacked([top, rows], level, a.driven or b.driven)
    rough = times(gains(region, a), of_b.size) + times(gains(region, b), of_a.size)
    if both_rough:  # The gain goes on the factor that may have no bound.
        by_a, by_b = (departure(region, u, with_states=False) for u in (a, b))
        reach_a, reach_b = region.total(by_a), region.total(by_b)
        rough += jnp.where(reach_a <= reach_b, times(by_b, reach_a), times(by_a, reach_b))
    return Form.stacked([top, rows, around_zero(rough)], level, a.driven or b.driven)


# From the ends of a range, to intervals that hold φ, φ′ and φ″ over it, on the first axis.
Ranges = Callable[[Array, Array], Interval]


def compose(region: Region, u: Form, centre: Array, ranges: Ranges) -> Form:
    """φ(u) for a smooth φ, whose value at the centre of u is given."""
    found = ranges(*smooth_range(region, u))
    # Where φ has no bound, its derivatives at the ends of the range say nothing.
    found = Interval(found.mid, found.rad + 0 * found.rad[0])
    top = head(centre, times(u.spread, found.size[1]), found.at(0))
    if u.level == Level.timed:
        return Form.stacked([top, _derivatives(region, u, found.at(1), u.level)], u.level, False)
    rows = _derivatives(region, u, found.at(1), Level.curved)
    rows = _with_curvature(region, rows, _outer(region, u, u).by(found.at(2)))
    if is_smooth(u):
        return Form.stacked([top, rows], Level.curved, False)
    wide = ranges(*whole_range(region, u)).size
    by_inputs = departure(region, u, with_states=False) - gains(region, u)
    rough = times(gains(region, u), wide[1] + 0 * wide[0])
    rough += times(by_inputs, (wide[2] + 0 * wide[0]) * region.total(by_inputs) / 2)
    return Form.stacked([top, rows, around_zero(rough)], Level.rough, u.driven)


def or_tangent(region: Region, composed: Form, u: Form, ranges: Ranges) -> Form:
    """`composed`, which is φ(u); or φ's tangent on the nominal with all of φ's range as its rough
    part, whichever has the smaller remainder. That covers a narrow bump by its height."""
    nominal, whole = ranges(*nominal_range(region, u)), ranges(*whole_range(region, u))
    slope, moves = nominal.at(1), slopes(region, u).size
    travel = slope.size * jnp.tensordot(region.states, moves[: len(region.states)], 1)
    top = head(composed.centre, composed.spread, Interval(nominal.mid[0], nominal.rad[0] + travel))
    rough = around_zero(jnp.concatenate([slope.size * moves, 2 * whole.rad[:1]]))
    rows = _derivatives(region, u, slope, Level.curved)
    tangent = Form.stacked([top, rows, rough], Level.rough, u.driven)
    first, second = (region.total(remainder(region, one)) for one in (tangent, composed))
    return select(first < second, tangent, raised(region, composed, Level.rough))


def roughened(region: Region, u: Form, more: Array) -> Form:
    """With larger gains."""
    u = raised(region, u, Level.rough)
    spare = [(region.rows(Level.curved), 0)] + [(0, 0)] * len(u.shape)
    return Form(Interval(u.rows.mid, u.rows.rad + jnp.pad(more, spare)), u.level, u.driven)


def as_offset(region: Region, size: Array) -> Array:
    """The gains of a rough part that is at most this large."""
    return jnp.pad(size[None], [(region.n_z, 0)] + [(0, 0)] * size.ndim)


def remainder(region: Region, u: Form) -> Array:
    """Gains that bound |u − its linearisation about the nominal|."""
    # Even a form without curvature may stand for something that could not be enclosed.
    rough = gains(region, u) + as_offset(region, 0 * u.rows.at(VALUE).size)
    if u.level < Level.curved:
        return rough
    n = len(region.states)
    curvature = u.rows.size[region.rows(Level.affine) : region.rows(Level.curved)]
    each = jnp.tensordot(region.states, curvature.reshape(region.n_z, n, *u.shape), (0, 1))
    # The states move first, with no input, and the inputs after them.
    halves = np.where(np.arange(region.n_z) < n, 0.5, 1.0).reshape(-1, *[1] * len(u.shape))
    # Across a steep flank, the whole range of the slope is the smaller.
    smooth = jnp.minimum(halves * each, 2 * slopes(region, u).rad)
    return rough + jnp.pad(smooth, [(0, 1)] + [(0, 0)] * len(u.shape))
