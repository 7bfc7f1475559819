"""Helpers for derivative rules, and derivatives that must fail loudly."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.dtypes import float0
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._base.checks import is_traced


def moving_leaves(tree: PyTree, tangents: PyTree) -> tuple[int, ...]:
    """The places of the leaves that have a tangent."""
    structure: Any = jax.tree.structure(tree)
    moved = enumerate(structure.flatten_up_to(tangents))
    return tuple(i for i, x in moved if not isinstance(x, SymbolicZero) and x.dtype != float0)


def with_leaves(tree: PyTree, places: tuple[int, ...], values: list[Array]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    given = dict(zip(places, values, strict=True))
    return jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)])


def split_moving(tree: PyTree, tangents: PyTree, keep: Any = True) -> tuple[Any, tuple[Any, Any]]:
    """The leaves that have a tangent, those tangents, and what puts other values in their place.

    Unless `keep`, the tangents are zero. That is done on the inputs, so that a failed member
    sends no NaN back to parameters that it shares.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    moved, moving = structure.flatten_up_to(tangents), moving_leaves(tree, tangents)
    masked = [jnp.where(keep, moved[i], 0.0) for i in moving]
    return partial(with_leaves, tree, moving), ([leaves[i] for i in moving], masked)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiated_as(fn: Callable[[Any], Array], value: Array, given: PyTree) -> Array:
    """The `value` that a loop found, with the derivative of `fn(given)`, which needs no loop."""
    return value


@partial(differentiated_as.defjvp, symbolic_zeros=True)
def _differentiated_as_jvp(fn: Callable[[Any], Array], primals: Any, tangents: Any) -> Any:
    value, given = primals
    with_moving, (values, moved) = split_moving(given, tangents[1])
    if not moved:
        return value, no_tangent(value)
    slope = jax.jvp(lambda moving: fn(with_moving(moving)), (values,), (moved,))[1]
    return value, jnp.where(jnp.isfinite(value), slope, 0.0)


def held_still(tree: PyTree) -> PyTree:
    """`stop_gradient`, which costs nothing on concrete values."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def no_tangent(tree: PyTree) -> PyTree:
    """Symbolic zeros, which cost nothing and which JAX can tell from real ones."""
    return jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), tree)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those in loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def jacobian(fn: Callable[..., Any], *args: Array) -> PyTree:
    """Jacobians in all `args`: forward mode, unless a `custom_vjp` rules that out."""
    names = {e.primitive.name for e in equations(jax.make_jaxpr(fn)(*args).jaxpr)}
    argnums = tuple(range(len(args)))
    if not any(name.startswith("custom_vjp") for name in names):
        return jax.jacfwd(fn, argnums)(*args)
    try:
        return jax.jacrev(fn, argnums)(*args)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        raise ValueError(
            "The dynamics hold both a `custom_vjp` function, which has no forward derivative, "
            "and a `while_loop`, which has no reverse one. Use `custom_jvp`, or `lax.scan`."
        ) from error


def _refuse(*_: Any, name: str, **__: Any) -> NoReturn:
    raise NotImplementedError(
        f"`{name}` has no derivative. Differentiate the bound, and apply "
        f"`jax.lax.stop_gradient` to the whole solution before you read `{name}`."
    )


def _transpose_refused(cotangent: Any, *_: Any, name: str) -> list[None]:
    return [None, None] if isinstance(cotangent, ad.Zero) else _refuse(name=name)


# A tangent that raises only when something needs its value.
_refused_p = Primitive("trajrob_refused_tangent")
_refused_p.def_abstract_eval(lambda like, tangent, name: like)
_refused_p.def_impl(_refuse)
mlir.register_lowering(_refused_p, _refuse)
ad.primitive_transposes[_refused_p] = _transpose_refused
batching.primitive_batchers[_refused_p] = lambda args, axes, name: (
    _refused_p.bind(*args, name=name),
    axes[0],
)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(name: str, value: Array, witness: Array) -> Array:
    """The value, with a tangent that is tied to that of `witness`."""
    return value


@_guard.defjvp
def _guard_jvp(name: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], _refused_p.bind(primals[0], tangents[1], name=name)


def without_derivative(name: str, value: PyTree, witness: Array) -> PyTree:
    """`value`, whose derivative raises whenever `witness` is being differentiated."""
    if not isinstance(witness, jax.core.Tracer):
        return value
    return jax.tree.map(lambda leaf: _guard(name, leaf, witness), value)
