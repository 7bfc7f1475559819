"""The terms that a polynomial form keeps, and the tables for multiplying them.

A monomial is sʲ·εᵅ, in the time s and the symbols ε of the initial set. The higher its degree in ε,
the smaller it is, and the fewer powers of s it needs. An old symbol uᵢ, which stands for the errors
of earlier steps, is kept only to first order, times one of a few `factors`.

Outside the arithmetic a value is *dense*: an array over the powers of s, and over `size` columns,
which are the monomials in ε and then the uᵢ.
"""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._numerics.dense import pick

# The highest power of s, for each degree in ε; and for an old symbol.
_TIME_DEGREES, _TIME_DEGREE_OF_OLD = (4, 3, 2, 1, 1, 1, 1), 3
TIME_ORDER = _TIME_DEGREES[0] + 1
# The degree for at most so many symbols. Each keeps the monomials in ε to 120 or fewer.
_DEGREES = ((1, 6), (2, 5), (3, 4), (7, 3), (14, 2))
# From this degree on there are so few symbols that an old one can keep s·ε and ε² as factors too.
_DEGREE_WITH_MORE_FACTORS = 4

# The power of s, and the numbers of the symbols ε in rising order, with repeats.
Monomial = tuple[int, tuple[int, ...]]


def _times(a: Monomial, b: Monomial) -> Monomial:
    return a[0] + b[0], tuple(sorted(a[1] + b[1]))


class Basis:
    """Use `basis_for`, which builds each only once.

    Attributes:
        exponents: Those of each monomial in ε. The constant comes first, and then the symbols.
        monomials: All that are kept. Those in s alone come first.
        factors: The monomials that multiply an old symbol: the powers of s, each ε, and then
            for the symbols that are `followed`, each ε² and each s·ε.
        left, right: For each monomial, by column, the pairs of others whose product it is; then 0.
        lifts: The monomial that takes each factor, by row, to each other factor; or 0.
    """

    def __init__(self, symbols: int, states: int, is_timed: bool):
        degree = next((degree for most, degree in _DEGREES if symbols <= most), 1)
        combinations = itertools.combinations_with_replacement
        in_space = [x for k in range(degree + 1) for x in combinations(range(symbols), k)]
        self.symbols, self.states, self.size = symbols, states, len(in_space) + states
        self.exponents = np.array([np.bincount(x, minlength=symbols) for x in map(_ints, in_space)])
        self.monomials = [
            (j, x) for x in in_space for j in range(is_timed * _TIME_DEGREES[len(x)] + 1)
        ]
        self.time_order = TIME_ORDER if is_timed else 1
        self.powers_of_old = is_timed * _TIME_DEGREE_OF_OLD + 1
        self.factors: list[Monomial] = [(j, ()) for j in range(self.powers_of_old)]
        self.factors += [(0, (i,)) for i in range(symbols * (degree > 1))]
        self.followed = symbols * (degree >= _DEGREE_WITH_MORE_FACTORS)
        self.factors += [(0, x) for x in in_space if len(x) == 2 and self.followed]
        self.factors += [(1, (i,)) for i in range(self.followed * is_timed)]
        self.is_even = np.array(
            [j % 2 == 0 and not (np.bincount(_ints(x)) % 2).any() for j, x in self.monomials]
        ) & (np.arange(len(self.monomials)) > 0)
        self._tabulate_products()
        self._tabulate_dense(in_space)

    @property
    def length(self) -> int:
        """The number of coefficients before the new symbols."""
        return len(self.monomials) + len(self.factors) * self.states

    @property
    def bends(self) -> list[Monomial]:
        """The factors with ε."""
        return self.factors[self.powers_of_old :]

    @property
    def shares_in_bends(self) -> np.ndarray:
        """The share of each symbol in each of those."""
        rows = [np.bincount(x, minlength=self.symbols) / len(x) for _, x in self.bends]
        return np.reshape(rows, (len(rows), self.symbols))

    def _tabulate_products(self) -> None:
        place = {monomial: i for i, monomial in enumerate(self.monomials)}
        pairs: list[list[tuple[int, int]]] = [[] for _ in place]
        for a, b in itertools.product(self.monomials[1:], repeat=2):
            if (both := _times(a, b)) in place:
                pairs[place[both]].append((place[a], place[b]))
        table = np.zeros((2, max(1, *map(len, pairs)), len(place)), np.int32)
        for i, own in enumerate(pairs):
            table[:, : len(own), i] = np.reshape(own, (-1, 2)).T
        self.left, self.right = table
        self.lifts = np.zeros((len(self.factors),) * 2, np.int32)
        for (j, factor), monomial in itertools.product(enumerate(self.factors), self.monomials):
            if (both := _times(factor, monomial)) in self.factors:
                self.lifts[j, self.factors.index(both)] = place[monomial]

    def _tabulate_dense(self, in_space: list[tuple[int, ...]]) -> None:
        column = {x: i for i, x in enumerate(in_space)}
        places = [j * self.size + column[x] for j, x in self.monomials]
        for j in range(self.powers_of_old):
            places += range((j + 1) * self.size - self.states, (j + 1) * self.size)
        self._places = np.array(places, np.int32)
        self._sources = np.zeros(self.time_order * self.size, np.int32)
        self._sources[self._places] = np.arange(len(places))
        self.is_kept = np.isin(np.arange(len(self._sources)), places).reshape(-1, self.size)

    def cross(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Of the products of terms that vary: those that are kept, and the sum of their sizes."""
        first, second = (
            jnp.moveaxis(x, -1, 0) * (np.arange(x.shape[-1]) > 0).reshape(-1, *[1] * (x.ndim - 1))
            for x in (a, b)
        )

        def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = (
                x.at[pick(places, i)].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for x, places in ((first, self.left), (second, self.right))
            )
            return sums[0] + left * right, sums[1] + jnp.abs(left * right)

        # A loop, since the products would be far larger than their sums.
        sums, sizes = lax.fori_loop(0, len(self.left), add, (jnp.zeros(first.shape),) * 2)
        return jnp.moveaxis(sums, 0, -1), sizes.sum(0)

    def to_dense(self, terms: Array) -> Array:
        """From the coefficients of a form. Those of ε·u and of the new symbols are left out."""
        return jnp.where(self.is_kept, take(terms, self._sources.reshape(-1, self.size)), 0.0)

    def from_dense(self, dense: Array) -> Array:
        """Only what `is_kept`."""
        terms = take(dense.reshape(*dense.shape[:-2], -1), self._places)
        return jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, self.length - len(self._places))])


def _ints(symbols: tuple[int, ...]) -> np.ndarray:
    return np.array(symbols, int)


def take(terms: Array, places: np.ndarray) -> Array:
    return terms.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


basis_for = cache(Basis)
