"""Whether a function still computes what another release stored for it.

A few of the stored members are solved again. A search that starts from its neighbour ends
elsewhere than one that starts cold, so they are solved both ways. How far those two differ shows
how far each leaf of the result may differ from the stored one.
"""

import itertools
from typing import Any

import jax
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from .._analysis.certificate import Certificate
from .._analysis.member import rtol_in
from .._analysis.solution import Solution
from .._compat.jax_internals import new_jaxpr
from .._ltv.ltv import LTV
from .._program.source import is_source
from .schedule import Job, solve_runs

_MEMBERS = 8
# The relative difference that is always allowed: twice the default `rtol` for a function with a
# search in it, and otherwise well above the error of an integration.
_WITH_A_SEARCH, _WITHOUT = 2e-3, 1e-6
# So few members show only the order of the difference that a start makes.
_SAFETY = 4.0
# A release may prove more than the one before. A stored certificate stands if what is proved now
# is at most this many times as high.
_STILL_PROVED = 1.05


def _essentials(results: PyTree) -> list[np.ndarray]:
    """The leaves that say what was computed, and not how. Each has a row for each member."""

    def essence(part: Any) -> Any:
        if isinstance(part, LTV):
            return part._plant.magnitude, part.result
        if isinstance(part, Certificate):
            return part.linear
        return (part.bound, part.result) if isinstance(part, Solution) else part

    kept = jax.tree.map(
        essence, results, is_leaf=lambda part: isinstance(part, Solution | LTV | Certificate)
    )
    return [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(kept) if not is_source(leaf)]


def _certified(results: PyTree) -> list[np.ndarray]:
    parts = jax.tree.leaves(results, is_leaf=lambda part: isinstance(part, Certificate))
    return [np.asarray(part.bound) for part in parts if isinstance(part, Certificate)]


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    """The largest, relative to the size of that member's leaf. NaN equals NaN, and inf inf."""
    pair = np.stack([first, second]) * 1.0
    finite = np.isfinite(pair)
    special = np.where(finite, 0.0, pair)
    if not np.array_equal(special[0], special[1], equal_nan=True):
        return np.inf
    pair = np.where(finite, pair, 0.0)
    size = np.abs(pair).max((0, 2), initial=np.finfo(pair.dtype).tiny)
    return float((np.abs(pair[0] - pair[1]) / size[:, None]).max(initial=0.0))


def _interpolated_to(job: Job, members: np.ndarray) -> float:
    """Twice the widest `rtol` of a bound that may have been interpolated, and so use all of it."""
    whole = job.member.jaxpr
    wanted = [atom for search in job.member.searches for atom in rtol_in(search)]
    jaxpr = new_jaxpr(whole, whole.invars, wanted, [x for x in whole.eqns if not x.effects])
    live, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(wanted), instantiate=True)
    found = (
        jax.core.eval_jaxpr(live, (), *job.shared, *(x[i] for x in job.values)) for i in members
    )
    return 2 * float(np.nanmax([0.0, *itertools.chain(*found)]))


def still_agrees(job: Job, tree: Any, indices: np.ndarray, stored: list[np.ndarray]) -> bool:
    """`stored` are the leaves, of the structure `tree`, for the members at `indices`."""
    known, places = np.unique(indices, return_index=True)
    spread = np.unique(np.linspace(0, len(known) - 1, _MEMBERS).astype(int))
    chosen, stored = known[spread], [leaf[places[spread]] for leaf in stored]

    def solved(runs: list[np.ndarray]) -> PyTree:
        columns = [np.zeros_like(leaf) for leaf in stored]

        def deliver(done: np.ndarray, results: list[np.ndarray]) -> None:
            for column, leaf in zip(columns, results, strict=True):
                column[np.searchsorted(chosen, done)] = leaf

        solve_runs(job._replace(deliver=deliver), runs)
        return tree.unflatten(columns)

    cold = solved(list(chosen[:, None]))
    warm = solved([chosen]) if job.member.searches else cold
    least = max(_WITH_A_SEARCH, _interpolated_to(job, chosen)) if job.member.searches else _WITHOUT
    kept = tree.unflatten(stored)
    for old, new, other in zip(*map(_essentials, (kept, cold, warm)), strict=True):
        # At most 1: the start does not excuse a bound where there is now none.
        allowed = least + _SAFETY * min(_difference(new, other), 1.0)
        if _difference(old, new) > allowed:
            return False
    pairs = zip(_certified(kept), _certified(cold), strict=True)
    return all((new <= _STILL_PROVED * old).all() for old, new in pairs)
