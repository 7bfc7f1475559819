"""The oracle in discrete time: the Riccati recursion, and the rollout under its gains.

    Y ← Q + AᵀYA − (AᵀYB + S)·(R + BᵀYB)⁻¹·(AᵀYB + S)ᵀ

This is dynamic programming, so it is exact while the pivot R + BᵀYB is negative definite. At a step
where it is not, one input along its top eigenvector, from rest, has a cost that is not negative.
That starts a separating signal, as the kick does in `oracle`.
"""

from typing import Any, NamedTuple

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
    pick,
    select,
    solve_definite,
    store,
    top_eigenpair,
)
from .cut import (
    Cut,
    CutSignal,
    Observer,
    Point,
    Query,
    RolloutStep,
    slope_of,
    table_error,
    worst_start,
)
from .equation import discrete_form, symmetrised, worst_input
from .noise import (
    Spread,
    feedback,
    first_covariance,
    in_the_constant,
    moments_of,
    step_form,
    with_random_start,
)


def last_step(family: Family) -> Index:
    return jnp.round(family.end).astype(int)


class Stage(NamedTuple):
    """One step of discrete time."""

    at: Instant
    table: Matrix
    M: Matrix
    # The weights on the squares of e.
    outputs: Vector
    # The next ξ, and the cost, on (ξ, u).
    F: Matrix
    cost: Matrix


def stage(family: Family, weights: Weights, k: Index) -> Stage:
    """The last step has the terminal weights. Its input counts only if it reaches them."""
    t, final = k.astype(float), k == last_step(family)
    at = Instant(t, k, jnp.sum(family.boundaries[1:-1] <= t + 0.5))
    idle = final & ~feeds_final_output(family)
    M = jnp.where(idle, 0.0, pick(weights.M, at.segment))
    outputs = jnp.where(final, weights.terminal, weights.running)
    table = pick(family.plant.table.coefficients, k)[0]
    F, Z, E = family.system(table)
    n, is_input = family.n, np.arange(F.shape[1]) > family.n
    # An input that does not count gets a negative cost, which holds it at zero.
    cost = family.gram(Z, E, M, outputs) - idle * np.diag(is_input)
    return Stage(at, table, M, outputs, jnp.concatenate([F, np.eye(1, F.shape[1], n)]), cost)


class _Backward(NamedTuple):
    # The step that comes next; or the one whose pivot was not `definite`.
    k: Index
    Y: Matrix
    definite: Flag
    # For each step, the Y of the step after it.
    later: Array


def _recurse(family: Family, weights: Weights) -> _Backward:
    n = family.n + 1

    def retreat(state: _Backward) -> _Backward:
        step = stage(family, weights, state.k)
        H = discrete_form(step.cost, step.F, state.Y)
        earlier, pivots = worst_input(H, n)
        if family.noise is not None:
            cross, own = step_form(family, step.table, step.M, step.outputs, state.Y)
            costs = own + (cross * feedback(H[n:, n:], cross)).sum(0)
            earlier += in_the_constant(family, costs @ family.noise.of_inputs)
        definite = (pivots < 0).all()
        later = store(state.later, state.k, state.Y)
        return _Backward(state.k - definite, symmetrised(earlier), definite, later)

    blank = jnp.zeros((len(family.plant.table.coefficients), n, n))
    start = _Backward(last_step(family), blank[0], jnp.array(True), blank)
    return lax.while_loop(lambda state: (state.k >= 0) & state.definite, retreat, start)


def _kick(family: Family, weights: Weights, k: Index, Y: Matrix) -> tuple[Scalar, Vector]:
    """The largest cost of one input at step k, from rest, and that input."""
    n, step = family.n + 1, stage(family, weights, k)
    own, carried = step.cost[n:, n:], (step.F.T @ (Y @ step.F))[n:, n:]
    return top_eigenpair(own + carried, jnp.abs(diagonal(own)) + jnp.abs(diagonal(carried)))


class _Forward(NamedTuple):
    xi: Vector
    # Its covariance, if there is noise.
    P: Matrix | None
    moments: Array
    objective: Scalar
    table_error: Scalar
    # The observer's.
    total: Any


