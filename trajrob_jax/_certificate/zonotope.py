"""The errors of all the steps so far, as a sum of segments.

A linear map carries a zonotope exactly, and only boxing it loses anything. So what one step adds is
boxed once, along its own longest directions, and is then left alone for as long as there is room.

There is room for a fixed number of boxes. Half are for the recent steps, in a ring. Steps that turn
the set very little share one. The box that the ring overwrites moves to the archive, whose places
are dealt out evenly over the horizon. Boxes that come faster than that share one too. By then their
fast modes have died away: boxed with a slow mode, a fast one would last as long. A box that is
shared is boxed again along its own edges, and so loses little (Lohner, 1987).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._enclosure.polynomials import Reach
from .._numerics.dense import growth_rate

# Room for so many segments, in at least so many boxes.
_SEGMENTS, _FEWEST_BOXES = 2048, 32
# The share of the archive that may be used ahead of time.
_RESERVE = 0.25
# Steps share a box only until their fastest mode has changed by this share.
_MOST_TURN = 0.1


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
        normal = longest + unit * jnp.where(longest @ unit < 0, -1.0, 1.0) * jnp.sqrt(
            longest @ longest
        )
        scaled = 2 * normal[:, None] / (normal @ normal + TINY)
        return rest - scaled * (normal @ rest), turn - scaled * (normal @ turn)

    scaled = inverse[:, None] * columns
    turn = lax.fori_loop(0, n - 1, reflect, (scaled / (jnp.abs(scaled).max() + TINY), jnp.eye(n)))[
        1
    ]
    return sizes[:, None] * turn.T, turn * inverse


class Zonotope(NamedTuple):
    generators: Matrix
    # The half-widths of the least box about it.
    box: Vector
    # How many boxes the ring has opened and the archive holds; and how far the newest has turned.
    opened: Index
    archived: Index
    turned: Scalar

    @classmethod
    def point(cls, states: int) -> "Zonotope":
        boxes = max(min(_SEGMENTS // states, _SEGMENTS // 4), _FEWEST_BOXES)
        none = jnp.zeros((), int)
        return cls(jnp.zeros((states, boxes * states)), jnp.zeros(states), none, none, 0.0 * none)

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
        half = generators.shape[1] // n // 2
        allowed = jnp.minimum(half * (_RESERVE + (1 - _RESERVE) * elapsed), half - 0.5)
        turned = self.turned + growth_rate(jnp.abs(flow - np.eye(n)))
        opens = (turned > _MOST_TURN) | (self.opened < half + allowed)
        retires = opens & (self.opened >= half)
        is_alone = retires & (self.archived < allowed)
        opened, archived = self.opened + opens, self.archived + is_alone
        places = (opened - 1) % half * n, (half + jnp.maximum(archived - 1, 0)) * n
        recent, old = (lax.dynamic_slice(generators, (0 * x, x), (n, n)) for x in places)

        def boxed(columns: Matrix, bent: Array) -> Matrix:
            own = jnp.abs(columns).sum(1) + (jnp.abs(bent) @ self.box).sum(0)
            # An entry with no error gets none, so that a mode or a parameter stays exact.
            units = jnp.where(own > 0, own + sizes + self.box, 0.0)
            axes, inverse = _frame(jnp.hstack([columns, *(bent @ rough.generators)]), units)
            widths = jnp.abs(inverse @ columns).sum(1) + self.reach.along(inverse @ bent).sum(0)
            return axes * widths + 0 * own[:, None]

        merged = jnp.where(is_alone, recent, boxed(jnp.hstack([old, recent]), bent[:0]))
        blocks = (
            boxed(jnp.hstack([jnp.where(opens, 0.0, recent), new]), bent),
            jnp.where(retires, merged, old),
        )
        for place, block in zip(places, blocks, strict=True):
            generators = lax.dynamic_update_slice(generators, block, (0 * place, place))
        box = jnp.abs(generators).sum(1)
        return Zonotope(generators, box, opened, archived, jnp.where(opens, 0.0, turned))
