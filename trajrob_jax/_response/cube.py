"""The largest value of a quadratic ζᵀ·G·ζ on the cube |ζᵢ| ≤ 1, for a semidefinite G.

It is at a corner, and up to 18 coordinates every corner is tried. Beyond that, any diagonal D ⪰ G
gives the bound trace(D). The least is found from its dual, the largest trace(VᵀGV) over matrices
whose rows have unit length, by turning one row at a time (Wang, Chang and Kolter, "The mixing
method", 2017). It is at most π/2 times the truth (Nesterov, 1998), or 25% on the root.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import TINY, Index, Matrix, Scalar
from .._compiler.members import as_unit
from .._numerics.dense import diagonal, pick, store

# 16 parameters, the shifts of their ranges, and an offset.
_MOST_TRIED = 18
_SWEEPS, _MOST_ROUNDS = 20, 200


def _corners(count: int) -> np.ndarray:
    return np.array([*itertools.product((1.0, -1.0), repeat=count)]).reshape(2**count, count)


def _best_corner(G: Matrix) -> tuple[Scalar, Matrix]:
    """Those of the two halves are paired by one product."""
    half = len(G) // 2
    first, second = _corners(half), _corners(len(G) - half)
    own = (first @ G[:half, :half] * first).sum(1), (second @ G[half:, half:] * second).sum(1)
    values = own[0][:, None] + own[1] + 2 * first @ G[:half, half:] @ second.T
    row, column = jnp.divmod(values.argmax(), len(second))
    return values.max(), jnp.append(pick(first, row), pick(second, column))[:, None]


def _relaxed(G: Matrix, rtol: Scalar) -> tuple[Scalar, Matrix]:
    count, coupling = len(G), G - jnp.diag(diagonal(G))

    def turn(step: Index, V: Matrix) -> Matrix:
        row = step % count
        pull = pick(coupling, row) @ V
        length = jnp.sqrt(pull @ pull)
        return store(V, row, jnp.where(length > 0, pull / (length + TINY), pick(V, row)))

    def advance(
        state: tuple[Index, Matrix, Scalar, Scalar],
    ) -> tuple[Index, Matrix, Scalar, Scalar]:
        V = as_unit(lambda: lax.fori_loop(0, _SWEEPS * count, turn, state[1]))
        D = (V * (G @ V)).sum(1)
        lacking = jnp.maximum(jnp.linalg.eigvalsh(G - jnp.diag(D))[-1], 0.0)
        return state[0] + 1, V, D.sum(), D.sum() + count * lacking

    # This rank holds an optimum (Barvinok, Pataki). The start only has to be generic.
    V = np.random.default_rng(0).normal(size=(count, math.isqrt(2 * count) + 1))
    start: Any = 0, V / np.linalg.norm(V, axis=1, keepdims=True), jnp.zeros(()), jnp.ones(())
    _, V, _, upper = lax.while_loop(
        lambda state: (state[0] < _MOST_ROUNDS) & (state[3] > (1 + rtol) * state[2]), advance, start
    )
    return upper, V @ jnp.linalg.eigh(V.T @ G @ V)[1][:, ::-1]


def largest_on_cube(G: Matrix, rtol: Scalar) -> tuple[Scalar, Matrix]:
    """The bound, and the V that nearly reaches it, with the column that counts most first."""
    size = diagonal(G).sum() + TINY
    upper, V = _best_corner(G / size) if len(G) <= _MOST_TRIED else _relaxed(G / size, rtol)
    return size * jnp.maximum(upper, 0.0), V
