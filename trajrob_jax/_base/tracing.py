"""Closure conversion, jaxpr inspection, and derivatives that must fail loudly."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


def hoist(fn: Callable[..., Any], *example: PyTree) -> tuple[Callable[..., Any], list[Any]]:
    """Return `(pure, constants)` with `pure(constants, *args) == fn(*args)`.

    A custom derivative rule sees only its arguments, so all that `fn` closes over has to
    become one.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def pure(constants: list[Any], *args: PyTree) -> PyTree:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
        )

    return pure, list(closed.consts)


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
    return value


@_guard.defjvp
def _guard_jvp(name: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], _refused_p.bind(primals[0], tangents[1], name=name)


def without_derivative(name: str, value: PyTree, witness: Array) -> PyTree:
    """`value`, whose derivative raises whenever `witness` is being differentiated."""
    if not isinstance(witness, jax.core.Tracer):
        return value
    return jax.tree.map(lambda leaf: _guard(name, leaf, witness), value)
