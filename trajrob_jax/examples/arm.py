"""The two-link arm of Seiler and Venkataraman, tracking a path under LQR feedback.

The state is the two joint angles and their rates. The commanded torque is v, the torque
that acts is v + w, and e is the error in all four states. The paper gives the dynamics;
the path and the LQR weights are those of the two-link demo of LTVTools.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._base.types import Matrix, Scalar, Signal, Vector
from .._design.lqr import lqr
from .._model.model import Model

__all__ = [
    "DURATION", "LINK", "Path", "acceleration", "closed_loop", "dynamics", "gain", "model",
    "open_loop", "tip",
]  # fmt: skip

DURATION = 5.0  # s
LINK = 0.3  # m
_ALPHA, _BETA, _DELTA = 0.4425, 0.09, 0.105  # kg·m²
# The tip's x = a·s + b·s³ is 0.5 m at both s = 2.495 and s = 2.5, so it ends almost at rest.
_CUBIC = np.linalg.solve([[2.495, 2.495**3], [2.5, 2.5**3]], [0.5, 0.5])


def _inertia_and_bias(state: Vector) -> tuple[Matrix, Vector]:
    cos, sin = _BETA * jnp.cos(state[1]), _BETA * jnp.sin(state[1])
    inertia = jnp.array([[_ALPHA + 2 * cos, _DELTA + cos], [_DELTA + cos, _DELTA]])
    return inertia, sin * jnp.array([-state[3] * (2 * state[2] + state[3]), state[2] ** 2])


def acceleration(state: Vector, torque: Vector) -> Vector:
    """The angular accelerations of the two joints."""
    ((a, b), (_, c)), bias = _inertia_and_bias(state)
    net = torque - bias
    return jnp.array([c * net[0] - b * net[1], a * net[1] - b * net[0]]) / (a * c - b * b)


def tip(angles: Vector) -> Vector:
    """The position of the tip in metres."""
    directions = jnp.cumsum(angles[:2])
    return LINK * jnp.array([jnp.cos(directions).sum(), jnp.sin(directions).sum()])


class Path(eqx.Module):
    """The path to follow: called with a time, it gives the reference state.

    Args:
        timing: Maps time to the paper's time along the same curve, to change its pace.
    """

    timing: Callable[[Scalar], Scalar] | None = None

    def __call__(self, t: Scalar) -> Vector:
        return jnp.concatenate(_with_rate(self._angles, t))

    def torque(self, t: Scalar) -> Vector:
        """The feedforward torque, by inverse dynamics."""
        state, rate = _with_rate(self, t)
        inertia, bias = _inertia_and_bias(state)
        return inertia @ rate[2:] + bias

    def _angles(self, t: Scalar) -> Vector:
        s = (t if self.timing is None else self.timing(t)) - DURATION / 2
        x = _CUBIC[0] * s + _CUBIC[1] * s**3
        y = 0.25 * jnp.sin(5 * x) + 0.1
        elbow = -jnp.arccos((x**2 + y**2) / (2 * LINK**2) - 1)
        # The tip never passes below the base, so a bearing from the y axis is continuous.
        return jnp.array([-1.5 * jnp.pi - jnp.arctan2(x, y) - elbow / 2, elbow])


def _with_rate(signal: Signal, t: ArrayLike) -> tuple[Vector, Vector]:
    return jax.jvp(signal, (jnp.asarray(t, float),), (jnp.ones(()),))


def _plant(t: Scalar, x: Vector, w: Vector, d: Vector, args: None) -> tuple[Vector, ...]:
    return jnp.concatenate([x[2:], acceleration(x, d + w)]), d, x


def dynamics(t: Scalar, x: Vector, w: Vector, d: Vector, args: PyTree) -> tuple[Vector, ...]:
    """The closed loop, for `args = (path, gain)` and the feedforward torque `d`."""
    path, feedback = args
    error = path(t) - x
    command = d + feedback(t) @ error
    return _plant(t, x, w, command, None)[0], command, error


def open_loop(path: Path | None = None) -> Model:
    """The arm without feedback. Its input d is the torque."""
    path = Path() if path is None else path
    return Model(_plant, _start(path), DURATION, n_w=2, d=path.torque)


def gain(
    Q: ArrayLike = (100.0, 100.0, 10.0, 10.0),  # type: ignore[assignment]
    R: ArrayLike = 0.1,
    terminal: ArrayLike = (1.0, 1.0, 0.1, 0.1),  # type: ignore[assignment]
    path: Path | None = None,
) -> Signal:
    """The LQR gain K(t) along the path; by default the paper's."""
    path = Path() if path is None else path
    return lqr(open_loop(path), Q, R, terminal, about=path)


def closed_loop(feedback: Signal, path: Path | None = None) -> Model:
    """The arm under the torque τ̄ + feedback(t)·(path(t) − x)."""
    path = Path() if path is None else path
    return Model(dynamics, _start(path), DURATION, n_w=2, d=path.torque, args=(path, feedback))


def model() -> Model:
    """The paper's closed loop."""
    return closed_loop(gain())


@eqx.filter_jit
def _start(path: Path) -> Vector:
    return path(jnp.zeros(()))
