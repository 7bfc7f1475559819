"""The top of a tube, over all times and outputs, by branch and bound.

Each output is solved at both ends of the horizon. Then the interval in which `envelope` allows the
greatest height is cut there by one more solve, until none allows more than `rtol` over the greatest
that was solved. The bound is the greatest that is still allowed.

At an inner top the time has no first-order effect. One at a jump or an end moves with that. So the
derivative is that of the one entry, at a time that keeps its place in the table's mesh.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import MIN_RTOL, is_traced
from .._base.results import Status, as_result, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.kernel import best_of, is_eager, kernel
from .._compiler.members import as_unit
from .._compiler.tracing import differentiated_as, held_still
from .._ltv.plant import Plant
from .._numerics.dense import pick, select, store
from .._question.problem import Focus, Question
from .._question.sources import count_disturbances
from .._response.spread import Spreads, spreads_of
from .._search.methods import Method
from .entry import solve_entry
from .envelope import Height, ratios_at, top_between
from .solution import Solution, raised, status_of
from .solve import Problem, unknown_start

# The shares of `rtol` for each entry, for the open intervals, and for the samples between them.
_FOR_AN_ENTRY, _FOR_THE_INTERVALS, _FOR_THE_SAMPLES = 1 / 4, 1 / 2, 1 / 8
_TOLERANCE_SHARE, _LOOSEST = 1e-2, 1e-4
# Solves beyond those at the ends. A flat tube needs about 40 for each output that is near the top.
_MOST_SOLVES = 600
# A cut keeps this share of its interval clear of both ends, or it might gain nothing.
_CLEARANCE = 0.1


class _Plan(NamedTuple):
    """A row for each solve, with the interval that follows it."""

    used: Index
    ts: Vector
    outputs: Array
    ratios: Matrix
    # The rows on either side, and the top of the interval with its time.
    before: Array
    after: Array
    tops: Vector
    top_times: Vector
    # The next solve.
    focus: Focus
    start: Vector
    # The greatest height that was solved, and its row.
    height: Scalar
    row: Index


@kernel
def _prepare(problem: Problem, start: Vector, rtol: Scalar) -> tuple[Spreads, _Plan, Scalar]:
    plant, n_e = problem.plant, problem.plant.sizes.e

    tolerance = jnp.clip(_TOLERANCE_SHARE * rtol, MIN_RTOL / 100, _LOOSEST)
    spreads = spreads_of(plant, problem.question, tolerance)
    rows = np.arange(2 * n_e + _MOST_SOLVES)
    zeros, zero = jnp.zeros(len(rows)), jnp.zeros((), int)
    plan = _Plan(
        used=zero,
        ts=jnp.where(rows % 2, plant.t1, plant.t0),
        outputs=jnp.asarray(rows // 2 % n_e),
        ratios=jnp.zeros((len(rows), len(spreads.tops) + 1)),
        before=jnp.asarray(rows - rows % 2),
        after=jnp.asarray(rows - rows % 2 + 1),
        tops=zeros,
        top_times=zeros,
        focus=Focus(plant.t0, jnp.eye(n_e)[0]),
        start=start,
        height=jnp.zeros(()),
        row=zero,
    )
    inner = jnp.where(rtol >= MIN_RTOL, jnp.maximum(_FOR_AN_ENTRY * rtol, MIN_RTOL), rtol)
    return spreads, plan, inner


def _by_source(question: Question, solution: Solution) -> Vector:
    """The bound, cut into parts in the order of the spreads."""
    assert solution._details.account is not None
    inputs = len(question.blocks) + sum(count_disturbances(question.disturbance))
    parts = jnp.maximum(solution._details.account.parts, 0.0)
    parts = jnp.append(parts[:inputs], parts[inputs:].sum())
    return solution.bound * jnp.where(parts.sum() > 0, parts / parts.sum(), 1 / len(parts))


def _with_solve(
    problem: Problem, spreads: Spreads, height: Height, plan: _Plan, parts: Vector
) -> _Plan:
    """With the next row, and the intervals on both sides of it."""
    plant, row = problem.plant, plan.used
    t, output, before, after = (
        pick(x, row) for x in (plan.ts, plan.outputs, plan.before, plan.after)
    )
    ratios = store(plan.ratios, row, ratios_at(spreads, plant, t, output, parts))

    def top(pair: Array) -> tuple[Scalar, Scalar]:
        ends = jnp.where(pair[1] <= row, plan.ts[pair], t)
        return top_between(spreads, plant, height, output, ends, ratios[pair])

    tops, times = as_unit(lambda: lax.map(top, jnp.array([[before, row], [row, after]])))
    return plan._replace(
        used=row + 1,
        ratios=ratios,
        after=store(plan.after, before, jnp.where(before == row, after, row)),
        tops=store(store(plan.tops, before, tops[0]), row, tops[1]),
        top_times=store(store(plan.top_times, before, times[0]), row, times[1]),
    )


def _with_next(plant: Plant, plan: _Plan) -> _Plan:
    """After the ends, the next row cuts the interval with the highest top."""
    row, left, n_e = plan.used, plan.tops.argmax(), plant.sizes.e
    right = pick(plan.after, left)
    a, b = pick(plan.ts, left), pick(plan.ts, right)
    t = jnp.clip(pick(plan.top_times, left), a + _CLEARANCE * (b - a), b - _CLEARANCE * (b - a))
    t = jnp.clip(jnp.round(t), a + 1, b - 1) if plant.discrete else t
    fields = plan.ts, plan.outputs, plan.before, plan.after
    cut = tuple(
        store(x, row, value)
        for x, value in zip(fields, (t, pick(plan.outputs, left), left, right), strict=True)
    )
    ts, outputs, before, after = select(row < 2 * n_e, fields, cut)
    focus = Focus(pick(ts, row), 1.0 * (np.arange(n_e) == pick(outputs, row)))
    return plan._replace(ts=ts, outputs=outputs, before=before, after=after, focus=focus)


@kernel
def _judge(
    problem: Problem,
    spreads: Spreads,
    height: Height,
    rtol: Scalar,
    plan: _Plan,
    best: Solution,
    found: Solution,
) -> tuple[_Plan, Solution, Flag]:
    plant, row = problem.plant, plan.used
    centre, inverse = (
        x[pick(plan.outputs, row)] for x in height.terms(plan.focus.end, plant.sizes.e)
    )
    # An output without a limit may have no bound either.
    is_lost = jnp.isinf(inverse) | (jnp.isinf(found.bound) & (inverse > 0))
    reached = jnp.where(
        is_lost, jnp.inf, jnp.where(inverse > 0, (centre + found.bound) * inverse, 0.0)
    )
    is_higher = (row == 0) | (reached > plan.height) | ((plan.height == 0) & (inverse > 0))
    parts = jnp.where(jnp.isfinite(found.bound), _by_source(problem.question, found), 0.0)
    plan = _with_next(plant, _with_solve(problem, spreads, height, plan, parts))
    plan = plan._replace(
        height=jnp.where(is_higher, reached, plan.height),
        row=jnp.where(is_higher, row, plan.row),
        start=jnp.where(found.bound > 0, found._details.multipliers, jnp.nan),
    )
    stats = jax.tree.map(jnp.add, best.stats, found.stats)
    best = dataclasses.replace(select(is_higher, found, best), stats=stats)
    again = (plan.used < 2 * plant.sizes.e) | _is_open(plan, rtol)
    return (
        plan,
        best,
        again & jnp.isfinite(plan.height) & (plan.used < len(plan.ts)) & ~spreads.failed,
    )


def _is_open(plan: _Plan, rtol: Scalar) -> Flag:
    return plan.tops.max() > plan.height * (1 + _FOR_THE_INTERVALS * rtol)


@kernel
def _conclude(
    plant: Plant, height: Height, plan: _Plan, best: Solution, failed: Flag, rtol: Scalar
) -> Solution:
    t, output = pick(plan.ts, plan.row), pick(plan.outputs, plan.row)
    centre, inverse = (x[output] for x in height.terms(t, plant.sizes.e))
    allowed = jnp.maximum(plan.tops.max(), plan.height) * (
        1 + _FOR_THE_SAMPLES * rtol * (not plant.discrete)
    )
    own = status_of(best)
    status = first_status(
        (jnp.isinf(best.bound) & (inverse > 0), own),
        (jnp.isinf(allowed), Status.invalid_input),
        (failed, Status.integration_failed),
        (_is_open(plan, rtol), Status.max_steps_reached),
        default=own,
    )
    bound = jnp.where(failed, jnp.inf, allowed)
    gap = jnp.where(
        bound == 0, 0.0, (1 + raised(best, centre)._details.gap) * bound / (plan.height + TINY) - 1
    )
    details = best._details._replace(gap=jnp.where(jnp.isinf(bound), jnp.inf, gap))
    best = dataclasses.replace(best, bound=bound, result=as_result(status), _details=details)
    assert details.account is not None
    return best._with_account(
        parts=details.account.parts * inverse,
        time=t,
        output=output,
        limit=jnp.zeros(()) if height.limit is None else 1 / inverse,
    )


def _entry(given: Any) -> Scalar:
    """The height at the top, for its derivative."""
    problem, height, method, rtol, t, output, start = given
    plant, table = problem.plant, problem.plant.table
    if not plant.discrete:
        k = table.locate(t)
        share = lax.stop_gradient((table.position(k, t) + 1) / 2)
        moved = (1 - share) * table.ts[k] + share * table.ts[k + 1]
        t += moved - lax.stop_gradient(moved)
    focus = Focus(t, 1.0 * (np.arange(plant.sizes.e) == output))
    solution = solve_entry(problem._replace(focus=focus), True, method, rtol, start)
    centre, inverse = (x[output] for x in height.terms(t, plant.sizes.e))
    return raised(solution, centre, inverse).bound


def solve_peak(problem: Problem, height: Height, method: Method, rtol: Scalar) -> Solution:
    given = problem, height, method, rtol
    problem, height, method, rtol = held_still(given)
    spreads, plan, inner = _prepare(problem, unknown_start(problem), rtol)

    def trial(plan: _Plan) -> Solution:
        return solve_entry(problem._replace(focus=plan.focus), True, method, inner, plan.start)

    judge = partial(_judge, problem, spreads, height, rtol)
    plan, best = best_of(trial, judge, plan, not is_eager(given))
    solution = _conclude(problem.plant, height, plan, best, spreads.failed, rtol)
    if not is_traced(given):
        return solution
    account: Any = solution._details.account
    top = *given[:3], inner, account.time, account.output, solution._details.multipliers
    return dataclasses.replace(solution, bound=differentiated_as(_entry, solution.bound, top))
