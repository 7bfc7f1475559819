"""Rewrite a traced program so that XLA compiles it to few native CPU functions.

XLA's CPU backend compiles and dispatches each operation by itself. With 5×5 matrices that overhead
is most of both the compile time and the run time. A call that carries `NATIVE_CALL` becomes one
function instead, loops and all. Operations that such a call cannot hold, LAPACK among them, stay
outside and split the program around them.

The results are the same without this. `xla_internals` says when it may be used.
"""

import itertools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, jaxprs_in_params
from jax.interpreters import mlir, partial_eval

from .._compat.jax_internals import new_jaxpr, parse
from .._compat.xla_internals import (
    BUFFER_BYTES,
    LARGEST_REDUCTION,
    NATIVE_CALL,
    SHARED_BYTES,
    has_native_calls,
    may_split_native_calls,
    mistypes_empty_pads,
)
from .tracing import equations

# The operations that a native call is known to hold, besides loops, branches and calls.
_SUPPORTED = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim ceil clamp complex
    concatenate convert_element_type copy cos cosh div dynamic_slice dynamic_update_slice empty
    empty2 eq eq_to erf exp expm1 floor gather ge gt imag integer_pow iota is_finite le le_to log
    log1p logistic lt lt_to max maybe_set min mul ne neg nonbatchable nondifferentiable_backward
    not or pad pow real reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round rsqrt select_if_vmap select_n shift_right_arithmetic sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile trajrob_interval trajrob_looked_up
    trajrob_once trajrob_small_dot transpose unstack unvmap_all unvmap_any unvmap_max
    one_minus_square bitcast_convert_type shift_right_logical xor trajrob_any_member
    trajrob_if_active""".split()
)
_READS = frozenset(("dynamic_slice", "gather", "slice"))
_UPDATES = ("dynamic_update_slice", "scatter", "scatter-add")
_DTYPES = ("bool", "int", "uint", "float32", "float64", "complex")
# A product with a larger sum or result than these is faster in XLA's own library.
_MOST_UNROLLED_TERMS, _LARGEST_UNROLLED_RESULT = 8, 2**14
# One with more multiplications than this has its operands worked out first.
_LARGEST_FUSED = 300
# To copy more entries than this out of a buffer costs more than it gains.
_LARGEST_READ_APART = 1024

T = TypeVar("T")


def once(values: T) -> T:
    """Divide by an opaque 1, so that XLA's fusion does not recompute them for each consumer."""

    def divided(x: Any) -> Any:
        return lax.div(x, lax.select(x == x, lax.full_like(x, 1), x))

    return jax.tree.map(lambda x: divided(x) if x.dtype.kind == "f" else x, values)


def _unfused(x: Any) -> Any:
    return lax.optimization_barrier(x) if may_split_native_calls() else once(x)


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

    # Whatever makes an operand would be fused in, and worked out again for each use of an entry.
    if math.prod(whole) > _LARGEST_FUSED:
        worked_out = _unfused if math.prod(whole) <= LARGEST_REDUCTION else once
        a, b = (worked_out(x) if math.prod(whole) > 2 * x.size else x for x in (a, b))
    a = spread(a, (*a_batch, *a_free, *a_sum), range(last))
    b = spread(b, (*b_batch, *b_sum, *b_free), [*range(batch), *range(first, len(whole))])
    if math.prod(whole) <= LARGEST_REDUCTION:
        return lax.reduce_sum(lax.mul(a, b), tuple(range(first, last)))
    terms = itertools.product(*map(range, whole[first:last]))
    return sum(a[(slice(None),) * first + i] * b[(slice(None),) * first + i] for i in terms)


def _once(x: Any, *, fn: Primitive, params: Any) -> Any:
    return _unfused(fn.bind(x, **dict(params)))


