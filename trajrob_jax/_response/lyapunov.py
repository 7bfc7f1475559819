"""The covariance of the deviation under noise, for each source by itself.

    Ṗ = A·P + P·Aᵀ + Bd·Σ·Bdᵀ,     P⁺ = J·P·Jᵀ + (what is drawn at that jump),

or in discrete time P⁺ = A·P·Aᵀ + Bd·Σ·Bdᵀ. That of the output is Ce·P·Ceᵀ, and in discrete time
Ded·Σ·Dedᵀ more. The sources are independent, so their covariances add up.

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
from .._numerics.dense import pick, store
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
    # The variance of each output that each source causes.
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


def covariances(
    plant: Plant, sources: Randomness, starts: Array, ts: Vector, end: Scalar, tolerance: Scalar
) -> Covariances:
    """`sources` and their initial covariances `starts` have the sources along the first axis."""
    n, margin, zero = plant.sizes.x, plant.margin, jnp.zeros((), int)
    stops = jnp.concatenate([jnp.full(1, -jnp.inf), ts, jnp.full(1, jnp.inf)])

    def count_until(t: Scalar) -> Index:
        return bisect(stops, t, zero, zero + len(ts))

    def forcings(rows: Matrix) -> Array:
        return jax.vmap(lambda noise: forcing(plant, rows, noise))(sources)

    def piece(k: Index, t: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        def rate(t: Scalar, Ps: Array) -> Array:
            rows = part_at(plant, k, t, (slice(n), slice(None)))
            A = rows[:, :n]
            half = Ps @ A.T
            half = A @ half / 2 if plant.discrete else half
            return half + half.swapaxes(1, 2) + forcings(rows)

        return jnp.minimum(stop, pick(stops, count_until(t + margin) + 1)), rate

    def jump(J: Matrix, Ps: Array) -> Array:
        return J @ Ps @ J.T + jax.vmap(lambda noise: noise.drawn_at(J))(sources)

    def near(paths: Matrix, Ps: Array) -> Array:
        roots = jnp.sqrt(Ps.reshape(len(Ps), -1)[:, :: n + 1]) @ paths.T
        return roots[:, :, None] * roots[:, None]

    def outputs(k: Index, t: Scalar, Ps: Array) -> tuple[Matrix, Matrix]:
        table = part_at(plant, k, t, (slice(None), slice(None)))
        each = jax.vmap(lambda noise, P: of_outputs(plant, table, noise, P))(sources, Ps)
        return each.sum(0), each.reshape(len(each), -1)[:, :: plant.sizes.e + 1]

    def observe(total: tuple[Steps, Any], step: Stretch) -> tuple[Steps, Any]:
        """Each step writes the row of the next time. The last to do so starts at that time."""
        (steps, found), row = total, count_until(step.start - margin)
        assert step.first is not None
        values = outputs(step.k, step.start, step.first)
        found = [store(column, row, value) for column, value in zip(found, values, strict=True)]
        return Steps(store(steps.starts, steps.used, step.start), steps.used + step.accepted), found

    def blank() -> tuple[Steps, Any]:
        room, n_e = FREE_STEPS + 2 * len(plant.table.ts) + 1, plant.sizes.e
        found = [jnp.zeros((len(ts) + 1, rows, n_e)) for rows in (n_e, len(starts))]
        return Steps(jnp.full(room, plant.table.ts[-1]), zero), found

    equation = Equation(piece, False, _STARTING * forcings(plant.magnitude[:n]), jump, near)
    done = march(
        plant, equation, end, starts, Accuracy(tolerance, jnp.array(_FLOOR)), observe, blank
    )
    steps, found = done.total
    step = steps.at(plant, ts)
    rows = jnp.searchsorted(ts, steps.starts[step] - margin, "right")
    finals = outputs(plant.table.count - 1, end, done.final)
    matrices, parts = (
        jnp.where((step == steps.used)[:, None, None], final, column[rows])
        for column, final in zip(found, finals, strict=True)
    )
    return Covariances(matrices, parts, steps, done.failed)
