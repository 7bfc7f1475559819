"""The nonlinear system and its nominal input."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._base import checks
from .._base.types import Scalar, Signal, Vector


class Sizes(NamedTuple):
    x: int
    w: int
    d: int
    v: int
    e: int

    def require_within_limits(self, stiff: bool) -> None:
        if stiff:
            checks.require_within("states for `stiff=True`", self.x, checks.MAX_STIFF_STATES)
        checks.require_within("states", self.x, checks.MAX_STATES)
        for name in "wdve":
            checks.require_within(f"entries in {name}", getattr(self, name), checks.MAX_CHANNELS)


class Model(eqx.Module):
    """A nonlinear system with an uncertainty w = Δ(v) and an output e.

    Args:
        dynamics: `(t, x, w, d, args) -> (xdot, v, e)`, all vectors. The nominal trajectory
            is the one with w = 0.
        x0: The initial state.
        t1: The end of the horizon.
        n_w: The length of w.
        d: The nominal input, a function of time. With `None`, `dynamics` gets an empty array.
        args: Any pytree. Its floats and arrays are traced and can be differentiated.
        t0: The start of the horizon.
        jump_ts: Times at which the dynamics or `d` jump.
        stiff: Use implicit solvers, for poles some 10,000 times faster than the horizon.
    """

    dynamics: Callable[..., Any]
    x0: Vector
    t0: Scalar
    t1: Scalar
    d: Signal | None
    args: PyTree
    jump_ts: Vector
    n_w: int = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)
    _sizes: Sizes = eqx.field(static=True, repr=False)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        x0: ArrayLike,
        t1: ArrayLike,
        *,
        n_w: int,
        d: Signal | None = None,
        args: PyTree = None,
        t0: ArrayLike = 0.0,
        jump_ts: ArrayLike | None = None,
        stiff: bool = False,
    ):
        if not callable(dynamics):
            raise TypeError(f"`dynamics` must be a function, got {type(dynamics).__name__}.")
        if d is not None and not callable(d):
            raise TypeError(
                f"`d` must be a function of time, got {type(d).__name__}. For samples, use "
                "`interpolate(ts, values)`."
            )
        self.x0 = _at_least_vector(checks.as_finite("x0", x0))
        if self.x0.ndim != 1 or not self.x0.size:
            raise ValueError(f"`x0` must be a vector, got shape {self.x0.shape}.")
        self.t0, self.t1 = checks.as_scalar("t0", t0), checks.as_scalar("t1", t1)
        if not checks.is_traced(self.t0):
            start = float(self.t0)
            checks.require("t1", self.t1, lambda t: t > start, f"later than t0 = {start}")
        jumps = _at_least_vector(checks.as_real("jump_ts", () if jump_ts is None else jump_ts))
        self.jump_ts = checks.as_times("jump_ts", jumps, minimum=0)
        self.dynamics, self.d, self.args = checks.floats_as_arrays((dynamics, d, args))
        self.n_w, self.stiff = checks.as_count("n_w", n_w, minimum=0), bool(stiff)
        Sizes(len(self.x0), self.n_w, 0, 0, 0).require_within_limits(self.stiff)
        shapes = eqx.filter_eval_shape(
            _first_call, self.dynamics, self.d, self.args, self.t0, self.x0, self.n_w
        )
        self._sizes = Sizes(len(self.x0), self.n_w, *(shape.size for shape in shapes))
        self._sizes.require_within_limits(self.stiff)


def nominal_input(d: Signal | None, t: Scalar) -> Vector:
    return jnp.zeros(0) if d is None else as_vector("d(t)", d(t))


def call_dynamics(
    dynamics: Callable[..., Any], t: Scalar, x: Vector, w: Vector, d: Vector, args: PyTree
) -> tuple[Vector, Vector, Vector]:
    """`dynamics`, with its outputs checked and made float64 vectors."""
    outputs = dynamics(t, x, w, d, args)
    if not isinstance(outputs, tuple | list) or len(outputs) != 3:
        got = f"{len(outputs)} values" if isinstance(outputs, tuple | list) else "a single value"
        raise ValueError(f"`dynamics` must return the three values (xdot, v, e), got {got}.")
    xdot, v, e = map(as_vector, ("xdot", "v", "e"), outputs)
    if xdot.shape != x.shape:
        raise ValueError(
            f"`dynamics` returned xdot of shape {xdot.shape}, but `x0` has shape {x.shape}."
        )
    return xdot, v, e


def as_vector(name: str, value: Any) -> Vector:
    array = _at_least_vector(jnp.asarray(value))
    if array.ndim != 1 or jnp.iscomplexobj(array):
        raise ValueError(
            f"`{name}` must be a real scalar or vector, got {array.dtype} of shape {array.shape}."
        )
    return array.astype(float)


def _at_least_vector(array: Array) -> Array:
    return array[None] if array.ndim == 0 else array


# Jitted for its cache: the dynamics are traced once, however many models share them.
@eqx.filter_jit
def _first_call(
    dynamics: Callable[..., Any], d: Signal | None, args: PyTree, t: Scalar, x: Vector, n_w: int
) -> tuple[Vector, Vector, Vector]:
    inputs = nominal_input(d, t)
    _, v, e = call_dynamics(dynamics, t, x, jnp.zeros(n_w), inputs, args)
    return inputs, v, e
