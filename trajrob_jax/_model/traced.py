"""A model after it has been traced: programs and arrays, with none of the user's functions."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.types import Flag, Scalar, Vector
from .._base.workers import current_platform
from .._ltv.sizes import Sizes
from .._ode.timeline import Timeline
from .._program.code import STATE, TIME, Program, sources_of
from .._program.run import Switches, count_modes, decide, run, run_switched
from .._program.survey import survey
from .._program.switches import FAR, sign_guard
from .._program.trace import trace
from .events import At, Event, Every, When
from .state import Packing, as_vector

# Dynamics that fail on an empty d are tried with lengths up to this, to say what is missing.
_LONGEST_GUESS = 8


def at_full_length(change: Vector) -> Vector:
    """δd as a model's program takes it. The length of d is not known until that is traced."""
    return jnp.concatenate([change, np.zeros(checks.MAX_CHANNELS - len(change))])


class TracedModel(eqx.Module):
    """All that the analyses see of a model.

    Its modes are those of the switches in its dynamics, then those inside the guard of each
    `When`, and then the side of each such guard.
    """

    # (t, x, w, δd) to (ẋ or the next x, v, e, d).
    flow: Program
    # Their functions are programs of (t, x).
    events: tuple[Event, ...]
    x0: Vector
    t0: Scalar
    t1: Scalar
    jump_ts: Vector
    sizes: Sizes = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)
    # The room for the times of each timed event.
    slots: tuple[int, ...] = eqx.field(static=True)
    # `None` in continuous time.
    steps: int | None = eqx.field(static=True)
    # The entries of x0 that a question will move, if that is known.
    moved: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def timed(self) -> list[Every | At]:
        return [event for event in self.events if not isinstance(event, When)]

    @property
    def guarded(self) -> list[When]:
        return [event for event in self.events if isinstance(event, When)]

    @property
    def watched(self) -> list[Program]:
        """The programs whose switches are crossed as the state flows."""
        return [self.flow, *(event.guard for event in self.guarded)]

    @property
    def sides(self) -> slice:
        """Where the sides of the `When`s are among the modes."""
        first = sum(map(count_modes, self.watched))
        return slice(first, first + len(self.guarded))

    @property
    def n_modes(self) -> int:
        return self.sides.stop

    @property
    def span(self) -> Timeline:
        return Timeline(jnp.stack([self.t0, self.t1]))

    @property
    def sources(self) -> Array:
        """The source line of each mode."""
        own = [program.sources[survey(program.code).site[STATE]] for program in self.watched]
        return jnp.concatenate([*own, *(event.guard.sources[-1:] for event in self.guarded)])

    @property
    def v_reads_w(self) -> bool:
        body = self.flow.code.body
        return body.inputs[2] in sources_of(body, body.outputs[1])

    def with_event_capacity(self, events: int) -> "TracedModel":
        """With room for so many events of each `Every`, whose number may not be known yet."""
        pairs = zip(self.timed, self.slots, strict=True)
        slots = tuple(max(n, events) if isinstance(event, Every) else n for event, n in pairs)
        return dataclasses.replace(self, slots=slots)

    def is_valid(self) -> Flag:
        """Whether the traced numbers are what the constructors would have required."""
        numbers = jnp.concatenate([self.x0, self.jump_ts, (self.t1 - self.t0)[None]])
        conditions = [jnp.isfinite(numbers).all(), (jnp.diff(self.jump_ts) > 0).all()]
        return jnp.array([*conditions, *(event._is_valid() for event in self.timed)]).all()

    def point(self, x: Vector) -> Vector:
        """(x, w, δd) on the nominal."""
        return jnp.pad(x, (0, self.sizes.w + self.sizes.d))

    def inputs(self, t: Scalar, point: Vector) -> tuple[Array, ...]:
        """Those of `flow`, at (x, w, δd)."""
        x, w, d = jnp.split(point, np.cumsum([self.sizes.x, self.sizes.w]))
        return t, x, w, at_full_length(d)

    def evaluate(
        self, t: Scalar, point: Vector, held: Vector | None = None, hysteresis: Vector | None = None
    ) -> tuple[list[Vector], Switches]:
        """(ẋ, v, e, d) at (x, w, δd), and the switches."""
        inputs, results, parts, last = self.inputs(t, point), [], [], 0
        for program in self.watched:
            first, last = last, last + count_modes(program)
            own: Any = (
                None if given is None else given[first:last] for given in (held, hysteresis)
            )
            outputs, switches = run_switched(program, inputs[: len(program.code.roles)], *own)
            results.append(outputs)
            parts.append(switches)
        if not self.guarded:
            return results[0], parts[0]
        for i, (value,) in enumerate(results[1:], last):
            own = (None if given is None else given[i] for given in (held, hysteresis))
            parts.append(decide(sign_guard(value), *own))
        return results[0], Switches.joined(parts).finite()

    def guard_values(self, t: Scalar, x: Vector) -> Vector:
        """That of each `When`, with no mode held."""
        return jnp.array([run(event.guard, t, x)[0] for event in self.guarded], float)

    def armed(self, t: Scalar, before: Vector, after: Vector, modes: Vector) -> Vector:
        """The modes, with each `When` on the side where the start or an update has put it.

        However close to zero that is, the flow has still to cross it. A guard that starts at zero
        itself fires if it leaves in its direction.
        """
        if not self.guarded:
            return modes
        old, new = lax.map(partial(self.guard_values, t), jnp.stack([before, after]))
        starts, directions = t == self.t0, np.array([event.direction for event in self.guarded])
        side = jnp.where(new != 0, jnp.sign(new), jnp.where(starts, -directions, 0))
        is_placed = (starts | (new != old)) & (jnp.abs(side) == 1)
        return modes.at[self.sides].set(jnp.where(is_placed, side, modes[self.sides]))

    @property
    def plain(self) -> "TracedModel":
        """The model without the modes that `SlidingModel` adds."""
        return self

    def near_side(self, modes: Vector) -> Vector:
        """The modes of `plain`."""
        return modes[: self.sides.stop]

    def slides(self, modes: Vector) -> Array | None:
        """Which guards the state slides on; `None` if it never can."""
        return None

    def rate(self, t: Scalar, x: Vector, modes: Vector | None) -> Vector:
        return self.evaluate(t, self.point(x), modes)[0][0]

    def fired(self, before: Vector, after: Vector) -> list[Flag]:
        """For each `When`, whether this change of modes fires it."""
        sides = zip(self.guarded, before[self.sides], after[self.sides], strict=True)
        return [(old * new == -1) & (event.direction * new >= 0) for event, old, new in sides]

    def updated(
        self, events: Sequence[Event], due: list[Any], x: Vector, *held: Vector | None
    ) -> tuple[Vector, Switches]:
        """The state after those events that are due, each with its time; and their switches."""
        parts, last = [], 0
        for event, (fires, t) in zip(events, due, strict=True):
            first, last = last, last + count_modes(event.update)
            own: Any = (None if given is None else given[first:last] for given in held)
            (new,), switches = run_switched(event.update, (t, x), *own)
            x = jnp.where(fires, new, x)
            parts.append(switches._replace(slack=jnp.where(fires, switches.slack, FAR)))
        return x, Switches.joined(parts)

    def due(self, t: Scalar) -> list[tuple[Flag, Scalar]]:
        """For each timed event, whether it falls on the knot t; and its time, moving with t."""
        frozen, knot = jax.lax.stop_gradient((self, t))
        found = (event._due(knot, frozen.span) for event in frozen.timed)
        return [(fires, own + (t - knot)) for fires, own in found]

    def at_time(self, t: Scalar, x: Vector) -> Vector:
        """The state after the timed events that fall on t."""
        return self.updated(self.timed, self.due(t), x)[0]

    def at_crossing(self, t: Scalar, x: Vector, before: Vector, after: Vector) -> Vector:
        """The state after the `When`s that this change of modes fires."""
        return self.updated(self.guarded, [(fires, t) for fires in self.fired(before, after)], x)[0]


