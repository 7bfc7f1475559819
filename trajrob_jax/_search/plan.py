"""What the cuts prove, and where they say to look next.

Both come from the conic program of `barrier`, over the model max(cuts) of J, in up to three stages.

1. Near the best point, seek the analytic centre of the points that the model puts below a level.
   If there is one, it is the next point: the analytic-centre cutting-plane method.
2. If there is none, minimise the model over all multipliers, with each cut lowered by its error.
   Since the model is below J, that proves a lower bound on the optimum.
3. If that bound leaves room for a better point far away, head for it.

While no point is feasible, the same stages seek one that all the separating cuts allow, or prove
that there is none. Only stage 2 makes a claim. The constants of the others only steer.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.members import as_unit
from .._family.cone import Cone
from .._numerics.dense import select
from . import barrier
from .bundle import Bundle

_NEAR, _PROVE, _FAR, _DONE = range(4)
# A proof covers multipliers up to this many times their natural size, and at least the second times
# the best point. Some limit is needed where the infimum is approached only as a multiplier grows
# without end.
_OPTIMALITY_RANGE, _LEAST_RANGE = 1e8, 1e3
_FEASIBILITY_RANGE = 1e12
# How many times its size a multiplier may move in stage 1. One without a sign gets less, since no
# face of the cone holds it back.
_STEP_RANGE, _FREE_STEP_RANGE = 30.0, 2.0
# Weights in the analytic centre: of staying near the best point, and of moving away from a
# point that was just found infeasible. The number of steps depends little on either.
_ANCHOR, _RECOIL = 3.0, 3.0
# How far to go from the best point toward the centre; and after a point that was infeasible.
# A cut on the way often rules out the centre too, and a feasible one is the deeper.
_STRIDE, _WARY_STRIDE = 0.75, 0.5
# In units of the shortfall: the duality gap at which a path starts, and at which it ends for a
# centre and for a proof. The last is lost from the lower bound.
_FIRST_GAP, _CENTRE_GAP, _PROOF_GAP = 300, 2e-2, 2e-3
# The last gap while no point is feasible, where t is a share of the cuts' terms.
_SEEKING_GAP = 1e-3
# In the same units: the most by which a cut is lowered for being far away, and the room that a
# proof must leave for stage 3 to be worth it.
_REMOTENESS, _ROOM_FOR_A_FAR_POINT = 0.2, 1.25
# The barrier needs its reference strictly inside each cut, by this share of the cut's terms.
_STRICTLY = 1e-11
# `step_down` goes down by at most the root of this.
_DEEPEST_STEP = 1e-6


class Plan(NamedTuple):
    point: Vector
    # Whether the cuts leave room for J to be lower than the level.
    promising: Flag
    # Whether `lower` and `duals` are those of a proof; or it shows that no point is feasible.
    proved: Flag
    infeasible: Flag
    lower: Scalar
    duals: Float[Array, " cuts"]
    relevance: Float[Array, " cuts"]
    # Whether the point lies on the way to a far one, which is all that the cuts leave.
    distant: Flag


class Standing(NamedTuple):
    """Where a search stands."""

    # The best point, and J there. Until a point is feasible: the last one, and `inf`.
    reference: Vector
    value: Scalar
    # A point helps if it can be lower by this fraction.
    shortfall: Scalar
    # The natural size of each multiplier.
    reference_scale: Vector
    # A far point is drawn in to within this many times the size of the reference.
    max_step_factor: Scalar

    @property
    def started(self) -> Flag:
        return jnp.isfinite(self.value)


# The values, the slopes and the scales of a `barrier.ConicProgram`.
_Rows = tuple[Vector, Matrix, Vector]


def _optimising(bundle: Bundle, now: Standing, size: Vector, proving: Flag) -> _Rows:
    """The cuts as shares of the best value. Each is lowered for a proof, and lifted to steer."""
    norms = bundle.sizes @ size
    # Among cuts that are equally good, a proof prefers those that were made nearby.
    distances = jnp.sum(bundle.sizes * jnp.abs(bundle.queries.multipliers - now.reference), axis=1)
    remote = _REMOTENESS * now.shortfall * jnp.minimum(distances / (norms + TINY), 1.0)
    discounts = bundle.errors + remote * jnp.where(bundle.feasible, now.value, bundle.objectives)
    values = bundle.slopes @ now.reference + bundle.objectives - bundle.depths
    values += jnp.where(proving, -discounts, bundle.lifts)
    # The reference is feasible, so a separating cut that says otherwise is loosened.
    values = jnp.where(bundle.feasible, values, jnp.minimum(values, -_STRICTLY * norms - TINY))
    return values / now.value, bundle.slopes * size / now.value, bundle.feasible.astype(float)


def _seeking(bundle: Bundle, now: Standing, size: Vector, proving: Flag) -> _Rows:
    """The separating cuts as shares of their own terms, so that t < 0 satisfies them all."""
    norms = bundle.sizes @ size + TINY
    # Scaling λ up drowns the objective, so only the slopes can prove infeasibility.
    signs = jnp.sign(bundle.queries.multipliers)
    tilted = bundle.slopes + bundle.tilts[:, None] * bundle.sizes * signs
    for_proof = 1 + tilted @ now.reference / norms, tilted * size / norms[:, None]
    whole = norms + bundle.objectives
    values = bundle.slopes @ now.reference + bundle.objectives + bundle.lifts
    to_steer = values / whole, bundle.slopes * size / whole[:, None]
    return *select(proving, for_proof, to_steer), jnp.ones(len(norms))


def _just_separated(bundle: Bundle) -> Array:
    return jnp.isinf(bundle.relevance) & ~bundle.feasible


def _program(bundle: Bundle, cone: Cone, now: Standing, stage: Index) -> barrier.ConicProgram:
    size, started, proving = cone.size(now.reference), now.started, stage == _PROVE
    rows = (build(bundle, now, size, proving) for build in (_optimising, _seeking))
    active = bundle.used & (started | ~bundle.feasible)
    near = jnp.where(cone.free, _FREE_STEP_RANGE, _STEP_RANGE)
    far = jnp.maximum(_OPTIMALITY_RANGE * now.reference_scale / size, _LEAST_RANGE)
    last_gap = jnp.where(proving, _PROOF_GAP, _CENTRE_GAP) * now.shortfall
    return barrier.ConicProgram(
        *select(started, *rows),
        weights=active * jnp.where(_just_separated(bundle) & ~proving, _RECOIL, 1.0),
        radius=jnp.where(stage == _NEAR, near, jnp.where(started, far, _FEASIBILITY_RANGE)),
        level=jnp.where(started, jnp.where(proving, -jnp.inf, 1 - now.shortfall), 0.0),
        pull=jnp.where(proving, 0.0, 1.0),
        anchor=jnp.where(
            proving, 0.0, _ANCHOR / jnp.where(stage == _FAR, now.max_step_factor**2, 1.0)
        ),
        first_gap=jnp.where(started, jnp.minimum(_FIRST_GAP * now.shortfall, 1.0), 1.0),
        last_gap=jnp.where(started, last_gap, _SEEKING_GAP),
    )


def _run_stage(
    bundle: Bundle, cone: Cone, now: Standing, must_prove: Flag, state: tuple[Index, Plan]
) -> tuple[Index, Plan]:
    """The stage that follows, and the plan with what this one found."""
    stage, so_far = state
    found, started = (
        barrier.solve(_program(bundle, cone, now, stage), cone, now.reference),
        now.started,
    )
    proof = so_far._replace(
        proved=started & jnp.isfinite(found.lower),
        infeasible=~started & (found.lower > 0),
        lower=found.lower * now.value,
        duals=found.duals / (found.duals @ bundle.feasible + TINY),
    )
    stride = jnp.where(_just_separated(bundle).any(), _WARY_STRIDE, _STRIDE)
    drawn_in = jnp.minimum(now.max_step_factor / (jnp.abs(found.y).max(initial=0.0) + TINY), 1.0)
    stride *= jnp.where(stage == _FAR, drawn_in, 1.0)
    step = so_far._replace(
        point=now.reference + cone.size(now.reference) * found.y * jnp.where(started, stride, 1.0),
        promising=found.below_level,
        relevance=found.relevance,
        distant=stage == _FAR,
    )
    after_near = jnp.where(started & found.below_level & ~must_prove, _DONE, _PROVE)
    has_room = found.lower < 1 - _ROOM_FOR_A_FAR_POINT * now.shortfall
    after_proof = jnp.where(started & ~so_far.promising & has_room, _FAR, _DONE)
    following = jnp.where(
        stage == _NEAR, after_near, jnp.where(stage == _PROVE, after_proof, _DONE)
    )
    return following, select(stage == _PROVE, proof, step)


def plan(bundle: Bundle, cone: Cone, now: Standing, must_prove: Flag) -> Plan:
    """Choose the next point and, if none nearby can help, prove a lower bound."""
    no, zeros = jnp.asarray(False), jnp.zeros(len(bundle.used))
    blank = Plan(now.reference, no, no, no, jnp.zeros(()), zeros, zeros, no)
    # In a loop, so that the barrier is compiled once.
    run, start = partial(_run_stage, bundle, cone, now, must_prove), (jnp.full((), _NEAR), blank)
    return as_unit(lambda: lax.while_loop(lambda state: state[0] != _DONE, run, start)[1])


def step_down(bundle: Bundle, best: Vector, value: Scalar, objective: Scalar) -> Scalar:
    """A factor on the best point, for when it is far too large all round.

    The cuts bound the factor from below; this bisects that range on a log scale. Where J is
    a/s + b·s, the bound that comes from `objective` makes the step land on the minimum.
    """
    along = bundle.slopes @ best
    excess = bundle.objectives + bundle.lifts - bundle.depths - bundle.feasible * value
    least = jnp.max(jnp.where(bundle.used & (along < 0), excess / -along, 0.0))
    return jnp.sqrt(jnp.maximum(jnp.maximum(least, objective / (2 * value)), _DEEPEST_STEP))
