"""The oracle in discrete time: the Riccati recursion, and the rollout under its gains.

    Y ← Q + AᵀYA − (AᵀYB + S)·(R + BᵀYB)⁻¹·(AᵀYB + S)ᵀ

Where the pivot R + BᵀYB is not negative definite, one input along its top eigenvector,
from rest, starts a separating signal.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family, Instant, Weights
from .._family.structure import feeds_final_output
from .._numerics.dense import (
    accumulate,
    diagonal,
    eliminate,
    pick,
    select,
    solve_definite,
    store,
    top_eigenpair,
)
from .cut import (
    Cut,
    Observer,
    Point,
    Query,
    Stretch,
    Witness,
    slope_of,
    table_error,
    worst_start,
)


def last_step(family: Family) -> Index:
    return jnp.round(family.end).astype(int)


def stage(
    family: Family, weights: Weights, k: Index
) -> tuple[Instant, Matrix, Vector, Matrix, Matrix]:
    """At step k: its place, M, the output weights, the map to the next ξ, and the cost.

    The last step has the terminal weights. Its input counts only if it reaches them.
    """
    t, final = k.astype(float), k == last_step(family)
    at = Instant(t, k, jnp.sum(family.boundaries[1:-1] <= t + 0.5))
    idle = final & ~feeds_final_output(family)
    M = jnp.where(idle, 0.0, pick(weights.M, at.segment))
    outputs = jnp.where(final, weights.terminal, weights.running)
    F, Z, E = family.system(pick(family.plant.table.coefficients, k)[0])
    n, is_input = family.n, np.arange(F.shape[1]) > family.n
    cost = family.gram(Z, E, M, outputs) - idle * np.diag(is_input)
    return at, M, outputs, jnp.concatenate([F, np.eye(1, F.shape[1], n)]), cost


def ask_discrete(family: Family, query: Query, observer: Observer | None) -> tuple[Cut, Witness]:
    n, last, multipliers = family.n + 1, last_step(family), query.multipliers
    weights = family.weights(multipliers, query.emphasis)

    Backward = tuple[Index, Matrix, Flag, Array]

    def retreat(state: Backward) -> Backward:
        k, Y, _, later = state
        *_, F, cost = stage(family, weights, k)
        H = cost + F.T @ (Y @ F)
        pivots, reduced = eliminate(H[n:, n:], H[n:, :n])
        earlier = H[:n, :n] - reduced.T @ (reduced / pivots[:, None])
        definite = (pivots < 0).all()
        return k - definite, (earlier + earlier.T) / 2, definite, store(later, k, Y)

    blank = jnp.zeros((len(family.plant.table.coefficients), n, n))
    k, Y, definite, later = lax.while_loop(
        lambda state: (state[0] >= 0) & state[2], retreat, (last, blank[0], jnp.array(True), blank)
    )
    first = jnp.maximum(k, 0)
    zeta, constant = worst_start(family, multipliers, Y)
    zeta, constant = select(definite, (zeta, constant), (jnp.zeros_like(zeta), 0 * constant))
    start = jnp.append(family.initial @ zeta, constant)
    kick, predicted = jnp.zeros(family.n_u), start @ Y @ start
    if family.n_u:
        *_, F, cost = stage(family, weights, first)
        carried = (F.T @ (pick(later, first) @ F))[n:, n:]
        size = jnp.abs(diagonal(cost[n:, n:])) + jnp.abs(diagonal(carried))
        excess, kick = top_eigenpair(cost[n:, n:] + carried, size)
        predicted = jnp.where(definite, predicted, excess)

    Forward = tuple[Vector, Array, Scalar, Scalar, Any]

    def advance(k: Index, state: Forward) -> Forward:
        xi, moments, objective, error, total = state
        (at, M, outputs, F, cost), Y = stage(family, weights, k), pick(later, k)
        H = cost[n:] + F[:, n:].T @ (Y @ F)
        u = jnp.where(~definite & (k == first), kick, -solve_definite(H[:, n:], H[:, :n] @ xi))
        signals = jnp.append(xi, u)
        point = Point(signals, Y[:-1] @ (F @ signals))
        _, Z, E = family.system(pick(family.plant.table.coefficients, k)[0])
        counts = (k < last) | feeds_final_output(family)
        if observer is not None:
            nothing = jnp.zeros(family.plant.sizes.x)
            step = Stretch(at, at.t + 1, lambda _: point, jnp.array(True), M, k == last, nothing)
            total = observer.observe(total, step)
        return (
            F @ signals,
            accumulate(moments, at.segment, counts * jnp.outer(Z @ signals, Z @ signals)),
            objective + outputs @ (E @ signals) ** 2 / query.emphasis,
            error + table_error(family, at, M, outputs, point),
            total,
        )

    zero, total = jnp.zeros(()), None if observer is None else observer.total
    _, moments, objective, error, total = lax.fori_loop(
        first, last + 1, advance, (start, jnp.zeros_like(weights.M), zero, zero, total)
    )
    slope, size, unseen = slope_of(family, moments, zeta, constant)
    found, value = (
        query.emphasis * objective + slope @ multipliers,
        predicted + unseen @ multipliers,
    )
    failed = ~jnp.isfinite(found + value + size.sum())
    feasible = ~failed & (constant == 1)
    cut = Cut(
        feasible, ~failed & ~feasible, jnp.array(False), failed, objective, slope, size, value,
        jnp.abs(found - value), error, zero, last + 1 - first,
    )  # fmt: skip
    at_rest = Point(jnp.zeros(n + family.n_u), jnp.zeros(n - 1))
    costate = jnp.where(definite, Y[:-1] @ start, 0.0)
    return cut, Witness(moments, zeta, costate, Instant(zero, 0 * k, 0 * k), at_rest, total)
