"""How much uncertainty a system can take.

The margin is the largest s for which bound(s′) ≤ limit at every factor s′ ≤ s. It is bracketed, and
the bracket is narrowed by interpolating log(bound) against log(s). The low end is always a factor
at which a bound within the limit was established, so the answer is safe wherever the search ends.

A set that does not hold zero, such as a sector, need not hold its smaller versions. Each trial
therefore covers all the factors from the low end up to it, and so no gap is left below the answer.

The derivative follows from bound(s, p) = limit: ds = (d(limit) − ∂bound/∂p·dp) / (∂bound/∂s).
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.results import RESULTS, Status, as_result, first_status, statuses_of
from .._base.types import Flag, Index, Scalar, Vector
from .._compiler.kernel import is_eager, kernel, loop
from .._compiler.tracing import no_tangent, without_derivative
from .._family.structure import fault_of
from .._linearize.linearize import Nonlinear, System, as_ltv, linearize, sizes_of
from .._ltv.findings import Fault
from .._numerics.dense import select
from .._ode.crossings import pseudo_random
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Question, count_multipliers, pose
from .._search.methods import Method
from .certify import Certificate, certify_along, pose_nonlinear, without_gradient
from .solution import Solution, explain, rounded_up
from .solve import Problem, as_method, directional, first_memory, follow_on, run, unknown_start

T = TypeVar("T")
# Factors are sought between this and its inverse, as far as a proof of infeasibility reaches.
_RANGE = 1e12
# Bisection alone closes that range to the least `rtol` in 35 steps. Hulls may need more.
_MAX_STEPS = 120


# A trial overshoots the interpolated point by this share of the bracket, toward the farther end,
# and keeps the second share clear of both. Otherwise one end would never move.
_OVERSHOOT, _CLEARANCE = 0.01, 0.02
# Every so many steps it bisects, in case the interpolation is poor.
_BISECT_EVERY = 4
# Without a bracket it leaps by 2, 4, 8 and so on, up to this power of two.
_LONGEST_LEAP = 10.0
# A solve that runs out of steps takes seconds, and so will those beside it.
_MOST_FAILURES = 2


class Margin(eqx.Module):
    """The largest factor on the size of the uncertainty up to which a limit is proved.

    Attributes:
        scale: The factor. It is 0 if the limit is exceeded however small the uncertainty,
            and then `result` is `infeasible`. The search goes no higher than 1e12.
        result: `successful` if a slightly larger factor was shown to exceed the limit.
    """

    scale: Float[Array, ""]
    result: RESULTS
    _bound: Scalar
    _fault: Fault
    _nonlinear: bool = eqx.field(static=True, default=False)

    @property
    def bound(self) -> Scalar:
        """The bound at that factor, which is within the limit."""
        return without_derivative("bound", self._bound, self.scale)

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.scale):
            return f"Margin(scale={self.scale})"
        statuses = statuses_of(self.result)
        lines = [f"scale   {float(self.scale):.6g}", f"bound   {rounded_up(float(self._bound))}"]
        reasons = explain(statuses, self._fault)
        if statuses == Status.infeasible:
            reasons = ["The limit is exceeded however small the uncertainty is."]
        lines += [f"result  {Status(int(statuses)).name}", *reasons]
        kind = "nonlinear" if self._nonlinear else "linearised"
        return "\n  ".join([f"Margin (for the {kind} model)", *lines])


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


class _End(NamedTuple):
    """One end of the bracket."""

    scale: Scalar
    bound: Scalar
    status: Index


class _Bracket(NamedTuple):
    """Every factor up to `low` is within the limit. The next trial goes from there to `trial`."""

    trial: Scalar
    low: _End
    high: _End
    # The low end of the trial that failed at `high`.
    tried_from: Scalar
    steps: Index
    failures: Index


def _scaled(problem: Problem, scale: Scalar) -> Problem:
    return problem._replace(factors=jnp.full(max(len(problem.question.blocks), 1), scale))


@jax.jit
def _inner(rtol: Scalar) -> Scalar:
    """The `rtol` of each bound. Half of the whole goes to that, and half to the bracket."""
    return jnp.where(rtol >= checks.MIN_RTOL, jnp.maximum(rtol / 2, checks.MIN_RTOL), rtol)


def _next_scale(low: _End, high: _End, limit: Scalar, steps: Index) -> Scalar:
    """Interpolate on log scales, overshooting a little toward the farther end."""
    share = jnp.log(limit / low.bound) / jnp.log(high.bound / low.bound)
    share = jnp.clip(share + _OVERSHOOT * jnp.sign(0.5 - share), _CLEARANCE, 1 - _CLEARANCE)
    interpolates = jnp.isfinite(high.bound) & (low.bound > 0) & ((steps + 1) % _BISECT_EVERY != 0)
    share = jnp.where(interpolates, share, 0.5)
    between = low.scale * (high.scale / low.scale) ** share
    leap = 2.0 ** jnp.minimum(1.0 + steps, _LONGEST_LEAP)
    return jnp.where(
        low.scale == 0,
        high.scale / leap,
        jnp.where(jnp.isinf(high.scale), low.scale * leap, between),
    )


def _is_closed(low: _End, high: _End, rtol: Scalar) -> Flag:
    return high.scale <= low.scale * (1 + rtol / 2)


@partial(jax.jit, static_argnames="nested")
def _is_open(state: _Bracket, rtol: Scalar, nested: bool) -> Flag:
    _, low, high, tried_from, steps, failures = state
    # A fault of the linearisation or of an argument is the same at every factor.
    conclusive = (high.status <= Status.integration_failed) | (high.status >= Status.tube_escaped)
    in_range = (low.scale < _RANGE) & (high.scale > 1 / _RANGE)
    settled = _is_closed(low, high, rtol) & (nested | (tried_from == low.scale))
    return conclusive & in_range & ~settled & (steps < _MAX_STEPS) & (failures < _MOST_FAILURES)


@jax.jit
def _narrow(state: _Bracket, bound: Scalar, status: Index, limit: Scalar, rtol: Scalar) -> _Bracket:
    """The bracket after a trial that ended with this bound and this status."""
    tried, within = _End(state.trial, bound, status), jnp.isfinite(bound) & (bound <= limit)
    low, high = select(within, (tried, state.high), (state.low, tried))
    # Sets without zero are covered by their hull, which may fail where narrower ones hold.
    high = select(low.scale >= high.scale, _opening(limit).high, high)
    trial = jnp.minimum(_next_scale(low, high, limit, state.steps), _RANGE)
    return state._replace(
        trial=jnp.where(_is_closed(low, high, rtol), high.scale, trial),
        low=low,
        high=high,
        tried_from=jnp.where(within, state.tried_from, low.scale),
        steps=state.steps + 1,
        failures=state.failures + (status == Status.integration_failed),
    )


@jax.jit
def _opening(limit: Scalar) -> _Bracket:
    zero, infinite, none = jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.zeros((), int)
    status = first_status((limit > 0, Status.successful), default=Status.invalid_input)
    ends = _End(zero, infinite, status), _End(infinite, infinite, status)
    return _Bracket(jnp.ones(()), *ends, zero, none, none)


@jax.jit
def _closing(state: _Bracket) -> Index:
    """The status of the whole search."""
    status = state.high.status
    return first_status(
        ((state.low.scale == 0) & jnp.isfinite(state.high.bound), Status.infeasible),
        ((status > Status.infeasible) & (status < Status.tube_escaped), status),
        (state.low.scale == 0, Status.infeasible),
        (state.steps >= _MAX_STEPS, Status.max_steps_reached),
        default=Status.successful,
    )


def _search_scale(
    problem: Problem,
    try_range: Callable[[T, _Bracket], tuple[T, Solution | Certificate]],
    memory: T,
    limit: Scalar,
    rtol: Scalar,
    traced: bool,
) -> Margin:
    """`try_range` bounds every factor from `low` to `trial`."""
    nested = all(block._is_nested for block in problem.question.blocks)

    def advance(state: tuple[T, _Bracket]) -> tuple[T, _Bracket]:
        memory, found = try_range(*state)
        return memory, _narrow(state[1], found.bound, *jax.tree.leaves(found.result), limit, rtol)

    start = memory, _opening(limit)
    _, end = loop(lambda state: _is_open(state[1], rtol, nested), advance, start, traced)
    return Margin(end.low.scale, as_result(_closing(end)), end.low.bound, _fault(problem))


@kernel
def _fault(problem: Problem) -> Fault:
    return fault_of(problem.family())


def _covering(problem: Problem, state: _Bracket) -> Problem:
    return _scaled(problem, state.trial)._replace(least_factor=state.low.scale)


def _nonlinear_margin(model: Nonlinear, question: Question, limit: Scalar, rtol: Scalar) -> Margin:
    ltv, traced_model = linearize(model), model._read()
    problem = Problem(ltv._plant, question)

    def try_range(_: None, state: _Bracket) -> tuple[None, Certificate]:
        return None, certify_along(traced_model, ltv, _covering(problem, state))

    traced = not is_eager(problem, traced_model, limit, rtol)
    return dataclasses.replace(
        _search_scale(problem, try_range, None, limit, rtol, traced), _nonlinear=True
    )


@jax.custom_jvp
def _margin(problem: Problem, limit: Scalar, method: Method, rtol: Scalar) -> Margin:
    def try_range(memory: Vector, state: _Bracket) -> tuple[Vector, Solution]:
        return follow_on(memory, _covering(problem, state), method, _inner(rtol))

    memory = first_memory(_covering(problem, _opening(limit)))
    traced = not is_eager(problem, limit, method, rtol)
    return _search_scale(problem, try_range, memory, limit, rtol, traced)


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
    gradient: Any = run(scaled, method, _inner(rtol), unknown_start(scaled), differentiate=True)[1]
    rise = gradient.factors.sum()
    inverse = jnp.where((rise > 0) & (found.scale > 0) & (found.scale < _RANGE), 1 / rise, 0.0)
    slopes = gradient._replace(factors=None), jnp.where(at_the_edge, 0.0, -1.0)
    moved = no_tangent(found)
    return found, Margin(
        -inverse * directional(slopes, tangents[:2]), moved.result, moved._bound, moved._fault
    )
