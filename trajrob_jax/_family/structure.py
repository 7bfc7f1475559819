"""What follows from which entries of a family are zero, before any equation is solved."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.results import Code, first_code
from .._base.types import Flag, Index, Matrix
from .._numerics.dense import path_sum
from .family import Family, System


def typical_system(family: Family) -> System:
    """The typical size of each entry."""
    positive = eqx.tree_at(lambda f: (f.from_v, f.from_rest), family, replace_fn=jnp.abs)
    return positive.system(family.plant.magnitude)


def final_outputs(family: Family) -> Matrix:
    """E at the end of the horizon."""
    table, side = family.plant.table, 0.5 if family.plant.discrete else -family.margin
    return family.system(table.evaluated_once(table.locate(family.end + side), family.end)).E


def feeds_final_output(family: Family) -> Flag:
    """Whether an input goes straight through to an output that has a terminal weight."""
    excess = jnp.abs(final_outputs(family)) > 1e-13 * typical_system(family).E
    return jnp.any(excess[:, family.n + 1 :] & (family.terminal[:, None] > 0))


def is_silent(family: Family) -> Flag:
    """Whether no chain of nonzero entries leads from a source of deviation to the metric."""
    n, (F, Z, E) = family.n, typical_system(family)
    weighed = jnp.einsum("gi,iab->ga", family.directions, jnp.abs(family.forms))
    through_blocks = family.restrains[:, : family.n_u].T.astype(float) @ (weighed > 0) @ (Z > 0)
    links = jnp.concatenate([F > 0, jnp.zeros((1, F.shape[1]), bool), through_blocks > 0])
    budgeted = (family.directions @ family.offsets) @ family.restrains[:, : family.n_u]
    sources = jnp.concatenate([jnp.abs(family.initial).sum(1), jnp.ones(1), budgeted]) > 0
    reached = path_sum(links / (n + 1.0 + family.n_u)) @ sources > 0
    return ~jnp.any((family.running + family.terminal) @ E * reached > 0)


def opening_code(family: Family, valid: Flag) -> Index:
    """`running`, unless the outcome is clear before any RDE."""
    plant = family.plant
    disturbed = family.input_gains @ (np.array(family.inputs) > plant.sizes.x + plant.sizes.w) > 0
    at_end = (family.terminal > 0).any() & (plant.t1 - family.end < 1e-7 * (plant.t1 - plant.t0))
    moved = jnp.append(
        jnp.abs(family.initial[: plant.sizes.x]).sum(1) > 0, jnp.stack([disturbed, at_end])
    )
    # No L2 constraint bounds an input at one instant, nor at a step that it does not cover.
    unbounded = feeds_final_output(family) & ~(plant.discrete & family.on_prefixes)
    return first_code(
        (plant.fault.code != Code.successful, plant.fault.code),
        (~(family.valid & valid), Code.invalid_input),
        (jnp.any(moved & plant.fragile), Code.not_differentiable),
        (unbounded, Code.infeasible),
        default=Code.running,
    )
