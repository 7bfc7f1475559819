"""Products, solves and factorisations of matrices whose entries are forms."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.dense import solve_general
from .curves import Function, elementary
from .forms import Arithmetic, Form, Value

_MATRIX_PRODUCT = ((1,), (0,)), ((), ())


def moved(value: Value, fn: Function) -> Value:
    return value.map(fn) if isinstance(value, Form) else fn(value)


def reciprocal(ar: Arithmetic, u: Value) -> Value:
    return ar.function(u, elementary("pow", lambda x: 1 / x)) if isinstance(u, Form) else 1 / u


def dot(ar: Arithmetic, a: Value, b: Value, dimension_numbers: Any, **_: Any) -> Form:
    """`dot_general`. A constant factor acts on the rows, and its absolute value on the radii."""
    contract = partial(lax.dot_general, dimension_numbers=dimension_numbers)
    if not isinstance(a, Form):
        fixed, u, each = a * 1.0, ar.form(b), jax.vmap(contract, (None, -1), -1)
        return Form(each(fixed, u.rows), each(jnp.abs(fixed), u.radii))
    if not isinstance(b, Form):
        fixed, each = b * 1.0, jax.vmap(contract, (-1, None), -1)
        return Form(each(a.rows, fixed), each(a.radii, jnp.abs(fixed)))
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
    terms = (
        ar.square(left)
        if a is b and not (a_free or b_free) and a_sum == b_sum and a_batch == b_batch
        else ar.product(left, right)
    )
    return terms.map(lambda x: x.sum(range(end, end + len(a_sum))))


def solve(ar: Arithmetic, A: Value, b: Value) -> Form:
    """Elimination, once the inverse at the centre has brought the matrix close to I."""
    n, shape = A.shape[0], b.shape
    inverse = solve_general(A.centre if isinstance(A, Form) else A, jnp.eye(n))
    if not isinstance(A, Form):
        return dot(ar, inverse, b, _MATRIX_PRODUCT)
    table = ar.linear(lambda A, b: jnp.concatenate([A, b.reshape(n, -1)], 1), A, b)
    table = dot(ar, inverse, table, _MATRIX_PRODUCT)
    # Each round clears the first column, and moves the row of its pivot to the end.
    for _ in range(n):
        row = ar.product(
            table.map(lambda x: x[:1, 1:]), reciprocal(ar, table.map(lambda x: x[0, 0]))
        )
        if n == 1:
            return row.map(lambda x: x.reshape(shape))
        used = ar.product(table.map(lambda x: x[1:, :1]), row)
        rest = ar.add(table.map(lambda x: x[1:, 1:]), used, -1.0)
        table = ar.linear(lambda *parts: jnp.concatenate(parts), rest, row)
    return table.map(lambda x: x.reshape(shape))


def _for_each_matrix(ar: Arithmetic, fn: Any, *values: Value) -> Form:
    if len(values[0].shape) == 2:
        return fn(*values)
    members = map(itemgetter, range(values[0].shape[0]))
    found = (_for_each_matrix(ar, fn, *(moved(x, one) for x in values)) for one in members)
    return ar.linear(lambda *parts: jnp.stack(parts), *found)


def triangular_solve(ar: Arithmetic, A: Value, b: Value, **params: Any) -> Form:
    n, is_unit, from_left = A.shape[-1], params["unit_diagonal"], params["left_side"]
    used = np.tri(n, k=-is_unit, dtype=bool)

    def one(A: Value, b: Value) -> Form:
        A = moved(A, lambda x: jnp.where(used if params["lower"] else used.T, x, 0.0))
        if is_unit:
            A = ar.add(A, jnp.eye(n)) if isinstance(A, Form) else A + np.eye(n)
        A = moved(A, jnp.transpose) if params["transpose_a"] == from_left else A
        return (
            solve(ar, A, b)
            if from_left
            else solve(ar, A, moved(b, jnp.transpose)).map(jnp.transpose)
        )

    return _for_each_matrix(ar, one, A, b)


def cholesky(ar: Arithmetic, A: Form) -> Form:
    """Column by column, from the lower triangle."""

    def one(rest: Form) -> Form:
        columns = []
        for j in range(len(rest.rows)):
            scale = ar.function(rest.map(lambda x: x[0, 0]), elementary("rsqrt", lax.rsqrt))
            column = ar.product(rest.map(lambda x: x[:, 0]), scale)
            columns.append(column.map(partial(jnp.pad, pad_width=(j, 0))))
            if len(rest.rows) > 1:
                used = ar.product(
                    column.map(lambda x: x[1:, None]), column.map(lambda x: x[None, 1:])
                )
                rest = ar.add(rest.map(lambda x: x[1:, 1:]), used, -1.0)
        return ar.linear(lambda *parts: jnp.stack(parts, 1), *columns)

    return _for_each_matrix(ar, one, A)


def linear_solve(ar: Arithmetic, A: Value, b: Value, multiply: Any) -> Form:
    """The x with multiply(A, x) = b, for a product of matrices: perhaps many, or transposed."""
    size = int(np.prod(b.shape))
    units = jnp.eye(size).reshape(size, *b.shape)
    matrix = moved(A, lambda A: jax.vmap(lambda x: multiply(A, x).ravel(), 0, 1)(units))
    return solve(ar, matrix, moved(b, jnp.ravel)).map(lambda x: x.reshape(b.shape))
