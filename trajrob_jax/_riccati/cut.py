"""What an oracle is asked, and what it answers.

Every cut comes from one signal of the system, whose constant state is c = 1 or c = 0:

    c·J(α) ≥ objective + slope·α   for all α in the domain.

With c = 1 the slope is a subgradient. With c = 0 it separates λ from the domain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family, Instant
from .._numerics.dense import diagonal, pick, select, solve_definite, top_eigenpair
from .noise import Spread, moments_of

# Y's floor may be worth this many times the cost along a signal: times the tolerance, that is still
# far inside `rtol`. Beyond it, the floor is lowered to be worth the second.
_MOST_EXPOSURE, _SAFE_EXPOSURE = 10, 1e-3
# Just above underflow.
_LEAST_FLOOR = 1e-280


class Query(NamedTuple):
    """Where to evaluate J, and how carefully."""

    multipliers: Vector
    tolerance: Scalar
    # How many times faster than the dynamics Y must grow before it is taken to escape.
    escape_threshold: Scalar
    # The factor on the metric. Above 1, it keeps a feasible λ clear of the domain's edge.
    metric_factor: Scalar
    # The factor on the size below which Y's digits are taken not to matter.
    floor: Scalar


class Cut(NamedTuple):
    feasible: Flag
    # Whether λ is shown to lie outside the domain. If neither holds, ask with a later escape.
    separates: Flag
    # Whether its signal is an impulse, because R is not negative definite.
    impulsive: Flag
    # An integration ran out of steps or was not finite. Then the rest means nothing.
    failed: Flag
    objective: Scalar
    slope: Vector
    # The size of the terms that cancel in each entry of the slope.
    size: Vector
    # J(λ) from the RDE, with the metric's factor.
    value: Scalar
    # The difference between the RDE's cost and the rollout's, which are found independently.
    discrepancy: Scalar
    # A first-order bound on the effect of the errors in the plant's table.
    table_error: Scalar
    # How many times the cost Y's floor is worth along the signal. Far above 1, it hid too much.
    exposure: Scalar
    steps: Index

    @property
    def floor_too_high(self) -> Flag:
        return self.exposure > _MOST_EXPOSURE

    def lowered(self, floor: Scalar) -> Scalar:
        """The floor for the next query."""
        drop = jnp.where(self.floor_too_high, _SAFE_EXPOSURE / self.exposure, 1.0)
        return jnp.maximum(floor * drop, _LEAST_FLOOR)


class Point(NamedTuple):
    """The signals at one time: (ξ, u), and the costate p = Y·ξ. With noise, their means."""

    signals: Vector
    costate: Vector
    spread: Spread | None = None


class RolloutStep(NamedTuple):
    """One step of a rollout, within one interval."""

    start: Instant
    end: Scalar
    point_at: Callable[[Scalar], Point]
    accepted: Flag
    M: Matrix
    # Whether its outputs have the terminal weights, as at the last step of discrete time.
    final: Flag
    # δx just before the jump that it starts with, or zero.
    before_jump: Vector
    # With noise: the covariance then, and the factor on the draws there; or zeros.
    spread_before_jump: tuple[Matrix, Scalar] | None = None


class Observer(NamedTuple):
    """Folds the steps of a rollout into a total, as `total = observe(total, step)`."""

    observe: Callable[[Any, RolloutStep], Any]
    total: Any


class CutSignal(NamedTuple):
    """The parts of a cut's signal that an observer of the rollout does not see."""

    moments: Float[Array, "segments z z"]
    zeta: Vector
    first_costate: Vector
    # What a unit of variance in each initial state costs.
    first_costs: Vector
    # The impulse, or else the final state.
    instant: Instant
    point: Point
    total: Any


def hamiltonian(family: Family, table: Matrix, M: Matrix, outputs: Vector, point: Point) -> Scalar:
    """The running cost plus 2·pᵀẋ. Its partial derivatives integrate to those of J."""
    rate, z, e = family.applied(table, point.signals)
    mean = z @ (M @ z) + outputs @ e**2 + 2 * point.costate @ rate
    if point.spread is None:
        return mean
    flow, zz, ee = moments_of(family, table, point.spread)
    return mean + jnp.sum(M * zz) + outputs @ ee + jnp.sum(point.spread.Y * flow)


def table_error(family: Family, at: Instant, M: Matrix, outputs: Vector, point: Point) -> Scalar:
    """Σ |∂H/∂entry|·(the entry's error): the rate at which the table's errors can move J."""
    table = family.plant.table.evaluated_once(at.interval, at.t)
    sensitivity = jax.grad(hamiltonian, 1)(family, table, M, outputs, point)
    return jnp.sum(jnp.abs(sensitivity) * pick(family.plant.errors, at.interval))


def worst_start(family: Family, multipliers: Vector, Y: Matrix) -> tuple[Vector, Scalar]:
    """ζ and c, for the largest (Lζ, 1)ᵀ·Y·(Lζ, 1) − ζᵀ·diag(ν)·ζ.

    Where the initial set's multipliers ν do not outweigh Y there is no largest. Then ζ is a
    direction in which it grows, and c = 0.
    """
    n, L = family.n, family.initial
    if not L.shape[1]:
        return jnp.zeros(0), jnp.ones(())
    nu = multipliers @ family.initial_weights
    pivot = jnp.diag(nu) - L.T @ Y[:n, :n] @ L
    excess, direction = top_eigenpair(-pivot, nu)
    best = solve_definite(pivot, L.T @ Y[:n, n])
    return select(excess < 0, (best, jnp.ones(())), (direction, jnp.zeros(())))


def slope_of(
    family: Family, moments: Array, zeta: Vector, constant: Scalar
) -> tuple[Vector, Vector, Vector]:
    """A signal's slope, the size of its terms, and the part of it that Y does not hold."""

    def weigh(forms: Array, moments: Array) -> Vector:
        return jnp.sum(forms * jnp.tensordot(family.profiles, moments, 1), axis=(1, 2))

    roots = jnp.sqrt(jnp.abs(jax.vmap(diagonal)(moments)))
    budget, spent = constant * family.offsets, family.initial_weights @ zeta**2
    size = weigh(jnp.abs(family.forms), roots[:, :, None] * roots[:, None]) + budget + spent
    return weigh(family.forms, moments) + budget - spent, size, budget - spent
