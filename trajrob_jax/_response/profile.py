"""A first profile for the multipliers of peaks, where there are blocks too.

For any positive λ(t), a peak gives ∫ λ·(peak² − δd²) dt ≥ 0, and so the bound
peak·√(∫ λ dt · ∫ h²/λ dt). That is the exact peak·∫ |h| dt if λ ∝ |h|. On a segment where λ is
constant, the best is the root mean square of h, and the excess goes as the cube of its length. Here
h is that of the loop without its blocks.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import TINY, Matrix, Scalar, Vector
from .._question.sources import Profile
from .adjoint import march_costate
from .linear import Linear
from .march import Accuracy, part_at, value_at

# With these, the excess is about 0.5% where h has 16 lobes of one size.
SEGMENTS = 256
# The samples of h that place the segments, and those in each segment.
_SAMPLES, _IN_A_SEGMENT = 1024, (np.arange(6) + 0.5) / 6
# This share of the segments is spread evenly, since blocks may make h last longer. For that too,
# no weight is below this share of the mean.
_EVEN, _LEAST_WEIGHT = 0.25, 0.05
_TOLERANCE, _FLOOR = 1e-4, 1e-3


def normalised(profile: Profile, least: float) -> Profile:
    """With a mean of 1 over time, and then at least `least`."""
    weights = profile.weights / (profile.weights @ jnp.diff(profile.shares) + TINY)[:, None]
    weights = jnp.where(jnp.isfinite(weights), weights, 1.0)
    return profile._replace(weights=jnp.maximum(weights, least))


def first_profile(problem: Linear) -> Profile:
    plant, peaks = problem.plant, problem.disturbances.peaks
    marched = march_costate(problem, Accuracy(jnp.array(_TOLERANCE), jnp.array(_FLOOR)))
    path, length = marched.total[0], problem.end - plant.t0

    def response(shares: Vector) -> Matrix:
        def at(t: Scalar) -> Vector:
            rows = part_at(
                plant, plant.table.locate(t), t, (slice(0, plant.sizes.x), problem.d_columns)
            )
            return (value_at(path.step_at(t, -1), t) @ rows)[:peaks]

        return jnp.nan_to_num(lax.map(at, plant.t0 + length * shares))

    # The steps of the costate are short where it changes.
    steps = jnp.linspace(path.used, 0, _SAMPLES + 1)
    edges = (-jnp.interp(steps, jnp.arange(len(path.clock)), path.clock) - plant.t0) / length
    sizes = jnp.abs(response((edges[1:] + edges[:-1]) / 2)) @ problem.disturbances.sizes[:peaks]
    spent = jnp.append(0.0, jnp.cumsum(jnp.cbrt(sizes + TINY) * jnp.diff(edges)))
    even = jnp.linspace(0, 1, SEGMENTS + 1)
    shares = jnp.interp(even, _EVEN * edges + (1 - _EVEN) * spent / spent[-1], edges)
    shares = jnp.where(jnp.isfinite(shares).all() & ~marched.failed, shares, even)
    shares = shares.at[0].set(0.0).at[-1].set(1.0)
    if plant.discrete:
        shares = jnp.where(length > 0, jnp.round(shares * length) / length, shares)
    h = response((shares[:-1, None] + jnp.diff(shares)[:, None] * _IN_A_SEGMENT).ravel())
    weights = jnp.sqrt((h**2).reshape(SEGMENTS, -1, peaks).mean(1)).T
    return normalised(Profile(shares, weights), _LEAST_WEIGHT)
