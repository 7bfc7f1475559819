"""Work that is batched and compiled in the way that suits the platform.

Under `vmap`, a loop runs until its slowest member ends and takes both sides of every
branch. That suits a GPU. On a CPU it only costs, so there the members run in turn. The
choice is made at lowering, so one traced program serves both.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from .native import compiler_options
from .tracing import no_tangent, split_moving
from .unit import Unit, without_collection

T = TypeVar("T")
_SMALL_BATCH = 256
# For each enclosing `vmap`, outermost first: its size, and which arguments it maps.
Levels = tuple[tuple[int, tuple[bool, ...]], ...]


def _shares_memory(unit: Unit, mapped: tuple[bool, ...]) -> bool:
    """Whether the members of this `vmap` have one memory between them, and return one."""
    return unit.remembers and not mapped[0]


def _in_turn(fn: Callable[..., Any], mapped: tuple[bool, ...], shared: bool) -> Callable[..., Any]:
    def batched(*args: Any) -> Any:
        def visit(memory: list[Any], parts: list[Any]) -> tuple[list[Any], list[Any]]:
            own = [a if p is None else p for a, p in zip(args, parts, strict=True)]
            outputs = list(fn(*memory, *own[shared:]))
            return outputs[:shared], outputs[shared:]

        parts = [arg if is_mapped else None for arg, is_mapped in zip(args, mapped, strict=True)]
        memory, outputs = jax.lax.scan(visit, list(args[:shared]), parts)
        return memory + outputs

    return batched


def _at_once(
    fn: Callable[..., Any], mapped: tuple[bool, ...], shared: bool = False
) -> Callable[..., Any]:
    axes = tuple(0 if is_mapped else None for is_mapped in mapped)
    return lambda *args: [*args[:shared], *jax.vmap(fn, axes)(*args)[shared:]]


def _batched(batch: Callable[..., Any], fn: Callable[..., Any], unit: Unit, levels: Levels) -> Any:
    for _, mapped in reversed(levels):
        fn = batch(fn, mapped, _shares_memory(unit, mapped))
    return fn


def _anywhere(*args: Any, unit: Unit, levels: Levels) -> Any:
    return _batched(_at_once, unit.portable, unit, levels)(*args)


def _on_cpu(*args: Any, unit: Unit, levels: Levels) -> Any:
    return _batched(_in_turn, unit.on_cpu, unit, levels)(*args)


@lru_cache(maxsize=512)
def _executable(unit: Unit, levels: Levels) -> Any:
    def run(*args: Any) -> Any:
        return _member_p.bind(*args, unit=unit, levels=levels)

    run.__name__ = unit.name
    return jax.jit(run, compiler_options=compiler_options())


def lower(unit: Unit, arrays: list[Any]) -> Any:
    """What `bind` will compile for such arrays. JAX keeps it, and what it compiles to."""
    with jax.disable_jit(False), without_collection():
        return _executable(unit, ()).lower(*arrays)


def _run_now(*args: Any, unit: Unit, levels: Levels) -> Any:
    """A small batch on a CPU calls the program for one member, and so compiles nothing."""
    small = 0 < math.prod(size for size, _ in levels) <= _SMALL_BATCH
    if not (levels and small and jax.default_backend() == "cpu"):
        with jax.disable_jit(False), without_collection():
            outputs = _executable(unit, levels)(*args)
        unit.compiled |= not levels
        return outputs
    (size, mapped), inner = levels[0], levels[1:]
    arrays = [np.asarray(a) if m else a for a, m in zip(args, mapped, strict=True)]
    shared, rows = _shares_memory(unit, mapped), []
    for i in range(size):
        member = [a[i] if m else a for a, m in zip(arrays, mapped, strict=True)]
        outputs = _run_now(*jax.device_put(member), unit=unit, levels=inner)
        arrays[:shared] = outputs[:shared]
        rows.append(outputs[shared:])
    return arrays[:shared] + jax.device_put([np.stack(x) for x in zip(*rows, strict=True)])


def _shapes(*_: Any, unit: Unit, levels: Levels) -> Any:
    def batch(output: int) -> tuple[int, ...]:
        return tuple(size for size, mapped in levels if output or not _shares_memory(unit, mapped))

    outputs, _, effects = unit.signature
    shapes = [jax.core.ShapedArray(batch(i) + x.shape, x.dtype) for i, x in enumerate(outputs)]
    return shapes, effects


def _batch(args: Any, axes: Any, *, unit: Unit, levels: Levels) -> Any:
    mapped = tuple(axis is not None for axis in axes)
    args = [a if not i else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True)]
    size = args[mapped.index(True)].shape[0]
    outputs = _member_p.bind(*args, unit=unit, levels=((size, mapped), *levels))
    shared = _shares_memory(unit, mapped)
    return outputs, [None] * shared + [0] * (len(outputs) - shared)


def _transpose(cotangents: Any, *args: Any, unit: Unit, levels: Levels) -> list[Any]:
    """For work that maps tangents to tangents."""
    linear = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    known = [i for i in range(len(args)) if i not in linear]
    seeded = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def backward(*values: Any) -> Any:
        def forward(*tangents: Any) -> list[Any]:
            given = dict(zip(known + linear, values[: len(known)] + tangents, strict=True))
            outputs = unit.portable(*(given[i] for i in range(len(args))))
            return [outputs[i] for i in seeded]

        def work() -> Any:
            zeros = (jnp.zeros(unit.inputs[i].shape, args[i].aval.dtype) for i in linear)
            return jax.vjp(forward, *zeros)[1](list(values[len(known) :]))

        return per_member(work)

    if not seeded:
        return [None] * len(args)
    fn: Callable[..., Any] = backward
    for _, mapped in reversed(levels):
        fn = _at_once(fn, tuple(mapped[i] for i in known) + (True,) * len(seeded))
    results = fn(*(args[i] for i in known), *(cotangents[i] for i in seeded))
    shared = [tuple(n for n, (_, mapped) in enumerate(levels) if not mapped[i]) for i in linear]
    summed = dict(zip(linear, map(jnp.sum, results, shared), strict=True))
    return [summed.get(i) for i in range(len(args))]


def _no_derivative(*_: Any, **__: Any) -> NoReturn:
    raise NotImplementedError(
        "trajrob_jax has first derivatives of bounds, margins, costs, linearisations and LQR "
        "gains. Second derivatives, and derivatives of other results, are not supported."
    )


_member_p = Primitive("trajrob_member")
_member_p.multiple_results = True
_member_p.def_effectful_abstract_eval(_shapes)
_member_p.def_impl(_run_now)
mlir.register_lowering(_member_p, mlir.lower_fun(_anywhere))
mlir.register_lowering(_member_p, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_member_p] = _batch
ad.primitive_transposes[_member_p] = _transpose
ad.primitive_jvps[_member_p] = _no_derivative


def remembers(equation: JaxprEqn) -> bool:
    return equation.primitive is _member_p and equation.params["unit"].remembers


def bind(unit: Unit, arrays: list[Any]) -> list[Any]:
    return _member_p.bind(*arrays, unit=unit, levels=())


def per_member(work: Callable[[], T]) -> T:
    """Run `work`, a closure over arrays, as one unit. It has no derivative of its own.

    Inside another unit it is compiled apart, which is quicker than one long function.
    """
    unit, arrays = Unit.of_closure(work)
    return unit.signature[1].unflatten(bind(unit, arrays))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(fn: Callable[[Any], T], value: T, given: Any, keep: Any) -> T:
    """`value`, with the derivative of `fn(given)`, which equals it. That is zero unless `keep`."""
    return value


@partial(with_derivative.defjvp, symbolic_zeros=True)
def _with_derivative_jvp(fn: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    value, given, keep = primals
    with_moving, (values, moved) = split_moving(given, tangents[1], keep)
    if not moved:
        return value, no_tangent(value)
    return value, per_member(lambda: jax.jvp(lambda v: fn(with_moving(v)), (values,), (moved,))[1])
