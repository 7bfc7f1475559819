"""The search for a run that breaks a requirement.

It is the ascent of `falsify`, on the least slack. What it finds on its rough grid is run again by
`simulate`, and only that run is believed.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Matrix
from .._falsify.ascent import climb
from .._falsify.falsify import rough_grid
from .._falsify.search_space import SearchSpace, build_member, without_a_worst_case
from .._linearize.linearize import Nonlinear
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._question.problem import Question
from .._question.sources import Disturbances
from .._simulation.simulate import Simulation, simulate
from .._uncertain.slacks import Slacks

# The random starts, the steps of the ascent, the knots of a signal, and the samples of a run.
_STARTS, _STEPS, _KNOTS, _SAMPLES = 2, 24, 129, 2049
# A run breaks a requirement only by more than this share of the slack's size, which is its own
# error.
_ERROR_OF_A_RUN = 1e-7


class Least(NamedTuple):
    """For each entry of the slack: its least value within its window, and when that is."""

    values: np.ndarray
    times: np.ndarray


class Attempt(NamedTuple):
    """A run of the model, and the slacks along it."""

    run: Simulation
    least: Least
    is_broken: bool
    slacks: np.ndarray


@eqx.filter_jit
def _slacks_along(model: TracedModel, run: Simulation, disturbance: Any) -> Matrix:
    def at(row: tuple[Any, ...]) -> Any:
        t, x, w = row
        d = jnp.zeros(model.sizes.d) if disturbance is None else disturbance(t)
        return model.evaluate(t, jnp.concatenate([x, w, d]))[0][2]

    return lax.map(at, (run.ts, run.x, run.w))


_nominal_v = eqx.filter_jit(lambda ltv, ts: ltv.matrices(ts)["vbar"])


def _times(slacks: Slacks) -> np.ndarray:
    model = slacks.model._read()
    if model.steps:
        return np.arange(model.steps + 1.0)
    return np.union1d(np.linspace(float(model.t0), float(model.t1), _SAMPLES), slacks.windows)


def _replay(
    model: Nonlinear, slacks: Slacks, deltas: Any, signal: Any, offset: Any
) -> tuple[Simulation, Matrix]:
    offset = None if offset is None else model._traced.packing.unpack(offset)
    run = simulate(model, deltas, disturbance=signal, initial=offset, ts=_times(slacks))
    return run, _slacks_along(slacks.model._read(), run, signal)


def _judged(slacks: Slacks, run: Simulation, values: Any) -> Attempt:
    """What a run shows before it fails still counts."""
    ts, windows = _times(slacks), slacks.windows
    counts = (windows[:, 0] <= ts[:, None]) & (ts[:, None] <= windows[:, 1])
    sizes = np.abs(np.where(np.isfinite(values), values, 0.0)).max(0)
    counted = np.where(counts & ~np.isnan(values), values, np.inf)
    is_broken = bool((counted.min(0) < -_ERROR_OF_A_RUN * sizes).any())
    return Attempt(run, Least(counted.min(0), ts[counted.argmin(0)]), is_broken, np.asarray(values))


def run_from(model: Nonlinear, slacks: Slacks, offset: np.ndarray) -> Attempt:
    """The run from x0 plus that, with no w and no disturbance."""
    return _judged(slacks, *_replay(model, slacks, [], None, jnp.asarray(offset)))


def closest_run(
    model: Nonlinear,
    slacks: Slacks,
    ltv: LTV,
    question: Question,
    is_open: np.ndarray,
    progress: bool | None,
) -> Attempt:
    """The run with the least slack that was found, among the entries that are open."""
    judged = slacks.model._read()
    knots = np.linspace(
        float(judged.t0), float(judged.t1), judged.steps + 1 if judged.steps else _KNOTS
    )
    inputs = len(Disturbances.of(question.disturbance, judged.sizes.d).is_peak)
    signals = without_a_worst_case(judged, knots, np.nan_to_num(_nominal_v(ltv, knots)), inputs)
    watched = jnp.asarray(np.where(is_open[:, None], slacks.windows, np.inf))
    space = SearchSpace(judged, question, signals, *rough_grid(judged, ltv), watched)

    def replay(params: Any) -> tuple[Simulation, Matrix]:
        return _replay(model, slacks, *build_member(space, params))

    found = climb(space, jax.random.key(0), _STARTS, _STEPS, progress, replay)
    return min((_judged(slacks, *one) for one in found), key=lambda one: one.least.values.min())
