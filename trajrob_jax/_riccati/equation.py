"""The right-hand side of the Riccati equation, for every part of the library that solves one.

Let ξ̇ = F·(ξ, u), with the running cost (ξ, u)ᵀ·W·(ξ, u) and the cost to go ξᵀ·Y·ξ. With F = [A B]
and W = [Q S; Sᵀ R], the cost plus the rate of the cost to go is the quadratic form

    H = [ AᵀY + YA + Q   YB + S ]     or in discrete time    H = W + FᵀYF.
        [ (YB + S)ᵀ      R      ]

Dynamic programming makes H stationary in u. What is left is the Schur complement of its last block,

    −Ẏ = AᵀY + YA + Q − (YB + S)·R⁻¹·(YB + S)ᵀ,     at u = −R⁻¹·(YB + S)ᵀ·ξ,

or in discrete time the Y of the step before. The stationary point is the worst input just when
that block is negative definite (Seiler and Venkataraman, Theorems 2 and 3).

Forward in time, the signals whose cost so far is not negative reach only the ellipsoid
(x − c)ᵀ·P⁻¹·(x − c) ≤ s. `forward_rate` is the same equation, written for P, c and s.

`verify` uses none of this, so that it is an independent check.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.types import Matrix, Scalar, Vector
from .._numerics.dense import diagonal, eliminate, solve_general


def continuous_form(W: Matrix, F: Matrix, Y: Matrix) -> Matrix:
    """H. Y has a column for each row of F: a constant state needs no rate."""
    flow = jnp.pad(Y @ F, ((0, len(W) - len(Y)), (0, 0)))
    # Added to its own transpose, so that no rounding error can make Y drift from symmetric.
    return W + flow + flow.T


def discrete_form(W: Matrix, F: Matrix, Y: Matrix) -> Matrix:
    return W + F.T @ (Y @ F)


def worst_input(H: Matrix, n: int) -> tuple[Matrix, Vector]:
    """What is left of H on its first `n` entries, and the pivots of the block that was eliminated.

    That block is negative definite just when all the pivots are negative.
    """
    pivots, reduced = eliminate(H[n:, n:], H[n:, :n])
    return H[:n, :n] - reduced.T @ (reduced / pivots[:, None]), pivots


def stationary_input(H: Matrix, n: int) -> tuple[Matrix, Matrix]:
    """The same for a game, whose block is indefinite; and the gain K of u = −K·ξ."""
    K = solve_general(H[n:, n:], H[n:, :n])
    return H[:n, :n] - H[n:, :n].T @ K, K


def before_jump(Y: Matrix, J: Matrix) -> Matrix:
    """Y just before the jump ξ⁺ = J·ξ⁻."""
    return symmetrised(J.T @ (Y @ J))


def symmetrised(Y: Matrix) -> Matrix:
    return (Y + Y.T) / 2


def entry_sizes(before: Matrix, after: Matrix, floor: Vector) -> Matrix:
    """What the error of each entry over a step is judged against: √(Yᵢᵢ·Yⱼⱼ), in any units."""
    squares = jnp.maximum(jnp.abs(diagonal(before)), jnp.abs(diagonal(after)))
    roots = jnp.sqrt(squares + floor)
    return jnp.maximum(roots[:, None] * roots[None], jnp.abs(before))


class Reduced(NamedTuple):
    """A system with its inputs at their worst."""

    # The map and the cost on (x, 1).
    F: Matrix
    Q: Matrix
    # −B·R⁻¹·Bᵀ: how fast the inputs widen P.
    noise: Matrix


def without_inputs(W: Matrix, F: Matrix) -> Reduced:
    """From the cost and the map on (x, 1, u). It is NaN unless the cost is concave in u."""
    n = len(F) + 1
    if len(W) == n:
        return Reduced(F, W, jnp.zeros((n - 1, n - 1)))
    pivots, rows = eliminate(-W[n:, n:], jnp.hstack([W[n:, :n], F[:, n:].T]))
    rows /= jnp.sqrt(jnp.where(pivots > 0, pivots, jnp.nan))[:, None]
    S, B = rows[:, :n], rows[:, n:]
    return Reduced(F[:, :n] + B.T @ S, W[:n, :n] + S.T @ S, B.T @ B)


def forward_rate(P: Matrix, c: Vector, system: Reduced) -> tuple[Matrix, Vector, Scalar]:
    """Ṗ = AP + PAᵀ + PQP + noise, ċ = F·y + P·Q·y and ṡ = yᵀ·Q·y, where y = (c, 1)."""
    y = jnp.append(c, 1.0)
    pull = system.Q @ y
    half = (system.F[:, :-1] + P @ system.Q[:-1, :-1] / 2) @ P
    return half + half.T + system.noise, system.F @ y + P @ pull[:-1], y @ pull
