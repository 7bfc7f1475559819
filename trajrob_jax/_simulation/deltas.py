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
from .._base.types import Scalar, Signal, Vector
from .._model.state import as_vector
from .._model.traced import read_function
from .._numerics.piecewise import Piecewise
from .._question.filters import Filter, as_filter
from .._question.static import Size, as_size, states_of

Shape = tuple[int, int]


class Delta(eqx.Module):
    """One block on the diagonal of a concrete Δ."""

    @abc.abstractmethod
    def _shape(self) -> Shape | None:
        """(n_w, n_v), or `None` if it applies to any number of channels alike."""

    @abc.abstractmethod
    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        """w, from the block's own state, and v now and at its delay."""

    def _sized(self, channels: int) -> "Delta":
        """The same for so many channels, if it has no size of its own."""
        return self

    def _filter(self) -> Filter | None:
        """The filter on v whose state this block carries."""
        return None

    def _count_states(self) -> int:
        return states_of(self._filter())

    def _rate(self, t: Scalar, state: Vector, v: Vector, w: Vector) -> Vector:
        """The rate of its state; in discrete time, the next one."""
        system = self._filter()
        return state if system is None else system.A @ state + system.B @ v

    def _lag(self) -> Array | None:
        """The delay with which it reads v, if any."""
        return None

    def _read(self, n_v: int) -> "Delta":
        """The same, with programs for the user's functions."""
        shapes = [(n_v,)] if isinstance(self, Memoryless) else []
        return jax.tree.map(
            lambda part: read_function("delta", part, *shapes) if callable(part) else part,
            self,
            is_leaf=callable,
        )

    def _in_discrete_time(self) -> "Delta":
        """The same block for a `DiscreteModel`, with its filters mapped to discrete time."""

        def is_filter(part: Any) -> bool:
            return isinstance(part, Filter)

        return jax.tree.map(lambda x: x.bilinear() if is_filter(x) else x, self, is_leaf=is_filter)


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

    def _sized(self, channels: int) -> Delta:
        if self._shape() or channels == 1:
            return self
        gain = self.gain
        wide = (
            jax.tree_util.Partial(_repeated, channels, gain)
            if callable(gain)
            else jnp.full(channels, gain)
        )
        return eqx.tree_at(lambda delta: delta.gain, self, wide)

    def _filter(self) -> Filter | None:
        return self.weight

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        gain = self._at(t)
        shaped = v if self.weight is None else self.weight.C @ state + self.weight.D @ v
        return gain @ shaped if gain.ndim == 2 else gain * shaped


def _repeated(channels: int, gain: Signal, t: Scalar) -> Vector:
    return jnp.full(channels, gain(t))


class Storing(Gain):
    """A Δ with memory. It saves the energy that it may spend, and releases it later.

        w = gain(t)·u + release(t)·√E,   Ė = beta²·‖u‖² − ‖w‖²,   E(t0) = 0,   u = weight·v.

    While ‖gain‖ ≤ `beta`, E cannot fall below zero, so Δ is in `NormBounded(beta)`.

    Args:
        beta: The bound on the L2 gain.
        release: A vector as long as w, or a function of time that returns one.
        gain: As for `Gain`; so is `weight`.
    """

    beta: Scalar
    release: Array | Signal

    def __init__(
        self,
        beta: ArrayLike,
        release: ArrayLike | Signal,
        gain: ArrayLike | Signal = 0.0,
        *,
        weight: Any = None,
    ):
        super().__init__(gain, weight=weight)
        self.beta = checks.as_nonnegative("beta", beta)
        self.release = release if callable(release) else checks.as_finite("release", release)

    def _count_states(self) -> int:
        return states_of(self.weight) + 1

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        release = self.release(t) if callable(self.release) else self.release
        # The inner `where` keeps the root's derivative finite while nothing is saved.
        saved = state[-1] > 0
        root = jnp.where(saved, jnp.sqrt(jnp.where(saved, state[-1], 1.0)), 0.0)
        return super()._output(t, state[:-1], v, delayed) + release * root

    def _rate(self, t: Scalar, state: Vector, v: Vector, w: Vector) -> Vector:
        u = v if self.weight is None else self.weight.C @ state[:-1] + self.weight.D @ v
        return jnp.append(super()._rate(t, state[:-1], v, w), self.beta**2 * u @ u - w @ w)

    def _in_discrete_time(self) -> Delta:
        raise ValueError(
            "`delta.Storing` is for continuous time. Use a `Gain` with a `DiscreteModel`."
        )


class Feedback(Gain):
    """w = gain·(ξ, v), where ξ is the state of a filter on (v, w), as that of an `IQC` is.

    Args:
        gain: A matrix, or a function of time that returns one.
        filter: As `(A, B, C, D)` or a python-control system.
    """

    def __init__(self, gain: ArrayLike | Signal, filter: Any):
        super().__init__(gain, weight=filter)

    def _shape(self) -> Shape | None:
        shape, states = jax.eval_shape(lambda t: self._at(t), 0.0).shape, self._count_states()
        assert self.weight is not None
        if len(shape) != 2 or sum(shape) != states + self.weight.D.shape[1]:
            raise ValueError(
                f"`gain` must have a row for each w, and a column for each of the {states} "
                f"states of the filter and each v, got shape {shape}."
            )
        return shape[0], shape[1] - states

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        return self._at(t) @ jnp.append(state, v)

    def _rate(self, t: Scalar, state: Vector, v: Vector, w: Vector) -> Vector:
        return super()._rate(t, state, jnp.append(v, w), w)

    def _in_discrete_time(self) -> Delta:
        raise ValueError("`delta.Feedback` is for continuous time, and not for a `DiscreteModel`.")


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

    def _sized(self, channels: int) -> Delta:
        return self if self._shape() else Delay(jnp.full(channels, self.delay))

    def _lag(self) -> Array:
        return self.delay

    def _output(self, t: Scalar, state: Vector, v: Vector, delayed: Vector) -> Vector:
        return jnp.where(self.delay > 0, delayed - v, 0.0)

    def _in_discrete_time(self) -> Delta:
        return Delay(jnp.floor(self.delay))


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

    def _sized(self, channels: int) -> Delta:
        return Memoryless(self.fn, self.size or channels)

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
    return [delta._count_states() for delta in deltas]
