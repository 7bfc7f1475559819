"""The library's own `jit`: a function that is one unit, for each shape of its arguments."""

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from .._base.checks import is_traced
from . import store
from .members import bind, lower
from .unit import Unit

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class _Rehearsal(threading.local):
    # Set while `together` looks for a unit that is not compiled, and while it lists them.
    watching = False
    wanted: list[tuple[Unit, list[Any]]] | None = None


class _NotCompiled(Exception):
    pass


_rehearsal = _Rehearsal()


@lru_cache(maxsize=512)
def _unit(
    fn: Callable[..., Any], remembers: bool, tree: Any, leaves: tuple[Hashable, ...], _: Hashable
) -> Unit:
    """Each of `leaves` is a shape and a dtype, or a static value by itself."""

    def flat(*arrays: Any) -> Any:
        given = iter(arrays)
        return fn(*tree.unflatten(next(given) if len(x) == 2 else x[0] for x in entries))

    entries: Any = leaves
    try:
        static = [x[0] if len(x) == 1 else "array" for x in entries]
        identity = store.describe([fn.__module__, tree, static])
    except store.Unstorable:
        identity = None
    inputs = [jax.ShapeDtypeStruct(*x) for x in entries if len(x) == 2]
    return Unit(fn.__name__.lstrip("_"), flat, inputs, identity, remembers)


def kernel(fn: F, remembers: bool = False) -> F:
    """Like `eqx.filter_jit` around `per_member`, for a function that closes over nothing.

    All its arguments are positional, and it has no derivative. For `remembers`, see `Unit`.
    """

    @wraps(fn)
    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        key = tuple((x.shape, x.dtype) if eqx.is_array(x) else (x,) for x in leaves)
        unit = _unit(fn, remembers, tree, key, jax.config.values["jax_enable_x64"])
        if _rehearsal.watching and not unit.compiled:
            raise _NotCompiled
        with _set(watching=False, wanted=None):  # Units inside this one are a part of it.
            shapes, structure, _ = unit.signature
        if _rehearsal.wanted is None:
            return structure.unflatten(bind(unit, arrays))
        _rehearsal.wanted.append((unit, arrays))
        return structure.unflatten(jax.device_put([np.zeros(s.shape, s.dtype) for s in shapes]))

    return cast(F, call)


def differentiable(fn: F) -> F:
    """A `kernel` for concrete arguments. For traced ones, the derivative rules inside it apply."""
    concrete, traced = kernel(fn), eqx.filter_jit(fn)
    return cast(F, wraps(fn)(lambda *args: (traced if is_traced(args) else concrete)(*args)))


@contextmanager
def _set(**state: Any) -> Iterator[None]:
    before = {name: getattr(_rehearsal, name) for name in state}
    vars(_rehearsal).update(state)
    try:
        yield
    finally:
        vars(_rehearsal).update(before)


def is_eager(*args: Any) -> bool:
    """Whether work on these values would run now, outside every transformation."""
    return not is_traced((args, jax.device_put(0)))


def together(work: Callable[..., T], *args: Any) -> T:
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
    with ThreadPoolExecutor() as pool:
        for unit in sorted(missing, key=lambda unit: -unit.size):
            pool.submit(lower(unit, missing[unit]).compile)
    return work(*args)


def loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T, traced: bool) -> T:
    """`lax.while_loop`; or unless `traced` a loop in Python, which reuses compiled kernels."""
    if traced:
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def scan(fn: Callable[[Any, Any], Any], carry: Any, values: Any, traced: bool) -> Any:
    """`lax.scan` likewise."""
    if traced:
        return jax.lax.scan(fn, carry, values)
    values, rows = jax.tree.map(np.asarray, values), []
    for i in range(len(jax.tree.leaves(values)[0])):
        carry, row = fn(carry, jax.tree.map(partial(np.take, indices=i, axis=0), values))
        rows.append(row)
    return carry, jax.tree.map(lambda *column: jax.device_put(np.stack(column)), *rows)
