"""Multipliers that are nearly the best, and the lower bound that shows it, without any RDE.

The lifted problem is solved on a mesh, which is made finer wherever the worst signals show it to be
too coarse. The estimated error of what is left comes off the lower bound. No upper bound rests on
any of this: that needs an RDE at the proposed point.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._compiler import capacity
from .._family.family import Family
from .._family.scales import Scales
from .._numerics.dense import select
from .._riccati.cut import Query
from .._riccati.mixture import LEAST_SHARE, Energies, Mixture, Replay, leading_start
from .basis import CHUNK
from .collocation import STAGES, Lifted
from .kept import Kept
from .mesh import Mesh
from .paths import Paths
from .rounds import count_kept, most_used, search, worst_mixtures

# With fewer states an RDE is so cheap that cutting planes are as fast, and compile sooner; unless
# there are filters, with at least so many multipliers.
_FEWEST_STATES, _FEWEST_MULTIPLIERS = 10, 6
# Each entry of ζ is one more signal of the basis.
_MOST_ZETAS = 24
# A step of the program takes the square of the multipliers, and its basis is made for so many.
_MOST_MULTIPLIERS = 64
# The steps that there is room for, since each costs its memory in every call. A plant with many
# states or with filters gets the second, and a segment the third; all within so many entries.
_USUAL_ROOM, _LARGE_ROOM, _ROOM_FOR_A_SEGMENT = 256, 768, 6
_MOST_ENTRIES, _MOST_BATCHED_ENTRIES = 2**24, 2**17
_MANY_STATES = 20
_MOST_MESHES = 4
# The share of the gap that the mesh may cost, and of that the share which a finer one aims at.
_MESH_SHARE, _AIM = 0.15, 0.3
# The error of a step goes as the seventh power of its length. It is cut into at most so many.
_ORDER, _MOST_PARTS = 2 * STAGES, 8
# The worst case is a mixture of at most so many signals.
_MOST_SIGNALS = 6


class Proposal(NamedTuple):
    # NaN if none was found.
    multipliers: Vector
    # On the least J; 0 if nothing was proved.
    lower: Scalar
    # The effect on J of the table's errors, by way of where the edge of the domain lies.
    edge_error: Scalar

    @classmethod
    def none(cls, m: int) -> "Proposal":
        nothing: Any = np.full(m, np.nan), np.zeros(()), np.zeros(())
        return cls(*nothing)


def applies_to(family: Family) -> bool:
    """With noise the worst case is no signal, and in discrete time an evaluation is no dearer."""
    is_plain = family.noise is None and not family.plant.discrete and family.n_u > 0
    fits = family.m <= _MOST_MULTIPLIERS and family.initial.shape[1] <= _MOST_ZETAS
    has_filters = family.n > family.plant.sizes.x and family.m >= _FEWEST_MULTIPLIERS
    return is_plain and fits and (family.n >= _FEWEST_STATES or has_filters)


def _capacity(family: Family, entries: int) -> int:
    is_large = family.n >= _MANY_STATES or family.n > family.plant.sizes.x
    wanted = (_LARGE_ROOM if is_large else _USUAL_ROOM) + _ROOM_FOR_A_SEGMENT * (
        len(family.boundaries) - 2
    )
    rows = family.n + STAGES * (family.forms.shape[1] + family.plant.sizes.e)
    fitting = entries // (rows * (family.n + 1 + STAGES * family.n_u))
    return CHUNK * max(min(wanted, fitting) // CHUNK, 1)


def nothing_kept(family: Family) -> Kept:
    """Its room is that of a problem by itself, so that a batch has memories of the same shape."""
    return Kept.none(family, _capacity(family, _MOST_ENTRIES), count_kept(family))


def _input_units(family: Family, scales: Scales, multipliers: Vector) -> Matrix:
    """On each segment, about the size of input that costs 1."""
    Z, M = scales.typical.Z[:, family.n + 1 :], jnp.abs(family.weights(multipliers).M)
    costs = jnp.einsum("ai,sab,bi->si", Z, M, Z)
    return jnp.where(costs > 0, lax.rsqrt(costs), 1.0)


class _Attempt(NamedTuple):
    proposal: Proposal
    # The worst signals, their energies, and the multipliers at which they are the worst.
    paths: Paths
    energies: Vector
    optimum: Vector
    kept: Kept
    # For the next attempt. It has no steps if there is to be none.
    mesh: Mesh
    number: Index


def _attempt(
    family: Family, scales: Scales, targets: Vector, start: Vector, kept: Kept, mesh: Mesh
) -> _Attempt:
    lifted = Lifted.of(family, mesh, _input_units(family, scales, start))
    found = search(family, lifted, start, kept.on(family, lifted), targets)
    proof, basis = found.proof, found.basis
    mixing = found.mixing @ worst_mixtures(found.last.dual, _MOST_SIGNALS)
    paths, errors = Paths.of(family, lifted, basis, mixing, found.last.multipliers)

    total, allowed = errors.of_steps.sum(), _MESH_SHARE * targets[0] * found.upper
    lower = proof - total - errors.of_table.sum()
    is_proved = (lower > 0) & found.last.is_solved
    proposal = Proposal(
        multipliers=jnp.where(jnp.isfinite(found.upper), found.proposal, jnp.nan),
        lower=jnp.where(is_proved, lower, 0.0),
        edge_error=jnp.where(is_proved, errors.of_table[1:].sum(), 0.0),
    )
    # With these parts, each new step has the same error.
    roots = errors.of_steps ** (1 / (_ORDER + 1))
    parts = roots * (roots.sum() / (_AIM * allowed)) ** (1 / _ORDER)
    finer = mesh.divided(jnp.clip(jnp.ceil(parts), 1, _MOST_PARTS))
    is_due: Flag = (proof > 0) & (total > allowed) & (finer.used > mesh.used)
    spent = (mixing * (basis.forms(family) @ mixing)).sum(1)
    energies = jnp.append(1.0, family.cone.size(found.best)) @ jnp.abs(spent)
    following = finer._replace(used=finer.used * is_due)
    own = kept.renewed(family, lifted, basis, most_used(family, found), found.proposal)
    optimum, kept = found.last.multipliers, select(proof > 0, own, kept)
    return _Attempt(proposal, paths, energies, optimum, kept, following, jnp.ones((), int))


def propose(
    family: Family, scales: Scales, start: Vector, kept: Kept, targets: Vector, is_wanted: Flag
) -> tuple[Proposal, Kept, Mixture, Replay]:
    """With the inputs for the next problem, the worst case, and how to replay its signals.

    `targets` are the gaps on J: that for the proposal, and a narrower one for those signals.
    """
    # Under `jit` it is traced once, for its shapes and for the loop.
    attempt = jax.jit(partial(_attempt, family, scales, targets))

    def refine(last: _Attempt) -> _Attempt:
        known = last.proposal.multipliers
        found = attempt(jnp.where(jnp.isnan(known), start, known), last.kept, last.mesh)
        return found._replace(number=last.number + 1)

    entries = _MOST_BATCHED_ENTRIES if capacity.is_batched() else _MOST_ENTRIES
    mesh = Mesh.first(family, _capacity(family, entries))
    shapes = attempt.eval_shape(start, kept, mesh)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    blank = blank._replace(
        proposal=Proposal.none(family.m), kept=kept, mesh=mesh._replace(used=mesh.used * is_wanted)
    )
    end = lax.while_loop(lambda x: (x.mesh.used > 0) & (x.number < _MOST_MESHES), refine, blank)

    is_first = np.arange(_MOST_SIGNALS) == 0
    weights = (
        (end.proposal.lower > 0)
        * 1.0
        * (is_first | (end.energies > LEAST_SHARE * end.energies.sum()))
    )
    ones = jnp.ones(_MOST_SIGNALS)
    queries = Query(jnp.outer(ones, end.optimum), ones, ones, ones, ones)
    zetas, costates = end.paths.zetas.T, end.paths.first_costates.T
    moments, no = end.paths.moments.swapaxes(0, 1), jnp.zeros(_MOST_SIGNALS, bool)
    energies = Energies(jnp.asarray(is_first), no, moments, zetas, costates)
    mixture = Mixture(
        queries, weights, end.optimum, leading_start(zetas, weights, is_first), energies
    )

    def replay(row: Index, query: Query, observer: Any) -> Any:
        return end.paths.replay(family, family.weights(query.multipliers), row, observer)

    return end.proposal, end.kept, mixture, replay
