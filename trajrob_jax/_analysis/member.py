"""One member of a sweep: from the members around it if that closes its gap, or else by a search."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jax.flatten_util import ravel_pytree

from .._base.checks import MIN_RTOL
from .._base.results import Status, first_status
from .._base.types import Scalar, Vector
from .._compiler.kernel import kernel
from .._compiler.series import is_a_member
from .._compiler.unit import unit_in
from .._family import fingerprint
from .._family.family import Family
from .._family.fingerprint import Fingerprint
from .._family.structure import fault_of, initial_status
from .._search.ledger import Ledger, applies_to
from .._search.memory import Memory
from .._search.methods import CuttingPlane, Method
from .._search.search import Outcome, SearchSetup
from .solution import Solution, status_of
from .solve import Extras, Memories, Problem, follow_on

# A member that is searched aims at this share of `rtol`. The rest is left for interpolation.
_SHARE_OF_RTOL = 0.3

# A kernel of its own, so that a sweep works it out once if its members share their plant.
_of_plant = kernel(fingerprint.of_plant)


class _Handed(NamedTuple):
    ledger: Ledger
    signals: Vector


def can_interpolate(problem: Problem, method: Method, extras: Extras) -> bool:
    """A mixture of bounds has no signals, and no path of its own."""
    if not (is_a_member() and isinstance(method, CuttingPlane) and extras == Extras()):
        return False
    return applies_to(jax.eval_shape(problem.family))


def solve_member(problem: Problem, method: Method, rtol: Scalar, start: Vector) -> Solution:
    size = sum(map(np.size, jax.tree.leaves(_blank(jax.eval_shape(problem.family)))))
    return _member(np.zeros(size), problem, _of_plant(problem.plant), method, start, rtol)[1]


def rtol_in(search: JaxprEqn) -> list[Any]:
    """The variable for its `rtol`, if that equation may interpolate."""
    unit = unit_in(search)
    return search.invars[-1:] if unit is not None and unit.name == "member" else []


def _blank(family: Family) -> _Handed:
    return _Handed(Ledger.empty(family), Memories.blank(family).signals)


@partial(kernel, remembers=True)
def _member(
    memory: Any, problem: Problem, plant: Fingerprint, method: Method, start: Vector, rtol: Scalar
) -> tuple[Vector, Solution]:
    family = problem.family()
    ledger, signals = ravel_pytree(_blank(family))[1](memory)
    system = fingerprint.of_family(family, plant)
    between = ledger.between(family, system)

    def interpolated() -> tuple[Vector, Solution]:
        status, zero = first_status(default=Status.successful), jnp.zeros((), int)
        outcome = Outcome(
            between.upper, between.lower, between.multipliers, status, zero, zero, zero
        )
        return memory, Solution._of(outcome, fault_of(family))

    def searched() -> tuple[Vector, Solution]:
        setup = SearchSetup.of(family, start)
        setup = setup._replace(share=jnp.where(between.has_kin, _SHARE_OF_RTOL, 1.0))
        first = ledger.memory_for(family, system, between)
        after, found = follow_on(Memories(signals, first.flat()), family, setup, method, rtol)
        end, solution = Memory.of(family, after.cuts), found.solution
        is_new = (found.mixture.weights > 0) & (end.bundle.objectives != first.bundle.objectives)
        is_entered = (status_of(solution) == Status.successful) & (solution.bound > 0)
        grown = ledger.with_member(family, end, solution.bound**2, is_entered, is_new)
        return ravel_pytree(_Handed(grown, after.signals))[0], solution

    is_closed = (between.lower <= between.upper) & (
        between.upper <= between.lower * (1 + rtol) ** 2
    )
    is_closed &= initial_status(family, rtol >= MIN_RTOL) == Status.running
    return lax.cond(is_closed, interpolated, searched)
