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
    # The factor on the linear optimum, and how much of the first guess is added.
    factor: Any
    guess: Any = 0.001
    # A further factor on a single term.
    tilt: Any = 1.0
    # In a later round, the way from the linear optimum to the best lane so far; and that for
    # the single term. NaN keeps the multipliers of the first round.
    way: Any = np.nan
    tilted_way: Any = np.nan
    # As in `Lane`.
    metric_factor: Any = 1.0
    share: Any = 0.03
    idle_horizons: Any = 30.0
    follows: Any = True
    own_share: Any = 0.03


# The remainder uses up a part of each multiplier, so the metric needs larger ones. Near the optimum
# a lane's own ellipsoid is huge, and says little of the sizes of signals. Far from it, the linear
# worst case says little. The last lanes have no metric, and are there for the tube.
_RECIPES = [
    _Recipe(1.002, guess=0.0, way=0.25, idle_horizons=1000),
    _Recipe(1.02, way=0.4),
    _Recipe(1.06, way=0.5, own_share=1e-5),
    _Recipe(1.08, guess=0.01, way=0.55),
    _Recipe(1.2, way=0.8, own_share=1e-5),
    _Recipe(1.25, guess=0.02, way=0.7, idle_horizons=10),
    _Recipe(1.4, way=1.2, own_share=1e-5),
    _Recipe(1.7, guess=0.05, way=0.85, share=0.06, idle_horizons=3, own_share=0.06),
    _Recipe(3.0, guess=0.2, way=0.5, share=0.5, idle_horizons=1, follows=False),
    _Recipe(12.0, guess=1.0, way=0.75, share=0.5, idle_horizons=1, follows=False),
    _Recipe(1.0, metric_factor=0, share=0.06, own_share=1e-3),
    _Recipe(1.0, metric_factor=0, share=0.5, idle_horizons=100, follows=False),
    _Recipe(1.0, guess=0.05, metric_factor=0, share=0.1, idle_horizons=3, own_share=0.1),
    _Recipe(0.0, guess=1.0, metric_factor=0, share=0.7, idle_horizons=0.3, follows=False),
]
# Once for each of the first few terms, if there are several.
_TILTED = [
    _Recipe(1.02, tilt=1.15, way=0.15, tilted_way=1.0),
    _Recipe(1.15, tilt=1.5, way=0.45, tilted_way=1.0, idle_horizons=10),
    _Recipe(1.0, tilt=3.0, metric_factor=0, share=0.5, idle_horizons=10, follows=False),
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
            recipes.own_share,
        )
        P = jnp.einsum("ia,la,ja->lij", L, 1 / (multipliers @ family.initial_weights), L)
        s = multipliers @ jnp.where(steady, 0.0, family.offsets)
        return Lane(M, *map(jnp.asarray, own)), Ellipsoid(P, jnp.zeros(P.shape[:2]), s)
