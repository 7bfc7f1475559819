"""The step that every method shares: evaluate, keep the cut, prove the gap, choose again.

    upper = J(best λ) + its estimated error + the error in where the domain's edge lies
    lower = the least value that the cuts allow, each less its error

The upper bound comes from one RDE, so it holds however the point was chosen and wherever the search
stops. The search succeeds once lower ≥ (1 − target)·upper. Where numerical error keeps that gap
open, it integrates more finely and asks again. This is the loop of the paper's Algorithm 1, with
the choice of the next point left to a `Method`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Scalar, Vector
from .._family.family import Family
from .._family.scales import Scales
from .._numerics.dense import pick, select, store
from .._riccati.cut import Cut, Query
from .._riccati.oracle import ask
from .bundle import Bundle, error_of
from .methods import Method, Suggestion
from .plan import Plan, Standing, plan, step_down

# Each refinement multiplies the RDE's tolerance by the factor. Five reach the limit of float64.
_MAX_REFINEMENTS, _REFINEMENT, _TIGHTEST = 5, 0.03, 1e-13
# An integration that runs out of steps takes seconds, so only a few are borne.
_MAX_FAILURES = 2
# The RDE's first tolerance as a share of `rtol`, and its largest. Its error is estimated and added,
# so these only balance the cost of a step against that of a refinement.
_TOLERANCE_SHARE, _LOOSEST = 8e-3, 4e-5
# The metric is weighed up by this share of the gap that is aimed at, and by at most the second.
_METRIC_SHARE, _MOST_METRIC_SHARE = 0.1, 1e-3
# If the RDE and the rollout differ by more than this share, neither estimates the other's error.
_TRUSTED = 0.01
# A cut refutes the best value only if it is above it by this many tolerances of its own terms.
_REFUTING_TOLERANCES = 10
# The first `Query.escape_threshold`, and its factor after an escape that the rollout did not
# confirm.
_FIRST_THRESHOLD, THRESHOLD_FACTOR = 4.0, 30
# Until a point is feasible λ is scaled up by a factor that is squared each time, up to the second.
_FIRST_GROWTH, _MOST_GROWTH = 1.5, 1e3
# That ends once the objective is lost in the rounding of the terms in λ.
_DROWNED = 1e-14
# From there on it is kept below this, whose square is still finite.
_LARGEST = 1e100
# The first `Standing.max_step_factor`, and how it widens after a distant point that was feasible,
# or was not.
_FIRST_STEP_FACTOR, _WIDER_IF_FEASIBLE, _WIDER_IF_NOT = 2.0, 4.0, 1.5
# The best point is scaled down as a whole if `step_down` gives less than this.
_FAR_TOO_LARGE = 0.3
# A point must promise this share of the gap to be worth trying. A change by the second share of
# that is too small to matter.
_SHORTFALL, _NEGLIGIBLE = 0.75, 0.2
# A first feasible point may be absurdly large. Its size counts up to this many times the best's.
_MOST_REFERENCE_SCALE = 1e4
# Multipliers that have fallen by this factor are on their way to an optimum of zero.
_DWINDLED = 1e-100


class History(NamedTuple):
    """One row for each evaluation of the RDE, then NaN. All are in the units of the bound."""

    multipliers: Float[Array, "steps m"]
    # √J at those multipliers, or `inf` outside the domain.
    value: Float[Array, " steps"]
    upper: Float[Array, " steps"]
    lower: Float[Array, " steps"]


class Best(NamedTuple):
    """The best feasible point. Until there is one, the last point, with `inf` for its values."""

    multipliers: Vector
    value: Scalar
    # The value with its estimated error added.
    upper: Scalar
    row: Index


class State(NamedTuple):
    # The multipliers to evaluate next, and the method's own state.
    point: Vector
    method: Any
    bundle: Bundle
    best: Best
    # The natural size of each multiplier, which sets the range that a proof covers.
    reference_scale: Vector
    # The error in where the edge of the domain lies, as it affects the optimum.
    edge_error: Scalar
    # The error of the plant's table in the last separating cut, as a share of that cut's terms.
    table_share: Scalar
    lower: Scalar
    duals: Vector
    # The factor on λ while no point is feasible.
    growth: Scalar
    # How far toward a distant point to go, and whether this point is such a one.
    max_step_factor: Scalar
    distant: Flag
    # For the next `Query`.
    escape_threshold: Scalar
    floor: Scalar
    refinements: Index
    failures: Index
    status: Index
    # The method's iterations, some of which need no evaluation.
    steps: Index
    evaluations: Index
    riccati_steps: Index
    history: History | None

    @classmethod
    def first(
        cls, point: Vector, method: Any, steps: Index, bundle: Bundle, status: Index, goal: "Goal"
    ) -> "State":
        zero, infinite = jnp.zeros((), int), jnp.full((), jnp.inf, float)
        blank = jnp.full(goal.limit, jnp.nan, float)
        return cls(
            point=point,
            method=method,
            bundle=bundle,
            best=Best(point, infinite, infinite, zero - 1),
            reference_scale=goal.guessed,
            edge_error=jnp.zeros(()),
            table_share=jnp.zeros(()),
            lower=jnp.zeros(()),
            duals=jnp.zeros(len(bundle.used)),
            growth=jnp.asarray(_FIRST_GROWTH, float),
            max_step_factor=jnp.asarray(_FIRST_STEP_FACTOR, float),
            distant=jnp.array(False),
            escape_threshold=_FIRST_THRESHOLD
            * jnp.where(goal.known.lower > 0, THRESHOLD_FACTOR, 1.0),
            floor=jnp.ones(()),
            refinements=zero,
            failures=zero,
            status=status,
            steps=steps,
            evaluations=zero,
            riccati_steps=zero,
            history=History(jnp.outer(blank, point), blank, blank, blank) if goal.record else None,
        )


def metric_factor_for(aim: Scalar) -> Scalar:
    return 1 + jnp.minimum(_METRIC_SHARE * aim, _MOST_METRIC_SHARE)


def first_tolerance(rtol: Scalar) -> Scalar:
    return jnp.minimum(_TOLERANCE_SHARE * rtol, _LOOSEST)


def is_trusted(cut: Cut) -> Flag:
    return (cut.discrepancy <= _TRUSTED * jnp.abs(cut.value)) & ~cut.floor_too_high


def _update_best(
    best: Best, query: Query, cut: Cut, row: Index, trusted: Flag
) -> tuple[Best, Flag]:
    """The new best point, and whether the cut shows that the old one was wrongly valued."""
    floor = cut.objective + cut.slope @ best.multipliers - error_of(cut)
    slack = _REFUTING_TOLERANCES * query.tolerance * (cut.size @ jnp.abs(best.multipliers))
    refuted = jnp.isfinite(best.upper) & ~cut.failed & (floor > slack + cut.feasible * best.upper)
    refuted |= cut.floor_too_high  # Then it hid as much from every earlier value.
    upper = cut.value + error_of(cut)
    none = Best(
        query.multipliers, jnp.full((), jnp.inf), jnp.full((), jnp.inf), -jnp.ones_like(row)
    )
    best = select(refuted | ~jnp.isfinite(best.upper), none, best)
    better = cut.feasible & trusted & (upper < best.upper)
    return select(better, Best(query.multipliers, cut.value, upper, row), best), refuted


def _suggest(state: State, cut: Cut, next_plan: Plan, negligible: Scalar) -> Suggestion:
    """The point that the cuts suggest, unless λ as a whole is still far too small or too large."""
    best, bundle = state.best, state.bundle
    started = jnp.isfinite(best.upper)
    # A larger λ is never less feasible. Grow, ever faster, while the objective still counts.
    counts = cut.objective > _DROWNED * (cut.size @ jnp.abs(state.point))
    # After that only its direction matters, and it must not grow until it overflows.
    within_range = jnp.minimum(1.0, _LARGEST / jnp.abs(next_plan.point).max(initial=TINY))
    rising = next_plan.point * jnp.where(counts, state.growth, within_range)
    factor = step_down(bundle, best.multipliers, best.value, pick(bundle.objectives, best.row))
    falling = factor < _FAR_TOO_LARGE
    point = jnp.where(
        started, jnp.where(falling, factor * best.multipliers, next_plan.point), rising
    )
    return Suggestion(point, started & ~falling, negligible * best.value)


class Known(NamedTuple):
    """What the subspace has proved. A point within `gap` of it ends the search."""

    lower: Scalar
    edge_error: Scalar
    gap: Scalar

    def settles(self, best: Best) -> Flag:
        """Not if it is above the RDE's value, which shows it to be wrong."""
        upper = best.upper + self.edge_error
        return (self.lower > 0) & (self.lower <= upper) & (self.lower >= (1 - self.gap) * upper)


