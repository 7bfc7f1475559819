"""Tune the arm's LQR weights for a lower bound, at the paper's size of gain.

Run it with `python -m trajrob_jax.examples.tune_feedback`.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

import trajrob_jax as tr

from . import arm

__all__ = ["rescaled_gain", "run", "size"]


def size(gain: arm.Signal) -> Array:
    """The root mean square of the gain's Frobenius norm over the horizon."""
    ts = (jnp.arange(500) + 0.5) * arm.DURATION / 500
    return jnp.sqrt(jnp.sum(jax.vmap(gain)(ts) ** 2) / len(ts))


class _Scaled(eqx.Module):
    gain: arm.Signal
    factor: Array

    def __call__(self, t: Array) -> Array:
        return self.factor * self.gain(t)


def rescaled_gain(plant: tr.LTV, log_weights: Array, target: Array) -> arm.Signal:
    """The LQR gain for four state weights and two torque weights, scaled to size `target`."""
    weights = jnp.exp(log_weights)
    gain = tr.lqr(plant, weights[:4], weights[4:], jnp.array([1.0, 1.0, 0.1, 0.1]))
    return _Scaled(gain, target / size(gain))


def run(steps: int = 30) -> tr.Tuned:
    """Tune from the paper's weights, for the two blocks β = (0.05, 0.8)."""
    plant = tr.linearize(arm.open_loop(), about=arm.Path())
    target, blocks = size(arm.gain()), [tr.NormBounded(0.05), tr.NormBounded(0.8)]

    def bound(log_weights: Array) -> Array:
        return tr.worst_case(
            arm.closed_loop(rescaled_gain(plant, log_weights, target)), blocks
        ).bound

    start = jnp.log(jnp.array([100.0, 100.0, 10.0, 10.0, 0.1, 0.1]))
    return tr.tune(bound, start, optax.adam(0.15), steps=steps)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    started = time.perf_counter()
    tuned = run()
    print(f"{tuned}, {time.perf_counter() - started:.0f} s with compilation")
    print("state and torque weights:", jnp.exp(tuned.params).round(3))
