"""The least J of the lifted family, from a basis of signals that grows where it is needed.

Let G(λ) be the cost as a matrix on the basis, whose first signal is the constant 1. Then

    minimise t  subject to  G(λ) ⪯ t·e₀·e₀ᵀ,  λ in its cone

is the whole problem with fewer signals, so its optimum is a lower bound. Its dual is a mixture of
signals that meets every constraint: the worst case. A round takes a point on the central path of
that program, evaluates J there by the Riccati recursion, and adds what that shows to the basis.
Each new input is split by channel, since other multipliers would weigh the channels differently.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.results import first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._numerics.dense import diagonal, select
from . import semidefinite
from .basis import Basis, count_fixed
from .collocation import STAGES, Lifted
from .semidefinite import Block
from .sweeps import worst_input

# The stages of a plan: near the best point, or else anywhere; and then perhaps a proof.
_NEAR, _FAR, _PROVE, _DONE = range(4)
_MOST_ROUNDS = 40
# An input is split into at most so many groups of channels.
_MOST_GROUPS = 4
# Those at the mean of the worst case, and at its leading signal from rest.
_GRADIENTS = 2
# The signals that are kept from round to round, beside one for each multiplier.
_FEWEST_KEPT, _MOST_KEPT = 6, 32
# By this factor a multiplier may move from a feasible point. A proof covers the second.
_STEP_RANGE, _PROOF_RANGE = 20.0, 1e8
# How far from the reference a solution is expected; and where there is none near it.
_REACH, _FAR_REACH = 2.0, 1e6
# A point lies about this share of the open gap above the least of the subspace; but at least the
# second share of the gap that is aimed at, which keeps it clear of the edge of the domain.
_INSIDE, _LEAST_INSIDE = 0.1, 0.4
# The gap that signals from a like problem are taken to leave open.
_GAP_OF_A_START = 0.1
# Shares of the gap that is aimed at: what may stay open, and what the proof itself may lose.
_CLOSED, _LOST_IN_THE_PROOF = 0.6, 0.03


class Restricted(NamedTuple):
    """What the program on one basis gives."""

    multipliers: Vector
    # The cost of the worst mixture there, and the least that any multipliers give.
    value: Scalar
    lower: Scalar
    # Z, on the orthonormal mixtures of the basis.
    dual: Matrix
    is_solved: Flag


def _blocks(family: Family, reference: Vector, radius: Scalar) -> list[Block]:
    """The cone, and a range about the reference. The variables are λ's relative change, and t."""
    size, m = family.cone.size(reference), family.m

    def in_the_cone(stack: jax.Array) -> Block:
        at_reference = stack @ reference
        units = lax.rsqrt(jnp.diagonal(at_reference, axis1=1, axis2=2))
        units = units[:, :, None] * units[:, None]
        slopes = jnp.pad(jnp.moveaxis(stack * size, 3, 0) * units, ((0, 1), *[(0, 0)] * 3))
        return Block((1 - 1 / radius) * at_reference * units, slopes)

    signs = in_the_cone(family.cone.linear[:, None, None])
    box = np.hstack([np.eye(m + 1, m), -np.eye(m + 1, m)])[..., None, None] / radius
    scalars = Block(
        jnp.concatenate([signs.offset, np.ones((2 * m, 1, 1))]),
        jnp.concatenate([signs.slopes, box], axis=1),
    )
    return [scalars, *map(in_the_cone, family.cone.matrices)]