class Goal(NamedTuple):
    """What stays the same throughout a search."""

    # The gap allowed on J.
    target: Scalar
    metric_factor: Scalar
    first_tolerance: Scalar
    # Whether nothing reaches the metric, so that any feasible point shows a bound of 0.
    silent: Flag
    # So that a start of the caller's cannot narrow the range that the proof covers.
    least_reference_scale: Vector
    # The size of the first guess. A first feasible point may be absurdly far above it.
    guessed: Vector
    known: Known
    # The most steps, and whether to keep a `History`.
    limit: int
    record: bool


def has_vanished(goal: Goal, state: State) -> Flag:
    """Whether the optimum is zero, where a relative gap can never close."""
    best = state.best
    is_small = jnp.abs(best.multipliers) < _DWINDLED * state.reference_scale
    dwindled = is_small.all() & is_small.any()
    return jnp.isfinite(best.upper) & (goal.silent | (best.upper <= 0) | dwindled)


def _prove(state: State, found: Plan, refuted: Flag) -> State:
    """Take on what the plan has proved. A refutation voids the earlier lower bound."""
    edge_error = found.duals @ (state.bundle.errors * ~state.bundle.feasible)
    lower = jnp.where(found.proved, jnp.maximum(found.lower, state.lower), state.lower)
    return state._replace(
        bundle=state.bundle._replace(relevance=found.relevance),
        edge_error=jnp.where(found.proved, edge_error, state.edge_error),
        lower=jnp.where(refuted, 0.0, lower),
        duals=jnp.where(found.proved, found.duals, 0.0),
    )


