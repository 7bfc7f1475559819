"""Adaptive integration of ẏ = f(t, y, modes) through its switches, the same in any units.

The modes are held fixed during a step, so the solver only ever sees a smooth field. Afterwards the
guards are checked along the step. If one was crossed the step is cut short there, the modes change,
and any reset is applied. This is the usual method for hybrid systems, known as discontinuity
locking.

A step may have the error

    tolerance · (the largest size so far of that state, and of what flows into it) + rounding,

in which no absolute tolerance appears. Nothing here estimates the global error: `follow` does.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.results import Status, first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._numerics.dense import select, store
from .._numerics.piecewise import Piecewise, fitting_matrix, horner
from .._program.run import Switches
from .crossings import NODES, Log, cross, locate, watch
from .floor import Floor
from .stepping import Step, StepControl, Stepper
from .switched import SwitchedODE
from .timeline import Timeline

# The coefficients that are kept for each state and step.
PATH_TERMS = len(NODES)
# Past this, the squares that an analysis forms would overflow.
BLOWN_UP = 1e100


# A step shorter than this share of the horizon gets a tolerance that is tighter in proportion, down
# to the least share. A Jacobian that is a narrow spike integrates rightly only along such a path.
_SHORT_STEP, _LEAST_SHARE = 1 / 3e4, 1e-5
# Some 50 roundings. No step can be asked for more.
_TIGHTEST = 1e-14
# A state is taken to be off by this many local errors, when guards are judged.
_LOCAL_ERRORS = 10
# A flow slides without a margin if that stays within its band for this share of the horizon.
_SHORTEST_REST = 1e-5
# A crossing within the first number of gaps comes at once. Beyond the second number of such, and
# two for each guard, the flow chatters and will never get on.
_AT_ONCE, _CHATTER = 1000, 64
# After a reset, a guard takes the side that it has reached so many gaps later. A crossing may be
# found a gap late, and a bounce may be far slower than the fall.
_GAPS_TO_LEAVE = 100
# The first step, as a share of the longest; and the attempts for each step that there is room for.
_FIRST_STEP, _ATTEMPTS_PER_STEP = 0.01, 3
# The modes that the log of changes may hold in all: 32 MB for each of its two tables.
_LOG_ENTRIES = 2**22


class Trajectory(NamedTuple):
    """A solution as far as it has `reached`, with the `log` of its changes of mode."""

    solution: Piecewise
    log: Log
    # For each step, when a guard is touched, or else NaN.
    touches: Vector
    status: Index
    reached: Scalar
    # How far each state may be off.
    error: Vector

    @classmethod
    def blank(
        cls, flow: SwitchedODE, y0: Vector, timeline: Timeline, capacity: int, changes: int
    ) -> "Trajectory":
        ts = store(jnp.full(capacity + 1, timeline.t1), 0, timeline.t0)
        solution = Piecewise(ts, jnp.zeros((capacity, len(NODES), len(y0))), jnp.zeros((), int))
        changes = min(changes, _LOG_ENTRIES // flow.n_modes) if flow.n_modes else 0
        log = Log.empty(changes, len(y0), flow.n_modes)
        status = first_status((timeline.length > 0, Status.running), default=Status.invalid_input)
        touches = jnp.zeros(capacity if flow.n_modes else 0)
        return cls(solution, log, touches, status, timeline.t0, jnp.zeros(len(y0)))

    def reusing(self, other: "Trajectory") -> "Trajectory":
        """A blank one that will write over the other's steps, which saves clearing new ones."""
        own = self.solution
        return self._replace(solution=Piecewise(own.ts, other.solution.coefficients, own.count))


class _Arrival(NamedTuple):
    """What is still to be done at the time that the last step reached."""

    on_break: Flag
    # The guard that was crossed, or −1; the modes across it; and how far those of the others hold.
    guard: Index
    crossed: Vector
    hysteresis: Vector


class _State(NamedTuple):
    y: Vector
    modes: Vector
    arrival: _Arrival
    # The last break or change of modes.
    knot: Scalar
    # How many crossings in a row have each come at once after the one before.
    hurried: Index
    peak: Vector
    stepper: Stepper
    path: Trajectory


def _held_rate(flow: SwitchedODE, t: Scalar, y: Vector, modes: Vector, past: Piecewise) -> Vector:
    rate = flow.rate(t, y, modes, past)
    if not flow.n_modes:
        return rate
    # A piece need not be defined beyond its guard, where a trial stage may look.
    return jax.lax.cond(jnp.isfinite(rate).all(), lambda: rate, lambda: flow.rate(t, y, None, past))


