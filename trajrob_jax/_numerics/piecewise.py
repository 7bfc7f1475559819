"""Piecewise polynomials on a mesh: the form of every signal and time-varying matrix.

On the interval [tₖ, tₖ₊₁] the value is Σⱼ cₖⱼ·sʲ, with s = 2·(t − tₖ)/(tₖ₊₁ − tₖ) − 1. Since |s| ≤
1, the sum of |cₖⱼ| bounds the value, and the coefficients have its units whatever those of time.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base.types import Index, Scalar, Vector
from .dense import pick


def horner(coefficients: Array | Sequence[Array], position: ArrayLike) -> Array:
    """Σⱼ coefficients[j]·positionʲ."""
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * position + coefficients[power]
    return value


# One call, so that a native loop sets the read apart together with the sum that shrinks it.
@jax.jit
def _by_powers(coefficients: Array, k: Index, position: Scalar) -> Array:
    terms = pick(coefficients, k)
    powers = jnp.stack([position**power for power in range(len(terms))])
    return (powers @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])


def fitting_matrix(fractions: np.ndarray) -> np.ndarray:
    """Maps values at these fractions of an interval to its coefficients."""
    return np.linalg.inv(np.vander(2 * fractions - 1, increasing=True))


def bisect(ts: Vector, t: Scalar, low: Index, high: Index) -> Index:
    """The last k in [low, high] with ts[k] <= t, or `low` if there is none."""

    def halve(bracket: tuple[Index, Index]) -> tuple[Index, Index]:
        first, count = bracket
        middle = first + (count >> 1)
        return jnp.where(pick(ts, middle) <= t, middle, first), count - (count >> 1)

    return lax.while_loop(lambda bracket: bracket[1] > 1, halve, (low, high - low + 1))[0]


def _interval(ts: Vector, terms: Array, count: Index, t: Array, smooth: bool) -> Array:
    """The interval that holds each of the times `t`. Only the survey reads `terms` and `smooth`."""
    if t.ndim:
        return jax.vmap(lambda one: _interval(ts, terms, count, one, smooth))(t)
    return bisect(ts, t, jnp.zeros((), int), count - 1)


def _batch_interval(args: Any, axes: Any, smooth: bool) -> tuple[Array, int]:
    if all(axis is None for axis in axes[:3]):
        return _interval_p.bind(*args, smooth=smooth), axes[3]
    return jax.vmap(partial(_interval, smooth=smooth), tuple(axes))(*args), 0


# A primitive, so that an interpolant can be recognised in the user's program.
_interval_p = Primitive("trajrob_interval")
_interval_p.def_abstract_eval(lambda *args, smooth: jax.core.ShapedArray(args[3].shape, np.int64))
_interval_p.def_impl(jax.jit(_interval, static_argnames="smooth"))
mlir.register_lowering(_interval_p, mlir.lower_fun(_interval, multiple_results=False))
batching.primitive_batchers[_interval_p] = _batch_interval
ad.primitive_jvps[_interval_p] = lambda args, _, smooth: (
    (k := _interval_p.bind(*args, smooth=smooth)),
    ad.Zero(jax.core.ShapedArray(k.shape, jax.dtypes.float0)),
)
interval_of = _interval_p.bind


def _batch_looked_up(args: Any, axes: Any) -> tuple[Array, Any]:
    if any(axis is not None for axis in axes[1:4]) or axes[0] is None or axes[4] is None:
        return args[0], axes[0]
    value, t = (jnp.moveaxis(args[i], axes[i], 0) for i in (0, 4))
    return _looked_up_p.bind(value, *args[1:4], t), 0


# The identity on a value, which says that it is that of an interpolant at a time.
_looked_up_p = Primitive("trajrob_looked_up")
_looked_up_p.def_abstract_eval(lambda value, *_: value)
_looked_up_p.def_impl(lambda value, *_: value)
mlir.register_lowering(_looked_up_p, lambda _, value, *rest: [value])
batching.primitive_batchers[_looked_up_p] = _batch_looked_up
ad.primitive_jvps[_looked_up_p] = lambda args, tangents: (_looked_up_p.bind(*args), tangents[0])


class Piecewise(eqx.Module):
    """A function of time. Outside its mesh it holds the value at the nearer end.

    On interval k it is Σⱼ coefficients[k, j]·sʲ, where s runs from −1 to 1. An adaptive
    mesh has a fixed capacity: intervals from `count` on are unused and have no width.
    """

    ts: Float[Array, " capacity+1"]
    coefficients: Float[Array, "capacity order ..."]
    count: Index
    # False if the value or the slope is meant to jump at the knots.
    smooth: bool = eqx.field(static=True, default=True)

    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time, or the values at an array of times, with time first."""
        time = jnp.asarray(t, self.ts.dtype)
        if time.ndim:
            return jax.vmap(self.__call__)(time)
        k = interval_of(self.ts, self.coefficients, self.count, time, smooth=self.smooth)
        # Not `clip`, which would halve the derivative at the two ends.
        held = jnp.where(time < self.ts[0], self.ts[0], time)
        held = jnp.where(held > self.ts[-1], self.ts[-1], held)
        value = self.on_interval(k, held)
        return _looked_up_p.bind(value, self.ts, self.coefficients, self.count, time)

    def locate(self, t: Scalar) -> Index:
        """The interval that holds `t`; on a knot, the one that starts there."""
        ts, t = lax.stop_gradient((self.ts, t))
        return bisect(ts, t, jnp.zeros((), int), self.count - 1)

    def position(self, k: Index, t: ArrayLike) -> Array:
        """The s of the time t on interval k."""
        start, end = pick(self.ts, k), pick(self.ts, k + 1)
        return 2 * (t - start) / (end - start) - 1

    def on_interval(self, k: Index, t: Scalar) -> Array:
        """The polynomial of interval k, wherever t lies."""
        return horner(pick(self.coefficients, k), self.position(k, t))

    def evaluated_once(self, k: Index, t: Scalar) -> Array:
        """The same, as a product: XLA repeats Horner's rule inside each product that follows."""
        return _by_powers(self.coefficients, k, self.position(k, t))

    def padded(self, capacity: int) -> "Piecewise":
        """The same function, with unused intervals up to that capacity."""
        spare = [(0, capacity - len(self.coefficients))] + [(0, 0)] * (self.coefficients.ndim - 1)
        return Piecewise(
            jnp.pad(self.ts, spare[0], "edge"), jnp.pad(self.coefficients, spare), self.count
        )

    def reversed(self) -> "Piecewise":
        """The function t ↦ self(−t)."""
        capacity, order = self.coefficients.shape[:2]
        knots = jnp.maximum(self.count - jnp.arange(capacity + 1), 0)
        signs = ((-1.0) ** np.arange(order)).reshape(1, -1, *[1] * (self.coefficients.ndim - 2))
        return Piecewise(-self.ts[knots], self.coefficients[knots[1:]] * signs, self.count)

    def jumps(self, tolerance: float) -> Bool[Array, " capacity+1"]:
        """The two ends, and the knots where the value jumps, relative to its local size."""
        capacity, order = self.coefficients.shape[:2]
        c = lax.stop_gradient(self.coefficients).reshape(capacity, order, -1)
        size = jnp.abs(c).sum(1)
        change = ((-1.0) ** np.arange(order)[:, None] * c[1:]).sum(1) - c[:-1].sum(1)
        # Where the signal passes through zero, a thousandth of its peak stands in for its size.
        rough = (jnp.abs(change) > tolerance * (size[1:] + 1e-3 * size.max(0))).any(1)
        return jnp.pad(rough, 1, constant_values=True)
