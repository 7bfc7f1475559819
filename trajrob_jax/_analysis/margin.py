"""How much uncertainty a system can take: the largest factor s that keeps the bound within a limit.

`bracket` finds it. Its derivative follows from bound(s, p) = limit:

    ds = (d(limit) − ∂bound/∂p·dp) / (∂bound/∂s).
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.types import Flag, Scalar
from .._compiler.kernel import is_eager
from .._compiler.tracing import differentiated_as, held_still, no_tangent
from .._family.family import Family
from .._linearize.linearize import Nonlinear, System, as_ltv, linearize
from .._numerics.dense import select
from .._ode.crossings import pseudo_random
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Peak, Question, count_multipliers, scaled
from .._search.methods import Method
from .._search.search import SearchSetup
from .._uncertain.model import UncertainModel
from .._uncertain.sets import Directory
from .bracket import RANGE, Bracket, Margin, inner_rtol, opening, search_scale
from .certificate import Certificate
from .certify import certify_along, require_certifiable, without_gradient
from .named import answer
from .posing import Posed, pose_any
from .proposing import sharing_a_basis
from .solution import Solution
from .solve import Memories, Problem, as_method, directional, follow_on, run, set_up, unknown_start
from .task import Task


def margin(
    system: System | UncertainModel,
    uncertainty: Uncertainty | None = None,
    limit: ArrayLike | None = None,
    *,
    metric: Metric | Peak = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    nonlinear: bool = False,
    relinearize: bool = False,
    only: str | Sequence[str] | None = None,
) -> Margin:
    """The largest factor on the size of every block for which the bound stays within `limit`.

    The size is β, both limits of a sector, the longest delay, or for an `IQC` the gain of Δ.
    `disturbance` and `initial` stay as they are. With `limit=inf`, this is where a bound
    ceases to exist. The other arguments are those of `worst_case`.

    For an `UncertainModel` the call is `margin(model, limit)`, and the factor is on every source,
    or `only` on those of the given names.

    With `nonlinear=True` the bound is that of `certify`, and the result has no derivative. If
    a plain model then has no blocks, the factor is on `disturbance` and `initial`.
    """
    if isinstance(system, UncertainModel) and limit is None:
        uncertainty, limit = None, uncertainty
    posed = pose_any(
        system, uncertainty, metric=metric, disturbance=disturbance, initial=initial,
        segments=segments, relinearize=relinearize,
    )  # fmt: skip
    question, chosen = posed.question, _chosen(posed, only, nonlinear)
    if limit is None:
        raise TypeError("`margin` needs a `limit`.")
    ceiling, tolerance = checks.as_real("limit", limit), checks.as_rtol(rtol)
    if ceiling.shape != ():
        raise ValueError(f"`limit` must be a scalar, got shape {ceiling.shape}.")
    checks.require("limit", ceiling, lambda x: x > 0, "positive")
    if nonlinear:
        if segments != 1 or method is not None or relinearize:
            raise ValueError(
                "`nonlinear=True` takes neither `segments` nor `method`, nor `relinearize`."
            )
        model = require_certifiable(posed)
        return _nonlinear_margin(*without_gradient(model, question, ceiling, tolerance, chosen))
    if posed.directory is not None or posed.kind == "peak":
        task = posed.task(as_method(method), inner_rtol(tolerance))
        return _margin_of_task(task, posed.directory, relinearize, chosen, ceiling, tolerance)
    problem = Problem(as_ltv(posed.system, tolerance)._plant, question)
    return _margin(problem, ceiling, as_method(method), tolerance)


def _chosen(posed: Posed, only: str | Sequence[str] | None, nonlinear: bool) -> np.ndarray:
    """For each size of the question, whether the factor is on it."""
    question, directory = posed.question, posed.directory
    if directory is None:
        if only is not None:
            raise TypeError("`only` needs the names of an `UncertainModel`.")
        has_blocks = any(block._layout.m for block in question.blocks)
        if not (has_blocks or (nonlinear and count_multipliers(question))):
            raise ValueError(
                "`margin` scales the blocks in `uncertainty`, and there are none to scale."
            )
        return np.ones(len(question.blocks) + (not has_blocks), bool)
    sources = directory.names.sources
    names = sources if only is None else [only] if isinstance(only, str) else list(only)
    if unknown := [name for name in names if name not in sources]:
        raise ValueError(f"`only` names `{unknown[0]}`, but the sources are {list(sources)}.")
    if not names:
        raise ValueError("`margin` scales the sources of the model, and there are none to scale.")
    return np.array([sources[owner] in names for owner in directory.owners])


@jax.jit
def _at(question: Question, chosen: Array, scale: Scalar, least: Scalar | None = None) -> Question:
    """The chosen sizes at that factor, and their blocks covering all down to `least`."""
    lowest = None if least is None else jnp.where(chosen, least, 1.0)
    return scaled(question, jnp.where(chosen, scale, 1.0), lowest)


@sharing_a_basis()
def _margin_of_task(
    task: Task,
    directory: Directory | None,
    relinearize: bool,
    chosen: Any,
    limit: Scalar,
    rtol: Scalar,
) -> Margin:
    still = held_still(task)

    def try_range(_: None, state: Bracket) -> tuple[None, Solution]:
        question = _at(still.question, chosen, state.trial, state.low.scale)
        return None, answer(dataclasses.replace(still, question=question), directory, relinearize)

    problem, traced = Problem(still.nominal._plant, still.question), not is_eager(task, limit, rtol)
    found = search_scale(problem, try_range, None, held_still(limit), held_still(rtol), traced)
    if not checks.is_traced((task, limit)):
        return found

    def implicit(given: tuple[Task, Scalar, Scalar, Scalar]) -> Scalar:
        task, limit, scale, bound = given
        at_the_edge = ~(bound > limit / 2)
        plant = _excited(Problem(task.nominal._plant, task.question), at_the_edge).plant
        task = dataclasses.replace(
            task,
            nominal=dataclasses.replace(task.nominal, _plant=plant),
            question=_at(task.question, chosen, scale),
        )
        solution: Any = answer(task, directory, relinearize)
        parts = jax.lax.stop_gradient(solution._details.account.parts)
        is_scaled = chosen if directory is None else directory.ownership @ chosen > 0
        rise = parts[: len(is_scaled)] @ is_scaled / scale
        inverse = jnp.where((rise > 0) & (scale > 0) & (scale < RANGE), 1 / rise, 0.0)
        return inverse * (jnp.where(at_the_edge, 0.0, limit) - solution.bound)

    scale = differentiated_as(implicit, found.scale, (task, limit, found.scale, found._bound))
    return dataclasses.replace(found, scale=scale)


def _scaled(problem: Problem, scale: Scalar) -> Problem:
    return problem._replace(factors=jnp.full(len(problem.question.blocks), scale))


def _covering(problem: Problem, state: Bracket) -> Problem:
    return _scaled(problem, state.trial)._replace(least_factor=state.low.scale)


def _nonlinear_margin(
    model: Nonlinear, question: Question, limit: Scalar, rtol: Scalar, chosen: Any
) -> Margin:
    ltv = linearize(model)
    problem = Problem(ltv._plant, question)

    def try_range(_: None, state: Bracket) -> tuple[None, Certificate]:
        asked = _at(question, chosen, state.trial, state.low.scale)
        return None, certify_along(model, ltv, asked)

    traced = not is_eager(problem, model, limit, rtol)
    return dataclasses.replace(
        search_scale(problem, try_range, None, limit, rtol, traced), _nonlinear=True
    )


@jax.custom_jvp
def _margin(problem: Problem, limit: Scalar, method: Method, rtol: Scalar) -> Margin:
    def posed(state: Bracket) -> tuple[Family, SearchSetup]:
        return set_up(_covering(problem, state), unknown_start(problem))

    def try_range(memories: Memories, state: Bracket) -> tuple[Memories, Solution]:
        memories, found = follow_on(memories, *posed(state), method, inner_rtol(rtol))
        return memories, found.solution

    memory = Memories.blank(posed(opening(limit))[0])
    traced = not is_eager(problem, limit, method, rtol)
    return search_scale(problem, try_range, memory, limit, rtol, traced)


@jax.jit
def _excited(problem: Problem, is_wanted: Flag) -> Problem:
    """With every entry of v forced, and seen in e. Its bound ceases to exist at the same factor.

    It grows without limit there, so the ratio of its derivatives is that of the edge itself.
    """
    plant, n, n_v = problem.plant, problem.plant.sizes.x, problem.plant.sizes.v
    terms, magnitude = plant.table.coefficients, plant.magnitude
    level = magnitude[n : n + n_v, n].max(initial=0.0)
    forcing = jnp.where(level > 0, level, 1.0) * pseudo_random(n_v, 0)
    outputs = magnitude[n + n_v :, :n].max(initial=0.0)
    seen = jnp.where(outputs > 0, outputs, 1.0) * pseudo_random(n, 1)
    change = jnp.zeros(magnitude.shape).at[n : n + n_v, n].set(forcing).at[n + n_v :, :n].set(seen)
    table = dataclasses.replace(plant.table, coefficients=terms.at[:, 0].add(change))
    plant = dataclasses.replace(plant, table=table, magnitude=magnitude + jnp.abs(change))
    return select(is_wanted, problem._replace(plant=plant), problem)


@partial(_margin.defjvp, symbolic_zeros=True)
def _margin_jvp(primals: Any, tangents: Any) -> tuple[Margin, Margin]:
    """bound(scale, problem) = limit, differentiated implicitly."""
    problem, limit, method, rtol = primals
    found = _margin(*primals)
    # Far below the limit, it is the loop itself that ends the margin, and the bound need not show
    # it.
    at_the_edge = ~(found._bound > limit / 2)
    scaled = _scaled(_excited(problem, at_the_edge), found.scale)
    gradient: Any = run(
        scaled, method, inner_rtol(rtol), unknown_start(scaled), differentiate=True
    )[1]
    rise = gradient.factors.sum()
    inverse = jnp.where((rise > 0) & (found.scale > 0) & (found.scale < RANGE), 1 / rise, 0.0)
    slopes = gradient._replace(factors=None), jnp.where(at_the_edge, 0.0, -1.0)
    moved = no_tangent(found)
    return found, Margin(
        -inverse * directional(slopes, tangents[:2]), moved.result, moved._bound, moved._fault
    )
