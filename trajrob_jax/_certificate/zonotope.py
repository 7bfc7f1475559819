"""The errors of all the steps so far, as a sum of segments.

A linear map carries a zonotope exactly, and only boxing it loses anything. So what one step adds is
boxed once, along its own longest directions, and is then left alone for as long as there is room.

There is room for a fixed number of boxes. Half are for the recent steps, in a ring. Steps that turn
the set very little share one. The other places are an archive, and are dealt out evenly over the
horizon. When one comes free, the older boxes of the ring move there, and are boxed together once
if there are several. By then their fast modes have died away: boxed with a slow mode, a fast one
would last as long. A box is boxed again along its own edges, and so loses little (Lohner, 1987).

The map depends on the symbols ε of the initial set. Boxing that part at each step would treat a
constant gain as one that switches at will, and a fast loop would then make the errors grow. So for
a few symbols the segments themselves depend on them, and only the second order is boxed:

    u = (G₀ + Σ εₖ·Gₖ)·η,     Gₖ⁺ = flow·Gₖ + bentₖ·G₀.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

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


def _boxed(
    parts: list[Array], samples: Matrix, along: Callable[[Matrix], Vector], sizes: Vector
) -> Array:
    """A box in the first layer about those segments, and about a further set.

    That is roughly like `samples`, and reaches `along` any rows.
    """
    n, depth, _ = parts[0].shape
    columns = jnp.hstack([x.reshape(n, -1) for x in parts])
    own = jnp.abs(columns).sum(1) + jnp.abs(samples).sum(1)
    # An entry with no error gets none, so that a mode or a parameter stays exact.
    units = jnp.where(own > 0, own + sizes, 0.0)
    axes, inverse = _frame(jnp.hstack([columns, samples]), units)
    widths = jnp.abs(inverse @ columns).sum(1) + along(inverse)
    return jnp.pad((axes * widths + 0 * own[:, None])[:, None], ((0, 0), (0, depth - 1), (0, 0)))


class Zonotope(NamedTuple):
    # By state: G₀ and each Gₖ.
    layers: Float[Array, "states layers segments"]
    # The half-widths of the least box about it.
    box: Vector
    # How many boxes the ring has opened and given up, and the archive holds.
    opened: Index
    retired: Index
    archived: Index
    # How far the set has turned since the newest was opened.
    turned: Scalar

    @classmethod
    def point(cls, states: int, symbols: int) -> "Zonotope":
        """It follows the first so many symbols."""
        boxes = max(min(_SEGMENTS // states, _SEGMENTS // 4), _FEWEST_BOXES)
        none = jnp.zeros((), int)
        layers = jnp.zeros((states, 1 + symbols, boxes * states))
        return cls(layers, jnp.zeros(states), none, none, none, 0.0 * none)

    @property
    def generators(self) -> Matrix:
        return self.layers.reshape(len(self.box), -1)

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
        self, flow: Matrix, new: Matrix, bent: Array, rough: Reach, elapsed: Scalar
    ) -> "Zonotope":
        """flow·u + new·η + Σ εₖ·bentₖ·u, where |η| ≤ 1 and |ε| ≤ 1. The symbols come first.

        `elapsed` is the share of the horizon.
        """
        n, depth, segments = self.layers.shape
        followed, half = bent[: depth - 1], segments // n // 2
        layers = (flow @ self.generators).reshape(self.layers.shape)
        layers += jnp.pad((followed @ self.layers[:, 0]).swapaxes(0, 1), ((0, 0), (1, 0), (0, 0)))
        allowed = jnp.minimum(half * (_RESERVE + (1 - _RESERVE) * elapsed), half - 0.5)
        turned = self.turned + growth_rate(jnp.abs(flow - np.eye(n)))
        opens = (turned > _MOST_TURN) | (self.opened < half // 2 + allowed)
        opened = self.opened + opens
        # The ring has the boxes from `retired` on. Those before `young` are old enough to leave it.
        young, has_place = opened - half // 2, self.archived < allowed
        retires = (young > self.retired) & (has_place | (opened - self.retired >= half))
        archived = self.archived + (retires & has_place)
        newest, oldest, last = (
            n * x for x in ((opened - 1) % half, self.retired % half, half + archived - 1)
        )
        leaves = (np.arange(half * n) // n - self.retired) % half < (young - self.retired) * retires

        def box_at(place: Index) -> Array:
            return lax.dynamic_slice_in_dim(layers, place, n, 2)

        def archive() -> Array:
            parts = [jnp.where(leaves, layers[..., : half * n], 0.0), box_at(last)]
            return _boxed(parts, new[:, :0], lambda _: jnp.zeros(n), self.box)

        kept = box_at(jnp.where(retires, oldest, last))
        is_whole = ~retires | (has_place & (young == self.retired + 1))
        old = lax.cond(is_whole, lambda: kept, archive)
        recent = _boxed([box_at(newest), new], *self._left_over(bent, rough), self.box)
        layers = jnp.where(jnp.pad(leaves, (0, segments - half * n)), 0.0, layers)
        for place, block in ((last, old), (newest, recent)):
            layers = lax.dynamic_update_slice_in_dim(layers, block, place, 2)
        retired, turned = jnp.where(retires, young, self.retired), jnp.where(opens, 0.0, turned)
        return Zonotope(layers, jnp.abs(layers).sum((1, 2)), opened, retired, archived, turned)

    def _left_over(self, bent: Array, rough: Reach) -> tuple[Matrix, Callable[[Matrix], Vector]]:
        """What the layers do not hold of Σ εₖ·bentₖ·u: segments like it, and its reach on rows."""
        n, depth, _ = self.layers.shape
        upper = self.layers[:, 1:].reshape(n, -1)
        followed, others = jnp.split(bent, [depth - 1])
        share = (jnp.abs(upper).sum(1) / (self.box + TINY)).max()
        samples = jnp.concatenate([share * followed, others]) @ rough.generators

        def along(rows: Matrix) -> Vector:
            second = jnp.abs(rows @ followed @ upper).sum((0, 2))
            return second + self.reach.along(rows @ others).sum(0)

        return samples.swapaxes(0, 1).reshape(n, -1), along
