"""One run of the closed loop, cell by cell along a grid that all runs share.

The nodes of the grid hold every timed event, and every time that is asked for. Inside a cell each
switch decides for itself, so a step across one shrinks as in any stock solver. A `When` is located
by bisection on the step that crosses its guard. A delay reads v from a straight line for each cell.

Before each event, the states that stand for its draws get fresh values.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.results import Status, first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import bisect, horner
from .._ode.floor import measure_floor
from .._ode.stepping import StepControl, Stepper
from .._ode.trajectory import BLOWN_UP
from .._simulation.loop import Loop, Snapshot
from .._simulation.runs import PILE_UP, steps_of
from .steps import Effort, Trial, controlled, stochastic

# These locate a crossing to 3e-14 of its step.
_BISECTIONS = 45
# After an update, a guard takes the side that it has reached this share of the horizon later. One
# that has fired is not read before then.
_LEAVING = 1e-9
# A cell is given up after this many times the `patience`.
_MOST_PATIENCE = 8


class Grid(NamedTuple):
    # The nodes. After so many `cells` they repeat the end.
    ts: Vector
    cells: Index
    # For each node, the row of the record that it writes. The last to write a row is its own node.
    rows: Int[Array, " nodes"]


class Chance(NamedTuple):
    """What is drawn for one run, besides its Δ and its disturbance."""

    offset: Vector
    # For each cell, two draws for each entry of δd that is noise; in discrete time, one.
    noise: Float[Array, "cells draws noises"]
    inputs: tuple[int, ...]
    # For each event in turn, the values of the `latches` among the states.
    fresh: Matrix
    latches: tuple[int, ...]


class Record(NamedTuple):
    # x, v and e at the recorded nodes; NaN after a failure.
    x: Matrix
    v: Matrix
    e: Matrix
    # The least value of each entry of e within its window.
    lowest: Vector
    status: Index
    reached: Scalar


class _State(NamedTuple):
    t: Scalar
    y: Vector
    peak: Vector
    stepper: Stepper
    # The side of each `When`'s guard, and when it last fired.
    sides: Vector
    fired: Vector
    # How many rows of `Chance.fresh` are used.
    events: Index
    lowest: Vector
    status: Index


def with_noise(loop: Loop, inputs: tuple[int, ...], noise: Any) -> Loop:
    """`noise(t)` is added to those entries of δd."""
    n_d = loop.model.sizes.d

    def disturbance(t: Scalar) -> Vector:
        own = jnp.zeros(0) if loop.disturbance is None else loop.disturbance(t)
        return jnp.pad(own, (0, n_d - len(own))) + noise(t) @ np.eye(n_d)[[*inputs]]

    return loop._replace(disturbance=disturbance)


class _Cell:
    """The loop between two nodes."""

    def __init__(
        self, loop: Loop, grid: Grid, chance: Chance, windows: Matrix | None, past: Any, k: Index
    ):
        self.loop, self.grid, self.chance, self.windows = loop, grid, chance, windows
        self.model, self.past, self.k = loop.model, past, k
        self.ends = pick(grid.ts, k), pick(grid.ts, k + 1)

    def _delayed(self, t: Scalar) -> Vector:
        """Before the horizon, v is held at its nominal first value."""
        lags, (held, lines) = self.loop.lags(), self.past

        def recall(time: Scalar) -> Vector:
            k = bisect(self.grid.ts, time, 0 * self.k, self.k)
            return horner(pick(lines, k), time - pick(self.grid.ts, k))

        if lags is None:
            return held
        recalled = lax.map(recall, t - lags).reshape(-1)[:: len(lags) + 1]
        return jnp.where(t - lags > self.model.t0, recalled, held)

    def at(self, t: Scalar, y: Vector, noise: Vector | None = None) -> Snapshot:
        t, quiet = self.model.span.inside(t, *self.ends), jnp.zeros(len(self.chance.inputs))
        return self.exactly_at(t, y, quiet if noise is None else noise)

    def exactly_at(self, t: Scalar, y: Vector, noise: Vector) -> Snapshot:
        return with_noise(self.loop, self.chance.inputs, lambda _: noise)(t, y, self._delayed(t))

    def rate(self, t: Scalar, y: Vector, noise: Vector | None = None) -> Vector:
        return self.at(t, y, noise).rate

    def guards(self, t: Scalar, y: Vector) -> Vector:
        return self.model.guard_values(t, y[: self.model.sizes.x])

    def watched(self, state: _State, e: Vector | None = None) -> _State:
        """With the outputs at this instant among the lowest."""
        if self.windows is None:
            return state
        e = self.at(state.t, state.y).e if e is None else e
        counts = (self.windows[:, 0] <= state.t) & (state.t <= self.windows[:, 1])
        return state._replace(lowest=jnp.where(counts, jnp.minimum(state.lowest, e), state.lowest))

    def updated(self, state: _State, events: Any, due: list[tuple[Flag, Scalar]]) -> _State:
        """After those of the `events` that are due. An update throws a guard without firing it."""
        n, (_, _, _, fresh, latches) = self.model.sizes.x, self.chance
        chosen, fires = np.eye(n)[[*latches]], jnp.array([one for one, _ in due]).any()
        x = jnp.where(chosen.any(0), pick(fresh, state.events) @ chosen, state.y[:n])
        y = jnp.where(
            fires, jnp.append(self.model.updated(events, due, x)[0], state.y[n:]), state.y
        )
        sides = state.sides
        if self.model.guarded:
            ahead = _LEAVING * self.model.span.length
            later = self.guards(state.t + ahead, y + ahead * self.rate(state.t, y))
            is_moved = (self.guards(state.t, y) != self.guards(state.t, state.y)) | (sides == 0)
            sides = jnp.where(fires & is_moved, jnp.sign(later), sides)
        is_spent = fires & bool(latches) & (state.events >= len(fresh))
        return state._replace(
            y=y,
            sides=sides,
            events=state.events + fires,
            status=first_status((is_spent, Status.too_many_events), default=state.status),
        )

    def _is_clear(self, state: _State, t: Scalar) -> Array:
        return t > state.fired + _LEAVING * self.model.span.length

    def _fires(self, state: _State, t: Scalar, y: Vector) -> Array:
        values, directions = self.guards(t, y), np.array([e.direction for e in self.model.guarded])
        return (state.sides * values < 0) & (directions * values >= 0) & self._is_clear(state, t)

    def _fired(self, state: _State, trial: Trial) -> _State:
        """Just past the first crossing within the trial's step, and after its updates."""

        def point(share: Scalar) -> tuple[Scalar, Vector]:
            y = jnp.where(share < 1, horner(trial.terms, 2 * share - 1), trial.y)
            return trial.t - (1 - share) * (trial.t - state.t), y

        def halve(_: Index, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (bracket[0] + bracket[1]) / 2
            is_past = self._fires(state, *point(middle)).any()
            return select(is_past, (bracket[0], middle), (middle, bracket[1]))

        t, y = point(lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros(()), jnp.ones(())))[1])
        fires = self._fires(state, t, y)
        piles_up = (fires & (t - state.fired < PILE_UP * self.model.span.length)).any()
        state = state._replace(
            t=t,
            y=y,
            stepper=trial.stepper.restarted(True),
            sides=jnp.where(fires, 0.0, jnp.sign(self.guards(t, y))),
            fired=jnp.where(fires, t, state.fired),
            status=first_status((piles_up, Status.too_many_events), default=state.status),
        )
        return self.updated(self.watched(state), self.model.guarded, [(one, t) for one in fires])

    def after(self, state: _State, trial: Trial) -> _State:
        """The state after a trial, which may have been rejected, or cut short by a `When`."""
        t, y = select(trial.accepted, (trial.t, trial.y), (state.t, state.y))
        moved = state._replace(t=t, y=y, stepper=trial.stepper)
        if self.model.guarded:
            sides = jnp.sign(self.guards(t, y))
            sides = jnp.where(
                trial.accepted & (sides != 0) & self._is_clear(state, t), sides, state.sides
            )
            fires = trial.accepted & self._fires(state, t, y).any()
            passed = moved._replace(sides=sides)
            moved = lax.cond(fires, lambda: self._fired(state, trial), lambda: passed)
        return self.watched(moved._replace(peak=jnp.maximum(moved.peak, jnp.abs(moved.y))))