def _arrive(flow: SwitchedODE, timeline: Timeline, state: _State) -> tuple[Vector, Vector]:
    """The state and the modes after the events at this time."""
    t, past = state.path.reached, state.path.solution
    on_break, guard, crossed, hysteresis = state.arrival
    y = jnp.where(
        on_break, flow.at_time(t, state.y), flow.at_crossing(t, state.y, state.modes, crossed)
    )
    if not flow.n_modes:
        return y, crossed
    was_reset, sliding = (y != state.y).any(), flow.slides(crossed)
    # A guard that a reset has turned round, or that is tied, takes the side that it now moves to.
    turned = (crossed != state.modes) & was_reset & ~on_break
    afresh, held = on_break | was_reset, crossed
    if sliding is not None:  # If it is still to slide, it comes back by a crossing.
        held, hysteresis = flow.released(crossed), jnp.where(sliding, 0.0, hysteresis)

    def modes_after(ahead: Scalar) -> Vector:
        pushed = jnp.where(jnp.isfinite(rate), y + ahead * rate, y)
        return flow.guards(
            t + timeline.margin + ahead, pushed, held, jnp.where(turned, 0.0, hysteresis), past
        ).modes

    rate = flow.rate(t + timeline.margin, y, None, past)
    ahead = jnp.minimum(_GAPS_TO_LEAVE * timeline.gap, (timeline.next_break(t) - t) / 2)
    here, later = jax.lax.map(modes_after, ahead * np.arange(2))
    settled = jnp.where(turned | (here == 0), later, here)
    settled = jnp.where(on_break, flow.placed(t, state.y, y, settled), settled)
    if sliding is None:
        return y, jnp.where(afresh, settled, crossed)
    return jax.lax.cond(
        afresh,
        lambda: (y, settled),
        lambda: flow.captured(t, y, state.modes, crossed, guard, state.path.error),
    )


def _cut_short(
    flow: SwitchedODE,
    timeline: Timeline,
    state: _State,
    end: Scalar,
    stop: Scalar,
    path: Matrix,
    error: Vector,
) -> tuple[Scalar, _Arrival, Scalar, Flag]:
    """The share of a step before any crossing, what awaits there, and the last two of `_Kept`."""
    t, modes, gap = state.path.reached, state.modes, timeline.gap
    width = end - t

    def guards(time: Scalar, *rest: Vector | None) -> Switches:
        return flow.guards(timeline.inside(time, t, stop), *rest, state.path.solution)  # type: ignore[arg-type,call-arg]

    seen = watch(guards, t, width, path, modes, error)
    # If the step ends on a break, the modes hold there unless a guard is clearly beyond its band.
    hysteresis = 4 * seen.band + jnp.maximum(-seen.final, 0.0) + 4 * seen.speed * gap
    whole = jnp.ones(()), _Arrival(end >= stop, jnp.full((), -1, int), modes, hysteresis)

    def shorten() -> tuple[Scalar, _Arrival]:
        root = t + width * locate(guards, t, width, path, modes, seen)
        time = jnp.maximum(root, jnp.maximum(state.knot + gap, t + 4 * timeline.margin))
        ts = time + gap * np.array([0.0, 0.5])
        ys = horner(path, 2 * (ts[:, None] - t) / width - 1)
        guard, crossed, hysteresis = cross(guards, ts, ys, modes, seen, error)
        # A crossing too close to a break is left for the step after it.
        real = (time <= end) & (time < stop - gap)
        guard = jnp.where((crossed != modes).any(), guard, -1)
        return select(
            real,
            ((time - t) / width, _Arrival(jnp.array(False), guard, crossed, hysteresis)),
            whole,
        )

    share, arrival = jax.lax.cond(seen.violated.any(), shorten, lambda: whole)
    touch = jnp.where(seen.touch <= share, t + width * seen.touch, jnp.nan)
    sliding = flow.slides(modes)
    marginal = jnp.array(False) if sliding is None else (seen.rests & sliding).any()
    return share, arrival, touch, marginal & (share * width > _SHORTEST_REST * timeline.length)


def _settle(flow: SwitchedODE, timeline: Timeline, state: _State) -> _State:
    """Apply what is due at the time that was reached, and log any change of modes."""
    arrival, log = state.arrival, state.path.log
    due = arrival.on_break | (arrival.guard >= 0)
    y, modes = jax.lax.cond(due, partial(_arrive, flow, timeline, state), lambda: state[:2])
    if flow.n_modes:
        changed = (modes != state.modes).any() | (arrival.guard >= 0)
        log = log.added(changed, state.path.reached, state.y, modes, arrival.guard, arrival.crossed)
    return state._replace(
        y=y,
        modes=modes,
        arrival=_Arrival(jnp.array(False), jnp.full((), -1, int), modes, arrival.hysteresis),
        knot=jnp.where(due, state.path.reached, state.knot),
        hurried=jnp.where(
            state.path.reached < state.knot + _AT_ONCE * timeline.gap,
            state.hurried + (arrival.guard >= 0),
            0,
        ),
        peak=jnp.maximum(state.peak, jnp.abs(y)),
        path=state.path._replace(log=log),
    )


class _Kept(NamedTuple):
    """The part of a step that comes before any crossing."""

    end: Scalar
    y: Vector
    polynomial: Matrix
    arrival: _Arrival
    # Its entry of `Trajectory.touches`, and whether it slides without a margin.
    touch: Scalar | None = None
    marginal: Flag | bool = False


