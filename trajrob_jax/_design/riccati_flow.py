"""The gain of a game, a regulator or an estimator, from its Riccati equation along a plant.

With ẋ = F·(x, u) and the cost (x, u)ᵀ·W·(x, u), the stationary input is u = −K(t)·x; see
`_riccati/equation.py`. An analysis needs only Y(t0), but a controller needs K at every time, and
its derivative. So here the equation is followed and fitted as a nominal trajectory is.
"""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._numerics.dense import pick, symmetric_index
from .._numerics.piecewise import Piecewise
from .._ode.fit import Fit
from .._ode.follow import Capacities, FittedODE, follow
from .._ode.timeline import Timeline
from .._riccati.equation import (
    before_jump,
    continuous_form,
    discrete_form,
    stationary_input,
    symmetrised,
)

RICCATI_ADVICE = (
    "The Riccati equation could not be followed. Weights that are far apart make the closed loop "
    "very fast, or the gain change abruptly: bring them closer together, or raise `max_intervals`."
)
# The relative accuracy of a gain, which is that of `linearize` by default.
GAIN_RTOL = 1e-7
# A span below this share of the horizon is narrow. So many of its intervals get a stop each, which
# is enough for the error control to find the rest.
_NARROW, _MOST_FEATURES = 1e-3, 128
# A change of the plant by this share at a knot is a jump, which no step may cross.
_JUMP = 1e-4
# Each event gets an interval, up to this many entries of the Riccati matrix in all: 256 MB.
_MOST_ENTRIES = 2**22
# An implicit step costs the sixth power of the number of states.
_MOST_STIFF_STATES = 16
# More room for steps is for at most this many of them, times the entries of the matrix: 640 MB.
_MOST_STEP_ENTRIES, _MOST_STEPS = 2**24, 2**18


class Costs(Protocol):
    """A pytree that gives F and W from the plant's table at one time."""

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]: ...

    def objection(self, H: Matrix) -> Scalar:
        """Zero if the stationary input of this form is the best, and otherwise NaN."""
        ...


