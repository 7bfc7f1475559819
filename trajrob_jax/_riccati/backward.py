"""The Riccati differential equation, backward in time.

    −Ẏ = AᵀY + YA + Q − (YB + S)·R⁻¹·(YB + S)ᵀ

Across a jump ξ⁺ = J·ξ⁻, Y⁻ = Jᵀ·Y⁺·J.

The steps are recorded for the rollout a chunk at a time, so memory does not grow with the
horizon. An earlier chunk is integrated again from a checkpoint when the rollout gets there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.results import first_code
from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.members import per_member
from .._family.family import Family, Instant, Weights
from .._family.structure import final_outputs
from .._numerics.dense import diagonal, eliminate, pick, select, store
from .._numerics.piecewise import bisect
from .._ode.stepping import LOBATTO_NODES, FirstStage, Pace, take_step
from .definiteness import input_columns, input_weight

RUNNING, FINISHED, ESCAPED, FAILED = range(4)


class Accuracy(NamedTuple):
    tolerance: Scalar
    # The rate of Y's quadratic growth from which it is taken to escape.
    escape_rate: Scalar
    floor: Vector


class Progress(NamedTuple):
    t: Scalar
    Y: Matrix
    pace: Pace
    first_slope: FirstStage
    attempts: Index
    status: Index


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
    # Only a plant with thousands of knots has so large a table, and it needs a step for each.
    terms = family.plant.table.coefficients
    wanted = 768 + len(terms) * (terms.size > 2**22)
    return min(max(2**20 // (family.n + 1) ** 2, 128), wanted)


def step_limit(family: Family) -> int:
    return 2**17 + 2 * len(family.plant.table.ts)


def piece_before(family: Family, t: Scalar) -> tuple[Instant, Scalar]:
    """The instant just before `t`, and how far back a step from there may go."""
    table, zero = family.plant.table, jnp.zeros((), int)
    k = table.locate(t - family.margin)
    segment = bisect(family.boundaries, t - family.margin, zero, zero + len(family.boundaries) - 2)
    stop = pick(table.ts, pick(family.plant.span_start, k))
    return Instant(t, k, segment), jnp.maximum(stop, pick(family.boundaries, segment))


def begin(family: Family, weights: Weights, accuracy: Accuracy) -> Progress:
    E = final_outputs(family)[:, : family.n + 1]
    status = first_code((family.end - family.t0 > family.margin, RUNNING), default=FINISHED)
    Y = E.T @ (weights.terminal[:, None] * E)
    return Progress(
        family.end,
        Y,
        Pace.start(0.1 / accuracy.escape_rate),
        FirstStage.unknown(Y.size),
        jnp.zeros((), int),
        status,
    )


def slope(family: Family, table: Matrix, M: Matrix, running: Vector, Y: Matrix) -> Matrix:
    """−Ẏ: the Schur complement of R in the Hamiltonian's matrix."""
    n, (F, Z, E) = family.n + 1, family.system(table)
    flow = jnp.pad(Y[:, :-1] @ F, ((0, family.n_u), (0, 0)))
    H = family.gram(Z, E, M, running) + flow + flow.T
    pivots, reduced = eliminate(H[n:, n:], H[n:, :n])
    return H[:n, :n] - reduced.T @ (reduced / pivots[:, None])


def blow_up(family: Family, weights: Weights, at: Instant, Y: Matrix) -> tuple[Matrix, Matrix]:
    """W and K with W·Wᵀ = (−R)⁻¹ and K = WᵀBᵀYBW, whose top eigenvalue tends to 1/(t − escape)."""
    B, _, _ = input_columns(family, at)
    pivots, inverse = eliminate(-input_weight(family, weights, at), jnp.eye(family.n_u))
    W = inverse.T * lax.rsqrt(pivots)
    return W, (B @ W).T @ (Y[:-1, :-1] @ (B @ W))


def integrate_chunk(
    family: Family, weights: Weights, accuracy: Accuracy, start: Progress
) -> tuple[Progress, Record]:
    """Step back until the record is full or the integration ends."""
    table, tolerance = family.plant.table, accuracy.tolerance

    def allowed(*Ys: Matrix) -> Vector:
        # Entry (i, j) is judged against √(Yᵢᵢ·Yⱼⱼ), which is the same in any units.
        roots = jnp.sqrt(jnp.maximum(*(jnp.abs(diagonal(Y)) for Y in Ys)) + accuracy.floor)
        return tolerance * jnp.maximum(roots[:, None] * roots[None], jnp.abs(Ys[0])).ravel()

    def advance(state: tuple[Progress, Record]) -> tuple[Progress, Record]:
        (t, Y, pace, first_slope, attempts, _), record = state
        at, stop = piece_before(family, t)
        span = pick(family.plant.span_start, at.interval)
        pace = pace._replace(stride=jnp.minimum(pace.stride, pick(family.plant.longest, span)))
        t_next = -pace.target(-t, -stop)
        first = bisect(table.ts, t_next, span, at.interval)
        M = pick(weights.M, at.segment)

        def field(s: Scalar, flat: Vector) -> Vector:
            matrices = table.evaluated_once(bisect(table.ts, -s, first, at.interval), -s)
            return slope(family, matrices, M, weights.running, flat.reshape(Y.shape)).ravel()

        def escapes() -> Array:
            # The cut starts with a kick that lasts 2/growth, and that must fit in this piece.
            growth = diagonal(blow_up(family, weights, at, Y)[1]).sum()
            return (growth > accuracy.escape_rate) & (growth * (t - stop) > 2 * family.n_u)

        short = pace.stride * accuracy.escape_rate < 1
        escaped = lax.cond(short, escapes, lambda: False) if family.n_u else jnp.asarray(False)
        step = take_step(
            field, -t, -t_next, Y.ravel(), allowed(Y, Y), tolerance, family.plant.stiff, first_slope
        )
        Y_next = step.end.reshape(Y.shape)
        accept, next_pace = pace.judge(t - t_next, step.error, allowed(Y, Y_next))
        accept &= ~escaped & jnp.isfinite(Y_next).all()
        status = first_code(
            (escaped, ESCAPED),
            (accept & (t_next <= family.t0 + family.margin), FINISHED),
            (~(next_pace.stride > family.margin / 64) | (attempts >= step_limit(family)), FAILED),
            default=RUNNING,
        )
        jumps = t_next <= pick(table.ts, span) + family.margin
        if family.plant.jumps is not None:
            J = family.jump(span)
            before = J.T @ (Y_next @ J)
            Y_next = jnp.where(jumps, (before + before.T) / 2, Y_next)
        places = jnp.stack([first, at.interval, at.segment, jumps])
        record = record.with_step(jnp.stack([t_next, t]), places, step.path(LOBATTO_NODES))
        return (
            Progress(
                *select(accept, (t_next, Y_next), (t, Y)),
                next_pace,
                first_slope.after(accept, step, t_next > stop),
                attempts + 1,
                status,
            ),
            record._replace(used=record.used + accept),
        )

    def has_room(state: tuple[Progress, Record]) -> Array:
        return (state[0].status == RUNNING) & (state[1].used < chunk_length(family))

    return per_member(lambda: lax.while_loop(has_room, advance, (start, Record.empty(family))))
