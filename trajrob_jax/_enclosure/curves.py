"""Functions of one variable, with the ranges of φ, φ′ and φ″ over any interval.

Between the points where one of the three turns, all are monotone. So their extremes are among their
values at the two ends and at the turning points inside, which are listed here for each function. An
interpolant is a polynomial on each piece, and may step or bend at its knots.
"""

from collections.abc import Callable
from functools import partial
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Index, Scalar
from .._numerics.dense import pick
from .._numerics.piecewise import Piecewise
from .interval import Interval


def _and_zero(point: float) -> tuple[float, ...]:
    return -point, 0.0, point


# Where the second derivative of tanh turns.
_TANH = float(np.arctanh(3**-0.5))
# Where φ, φ′ or φ″ turns or has a pole.
TURNS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "acosh"), ()),
    **dict.fromkeys(("exp2m1", "log2", "log2p1"), ()),
    **dict.fromkeys(("sinh", "cosh", "asin", "acos", "atanh", "erf_inv", "cbrt"), (0.0,)),
    **dict.fromkeys(("one_minus_square", "integer_pow", "pow", "softplus"), (0.0,)),
    **dict.fromkeys(("erf", "erfc", "asinh"), _and_zero(0.5**0.5)),
    "tanh": _and_zero(_TANH),
    "logistic": _and_zero(2 * _TANH),
    "atan": _and_zero(3**-0.5),
}
# These turn at every multiple of π/2.
PERIODIC = ("sin", "cos", "tan")
DOMAINS = {"sqrt": (0.0, np.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}
Function = Callable[[Array], Array]


class Bounds(NamedTuple):
    """Of φ, φ′ and φ″ on the first axis. Where φ has no bound, they are all NaN."""

    low: Array
    high: Array
    # The sums of the sizes of the jumps in φ, and in φ′.
    steps: Array
    bends: Array

    def of(self, derivative: int) -> Interval:
        return Interval.between(self.low[derivative], self.high[derivative])


class Curve(NamedTuple):
    """Both functions take arrays with any number of further axes in front."""

    at: Function
    over: Callable[[Array, Array], Bounds]


def with_slope(fn: Function, points: Array) -> tuple[Array, Array]:
    return jax.jvp(fn, (points,), (jnp.ones_like(points),))


def elementary(name: str, fn: Function) -> Curve:
    """`fn` acts entry by entry, and turns where the function of that name does."""

    def over(low: Array, high: Array) -> Bounds:
        if name in PERIODIC:
            is_whole = high - low >= 2 * np.pi
            low, high = jnp.where(is_whole, 0.0, low), jnp.where(is_whole, 2 * np.pi, high)
            turns = [(jnp.ceil(low / (np.pi / 2)) + i) * np.pi / 2 for i in range(4)]
        else:
            turns = [jnp.full_like(low, point) for point in TURNS[name]]
        points = jnp.clip(jnp.stack([low, high, *turns]), low, high)
        (value, slope), (_, curvature) = with_slope(partial(with_slope, fn), points)  # type: ignore[arg-type]
        values = jnp.stack([value, slope, curvature])
        # At a pole the sign on either side is not known.
        least = jnp.where(jnp.isfinite(values), values, -jnp.inf).min(1)
        most = jnp.where(jnp.isfinite(values), values, jnp.inf).max(1)
        is_bounded = jnp.isfinite(most[0] - least[0])
        if name == "tan":
            is_bounded &= jnp.floor(low / np.pi + 0.5) == jnp.floor(high / np.pi + 0.5)
        least, most = (jnp.where(is_bounded, x, jnp.nan) for x in (least, most))
        return Bounds(least, most, jnp.zeros_like(low), jnp.zeros_like(low))

    return Curve(fn, over)


def _about(signal: Piecewise, k: Index, position: Scalar) -> Array:
    """The Taylor coefficients of φ, φ′ and φ″ on piece k about a position, in powers of that."""
    terms = pick(signal.coefficients, k)
    order, rate = len(terms), 2 / (pick(signal.ts, k + 1) - pick(signal.ts, k))
    powers = jnp.stack([position**i for i in range(order)])
    # The coefficient of the power j in the derivative d takes that of the power i of `terms`.
    table = np.zeros((3, order, order, order))
    for d, j, i in np.ndindex(3, order, order):
        if i >= j + d:
            table[d, j, i, i - j - d] = comb(i, j + d) * np.prod(np.arange(j + 1, j + d + 1))
    factors = jnp.stack([1.0, rate, rate**2])[:, None, None]
    return jnp.tensordot(factors * (table @ powers), terms, 1)


def _over_pieces(signal: Piecewise, low: Scalar, high: Scalar) -> Bounds:
    """Beyond its ends the signal is flat."""
    first, last = signal.locate(low), signal.locate(high)
    order, *shape = signal.coefficients.shape[1:]
    signs = np.stack([(-1.0) ** np.arange(order), np.ones(order)])

    def edge(k: Index, side: int) -> Array:
        """φ and φ′ at the start of a piece, or at its end."""
        rate = 2 / (pick(signal.ts, k + 1) - pick(signal.ts, k))
        slopes = np.arange(order) * signs[side] * (2 * side - 1) * rate
        return jnp.tensordot(jnp.stack([signs[side], slopes]), pick(signal.coefficients, k), 1)

    def visit(k: Index, found: Bounds) -> Bounds:
        start, end = (jnp.clip(signal.position(k, t), -1.0, 1.0) for t in (low, high))
        terms, half = _about(signal, k, (start + end) / 2), (end - start) / 2
        powers = jnp.stack([0.0 * half, *(half**i for i in range(1, order))])
        radius = jnp.tensordot(powers, jnp.abs(terms), (0, 1))
        jumps = jnp.where(k > first, jnp.abs(edge(k, 0) - edge(jnp.maximum(k - 1, 0), 1)), 0.0)
        least = jnp.minimum(found.low, terms[:, 0] - radius)
        most = jnp.maximum(found.high, terms[:, 0] + radius)
        return Bounds(least, most, found.steps + jumps[0], found.bends + jumps[1])

    empty = jnp.full((3, *shape), jnp.inf)
    found = lax.fori_loop(first, last + 1, visit, Bounds(empty, -empty, *jnp.zeros((2, *shape))))
    exits = (low < signal.ts[0]) * 1.0 + (high > signal.ts[-1])
    within = (high >= signal.ts[0]) & (low <= signal.ts[-1])
    is_flat = (exits > 0) & (np.arange(3) > 0).reshape(3, *[1] * len(shape))
    least = jnp.where(is_flat, jnp.minimum(within * found.low, 0.0), found.low)
    most = jnp.where(is_flat, jnp.maximum(within * found.high, 0.0), found.high)
    bends = found.bends + exits * jnp.maximum(-least[1], most[1])
    least, most = (jnp.where(low <= high, x, jnp.nan) for x in (least, most))
    return Bounds(least, most, found.steps, bends)


def interpolant(signal: Piecewise) -> Curve:
    """Its argument is repeated along the last axes, for each entry of its value."""
    once: Any = (..., *[0] * (signal.coefficients.ndim - 2))

    def over(low: Array, high: Array) -> Bounds:
        each: Any = partial(_over_pieces, signal)
        for _ in low[once].shape:
            each = jax.vmap(each, out_axes=Bounds(1, 1, 0, 0))  # type: ignore[arg-type]
        return each(low[once], high[once])

    return Curve(lambda points: signal(points[once]), over)
