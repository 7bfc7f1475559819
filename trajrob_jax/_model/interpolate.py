"""Samples to piecewise polynomials."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.piecewise import Piecewise
from .._base.types import Matrix, Vector

Kind = Literal["cubic", "linear", "hold"]
KINDS = ("cubic", "linear", "hold")


def interpolate(ts: ArrayLike, values: ArrayLike, kind: Kind = "cubic") -> Piecewise:
    """A differentiable pytree that is a function of time.

    Args:
        ts: Strictly increasing times, which may be uneven.
        values: One value of any shape for each time, with time on the first axis.
        kind: `"cubic"` (a not-a-knot spline), `"linear"`, or `"hold"` (each value lasts
            until the next time).

    Returns:
        A callable of a time or of an array of times. Outside `ts` it holds the nearer end
        value. As `d` of a `Model`, or inside its `args`, its knots are known to the model.
    """
    checks.require_choice("kind", kind, KINDS)
    times = checks.as_times("ts", ts)
    samples = checks.as_finite("values", values)
    if samples.shape[:1] != times.shape:
        raise ValueError(
            f"`values` must have one entry for each of the {len(times)} times on its first "
            f"axis, got shape {samples.shape}."
        )
    if kind == "hold":  # One more interval, for the last value.
        times = jnp.append(times, 2 * times[-1] - times[-2])
        samples = jnp.concatenate([samples, samples[-1:]])
    return through_samples(times, samples, kind)


@partial(jax.jit, static_argnames="kind")
def through_samples(ts: Vector, values: Array, kind: Kind) -> Piecewise:
    flat = values.reshape(len(ts), -1)
    mean, half_rise = (flat[1:] + flat[:-1]) / 2, (flat[1:] - flat[:-1]) / 2
    if kind == "hold":
        terms = [flat[:-1]]
    elif kind == "linear":
        terms = [mean, half_rise]
    else:
        slopes, half_width = _spline_slopes(ts, flat), jnp.diff(ts)[:, None] / 2
        left, right = slopes[:-1] * half_width, slopes[1:] * half_width
        square, cube = (right - left) / 4, (right + left) / 4 - half_rise / 2
        terms = [mean - square, half_rise - cube, square, cube]
    # Traced times cannot raise. NaN carries their fault into the result of the analysis.
    fault = jnp.where(jnp.all(jnp.diff(ts) > 0), 0.0, jnp.nan)
    coefficients = jnp.stack(terms, 1).reshape(len(ts) - 1, len(terms), *values.shape[1:])
    return Piecewise(ts, coefficients + fault, jnp.asarray(len(ts) - 1, int))


def _spline_slopes(ts: Vector, values: Matrix) -> Matrix:
    """Slopes at the knots of the C² spline whose first two and last two pieces are one cubic."""
    h = jnp.diff(ts)
    chord = jnp.diff(values, axis=0) / h[:, None]
    if len(ts) == 2:
        return jnp.concatenate([chord, chord])
    if len(ts) == 3:
        middle = (h[1] * chord[0] + h[0] * chord[1]) / (h[0] + h[1])
        return jnp.stack([2 * chord[0] - middle, middle, 2 * chord[1] - middle])

    def end_row(near: int, far: int) -> Matrix:
        both = h[near] + h[far]
        return (((h[near] + 2 * both) * h[far] * chord[near] + h[near] ** 2 * chord[far]) / both)[
            None
        ]

    zero = jnp.zeros(1)
    inner = 3 * (h[1:, None] * chord[:-1] + h[:-1, None] * chord[1:])
    return jax.lax.linalg.tridiagonal_solve(
        jnp.concatenate([zero, h[1:], h[-1:] + h[-2:-1]]),
        jnp.concatenate([h[1:2], 2 * (h[:-1] + h[1:]), h[-2:-1]]),
        jnp.concatenate([h[:1] + h[1:2], h[:-1], zero]),
        jnp.concatenate([end_row(0, 1), inner, end_row(-1, -2)]),
    )
