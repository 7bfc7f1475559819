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
from .slack import Least

# The random starts, the steps of the ascent, the knots of a signal, and the samples of a run.
_STARTS, _STEPS, _KNOTS, _SAMPLES = 2, 24, 129, 2049


class Attempt(NamedTuple):
    """A run of the model, and the slacks along it."""

    run: Simulation
    least: Least


@eqx.filter_jit
def _slacks_along(model: TracedModel, run: Simulation, disturbance: Any) -> Matrix:
    def at(row: tuple[Any, ...]) -> Any:
        t, x, w = row
        d = jnp.zeros(model.sizes.d) if disturbance is None else disturbance(t)
        return model.evaluate(t, jnp.concatenate([x, w, d]))[0][2]

    return lax.map(at, (run.ts, run.x, run.w))


_nominal_v = eqx.filter_jit(lambda ltv, ts: ltv.matrices(ts)["vbar"])


def closest_run(
    model: Nonlinear,
    slacks: Slacks,
    ltv: LTV,
    question: Question,
    is_open: np.ndarray,
    progress: bool | None,
) -> Attempt:
    """The run with the least slack that was found, among the entries that are open."""
    judged, windows = slacks.model._read(), slacks.windows
    t0, t1 = float(judged.t0), float(judged.t1)
    knots = np.linspace(t0, t1, judged.steps + 1 if judged.steps else _KNOTS)
    ts = knots if judged.steps else np.union1d(np.linspace(t0, t1, _SAMPLES), windows)
    inputs = len(Disturbances.of(question.disturbance, judged.sizes.d).is_peak)
    signals = without_a_worst_case(judged, knots, np.nan_to_num(_nominal_v(ltv, knots)), inputs)
    watched = jnp.asarray(np.where(is_open[:, None], windows, np.inf))
    space = SearchSpace(judged, question, signals, *rough_grid(judged, ltv), watched)

    def replay(params: Any) -> tuple[Simulation, Matrix]:
        deltas, signal, offset = build_member(space, params)
        offset = None if offset is None else model._traced.packing.unpack(offset)
        run = simulate(model, deltas, disturbance=signal, initial=offset, ts=ts)
        return run, _slacks_along(judged, run, signal)

    def judged_run(run: Simulation, values: Matrix) -> Attempt:
        """What a run shows before it fails still counts."""
        counts = (windows[:, 0] <= ts[:, None]) & (ts[:, None] <= windows[:, 1])
        values = np.where(counts & ~np.isnan(values), values, np.inf)  # type: ignore[assignment]
        return Attempt(run, Least(np.min(values, 0), ts[np.argmin(values, 0)]))

    found = climb(space, jax.random.key(0), _STARTS, _STEPS, progress, replay)
    return min((judged_run(*one) for one in found), key=lambda one: one.least.values.min())
