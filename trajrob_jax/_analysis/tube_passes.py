"""The entries of a tube that shared forward passes settle. The others are left `running`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status
from .._base.types import Scalar, Vector
from .._base.workers import Workers, count_cores
from .._compiler.kernel import compile_in_parallel, is_eager, kernel
from .._family.family import Family
from .._family.structure import fault_of
from .._ltv.plant import Plant
from .._question.problem import Focus
from .._search.ratio import Proposal, confirm, propose
from .._search.search import SearchSetup
from .ends import Ends, foci
from .solution import Solution
from .solve import Problem, set_up, unknown_start


def from_passes(problem: Problem, ends: Ends, rtol: Scalar) -> Solution:
    if is_eager(problem, ends, rtol):
        return _on_every_core(problem, ends, rtol)
    family, budgets, best = _proposals(problem, ends, rtol)
    return _confirm(family, ends, budgets, best, rtol)


def _on_every_core(problem: Problem, ends: Ends, rtol: Scalar) -> Solution:
    """Each thread confirms some of the times, and skips those that it sees as NaN."""
    family, budgets, best = compile_in_parallel(_compiled_proposals, problem, ends, rtol)
    owners = np.arange(len(ends)) % count_cores()

    def share(owner: int) -> Solution:
        own = np.where(owners[:, None] == owner, ends, np.nan)
        return _confirm(family, own, budgets, best, rtol)  # type: ignore[arg-type]

    with Workers() as pool:
        shares = pool.map(share, np.unique(owners))
    chosen = np.tile(np.repeat(owners, 2), problem.plant.sizes.e)
    rows = chosen, np.arange(len(chosen))
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts)[rows], *shares))


def _compiled_proposals(
    problem: Problem, ends: Ends, rtol: Scalar
) -> tuple[Family, Array, Proposal]:
    """An empty share is confirmed too, so that its kernel compiles beside the others."""
    family, budgets, best = _proposals(problem, ends, rtol)
    _confirm(family, np.full(ends.shape, np.nan), budgets, best, rtol)  # type: ignore[arg-type]
    return family, budgets, best


def _proposals(problem: Problem, ends: Ends, rtol: Scalar) -> tuple[Family, Array, Proposal]:
    family, setup = set_up(_to_the_end(problem), unknown_start(problem))
    budgets = _budgets(problem, ends)
    return family, budgets, _propose(family, setup, ends, budgets, rtol)


def _to_the_end(problem: Problem) -> Problem:
    return problem._replace(focus=Focus(_last_time(problem.plant), problem.question.terminal))


@jax.jit
def _last_time(plant: Plant) -> Scalar:
    return plant.t1


@kernel
def _budgets(problem: Problem, ends: Ends) -> Array:
    def budget(end: Scalar) -> Vector:
        return problem._replace(focus=Focus(end, problem.question.terminal)).family().offsets

    return jax.vmap(budget)(ends.ravel())


@kernel
def _propose(
    family: Family, setup: SearchSetup, ends: Ends, budgets: Array, rtol: Scalar
) -> Proposal:
    sound = family.valid & (family.plant.fault.status == Status.successful)
    wanted = jnp.where(sound & (ends <= family.end), ends, jnp.nan)
    return propose(family, setup.scales, setup.guess, wanted.ravel(), budgets, rtol)


@kernel
def _confirm(family: Family, ends: Ends, budgets: Array, best: Proposal, rtol: Scalar) -> Solution:
    def entry(given: tuple[Focus, Vector, Proposal]) -> Solution:
        (end, outputs), offsets, proposal = given
        own = dataclasses.replace(
            family, boundaries=jnp.stack([family.t0, end]), terminal=outputs, offsets=offsets,
            valid=family.valid & (end >= family.t0) & (end <= family.end),
        )  # fmt: skip
        return Solution._of(confirm(own, proposal, rtol), fault_of(own))

    outputs = family.plant.sizes.e
    flat = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), best)
    return lax.map(entry, (foci(ends, outputs), jnp.tile(budgets, (outputs, 1)), flat))
