"""J(λ) and a cut, wherever λ lies.

A separating signal is an impulse where R is not negative definite, a kick into the direction
in which Y escapes, or an initial state for which ν·I − LᵀY(t0)L is not positive definite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import TINY, Flag, Index, Scalar, Vector
from .._family.family import Family, Instant, Weights
from .._family.scales import Scales
from .._numerics.dense import diagonal, pick, select, store, top_eigenpair
from . import backward, rollout
from .backward import ESCAPED, FAILED, FINISHED, RUNNING, Accuracy, Progress
from .cut import Cut, Observer, Point, Query, Witness, slope_of, table_error, worst_start
from .definiteness import find_violation, input_columns, input_weight
from .recursion import ask_discrete
from .rollout import Rollout, Seed


def _seed(
    family: Family, weights: Weights, accuracy: Accuracy, multipliers: Vector, end: Progress
) -> tuple[Seed, Scalar]:
    """The start of the rollout once the RDE has ended, and when a kick would begin."""
    n, L, Y = family.n, family.initial, end.Y
    escaped, (zeta, constant) = end.status == ESCAPED, worst_start(family, multipliers, Y)
    zeta, constant = select(escaped, (jnp.zeros_like(zeta), 0 * constant), (zeta, constant))
    state = jnp.append(L @ zeta, constant)
    energy = jnp.abs(state) @ jnp.abs(Y) @ jnp.abs(state)
    if not family.n_u:
        return Seed(state, zeta, jnp.zeros(0), jnp.zeros(n), escaped, energy), end.t
    at, stop = backward.piece_before(family, end.t)
    W, K = backward.blow_up(family, weights, at, Y)
    growth, direction = top_eigenpair(K, jnp.ones(len(K)))
    duration = jnp.minimum(end.t - stop, 2 / jnp.minimum(growth, accuracy.escape_rate))
    kick = W @ direction
    costate = Y[:n, :n] @ (input_columns(family, at)[0] @ kick) * duration
    return Seed(
        state, zeta, kick, costate, escaped, jnp.where(escaped, duration, energy)
    ), end.t - duration


class _Sweep(NamedTuple):
    chunk: Index
    retreating: Flag
    end: Progress
    checkpoints: Progress
    seed: Seed
    roll: Rollout
    total: Any


def _sweep(
    family: Family,
    weights: Weights,
    accuracy: Accuracy,
    query: Query,
    skip: Flag,
    observer: Observer | None,
) -> _Sweep:
    """The RDE back to its end, then the rollout forward, with each compiled once."""
    start = backward.begin(family, weights, accuracy)
    chunks = backward.step_limit(family) // backward.chunk_length(family) + 2

    def advance(state: _Sweep) -> _Sweep:
        origin = jax.tree.map(lambda buffer: pick(buffer, state.chunk), state.checkpoints)
        reached, record = backward.integrate_chunk(family, weights, accuracy, origin)
        checkpoints = jax.tree.map(
            lambda b, x: store(b, state.chunk + 1, x), state.checkpoints, reached
        )
        turning = state.retreating & (reached.status != RUNNING)
        retreating, end = state.retreating & ~turning, select(state.retreating, reached, state.end)
        seed, kick_start = _seed(family, weights, accuracy, query.multipliers, end)
        at, _ = backward.piece_before(family, end.t)
        first = family.plant.table.locate(kick_start + family.margin)
        record = record.with_step(
            jnp.stack([kick_start, end.t]),
            jnp.stack([jnp.minimum(first, at.interval), at.interval, at.segment, 0]),
            jnp.eye(record.paths.shape[1], 1) * end.Y.ravel(),
        )
        idle = retreating | (end.status == FAILED)
        roll, total = rollout.roll_chunk(
            family, weights, accuracy, seed._replace(kicks=seed.kicks & turning),
            record._replace(used=jnp.where(idle, 0, record.used)),
            select(turning, rollout.begin(family, seed, end.Y), state.roll), query.emphasis,
            observer and observer._replace(total=state.total),
        )  # fmt: skip
        chunk = jnp.where(end.status == FAILED, -1, state.chunk + jnp.where(retreating, 1, -1))
        return _Sweep(chunk, retreating, end, checkpoints, seed, roll, total)

    n, zero = family.n, jnp.zeros(())
    rest = Seed(
        jnp.zeros(n + 1), jnp.zeros(family.initial.shape[1]), jnp.zeros(family.n_u), jnp.zeros(n),
        jnp.asarray(False), zero,
    )  # fmt: skip
    first = _Sweep(
        jnp.where(skip, -1, 0), jnp.asarray(True), start,
        jax.tree.map(lambda x: jnp.broadcast_to(x, (chunks + 1, *x.shape)), start),
        rest, rollout.begin(family, rest, start.Y),
        None if observer is None else observer.total,
    )  # fmt: skip
    return lax.while_loop(lambda state: state.chunk >= 0, advance, first)


def _impulse(family: Family, weights: Weights, at: Instant) -> Vector:
    """The input in which R is most positive."""
    if not family.n_u:
        return jnp.zeros(0)
    _, Z, E = input_columns(family, at)
    size = family.gram(
        jnp.abs(Z), jnp.abs(E), jnp.abs(pick(weights.M, at.segment)), weights.running
    )
    return top_eigenpair(input_weight(family, weights, at), diagonal(size))[1]


def ask(
    family: Family, scales: Scales, query: Query, observer: Observer | None = None
) -> tuple[Cut, Witness]:
    if family.plant.discrete:
        return ask_discrete(family, query, observer)
    n, multipliers = family.n, query.multipliers
    weights = family.weights(multipliers, query.emphasis)
    floor = query.floor * scales.value_floor(weights)
    accuracy = Accuracy(query.tolerance, query.patience * scales.rate, floor)
    impulsive, offending = find_violation(family, weights)
    done = _sweep(family, weights, accuracy, query, impulsive, observer)
    seed, roll = done.seed, done.roll
    constant = seed.state[-1]

    # One instant counts by itself: the impulse, or else the end for a terminal weight.
    instant = select(impulsive, offending, backward.piece_before(family, family.end)[0])
    u = jnp.where(impulsive, _impulse(family, weights, offending), 0.0)
    point = Point(jnp.concatenate([roll.x, constant[None], u]), jnp.zeros(n))
    M = jnp.where(impulsive, pick(weights.M, instant.segment), 0.0)
    outputs = jnp.where(impulsive, weights.running, weights.terminal)
    _, Z, E = family.system(family.plant.table.evaluated_once(instant.interval, instant.t))
    z, at_instant = Z @ point.signals, outputs @ (E @ point.signals) ** 2
    here = impulsive & (np.arange(len(weights.M)) == instant.segment)
    moments = rollout.unpack(family, roll.moments) + jnp.where(
        here[:, None, None], jnp.outer(z, z), 0.0
    )

    slope, size, unseen = slope_of(family, moments, seed.zeta, constant)
    objective = roll.objective + at_instant / query.emphasis
    found = query.emphasis * objective + slope @ multipliers
    value = jnp.where(impulsive, found, roll.predicted + unseen @ multipliers)
    failed = (done.end.status == FAILED) | (roll.attempts >= rollout.attempt_limit(family))
    failed |= ~jnp.isfinite(found + value + size.sum())
    feasible = ~failed & (constant == 1) & (done.end.status == FINISHED)
    cut = Cut(
        feasible,
        ~failed & ~feasible & (~seed.kicks | (value >= 0)),
        impulsive,
        failed,
        objective,
        slope,
        size,
        value,
        jnp.abs(found - value),
        roll.table_error + table_error(family, instant, M, outputs, point),
        jnp.where(failed, 0.0, roll.exposure / (objective + size @ jnp.abs(multipliers) + TINY)),
        done.end.attempts,
    )
    costate = done.end.Y[:n] @ seed.state
    return cut, Witness(moments, seed.zeta, costate, instant, point, done.total)
