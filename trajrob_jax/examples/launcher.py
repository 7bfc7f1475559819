"""A launcher in its gravity turn, through the greatest dynamic pressure, in a gust.

It is rigid and flies in a plane. It is aerodynamically unstable, and a scheduled PD law on the
pitch steers its nozzle. The outputs are the load q·α in kPa·deg, and the drift across the path in
m. The figures are typical of a small solid-fuel first stage, and are those of no real vehicle.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.types import Scalar, Signal, Vector
from .._ltv.interpolate import interpolate
from .._model.leaves import Disturbance, Uncertain
from .._question.dynamic import Delay, LTIDynamics
from .._uncertain.model import UncertainModel

__all__ = ["DURATION", "State", "dynamics", "model", "outputs"]

DURATION = 60.0  # s
_THRUST, _AREA, _GRAVITY = 2.3e6, 7.1, 9.81  # N, m², m/s²
# From the centre of mass to that of pressure and to the nozzle, and the radius of gyration, in m.
_PRESSURE_ARM, _NOZZLE_ARM, _GYRATION = 10.0, 9.0, 5.0
# The natural frequency in rad/s and the damping: of the pitch loop, and of the nozzle.
_PITCH, _NOZZLE = (2.5, 0.7), (40.0, 0.7)
_DRIFT_GAIN, _GUST_LAG = 1e-3, 2.0  # rad per m/s, s
_MACH = np.array([0, 0.5, 0.8, 1.0, 1.2, 1.6, 2, 3, 5])
_NORMAL = np.array([2.6, 2.7, 3.0, 3.8, 4.0, 3.5, 3.2, 2.8, 2.5])
_AXIAL = np.array([0.3, 0.3, 0.35, 0.6, 0.7, 0.6, 0.5, 0.35, 0.25])
# At the start, in m/s, in rad from the vertical, and in m.
_SPEED, _TILT, _HEIGHT = 60.0, np.radians(5), 250.0
# (0.5s + 2)/(s + 40): the actuator is known to 5% when slow, and to 50% when fast.
_ACTUATOR_WEIGHT = [[-40.0]], [[1.0]], [[-18.0]], [[0.5]]


class State(NamedTuple):
    height: Scalar
    range: Scalar
    climb: Scalar
    ground_speed: Scalar
    pitch: Scalar
    pitch_rate: Scalar
    nozzle: Scalar
    nozzle_rate: Scalar
    wind: Scalar


def _mass(t: Scalar) -> Scalar:
    return 130e3 - 850 * t


def _air(height: Scalar, speed: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The dynamic pressure, the normal force for each radian, and the drag."""
    pressure, mach = 1.225 / 2 * jnp.exp(-height / 7200) * speed**2, speed / (340 - 0.003 * height)
    normal, axial = (
        pressure * _AREA * jnp.interp(mach, _MACH, table) for table in (_NORMAL, _AXIAL)
    )
    return pressure, normal, axial


@jax.jit
def _plan(ts: Vector) -> Array:
    """The turn of a point mass: its tilt, that one's rate, the two gains, its range and height."""
    import diffrax

    def rate(t: Scalar, y: Vector, args: None) -> Vector:
        speed, tilt, height, _ = y
        push = (_THRUST - _air(height, speed)[2]) / _mass(t)
        cos, sin = jnp.cos(tilt), jnp.sin(tilt)
        return jnp.array([push - _GRAVITY * cos, _GRAVITY * sin / speed, speed * cos, speed * sin])

    ys = diffrax.diffeqsolve(
        diffrax.ODETerm(rate), diffrax.Tsit5(), 0.0, DURATION, None,  # type: ignore[arg-type]
        jnp.array([_SPEED, _TILT, _HEIGHT, 0.0]), saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(1e-11, 1e-11),
    ).ys  # fmt: skip
    speed, tilt, height, distance = ys.T
    inertia = _mass(ts) * _GYRATION**2
    instability = _PRESSURE_ARM * _air(height, speed)[1] / inertia
    authority, (frequency, damping) = _NOZZLE_ARM * _THRUST / inertia, _PITCH
    gains = (frequency**2 + instability) / authority, 2 * damping * frequency / authority
    return jnp.stack([tilt, _GRAVITY * jnp.sin(tilt) / speed, *gains, distance, height], axis=1)


