"""The form in which a block offers its members to a search.

Parameters are of order one. `project` brings any of them into the set, and `build` is smooth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.types import TINY, Matrix, Scalar, Vector
from .._ltv.interpolate import through_samples
from .._question.filters import Filter
from .._simulation import deltas


class Setting(NamedTuple):
    """What a block may know of the search."""

    # The knots of a time-varying gain, and the block's LQ worst case at them.
    ts: Vector
    w: Matrix
    v: Matrix
    # The fastest pole that the search's integrator can carry.
    fastest: Scalar
    discrete: bool


class Members(NamedTuple):
    """A family of concrete uncertainties in one set, with parameters."""

    # Parameters that imitate the LQ worst case, and those of a large constant Δ.
    guess: PyTree
    extreme: PyTree
    project: Callable[[PyTree], PyTree]
    build: Callable[[PyTree], Any]
    # How many trailing axes of each parameter `project` acts on jointly. A step must be
    # scaled alike along them, or it would not point uphill once it is projected.
    joint_axes: PyTree = 0


def clip(values: Array) -> Array:
    return jnp.clip(values, -1.0, 1.0)


def contract(gains: Array) -> Array:
    """The nearest matrices whose norm is at most 1."""
    U, singular, Vt = jnp.linalg.svd(gains, full_matrices=False)
    return (U * jnp.minimum(singular, 1.0)[..., None, :]) @ Vt


def direction(signal: Matrix) -> Matrix:
    """The unit vector at each time."""
    return signal / (jnp.linalg.norm(signal, axis=1, keepdims=True) + TINY)


def varying(setting: Setting, gains: Array, weight: Filter | None = None) -> deltas.Gain:
    """Straight lines between the knots, which stay inside a convex set."""
    return deltas.Gain(through_samples(setting.ts, gains, "linear"), weight=weight)
