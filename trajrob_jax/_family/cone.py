"""The cone that the multipliers must lie in.

A sum of constraints holds only with the right signs: λᵢ ≥ 0 for a scalar, and X(λ) ⪰ 0 for a matrix
multiplier. If vᵀX(λ)v < 0, then the linear function α ↦ vᵀX(α)v separates λ from the cone. That is
the first case of the paper's Algorithm 1, for matrices too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.types import TINY, Scalar, Vector
from .._numerics.dense import diagonal, top_eigenpair


class Cone(NamedTuple):
    """linear·λ ≥ 0, and each matrix·λ is positive semidefinite."""

    linear: Float[Array, "rows m"]
    # One stack for each size of matrix.
    matrices: list[Float[Array, "count size size m"]]
    # For each multiplier, the two whose geometric mean times its `units` is its natural size.
    diagonals: Int[Array, "m 2"]
    units: Float[Array, " m"]
    # Those that no constraint limits, such as the entries of a skew matrix.
    free: Bool[Array, " m"]

    @classmethod
    def of(cls, constraints: list[np.ndarray], diagonals: np.ndarray, units: Vector) -> "Cone":
        """From arrays of shape (size, size, m)."""
        m = len(diagonals)
        linear = np.array([c[0, 0] for c in constraints if len(c) == 1], float)
        sizes = sorted({len(c) for c in constraints} - {1})
        stacks = [jnp.asarray(np.stack([c for c in constraints if len(c) == n])) for n in sizes]
        bound = sum((np.abs(c).sum((0, 1)) for c in constraints), np.zeros(m)) > 0
        return cls(
            jnp.asarray(linear.reshape(len(linear), m)), stacks, jnp.asarray(diagonals), units,
            jnp.asarray(~bound),
        )  # fmt: skip

    def size(self, multipliers: Vector) -> Vector:
        """The natural size of each multiplier at a point inside the cone."""
        roots = jnp.sqrt(jnp.abs(multipliers))
        return self.units * roots[self.diagonals[:, 0]] * roots[self.diagonals[:, 1]] + TINY

    def worst_face(self, multipliers: Vector) -> tuple[Scalar, Vector]:
        """How far outside λ is (negative inside), and a g with g·α ≤ 0 on the whole cone."""

        def face(matrix: Array) -> tuple[Scalar, Vector]:
            value = matrix @ multipliers
            excess, direction = top_eigenpair(-value, jnp.abs(diagonal(value)))
            return excess, -jnp.einsum("a,abi,b->i", direction, matrix, direction)

        faces = [(-self.linear @ multipliers, -self.linear)]
        faces += [jax.vmap(face)(stack) for stack in self.matrices]
        # One that is never the worst, for a cone without any constraint.
        faces += [(jnp.full(1, -jnp.inf), jnp.zeros((1, len(multipliers))))]
        excess, normals = (jnp.concatenate(parts) for parts in zip(*faces, strict=True))
        return excess.max(), normals[excess.argmax()]
