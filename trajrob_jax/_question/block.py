"""What every uncertainty block provides: integral quadratic constraints, affine in λ.

A block says that every Δ in its set, with w = Δ(v), satisfies

    ∫ zᵀ·(Σ λᵢ·forms[i])·z dt ≥ 0,     z = filter·(v, w),

for all λ in a cone (Seiler and Venkataraman, section III-B). How far that `holds` decides what may
be asked: at each instant, on every prefix [t0, t], or only over the whole horizon. `docs/blocks.md`
shows why each block's constraint is true.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.types import Flag, Scalar, Vector
from .filters import Filter

Holds = Literal["pointwise", "prefix", "horizon"]


class Layout(NamedTuple):
    """The shape of a block's multipliers, which is known before anything is traced."""

    n_v: int
    n_w: int
    holds: Holds
    # Each entry is a symmetric matrix of indices into λ that must be positive semidefinite.
    # A nonnegative multiplier is a 1×1 one, and a multiplier in none is free.
    semidefinite: list[np.ndarray]
    # Two diagonal multipliers for each one, whose geometric mean is its natural size.
    diagonals: np.ndarray
    # Multipliers that sum to a point inside the cone, and are scaled one by one for a start.
    directions: np.ndarray
    # For each direction, the entries of w that it restrains.
    restrains: np.ndarray
    filter_states: int = 0
    # Further inputs after w, which only the filter sees. `restrains` covers them too.
    n_own: int = 0

    @classmethod
    def scalars(
        cls, n_v: int, n_w: int, holds: Holds, restrains: np.ndarray, filter_states: int = 0
    ) -> "Layout":
        """One nonnegative multiplier for each row of `restrains`."""
        index = np.arange(len(restrains))
        cones, diagonals = list(index[:, None, None]), np.stack([index, index], axis=1)
        return cls(n_v, n_w, holds, cones, diagonals, np.eye(len(index)), restrains, filter_states)

    @property
    def m(self) -> int:
        """The number of multipliers."""
        return len(self.diagonals)


class Context(NamedTuple):
    """What a block may know of the plant."""

    initial_v: Vector
    default_poles: Vector
    discrete: bool = False


class Constraint(NamedTuple):
    """∫ zᵀ(Σ λᵢ·forms[i])z dt ≥ 0, where z = filter(v − offset, w)."""

    filter: Filter
    forms: Float[Array, "multipliers z z"]
    # False where the block has no size, so that w = 0.
    acts: Flag
    valid: Flag
    offset: ArrayLike = 0.0
    # The units of each multiplier, relative to its diagonals.
    units: ArrayLike = 1.0
    # Whether the filter is in discrete time already.
    discrete: bool = False


class PeakGain(NamedTuple):
    """|w| ≤ gain·|v| at each instant."""

    gain: Float[Array, "w v"]
    # Then the root of gain²·Σ v² over the past comes on top, and only discrete time has a bound.
    remembers: bool = False


class Block(eqx.Module):
    """One block on the diagonal of Δ."""

    # Whether its size is in its forms alone, and leaves its filter as it is.
    _scales_only_forms: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def _layout(self) -> Layout: ...

    @abc.abstractmethod
    def _constraint(self, context: Context) -> Constraint: ...

    @abc.abstractmethod
    def _scaled(self, factor: Scalar) -> Self:
        """The same block, `factor` times as large."""

    @property
    def _is_nested(self) -> bool:
        """Whether the set at each factor is known to hold those at all smaller ones."""
        return True

    def _covering(self, least: Scalar, most: Scalar) -> Self:
        """A block that holds this one at every factor from `least` to `most`."""
        return self._scaled(most)

    def _peak_gain(self) -> PeakGain | None:
        """A bound on w at each instant, if the block has one. A certificate can use it."""
        return None

    def _constant_gain(self) -> Float[Array, "w v"]:
        """A large G for which both w = G·v and w = −G·v are in the set, or else zero."""
        layout, peak = self._layout, self._peak_gain()
        if peak is None:
            return jnp.zeros((layout.n_w, layout.n_v))
        return peak.gain * np.eye(layout.n_w, layout.n_v)

    def _plainer(self) -> Self:
        """The same set, described by multipliers without dynamics."""
        poles = getattr(self, "poles", ())
        if poles is not None and not np.size(poles):
            return self
        return eqx.tree_at(lambda b: b.poles, self, np.zeros(0), is_leaf=lambda x: x is None)

    def _with(self, **changes: object) -> Self:
        # Not `dataclasses.replace`, which would check concrete values again.
        return eqx.tree_at(lambda b: [getattr(b, n) for n in changes], self, [*changes.values()])


Uncertainty = Block | Sequence[Block]


def as_blocks(uncertainty: Uncertainty, n_v: int, n_w: int) -> tuple[Block, ...]:
    """Check the blocks against the lengths of v and w. No blocks at all means w = 0."""
    blocks = tuple(uncertainty) if isinstance(uncertainty, list | tuple) else (uncertainty,)
    for block in blocks:
        if not isinstance(block, Block):
            raise TypeError(
                "`uncertainty` must be a block such as `NormBounded(0.2)`, or a list of blocks, "
                f"got {type(block).__name__}."
            )
    layouts = [block._layout for block in blocks]
    covered = sum(one.n_v for one in layouts), sum(one.n_w for one in layouts)
    if blocks and covered != (n_v, n_w):
        raise ValueError(
            f"The block sizes in `uncertainty` add up to {covered[0]} for v and {covered[1]} for "
            f"w, but the system has {n_v} and {n_w}. Change `size`, or add `Zero()` for a "
            "channel without uncertainty."
        )
    return blocks


def all_finite(block: Block) -> Flag:
    """Whether all of the block's numbers are."""
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(block)], bool).all()
