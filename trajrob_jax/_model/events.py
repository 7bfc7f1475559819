"""Instants at which the state is replaced: samples of a controller, stage drops, impacts."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Flag, Scalar, Vector
from .._numerics.dense import pick
from .._numerics.piecewise import bisect
from .._ode.timeline import Timeline

# An `At` on t1 comes this share of the horizon before it.
_EARLY = 3e-9
# Room for the events of an `Every` whose period is traced, and the least for any other.
_SLOTS_IF_TRACED, _FEWEST_SLOTS = 4096, 1024


def as_function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function of (t, x, args), got {type(value).__name__}.")
    return value


class Every(eqx.Module):
    """At t0 + `offset`, and every `period` after it, before t1.

    Args:
        period: The time between events.
        update: `(t, x, args) -> the new state`. Keep what a controller holds in the state,
            with a rate of zero.
        offset: The time from t0 to the first event.
    """

    period: Scalar
    update: Any
    offset: Scalar

    def __init__(self, period: ArrayLike, update: Callable[..., Any], offset: ArrayLike = 0.0):
        self.period = checks.as_scalar("period", period)
        checks.require("period", self.period, lambda x: x > 0, "positive")
        self.update = as_function("update", update)
        self.offset = checks.as_nonnegative("offset", offset)

    def _slots(self, t0: Scalar, t1: Scalar) -> int:
        """Room for the events, rounded up so that nearby periods share a compilation."""
        if checks.is_traced((self.period, t0, t1)):
            return _SLOTS_IF_TRACED
        count = (float(t1) - float(t0)) / float(self.period) + 1
        if not _FEWEST_SLOTS < count <= checks.MAX_EVENTS + 1:  # Too many is reported with a time.
            return _FEWEST_SLOTS
        # Four sizes to an octave waste at most a quarter.
        step = 2 ** (int(np.log2(count)) - 2)
        return step * int(np.ceil(count / step))

    def _times(self, span: Timeline, slots: int) -> tuple[Vector, Scalar]:
        """The times, and that of the first event for which there is no room."""
        first = span.t0 + self.offset
        many = (span.t1 - first) / self.period > checks.MAX_EVENTS
        beyond = first + self.period * jnp.where(many, checks.MAX_EVENTS, slots)
        return first + self.period * jnp.arange(slots), beyond

    def _due(self, t: Scalar, span: Timeline) -> tuple[Flag, Scalar]:
        """Whether an event falls on the knot t, and its own time."""
        first = span.t0 + self.offset
        nearest = first + self.period * jnp.maximum(jnp.round((t - first) / self.period), 0.0)
        return span.falls_on(t, nearest), nearest

    def _is_valid(self) -> Flag:
        return (self.period > 0) & (self.offset >= 0) & jnp.isfinite(self.period + self.offset)


class At(eqx.Module):
    """At the given times. Those outside the horizon never come.

    Args:
        ts: One time, or increasing times.
        update: `(t, x, args) -> the new state`.
    """

    ts: Vector
    update: Any

    def __init__(self, ts: ArrayLike, update: Callable[..., Any]):
        times = checks.as_finite("ts", ts)
        self.ts = checks.as_times("ts", times if times.ndim else [ts], minimum=1)
        self.update = as_function("update", update)

    def _slots(self, t0: Scalar, t1: Scalar) -> int:
        return len(self.ts)

    def _times(self, span: Timeline, slots: int) -> tuple[Vector, Scalar]:
        # One at t1 comes just before it, so that the final output sees it.
        at_end = jnp.abs(self.ts - span.t1) < span.gap
        # Far from t = 0 the gap is coarse, and the least that keeps it inside the horizon must do.
        early = jnp.clip(_EARLY * span.length, 2 * span.end_zone, 3 * span.gap)
        shift = lax.stop_gradient(jnp.minimum(span.t1 - early - self.ts, 0.0))
        return self.ts + at_end * shift, jnp.full((), jnp.inf)

    def _due(self, t: Scalar, span: Timeline) -> tuple[Flag, Scalar]:
        (times, _), zero = self._times(span, 0), jnp.zeros((), int)
        k = bisect(times, t + span.gap / 4, zero, zero + len(times) - 1)
        return span.falls_on(t, pick(times, k)), pick(self.ts, k)

    def _is_valid(self) -> Flag:
        return jnp.all(jnp.diff(self.ts) > 0) & jnp.all(jnp.isfinite(self.ts))


class When(eqx.Module):
    """Where `guard` crosses zero as the state flows. A guard that an update throws across
    zero does not fire.

    Args:
        guard: `(t, x, args) -> a scalar`.
        update: `(t, x, args) -> the new state`.
        direction: −1 for a falling guard, 1 for a rising one, and 0 for either.
    """

    guard: Any
    update: Any
    direction: int = eqx.field(static=True)

    def __init__(self, guard: Callable[..., Any], update: Callable[..., Any], direction: int = 0):
        self.guard, self.update = as_function("guard", guard), as_function("update", update)
        if direction not in (-1, 0, 1):
            raise ValueError(f"`direction` must be -1, 0 or 1, got {direction!r}.")
        self.direction = int(direction)


Event = Every | At | When


def as_events(given: Any) -> tuple[Event, ...]:
    events = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(event, Event) for event in events):
        raise TypeError("`events` must be a list of `Every`, `At` and `When`.")
    return events
