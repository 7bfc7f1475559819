"""How much uncertainty a system can take: the largest factor s that keeps the bound within a limit.

`bracket` finds it. Its derivative follows from bound(s, p) = limit:

    ds = (d(limit) − ∂bound/∂p·dp) / (∂bound/∂s).
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import is_eager
from .._compiler.tracing import no_tangent
from .._linearize.linearize import Nonlinear, System, as_ltv, linearize, sizes_of
from .._numerics.dense import select
from .._ode.crossings import pseudo_random
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Question, count_multipliers, pose
from .._search.methods import Method
from .bracket import RANGE, Bracket, Margin, inner_rtol, opening, search_scale
from .certify import Certificate, certify_along, pose_nonlinear, without_gradient
from .solution import Solution
from .solve import Problem, as_method, directional, first_memory, follow_on, run, unknown_start


def margin(
    system: System,
    uncertainty: Uncertainty,
    limit: ArrayLike,
    *,
    metric: Metric = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    nonlinear: bool = False,
) -> Margin:
    """The largest factor on the size of every block for which the bound stays within `limit`.

    The size is β, both limits of a sector, the longest delay, or for an `IQC` the gain of Δ.
    `disturbance` and `initial` stay as they are. With `limit=inf`, this is where a bound
    ceases to exist. The other arguments are those of `worst_case`.

    With `nonlinear=True` the bound is that of `certify`, and the result has no derivative. If
    there are then no blocks, the factor is on `disturbance` and `initial`.
    """
    question = pose(
        *sizes_of(system), uncertainty,
        metric=metric, disturbance=disturbance, initial=initial, segments=segments,
    )  # fmt: skip
    scalable = any(block._layout.m for block in question.blocks)
    if not (scalable or (nonlinear and count_multipliers(question))):
        raise ValueError(
            "`margin` scales the blocks in `uncertainty`, and there are none to scale."
        )
    ceiling, tolerance = checks.as_real("limit", limit), checks.as_rtol(rtol)
    if ceiling.shape != ():
        raise ValueError(f"`limit` must be a scalar, got shape {ceiling.shape}.")
    checks.require("limit", ceiling, lambda x: x > 0, "positive")
    if nonlinear:
        if segments != 1 or method is not None:
            raise ValueError("`nonlinear=True` takes neither `segments` nor `method`.")
        model: Any = system
        question = pose_nonlinear(
            model, uncertainty if scalable else (), metric, disturbance, initial
        )
        return _nonlinear_margin(*without_gradient(model, question, ceiling, tolerance))
    problem = Problem(as_ltv(system, tolerance)._plant, question)
    return _margin(problem, ceiling, as_method(method), tolerance)


def _scaled(problem: Problem, scale: Scalar) -> Problem:
    return problem._replace(factors=jnp.full(max(len(problem.question.blocks), 1), scale))


def _covering(problem: Problem, state: Bracket) -> Problem:
    return _scaled(problem, state.trial)._replace(least_factor=state.low.scale)


def _nonlinear_margin(model: Nonlinear, question: Question, limit: Scalar, rtol: Scalar) -> Margin:
    ltv, traced_model = linearize(model), model._read()
    problem = Problem(ltv._plant, question)

    def try_range(_: None, state: Bracket) -> tuple[None, Certificate]:
        return None, certify_along(traced_model, ltv, _covering(problem, state))

    traced = not is_eager(problem, traced_model, limit, rtol)
    return dataclasses.replace(
        search_scale(problem, try_range, None, limit, rtol, traced), _nonlinear=True
    )


@jax.custom_jvp
def _margin(problem: Problem, limit: Scalar, method: Method, rtol: Scalar) -> Margin:
    def try_range(memory: Vector, state: Bracket) -> tuple[Vector, Solution]:
        return follow_on(memory, _covering(problem, state), method, inner_rtol(rtol))

    memory = first_memory(_covering(problem, opening(limit)))
    traced = not is_eager(problem, limit, method, rtol)
    return search_scale(problem, try_range, memory, limit, rtol, traced)


@jax.jit
def _excited(problem: Problem, is_wanted: Flag) -> Problem:
    """With every entry of v forced, and seen in e. Its bound ceases to exist at the same factor.

    It grows without limit there, so the ratio of its derivatives is that of the edge itself.
    """
    plant, n, n_v = problem.plant, problem.plant.sizes.x, problem.plant.sizes.v
    terms, magnitude = plant.table.coefficients, plant.magnitude
    level = magnitude[n : n + n_v, n].max()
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
