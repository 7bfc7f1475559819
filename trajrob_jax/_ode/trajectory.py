"""Adaptive integration of a trajectory, with error control that is the same in any units."""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.results import Code, first_code
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._numerics.dense import diagonal, growth_rate, path_sum, select, store
from .._numerics.piecewise import Piecewise, fitting_matrix, horner
from .._program.run import Switches
from .crossings import NODES, Log, cross, locate, watch
from .stepping import FirstStage, Pace, take_step
from .timeline import Timeline

Field = Callable[[Scalar, Vector], Vector]

_GOLDEN = (5**0.5 - 1) / 2
# Past this, the squares that an analysis forms would overflow.
BLOWN_UP = 1e100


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
    coupling = jax.jacfwd(partial(field, ts[0]))(y0)
    coupling = jnp.where(jnp.isfinite(coupling), jnp.abs(coupling), 0.0)
    memory = 1 / (2 * growth_rate(coupling) + 1 / timeline.length)
    step = 1 / (diagonal(coupling) + 1000 / timeline.length)
    return Floor(
        path_sum(memory * coupling) @ noise * jnp.maximum(memory, timeline.length / 100),
        step[:, None] * coupling * (1 - np.eye(len(y0))),
    )


class Flow(eqx.Module):
    """An ODE with modes, which are held between crossings of their guards, and with resets.

    `past` is the solution so far, for a delay.
    """

    @property
    def n_modes(self) -> int:
        return 0

    @property
    def has_events(self) -> bool:
        return False

    @property
    def reads_past(self) -> bool:
        return False

    @abc.abstractmethod
    def rate(
        self, t: Scalar, y: Vector, modes: Vector | None, past: Piecewise | None = None
    ) -> Vector:
        """With no `modes`, each switch decides for itself."""

    def guards(
        self,
        t: Scalar,
        y: Vector,
        modes: Vector,
        allowance: Vector | None,
        past: Piecewise | None = None,
    ) -> Switches:
        return Switches.joined([])

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        return y

    def at_crossing(self, t: Scalar, y: Vector, before: Vector, after: Vector) -> Vector:
        return y


class Path(NamedTuple):
    solution: Piecewise
    log: Log
    # For each step: whether a guard rests, and when one is touched or else NaN.
    near: Matrix
    code: Index
    reached: Scalar
    # How far each state may be off.
    error: Vector

    @classmethod
    def blank(
        cls, flow: Flow, y0: Vector, timeline: Timeline, capacity: int, changes: int
    ) -> "Path":
        ts = store(jnp.full(capacity + 1, timeline.t1), 0, timeline.t0)
        solution = Piecewise(ts, jnp.zeros((capacity, len(NODES), len(y0))), jnp.zeros((), int))
        log = Log.empty(changes if flow.n_modes else 0, len(y0), flow.n_modes)
        code = first_code((timeline.length > 0, Code.running), default=Code.invalid_input)
        near = jnp.zeros((capacity if flow.n_modes else 0, 2))
        return cls(solution, log, near, code, timeline.t0, jnp.zeros(len(y0)))


class _Arrival(NamedTuple):
    """What is still to be done at the time that the last step reached."""

    on_break: Flag
    # The guard that was crossed, or −1; the modes across it; and how far those of the others hold.
    guard: Index
    crossed: Vector
    allowance: Vector


class _State(NamedTuple):
    y: Vector
    modes: Vector
    arrival: _Arrival
    # The last break or change of modes.
    knot: Scalar
    peak: Vector
    pace: Pace
    slope: FirstStage
    attempts: Index
    path: Path


def _held_rate(flow: Flow, t: Scalar, y: Vector, modes: Vector, past: Piecewise) -> Vector:
    rate = flow.rate(t, y, modes, past)
    if not flow.n_modes:
        return rate
    # A piece need not be defined beyond its guard, where a trial stage may look.
    return jax.lax.cond(jnp.isfinite(rate).all(), lambda: rate, lambda: flow.rate(t, y, None, past))


