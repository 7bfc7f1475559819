"""The sources of deviation that are not blocks: disturbances, noise, and the initial state."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.types import Flag, Matrix, Scalar, Vector


class Box(eqx.Module):
    """A bound on each entry: of δx(t0) as `initial`, or of δd at every instant as `disturbance`.

    Args:
        half_widths: One for each entry, or one for all.
    """

    half_widths: Array

    def __init__(self, half_widths: ArrayLike):
        self.half_widths = as_sizes("half_widths", half_widths)


def as_sizes(name: str, value: ArrayLike) -> Array:
    array = checks.as_finite(name, value)
    if array.ndim > 1:
        raise ValueError(f"`{name}` must be a scalar or a vector, got shape {array.shape}.")
    checks.require(name, array, lambda x: x >= 0, "zero or positive")
    return array


class Disturbances(eqx.Module):
    """Any number of them. The first entries of δd have a peak each, and the rest come in groups
    that have an L2 norm each."""

    # The peaks, then the norms.
    sizes: Vector
    peaks: int = eqx.field(static=True)
    lengths: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, extent: "Disturbed", inputs: int) -> "Disturbances":
        if isinstance(extent, Disturbances):
            return extent
        if isinstance(extent, Box):
            return cls(extent.half_widths, inputs, ())
        return cls(jnp.zeros(0), 0, ()) if extent is None else cls(extent[None], 0, (inputs,))

    @property
    def covers(self) -> np.ndarray:
        """For each size, 1 at its entries of δd."""
        lengths = np.array([1] * self.peaks + [*self.lengths], int)
        return np.repeat(np.eye(len(lengths)), lengths, axis=1)

    @property
    def is_peak(self) -> np.ndarray:
        """For each entry of δd."""
        return np.arange(self.peaks + sum(self.lengths)) < self.peaks


class Ranges(eqx.Module):
    """Some `entries` of δx(t0), each within its half-width of its shift.

    The solvers see the shifts as one more column of a cube, so they also cover the mirror image of
    the set. That costs nothing where the problem is symmetric, as one without blocks is.
    """

    half_widths: Vector
    # `None` if every range is centred.
    shifts: Vector | None
    entries: tuple[int, ...] = eqx.field(static=True)

    @property
    def generators(self) -> Matrix:
        """From the unit cube to those entries."""
        widths = jnp.diag(self.half_widths)
        return widths if self.shifts is None else jnp.hstack([widths, self.shifts[:, None]])

    def at(self, corner: Vector) -> Vector:
        """Those entries, at a point of the unit cube that has one coordinate for each."""
        return self.half_widths * corner + (0.0 if self.shifts is None else self.shifts)

    def hull(self, states: int) -> Box:
        """The least centred box that holds them."""
        widths = jnp.abs(self.generators).sum(1) @ np.eye(states)[[*self.entries]]
        return jax.tree.map(lambda _: widths, Box(0.0))


class Randomness(eqx.Module):
    """Independent Gaussian sources of zero mean, each with its variance, or its density if white.

    A draw for an event is a state that is always zero, and which only that event's update reads.
    So its column of each jump matrix is the input matrix of the draw there.
    """

    # Those of the inputs, of the draws and of the starts, in that order.
    variances: Vector
    # The entries of δd that are white noise, or in discrete time are drawn at each step.
    inputs: tuple[int, ...] = eqx.field(static=True)
    # The entries of x that stand for draws, and those whose initial value is random.
    draws: tuple[int, ...] = eqx.field(static=True, default=())
    starts: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def of_inputs(self) -> Vector:
        return self.variances[: len(self.inputs)]

    @property
    def of_draws(self) -> Vector:
        return self.variances[len(self.inputs) :][: len(self.draws)]

    def at_start(self, states: int) -> Vector:
        """The variance of each state at t0."""
        own = self.variances[len(self.inputs) + len(self.draws) :]
        return own @ np.eye(states)[[*self.starts]]

    def on_states(self, states: int) -> Vector:
        """The same, with those of the draws."""
        return self.at_start(states) + self.of_draws @ np.eye(states)[[*self.draws]]

    def drawn_at(self, J: Matrix) -> Matrix:
        """The covariance that the draws add at this jump."""
        chosen = np.eye(len(J))[:, [*self.draws]]
        N = J @ chosen * (1 - chosen.sum(1, keepdims=True))
        return (N * self.of_draws) @ N.T

    @property
    def is_valid(self) -> Flag:
        return jnp.all((self.variances >= 0) & jnp.isfinite(self.variances))


class Profile(NamedTuple):
    """How the multiplier of each peak varies in time. Any positive profile is sound."""

    # The boundaries of its segments, as shares of the horizon.
    shares: Float[Array, " segments+1"]
    weights: Float[Array, "peaks segments"]


# A scalar or a matrix is the size of a ball.
Disturbed = Scalar | Box | Disturbances | None
Initial = Array | Box | Ranges | None


def is_cube(initial: Initial) -> bool:
    return isinstance(initial, Box | Ranges)


def initial_shape(initial: Initial, states: int) -> Array:
    """L, where δx(t0) = L·ζ for ζ in the unit ball, or in the unit cube."""
    if isinstance(initial, Box):
        return jnp.diag(initial.half_widths)
    if isinstance(initial, Ranges):
        return jnp.matmul(np.eye(states)[:, [*initial.entries]], initial.generators)
    if initial is None:
        return jnp.zeros((states, 0))
    return initial if initial.ndim else initial * np.eye(states)


def count_initial_multipliers(initial: Initial) -> int:
    if isinstance(initial, Ranges):
        return len(initial.entries) + (initial.shifts is not None)
    return len(initial.half_widths) if isinstance(initial, Box) else initial is not None


def count_disturbances(extent: Disturbed) -> tuple[int, int]:
    """Its numbers of peaks and of norms."""
    if isinstance(extent, Disturbances):
        return extent.peaks, len(extent.lengths)
    return (len(extent.half_widths), 0) if isinstance(extent, Box) else (0, extent is not None)
