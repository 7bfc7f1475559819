"""A horizon and the times inside it that no step may cross."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.dense import pick
from .._base.piecewise import bisect
from .._base.stepping import resolution
from .._base.types import Scalar, Vector


class Timeline(NamedTuple):
    # Sorted. The first is t0, and the last, which may repeat, is t1.
    breaks: Vector

    @classmethod
    def over(cls, t0: Scalar, t1: Scalar, times: Vector) -> "Timeline":
        """Keep those of `times` that lie inside the horizon."""
        margin = 100 * resolution(t0, t1)
        inside = (times > t0 + margin) & (times < t1 - margin)
        return cls(jnp.concatenate([t0[None], jnp.sort(jnp.where(inside, times, t1)), t1[None]]))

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
        return 4 * resolution(self.t0, self.t1)

    def next_break(self, t: Scalar) -> Scalar:
        last = jnp.asarray(len(self.breaks) - 2, int)
        return pick(self.breaks, bisect(self.breaks, t + 4 * self.margin, 0 * last, last) + 1)

    def inside(self, t: Array, start: Scalar, end: Scalar) -> Array:
        """`t`, moved off the ends of a piece, with its derivative unchanged."""
        return t + lax.stop_gradient(jnp.clip(t, start + self.margin, end - self.margin) - t)
