"""The loop that every method shares: evaluate, keep the cut, prove the gap, choose again."""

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
    steps: Index
    evaluations: Index
    riccati_steps: Index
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
    # Steps, evaluations, and steps of the RDE.
    counts: Array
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


def _advise(
    state: _State, best: _Best, bundle: Bundle, cut: Cut, next_plan: Plan, negligible: Scalar
) -> Advice:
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


def search(
    family: Family, scales: Scales, method: Method, rtol: Scalar, record: bool, sharpen: bool
) -> Outcome:
    """With `sharpen`, aim well below `rtol`: a gradient is less accurate than its value."""
    m, cone = family.m, family.cone
    method = method if m else CuttingPlane()
    limit = method._step_limit(m)
    # The gap allowed on J. Emphasis spends a twentieth of it on keeping clear of the edge.
    aim = jnp.minimum(rtol, jnp.clip(rtol / 20, 1e-5, 1e-4)) if sharpen else rtol
    target, emphasis = 1 - (1 + aim) ** -2, 1 + jnp.minimum(0.1 * aim, 1e-3)
    first_tolerance = jnp.minimum(3e-3 * rtol, 2e-5)
    silent = is_silent(family, scales)

    def advance(state: _State) -> _State:
        tolerance = jnp.maximum(first_tolerance * 0.03**state.refinements, 1e-13)
        query = Query(state.point, tolerance, state.patience, emphasis)
        cut, _ = ask(family, scales, query)
        bundle, row = state.bundle.add(query, cut, state.best.row)
        trusted = silent | (cut.discrepancy <= 0.01 * jnp.abs(cut.value))
        best, refuted = _update_best(state.best, query, cut, row, trusted)
        started = jnp.isfinite(best.upper)
        first = started & ~jnp.isfinite(state.best.upper)
        natural = jnp.where(first, cone.size(best.multipliers), state.natural)
        failures = state.failures + cut.failed
        last_step = state.counts[0] + 1 >= limit

        # A point must promise most of the gap to be worth trying.
        shortfall = 0.75 * target * 0.5**state.refinements
        vanishes = started & (silent | (best.upper <= 0))
        next_plan = plan(
            bundle._replace(used=bundle.used & ~vanishes),
            cone,
            best.multipliers,
            value=best.value,
            shortfall=shortfall,
            natural=natural,
            must_prove=record | last_step | (failures > _MAX_FAILURES),
        )
        edge_error = next_plan.duals @ (bundle.errors * ~bundle.feasible)
        edge_error = jnp.where(next_plan.proved, edge_error, state.edge_error)
        lower = jnp.where(next_plan.proved, jnp.maximum(next_plan.lower, state.lower), state.lower)
        lower = jnp.where(refuted, 0.0, lower)
        stalled = started & ~next_plan.promising
        refine = stalled | refuted | (cut.feasible & ~trusted)
        # A finer integration does nothing for the error of the plant's table.
        stuck = stalled & cut.feasible & (cut.table_error > target * cut.value)
        undecided = ~cut.feasible & ~cut.separates & ~cut.failed
        code = first_code(
            (
                vanishes | (next_plan.proved & (lower >= (1 - target) * (best.upper + edge_error))),
                Code.successful,
            ),
            (next_plan.infeasible & cut.separates, Code.infeasible),
            (failures > _MAX_FAILURES, Code.integration_failed),
            (
                refine & (state.refinements >= jnp.where(stuck, 1, _MAX_REFINEMENTS)),
                Code.tolerance_not_met,
            ),
            (last_step, Code.max_steps_reached),
            default=Code.running,
        )

        advice = _advise(state, best, bundle, cut, next_plan, 0.2 * shortfall)
        method_state, point, free_steps = method._step(state.method, cone, cut, advice)
        # Where the RDE could not be integrated, R is often nearly singular: move inward.
        retreat = jnp.where(started, (state.point + 1.1 * best.multipliers) / 2, 10 * state.point)
        again = jnp.where(cut.failed, retreat, jnp.where(stalled, best.multipliers, state.point))
        repeat = refine | undecided | cut.failed
        history = state.history
        if history is not None:
            squares = jnp.where(cut.feasible, cut.value, jnp.inf), best.upper + edge_error, lower
            entry = state.point, *(jnp.sqrt(jnp.maximum(x, 0.0)) for x in squares)
            history = History(
                *(store(b, state.counts[1], x) for b, x in zip(history, entry, strict=True))
            )
        return _State(
            point=jnp.where(repeat, again, point),
            method=select(repeat, state.method, method_state),
            bundle=select(refine, bundle.distrusted(), bundle)._replace(
                relevance=next_plan.relevance
            ),
            best=best,
            natural=natural,
            edge_error=edge_error,
            lower=lower,
            duals=jnp.where(next_plan.proved, next_plan.duals, 0.0),
            growth=jnp.where(started, state.growth, jnp.minimum(state.growth**2, 1e3)),
            patience=jnp.where(undecided, 30 * state.patience, state.patience),
            refinements=state.refinements + refine,
            failures=failures,
            code=code,
            counts=state.counts
            + jnp.stack([1 + free_steps * (code == Code.running), 1, cut.steps]),
            history=history,
        )

    guess = starting_point(family, scales)
    method_state, point, free_steps = method._init(cone, guess)
    zero, infinite, bundle = jnp.zeros((), int), jnp.full((), jnp.inf), Bundle.empty(m)
    blank = jnp.full(limit, jnp.nan)
    end = lax.while_loop(
        lambda state: state.code == Code.running,
        advance,
        _State(
            point,
            method_state,
            bundle,
            _Best(point, infinite, infinite, zero - 1),
            cone.size(guess),
            jnp.zeros(()),
            jnp.zeros(()),
            jnp.zeros(len(bundle.used)),
            jnp.asarray(1.5),
            jnp.asarray(4.0),
            zero,
            zero,
            opening_code(family, scales, rtol >= MIN_RTOL),
            jnp.stack([free_steps, zero, zero]),
            History(jnp.full((limit, m), jnp.nan), blank, blank, blank) if record else None,
        ),
    )
    found = jnp.isfinite(end.best.upper)
    upper = jnp.where(found & silent, 0.0, jnp.maximum(end.best.upper + end.edge_error, end.lower))
    multipliers = jnp.where(found, end.best.multipliers, jnp.nan)
    code = first_code((found & (upper <= end.lower * (1 + rtol) ** 2), Code.successful), default=end.code)
    steps, evaluations, riccati_steps = end.counts
    mixture = _mixture(end.bundle, end.duals, end.best)
    return Outcome(
        upper,
        end.lower,
        multipliers,
        code,
        steps,
        evaluations,
        riccati_steps,
        mixture,
        end.history,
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
