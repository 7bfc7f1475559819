"""A piece of work that is traced, lowered and compiled at most once."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import jax
from jax.extend.core import Jaxpr

from .._base.progress import announce_compilation
from . import store
from .native import for_cpu
from .tracing import equations, with_constants_as_inputs

# A program with fewer equations compiles within a second or so.
_LONG = 1500


@contextmanager
def without_collection() -> Iterator[None]:
    """Tracing and lowering make many objects that all stay alive. Scanning them is wasted time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Unit:
    """A function of flat arrays, and each of its forms as it comes to be needed.

    Args:
        name: What profiles and logs call it.
        fn: Returns a pytree of arrays, and closes over no tracer.
        inputs: The shapes of its arguments.
        identity: Describes `fn` alike in every process. Without it nothing is stored.
        remembers: Its first input and its first output are a memory, which only saves time.
            So in place of the one that it is given, it may get that of any earlier call.
    """

    def __init__(
        self,
        name: str,
        fn: Callable[..., Any],
        inputs: Sequence[Any],
        identity: str | None = None,
        remembers: bool = False,
    ):
        self.name, self._fn, self.inputs, self.identity = name, fn, inputs, identity
        self.remembers = remembers
        self._entry = None if identity is None else store.entry(f"{name} {identity} {inputs}")
        self._stored = None if self._entry is None else store.read(self._entry)
        self.compiled = False

    @classmethod
    def of_closure(cls, work: Callable[[], Any]) -> tuple["Unit", list[Any]]:
        """The unit, and the arrays that `work` closes over, which become its arguments."""
        with without_collection():
            closed, shapes = jax.make_jaxpr(work, return_shape=True)()
        jaxpr, tree = with_constants_as_inputs(closed), jax.tree.structure(shapes)
        inputs = [variable.aval for variable in jaxpr.invars]
        unit = cls("work", partial(jax.core.eval_jaxpr, jaxpr, ()), inputs)
        unit.traced = jaxpr, [], tree
        return unit, list(closed.consts)

    @cached_property
    def traced(self) -> tuple[Jaxpr, list[Any], Any]:
        with without_collection():
            closed, shapes = jax.make_jaxpr(self._fn, return_shape=True)(*self.inputs)
        return with_constants_as_inputs(closed), list(closed.consts), jax.tree.structure(shapes)

    @cached_property
    def signature(self) -> tuple[list[Any], Any, Any]:
        """The shapes of the outputs, their pytree structure, and the effects."""
        if self._stored is not None:
            return list(self._stored.exported.out_avals), self._stored.tree, frozenset()
        jaxpr, _, tree = self.traced
        return [variable.aval for variable in jaxpr.outvars], tree, jaxpr.effects

    def portable(self, *args: Any) -> list[Any]:
        """The work in ordinary operations, for any platform."""
        jaxpr, constants, _ = self.traced
        self._announce()
        return jax.core.eval_jaxpr(jaxpr, (), *constants, *args)

    def _native(self, *args: Any) -> list[Any]:
        jaxpr, constants, _ = self.traced
        self._announce()
        return jax.core.eval_jaxpr(for_cpu(jaxpr), (), *constants, *args)

    def _announce(self) -> None:
        if self.size > _LONG:
            announce_compilation()

    @cached_property
    def size(self) -> int:
        """The number of equations; 0 if there is nothing left to trace or lower."""
        return 0 if self._stored is not None else sum(1 for _ in equations(self.traced[0]))

    def on_cpu(self, *args: Any) -> list[Any]:
        if self._entry is None or self.signature[2]:
            return self._native(*args)
        if self._stored is None:
            self._stored = store.write(self._entry, self._native, self.inputs, self.signature[1])
        if self._stored is None:
            self._entry = None
            return self._native(*args)
        return self._stored.exported.call(*args)
