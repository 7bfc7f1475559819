"""The nonlinear system and its nominal input."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PyTree

from .._base import checks
from .._base.names import dotted
from .._base.types import Scalar, Signal, Vector
from .._ltv.sizes import Sizes
from .._program.code import Program
from .events import Event, When, as_events
from .leaves import Leaf
from .state import Packing, at_least_vector, readings_of
from .traced import Origin, TracedModel, arrays_of, read_event, read_flow


class Programs(eqx.Module):
    """The programs of a model, without the arrays that the model itself holds."""

    flow: Program
    events: tuple[tuple[Program, ...], ...]
    origin: Origin = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)
    sizes: Sizes = eqx.field(static=True)
    # As in `TracedModel`.
    moved: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, parts: PyTree, packing: Packing, n_w: int, discrete: bool) -> "Programs":
        """`parts` are the dynamics, d, `args` and the events."""
        Sizes(packing.size, n_w, 0, 0, 0).require_within_limits(stiff=False)
        for path, leaf in jax.tree.leaves_with_path(parts[2], lambda x: isinstance(x, Leaf)):
            if isinstance(leaf, Leaf):
                raise TypeError(
                    f"`{dotted(path, 'args')}` goes by name, which needs an `UncertainModel`."
                )
        flow, sizes = read_flow("step" if discrete else "dynamics", parts, packing, n_w, discrete)
        events = tuple(read_event(i, parts, packing) for i in range(len(parts[-1])))
        return cls(flow, events, Origin(parts), packing, sizes)

    @classmethod
    def first(
        cls, parts: PyTree, x0: PyTree, n_w: int, discrete: bool
    ) -> tuple["Programs", Vector]:
        """The programs and x0 as a vector, for the first form of x0 that the functions accept."""
        *fallible, last = readings_of(x0)
        for as_tree in fallible:
            packing, vector = Packing.of(x0, as_tree)
            try:
                return cls.of(parts, packing, n_w, discrete), vector
            except (TypeError, ValueError, AttributeError):
                continue
        packing, vector = Packing.of(x0, last)
        return cls.of(parts, packing, n_w, discrete), vector

    def bound(self, parts: PyTree, discrete: bool) -> tuple[Program, tuple[Event, ...]]:
        """The dynamics and the events, as programs that hold the model's present arrays."""
        parts = checks.floats_as_arrays(parts)
        current = self.flow.code is not None and self.origin == Origin(parts)
        traced = self if current else self.of(parts, self.packing, self.sizes.w, discrete)
        arrays = arrays_of(parts)
        events = (
            eqx.tree_at(
                lambda e: (e.update, e.guard) if isinstance(e, When) else (e.update,),
                event,
                [program.given(arrays) for program in programs],
            )
            for event, programs in zip(parts[-1], traced.events, strict=True)
        )
        return traced.flow.given(arrays), tuple(events)


class Model(eqx.Module):
    """A nonlinear system with an uncertainty w = Δ(v) and an output e.

    Its functions are traced here, once, so the model holds what they meant at this moment.

    Args:
        dynamics: `(t, x, w, d, args) -> (xdot, v, e)`. The nominal trajectory is the one with
            w = 0. Switches such as `jnp.where`, `clip` and `lax.cond` are found and located.
        x0: The initial state: a vector, or a pytree. Results order a pytree's entries as
            `jax.flatten_util.ravel_pytree` does.
        t1: The end of the horizon.
        n_w: The length of w.
        d: The nominal input, a function of time. With `None`, `dynamics` gets an empty array.
        args: Anything. The floats and arrays of a pytree can be differentiated.
        t0: The start of the horizon.
        jump_ts: Times that no step may cross, such as the ends of a very narrow smooth pulse.
        stiff: Use implicit solvers, for poles some 10,000 times faster than the horizon.
        events: A list of `Every`, `At` and `When`. Timed events at one instant apply in this order.
    """

    dynamics: Callable[..., Any]
    x0: Vector
    t0: Scalar
    t1: Scalar
    d: Signal | None
    args: PyTree
    jump_ts: Vector
    events: tuple[Event, ...]
    n_w: int = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)
    _traced: Programs = eqx.field(repr=False)
    _slots: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        x0: PyTree,
        t1: ArrayLike,
        *,
        n_w: int,
        d: Signal | None = None,
        args: PyTree = None,
        t0: ArrayLike = 0.0,
        jump_ts: ArrayLike | None = None,
        stiff: bool = False,
        events: Sequence[Event] = (),
    ):
        if not callable(dynamics):
            raise TypeError(f"`dynamics` must be a function, got {type(dynamics).__name__}.")
        if d is not None and not callable(d):
            raise TypeError(
                f"`d` must be a function of time, got {type(d).__name__}. For samples, use "
                "`interpolate(ts, values)`."
            )
        events = as_events(events)
        self.t0, self.t1 = checks.as_scalar("t0", t0), checks.as_scalar("t1", t1)
        if not checks.is_traced(self.t0):
            start = float(self.t0)
            checks.require("t1", self.t1, lambda t: t > start, f"later than t0 = {start}")
        jumps = at_least_vector(checks.as_real("jump_ts", () if jump_ts is None else jump_ts))
        self.jump_ts = checks.as_times("jump_ts", jumps, minimum=0)
        parts = checks.floats_as_arrays((dynamics, d, args, events))
        self.dynamics, self.d, self.args, self.events = parts
        self.n_w, self.stiff = checks.as_count("n_w", n_w, minimum=0), bool(stiff)
        self._traced, self.x0 = Programs.first(parts, x0, self.n_w, discrete=False)
        self._traced.sizes.require_within_limits(self.stiff)
        self._slots = self._room_for_events()

    def _room_for_events(self) -> tuple[int, ...]:
        """For each timed event, the number of times that there is room for."""
        return tuple(e._slots(self.t0, self.t1) for e in self.events if not isinstance(e, When))

    def _read(self) -> TracedModel:
        """The model as programs and arrays. It is traced again only if it was changed."""
        flow, events = self._traced.bound((self.dynamics, self.d, self.args, self.events), False)
        slots = self._room_for_events()
        if checks.is_traced(self) and len(slots) == len(self._slots):
            slots = self._slots  # It may have been built from concrete values.
        horizon, own = (self.t0, self.t1, self.jump_ts), self._traced
        return TracedModel(
            flow, events, self.x0, *horizon, own.sizes, self.stiff, slots, None, own.moved
        )
