"""Arithmetic for inputs that are bounded only in energy: each operation as an uncertainty.

With z = (δx, inputs, 1),

    value = nominal(t) + slopes(t)·z + Γ·z + Σ β·q.

The first two terms are the true linearisation, and the others are its remainder. The slopes, Γ and
β are intervals, over the step in time and over the set of z. Each nonlinear operation adds a symbol

    q = α·(row·z),     α = factor·z + centre ± extra,

which vanishes with its row of z. So z itself may have no bound, as long as α has one.

    a·b     q = δa·(slopes of b)·z, where a is a factor that is bounded
    φ(u)    q = (σ − φ′(ū))·(slopes of u)·z, where σ is the secant from the nominal ū
    a jump  q = (its height)·1

The secant is σ = ∫ φ′(ū + τ·δu) dτ over [0, 1], and σ − φ′(ū) = δu·∫ (1 − τ)·φ″(ū + τ·δu) dτ. Each
is bounded on nested ranges, and the narrower α is kept. A row keeps its signs: where feedback
cancels w, so does the remainder. A centre keeps them too: a saturation only ever lowers a gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Vector
from .._compiler.native import once
from .._numerics.dense import select
from .curves import Bounds, Curve, Function
from .forms import CENTRE, Arithmetic, Form, chord_of_ramp, joined, narrowed, pad_to, truth_of
from .interval import Interval, times

PACE, SLOPES = CENTRE + 1, CENTRE + 2
# The ends of the nested ranges, as τ; and the integral of 1 − τ between each two.
_SHARES, _MOMENTS = np.linspace(0, 1, 5), np.array([7, 5, 3, 1]) / 32
# A lead below this share of how far it can move is within the error of the nominal.
_NEAR_TIE = 1e-6


class Factor(NamedTuple):
    """α = row·z + centre ± extra, where |row·z| ≤ reach."""

    row: Array
    reach: Array
    centre: Array
    extra: Array

    @property
    def radius(self) -> Array:
        return self.reach + self.extra

    def or_within(self, sector: Interval) -> "Factor":
        """The narrower of the two."""
        keep, own = self.radius <= sector.rad, jnp.isfinite(self.radius)
        keep |= own & jnp.isnan(sector.rad)
        row, reach = jnp.where(keep[..., None], self.row, 0.0), jnp.where(keep, self.reach, 0.0)
        return Factor(row, reach, *select(keep, Interval(self.centre, self.extra), sector))


class Symbols(NamedTuple):
    """q = α·(rows·z), and the largest |q|."""

    factor: Factor
    rows: Interval
    size: Array


class Parts(NamedTuple):
    nominal: Interval
    slopes: Interval
    # Γ, and then β.
    rest: Interval
    # The largest |slopes.mid·z|, and how far all else may move the value from the nominal.
    reach: Array
    slack: Array


def _each(interval: Interval) -> Interval:
    return interval.at((..., None))


def _swept(u: Form) -> tuple[Array, Array]:
    """The ends of the nominal over the step."""
    return Interval(u.centre, jnp.abs(u.rows[..., PACE]) + u.error).ends


class Sectors(Arithmetic):
    """
    Args:
        bounds: On each |z|, or `inf`. The last is 1.
        extent: The largest |rows·δx|, which may be below what the bounds give.

    Attributes:
        asked: The rows that `extent` was asked about, with what was taken for each.
    """

    timed_size = SLOPES, SLOPES
    trusts_derivatives = True

    def __init__(self, bounds: Vector, states: int, extent: Callable[[Array], Array]):
        super().__init__()
        self.bounds, self.states, self._extent = bounds, states, extent
        self.asked: list[tuple[Array, Array]] = []
        self._symbols: list[Symbols] = []
        self._parts: dict[int, tuple[Form, Parts]] = {}

    @property
    def affine_size(self) -> int:
        return SLOPES + len(self.bounds)

    def variable(self, head: Form, slopes: np.ndarray) -> Form:
        """A function of the time, plus slopes·z."""
        moved = Interval(0 * head.centre, times(jnp.abs(slopes), self.bounds).sum(-1))
        hint = Interval(head.rows[..., 0], head.radii[..., 0]).plus(moved)
        return Form(
            joined(head.rows, jnp.asarray(slopes)), pad_to(head.radii, self.affine_size)
        ).hinted(hint)

    def whole(self, u: Form) -> Form:
        """With every coefficient that there is so far."""
        size = self.affine_size + len(self.bounds) + len(self.sites)
        return u.padded(size, size)

    @property
    def symbols(self) -> Symbols:
        vector, matrix = jnp.zeros(0), jnp.zeros((0, len(self.bounds)))
        none = Symbols(Factor(matrix, vector, vector, vector), Interval(matrix, matrix), vector)
        return jax.tree.map(lambda *x: jnp.concatenate(x), none, *self._symbols)

    def _reach(self, rows: Array) -> Array:
        own, inputs = rows[..., : self.states], rows[..., self.states :]
        found = jnp.abs(own) @ self.bounds[: self.states]
        if not self.in_a_loop:
            found = jnp.fmin(found, self._extent(own))
            self.asked.append((own.reshape(-1, self.states), found.ravel()))
        return found + times(jnp.abs(inputs), self.bounds[self.states :]).sum(-1)

    def _nominal(self, u: Form) -> Interval:
        return Interval.between(*(self.range(u) if self.is_timed(u) else narrowed(u, *_swept(u))))

    def parts(self, u: Form) -> Parts:
        if id(u) in self._parts:
            return self._parts[id(u)][1]
        size = max(u.rows.shape[-1], self.affine_size + len(self.bounds))
        both = Interval(pad_to(u.rows, size), pad_to(u.radii, size))
        slopes = both.at(np.s_[..., SLOPES : self.affine_size])
        rest = both.at(np.s_[..., self.affine_size :])
        sizes = jnp.concatenate([self.bounds, *(x.size for x in self._symbols)])
        slack = times(slopes.rad, self.bounds).sum(-1)
        slack += times(rest.size, sizes[: size - self.affine_size]).sum(-1)
        found = Parts(self._nominal(u), slopes, rest, *once((self._reach(slopes.mid), slack)))
        if not self.in_a_loop:
            self._parts[id(u)] = u, found
        return found

    def _range(self, u: Form) -> tuple[Array, Array]:
        if self.is_timed(u):
            return _swept(u)
        parts, (low, high) = self.parts(u), narrowed(u, *_swept(u))
        return low - (parts.reach + parts.slack), high + (parts.reach + parts.slack)

    def _weights(self, rows: int) -> Array:
        sizes = jnp.where(jnp.isfinite(self.bounds), self.bounds, 0.0)
        return jnp.concatenate([np.arange(SLOPES) == PACE, sizes, np.zeros(rows)])[:rows]

    def _head(self, u: Form) -> Form:
        return Form(u.rows[..., :SLOPES], u.radii[..., :SLOPES])

    def _joined(self, head: Form, slopes: Interval, rest: Interval) -> Form:
        return Form(
            joined(head.rows, slopes.mid, rest.mid), joined(head.radii, slopes.rad, rest.rad)
        )

    def _plus_gains(self, u: Form, gains: Interval) -> Form:
        """With more of Γ."""
        before = jnp.zeros((*u.shape, self.affine_size))
        return self.add(u, Form(*(joined(before, x) for x in gains)))

    def _one(self, shape: tuple[int, ...]) -> Parts:
        """The last entry of z."""
        row = jnp.broadcast_to(np.eye(len(self.bounds))[-1], (*shape, len(self.bounds)))
        none = Interval(jnp.zeros(shape), jnp.zeros(shape))
        return Parts(none, Interval(row, 0 * row), none, jnp.ones(shape), none.rad)

    def _plus_jump(self, u: Form, height: Interval) -> Form:
        one = self._one(u.shape)
        return self._plus_symbol(u, Factor(one.slopes.rad, one.slack, *height), one)

    def _plus_symbol(self, u: Form, factor: Factor, of: Parts) -> Form:
        """Plus q = α·(slopes·z), for the slopes `of` some value."""
        if self.in_a_loop:
            return self._plus_gains(u, of.slopes.by(_each(Interval(factor.centre, factor.radius))))
        u, count = self.whole(u), self._claim(u.shape)
        moves = of.reach + times(of.slopes.rad, self.bounds).sum(-1)
        size = jnp.where(moves == 0, 0.0, times(jnp.abs(factor.centre) + factor.radius, moves))
        symbols = Symbols(factor, of.slopes, size)
        self._symbols.append(
            jax.tree.map(lambda x: x.reshape(count, *x.shape[len(u.shape) :]), symbols)
        )
        own = jnp.eye(count).reshape(*u.shape, count)
        return once(Form(joined(u.rows, own), joined(u.radii, 0 * own)))

    def _nominal_product(self, a: Form, b: Form) -> Form:
        moves = [jnp.abs(u.rows[..., PACE]) + u.error for u in (a, b)]
        error = jnp.abs(a.centre) * b.error + jnp.abs(b.centre) * a.error + moves[0] * moves[1]
        pace = a.centre * b.rows[..., PACE] + b.centre * a.rows[..., PACE]
        rows, radii = [0 * pace, a.centre * b.centre, pace], [error, error, 0 * error]
        return Form(jnp.stack(rows, -1), jnp.stack(radii, -1))

    def _as_factor(self, u: Form, parts: Parts) -> Factor:
        own = Factor(parts.slopes.mid, parts.reach, 0 * parts.nominal.mid, parts.slack)
        return own.or_within(Interval.between(*self.range(u)).minus(parts.nominal))

    def _unfitness(self, factor: Factor) -> Array:
        """The factor is bounded at its worst instant, and the row keeps its signs. So the factor
        should be the one that no input reaches, and in which the least cancels."""
        sizes = times(jnp.abs(factor.row), self.bounds)
        cancels = jnp.log((sizes.sum(-1) + TINY) / (factor.reach + TINY))
        has_inputs = (factor.row[..., self.states :] != 0).any(-1)
        # The last term settles ties alike for a·b and for b·a.
        score = jnp.round(4 * cancels) + 100 * has_inputs + jnp.argmax(sizes, -1) / len(self.bounds)
        return jnp.where(jnp.isfinite(factor.radius), score, jnp.inf)

    def _product(self, a: Form, b: Form) -> Form:
        head = self._nominal_product(a, b)
        ranges = [Interval.between(*self.range(u)) for u in (a, b)]
        head = head.hinted(ranges[0].sharply_by(ranges[1]))
        if self.is_timed(a) and self.is_timed(b):
            return once(head)
        if self.is_timed(a) or self.is_timed(b):
            known, u = (ranges[0], b) if self.is_timed(a) else (ranges[1], a)
            tail = Interval(u.rows, u.radii).at(np.s_[..., SLOPES:]).by(_each(known))
            return Form(joined(head.rows, tail.mid), joined(head.radii, tail.rad))
        both = [self.parts(u) for u in (a, b)]
        factors = [*map(self._as_factor, (a, b), both)]
        length = max(x.rest.mid.shape[-1] for x in both)
        both = [x._replace(rest=Interval(*(pad_to(y, length) for y in x.rest))) for x in both]
        swaps = once(self._unfitness(factors[1]) - self._unfitness(factors[0])) < 0

        def chosen(first: Array, second: Array) -> Array:
            return jnp.where(swaps if first.ndim == swaps.ndim else swaps[..., None], second, first)

        bounded, factor, whole = jax.tree.map(chosen, *zip(both, factors, ranges, strict=True))
        other = jax.tree.map(chosen, both[1], both[0])
        slopes = other.slopes.by(_each(bounded.nominal)).plus(
            bounded.slopes.by(_each(other.nominal))
        )
        rest = other.rest.by(_each(whole)).plus(bounded.rest.by(_each(other.nominal)))
        return self._plus_symbol(self._joined(head, slopes, rest), factor, other)

    def _nominal_function(self, u: Form, curve: Curve, bounds: Bounds) -> Form:
        """By the mean value theorem; or the range of φ, if that is narrower."""
        nominal, slope, whole = self._nominal(u), bounds.of(1), bounds.of(0)
        error = Interval(curve.at(nominal.mid), slope.rad * nominal.rad + bounds.steps)
        line = self._head(u).shifted(Interval(-nominal.mid, 0 * nominal.rad))
        line = line.scaled(slope.mid).shifted(error)
        flat = self.form(0 * whole.mid).shifted(whole)
        return once(self.select(line.error <= whole.rad, line, flat).hinted(whole))

    def function(self, u: Form, curve: Curve) -> Form:
        if self.is_timed(u):
            return self._nominal_function(u, curve, curve.over(*self.range(u)))
        parts, shares = self.parts(u), jnp.reshape(_SHARES, (-1, *[1] * len(u.shape)))
        ends = zip(parts.nominal.ends, self.range(u), strict=True)
        nested = curve.over(*(times(1 - shares, near) + times(shares, far) for near, far in ends))
        own, whole = (
            Bounds(*(x[:, i] for x in nested[:2]), *(x[i] for x in nested[2:])) for i in (0, -1)
        )
        slope, secant = own.of(1), Interval(*(x[1:].mean(0) for x in nested.of(1)))
        bend = Interval(*(jnp.tensordot(_MOMENTS, x[1:], 1) for x in nested.of(2)))
        moves = parts.reach + parts.slack
        factor = Factor(
            row=bend.mid[..., None] * parts.slopes.mid,
            reach=jnp.abs(bend.mid) * parts.reach,
            centre=0 * slope.mid,
            extra=jnp.abs(bend.mid) * parts.slack + bend.rad * moves + whole.bends,
        ).or_within(secant.minus(slope))
        # A narrow bump, or a root near zero, is better covered by its height.
        height = whole.of(0).minus(own.of(0))
        by_secant = factor.radius * moves + secant.size * parts.slack + whole.steps
        is_bump = jnp.isfinite(height.rad * moves) & ~(
            by_secant <= height.rad + slope.size * parts.reach
        )
        flat = Factor(0 * parts.slopes.mid, 0 * slope.rad, -slope.mid, slope.rad)
        factor = jax.tree.map(
            lambda a, b: jnp.where(is_bump if a.ndim == is_bump.ndim else is_bump[..., None], a, b),
            flat,
            factor,
        )
        secant = select(is_bump, Interval(0.0, 0.0), secant)  # type: ignore[arg-type]
        head = self._nominal_function(u, curve, own).hinted(whole.of(0))
        found = self._joined(head, parts.slopes.by(_each(slope)), parts.rest.by(_each(secant)))
        offset = select(is_bump, height, Interval(0 * slope.mid, whole.steps))
        found = self._plus_gains(found, self._one(u.shape).slopes.by(_each(offset)))
        return self._plus_symbol(found, factor, parts)

    def _sides(self, u: Form) -> tuple[Interval, Interval]:
        """The truth of u > 0 on the nominal, as the linearisation may have taken it; and at all."""
        (low, high), nominal = self.range(u), self._nominal(u)
        doubt = jnp.where(jnp.isfinite(high - low), _NEAR_TIE * (high - low), 0.0)
        near, far = Interval(nominal.mid, nominal.rad + doubt).ends
        return truth_of(jnp.maximum(near, low), jnp.minimum(far, high)), truth_of(low, high)

    def ramp(self, u: Form) -> Form:
        near, far = self._nominal(u).ends
        chord, gap = chord_of_ramp(near, far)
        head = self._head(u).scaled(chord).shifted(gap)
        head = head.hinted(Interval.between(*(jnp.maximum(end, 0.0) for end in self.range(u))))
        if self.is_timed(u):
            return head
        parts, (low, high), (slope, _) = self.parts(u), self.range(u), self._sides(u)
        least = jnp.where(near > 0, near / (near - jnp.minimum(low, 0.0)), 0.0)
        most = jnp.where(far < 0, 1 - far / (far - jnp.maximum(high, 0.0)), 1.0)
        secant = Interval.between(least, most)
        found = self._joined(head, parts.slopes.by(_each(slope)), parts.rest.by(_each(secant)))
        factor = Factor(0 * parts.slopes.mid, 0 * least, *secant.minus(slope))
        return self._plus_symbol(found.poisoned(jnp.isnan(low)), factor, parts)

    def gate(self, test: Form, u: Form) -> Form:
        (own, whole), nominal = self._sides(test), self._nominal(u)
        head = self._head(u).scaled(own.mid).shifted(Interval(0 * own.mid, own.rad * nominal.size))
        head = head.hinted(whole.sharply_by(Interval.between(*self.range(u))))
        if self.is_timed(test) and self.is_timed(u):
            return head
        parts, change = self.parts(u), whole.minus(own)
        if self.is_timed(test):
            change = Interval(0 * own.mid, 0 * own.rad)
        found = self._joined(head, parts.slopes.by(_each(own)), parts.rest.by(_each(whole)))
        found = self._plus_gains(found, parts.slopes.by(_each(change)))
        return self._plus_jump(found, change.sharply_by(nominal))

    def staircase(self, u: Form, fn: Function, lag: tuple[float, float] | None) -> Form:
        own, whole = (Interval.between(*map(fn, x)) for x in (self._nominal(u).ends, self.range(u)))
        head = self.form(0 * own.mid).shifted(own).hinted(whole)
        return head if self.is_timed(u) else self._plus_jump(head, whole.minus(own))
