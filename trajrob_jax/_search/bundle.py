"""The cuts that a search keeps, and what they prove."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.types import TINY, Flag, Index, Scalar, Vector
from .._compiler.members import per_member
from .._family.cone import Cone
from .._family.family import Family
from .._numerics.dense import select, store
from .._riccati.cut import Cut, Query, Witness
from . import barrier

# The discrepancy of a cut estimates its error; this many times it is allowed for.
SAFETY = 3.0
# A proof covers multipliers up to this many times their natural size. Some limit is needed
# where the infimum is approached only as a multiplier grows without end.
_OPTIMALITY_RANGE = 1e8
_FEASIBILITY_RANGE = 1e12
_STEP_RANGE = 30.0
_MOST_MOMENTS = 2**20
# Weights in the analytic centre: of staying near the best point, and of moving away from a
# point that was just found infeasible. The number of steps depends little on either.
_ANCHOR, _RECOIL = 3.0, 3.0
# How far to go from the best point toward the centre; and after a point that was infeasible.
# A cut on the way often rules out the centre too, and a feasible one is the deeper.
_STRIDE, _WARY_STRIDE = 0.75, 0.5


class Bundle(NamedTuple):
    queries: Query
    used: Bool[Array, " cuts"]
    feasible: Bool[Array, " cuts"]
    objectives: Float[Array, " cuts"]
    slopes: Float[Array, "cuts m"]
    sizes: Float[Array, "cuts m"]
    # A proof lowers each cut by its error. To steer, each is lifted to reach its query.
    errors: Float[Array, " cuts"]
    lifts: Float[Array, " cuts"]
    # How far a separating rollout cuts beyond its query. Once a point is feasible this is
    # given up, so that the cuts of the proof come from near the optimum, as its gradient needs.
    depths: Float[Array, " cuts"]
    # What the slope of a separating cut lacks, as a share of its size, to reach its query.
    tilts: Float[Array, " cuts"]
    # Infinite for the newest cut.
    relevance: Float[Array, " cuts"]
    # The signal behind each cut. Wide blocks on many segments have too many moments to keep.
    moments: Float[Array, "cuts segments z z"]
    zetas: Float[Array, "cuts _"]

    @classmethod
    def empty(cls, family: Family) -> "Bundle":
        def zeros(*shape: int, zero: Any = 0.0) -> Any:
            return np.broadcast_to(zero, (24 + 6 * family.m, *shape))

        column, table, none = zeros(), zeros(family.m), zeros(zero=False)
        moments = zeros(len(family.boundaries) - 1, *family.forms.shape[1:])
        return cls(
            Query(table, column, column, column, column), none, none, column, table, table,
            column, column, column, column, column,
            moments if moments.size <= _MOST_MOMENTS else moments[:, :0],
            zeros(family.initial.shape[1]),
        )  # fmt: skip

    def add(self, query: Query, cut: Cut, signal: Witness, keep: Index) -> tuple["Bundle", Index]:
        """Put a cut in place of the least relevant one, other than `keep`."""
        protected = np.arange(len(self.used)) == keep
        row = jnp.argmin(jnp.where(protected, jnp.inf, jnp.where(self.used, self.relevance, -1.0)))
        # Where J is affine the same cut comes again, and a copy would only bias the centre.
        same = (jnp.abs(self.slopes - cut.slope) <= 1e-9 * cut.size).all(1) & ~protected
        same &= self.feasible & cut.feasible & (self.objectives == cut.objective)
        row = jnp.where(same.any(), jnp.argmax(same), row)
        at_query = query.emphasis * cut.objective + cut.slope @ query.multipliers
        short = jnp.maximum(-at_query, 0.0) * cut.separates
        entry = Bundle(
            queries=query,
            used=jnp.asarray(True),
            feasible=cut.feasible,
            objectives=cut.objective,
            slopes=cut.slope,
            sizes=cut.size,
            errors=error_of(cut),
            lifts=jnp.where(cut.feasible, cut.value - at_query, short)
            + (query.emphasis - 1) * cut.objective,
            depths=jnp.maximum(at_query, 0.0) * ~(cut.feasible | cut.impulsive),
            tilts=jnp.minimum(short / (cut.size @ jnp.abs(query.multipliers) + TINY), 1e-2),
            relevance=jnp.full((), jnp.inf),
            moments=signal.moments[: self.moments.shape[1]],
            zetas=signal.zeta,
        )
        entry = select(cut.failed | cut.floor_too_high, jax.tree.map(jnp.zeros_like, entry), entry)
        return jax.tree.map(lambda buffer, value: store(buffer, row, value), self, entry), row


def error_of(cut: Cut) -> Scalar:
    # The table's error is known to first order. Allow for the second where it is not small.
    share = jnp.where(
        cut.feasible, jnp.minimum(cut.table_error / (jnp.abs(cut.value) + TINY), 1e3), 0.0
    )
    return SAFETY * cut.discrepancy + cut.table_error * (1 + share)


class Plan(NamedTuple):
    point: Vector
    # Whether the cuts leave room for J to be lower than the level.
    promising: Flag
    proved: Flag
    infeasible: Flag
    lower: Scalar
    duals: Float[Array, " cuts"]
    relevance: Float[Array, " cuts"]
    # Whether the point lies on the way to a far one, which is all that the cuts leave.
    distant: Flag


_NEAR, _PROVE, _FAR, _DONE = range(4)


def plan(
    bundle: Bundle,
    cone: Cone,
    reference: Vector,
    *,
    value: Scalar,
    shortfall: Scalar,
    natural: Vector,
    must_prove: Flag,
    leash: Scalar,
) -> Plan:
    """Choose the next point and, if none nearby can help, prove a lower bound.

    `value` is J at `reference`, or `inf` while no point is feasible. A point helps if it
    can be lower by the fraction `shortfall`. `natural` holds the multipliers' natural sizes.
    A far point is drawn in to within `leash` times the size of the reference.
    """
    size, started = cone.size(reference), jnp.isfinite(value)
    slopes, moved = bundle.slopes * size, bundle.slopes @ reference
    norms = bundle.sizes @ size
    active = bundle.used & (started | ~bundle.feasible)
    just_separated = jnp.isinf(bundle.relevance) & ~bundle.feasible

    # Among cuts that are equally good, a proof prefers those that were made nearby.
    distances = jnp.sum(bundle.sizes * jnp.abs(bundle.queries.multipliers - reference), axis=1)
    remote = 0.2 * shortfall * jnp.minimum(distances / (norms + TINY), 1.0)
    discounts = bundle.errors + remote * jnp.where(bundle.feasible, value, bundle.objectives)
    # Scaling λ up drowns the objective, so only the slopes can prove infeasibility.
    tilted = bundle.slopes + bundle.tilts[:, None] * bundle.sizes * jnp.sign(
        bundle.queries.multipliers
    )

    def program(stage: Index) -> barrier.Program:
        proving = stage == _PROVE
        values = (
            moved + bundle.objectives - bundle.depths + jnp.where(proving, -discounts, bundle.lifts)
        )
        # The reference is feasible, so a separating cut that says otherwise is loosened.
        values = jnp.where(bundle.feasible, values, jnp.minimum(values, -1e-11 * norms - TINY))
        optimising = values / value, slopes / value, bundle.feasible.astype(float)
        unit, whole = norms + TINY, norms + bundle.objectives + TINY
        seeking = select(
            proving,
            (1 + tilted @ reference / unit, tilted * size / unit[:, None]),
            ((moved + bundle.objectives + bundle.lifts) / whole, slopes / whole[:, None]),
        )
        far = jnp.where(
            started, jnp.maximum(_OPTIMALITY_RANGE * natural / size, 1e3), _FEASIBILITY_RANGE
        )
        return barrier.Program(
            *select(started, optimising, (*seeking, jnp.ones(len(unit)))),
            weights=active * jnp.where(just_separated & ~proving, _RECOIL, 1.0),
            radius=jnp.where(stage == _NEAR, jnp.where(cone.free, 2.0, _STEP_RANGE), far),
            level=jnp.where(started, jnp.where(proving, -jnp.inf, 1 - shortfall), 0.0),
            pull=jnp.where(proving, 0.0, 1.0),
            anchor=jnp.where(proving, 0.0, _ANCHOR / jnp.where(stage == _FAR, leash**2, 1.0)),
            first_gap=jnp.where(started, jnp.minimum(300 * shortfall, 1.0), 1.0),
            last_gap=jnp.where(started, jnp.where(proving, 2e-3, 2e-2) * shortfall, 1e-3),
        )

    def run(state: tuple[Index, Plan]) -> tuple[Index, Plan]:
        stage, so_far = state
        found = barrier.solve(program(stage), cone, reference)
        stride = jnp.where(just_separated.any(), _WARY_STRIDE, _STRIDE)
        drawn_in = jnp.minimum(leash / (jnp.abs(found.y).max(initial=0.0) + TINY), 1.0)
        stride *= jnp.where(stage == _FAR, drawn_in, 1.0)
        point = reference + size * found.y * jnp.where(started, stride, 1.0)
        proof = so_far._replace(
            proved=started & jnp.isfinite(found.lower),
            infeasible=~started & (found.lower > 0),
            lower=found.lower * value,
            duals=found.duals / (found.duals @ bundle.feasible + TINY),
        )
        step = so_far._replace(
            point=point,
            promising=found.below_level,
            relevance=found.relevance,
            distant=stage == _FAR,
        )
        after_near = jnp.where(started & found.below_level & ~must_prove, _DONE, _PROVE)
        after_proof = jnp.where(
            started & ~so_far.promising & (found.lower < 1 - 1.25 * shortfall), _FAR, _DONE
        )
        following = jnp.where(
            stage == _NEAR, after_near, jnp.where(stage == _PROVE, after_proof, _DONE)
        )
        return following, select(stage == _PROVE, proof, step)

    no, zeros = jnp.asarray(False), jnp.zeros(len(active))
    start = Plan(reference, no, no, no, jnp.zeros(()), zeros, zeros, no)
    return per_member(
        lambda: lax.while_loop(lambda s: s[0] != _DONE, run, (jnp.full((), _NEAR), start))[1]
    )


def step_down(bundle: Bundle, best: Vector, value: Scalar, objective: Scalar) -> Scalar:
    """A factor on the best point, for when it is far too large all round.

    The cuts bound the factor from below; this bisects that range on a log scale. Where J is
    a/s + b·s, the bound that comes from `objective` makes the step land on the minimum.
    """
    along = bundle.slopes @ best
    excess = bundle.objectives + bundle.lifts - bundle.depths - bundle.feasible * value
    least = jnp.max(jnp.where(bundle.used & (along < 0), excess / -along, 0.0))
    return jnp.sqrt(jnp.maximum(jnp.maximum(least, objective / (2 * value)), 1e-6))
