"""Where each source sits in the x, w and d of a plain `Model`, and the functions of that model.

    x = (the user's state, the parameters, the random ones, the draws, the latches, their gains)
    w = (that of each block)
    d = (the peaks of the flow, those of the latches, the disturbances with a norm, the noise)

A parameter is a state that stays constant, and so whatever holds for an initial state holds for
it: in guards, in updates, in the probe and in a certificate.

An input at an event is a latch r, which the update reads and clears. Between events ṙ = gain·d,
where the gain is one over the time to the next one. So |d| ≤ peak lets r arrive anywhere within
that peak, and no further. The first event takes r from the initial set. This is exact, and the
solvers need no input at a jump. A draw of noise is a state too, which stays zero; see `Randomness`.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.types import Scalar, Vector
from .._model.events import At, Event, Every, When
from .._model.leaves import Gaussian, Noise, Uncertain
from .._model.state import Packing
from .._question.block import Block
from .census import Census, Input, flattened, packed
from .stand_ins import Arguments, Supply, call_with_stand_ins


class Slot(NamedTuple):
    """The entries of a vector that one use of a leaf has."""

    leaf: int
    shape: tuple[int, ...]
    start: int

    @property
    def entries(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))

    def of(self, vector: Vector) -> Array:
        return vector[self.start : self.entries.stop].reshape(self.shape)


Slots = tuple[Slot, ...]


def entries_of(slots: Iterable[Slot]) -> tuple[int, ...]:
    return tuple(i for slot in slots for i in slot.entries)


class _Counter:
    """Hands out the entries of a vector."""

    def __init__(self, first: int = 0):
        self.next = first

    def slots(self, inputs: Iterable[tuple[int, tuple[int, ...]]]) -> Slots:
        found = []
        for leaf, shape in inputs:
            found.append(Slot(leaf, shape, self.next))
            self.next = found[-1].entries.stop
        return tuple(found)


class Wiring(NamedTuple):
    layout: Arguments
    packing: Packing
    # In x: the parameters, those that are random, the draws and the latches of each event, and the
    # gain of each event that has any latch.
    parameters: Slots
    gaussians: Slots
    draws: tuple[Slots, ...]
    latches: tuple[Slots, ...]
    gains: tuple[int | None, ...]
    # In w.
    blocks: Slots
    # In d: the peaks of the flow, those that fill the latches, the norms, and the noise.
    peaks: Slots
    fillers: Slots
    norms: Slots
    noises: Slots
    n_x: int
    n_w: int
    n_d: int

    @classmethod
    def of(cls, layout: Arguments, packing: Packing, census: Census, args: PyTree) -> "Wiring":
        x, w, d, leaves = (
            _Counter(packing.size),
            _Counter(),
            _Counter(),
            layout.tree.flatten_up_to(args),
        )
        random, shapes = layout.all(Noise), layout.shapes
        of_flow, *of_events = ([x for x in own if x.leaf not in random] for own in census.inputs)
        noises, *draws = ([x for x in own if x.leaf in random] for own in census.inputs)

        def has_norm(one: Input) -> bool:
            return getattr(leaves[one.leaf], "energy", None) is not None

        return cls(
            layout,
            packing,
            parameters=x.slots((i, shapes[i]) for i in layout.all(Uncertain)),
            gaussians=x.slots((i, shapes[i]) for i in layout.all(Gaussian)),
            draws=tuple(map(x.slots, draws)),
            latches=tuple(map(x.slots, of_events)),
            gains=tuple(x.slots([(-1, ())])[0].start if own else None for own in of_events),
            blocks=w.slots((i, shapes[i][:1]) for i in layout.all(Block)),
            peaks=d.slots(one for one in of_flow if not has_norm(one)),
            fillers=d.slots(one for own in of_events for one in own),
            norms=d.slots(one for one in of_flow if has_norm(one)),
            noises=d.slots(noises),
            n_x=x.next,
            n_w=w.next,
            n_d=d.next,
        )

    def flow_inputs(self, w: Vector, d: Vector) -> tuple[tuple[Slots, Vector], ...]:
        """What the dynamics and the outputs read, as `call` takes it."""
        return (self.blocks, w), (self.peaks + self.norms + self.noises, d)

    def call(
        self,
        fn: Callable[..., Any],
        t: Array,
        x: Vector,
        plain: list[Any],
        *inputs: tuple[Slots, Vector],
        skip: Any = (),
    ) -> tuple[Any, list[Any]]:
        """One of the user's functions. `skip` are the calls that another one has already made."""

        def supply() -> Supply:
            queues = defaultdict(list)
            for slots, vector in ((self.parameters + self.gaussians, x), *inputs):
                for slot in slots:
                    queues[slot.leaf].append(slot.of(vector))

            def take(i: int, shape: tuple[int, ...]) -> Array:
                # A source that the census did not find here has no effect on the result.
                return queues[i].pop(0).reshape(shape) if queues[i] else jnp.zeros(shape)

            for call in skip:
                if self.layout.kinds[call.leaf] is not Block:
                    queues[call.leaf].pop(0)
            return take

        state = self.packing.unpack(x[: self.packing.size])
        return call_with_stand_ins(fn, self.layout, plain, supply, t, state)