def run_continuous(
    loop: Loop, grid: Grid, chance: Chance, rows: int, effort: Effort, windows: Matrix | None = None
) -> Record:
    """The record has so many `rows`. With `windows`, it has the lowest outputs too."""
    model, (n_x, _, _, n_v, n_e), has_delay = loop.model, loop.model.sizes, loop.lags() is not None
    y0, zero = loop.start(chance.offset), jnp.zeros((), int)
    held = loop.nominal(model.t0, model.x0).v
    lines, quiet = jnp.zeros((len(grid.ts) * has_delay, 2, n_v)), jnp.zeros(len(chance.inputs))

    def cell_at(k: Index, lines: Array) -> _Cell:
        return _Cell(loop, grid, chance, windows, (held, lines), k)

    def attempt(cell: _Cell, state: _State) -> _State:
        t, y, stepper = state.t, state.y, state.stepper
        if chance.inputs:
            trial = stochastic(cell.rate, t, y, cell.ends, stepper, pick(chance.noise, cell.k))
        else:
            sizes = floor, state.peak
            trial = controlled(cell.rate, t, y, cell.ends, stepper, sizes, effort, model.stiff)
        state = cell.after(state, trial)
        is_spent = state.stepper.attempts >= _MOST_PATIENCE * effort.patience
        # Once every step is taken whatever its error, one fails only if it is not finite.
        is_lost = ~(jnp.abs(state.y) < BLOWN_UP).all() | (is_spent & ~trial.accepted)
        status = first_status(
            (is_lost, Status.trajectory_diverged),
            (is_spent, Status.trajectory_out_of_steps),
            default=state.status,
        )
        return state._replace(status=status)

    def written(found: list[Matrix], row: Index, y: Vector, now: Snapshot) -> list[Matrix]:
        return [
            store(*pair) for pair in zip(found, [row] * 3, (y[:n_x], now.v, now.e), strict=True)
        ]

    def cross(carry: tuple[Index, _State, Array, list[Matrix]]) -> Any:
        k, state, lines, found = carry
        if model.timed:
            state = cell_at(k, lines).updated(state, model.timed, model.due(state.t))
        now = cell_at(k, lines).at(state.t, state.y)
        if has_delay:  # Until the cell is crossed, v goes on with the slope of the one before.
            lines = store(lines, k, jnp.stack([now.v, pick(lines, jnp.maximum(k - 1, 0))[1]]))
        cell, found = cell_at(k, lines), written(found, pick(grid.rows, k), state.y, now)
        stepper = Stepper.start(state.stepper.control, len(y0))
        state = lax.while_loop(
            lambda state: (state.t < cell.ends[1]) & (state.status == Status.running),
            lambda state: attempt(cell, state),
            cell.watched(state._replace(stepper=stepper), now.e),
        )
        if has_delay:
            slope = (cell.at(state.t, state.y).v - now.v) / (cell.ends[1] - cell.ends[0])
            lines = store(lines, k, jnp.stack([now.v, slope]))
        return k + 1, state, lines, found

    def without_delay(t: Scalar, y: Vector) -> Vector:
        return with_noise(loop, chance.inputs, lambda _: quiet)(t, y, held).rate

    floor = measure_floor(lambda *_: without_delay, y0, model.span)
    # A guard that starts at zero fires if it leaves in its direction.
    sides = jnp.sign(model.guard_values(model.t0, y0[:n_x]))
    start = _State(
        t=model.t0,
        y=y0,
        peak=jnp.abs(y0),
        stepper=Stepper.start(StepControl.start(grid.ts[1] - grid.ts[0]), len(y0)),
        sides=jnp.where(sides == 0, -np.array([e.direction for e in model.guarded], float), sides),
        fired=jnp.full(len(sides), -jnp.inf),
        events=zero,
        lowest=jnp.full(n_e, jnp.inf),
        status=first_status(default=Status.running),
    )
    blank = [jnp.full((rows + 1, size), jnp.nan) for size in (n_x, n_v, n_e)]
    k, state, lines, found = lax.while_loop(
        lambda carry: (carry[0] < grid.cells) & (carry[1].status == Status.running),
        cross,
        (zero, cell_at(zero, lines).watched(start), lines, blank),
    )
    last = cell_at(k - 1, lines)
    now, is_whole = last.exactly_at(state.t, state.y, quiet), state.status == Status.running
    found = written(found, pick(grid.rows, grid.cells), state.y, now)
    # A row was written ahead of its own node, so it counts only if the run got there.
    own = jnp.where(is_whole, grid.cells + 1, k)
    is_reached = np.arange(rows) < jnp.where(own > grid.cells, rows, pick(grid.rows, own))
    x, v, e = (jnp.where(is_reached[:, None], column[:rows], jnp.nan) for column in found)
    status = first_status(
        (~is_whole, state.status),
        (jnp.isfinite(e).all(), Status.successful),
        default=Status.trajectory_diverged,
    )
    return Record(x, v, e, last.watched(state, now.e).lowest, status, state.t)


def run_discrete(loop: Loop, steps: Array, chance: Chance, windows: Matrix | None = None) -> Record:
    """The record has a row for each of these `steps`."""
    noisy = with_noise(loop, chance.inputs, lambda t: pick(chance.noise, t.astype(int))[0])
    x, _, v, e = steps_of(noisy, chance.offset)
    is_lost = jnp.cumsum(~((jnp.abs(x) < BLOWN_UP).all(1) & jnp.isfinite(e).all(1))) > 0
    ks = jnp.arange(len(e))[:, None]
    counts = False if windows is None else (windows[:, 0] <= ks) & (ks <= windows[:, 1])
    status = first_status((is_lost[-1], Status.trajectory_diverged), default=Status.successful)
    lowest = jnp.where(counts, e, jnp.inf).min(0)
    x, v, e = (jnp.where(is_lost[:, None], jnp.nan, signal)[steps] for signal in (x, v, e))
    return Record(x, v, e, lowest, status, (~is_lost).sum() - 1.0)
