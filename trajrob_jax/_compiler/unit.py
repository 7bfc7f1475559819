"""A piece of work that is traced, lowered and compiled at most once."""

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from .._base.progress import announce_compilation
from .._compat.jax_internals import make_program, with_constants_as_inputs
from . import capacity, store
from .digest import Digest, digest_of
from .native import for_cpu
from .tracing import equations

# A program with fewer equations compiles within a second or so, which needs no announcement.
_LONG = 1500


class _Pauses:
    """The collector belongs to the whole process, so only the last thread to finish restores it."""

    lock = threading.Lock()
    count = 0
    was_enabled = False


@contextmanager
def without_collection() -> Iterator[None]:
    """Tracing and lowering make many objects that all stay alive. Scanning them is wasted time."""
    with _Pauses.lock:
        if not _Pauses.count:
            _Pauses.was_enabled = gc.isenabled()
            gc.disable()
        _Pauses.count += 1
    try:
        yield
    finally:
        with _Pauses.lock:
            _Pauses.count -= 1
            if not _Pauses.count and _Pauses.was_enabled:
                gc.enable()


class Level(NamedTuple):
    """One `vmap` around a unit."""

    size: int
    # For each input, whether it has this axis, which then comes first.
    mapped: tuple[bool, ...]
    # Whether the members must step side by side, even on a CPU.
    lockstep: bool

    @property
    def in_axes(self) -> tuple[int | None, ...]:
        return tuple(0 if is_mapped else None for is_mapped in self.mapped)


class Trace(NamedTuple):
    # Its first inputs are the constants.
    jaxpr: Jaxpr
    constants: list[Any]
    # The pytree structure of the outputs.
    tree: Any

    @classmethod
    def of(cls, fn: Callable[..., Any], inputs: Sequence[Any]) -> "Trace":
        with without_collection():
            closed, shapes = make_program(fn, *inputs)
        jaxpr = with_constants_as_inputs(closed)
        return cls(jaxpr, list(closed.consts), jax.tree.structure(shapes))


class Signature(NamedTuple):
    outputs: list[Any]
    tree: Any
    effects: Any


class Unit:
    """A function of flat arrays, and each of its forms as it comes to be needed.

    Args:
        name: What profiles and logs call it.
        work: A function that returns a pytree of arrays and closes over no tracer; or its trace.
        inputs: The shapes of its arguments.
        identity: The digest of a function. Unless it has opaque parts, the unit is stored.
        remembers: Its first input and its first output are a memory, which only saves time.
            So in place of the one that it is given, it may get that of any earlier call.
    """

    def __init__(
        self,
        name: str,
        work: Callable[..., Any] | Trace,
        inputs: Sequence[Any],
        identity: Digest | None = None,
        remembers: bool = False,
    ):
        self.name, self.inputs, self.remembers = name, inputs, remembers
        self.compiled = False
        # By the inputs that it is linear in, and the outputs that have cotangents.
        self.transposes: dict[tuple[tuple[int, ...], ...], Unit] = {}
        self._work, self._identity = work, identity
        storable = identity is not None and not identity.opaque
        self._entry = store.entry(f"{identity} {inputs}") if storable else None
        self._stored = None if self._entry is None else store.read(self._entry)

    @classmethod
    def of_closure(cls, work: Callable[[], Any]) -> tuple["Unit", list[Any]]:
        """The unit, and the arrays that `work` closes over, which become its arguments."""
        trace = Trace.of(work, ())
        inputs = [variable.aval for variable in trace.jaxpr.invars]
        return cls("work", trace._replace(constants=[]), inputs), trace.constants

    @cached_property
    def traced(self) -> Trace:
        return self._work if isinstance(self._work, Trace) else Trace.of(self._work, self.inputs)

    @cached_property
    def traced_for_a_batch(self) -> Trace:
        """The same work with smaller buffers, where its function is at hand to trace again."""
        if isinstance(self._work, Trace):
            return self._work
        with capacity.for_a_batch():
            return Trace.of(self._work, self.inputs)

    @cached_property
    def digest(self) -> Digest:
        return self._identity or digest_of(self.traced.jaxpr, derivatives=False)

    @cached_property
    def signature(self) -> Signature:
        if self._stored is not None:
            return Signature(list(self._stored.exported.out_avals), self._stored.tree, frozenset())
        jaxpr, _, tree = self.traced
        return Signature([variable.aval for variable in jaxpr.outvars], tree, jaxpr.effects)

    @cached_property
    def size(self) -> int:
        """The equations in it and in its own units; 0 if nothing is left to trace or lower."""
        if self._stored is not None:
            return 0
        inner = map(unit_in, equations(self.traced.jaxpr))
        return sum(1 if unit is None else unit.size for unit in inner)

    def announce(self) -> None:
        """Tell a person who is waiting that this is being compiled, if that takes a while."""
        if self.size > _LONG:
            announce_compilation()

    def portable(self, *args: Any) -> list[Any]:
        """The work in ordinary operations, for any platform."""
        self.announce()
        return jax.core.eval_jaxpr(self.traced.jaxpr, (), *self.traced.constants, *args)

    def _native(self, *args: Any) -> list[Any]:
        self.announce()
        return jax.core.eval_jaxpr(for_cpu(self.traced.jaxpr), (), *self.traced.constants, *args)

    def on_cpu(self, *args: Any) -> list[Any]:
        """The work with native loops, by way of the store if it can be kept there."""
        if self._entry is None or self.signature.effects:
            return self._native(*args)
        if self._stored is None:
            self._stored = store.write(self._entry, self._native, self.inputs, self.signature.tree)
        if self._stored is None:
            self._entry = None
            return self._native(*args)
        return self._stored.exported.call(*args)


def unit_in(equation: JaxprEqn) -> Unit | None:
    """The unit that the equation runs, if it is such an equation."""
    unit = equation.params.get("unit")
    return unit if isinstance(unit, Unit) else None