def _apart(*args: Any, jaxpr: Jaxpr) -> Any:
    """A read in a call of its own; or a write in a loop of one step, as a call would copy."""

    def apply(first: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, (), first, *args[1:])[0]

    if jaxpr.eqns[0].primitive is not lax.dynamic_update_slice_p:
        return set_xla_metadata(jax.jit(apply)(args[0]), inlineable="false")
    start = lax.optimization_barrier(np.True_), args[0]
    return lax.while_loop(lambda x: x[0], lambda x: (lax.bitwise_not(x[0]), apply(x[1])), start)[1]


def _reaches(array: Any, size: int) -> bool:
    """Whether it has so many bytes, for a release to which that matters."""
    return array.size * array.dtype.itemsize >= size and may_split_native_calls()


def _witness(x: Any) -> Any:
    """One entry of the array."""
    return lax.slice(x, (0,) * x.ndim, (1,) * x.ndim) if x.ndim else x


def _native_call(*args: Any, jaxpr: Jaxpr) -> list[Any]:
    # XLA aborts on a native call with a parameter that it has optimised away. So constants
    # are hidden behind a barrier, empty arrays are made inside, and one entry of every other
    # input is returned as a witness. Later releases need none, and would copy a buffer for it.
    def call(given: list[Any]) -> tuple[list[Any], list[Any]]:
        inputs = [jnp.zeros_like(a) if x is None else x for a, x in zip(args, given, strict=True)]
        witnesses = [_witness(x) for x in inputs if x.size and not may_split_native_calls()]
        witnesses = [lax.ne(x, np.zeros((), x.dtype)) for x in witnesses]
        return jax.core.eval_jaxpr(jaxpr, (), *inputs), [*witnesses, jnp.ones(())]

    hidden = [lax.optimization_barrier(arg) if arg.size else None for arg in args]
    outputs, witnesses = jax.jit(call)(hidden)
    # The attributes go on the operation that made this value: the call.
    set_xla_metadata(witnesses[-1], **NATIVE_CALL)
    return outputs


_small_dot_p = Primitive("trajrob_small_dot")
_small_dot_p.def_abstract_eval(lambda *_, shape, dtype, **__: jax.core.ShapedArray(shape, dtype))
mlir.register_lowering(_small_dot_p, mlir.lower_fun(_small_dot, multiple_results=False))

_once_p = Primitive("trajrob_once")
_once_p.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_once_p, mlir.lower_fun(_once, multiple_results=False))

_apart_p = Primitive("trajrob_apart")
_apart_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.outvars[0].aval)
mlir.register_lowering(_apart_p, mlir.lower_fun(_apart, multiple_results=False))

_native_call_p = Primitive("trajrob_native_call")
_native_call_p.multiple_results = True
_native_call_p.def_abstract_eval(lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars])
mlir.register_lowering(_native_call_p, mlir.lower_fun(_native_call))


