"""The paper's arm under a digital controller, whose torque acts one sample late.

`python -m trajrob_jax.examples.digital_arm` plots the bound against the sample rate, in
`digital_arm.png` (the "plot" extra).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import trajrob_jax as tr

from . import arm

__all__ = ["model"]

# The state is that of the arm, the torque that is held, and the one that waits for its turn.
State = dict[str, Array]
_torque = jax.jit(arm.Path.torque)


def _dynamics(t: Array, x: State, w: Array, d: Array, args: Any) -> tuple[State, Array, Array]:
    path = args[0]
    motion = jnp.append(x["arm"][2:], arm.acceleration(x["arm"], x["held"] + w))
    still = jnp.zeros(2)
    return {"arm": motion, "held": still, "waiting": still}, x["held"], path(t) - x["arm"]


def _sample(t: Array, x: State, args: Any) -> State:
    path, gain, period = args
    # The feedforward is known in advance, so it is taken at the middle of the time that it acts.
    torque = path.torque(t + 1.5 * period) + gain(t) @ (path(t) - x["arm"])
    return {"arm": x["arm"], "held": x["waiting"], "waiting": torque}


def model(rate: ArrayLike, continuous: tr.Model | None = None) -> tr.Model:
    """The arm sampled `rate` times a second. Pass `arm.model()` to design its gain only once."""
    continuous = arm.model() if continuous is None else continuous
    (path, gain), period = continuous.args, 1 / rate
    first = _torque(path, jnp.zeros(()))
    x0 = {"arm": continuous.x0, "held": first, "waiting": first}
    events = [tr.Every(period, _sample)]
    return tr.Model(_dynamics, x0, arm.DURATION, n_w=2, args=(path, gain, period), events=events)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    blocks, continuous = [tr.NormBounded(0.05), tr.NormBounded(0.8)], arm.model()
    rates = [200.0, 250.0, 300.0, 400.0, 600.0, 1000.0, 2000.0]
    # Meshes of one size share their compilation.
    plants = (tr.linearize(model(rate, continuous), max_intervals=12288) for rate in rates)
    bounds = [float(tr.worst_case(plant, blocks).bound) for plant in plants]
    print(
        *(f"{rate:6.0f} Hz  {bound:.4f}" for rate, bound in zip(rates, bounds, strict=True)),
        sep="\n",
    )
    ax = tr.plot.bound_curve(jnp.array(rates), jnp.array(bounds), label="digital")
    ax.axhline(
        float(tr.worst_case(continuous, blocks).bound), color="0.4", ls=":", label="continuous"
    )
    ax.set(xscale="log", xlabel="sample rate (Hz)")
    ax.legend()
    ax.figure.savefig("digital_arm.png")  # type: ignore[union-attr]
