"""Adaptive integration of a trajectory, with error control that is the same in any units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.dense import diagonal, growth_rate, path_sum, select, store
from .._base.piecewise import Piecewise
from .._base.results import Code, first_code
from .._base.stepping import Pace, take_step
from .._base.tracing import jacobian
from .._base.types import Index, Matrix, Scalar, Vector
from .timeline import Timeline

Field = Callable[[Scalar, Vector], Vector]

_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
_GOLDEN = (5**0.5 - 1) / 2
# Past this, the squares that an analysis forms would overflow.
_BLOWN_UP = 1e100


def scattered_times(timeline: Timeline, count: int) -> Vector:
    """Even times with an irrational offset, which keeps them off the round times of jumps."""
    return timeline.t0 + timeline.length * (np.arange(count) + _GOLDEN) / count


class Floor(NamedTuple):
    """Sizes below which a state's own digits do not matter.

    A state that is nominally zero, such as a tracking error or its integral, cannot be held
    to a relative tolerance, and a fixed absolute one would depend on the units.
    """

    # What rounding in the vector field alone would produce.
    rounding: Vector
    # How much of each other state flows in during one step.
    inflow: Matrix

    def size(self, peak: Vector) -> Vector:
        return peak + self.inflow @ peak


def measure_floor(field: Field, y0: Vector, timeline: Timeline) -> Floor:
    ts = scattered_times(timeline, 16)

    def jittered(t: Scalar, jitter: Scalar) -> Vector:
        return field(t + jitter * timeline.length, y0 * (1 + jitter))

    jitters = 1e-9 * np.arange(4)
    rates = jax.lax.map(lambda t: jax.lax.map(partial(jittered, t), jitters), ts)
    noise = jnp.abs(jnp.diff(rates, n=3, axis=1))[:, 0] + 1e-16 * jnp.abs(rates[:, 0])
    noise = jnp.max(jnp.where(jnp.isfinite(noise), noise, 0.0), axis=0)
    (coupling,) = jacobian(lambda y: field(ts[0], y), y0)
    coupling = jnp.where(jnp.isfinite(coupling), jnp.abs(coupling), 0.0)
    memory = 1 / (2 * growth_rate(coupling) + 1 / timeline.length)
    step = 1 / (diagonal(coupling) + 1000 / timeline.length)
    return Floor(
        path_sum(memory * coupling) @ noise * jnp.maximum(memory, timeline.length / 100),
        step[:, None] * coupling * (1 - np.eye(len(y0))),
    )


class _State(NamedTuple):
    t: Scalar
    y: Vector
    peak: Vector
    pace: Pace
    used: Index
    attempts: Index
    code: Index
    ts: Vector
    coefficients: Array


def integrate(
    field: Callable[[Scalar, Vector, Piecewise], Vector],
    y0: Vector,
    timeline: Timeline,
    *,
    tolerance: Scalar,
    floor: Floor,
    longest: Scalar,
    capacity: int,
    stiff: bool,
) -> tuple[Piecewise, Index, Scalar]:
    """Return the solution, a `Code`, and the time that was reached.

    The last argument of `field` is the solution so far, for a delay.
    """
    shortest = 4 * timeline.margin

    def allowed(peak: Vector) -> Vector:
        return tolerance * floor.size(peak) + floor.rounding

    def advance(state: _State) -> _State:
        t, y = state.t, state.y
        pace = state.pace._replace(stride=jnp.clip(state.pace.stride, shortest, longest))
        # Stages are kept short of the break, not of the step: Kvaerno5 looks beyond its end.
        stop = timeline.next_break(t)
        t_next = pace.target(t, stop)
        past = Piecewise(state.ts, state.coefficients, state.used)
        step = take_step(
            lambda time, y: field(timeline.inside(time, t, stop), y, past),
            t, t_next, y, allowed(state.peak), tolerance, stiff,
        )  # fmt: skip
        peak = jnp.maximum(state.peak, jnp.abs(step.end))
        accept, next_pace = pace.judge(t_next - t, step.error, allowed(peak))
        # The shortest step is taken whatever its error, to get past a jump or away from zero.
        forced = pace.stride <= shortest
        accept |= forced
        finite = jnp.all(jnp.abs(step.end) < _BLOWN_UP) & jnp.all(jnp.isfinite(step.error))
        code = first_code(
            (accept & ~finite, Code.trajectory_diverged),
            (accept & (t_next >= timeline.t1), Code.successful),
            (state.used + 1 >= capacity, Code.trajectory_out_of_steps),
            (state.attempts >= 3 * capacity, Code.trajectory_out_of_steps),
            default=Code.running,
        )
        accept &= finite
        return _State(
            *select(accept, (t_next, step.end, peak), (t, y, state.peak)),
            next_pace,
            state.used + accept,
            state.attempts + 1,
            code,
            store(state.ts, state.used + 1, t_next),
            store(state.coefficients, state.used, step.path(_NODES)),
        )

    zero = jnp.zeros((), int)
    start = _State(
        timeline.t0, y0, jnp.abs(y0), Pace.start(longest / 100), zero, zero,
        first_code((timeline.length > 0, Code.running), default=Code.invalid_input),
        store(jnp.full(capacity + 1, timeline.t1), 0, timeline.t0),
        jnp.zeros((capacity, len(_NODES), len(y0))),
    )  # fmt: skip
    end = jax.lax.while_loop(lambda state: state.code == Code.running, advance, start)
    return Piecewise(end.ts, end.coefficients, jnp.maximum(end.used, 1)), end.code, end.t
