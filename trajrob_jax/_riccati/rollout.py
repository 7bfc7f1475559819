"""The forward rollout of the worst input, and the integrals along it.

    u = −R⁻¹·(YB + S)ᵀ·ξ,     moments = ∫ z·zᵀ dt,     objective = ∫ eᵀ·running·e dt.

The cost of this signal at any multipliers α is affine in α, and never above J(α). So it is a cut,
and at λ a subgradient (Seiler and Venkataraman, Theorem 3).

Whatever the error in Y, the rollout is a real signal of the system, so the cut that it gives is
valid. An error in Y only makes it less tight, and by the square of that error.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.members import as_unit
from .._family.family import Family, Instant, Weights
from .._numerics.dense import accumulate, diagonal, pick, select, solve_definite
from .._numerics.piecewise import bisect, horner
from .._ode.stepping import LOBATTO_NODES, FirstStage, StepControl, Stepper
from .backward import STALLED, Accuracy, Record, step_limit
from .cut import Observer, Point, RolloutStep, table_error
from .noise import Spread, after_jump, feedback, first_covariance, moments_of, with_random_start

# An integral below this share of the whole cost needs no relative accuracy of its own.
_NEGLIGIBLE = 1e-2
# A rollout stops at each step of the RDE, and may need further steps between them.
_STEPS_PER_RICCATI_STEP = 3


class RolloutStart(NamedTuple):
    """How a rollout starts."""

    # ξ, whose last entry is 1 for a feasible λ and 0 for a separating cut.
    state: Vector
    # The initial state is `Family.initial`·ζ.
    zeta: Vector
    # An input to hold on the first piece, which leads from rest into an escaping direction.
    kick: Vector
    kick_costate: Vector
    kicks: Flag
    # The size of the cost, against which errors are judged.
    energy: Scalar


class Rollout(NamedTuple):
    """The state that a rollout has reached, and its integrals so far."""

    x: Vector
    # Its covariance, if there is noise.
    P: Matrix | None
    control: StepControl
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
    # The recorded step that is being followed.
    slot: Index
    t: Scalar
    first_stage: FirstStage
    roll: Rollout
    observed: Any


def begin(family: Family, seed: RolloutStart, Y: Matrix) -> Rollout:
    zero = jnp.zeros(())
    return Rollout(
        x=seed.state[:-1],
        P=first_covariance(family, seed.state[-1]),
        control=StepControl.start(family.end - family.t0),
        moments=jnp.zeros((len(family.boundaries) - 1, len(family.pairs[0]))),
        objective=zero,
        predicted=seed.state @ with_random_start(family, Y) @ seed.state,
        table_error=zero,
        exposure=zero,
        attempts=jnp.zeros((), int),
    )


def _path_length(family: Family) -> int:
    return family.n if family.noise is None else family.n * (1 + family.n)


def _joined(x: Vector, P: Matrix | None) -> Vector:
    return x if P is None else jnp.append(x, P)


def _split(family: Family, path: Vector) -> tuple[Vector, Matrix | None]:
    n = family.n
    return (path, None) if family.noise is None else (path[:n], path[n:].reshape(n, n))


class _Piece:
    """One recorded step of the RDE, and the worst signal along it.

    The integrated vector y is the state and any covariance, which are together the `path`. Then
    come the moments and the objective since the step began.
    """

    def __init__(
        self, family: Family, weights: Weights, seed: RolloutStart, record: Record, slot: Index
    ) -> None:
        self.family, self.weights, self.seed = family, weights, seed
        self.left, self.right = pick(record.times, slot)
        # A step of the rollout looks the table up between the intervals `first` and `last`.
        self.first, self.last, self.segment, self.opens_with_jump = pick(record.places, slot)
        self.M = pick(weights.M, self.segment)
        self.kicking = slot == record.used
        self._paths, self._slot = record.paths, slot

    def Y(self, t: Scalar) -> Matrix:
        position, n = 1 - 2 * (t - self.left) / (self.right - self.left), self.family.n
        return horner(pick(self._paths, self._slot), position).reshape(n + 1, n + 1)

    def table(self, t: Scalar) -> Matrix:
        table = self.family.plant.table
        return table.evaluated_once(bisect(table.ts, t, self.first, self.last), t)

    def signals(
        self, t: Scalar, path: Vector, table: Matrix
    ) -> tuple[Point, Vector, Vector, Vector]:
        """The point under the worst input, or the kick; and there the rate of x, z and e."""
        family, seed, running = self.family, self.seed, self.weights.running
        n, (x, P), (B, Zu, Eu) = family.n, _split(family, path), family.input_system(table)
        xi = jnp.append(x, seed.state[-1])
        costate = jnp.where(self.kicking, seed.kick_costate, self.Y(t)[:n] @ xi)
        # (YB + S)ᵀ·ξ, by products with vectors alone.
        rate, z, e = family.applied(table, jnp.pad(xi, (0, family.n_u)))
        pull = costate @ B + (self.M @ z) @ Zu + (running * e) @ Eu
        R, spread = family.gram(Zu, Eu, self.M, running), None
        u = jnp.where(self.kicking, seed.kick, -solve_definite(R, pull))
        if P is not None:
            Y, (_, Z, E) = self.Y(t)[:n, :n], family.system(table)
            pulls = B.T @ Y + Zu.T @ self.M @ Z[:, :n] + (Eu.T * running) @ E[:, :n]
            spread = Spread(P, feedback(R, pulls), Y, seed.state[-1])
        return Point(jnp.append(xi, u), costate, spread), rate + B @ u, z + Zu @ u, e + Eu @ u

    def point(self, t: Scalar, path: Vector) -> Point:
        return self.signals(t, path, self.table(t))[0]

    def field(self, t: Scalar, y: Vector) -> Vector:
        family, (rows, columns), table = self.family, self.family.pairs, self.table(t)
        point, rate, z, e = self.signals(t, y[: _path_length(family)], table)
        moments, squares = z[rows] * z[columns], e**2
        if point.spread is not None:
            flow, zz, ee = moments_of(family, table, point.spread)
            rate, moments, squares = _joined(rate, flow), moments + zz[rows, columns], squares + ee
        return jnp.concatenate([rate, moments, jnp.full(1, family.running @ squares)])

    def allowed(
        self, accuracy: Accuracy, roll: Rollout, t: Scalar, start: Vector, y: Vector
    ) -> Vector:
        """Relative errors, down to the size at which an entry adds nothing to the cost."""
        n, (rows, columns) = self.family.n, self.family.pairs
        floor = _NEGLIGIBLE * self.seed.energy
        states = jnp.sqrt(floor / (jnp.abs(diagonal(self.Y(t))) + accuracy.floor + TINY))[:n]
        length = _path_length(self.family)
        x, P = _split(self.family, jnp.maximum(jnp.abs(start), jnp.abs(y[:length])))
        states += x
        if P is not None:
            spreads = jnp.minimum(states + jnp.sqrt(diagonal(P)), TINY**-0.5)
            states = _joined(states, jnp.outer(spreads, spreads))
        weight = jnp.abs(diagonal(self.M))
        weight = jnp.where(weight == 0, jnp.abs(self.M).sum(1), weight)
        squares = jnp.abs(roll.moments.sum(0) + y[length:-1])[np.flatnonzero(rows == columns)]
        roots = jnp.sqrt(jnp.minimum(squares + floor / (weight + TINY), 1 / TINY))
        objective = roll.objective + jnp.abs(y[-1:]) + floor
        return accuracy.tolerance * jnp.concatenate(
            [states, roots[rows] * roots[columns], objective]
        )

    def cost_after_kick(self, moments: Matrix, objective: Scalar, t: Scalar, x: Vector) -> Scalar:
        """What Y predicts for the whole signal. A kick has no constant, and one segment."""
        n, (rows, columns) = self.family.n, self.family.pairs
        spent = (self.M[rows, columns] * (2 - (rows == columns))) @ pick(moments, self.segment)
        return spent + objective + x @ self.Y(t)[:n, :n] @ x

    def plant_error(
        self, t: Scalar, end: Scalar, before: Vector, start: Vector, path: Vector
    ) -> Scalar:
        """The effect on the cost of the plant's errors: over a step, and in the jump before it."""
        family, point = self.family, self.point(end, path)
        at = Instant(end, self.last, self.segment)
        error = (end - t) * table_error(family, at, self.M, self.weights.running, point)
        if family.plant.jumps is not None:
            n, Y = family.n, self.Y(t)
            costate = Y[:n] @ jnp.append(start[:n], self.seed.state[-1])
            costate = _joined(costate, None if family.noise is None else Y[:n, :n])
            change = jnp.abs(costate) @ jnp.abs(start - before)
            error += 2 * family.plant.jumps.relative_error * change
        return error

    def jumped(self, roll: Rollout) -> Vector:
        """The path after the jump that this step opens with."""
        family, acts = self.family, self.seed.state[-1]
        J = family.jump(self.first)[: family.n, : family.n]
        return _joined(J @ roll.x, None if roll.P is None else after_jump(family, J, roll.P, acts))


