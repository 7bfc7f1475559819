"""How much uncertainty a system can take."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.dense import select
from .._base.platform import per_member
from .._base.results import RESULTS, Code, as_result, codes_of, first_code
from .._base.tracing import without_derivative
from .._base.types import Flag, Index, Scalar
from .._lq.problem import L2, Metric, pose
from .._model.linearize import as_ltv, sizes_of
from .._model.ltv import LTV, Fault
from .._model.model import Model
from .._search.methods import Method
from .._uncertainty.block import Uncertainty
from .solution import explain, rounded_up
from .solve import Extras, Problem, as_method, compiled_run, directional, no_tangent, run

_RANGE = 1e12
_MAX_STEPS = 80


class Margin(eqx.Module):
    """The largest certified factor on the size of the uncertainty.

    Attributes:
        scale: The factor. It is 0 if the limit is exceeded however small the uncertainty,
            and then `result` is `infeasible`. The search goes no higher than 1e12.
        result: `successful` if a slightly larger factor was shown to exceed the limit.
    """

    scale: Float[Array, ""]
    result: RESULTS
    _bound: Scalar
    _fault: Fault

    @property
    def bound(self) -> Scalar:
        """The certified bound at that factor, which is within the limit."""
        return without_derivative("bound", self._bound, self.scale)

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.scale):
            return f"Margin(scale={self.scale})"
        codes = codes_of(self.result)
        lines = [f"scale   {float(self.scale):.6g}", f"bound   {rounded_up(float(self._bound))}"]
        reasons = explain(codes, self._fault)
        if codes == Code.infeasible:
            reasons = ["The limit is exceeded however small the uncertainty is."]
        lines += [f"result  {Code(int(codes)).name}", *reasons]
        return "\n  ".join(["Margin (for the linearised model)", *lines])


def margin(
    system: Model | LTV,
    uncertainty: Uncertainty,
    limit: ArrayLike,
    *,
    metric: Metric = L2(),
    disturbance: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
) -> Margin:
    """The largest factor on the size of every block for which the bound stays within `limit`.

    The size is β, both limits of a sector, the longest delay, or for an `IQC` the gain of Δ.
    `disturbance` and `initial` stay as they are. With `limit=inf`, this is where a bound
    ceases to exist. The other arguments are those of `worst_case`.
    """
    question = pose(
        *sizes_of(system), uncertainty,
        metric=metric, disturbance=disturbance, initial=initial, segments=segments,
    )  # fmt: skip
    if not any(block._layout.m for block in question.blocks):
        raise ValueError(
            "`margin` scales the blocks in `uncertainty`, and there are none to scale."
        )
    ceiling, tolerance = checks.as_real("limit", limit), checks.as_rtol(rtol)
    if ceiling.shape != ():
        raise ValueError(f"`limit` must be a scalar, got shape {ceiling.shape}.")
    checks.require("limit", ceiling, lambda x: x > 0, "positive")
    problem = Problem(as_ltv(system, tolerance)._plant, question)
    return _margin(problem, ceiling, as_method(method), tolerance)


class _End(NamedTuple):
    """One end of the bracket."""

    scale: Scalar
    bound: Scalar
    code: Index


def _scaled(problem: Problem, scale: Scalar) -> Problem:
    return problem._replace(factors=jnp.full(len(problem.question.blocks), scale))


def _inner(rtol: Scalar) -> Scalar:
    return jnp.where(rtol >= checks.MIN_RTOL, jnp.maximum(rtol / 2, checks.MIN_RTOL), rtol)


def _next_scale(low: _End, high: _End, limit: Scalar, steps: Index) -> Scalar:
    """Interpolate on log scales, overshooting a little toward the farther end."""
    share = jnp.log(limit / low.bound) / jnp.log(high.bound / low.bound)
    share = jnp.clip(share + 0.01 * jnp.sign(0.5 - share), 0.02, 0.98)
    share = jnp.where(jnp.isfinite(high.bound) & (low.bound > 0) & (steps % 4 != 3), share, 0.5)
    between = low.scale * (high.scale / low.scale) ** share
    leap = 2.0 ** (1.0 + steps)
    return jnp.where(
        low.scale == 0,
        high.scale / leap,
        jnp.where(jnp.isinf(high.scale), low.scale * leap, between),
    )


def _search(problem: Problem, limit: Scalar, method: Method, rtol: Scalar) -> Margin:
    State = tuple[Scalar, _End, _End, Index]

    def unfinished(state: State) -> Flag:
        _, low, high, steps = state
        usable = high.code <= Code.integration_failed
        in_range = (low.scale < _RANGE) & (high.scale > 1 / _RANGE)
        return usable & in_range & (high.scale > low.scale * (1 + rtol / 2)) & (steps < _MAX_STEPS)

    def advance(state: State) -> State:
        scale, low, high, steps = state
        solution, _ = run(_scaled(problem, scale), method, _inner(rtol), Extras())
        tried = _End(scale, solution.bound, jax.tree.leaves(solution.result)[0])
        within = jnp.isfinite(tried.bound) & (tried.bound <= limit)
        low, high = select(within, (tried, high), (low, tried))
        return jnp.minimum(_next_scale(low, high, limit, steps), _RANGE), low, high, steps + 1

    infinite = jnp.full((), jnp.inf)
    opening = first_code((limit > 0, Code.successful), default=Code.invalid_input)
    start = jnp.ones(()), _End(jnp.zeros(()), infinite, opening), _End(infinite, infinite, opening)
    _, low, high, steps = lax.while_loop(unfinished, advance, (*start, jnp.zeros((), int)))
    code = first_code(
        (high.code > Code.infeasible, high.code),
        (low.scale == 0, Code.infeasible),
        (steps >= _MAX_STEPS, Code.max_steps_reached),
        default=Code.successful,
    )
    return Margin(low.scale, as_result(code), low.bound, problem.plant.fault)


@eqx.filter_jit
def _compiled(problem: Problem, limit: Scalar, method: Method, rtol: Scalar) -> Margin:
    return per_member(lambda: _search(problem, limit, method, rtol))


@jax.custom_jvp
def _margin(problem: Problem, limit: Scalar, method: Method, rtol: Scalar) -> Margin:
    return _compiled(problem, limit, method, rtol)


@partial(_margin.defjvp, symbolic_zeros=True)
def _margin_jvp(primals: Any, tangents: Any) -> tuple[Margin, Margin]:
    """bound(scale, problem) = limit, differentiated implicitly."""
    problem, limit, method, rtol = primals
    found = _margin(*primals)
    scaled = _scaled(problem, found.scale)
    gradient: Any = compiled_run(scaled, method, _inner(rtol), Extras(), True)[1]
    rise = gradient.factors.sum()
    inverse = jnp.where((rise > 0) & (found.scale > 0), 1 / rise, 0.0)
    slopes = gradient._replace(factors=None), -jnp.isfinite(limit).astype(float)
    moved = no_tangent(found)
    return found, Margin(
        -inverse * directional(slopes, tangents[:2]), moved.result, moved._bound, moved._fault
    )
