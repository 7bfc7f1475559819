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

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._numerics.dense import diagonal, select
from . import semidefinite
from .basis import Basis, count_fixed
from .collocation import STAGES, Lifted
from .semidefinite import Block
from .sweeps import worst_input

_MOST_ROUNDS = 40
# So many programs in a row with no solution suggest that the problem has none.
_MOST_FAILURES = 3
# An input is split into at most so many groups of channels.
_MOST_GROUPS = 4
# The signals that are kept from round to round, beside one for each multiplier.
_FEWEST_KEPT, _MOST_KEPT = 6, 32
# By this factor a multiplier may move from a feasible point. A proof covers the second.
_STEP_RANGE, _PROOF_RANGE = 20.0, 1e8
# How far off the reference may be: that is feasible, or only a guess.
_REACH, _FIRST_REACH = 2.0, 1e7
# A point lies about this share of the open gap above the least of the subspace; but at least the
# second share of the gap that is aimed at, which keeps it clear of the edge of the domain.
_INSIDE, _LEAST_INSIDE = 0.1, 0.4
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
    steps: Index


def _blocks(family: Family, reference: Vector, radius: Scalar) -> list[Block]:
    """The cone, and a range about the reference. The variables are λ's change in its sizes, and t."""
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
    family: Family,
    forms: jax.Array,
    reference: Vector,
    scale: Scalar,
    gap: Scalar,
    proves: Flag,
    is_started: Flag,
) -> Restricted:
    """`scale` is about the size of J, and `gap` a share of that."""
    size, corner = family.cone.size(reference), np.diag(np.arange(len(forms[0])) == 0)
    terms = jnp.append(1.0, size) @ jnp.abs(jax.vmap(diagonal)(forms))
    terms = jnp.where(corner[0], scale, terms)
    units = jnp.where(terms > 0, lax.rsqrt(terms), 0.0)
    forms = forms * units[:, None] * units
    offset = jnp.diag(1.0 * (terms <= 0)) - jnp.tensordot(jnp.append(1.0, reference), forms, 1)
    slopes = jnp.concatenate([-size[:, None, None] * forms[1:], corner[None]])
    others = _blocks(family, reference, jnp.where(proves | ~is_started, _PROOF_RANGE, _STEP_RANGE))
    blocks = [Block(offset[None], slopes[:, None]), *others]
    # The duality gap is μ for each row. A point is above the least by μ for each that is active.
    rows = sum(block.offset.shape[0] * block.offset.shape[1] for block in blocks)
    found = semidefinite.solve(
        blocks,
        gap / jnp.where(proves, rows, 2 + family.m / 2),
        jnp.where(is_started, _REACH, _FIRST_REACH),
    )
    return Restricted(
        multipliers=reference + size * found.y[:-1],
        value=scale * found.y[-1],
        lower=scale * found.lower,
        dual=scale * found.duals[0][0] * units[:, None] * units,
        is_solved=found.is_reached,
        steps=found.steps,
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
    is_closed: Flag
    rounds: Index
    failures: Index


def count_groups(family: Family) -> int:
    return min(family.n_u, _MOST_GROUPS)


def _round(family: Family, lifted: Lifted, targets: Vector, gradients: int, now: Search) -> Search:
    fixed, groups, point = count_fixed(family), count_groups(family), now.last.multipliers
    value, worst = worst_input(family, lifted, point)
    is_better = (value < now.upper) | jnp.isinf(now.upper)
    best, upper = select(is_better, (point, value), (now.best, now.upper))

    mixtures = now.mixing @ worst_mixtures(now.last.dual, gradients)
    found = now.basis.gradients(family, lifted, family.weights(point), mixtures)
    owners = np.tile(np.arange(family.n_u) % groups, STAGES)[:, None] == np.arange(groups)
    inputs = jnp.concatenate([worst[..., None], found], axis=2)[..., None] * owners[:, None]
    inputs = jnp.nan_to_num(inputs.reshape(*worst.shape, -1), posinf=0.0, neginf=0.0)
    count = len(now.mixing) - fixed - inputs.shape[2]
    kept = now.mixing @ _most_used(now.last.dual, fixed, count)
    basis = now.basis.renewed(
        family, lifted, kept, inputs, jnp.zeros((family.n + 1, inputs.shape[2]))
    )
    mixing = basis.orthonormal(fixed)
    forms = mixing.T @ basis.forms(family) @ mixing

    at_rest = jnp.append(1.0, family.cone.size(best)) @ jnp.abs(forms[:, 0, 0])
    scale = jnp.where(now.last.is_solved, now.last.value, at_rest)
    scale = jnp.where(jnp.isfinite(upper) & ~now.last.is_solved, upper, scale) + TINY
    target = jnp.where(now.proof > 0, targets[1], targets[0])
    open_gap = jnp.where(now.last.is_solved, jnp.minimum(upper / scale - 1, 1.0), 1.0)
    inside = jnp.maximum(_INSIDE * open_gap, _LEAST_INSIDE * target)

    def solve(state: tuple[Index, Restricted, Restricted]) -> tuple[Index, Restricted, Restricted]:
        """For the next point, and then for a proof. In a loop, it is compiled once."""
        proves = state[0] > 0
        gap = jnp.where(proves, _LOST_IN_THE_PROOF * target, inside)
        found = _restricted(family, forms, best, scale, gap, proves, jnp.isfinite(upper))
        return state[0] + 1, select(proves, state[1], found), found

    def is_due(state: tuple[Index, Restricted, Restricted]) -> Flag:
        is_near = state[1].is_solved & (state[1].value >= (1 - _CLOSED * target) * upper)
        return (state[0] == 0) | ((state[0] == 1) & is_near)

    solved, following, proof = lax.while_loop(
        is_due, solve, (jnp.zeros((), int), now.last, now.last)
    )
    gap = jnp.where((solved == 2) & proof.is_solved, 1 - proof.lower / upper, jnp.inf)
    is_closed = gap <= _CLOSED * targets[1]
    if __import__("os").environ.get("DBG") == "2":
        jax.debug.print(
            "round {} J {:.6g} upper {:.6g} model {:.6g} solved {} steps {} | proofs {} {} {} gap {:.3g} inside {:.2g} {}",
            now.rounds,
            value,
            upper,
            following.value,
            following.is_solved,
            following.steps,
            solved,
            proof.is_solved,
            proof.steps,
            gap,
            inside,
            jnp.log10(family.cone.size(following.multipliers)).round(1),
        )
    # Without a solution in range, the multipliers are still far too small.
    larger = following._replace(multipliers=_STEP_RANGE * best)
    following = select(following.is_solved, following, larger)
    return Search(
        basis=basis,
        mixing=mixing,
        last=select(is_closed, proof, following),
        best=best,
        upper=upper,
        proposal=jnp.where(now.proof > 0, now.proposal, best),
        proof=jnp.where(
            gap <= _CLOSED * targets[0], jnp.maximum(proof.lower, now.proof), now.proof
        ),
        is_closed=is_closed,
        rounds=now.rounds + 1,
        failures=jnp.where(following.is_solved, 0, now.failures + 1),
    )


def search(family: Family, lifted: Lifted, start: Vector, targets: Vector) -> Search:
    """`targets` are the gaps on J: that for the proposal, and one for the dual that is no wider."""
    fixed, gradients = count_fixed(family), 1 + (family.m > 2)
    new = count_groups(family) * (1 + gradients)
    size = fixed + min(_FEWEST_KEPT + family.m, _MOST_KEPT) + new
    starts = jnp.pad(family.initial, ((0, 1), (1, 0))) + np.eye(family.n + 1, fixed, -family.n)
    none = jnp.zeros((len(lifted.maps), STAGES * family.n_u, fixed))
    basis = Basis.empty(family, len(lifted.maps), size)
    basis = basis.renewed(family, lifted, jnp.zeros((size, size - fixed)), none, starts)
    # The fixed signals came last.
    mixing, zero, no = jnp.eye(size, k=fixed - size), jnp.zeros((), int), jnp.array(False)
    last = Restricted(start, 0.0 * zero, 0.0 * zero, jnp.diag(np.eye(size)[0]), no, zero)
    first = Search(
        basis, mixing, last, start, jnp.inf + 0.0 * zero, start, 0.0 * zero, no, zero, zero
    )

    def is_open(now: Search) -> Flag:
        goes_on = (now.rounds < _MOST_ROUNDS) & (now.failures < _MOST_FAILURES)
        return goes_on & ~now.is_closed & (lifted.count > 0)

    return lax.while_loop(
        is_open, lambda now: _round(family, lifted, targets, gradients, now), first
    )