def roll_chunk(
    family: Family,
    weights: Weights,
    accuracy: Accuracy,
    seed: RolloutStart,
    record: Record,
    start: Rollout,
    metric_factor: Scalar,
    observer: Observer | None,
) -> tuple[Rollout, Any]:
    """Follow the recorded steps forward. With `seed.kicks`, the slot after them comes first."""
    n, length, table = family.n, _path_length(family), family.plant.table
    integrals = len(family.pairs[0]) + 1

    def advance(state: _State) -> _State:
        slot, t, first_stage, roll, observed = state
        piece = _Piece(family, weights, seed, record, slot)
        jumps = (piece.opens_with_jump > 0) & (t == piece.left)
        y0 = arriving = _joined(roll.x, roll.P)
        if family.plant.jumps is not None:
            y0 = jnp.where(jumps, piece.jumped(roll), arriving)
        stop = piece.right
        if observer is not None:  # It needs each step to lie in one interval.
            k = bisect(table.ts, t + family.margin, piece.first, piece.last)
            stop = jnp.where(k < piece.last, pick(table.ts, k + 1), stop)
            piece.first = piece.last = k

        t_next = roll.control.target(t, stop)
        opens_segment = t <= pick(family.boundaries, piece.segment) + family.margin
        stepper = Stepper(roll.control, first_stage, roll.attempts).restarted(jumps | opens_segment)
        y, allowed = jnp.pad(y0, (0, integrals)), partial(piece.allowed, accuracy, roll, t, y0)
        accepted, step, stepper = stepper.attempt(
            piece.field, t, t_next, y, allowed, accuracy.tolerance, family.plant.stiff
        )
        y1, gained = step.end[:length], jnp.where(accepted, step.end[length:], 0.0)
        x, P = _split(family, y1)

        if observer is not None:
            path = step.path(LOBATTO_NODES)[:, :length]

            def point_at(time: Scalar) -> Point:
                return piece.point(time, horner(path, 2 * (time - t) / (t_next - t) - 1))

            at = Instant(t, piece.first, piece.segment)
            before = jnp.where(jumps, roll.x[: family.plant.sizes.x], 0.0)
            stretch = RolloutStep(at, t_next, point_at, accepted, piece.M, jnp.array(False), before)
            if roll.P is not None:
                stretch = stretch._replace(
                    spread_before_jump=(jumps * roll.P, jumps * seed.state[-1])
                )
            observed = observer.observe(observed, stretch)

        moments = accumulate(roll.moments, piece.segment, gained[:-1])
        objective = roll.objective + gained[-1]
        predicted = piece.cost_after_kick(moments, metric_factor * objective, t, x)
        error = piece.plant_error(t, t_next, arriving, y0, y1)
        exposure = accuracy.floor[:n] @ (x**2 if P is None else x**2 + diagonal(P))
        stalled = ~(stepper.control.stride > STALLED * family.margin)
        roll = Rollout(
            x=jnp.where(accepted, x, roll.x),
            P=select(accepted, P, roll.P),
            control=stepper.control,
            moments=moments,
            objective=objective,
            predicted=jnp.where(accepted & piece.kicking, predicted, roll.predicted),
            table_error=roll.table_error + jnp.where(accepted, error, 0.0),
            exposure=jnp.maximum(roll.exposure, jnp.where(accepted, exposure, 0.0)),
            attempts=jnp.where(stalled, attempt_limit(family), stepper.attempts),
        )
        return _State(
            slot=slot - (accepted & (t_next >= piece.right)),
            t=jnp.where(accepted, t_next, t),
            first_stage=stepper.restarted(accepted & piece.kicking).first_stage,
            roll=roll,
            observed=observed,
        )

    def unfinished(state: _State) -> Flag:
        return (state.slot >= 0) & (state.roll.attempts < attempt_limit(family))

    slot = record.used - 1 + seed.kicks
    first = _State(
        slot=slot,
        t=pick(record.times, jnp.maximum(slot, 0))[0],
        first_stage=Stepper.start(start.control, length + integrals).first_stage,
        roll=start,
        observed=None if observer is None else observer.total,
    )
    end = as_unit(lambda: lax.while_loop(unfinished, advance, first))
    return end.roll, end.observed


def attempt_limit(family: Family) -> int:
    return _STEPS_PER_RICCATI_STEP * step_limit(family)


def unpack(family: Family, moments: Array) -> Array:
    """Packed moments as symmetric matrices on the last two axes."""
    rows, columns = family.pairs
    index = np.full(family.forms.shape[1:], len(rows))
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return jnp.pad(moments, ((0, 0), (0, 1)))[:, index]