class Flow(eqx.Module):
    """The `dynamics` of the plain model, or its `step`."""

    dynamics: Callable[..., Any]
    outputs: Callable[..., Any] | None
    wiring: Wiring = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    def __call__(
        self, t: Array, x: Vector, w: Vector, d: Vector, plain: list[Any]
    ) -> tuple[Vector, ...]:
        wiring = self.wiring
        inputs = wiring.flow_inputs(w, d)
        rate, calls = wiring.call(self.dynamics, t, x, plain, *inputs)
        e, later = wiring.call(
            self.outputs or (lambda t, x, args: x), t, x, plain, *inputs, skip=calls
        )
        arguments = dict(later + calls)
        v = jnp.concatenate(
            [np.zeros(0), *(arguments[slot.leaf].ravel() for slot in wiring.blocks)]
        )
        rates: list[Any] = [packed(wiring.packing, "`dynamics` returned a value", rate)]
        rates += [
            slot.of(x).ravel() if self.discrete else np.zeros(len(slot.entries))
            for slot in wiring.parameters + wiring.gaussians + sum(wiring.draws, ())
        ]
        gains = [gain for own, gain in zip(wiring.latches, wiring.gains, strict=True) for _ in own]
        rates += [
            x[gain] * slot.of(d).ravel() for slot, gain in zip(wiring.fillers, gains, strict=True)
        ]
        still = np.zeros(len(set(gains)))
        return jnp.concatenate([*rates, still]), v, flattened(e, "e")[0]


class Rest(eqx.Module):
    """The nominal d."""

    size: int = eqx.field(static=True)

    def __call__(self, t: Array) -> Vector:
        return jnp.zeros(self.size)


class _Update(eqx.Module):
    event: Event
    wiring: Wiring = eqx.field(static=True)
    index: int = eqx.field(static=True)

    def __call__(self, t: Scalar, x: Vector, plain: list[Any]) -> Vector:
        wiring, latches = self.wiring, self.wiring.latches[self.index]
        new, _ = wiring.call(
            self.event.update, t, x, plain, (latches + wiring.draws[self.index], x)
        )
        state = packed(wiring.packing, f"`events[{self.index}].update` returned a state", new)
        kept = x[wiring.packing.size :]
        if not latches:
            return jnp.concatenate([state, kept])
        places = np.arange(wiring.packing.size, wiring.n_x)
        is_gain = places == wiring.gains[self.index]
        cleared = is_gain | np.isin(places, entries_of(latches))
        return jnp.concatenate([state, kept * ~cleared + is_gain * self._gain(t)])

    def _gain(self, t: Scalar) -> Scalar:
        if isinstance(self.event, Every):
            return 1 / self.event.period
        assert isinstance(self.event, At)
        ts = self.event.ts
        return jnp.append(1 / jnp.diff(ts), 0.0)[jnp.sum((ts[1:] + ts[:-1]) / 2 < t)]


class _Guard(eqx.Module):
    guard: Callable[..., Any]
    wiring: Wiring = eqx.field(static=True)

    def __call__(self, t: Scalar, x: Vector, plain: list[Any]) -> Any:
        return self.wiring.call(self.guard, t, x, plain)[0]

    @property
    def __code__(self) -> Any:
        """So that a message about the guard can name its line."""
        return getattr(self.guard, "__code__", None)


def wired(event: Event, wiring: Wiring, index: int) -> Event:
    """The same event, for the plain model."""
    changes: dict[str, Any] = {"update": _Update(event, wiring, index)}
    if isinstance(event, When):
        changes["guard"] = _Guard(event.guard, wiring)
    return with_fields(event, **changes)


def with_fields(module: Any, **changes: Any) -> Any:
    """A copy that skips the constructor, which would check and trace it all again."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(module, field.name)))
    return copy
