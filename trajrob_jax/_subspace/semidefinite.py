"""A small semidefinite program, by a primal-dual method that needs no feasible start.

    minimise y[-1]  subject to  S = offset + Σ yᵢ·slopesᵢ ⪰ 0  in every block.

Its dual has a matrix Z ⪰ 0 for each block, with Σ ⟨slopesᵢ, Z⟩ = 1 for the last i and 0 for the
others. Any such Z proves the lower bound −Σ ⟨offset, Z⟩. The central path has S·Z = μ·I, and is
followed down to a given μ by Mehrotra's predictor and corrector, in the direction of Helmberg,
Rendl, Vanderbei and Wolkowicz (1996).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._base.types import Flag, Index, Scalar, Vector
from .._numerics.dense import diagonal, select

# A path takes ten to twenty. One that needs more has no end: the constraints cannot be met.
_MOST_STEPS = 60
# A step goes at most this share of the way to the edge of the cone.
_SHARE_TO_THE_EDGE = 0.97
# The lengths that are tried. After the last but one, the path has stalled.
_LENGTHS = np.array([1.0, 0.93, 0.8, 0.62, 0.42, 0.25, 0.12, 0.05, 0.015, 0.0])
# A point is at the end of the path within this factor of μ.
_NEAR = 1.5
# For that μ, an objective counts as at least this.
_LEAST_OBJECTIVE = 1e-2
# Some hundreds of roundings, which keep a Cholesky factorisation from failing.
_SHIFT = 1e-13


class Block(NamedTuple):
    """A stack of matrix inequalities of one size."""

    offset: Float[Array, "count size size"]
    slopes: Float[Array, "variables count size size"]


class Optimum(NamedTuple):
    y: Vector
    duals: list[Array]
    lower: Scalar
    # Whether both are feasible, and at the end of the path.
    is_reached: Flag


def _inverse_root(X: Array) -> Array:
    """L⁻¹ with X = L·Lᵀ."""
    if X.shape[-1] == 1:
        return lax.rsqrt(X)
    identity = jnp.broadcast_to(np.eye(X.shape[-1]), X.shape)
    return solve_triangular(jnp.linalg.cholesky(X), identity, lower=True)


def _moved(pairs: list[Array], changes: list[Array], lengths: Vector) -> list[Array]:
    return [x + lengths[:, None, None, None] * d for x, d in zip(pairs, changes, strict=True)]


def _lengths(pairs: list[Array], changes: list[Array]) -> Vector:
    """For S and for Z, by backtracking: a factorisation costs a twentieth of the eigenvalues."""

    def is_inside(pair: Array) -> Array:
        roots = pair if pair.shape[-1] == 1 else jnp.linalg.cholesky(pair)
        return (roots[..., -1, -1] > 0).all(1)

    def try_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        trials = state[0] + ~state[1]
        moved = _moved(pairs, changes, jnp.asarray(_LENGTHS)[trials] / _SHARE_TO_THE_EDGE)
        return trials, jnp.stack([*map(is_inside, moved)]).all(0) | (trials == len(_LENGTHS) - 1)

    start = jnp.full(2, -1), jnp.zeros(2, bool)
    return jnp.asarray(_LENGTHS)[lax.while_loop(lambda x: ~x[1].all(), try_next, start)[0]]


def _inner(first: list[Array], second: list[Array]) -> Array:
    """Σ ⟨first, second⟩ over the blocks, for each leading entry of the first."""
    products = (
        a.reshape(*a.shape[:-3], -1) @ b.ravel() for a, b in zip(first, second, strict=True)
    )
    return sum(products, jnp.zeros(()))


class _Point(NamedTuple):
    y: Vector
    # For each block, S and Z stacked.
    pairs: list[Array]
    # The shares of the first infeasibility of each that are left.
    left: Vector


def _mu(pairs: list[Array]) -> Scalar:
    degree = sum(x.shape[1] * x.shape[2] for x in pairs)
    return _inner([x[0] for x in pairs], [x[1] for x in pairs]) / degree


def _step(blocks: list[Block], now: _Point, last_mu: Scalar) -> tuple[_Point, Flag]:
    """And whether it has moved."""
    slopes, duals = [block.slopes for block in blocks], [x[1] for x in now.pairs]
    roots = [_inverse_root(x) for x in now.pairs]
    inverses = [root[0].mT @ root[0] for root in roots]
    lacks = [
        block.offset + jnp.tensordot(now.y, block.slopes, 1) - x[0]
        for block, x in zip(blocks, now.pairs, strict=True)
    ]
    # ⟨slopesᵢ, S⁻¹·slopesⱼ·Z⟩, as a product of a matrix with its own transpose.
    rows = [
        (root[0] @ F @ (Z @ root[1].mT)).reshape(len(F), -1)
        for root, F, Z in zip(roots, slopes, duals, strict=True)
    ]
    schur = jnp.stack([x @ x.T for x in rows]).sum(0)
    factors = cho_factor(schur + _SHIFT * jnp.diag(diagonal(schur)))

    def direction(aims: list[Array]) -> tuple[Vector, list[Array], Vector]:
        """Newton's step toward S·Z = aims, and how far it may go."""

        def following(primal: list[Array]) -> list[Array]:
            return [
                W @ (aim - d @ Z)
                for W, aim, d, Z in zip(inverses, aims, primal, duals, strict=True)
            ]

        dy = cho_solve(factors, _inner(slopes, following(lacks)) - np.eye(len(now.y))[-1])
        primal = [lack + jnp.tensordot(dy, F, 1) for lack, F in zip(lacks, slopes, strict=True)]
        parts = zip(primal, following(primal), duals, strict=True)
        changes = [jnp.stack([d, (new + new.mT) / 2 - Z]) for d, new, Z in parts]
        return dy, changes, _lengths(now.pairs, changes)

    def refine(_: Index, state: tuple[list[Array], tuple[Vector, list[Array], Vector]]) -> tuple:
        """The first pass predicts, and the second corrects. In a loop, it is compiled once."""
        _, changes, lengths = found = direction(state[0])
        mu = _mu(now.pairs)
        aim = mu * (_mu(_moved(now.pairs, changes, lengths)) / mu) ** 3
        # At the end of the path there is nothing to correct.
        share = jnp.clip((mu - last_mu) / mu, 0.0, 1.0) * (mu > 2 * _NEAR * last_mu) * lengths.min()
        return [
            jnp.maximum(aim, last_mu) * np.eye(d.shape[-1]) - share * d[0] @ d[1] for d in changes
        ], found

    blank = [0 * Z for Z in duals], (now.y, now.pairs, now.left)
    dy, changes, lengths = lax.fori_loop(0, 2, refine, blank)[1]
    pairs, left = _moved(now.pairs, changes, lengths), now.left * (1 - lengths)
    return _Point(now.y + lengths[0] * dy, pairs, left), lengths.any()


