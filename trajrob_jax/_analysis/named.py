"""The answer for an `UncertainModel`, by the names of its sources; and its check of first order."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Vector
from .._base.workers import Workers
from .._compiler.kernel import kernel
from .._compiler.tracing import held_still
from .._question.problem import Focus, count_sizes, scaled
from .._question.sources import Ranges
from .._uncertain.sets import Directory
from .corners import over_corners, split_ranges, start_at
from .exact import solve_exactly
from .proposing import with_the_basis
from .solution import Solution
from .solve import Problem
from .task import Task, measure

# An end of a range gets a caveat if it moves the answer so many times beyond first order.
_MISLEADING = 1.1
# A change means nothing below this share of the nominal output, or of the top of its tube.
_NOISE, _OF_THE_TOP = 1e-5, 1e-2
# That is all that such a comparison needs.
_CHECKING_RTOL = 1e-2

_scaled = eqx.filter_jit(scaled)


def _leaves(directory: Directory) -> np.ndarray:
    """A row for each `Uncertain`, with 1 at its parameters."""
    sizes = [math.prod(shape) for _, shape in directory.names.parameters]
    return np.repeat(np.eye(len(sizes)), sizes, axis=1)


def answer(task: Task, directory: Directory | None, relinearize: bool) -> Solution:
    """Its account is by source, and has the worst values of the parameters."""
    if directory is None:
        return measure(task)
    model: Any = task.model
    if relinearize and directory.parameters:
        solution, corner, parts = over_corners(task, _leaves(directory))
    else:
        solution, corner, parts = measure(task), None, None
        solution = _turned_outward(task, solution) if directory.parameters else solution
    found = held_still((solution._details.account, solution.bound, corner, parts))
    ranges = held_still((model.x0, task.question.initial))
    return solution._with_account(**_by_source(directory, *ranges, *found))


@eqx.filter_jit
def _by_source(
    directory: Directory,
    x0: Vector,
    initial: Ranges | None,
    account: Any,
    bound: Array,
    corner: Array | None,
    of_leaves: Array | None,
) -> dict[str, Array]:
    parts, count, leaves = account.parts, directory.parameters, _leaves(directory)
    if of_leaves is not None:  # The parameters were no sizes of its question.
        first = len(directory.owners) - len(directory.entries)
        shared = of_leaves @ (leaves / leaves.sum(1, keepdims=True))
        parts = jnp.concatenate([parts[..., :first], shared, parts[..., first:]], axis=-1)
    worst = jnp.zeros((*bound.shape, 0))
    if initial is not None and count:
        ranges, _ = split_ranges(initial, count)
        if corner is None:
            signs = jnp.where(account.worst < 0, -1.0, 1.0)
            # The set itself has its shifts with a plus. Where they have a minus, this is its
            # mirror.
            signs *= 1.0 if initial.shifts is None else signs[..., -1:]
            corner = jnp.where(jnp.isfinite(bound)[..., None], signs[..., :count], jnp.nan)
        worst = x0[np.array(ranges.entries)] + jnp.abs(corner) * ranges.at(corner)
    misled = jnp.zeros((*bound.shape, len(leaves)), bool)
    return {"parts": parts @ directory.ownership.T, "worst": worst, "misled": misled}


def _turned_outward(task: Task, solution: Solution) -> Solution:
    """For a limit, the worst parameters move the output away from zero, and not only far."""
    if task.limit is None:
        return solution
    task, account = held_still((task, solution._details.account))
    alone = dataclasses.replace(task.question, blocks=(), disturbance=None, profile=None)
    focus = Focus(account.time, 1.0 * (np.arange(len(alone.terminal)) == account.output))
    rising: Any = solve_exactly(Problem(task.nominal._plant, alone, focus), task.rtol, True)
    way = _way(task.nominal._output, account, rising._details.account)
    return solution._with_account(worst=way * account.worst)


@jax.jit
def _way(output: Any, account: Any, rising: Any) -> Array:
    """±1. The `rising` worst case is the one that raises the output."""
    count = len(rising.parts)
    agreement = jnp.abs(rising.parts) @ (rising.worst * account.worst)[:count]
    return jnp.where(agreement * output(account.time)[account.output] < 0, -1.0, 1.0)


@kernel
def _thresholds(task: Task, bound: Array) -> Array:
    """What an answer at an end of a range must exceed, to show that first order misleads."""
    output: Any = task.nominal._output
    noise, question = _NOISE * jnp.abs(output.coefficients[:, 0]).max(0), task.question
    if task.kind == "tube":
        floor = noise + _OF_THE_TOP * jnp.where(jnp.isfinite(bound), bound, 0.0).max(0)
    elif task.kind == "peak":
        floor = noise.max() * (task.limit is None)
    else:
        weights = question.running * (task.nominal.t1 - task.nominal.t0) + question.terminal
        floor = jnp.sqrt(weights @ noise**2)
    return _MISLEADING * bound + floor


def with_ends_tried(task: Task, directory: Directory, solution: Solution) -> Solution:
    """With a caveat for each parameter that misleads at an end of its range. It needs numbers."""
    model: Any = task.model
    whole: Any = task.question.initial
    ranges, _ = split_ranges(whole, directory.parameters)
    thresholds, sizes = np.asarray(_thresholds(task, solution.bound)), count_sizes(task.question)
    start = solution._details.multipliers
    rtol = jax.device_put(np.maximum(np.asarray(task.rtol), _CHECKING_RTOL))

    def misleads(corner: Any) -> np.ndarray:
        others: Any = np.ones(sizes)
        others[sizes - len(whole.entries) + np.abs(corner).argmax()] = 0
        asked = dataclasses.replace(
            task, question=_scaled(task.question, others), rtol=rtol, start=start
        )
        x0 = start_at(model.x0, ranges, corner)
        return np.asarray(measure(asked, x0).bound) > thresholds

    axes = np.eye(directory.parameters)[np.asarray(ranges.half_widths) > 0]
    if not (len(axes) and np.isfinite(thresholds).any()):
        return solution
    ends = np.concatenate([axes, -axes])
    with Workers() as pool:
        found = np.stack(pool.map(with_the_basis(misleads), ends), axis=-1)
    return solution._with_account(
        misled=jax.device_put(found @ np.abs(ends) @ _leaves(directory).T > 0)
    )