def _arrive(flow: Flow, timeline: Timeline, state: _State) -> tuple[Vector, Vector]:
    """The state and the modes after the events at this time."""
    (t, past), (on_break, _, crossed, allowance) = (
        (state.path.reached, state.path.solution),
        state.arrival,
    )
    y = jnp.where(
        on_break, flow.at_time(t, state.y), flow.at_crossing(t, state.y, state.modes, crossed)
    )
    if not flow.n_modes:
        return y, crossed
    # A guard that an update has turned round takes the side that it now moves to.
    turned = (crossed != state.modes) & (y != state.y).any()
    ahead = jnp.minimum(timeline.gap, (timeline.next_break(t) - t) / 2)
    pushed = y + ahead * flow.rate(t + timeline.margin, y, None, past)
    pushed = jnp.where(jnp.isfinite(pushed) & (on_break | turned.any()), pushed, y)
    settled = flow.guards(t + ahead, pushed, crossed, jnp.where(turned, 0.0, allowance), past).modes
    return y, jnp.where(on_break | turned.any(), settled, crossed)


def _cut_short(
    flow: Flow,
    timeline: Timeline,
    state: _State,
    end: Scalar,
    stop: Scalar,
    path: Matrix,
    error: Vector,
) -> tuple[Scalar, _Arrival, Vector]:
    """The share of a step that comes before any crossing, what awaits there, and its `near`."""
    t, modes, gap = state.path.reached, state.modes, timeline.gap
    width = end - t

    def guards(time: Scalar, *rest: Vector | None) -> Switches:
        return flow.guards(timeline.inside(time, t, stop), *rest, state.path.solution)  # type: ignore[arg-type,call-arg]

    seen = watch(guards, t, width, path, modes, error)
    allowance = 4 * seen.band + jnp.maximum(-seen.final, 0.0) + 4 * seen.speed * gap
    whole = jnp.ones(()), _Arrival(end >= stop, jnp.full((), -1, int), modes, allowance)

    def shorten() -> tuple[Scalar, _Arrival]:
        root = t + width * locate(guards, t, width, path, modes, seen)
        time = jnp.maximum(root, jnp.maximum(state.knot + gap, t + 4 * timeline.margin))
        ts = time + gap * np.array([0.0, 0.5])
        ys = horner(path, 2 * (ts[:, None] - t) / width - 1)
        guard, crossed, allowance = cross(guards, ts, ys, modes, seen, error)
        # A crossing too close to a break is left for the step after it.
        real = (time <= end) & (time < stop - gap)
        guard = jnp.where((crossed != modes).any(), guard, -1)
        return select(
            real, ((time - t) / width, _Arrival(jnp.array(False), guard, crossed, allowance)), whole
        )

    share, arrival = jax.lax.cond(seen.violated.any(), shorten, lambda: whole)
    touch = jnp.where(seen.touch <= share, t + width * seen.touch, jnp.nan)
    rests = seen.rests & (share * width > 1e-6 * timeline.length)
    return share, arrival, jnp.stack([rests, touch]).astype(float)


