"""The nominal as the probe sees it, and the small deviations that can really occur along it.

A guard on a flag, a clock or a frozen state may be rested on for ever, since nothing moves it. So
the probe pushes only where a source of deviation reaches. Each source has its own seeded response
of the LTV, which needs no accuracy: any mixture of real responses is a real one.

The sources are w, δd, the initial values of the states that w reaches, and those of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._model.traced import TracedModel
from .._numerics.dense import exponential, path_sum, pick, store
from .._numerics.piecewise import Piecewise
from .._ode.crossings import Log, pseudo_random

SOURCES = 4
Sources = Bool[Array, " sources"]
# Off the round times at which a model does something special.
INSIDE = np.array([0.381966, 0.618034])
# What a jump leaves of an entry below this share is the rounding of zero.
_CANCELLED = 1e-9
# So is an entry of the table below this share of its typical size, as on a sliding stretch.
_ROUNDING = 1e-10
# A response is followed for at most this many of the fastest times in one interval.
_MOST_TIMES = 20
# A state that hardly moves on the nominal has this share of what could flow into it for its size.
_INFLOW = 0.1
# A nominal input below this is the rounding of zero, and says nothing of the size of w.
_NO_INPUT = 1e-12
# The nominal is taken to be off by this many times its estimated error.
_ERRORS = 10
# A crossing within this many gaps of a knot may have been found late.
_LATE = 10


class Nominal(NamedTuple):
    model: TracedModel
    plant: Plant
    fitted: Piecewise
    # The state, as accurately as it is known, and the modes; `None` in discrete time.
    state: Callable[[Scalar], Vector]
    log: Log | None
    # The natural size of each state, and how far it may be off.
    size: Vector
    error: Vector
    # For each source, δx as it leaves the start of each interval and as it arrives at the end.
    responses: Float[Array, "capacity 2 sources x"]
    # The same on arriving at t0.
    first: Float[Array, "sources x"]

    @classmethod
    def of(
        cls,
        model: TracedModel,
        plant: Plant,
        fitted: Piecewise,
        state: Callable[[Scalar], Vector],
        log: Log | None,
        error: Vector,
    ) -> "Nominal":
        terms = fitted.coefficients
        size = _natural_sizes(plant, jnp.abs(terms[:, 0]).max(0))
        if not plant.discrete:
            is_late = jnp.diff(fitted.ts) < _LATE * model.span.gap
            error = _ERRORS * error + 4 * (is_late[:, None] * jnp.abs(terms[:, 1])).max(0)
        reached = likely_to_move(model, plant)
        first = jnp.stack([0 * size, 0 * size, reached * size, ~reached * size])
        first *= pseudo_random(len(size), 0)
        return cls(
            model, plant, fitted, state, log, size, error, _responses(plant, first, size), first
        )

    def arriving(self, k: Index) -> Float[Array, "sources x"]:
        """δx just before the start of interval k."""
        return jnp.where(k > 0, pick(self.responses, jnp.maximum(k - 1, 0))[1], self.first)


def likely_to_move(model: TracedModel, plant: Plant) -> Bool[Array, " x"]:
    """The entries of x0 that are judged apart from the rest: by default, those that w reaches."""
    if model.moved is not None:
        return jnp.asarray(np.isin(np.arange(model.sizes.x), model.moved))
    A, B = (plant.magnitude[place(plant.sizes, name)] != 0 for name in ("A", "Bw"))
    return path_sum(A / (len(A) + 1.0)) @ B.sum(1) > 0


def _natural_sizes(plant: Plant, peak: Vector) -> Vector:
    sizes, rate = plant.sizes, plant.rate + 1 / (plant.t1 - plant.t0)
    A, v = (plant.magnitude[place(sizes, name)] for name in ("A", "vbar"))
    level = v.max(initial=0.0)
    driven = plant.magnitude[: sizes.x, sizes.x + 1 :].sum(1) * jnp.where(
        level > _NO_INPUT, level, 1.0
    )
    size = peak + _INFLOW * path_sum(A / (2 * rate)) @ (peak + driven / rate)
    return jnp.where(size > 0, size, 1.0)


def normalised(deviations: Matrix, size: Vector) -> Matrix:
    """Each row, with its largest entry at that size."""
    return deviations / (jnp.abs(deviations / size).max(-1, keepdims=True) + TINY)


def _responses(plant: Plant, first: Matrix, size: Vector) -> Array:
    table, (n, n_w, n_d, _, _) = plant.table, plant.sizes
    is_w = np.arange(n_w + n_d) < n_w
    inputs, longest = np.stack([is_w, ~is_w, is_w & False, is_w & False]), _MOST_TIMES / plant.rate

    def visit(k: Index, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        leaving, found = state
        if plant.jumps is not None:
            J = pick(plant.jumps.matrices, k)
            terms = jnp.abs(leaving) @ jnp.abs(J).T + jnp.abs(leaving)
            leaving = jnp.where(jnp.abs(leaving @ J.T) > _CANCELLED * terms, leaving @ J.T, 0.0)
        start, end = pick(table.ts, k), pick(table.ts, k + 1)
        rows = table.evaluated_once(k, start + INSIDE[0] * (end - start))[:n]
        rows = jnp.where(jnp.abs(rows) > _ROUNDING * plant.magnitude[:n], rows, 0.0)
        A, kicks = rows[:, :n], (pseudo_random(n_w + n_d, k) * inputs) @ rows[:, n + 1 :].T
        if plant.discrete:
            carried = leaving @ A.T
        else:
            half = exponential(jnp.minimum(end - start, longest) / 2 * A).T
            carried, kicks = leaving @ half @ half, kicks @ half
        # Unequal, so that the two never cancel and leave only their rounding.
        arriving = jnp.nan_to_num(normalised(carried, size) + INSIDE[0] * normalised(kicks, size))
        return arriving, store(found, k, jnp.stack([leaving, arriving]))

    blank = jnp.zeros((len(table.coefficients), 2, SOURCES, n))
    return lax.fori_loop(0, table.count, visit, (first, blank))[1]
