"""A question of any kind, and its answer about one trajectory."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.types import Scalar, Vector
from .._compiler.kernel import differentiable, is_eager, scan
from .._linearize.linearize import linearize_traced, tolerance_for
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._model.traced import Function, TracedModel
from .._question.problem import Focus, Question
from .._search.methods import Method
from .account import Kind
from .ends import assemble, ends_of, foci, next_start
from .entry import solve_entry
from .envelope import Height
from .offset import Offset, offset_between, shifted
from .peak import solve_peak
from .solution import Solution, raised
from .solve import Problem, unknown_start


class Task(eqx.Module):
    # `None` if only its linearisation is known.
    model: TracedModel | None
    nominal: LTV
    question: Question
    method: Method
    rtol: Scalar
    kind: Kind = eqx.field(static=True)
    # The limit of a peak, and the times of a tube.
    limit: Function | Vector | None = None
    ts: Vector | None = None
    # Multipliers to begin from, for each entry of the answer.
    start: jax.Array | None = None
    # For an output or a norm, the samples of the worst signals that the probe wants.
    samples: int | None = eqx.field(static=True, default=None)


def trajectory_from(task: Task, x0: Vector) -> tuple[LTV, Offset]:
    """The linearisation from another initial state, which holds other parameters."""
    assert task.model is not None
    model = dataclasses.replace(task.model, x0=x0)
    ltv = linearize_traced(model, tolerance_for(task.rtol))
    return ltv, offset_between(model, ltv, task.model, task.nominal)


def height_of(task: Task, ltv: LTV, offset: Offset | None) -> Height:
    return Height(offset if task.limit is None else ltv._output, task.limit)


def measure(task: Task, x0: Vector | None = None) -> Solution:
    """About the nominal, or the trajectory from `x0`. Either way e is measured from the nominal."""
    ltv, offset = (task.nominal, None) if x0 is None else trajectory_from(task, x0)
    problem = Problem(ltv._plant, task.question)
    if task.kind == "peak":
        return solve_peak(problem, height_of(task, ltv, offset), task.method, task.rtol)
    if task.kind == "tube":
        return _tube(task, problem, offset)
    problem, added = with_offset(problem, offset, task.kind)
    is_scalar = task.kind == "output"
    solution = solve_entry(problem, is_scalar, task.method, task.rtol, task.start, task.samples)
    return solution if offset is None else raised(solution, added)


def with_offset(problem: Problem, offset: Offset | None, kind: Kind) -> tuple[Problem, Any]:
    """The problem to solve for an output or a norm, and what to add to its bound."""
    if offset is None:
        return problem, 0.0
    if kind == "output":
        return problem, _final_offset(problem.plant, problem.question.terminal, offset)
    plant, added = shifted(problem.plant, problem.question, offset)
    return problem._replace(plant=plant), added


@differentiable
def _final_offset(plant: Plant, terminal: Vector, offset: Offset) -> Scalar:
    return jnp.sqrt(terminal.sum()) * offset.size_at(plant.t1, plant)[terminal.argmax()]


@differentiable
def _offsets(plant: Plant, offset: Offset, ts: Vector) -> jax.Array:
    return jax.vmap(partial(offset.size_at, plant=plant))(ts)


@jax.jit
def _own_or(own: Vector, other: Vector) -> Vector:
    return jnp.where(jnp.isnan(own).any(), other, own)


@jax.jit
def _by_focus(starts: jax.Array) -> jax.Array:
    """From times and outputs to the order of `foci`."""
    times, outputs, count = starts.shape
    return jnp.repeat(starts.swapaxes(0, 1), 2, axis=1).reshape(2 * times * outputs, count)


def _tube(task: Task, problem: Problem, offset: Offset | None) -> Solution:
    """An entry that has no start of its own takes the multipliers of the one before."""
    assert task.ts is not None
    ends, traced = ends_of(problem.plant, task.ts), not is_eager(task, problem)
    last: list[Solution] = []

    def entry(start: Vector, given: tuple[Focus, Vector | None]) -> tuple[Vector, Solution]:
        focus, own = given
        start = start if own is None else _own_or(own, start)
        # Most times have no second side, and what stands in for that is never read.
        if traced or not (last and np.isnan(float(focus.end))):
            last[:] = [
                solve_entry(problem._replace(focus=focus), True, task.method, task.rtol, start)
            ]
        return next_start(start, focus.end, last[0]._details.multipliers), last[0]

    # Under reverse mode, solve each entry again instead of keeping a gradient for each.
    visit = jax.checkpoint(entry) if traced else entry
    starts = None if task.start is None else _by_focus(task.start)
    flat = scan(visit, unknown_start(problem), (foci(ends, problem.plant.sizes.e), starts), traced)[
        1
    ]
    solution = assemble(flat, ends)
    return (
        solution if offset is None else raised(solution, _offsets(problem.plant, offset, task.ts))
    )
