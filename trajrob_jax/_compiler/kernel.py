"""The library's own `jit`: a function that is one unit, for each shape of its arguments.

Beside what `jax.jit` does, a kernel has native loops on a CPU, is kept in the store for later
processes, chooses how to run under `vmap`, and can be compiled at the same time as others.
"""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from .._base.checks import is_traced
from .._base.workers import Workers
from .._compat.jax_internals import is_top_level, without_upgrades
from .digest import digest_of
from .members import bind, compiled, lower
from .unit import Unit

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class _Rehearsal(threading.local):
    """What `compile_in_parallel` is doing in this thread."""

    # It is running the work, and wants to hear of the first unit that is not compiled.
    watching = False
    # It is running the work on zeros, to list the units here.
    wanted: list[tuple[Unit, list[Any]]] | None = None


class _NotCompiled(Exception):
    pass


_rehearsal = _Rehearsal()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """How to put a kernel's result together. It travels as a pytree with no leaves."""

    tree: Any
    # For each leaf, the array argument that it is, or `None` for one that is computed. A plant
    # that is handed through is so neither copied nor repeated for each member of a batch.
    sources: tuple[int | None, ...]

    @classmethod
    def split(cls, result: Any, arrays: Sequence[Any]) -> tuple[list[Any], "_Layout"]:
        leaves, tree = jax.tree.flatten(result)
        places = {id(array): i for i, array in enumerate(arrays)}
        computed = [leaf for leaf in leaves if id(leaf) not in places]
        return computed, cls(tree, tuple(places.get(id(leaf)) for leaf in leaves))

    def join(self, computed: Sequence[Any], arrays: Sequence[Any]) -> Any:
        supply = iter(computed)
        return self.tree.unflatten(
            next(supply) if i is None else _on_device(arrays[i]) for i in self.sources
        )


def _on_device(array: Any) -> Any:
    return array if isinstance(array, jax.Array) else jax.device_put(array)


@lru_cache(maxsize=512)
def _unit(
    fn: Callable[..., Any], remembers: bool, tree: Any, leaves: tuple[Any, ...], float64: bool
) -> Unit:
    """Each of `leaves` is (shape, dtype) for an array, or (value,) for a static one.

    `float64` only keys the cache.
    """

    def flat(*arrays: Any) -> Any:
        given = iter(arrays)
        result = fn(*tree.unflatten(next(given) if len(x) == 2 else x[0] for x in leaves))
        return _Layout.split(result, arrays)

    static = [x[0] if len(x) == 1 else "array" for x in leaves]
    identity = digest_of([fn.__module__, fn.__qualname__, tree, static])
    inputs = [jax.ShapeDtypeStruct(*x) for x in leaves if len(x) == 2]
    return Unit(fn.__name__.lstrip("_"), flat, inputs, identity, remembers)


def kernel(fn: F, remembers: bool = False) -> F:
    """Like `eqx.filter_jit` around `as_unit`, for a function that closes over nothing.

    All its arguments are positional, and it has no derivative. For `remembers`, see `Unit`.
    """

    @wraps(fn)
    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        key = tuple((x.shape, x.dtype) if eqx.is_array(x) else (x,) for x in leaves)
        arrays = [leaf for leaf, kind in zip(leaves, key, strict=True) if len(kind) == 2]
        unit = _unit(fn, remembers, tree, key, jax.enable_x64.value)
        if _rehearsal.watching and not unit.compiled:
            raise _NotCompiled
        with _set(watching=False, wanted=None):  # Units inside this one are a part of it.
            shapes, structure, _ = unit.signature
        if _rehearsal.wanted is None:
            outputs = bind(unit, arrays)
        else:
            _rehearsal.wanted.append((unit, arrays))
            zeros = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
            outputs = jax.device_put(zeros, _committed_to(arrays))
        computed, layout = structure.unflatten(outputs)
        return layout.join(computed, arrays)

    return cast(F, call)


def _committed_to(arrays: Sequence[Any]) -> Any:
    """The one device that their results are tied to, if any. JAX compiles anew for tied inputs."""
    devices = {device for x in arrays if getattr(x, "committed", False) for device in x.devices()}
    return devices.pop() if len(devices) == 1 else None


def differentiable(fn: F) -> F:
    """A `kernel` for concrete arguments. For traced ones, the derivative rules inside it apply."""
    concrete, traced = kernel(fn), without_upgrades()(eqx.filter_jit(fn))
    return cast(F, wraps(fn)(lambda *args: (traced if is_traced(args) else concrete)(*args)))


@contextmanager
def _set(**state: Any) -> Iterator[None]:
    """Change the state of the rehearsal for a while."""
    before = {name: getattr(_rehearsal, name) for name in state}
    vars(_rehearsal).update(state)
    try:
        yield
    finally:
        vars(_rehearsal).update(before)


def is_eager(*args: Any) -> bool:
    """Whether work on these values would run now, outside every transformation."""
    return not is_traced(args) and (is_top_level() or not is_traced(jax.device_put(0)))


def compile_in_parallel(work: Callable[..., T], *args: Any) -> T:
    """`work(*args)`, a chain of kernels, with the missing ones compiled side by side.

    XLA compiles a program on one core. To learn the shapes, `work` is first run on zeros,
    so it must not branch on what a kernel returns.
    """
    if _rehearsal.watching or _rehearsal.wanted is not None or not is_eager(args):
        return work(*args)
    with suppress(_NotCompiled), _set(watching=True):
        return work(*args)
    wanted: list[tuple[Unit, list[Any]]] = []
    with _set(wanted=wanted):
        work(*args)
    missing = {unit: arrays for unit, arrays in wanted if not unit.compiled}
    with Workers() as pool:  # No more than the cores, as each compiler takes half a gigabyte.
        # Lowering holds Python's lock, so it is done here. The longest program starts first.
        longest_first = sorted(missing, key=lambda unit: -unit.size)
        wait([pool.submit(compiled, lower(unit, missing[unit])) for unit in longest_first])
    return work(*args)


def loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T, traced: bool) -> T:
    """`lax.while_loop`; or unless `traced` a loop in Python, which reuses compiled kernels."""
    if traced:
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def best_of(
    trial: Callable[[Any], T],
    judge: Callable[[Any, T, T], tuple[Any, T, Any]],
    plan: Any,
    traced: bool,
) -> tuple[Any, T]:
    """Make trials until `judge(plan, best, found)` gives a next plan, a best, and False.

    The first `best` is zeros. Under a trace, the trial is still compiled only once.
    """

    def advance(state: tuple[Any, Any, Any]) -> tuple[Any, T, Any]:
        found = trial(state[0])
        return judge(state[0], zeros(found) if state[1] is None else state[1], found)

    def zeros(tree: Any) -> Any:
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), tree)

    blank: Any = zeros(jax.eval_shape(trial, plan)) if traced else None
    with without_upgrades():
        return loop(lambda state: state[2], advance, (plan, blank, np.True_), traced)[:2]


def scan(fn: Callable[[Any, Any], Any], carry: Any, values: Any, traced: bool) -> Any:
    """`lax.scan`; or unless `traced` a loop in Python, which reuses compiled kernels."""
    if traced:
        with without_upgrades():
            return jax.lax.scan(fn, carry, values)
    values, rows = jax.tree.map(np.asarray, values), []
    for i in range(len(jax.tree.leaves(values)[0])):
        carry, row = fn(carry, jax.tree.map(partial(np.take, indices=i, axis=0), values))
        rows.append(row)
    return carry, jax.tree.map(lambda *column: jax.device_put(np.stack(column)), *rows)
