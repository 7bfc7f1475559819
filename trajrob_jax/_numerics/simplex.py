"""The best mixture of some columns, by the simplex method on a dense table.

    maximise gains·θ  subject to  constraints·θ ≥ 0,  weights·θ = 1,  θ ≥ 0.

With weights·θ ≤ 1 in its place, θ = 0 is a start, and an optimum that gains anything lies on that
face. The answer is checked against the constraints, so nothing rests on the pivoting.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import TINY, Flag, Index, Matrix, Vector
from .dense import pick, store

# A few for each constraint are usual.
_PIVOTS_PER_ROW = 12
# A constraint is met with this share of its terms to spare, so that it survives what follows.
_SPARE = 1e-6
# Every constraint is active at the start. Loosened unequally by about this, none is tied.
_LOOSENED = 1e-13
# An entry of the table, or of θ, below this is rounding.
_ZERO = 1e-9


def best_mixture(gains: Vector, constraints: Matrix, weights: Vector) -> tuple[Vector, Flag]:
    """θ, and whether there is one. A column of zeros is never used. Entries should be near 1."""
    rows, columns = constraints.shape
    A = constraints / (jnp.abs(constraints).max(1, keepdims=True) + TINY)
    A = jnp.vstack([_SPARE * jnp.abs(A) - A, weights, -gains / (jnp.abs(gains).max() + TINY)])
    limits = np.append(_LOOSENED * np.sqrt(2.0 + np.arange(rows)), [1.0, 0.0])
    State = tuple[Matrix, Vector, Index]

    def pivot(state: State) -> State:
        table, basis, count = state
        entering = jnp.argmin(table[-1, :-1])
        column = lax.dynamic_index_in_dim(table, entering, 1, keepdims=False)
        ratios = jnp.where(column > _ZERO, jnp.maximum(table[:, -1], 0.0) / column, jnp.inf)
        leaving = jnp.argmin(ratios[:-1])
        row = pick(table, leaving) / pick(column, leaving)
        table = store(table - column[:, None] * row, leaving, row)
        return table, store(basis, leaving, entering), count + 1

    def can_gain(state: State) -> Flag:
        return (state[0][-1, :-1].min() < -_ZERO) & (state[2] < _PIVOTS_PER_ROW * (rows + 1))

    table = jnp.hstack([A, np.eye(rows + 2, rows + 1), limits[:, None]])
    start = table, jnp.asarray(columns + np.arange(rows + 1)), jnp.zeros((), int)
    table, basis, _ = lax.while_loop(can_gain, pivot, start)
    theta = jnp.where(basis[:, None] == np.arange(columns), table[:-1, -1:], 0.0).sum(0)
    theta = jnp.where(theta > _ZERO, theta, 0.0)
    is_found = (weights @ theta > 0.5) & (constraints @ theta >= 0).all()
    return jnp.where(is_found, theta / (weights @ theta), 0.0), is_found
