"""The step that every method shares: evaluate, keep the cut, prove the gap, choose again."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.results import Code, first_code
from .._base.types import Flag, Index, Scalar, Vector
from .._family.family import Family
from .._family.scales import Scales
from .._numerics.dense import pick, select, store
from .._riccati.cut import Cut, Query
from .._riccati.oracle import ask
from .bundle import Bundle, Plan, error_of, plan, step_down
from .methods import Advice, Method

_MAX_REFINEMENTS = 5
_MAX_FAILURES = 2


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
    point: Vector
    method: Any
    bundle: Bundle
    best: Best
    natural: Vector
    # The error in where the edge of the domain lies, as it affects the optimum.
    edge_error: Scalar
    lower: Scalar
    duals: Vector
    growth: Scalar
    # How far toward a distant point to go, and whether this point is such a one.
    leash: Scalar
    distant: Flag
    patience: Scalar
    floor: Scalar
    refinements: Index
    failures: Index
    code: Index
    steps: Index
    evaluations: Index
    riccati_steps: Index
    history: History | None

    @classmethod
    def first(
        cls, point: Vector, method: Any, steps: Index, bundle: Bundle, code: Index, goal: "Goal"
    ) -> "State":
        zero, infinite = jnp.zeros((), int), jnp.full((), jnp.inf, float)
        blank = jnp.full(goal.limit, jnp.nan, float)
        return cls(
            point=point,
            method=method,
            bundle=bundle,
            best=Best(point, infinite, infinite, zero - 1),
            natural=goal.guessed,
            edge_error=jnp.zeros(()),
            lower=jnp.zeros(()),
            duals=jnp.zeros(len(bundle.used)),
            growth=jnp.asarray(1.5, float),
            leash=jnp.asarray(2.0, float),
            distant=jnp.array(False),
            patience=jnp.asarray(4.0, float),
            floor=jnp.ones(()),
            refinements=zero,
            failures=zero,
            code=code,
            steps=steps,
            evaluations=zero,
            riccati_steps=zero,
            history=History(jnp.outer(blank, point), blank, blank, blank) if goal.record else None,
        )


def emphasis_for(aim: Scalar) -> Scalar:
    return 1 + jnp.minimum(0.1 * aim, 1e-3)


def first_tolerance(rtol: Scalar) -> Scalar:
    return jnp.minimum(8e-3 * rtol, 4e-5)


def is_trusted(cut: Cut) -> Flag:
    return (cut.discrepancy <= 0.01 * jnp.abs(cut.value)) & ~cut.floor_too_high


def _update_best(
    best: Best, query: Query, cut: Cut, row: Index, trusted: Flag
) -> tuple[Best, Flag]:
    """The new best point, and whether the cut shows that the old one was wrongly valued."""
    floor = cut.objective + cut.slope @ best.multipliers - error_of(cut)
    slack = 10 * query.tolerance * (cut.size @ jnp.abs(best.multipliers))
    refuted = jnp.isfinite(best.upper) & ~cut.failed & (floor > slack + cut.feasible * best.upper)
    refuted |= cut.floor_too_high  # Then it hid as much from every earlier value.
    upper = cut.value + error_of(cut)
    none = Best(
        query.multipliers, jnp.full((), jnp.inf), jnp.full((), jnp.inf), -jnp.ones_like(row)
    )
    best = select(refuted | ~jnp.isfinite(best.upper), none, best)
    better = cut.feasible & trusted & (upper < best.upper)
    return select(better, Best(query.multipliers, cut.value, upper, row), best), refuted


def _advise(state: State, cut: Cut, next_plan: Plan, negligible: Scalar) -> Advice:
    best, bundle = state.best, state.bundle
    started = jnp.isfinite(best.upper)
    # A larger λ is never less feasible. Grow, ever faster, while the objective still counts.
    counts = cut.objective > 1e-14 * (cut.size @ jnp.abs(state.point))
    rising = next_plan.point * jnp.where(counts, state.growth, 1.0)
    factor = step_down(bundle, best.multipliers, best.value, pick(bundle.objectives, best.row))
    falling = factor < 0.3
    point = jnp.where(
        started, jnp.where(falling, factor * best.multipliers, next_plan.point), rising
    )
    return Advice(point, started & ~falling, negligible * best.value)


class Goal(NamedTuple):
    """What stays the same throughout a search."""

    # The gap allowed on J.
    target: Scalar
    emphasis: Scalar
    first_tolerance: Scalar
    silent: Flag
    # So that a start of the caller's cannot narrow the range that the proof covers.
    least_natural: Vector
    # The size of the first guess. A first feasible point may be absurdly far above it.
    guessed: Vector
    limit: int
    record: bool


def has_vanished(goal: Goal, state: State) -> Flag:
    """Whether the optimum is zero, where a relative gap can never close."""
    best = state.best
    dwindled = jnp.all(jnp.abs(best.multipliers) < 1e-100 * state.natural)
    return jnp.isfinite(best.upper) & (goal.silent | (best.upper <= 0) | dwindled)


def _prove(state: State, found: Plan, refuted: Flag) -> State:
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


def advance(family: Family, scales: Scales, method: Method, goal: Goal, state: State) -> State:
    tolerance = jnp.maximum(goal.first_tolerance * 0.03**state.refinements, 1e-13)
    query = Query(state.point, tolerance, state.patience, goal.emphasis, state.floor)
    cut, signal = ask(family, scales, query)
    bundle, row = state.bundle.add(query, cut, signal, state.best.row)
    trusted = goal.silent | is_trusted(cut)
    best, refuted = _update_best(state.best, query, cut, row, trusted)
    started, was_started = jnp.isfinite(best.upper), jnp.isfinite(state.best.upper)
    natural = jnp.maximum(family.cone.size(best.multipliers), goal.least_natural)
    natural = jnp.where(was_started, state.natural, natural)
    state = state._replace(
        bundle=bundle, best=best, natural=natural, failures=state.failures + cut.failed
    )
    state = state._replace(
        leash=state.leash * jnp.where(state.distant, jnp.where(cut.feasible, 4.0, 1.5), 1.0)
    )
    last_step, gives_up = state.steps + 1 >= goal.limit, state.failures > _MAX_FAILURES

    # A point must promise most of the gap to be worth trying.
    shortfall = 0.75 * goal.target * 0.5**state.refinements
    vanishes = has_vanished(goal, state)
    found = plan(
        bundle._replace(used=bundle.used & ~vanishes),
        family.cone,
        best.multipliers,
        value=best.value,
        shortfall=shortfall,
        natural=jnp.minimum(
            natural, 1e4 * jnp.maximum(family.cone.size(best.multipliers), goal.guessed)
        ),
        leash=state.leash,
        must_prove=(state.history is not None) | last_step | gives_up,
    )
    state = _prove(state, found, refuted)
    verdict = _judge(goal, state, cut, found, refuted | (cut.feasible & ~trusted))
    code = first_code(
        (vanishes | verdict.closed, Code.successful),
        (found.infeasible & cut.separates & ~cut.floor_too_high, Code.infeasible),
        (gives_up, Code.integration_failed),
        (verdict.refine & verdict.exhausted, Code.tolerance_not_met),
        (last_step, Code.max_steps_reached),
        default=Code.running,
    )

    advice = _advise(state, cut, found, 0.2 * shortfall)
    method_state, point, free_steps = method._step(state.method, family.cone, cut, advice)
    repeat = verdict.refine | verdict.undecided | cut.failed | cut.floor_too_high
    return state._replace(
        point=jnp.where(repeat, _point_to_retry(state, cut, verdict), point),
        method=select(repeat, state.method, method_state),
        # Errors have come to matter, so steer by the lowered cuts from now on.
        bundle=state.bundle._replace(lifts=jnp.where(verdict.refine, -bundle.errors, bundle.lifts)),
        growth=jnp.where(started, state.growth, jnp.minimum(state.growth**2, 1e3)),
        distant=found.distant,
        patience=jnp.where(verdict.undecided, 30 * state.patience, state.patience),
        floor=cut.lowered(state.floor),
        refinements=state.refinements + verdict.refine,
        code=code,
        steps=state.steps + 1 + free_steps * (code == Code.running),
        evaluations=state.evaluations + 1,
        riccati_steps=state.riccati_steps + cut.steps,
        history=_record(state, cut),
    )
