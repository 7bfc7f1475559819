"""What a march has shown of the outputs: for each cell of time, and as a whole.

A step bounds e and δe by polynomials in its own time. Over any part of the step, a polynomial lies
between the least and the largest of its Bernstein coefficients there. So the bounds hold at every
instant, and not only at the ends of steps. A cell keeps the largest |δe|, and the range of e about
a line, so that a thin tube on a fast trajectory stays thin.
"""

from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._model.traced import TracedModel
from .._numerics.dense import pick, store
from .._ode.fit import ORDER

# In continuous time, there are so many equal cells. One more holds the end of the horizon.
CELLS = 2048
# Times that are closer than this share of the horizon count as one.
NEAR = 1e-9
_SHARES = (1 - np.cos(np.linspace(0, np.pi, ORDER))) / 2


def bernstein(shares: np.ndarray, order: int) -> np.ndarray:
    """The Bernstein polynomials, by column, at these shares of a step."""
    k, x = np.arange(order), shares[:, None]
    return [comb(order - 1, j) for j in k] * x**k * (1 - x) ** (order - 1 - k)


def to_bernstein(order: int) -> np.ndarray:
    """From the coefficients of the powers of s ∈ [−1, 1]."""
    shares = (1 - np.cos(np.linspace(0, np.pi, order))) / 2
    return np.linalg.solve(bernstein(shares, order), np.vander(2 * shares - 1, increasing=True))


_FROM_VALUES = np.linalg.inv(bernstein(_SHARES, ORDER))


class View(NamedTuple):
    """The outputs over one step, or at one instant."""

    # Polynomials in s: below e and above it, and then likewise for δe.
    bounds: Float[Array, "order 4 n_e"]
    # Constants below e and above it.
    limits: Float[Array, "2 n_e"]
    # Runs may keep their own clocks. These are the slowest and the fastest, at both ends.
    earliest: Float[Array, " 2"]
    latest: Float[Array, " 2"]
    # ∫ δe² dt over the step.
    energy: Vector


class Cell(NamedTuple):
    width: Vector
    low: Vector
    high: Vector
    # The range of e less slope·(the time since the cell began). The first step sets the slope.
    slope: Vector
    below_line: Vector
    above_line: Vector


class Ranges(NamedTuple):
    """In each cell, e is within `radius` of the line that runs from `start` to `end`."""

    start: Float[Array, "... cells+1 n_e"]
    end: Float[Array, "... cells+1 n_e"]
    radius: Float[Array, "... cells+1 n_e"]

    def narrower(self, other: "Ranges") -> "Ranges":
        is_own = self.radius <= other.radius
        return Ranges(*(jnp.where(is_own, a, b) for a, b in zip(self, other, strict=True)))

    def hull(self, other: "Ranges") -> "Ranges":
        both = np.s_[:2]
        low = jnp.minimum(*(jnp.stack(x[both]) - x.radius for x in (self, other)))
        high = jnp.maximum(*(jnp.stack(x[both]) + x.radius for x in (self, other)))
        middle = jnp.where(jnp.isfinite(high - low), (low + high) / 2, 0.0)
        return Ranges(middle[0], middle[1], (high - low).max(0) / 2)


class Record(NamedTuple):
    cells: Float[Array, "cells+1 6 n_e"]
    energy: Vector
    # The least that each output may be within its window of time, and when.
    least: Vector
    when: Vector

    @classmethod
    def blank(cls, model: TracedModel) -> "Record":
        outputs, empty = model.sizes.e, np.array([0, np.inf, -np.inf, np.nan, np.inf, -np.inf])
        cells = jnp.broadcast_to(empty[:, None], ((model.steps or CELLS) + 1, len(empty), outputs))
        return cls(cells, jnp.zeros(outputs), jnp.full(outputs, jnp.inf), jnp.zeros(outputs))

    def with_view(
        self, model: TracedModel, windows: Matrix, view: View, is_instant: Flag, counts: Flag
    ) -> "Record":
        count, near = len(self.cells) - 1, NEAR * model.span.length
        length = model.span.length / count

        def cell_at(t: Scalar) -> Index:
            return jnp.clip(jnp.floor((t - model.t0) / length), 0, count).astype(int)

        first = jnp.minimum(cell_at(view.earliest[0] + near), count - 1)
        last = jnp.maximum(cell_at(view.latest[1] - near), first)
        at_once = cell_at(view.earliest[0] + length / 2)
        first, last = (jnp.where(is_instant, at_once, k) for k in (first, last))

        def visit(k: Index, record: Record) -> Record:
            begins = model.t0 + k * length
            ends = jnp.minimum(begins + length, model.t1)
            start = jnp.where(k == first, 0.0, _share(view.latest, begins))
            end = jnp.where((k == last) & (k < count), 1.0, _share(view.earliest, ends))
            part = _part(view, start, jnp.maximum(start, end))
            cell = _widened(Cell(*pick(record.cells, k)), part, begins, is_instant)
            least, when = _least(part, windows, is_instant, model.t1, near)
            is_less = least < record.least
            least, when = (
                jnp.where(is_less, least, record.least),
                jnp.where(is_less, when, record.when),
            )
            return Record(store(record.cells, k, jnp.stack(cell)), record.energy, least, when)

        found = lax.fori_loop(first, jnp.where(counts, last + 1, first), visit, self)
        return found._replace(energy=self.energy + jnp.where(counts, view.energy, 0.0))

    def results(self, model: TracedModel, is_proved: Array) -> tuple[Matrix, Ranges]:
        """The widths and the ranges. Where a cell is not proved, they are `inf`."""
        cells, count = Cell(*jnp.moveaxis(self.cells, 1, 0)), len(self.cells) - 1
        rise = jnp.nan_to_num(cells.slope) * model.span.length / count

        def between(low: Matrix, high: Matrix, rise: Matrix) -> Ranges:
            is_known = is_proved[:, None] & jnp.isfinite(high - low)
            middle = jnp.where(is_known, (low + high) / 2, 0.0)
            return Ranges(middle, middle + rise, jnp.where(is_known, (high - low) / 2, jnp.inf))

        sloped = between(cells.below_line, cells.above_line, rise)
        ranges = between(cells.low, cells.high, 0 * rise).narrower(sloped)
        is_seen = is_proved[:, None] & (cells.low < jnp.inf)
        return jnp.where(is_seen, cells.width, jnp.inf), ranges