def integrate(
    flow: Flow,
    y0: Vector,
    timeline: Timeline,
    *,
    tolerance: Scalar,
    floor: Floor,
    longest: Scalar,
    capacity: int,
    changes: int,
    stiff: bool,
) -> Path:
    """There is room for `capacity` steps and for `changes` of mode.

    The shortest step is taken whatever its error, to get past a jump that has no guard or away
    from zero. Whoever needs more than the state's value must look for such jumps.
    """
    shortest = 4 * timeline.margin

    def allowed(peak: Vector, width: Scalar) -> Vector:
        # A Jacobian that is a narrow spike integrates rightly only along an accurate slope.
        share = jnp.clip(3e4 * width / timeline.length, 1e-5, 1.0)
        return jnp.maximum(share * tolerance, 1e-14) * floor.size(peak) + floor.rounding

    def settle(state: _State) -> _State:
        arrival, log = state.arrival, state.path.log
        due = arrival.on_break | (arrival.guard >= 0)
        y, modes = jax.lax.cond(due, partial(_arrive, flow, timeline, state), lambda: state[:2])
        if flow.n_modes:
            changed = (modes != state.modes).any() | (arrival.guard >= 0)
            log = log.added(
                changed, state.path.reached, state.y, modes, arrival.guard, arrival.crossed
            )
        return state._replace(
            y=y,
            modes=modes,
            arrival=_Arrival(jnp.array(False), jnp.full((), -1, int), modes, arrival.allowance),
            knot=jnp.where(due, state.path.reached, state.knot),
            peak=jnp.maximum(state.peak, jnp.abs(y)),
            path=state.path._replace(log=log),
        )

    def advance(state: _State) -> _State:
        if flow.n_modes or flow.has_events:
            state = settle(state)
        t, y, (past, log, near, *_) = state.path.reached, state.y, state.path
        pace = state.pace._replace(stride=jnp.clip(state.pace.stride, shortest, longest))
        # Stages are kept short of the break, not of the step: Kvaerno5 looks beyond its end.
        stop = timeline.next_break(t)
        end = pace.target(t, stop)
        step = take_step(
            lambda time, y: _held_rate(flow, timeline.inside(time, t, stop), y, state.modes, past),
            t, end, y, allowed(state.peak, pace.stride), tolerance, stiff, state.slope,
        )  # fmt: skip
        y_end, path = step.end, step.path(NODES)
        peak = jnp.maximum(state.peak, jnp.abs(y_end))
        accept, next_pace = pace.judge(end - t, step.error, allowed(peak, pace.stride))
        accept |= pace.stride <= shortest
        finite = jnp.all(jnp.abs(y_end) < BLOWN_UP) & jnp.all(jnp.isfinite(step.error))
        arrival, error = (
            state.arrival._replace(on_break=end >= stop),
            10 * allowed(peak, timeline.length),
        )
        if flow.n_modes:
            share, arrival, closeness = _cut_short(flow, timeline, state, end, stop, path, error)
            values = horner(path, 2 * share * NODES[:, None] - 1)
            shorter = fitting_matrix(NODES) @ (values - y) + np.eye(len(NODES), 1) * y
            end, y_end, path = select(
                share < 1, (t + share * (end - t), values[-1], shorter), (end, y_end, path)
            )
            near = store(near, past.count, closeness)
        code = first_code(
            (accept & ~finite, Code.trajectory_diverged),
            (accept & (end >= timeline.t1), Code.successful),
            ((flow.n_modes > 0) & (log.used >= changes), Code.too_many_events),
            (past.count + 1 >= capacity, Code.trajectory_out_of_steps),
            (state.attempts >= 3 * capacity, Code.trajectory_out_of_steps),
            default=Code.running,
        )
        accept &= finite
        ts, coefficients = (
            store(past.ts, past.count + 1, end),
            store(past.coefficients, past.count, path),
        )
        # A delay reads the steps so far, so its field changes with each of them.
        smooth = ~arrival.on_break & (arrival.guard < 0) & (y_end == step.end).all()
        slope = state.slope.after(accept, step, smooth & (not flow.reads_past))
        end, y, peak, arrival = select(
            accept, (end, y_end, peak, arrival), (t, y, state.peak, state.arrival)
        )
        found = Path(Piecewise(ts, coefficients, past.count + accept), log, near, code, end, error)
        return _State(
            y, state.modes, arrival, state.knot, peak, next_pace, slope, state.attempts + 1, found
        )

    unknown = jnp.full(flow.n_modes, jnp.nan, float)
    arrival = _Arrival(jnp.array(True), jnp.full((), -1, int), unknown, jnp.zeros(flow.n_modes))
    start = _State(
        y0, unknown, arrival, timeline.t0, jnp.abs(y0), Pace.start(longest / 100),
        FirstStage.unknown(len(y0)), jnp.zeros((), int),
        Path.blank(flow, y0, timeline, capacity, changes),
    )  # fmt: skip
    found = jax.lax.while_loop(lambda state: state.path.code == Code.running, advance, start).path
    ts, coefficients, count = found.solution.ts, found.solution.coefficients, found.solution.count
    return found._replace(solution=Piecewise(ts, coefficients, jnp.maximum(count, 1)))
