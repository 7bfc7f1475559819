"""The forward rollout under u = −R⁻¹(YB + S)ᵀξ, and the integrals along it.

Whatever the error in Y, the rollout is a real signal of the system, so the cut that it
gives is valid. An error in Y only makes it less tight, and by the square of that error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.members import per_member
from .._family.family import Family, Instant, Weights
from .._numerics.dense import accumulate, diagonal, pick, solve_definite
from .._numerics.piecewise import bisect, horner
from .._ode.stepping import LOBATTO_NODES, FirstStage, Pace, take_step
from .backward import Accuracy, Record, step_limit
from .cut import Observer, Point, Stretch, table_error


class Seed(NamedTuple):
    """How a rollout starts."""

    # ξ, whose last entry is 1 for a feasible λ and 0 for a separating cut.
    state: Vector
    zeta: Vector
    # An input to hold on the first piece, which leads from rest into an escaping direction.
    kick: Vector
    kick_costate: Vector
    kicks: Flag
    # The size of the cost, against which errors are judged.
    energy: Scalar


class Rollout(NamedTuple):
    x: Vector
    pace: Pace
    # ∫ z_a·z_b dt for the family's pairs on each segment, and the running metric.
    moments: Float[Array, "segments pairs"]
    objective: Scalar
    # The cost that Y predicts, to compare with the one that the rollout finds.
    predicted: Scalar
    # A first-order bound on the effect of the error in the plant's table.
    table_error: Scalar
    # The most that the floor of Y is worth anywhere along the signal.
    exposure: Scalar
    attempts: Index


class _State(NamedTuple):
    slot: Index
    t: Scalar
    first_slope: FirstStage
    roll: Rollout
    observed: Any


def begin(family: Family, seed: Seed, Y: Matrix) -> Rollout:
    x, zero = seed.state[:-1], jnp.zeros(())
    moments = jnp.zeros((len(family.boundaries) - 1, len(family.pairs[0])))
    pace = Pace.start(family.end - family.t0)
    return Rollout(
        x, pace, moments, zero, seed.state @ Y @ seed.state, zero, zero, jnp.zeros((), int)
    )


def roll_chunk(
    family: Family,
    weights: Weights,
    accuracy: Accuracy,
    seed: Seed,
    record: Record,
    start: Rollout,
    emphasis: Scalar,
    observer: Observer | None,
) -> tuple[Rollout, Any]:
    """Follow the recorded steps forward. With `seed.kicks`, the slot after them comes first."""
    n, table, (rows, columns) = family.n, family.plant.table, family.pairs
    on_diagonal = np.flatnonzero(rows == columns)
    tolerance, floor = accuracy.tolerance, 1e-2 * seed.energy

    def advance(state: _State) -> _State:
        slot, t, slope, roll, total = state
        (left, right), (first, last, segment, jumps) = (pick(x, slot) for x in record[1:3])
        n_x, x0, jumps = family.plant.sizes.x, roll.x, (jumps > 0) & (t == left)
        if family.plant.jumps is not None:
            x0 = jnp.where(jumps, family.jump(first)[:n, :n] @ x0, x0)
        stop, M, kicking = right, pick(weights.M, segment), slot == record.used
        if observer is not None:  # It needs each step to lie in one interval.
            first = bisect(table.ts, t + family.margin, first, last)
            stop, last = jnp.where(first < last, pick(table.ts, first + 1), right), first
        t_next = roll.pace.target(t, stop)

        def value(time: Scalar) -> Matrix:
            position = 1 - 2 * (time - left) / (right - left)
            return horner(pick(record.paths, slot), position).reshape(n + 1, n + 1)

        def optimal(time: Scalar, x: Vector) -> tuple[Point, Vector, Vector, Vector]:
            F, Z, E = family.system(table.evaluated_once(bisect(table.ts, time, first, last), time))
            xi = jnp.append(x, seed.state[-1])
            costate = jnp.where(kicking, seed.kick_costate, value(time)[:n] @ xi)
            Zu, Eu = Z[:, n + 1 :], E[:, n + 1 :]
            pull = costate @ F[:, n + 1 :] + (M @ (Z[:, : n + 1] @ xi)) @ Zu
            pull += (weights.running * (E[:, : n + 1] @ xi)) @ Eu
            u = -solve_definite(family.gram(Zu, Eu, M, weights.running), pull)
            signals = jnp.append(xi, jnp.where(kicking, seed.kick, u))
            return Point(signals, costate), F @ signals, Z @ signals, E @ signals

        def field(time: Scalar, y: Vector) -> Vector:
            _, rate, z, e = optimal(time, y[:n])
            objective = family.running @ e**2
            return jnp.concatenate([rate, z[rows] * z[columns], jnp.full(1, objective)])

        def allowed(y: Vector) -> Vector:
            states = jnp.sqrt(floor / (jnp.abs(diagonal(value(t))) + accuracy.floor + TINY))[:n]
            states += jnp.maximum(jnp.abs(x0), jnp.abs(y[:n]))
            weight = jnp.where(diagonal(M) == 0, jnp.abs(M).sum(1), jnp.abs(diagonal(M)))
            squares = jnp.abs(roll.moments.sum(0) + y[n:-1])[on_diagonal] + floor / (weight + TINY)
            roots = jnp.sqrt(jnp.minimum(squares, 1 / TINY))
            objective = roll.objective + jnp.abs(y[-1:]) + floor
            return tolerance * jnp.concatenate([states, roots[rows] * roots[columns], objective])

        y = jnp.pad(x0, (0, len(rows) + 1))
        changes = jumps | (t <= pick(family.boundaries, segment) + family.margin)
        slope = slope._replace(known=slope.known & ~changes)
        step = take_step(field, t, t_next, y, allowed(y), tolerance, family.plant.stiff, slope)
        accept, pace = roll.pace.judge(t_next - t, step.error, allowed(step.end))
        accept &= jnp.isfinite(step.end).all()
        x, gained = step.end[:n], jnp.where(accept, step.end[n:], 0.0)
        moments, objective = (
            accumulate(roll.moments, segment, gained[:-1]),
            roll.objective + gained[-1],
        )
        # A kick has no constant, and one segment.
        cost = (M[rows, columns] * (2 - (rows == columns))) @ pick(moments, segment)
        predicted = cost + emphasis * objective + x @ value(t)[:n, :n] @ x
        at_end = Instant(t_next, last, segment)
        point = optimal(t_next, x)[0]
        error = (t_next - t) * table_error(family, at_end, M, weights.running, point)
        if family.plant.jumps is not None:
            costate = value(t)[:n] @ jnp.append(x0, seed.state[-1])
            error += 2 * family.plant.jumps.doubt * jnp.abs(costate) @ jnp.abs(x0 - roll.x)
        if observer is not None:
            path = step.path(LOBATTO_NODES)[:, :n]

            def point_at(time: Scalar) -> Point:
                return optimal(time, horner(path, 2 * (time - t) / (t_next - t) - 1))[0]

            at, before = Instant(t, first, segment), jnp.where(jumps, roll.x[:n_x], 0.0)
            stretch = Stretch(at, t_next, point_at, accept, M, jnp.array(False), before)
            total = observer.observe(total, stretch)
        stuck = ~(pace.stride > family.margin / 64)
        roll = Rollout(
            jnp.where(accept, x, roll.x),
            pace,
            moments,
            objective,
            jnp.where(accept & kicking, predicted, roll.predicted),
            roll.table_error + jnp.where(accept, error, 0.0),
            jnp.maximum(roll.exposure, jnp.where(accept, accuracy.floor[:n] @ x**2, 0.0)),
            jnp.where(stuck, attempt_limit(family), roll.attempts + 1),
        )
        slot, slope = slot - (accept & (t_next >= right)), slope.after(accept, step, ~kicking)
        return _State(slot, jnp.where(accept, t_next, t), slope, roll, total)

    slot = record.used - 1 + seed.kicks
    t = pick(record.times, jnp.maximum(slot, 0))[0]

    def unfinished(state: _State) -> Flag:
        return (state.slot >= 0) & (state.roll.attempts < attempt_limit(family))

    slope, observed = FirstStage.unknown(n + len(rows) + 1), observer and observer.total
    first = _State(slot, t, slope, start, observed)
    end = per_member(lambda: lax.while_loop(unfinished, advance, first))
    return end.roll, end.observed


def attempt_limit(family: Family) -> int:
    return 3 * step_limit(family)


def unpack(family: Family, moments: Array) -> Array:
    """Packed moments as symmetric matrices on the last two axes."""
    rows, columns = family.pairs
    index = np.full(family.forms.shape[1:], len(rows))
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return jnp.pad(moments, ((0, 0), (0, 1)))[:, index]
