"""The paper's arm with its physics from MuJoCo, through `mujoco-mjx` (the "mjx" extra).

Run it with `python -m trajrob_jax.examples.mjx_arm`. Any model without contacts can be
analysed in the same way, if its joints are hinges and slides.
"""

from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
from jaxtyping import Array
from mujoco import mjx

import trajrob_jax as tr

from . import arm

__all__ = ["model", "stepped"]


def _robot(timestep: float = 0.002) -> tuple[Any, Any]:
    xml = resources.files("trajrob_jax.examples").joinpath("arm.xml").read_text()
    description = mujoco.MjModel.from_xml_string(xml)
    description.opt.timestep = timestep
    robot = mjx.put_model(description)
    return robot, mjx.make_data(robot)


def model() -> tr.Model:
    """The closed loop of `arm.model()`, with the accelerations from `arm.xml`."""
    robot, at_rest = _robot()

    def dynamics(t: Array, x: Array, w: Array, d: Array, args: Any) -> tuple[Array, Array, Array]:
        path, gain = args
        error = path(t) - x
        command = d + gain(t) @ error
        data = mjx.forward(robot, at_rest.replace(qpos=x[:2], qvel=x[2:], ctrl=command + w))
        return jnp.concatenate([x[2:], data.qacc]), command, error

    by_hand = arm.model()
    return tr.Model(dynamics, by_hand.x0, by_hand.t1, n_w=2, d=by_hand.d, args=by_hand.args)


def stepped(steps: int = 5000) -> tr.DiscreteModel:
    """The same loop, advanced by `mjx.step`. Norms are sums, so e is scaled by √timestep."""
    timestep = arm.DURATION / steps
    robot, at_rest = _robot(timestep)

    def step(k: Array, x: Array, w: Array, d: Array, args: Any) -> tuple[Array, Array, Array]:
        (path, gain), t = args, k * timestep
        error = path(t) - x
        command = path.torque(t) + gain(t) @ error
        data = mjx.step(robot, at_rest.replace(qpos=x[:2], qvel=x[2:], ctrl=command + w))
        return jnp.concatenate([data.qpos, data.qvel]), command, error * timestep**0.5

    by_hand = arm.model()
    return tr.DiscreteModel(step, by_hand.x0, steps, n_w=2, args=by_hand.args)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for system in (model(), stepped()):
        print(tr.worst_case(system, [tr.NormBounded(0.05), tr.NormBounded(0.8)]))
