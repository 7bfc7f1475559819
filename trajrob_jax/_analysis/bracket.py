"""The search for a margin, and its result.

The margin is the largest s for which bound(s′) ≤ limit at every factor s′ ≤ s. It is bracketed, and
the bracket is narrowed by interpolating log(bound) against log(s). The low end is always a factor
at which a bound within the limit was established, so the answer is safe wherever the search ends.

A set that does not hold zero, such as a sector, need not hold its smaller versions. Each trial
therefore covers all the factors from the low end up to it, and so no gap is left below the answer.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import checks
from .._base.results import RESULTS, Status, as_result, first_status, statuses_of
from .._base.types import Flag, Index, Scalar
from .._compiler.kernel import kernel, loop
from .._compiler.tracing import without_derivative
from .._family.structure import fault_of
from .._ltv.findings import Fault
from .._numerics.dense import select
from .certificate import Certificate
from .solution import Solution, explain, rounded_up
from .solve import Problem

T = TypeVar("T")
# Factors are sought between this and its inverse, as far as a proof of infeasibility reaches.
RANGE = 1e12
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


class _End(NamedTuple):
    """One end of the bracket."""

    scale: Scalar
    bound: Scalar
    status: Index


class Bracket(NamedTuple):
    """Every factor up to `low` is within the limit. The next trial goes from there to `trial`."""

    trial: Scalar
    low: _End
    high: _End
    # The low end of the trial that failed at `high`.
    tried_from: Scalar
    steps: Index
    failures: Index


@jax.jit
def inner_rtol(rtol: Scalar) -> Scalar:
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
def _is_open(state: Bracket, rtol: Scalar, nested: bool) -> Flag:
    _, low, high, tried_from, steps, failures = state
    # A fault of the linearisation or of an argument is the same at every factor.
    conclusive = (high.status <= Status.integration_failed) | (high.status >= Status.tube_escaped)
    in_range = (low.scale < RANGE) & (high.scale > 1 / RANGE)
    settled = _is_closed(low, high, rtol) & (nested | (tried_from == low.scale))
    return conclusive & in_range & ~settled & (steps < _MAX_STEPS) & (failures < _MOST_FAILURES)


@jax.jit
def _narrow(state: Bracket, bound: Scalar, status: Index, limit: Scalar, rtol: Scalar) -> Bracket:
    """The bracket after a trial that ended with this bound and this status."""
    tried, within = _End(state.trial, bound, status), jnp.isfinite(bound) & (bound <= limit)
    low, high = select(within, (tried, state.high), (state.low, tried))
    # Sets without zero are covered by their hull, which may fail where narrower ones hold.
    high = select(low.scale >= high.scale, opening(limit).high, high)
    trial = jnp.minimum(_next_scale(low, high, limit, state.steps), RANGE)
    return state._replace(
        trial=jnp.where(_is_closed(low, high, rtol), high.scale, trial),
        low=low,
        high=high,
        tried_from=jnp.where(within, state.tried_from, low.scale),
        steps=state.steps + 1,
        failures=state.failures + (status == Status.integration_failed),
    )


@jax.jit
def opening(limit: Scalar) -> Bracket:
    zero, infinite, none = jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.zeros((), int)
    status = first_status((limit > 0, Status.successful), default=Status.invalid_input)
    ends = _End(zero, infinite, status), _End(infinite, infinite, status)
    return Bracket(jnp.ones(()), *ends, zero, none, none)


@jax.jit
def _closing(state: Bracket) -> Index:
    """The status of the whole search."""
    status = state.high.status
    return first_status(
        ((state.low.scale == 0) & jnp.isfinite(state.high.bound), Status.infeasible),
        ((status > Status.infeasible) & (status < Status.tube_escaped), status),
        (state.low.scale == 0, Status.infeasible),
        (state.steps >= _MAX_STEPS, Status.max_steps_reached),
        default=Status.successful,
    )


def search_scale(
    problem: Problem,
    try_range: Callable[[T, Bracket], tuple[T, Solution | Certificate]],
    memory: T,
    limit: Scalar,
    rtol: Scalar,
    traced: bool,
) -> Margin:
    """`try_range` bounds every factor from `low` to `trial`."""
    nested = all(block._is_nested for block in problem.question.blocks)

    def advance(state: tuple[T, Bracket]) -> tuple[T, Bracket]:
        memory, found = try_range(*state)
        return memory, _narrow(state[1], found.bound, *jax.tree.leaves(found.result), limit, rtol)

    start = memory, opening(limit)
    _, end = loop(lambda state: _is_open(state[1], rtol, nested), advance, start, traced)
    return Margin(end.low.scale, as_result(_closing(end)), end.low.bound, _fault(problem))


@kernel
def _fault(problem: Problem) -> Fault:
    return fault_of(problem.family())
