"""A first run along the nominal, which sets the grid of all the others.

It needs no linearisation to succeed, so a model that has none can still be sampled. The Jacobians
along it serve only to tell how fast the model is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base import checks
from .._base.results import Cause, Status, advice
from .._base.types import Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._compiler.tracing import jacobian
from .._linearize.breaks import find_breaks
from .._model.traced import TracedModel
from .._question.sources import Randomness
from .._simulation.loop import Loop
from .run import Chance, Grid, Record, run_continuous, run_discrete
from .steps import Effort

# A run has room for so many cells. Each takes some microseconds.
MAX_CELLS = 2**22
# The times at which the nominal is looked at, and the least number of cells of any run.
SAMPLES, _FEWEST_CELLS = 65, 256
# Cells for each radian of a ringing pole, which finds its peak to 1%; and for each time of the
# fastest pole. Where the steps are controlled, those only keep them few in each cell.
_PER_RADIAN, _PER_FASTEST_TIME = 4.0, 0.5
# Noise and delays have no error control. These keep the variance of the fastest mode within 1%.
_FEWEST_FINE_CELLS, _FINE_PER_FASTEST_TIME = 1024, 4.0
# The pilot's cells may be long beside the poles.
_TOLERANCE, _PATIENCE = 1e-6, 4096
# A time within this share of the horizon of a break is that break.
_CLOSE = 1e-10
# White noise is tried at the size that it has over this share of the horizon.
_SHORT_CELL = 1e-4
# A second difference beyond this share of the first is no rounding.
_CURVED = 1e-6
_NOT_AFFINE = (
    "White noise is infinite at each instant, so the rate must be affine in it, and it is not. "
    "Pass it through a lag before the nonlinearity, or draw it at each sample of an `Every`."
)


class Pilot(NamedTuple):
    # The times that no step may cross, with both ends.
    breaks: np.ndarray
    # v along the nominal, at `SAMPLES` even times, or at every discrete step.
    v: Matrix
    # The poles along the nominal, times the horizon.
    poles: np.ndarray

    def count_cells(self, is_fine: bool, stiff: bool) -> int:
        """`is_fine` for white noise, or for a delay in a model that is not stiff."""
        fastest, ringing = np.abs(self.poles).max(), np.abs(self.poles.imag).max()
        if is_fine:
            return int(max(_FEWEST_FINE_CELLS, _FINE_PER_FASTEST_TIME * fastest))
        wanted = 0 if stiff else max(_PER_RADIAN * ringing, _PER_FASTEST_TIME * fastest)
        return int(max(_FEWEST_CELLS, wanted))


def grid_through(breaks: np.ndarray, cells: int, ts: np.ndarray, *more: np.ndarray) -> Grid:
    """At least so many even cells, cut at the breaks and at the other times. It records at `ts`."""
    checks.require_within("cells in a run (see `dt`)", cells + len(breaks) + len(ts), MAX_CELLS)
    nodes, close = breaks, _CLOSE * (breaks[-1] - breaks[0])
    for times in (ts, *more, np.linspace(breaks[0], breaks[-1], cells + 1)):
        times = times[np.abs(times - nodes[nearest(nodes, times)]) > close]
        nodes = np.union1d(nodes, times[np.diff(times, prepend=-np.inf) > close])
    rows = np.searchsorted(np.unique(nearest(nodes, ts)), np.arange(len(nodes)))
    # Grids of like lengths share a compilation.
    spare = 0, (1 << (len(nodes) - 1).bit_length()) + 1 - len(nodes)
    padded = np.pad(nodes, spare, "edge"), np.array(len(nodes) - 1), np.pad(rows, spare, "edge")
    return Grid(*jax.device_put(padded))


def nearest(nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, times)


@kernel
def _breaks(model: TracedModel) -> tuple[Vector, Scalar, Scalar]:
    breaks = find_breaks(model)
    return breaks.timeline.breaks, breaks.overflow, breaks.timeline.margin


def _no_chance(model: TracedModel, cells: int) -> Chance:
    return Chance(jnp.zeros(model.sizes.x), jnp.zeros((cells, 1, 0)), (), jnp.zeros((1, 0)), ())


@kernel
def _stepped(model: TracedModel) -> Record:
    count = (model.steps or 0) + 1
    return run_discrete(Loop(model, (), None), jnp.arange(count), _no_chance(model, count))


@kernel
def _flown(
    model: TracedModel, grid: Grid, ts: Vector, noise: Randomness | None
) -> tuple[Record, Array, Any]:
    """The nominal; A along it; and how it responds to each white noise, as `_responses` says."""
    effort = Effort(jnp.array(_TOLERANCE), jnp.array(_PATIENCE))
    record = run_continuous(Loop(model, (), None), grid, _no_chance(model, 1), len(ts), effort)

    def look(point: tuple[Scalar, Vector]) -> tuple[Matrix, Any]:
        t, x = point
        A = jacobian(lambda x: model.rate(t, x, None), x)[0]
        return A, _responses(model, t, x, noise) if noise and noise.inputs else None

    A, responses = lax.map(look, (model.span.inside(ts, model.t0, model.t1), record.x))
    return record, A, responses


def _responses(model: TracedModel, t: Scalar, x: Vector, noise: Randomness) -> tuple[Array, Array]:
    """For each white noise: whether it reaches v or e at once, and whether the rate is curved."""
    n_x, n_w, n_d, *_ = model.sizes
    pushes = np.eye(n_x + n_w + n_d)[[n_x + n_w + i for i in noise.inputs]]
    pushes *= jnp.sqrt(noise.of_inputs / (_SHORT_CELL * model.span.length))[:, None]

    def along(push: Vector) -> tuple[Array, Array]:
        points = model.point(x) + np.array([-1.0, 0.0, 1.0, 2.0])[:, None] * push
        rates, v, e, _ = lax.map(lambda point: model.evaluate(t, point)[0], points)
        curved = ~(jnp.abs(jnp.diff(rates, 2, axis=0)) <= _CURVED * jnp.abs(rates).max(0))
        return (jnp.diff(jnp.hstack([v, e]), axis=0) != 0).any(), curved.any()

    return lax.map(along, pushes)


def _require_whole(record: Record) -> None:
    if (status := int(record.status)) != Status.successful:
        raise ValueError(
            f"The nominal run fails at t = {float(record.reached):.6g}, so there is nothing to "
            f"measure a deviation from. {advice(status)}"
        )


def fly_pilot(model: TracedModel, noise: Randomness | None, names: list[str]) -> Pilot:
    """It raises for white noise that has no meaning in a run. `names` are those of its entries."""
    if model.steps:
        _require_whole(record := _stepped(model))
        return Pilot(np.arange(model.steps + 1.0), record.v, np.zeros(1))
    breaks, overflow, margin = map(np.asarray, _breaks(model))
    if np.isfinite(overflow):
        raise ValueError(f"At t = {overflow:.6g}: {advice(Status.too_many_events)}")
    # As `Timeline` has it, breaks within a few margins are one, at the first of them.
    breaks = breaks[np.diff(breaks, prepend=-np.inf) > 4 * margin]
    ts = np.linspace(breaks[0], breaks[-1], SAMPLES)
    record, A, responses = _flown(model, grid_through(breaks, _FEWEST_CELLS, ts), ts, noise)  # type: ignore[arg-type]
    _require_whole(record)
    for flags, cause in zip(
        responses or (), (advice(0, Cause.white_noise), _NOT_AFFINE), strict=False
    ):
        if np.any(flags):
            raise ValueError(f"`{names[np.any(flags, 0).argmax()]}` cannot be sampled. {cause}")
    finite = np.nan_to_num(np.asarray(A), posinf=0.0, neginf=0.0)
    return Pilot(breaks, record.v, np.linalg.eigvals(finite) * (breaks[-1] - breaks[0]))
