"""Samples to piecewise polynomials.

A cubic spline is fixed by its slopes mᵢ at the knots. With the widths h and the chords' slopes δ, a
continuous second derivative at knot i means

    hᵢ·mᵢ₋₁ + 2·(hᵢ₋₁ + hᵢ)·mᵢ + hᵢ₋₁·mᵢ₊₁ = 3·(hᵢ·δᵢ₋₁ + hᵢ₋₁·δᵢ).

At each end the first two pieces are one cubic ("not a knot"), as in SciPy's `CubicSpline`, which
the tests compare with. A time that occurs twice ends one spline and starts the next, all in one
tridiagonal system. So do two close times around a step, as a variable-step solver logs it: a spline
through both would overshoot by the height of the step times the ratio of the widths.
"""

import warnings
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.types import Matrix, Vector
from .._numerics.dense import select
from .._numerics.piecewise import Piecewise

Kind = Literal["cubic", "linear", "hold"]
KINDS = ("cubic", "linear", "hold")


# An interval brackets a step if it is below the first share of a neighbour, and so many times as
# steep as both; or below the last share, where its slope is mostly rounding.
_NARROW, _STEEP, _HAIRLINE = 1e-3, 30.0, 1e-9
# A spline is wild if it leaves its chords by so many times the range of the samples. That takes
# neighbouring intervals that differ by the second factor.
_WILD, _UNEVEN = 1.0, 5.0


def interpolate(ts: ArrayLike, values: ArrayLike, kind: Kind = "cubic") -> Piecewise:
    """A differentiable pytree that is a function of time.

    Args:
        ts: Increasing times, which may be uneven. One that occurs twice is a jump, with a
            curve of its own on each side. So is a step between two times that are very close.
        values: One value of any shape for each time, with time on the first axis.
        kind: `"cubic"` (a not-a-knot spline), `"linear"`, or `"hold"` (each value lasts
            until the next time, and the last may be left out).

    Returns:
        A callable of a time or of an array of times. Outside `ts` it holds the nearer end
        value. A `Model` that reads it sees every sample.
    """
    checks.require_choice("kind", kind, KINDS)
    (times, kept), samples = as_stamps(ts), checks.as_finite("values", values)
    if kind == "hold":
        samples = with_last_held(samples, len(times))
    if samples.shape[:1] != times.shape:
        raise ValueError(
            f"`values` must have one entry for each of the {len(times)} times on its first "
            f"axis, got shape {samples.shape}."
        )
    if kind == "hold":  # One more interval, for the last value.
        times = jnp.append(times, times[-1] + jnp.diff(times).max())
        samples = jnp.concatenate([samples, samples[-1:]])
        kept = None if kept is None else jnp.append(kept, len(times) - 2)
    signal = through_samples(times, samples, kind, kept)
    warn_if_wild(times, signal)
    return signal


def warn_if_wild(ts: Vector, signal: Piecewise) -> None:
    """If a cubic through uneven samples swings far beyond all of them."""
    if checks.is_traced(signal) or signal.coefficients.shape[1] != 4:
        return
    widths = np.diff(ts)[np.diff(ts) > 0]
    if not np.any(np.abs(np.diff(np.log(widths))) > np.log(_UNEVEN)):
        return
    terms = np.asarray(signal.coefficients)[: int(signal.count)].reshape(len(widths), 4, -1)
    ends = np.concatenate([terms.sum(1), terms[:, ::2].sum(1) - terms[:, 1::2].sum(1)])
    swings = np.abs(terms[:, 2:]).sum(1) > _WILD * np.ptp(ends, axis=0) + 1e-9 * np.abs(ends).max(0)
    if swings.any():
        warnings.warn(
            f"The cubic spline swings far beyond the samples after t = "
            f"{np.asarray(signal.ts)[swings.any(1).argmax()]:.6g}, because they are so unevenly "
            'spaced. Interpolate with "linear", or give the time of a jump twice.',
            stacklevel=3,
        )


def as_stamps(ts: ArrayLike) -> tuple[Vector, Array | None]:
    """The times, and if one is repeated, the intervals that have a width."""
    times = checks.as_times("ts", ts, repeats=True)
    if checks.is_traced(times) or np.diff(times).all():
        return times, None
    return times, jnp.asarray(np.flatnonzero(np.diff(times)))


