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
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, jaxprs_in_params
from jax.interpreters import mlir, partial_eval

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_RELEASES = ("0.10.",)
_CONTROL_FLOW = frozenset(
    "closed_call cond custom_jvp_call custom_vjp_call jit remat2 scan while".split()
)
_SUPPORTED = _CONTROL_FLOW | frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim ceil clamp
    concatenate convert_element_type copy cos cosh div dynamic_slice dynamic_update_slice empty
    empty2 eq eq_to exp expm1 floor gather ge gt integer_pow iota is_finite le le_to log log1p
    logistic lt lt_to max maybe_set min mul ne neg nonbatchable nondifferentiable_backward not
    or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt
    select_if_vmap select_n shift_right_arithmetic sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile trajrob_small_dot transpose unstack unvmap_all
    unvmap_any unvmap_max""".split()
)
_DTYPES = ("bool", "int", "uint", "float32", "float64", "complex")
# XLA hands larger reductions to a library that a native call cannot reach.
LARGEST_REDUCTION = 4000


def _small_dot(a: Any, b: Any, *, dimension_numbers: Any, dtype: Any) -> Any:
    """`dot_general` as a product and a sum, which XLA does not hand to a library."""
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    a_free = [i for i in range(a.ndim) if i not in (*a_sum, *a_batch)]
    b_free = [i for i in range(b.ndim) if i not in (*b_sum, *b_batch)]
    a = a.astype(dtype).transpose(*a_batch, *a_free, *a_sum)
    b = b.astype(dtype).transpose(*b_batch, *b_sum, *b_free)
    a = jnp.expand_dims(a, range(a.ndim, a.ndim + len(b_free)))
    b = jnp.expand_dims(b, range(len(b_batch), len(b_batch) + len(a_free)))
    first = len(a_batch) + len(a_free)
    products, axes = a * b, tuple(range(first, first + len(a_sum)))
    if products.size <= LARGEST_REDUCTION:
        return products.sum(axes, dtype)
    terms = itertools.product(*(range(products.shape[axis]) for axis in axes))
    return sum(a[(slice(None),) * first + i] * b[(slice(None),) * first + i] for i in terms)


def _native_call(*args: Any, jaxpr: Jaxpr) -> list[Any]:
    # XLA aborts on a native call with a parameter that it has optimised away. So constants
    # are hidden behind a barrier, empty arrays are made inside, and one entry of every other
    # input is returned as a witness.
    def call(given: list[Any]) -> tuple[list[Any], list[Any]]:
        inputs = [jnp.zeros_like(a) if x is None else x for a, x in zip(args, given, strict=True)]
        witnesses = [x[(0,) * x.ndim] != 0 for x in inputs if x.size]
        return jax.core.eval_jaxpr(jaxpr, (), *inputs), [*witnesses, jnp.ones(())]

    hidden = [jax.lax.optimization_barrier(arg) if arg.size else None for arg in args]
    outputs, witnesses = jax.jit(call)(hidden)
    # The attributes go on the operation that made this value: the call.
    set_xla_metadata(witnesses[-1], **_ATTRIBUTES)
    return outputs


_small_dot_p = Primitive("trajrob_small_dot")
_small_dot_p.def_abstract_eval(
    lambda a, b, dimension_numbers, dtype: jax.core.ShapedArray(
        jax.eval_shape(
            partial(jax.lax.dot_general, dimension_numbers=dimension_numbers), a, b
        ).shape,
        dtype,
    )
)
mlir.register_lowering(_small_dot_p, mlir.lower_fun(_small_dot, multiple_results=False))

_native_call_p = Primitive("trajrob_native_call")
_native_call_p.multiple_results = True
_native_call_p.def_abstract_eval(lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars])
mlir.register_lowering(_native_call_p, mlir.lower_fun(_native_call))


def _map_bodies(rewrite: Any, equation: JaxprEqn) -> JaxprEqn:
    def visit(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(rewrite(value.jaxpr), value.consts)
        if isinstance(value, Jaxpr):
            return rewrite(value)
        return tuple(map(visit, value)) if type(value) is tuple else value

    if equation.primitive.name not in _CONTROL_FLOW:
        return equation
    return equation.replace(params={key: visit(value) for key, value in equation.params.items()})


def _expand_dots(jaxpr: Jaxpr) -> Jaxpr:
    def expand(equation: Any) -> JaxprEqn:
        if equation.primitive.name != "dot_general":
            return _map_bodies(_expand_dots, equation)
        numbers, result = equation.params["dimension_numbers"], equation.outvars[0].aval
        terms = math.prod(equation.invars[0].aval.shape[i] for i in numbers[0][0])
        if result.size * terms > LARGEST_REDUCTION and (terms > 8 or result.size > 2**14):
            return equation
        params = {"dimension_numbers": numbers, "dtype": result.dtype}
        return equation.replace(primitive=_small_dot_p, params=params)

    return jaxpr.replace(eqns=[expand(equation) for equation in jaxpr.eqns])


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


def for_cpu(jaxpr: Jaxpr) -> Jaxpr:
    if not jaxlib.__version__.startswith(_RELEASES) or os.environ.get("TRAJROB_NATIVE") == "0":
        return jaxpr
    live, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return _outline(_expand_dots(live))
