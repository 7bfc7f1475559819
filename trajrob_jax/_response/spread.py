"""How far each source spreads each output, at every time, from one pass forward.

    the initial state     Σ |Ce·X| over the columns of X,     Ẋ = A·X,  X(t0) = L
    an input              √(Ce·P·Ceᵀ) + |D|,                  Ṗ = A·P + P·Aᵀ + B·Bᵀ

That is the tube itself for an initial cube or for one norm. For a peak or a block it has only its
shape, up to a factor that changes slowly. The steps resolve every transient, so they show where a
tube can have its top.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._numerics.dense import pick, store
from .._question.problem import Question
from .._question.sources import Disturbances, initial_shape
from .march import FREE_STEPS, Accuracy, Equation, Stretch, march, part_at

# The evenly spaced samples of a step. No step is longer than these shares of an interval and of the
# horizon, so that they resolve the nominal output and a limit too.
SAMPLES, _OF_AN_INTERVAL, _OF_THE_HORIZON = 7, 1 / 3, 1 / 256
_KEPT_ENTRIES, _FEWEST_KEPT = 2**22, 2**13
# A feedthrough that leaves no bound must stand out from every other spread.
_UNBOUNDED = 1e6
_FLOOR = 1e-6


class Spreads(NamedTuple):
    """The sources are the blocks, the disturbances, and last the initial state."""

    ts: Float[Array, " steps+1"]
    samples: Float[Array, "steps samples sources e"]
    used: Index
    # The largest of each.
    tops: Float[Array, "sources e"]
    failed: Flag

    def at(self, step: Index, ts: Vector) -> Float[Array, "times sources e"]:
        """By the parabola through the three nearest samples of the step."""
        samples = pick(self.samples, step)
        if len(samples) == 1:
            return jnp.broadcast_to(samples, (len(ts), *samples.shape[1:]))
        start, end = pick(self.ts, step), pick(self.ts, step + 1)
        place = (ts[:, None] - start) / (end - start) * (SAMPLES - 1)
        middle = jnp.clip(jnp.round(place), 1, SAMPLES - 2)
        u, offset = place - middle, np.arange(SAMPLES) - middle
        weights = jnp.where(offset == 0, 1 - u**2, (jnp.abs(offset) == 1) * u * (u + offset) / 2)
        return jnp.maximum(jnp.tensordot(weights, samples, 1), 0.0)


def _inputs(plant: Plant, question: Question) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """For each input source: its scale on each of (w, δd), the v̄ that scales it at each instant,
    and whether it has a peak."""
    n_w, n_d, n_v = plant.sizes[1:4]
    columns, reads, w, v = [np.zeros((0, n_w + n_d))], [np.zeros((0, n_v))], 0, 0
    for layout in (block._layout for block in question.blocks):
        columns.append(np.eye(layout.n_w, n_w + n_d, w).sum(0, keepdims=True) * bool(layout.m))
        own = np.eye(layout.n_v, n_v, v).sum(0, keepdims=True)
        reads.append(own * (layout.holds == "pointwise"))
        w, v = w + layout.n_w, v + layout.n_v
    given = Disturbances.of(question.disturbance, n_d)
    acting = (given.sizes > 0)[:, None] * given.covers
    columns.append(jnp.pad(acting, ((0, 0), (n_w, n_d - acting.shape[1]))))  # type: ignore[arg-type]
    reads.append(np.zeros((len(acting), n_v)))
    order = np.arange(len(question.blocks) + len(acting)) - len(question.blocks)
    return jnp.concatenate(columns), np.concatenate(reads), (order >= 0) & (order < given.peaks)


def spreads_of(plant: Plant, question: Question, tolerance: Scalar) -> Spreads:
    """The solution is X beside each P, as one matrix."""
    sizes, n, L = plant.sizes, plant.sizes.x, initial_shape(question.initial, plant.sizes.x)
    scales, reads, has_peak = _inputs(plant, question)
    count, usual = len(scales), reads @ plant.magnitude[place(sizes, "vbar")][:, 0] ** 2

    def split(y: Array) -> tuple[Array, Array]:
        Ps = y[..., L.shape[1] :].reshape(*y.shape[:-1], count, n)
        return y[..., : L.shape[1]], jnp.moveaxis(Ps, -2, -3)

    def joined(X: Matrix, Ps: Array) -> Matrix:
        return jnp.hstack([X, jnp.moveaxis(Ps, 0, 1).reshape(n, count * n)])

    def mapped(J: Matrix, y: Matrix) -> Matrix:
        X, Ps = split(y)
        return joined(J @ X, J @ Ps @ J.T)

    def near(paths: Matrix, y: Matrix) -> Matrix:
        X, Ps = split(y)
        roots = jnp.sqrt(jnp.diagonal(Ps, axis1=1, axis2=2)) @ paths.T
        return joined(paths @ X, roots[:, :, None] * roots[:, None])

    def noise(B: Matrix, strength: Any) -> Array:
        return (B * (strength * scales.T).T[:, None]) @ B.T

    def piece(k: Index, t: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        def rate(t: Scalar, y: Matrix) -> Matrix:
            table = part_at(plant, k, t, (slice(0, n + sizes.v), slice(None)))
            A, (X, Ps) = table[:n, :n], split(y)
            # A block that acts on the present v does so where that is large.
            strength = jnp.where(usual > 0, reads @ table[n:, n] ** 2 / usual + _FLOOR, 1.0)
            flow = A @ Ps
            flow = flow @ A.T if plant.discrete else flow + flow.swapaxes(1, 2)
            return joined(A @ X, flow + noise(table[:n, n + 1 :], strength))

        width = pick(plant.table.ts, k + 1) - pick(plant.table.ts, k)
        longest = _OF_THE_HORIZON * (plant.t1 - plant.t0)
        longest = jnp.clip(_OF_AN_INTERVAL * width, longest / 8, longest)
        return stop if plant.discrete else jnp.where(
            stop - t > 1.5 * longest, t + longest, stop
        ), rate

    shares = np.zeros(1) if plant.discrete else np.linspace(0, 1, SAMPLES)

    def observe(found: Spreads, step: Stretch) -> Spreads:
        ts, ys = step.samples(shares)
        rows = part_at(plant, step.k, ts, (place(sizes, "Ce")[0], slice(None)))
        (Xs, Ps), C, direct = (
            split(ys),
            rows[:, None, :, :n],
            jnp.abs(rows[..., n + 1 :]) @ scales.T,
        )
        direct = direct.swapaxes(1, 2) * np.where(has_peak | plant.discrete, 1, _UNBOUNDED)[:, None]
        by_inputs = jnp.sqrt(jnp.abs((C @ Ps * C).sum(-1))) + direct
        samples = jnp.concatenate([by_inputs, jnp.abs(C @ Xs[:, None]).sum(-1)], axis=1)
        return found._replace(
            ts=store(found.ts, found.used + 1, step.end),
            samples=store(found.samples, found.used, samples),
            used=found.used + step.accepted,
            tops=jnp.where(step.accepted, jnp.maximum(found.tops, samples.max(0)), found.tops),
        )

    shape = len(shares), count + 1, sizes.e
    slots = len(plant.table.ts)
    if not plant.discrete:
        slots += int(np.clip(_KEPT_ENTRIES // np.prod(shape), _FEWEST_KEPT, FREE_STEPS))

    def blank() -> Spreads:
        ts, samples = jnp.full(slots + 1, plant.t0), jnp.zeros((slots, *shape))
        return Spreads(ts, samples, jnp.zeros((), int), jnp.zeros(shape[1:]), jnp.array(False))

    drive = joined(0 * L, _FLOOR * noise(plant.magnitude[:n, n + 1 :], 1.0))
    equation, start = (
        Equation(piece, False, drive, mapped, near),
        joined(L, jnp.zeros((count, n, n))),
    )
    accuracy = Accuracy(tolerance, jnp.array(_FLOOR))
    # The intervals of a failed linearisation describe nothing.
    end = jnp.where(plant.fault.finding.failed, plant.t0, plant.table.ts[-1])
    done = march(plant, equation, end, start, accuracy, observe, blank)
    return done.total._replace(failed=done.failed | (done.total.used >= slots))
