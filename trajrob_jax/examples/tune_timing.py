"""Reshape the pace along the arm's path for a lower bound.

The curve, its two ends, the speeds there and the duration stay the same. So does the paper's
gain, which is scheduled on the position along the curve. Run it with
`python -m trajrob_jax.examples.tune_timing`.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

import trajrob_jax as tr

from . import arm

__all__ = ["Timing", "run"]


class Timing(eqx.Module):
    """A map of [0, T] onto itself that increases for any `shape`, with slope 1 at both ends."""

    shape: Array

    def __call__(self, t: Array) -> Array:
        angle, orders = jnp.pi * t / arm.DURATION, jnp.arange(1, len(self.shape) + 1)
        # The slope differs from 1 by at most the sum of |amplitudes|, which is below 1.
        amplitudes = self.shape / jnp.sqrt(1 + jnp.sqrt(self.shape**2 + 1e-4).sum() ** 2)
        waves = amplitudes @ (jnp.sin(orders * angle) / (orders + 1))
        return t + arm.DURATION / jnp.pi * jnp.sin(angle) * waves


class _Scheduled(eqx.Module):
    gain: arm.Signal
    timing: Timing

    def __call__(self, t: Array) -> Array:
        return self.gain(self.timing(t))


def run(steps: int = 30) -> tr.Tuned:
    """Tune from the paper's pace, for the two blocks β = (0.05, 0.8)."""
    gain, blocks = arm.gain(), [tr.NormBounded(0.05), tr.NormBounded(0.8)]

    def bound(timing: Timing) -> Array:
        return tr.worst_case(
            arm.closed_loop(_Scheduled(gain, timing), arm.Path(timing)), blocks
        ).bound

    return tr.tune(bound, Timing(jnp.zeros(4)), optax.adam(0.1), steps=steps)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    started = time.perf_counter()
    tuned = run()
    print(f"{tuned}, {time.perf_counter() - started:.0f} s with compilation")
    print("shape of the timing:", tuned.params.shape.round(3))
