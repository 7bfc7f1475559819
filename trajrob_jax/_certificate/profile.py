"""How large the state and the costate of the linear worst case are, as time goes on.

Weights that match them make the remainder cost the metric's bound the least.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.types import Matrix, Scalar
from .._family.family import Family
from .._numerics.dense import accumulate, pick
from .._riccati.cut import Observer, Query, RolloutStep
from .._riccati.mixture import Mixture, Replay, Show, fold_mixture

_BINS = 32
# The true worst case differs from the linear one, so each time counts a part of all the others.
_DISTANCES = np.abs(np.arange(_BINS)[:, None] - np.arange(_BINS))
_SMOOTHING = 0.5**_DISTANCES / 3 + 0.1 / _BINS


class Typical(NamedTuple):
    # The mean of the outer product with itself: of (ξ, 1, u), and of the costate of ξ.
    signals: Matrix
    costate: Matrix


def _bin(family: Family, t: Scalar) -> Array:
    share = (t - family.t0) / (family.end - family.t0)
    return jnp.clip((share * _BINS).astype(int), 0, _BINS - 1)


class Profile(NamedTuple):
    moments: Float[Array, "bins entries entries"]

    def at(self, family: Family, t: Scalar) -> Typical:
        both, first = pick(self.moments, _bin(family, t)), family.n + 1 + family.n_u
        return Typical(both[:first, :first], both[first:, first:])


def profile_of(family: Family, mixture: Mixture, replay: Replay) -> Profile:
    def visit(show: Show, _: Query, weight: Scalar, total: Array) -> Array:
        def observe(total: Array, step: RolloutStep) -> Array:
            middle, width = (step.start.t + step.end) / 2, step.end - step.start.t
            point = step.point_at(middle)
            both = jnp.append(point.signals, point.costate)
            squares = weight * width * jnp.outer(both, both)
            return accumulate(total, _bin(family, middle), jnp.where(step.accepted, squares, 0.0))

        return show(Observer(observe, total)).signal.total

    size = 2 * family.n + 1 + family.n_u
    total = fold_mixture(mixture, replay, visit, jnp.zeros((_BINS, size, size)))
    squares = jnp.tensordot(_SMOOTHING, total, 1) * _BINS / (family.end - family.t0)
    return Profile(jnp.where(jnp.isfinite(squares), squares, 0.0))
