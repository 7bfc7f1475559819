"""Sizes below which a state's own digits do not matter, measured from the field itself."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.types import Matrix, Scalar, Vector
from .._numerics.dense import diagonal, growth_rate, path_sum
from .stepping import Field
from .timeline import Timeline

_GOLDEN = (5**0.5 - 1) / 2
# The field is sampled at so many times for its rounding noise, with its arguments moved by
# multiples of a share that is far above rounding and far below any curvature.
_NOISE_SAMPLES, _JITTER = 16, 1e-9
# A typical step, and the least time over which rounding builds up, as shares of the horizon.
_TYPICAL_STEP, _LEAST_MEMORY = 1e-3, 1e-2


def scattered_times(timeline: Timeline, count: int) -> Vector:
    """Even times with an irrational offset, which keeps them off the round times of jumps."""
    return timeline.t0 + timeline.length * (np.arange(count) + _GOLDEN) / count


class Floor(NamedTuple):
    """Sizes below which a state's own digits do not matter.

    A state that is nominally zero, such as a tracking error or its integral, cannot be held
    to a relative tolerance, and a fixed absolute one would depend on the units.
    """

    # What rounding in the vector field alone would produce.
    rounding: Vector
    # How much of each other state flows in during one step.
    inflow: Matrix
    # The fastest rate of the dynamics there, roughly.
    rate: Scalar

    def size(self, peak: Vector) -> Vector:
        return peak + self.inflow @ peak


def measure_floor(
    held_at: Callable[[Scalar, Vector], Field], y0: Vector, timeline: Timeline
) -> Floor:
    """Probe the field about y0, for its noise and for how its states are coupled.

    `held_at` gives the field with the modes of a point held. A jump at y0 would pass for noise.
    """
    ts = scattered_times(timeline, _NOISE_SAMPLES)

    def jittered(t: Scalar) -> Matrix:
        field, jitters = held_at(t, y0), _JITTER * np.arange(1, 5)
        return jax.lax.map(lambda x: field(t + x * timeline.length, y0 * (1 + x)), jitters)

    # The third difference of four close values cancels the function, and leaves its noise.
    rates = jax.lax.map(jittered, ts)
    noise = jnp.abs(jnp.diff(rates, n=3, axis=1))[:, 0] + 1e-16 * jnp.abs(rates[:, 0])
    noise = jnp.max(jnp.where(jnp.isfinite(noise), noise, 0.0), axis=0)
    coupling = jax.jacfwd(partial(held_at(ts[0], y0), ts[0]))(y0)
    coupling = jnp.where(jnp.isfinite(coupling), jnp.abs(coupling), 0.0)
    rate = growth_rate(coupling)
    memory = 1 / (2 * rate + 1 / timeline.length)
    step = 1 / (diagonal(coupling) + 1 / (_TYPICAL_STEP * timeline.length))
    return Floor(
        path_sum(memory * coupling) @ noise * jnp.maximum(memory, _LEAST_MEMORY * timeline.length),
        step[:, None] * coupling * (1 - np.eye(len(y0))),
        rate,
    )
