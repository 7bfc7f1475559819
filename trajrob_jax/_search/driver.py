"""The loop that every method shares: evaluate, keep the cut, prove the gap, choose again."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import MIN_RTOL
from .._base.dense import pick, select, store
from .._base.results import Code, first_code
from .._base.types import Flag, Index, Scalar, Vector
from .._lq.family import Family
from .._lq.oracle import Cut, Query, ask, reaches_end_directly
from .._lq.scales import Scales, is_silent, starting_point
from .._lq.sensitivity import Mixture
from .bundle import Bundle, Plan, error_of, plan, step_down
from .methods import Advice, CuttingPlane, Method

_MAX_REFINEMENTS = 5
_MAX_FAILURES = 2


class History(NamedTuple):
    """One row for each evaluation of the RDE, then NaN. All are in the units of the bound."""

    multipliers: Float[Array, "steps m"]
    # √J at those multipliers, or `inf` outside the domain.
    value: Float[Array, " steps"]
    upper: Float[Array, " steps"]
    lower: Float[Array, " steps"]


class Outcome(NamedTuple):
    # The squares of the bound and of the proven lower bound on its optimum.
    upper: Scalar
    lower: Scalar
    multipliers: Vector
    code: Index
    stats: dict[str, Index]
    mixture: Mixture
    history: History | None


class _Best(NamedTuple):
    """The best feasible point. Until there is one, the last point, with `inf` for its values."""

    multipliers: Vector
    value: Scalar
    # The value with its estimated error added.
    upper: Scalar
    row: Index


class _State(NamedTuple):
    point: Vector
    method: Any
    bundle: Bundle
    best: _Best
    natural: Vector
    # The error in where the edge of the domain lies, as it affects the optimum.
    edge_error: Scalar
    lower: Scalar
    duals: Vector
    growth: Scalar
    patience: Scalar
    refinements: Index
    failures: Index
    code: Index
    steps: Index
    evaluations: Index
    riccati_steps: Index
    history: History | None


def _update_best(
    best: _Best, query: Query, cut: Cut, row: Index, trusted: Flag
) -> tuple[_Best, Flag]:
    """The new best point, and whether the cut shows that the old one was wrongly valued."""
    floor = cut.objective + cut.slope @ best.multipliers - error_of(cut)
    slack = 10 * query.tolerance * (cut.size @ jnp.abs(best.multipliers))
    refuted = jnp.isfinite(best.upper) & ~cut.failed & (floor > slack + cut.feasible * best.upper)
    upper = cut.value + error_of(cut)
    none = _Best(
        query.multipliers, jnp.full((), jnp.inf), jnp.full((), jnp.inf), -jnp.ones_like(row)
    )
    best = select(refuted | ~jnp.isfinite(best.upper), none, best)
    better = cut.feasible & trusted & (upper < best.upper)
    return select(better, _Best(query.multipliers, cut.value, upper, row), best), refuted


def _advise(state: _State, cut: Cut, next_plan: Plan, negligible: Scalar) -> Advice:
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


class _Goal(NamedTuple):
    """What stays the same throughout a search."""

    # The gap allowed on J.
    target: Scalar
    emphasis: Scalar
    first_tolerance: Scalar
    silent: Flag
    limit: int


def _vanishes(goal: _Goal, state: _State) -> Flag:
    """Whether the optimum is zero, where a relative gap can never close."""
    best = state.best
    dwindled = jnp.all(jnp.abs(best.multipliers) < 1e-100 * state.natural)
    return jnp.isfinite(best.upper) & (goal.silent | (best.upper <= 0) | dwindled)


def _prove(state: _State, found: Plan, refuted: Flag) -> _State:
    edge_error = found.duals @ (state.bundle.errors * ~state.bundle.feasible)
    lower = jnp.where(found.proved, jnp.maximum(found.lower, state.lower), state.lower)
    return state._replace(
        bundle=state.bundle._replace(relevance=found.relevance),
        edge_error=jnp.where(found.proved, edge_error, state.edge_error),
        lower=jnp.where(refuted, 0.0, lower),
        duals=jnp.where(found.proved, found.duals, 0.0),
    )


def _record(state: _State, cut: Cut) -> History | None:
    if state.history is None:
        return None
    value, upper = jnp.where(cut.feasible, cut.value, jnp.inf), state.best.upper + state.edge_error
    entry = state.point, *(jnp.sqrt(jnp.maximum(x, 0.0)) for x in (value, upper, state.lower))
    columns = zip(state.history, entry, strict=True)
    return History(*(store(column, state.evaluations, x) for column, x in columns))


def _advance(family: Family, scales: Scales, method: Method, goal: _Goal, state: _State) -> _State:
    tolerance = jnp.maximum(goal.first_tolerance * 0.03**state.refinements, 1e-13)
    query = Query(state.point, tolerance, state.patience, goal.emphasis)
    cut, _ = ask(family, scales, query)
    bundle, row = state.bundle.add(query, cut, state.best.row)
    trusted = goal.silent | (cut.discrepancy <= 0.01 * jnp.abs(cut.value))
    best, refuted = _update_best(state.best, query, cut, row, trusted)
    started, was_started = jnp.isfinite(best.upper), jnp.isfinite(state.best.upper)
    natural = jnp.where(was_started, state.natural, family.cone.size(best.multipliers))
    state = state._replace(
        bundle=bundle, best=best, natural=natural, failures=state.failures + cut.failed
    )
    last_step, gives_up = state.steps + 1 >= goal.limit, state.failures > _MAX_FAILURES

    # A point must promise most of the gap to be worth trying.
    shortfall = 0.75 * goal.target * 0.5**state.refinements
    vanishes = _vanishes(goal, state)
    found = plan(
        bundle._replace(used=bundle.used & ~vanishes),
        family.cone,
        best.multipliers,
        value=best.value,
        shortfall=shortfall,
        natural=natural,
        must_prove=(state.history is not None) | last_step | gives_up,
    )
    state = _prove(state, found, refuted)
    closed = found.proved & (state.lower >= (1 - goal.target) * (best.upper + state.edge_error))
    stalled = started & ~found.promising
    refine = stalled | refuted | (cut.feasible & ~trusted)
    # A finer integration does nothing for the error of the plant's table.
    stuck = stalled & cut.feasible & (cut.table_error > goal.target * cut.value)
    exhausted = state.refinements >= jnp.where(stuck, 1, _MAX_REFINEMENTS)
    code = first_code(
        (vanishes | closed, Code.successful),
        (found.infeasible & cut.separates, Code.infeasible),
        (gives_up, Code.integration_failed),
        (refine & exhausted, Code.tolerance_not_met),
        (last_step, Code.max_steps_reached),
        default=Code.running,
    )

    advice = _advise(state, cut, found, 0.2 * shortfall)
    method_state, point, free_steps = method._step(state.method, family.cone, cut, advice)
    # Where the RDE could not be integrated, R is often nearly singular: move inward.
    retreat = jnp.where(started, (state.point + 1.1 * best.multipliers) / 2, 10 * state.point)
    again = jnp.where(cut.failed, retreat, jnp.where(stalled, best.multipliers, state.point))
    undecided = ~cut.feasible & ~cut.separates & ~cut.failed
    repeat = refine | undecided | cut.failed
    return state._replace(
        point=jnp.where(repeat, again, point),
        method=select(repeat, state.method, method_state),
        # Errors have come to matter, so steer by the lowered cuts from now on.
        bundle=state.bundle._replace(lifts=jnp.where(refine, -bundle.errors, bundle.lifts)),
        growth=jnp.where(started, state.growth, jnp.minimum(state.growth**2, 1e3)),
        patience=jnp.where(undecided, 30 * state.patience, state.patience),
        refinements=state.refinements + refine,
        code=code,
        steps=state.steps + 1 + free_steps * (code == Code.running),
        evaluations=state.evaluations + 1,
        riccati_steps=state.riccati_steps + cut.steps,
        history=_record(state, cut),
    )


def search(
    family: Family, scales: Scales, method: Method, rtol: Scalar, record: bool, sharpen: bool
) -> Outcome:
    """With `sharpen`, aim well below `rtol`: a gradient is less accurate than its value."""
    method = method if family.m else CuttingPlane()
    aim = jnp.minimum(rtol, jnp.clip(rtol / 20, 1e-5, 1e-4)) if sharpen else rtol
    goal = _Goal(
        target=1 - (1 + aim) ** -2,
        emphasis=1 + jnp.minimum(0.1 * aim, 1e-3),
        first_tolerance=jnp.minimum(8e-3 * rtol, 4e-5),
        silent=is_silent(family, scales),
        limit=method._step_limit(family.m),
    )
    guess = starting_point(family, scales)
    method_state, point, free_steps = method._init(family.cone, guess)
    zero, infinite, bundle = jnp.zeros((), int), jnp.full((), jnp.inf), Bundle.empty(family.m)
    blank = jnp.full(goal.limit, jnp.nan)
    start = _State(
        point=point,
        method=method_state,
        bundle=bundle,
        best=_Best(point, infinite, infinite, zero - 1),
        natural=guess,
        edge_error=jnp.zeros(()),
        lower=jnp.zeros(()),
        duals=jnp.zeros(len(bundle.used)),
        growth=jnp.asarray(1.5, float),
        patience=jnp.asarray(4.0, float),
        refinements=zero,
        failures=zero,
        code=opening_code(family, scales, rtol >= MIN_RTOL),
        steps=free_steps,
        evaluations=zero,
        riccati_steps=zero,
        history=History(jnp.outer(blank, guess), blank, blank, blank) if record else None,
    )
    advance = partial(_advance, family, scales, method, goal)
    end = lax.while_loop(lambda state: state.code == Code.running, advance, start)
    found = jnp.isfinite(end.best.upper)
    upper = jnp.maximum(end.best.upper + end.edge_error, end.lower)
    close_enough = found & (upper <= end.lower * (1 + rtol) ** 2)
    upper = jnp.where(found & goal.silent, 0.0, upper)
    return Outcome(
        upper=upper,
        lower=jnp.where(_vanishes(goal, end), upper, end.lower),
        multipliers=jnp.where(found, end.best.multipliers, jnp.nan),
        code=first_code((close_enough, Code.successful), default=end.code),
        stats={
            "num_steps": end.steps,
            "num_evaluations": end.evaluations,
            "num_riccati_steps": end.riccati_steps,
        },
        mixture=_mixture(end.bundle, end.duals, end.best),
        history=end.history,
    )


def opening_code(family: Family, scales: Scales, valid: Flag) -> Index:
    """`running`, unless the outcome is clear before any RDE."""
    return first_code(
        (family.plant.fault.code != Code.successful, family.plant.fault.code),
        (~(family.valid & valid), Code.invalid_input),
        (reaches_end_directly(family, scales), Code.infeasible),
        default=Code.running,
    )


def _mixture(bundle: Bundle, duals: Vector, best: _Best) -> Mixture:
    """The cuts that carry weight in the proof: the others would cost an RDE each for nothing."""
    sizes = bundle.sizes @ jnp.abs(best.multipliers) + bundle.objectives
    weights = jnp.where(duals * sizes > 2e-4 * best.value, duals, 0.0)
    total = weights @ bundle.feasible
    weights = jnp.where(total > 0, weights / total, 0.0)
    return Mixture(
        bundle.queries, weights, (weights * bundle.feasible) @ bundle.queries.multipliers
    )