class Origin:
    """What was traced, without its arrays. A model that `eqx.tree_at` changed no longer matches."""

    def __init__(self, parts: PyTree):
        self.tree: Any
        leaves, self.tree = jax.tree.flatten(parts)
        self.leaves = [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
        # It chooses the branch of a `lax.platform_dependent`.
        self.leaves.append(current_platform())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Origin) or self.tree != other.tree:
            return False
        plain = tuple | int | float | str | type(self.__eq__)
        pairs = zip(self.leaves, other.leaves, strict=True)
        return all(a is b or (isinstance(a, plain) and a == b) for a, b in pairs)

    def __hash__(self) -> int:
        return len(self.leaves)


def arrays_of(parts: PyTree) -> list[Array]:
    """The leaves that a program takes as data."""
    return [leaf for leaf in jax.tree.leaves(parts) if eqx.is_array(leaf)]


def read(
    name: str,
    fn: Callable[..., Sequence[Array]],
    parts: PyTree,
    inputs: Sequence[tuple[int, tuple[int, ...]]],
    defined_by: Any = None,
) -> Program:
    """Trace `fn(parts, *inputs)`, with the arrays of `parts` left open."""
    tree: Any
    leaves, tree = jax.tree.flatten(parts)

    def call(arrays: list[Array], *given: Array) -> Sequence[Array]:
        supply = iter(arrays)
        return fn(tree.unflatten(next(supply) if eqx.is_array(x) else x for x in leaves), *given)

    return trace(name, call, arrays_of(parts), inputs, defined_by)


