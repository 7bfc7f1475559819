"""The Riccati differential equation (RDE), integrated backward in time.

    −Ẏ = AᵀY + YA + Q − (YB + S)·R⁻¹·(YB + S)ᵀ,     Y(end) = Eᵀ·terminal·E,

and Y⁻ = Jᵀ·Y⁺·J across a jump ξ⁺ = J·ξ⁻. If R is negative definite and Y exists back to t0, then
ξᵀ·Y(t0)·ξ is the largest cost of any signal from ξ. Otherwise some signal has an infinite cost
(Seiler and Venkataraman, Theorem 2).

Y is taken to escape once it grows much faster than the dynamics could make it. That is only a
guess, which the rollout then confirms or not, so a wrong one costs time and nothing else.

The steps are recorded for the rollout a chunk at a time, so memory does not grow with the
horizon. An earlier chunk is integrated again from a checkpoint when the rollout gets there.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.results import first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._compiler import capacity
from .._compiler.members import as_unit
from .._family.family import Family, Instant, Weights
from .._family.structure import final_outputs
from .._numerics.dense import diagonal, eliminate, pick, select, store
from .._numerics.piecewise import bisect
from .._ode.stepping import LOBATTO_NODES, StepControl, Stepper
from .definiteness import input_columns, input_weight
from .equation import before_jump, continuous_form, entry_sizes, worst_input
from .noise import drawn_cost, white_cost

# Steps in a chunk. The arm takes about 250, and so is integrated only once. With fewer than the
# least, the checkpoints would outweigh the record.
_USUAL_CHUNK, _SHORTEST_CHUNK = 768, 128
# The most entries of Y in a chunk, which makes a record of 8 MB; and of 1 MB in a batch.
_CHUNK_ENTRIES, _BATCHED_CHUNK_ENTRIES = 2**18, 2**15
# Only a plant with thousands of knots has a table this large and this long. It may need a step for
# each, and gets this many times the entries.
_LARGE_TABLE, _LONG_TABLE, _ROOM_FOR_KNOTS = 2**22, 2048, 4
# Steps beyond those that the knots force: a few seconds' worth for a small plant.
_FREE_STEPS = 2**17
# The first step, as a share of the time in which Y could escape.
_FIRST_STEP = 0.1
# Within so many of `Family.margin` from the end, a step of that length is taken whatever its error.
_OPENING = 100
# A step this share of `Family.margin` long no longer moves the time.
STALLED = 1 / 64


class Ending(IntEnum):
    running = 0
    finished = 1
    escaped = 2
    failed = 3


class Accuracy(NamedTuple):
    tolerance: Scalar
    # The rate of Y's quadratic growth from which it is taken to escape.
    escape_rate: Scalar
    # For each diagonal entry of Y, the size below which its error is absolute.
    floor: Vector


class Progress(NamedTuple):
    """All that is needed to go on from the time t."""

    t: Scalar
    Y: Matrix
    control: StepControl
    attempts: Index
    ending: Index


class Record(NamedTuple):
    """The accepted steps of one chunk, latest in time first."""

    used: Index
    # The start and the end of each step.
    times: Float[Array, "steps 2"]
    # Its first interval, last interval and segment, and whether it starts with a jump.
    places: Int[Array, "steps 4"]
    # Y over the step, at positions from −1 at its end to 1 at its start.
    paths: Float[Array, "steps 4 entries"]

    @classmethod
    def empty(cls, family: Family) -> "Record":
        slots = chunk_length(family) + 1  # One more, for the start of an escaping rollout.
        paths = jnp.zeros((slots, len(LOBATTO_NODES), (family.n + 1) ** 2))
        return cls(jnp.zeros((), int), jnp.zeros((slots, 2)), jnp.zeros((slots, 4), int), paths)

    def with_step(self, times: Vector, places: Array, path: Matrix) -> "Record":
        """Write the next slot, without counting it."""
        values = zip(self[1:], (times, places, path), strict=True)
        return Record(self.used, *(store(buffer, self.used, value) for buffer, value in values))


def chunk_length(family: Family) -> int:
    terms = family.plant.table.coefficients
    wanted, entries = _USUAL_CHUNK, _CHUNK_ENTRIES
    if terms.size > _LARGE_TABLE and len(terms) >= _LONG_TABLE:
        wanted, entries = wanted + len(terms), _ROOM_FOR_KNOTS * entries
    entries = _BATCHED_CHUNK_ENTRIES if capacity.is_batched() else entries
    return min(max(entries // (family.n + 1) ** 2, _SHORTEST_CHUNK), wanted)


def step_limit(family: Family) -> int:
    return _FREE_STEPS + 2 * len(family.plant.table.ts)


def piece_before(family: Family, t: Scalar) -> tuple[Instant, Scalar]:
    """The instant just before `t`, and how far back a step from there may go."""
    table, zero = family.plant.table, jnp.zeros((), int)
    k = table.locate(t - family.margin)
    segment = bisect(family.boundaries, t - family.margin, zero, zero + len(family.boundaries) - 2)
    stop = pick(table.ts, pick(family.plant.span_start, k))
    return Instant(t, k, segment), jnp.maximum(stop, pick(family.boundaries, segment))


def begin(family: Family, weights: Weights, accuracy: Accuracy) -> Progress:
    E = final_outputs(family)[:, : family.n + 1]
    has_length = family.end - family.t0 > family.margin
    return Progress(
        t=family.end,
        Y=E.T @ (weights.terminal[:, None] * E),
        control=StepControl.start(_FIRST_STEP / accuracy.escape_rate),
        attempts=jnp.zeros((), int),
        ending=first_status((has_length, Ending.running), default=Ending.finished),
    )


def _slope(family: Family, table: Matrix, of_z: Matrix, running: Vector, Y: Matrix) -> Matrix:
    """−Ẏ, from the plant's table and the cost of z at one time."""
    F, _, E = family.system(table)
    H = continuous_form(of_z + E.T @ (running[:, None] * E), F, Y[:, :-1])
    rate = worst_input(H, len(Y))[0]
    return rate if family.noise is None else rate + white_cost(family, table, Y)


