"""What the members of a sweep have proved, and the bounds that follow for one between them.

J is convex in the weights M, and grows with them. Let an RDE have proved Jₖ at λₖ, for the forms
and the budgets of member k. Then λ = Σ θₖ·λₖ, with θ ≥ 0 and Σ θ = 1, gives a new member

    J(λ) ≤ Σ θₖ·(Jₖ + λₖ·(its budgets − those of k))     if  Σ θₖ·(Mₖ − M(λₖ)) ⪰ 0,

where M(λₖ) has the new forms. For norm bounds that reads Σ θₖ·λₖ·(βₖ² − β²) ≥ 0, block by block.
From below, a mixture of the signals behind their cuts that meets each new constraint is a worst
case, whatever λ is. Both are small linear programs. Only a member that they leave open is searched.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._family.fingerprint import Fingerprint
from .._numerics.dense import pick, select, store
from .._numerics.simplex import best_mixture
from .bundle import Bundle
from .memory import Memory, recall

# The oldest make room for new ones.
_POINTS, _CUTS = 256, 512
# With more multipliers, a member seldom lies between others. The second limits the constraints.
_MOST_MULTIPLIERS, _MOST_ENTRIES = 6, 16
# So many of the nearest cuts start a search.
_SEEDS = 12
# A smaller budget may take up to this share off a proved J. More would magnify its error.
_MOST_CANCELLED = 0.75


def applies_to(family: Family) -> bool:
    """Its multipliers must be scalars, and its cuts small."""
    entries = (len(family.boundaries) - 1) * family.forms.shape[1]
    is_small = 0 < family.m <= _MOST_MULTIPLIERS and 0 < entries <= _MOST_ENTRIES
    return is_small and not family.cone.matrices


class Points(NamedTuple):
    """A row for each member that was searched."""

    systems: Matrix
    forms: Float[Array, "points m z z"]
    offsets: Matrix
    multipliers: Matrix
    upper: Vector


class Between(NamedTuple):
    """What the ledger gives for one member."""

    # J, or `inf`; and there the multipliers, or else those of the nearest member.
    upper: Scalar
    multipliers: Vector
    lower: Scalar
    # Whether it has a member whose point could be a part of a mixture.
    has_kin: Flag
    # For each cut; `inf` for one that is of no use.
    distances: Vector


class Ledger(NamedTuple):
    """All zeros is an empty one."""

    points: Points
    cuts: Bundle
    systems_of_cuts: Matrix
    # How many of each have been entered.
    point_count: Index
    cut_count: Index

    @classmethod
    def empty(cls, family: Family) -> "Ledger":
        def rows(*shape: int) -> Any:
            return np.zeros((_POINTS, *shape))

        points = Points(rows(2), rows(*family.forms.shape), rows(family.m), rows(family.m), rows())
        rest: Any = np.zeros((_CUTS, 2)), np.zeros((), int), np.zeros((), int)
        return cls(points, Bundle.empty(family, _CUTS), *rest)

    def between(self, family: Family, system: Fingerprint) -> Between:
        upper, multipliers, has_kin = self._from_above(family, system)
        lower, distances = self._from_below(family, system)
        return Between(upper, multipliers, lower, has_kin, distances)

    def _from_above(self, family: Family, system: Fingerprint) -> tuple[Scalar, Vector, Flag]:
        points, identity = self.points, np.eye(family.forms.shape[1])
        is_same, excess = (points.systems == system).all(1), points.forms - family.forms
        values = points.upper + (points.multipliers * (family.offsets - points.offsets)).sum(1)
        is_kin = is_same & (excess * (1 - identity) == 0).all((1, 2, 3))
        is_kin &= values > (1 - _MOST_CANCELLED) * points.upper
        values = jnp.where(is_kin, values, 0.0)
        spare = jnp.einsum(
            "ki,is,kia->sak", points.multipliers, family.profiles, (excess * identity).sum(3)
        )
        spare = jnp.where(is_kin, spare, 0.0).reshape(-1, _POINTS)
        theta, is_found = best_mixture(is_kin * (2 * values.max() - values), spare, 1.0 * is_kin)

        distances = _apart(points.forms, family.forms) + _apart(points.offsets, family.offsets)
        nearest = jnp.argmin(jnp.where(is_same, distances, jnp.inf))
        nearest = jnp.where(is_same.any(), nearest, (self.point_count - 1) % _POINTS)
        return (
            jnp.where(is_found, theta @ values, jnp.inf),
            jnp.where(is_found, theta @ points.multipliers, pick(points.multipliers, nearest)),
            is_kin.any(),
        )

    def _from_below(self, family: Family, system: Fingerprint) -> tuple[Scalar, Vector]:
        cuts = recall(family, self.cuts, (self.systems_of_cuts == system).all(1))
        gains = jnp.where(cuts.used, cuts.objectives - cuts.errors, 0.0)
        # A separating cut has no size of its own.
        terms = cuts.objectives + (cuts.sizes * jnp.abs(cuts.queries.multipliers)).sum(1)
        units = jnp.where(cuts.feasible, 1.0, (terms * cuts.feasible).max() / terms)
        units = jnp.where(cuts.used & (terms > 0), units, 0.0)
        theta, is_found = best_mixture(units * gains, units * cuts.slopes.T, 1.0 * cuts.feasible)
        distances = jnp.where(theta > 0, -1.0, _apart(cuts.sizes, self.cuts.sizes))
        # A multiplier without a sign would need a slope of exactly zero.
        lower = jnp.where(is_found & ~family.cone.free.any(), theta @ (units * gains), 0.0)
        return lower, jnp.where(cuts.used, distances, jnp.inf)

    def memory_for(self, family: Family, system: Fingerprint, between: Between) -> Memory:
        """To start the search of a member that is still open."""
        blank = Memory.blank(family)
        closeness, rows = lax.top_k(-between.distances, _SEEDS)
        seeds = jax.tree.map(lambda x: x[rows], self.cuts)
        seeds = seeds._replace(used=seeds.used & jnp.isfinite(closeness))
        bundle = jax.tree.map(lambda a, b: jnp.concatenate([a, b[_SEEDS:]]), seeds, blank.bundle)
        return blank._replace(system=system, multipliers=between.multipliers, bundle=bundle)

    def with_member(
        self, family: Family, end: Memory, upper: Scalar, is_entered: Flag, cuts: Array
    ) -> "Ledger":
        """With the point at which a search has ended, and those `cuts` of its bundle."""

        def entered(rows: Any, count: Index, row: Any) -> Any:
            return jax.tree.map(lambda x, new: store(x, count % len(x), new), rows, row)

        def add_cut(state: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
            ledger, waiting = state
            row = jnp.argmax(waiting)
            new = jax.tree.map(lambda x: pick(x, row), end.bundle), end.system
            own, systems = entered((ledger.cuts, ledger.systems_of_cuts), ledger.cut_count, new)
            ledger = ledger._replace(
                cuts=own, systems_of_cuts=systems, cut_count=ledger.cut_count + 1
            )
            return ledger, store(waiting, row, False)

        point = Points(end.system, family.forms, family.offsets, end.multipliers, upper)
        grown = entered(self.points, self.point_count, point), self.point_count + 1
        points, count = select(is_entered, grown, (self.points, self.point_count))
        start = self._replace(points=points, point_count=count), cuts & is_entered
        return lax.while_loop(lambda state: state[1].any(), add_cut, start)[0]


def _apart(rows: Array, other: Array) -> Vector:
    """For each row, the sum of the relative differences of its entries."""
    shares = jnp.abs(rows - other) / (jnp.abs(rows) + jnp.abs(other) + TINY)
    return shares.reshape(len(rows), -1).sum(1)
