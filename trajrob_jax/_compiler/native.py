"""Rewrite a traced program so that XLA compiles it to few native CPU functions.

XLA's CPU backend compiles and dispatches each operation by itself. With 5×5 matrices that
overhead is most of both the compile time and the run time. A call that carries
`_ATTRIBUTES` becomes one function instead, loops and all. Operations that such a call
cannot hold, LAPACK among them, stay outside and split the program around them.

The attributes are internal to XLA, so they are used only with the releases that the tests
have seen. Without them the results are the same, and slower.
"""

import itertools
import math
import os
import warnings
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, jaxprs_in_params
from jax.interpreters import mlir, partial_eval

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_RELEASES = ("0.10.", "0.11.", "0.12.")
_CONTROL_FLOW = frozenset(
    "closed_call cond custom_jvp_call custom_vjp_call jit remat2 scan while".split()
)
_SUPPORTED = _CONTROL_FLOW | frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim ceil clamp complex
    concatenate convert_element_type copy cos cosh div dynamic_slice dynamic_update_slice empty
    empty2 eq eq_to erf exp expm1 floor gather ge gt imag integer_pow iota is_finite le le_to log
    log1p logistic lt lt_to max maybe_set min mul ne neg nonbatchable nondifferentiable_backward
    not or pad pow real reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round rsqrt select_if_vmap select_n shift_right_arithmetic sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile trajrob_interval trajrob_looked_up
    trajrob_once trajrob_small_dot transpose unstack unvmap_all unvmap_any unvmap_max
    one_minus_square""".split()
)
_DTYPES = ("bool", "int", "uint", "float32", "float64", "complex")
# XLA hands larger reductions to a library that a native call cannot reach.
LARGEST_REDUCTION = 4000


def _small_dot(a: Any, b: Any, *, dimension_numbers: Any, shape: Any, dtype: Any) -> Any:
    """`dot_general` as a product and a sum, which XLA does not hand to a library."""
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    a_free = [i for i in range(a.ndim) if i not in (*a_sum, *a_batch)]
    b_free = [i for i in range(b.ndim) if i not in (*b_sum, *b_batch)]
    batch, first = len(a_batch), len(a_batch) + len(a_free)
    last = first + len(a_sum)
    whole = (*shape[:first], *(a.shape[i] for i in a_sum), *shape[first:])

    def spread(x: Any, order: tuple[int, ...], axes: Any) -> Any:
        x = lax.transpose(lax.convert_element_type(x, dtype), order)
        return lax.broadcast_in_dim(x, whole, tuple(axes))

    a = spread(a, (*a_batch, *a_free, *a_sum), range(last))
    b = spread(b, (*b_batch, *b_sum, *b_free), [*range(batch), *range(first, len(whole))])
    if math.prod(whole) <= LARGEST_REDUCTION:
        return lax.reduce_sum(lax.mul(a, b), tuple(range(first, last)))
    terms = itertools.product(*map(range, whole[first:last]))
    return sum(a[(slice(None),) * first + i] * b[(slice(None),) * first + i] for i in terms)


def _once(x: Any, *, fn: Primitive, params: Any) -> Any:
    """XLA repeats a sine for each entry that it touches, as it does not repeat a division."""
    return lax.div(fn.bind(x, **dict(params)), lax.add(lax.full_like(x, 1), x * 0))


def _witness(x: Any) -> Any:
    return lax.slice(x, (0,) * x.ndim, (1,) * x.ndim) if x.ndim else x


def _native_call(*args: Any, jaxpr: Jaxpr) -> list[Any]:
    # XLA aborts on a native call with a parameter that it has optimised away. So constants
    # are hidden behind a barrier, empty arrays are made inside, and one entry of every other
    # input is returned as a witness.
    def call(given: list[Any]) -> tuple[list[Any], list[Any]]:
        inputs = [jnp.zeros_like(a) if x is None else x for a, x in zip(args, given, strict=True)]
        witnesses = [_witness(x) for x in inputs if x.size]
        witnesses = [lax.ne(x, np.zeros((), x.dtype)) for x in witnesses]
        return jax.core.eval_jaxpr(jaxpr, (), *inputs), [*witnesses, jnp.ones(())]

    hidden = [lax.optimization_barrier(arg) if arg.size else None for arg in args]
    outputs, witnesses = jax.jit(call)(hidden)
    # The attributes go on the operation that made this value: the call.
    set_xla_metadata(witnesses[-1], **_ATTRIBUTES)
    return outputs


_small_dot_p = Primitive("trajrob_small_dot")
_small_dot_p.def_abstract_eval(lambda *_, shape, dtype, **__: jax.core.ShapedArray(shape, dtype))
mlir.register_lowering(_small_dot_p, mlir.lower_fun(_small_dot, multiple_results=False))

_once_p = Primitive("trajrob_once")
_once_p.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_once_p, mlir.lower_fun(_once, multiple_results=False))

_native_call_p = Primitive("trajrob_native_call")
_native_call_p.multiple_results = True
_native_call_p.def_abstract_eval(lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars])
mlir.register_lowering(_native_call_p, mlir.lower_fun(_native_call))


def _map_bodies(rewrite: Any, equation: JaxprEqn) -> JaxprEqn:
    def visit(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return rewrite(value)
        if isinstance(value, ClosedJaxpr):  # A class of its own until JAX 0.11.
            return ClosedJaxpr(rewrite(value.jaxpr), value.consts)
        return tuple(map(visit, value)) if type(value) is tuple else value

    if equation.primitive.name not in _CONTROL_FLOW:
        return equation
    return equation.replace(params={key: visit(value) for key, value in equation.params.items()})


def _with_cheaper_operations(jaxpr: Jaxpr) -> Jaxpr:
    def expand(equation: Any) -> JaxprEqn:
        if equation.primitive.name in ("sin", "cos") and equation.invars[0].aval.dtype.kind == "f":
            params = {"fn": equation.primitive, "params": tuple(equation.params.items())}
            return equation.replace(primitive=_once_p, params=params)
        if equation.primitive.name != "dot_general":
            return _map_bodies(_with_cheaper_operations, equation)
        numbers, result = equation.params["dimension_numbers"], equation.outvars[0].aval
        terms = math.prod(equation.invars[0].aval.shape[i] for i in numbers[0][0])
        if result.size * terms > LARGEST_REDUCTION and (terms > 8 or result.size > 2**14):
            return equation
        params = {"dimension_numbers": numbers, "shape": result.shape, "dtype": result.dtype}
        return equation.replace(primitive=_small_dot_p, params=params)

    return jaxpr.replace(eqns=[expand(equation) for equation in jaxpr.eqns])


def _without_empty_pads(jaxpr: Jaxpr) -> Jaxpr:
    """One such `pad` anywhere makes jaxlib 0.10 lose the type of every call to LAPACK."""

    def fill(equation: Any) -> JaxprEqn:
        if equation.primitive.name != "pad" or equation.invars[0].aval.size:
            return _map_bodies(_without_empty_pads, equation)
        shape = equation.outvars[0].aval.shape
        params = {"shape": shape, "broadcast_dimensions": (), "sharding": None}
        return equation.replace(
            primitive=lax.broadcast_in_dim_p, invars=equation.invars[1:], params=params
        )

    return jaxpr.replace(eqns=[fill(equation) for equation in jaxpr.eqns])


def _is_supported(equation: Any) -> bool:
    name = equation.primitive.name
    if not all(str(getattr(v.aval, "dtype", "")).startswith(_DTYPES) for v in equation.invars):
        return False
    if name in ("scatter", "scatter-add") and equation.invars[1].aval.ndim == 1:
        return True  # One index, which XLA turns into a slice update.
    if name not in _SUPPORTED or equation.effects:
        return False
    if name.startswith("reduce_") and equation.invars[0].aval.size > LARGEST_REDUCTION:
        return False
    return all(_is_supported(e) for body in jaxprs_in_params(equation.params) for e in body.eqns)


def _belongs_inside(equation: Any) -> bool:
    # A call copies an input that it updates, so a loop's large buffers are updated outside.
    updates = equation.primitive.name in ("dynamic_update_slice", "scatter", "scatter-add", "jit")
    if updates and any(v.aval.size > LARGEST_REDUCTION for v in equation.outvars):
        return False
    return _is_supported(equation)


def _variables(atoms: Any) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _outline(jaxpr: Jaxpr) -> Jaxpr:
    """Replace each run of supported equations with one native call."""
    runs = [(ok, list(run)) for ok, run in itertools.groupby(jaxpr.eqns, _belongs_inside)]
    needed = _variables(jaxpr.outvars)
    rewritten: list[JaxprEqn] = []
    for supported, run in reversed(runs):
        made = _variables(variable for equation in run for variable in equation.outvars)
        used = _variables(atom for equation in run for atom in equation.invars)
        inputs: list[Any] = [variable for variable in used if variable not in made]
        outputs = [variable for variable in made if variable in needed]
        needed.update(used)
        if not supported:
            run = [_map_bodies(_outline, equation) for equation in run]
        elif outputs:
            names = jaxpr.debug_info.with_unknown_names()
            body = Jaxpr((), inputs, outputs, run, debug_info=names)
            call = run[0].replace(invars=inputs, outvars=outputs, primitive=_native_call_p)
            run = [call.replace(params={"jaxpr": body})]
        rewritten[:0] = run
    return jaxpr.replace(eqns=rewritten)


@cache
def _is_tried(release: str) -> bool:
    if not (tried := release.startswith(_RELEASES)):
        warnings.warn(
            f"trajrob_jax has not been tried with jaxlib {release}, so it compiles without its "
            "native loops. The bounds are the same, and take several times as long. For full "
            f"speed, update trajrob_jax or install jaxlib {_RELEASES[-1]}x.",
            stacklevel=1,
        )
    return tried


def compiler_options() -> dict[str, str] | None:
    """XLA moves the same few operations in and out of our loops until it gives up, at a fifth of
    the time to compile and for no gain."""
    known = jaxlib.__version__.startswith(_RELEASES) and jax.default_backend() == "cpu"
    return {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"} if known else None


def for_cpu(jaxpr: Jaxpr) -> Jaxpr:
    if jaxlib.__version__.startswith("0.10."):
        jaxpr = _without_empty_pads(jaxpr)
    if os.environ.get("TRAJROB_NATIVE") == "0" or not _is_tried(jaxlib.__version__):
        return jaxpr
    live, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return _outline(_with_cheaper_operations(live))