def _record(state: State, cut: Cut) -> History | None:
    if state.history is None:
        return None
    value, upper = jnp.where(cut.feasible, cut.value, jnp.inf), state.best.upper + state.edge_error
    entry = state.point, *(jnp.sqrt(jnp.maximum(x, 0.0)) for x in (value, upper, state.lower))
    columns = zip(state.history, entry, strict=True)
    return History(*(store(column, state.evaluations, x) for column, x in columns))


class _Verdict(NamedTuple):
    """What the last cut and the plan after it call for."""

    # The proof has closed the gap.
    closed: Flag
    # No point promises enough, although the gap is open: numerical error is in the way.
    stalled: Flag
    # Integrate more finely, and ask again.
    refine: Flag
    # A finer integration has been tried as often as can help.
    exhausted: Flag
    # The RDE was given up as escaping, but the rollout did not confirm it.
    undecided: Flag


def _judge(goal: Goal, state: State, cut: Cut, found: Plan, doubted: Flag) -> _Verdict:
    upper = state.best.upper
    stalled = jnp.isfinite(upper) & ~found.promising
    # A finer integration does nothing for the error of the plant's table.
    stuck = stalled & cut.feasible & (cut.table_error > goal.target * cut.value)
    return _Verdict(
        closed=found.proved & (state.lower >= (1 - goal.target) * (upper + state.edge_error)),
        stalled=stalled,
        refine=(stalled | doubted) & ~cut.floor_too_high,
        exhausted=state.refinements >= jnp.where(stuck, 1, _MAX_REFINEMENTS),
        undecided=~cut.feasible & ~cut.separates & ~cut.failed,
    )


def _point_to_retry(state: State, cut: Cut, verdict: _Verdict) -> Vector:
    best, started = state.best.multipliers, jnp.isfinite(state.best.upper)
    # Where the RDE could not be integrated, R is often nearly singular: move inward.
    retreat = jnp.where(started, (state.point + 1.1 * best) / 2, 10 * state.point)
    return jnp.where(cut.failed, retreat, jnp.where(verdict.stalled, best, state.point))


