"""J(λ) and a cut, wherever λ lies.

J(λ) is finite just when three things hold, and each way to fail has a signal that shows it. That
signal starts from rest and has a positive cost, so scaling it up makes J infinite at λ and at every
α on the same side of its cut (Seiler and Venkataraman, section IV-B, for the second row).

    R(t) is negative definite             Otherwise an impulse along its top eigenvector.
    Y exists back to t0                   Otherwise a kick into the direction of its escape.
    ν·I − LᵀY(t0)L is positive definite   Otherwise the initial state along its worst direction.

The RDE and the rollout find the same cost independently, and their difference estimates the error
of both.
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
from .backward import Accuracy, Ending, Progress
from .cut import Cut, CutSignal, Observer, Point, Query, slope_of, table_error, worst_start
from .definiteness import find_indefinite_instant, input_columns, input_weight
from .noise import Spread, moments_of, with_random_start
from .recursion import ask_discrete
from .rollout import Rollout, RolloutStart


def _seed(
    family: Family, weights: Weights, accuracy: Accuracy, multipliers: Vector, end: Progress
) -> tuple[RolloutStart, Scalar]:
    """The start of the rollout once the RDE has ended, and when a kick would begin."""
    n, Y, escaped = family.n, with_random_start(family, end.Y), end.ending == Ending.escaped
    zeta, constant = worst_start(family, multipliers, Y)
    zeta, constant = select(escaped, (jnp.zeros_like(zeta), 0 * constant), (zeta, constant))
    state = jnp.append(family.initial @ zeta, constant)
    energy = jnp.abs(state) @ jnp.abs(Y) @ jnp.abs(state)
    if not family.n_u:
        return RolloutStart(state, zeta, jnp.zeros(0), jnp.zeros(n), escaped, energy), end.t
    at, stop = backward.piece_before(family, end.t)
    W, K = backward.blow_up(family, weights, at, Y)
    growth, direction = top_eigenpair(K, jnp.ones(len(K)))
    # A unit kick of this length costs `duration`, and gains growth·duration², which is twice that.
    duration = jnp.minimum(end.t - stop, 2 / jnp.minimum(growth, accuracy.escape_rate))
    kick = W @ direction
    costate = Y[:n, :n] @ (input_columns(family, at)[0] @ kick) * duration
    seed = RolloutStart(state, zeta, kick, costate, escaped, jnp.where(escaped, duration, energy))
    return seed, end.t - duration


def _with_kick(
    family: Family, record: backward.Record, start: Scalar, end: Progress
) -> backward.Record:
    """Put the piece on which a kick would act after the last step, with Y held constant on it."""
    at, _ = backward.piece_before(family, end.t)
    first = jnp.minimum(family.plant.table.locate(start + family.margin), at.interval)
    places = jnp.stack([first, at.interval, at.segment, 0])
    path = jnp.eye(record.paths.shape[1], 1) * end.Y.ravel()
    return record.with_step(jnp.stack([start, end.t]), places, path)


class _Passes(NamedTuple):
    # It counts up while the RDE is `retreating`, then down with the rollout, and ends at −1.
    chunk: Index
    retreating: Flag
    # How far the RDE has got, and where each chunk of it starts.
    end: Progress
    checkpoints: Progress
    seed: RolloutStart
    roll: Rollout
    # The observer's.
    total: Any


def _both_passes(
    family: Family,
    weights: Weights,
    accuracy: Accuracy,
    query: Query,
    skip: Flag,
    observer: Observer | None,
) -> _Passes:
    """The RDE back to its end, then the rollout forward. In one loop, each is compiled once."""

    def advance(state: _Passes) -> _Passes:
        origin = jax.tree.map(lambda buffer: pick(buffer, state.chunk), state.checkpoints)
        reached, record = backward.integrate_chunk(family, weights, accuracy, origin)
        checkpoints = jax.tree.map(
            lambda buffer, x: store(buffer, state.chunk + 1, x), state.checkpoints, reached
        )
        turning = state.retreating & (reached.ending != Ending.running)
        retreating = state.retreating & ~turning
        end = select(state.retreating, reached, state.end)
        failed = end.ending == Ending.failed

        # While the RDE still retreats, the rollout gets an empty record and does nothing.
        seed, kick_start = _seed(family, weights, accuracy, query.multipliers, end)
        record = _with_kick(family, record, kick_start, end)
        roll, total = rollout.roll_chunk(
            family,
            weights,
            accuracy,
            seed=seed._replace(kicks=seed.kicks & turning),
            record=record._replace(used=jnp.where(retreating | failed, 0, record.used)),
            start=select(turning, rollout.begin(family, seed, end.Y), state.roll),
            metric_factor=query.metric_factor,
            observer=None if observer is None else observer._replace(total=state.total),
        )
        chunk = jnp.where(failed, -1, state.chunk + jnp.where(retreating, 1, -1))
        return _Passes(chunk, retreating, end, checkpoints, seed, roll, total)

    start = backward.begin(family, weights, accuracy)
    # The whole chunks, a part of one, and the two ends.
    slots = backward.step_limit(family) // backward.chunk_length(family) + 3
    at_rest = RolloutStart(
        state=jnp.zeros(family.n + 1),
        zeta=jnp.zeros(family.initial.shape[1]),
        kick=jnp.zeros(family.n_u),
        kick_costate=jnp.zeros(family.n),
        kicks=jnp.asarray(False),
        energy=jnp.zeros(()),
    )
    first = _Passes(
        chunk=jnp.where(skip, -1, 0),
        retreating=jnp.asarray(True),
        end=start,
        checkpoints=jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), start),
        seed=at_rest,
        roll=rollout.begin(family, at_rest, start.Y),
        total=None if observer is None else observer.total,
    )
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
) -> tuple[Cut, CutSignal]:
    """The cut at the query's multipliers, and its signal. An `observer` sees each step of that."""
    if family.plant.discrete:
        return ask_discrete(family, query, observer)
    n, multipliers = family.n, query.multipliers
    weights = family.weights(multipliers, query.metric_factor)
    floor = query.floor * scales.value_floor(weights)
    accuracy = Accuracy(query.tolerance, query.escape_threshold * scales.rate, floor)
    impulsive, offending = find_indefinite_instant(family, weights)
    done = _both_passes(family, weights, accuracy, query, impulsive, observer)
    seed, roll = done.seed, done.roll
    constant = seed.state[-1]

    # One instant counts by itself: the impulse, or else the end for a terminal weight.
    instant = select(impulsive, offending, backward.piece_before(family, family.end)[0])
    u = jnp.where(impulsive, _impulse(family, weights, offending), 0.0)
    spread = None if roll.P is None else Spread.without_input(family, roll.P, constant)
    point = Point(jnp.concatenate([roll.x, constant[None], u]), jnp.zeros(n), spread)
    M = jnp.where(impulsive, pick(weights.M, instant.segment), 0.0)
    outputs = jnp.where(impulsive, weights.running, weights.terminal)
    table = family.plant.table.evaluated_once(instant.interval, instant.t)
    _, Z, E = family.system(table)
    z, at_instant = Z @ point.signals, outputs @ (E @ point.signals) ** 2
    if spread is not None:
        at_instant += outputs @ moments_of(family, table, spread).ee
    here = impulsive & (np.arange(len(weights.M)) == instant.segment)
    moments = rollout.unpack(family, roll.moments) + jnp.where(
        here[:, None, None], jnp.outer(z, z), 0.0
    )

    slope, size, unseen = slope_of(family, moments, seed.zeta, constant)
    objective = roll.objective + at_instant / query.metric_factor
    found = query.metric_factor * objective + slope @ multipliers
    value = jnp.where(impulsive, found, roll.predicted + unseen @ multipliers)
    failed = (done.end.ending == Ending.failed) | (roll.attempts >= rollout.attempt_limit(family))
    failed |= ~jnp.isfinite(found + value + size.sum())
    feasible = ~failed & (constant == 1) & (done.end.ending == Ending.finished)
    whole_cost = objective + size @ jnp.abs(multipliers) + TINY
    cut = Cut(
        feasible=feasible,
        # A kick whose cost is negative has not confirmed the escape.
        separates=~failed & ~feasible & (~seed.kicks | (value >= 0)),
        impulsive=impulsive,
        failed=failed,
        objective=objective,
        slope=slope,
        size=size,
        value=value,
        discrepancy=jnp.abs(found - value),
        table_error=roll.table_error + table_error(family, instant, M, outputs, point),
        exposure=jnp.where(failed, 0.0, roll.exposure / whole_cost),
        steps=done.end.attempts,
    )
    costate, costs = done.end.Y[:n] @ seed.state, constant * diagonal(done.end.Y)[:n]
    return cut, CutSignal(moments, seed.zeta, costate, costs, instant, point, done.total)
