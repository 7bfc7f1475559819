"""Argument checks. Concrete values fail at once; traced ones go into `result`."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

# The limits on size. Each lies above what users bring, and below where time or memory run away.
# A Riccati step costs n³, and an implicit one solves for all n² entries of Y at once.
MAX_STATES = 128
MAX_STIFF_STATES = 32
MAX_CHANNELS = 128
# A search keeps 6 cuts for each multiplier, and factorises them at every Newton step.
MAX_MULTIPLIERS = 256
# Each sample, event or switch can cost a step in every evaluation.
MAX_SAMPLES = 200_000
MAX_EVENTS = 200_000
MAX_SWITCHES = 100_000
# 1 GiB of float64.
MAX_TABLE_ENTRIES = 2**27
# The RDE is integrated some 1e5 times more finely than this, which is the limit of float64.
MIN_RTOL = 1e-8


def require_float64() -> None:
    """A bound cancels large terms, and float32 leaves none of its digits."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            "trajrob_jax needs float64. Call "
            '`jax.config.update("jax_enable_x64", True)` at the start of the program, '
            "or set the environment variable JAX_ENABLE_X64=1."
        )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(name: str, value: Any) -> Array:
    """A float64 array. It stays concrete inside `jit`, so that it can still be checked."""
    require_float64()
    try:
        array: Any = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        got = array.dtype if array.dtype.kind == "c" else type(value).__name__
        raise TypeError(f"`{name}` must be real numbers, got {got}.")
    if is_traced(array):
        return jnp.asarray(array, jnp.float64)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(np.float64))


def require(name: str, value: Array, holds: Callable[[Any], Any], expected: str) -> None:
    """Raise unless `holds` for every entry of a concrete `value`."""
    if is_traced(value):
        return
    array = np.asarray(value)
    good = np.asarray(holds(array))
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        where = f" at index {list(index)}" if index else ""
        raise ValueError(f"`{name}` must be {expected}, got {array[index]}{where}.")


def as_finite(name: str, value: Any) -> Array:
    array = as_real(name, value)
    require(name, array, np.isfinite, "finite")
    return array


def as_scalar(name: str, value: Any) -> Array:
    """One finite number."""
    array = as_finite(name, value)
    if array.shape != ():
        raise ValueError(
            f"`{name}` must be a scalar, got shape {array.shape}. For many values, use "
            "`jax.vmap` or `sweep`."
        )
    return array


def as_nonnegative(name: str, value: Any) -> Array:
    array = as_scalar(name, value)
    require(name, array, lambda x: x >= 0, "zero or positive")
    return array


def as_semidefinite(name: str, value: Any, size: int, definite: bool = False) -> Array:
    """A symmetric matrix, from itself, the vector of its diagonal, or a scalar."""
    given = as_finite(name, value)
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({size},) or ({size}, {size}), got "
            f"{given.shape}."
        )
    numpy = jnp if is_traced(given) else np
    matrix = numpy.asarray(given)
    matrix = (matrix + matrix.T) / 2 if given.ndim == 2 else numpy.diag(matrix * numpy.ones(size))
    if numpy is np:
        values = np.linalg.eigvalsh(matrix)
        # A semidefinite matrix may have an eigenvalue that rounding has made negative.
        acceptable = values[0] > 0 if definite else values[0] >= -1e-12 * abs(values[-1])
        if not acceptable:
            kind = "definite" if definite else "semidefinite"
            raise ValueError(f"`{name}` must be positive {kind}, but has eigenvalue {values[0]:g}.")
    return jnp.asarray(matrix)


def as_rtol(value: Any) -> Array:
    rtol = as_scalar("rtol", value)
    require("rtol", rtol, lambda x: x >= MIN_RTOL, f"at least {MIN_RTOL:g} to be met in float64")
    return rtol


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """A Python integer, for what sets a shape."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` sets a shape, so it must be a plain integer, got {value!r}."
        ) from None
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {count}.")
    return count


def as_times(name: str, value: Any, minimum: int = 2, repeats: bool = False) -> Array:
    """A strictly increasing vector. With `repeats`, an inner time may occur twice."""
    ts = as_finite(name, value)
    if ts.ndim != 1 or len(ts) < minimum:
        raise ValueError(
            f"`{name}` must be a vector of at least {minimum} times, got shape {ts.shape}."
        )
    require_within(f"samples in `{name}`", len(ts), MAX_SAMPLES)
    if not is_traced(ts):
        times = np.asarray(ts)
        steps = np.diff(times)
        between = np.pad(steps > 0, 1)
        twice = repeats & (steps == 0) & between[:-2] & between[2:]
        faulty = np.flatnonzero((steps <= 0) & ~twice)
        if len(faulty):
            k = faulty[0]
            fault = "repeated" if times[k] == times[k + 1] else "unsorted"
            hint = " Only a time inside the horizon may occur twice, for a jump." if repeats else ""
            raise ValueError(
                f"`{name}` must be strictly increasing, but is {fault} at index {k + 1}: "
                f"{times[k]} is followed by {times[k + 1]}.{hint}"
            )
    return ts


def require_within(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(f"Too many {what}: got {count:,}, and the limit is {limit:,}.")


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, got {value!r}.")


def floats_as_arrays(tree: PyTree) -> PyTree:
    """Turn every float leaf into float64, so that a new value compiles nothing."""

    def convert(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if isinstance(leaf, float) or (is_array and jnp.issubdtype(leaf.dtype, jnp.floating)):
            ready = isinstance(leaf, jax.Array) and leaf.dtype == np.float64 and not leaf.weak_type
            return leaf if ready else as_real("args", leaf)
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(convert, tree)
