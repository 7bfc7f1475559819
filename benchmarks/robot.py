"""A robot arm in MuJoCo's MJX, whose joints follow sine waves under PD control."""

import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import trajrob_jax as tr

_AXES = "0 0 1", "0 1 0", "0 1 0", "1 0 0", "0 1 0", "1 0 0"


def _description(joints):
    links = (
        f'<body pos="0.25 0 0"><joint name="j{i}" axis="{_AXES[i % 6]}" armature="0.2"/>'
        f'<inertial pos="0.12 0 0" mass="{3 / (1 + i)}" diaginertia="0.01 0.03 0.03"/>'
        for i in range(joints)
    )
    motors = (f'<motor joint="j{i}"/>' for i in range(joints))
    return (
        '<mujoco><option><flag contact="disable" constraint="disable"/></option><worldbody>'
        f"{''.join(links)}{'</body>' * joints}</worldbody>"
        f"<actuator>{''.join(motors)}</actuator></mujoco>"
    )


def model(joints=6):
    robot = mjx.put_model(mujoco.MjModel.from_xml_string(_description(joints)))
    at_rest, rates = mjx.make_data(robot), 1 + np.arange(joints) / joints

    def dynamics(t, x, w, d, args):
        angles, speeds = x[:joints], x[joints:]
        error = 0.5 * jnp.sin(rates * t) - angles
        command = 300 * error - 40 * speeds
        data = mjx.forward(robot, at_rest.replace(qpos=angles, qvel=speeds, ctrl=command + w))
        return jnp.concatenate([speeds, data.qacc]), command, error

    return tr.Model(dynamics, np.zeros(2 * joints), 3.0, n_w=joints)
