"""Concrete uncertainties w = Δ(v), to close the loop with."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.piecewise import Piecewise
from .._base.types import Scalar, Signal, Vector
from .._model.model import as_vector
from .._uncertainty.filters import Filter, as_filter
from .._uncertainty.static import Size, as_size, states_of

Shape = tuple[int, int]


class Delta(eqx.Module):
    """One block on the diagonal of a concrete Δ."""

    @abc.abstractmethod
    def _shape(self) -> Shape | None:
        """(n_w, n_v), or `None` if it applies to any number of channels alike."""

    @abc.abstractmethod
    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector: ...

    def _filter(self) -> Filter | None:
        """The filter on v whose state this block carries."""
        return None

    def _lag(self) -> Array | None:
        return None


class Gain(Delta):
    """w = gain·v, or w = gain·(weight·v).

    Args:
        gain: A scalar, a vector (a diagonal) or a matrix; or a function of time that returns
            one, such as the result of `interpolate`.
        weight: A filter on v, as `(A, B, C, D)` or a python-control system.
    """

    gain: Array | Signal
    weight: Filter | None

    def __init__(self, gain: ArrayLike | Signal, *, weight: Any = None):
        self.gain = gain if callable(gain) else checks.as_finite("gain", gain)
        self.weight = None if weight is None else as_filter("weight", weight, stable=False)

    def _at(self, t: Scalar) -> Array:
        return jnp.asarray(self.gain(t)) if callable(self.gain) else self.gain

    def _shape(self) -> Shape | None:
        shape = jax.eval_shape(lambda t: self._at(t), 0.0).shape
        if len(shape) > 2:
            raise ValueError(f"`gain` must be a scalar, a vector or a matrix, got shape {shape}.")
        if self.weight is not None:
            return (*shape, len(self.weight.D))[0], self.weight.D.shape[1]
        return (shape[0], shape[-1]) if shape else None

    def _filter(self) -> Filter | None:
        return self.weight

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        gain = self._at(t)
        shaped = v if self.weight is None else self.weight.C @ state + self.weight.D @ v
        return gain @ shaped if gain.ndim == 2 else gain * shaped


class LTI(Delta):
    """A linear time-invariant Δ from rest, as `(A, B, C, D)` or a python-control system."""

    system: Filter

    def __init__(self, system: Any):
        self.system = as_filter("system", system, stable=False)

    def _shape(self) -> Shape:
        return self.system.D.shape[0], self.system.D.shape[1]

    def _filter(self) -> Filter:
        return self.system

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        return self.system.C @ state + self.system.D @ v


class Delay(Delta):
    """w(t) = v(t − delay) − v(t), with v held at its nominal first value before t0.

    `delay` is a scalar, or a vector with one delay for each channel.
    """

    delay: Array

    def __init__(self, delay: ArrayLike):
        self.delay = checks.as_finite("delay", delay)
        checks.require("delay", self.delay, lambda x: x >= 0, "zero or positive")
        if self.delay.ndim > 1:
            raise ValueError(f"`delay` must be a scalar or a vector, got shape {self.delay.shape}.")

    def _shape(self) -> Shape | None:
        return (len(self.delay),) * 2 if self.delay.ndim else None

    def _lag(self) -> Array:
        return self.delay

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        return jnp.where(self.delay > 0, delayed - v, 0.0)


class Memoryless(Delta):
    """w = fn(t, v), such as a saturation. `size` is a number or `(n_w, n_v)`."""

    fn: Callable[[Scalar, Vector], Vector]
    size: Shape | None = eqx.field(static=True)

    def __init__(self, fn: Callable[[Scalar, Vector], Vector], size: Size | None = None):
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of (t, v), got {type(fn).__name__}.")
        self.fn, self.size = fn, None if size is None else as_size(size)

    def _shape(self) -> Shape | None:
        return self.size

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        return as_vector("fn(t, v)", self.fn(t, v))


def as_deltas(delta: Any) -> tuple[Delta, ...]:
    """Blocks along the diagonal. Numbers are gains, and `(A, B, C, D)` is an LTI system."""

    def convert(item: Any) -> Delta:
        if isinstance(item, Delta):
            return item
        if isinstance(item, tuple) or hasattr(item, "dt"):
            return LTI(item)
        if isinstance(item, Piecewise) or not (callable(item) or isinstance(item, eqx.Module)):
            return Gain(item)
        raise TypeError(
            "`delta` must be one concrete uncertainty, or a list of them: a number or matrix, an "
            "LTI system, or a `Gain`, `Delay` or `Memoryless` from `trajrob_jax.delta`. Got "
            f"{type(item).__name__}."
        )

    several = isinstance(delta, list) or (
        isinstance(delta, tuple) and all(isinstance(x, Delta) for x in delta)
    )
    return checks.floats_as_arrays(tuple(map(convert, delta if several else [delta])))


def shapes_of(deltas: tuple[Delta, ...], n_w: int, n_v: int) -> list[Shape]:
    """A block of no particular size covers all the channels if alone, and otherwise one."""
    default = (n_v, n_v) if len(deltas) == 1 else (1, 1)
    shapes = [delta._shape() or default for delta in deltas]
    total = tuple(int(n) for n in np.sum(shapes, axis=0)) if deltas else (n_w, n_v)
    if total != (n_w, n_v):
        raise ValueError(
            f"The blocks in `delta` map {total[1]} entries of v to {total[0]} of w, but the model "
            f"has {n_v} and {n_w}."
        )
    return shapes


def state_counts(deltas: tuple[Delta, ...]) -> list[int]:
    return [states_of(delta._filter()) for delta in deltas]
