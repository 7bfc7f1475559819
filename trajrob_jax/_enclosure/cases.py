"""Indices that the set does not decide, as when a tube lies across two cells of a table.

The program is then run once for each way to decide them, and the results are merged. Each point of
the set takes one of those ways, and there that run is exact. For a table that is continuous, the
runs differ only by the bend at the grid line, so little is lost.

The number of a case is read as digits, one for each decision, in the base of its count of choices.
A later count may depend on an earlier choice. So the numbers are tried up to the largest product of
counts that any run has met, which reaches every way.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Scalar
from .._numerics.dense import select

T = TypeVar("T")
# Each is one more run of the program in each step. This is three cells along four axes.
MOST_CASES = 256


class Cases:
    """`total` is the product of the counts so far, or `None` before the first decision."""

    def __init__(self, number: Scalar):
        self.number = number
        self.total: Scalar | None = None

    def choice(self, counts: Array) -> Array:
        """For each entry, a whole number below its count."""
        flat = jnp.where(counts <= MOST_CASES, counts, MOST_CASES + 1.0).ravel()
        first = jnp.ones(1) if self.total is None else self.total[None]
        places = lax.associative_scan(jnp.multiply, jnp.concatenate([first, flat]))
        self.total = places[-1]
        return (jnp.floor(self.number / places[:-1]) % flat).reshape(counts.shape)


def over_cases(run: Callable[[Cases], T], merge: Callable[[T, T], T]) -> tuple[T, Flag]:
    """The merged results, and whether they cover every case."""

    @jax.jit
    def one(number: Scalar) -> tuple[T, Scalar | None]:
        cases = Cases(number)
        return run(cases), cases.total

    def advance(state: tuple[Scalar, Scalar, T]) -> tuple[Scalar, Scalar, T]:
        number, total, kept = state
        found, own = one(number)
        merged = select(number == 0, found, merge(kept, found))
        return number + 1, jnp.maximum(total, own), merged

    zero = jnp.zeros(())
    shapes, total = jax.eval_shape(one, zero)
    if total is None:
        return one(zero)[0], jnp.array(True)
    start: Any = zero, zero + 1, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    _, total, found = lax.while_loop(lambda s: (s[0] < s[1]) & (s[1] <= MOST_CASES), advance, start)
    return found, total <= MOST_CASES
