"""The model as the user wrote it, in an integrator that knows nothing of its switches.

No guard is located and no mode is held here. Each switch decides for itself at each stage, so a
step across a jump fails its error test and shrinks, as in any stock solver. A step in which a
`When` changes sign is shortened until the time is known. Only the single step, and the times of the
timed events, are shared with `linearize`.

On a sliding stretch such a solver chatters without end. So the shortest step, which is taken
whatever its error, grows once a run has used up its share of attempts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Flag, Index, Scalar, Vector
from .._model.traced import TracedModel
from .._numerics.dense import select
from .._ode.stepping import StepControl, Stepper, resolution
from .._ode.timeline import Timeline
from .._program.run import run

# The shortest step at first, as a share of `resolution`: some 50 roundings.
_SHORTEST = 0.1
# A step toward a `When` goes this far short of where its guard is expected to be zero, as a share.
_SHORT_OF_ZERO = 1e-3
# A run is given up after this many times its `patience`.
_MOST_PATIENCE = 8
# Of the implicit solver's iteration.
_ITERATION_TOLERANCE = 1e-10


def outputs_of(model: TracedModel, t: Scalar, point: Vector) -> list[Vector]:
    """ẋ, v and e at (x, w, δd)."""
    return run(model.flow, *model.inputs(t, point))[:3]


def after_timed_events(model: TracedModel, t: Scalar, x: Vector) -> Vector:
    for event, (fires, time) in zip(model.timed, model.due(t), strict=True):
        x = jnp.where(fires, run(event.update, time, x)[0], x)
    return x


class Effort(NamedTuple):
    # The error that a step may make in each entry.
    allowed: Vector
    longest: Scalar
    # After this many attempts a run is taken to chatter, and takes steps of this length.
    patience: Index
    fixed_step: Scalar


class Run(NamedTuple):
    """y is the state, and then any integrals of the caller's."""

    t: Scalar
    y: Vector
    # The last break, and whether its events are still to come.
    knot: Scalar
    on_break: Flag
    # The sign of each `When`'s guard, which is 0 until it is clear of a firing; and when that was.
    sides: Vector
    fired: Vector
    stepper: Stepper
    # The largest change of each entry in a step that was taken in spite of its error.
    noise: Vector

    @classmethod
    def start(
        cls, model: TracedModel, t: Scalar, y: Vector, on_break: Flag, stride: Scalar
    ) -> "Run":
        directions = np.array([event.direction for event in model.guarded], float)
        sides = jnp.sign(model.guard_values(t, y[: model.sizes.x]))
        sides = jnp.where((sides == 0) & (t == model.t0), -directions, sides)
        never = jnp.full(len(sides), -jnp.inf, float)
        stepper = Stepper.start(StepControl.start(stride), len(y))
        return cls(t, y, t, on_break, sides, never, stepper, jnp.zeros(len(y)))


def _with_timed_events(model: TracedModel, now: Run) -> Run:
    """A guard that an update throws across zero does not fire."""
    n, t = model.sizes.x, now.t
    x = after_timed_events(model, t, now.y[:n])
    old, new = (jnp.sign(model.guard_values(t, state)) for state in (now.y[:n], x))
    return now._replace(y=jnp.append(x, now.y[n:]), sides=jnp.where(new == old, now.sides, new))


def _with_firings(model: TracedModel, now: Run, fires: Flag) -> Run:
    n = model.sizes.x
    x = now.y[:n]
    for i, event in enumerate(model.guarded):
        x = jnp.where(fires[i], run(event.update, now.t, x)[0], x)
    thrown = jnp.sign(model.guard_values(now.t, x))
    return now._replace(
        y=jnp.append(x, now.y[n:]),
        sides=jnp.where(fires, 0.0, thrown),
        fired=jnp.where(fires, now.t, now.fired),
    )


def march(
    model: TracedModel,
    field: Callable[[Scalar, Vector], Vector],
    timeline: Timeline,
    start: Run,
    end: Scalar,
    effort: Effort,
    stiff: bool = False,
) -> Run:
    """The run at `end`, before any event there. Its `t` falls short if it could not be followed."""
    n, directions = model.sizes.x, np.array([event.direction for event in model.guarded], float)
    finest = _SHORTEST * resolution(timeline.t0, timeline.t1)

    def advance(now: Run) -> Run:
        if model.timed:
            now = lax.cond(now.on_break, lambda: _with_timed_events(model, now), lambda: now)
        t, stop = now.t, timeline.next_break(now.knot)
        shortest = jnp.where(now.stepper.attempts < effort.patience, finest, effort.fixed_step)
        stepper = now.stepper.limited(effort.longest, shortest)
        is_forced = stepper.control.stride <= shortest
        target = stepper.control.target(t, jnp.minimum(stop, end))
        accepted, step, stepper = stepper.attempt(
            lambda time, y: field(timeline.inside(time, now.knot, stop), y),
            t,
            target,
            now.y,
            lambda _: effort.allowed,
            jnp.asarray(_ITERATION_TOLERANCE),
            stiff,
            is_forced,
        )
        noise = jnp.where(is_forced, jnp.maximum(now.noise, jnp.abs(step.end - now.y)), now.noise)
        on_break = target >= stop
        moved = Run(
            target,
            step.end,
            jnp.where(on_break, stop, now.knot),
            on_break,
            now.sides,
            now.fired,
            stepper.restarted(on_break),
            noise,
        )
        held = now._replace(on_break=jnp.array(False), stepper=stepper)
        if not model.guarded:
            return select(accepted, moved, held)
        old, new = model.guard_values(t, now.y[:n]), model.guard_values(target, step.end[:n])
        fires = accepted & (now.sides * new < 0) & (directions * new >= 0)
        is_clear = (target > now.fired + timeline.gap) & (new != 0)
        moved = moved._replace(sides=jnp.where(is_clear, jnp.sign(new), now.sides))
        firing = moved._replace(stepper=stepper.restarted(True))
        moved = lax.cond(fires.any(), lambda: _with_firings(model, firing, fires), lambda: moved)
        share = jnp.where(fires, old / (old - new), 1.0).min() - _SHORT_OF_ZERO
        # Toward where the secant through the two values is zero.
        share = jnp.clip(jnp.nan_to_num(share), _SHORT_OF_ZERO, 0.9)
        closer = now.stepper._replace(
            control=StepControl.start(share * (target - t)), attempts=stepper.attempts
        )
        too_long = fires.any() & ~is_forced
        return select(too_long, held._replace(stepper=closer), select(accepted, moved, held))

    def unfinished(now: Run) -> Flag:
        return (now.t < end) & (now.stepper.attempts < _MOST_PATIENCE * effort.patience)

    return lax.while_loop(unfinished, advance, start)
