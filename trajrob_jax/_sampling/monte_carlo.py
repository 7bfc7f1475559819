"""Random runs of the nonlinear model, as a `sweep` over their numbers.

Run i draws everything from the key folded with i. So it is the same whatever the chunks, the
devices and the number of runs. The nominal is one more member, with nothing drawn. It takes the
same steps, so most of the integration error cancels in δe.
"""

import os
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._analysis.ends import require_on_horizon, require_whole_steps
from .._analysis.posing import Posed, pose_any
from .._base import checks
from .._base.results import as_result
from .._base.types import Matrix
from .._compiler.kernel import kernel
from .._falsify.iqc_members import require_searchable
from .._falsify.search_space import SearchSpace, without_a_worst_case
from .._linearize.linearize import Nonlinear
from .._model.requirements import Requirements
from .._question.block import Uncertainty
from .._question.dynamic import Delay
from .._question.problem import L2, Extent
from .._question.sources import Disturbances
from .._sweep.sweep import sweep
from .._uncertain.model import UncertainModel
from .._uncertain.slacks import slacks_of
from .draws import Population, draw
from .pilot import Pilot, fly_pilot, grid_through, nearest
from .results import MonteCarlo, failures
from .run import Grid, run_continuous, run_discrete
from .steps import Effort

# Attempts in a cell before a run is taken to chatter. A switch takes about 40.
_PATIENCE = 128
# The poles of a drawn `LTIDynamics` reach half of so many over the horizon, which any grid
# resolves.
_CELLS_FOR_POLES = 256


class _Plan(NamedTuple):
    """All that the runs share."""

    population: Population
    # In discrete time, the steps to record.
    grid: Grid | Array
    rows: int
    effort: Effort
    seed: Array
    windows: Matrix | None = None


def monte_carlo(
    model: Nonlinear | UncertainModel,
    uncertainty: Uncertainty = (),
    *,
    key: PRNGKeyArray,
    runs: int,
    ts: ArrayLike,
    noise: ArrayLike | None = None,
    disturbance: Extent = None,
    initial: Extent = None,
    dt: float | None = None,
    rtol: float = 1e-7,
    knots: int = 17,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batched: bool | None = None,
) -> MonteCarlo:
    """Run the nonlinear model many times, with all that is uncertain drawn at random.

    Bounded things are drawn uniformly, and blocks from the members that `falsify` searches. A run
    that fails is counted, and warned of. It sizes its grid from the plant, so it cannot run under
    `jit` or `vmap`.

    Args:
        model: The nonlinear system.
        uncertainty: As for `worst_case`; so are `noise`, `disturbance` and `initial`.
        key: A random key, such as `jax.random.key(0)`. The same key gives the same runs.
        runs: How many.
        ts: The times at which to return δe, after any event there.
        dt: The longest step. By default it comes from the poles along the nominal.
        rtol: The tolerance of each step. With white noise the steps are fixed, and `dt` alone
            counts.
        knots: The number of knots of a gain or a disturbance that varies in continuous time.
        chunk_size: As for `sweep`; so are `progress`, `checkpoint` and `batched`.
    """
    if not isinstance(model, Nonlinear | UncertainModel):
        raise TypeError(f"`monte_carlo` needs the nonlinear `Model`, got {type(model).__name__}.")
    posed = pose_any(
        model, uncertainty, metric=L2(), disturbance=disturbance, initial=initial, noise=noise
    )
    plain: Any = posed.system
    count, times = checks.as_count("runs", runs), checks.as_times("ts", ts, minimum=1)
    if checks.is_traced((plain, posed.question, key, times)):
        raise TypeError("`monte_carlo` needs concrete values: call it outside `jit` and `vmap`.")
    require_on_horizon(times, plain.t0, plain.t1)
    n_e = len(posed.question.running)
    checks.require_within("values in `de`", count * len(times) * n_e, checks.MAX_TABLE_ENTRIES)
    wiring = model._lowered().wiring if isinstance(model, UncertainModel) else None
    plan, rows = _plan(posed, key, np.asarray(times), dt, checks.as_rtol(rtol), knots)
    swept = partial(_swept, count, chunk_size=chunk_size, progress=progress, batched=batched)

    def meets(requirements: Requirements) -> np.ndarray:
        slacks = slacks_of(plain, wiring, requirements)
        space = plan.population.space._replace(model=slacks.model._read())
        lowest, statuses = swept(
            plan._replace(
                population=plan.population._replace(space=space),
                windows=jnp.asarray(_on_nodes(plan.grid, slacks.windows)),
            )
        )
        is_broken = ~(lowest[1:] >= 0) | (statuses[1:, None] != 0)
        return is_broken @ np.eye(len(slacks.names))[slacks.owners] == 0

    e, statuses = swept(plan, checkpoint=checkpoint)
    if statuses[0]:
        raise ValueError("The nominal run fails on this grid. Pass a smaller `dt`.")
    for sentence in failures(statuses[1:]):
        warnings.warn(sentence, stacklevel=2)
    outputs = (("e", (n_e,)),) if posed.directory is None else posed.directory.names.outputs
    de, nominal = jax.device_put(((e[1:] - e[0])[:, rows], e[0, rows]))
    return MonteCarlo(times, de, nominal, as_result(jax.device_put(statuses[1:])), outputs, meets)


