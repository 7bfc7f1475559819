"""Running a unit for one member or for a batch, in the way that suits the platform.

A unit is one primitive of JAX, which only notes the `vmap`s around it. What becomes of them is
decided at lowering, so one traced program serves every device.

- On a CPU the members run in turn. None waits for a slower one, and each can start from what the
  one before has learnt.
- Elsewhere they step side by side, as `lockstep` describes. A `vmap` whose axis is named `LOCKSTEP`
  gets that on a CPU too.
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

from .._base.checks import is_traced
from .._base.workers import current_platform
from .._compat.jax_internals import (
    cached_however_quick,
    is_top_level,
    make_program,
    with_constants_as_inputs,
    without_upgrades,
)
from .._compat.xla_internals import compiler_options, release_free_memory
from .lockstep import in_lockstep
from .native import for_cpu
from .tracing import no_tangent, split_moving
from .unit import Level, Trace, Unit, unit_in, without_collection

T = TypeVar("T")
LOCKSTEP = "trajrob_jax.lockstep"
# Up to so many members, a loop in Python costs less than compiling a program for the batch.
_SMALL_BATCH = 256
# One for each enclosing `vmap`, outermost first.
Levels = tuple[Level, ...]


def _shares_memory(unit: Unit, level: Level) -> bool:
    """Whether the members of this `vmap` have one memory between them, and return one."""
    return unit.remembers and not level.mapped[0]


def _in_turn(unit: Unit, levels: Levels, *args: Any) -> list[Any]:
    if not levels:
        return unit.on_cpu(*args)
    shared = int(_shares_memory(unit, levels[0]))

    def visit(memory: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        own = [arg if row is None else row for arg, row in zip(args, rows, strict=True)]
        outputs = list(_in_turn(unit, levels[1:], *memory, *own[shared:]))
        return outputs[:shared], outputs[shared:]

    pairs = zip(args, levels[0].mapped, strict=True)
    mapped = [arg if has_axis else None for arg, has_axis in pairs]
    memory, outputs = jax.lax.scan(visit, list(args[:shared]), mapped)
    return memory + outputs


@without_upgrades()
def _anywhere(*args: Any, unit: Unit, levels: Levels) -> list[Any]:
    return in_lockstep(unit, levels, *args) if levels else unit.portable(*args)


@without_upgrades()
def _on_cpu(*args: Any, unit: Unit, levels: Levels) -> list[Any]:
    if not any(level.lockstep for level in levels):
        return _in_turn(unit, levels, *args)
    closed, _ = make_program(partial(in_lockstep, unit, levels), *args)
    return jax.core.eval_jaxpr(for_cpu(with_constants_as_inputs(closed)), (), *closed.consts, *args)


@lru_cache(maxsize=512)
def _executable(unit: Unit, levels: Levels, platform: str) -> Any:
    def run(*args: Any) -> Any:
        return _member_p.bind(*args, unit=unit, levels=levels)

    run.__name__ = unit.name
    return jax.jit(run, compiler_options=compiler_options(platform))


def lower(unit: Unit, arrays: list[Any]) -> Any:
    """What `bind` will compile for such arrays. JAX keeps it, and what it compiles to."""
    with jax.disable_jit(False), without_collection():
        return _executable(unit, (), current_platform()).lower(*arrays)


def compiled(lowered: Any) -> Any:
    with cached_however_quick():
        executable = lowered.compile()
    release_free_memory()
    return executable


def _run_now(*args: Any, unit: Unit, levels: Levels) -> Any:
    """Run outside `jit`. A small batch on a CPU calls the program for one member, in turn."""
    platform = current_platform()
    in_turn = platform == "cpu" and not any(level.lockstep for level in levels)
    if not (levels and in_turn and 0 < math.prod(level.size for level in levels) <= _SMALL_BATCH):
        with jax.disable_jit(False), without_collection(), cached_however_quick():
            outputs = _executable(unit, levels, platform)(*args)
        if not (levels or unit.compiled):
            unit.compiled = True
            release_free_memory()
        return outputs
    size, mapped, _ = levels[0]
    arrays = [np.asarray(a) if m else a for a, m in zip(args, mapped, strict=True)]
    shared = int(_shares_memory(unit, levels[0]))
    rows = []
    for i in range(size):
        member = [a[i] if m else a for a, m in zip(arrays, mapped, strict=True)]
        outputs = _run_now(*jax.device_put(member), unit=unit, levels=levels[1:])
        arrays[:shared] = outputs[:shared]
        rows.append(outputs[shared:])
    return arrays[:shared] + jax.device_put([np.stack(x) for x in zip(*rows, strict=True)])


def _shapes(*_: Any, unit: Unit, levels: Levels) -> Any:
    def batch(output: int) -> tuple[int, ...]:
        return tuple(level.size for level in levels if output or not _shares_memory(unit, level))

    outputs, _, effects = unit.signature
    shapes = [jax.core.ShapedArray(batch(i) + x.shape, x.dtype) for i, x in enumerate(outputs)]
    return shapes, effects


def _batch(axis: Any, args: Any, dims: Any, *, unit: Unit, levels: Levels) -> Any:
    """Note one more `vmap`, with its axis moved to the front."""
    level = Level(axis.size, tuple(dim is not None for dim in dims), axis.name == LOCKSTEP)
    if not any(level.mapped):
        outputs = _member_p.bind(*args, unit=unit, levels=levels)
        return outputs, [None] * len(outputs)
    args = [jnp.moveaxis(arg, dim, 0) if dim else arg for arg, dim in zip(args, dims, strict=True)]
    outputs = _member_p.bind(*args, unit=unit, levels=(level, *levels))
    shared = int(_shares_memory(unit, level))
    return outputs, [None] * shared + [0] * (len(outputs) - shared)


def _transposed(unit: Unit, linear: tuple[int, ...], seeded: tuple[int, ...]) -> Unit:
    """From the other inputs and the cotangents of `seeded` outputs, to those of `linear` inputs."""
    known = [i for i in range(len(unit.inputs)) if i not in linear]

    def backward(*values: Any) -> Any:
        def forward(*tangents: Any) -> list[Any]:
            given = dict(zip([*known, *linear], values[: len(known)] + tangents, strict=True))
            outputs = unit.portable(*(given[i] for i in range(len(unit.inputs))))
            return [outputs[i] for i in seeded]

        zeros = (jnp.zeros(unit.inputs[i].shape, unit.inputs[i].dtype) for i in linear)
        return jax.vjp(forward, *zeros)[1](list(values[len(known) :]))

    # To trace a large one empties JAX's own caches, so that every later gradient would ask again.
    if (linear, seeded) not in unit.transposes:
        inputs = [*(unit.inputs[i] for i in known), *(unit.signature.outputs[i] for i in seeded)]
        unit.transposes[linear, seeded] = Unit("work", Trace.of(backward, inputs), inputs)
    return unit.transposes[linear, seeded]


def _transpose(cotangents: Any, *args: Any, unit: Unit, levels: Levels) -> list[Any]:
    """Reverse mode for a unit that maps tangents to tangents, under the same levels."""
    linear = tuple(i for i, arg in enumerate(args) if ad.is_undefined_primal(arg))
    known = [i for i in range(len(args)) if i not in linear]
    seeded = tuple(i for i, given in enumerate(cotangents) if not isinstance(given, ad.Zero))

    def backward(*values: Any) -> Any:
        return bind(_transposed(unit, linear, seeded), list(values))

    if not seeded:
        return [None] * len(args)
    fn: Callable[..., Any] = backward
    for level in reversed(levels):
        axes = (*(level.in_axes[i] for i in known), *[0] * len(seeded))
        fn = jax.vmap(fn, axes, axis_name=LOCKSTEP if level.lockstep else None)
    results = fn(*(args[i] for i in known), *(cotangents[i] for i in seeded))
    # An input that the members share gets the sum of their cotangents.
    shared = [tuple(n for n, level in enumerate(levels) if not level.mapped[i]) for i in linear]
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
batching.fancy_primitive_batchers[_member_p] = _batch
ad.primitive_transposes[_member_p] = _transpose
ad.primitive_jvps[_member_p] = _no_derivative


def remembers(equation: JaxprEqn) -> bool:
    unit = unit_in(equation)
    return unit is not None and unit.remembers


def bind(unit: Unit, arrays: list[Any]) -> list[Any]:
    if is_top_level() and not is_traced(arrays):  # JAX would look at each argument once more.
        return _run_now(*arrays, unit=unit, levels=())
    return _member_p.bind(*arrays, unit=unit, levels=())


def as_unit(work: Callable[[], T]) -> T:
    """Run `work`, a closure over arrays, as one unit. It has no derivative of its own.

    Inside another unit it is compiled apart, which is quicker than one long function.
    """
    unit, arrays = Unit.of_closure(work)
    return unit.signature.tree.unflatten(bind(unit, arrays))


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
    return value, as_unit(lambda: jax.jvp(lambda v: fn(with_moving(v)), (values,), (moved,))[1])
