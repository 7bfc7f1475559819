"""The finite-horizon, time-varying Kalman filter.

With the measurement δy = C·δx + D·n, and the noise n of density Σ acting through B,

    Ṗ = A·P + P·Aᵀ + BΣBᵀ − L·DΣDᵀ·Lᵀ,     L = (P·Cᵀ + BΣDᵀ)·(DΣDᵀ)⁻¹,     P⁺ = J·P·Jᵀ at a jump.

That is the equation of `covariance`, less what the measurements tell. It is also that of `lqr`, run
forward with Aᵀ for A and the noise for the cost, and `riccati_flow` solves it as such.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Index, Matrix, Scalar, Signal, Vector
from .._compiler.kernel import differentiable
from .._linearize.linearize import System, sizes_of
from .._ltv.findings import Fault
from .._ltv.plant import Plant
from .._ltv.sizes import Sizes, place
from .._numerics.piecewise import Piecewise
from .._question.problem import as_noise
from .game import unless_definite
from .riccati_flow import Room, forward_gains
from .solving import concluded, solved_along

_NO_NOISE = (
    "Each measurement needs noise of its own: add an entry of d to it, and give that a density."
)


class Kalman(eqx.Module):
    """The best linear estimator of δx. Both parts are differentiable functions of time.

    Attributes:
        gain: L(t), `[n_x, n_y]`, for the estimate's rate f(x̂) + L·(y − ŷ). In discrete time that is
            the next estimate, so L is the predictor's gain.
        covariance: P(t), that of the estimate's error. In discrete time it is before the
            measurement of that step.
    """

    gain: Piecewise
    covariance: Piecewise


def kalman(
    system: System,
    n_y: int,
    *,
    noise: ArrayLike,
    initial: ArrayLike | None = None,
    about: Signal | None = None,
    max_intervals: int = 1024,
) -> Kalman:
    """The Kalman filter along the trajectory. Its gain can be used inside a model.

    Args:
        system: A `Model`, a `DiscreteModel` or an `LTV`. All its noise enters through d.
        n_y: The last `n_y` entries of e are the measurements.
        noise: The density of each entry of d, or in discrete time its variance. Give 0 for a
            control.
        initial: The covariance of δx(t0): a matrix, the vector of its diagonal, or a scalar. By
            default it is 0.
        about: As for `lqr`; so is `max_intervals`.

    Returns:
        A `Kalman`. A numerical failure raises `RuntimeError`, or gives NaN under a transformation.
    """
    sizes, _ = sizes_of(system)
    if not sizes.d:
        raise ValueError("`kalman` takes d as the noise, so `system` needs `d` (or `Bd`).")
    if (n_y := checks.as_count("n_y", n_y)) > sizes.e:
        raise ValueError(f"`n_y` is {n_y}, but e has only {sizes.e} entries to measure.")
    estimator = _Estimator(as_noise(noise, sizes.d).variances, sizes, n_y)
    start = checks.as_semidefinite("initial", 0.0 if initial is None else initial, sizes.x)

    def solve(plant: Plant, room: Room) -> tuple[Kalman, Index, Fault]:
        return _kalman(plant, estimator, start, room)

    return solved_along("kalman", system, about, max_intervals, solve, _NO_NOISE)


class _Estimator(eqx.Module):
    """The dual's dynamics [Aᵀ Cᵀ] and its cost, from the plant's table at one time."""

    densities: Vector
    sizes: Sizes = eqx.field(static=True)
    n_y: int = eqx.field(static=True)

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]:
        rows = jnp.vstack([table[: self.sizes.x], table[-self.n_y :]])
        N = rows[:, place(self.sizes, "Bd")[1]]
        return rows[:, : self.sizes.x].T, (N * self.densities) @ N.T

    def objection(self, H: Matrix) -> Scalar:
        return unless_definite(H[self.sizes.x :, self.sizes.x :])


@differentiable
def _kalman(
    plant: Plant, estimator: _Estimator, start: Matrix, room: Room
) -> tuple[Kalman, Index, Fault]:
    dual, covariance, status = forward_gains(plant, estimator, start, room)
    gain = dataclasses.replace(dual, coefficients=dual.coefficients.swapaxes(-1, -2))
    (gain, covariance), status, fault = concluded(plant, [gain, covariance], status)
    return Kalman(gain, covariance), status, fault
