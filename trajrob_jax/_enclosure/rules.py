"""Which enclosure each of JAX's primitives gets. Booleans and integers are enclosed as floats."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compat.jax_internals import bind
from .._numerics.dense import solve_general
from .._numerics.piecewise import Piecewise
from .._program.code import Op
from .elementary import PERIODIC, TURNS, angle, elementary, looked_up, power, reciprocal
from .forms import Form, Region, Value, add, as_form, gains, linear, product, scaled, smooth_range
from .interval import Interval
from .kinks import choose, larger, smaller, staircase, variation

# For each operation that only moves, copies or adds entries: which of its inputs are indices.
_LINEAR: dict[str, slice] = {
    **dict.fromkeys(
        """broadcast_in_dim concatenate copy cumsum optimization_barrier pad reduce_sum reshape rev
        slice split squeeze stack stop_gradient tile transpose unstack""".split(),
        slice(0),
    ),
    **dict.fromkeys(("gather", "dynamic_slice"), slice(1, None)),
    **dict.fromkeys(("scatter", "scatter-add"), slice(1, 2)),
    "dynamic_update_slice": slice(2, None),
}


def _bind(op: Op, *inputs: Any) -> Any:
    return bind(op.primitive, inputs, op.params)


def _decided(region: Region, value: Value, dtype: Any) -> tuple[Array, Array]:
    """A whole number, and whether it may be another one somewhere in the region."""
    if not isinstance(value, Form):
        return value, jnp.array(False)
    return value.centre.astype(dtype), ~(jnp.add(*variation(region, value)) == 0).all()


def _linear(region: Region, op: Op, inputs: list[Value], dtypes: list[Any]) -> Any:
    """An operation that is linear in its data. It has no bound if an index is not decided."""
    places = range(len(inputs))
    indices = {i: _decided(region, inputs[i], dtypes[i]) for i in places[_LINEAR[op.name]]}

    def apply(op: Op, *data: Array) -> Any:
        supply = iter(data)
        return _bind(op, *(indices[i][0] if i in indices else next(supply) for i in places))

    fills = op.name == "gather" and op.params["mode"].name == "FILL_OR_DROP"
    plain = op._replace(params=op.params | {"fill_value": 0}) if fills else op
    found = linear(region, partial(apply, plain), *(inputs[i] for i in places if i not in indices))
    if fills:  # What stands for an entry out of range is a constant, with no slope and no radius.
        found = add(region, found, apply(op, jnp.zeros(inputs[0].shape, dtypes[0])) * 1.0)
    return found.poisoned(jnp.array([x[1] for x in indices.values()]).any()) if indices else found


def _whole(region: Region, op: Op, inputs: list[Value], dtypes: list[Any]) -> Form:
    """Any operation on whole numbers, as long as they are decided."""
    values, undecided = zip(*map(partial(_decided, region), inputs, dtypes), strict=True)
    level = max(x.level for x in inputs if isinstance(x, Form))
    found = linear(region, lambda x, _: x, _bind(op, *values), _blank(region, level))
    return found.poisoned(jnp.array(undecided).any())


def _blank(region: Region, level: Any) -> Form:
    return Form(Interval(*jnp.zeros((2, region.rows(level)))), level)


def moved(value: Value, fn: Callable[[Array], Array]) -> Value:
    return value.map(fn) if isinstance(value, Form) else fn(value)


def dot(region: Region, a: Value, b: Value, dimension_numbers: Any, **_: Any) -> Form:
    """`dot_general`. A constant factor acts on midpoints, and its absolute value on radii."""
    contract = partial(lax.dot_general, dimension_numbers=dimension_numbers)
    if not isinstance(a, Form) or not isinstance(b, Form):
        u, fixed = (a, jnp.asarray(b, float)) if isinstance(a, Form) else (as_form(b), a * 1.0)

        def apply(rows: Array, matrix: Array) -> Array:
            pair = (lambda x: (x, matrix)) if u is a else (lambda x: (matrix, x))
            return jax.vmap(lambda x: contract(*pair(x)))(rows)

        rows = Interval(apply(u.rows.mid, fixed), apply(u.rows.rad, jnp.abs(fixed)))
        return Form(rows, u.level, u.driven)
    # Both as (batch, free in a, free in b, summed).
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    a_free = [i for i in range(len(a.shape)) if i not in (*a_sum, *a_batch)]
    b_free = [i for i in range(len(b.shape)) if i not in (*b_sum, *b_batch)]
    first, last = len(a_batch), len(a_batch) + len(a_free)
    end = last + len(b_free)
    left = a.map(
        lambda x: jnp.expand_dims(x.transpose(*a_batch, *a_free, *a_sum), range(last, end))
    )
    right = b.map(
        lambda x: jnp.expand_dims(x.transpose(*b_batch, *b_free, *b_sum), range(first, last))
    )
    return product(region, left, right).map(lambda x: x.sum(range(end, end + len(a_sum))))


def _solve(region: Region, A: Value, b: Value) -> Form:
    """Elimination, once the inverse at the centre has brought the matrix close to I."""
    n, shape, contraction = A.shape[0], b.shape, (((1,), (0,)), ((), ()))
    inverse = solve_general(A.centre if isinstance(A, Form) else A, jnp.eye(n))
    if not isinstance(A, Form):
        return dot(region, inverse, b, contraction)
    table = linear(region, lambda A, b: jnp.concatenate([A, b.reshape(n, -1)], 1), A, b)
    table = dot(region, inverse, table, contraction)
    # Each round clears the first column, and moves the row of its pivot to the end.
    for _ in range(n):
        pivot = reciprocal(region, table.map(lambda x: x[0, 0]))
        row = product(region, table.map(lambda x: x[:1, 1:]), pivot)
        used = product(region, table.map(lambda x: x[1:, :1]), row)
        rest = add(region, table.map(lambda x: x[1:, 1:]), used, -1.0)
        table = linear(region, lambda *parts: jnp.concatenate(parts), rest, row)
    return table.map(lambda x: x.reshape(shape))


def _folded(combine: Callable[..., Form], region: Region, u: Form, axes: Any, **_: Any) -> Form:
    """A reduction along `axes`, by combining halves."""
    u = u.map(lambda x: jnp.moveaxis(x, axes, range(len(axes))))
    u = u.map(lambda x: x.reshape(-1, *x.shape[len(axes) :]))
    while (count := u.shape[0]) > 1:
        half = count // 2
        parts = (u.map(itemgetter(s)) for s in np.s_[:half, half : 2 * half, 2 * half :])
        left, right, odd = parts
        u = linear(region, lambda *x: jnp.concatenate(x), combine(region, left, right), odd)
    return u.map(lambda x: x[0])


def _above(strict: bool, region: Region, a: Value, b: Value) -> Form:
    """a > b or a ≥ b, as a staircase between 0 and 1."""
    return staircase(region, add(region, a, b, -1.0), lambda x: x > 0 if strict else x >= 0)


def _not(region: Region, u: Value) -> Form:
    return add(region, np.ones(()), u, -1.0)  # type: ignore[arg-type]


def _or(region: Region, a: Value, b: Value) -> Form:
    return _not(region, product(region, _not(region, a), _not(region, b)))


def _equal(region: Region, a: Value, b: Value) -> Form:
    return product(region, _above(False, region, a, b), _above(False, region, b, a))


def select_n(region: Region, index: Value, *cases: Value) -> Form:
    def with_case(found: Value, i: int) -> Value:
        test = (
            staircase(region, index, lambda x: x > i - 0.5)
            if isinstance(index, Form)
            else index * 1 >= i
        )
        return choose(region, test, cases[i], found)

    return as_form(reduce(with_case, range(1, len(cases)), cases[0]))


def _for_numbers(answer: bool, region: Region, u: Form) -> Form:
    """A test whose answer is the same for every finite number. It has no bound where u has none."""
    low, high = smooth_range(region, u)
    is_finite = jnp.isfinite(high - low) & jnp.isfinite(gains(region, u)).all(0)
    return as_form(jnp.full(u.shape, answer)).poisoned(~is_finite)


def _remainder(region: Region, a: Value, b: Value) -> Form:
    quotient = staircase(region, product(region, a, reciprocal(region, b)), jnp.trunc)
    return add(region, a, product(region, quotient, b), -1.0)


def _convert(region: Region, u: Form, new_dtype: Any, **_: Any) -> Form:
    """To a boolean or an integer is a staircase; to a float, nothing."""
    if new_dtype == np.bool_:
        return _not(region, _equal(region, u, jnp.zeros(())))
    return u if jnp.issubdtype(new_dtype, jnp.floating) else staircase(region, u, jnp.trunc)


def _interval(region: Region, ts: Array, terms: Array, count: Array, t: Form, **_: Any) -> Form:
    return staircase(region, t, jnp.vectorize(Piecewise(ts, terms, count).locate))


_ANY: dict[str, Callable[..., Form]] = {
    "add": add,
    "add_any": add,
    "sub": partial(add, sign=-1.0),
    "neg": lambda region, u: scaled(u, -1.0),
    "mul": lambda region, a, b, **_: product(region, a, b),
    "dot_general": dot,
    "max": larger,
    "min": smaller,
    "abs": lambda region, u: larger(region, u, scaled(u, -1.0)),
    "clamp": lambda region, low, u, high: smaller(region, larger(region, u, low), high),
    "reduce_max": partial(_folded, larger),
    "reduce_min": partial(_folded, smaller),
    "reduce_prod": partial(_folded, product),
    "select_n": select_n,
    "convert_element_type": _convert,
    "is_finite": partial(_for_numbers, True),
    "gt": partial(_above, True),
    "ge": partial(_above, False),
    **dict.fromkeys(("lt", "lt_to"), lambda region, a, b: _above(True, region, b, a)),
    **dict.fromkeys(("le", "le_to"), lambda region, a, b: _above(False, region, b, a)),
    **dict.fromkeys(("eq", "eq_to"), _equal),
    "ne": lambda region, a, b: _not(region, _equal(region, a, b)),
}
_FLOATS: dict[str, Callable[..., Form]] = {
    "div": lambda region, a, b: product(region, a, reciprocal(region, b)),
    "rem": _remainder,
    "pow": power,
    "atan2": angle,
    "solve": _solve,
}
_BOOLEANS: dict[str, Callable[..., Form]] = {
    "not": _not,
    "and": product,
    "or": _or,
    "xor": _ANY["ne"],
    "reduce_and": partial(_folded, product),
    "reduce_or": partial(_folded, _or),
}


def rule_for(op: Op, inputs: list[Value], dtypes: list[Any]) -> Callable[[Region], Any] | None:
    """What encloses the outputs, or `None`. `dtypes` are those of the inputs, then the outputs."""
    name, floats = op.name, [jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes]
    # The rounding of a narrow float is not enclosed.
    if any(
        is_float and dtype not in (np.float64, np.float32)
        for is_float, dtype in zip(floats, dtypes, strict=True)
    ):
        return None
    if name in _LINEAR:
        return lambda region: _linear(region, op, inputs, dtypes)
    if name == "trajrob_interval" and not any(isinstance(x, Form) for x in inputs[:3]):
        return lambda region: _interval(region, *inputs)  # type: ignore[arg-type]
    if name == "trajrob_looked_up":
        if any(isinstance(x, Form) for x in inputs[1:4]):
            return lambda region: inputs[0]
        return lambda region: looked_up(region, Piecewise(*inputs[1:4]), inputs[4])  # type: ignore[arg-type]
    if name in ("floor", "ceil", "round", "sign"):
        return lambda region: staircase(region, as_form(inputs[0]), partial(_bind, op))
    if name in ("eq", "ne") and op.inputs[0] == op.inputs[1]:  # A test for NaN.
        return lambda region: _for_numbers(name == "eq", region, as_form(inputs[0]))
    if name == "mul" and op.inputs[0] == op.inputs[1]:
        return lambda region: elementary(region, "square", jnp.square, as_form(inputs[0]))
    table = _ANY | (_FLOATS if floats[-1] else _BOOLEANS if dtypes[0] == np.bool_ else {})
    if name in table:
        return lambda region: table[name](region, *inputs, **op.params)
    if name in TURNS or name in PERIODIC:
        return lambda region: elementary(region, name, partial(_bind, op), as_form(inputs[0]))
    if not any(floats) and op.primitive is not None and not op.primitive.multiple_results:
        return lambda region: _whole(region, op, inputs, dtypes)
    return None
