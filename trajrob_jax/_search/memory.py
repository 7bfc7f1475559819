"""What one search leaves for the next: its best point, and the signals behind its cuts.

The energies of a signal depend on neither the multipliers nor the sizes of the blocks. On the
same system they give a cut for any other forms, and so a share of the next proof. They count only
toward the lower bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.types import TINY, Flag, Vector
from .._family.family import Family
from .._family.fingerprint import Fingerprint
from .._riccati.cut import slope_of
from .bundle import Bundle

# A signal was integrated to suit the forms of its day. It is dropped once they change this much.
_CHANGE = 4.0
# Room for those of a search's state, beside its three points and a dual for each cut.
_SCALARS = 32


class Memory(NamedTuple):
    """It travels as one flat vector. All zeros is a memory of nothing."""

    system: Fingerprint
    multipliers: Vector
    bundle: Bundle
    # The rest of the state of a search that has paused.
    paused: Vector

    @classmethod
    def blank(cls, family: Family) -> "Memory":
        bundle = Bundle.empty(family)
        paused = np.zeros(3 * family.m + len(bundle.used) + _SCALARS)
        return cls(np.zeros(2), np.zeros(family.m), bundle, paused)  # type: ignore[arg-type]

    def flat(self) -> Vector:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self)], dtype=float)

    @classmethod
    def of(cls, family: Family, flat: Vector) -> "Memory":
        tree: Any
        leaves, tree = jax.tree.flatten(cls.blank(family))
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves[:-1]]))
        pairs = zip(parts, leaves, strict=True)
        return tree.unflatten(part.reshape(like.shape).astype(like.dtype) for part, like in pairs)


def blank_memory(family: Family) -> Any:
    return np.broadcast_to(0.0, sum(leaf.size for leaf in jax.tree.leaves(Memory.blank(family))))


def recall(family: Family, bundle: Bundle, same_system: Flag) -> Bundle:
    """The cuts that the signals of an earlier bundle give for this family."""
    if not bundle.moments.shape[1]:
        return jax.tree.map(jnp.zeros_like, bundle)
    slopes, sizes, _ = jax.vmap(slope_of, (None, 0, 0, 0))(
        family, bundle.moments, bundle.zetas, bundle.feasible.astype(float)
    )
    ratios = (sizes + TINY) / (bundle.sizes + TINY)
    used = bundle.used & same_system & ((ratios < _CHANGE) & (ratios > 1 / _CHANGE)).all(1)
    # The estimate of a cut's error has not seen the part of its slope that is new.
    unseen = jnp.sum(jnp.abs((slopes - bundle.slopes) * bundle.queries.multipliers), axis=1)
    errors = bundle.errors * ratios.max(1, initial=1.0) + bundle.queries.tolerance * unseen
    zeros = jnp.zeros(len(used))
    return bundle._replace(
        used=used,
        feasible=used & bundle.feasible,
        slopes=jnp.where(used[:, None], slopes, 0.0),
        sizes=jnp.where(used[:, None], sizes, 0.0),
        errors=jnp.where(used, errors, 0.0),
        lifts=zeros,
        depths=zeros,
        tilts=zeros,
        relevance=zeros,
    )