def _restricted(
    family: Family, forms: jax.Array, reference: Vector, scale: Scalar, gap: Scalar, stage: Index
) -> Restricted:
    """`scale` is about the size of J, and `gap` a share of that."""
    size, corner = family.cone.size(reference), np.diag(np.arange(len(forms[0])) == 0)
    terms = jnp.append(1.0, size) @ jnp.abs(jax.vmap(diagonal)(forms))
    terms = jnp.where(corner[0], scale, terms)
    units = jnp.where(terms > 0, lax.rsqrt(terms), 0.0)
    forms = forms * units[:, None] * units
    offset = jnp.diag(1.0 * (terms <= 0)) - jnp.tensordot(jnp.append(1.0, reference), forms, 1)
    slopes = jnp.concatenate([-size[:, None, None] * forms[1:], corner[None]])
    others = _blocks(family, reference, jnp.where(stage == _NEAR, _STEP_RANGE, _PROOF_RANGE))
    blocks = [Block(offset[None], slopes[:, None]), *others]
    # The duality gap is μ for each row. A point is above the least by μ for each that is active.
    rows = sum(block.offset.shape[0] * block.offset.shape[1] for block in blocks)
    share = gap / jnp.where(stage == _PROVE, rows, 2 + family.m / 2)
    found = semidefinite.solve(blocks, share, jnp.where(stage == _FAR, _FAR_REACH, _REACH))
    return Restricted(
        multipliers=reference + size * found.y[:-1],
        value=scale * found.y[-1],
        lower=scale * found.lower,
        dual=scale * found.duals[0][0] * units[:, None] * units,
        is_solved=found.is_reached,
    )


def worst_mixtures(dual: Matrix, count: int) -> Matrix:
    """Columns s with Σ s·sᵀ ≈ Z. The first has the constant 1, and the others have none."""
    mean = dual[0] / dual[0, 0]
    rest = (dual - dual[0, 0] * jnp.outer(mean, mean))[1:, 1:]
    values, vectors = jnp.linalg.eigh(rest)
    others = (vectors * jnp.sqrt(jnp.maximum(values, 0.0)))[:, :-count:-1]
    return jnp.hstack([mean[:, None], jnp.pad(others, ((1, 0), (0, 0)))])


def _most_used(dual: Matrix, fixed: int, count: int) -> Matrix:
    """The fixed signals, and then so many mixtures of the others."""
    vectors = jnp.linalg.eigh(dual[fixed:, fixed:])[1][:, : -count - 1 : -1]
    others = jnp.pad(vectors, ((fixed, 0), (0, 0)))
    return jnp.hstack([np.eye(len(dual), fixed), others])


class Search(NamedTuple):
    basis: Basis
    # From the orthonormal mixtures to the signals of the basis.
    mixing: Matrix
    last: Restricted
    # The best point, and J there. Until one is feasible: the last point, and `inf`.
    best: Vector
    upper: Scalar
    # The best point when the wider of two gaps was closed, and the lower bound since then; or 0.
    proposal: Vector
    proof: Scalar
    # Whether the narrower gap is closed too, or the program has no solution.
    is_over: Flag
    rounds: Index


def count_groups(family: Family) -> int:
    return min(family.n_u, _MOST_GROUPS)


def _grown(family: Family, lifted: Lifted, now: Search, worst: Matrix) -> Basis:
    """With that input, and the gradients at the worst mixtures."""
    fixed, groups = count_fixed(family), count_groups(family)
    mixtures = now.mixing @ worst_mixtures(now.last.dual, _GRADIENTS)
    found = now.basis.gradients(family, lifted, family.weights(now.last.multipliers), mixtures)
    owners = np.tile(np.arange(family.n_u) % groups, STAGES)[:, None] == np.arange(groups)
    inputs = jnp.concatenate([worst[..., None], found], axis=2)[..., None] * owners[:, None]
    inputs = jnp.nan_to_num(inputs.reshape(*worst.shape, -1), posinf=0.0, neginf=0.0)
    count = inputs.shape[2]
    kept = now.mixing @ _most_used(now.last.dual, fixed, len(now.mixing) - fixed - count)
    return now.basis.renewed(family, lifted, kept, inputs, jnp.zeros((family.n + 1, count)))


