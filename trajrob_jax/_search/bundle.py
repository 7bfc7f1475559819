"""The cuts that a search keeps.

Each is the cost of one real signal, which is affine in the multipliers (see `_riccati/cut.py`):

    a feasible cut      J(α) ≥ objective + slope·α
    a separating cut       0 ≥ objective + slope·α   wherever J(α) is finite.

So the least value that they all allow is a lower bound on the optimum, wherever they were made.
Each has an estimate of its error, by which `plan` lowers it for a proof.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.types import TINY, Index, Scalar
from .._family.family import Family
from .._numerics.dense import select, store
from .._riccati.cut import Cut, CutSignal, Query

# The discrepancy of a cut estimates its error; this many times it is allowed for.
SAFETY = 3.0
# A proof needs at most m + 1 cuts. The others keep the centre from returning where it has been.
_SPARE_CUTS, _CUTS_PER_MULTIPLIER = 24, 6
# The most moments that are kept for the next member of a sweep: 8 MB.
_MOST_MOMENTS = 2**20
# Slopes that agree to this share of their terms are the same cut.
_SAME_SLOPE = 1e-9
# Integration error can explain no larger tilt than this.
_MOST_TILT = 1e-2
# Keeps the second-order error of the table finite where the value is near zero.
_MOST_ERROR_SHARE = 1e3


class Bundle(NamedTuple):
    """Room for a fixed number of cuts. Each field has a row for each."""

    queries: Query
    used: Bool[Array, " cuts"]
    feasible: Bool[Array, " cuts"]
    objectives: Float[Array, " cuts"]
    slopes: Float[Array, "cuts m"]
    sizes: Float[Array, "cuts m"]
    # A proof lowers each cut by its error. To steer, each is lifted to reach its query.
    errors: Float[Array, " cuts"]
    lifts: Float[Array, " cuts"]
    # How far a separating rollout cuts beyond its query. Once a point is feasible this is
    # given up, so that the cuts of the proof come from near the optimum, as its gradient needs.
    depths: Float[Array, " cuts"]
    # What the slope of a separating cut lacks, as a share of its size, to reach its query.
    tilts: Float[Array, " cuts"]
    # Infinite for the newest cut.
    relevance: Float[Array, " cuts"]
    # The signal behind each cut. Wide blocks on many segments have too many moments to keep.
    moments: Float[Array, "cuts segments z z"]
    zetas: Float[Array, "cuts _"]
    first_costates: Float[Array, "cuts _"]
    impulsive: Bool[Array, " cuts"]

    @classmethod
    def empty(cls, family: Family, rows: int | None = None) -> "Bundle":
        """By default, with room for one search."""
        rows = rows or _SPARE_CUTS + _CUTS_PER_MULTIPLIER * family.m

        def zeros(*shape: int, zero: Any = 0.0) -> Any:
            return np.broadcast_to(zero, (rows, *shape))

        column, table, none = zeros(), zeros(family.m), zeros(zero=False)
        moments = zeros(len(family.boundaries) - 1, *family.forms.shape[1:])
        return cls(
            queries=Query(table, column, column, column, column),
            used=none,
            feasible=none,
            objectives=column,
            slopes=table,
            sizes=table,
            errors=column,
            lifts=column,
            depths=column,
            tilts=column,
            relevance=column,
            moments=moments if keeps_moments(family) else moments[:, :0],
            zetas=zeros(family.initial.shape[1]),
            first_costates=zeros(family.n * bool(family.initial.size)),
            impulsive=none,
        )

    def add(self, query: Query, cut: Cut, signal: CutSignal, keep: Index) -> tuple["Bundle", Index]:
        """Put a cut in place of the least relevant one, other than `keep`."""
        protected = np.arange(len(self.used)) == keep
        row = jnp.argmin(jnp.where(protected, jnp.inf, jnp.where(self.used, self.relevance, -1.0)))
        # Where J is affine the same cut comes again, and a copy would only bias the centre.
        same = (jnp.abs(self.slopes - cut.slope) <= _SAME_SLOPE * cut.size).all(1) & ~protected
        same &= self.feasible & cut.feasible & (self.objectives == cut.objective)
        row = jnp.where(same.any(), jnp.argmax(same), row)
        at_query = query.metric_factor * cut.objective + cut.slope @ query.multipliers
        short = jnp.maximum(-at_query, 0.0) * cut.separates
        entry = Bundle(
            queries=query,
            used=jnp.asarray(True),
            feasible=cut.feasible,
            objectives=cut.objective,
            slopes=cut.slope,
            sizes=cut.size,
            errors=error_of(cut),
            lifts=jnp.where(cut.feasible, cut.value - at_query, short)
            + (query.metric_factor - 1) * cut.objective,
            depths=jnp.maximum(at_query, 0.0) * ~(cut.feasible | cut.impulsive),
            tilts=jnp.minimum(short / (cut.size @ jnp.abs(query.multipliers) + TINY), _MOST_TILT),
            relevance=jnp.full((), jnp.inf),
            moments=signal.moments[: self.moments.shape[1]],
            zetas=signal.zeta,
            first_costates=signal.first_costate[: self.first_costates.shape[1]],
            impulsive=cut.impulsive,
        )
        entry = select(cut.failed | cut.floor_too_high, jax.tree.map(jnp.zeros_like, entry), entry)
        return jax.tree.map(lambda buffer, value: store(buffer, row, value), self, entry), row


def keeps_moments(family: Family) -> bool:
    entries = (len(family.boundaries) - 1) * family.forms.shape[1] ** 2
    return (_SPARE_CUTS + _CUTS_PER_MULTIPLIER * family.m) * entries <= _MOST_MOMENTS


def error_of(cut: Cut) -> Scalar:
    """How far the cut's value may be off, by integration and by the plant's table."""
    # The table's error is known to first order. Allow for the second where it is not small.
    share = jnp.minimum(cut.table_error / (jnp.abs(cut.value) + TINY), _MOST_ERROR_SHARE)
    return SAFETY * cut.discrepancy + cut.table_error * (1 + jnp.where(cut.feasible, share, 0.0))
