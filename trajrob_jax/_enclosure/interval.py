"""Intervals, as midpoints and radii.

In this form a sum and a product need no comparison of ends:

    (a ± r) + (b ± s) = (a + b) ± (r + s),     (a ± r)·(b ± s) ⊆ a·b ± (|a|·s + r·(|b| + s)).

Rounding is not directed outward; a certificate is raised by a small factor in its place.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


def times(gain: Array, factor: Array) -> Array:
    """A product in which a gain of zero cancels even what has no bound."""
    return jnp.where(gain == 0, 0.0, gain * factor)


class Interval(NamedTuple):
    mid: Array
    rad: Array

    @classmethod
    def between(cls, low: Array, high: Array) -> "Interval":
        return cls(0.5 * (low + high), 0.5 * (high - low))

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.mid - self.rad, self.mid + self.rad

    @property
    def size(self) -> Array:
        """The largest absolute value."""
        return jnp.abs(self.mid) + self.rad

    def plus(self, other: "Interval") -> "Interval":
        return Interval(self.mid + other.mid, self.rad + other.rad)

    def minus(self, other: "Interval") -> "Interval":
        return Interval(self.mid - other.mid, self.rad + other.rad)

    def by(self, other: "Interval") -> "Interval":
        """The product."""
        return Interval(self.mid * other.mid, jnp.abs(self.mid) * other.rad + self.rad * other.size)

    def sharply_by(self, other: "Interval") -> "Interval":
        """The least interval that holds the product. It keeps the sign of positive factors."""
        corners = jnp.stack([x * y for x in self.ends for y in other.ends])
        return Interval.between(corners.min(0), corners.max(0))

    def at(self, index: Any) -> "Interval":
        return Interval(self.mid[index], self.rad[index])
