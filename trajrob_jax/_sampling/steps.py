"""One step of a run: error-controlled without white noise, and stochastic with it.

White noise n enters the rate affinely, ẏ = f(t, y) + g(t, y)·n. That is read in the sense of
Stratonovich, which is the limit of a real noise whose bandwidth grows. diffrax's `GeneralShARK`
takes the step from the increment W of the Brownian motion, and its area H. Their variances are Σ·h
and Σ·h/12. It has no error estimate, so the grid must resolve the poles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ode.floor import Floor
from .._ode.stepping import LOBATTO_NODES, Stepper

# The rate at a time and a state, under a value of the white noise.
NoisyField = Callable[[Scalar, Vector, Vector], Vector]


class Trial(NamedTuple):
    accepted: Flag
    t: Scalar
    y: Vector
    # The state over the step, at positions from −1 to 1.
    terms: Matrix
    stepper: Stepper


class Effort(NamedTuple):
    # Of each step, relative to the largest size so far of each state.
    tolerance: Scalar
    # After so many attempts in one cell of the grid a run is taken to chatter, as it does while it
    # slides on a switch. It then crosses the cell in so many equal steps, whatever their error.
    patience: Index


def controlled(
    field: Callable[[Scalar, Vector], Vector],
    t: Scalar,
    y: Vector,
    cell: tuple[Scalar, Scalar],
    stepper: Stepper,
    sizes: tuple[Floor, Vector],
    effort: Effort,
    stiff: bool,
) -> Trial:
    """An attempt toward the end of the `cell`. With the floor comes the peak of each state."""
    (floor, peak), chatters = sizes, stepper.attempts >= effort.patience

    def allowed(end: Vector) -> Vector:
        return effort.tolerance * floor.size(jnp.maximum(peak, jnp.abs(end))) + floor.rounding

    shortest = jnp.where(chatters, 1 / effort.patience, 1e-11) * (cell[1] - cell[0])
    stepper = stepper.limited(np.inf, shortest)
    target = stepper.control.target(t, cell[1])
    accepted, step, after = stepper.attempt(
        field, t, target, y, allowed, effort.tolerance, stiff, stepper.control.stride <= shortest
    )
    return Trial(accepted, target, step.end, step.path(LOBATTO_NODES), after)


class _Diffusion(diffrax.AbstractTerm):
    """g·W, as the change of the rate under the noise W/h. The user's code needs no derivative."""

    field: NoisyField
    increments: diffrax.SpaceTimeLevyArea

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        h, quiet = self.increments.dt, self.field(t, y, jnp.zeros_like(self.increments.W))
        return lambda increment: h * (self.field(t, y, increment / h) - quiet)

    def contr(self, t0: Any, t1: Any, **_: Any) -> Any:
        return self.increments

    def prod(self, vf: Any, control: Any) -> Any:
        return vf(control)


def stochastic(
    field: NoisyField,
    t: Scalar,
    y: Vector,
    cell: tuple[Scalar, Scalar],
    stepper: Stepper,
    draws: Matrix,
) -> Trial:
    """To the end of the `cell`. `draws` are two standard normals, times the root of the density.

    After an event inside the cell, what is left of it gets its share of the increments.
    """
    start, end = cell
    W, H = draws * np.array([[1.0], [12**-0.5]]) * (end - t) / jnp.sqrt(end - start)
    terms: Any = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: field(t, y, jnp.zeros_like(W))),  # type: ignore[arg-type]
        _Diffusion(field, diffrax.SpaceTimeLevyArea(end - t, W, H)),
    )
    after = diffrax.GeneralShARK(scan_kind="lax").step(terms, t, end, y, None, None, False)[0]
    line = jnp.stack([after + y, after - y]) / 2
    stepper = stepper._replace(attempts=stepper.attempts + 1)
    return Trial(jnp.isfinite(after).all(), end, after, line, stepper)
