"""The covariance of the deviation under noise, for each source by itself.

    Ṗ = A·P + P·Aᵀ + Bd·Σ·Bdᵀ,     P⁺ = J·P·Jᵀ + (what is drawn at that jump),

or in discrete time P⁺ = A·P·Aᵀ + Bd·Σ·Bdᵀ. That of the output is Ce·P·Ceᵀ, and in discrete time
Ded·Σ·Dedᵀ more. The sources are independent, so their covariances add up. That of a random constant
is X·Xᵀ for one column with Ẋ = A·X, which is far cheaper.

The error of Pᵢⱼ is judged against √(Pᵢᵢ·Pⱼⱼ), so the steps are the same in any units. They stop at
each time that is asked for. At a jump, that gives the covariance after it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._numerics.dense import diagonal, pick, store
from .._numerics.piecewise import bisect
from .._question.sources import Randomness
from .march import FREE_STEPS, Accuracy, Equation, Stretch, march, part_at

# A variance keeps its digits until it has fallen to this share of its peak.
_FLOOR = 1e-24
# One that leaves zero is judged against this share of what the noise soon makes of it.
_STARTING = 1e-6


class Steps(NamedTuple):
    """The times at which the accepted steps start, and after them the end of the horizon."""

    starts: Vector
    used: Index

    def at(self, plant: Plant, ts: Vector) -> Array:
        """The step that starts at each of the times that were asked for; `used` for the end."""
        return jnp.clip(jnp.searchsorted(self.starts, ts + plant.margin, "right") - 1, 0, self.used)


class Covariances(NamedTuple):
    matrices: Float[Array, "times e e"]
    # The variance of each output that each source causes, and then each constant.
    parts: Float[Array, "times sources e"]
    steps: Steps
    failed: Flag


def forcing(plant: Plant, rows: Matrix, noise: Randomness) -> Matrix:
    """N·Σ·Nᵀ, where N is the columns for the noise in these rows of the table."""
    first = place(plant.sizes, "Bd")[1].start + min(noise.inputs, default=0)
    N = rows[:, first : first + len(noise.inputs)]
    return (N * noise.of_inputs) @ N.T


def of_outputs(plant: Plant, table: Matrix, noise: Randomness, P: Matrix) -> Matrix:
    """The covariance of δe, without any white noise that feeds straight through."""
    rows = table[place(plant.sizes, "Ce")[0]]
    C = rows[:, : len(P)]
    return C @ P @ C.T + forcing(plant, rows, noise) if plant.discrete else C @ P @ C.T


class Scatter(NamedTuple):
    """The covariance of δx: that of each of some sources, and a root of that of the others."""

    Ps: Float[Array, "sources x x"]
    X: Float[Array, "x constants"]

    def flat(self) -> Vector:
        return jnp.append(self.Ps, self.X)

    def like(self, flat: Vector) -> "Scatter":
        Ps, X = jnp.split(flat, [self.Ps.size])
        return Scatter(Ps.reshape(self.Ps.shape), X.reshape(self.X.shape))


def _diagonals(matrices: Array) -> Matrix:
    return jax.vmap(diagonal)(matrices)


def covariances(
    plant: Plant, sources: Randomness, start: Scatter, ts: Vector, end: Scalar, tolerance: Scalar
) -> Covariances:
    """`sources` has one for each of `start.Ps` along its first axis."""
    n, margin, zero = plant.sizes.x, plant.margin, jnp.zeros((), int)
    stops = jnp.concatenate([jnp.full(1, -jnp.inf), ts, jnp.full(1, jnp.inf)])

    def count_until(t: Scalar) -> Index:
        return bisect(stops, t, zero, zero + len(ts))

    def forcings(rows: Matrix) -> Array:
        return jax.vmap(lambda noise: forcing(plant, rows, noise))(sources)

    def piece(k: Index, t: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        def rate(t: Scalar, y: Vector) -> Vector:
            rows, (Ps, X) = part_at(plant, k, t, (slice(n), slice(None))), start.like(y)
            A = rows[:, :n]
            half = A @ Ps @ A.T / 2 if plant.discrete else Ps @ A.T
            return Scatter(half + half.swapaxes(1, 2) + forcings(rows), A @ X).flat()

        return jnp.minimum(stop, pick(stops, count_until(t + margin) + 1)), rate

    def jump(J: Matrix, y: Vector) -> Vector:
        (Ps, X), drawn = start.like(y), jax.vmap(lambda noise: noise.drawn_at(J))(sources)
        return Scatter(J @ Ps @ J.T + drawn, J @ X).flat()

    def near(paths: Matrix, y: Vector) -> Vector:
        Ps, X = start.like(y)
        roots = jnp.sqrt(_diagonals(Ps)) @ paths.T
        return Scatter(roots[:, :, None] * roots[:, None], paths @ X).flat()

    def outputs(k: Index, t: Scalar, y: Vector) -> tuple[Matrix, Matrix]:
        table, (Ps, X) = part_at(plant, k, t, (slice(None), slice(None))), start.like(y)
        each = jax.vmap(lambda noise, P: of_outputs(plant, table, noise, P))(sources, Ps)
        roots = table[place(plant.sizes, "Ce")] @ X
        return each.sum(0) + roots @ roots.T, jnp.vstack([_diagonals(each), roots.T**2])

    def observe(total: tuple[Steps, Any], step: Stretch) -> tuple[Steps, Any]:
        """Each step writes the row of the next time. The last to do so starts at that time."""
        (steps, found), row = total, count_until(step.start - margin)
        assert step.first is not None
        values = outputs(step.k, step.start, step.first)
        found = [store(column, row, value) for column, value in zip(found, values, strict=True)]
        return Steps(store(steps.starts, steps.used, step.start), steps.used + step.accepted), found

    def blank() -> tuple[Steps, Any]:
        room, n_e = FREE_STEPS + 2 * len(plant.table.ts) + 1, plant.sizes.e
        found = [
            jnp.zeros((len(ts) + 1, rows, n_e)) for rows in (n_e, len(start.Ps) + start.X.shape[1])
        ]
        return Steps(jnp.full(room, plant.table.ts[-1]), zero), found

    drive = Scatter(_STARTING * forcings(plant.magnitude[:n]), 0 * start.X).flat()
    equation, accuracy = (
        Equation(piece, False, drive, jump, near),
        Accuracy(tolerance, jnp.array(_FLOOR)),
    )
    done = march(plant, equation, end, start.flat(), accuracy, observe, blank)
    steps, found = done.total
    step = steps.at(plant, ts)
    rows = jnp.searchsorted(ts, steps.starts[step] - margin, "right")
    finals = outputs(plant.table.count - 1, end, done.final)
    matrices, parts = (
        jnp.where((step == steps.used)[:, None, None], final, column[rows])
        for column, final in zip(found, finals, strict=True)
    )
    return Covariances(matrices, parts, steps, done.failed)
