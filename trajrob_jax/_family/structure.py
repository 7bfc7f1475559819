"""What follows from which entries of a family are zero, before any equation is solved.

Two outcomes need no search, and a search would handle both badly. If no chain of nonzero entries
leads from a source of deviation to the metric, the optimum is 0, where a relative gap never closes.
If an input feeds straight through to a terminal output, no constraint in L2 bounds it at that one
instant, and there is no bound. Nor is there one if white noise feeds straight through to e or to z.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.checks import MAX_CHANNELS
from .._base.results import Cause, Status, first_status
from .._base.types import Flag, Index, Matrix, Vector
from .._ltv.findings import Fault, Finding
from .._numerics.dense import path_sum, pick, select
from .family import Family, System

# An entry below this share of its typical size is the rounding of one that is zero there.
_ROUNDING = 1e-13
# An end within this share of the horizon of a kink is at that kink, as both sides of a tube's time
# are.
_AT_A_KINK = 1e-7


def _with_positive_filters(family: Family) -> Family:
    return eqx.tree_at(lambda f: (f.from_v, f.from_rest), family, replace_fn=jnp.abs)


def typical_system(family: Family) -> System:
    """The typical size of each entry."""
    return _with_positive_filters(family).system(family.plant.magnitude)


def typical_noise(family: Family) -> tuple[Vector, Vector, Vector]:
    """The typical variance that the noise on δd gives to each rate, each z and each e."""
    assert family.noise is not None
    F, Z, E = _with_positive_filters(family).noise_system(family.plant.magnitude)
    variances = family.noise.of_inputs
    return F**2 @ variances, Z**2 @ variances, E**2 @ variances


def _feeds_white_noise(family: Family) -> Flag:
    """Whether it goes straight through to a weighed signal, whose power is then infinite."""
    if family.noise is None or family.plant.discrete:
        return jnp.array(False)
    _, z, e = typical_noise(family)
    return jnp.abs(family.forms).sum((0, 1)) @ z + (family.running + family.terminal) @ e > 0


def final_outputs(family: Family) -> Matrix:
    """E at the end of the horizon."""
    table, side = family.plant.table, 0.5 if family.plant.discrete else -family.margin
    return family.system(table.evaluated_once(table.locate(family.end + side), family.end)).E


def feeds_final_output(family: Family) -> Flag:
    """Whether an input goes straight through to an output that has a terminal weight."""
    excess = jnp.abs(final_outputs(family)) > _ROUNDING * typical_system(family).E
    return jnp.any(excess[:, family.n + 1 :] & (family.terminal[:, None] > 0))


def is_silent(family: Family) -> Flag:
    """Whether no chain of nonzero entries leads from a source of deviation to the metric."""
    n, (F, Z, E) = family.n, typical_system(family)
    weighed = jnp.einsum("gi,iab->ga", family.directions, jnp.abs(family.forms))
    through_blocks = family.restrains[:, : family.n_u].T.astype(float) @ (weighed > 0) @ (Z > 0)
    # What each entry of (ξ, u) reads. An input reads whatever its block's constraint weighs.
    links = jnp.concatenate([F > 0, jnp.zeros((1, F.shape[1]), bool), through_blocks > 0])
    budgeted = (family.directions @ family.offsets) @ family.restrains[:, : family.n_u]
    sources = jnp.concatenate([jnp.abs(family.initial).sum(1), jnp.ones(1), budgeted]) > 0
    weights, is_fed = family.running + family.terminal, jnp.array(False)
    if family.noise is not None:
        rates, z, e = typical_noise(family)
        inputs = family.restrains[:, : family.n_u].T.astype(float) @ (weighed > 0) @ z
        sources |= jnp.concatenate([rates + family.noise.on_states(n), jnp.zeros(1), inputs]) > 0
        is_fed = weights @ e > 0
    reached = path_sum(links / (n + 1.0 + family.n_u)) @ sources > 0
    return ~(jnp.any(weights @ E * reached > 0) | is_fed)


def fault_of(family: Family) -> Fault:
    """The plant's own fault; or why it has no linearisation or no answer for this question."""
    plant, (n, n_w, *_) = family.plant, family.plant.sizes
    fragile, columns = plant.fragile, np.array(family.inputs, int) - n - 1
    has_disturbance = family.input_gains @ (columns >= n_w) > 0
    moved = jnp.abs(family.initial[:n]).sum(1) > 0
    if family.noise is not None:
        has_disturbance |= (family.noise.of_inputs > 0).any()
        moved |= family.noise.on_states(n) > 0
    acts = jnp.stack([False, True, has_disturbance, moved.any(), moved.any()])
    is_near = ~(jnp.abs(fragile.kinks.times - family.end) > _AT_A_KINK * (plant.t1 - plant.t0))
    unsettles = jnp.stack(
        [
            (fragile.initial & moved).any(),
            fragile.disturbance & has_disturbance,
            (is_near & acts[fragile.kinks.sources]).any() & (family.terminal > 0).any(),
        ]
    )
    found = Finding(*(pick(rows, jnp.argmax(unsettles)) for rows in fragile.findings))
    found = found._replace(time=jnp.where(jnp.argmax(unsettles) == 2, family.end, found.time))
    fault = select(
        unsettles.any() & ~plant.fault.finding.failed, plant.fault.with_finding(found), plant.fault
    )
    if family.noise is not None:
        white = Finding.of(Status.infeasible, Cause.white_noise, jnp.nan, Finding.none().source)
        is_white = _feeds_white_noise(family) & ~fault.finding.failed
        fault = select(is_white, fault.with_finding(white), fault)
    is_uncertain = family.input_gains @ (columns[:, None] == np.arange(MAX_CHANNELS)) > 0
    unexcited = fault.caveats.unexcited & is_uncertain
    return fault._replace(caveats=fault.caveats._replace(unexcited=unexcited))


def initial_status(family: Family, valid: Flag) -> Index:
    """`running`, unless the outcome is clear before any RDE."""
    plant, fault = family.plant, fault_of(family)
    # No L2 constraint bounds an input at one instant, nor at a step that it does not cover.
    unbounded = feeds_final_output(family) & ~(plant.discrete & family.on_prefixes)
    return first_status(
        (plant.fault.status != Status.successful, plant.fault.status),
        (~(family.valid & valid), Status.invalid_input),
        (fault.status != Status.successful, fault.status),
        (unbounded, Status.infeasible),
        default=Status.running,
    )
