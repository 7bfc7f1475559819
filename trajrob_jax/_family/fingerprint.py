"""Whether two families are the same system: the same signals, with the same objectives.

They may still differ in their forms and their budgets, which is what the sizes of most blocks
change. A bound can rest on the answer, so every number goes through a hash of 64 bits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Index
from .._ltv.plant import Plant
from .._numerics.dense import pick
from .family import Family

# Its two halves, which floats hold exactly. Zeros match nothing.
Fingerprint = Float[Array, "2"]
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)


def _absorbed(so_far: Array, parts: list[Array]) -> Array:
    values = jnp.concatenate([jnp.ravel(part) for part in parts], dtype=float)
    places = np.arange(1, len(values) + 1, dtype=np.uint64)
    bits = lax.bitcast_convert_type(values, np.uint64) + (so_far + places * _INCREMENT)
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits.sum()


def _halves(bits: Array) -> Fingerprint:
    return 1.0 + jnp.stack([bits >> np.uint64(32), bits & np.uint64(2**32 - 1)]).astype(float)


def of_plant(plant: Plant) -> Fingerprint:
    """The terms of a polynomial are first summed with irrational weights, which saves most work."""
    table = plant.table
    orders = np.exp(np.arange(table.coefficients.shape[1]) / 7)

    def visit(k: Index, bits: Array) -> Array:
        entries = jnp.tensordot(orders, pick(table.coefficients, k), 1) + pick(plant.errors, k)
        jumps = [] if plant.jumps is None else [pick(plant.jumps.matrices, k)]
        return _absorbed(bits, [entries, pick(table.ts, k + 1), *jumps])

    return _halves(lax.fori_loop(0, table.count, visit, jnp.zeros((), np.uint64)))


def of_family(family: Family, plant: Fingerprint | None = None) -> Fingerprint:
    """`plant` is that of its plant, if it is known."""
    parts = [
        of_plant(family.plant) if plant is None else plant,
        family.from_v, family.from_rest, family.input_gains, family.boundaries, family.profiles,
        family.initial, family.running, family.terminal, family.forcing,
        *jax.tree.leaves(family.noise),
    ]  # fmt: skip
    return _halves(_absorbed(jnp.zeros((), np.uint64), parts))
