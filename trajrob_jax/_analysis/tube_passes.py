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
    """Outside `jit`, each thread takes a stretch of the times, and sees the others as NaN."""
    if not is_eager(problem, ends, rtol):
        return _settled(problem, ends, rtol)
    compile_in_parallel(_settled, problem, np.full(ends.shape, np.nan), rtol)
    # The work for a time grows with the time itself.
    ranks = np.argsort(np.argsort(np.asarray(ends)[:, 0]))
    owners = np.unique(
        (count_cores() * (ranks / len(ranks)) ** 2).astype(int), return_inverse=True
    )[1]

    def share(owner: int) -> Solution:
        return _settled(problem, np.where(owners[:, None] == owner, ends, np.nan), rtol)  # type: ignore[arg-type]

    with Workers() as pool:
        shares = pool.map(share, np.unique(owners))
    chosen = np.tile(np.repeat(owners, 2), problem.plant.sizes.e)
    rows = chosen, np.arange(len(chosen))
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts)[rows], *shares))


def _settled(problem: Problem, ends: Ends, rtol: Scalar) -> Solution:
    family, setup = set_up(_to_the_end(problem), unknown_start(problem))
    budgets = _budgets(problem, ends)
    return _confirm(family, ends, budgets, _propose(family, setup, ends, budgets, rtol), rtol)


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
