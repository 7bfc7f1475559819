"""The times that no step may cross: events, knots of interpolants, and switches in time alone.

A switch such as `t < 1.5` does not depend on the state, so it is found before any integration. The
modes of all such switches are sampled across the horizon, and each change is bisected. The time T
of a switch moves with the parameters p so as to keep its slack g at zero: δT = −g_p·δp / g_t.

A cubic table that is read at some function of time is such a switch too. Its mode is the span of
samples that it is in, so that steps stop only where one polynomial does not describe them.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from .._base import checks
from .._base.types import Index, Scalar, Vector
from .._compiler.members import as_unit
from .._compiler.tracing import no_tangent, split_moving
from .._ltv.ltv import SPAN_TOLERANCE
from .._model.traced import TracedModel
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import Piecewise
from .._numerics.spans import stops
from .._ode.crossings import pseudo_random
from .._ode.fit import ORDER
from .._ode.timeline import Timeline
from .._program.code import TIME, Program
from .._program.run import Switches, Values, count_modes, run_switched, signals_of
from .._program.survey import survey

# The modes are sampled at least this often, which sees any pulse a thousandth of the horizon wide.
_CELLS = 1280
# Room for switches in time, beyond one for each sample of a table.
_SPARE_SWITCHES = 2048
# Away from a switch, the stride of the samples grows back by this factor.
_STRIDE_GROWTH = 1.2
# For a derivative, switches that coincide are moved apart by up to this share of the horizon. That
# is far more than their rounding, and far too little to change a bound.
_APART = 1e-9
# Switches are differentiated this many at a time, so that the unused room is skipped.
_CHUNK = 32


class Breaks(NamedTuple):
    timeline: Timeline
    # The first break for which there was no room, or `inf`.
    overflow: Scalar


def _room_for_switches(programs: Sequence[Program]) -> int:
    """`jnp.interp` has a switch at each of its samples."""
    if not any(count_modes(program, TIME) for program in programs):
        return 0
    read = {x.shape for program in programs for s in _signal_shapes(program) for x in s}
    shapes = (array.shape for program in programs for array in program.arrays)
    return _SPARE_SWITCHES + max(
        (shape[0] for shape in shapes if len(shape) == 1 and shape not in read), default=0
    )


def _signal_shapes(program: Program) -> list[list[Any]]:
    return [[program.code.shapes[x] for x in one] for one in survey(program.code).lookups]


def count_knots(model: TracedModel, others: Sequence[Program] = ()) -> int:
    """About how many breaks there can be, besides timed events."""
    programs = [model.flow, *others]
    knots = sum(one[0].size for program in programs for one in _signal_shapes(program))
    return len(model.jump_ts) + knots + max(_room_for_switches(programs) - _SPARE_SWITCHES, 0)


def find_breaks(model: TracedModel, others: Sequence[Program] = (), room: int = 0) -> Breaks:
    """`others` are further functions of time. There is `room` for at least so many switches."""
    programs, span = [model.flow, *others], model.span
    known, overflow = [model.jump_ts], jnp.full((), jnp.inf)
    if capacity := _room_for_switches(programs):
        # First, so that a switch, which has a derivative, is preferred to an equal `jump_ts`.
        times, overflow = _switch_times(max(capacity, room), programs, lax.stop_gradient(span))
        known.insert(0, times)
    for event, slots in zip(model.timed, model.slots, strict=True):
        times, beyond = event._times(span, slots)
        known.insert(0, times)
        late = beyond < span.t1 - span.end_zone
        overflow = jnp.minimum(overflow, jnp.where(late, lax.stop_gradient(beyond), jnp.inf))
    for signal in (signal for program in programs for signal in signals_of(program)):
        # Each knot of an adaptive mesh has a reason.
        adaptive = signal.coefficients.shape[1] == ORDER
        known.append(jnp.where(adaptive or _needed_knots(signal), signal.ts, jnp.inf))
    return Breaks(Timeline.over(model.t0, model.t1, jnp.concatenate(known)), overflow)


@jax.custom_jvp
def _needed_knots(signal: Piecewise) -> Bool[Array, " knots"]:
    return as_unit(partial(stops, signal, SPAN_TOLERANCE))


@partial(_needed_knots.defjvp, symbolic_zeros=True)
def _needed_knots_jvp(primals: Any, _: Any) -> Any:
    """However smooth a signal is, its derivative in one sample is not: every knot is needed.

    JAX does not come here for a signal that is held fixed.
    """
    marks = jnp.ones(primals[0].ts.shape, bool)
    return marks, no_tangent(marks)


def _spans_of(program: Program) -> list[tuple[np.ndarray, Vector]]:
    """For each constant cubic table: which modes are its intervals, and the span of each."""
    found, values, spans = survey(program.code), Values(program), []
    for site, op in enumerate(found.ops):
        is_mine = found.site[TIME] == site
        if op.params.get("smooth") and is_mine.any() and all(x in values for x in op.inputs[:3]):
            ts, terms, count = (jnp.asarray(values[x]) for x in op.inputs[:3])
            signal = Piecewise(ts, terms, count)
            spans.append((is_mine, jnp.cumsum(_needed_knots(signal)) * 1.0))
    return spans


def _switches(programs: list[Program], t: Scalar, spans: Any = None) -> Switches:
    """The switches in time alone, of all the programs. The other inputs do not matter."""

    def of(i: int, program: Program) -> Switches:
        rest = [np.zeros(program.code.shapes[x].shape) for x in program.code.body.inputs[1:]]
        found = run_switched(program, (t, *rest), group=TIME)[1]
        for is_mine, span in () if spans is None else spans[i]:
            found = found._replace(
                modes=jnp.where(is_mine, span[found.modes.astype(int)], found.modes)
            )
        return found

    return Switches.joined([of(i, p) for i, p in enumerate(programs) if count_modes(p, TIME)])


class _March(NamedTuple):
    """The modes hold up to `low`. They differ at `high`, unless that is `inf`."""

    low: Scalar
    modes: Vector
    high: Scalar
    beyond: Vector
    stride: Scalar
    used: Index
    times: Vector
    guards: Any


def _march(capacity: int, programs: list[Program], span: Timeline) -> _March:
    """Each pass looks one stride ahead, or halves the bracket of a change that it has seen."""
    longest, end = span.length / _CELLS, span.t1 - span.margin
    spans = [_spans_of(program) for program in programs]

    def advance(state: _March) -> _March:
        searching, first = jnp.isinf(state.high), jnp.isnan(state.modes[0])
        ahead = jnp.minimum(state.low + ~first * state.stride, end)
        t = jnp.where(searching, ahead, (state.low + state.high) / 2)
        modes = _switches(programs, t, spans).modes
        modes = jnp.where(jnp.isnan(modes), 0.5, modes)
        low, modes, high, beyond = select(
            first | (modes == state.modes).all(),
            (t, modes, state.high, state.beyond),
            (state.low, state.modes, t, modes),
        )
        found = high - low <= span.margin / 4
        since = low - jnp.where(
            state.used > 0, pick(state.times, jnp.maximum(state.used - 1, 0)), -jnp.inf
        )
        new = found & (since > span.margin)
        # A switch that has just come twice in a short time may well do so again.
        stride = jnp.where(new, since / 2, state.stride * jnp.where(searching, _STRIDE_GROWTH, 1.0))
        return _March(
            *select(found, (high, beyond, jnp.full((), jnp.inf)), (low, modes, high)),
            beyond,
            jnp.clip(stride, span.gap, longest),
            state.used + new,
            store(state.times, state.used, jnp.where(new, low, jnp.inf)),
            store(state.guards, state.used, jnp.argmax(modes != beyond)),
        )

    unknown = jnp.full(sum(count_modes(program, TIME) for program in programs), jnp.nan)
    start = _March(
        low=span.t0 + span.margin,
        modes=unknown,
        high=jnp.full((), jnp.inf),
        beyond=unknown,
        stride=longest / 2**0.5,  # Irrational, to keep the samples off the round times of switches.
        used=jnp.zeros((), int),
        times=jnp.full(capacity + 1, jnp.inf),
        guards=jnp.zeros(capacity + 1, int),
    )
    return lax.while_loop(lambda s: (s.low < end) & (s.used <= capacity), advance, start)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _switch_times(capacity: int, programs: list[Program], span: Timeline) -> tuple[Vector, Scalar]:
    """The times, then `inf`; and the first for which there was no room."""
    times = as_unit(lambda: _march(capacity, programs, span).times)
    return times[:-1], times[-1]


@partial(_switch_times.defjvp, symbolic_zeros=True)
def _switch_times_jvp(capacity: int, primals: Any, tangents: Any) -> Any:
    """A switch moves so as to keep its slack at zero."""
    programs, span = primals
    times, guards = as_unit(lambda: _march(capacity, programs, span)[-2:])
    with_moving, (values, moved) = split_moving(programs, tangents[0])
    real = jnp.isfinite(times)

    def shift(t: Scalar, guard: Index, exists: Any) -> Scalar:
        def slack(values: list[Any], t: Scalar) -> Scalar:
            return _switches(with_moving(values), t).slack[guard]

        rate = jax.jvp(partial(slack, values), (t,), (jnp.ones(()),))[1]
        usable = exists & (jnp.abs(rate) > 0) & jnp.isfinite(rate)
        masked = [jnp.where(usable, tangent, 0.0) for tangent in moved]
        change = jax.jvp(lambda values: slack(values, t), (values,), (masked,))[1]
        return change * jnp.where(usable, -1 / rate, 0.0)

    def shifts(chunk: Any) -> Vector:
        work = partial(lax.map, lambda one: shift(*one))
        return lax.cond(chunk[2][0], work, lambda _: jnp.zeros(len(chunk[0])), chunk)

    at = jnp.where(real, times, times[0]), guards, real
    chunks = [jnp.pad(x[:-1], (0, -capacity % _CHUNK)).reshape(-1, _CHUNK) for x in at]
    slopes = as_unit(lambda: lax.map(jax.checkpoint(shifts), chunks).ravel())
    return (times[:-1], times[-1]), (slopes[:capacity], SymbolicZero(jax.typeof(times[-1])))


def untied(model: TracedModel, room: int) -> TracedModel:
    """The model; or under a derivative, with its switches in time moved off each other.

    Breaks that coincide share one knot, which can move with only one of them. With a sliver of an
    interval between them, each has its own derivative.
    """
    capacity = _room_for_switches([model.flow])
    if not capacity or not checks.is_traced(model.flow):
        return model
    frozen = lax.stop_gradient(model)
    return dataclasses.replace(model, flow=_untied(max(capacity, room), model.flow, frozen))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _untied(capacity: int, flow: Program, model: TracedModel) -> Program:
    return flow


@partial(_untied.defjvp, symbolic_zeros=True)
def _untied_jvp(capacity: int, primals: Any, tangents: Any) -> Any:
    flow, model = primals
    with_moving, (values, _) = split_moving(flow, tangents[0])
    if not values:
        return flow, tangents[0]
    changes = as_unit(lambda: _separating_change(capacity, model, with_moving, values))
    return with_moving([x + change for x, change in zip(values, changes, strict=True)]), tangents[0]


def _separating_change(
    capacity: int, model: TracedModel, with_moving: Any, values: list[Array]
) -> list[Array]:
    """A seeded change of those parameters that move a switch which coincides with another break."""
    span, flow = model.span, with_moving(values)
    found = _march(capacity, [flow], span)

    def visit(i: Index, most: list[Array]) -> list[Array]:
        t = pick(found.times, i)
        before, after = lax.map(
            lambda time: _switches([flow], time).modes, t + span.margin * np.array([-4.0, 4.0])
        )
        changed = before != after
        is_tied = (changed.sum() > 1) | jnp.array(
            [False, *(fires for fires, _ in model.due(t - span.margin))]
        ).any()

        def slack(values: list[Array], t: Scalar, guard: Index) -> Scalar:
            return pick(_switches([with_moving(values)], t).slack, guard)

        def widen(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            left, most = state
            guard = jnp.argmax(left)
            in_values, in_time = jax.grad(slack, (0, 1))(values, t, guard)
            speeds = (jnp.nan_to_num(jnp.abs(x / in_time), posinf=0.0) for x in in_values)
            return store(left, guard, False), [*map(jnp.maximum, most, speeds)]

        return lax.while_loop(lambda state: state[0].any(), widen, (changed & is_tied, most))[1]

    # How fast each parameter moves the switch that it moves most.
    speeds = lax.fori_loop(0, jnp.minimum(found.used, capacity), visit, [0 * x for x in values])
    return [
        jnp.where(x > 0, _APART * span.length / x, 0.0) * pseudo_random(x.size, i).reshape(x.shape)
        for i, x in enumerate(speeds)
    ]
