"""One error-controlled diffrax step, for loops that must own their stops and storage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.types import TINY, Flag, Matrix, Scalar, Vector
from .._numerics.piecewise import fitting_matrix

LOBATTO_NODES = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12


class FirstStage(NamedTuple):
    """The field at the start of a step, which is the last stage of the step before it."""

    known: Flag
    value: Vector

    @classmethod
    def unknown(cls, size: int) -> "FirstStage":
        return cls(jnp.array(False), jnp.zeros(size))

    def after(self, accepted: Flag, step: "Step", smooth: Flag) -> "FirstStage":
        """For the next attempt. The field is `smooth` unless it changes where this step ends."""
        known = jnp.where(accepted, smooth, self.known)
        return FirstStage(known, jnp.where(accepted, step.last_slope, self.value))


class Step(NamedTuple):
    end: Vector
    last_slope: Vector
    error: Vector
    # Coefficients of the solution over the step, in the convention of `Piecewise`.
    path: Callable[[np.ndarray], Float[Array, "order state"]]


def take_step(
    field: Callable[[Scalar, Vector], Vector],
    t0: Scalar,
    t1: Scalar,
    y: Vector,
    allowed: Vector,
    tolerance: Scalar,
    stiff: bool,
    first: FirstStage | None = None,
) -> Step:
    """Step from `t0` to `t1` by Tsit5, or by Kvaerno5 if `stiff`.

    `allowed` (absolute) and `tolerance` (relative) end the implicit solver's iteration.
    """
    # Imported here, since a process that finds its programs stored never needs them.
    import diffrax

    from .chord import chord

    width = t1 - t0
    term = diffrax.ODETerm(lambda fraction, y, _: width * field(t0 + fraction * width, y))
    solver: Any = diffrax.Tsit5()
    if stiff:
        solver = diffrax.Kvaerno5(root_finder=chord(tolerance, allowed + TINY))
    zero, one = jnp.zeros(()), jnp.ones(())
    state = solver.init(term, zero, one, y, None)
    if first is not None and not stiff:  # An implicit last stage is only as good as its iteration.
        state = ~first.known, jnp.where(first.known, width * first.value, 0.0)
    end, error, dense, (_, last), result = solver.step(term, zero, one, y, None, state, False)
    interpolant = solver.interpolation_cls(t0=zero, t1=one, **dense)

    def path(fractions: np.ndarray) -> Matrix:
        inner = [interpolant.evaluate(fraction) - y for fraction in fractions[1:-1]]
        change = fitting_matrix(fractions)[:, 1:] @ jnp.stack([*inner, end - y])
        return change + np.eye(len(fractions), 1) * y[None]

    converged = result == diffrax.RESULTS.successful
    return Step(end, last / width, jnp.where(converged, jnp.abs(error), jnp.inf), path)


class Pace(NamedTuple):
    """A PI step-size controller that keeps its stride across forced stops."""

    stride: Scalar
    last_ratio: Scalar

    @classmethod
    def start(cls, stride: ArrayLike) -> "Pace":
        return cls(jnp.asarray(stride, float), jnp.ones(()))

    def target(self, t: Scalar, stop: Scalar) -> Scalar:
        """The end of the next step, sharing the way to `stop` evenly to leave no sliver."""
        steps = jnp.ceil((stop - t) / self.stride - 0.05)
        return jnp.where(steps <= 1, stop, t + (stop - t) / steps)

    def judge(self, width: Scalar, error: Array, allowed: Array) -> tuple[Flag, "Pace"]:
        """Accept the step or not, and choose the next stride. NaN rejects."""
        ratios = error / (allowed + TINY)
        ratio = jnp.max(jnp.where(ratios < 1e10, ratios, 1e10), initial=1e-10)
        accept = ratio <= 1
        memory = jnp.where(accept, 0.05 * jnp.log(self.last_ratio), 0.0)
        factor = jnp.clip(0.9 * jnp.exp(memory - 0.16 * jnp.log(ratio)), 0.1, 6.0)
        stride = jnp.maximum(width * factor, jnp.where(factor >= 1, self.stride, 0.0))
        return accept, Pace(stride, jnp.where(accept, jnp.maximum(ratio, 1e-2), self.last_ratio))


def resolution(t0: Scalar, t1: Scalar) -> Scalar:
    """Times on this horizon that are closer than this count as one."""
    return 1e-13 * (t1 - t0) + 1e-15 * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
