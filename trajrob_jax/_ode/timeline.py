"""A horizon and the times inside it that no step may cross.

Times are rounded, so "at the same instant" needs a tolerance. Three are used, each far above the
one before: `resolution`, the `margin` that a stage keeps from a break, and the `gap` between two
changes of mode, which is about 1e-9 of the horizon.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Scalar, Vector
from .._numerics.dense import pick
from .._numerics.piecewise import bisect
from .stepping import resolution

# In units of `resolution`: the margin, and how near an end a break counts as that end.
_MARGIN, _AT_AN_END = 4, 100
# In margins: how near a knot a break counts as that knot, and the gap.
_AT_A_KNOT, _GAP = 4, 2500


def _sorted(times: Vector) -> Vector:
    # The barrier keeps XLA from sorting constants while it compiles, which is very slow.
    return jnp.sort(lax.optimization_barrier(times)) if len(times) > 1 else times


class Timeline(NamedTuple):
    # Sorted. The first is t0, and the last, which may repeat, is t1.
    breaks: Vector

    @classmethod
    def over(cls, t0: Scalar, t1: Scalar, times: Vector) -> "Timeline":
        """Keep those of `times` that lie inside the horizon."""
        margin = _AT_AN_END * resolution(t0, t1)
        inside = (times > t0 + margin) & (times < t1 - margin)
        return cls(jnp.concatenate([t0[None], _sorted(jnp.where(inside, times, t1)), t1[None]]))

    @property
    def t0(self) -> Scalar:
        return self.breaks[0]

    @property
    def t1(self) -> Scalar:
        return self.breaks[-1]

    @property
    def length(self) -> Scalar:
        return self.t1 - self.t0

    @property
    def margin(self) -> Scalar:
        """How far to stay from a jump, to be on the right side however it was rounded."""
        return _MARGIN * resolution(self.t0, self.t1)

    @property
    def gap(self) -> Scalar:
        """The least time between two changes of mode."""
        return _GAP * self.margin

    @property
    def end_zone(self) -> Scalar:
        """A break this near an end of the horizon counts as that end."""
        return _AT_AN_END * resolution(self.t0, self.t1)

    def falls_on(self, knot: Scalar, t: Scalar) -> Flag:
        """Whether the break at t is one of those that count as this knot."""
        reach = jnp.where(knot == self.t0, self.end_zone, _AT_A_KNOT * self.margin)
        return (t > knot - self.margin / 2) & (t <= knot + reach)

    def with_times(self, times: Vector) -> "Timeline":
        return Timeline.over(self.t0, self.t1, jnp.concatenate([self.breaks[1:-1], times]))

    def next_break(self, t: Scalar) -> Scalar:
        """The first that does not count as t itself."""
        last = jnp.asarray(len(self.breaks) - 2, int)
        return pick(
            self.breaks, bisect(self.breaks, t + _AT_A_KNOT * self.margin, 0 * last, last) + 1
        )

    def inside(self, t: Array, start: Scalar, end: Scalar) -> Array:
        """`t`, moved off the ends of a piece, with its derivative unchanged."""
        return t + lax.stop_gradient(jnp.clip(t, start + self.margin, end - self.margin) - t)
