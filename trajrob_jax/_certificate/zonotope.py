"""The errors of all the steps so far, as a sum of segments.

A linear map carries a zonotope exactly, and only boxing it loses anything. So what one step adds is
boxed once, along its own longest directions, and is then left alone. There is room for a fixed
number of such boxes, which is dealt out evenly over the horizon. Steps that come faster than that
share a box. Its own edges are then the longest directions, so it loses little by being boxed again
(Lohner, 1987).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._enclosure.polynomials import Reach

# Room for so many segments, in at least so many boxes.
_SEGMENTS, _FEWEST_BOXES = 2048, 32
# The share of the boxes that may be used ahead of time.
_RESERVE = 0.25


def _frame(columns: Matrix, sizes: Vector) -> tuple[Matrix, Matrix]:
    """Axes that are orthogonal in units of `sizes`, and their inverse. A size of zero stays so.

    This is Householder's QR with pivoting: each axis is along the longest that is left of a column.
    """
    n, inverse = len(sizes), jnp.where(sizes > 0, 1 / sizes, 0.0)

    def reflect(j: Index, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rest, turn = state
        rest = jnp.where(np.arange(n)[:, None] >= j, rest, 0.0)
        longest = lax.dynamic_index_in_dim(rest, (rest**2).sum(0).argmax(), 1, keepdims=False)
        longest /= jnp.abs(longest).max() + TINY
        unit = np.arange(n) == j
        normal = longest + unit * jnp.where(longest @ unit < 0, -1.0, 1.0) * jnp.sqrt(longest @ longest)
        scaled = 2 * normal[:, None] / (normal @ normal + TINY)
        return rest - scaled * (normal @ rest), turn - scaled * (normal @ turn)

    scaled = inverse[:, None] * columns
    turn = lax.fori_loop(0, n - 1, reflect, (scaled / (jnp.abs(scaled).max() + TINY), jnp.eye(n)))[1]
    return sizes[:, None] * turn.T, turn * inverse


class Zonotope(NamedTuple):
    generators: Matrix
    # The half-widths of the least box about it, and the number of boxes in it.
    box: Vector
    used: Index

    @classmethod
    def point(cls, states: int) -> "Zonotope":
        boxes = max(min(_SEGMENTS // states, _SEGMENTS // 4), _FEWEST_BOXES)
        return cls(jnp.zeros((states, boxes * states)), jnp.zeros(states), jnp.zeros((), int))

    @property
    def reach(self) -> Reach:
        return Reach(self.box, self.generators)

    @property
    def rough_reach(self) -> Reach:
        """With one box along its principal axes, which is far cheaper to ask."""
        scaled = self.generators * jnp.where(self.box > 0, 1 / self.box, 0.0)[:, None]
        axes, inverse = _frame(self.box[:, None] * (scaled @ scaled.T), self.box)
        return Reach(self.box, axes * jnp.abs(inverse @ self.generators).sum(1))

    def moved(
        self, flow: Matrix, new: Matrix, bent: Array, rough: Reach, sizes: Vector, elapsed: Scalar
    ) -> "Zonotope":
        """flow·u + new·η + Σ εₖ·bentₖ·u, where |η| ≤ 1 and |ε| ≤ 1.

        `sizes` are those of the rest of the set, and `elapsed` is the share of the horizon.
        """
        n, generators = len(self.box), flow @ self.generators
        boxes = generators.shape[1] // n
        allowed = jnp.minimum(boxes * (_RESERVE + (1 - _RESERVE) * elapsed), boxes - 0.5)
        used = self.used + (self.used < allowed)
        corner = 0 * used, (used - 1) * n
        new = jnp.hstack([lax.dynamic_slice(generators, corner, (n, n)), new])
        own = jnp.abs(new).sum(1) + (jnp.abs(bent) @ self.box).sum(0)
        # An entry with no error gets none, so that a mode or a parameter stays exact.
        units = jnp.where(own > 0, own + sizes + self.box, 0.0)
        axes, inverse = _frame(jnp.hstack([new, *(bent @ rough.generators)]), units)
        widths = jnp.abs(inverse @ new).sum(1) + self.reach.along(inverse @ bent).sum(0)
        generators = lax.dynamic_update_slice(generators, axes * widths + 0 * own[:, None], corner)
        return Zonotope(generators, jnp.abs(generators).sum(1), used)
