"""The search in a subspace, as the first stage of a search wherever it wins.

Its signals are too large to hand on. So whatever is wanted of them is worked out here, in case one
RDE at its proposal settles the search.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp

from .._base.checks import MIN_RTOL
from .._base.results import Status
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import kernel
from .._family.family import Family
from .._search.memory import blank_fingerprint, fingerprint
from .._search.methods import CuttingPlane, Method
from .._search.search import SearchSetup, aim_for, gap_for, is_usable
from .._subspace.proposal import Proposal, applies_to, propose

# With so few multipliers, the cuts of the member before are of more use to one on the same system.
_FEW_MULTIPLIERS = 3


# A function of the family, the worst case's `Mixture` and its `Replay`; then any more arguments.
Reading = tuple[Any, ...]


def proposed(
    family: Family,
    setup: SearchSetup,
    method: Method | None,
    rtol: Scalar,
    sharpen: Any,
    readings: dict[str, Reading],
) -> tuple[Proposal, dict[str, Any] | None]:
    """Only for the default `method`. With the value of each reading for its worst case."""
    if not (isinstance(method, CuttingPlane) and applies_to(family)):
        return Proposal.none(family.m), None
    return _propose(blank_fingerprint(family), family, setup, rtol, sharpen, readings)[1:]


@partial(kernel, remembers=True)
def _propose(
    last_system: Vector,
    family: Family,
    setup: SearchSetup,
    rtol: Scalar,
    sharpen: Flag,
    readings: dict[str, Reading],
) -> tuple[Vector, Proposal, dict[str, Any]]:
    system = fingerprint(family)
    has_cuts = (
        (system == last_system).all()
        & jnp.isnan(setup.start).all()
        & ~sharpen
        & (family.m <= _FEW_MULTIPLIERS)
    )
    is_wanted = (setup.status == Status.running) & (rtol >= MIN_RTOL) & ~setup.silent & ~has_cuts
    start = jnp.where(is_usable(family, setup.start, setup.guess), setup.start, setup.guess)
    targets = gap_for(jnp.stack([rtol, aim_for(rtol, sharpen)]))
    proposal, mixture, replay = propose(family, setup.scales, start, targets, is_wanted)
    values = {name: fn(family, mixture, replay, *rest) for name, (fn, *rest) in readings.items()}
    return system, proposal, values
