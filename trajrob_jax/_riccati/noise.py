"""What noise adds to the Riccati equation and to its rollout.

Let white noise of density Σ drive the state through N. By Itô's rule, the mean cost to go is still
ξᵀ·Y·ξ for the same Y, plus a constant. That constant is kept in Y₁₁, the entry of the state 1:

    white noise                −Ẏ₁₁ gains tr(Nᵀ·Y·N·Σ)
    a draw at a jump           Y₁₁ gains tr(Nᵀ·Y⁺·N·Σ)
    a draw at a discrete step  Y₁₁ gains tr(Σ·(H_nn − H_nu·H_uu⁻¹·H_un)), since u may react to it
    a random initial state     Y₁₁ gains tr(Y(t0)·P₀)

So J(λ) bounds the mean square of the metric for every causal Δ. The worst input is the same
feedback as without noise. Under it the state has the rollout as its mean, and the covariance

    Ṗ = A·P + P·Aᵀ + N·Σ·Nᵀ,     with A the closed loop.

The mean cost of that feedback is affine in the multipliers, and so is a cut. A separating cut is
the same as without noise: whether J is finite does not depend on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.types import Matrix, Scalar, Vector
from .._family.family import Family, System
from .._numerics.dense import diagonal, solve_definite


class Spread(NamedTuple):
    """The random part of the signals at one time."""

    # The covariance of (δx, filter states).
    P: Matrix
    # u, from those states; in discrete time, from them and then from the draws of this step.
    gains: Matrix
    # The costate of P. In discrete time it is that of the next step.
    Y: Matrix
    # 1, or 0 along a separating signal.
    acts: Scalar

    @classmethod
    def without_input(cls, family: Family, P: Matrix, acts: Scalar) -> "Spread":
        """At an instant that counts by itself, such as the end."""
        draws = len(family.noise.inputs) if family.noise and family.plant.discrete else 0
        return cls(P, jnp.zeros((family.n_u, len(P) + draws)), jnp.zeros_like(P), acts)


class Moments(NamedTuple):
    """What a `Spread` adds to the means."""

    # Ṗ, or the next P.
    flow: Matrix
    # To that of z·zᵀ, and to that of the square of each entry of e.
    zz: Matrix
    ee: Vector


def feedback(R: Matrix, pull: Matrix) -> Matrix:
    """−R⁻¹·pull, the worst u for each column."""
    return -jax.vmap(solve_definite, (None, 1), 1)(R, pull)


def moments_of(family: Family, table: Matrix, spread: Spread) -> Moments:
    assert family.noise is not None
    n, P, variances = family.n, spread.P, spread.acts * family.noise.of_inputs
    own, noise = family.system(table), family.noise_system(table)
    if family.plant.discrete:
        closed = (jnp.hstack([x[:, :n], y]) for x, y in zip(own, noise, strict=True))
        P = jnp.pad(P, (0, len(variances))) + jnp.diag(jnp.pad(variances, (n, 0)))
    else:
        closed = (x[:, :n] for x in own)
    F, Z, E = (x + y[:, n + 1 :] @ spread.gains for x, y in zip(closed, own, strict=True))
    if family.plant.discrete:
        half = F @ P @ F.T / 2
    else:
        half = F @ P + (noise.F * variances) @ noise.F.T / 2
    return Moments(half + half.T, Z @ P @ Z.T, (E @ P * E).sum(1))


def white_cost(family: Family, table: Matrix, Y: Matrix) -> Matrix:
    """What white noise adds to −Ẏ."""
    assert family.noise is not None
    N = family.noise_system(table).F
    return in_the_constant(family, (N * (Y[:-1, :-1] @ N)).sum(0) @ family.noise.of_inputs)


def drawn_cost(family: Family, J: Matrix, Y: Matrix) -> Matrix:
    """What the draws at a jump add to the Y before it, from the Y after it."""
    assert family.noise is not None
    return in_the_constant(family, jnp.sum(Y * family.noise.drawn_at(J)))


def with_random_start(family: Family, Y: Matrix) -> Matrix:
    """Y(t0), with the cost of the random initial state."""
    if family.noise is None:
        return Y
    return Y + in_the_constant(family, diagonal(Y) @ family.noise.at_start(len(Y)))


def first_covariance(family: Family, acts: Scalar) -> Matrix | None:
    return None if family.noise is None else acts * jnp.diag(family.noise.at_start(family.n))


def in_the_constant(family: Family, cost: Scalar) -> Matrix:
    return cost * np.diag(np.arange(family.n + 1) == family.n)


def after_jump(family: Family, J: Matrix, P: Matrix, acts: Scalar) -> Matrix:
    """J is on the states of P."""
    assert family.noise is not None
    return J @ P @ J.T + acts * family.noise.drawn_at(J)


def step_form(
    family: Family, table: Matrix, M: Matrix, outputs: Vector, Y: Matrix
) -> tuple[Matrix, Vector]:
    """In discrete time: H_un, and the diagonal of H_nn. Y is that of the next step."""
    n, noise = family.n, family.noise_system(table)
    weighed = System(Y[:n, :n] @ noise.F, M @ noise.Z, outputs[:, None] * noise.E)
    cross = sum(x[:, n + 1 :].T @ y for x, y in zip(family.system(table), weighed, strict=True))
    own = sum((x * y).sum(0) for x, y in zip(noise, weighed, strict=True))
    return jnp.asarray(cross), jnp.asarray(own)
