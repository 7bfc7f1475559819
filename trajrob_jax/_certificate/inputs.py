"""Bounds on the inputs w and δd at each instant, where the question gives any."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from .._base.types import Matrix, Vector
from .._enclosure.interval import times
from .._model.traced import TracedModel
from .._question.problem import Question
from .._question.sources import Disturbances, count_disturbances


class PeakGains(NamedTuple):
    """|w| ≤ gains·|v|, for the entries where that `holds`."""

    gains: Matrix
    holds: np.ndarray
    # In discrete time, the energy of the earlier v may add to it.
    remembers: np.ndarray

    @classmethod
    def of(cls, model: TracedModel, question: Question) -> "PeakGains":
        parts, holds, remembers = [], [np.zeros(0, bool)], [np.zeros(0, bool)]
        for block in question.blocks:
            layout, peak = block._layout, block._peak_gain()
            usable = peak is not None and (bool(model.steps) or not peak.remembers)
            parts.append(peak.gain if peak and usable else jnp.zeros((layout.n_w, layout.n_v)))
            holds.append(np.full(layout.n_w, usable))
            remembers.append(np.full(layout.n_w, bool(peak and peak.remembers)))
        gains = block_diag(*parts) if parts else jnp.zeros((0, model.sizes.v))
        return cls(gains, np.concatenate(holds), np.concatenate(remembers))

    def bound(self, v: Vector, past: Vector) -> Vector:
        """On |w|, from that on |v| and on the sum of v² over the earlier steps."""
        saved = jnp.where(self.remembers, jnp.sqrt(times(self.gains**2, past).sum(1)), 0.0)
        return jnp.where(self.holds, times(self.gains, v).sum(1) + saved, jnp.inf)


def disturbance_bounds(model: TracedModel, question: Question) -> Vector:
    if question.disturbance is None:
        return jnp.zeros(model.sizes.d)
    given = Disturbances.of(question.disturbance, model.sizes.d)
    # In discrete time, a norm bounds each step too.
    return jnp.where(given.is_peak | bool(model.steps), given.sizes @ given.covers, jnp.inf)


def has_bounded_inputs(model: TracedModel, question: Question) -> bool:
    steady = bool(model.steps) or not count_disturbances(question.disturbance)[1]
    return steady and all(
        (peak := block._peak_gain()) is not None and (bool(model.steps) or not peak.remembers)
        for block in question.blocks
    )
