"""Which multipliers the lanes get. Any choice is valid, and all lanes share the smallest box."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.types import Matrix, Vector
from .._family.family import Family
from .._question.problem import Question
from .._question.sources import Disturbances, count_disturbances, count_initial_multipliers
from .ellipsoids import Ellipsoid, Lane


class _Recipe(NamedTuple):
    # The factor on the linear optimum, a further one on a single term, and how much of the
    # first guess is added.
    factor: Any
    tilt: Any
    guess: Any
    # In a later round, the way from the linear optimum to the best lane so far; and that for
    # the single term. NaN keeps the multipliers of the first round.
    way: Any
    tilted_way: Any
    # As in `Lane`.
    metric_factor: Any
    share: Any
    idle_horizons: Any
    follows: Any


# The remainder uses up a part of each multiplier, so the metric needs larger ones.
_RECIPES = [
    _Recipe(1.002, 1.0, 0.0, 0.25, 0, 1, 0.03, 1000, True),
    _Recipe(1.02, 1.0, 0.001, 0.4, 0, 1, 0.03, 30, True),
    _Recipe(1.08, 1.0, 0.01, 0.55, 0, 1, 0.03, 30, True),
    _Recipe(1.25, 1.0, 0.02, 0.7, 0, 1, 0.03, 10, True),
    _Recipe(1.7, 1.0, 0.05, 0.85, 0, 1, 0.06, 3, True),
    _Recipe(3.0, 1.0, 0.2, 0.5, 0, 1, 0.5, 1, False),
    _Recipe(12.0, 1.0, 1.0, 0.75, 0, 1, 0.5, 1, False),
    _Recipe(1.0, 1.0, 0.001, np.nan, 0, 0, 0.5, 100, False),
    _Recipe(1.0, 1.0, 0.05, np.nan, 0, 0, 0.1, 3, True),
    _Recipe(0.0, 1.0, 1.0, np.nan, 0, 0, 0.7, 0.3, False),
]
# Once for each of the first few terms, if there are several.
_TILTED = [
    _Recipe(1.02, 1.15, 0.001, 0.15, 1.0, 1, 0.03, 30, True),
    _Recipe(1.15, 1.5, 0.001, 0.45, 1.0, 1, 0.03, 10, True),
    _Recipe(1.0, 3.0, 0.001, np.nan, np.nan, 0, 0.5, 10, False),
]
_MOST_TERMS = 4


class Lanes:
    """A term is a block, the disturbance or the initial set.

    Args:
        optimum: The multipliers of the linear problem, or NaN if it has none.
        guess: The search's first guess at them.
    """

    def __init__(self, family: Family, question: Question, optimum: Vector, guess: Vector):
        self._family, self._question = family, question
        peaks, norms = count_disturbances(question.disturbance)
        sets = peaks, *[1] * norms, count_initial_multipliers(question.initial)
        counts = [block._layout.m for block in question.blocks] + [n for n in sets if n]
        self._term = np.repeat(np.arange(len(counts)), counts)
        varied = np.unique(self._term)[: _MOST_TERMS * (len(set(self._term)) > 1)]
        singled = np.array([*[-1] * len(_RECIPES), *np.repeat(varied, len(_TILTED))])
        self._tilted = singled[:, None] == self._term
        self._recipes = _Recipe(*np.array([*_RECIPES, *_TILTED * len(varied)], float).T)
        self._optimum = jnp.where(jnp.isfinite(optimum).all(), optimum, guess)
        if family.m:
            guess *= jnp.max(family.cone.size(self._optimum) / family.cone.size(guess))
        factors = self._recipes.factor[:, None] * self._recipes.tilt[:, None] ** self._tilted
        self.first: Matrix = factors * self._optimum + jnp.outer(self._recipes.guess, guess)

    def toward(self, best: Vector) -> Matrix:
        """The multipliers of a later round."""
        way = np.where(self._tilted, self._recipes.tilted_way[:, None], self._recipes.way[:, None])
        return jnp.where(np.isnan(way), self.first, self._optimum + way * (best - self._optimum))

    def start(self, multipliers: Matrix) -> tuple[Lane, Ellipsoid]:
        family, question, recipes = self._family, self._question, self._recipes
        # A bound at each instant is a budget that is paid out as time passes.
        steady, rates = np.zeros(family.m, bool), jnp.zeros(family.m)
        disturbances = Disturbances.of(question.disturbance, family.plant.sizes.d)
        if disturbances.peaks:
            steady = self._term == len(question.blocks)
            rates = disturbances.sizes[: disturbances.peaks] ** 2 @ np.eye(family.m)[steady]
        M, L = jnp.tensordot(multipliers, family.forms, 1), family.initial
        own = (
            recipes.metric_factor,
            multipliers @ rates,
            recipes.share,
            recipes.idle_horizons,
            recipes.follows,
        )
        P = jnp.einsum("ia,la,ja->lij", L, 1 / (multipliers @ family.initial_weights), L)
        s = multipliers @ jnp.where(steady, 0.0, family.offsets)
        return Lane(M, *map(jnp.asarray, own)), Ellipsoid(P, jnp.zeros(P.shape[:2]), s)