class Function(eqx.Module):
    """A user's function of time, and perhaps of a vector, that has been read."""

    program: Program

    def __call__(self, t: Scalar, *rest: Vector) -> Array:
        return run(self.program, jnp.asarray(t, float), *rest)[0]


def read_function(
    name: str,
    fn: Callable[..., Any],
    *shapes: tuple[int, ...],
    convert: Callable[[Any], Array] = jnp.asarray,
) -> Function:
    """Trace a function of time, and of vectors of these shapes, with its arrays as they are."""
    parts, inputs = checks.floats_as_arrays(fn), [(TIME, ()), *((STATE, shape) for shape in shapes)]
    program = read(name, lambda f, *given: [convert(f(*given))], parts, inputs)
    return Function(program.given(arrays_of(parts)))


def _empty_input(dynamics: Callable[..., Any], given: tuple[Any, ...], lacks_d: bool) -> str:
    """The cure, if the dynamics failed only because d is empty."""
    t, x, w, _, args = given
    for length in range(1, _LONGEST_GUESS + 1) if lacks_d else ():
        with suppress(Exception):
            jax.eval_shape(lambda d: dynamics(t, x, w, d, args), np.zeros(length))
            return (
                "reads d, which is empty because the model has no `d=`. Give its nominal value, "
                "such as `d=lambda t: jnp.zeros(n_d)`."
            )
    return ""


def read_flow(
    name: str, parts: PyTree, packing: Packing, n_w: int, discrete: bool
) -> tuple[Program, Sizes]:
    """`parts` begins with the dynamics, d and `args`."""

    def flow(parts: PyTree, t: Scalar, x: Vector, w: Vector, change: Vector) -> list[Vector]:
        (dynamics, d, args, *_), time = parts, t.astype(int) if discrete else t
        nominal = jnp.zeros(0) if d is None else as_vector("d(t)", d(time))
        checks.require_within("entries in d", len(nominal), checks.MAX_CHANNELS)
        given = time, packing.unpack(x), w, nominal + change[: len(nominal)], args
        try:
            outputs = dynamics(*given)
        except (IndexError, TypeError, ValueError) as error:
            if hint := _empty_input(dynamics, given, d is None):
                raise type(error)(f"`{name}` {hint} JAX said: {error}") from error
            raise
        first = "next x" if discrete else "xdot"
        if not isinstance(outputs, tuple | list) or len(outputs) != 3:
            got = (
                f"{len(outputs)} values" if isinstance(outputs, tuple | list) else "a single value"
            )
            raise ValueError(f"`{name}` must return the three values ({first}, v, e), got {got}.")
        state = packing.pack(f"`{name}` returned {first}", outputs[0])
        return [state, as_vector("v", outputs[1]), as_vector("e", outputs[2]), nominal]

    shapes = (packing.size,), (n_w,), (checks.MAX_CHANNELS,)
    inputs = [(0 if discrete else TIME, ()), *((STATE, shape) for shape in shapes)]
    program = read(name, flow, parts, inputs)
    _, v, e, d = (shape.size for shape in program.output_shapes)
    return program, Sizes(packing.size, n_w, d, v, e)


def read_event(index: int, parts: PyTree, packing: Packing) -> tuple[Program, ...]:
    """The update, and any guard, of one of the events that `parts` ends with."""
    label, state, event = f"events[{index}]", (STATE, (packing.size,)), parts[-1][index]

    def update(parts: PyTree, t: Scalar, x: Vector) -> list[Vector]:
        new = parts[-1][index].update(t, packing.unpack(x), parts[2])
        return [packing.pack(f"`{label}.update` returned a state", new)]

    def guard(parts: PyTree, t: Scalar, x: Vector) -> list[Scalar]:
        value = jnp.asarray(parts[-1][index].guard(t, packing.unpack(x), parts[2]))
        if value.size != 1 or value.dtype == bool:
            raise ValueError(
                f"`{label}.guard` must return one number that crosses zero, got {value.dtype} of "
                f"shape {value.shape}."
            )
        return [value.reshape(()).astype(float)]

    programs = [read(f"{label}.update", update, parts, [(0, ()), state], event.update)]
    if isinstance(event, When):
        # A switch in time may fire it, so that too is located as a crossing.
        programs.append(read(f"{label}.guard", guard, parts, [(STATE, ()), state], event.guard))
    return tuple(programs)
