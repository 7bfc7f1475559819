"""How large a polynomial in ε can be on the unit cube or ball, and a sum of squares of such.

Each monomial is within ±1, and an even one is not negative. On a cube, more is known near the
corner that the linear terms point to: from there the polynomial can rise only along an axis whose
other terms outweigh its linear one, and by no more than twice that excess.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Matrix, Scalar, Vector
from .._response.cube import largest_on_cube

_CUBE_RTOL = 1e-3


def _peaks(exponents: np.ndarray, is_ball: bool) -> np.ndarray:
    """The largest size of each monomial."""
    shares = exponents / np.maximum(exponents.sum(1, keepdims=True), 1)
    return (shares ** (exponents / 2)).prod(1) if is_ball else np.ones(len(exponents))


def highest(terms: Array, exponents: np.ndarray, is_ball: bool) -> Array:
    """A bound from above. The coefficients are on the last axis."""
    count = exponents.shape[1]
    linear, rest, powers = (
        terms[..., 1 : 1 + count],
        terms[..., 1 + count :],
        exponents[1 + count :],
    )
    is_even = ~(powers % 2).any(1)
    curved = jnp.where(is_even, jnp.maximum(rest, 0.0), jnp.abs(rest)) @ _peaks(powers, is_ball)
    if is_ball:
        return terms[..., 0] + jnp.sqrt((linear**2).sum(-1)) + curved
    signs = 1 - 2 * ((1.0 * (linear < 0) @ powers.T) % 2)
    excess = jnp.maximum(jnp.abs(rest) @ powers - jnp.abs(linear), 0.0).sum(-1)
    from_corner = (rest * signs).sum(-1) + 2 * excess
    return terms[..., 0] + jnp.abs(linear).sum(-1) + jnp.minimum(curved, from_corner)


def largest_norm(gram: Matrix, exponents: np.ndarray, is_ball: bool) -> tuple[Scalar, Vector]:
    """A bound on √(mᵀ·gram·m) for the monomials m; and the ε that is worst to first order."""
    count, peaks = exponents.shape[1], _peaks(exponents, is_ball)
    is_known = jnp.isfinite(gram).all()
    gram = jnp.where(is_known, gram, 0.0)
    linear = gram[1 : 1 + count, 1 : 1 + count]
    if is_ball:
        values, vectors = jnp.linalg.eigh(linear)
        largest, worst = jnp.maximum(values[-1], 0.0), vectors[:, -1]
    else:
        largest, near = largest_on_cube(linear, jnp.asarray(_CUBE_RTOL))
        worst = jnp.where(near[:, 0] < 0, -1.0, 1.0)
    others = peaks * (exponents.sum(1) != 1)
    rest, mixed = others @ jnp.abs(gram) @ others, (jnp.abs(gram[1 : 1 + count]) @ others).sum()
    bound = jnp.sqrt(largest + 2 * jnp.minimum(mixed, jnp.sqrt(largest * rest)) + rest)
    return jnp.where(is_known, bound, jnp.inf), worst
