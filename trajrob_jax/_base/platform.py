"""Work that is batched and compiled in the way that suits the platform.

Under `vmap`, a loop runs until its slowest member ends and takes both sides of every
branch. That suits a GPU. On a CPU it only costs, so there the members run in turn. The
choice is made at lowering, so one traced program serves both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from .native import for_cpu

T = TypeVar("T")
# For each enclosing `vmap`, outermost first: its size, and which arguments it maps.
Levels = tuple[tuple[int, tuple[bool, ...]], ...]


def _in_turn(fn: Callable[..., Any], mapped: tuple[bool, ...]) -> Callable[..., Any]:
    def batched(*args: Any) -> Any:
        return jax.lax.map(
            lambda parts: fn(*(a if p is None else p for a, p in zip(args, parts, strict=True))),
            [arg if is_mapped else None for arg, is_mapped in zip(args, mapped, strict=True)],
        )

    return batched


def _at_once(fn: Callable[..., Any], mapped: tuple[bool, ...]) -> Callable[..., Any]:
    return jax.vmap(fn, in_axes=tuple(0 if is_mapped else None for is_mapped in mapped))


def _run(batch: Callable[..., Any], *args: Any, jaxpr: Jaxpr, levels: Levels) -> Any:
    fn: Callable[..., Any] = partial(jax.core.eval_jaxpr, jaxpr, ())
    for _, mapped in reversed(levels):
        fn = batch(fn, mapped)
    return fn(*args)


def _on_cpu(*args: Any, jaxpr: Jaxpr, levels: Levels) -> Any:
    return _run(_in_turn, *args, jaxpr=for_cpu(jaxpr), levels=levels)


def _shapes(*_: Any, jaxpr: Any, levels: Levels) -> Any:
    batch = tuple(size for size, _ in levels)
    shapes = [jax.core.ShapedArray(batch + v.aval.shape, v.aval.dtype) for v in jaxpr.outvars]
    return shapes, jaxpr.effects


def _batch(args: Any, axes: Any, *, jaxpr: Jaxpr, levels: Levels) -> Any:
    mapped = tuple(axis is not None for axis in axes)
    args = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True)]
    size = args[mapped.index(True)].shape[0]
    outputs = _member_p.bind(*args, jaxpr=jaxpr, levels=((size, mapped), *levels))
    return outputs, [0] * len(outputs)


def _transpose(cotangents: Any, *args: Any, jaxpr: Any, levels: Levels) -> list[Any]:
    """For work that maps tangents to tangents."""
    linear = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    known = [i for i in range(len(args)) if i not in linear]
    seeded = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def backward(*values: Any) -> Any:
        def forward(*tangents: Any) -> list[Any]:
            given = dict(zip(known + linear, values[: len(known)] + tangents, strict=True))
            outputs = jax.core.eval_jaxpr(jaxpr, (), *(given[i] for i in range(len(args))))
            return [outputs[i] for i in seeded]

        def work() -> Any:
            zeros = (jnp.zeros(jaxpr.invars[i].aval.shape, args[i].aval.dtype) for i in linear)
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
_member_p.def_impl(partial(_run, _in_turn))
mlir.register_lowering(_member_p, mlir.lower_fun(partial(_run, _at_once)))
mlir.register_lowering(_member_p, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_member_p] = _batch
ad.primitive_transposes[_member_p] = _transpose
ad.primitive_jvps[_member_p] = _no_derivative


def per_member(work: Callable[[], T]) -> T:
    """Run `work`, a closure over arrays, as one unit. It has no derivative of its own.

    Inside another unit it is compiled apart, which is quicker than one long function.
    """
    closed, shapes = jax.make_jaxpr(work, return_shape=True)()
    jaxpr = closed.jaxpr.replace(
        constvars=[],
        invars=list(closed.jaxpr.constvars),
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    outputs = _member_p.bind(*closed.consts, jaxpr=jaxpr, levels=())
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
