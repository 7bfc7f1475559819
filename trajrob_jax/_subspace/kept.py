"""The inputs that one problem leaves for the next, as functions of the share of the horizon.

Any input is a real signal of any system. So they start the next basis whatever has changed: the
sizes of the blocks, the plant, the mesh or the horizon.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._numerics.dense import pick, store
from .._numerics.piecewise import Piecewise, fitting_matrix
from .basis import Basis
from .collocation import NODES, STAGES, WEIGHTS, Lifted


class Kept(NamedTuple):
    """All zeros is none."""

    # On each step, a parabola for each entry of u and each signal.
    inputs: Piecewise
    multipliers: Vector

    @classmethod
    def none(cls, family: Family, capacity: int, count: int) -> "Kept":
        shapes = (capacity + 1,), (capacity, STAGES, family.n_u, count), (family.m,)
        ts, terms, multipliers = (np.broadcast_to(0.0, shape) for shape in shapes)
        steps: Any = np.zeros((), int)
        return cls(Piecewise(ts, terms, steps), multipliers)  # type: ignore[arg-type]

    def renewed(
        self, family: Family, lifted: Lifted, basis: Basis, mixing: Matrix, multipliers: Vector
    ) -> "Kept":
        """With those mixtures of the basis in their place."""
        capacity, *shape = self.inputs.coefficients.shape
        shares = jnp.pad(_shares(family, lifted), (0, capacity - lifted.mesh.capacity), "edge")

        def add(k: Index, terms: Array) -> Array:
            stored = pick(basis.values, k)[-STAGES * family.n_u :] @ mixing
            values = _to_input(lifted, k) * stored.reshape(shape)
            return store(terms, k, jnp.tensordot(fitting_matrix(NODES), values, 1))

        terms = lax.fori_loop(0, lifted.used, add, jnp.zeros((capacity, *shape)))
        return Kept(Piecewise(shares, terms, lifted.used), multipliers)

    def on(self, family: Family, lifted: Lifted) -> Float[Array, "capacity inputs signals"]:
        """As the stored inputs of another mesh."""
        shares, (_, _, n_u, count) = _shares(family, lifted), self.inputs.coefficients.shape

        def value(share: Scalar) -> Matrix:
            return self.inputs.on_interval(self.inputs.locate(share), share)

        def add(k: Index, stored: Array) -> Array:
            start, end = pick(shares, k), pick(shares, k + 1)
            values = lax.map(value, start + (end - start) * NODES) / _to_input(lifted, k)
            return store(stored, k, jnp.where(jnp.isfinite(values), values, 0.0).reshape(-1, count))

        steps = lifted.used * (self.inputs.count > 0)
        return lax.fori_loop(0, steps, add, jnp.zeros((len(lifted.maps), STAGES * n_u, count)))


def _shares(family: Family, lifted: Lifted) -> Vector:
    return (lifted.mesh.ts - family.t0) / (family.end - family.t0)


def _to_input(lifted: Lifted, k: Index) -> Array:
    width = pick(lifted.mesh.ts, k + 1) - pick(lifted.mesh.ts, k)
    units = pick(lifted.units, pick(lifted.segments, k))
    return (units / jnp.sqrt(width * WEIGHTS)[:, None])[..., None]