def solve(blocks: list[Block], share: Scalar, reach: Scalar) -> Optimum:
    """The point of the central path where μ is that share of the objective.

    The data should be of order one, and the solution of order `reach` or less.
    """

    def first(block: Block) -> Array:
        sizes = jnp.maximum(jnp.abs(block.offset).max((1, 2), keepdims=True), 1.0)
        return jnp.stack([reach * sizes, reach / sizes]) * np.eye(block.offset.shape[-1])

    def last_mu(point: _Point) -> Scalar:
        return share * jnp.maximum(point.y[-1], _LEAST_OBJECTIVE)

    def is_reached(point: _Point) -> Flag:
        return (point.left == 0).all() & (_mu(point.pairs) <= _NEAR * last_mu(point))

    def advance(state: tuple[Index, _Point]) -> tuple[Index, _Point]:
        steps, now = state
        new, has_moved = _step(blocks, now, last_mu(now))
        is_sound = has_moved & jnp.isfinite(_mu(new.pairs) + new.y.sum())
        return select(is_sound, (steps + 1, new), (steps + _MOST_STEPS, now))

    start = _Point(jnp.zeros(len(blocks[0].slopes)), [*map(first, blocks)], jnp.ones(2))
    _, end = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & ~is_reached(state[1]),
        advance,
        (jnp.zeros((), int), start),
    )
    duals = [x[1] for x in end.pairs]
    lower = -_inner([block.offset for block in blocks], duals)
    return Optimum(end.y, duals, lower, is_reached(end))
