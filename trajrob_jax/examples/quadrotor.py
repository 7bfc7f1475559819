"""A quadrotor on a figure of eight, whose mass, inertia and thrust are uncertain.

The controller is the geometric one of Lee, Leok and McClamroch (2010), without the feedforward of
the body rates. It knows only the nominal vehicle.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.types import Matrix, Scalar, Vector
from .._model.leaves import Uncertain
from .._uncertain.model import UncertainModel

__all__ = ["DURATION", "dynamics", "model", "reference"]

DURATION = 6.0  # s
_INERTIA = np.array([0.082, 0.0845, 0.1377])  # kg·m²
_GRAVITY = np.array([0.0, 0.0, 9.81])  # m/s²
# In m and in rad/s, along each axis.
_AMPLITUDES, _FREQUENCIES = np.array([2.0, 1.0, 0.3]), np.array([1.0, 2.0, 1.0])


def reference(t: Scalar) -> tuple[Vector, Vector, Vector]:
    """The position to follow, its velocity and its acceleration."""
    position = jnp.sin(_FREQUENCIES * t) * _AMPLITUDES
    velocity = jnp.cos(_FREQUENCIES * t) * _AMPLITUDES * _FREQUENCIES
    return position, velocity, -position * _FREQUENCIES**2


def _unit(vector: Vector) -> Vector:
    return vector / jnp.sqrt(vector @ vector)


def _rotation(quaternion: Vector) -> Matrix:
    """From the body to the world. The scalar part comes first."""
    s, x, y, z = _unit(quaternion)
    return 2 * jnp.array(
        [
            [0.5 - y * y - z * z, x * y - s * z, x * z + s * y],
            [x * y + s * z, 0.5 - x * x - z * z, y * z - s * x],
            [x * z - s * y, y * z + s * x, 0.5 - x * x - y * y],
        ]
    )


def dynamics(t: Scalar, x: dict[str, Array], p: PyTree) -> dict[str, Array]:
    """The closed loop. `mass`, `inertia` and `thrust` are factors on the nominal ones."""
    (position, velocity, acceleration), rates = reference(t), x["rates"]
    wanted = (
        acceleration
        + _GRAVITY
        + p["kp"] * (position - x["position"])
        + p["kv"] * (velocity - x["velocity"])
    )
    up = _unit(wanted)
    left = _unit(jnp.cross(up, np.eye(3)[0]))
    R = _rotation(x["attitude"])
    relative = jnp.stack([jnp.cross(left, up), left, up]) @ R
    skew = (relative - relative.T) / 2
    error = jnp.array([skew[2, 1], skew[0, 2], skew[1, 0]])
    gyroscopic = jnp.cross(rates, _INERTIA * rates)
    torque = gyroscopic - _INERTIA * (400 * error + 32 * rates)
    scalar, vector = x["attitude"][0], x["attitude"][1:]
    return {
        "position": x["velocity"],
        "velocity": p["thrust"] / p["mass"] * (wanted @ R[:, 2]) * R[:, 2] - _GRAVITY,
        "attitude": jnp.append(-vector @ rates, scalar * rates + jnp.cross(vector, rates)) / 2,
        "rates": (p["thrust"] / p["inertia"] * torque - gyroscopic) / _INERTIA,
    }


def _outputs(t: Scalar, x: dict[str, Array], p: PyTree) -> dict[str, Array]:
    return {"position": x["position"]}


def model(**changes: PyTree) -> UncertainModel:
    """It starts level, on the reference. Keywords replace leaves of its `args`."""
    args = {
        "mass": Uncertain(1.0, percent=10),
        "inertia": Uncertain(1.0, percent=15),
        "thrust": Uncertain(1.0, percent=5),
        "kp": 16.0,
        "kv": 5.6,
    }
    x0 = {
        "position": np.zeros(3),
        "velocity": _AMPLITUDES * _FREQUENCIES,
        "attitude": np.eye(4)[0],
        "rates": np.zeros(3),
    }
    return UncertainModel(dynamics, x0, DURATION, args=args | changes, outputs=_outputs)