@cache
def _schedule() -> Signal:
    ts = np.linspace(0, DURATION, 61)
    with jax.core.eval_context():
        return interpolate(ts, _plan(ts))


def _flow(x: State) -> tuple[Scalar, Scalar]:
    """The airspeed, and the angle of attack."""
    across = x.ground_speed - x.wind
    return jnp.sqrt(across**2 + x.climb**2), x.pitch - jnp.arctan2(across, x.climb)


def dynamics(t: Scalar, x: State, p: PyTree) -> State:
    """The closed loop. `normal_force`, `thrust` and `gain` are factors on the nominal ones."""
    tilt, tilt_rate, kp, kd, *_ = p["schedule"](t)
    sideways = x.ground_speed * jnp.cos(tilt) - x.climb * jnp.sin(tilt)
    command = (
        p["gain"] * kp * (tilt - x.pitch) + kd * (tilt_rate - x.pitch_rate) - _DRIFT_GAIN * sideways
    )
    for block in ("delay", "actuator"):
        command += 0.0 if p[block] is None else p[block](command)
    speed, attack = _flow(x)
    _, normal, drag = _air(x.height, speed)
    lift, thrust = p["normal_force"] * normal * attack, p["thrust"] * _THRUST
    along, steering = thrust * jnp.cos(x.nozzle) - drag, thrust * jnp.sin(x.nozzle)
    cos, sin, (frequency, damping) = jnp.cos(x.pitch), jnp.sin(x.pitch), _NOZZLE
    return State(
        height=x.climb,
        range=x.ground_speed,
        climb=(along * cos - (lift - steering) * sin) / _mass(t) - _GRAVITY,
        ground_speed=(along * sin + (lift - steering) * cos) / _mass(t),
        pitch=x.pitch_rate,
        pitch_rate=(_PRESSURE_ARM * lift + _NOZZLE_ARM * steering) / (_mass(t) * _GYRATION**2),
        nozzle=x.nozzle_rate,
        nozzle_rate=frequency**2 * (command - x.nozzle) - 2 * damping * frequency * x.nozzle_rate,
        wind=(p["gust"] - x.wind) / _GUST_LAG,
    )


def outputs(t: Scalar, x: State, p: PyTree) -> dict[str, Scalar]:
    """The load and the drift."""
    (tilt, *_, distance, height), (speed, attack) = p["schedule"](t), _flow(x)
    return {
        "load": _air(x.height, speed)[0] / 1e3 * jnp.degrees(attack),
        "drift": (x.range - distance) * jnp.cos(tilt) - (x.height - height) * jnp.sin(tilt),
    }


def model(t1: float = DURATION, **changes: PyTree) -> UncertainModel:
    """With five sources. Keywords replace leaves of its `args`, and `None` leaves a block out.

    The blocks have `poles=()`: here, multipliers with dynamics gain a few percent, and are slower.
    """
    args = {
        "normal_force": Uncertain(1.0, percent=20),
        "thrust": Uncertain(1.0, percent=3),
        "delay": Delay(0.02, poles=()),
        "actuator": LTIDynamics(1.0, poles=(), weight=_ACTUATOR_WEIGHT),
        "gust": Disturbance(peak=15.0),
        "gain": 1.0,
        "schedule": _schedule(),
    }
    velocity = _SPEED * np.cos(_TILT), _SPEED * np.sin(_TILT)
    x0 = State(_HEIGHT, 0.0, *velocity, _TILT, _GRAVITY * np.sin(_TILT) / _SPEED, 0.0, 0.0, 0.0)  # type: ignore[arg-type]
    return UncertainModel(dynamics, x0, t1, args=args | changes, outputs=outputs)
