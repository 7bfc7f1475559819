"""Turn non-smooth findings into a status, and flags for what would invalidate the linearisation."""

import dataclasses
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from .._base.results import Status
from .._ltv.plant import Fragility, Plant
from .._numerics.dense import select
from .sides import Finding, at_level


def with_findings(
    plant: Plant,
    movable: Array,
    findings: Sequence[Finding],
    *,
    first: Finding,
    by_disturbance: Finding,
    ends: Sequence[Finding],
) -> Plant:
    """Each of `findings` has an entry for each level of `movable`. The lowest is a fault.

    `first` comes before the plant's own fault, which it may have caused.
    """
    by_w, by_d, by_x0 = (
        reduce(Finding.otherwise, [at_level(one, level) for one in findings], Finding.none())
        for level in range(3)
    )
    by_d, (at_start, at_end) = by_d.otherwise(by_disturbance), ends
    own = Finding(*plant.fault[:2], plant.fault.source)
    fatal = select(own.status == Status.invalid_input, own, first.otherwise(own).otherwise(by_w))
    told = reduce(Finding.otherwise, [fatal, by_d, by_x0, at_start, at_end])
    states = (at_start.status > 0) | ((by_x0.status > 0) & ~movable[0, : plant.sizes.x])
    time = jnp.where(told.status > 0, told.time, jnp.nan)
    return dataclasses.replace(
        plant,
        fault=plant.fault._replace(status=fatal.status, time=time, source=told.source),
        fragile=Fragility(states, disturbance=by_d.status > 0, end=at_end.status > 0),
    )
