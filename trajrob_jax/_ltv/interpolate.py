"""Samples to piecewise polynomials.

A cubic spline is fixed by its slopes mᵢ at the knots. With the widths h and the chords' slopes δ, a
continuous second derivative at knot i means

    hᵢ·mᵢ₋₁ + 2·(hᵢ₋₁ + hᵢ)·mᵢ + hᵢ₋₁·mᵢ₊₁ = 3·(hᵢ·δᵢ₋₁ + hᵢ₋₁·δᵢ).

At each end the first two pieces are one cubic ("not a knot"), as in SciPy's `CubicSpline`, which
the tests compare with. A time that occurs twice ends one spline and starts the next, all in one
tridiagonal system.
"""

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


def interpolate(ts: ArrayLike, values: ArrayLike, kind: Kind = "cubic") -> Piecewise:
    """A differentiable pytree that is a function of time.

    Args:
        ts: Increasing times, which may be uneven. One that occurs twice is a jump, with a
            curve of its own on each side.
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
    return through_samples(times, samples, kind, kept)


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
        slopes, half_width = _spline_slopes(ts, flat), jnp.diff(ts)[:, None] / 2
        left, right = slopes[:-1] * half_width, slopes[1:] * half_width
        square, cube = (right - left) / 4, (right + left) / 4 - half_rise / 2
        terms = [mean - square, half_rise - cube, square, cube]
    coefficients = jnp.stack(terms, 1).reshape(len(ts) - 1, len(terms), *values.shape[1:])
    if kept is not None:
        ts, coefficients = jnp.append(ts[kept], ts[-1]), coefficients[kept]
    # Traced times cannot raise. NaN carries their fault into the result of the analysis.
    fault = jnp.where(jnp.all(jnp.diff(ts) > 0), 0.0, jnp.nan)
    smooth = kind == "cubic" and kept is None
    return Piecewise(ts, coefficients + fault, jnp.asarray(len(ts) - 1, int), smooth)


def _spline_slopes(ts: Vector, values: Matrix) -> Matrix:
    """Slopes at the knots of a not-a-knot spline on each run between repeated times."""
    exists = jnp.pad(jnp.diff(ts) > 0, 3)[:, None]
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
