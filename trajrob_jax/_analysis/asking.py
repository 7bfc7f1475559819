"""From a `Task` to the `Solution` that a user gets, with its signals and its caveats.

An `UncertainModel` and a `Peak` come this way. Any other question is one `Problem`.
"""

import dataclasses
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Scalar, Vector
from .._compiler.kernel import compile_in_parallel, differentiable, is_eager
from .._compiler.tracing import held_still
from .._model.traced import TracedModel
from .._question.problem import (
    Focus,
)
from .._search.methods import Method
from .account import Asked
from .caveats import warn_of
from .corners import split_ranges
from .entry import needs_profile, with_profile, without_feedthrough
from .envelope import Height
from .full_size import count_samples, needs_probe, with_full_size
from .named import answer, with_ends_tried
from .posing import Posed
from .proposing import sharing_a_basis
from .solution import Solution
from .solve import Extras, Problem, run
from .task import Task, height_of, trajectory_from, with_offset
from .waiting import was_interrupted

# The times at which the probe at full size looks at a peak, beside its own.
_PROBED_TIMES = 65


class Reached(NamedTuple):
    """The one problem that gave a bound, which is (its own + `added`)·`factor`."""

    problem: Problem
    added: Any
    factor: Any


def where_reached(task: Task, solution: Solution, parameters: int) -> Reached:
    """From the solution's account. `parameters` is how many were moved to their corner."""
    account: Any = solution._details.account
    ltv, offset, question = task.nominal, None, task.question
    if parameters:
        ranges, rest = split_ranges(question.initial, parameters)  # type: ignore[arg-type]
        x0 = task.model.x0.at[np.array(ranges.entries)].set(account.worst)  # type: ignore[union-attr]
        (ltv, offset), question = (
            trajectory_from(task, x0),
            dataclasses.replace(question, initial=rest),
        )
    problem = Problem(ltv._plant, question)
    factor: Any = 1.0
    if task.kind == "peak":
        chosen = 1.0 * (np.arange(len(question.terminal)) == account.output)
        problem, has_limit = problem._replace(focus=Focus(account.time, chosen)), account.limit > 0
        centres = (
            Height(x, None).terms(account.time, len(chosen))[0] for x in (ltv._output, offset)
        )
        added, factor = (
            chosen @ jnp.where(has_limit, *centres),
            jnp.where(has_limit, 1 / account.limit, 1.0),
        )
    else:
        problem, added = with_offset(problem, offset, task.kind)
    if needs_profile(question, task.kind != "norm"):
        problem, direct = without_feedthrough(with_profile(problem, account.profile))
        added += direct.sum()
    return Reached(problem, added, factor)


@differentiable
def _room(task: Task, solution: Solution) -> tuple[Vector, Array]:
    """Some times, and the tube that a peak allows at them."""
    account: Any = solution._details.account
    ts = jnp.sort(
        jnp.append(jnp.linspace(task.nominal.t0, task.nominal.t1, _PROBED_TIMES), account.time)
    )
    ts = jnp.round(ts) if task.nominal._plant.discrete else ts
    height, outputs = height_of(task, task.nominal, None), len(task.question.terminal)
    centre, inverse = jax.vmap(lambda t: height.terms(t, outputs))(ts)
    return ts, jnp.where(inverse > 0, solution.bound / inverse - centre, jnp.inf)


def _with_extras(task: Task, solution: Solution, extras: Extras, parameters: int) -> Solution:
    """Signals and a history come from one more search, at the place where the bound is reached."""
    task, found = held_still((task, solution))
    problem = where_reached(task, found, parameters).problem
    start = (
        np.full(found._details.multipliers.shape, np.nan)
        if extras.history
        else found._details.multipliers
    )
    more = run(problem, task.method, task.rtol, start, extras)[0]._details  # type: ignore[arg-type]
    changes = {name: getattr(more, name) for name in ("signals", "history")}
    return dataclasses.replace(solution, _details=solution._details._replace(**changes))


def _probed(model: TracedModel, task: Task, solution: Solution) -> Solution:
    ts, bound, details = task.ts, solution.bound, solution._details
    if task.kind == "peak":
        ts, bound = _room(*held_still((task, solution)))
    bare = dataclasses.replace(solution, bound=bound, _details=details._replace(rough_signals=None))
    found = with_full_size(bare, model, task.nominal, task.question, details.rough_signals, ts)
    return dataclasses.replace(found, bound=solution.bound)


def _solve(
    posed: Posed, relinearize: bool, extras: Extras, probe: bool, *given: Any
) -> tuple[Task, Solution]:
    task, directory = posed.task(*given), posed.directory
    moved = directory.parameters if directory and relinearize else 0
    probed = task.model if probe and needs_probe(task.model) else None
    blocks = task.question.blocks
    if probed is not None and task.kind in ("output", "norm") and blocks and not moved:
        task = dataclasses.replace(task, samples=count_samples(probed))
    solution = answer(task, directory, relinearize)
    if extras.signals or extras.history:
        solution = _with_extras(task, solution, extras._replace(sensitivity=False), moved)
    if extras.sensitivity:
        owners = directory.owners if directory else range(len(blocks))
        parts = solution._details.account.parts[np.array(owners[: len(blocks)], int)]  # type: ignore[union-attr]
        solution = dataclasses.replace(
            solution, _details=solution._details._replace(sensitivity=parts)
        )
    return task, solution if probed is None else _probed(probed, task, solution)


@sharing_a_basis()
def ask(
    posed: Posed,
    method: Method,
    rtol: Scalar,
    *,
    relinearize: bool,
    probe: bool,
    extras: Extras = Extras(),  # noqa: B008
    ts: Vector | None = None,
    start: Vector | None = None,
) -> Solution:
    """The solution remembers its metric and its segments, for `verify`."""
    directory = posed.directory
    work = partial(_solve, posed, relinearize, extras, probe)
    given = method, rtol, ts, start
    is_now = is_eager(posed, given)
    task, solution = compile_in_parallel(work, *given) if is_now else work(*given)
    relinearize = bool(relinearize and directory and directory.parameters)
    has_ends = directory is not None and directory.parameters > 0 and not relinearize
    if is_now and probe and directory and has_ends and not was_interrupted():
        solution = with_ends_tried(task, directory, solution)
    kept = dataclasses.replace(posed.question, blocks=())
    if directory:
        kept = dataclasses.replace(kept, disturbance=None, initial=None, noise=None)
    has_noise = posed.question.noise is not None
    asked = Asked(posed.kind, directory and directory.names, relinearize, has_noise)
    solution = dataclasses.replace(solution, _question=kept if ts is None else None, _asked=asked)
    if is_now:
        warn_of(solution._details.fault.caveats, stacklevel=3)
        for sentence in solution._misled():
            warnings.warn(sentence, stacklevel=3)
    return solution
