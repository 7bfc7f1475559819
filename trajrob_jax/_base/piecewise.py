"""Piecewise polynomials on a mesh: the form of every signal and time-varying matrix."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .dense import pick
from .types import TINY, Index, Scalar, Vector


def horner(coefficients: Array, position: ArrayLike) -> Array:
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * position + coefficients[power]
    return value


def fitting_matrix(fractions: np.ndarray) -> np.ndarray:
    """Maps values at these fractions of an interval to its coefficients."""
    return np.linalg.inv(np.vander(2 * fractions - 1, increasing=True))


def bisect(ts: Vector, t: Scalar, low: Index, high: Index) -> Index:
    """The last k in [low, high] with ts[k] <= t, or `low` if there is none."""

    def halve(bracket: tuple[Index, Index]) -> tuple[Index, Index]:
        low, high = bracket
        middle = (low + high + 1) >> 1
        right = pick(ts, middle) <= t
        return jnp.where(right, middle, low), jnp.where(right, high, middle - 1)

    return lax.while_loop(lambda bracket: bracket[0] < bracket[1], halve, (low, high))[0]


class Piecewise(eqx.Module):
    """A function of time. Outside its mesh it holds the value at the nearer end.

    On interval k it is Σⱼ coefficients[k, j]·sʲ, where s runs from −1 to 1. An adaptive
    mesh has a fixed capacity: intervals from `count` on are unused and have no width.
    """

    ts: Float[Array, " capacity+1"]
    coefficients: Float[Array, "capacity order ..."]
    count: Index

    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time, or the values at an array of times, with time first."""
        time = jnp.asarray(t, self.ts.dtype)
        if time.ndim:
            return jax.vmap(self.__call__)(time)
        # Not `clip`, which would halve the derivative at the two ends.
        time = jnp.where(time < self.ts[0], self.ts[0], time)
        time = jnp.where(time > self.ts[-1], self.ts[-1], time)
        return self.on_interval(self.locate(time), time)

    def locate(self, t: Scalar) -> Index:
        """The interval that holds `t`; on a knot, the one that starts there."""
        ts, t = lax.stop_gradient((self.ts, t))
        return bisect(ts, t, jnp.zeros((), int), self.count - 1)

    def position(self, k: Index, t: ArrayLike) -> Array:
        start, end = pick(self.ts, k), pick(self.ts, k + 1)
        return 2 * (t - start) / (end - start) - 1

    def on_interval(self, k: Index, t: Scalar) -> Array:
        return horner(pick(self.coefficients, k), self.position(k, t))

    def reversed(self) -> "Piecewise":
        """The function t ↦ self(−t)."""
        capacity, order = self.coefficients.shape[:2]
        knots = jnp.maximum(self.count - jnp.arange(capacity + 1), 0)
        signs = ((-1.0) ** np.arange(order)).reshape(1, -1, *[1] * (self.coefficients.ndim - 2))
        return Piecewise(-self.ts[knots], signs * self.coefficients[knots[1:]], self.count)

    def rough_knots(self, jump: float, kink: float) -> Bool[Array, " capacity+1"]:
        """The knots that a step must not cross, lest it miss a feature or lose its order.

        These are the two ends; the knots where the value or slope changes by more than
        `jump`, or a higher derivative by more than `kink`, relative to the local size; and
        one knot for each radian or so by which the function turns.
        """
        capacity, order = self.coefficients.shape[:2]
        c = lax.stop_gradient(self.coefficients).reshape(capacity, order, -1)
        widths = jnp.diff(lax.stop_gradient(self.ts))
        size = jnp.abs(c).sum(1)
        size = size + 1e-3 * size.max(0) + TINY
        shorter = jnp.minimum(widths[:-1], widths[1:])
        rough = jnp.zeros(capacity - 1, bool)
        turn = jnp.zeros(capacity)
        for d in range(min(order, 4)):
            taylor = np.array([math.comb(j, d) for j in range(order)], float)[None, :, None]
            signs = (-1.0) ** (np.arange(order) - d)[None, :, None]
            before = (taylor * c[:-1]).sum(1) * ((2 * shorter / widths[:-1]) ** d)[:, None]
            after = (signs * taylor * c[1:]).sum(1) * ((2 * shorter / widths[1:]) ** d)[:, None]
            rough |= (jnp.abs(after - before) > (jump if d < 2 else kink) * size[1:]).any(1)
            if d >= min(order - 1, 2) and d > 0:
                share = (jnp.abs(c[:, d]) / size).max(1, initial=0.0)
                turn = jnp.maximum(turn, 2 * share ** (1 / d))
        turns = jnp.floor(jnp.cumsum(turn))
        # Stop on both sides of an interval that turns much, so that no step skips into it.
        rough |= (turns[1:] > turns[:-1]) | (turn[:-1] > 0.25) | (turn[1:] > 0.25)
        return jnp.pad(rough, 1, constant_values=True)