class Room(NamedTuple):
    """How a Riccati equation is to be followed."""

    intervals: int
    stiff: bool
    many_steps: bool = False

    def capacities(self, entries: int, timeline: Timeline) -> Capacities:
        most = min(_MOST_STEP_ENTRIES // max(entries, 1), _MOST_STEPS) + len(timeline.breaks)
        return Capacities(self.intervals, most if self.many_steps else None, self.stiff)

    def when_out_of_steps(self, states: int) -> "Room | None":
        """What to try next. A feedback can make a loop stiff whose plant is not."""
        if not self.stiff and states <= _MOST_STIFF_STATES:
            return self._replace(stiff=True)
        return None if self.many_steps else self._replace(many_steps=True)


def jump_at(table: Piecewise, jumps: Array, t: Scalar, n: int, backward: bool) -> Matrix:
    """The jump at a break of the horizon, on n states. Those beyond the plant's do not jump."""
    sign = -1 if backward else 1
    span = Timeline(lax.stop_gradient(sign * table.ts[np.array([0, -1])[::sign]]))
    k = table.locate(t + span.margin)
    change = jnp.pad(pick(jumps, k) - np.eye(jumps.shape[1]), (0, n - jumps.shape[1]))
    return jnp.eye(n) + jnp.where(span.falls_on(sign * t, sign * pick(table.ts, k)), change, 0.0)


class _Riccati(FittedODE):
    """In s = `sign`·t, with the upper triangle of the Riccati matrix as its state."""

    table: Piecewise
    jumps: Array | None
    weights: Any
    n: int = eqx.field(static=True)
    sign: int = eqx.field(static=True)

    @property
    def has_events(self) -> bool:
        return self.jumps is not None

    def _terms(self, s: Scalar, packed: Vector) -> tuple[Matrix, Matrix]:
        F, W = self.weights(self.table(self.sign * s))
        H = continuous_form(W, F, packed[symmetric_index(self.n)])
        return stationary_input(H + self.weights.objection(W), self.n)

    def rate(self, t: Scalar, y: Vector, modes: Any, past: Any = None) -> Vector:
        return self._terms(t, y)[0][np.triu_indices(self.n)]

    def outputs(self, t: Scalar, y: Vector, modes: Any) -> list[Array]:
        return [y, self._terms(t, y)[1]]

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        if self.jumps is None:
            return y
        J = jump_at(self.table, self.jumps, self.sign * t, self.n, backward=self.sign < 0)
        J = J if self.sign < 0 else J.T
        return before_jump(y[symmetric_index(self.n)], J)[np.triu_indices(self.n)]


def _narrow_features(plant: Plant) -> Array:
    """The knots that begin the steepest intervals of spans that `follow` could miss."""
    (ts, terms), starts = (
        lax.stop_gradient((plant.table.ts, plant.table.coefficients)),
        plant.span_start,
    )
    lengths = jnp.zeros(len(starts)).at[starts].add(jnp.diff(ts))[starts]
    terms = jnp.abs(terms).reshape(*terms.shape[:2], -1)
    change = (terms[:, 1:].sum(1) / (terms[:, 0].max(0) + TINY)).max(1)
    change = jnp.where((lengths > 0) & (lengths < _NARROW * (plant.t1 - plant.t0)), change, 0.0)
    largest, intervals = lax.top_k(change, min(_MOST_FEATURES, len(change)))
    return jnp.zeros(len(ts), bool).at[intervals].set(largest > _JUMP)


def _recursion(tables: Array, weights: Costs, start: Matrix, backward: bool) -> tuple[Array, Array]:
    """In discrete time: K at each step, and the matrix that it was found from."""

    def advance(known: Matrix, matrices: Matrix) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        F, W = weights(matrices)
        H = discrete_form(W, F, known)
        following, K = stationary_input(H + weights.objection(H), len(start))
        return symmetrised(following), (K, known)

    return lax.scan(advance, start, tables, reverse=backward)[1]


def backward_steps(table: Piecewise, weights: Costs, terminal: Matrix) -> tuple[Array, Array]:
    """In discrete time: K at each step, and the cost to go after it."""
    return _recursion(table.coefficients[:-1, 0], weights, terminal, backward=True)


def _status_of(gains: Array) -> Index:
    is_finite = jnp.isfinite(gains).all()
    return first_status((is_finite, Status.successful), default=Status.trajectory_diverged)


def _followed(plant: Plant, weights: Costs, start: Matrix, room: Room, sign: int) -> Fit:
    """The packed matrix and K, against `sign`·t."""
    table, n = plant.table, len(start)
    # Where the samples have a feature of their own, a step could pass over it.
    rough = table.jumps(_JUMP) | _narrow_features(plant)
    jumps = None if plant.jumps is None else plant.jumps.matrices
    if jumps is not None:
        rough |= jnp.append((jumps != np.eye(plant.sizes.x)).any((1, 2)), False)
        wanted = min(len(jumps), _MOST_ENTRIES // n**2)
        room = room._replace(intervals=max(room.intervals, wanted))
    first, last = sign * table.ts[np.array([0, -1])[::sign]]
    timeline = Timeline.over(first, last, jnp.where(rough, sign * table.ts, jnp.inf))
    flow, packed = _Riccati(table, jumps, weights, n, sign), start[np.triu_indices(n)]
    capacities = room.capacities(len(packed), timeline)
    return follow(flow, packed, timeline, jnp.asarray(GAIN_RTOL), capacities).fitted


def backward_gains(
    plant: Plant, weights: Costs, terminal: Matrix, room: Room
) -> tuple[Piecewise, Index]:
    """K(t) and a `Status`."""
    table = plant.table
    if plant.discrete:
        gains, _ = backward_steps(table, weights, terminal)
        return Piecewise(table.ts[:-1], gains[:, None], table.count - 1, False), _status_of(gains)
    fitted = _followed(plant, weights, terminal, room, -1)
    return Piecewise(fitted.ts, fitted.coefficients[1], fitted.used).reversed(), fitted.status


def forward_gains(
    plant: Plant, weights: Costs, start: Matrix, room: Room
) -> tuple[Piecewise, Piecewise, Index]:
    """For an estimator, whose `weights` are those of the dual: K(t), the matrix, and a `Status`."""
    table = plant.table
    if plant.discrete:
        gains, matrices = _recursion(table.coefficients[:, 0], weights, start, backward=False)
        gain = Piecewise(table.ts[:-1], gains[:-1, None], table.count - 1, False)
        return (
            gain,
            Piecewise(table.ts, matrices[:, None], table.count, False),
            _status_of(gains[:-1]),
        )
    fitted = _followed(plant, weights, start, room, 1)
    packed, gains = fitted.coefficients
    matrix = Piecewise(fitted.ts, packed[..., symmetric_index(len(start))], fitted.used)
    return Piecewise(fitted.ts, gains, fitted.used), matrix, fitted.status