def _before_jump(family: Family, k: Index, Y: Matrix) -> Matrix:
    J = family.jump(k)
    earlier = before_jump(Y, J)
    return earlier if family.noise is None else earlier + drawn_cost(family, J, Y)


def blow_up(family: Family, weights: Weights, at: Instant, Y: Matrix) -> tuple[Matrix, Matrix]:
    """W and K with W·Wᵀ = (−R)⁻¹ and K = WᵀBᵀYBW, whose top eigenvalue tends to 1/(t − escape)."""
    B, _, _ = input_columns(family, at)
    pivots, inverse = eliminate(-input_weight(family, weights, at), jnp.eye(family.n_u))
    W = inverse.T * lax.rsqrt(pivots)
    return W, (B @ W).T @ (Y[:-1, :-1] @ (B @ W))


class _State(NamedTuple):
    t: Scalar
    Y: Matrix
    stepper: Stepper
    ending: Index
    record: Record


def integrate_chunk(
    family: Family, weights: Weights, accuracy: Accuracy, start: Progress
) -> tuple[Progress, Record]:
    """Step back until the record is full or the integration ends."""
    plant, table = family.plant, family.plant.table

    def escapes(at: Instant, stop: Scalar, Y: Matrix, stride: Scalar) -> Flag:
        def grows_too_fast() -> Flag:
            # The cut starts with a kick that lasts 2/growth, and that must fit in this piece.
            growth = diagonal(blow_up(family, weights, at, Y)[1]).sum()
            return (growth > accuracy.escape_rate) & (growth * (at.t - stop) > 2 * family.n_u)

        if not family.n_u:
            return jnp.asarray(False)
        # Near an escape the steps are short, so the test can wait until they are.
        return lax.cond(stride * accuracy.escape_rate < 1, grows_too_fast, lambda: False)

    def advance(state: _State) -> _State:
        t, Y = state.t, state.Y
        at, stop = piece_before(family, t)
        span = pick(plant.span_start, at.interval)
        # An entry that leaves zero as a high power of time is resolved by no step, however short.
        is_opening = family.end - t < _OPENING * family.margin
        stepper = state.stepper.limited(pick(plant.longest, span), is_opening * family.margin)
        is_forced = is_opening & (stepper.control.stride <= family.margin)
        t_next = -stepper.control.target(-t, -stop)  # The solver runs forward, in s = −t.
        first = bisect(table.ts, t_next, span, at.interval)
        cost_of_z = family.cost_of_z(pick(weights.M, at.segment))

        def field(s: Scalar, flat: Vector) -> Vector:
            matrices = table.evaluated_once(bisect(table.ts, -s, first, at.interval), -s)
            of_z, now = cost_of_z(matrices), flat.reshape(Y.shape)
            return _slope(family, matrices, of_z, weights.running, now).ravel()

        def allowed(end: Vector) -> Vector:
            return accuracy.tolerance * entry_sizes(Y, end.reshape(Y.shape), accuracy.floor).ravel()

        escaped = escapes(at, stop, Y, stepper.control.stride)
        accepted, step, stepper = stepper.attempt(
            field, -t, -t_next, Y.ravel(), allowed, accuracy.tolerance, plant.stiff, is_forced
        )
        accepted &= ~escaped
        stalled = ~(stepper.control.stride > STALLED * family.margin)
        ending = first_status(
            (escaped, Ending.escaped),
            (accepted & (t_next <= family.t0 + family.margin), Ending.finished),
            (stalled | (stepper.attempts > step_limit(family)), Ending.failed),
            default=Ending.running,
        )
        Y_next = step.end.reshape(Y.shape)
        jumps = t_next <= pick(table.ts, span) + family.margin
        if plant.jumps is not None:
            Y_next = jnp.where(jumps, _before_jump(family, span, Y_next), Y_next)
        places = jnp.stack([first, at.interval, at.segment, jumps])
        record = state.record.with_step(jnp.stack([t_next, t]), places, step.path(LOBATTO_NODES))
        return _State(
            *select(accepted, (t_next, Y_next), (t, Y)),
            stepper.restarted(accepted & (t_next <= stop)),
            ending,
            record._replace(used=record.used + accepted),
        )

    def has_room(state: _State) -> Flag:
        return (state.ending == Ending.running) & (state.record.used < chunk_length(family))

    def run() -> tuple[Progress, Record]:
        stepper = Stepper.start(start.control, start.Y.size, start.attempts)
        first = _State(start.t, start.Y, stepper, start.ending, Record.empty(family))
        t, Y, stepper, ending, record = lax.while_loop(has_room, advance, first)
        return Progress(t, Y, stepper.control, stepper.attempts, ending), record

    return as_unit(run)