def _plan(
    posed: Posed, key: PRNGKeyArray, ts: np.ndarray, dt: float | None, rtol: Array, knots: int
) -> tuple[_Plan, np.ndarray]:
    """The plan, and the row of its record for each time. Times that all but meet share one."""
    question, directory, model = posed.question, posed.directory, posed.system._read()  # type: ignore[union-attr]
    for block in question.blocks:
        require_searchable(block)
    checks.require_within("`knots`", checks.as_count("knots", knots, 2), checks.MAX_SAMPLES)
    if dt is not None:
        checks.require("dt", checks.as_scalar("dt", dt), lambda x: x > 0, "positive")
    if model.steps:
        require_whole_steps(ts)
    inputs = question.noise.inputs if question.noise else ()
    names = [f"noise[{i}]" for i in inputs]
    if directory is not None and inputs:
        names = [directory.random[i] for i in directory.random_ownership.argmax(0)]
    pilot = fly_pilot(model, question.noise, names)
    t0, t1 = pilot.breaks[[0, -1]]
    corners = pilot.breaks if model.steps else np.linspace(t0, t1, knots)
    grid: Any = jnp.asarray(ts, int)
    rows = np.arange(len(ts))
    if not model.steps:
        has_delay = any(isinstance(block, Delay) for block in question.blocks)
        cells = pilot.count_cells(bool(inputs) or (has_delay and not model.stiff), model.stiff)
        grid = grid_through(
            pilot.breaks, int(np.ceil((t1 - t0) / dt)) if dt else cells, ts, corners
        )
        rows = np.asarray(grid.rows)[nearest(_nodes(grid), ts)]
    given = Disturbances.of(question.disturbance, model.sizes.d)
    signals = without_a_worst_case(model, corners, _resampled(pilot, corners), len(given.is_peak))
    poles = corners if model.steps else np.linspace(t0, t1, _CELLS_FOR_POLES + 1)
    space = SearchSpace(model, question, signals, jnp.asarray(poles), False)
    population = Population(space, directory and directory.parameters)
    effort, seed = Effort(rtol, jnp.asarray(_PATIENCE)), jax.random.bits(key, (2,), jnp.uint32)
    return _Plan(population, grid, int(rows[-1]) + 1, effort, seed), rows


def _resampled(pilot: Pilot, ts: np.ndarray) -> np.ndarray:
    v = np.asarray(pilot.v)
    return v[nearest(np.linspace(ts[0], ts[-1], len(v)), ts)]


def _nodes(grid: Grid) -> np.ndarray:
    return np.asarray(grid.ts)[: int(grid.cells) + 1]


def _on_nodes(grid: Grid | Array, windows: np.ndarray) -> np.ndarray:
    """Widened to the nodes around them, so that none falls between two steps."""
    if not isinstance(grid, Grid):
        return windows
    nodes = _nodes(grid)
    close = 1e-9 * (nodes[-1] - nodes[0])
    first = np.searchsorted(nodes, windows[:, 0] + close, "right") - 1
    return np.stack([nodes[first], nodes[np.searchsorted(nodes, windows[:, 1] - close)]], axis=1)


@kernel
def _run(plan: _Plan, number: Array) -> tuple[Array, Array]:
    """Run `number`, or for −1 the nominal: its e or its lowest slacks, and its status."""
    seed = jax.random.wrap_key_data(plan.seed, impl="threefry2x32")
    key, model = jax.random.fold_in(seed, number + 1), plan.population.space.model
    cells = len(plan.grid.ts) if isinstance(plan.grid, Grid) else (model.steps or 0) + 1
    loop, chance = draw(plan.population, key, 1.0 * (number >= 0), cells)
    if isinstance(plan.grid, Grid):
        record = run_continuous(loop, plan.grid, chance, plan.rows, plan.effort, plan.windows)
    else:
        record = run_discrete(loop, plan.grid, chance, plan.windows)
    return record.e if plan.windows is None else record.lowest, record.status


def _swept(runs: int, plan: _Plan, **options: Any) -> list[np.ndarray]:
    return [*map(np.asarray, sweep(partial(_run, plan), np.arange(-1, runs), **options))]
