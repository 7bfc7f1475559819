"""The largest answer over the corners of the parameters, each about its own trajectory.

The nominal is tried first. Up to four parameters that have a width, all their corners follow. With
more, each entry of the answer starts from its worst corner to first order and from the opposite
one, and climbs until no single parameter gains by changing ends.

A parameter's part of the bound is then found by shrinking its range a little.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import is_traced
from .._base.results import Status, as_result, first_status
from .._base.types import Flag, Index, Matrix, Vector
from .._compiler.kernel import best_of, is_eager, scan
from .._compiler.tracing import differentiated_as, held_still
from .._numerics.dense import store
from .._question.problem import count_multipliers
from .._question.sources import Ranges
from .solution import Solution, status_of
from .task import Task, measure

_MOST_FOR_ALL = 4
# A climb may try so many corners, and so many more for each parameter.
_MOST_CORNERS, _FOR_A_PARAMETER = 256, 8
# The share by which a range is shrunk. With less, the gaps of the two bounds would show.
_SHRINK = 0.1


def split_ranges(ranges: Ranges, count: int) -> tuple[Ranges, Ranges | None]:
    """The first `count` entries, which are the parameters; and the rest, which are centred."""
    shifts = None if ranges.shifts is None else ranges.shifts[:count]
    first = Ranges(ranges.half_widths[:count], shifts, ranges.entries[:count])
    rest = Ranges(ranges.half_widths[count:], None, ranges.entries[count:])
    return first, rest if rest.entries else None


@jax.jit
def start_at(x0: Vector, ranges: Ranges, corner: Vector, factors: Any = 1.0) -> Vector:
    """Where `corner` is 0, the parameter has its nominal value."""
    change = jnp.where(ranges.half_widths >= 0, jnp.abs(corner) * ranges.at(corner), jnp.nan)
    return x0.at[np.array(ranges.entries)].add(factors * change)


class _Plan(NamedTuple):
    # The next trial.
    corner: Vector
    factors: Vector
    start: Vector
    tried: Matrix
    used: Index
    # For each entry of the answer: its best corner, and whether a neighbour of that is untried.
    corners: Matrix
    is_open: Array
    # The leaf whose range is shrunk, or −1 while it climbs; and the entries that still need that.
    leaf: Index
    lacks_parts: Array
    parts: Matrix


def _next_corner(plan: _Plan, seeds: Matrix, is_wide: Array) -> tuple[Vector, Flag, Array]:
    """It, whether there is one, and the entries that have an untried neighbour."""
    wide = is_wide.sum()
    digits = (plan.used - 1) >> jnp.clip(jnp.cumsum(is_wide) - 1, 0, _MOST_FOR_ALL) & 1
    listed = (
        is_wide * (1.0 - 2 * digits),
        (plan.used <= 2 ** jnp.minimum(wide, _MOST_FOR_ALL)) & (wide > 0),
        jnp.zeros(len(plan.corners), bool),
    )
    if len(is_wide) <= _MOST_FOR_ALL:
        return listed
    seeds = jnp.concatenate([seeds, -seeds]) * is_wide
    is_new = ~(seeds @ plan.tried.T == wide).any(1)
    is_next = 1.0 * (plan.corners @ plan.tried.T == wide - 2)
    untried = (is_next @ plan.tried * plan.corners == is_next.sum(1)[:, None]) & (plan.corners != 0)
    entry, flipped = jnp.divmod(untried.argmax(), len(is_wide))
    neighbour = plan.corners[entry] * jnp.where(np.arange(len(is_wide)) == flipped, -1, 1)
    corner = jnp.where(is_new.any(), seeds[is_new.argmax()], neighbour)
    climbing = corner, is_new.any() | untried.any(), untried.any(1) | is_new.reshape(2, -1).any(0)
    return jax.tree.map(partial(jnp.where, wide <= _MOST_FOR_ALL), listed, climbing)


@jax.jit
def _judge(
    ranges: Ranges, leaves: Matrix, seeds: Matrix, plan: _Plan, best: Solution, found: Solution
) -> tuple[_Plan, Solution, Flag]:
    """`leaves` has a row for each `Uncertain`, with 1 at its parameters."""
    climbs, shape = plan.leaf < 0, found.bound.shape
    is_higher = climbs & ((plan.used == 0) | (found.bound > best.bound))
    stats = jax.tree.map(jnp.add, best.stats, found.stats)
    best = jax.tree.map(
        lambda new, old: jnp.where(
            is_higher.reshape(shape + (1,) * (new.ndim - len(shape))), new, old
        ),
        found,
        best,
    )
    is_here = (plan.corners == plan.corner).all(1)
    is_measured = ~climbs & is_here[:, None] & (np.arange(len(leaves)) == plan.leaf)
    change = (best.bound - found.bound).reshape(-1, 1) / _SHRINK
    plan = plan._replace(
        tried=jnp.where(climbs, store(plan.tried, plan.used, plan.corner), plan.tried),
        used=plan.used + climbs,
        corners=jnp.where(is_higher.reshape(-1, 1), plan.corner, plan.corners),
        parts=jnp.where(is_measured & jnp.isfinite(change), change, plan.parts),
    )

    corner, is_left, is_open = _next_corner(plan, seeds, ranges.half_widths > 0)
    goes_on = climbs & is_left & (plan.used < len(plan.tried)) & jnp.isfinite(best.bound).any()
    has_parts = jnp.isfinite(best.bound).ravel() & (plan.corners != 0).any(1)
    lacks = jnp.where(
        climbs, has_parts, plan.lacks_parts & ~(is_here & (plan.leaf == len(leaves) - 1))
    )
    leaf = (plan.leaf + 1) % len(leaves)
    plan = plan._replace(
        corner=jnp.where(goes_on, corner, plan.corners[lacks.argmax()]),
        factors=1 - _SHRINK * ~goes_on * leaves[leaf],
        is_open=jnp.where(climbs, is_open, plan.is_open),
        leaf=jnp.where(goes_on, -1, leaf),
        start=found._details.multipliers,
        lacks_parts=lacks,
    )
    return plan, dataclasses.replace(best, stats=stats), goes_on | lacks.any()


@jax.jit
def _conclude(plan: _Plan, best: Solution) -> tuple[Solution, Array, Array]:
    shape, own = best.bound.shape, status_of(best)
    is_open = plan.is_open.reshape(shape) & (own == Status.successful)
    status = first_status((is_open, Status.max_steps_reached), default=own)
    by_entry = (x.reshape(*shape, -1) for x in (plan.corners, plan.parts))
    return dataclasses.replace(best, result=as_result(status)), *by_entry  # type: ignore[return-value]


def _at_their_corners(given: tuple[Task, Ranges, Array]) -> Array:
    """Each entry of the answer at its own corner, for the derivative."""
    task, ranges, corners = given
    model: Any = task.model
    if corners.ndim == 1:
        return measure(task, start_at(model.x0, ranges, corners)).bound
    traced = not is_eager(corners)

    def visit(state: tuple[Array, Array], corner: Vector) -> tuple[tuple[Array, Array], None]:
        total, is_done = state
        is_here = (corners == corner).all(-1) & ~is_done

        def bounds() -> Array:
            return jnp.where(
                is_here, measure(task, start_at(model.x0, ranges, corner)).bound, total
            )

        if traced:
            return (lax.cond(is_here.any(), bounds, lambda: total), is_done | is_here), None
        return (bounds() if is_here.any() else total, is_done | is_here), None

    start = jnp.zeros(corners.shape[:-1]), jnp.zeros(corners.shape[:-1], bool)
    rows = corners.reshape(-1, corners.shape[-1])
    return scan(jax.checkpoint(visit) if traced else visit, start, rows, traced)[0][0]


def over_corners(task: Task, leaves: np.ndarray) -> tuple[Solution, Array, Array]:
    """The solution, with the account of the other sources; its corner; and each leaf's part."""
    whole: Any = task.question.initial
    count = leaves.shape[1]
    ranges, rest = split_ranges(whole, count)
    fixed = dataclasses.replace(task, question=dataclasses.replace(task.question, initial=rest))
    still, sizes = held_still((fixed, ranges))
    shape = () if task.ts is None else (len(task.ts), task.nominal._plant.sizes.e)
    entries, unknown = (
        math.prod(shape),
        np.full((*shape, count_multipliers(fixed.question)), np.nan),
    )
    seeds: Any = np.ones((entries, count))
    if count > _MOST_FOR_ALL:
        first: Any = measure(held_still(task))._details.account
        seeds = jnp.where(first.worst[..., :count] < 0, -1.0, 1.0).reshape(entries, count)
    room = min(2**count + 1, _MOST_CORNERS + _FOR_A_PARAMETER * count)
    none = np.zeros(entries, bool)
    plan: Any = (
        np.zeros(count), np.ones(count), unknown,
        np.zeros((room, count)), np.array(0),
        np.zeros((entries, count)), none, np.array(-1), none, np.zeros((entries, len(leaves))),
    )  # fmt: skip

    def trial(plan: _Plan) -> Solution:
        started = dataclasses.replace(still, start=plan.start)
        return measure(started, start_at(still.model.x0, sizes, plan.corner, plan.factors))

    judge = partial(_judge, sizes, leaves, seeds)
    solution, corners, parts = _conclude(*best_of(trial, judge, _Plan(*plan), not is_eager(task)))
    if is_traced(task):
        bound = differentiated_as(_at_their_corners, solution.bound, (fixed, ranges, corners))
        solution = dataclasses.replace(solution, bound=bound)
    return solution, corners, parts