def _map_bodies(rewrite: Any, equation: JaxprEqn) -> JaxprEqn:
    """The equation, with `rewrite` applied to the programs of its loops, branches or call."""

    def visit(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return rewrite(value)
        if isinstance(value, ClosedJaxpr):  # A class of its own until JAX 0.11.
            return ClosedJaxpr(rewrite(value.jaxpr), value.consts)
        return tuple(map(visit, value)) if type(value) is tuple else value

    if parse(equation) is None:
        return equation
    return equation.replace(params={key: visit(value) for key, value in equation.params.items()})


def _with_cheaper_operations(jaxpr: Jaxpr) -> Jaxpr:
    """Replace small matrix products, sines and cosines by forms that suit a native loop."""

    def expand(equation: Any) -> JaxprEqn:
        if equation.primitive.name in ("sin", "cos") and equation.invars[0].aval.dtype.kind == "f":
            params = {"fn": equation.primitive, "params": tuple(equation.params.items())}
            return equation.replace(primitive=_once_p, params=params)
        if equation.primitive.name != "dot_general":
            return _map_bodies(_with_cheaper_operations, equation)
        numbers, result = equation.params["dimension_numbers"], equation.outvars[0].aval
        terms = math.prod(equation.invars[0].aval.shape[i] for i in numbers[0][0])
        is_unrolled = terms <= _MOST_UNROLLED_TERMS and result.size <= _LARGEST_UNROLLED_RESULT
        if result.size * terms > LARGEST_REDUCTION and not (is_unrolled and result.ndim > 1):
            return equation
        params = {"dimension_numbers": numbers, "shape": result.shape, "dtype": result.dtype}
        return equation.replace(primitive=_small_dot_p, params=params)

    return jaxpr.replace(eqns=[expand(equation) for equation in jaxpr.eqns])


def _uses_one_buffer(equation: Any) -> bool:
    """Whether it is a write to a buffer, or a small read from one, perhaps inside a call."""
    buffers = [x for x in _variables(equation.invars) if _reaches(x.aval, BUFFER_BYTES)]
    if equation.primitive is lax.dynamic_update_slice_p:
        return any(x is equation.invars[0] for x in buffers)
    inner = [e for body in jaxprs_in_params(equation.params) for e in equations(body)]
    names = {e.primitive.name for e in (equation, *inner)}
    if len(buffers) != 1 or len(equation.outvars) != 1 or names & {"while", "scan", "cond"}:
        return False
    return bool(names & _READS) and equation.outvars[0].aval.size <= _LARGEST_READ_APART


def _with_buffers_apart(jaxpr: Jaxpr) -> Jaxpr:
    """Keep XLA from seeing two uses of buffers side by side, for which it would split the call."""

    def set_apart(equation: Any) -> JaxprEqn:
        if not _uses_one_buffer(equation):
            return _map_bodies(_with_buffers_apart, equation)
        inputs: list[Any] = [*_variables(equation.invars)]
        params = {"jaxpr": new_jaxpr(jaxpr, inputs, equation.outvars, [equation])}
        return equation.replace(primitive=_apart_p, invars=inputs, params=params)

    return jaxpr.replace(eqns=[set_apart(equation) for equation in jaxpr.eqns])


def _without_empty_pads(jaxpr: Jaxpr) -> Jaxpr:
    """Write the `pad` of an empty array as a broadcast of the padding."""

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
    # A call whose program is not at hand could hold anything.
    bodies = list(jaxprs_in_params(equation.params))
    if equation.effects or not (name in _SUPPORTED or (bodies and parse(equation) is not None)):
        return False
    if not (bodies or name in _UPDATES) and any(
        _reaches(variable.aval, SHARED_BYTES) for variable in equation.outvars
    ):
        return False
    if name.startswith("reduce_") and equation.invars[0].aval.size > LARGEST_REDUCTION:
        return False
    return all(_is_supported(e) for body in bodies for e in body.eqns)


def _updates(equation: Any) -> bool:
    if equation.primitive.name == "jit":
        inner = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
        return any(e.primitive.name in _UPDATES for e in inner)
    return equation.primitive.name in _UPDATES


def _belongs_inside(equation: Any) -> bool:
    # A call copies an input that it updates, so a loop's large buffers are updated outside.
    if any(v.aval.size > LARGEST_REDUCTION for v in equation.outvars) and _updates(equation):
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
            body = _with_buffers_apart(new_jaxpr(jaxpr, inputs, outputs, run))
            call = run[0].replace(invars=inputs, outvars=outputs, primitive=_native_call_p)
            run = [call.replace(params={"jaxpr": body})]
        rewritten[:0] = run
    return jaxpr.replace(eqns=rewritten)


def with_native_calls(jaxpr: Jaxpr) -> Jaxpr:
    live, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return _outline(_with_cheaper_operations(live))


def for_cpu(jaxpr: Jaxpr) -> Jaxpr:
    """The program in the best form that this release of XLA takes."""
    if mistypes_empty_pads():
        jaxpr = _without_empty_pads(jaxpr)
    return with_native_calls(jaxpr) if has_native_calls() else jaxpr
