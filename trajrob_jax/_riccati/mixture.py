"""The worst case as a weighted sum of signals, which can be shown to an observer one by one.

Signals are too large to keep for every cut. That of a cut is found again by asking its query.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._family.scales import Scales
from .._numerics.dense import pick, top_eigenpair
from .cut import CutSignal, Observer, Query
from .oracle import ask

T = TypeVar("T")
# A signal with less than this share of a mixture's cost changes no gradient by 1%.
LEAST_SHARE = 2e-4


class Energies(NamedTuple):
    """What is small enough to keep of each signal, as in a `Cut` and its `CutSignal`."""

    feasible: Array
    impulsive: Array
    # They have no segments if there were too many to keep.
    moments: Array
    zetas: Matrix
    # They have no entries without an initial set.
    first_costates: Matrix


class Mixture(NamedTuple):
    """The queries behind some signals, stacked, and a weight for each. Most weights are zero."""

    queries: Query
    weights: Vector
    # The weighted mean of the feasible queries: the best estimate of the optimal λ.
    optimum: Vector
    # The ζ of the initial state that they mostly start from.
    zeta: Vector
    energies: Energies | None = None


class Witness(NamedTuple):
    """One signal. The flags are those of a `Cut`."""

    feasible: Flag
    impulsive: Flag
    signal: CutSignal


# Shows the signal of a row of a mixture, which has that query, to an observer.
Replay = Callable[[Index, Query, Observer], Witness]
Show = Callable[[Observer], Witness]


def asking_again(family: Family, scales: Scales) -> Replay:
    """It takes one RDE for each signal."""

    def replay(_: Index, query: Query, observer: Observer) -> Witness:
        cut, signal = ask(family, scales, query, observer)
        return Witness(cut.feasible, cut.impulsive, signal)

    return replay


def fold_mixture(
    mixture: Mixture, replay: Replay, visit: Callable[[Show, Query, Scalar, T], T], total: T
) -> T:
    """Apply `visit` to each signal that has a weight."""

    def next_signal(state: tuple[Vector, T]) -> tuple[Vector, T]:
        weights, total = state
        row = jnp.argmax(weights)
        query = jax.tree.map(lambda column: pick(column, row), mixture.queries)
        total = visit(partial(replay, row, query), query, pick(weights, row), total)
        return weights * (np.arange(len(weights)) != row), total

    start = mixture.weights, total
    return lax.while_loop(lambda state: (state[0] > 0).any(), next_signal, start)[1]


def leading_start(zetas: Matrix, weights: Vector, feasible: Array | np.ndarray) -> Vector:
    """A separating signal has no sign, so this is the principal axis, turned toward the mean."""
    if not zetas.shape[1]:
        return jnp.zeros(0)
    axis = top_eigenpair(zetas.T @ (weights[:, None] * zetas), jnp.ones(zetas.shape[1]))[1]
    return jnp.where((weights * feasible) @ zetas @ axis < 0, -axis, axis)
