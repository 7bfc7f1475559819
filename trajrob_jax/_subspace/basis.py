"""A few signals of the lifted family, and the Gram matrix of every quadratic form over them.

The first signals never change: the constant 1, and each entry of ζ, with no input. The others are
inputs from rest. When new ones come, the mixtures of the old ones that matter least make room.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Index, Matrix
from .._family.family import Family, Weights
from .._numerics.dense import diagonal, pick, store
from .collocation import STAGES, Lifted
from .sweeps import costate_at_the_end, step_back

# The Gram matrices are summed over so many steps at a time. A capacity is a multiple of it.
CHUNK = 16
# A mixture of unit inputs with less energy than this is left out, as its Gram matrices are noise.
_DEPENDENT = 1e-7


def count_fixed(family: Family) -> int:
    return 1 + family.initial.shape[1]


class Basis(NamedTuple):
    # On each step: z, e and the stored inputs at the nodes. And e at the end.
    values: Float[Array, "capacity rows signals"]
    final: Matrix
    # The integrals of: the metric, the form of each multiplier, and the square of the input.
    grams: Float[Array, "m+2 signals signals"]

    @classmethod
    def empty(cls, family: Family, capacity: int, size: int) -> "Basis":
        n_e = family.plant.sizes.e
        rows = STAGES * (family.forms.shape[1] + n_e + family.n_u)
        grams = jnp.zeros((family.m + 2, size, size))
        return cls(jnp.zeros((capacity, rows, size)), jnp.zeros((n_e, size)), grams)

    def orthonormal(self, fixed: int) -> Matrix:
        """Mixtures whose inputs are orthonormal, after the fixed signals. Spare ones are zero."""
        energies = self.grams[-1, fixed:, fixed:]
        units = jnp.where(diagonal(energies) > 0, lax.rsqrt(diagonal(energies)), 0.0)
        values, vectors = jnp.linalg.eigh(units[:, None] * energies * units)
        mixing = units[:, None] * vectors * jnp.where(values > _DEPENDENT, lax.rsqrt(values), 0.0)
        return jnp.pad(mixing, (fixed, 0)) + np.diag(np.arange(len(self.grams[0])) < fixed)

    def forms(self, family: Family) -> Array:
        """The cost of a mixture of the signals is that of the first, plus λ times the others."""
        sets = jnp.hstack([family.offsets[:, None], -family.initial_weights])
        size = len(self.grams[0])
        sets = jnp.pad(sets, ((1, 0), (0, size - sets.shape[1])))
        return self.grams[:-1] + sets[:, None] * np.eye(size)

    def gradients(
        self, family: Family, lifted: Lifted, weights: Weights, mixing: Matrix
    ) -> Float[Array, "capacity inputs mixtures"]:
        """Of the cost in the inputs, at those mixtures of the signals."""
        outputs = lifted.maps.shape[1] - family.n

        def retreat(i: Index, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
            k = lifted.used - 1 - i
            own = pick(self.values, k)[:outputs] @ mixing
            costate, gradient = step_back(lifted, weights, k, own, state[0])
            return costate, store(state[1], k, gradient)

        blank = jnp.zeros((len(self.values), STAGES * family.n_u, mixing.shape[1]))
        last = costate_at_the_end(lifted, weights, self.final @ mixing)
        return lax.fori_loop(0, lifted.used, retreat, (last, blank))[1]

    def renewed(
        self, family: Family, lifted: Lifted, kept: Matrix, inputs: Array, starts: Matrix
    ) -> "Basis":
        """The `kept` mixtures, and then the signals of those inputs from those values of ξ."""
        n, old = family.n, kept.shape[1]

        def advance(k: Index, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
            x, values = state
            u = pick(inputs, k)
            found = pick(lifted.maps, k) @ jnp.vstack([x, starts[n:], u])
            row = jnp.hstack([pick(values, k) @ kept, jnp.vstack([found[n:], u])])
            return found[:n], store(values, k, row)

        x, values = lax.fori_loop(0, lifted.used, advance, (starts[:n], self.values))
        final = jnp.hstack([self.final @ kept, lifted.final @ jnp.vstack([x, starts[n:]])])
        columns = _products(family, lifted, values, old)
        columns = columns.at[0].add(final.T @ (family.terminal[:, None] * final[:, old:]))
        left = jnp.concatenate([kept.T @ self.grams @ kept, columns[:, :old].mT], axis=1)
        grams = jnp.concatenate([left, columns], axis=2)
        return Basis(values, final, (grams + grams.mT) / 2)


def _ranges(lengths: tuple[int, ...]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def _products(family: Family, lifted: Lifted, values: Array, first: int) -> Array:
    """The running part of the columns of the Gram matrices, from the `first` on."""
    size, n_z, n_e = values.shape[2], family.forms.shape[1], family.plant.sizes.e

    def add(chunk: Index, total: Array) -> Array:
        stored, segments = (
            lax.dynamic_slice_in_dim(x, chunk * CHUNK, CHUNK) for x in (values, lifted.segments)
        )
        parts = jnp.split(stored, [STAGES * n_z, STAGES * (n_z + n_e)], axis=1)
        z, e, u = (x.reshape(CHUNK * STAGES, -1, size) for x in parts)
        profiles = jnp.repeat(family.profiles[:, segments], STAGES, axis=1)
        products = [jnp.tensordot(e, family.running[:, None] * e[..., first:], [(0, 1)] * 2)[None]]
        for rows, own in zip(_ranges(family.z_blocks), _ranges(family.m_blocks), strict=True):
            pulls = jnp.einsum("iab,kbg->kaig", family.forms[own, rows, rows], z[:, rows, first:])
            pulls *= profiles[own].T[:, None, :, None]
            products.append(jnp.tensordot(z[:, rows], pulls, [(0, 1)] * 2).swapaxes(0, 1))
        products.append(jnp.tensordot(u, u[..., first:], [(0, 1)] * 2)[None])
        return total + jnp.concatenate(products)

    blank = jnp.zeros((family.m + 2, size, size - first))
    return lax.fori_loop(0, (lifted.used + CHUNK - 1) // CHUNK, add, blank)
