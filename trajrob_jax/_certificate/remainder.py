"""How far a model departs from its linearisation, inside a box about its nominal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._base import checks
from .._base.types import Flag, Matrix, Scalar, Vector
from .._enclosure import forms
from .._enclosure.forms import Form, Level, Region, Value, head, times
from .._enclosure.interpreter import enclose
from .._enclosure.interval import Interval
from .._enclosure.kinks import choose
from .._family.family import Family
from .._model.traced import TracedModel
from .._numerics.dense import solve_general, take_columns
from .._question.problem import Question
from .._question.sources import Disturbances, count_disturbances


class Passage(NamedTuple):
    """The nominal over a span of time."""

    middle: Scalar
    half: Scalar
    # The state at the middle, how far it moves from there, and its rate.
    x: Vector
    travel: Vector
    rate: Interval
    # How far the true nominal may be from this one.
    error: Vector

    @classmethod
    def instant(cls, t: Scalar, x: Vector, error: Vector) -> "Passage":
        return cls(t, jnp.zeros(()), x, 0 * x, Interval(0 * x, 0 * x), error)


class Remainder(NamedTuple):
    """|r| ≤ gains·|(ξ, 1, u)|, for ẋ (or the next x), v and e in turn."""

    gains: Matrix
    # Bounds on |u| and on |v| at each instant, or `inf`.
    inputs: Vector
    v: Vector
    # Whether v, and e, have a remainder at all.
    curved: tuple[bool, bool]

    def size(self, states: Vector) -> Vector:
        """A bound on |r|, given one on |δx|."""
        spare = self.gains.shape[1] - len(states) - 1 - len(self.inputs)
        radii = jnp.concatenate([states, np.zeros(spare), np.ones(1), self.inputs])
        return times(self.gains, radii).sum(1)

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.gains).all()

    @property
    def needs_bounded_input(self) -> Flag:
        first = self.gains.shape[1] - len(self.inputs)
        finite = jnp.isfinite(self.gains).all(0)
        return finite[:first].all() & (~finite[first:] & jnp.isinf(self.inputs)).any()


def _variable(region: Region, at: Passage) -> Form:
    n = len(at.x)
    top = head(at.x, at.error, Interval(at.x, at.travel + at.error + region.states))
    slopes = Interval(jnp.eye(region.n_z, n), jnp.zeros((region.n_z, n)))
    return Form.stacked([top, at.rate.at(None), slopes], Level.affine, False)


def _outputs(model: TracedModel, family: Family, at: Passage, region: Region) -> list[Form]:
    n_x, n_w = model.sizes.x, model.sizes.w
    places = [column - n_x - 1 for column in family.inputs if column >= 0]
    slopes = np.zeros((region.rows(Level.affine), n_w + checks.MAX_CHANNELS))
    slopes[len(slopes) - len(places) + np.arange(len(places)), places] = 1.0

    def input_of(rows: np.ndarray) -> Value:
        exact = Interval(jnp.asarray(rows), jnp.zeros(rows.shape))
        return Form(exact, Level.affine, True) if rows.any() else jnp.zeros(rows.shape[1])

    time: Value = at.middle
    if not model.steps:
        rows = jnp.stack([at.middle, at.middle, 1.0]), jnp.stack([0.0, at.half, 0.0])
        time = Form(Interval(*rows), Level.timed)
    inputs = input_of(slopes[:, :n_w]), input_of(slopes[:, n_w:])
    return enclose(model.flow, region, time, _variable(region, at), *inputs)[:3]


def peak_gains(question: Question, discrete: bool) -> tuple[list[Array], np.ndarray, np.ndarray]:
    """For each block the Γ with |w| ≤ Γ·|v|; and for each entry of w, whether that holds at all,
    and whether the energy of the past adds to it."""
    parts, holds, remembers = [], [np.zeros(0, bool)], [np.zeros(0, bool)]
    for block in question.blocks:
        layout, peak = block._layout, block._peak_gain()
        usable = peak is not None and (discrete or not peak.remembers)
        parts.append(peak.gain if peak and usable else jnp.zeros((layout.n_w, layout.n_v)))
        holds.append(np.full(layout.n_w, usable))
        remembers.append(np.full(layout.n_w, bool(peak and peak.remembers)))
    return parts, np.concatenate(holds), np.concatenate(remembers)


def has_bounded_inputs(question: Question, discrete: bool) -> bool:
    steady = discrete or not count_disturbances(question.disturbance)[1]
    return steady and bool(peak_gains(question, discrete)[1].all())


def _input_bounds(
    model: TracedModel, family: Family, question: Question, at: Passage, box: Vector, past: Vector
) -> tuple[Vector, Vector]:
    """Bounds on (w, δd) and on v. `past` bounds the sum of v² over the earlier steps."""
    (n_x, n_w, n_d, n_v, _), extent = model.sizes, question.disturbance
    d = jnp.zeros(n_d)
    if extent is not None:  # In discrete time, a norm bounds each step too.
        given = Disturbances.of(extent, n_d)
        d = jnp.where(given.is_peak | bool(model.steps), given.sizes @ given.covers, jnp.inf)
    parts, holds, remembers = peak_gains(question, bool(model.steps))
    unknown = jnp.append(jnp.full(n_w, jnp.inf), d)
    places = np.array([column - n_x - 1 for column in family.inputs if column >= 0], int)
    if not holds[places[places < n_w]].any():
        return unknown, jnp.full(n_v, jnp.inf)
    region, gain = Region(at.half, box, unknown[places]), block_diag(*parts)
    v = _outputs(model, family, at, region)[1]
    low, high = forms.smooth_range(region, v)
    moves = forms.departure(region, v, with_states=False)
    solved = np.pad(holds, (0, n_d))[places]
    others = region._replace(inputs=jnp.where(solved, 0.0, region.inputs))
    size = jnp.maximum(-low, high) + others.total(moves)
    w = times(gain, size).sum(1) + remembers * jnp.sqrt(times(gain**2, past).sum(1))
    if model.v_reads_w:  # A loop whose gain is below one has no solution beyond this.
        through = moves[n_x:-1].T @ (np.eye(n_w + n_d)[places, :n_w] * holds)
        loop = np.eye(n_w) - gain @ through
        w, test = solve_general(loop, jnp.stack([w, jnp.ones(n_w)], 1)).T
        w = jnp.where((test > 0).all(), w, jnp.inf)
        size += times(through, w).sum(1)
    return jnp.append(jnp.where(holds & ~jnp.isnan(w), w, jnp.inf), d), size


def _as_columns(family: Family, gains: Matrix) -> Matrix:
    """From an enclosure's (δx, inputs, 1) to the family's (ξ, 1, u)."""
    n_x, active = family.plant.sizes.x, np.array(family.inputs, int) >= 0
    inputs = np.where(active, n_x + np.cumsum(active) - 1, -1)
    return take_columns(gains, [*range(n_x), *[-1] * (family.n - n_x), gains.shape[1] - 1, *inputs])


def of_flow(
    model: TracedModel,
    family: Family,
    question: Question,
    at: Passage,
    box: Vector,
    past: Vector,
    final: bool,
) -> Remainder:
    """Where |δx| ≤ `box`. At the `final` time only that of e is found."""
    bounds, v = _input_bounds(model, family, question, at, box, past)
    columns = np.array(family.inputs, int)
    inputs = jnp.append(bounds, 0.0)[np.where(columns < 0, -1, columns - len(box) - 1)]
    inputs = jnp.where(family.input_gains > 0, inputs, 0.0)
    region = Region(at.half, box, inputs[np.flatnonzero(columns >= 0)])
    outputs = _outputs(model, family, at, region)
    if final:
        outputs[:2] = (forms.as_form(jnp.zeros(u.shape)) for u in outputs[:2])
    gains = _as_columns(family, jnp.hstack([forms.remainder(region, u) for u in outputs]).T)
    acting = jnp.append(np.ones(family.n + 1), family.input_gains) > 0
    # The error of v̄ is a remainder too, and a filter may pass nothing else of a large v̄.
    has_filters = family.n > len(box)
    curved = outputs[1].level > Level.affine or has_filters, outputs[2].level > Level.affine
    return Remainder(jnp.where(acting, gains, 0.0), inputs, v, curved)


def of_events(model: TracedModel, at: Passage, box: Vector) -> Matrix:
    """The gains on (δx, 1) for the events that fall on the knot of this instant."""
    region = Region(jnp.zeros(()), box, jnp.zeros(0))
    state = _variable(region, at)
    for event, (fires, time) in zip(model.timed, model.due(at.middle), strict=True):
        state = choose(region, fires, enclose(event.update, region, time, state)[0], state)
    return forms.remainder(region, state).T