def _roll(
    family: Family,
    weights: Weights,
    back: _Backward,
    start: Vector,
    kick: Vector,
    observer: Observer | None,
) -> _Forward:
    """From where the recursion ended. The objective is weighed as in `weights`."""
    n, first, last = family.n + 1, jnp.maximum(back.k, 0), last_step(family)

    def advance(k: Index, state: _Forward) -> _Forward:
        (at, table, M, outputs, F, cost), Y = stage(family, weights, k), pick(back.later, k)
        H = cost[n:] + F[:, n:].T @ (Y @ F)  # Only the rows of u.
        u = -solve_definite(H[:, n:], H[:, :n] @ state.xi)
        signals = jnp.append(state.xi, jnp.where(~back.definite & (k == first), kick, u))
        point = Point(signals, Y[:-1] @ (F @ signals))
        _, Z, E = family.system(table)
        P, zz, ee = None, jnp.outer(Z @ signals, Z @ signals), (E @ signals) ** 2
        if state.P is not None:
            pulls = jnp.hstack([H[:, : n - 1], step_form(family, table, M, outputs, Y)[0]])
            # The pivot of a kick's own step may be singular, and no noise follows a kick.
            gains = jnp.where(back.definite, feedback(H[:, n:], pulls), 0.0)
            point = point._replace(
                spread=(spread := Spread(state.P, gains, Y[:-1, :-1], start[-1]))
            )
            added = moments_of(family, table, spread)
            P, zz, ee = added.flow, zz + added.zz, ee + added.ee
        counts = (k < last) | feeds_final_output(family)
        total = state.total
        if observer is not None:
            no_jump = jnp.zeros(family.plant.sizes.x)
            step = RolloutStep(
                at, at.t + 1, lambda _: point, jnp.array(True), M, k == last, no_jump
            )
            total = observer.observe(total, step)
        return _Forward(
            xi=F @ signals,
            P=P,
            moments=accumulate(state.moments, at.segment, counts * zz),
            objective=state.objective + outputs @ ee,
            table_error=state.table_error + table_error(family, at, M, outputs, point),
            total=total,
        )

    zero, total = jnp.zeros(()), None if observer is None else observer.total
    P = first_covariance(family, start[-1])
    empty = _Forward(start, P, jnp.zeros_like(weights.M), zero, zero, total)
    return lax.fori_loop(first, last + 1, advance, empty)


def ask_discrete(family: Family, query: Query, observer: Observer | None) -> tuple[Cut, CutSignal]:
    """As `oracle.ask`."""
    multipliers = query.multipliers
    weights = family.weights(multipliers, query.metric_factor)
    back = _recurse(family, weights)
    Y, definite, first = back.Y, back.definite, jnp.maximum(back.k, 0)
    zeta, constant = worst_start(family, multipliers, Y)
    zeta, constant = select(definite, (zeta, constant), (jnp.zeros_like(zeta), 0 * constant))
    start = jnp.append(family.initial @ zeta, constant)
    kick, predicted = jnp.zeros(family.n_u), start @ with_random_start(family, Y) @ start
    if family.n_u:
        excess, kick = _kick(family, weights, first, pick(back.later, first))
        predicted = jnp.where(definite, predicted, excess)

    roll = _roll(family, weights, back, start, kick, observer)
    slope, size, unseen = slope_of(family, roll.moments, zeta, constant)
    found = roll.objective + slope @ multipliers
    value = predicted + unseen @ multipliers
    failed = ~jnp.isfinite(found + value + size.sum())
    feasible = ~failed & (constant == 1)
    cut = Cut(
        feasible=feasible,
        separates=~failed & ~feasible,
        impulsive=jnp.array(False),
        failed=failed,
        objective=roll.objective / query.metric_factor,
        slope=slope,
        size=size,
        value=value,
        discrepancy=jnp.abs(found - value),
        table_error=roll.table_error,
        exposure=jnp.zeros(()),
        steps=last_step(family) + 1 - first,
    )
    # The rollout has seen the last step too, so no instant counts by itself.
    nowhere = Instant(jnp.zeros(()), 0 * first, 0 * first)
    at_rest = Point(jnp.zeros(family.n + 1 + family.n_u), jnp.zeros(family.n))
    costate = jnp.where(definite, Y[:-1] @ start, 0.0)
    costs = jnp.where(definite, constant * diagonal(Y)[:-1], 0.0)
    return cut, CutSignal(roll.moments, zeta, costate, costs, nowhere, at_rest, roll.total)
