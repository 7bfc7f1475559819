"""The search in a subspace, as the first stage of a search wherever it wins.

Its signals are too large to hand on. So whatever is wanted of them is worked out here, in case one
RDE at its proposal settles the search.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._base.checks import MIN_RTOL
from .._base.results import Status
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import kernel
from .._family.family import Family
from .._riccati.sensitivity import FamilyData, gradient_of
from .._riccati.signals import Signals, worst_signals
from .._search.memory import blank_fingerprint, fingerprint
from .._search.methods import CuttingPlane, Method
from .._search.search import SearchSetup, aim_for, gap_for, is_usable
from .._subspace.proposal import Proposal, applies_to, propose

# With so few multipliers, the cuts of the member before are of more use to one on the same system.
_FEW_MULTIPLIERS = 3


class Worst(NamedTuple):
    """What the worst case of the subspace gives."""

    zeta: Vector
    # That of J.
    gradient: FamilyData | None
    signals: list[Signals | None]


def proposed(
    family: Family,
    setup: SearchSetup,
    method: Method | None,
    rtol: Scalar,
    sharpen: Any,
    wants_gradient: bool = False,
    counts: tuple[int | None, ...] = (None, None),
) -> tuple[Proposal, Worst | None]:
    """Only for the default `method`. `counts` are the samples of each set of signals."""
    if not (isinstance(method, CuttingPlane) and applies_to(family)):
        return Proposal.none(family.m), None
    return _propose(
        blank_fingerprint(family), family, setup, rtol, sharpen, wants_gradient, counts
    )[1:]


@partial(kernel, remembers=True)
def _propose(
    last_system: Vector,
    family: Family,
    setup: SearchSetup,
    rtol: Scalar,
    sharpen: Flag,
    wants_gradient: bool,
    counts: tuple[int | None, ...],
) -> tuple[Vector, Proposal, Worst]:
    system = fingerprint(family)
    has_cuts = (system == last_system).all() & ~sharpen & (family.m <= _FEW_MULTIPLIERS)
    is_wanted = (setup.status == Status.running) & (rtol >= MIN_RTOL) & ~setup.silent & ~has_cuts
    start = jnp.where(is_usable(family, setup.start, setup.guess), setup.start, setup.guess)
    targets = gap_for(jnp.stack([rtol, aim_for(rtol, sharpen)]))
    proposal, mixture, replay = propose(family, setup.scales, start, targets, is_wanted)
    gradient = gradient_of(family, mixture, replay) if wants_gradient else None
    signals = [worst_signals(family, mixture, replay, count) if count else None for count in counts]
    return system, proposal, Worst(mixture.zeta, gradient, signals)