def _up_to_a_crossing(
    flow: SwitchedODE, timeline: Timeline, state: _State, step: Step, end: Scalar, error: Vector
) -> _Kept:
    t, y, path = state.path.reached, state.y, step.path(NODES)
    stop = timeline.next_break(t)
    if not flow.n_modes:
        return _Kept(end, step.end, path, state.arrival._replace(on_break=end >= stop))
    share, *found = _cut_short(flow, timeline, state, end, stop, path, error)
    values = horner(path, 2 * share * NODES[:, None] - 1)
    shorter = fitting_matrix(NODES) @ (values - y) + np.eye(len(NODES), 1) * y
    kept = select(share < 1, (t + share * (end - t), values[-1], shorter), (end, step.end, path))
    return _Kept(*kept, *found)  # type: ignore[arg-type]


def integrate(
    flow: SwitchedODE,
    y0: Vector,
    timeline: Timeline,
    *,
    tolerance: Scalar,
    floor: Floor,
    longest: Scalar,
    blank: Trajectory,
    stiff: bool,
) -> Trajectory:
    """Solve from y0 across the timeline. `blank` has the room for its steps and changes of mode.

    The shortest step is taken whatever its error, to get past a jump that has no guard or away from
    zero. Whoever needs more than the state's value must look for such jumps.
    """
    shortest, capacity = 4 * timeline.margin, len(blank.solution.coefficients)
    changes = len(blank.log.ts) - 1

    def allowed(peak: Vector, width: Scalar) -> Vector:
        share = jnp.clip(width / (_SHORT_STEP * timeline.length), _LEAST_SHARE, 1.0)
        return jnp.maximum(share * tolerance, _TIGHTEST) * floor.size(peak) + floor.rounding

    def advance(state: _State) -> _State:
        if flow.n_modes or flow.has_events:
            state = _settle(flow, timeline, state)
        t, past, log = state.path.reached, state.path.solution, state.path.log
        stepper, stop = state.stepper.limited(longest, shortest), timeline.next_break(t)
        end, stride = stepper.control.target(t, stop), stepper.control.stride

        def field(time: Scalar, y: Vector) -> Vector:
            # Stages are kept short of the break, not of the step: Kvaerno5 looks beyond its end.
            return _held_rate(flow, timeline.inside(time, t, stop), y, state.modes, past)

        def allowed_at(y: Vector) -> Vector:
            return allowed(jnp.maximum(state.peak, jnp.abs(y)), stride)

        forced = stride <= shortest
        accepted, step, stepper = stepper.attempt(
            field, t, end, state.y, allowed_at, tolerance, stiff, force=forced
        )
        peak = jnp.maximum(state.peak, jnp.abs(step.end))
        error = _LOCAL_ERRORS * allowed(peak, timeline.length)
        kept = _up_to_a_crossing(flow, timeline, state, step, end, error)
        diverged = jnp.where(accepted, ~jnp.all(jnp.abs(step.end) < BLOWN_UP), forced)
        status = first_status(
            (diverged, Status.trajectory_diverged),
            (accepted & kept.marginal, Status.sliding),
            (accepted & (kept.end >= timeline.t1), Status.successful),
            ((flow.n_modes > 0) & (log.used >= changes), Status.too_many_events),
            (state.hurried > _CHATTER + 2 * flow.n_modes, Status.too_many_events),
            (past.count + 1 >= capacity, Status.trajectory_out_of_steps),
            (stepper.attempts > _ATTEMPTS_PER_STEP * capacity, Status.trajectory_out_of_steps),
            default=Status.running,
        )
        accepted &= ~diverged

        # The next slot is always written, and counted only if the step is accepted.
        solution = Piecewise(
            store(past.ts, past.count + 1, kept.end),
            store(past.coefficients, past.count, kept.polynomial),
            past.count + accepted,
        )
        touches = state.path.touches
        if kept.touch is not None:
            touches = store(touches, past.count, kept.touch)
        interrupted = kept.arrival.on_break | (kept.arrival.guard >= 0) | (kept.y != step.end).any()
        # A delay reads the steps so far, so its field changes with each of them.
        stepper = stepper.restarted(accepted & (interrupted | flow.reads_past))
        reached, y, peak, arrival = select(
            accepted,
            (kept.end, kept.y, peak, kept.arrival),
            (t, state.y, state.peak, state.arrival),
        )
        path = Trajectory(solution, log, touches, status, reached, error)
        return _State(y, state.modes, arrival, state.knot, state.hurried, peak, stepper, path)

    # The start counts as a break, where the modes are first decided.
    unknown = jnp.full(flow.n_modes, jnp.nan, float)
    start = _State(
        y=y0,
        modes=unknown,
        arrival=_Arrival(jnp.array(True), jnp.full((), -1, int), unknown, jnp.zeros(flow.n_modes)),
        knot=timeline.t0,
        hurried=jnp.zeros((), int),
        peak=jnp.abs(y0),
        stepper=Stepper.start(StepControl.start(_FIRST_STEP * longest), len(y0)),
        path=blank,
    )
    found = jax.lax.while_loop(
        lambda state: state.path.status == Status.running, advance, start
    ).path
    ts, coefficients, count = found.solution.ts, found.solution.coefficients, found.solution.count
    return found._replace(solution=Piecewise(ts, coefficients, jnp.maximum(count, 1)))
