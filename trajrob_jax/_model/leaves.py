"""What may stand in place of a number, in the `args` of an `UncertainModel`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks


def _as_size(name: str, value: ArrayLike) -> Array:
    size = checks.as_finite(name, value)
    checks.require(name, size, lambda x: x >= 0, "zero or positive")
    return size


def _as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(checks.as_count("shape", length) for length in lengths)


def _require_fit(name: str, what: str, given: Any, shape: tuple[int, ...]) -> None:
    try:
        np.broadcast_to(np.empty(np.shape(given), bool), shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {shape}, but its `{what}` has shape {np.shape(given)}."
        ) from None


class Uncertain(eqx.Module):
    """An unknown constant, in `args` or in `x0`. The model sees a plain array.

    Each entry varies by itself. Give one of the three ways to say how far.

    Args:
        nominal: The value on the nominal trajectory.
        plus_minus: The half-width, for each entry or for all. It may be 0.
        percent: The half-width, in percent of the nominal's size.
        between: The `(lowest, highest)` value. The nominal need not be in the middle.
    """

    nominal: Array
    plus_minus: Array | None
    percent: Array | None
    between: tuple[Array, Array] | None

    def __init__(
        self,
        nominal: ArrayLike,
        plus_minus: ArrayLike | None = None,
        *,
        percent: ArrayLike | None = None,
        between: tuple[ArrayLike, ArrayLike] | None = None,
    ):
        if sum(way is not None for way in (plus_minus, percent, between)) != 1:
            raise ValueError("`Uncertain` needs just one of `plus_minus`, `percent` and `between`.")
        self.nominal = checks.as_finite("nominal", nominal)
        self.plus_minus = None if plus_minus is None else _as_size("plus_minus", plus_minus)
        self.percent = None if percent is None else _as_size("percent", percent)
        try:
            lowest, highest = (0, 0) if between is None else between
        except (TypeError, ValueError):
            raise ValueError("`between` must be the pair (lowest, highest).") from None
        ends = checks.as_finite("between", lowest), checks.as_finite("between", highest)
        self.between = None if between is None else ends

    def _check(self, name: str) -> None:
        """What is wrong only as a whole, and is best told with the leaf's name."""
        for what in ("plus_minus", "percent"):
            _require_fit(name, what, getattr(self, what), self.nominal.shape)
        for end in self.between or ():
            _require_fit(name, "between", end, self.nominal.shape)
        if checks.is_traced((self.nominal, self.between)):
            return
        nominal = np.asarray(self.nominal)
        if self.percent is not None and (nominal == 0).any():
            raise ValueError(
                f"`{name}` is a `percent` of a nominal of zero, which is no range at all. Give "
                "`plus_minus`."
            )
        lowest, highest = map(np.asarray, self.between or (nominal, nominal))
        if ((nominal < lowest) | (nominal > highest)).any():
            raise ValueError(
                f"The range `between` {lowest} and {highest} of `{name}` does not hold its "
                f"nominal, {nominal}."
            )

    def _range(self) -> tuple[Array, Array]:
        """The half-width, and the shift of the middle from the nominal. NaN if that is outside."""
        zero: Any = jnp.zeros_like(self.nominal)
        if self.percent is not None:
            return jnp.abs(self.nominal) * self.percent / 100, zero
        if self.between is None:
            return zero + self.plus_minus, zero
        lowest, highest = self.between
        holds = (lowest <= self.nominal) & (self.nominal <= highest)
        return jnp.where(holds, (highest - lowest) / 2, jnp.nan), (
            highest + lowest
        ) / 2 - self.nominal


class Disturbance(eqx.Module):
    """An unknown signal, in `args`, that is zero on the nominal. The model sees its present value.

    Args:
        shape: That of the value.
        energy: A bound on the L2 norm of all its entries together, √∫ ‖d‖² dt.
        peak: Or a bound on each entry at every instant. It may be a function of t.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    energy: Array | None
    peak: Array | Callable[..., Any] | None

    def __init__(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        energy: ArrayLike | None = None,
        peak: ArrayLike | Callable[..., Any] | None = None,
    ):
        if (energy is None) == (peak is None):
            raise ValueError("`Disturbance` needs just one of `energy` and `peak`.")
        self.shape = _as_shape(shape)
        self.energy = None if energy is None else checks.as_nonnegative("energy", energy)
        self.peak = peak if peak is None or callable(peak) else _as_size("peak", peak)

    def _check(self, name: str) -> None:
        if not callable(self.peak):
            _require_fit(name, "peak", self.peak, self.shape)


class Quantizer(eqx.Module):
    """In `args`. Called on a value, it gives that value plus any error of up to half a `step`.

    Each call has an error of its own, and in an event's update a fresh one each time.
    """

    step: Array

    def __init__(self, step: ArrayLike):
        self.step = _as_size("step", step)


class Gaussian(eqx.Module):
    """A random constant, in `args` or in `x0`. The model sees a plain array.

    Args:
        mean: The value on the nominal trajectory.
        std: The standard deviation, for each entry or for all. The entries are independent.
    """

    mean: Array
    std: Array

    def __init__(self, mean: ArrayLike, std: ArrayLike):
        self.mean, self.std = checks.as_finite("mean", mean), _as_size("std", std)

    @property
    def nominal(self) -> Array:
        """The mean."""
        return self.mean

    def _check(self, name: str) -> None:
        _require_fit(name, "std", self.std, self.mean.shape)

    def _variances(self) -> Array:
        return _signed_squares(self.std, self.mean.shape)


class Noise(eqx.Module):
    """A Gaussian signal of zero mean, in `args`, with independent entries.

    The model sees its present value. Give one of the two sizes, for each entry or for all.

    Args:
        shape: That of the value.
        density: For white noise in continuous dynamics: E[n(t)·n(s)] = `density`·δ(t − s).
        std: For a fresh draw at each event whose update reads it, or at each discrete step.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    density: Array | None
    std: Array | None

    def __init__(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        density: ArrayLike | None = None,
        std: ArrayLike | None = None,
    ):
        if (density is None) == (std is None):
            raise ValueError("`Noise` needs just one of `density` and `std`.")
        self.shape = _as_shape(shape)
        self.density = None if density is None else _as_size("density", density)
        self.std = None if std is None else _as_size("std", std)

    def _check(self, name: str) -> None:
        for what in ("density", "std"):
            _require_fit(name, what, getattr(self, what), self.shape)

    def _variances(self) -> Array:
        if self.std is not None:
            return _signed_squares(self.std, self.shape)
        assert self.density is not None
        return jnp.broadcast_to(self.density, self.shape)


def _signed_squares(std: Array, shape: tuple[int, ...]) -> Array:
    """A traced size that is negative stays so, and is found invalid."""
    return jnp.broadcast_to(std * jnp.abs(std), shape)


Constant = Uncertain | Gaussian
Leaf = Constant | Disturbance | Quantizer | Noise
