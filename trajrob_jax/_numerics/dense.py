"""Linear algebra on small matrices, in operations that XLA can keep inside a native loop.

A call to LAPACK would split such a loop, and for a 5×5 matrix costs far more than its arithmetic.
So the textbook algorithms are written out here with products, sums and slices. The last few
functions are rough estimates, which set scales and step limits, and on which no bound rests.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._base.types import TINY, Matrix, Scalar, Vector
from .._compat.xla_internals import LARGEST_REDUCTION

T = TypeVar("T")
# Beyond this, a call to LAPACK costs little beside the work that it does.
LARGEST_INVERSE = 44


# Up to this size a solve is unrolled. The program grows with its square.
_LARGEST_UNROLLED = 8
# Shifts of a few hundred roundings, which keep a Cholesky factorisation from failing.
_FIRST_SHIFT, _SECOND_SHIFT = 1e-13, 1e-14
# The power 2⁴⁵ separates eigenvalues that differ by 1e-12 of the largest.
_POWER_SQUARINGS = 45
# The power 32 overstates the spectral radius by at most n^(1/32), which is 16% for 128 states.
_RATE_SQUARINGS = 5
# `abscissa` follows 2¹⁴ steps, each of this share of the fastest time: some 800 such times in all.
_ABSCISSA_SQUARINGS, _ABSCISSA_STEP = 14, 0.05
# Below this norm, three terms of the exponential's series leave a relative error of 1e-6.
_SERIES_NORM = 1 / 32
# A matrix that needs more squarings than this is not finite for any purpose.
_MOST_SQUARINGS = 100


def diagonal(a: Matrix) -> Vector:
    """As a strided slice, which needs no gather."""
    return a.reshape(-1)[:: len(a) + 1]


def take_columns(table: Matrix, columns: Sequence[int]) -> Matrix:
    """Those columns, with zeros for −1. It is made of slices, which XLA fuses."""
    runs = itertools.groupby(enumerate(columns), lambda x: None if x[1] < 0 else x[1] - x[0])
    parts = []
    for shift, run in runs:
        places = [place for place, _ in run]
        if shift is None:
            parts.append(jnp.zeros((len(table), len(places))))
        else:
            parts.append(table[:, places[0] + shift : places[-1] + shift + 1])
    return jnp.concatenate(parts, axis=1)


def symmetric_index(n: int) -> np.ndarray:
    """Where each entry of a symmetric matrix is in its upper triangle, read by rows."""
    index, upper = np.zeros((n, n), int), np.triu_indices(n)
    index[upper] = index[upper[::-1]] = np.arange(len(upper[0]))
    return index


def eliminate(A: Matrix, B: Matrix) -> tuple[Vector, Matrix]:
    """With A = L·diag(d)·Lᵀ, return d and L⁻¹B. A is definite if all of d has one sign."""
    n = len(A)
    rows = np.arange(n)

    def clear_column(j: ArrayLike, table: Matrix) -> Matrix:
        row = pick(table, j)
        pivot = pick(row, j)
        return table - jnp.where(rows > j, row[:n] / pivot, 0.0)[:, None] * row[None]

    table = jnp.concatenate([A, B], axis=1)
    if n > 1:
        table = lax.fori_loop(0, n - 1, clear_column, table, unroll=n <= 3)
    return diagonal(table[:, :n]), table[:, n:]


def solve_definite(A: Matrix, b: Vector) -> Vector:
    """A⁻¹·b for a symmetric A of either sign, by LDLᵀ, which then needs no pivoting."""
    pivots, reduced = eliminate(A, jnp.concatenate([b[:, None], np.eye(len(A))], axis=1))
    return reduced[:, 1:].T @ (reduced[:, 0] / pivots)


def solve_general(A: Matrix, b: Array) -> Array:
    """`linalg.solve`. A small one is Gauss-Jordan elimination with partial pivoting, unrolled."""
    n, rows = len(A), np.arange(len(A))
    if n > _LARGEST_UNROLLED:
        return jnp.linalg.solve(A, b)
    table = jnp.concatenate([A, jnp.reshape(b, (n, -1))], axis=1)
    for j in range(n):
        row = table[j]
        if j < n - 1:
            best = (rows == j + jnp.argmax(jnp.abs(table[j:, j])))[:, None]
            row, table = jnp.where(best, table, 0.0).sum(0), jnp.where(best, row, table)
        row = row / row[j]
        table = jnp.where((rows == j)[:, None], row, table - table[:, j : j + 1] * row)
    return table[:, n:].reshape(jnp.shape(b))


def invert(A: Matrix) -> Matrix:
    """`linalg.inv`. A small one is Gauss-Jordan elimination with partial pivoting, as a loop."""
    n, rows = len(A), np.arange(len(A))
    if n > LARGEST_INVERSE:
        return jnp.linalg.inv(A)

    def clear_column(j: Array, table: Matrix) -> Matrix:
        best = jnp.argmax(jnp.where(rows >= j, jnp.abs(column_of(table, j)), -1.0))
        row = pick(table, best)
        table, row = store(table, best, pick(table, j)), row / pick(row, j)
        return store(table - column_of(table, j)[:, None] * row, j, row)

    column_of = partial(lax.dynamic_index_in_dim, axis=1, keepdims=False)
    return lax.fori_loop(0, n, clear_column, jnp.concatenate([A, np.eye(n)], axis=1))[:, n:]


def solve_normal_equations(rows: Matrix, b: Vector) -> Vector:
    """Solve (rowsᵀ·rows)·x = b by orthogonalisation, which does not square the conditioning."""
    n = rows.shape[1]
    if rows.size > LARGEST_REDUCTION:
        # Cholesky twice, the first time shifted so that it cannot fail: as accurate as a QR
        # factorisation, and made of matrix products.
        unit = lax.rsqrt(jnp.sum(rows**2, axis=0) + TINY)
        pivots, first = eliminate(
            (rows * unit).T @ (rows * unit) + _FIRST_SHIFT * np.eye(n), jnp.diag(unit)
        )
        first = first * lax.rsqrt(pivots)[:, None]
        whitened = rows @ first.T
        return solve_definite(whitened.T @ whitened + _SECOND_SHIFT * np.eye(n), first @ b) @ first

    # Modified Gram-Schmidt. `basis` repeats each column operation on the identity.
    def project(j: Array, state: tuple[Matrix, Matrix, Vector]) -> tuple[Matrix, Matrix, Vector]:
        columns, basis, x = state
        column, direction = pick(columns, j), pick(basis, j)
        square = jnp.sum(column * column) + TINY
        overlap = (columns @ column / square)[:, None]
        x = x + direction * (jnp.sum(direction * b) / square)
        return columns - overlap * column[None], basis - overlap * direction[None], x

    return lax.fori_loop(0, n, project, (rows.T, jnp.eye(n), jnp.zeros(n)))[2]


def top_eigenpair(A: Matrix, scale: Vector) -> tuple[Scalar, Vector]:
    """The largest value of xᵀAx over Σ scale·x² = 1, and that x.

    The power method by repeated squaring, since a call to LAPACK would split a native loop.
    """
    unit = jnp.where(scale > 0, lax.rsqrt(scale), 1.0)
    if len(A) == 1:
        return unit[0] ** 2 * A[0, 0], unit
    B = unit[:, None] * A * unit[None]

    def square(_: Array, power: Matrix) -> Matrix:
        power = power / diagonal(power).sum()
        return power.T @ power

    # A shift beyond Gershgorin's bound makes the top eigenvalue the largest in size too.
    shifted = B + (1.5 * jnp.abs(B).sum(1).max() + TINY) * np.eye(len(A))
    projector = lax.fori_loop(0, _POWER_SQUARINGS, square, shifted)
    x = pick(projector, jnp.argmax(diagonal(projector)))
    x = x * lax.rsqrt(x @ x)
    return x @ B @ x, unit * x


def growth_rate(magnitude: Matrix) -> Scalar:
    """(trace |A|³²)^(1/32): near the spectral radius of |A|, and the same in any units."""

    def square(_: Array, state: tuple[Matrix, Scalar]) -> tuple[Matrix, Scalar]:
        power, exponent = state
        norm = jnp.max(power, initial=TINY)
        return (power / norm) @ (power / norm), 2 * (exponent + jnp.log(norm))

    power, exponent = lax.fori_loop(0, _RATE_SQUARINGS, square, (magnitude, jnp.zeros(())))
    return jnp.exp((exponent + jnp.log(jnp.sum(diagonal(power)))) / 2**_RATE_SQUARINGS)


def abscissa(A: Matrix, horizon: Scalar) -> Scalar:
    """The largest real part of an eigenvalue, roughly: how fast exp(A·t) grows in the end."""
    step = _ABSCISSA_STEP / (growth_rate(jnp.abs(A)) + 1 / horizon)

    def square(_: Array, state: tuple[Matrix, Scalar, Scalar]) -> tuple[Matrix, Scalar, Scalar]:
        power, exponent, _ = state
        norm = jnp.max(jnp.abs(power), initial=TINY)
        exponent += jnp.log(norm)
        return (power / norm) @ (power / norm), 2 * exponent, exponent

    short = np.eye(len(A)) + step * A + (step * A) @ (step * A) / 2
    start = short, jnp.zeros(()), jnp.zeros(())
    power, exponent, half = lax.fori_loop(0, _ABSCISSA_SQUARINGS, square, start)
    # The growth over the second half alone, by when any transient is over.
    growth = exponent + jnp.log(jnp.max(jnp.abs(power), initial=TINY)) - half
    return growth / (2 ** (_ABSCISSA_SQUARINGS - 1) * step)


def exponential(A: Matrix) -> Matrix:
    """exp(A) to a few digits, by scaling and squaring."""
    size = jnp.abs(A).sum(1).max() / _SERIES_NORM + TINY
    squarings = jnp.clip(jnp.ceil(jnp.log(size) / np.log(2)), 0, _MOST_SQUARINGS)
    small = A * 0.5**squarings
    short = small + small @ (small + small @ small / 3) / 2
    # Less the identity, beside which the change of a slow state would be lost to rounding.
    change = lax.fori_loop(0, squarings.astype(int), lambda _, X: 2 * X + X @ X, short)
    return change + np.eye(len(A))


def path_sum(step: Matrix) -> Matrix:
    """I + step + step² + …, far enough to hold the shortest path between any two nodes."""

    def double(_: Array, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        total, power = state
        return total + power @ total, power @ power

    return lax.fori_loop(0, len(step).bit_length(), double, (jnp.eye(len(step)), step))[0]


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def pick(buffer: ArrayLike, index: ArrayLike) -> Array:
    """`buffer[index]` without the code for a negative index, which slows compilation."""
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def store(buffer: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`buffer.at[index].set(value)`, likewise."""
    entry = jnp.asarray(value, buffer.dtype)
    return lax.dynamic_update_index_in_dim(buffer, entry, index, 0, allow_negative_indices=False)


def accumulate(buffer: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`buffer.at[index].add(value)`, likewise."""
    return store(buffer, index, pick(buffer, index) + value)