def with_last_held(values: Array, count: int) -> Array:
    """One value for each time, from one for each interval."""
    short = values.shape[:1] == (count - 1,)
    return jnp.concatenate([values, values[-1:]]) if short else values


@partial(jax.jit, static_argnames="kind")
def through_samples(ts: Vector, values: Array, kind: Kind, kept: Array | None = None) -> Piecewise:
    """The interpolant of samples that have been checked. `kept` is from `as_stamps`."""
    flat = values.reshape(len(ts), -1)
    mean, half_rise = (flat[1:] + flat[:-1]) / 2, (flat[1:] - flat[:-1]) / 2
    if kind == "hold":
        terms = [flat[:-1]]
    elif kind == "linear":
        terms = [mean, half_rise]
    else:
        is_step = _steps(ts, flat)[:, None]
        slopes, half_width = _spline_slopes(ts, flat, ~is_step[:, 0]), jnp.diff(ts)[:, None] / 2
        left, right = (
            jnp.where(is_step, half_rise, x * half_width) for x in (slopes[:-1], slopes[1:])
        )
        square, cube = (right - left) / 4, (right + left) / 4 - half_rise / 2
        terms = [mean - square, half_rise - cube, square, cube]
    coefficients = jnp.stack(terms, 1).reshape(len(ts) - 1, len(terms), *values.shape[1:])
    if kept is not None:
        ts, coefficients = jnp.append(ts[kept], ts[-1]), coefficients[kept]
    # Traced times cannot raise. NaN carries their fault into the result of the analysis.
    fault = jnp.where(jnp.all(jnp.diff(ts) > 0), 0.0, jnp.nan)
    smooth = kind == "cubic" and kept is None
    return Piecewise(ts, coefficients + fault, jnp.asarray(len(ts) - 1, int), smooth)


def _steps(ts: Vector, values: Matrix) -> Array:
    """The intervals that are jumps, and get a straight line."""
    widths, rises = jax.lax.stop_gradient((jnp.diff(ts), jnp.abs(jnp.diff(values, axis=0))))
    around = jnp.pad(widths, 1)
    wider = jnp.maximum(around[:-2], around[2:])
    chords = jnp.pad(jnp.where(widths[:, None] > 0, rises / widths[:, None], 0.0), ((1, 1), (0, 0)))
    is_steep = (chords[1:-1] > _STEEP * jnp.maximum(chords[:-2], chords[2:])).any(1)
    return (widths <= _HAIRLINE * wider) | ((widths < _NARROW * wider) & is_steep)


def _spline_slopes(ts: Vector, values: Matrix, is_smooth: Array) -> Matrix:
    """Slopes at the knots of a not-a-knot spline on each run of smooth intervals."""
    exists = jnp.pad(is_smooth, 3)[:, None]
    widths = jnp.where(exists, jnp.pad(jnp.diff(ts), 3)[:, None], 1.0)
    chords = jnp.pad(jnp.diff(values, axis=0), ((3, 3), (0, 0))) / widths

    def beside(side: int) -> list[tuple[Array, Array, Array]]:
        """The first three intervals on that side of each knot."""
        starts = (3, 4, 5) if side > 0 else (2, 1, 0)
        return [tuple(x[i : i + len(ts)] for x in (exists, widths, chords)) for i in starts]  # type: ignore[misc]

    def end_row(side: int) -> tuple[Array, Array, Array]:
        """The weights of the slope at an end and of the next one, and what they sum to."""
        (_, near, first), (two, far, second), (three, _, _) = beside(side)
        both = near + far
        cubic = far, both, ((near + 2 * both) * far * first + near**2 * second) / both
        parabola, line = (near, near, 2 * near * first), (near, 0 * near, near * first)
        return select(two & three, cubic, select(two, parabola, line))

    # For each side of a knot: whether there is an interval, its width, and its chord's slope.
    left, before, falling = beside(-1)[0]
    right, after, rising = beside(1)[0]
    own, above, start = end_row(1)
    last, below, end = end_row(-1)
    inner = after, 2 * (before + after), before, 3 * (after * falling + before * rising)
    ends = select(right, (0 * own, own, above, start), (below, last, 0 * own, end))
    *bands, sums = select(left & right, inner, ends)
    lower, middle, upper = (band[:, 0] for band in bands)
    return jax.lax.linalg.tridiagonal_solve(lower, middle, upper, sums)