def _share(times: Vector, t: Scalar) -> Scalar:
    return jnp.clip((t - times[0]) / jnp.maximum(times[1] - times[0], TINY), 0.0, 1.0)


def _part(view: View, start: Scalar, end: Scalar) -> View:
    """Between two shares of the step, with Bernstein coefficients as its `bounds`."""
    s = 2 * (start + (end - start) * _SHARES) - 1
    powers = jnp.stack([s**j for j in range(1, len(view.bounds))], 1)
    points = view.bounds[0] + jnp.tensordot(_FROM_VALUES @ powers, view.bounds[1:], 1)
    points = jnp.where(jnp.isnan(points), np.array([-1, 1, -1, 1])[:, None] * np.inf, points)
    shares = jnp.stack([start, end])
    earliest, latest = (x[0] + (x[1] - x[0]) * shares for x in (view.earliest, view.latest))
    return view._replace(bounds=points, earliest=earliest, latest=latest)


def _widened(cell: Cell, part: View, begins: Scalar, is_instant: Flag) -> Cell:
    low, high, below, above = jnp.moveaxis(part.bounds, 1, 0)
    lag, duration = (part.latest - part.earliest).max(), part.earliest[1] - part.earliest[0]
    own = (low[-1] + high[-1] - low[0] - high[0]) / (2 * duration)
    own = jnp.where(jnp.isfinite(own) & (lag == 0), own, 0.0)
    slope = jnp.where(jnp.isnan(cell.slope) & ~is_instant, own, cell.slope)
    known = jnp.nan_to_num(slope)
    times = part.earliest[0] - begins + duration * np.linspace(0, 1, ORDER)[:, None]
    return Cell(
        width=jnp.maximum(cell.width, jnp.maximum(-below.min(0), above.max(0))),
        low=jnp.minimum(cell.low, jnp.fmax(low.min(0), part.limits[0])),
        high=jnp.maximum(cell.high, jnp.fmin(high.max(0), part.limits[1])),
        slope=slope,
        below_line=jnp.minimum(
            cell.below_line, (low - known * times).min(0) - jnp.abs(known) * lag
        ),
        above_line=jnp.maximum(
            cell.above_line, (high - known * times).max(0) + jnp.abs(known) * lag
        ),
    )


def _least(
    part: View, windows: Matrix, is_instant: Flag, t1: Scalar, near: Scalar
) -> tuple[Vector, Vector]:
    """A jump at an end of a window counts from both sides. The horizon's end has only one."""
    low, start, end = jnp.fmax(part.bounds[:, 0], part.limits[0]), part.earliest[0], part.latest[1]
    opens, closes = windows[:, 0], windows[:, 1]
    touches = (
        (end >= opens - near)
        & (start <= closes + near)
        & (is_instant | (opens < t1) | (end > t1 + near))
    )
    is_brief = end - start <= 2 * near
    # A step that only touches the window counts with that end alone.
    place = np.arange(ORDER)[:, None]
    counts = touches & ((end > opens + near) | (place == ORDER - 1) | is_brief)
    counts &= (start < closes - near) | (place == 0) | is_brief | (part.latest[0] > start)
    low = jnp.where(counts, low, jnp.inf)
    return low.min(0), jnp.clip(start + (end - start) * low.argmin(0) / (ORDER - 1), opens, closes)