def _planned(
    family: Family, forms: jax.Array, now: Search, target: Scalar, first_gap: Scalar
) -> tuple[Restricted, Restricted]:
    """The next point; and a proof, which is solved only if the gap may be closed."""
    last, upper = now.last, now.upper
    at_rest = jnp.append(1.0, family.cone.size(now.best)) @ jnp.abs(forms[:, 0, 0])
    scale = jnp.where(last.is_solved, last.value, jnp.where(jnp.isinf(upper), at_rest, upper))
    scale = jnp.maximum(scale, TINY)
    open_gap = jnp.where(last.is_solved, jnp.minimum(upper / scale - 1, 1.0), first_gap)
    inside = jnp.maximum(_INSIDE * open_gap, _LEAST_INSIDE * target)
    State = tuple[Index, Restricted, Restricted]

    def solve(state: State) -> State:
        stage, following, proof = state
        proves = stage == _PROVE
        gap = jnp.where(proves, _LOST_IN_THE_PROOF * target, inside)
        found = _restricted(family, forms, now.best, scale, gap, stage)
        is_near = found.is_solved & (found.value >= (1 - _CLOSED * target) * upper)
        stage = first_status(
            ((stage == _NEAR) & ~found.is_solved, _FAR), (~proves & is_near, _PROVE), default=_DONE
        )
        return stage, *select(proves, (following, found), (found, proof))

    # In a loop, so that the solver is compiled once.
    start = first_status(default=_NEAR), last, last._replace(is_solved=jnp.array(False))
    return lax.while_loop(lambda state: state[0] != _DONE, solve, start)[1:]


def _round(
    family: Family, lifted: Lifted, targets: Vector, first_gap: Scalar, now: Search
) -> Search:
    value, worst = worst_input(family, lifted, now.last.multipliers)
    is_better = (value < now.upper) | jnp.isinf(now.upper)
    best, upper = select(is_better, (now.last.multipliers, value), (now.best, now.upper))
    basis = _grown(family, lifted, now, worst)
    mixing, is_proved = basis.orthonormal(count_fixed(family)), now.proof > 0
    now = now._replace(basis=basis, mixing=mixing, best=best, upper=upper)
    following, proof = _planned(
        family, mixing.T @ basis.forms(family) @ mixing, now, targets[1 * is_proved], first_gap
    )
    closes = proof.is_solved & (proof.lower >= (1 - _CLOSED * targets) * upper)
    return now._replace(
        last=select(closes[1], proof, following),
        proposal=jnp.where(is_proved, now.proposal, best),
        proof=jnp.where(closes[0], jnp.maximum(proof.lower, now.proof), now.proof),
        is_over=closes[1] | ~following.is_solved,
        rounds=now.rounds + 1,
    )


def count_kept(family: Family) -> int:
    return min(_FEWEST_KEPT + family.m, _MOST_KEPT)


def most_used(family: Family, found: Search) -> Matrix:
    """The mixtures of the basis that a next round would keep, without the fixed signals."""
    fixed = count_fixed(family)
    return found.mixing @ _most_used(found.last.dual, fixed, count_kept(family))[:, fixed:]


def search(
    family: Family, lifted: Lifted, start: Vector, inputs: jax.Array, targets: Vector
) -> Search:
    """`targets` are the gaps on J: that for the proposal, and one for the dual that is no wider.

    The first basis has those `inputs`, of which there are `count_kept`. They may be zero.
    """
    fixed, kept = count_fixed(family), count_kept(family)
    new = count_groups(family) * (1 + _GRADIENTS)
    size = fixed + kept + new
    starts = jnp.pad(family.initial, ((0, 1), (1, kept)))
    starts += np.eye(family.n + 1, fixed + kept, -family.n)
    basis = Basis.empty(family, len(lifted.maps), size).renewed(
        family,
        lifted,
        jnp.zeros((size, new)),
        jnp.pad(inputs, ((0, 0), (0, 0), (fixed, 0))),
        starts,
    )
    # The spare columns came first.
    mixing, zero, no = jnp.eye(size, k=-new), jnp.zeros((), int), jnp.array(False)
    used = jnp.diag(1.0 * (np.arange(size) < fixed + kept))
    last = Restricted(start, 0.0 * zero, 0.0 * zero, used, no)
    first = Search(basis, mixing, last, start, jnp.inf + 0.0 * zero, start, 0.0 * zero, no, zero)
    first_gap = jnp.where(basis.grams[-1].any(), _GAP_OF_A_START, 1.0)

    def is_open(now: Search) -> Flag:
        return (now.rounds < _MOST_ROUNDS) & ~now.is_over

    return lax.while_loop(
        is_open, lambda now: _round(family, lifted, targets, first_gap, now), first
    )