def _evaluate(
    family: Family, scales: Scales, goal: Goal, state: State
) -> tuple[State, Cut, Flag, Flag]:
    """The state with the cut at its point; whether that is trusted, and if it refutes the best."""
    tolerance = jnp.maximum(goal.first_tolerance * _REFINEMENT**state.refinements, _TIGHTEST)
    query = Query(state.point, tolerance, state.escape_threshold, goal.metric_factor, state.floor)
    cut, signal = ask(family, scales, query)
    bundle, row = state.bundle.add(query, cut, signal, state.best.row)
    trusted = goal.silent | is_trusted(cut)
    best, refuted = _update_best(state.best, query, cut, row, trusted)
    reference_scale = jnp.maximum(family.cone.size(best.multipliers), goal.least_reference_scale)
    loosening = jnp.where(cut.feasible, _WIDER_IF_FEASIBLE, _WIDER_IF_NOT)
    share = cut.table_error / (cut.objective + cut.size @ jnp.abs(query.multipliers) + TINY)
    state = state._replace(
        bundle=bundle,
        best=best,
        table_share=jnp.where(cut.separates, share, state.table_share),
        reference_scale=jnp.where(
            jnp.isfinite(state.best.upper), state.reference_scale, reference_scale
        ),
        failures=state.failures + cut.failed,
        max_step_factor=state.max_step_factor * jnp.where(state.distant, loosening, 1.0),
    )
    return state, cut, trusted, refuted


def _standing(family: Family, goal: Goal, state: State) -> Standing:
    best = state.best
    plausible = _MOST_REFERENCE_SCALE * jnp.maximum(
        family.cone.size(best.multipliers), goal.guessed
    )
    return Standing(
        reference=best.multipliers,
        value=best.value,
        # Each refinement means that errors have eaten into the gap, so less of it is asked for.
        shortfall=_SHORTFALL * goal.target * 0.5**state.refinements,
        reference_scale=jnp.minimum(state.reference_scale, plausible),
        max_step_factor=state.max_step_factor,
    )


def _move_on(
    family: Family,
    method: Method,
    state: State,
    cut: Cut,
    suggestion: Suggestion,
    verdict: _Verdict,
) -> State:
    """The method's next point; or, if this cut settled nothing, a more careful query."""
    method_state, point, free_steps = method._step(state.method, family.cone, cut, suggestion)
    repeat = verdict.refine | verdict.undecided | cut.failed | cut.floor_too_high
    bundle, started = state.bundle, jnp.isfinite(state.best.upper)
    return state._replace(
        point=jnp.where(repeat, _point_to_retry(state, cut, verdict), point),
        method=select(repeat, state.method, method_state),
        # Errors have come to matter, so steer by the lowered cuts from now on.
        bundle=bundle._replace(lifts=jnp.where(verdict.refine, -bundle.errors, bundle.lifts)),
        growth=jnp.where(started, state.growth, jnp.minimum(state.growth**2, _MOST_GROWTH)),
        escape_threshold=jnp.where(
            verdict.undecided, THRESHOLD_FACTOR * state.escape_threshold, state.escape_threshold
        ),
        floor=cut.lowered(state.floor),
        refinements=state.refinements + verdict.refine,
        steps=state.steps + 1 + free_steps * (state.status == Status.running),
        evaluations=state.evaluations + 1,
        riccati_steps=state.riccati_steps + cut.steps,
        history=_record(state, cut),
    )


def advance(family: Family, scales: Scales, method: Method, goal: Goal, state: State) -> State:
    """One evaluation of the RDE, and all that follows from it."""
    state, cut, trusted, refuted = _evaluate(family, scales, goal, state)
    last_step, gives_up = state.steps + 1 >= goal.limit, state.failures > _MAX_FAILURES
    vanishes, standing = has_vanished(goal, state), _standing(family, goal, state)
    is_settled = goal.known.settles(state.best)
    found = plan(
        state.bundle._replace(used=state.bundle.used & ~vanishes & ~is_settled),
        family.cone,
        standing,
        must_prove=(state.history is not None) | last_step | gives_up,
    )
    state = _prove(state, found, refuted)
    lower, edge_error = select(is_settled, goal.known[:2], (state.lower, state.edge_error))
    state = state._replace(lower=lower, edge_error=edge_error, duals=state.duals * ~is_settled)
    verdict = _judge(goal, state, cut, found, refuted | (cut.feasible & ~trusted))
    status = first_status(
        (vanishes | is_settled | verdict.closed, Status.successful),
        (found.infeasible & cut.separates & ~cut.floor_too_high, Status.infeasible),
        (gives_up, Status.integration_failed),
        (verdict.refine & verdict.exhausted, Status.tolerance_not_met),
        (last_step, Status.max_steps_reached),
        default=Status.running,
    )
    suggestion = _suggest(state, cut, found, _NEGLIGIBLE * standing.shortfall)
    return _move_on(
        family,
        method,
        state._replace(status=status, distant=found.distant),
        cut,
        suggestion,
        verdict,
    )
