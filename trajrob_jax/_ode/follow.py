"""Follow an ODE and fit functions along it: differentiable, with error estimates.

Given ẏ = f(t, y) and outputs g(t, y), this returns t ↦ g(t, y(t)) as piecewise polynomials.

1. The ODE is solved twice, at two tolerances and on two meshes. Their difference estimates the
global error, which local error control does not bound. Where the dynamics have magnified it far
beyond the tolerance, both are solved again more finely, and the fit follows suit.
2. g is probed along both on a fine grid. That shows its noise, and any narrow feature.
3. g is fitted along the tighter solution, and each interval keeps an estimate of its error.

None of that adaptive work is differentiated. `tangent` solves the sensitivity equation on the mesh
that it has found.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._compiler.members import as_unit
from .._compiler.tracing import no_tangent, split_moving
from .._numerics.dense import growth_rate, pick, select, store
from .fit import Fit, JumpCheck, Probes, fit
from .floor import Floor, measure_floor, scattered_times
from .leaders import ACTING, find_leaders
from .switched import SwitchedODE
from .tangent import CHUNK, mesh_tangent, tangents_of
from .timeline import Timeline
from .trajectory import Trajectory, integrate

# Together these see any feature that is at least a thousandth of the horizon wide.
_PROBES = 1280
_FEWEST_STEPS = np.array([600, 800])
# The tolerances of the two solutions, as shares of that of the fit.
_TOLERANCE_SHARES = np.array([0.1, 0.02])
# A global error of this many tolerances is too much. The tolerance then falls by the square of the
# excess, since the dynamics that magnified it will magnify an error in the table too.
_MAGNIFIED = 3.0
# It falls no further than this, where rounding rules, nor than would fill this share of the room.
_FINEST, _FULL = 1e-12, 0.5
# A tolerance that is only wanted may take up this share of the intervals.
_SHARE_FOR_WANTED = 3
# Some 50 roundings.
_ROUNDING = 1e-14
# Two solutions that differ by this share of a state, and by far more than rounding, are both lost.
_LOST, _LOST_OVER_ROUNDING = 1e-2, 1e6
# By default there is room for this many states times steps, 20 MB in all, within these steps.
_STATE_STEPS, _LEAST_ROOM, _MOST_ROOM = 2**19, 2**13, 2**17
# The fewest intervals of a fit; and of one that is differentiated, which just fills two chunks.
_FEWEST_INTERVALS, _FEWEST_FINE_INTERVALS = 16, 2 * CHUNK - 2
# Collocation of degree 7 is accurate over this many of the fastest times of the dynamics.
_TIMES_PER_INTERVAL = 4


# A mesh needs room for those.
LEAST_INTERVALS = 2 * CHUNK


class FittedODE(SwitchedODE):
    """An ODE, with the functions of its solution that are wanted."""

    @abc.abstractmethod
    def outputs(self, t: Scalar, y: Vector, modes: Vector | None) -> list[Array]:
        """What to fit. The first is y itself."""

    def ranks(self) -> list[int]:
        """How much a jump in each of the outputs matters. See `leaders`."""
        return [ACTING]

    def jump_check(self, modes_at: Callable[[Scalar], Vector]) -> JumpCheck | None:
        """How to tell a jump in the outputs that no guard has announced, if that matters."""
        return None


class Capacities(NamedTuple):
    """The intervals of the mesh and the steps of the solver that there is room for."""

    intervals: int
    steps: int | None
    stiff: bool
    # With it, only so many intervals are stored. Until those run out, the result is the same.
    stored: int | None = None


class FittedSolution(NamedTuple):
    fitted: Fit
    path: Trajectory
    # How far the two solutions differ in each state.
    global_error: Vector
    # The mean step, in units of the fastest time of the dynamics at the start.
    pace: Scalar


def in_chunks(intervals: int) -> int:
    return CHUNK * math.ceil(intervals / CHUNK)


def follow(
    flow: FittedODE, y0: Vector, timeline: Timeline, tolerance: Scalar, capacities: Capacities
) -> FittedSolution:
    """Solve the flow's ODE, and fit its outputs on one mesh. Only the fit has a derivative."""
    usual = min(max(_STATE_STEPS // max(len(y0), 1), _LEAST_ROOM), _MOST_ROOM)
    steps = capacities.steps or usual + len(timeline.breaks)
    capacities = capacities._replace(intervals=in_chunks(capacities.intervals), steps=steps)
    return _follow(capacities, flow, y0, timeline, lax.stop_gradient(tolerance))


def _longest_fine_interval(
    flow: SwitchedODE, timeline: Timeline, capacities: Capacities, ts: Vector, ys: Matrix
) -> Scalar:
    """A perturbation excites modes that the solution does not. They too must be resolved."""
    resolving: Any = jnp.inf
    if ys.shape[1]:
        some = slice(1, None, len(ts) // 8)
        slopes = lax.map(lambda at: jax.jacfwd(flow.rate, 1)(*at, None), (ts[some], ys[some]))
        resolving = _TIMES_PER_INTERVAL / growth_rate(jnp.abs(slopes).max(0))
    # At most a quarter of the room goes to this.
    shortest = 4 * timeline.length / capacities.intervals
    return jnp.clip(jnp.nan_to_num(resolving), shortest, timeline.length / _FEWEST_FINE_INTERVALS)


def _solve(
    capacities: Capacities,
    flow: FittedODE,
    y0: Vector,
    timeline: Timeline,
    tolerance: Scalar,
    fine: bool,
) -> FittedSolution:
    """The three stages above. With `fine`, the mesh also serves a derivative."""
    ends = jnp.stack([timeline.t0, timeline.t1])
    ts = jnp.concatenate([ends[:1], scattered_times(timeline, _PROBES - 2), ends[1:]])
    floor = measure_floor(flow.held_at, y0, timeline) if len(y0) else None
    path, ys, finer = _two_solutions(capacities, flow, y0, timeline, floor, tolerance, ts)
    status, modes_at = path.status, path.log.modes_at

    @jax.jit
    def outputs(t: Scalar, y: Vector, modes: Vector) -> list[Array]:
        return flow.outputs(t, y, modes)

    def entries(t: Scalar, y: Vector) -> Vector:
        return jnp.concatenate([out.ravel() for out in outputs(t, y, modes_at(t))])

    probes, nonfinite, fault_time = _probe(
        entries, timeline, ts, ys, flow.slides(modes_at(ts[0])) is not None
    )
    probe_fault = (status == Status.successful) & nonfinite.any()

    longest = timeline.length / _FEWEST_INTERVALS
    if fine:
        longest = _longest_fine_interval(flow, timeline, capacities, ts, ys[1])
    fitted = fit(
        lambda t: entries(t, path.solution(t) if len(y0) else y0),
        flow.jump_check(modes_at),
        [out.shape for out in jax.eval_shape(outputs, ts[0], y0, modes_at(ts[0]))],
        timeline.with_times(path.log.times) if flow.n_modes else timeline,
        probes,
        tolerance=tolerance,
        wanted=finer,
        longest=longest,
        spare=capacities.intervals // _SHARE_FOR_WANTED,
        capacity=capacities.stored or capacities.intervals,
        status=first_status((probe_fault, Status.nonfinite_jacobian), default=status),
    )
    reached = jnp.where(status == Status.successful, fitted.reached, path.reached)
    fitted = fitted._replace(
        reached=jnp.where(probe_fault, fault_time, reached),
        nonfinite=jnp.where(probe_fault, nonfinite, fitted.nonfinite),
    )
    global_error = jnp.abs(ys[1] - ys[0]).max(0)
    # Without guards nothing reads the steps again, and they are large.
    kept = path if flow.n_modes else path._replace(solution=None)  # type: ignore[arg-type]
    pace = (
        (path.reached - timeline.t0) / path.solution.count * (0.0 if floor is None else floor.rate)
    )
    return FittedSolution(
        fitted, kept, jnp.where(status == Status.successful, global_error, 0.0), pace
    )


def _probe(
    entries: Callable[[Scalar, Vector], Vector],
    timeline: Timeline,
    ts: Vector,
    ys: Array,
    slides: bool,
) -> tuple[Probes, Array, Scalar]:
    """The probes, and which entries are the first not to be finite, and when."""

    def visit(state: tuple[Vector, Array, Scalar], point: tuple[Scalar, Matrix]) -> Any:
        (peak, nonfinite, when), (t, y) = state, point
        # The looser solution is read a rounding error earlier, to show the noise of the outputs.
        times = timeline.inside(
            t - timeline.margin * jnp.array([0.25, 0]), timeline.t0, timeline.t1
        )
        loose, values = lax.map(lambda pair: entries(*pair), (times, y))
        nonfinite, when = select(nonfinite.any(), (nonfinite, when), (~jnp.isfinite(values), t))
        noise = jnp.abs(values - loose)
        noise = jnp.where(noise < jnp.inf, noise, 0.0)
        return (jnp.maximum(peak, jnp.abs(values)), nonfinite, when), jnp.stack([values, noise])

    zeros = jnp.zeros(jax.eval_shape(entries, ts[0], ys[0, 0]).shape)
    (peak, nonfinite, when), found = lax.scan(
        visit, (zeros, zeros > 0, ts[0]), (ts, ys.swapaxes(0, 1))
    )
    least = zeros
    if slides:  # An entry that cancels to rounding there shows that only now and then.
        least = jnp.where(found[:, 1] < _ROUNDING * peak.max(), found[:, 1], 0.0).max(0)
    return Probes(ts, found, least, peak), nonfinite, when


class _Runs(NamedTuple):
    # Even runs are the loose ones. There are two, or four.
    done: Index
    tolerance: Scalar
    path: Trajectory
    # The last two solutions, at the times of the probes.
    ys: Array


def _two_solutions(
    capacities: Capacities,
    flow: SwitchedODE,
    y0: Vector,
    timeline: Timeline,
    floor: Floor | None,
    tolerance: Scalar,
    ts: Vector,
) -> tuple[Trajectory, Array, Scalar]:
    """The solution; its values at `ts` after those of a looser one; and the tolerance it took."""
    capacity, changes = capacities.steps or 0, capacities.intervals
    blank = Trajectory.blank(flow, y0, timeline, capacity if len(y0) else 1, changes)
    blank = blank._replace(
        status=first_status((blank.status < 0, Status.successful), default=blank.status)
    )
    start = _Runs(jnp.zeros((), int), tolerance, blank, jnp.zeros((2, len(ts), len(y0))))
    if floor is None:
        return blank, start.ys, tolerance

    def disagreement(ys: Array) -> Matrix:
        """At each probe, as a share of each state."""
        size = floor.size(jnp.abs(ys[1]).max(0)) + _LOST_OVER_ROUNDING / _LOST * floor.rounding
        return jnp.abs(ys[1] - ys[0]) / (size + TINY)

    def finer(runs: _Runs) -> Scalar:
        excess = jnp.maximum(disagreement(runs.ys).max() / (_MAGNIFIED * tolerance), 1.0)
        # The number of steps goes as the fifth root of the tolerance.
        fitting = tolerance * (runs.path.solution.count / (_FULL * capacity)) ** 5
        return jnp.minimum(
            jnp.maximum(tolerance / excess**2, jnp.maximum(fitting, _FINEST)), tolerance
        )

    def solve(runs: _Runs) -> _Runs:
        which, wanted = runs.done % 2, jnp.where(runs.done == 2, finer(runs), runs.tolerance)
        path = integrate(
            flow,
            y0,
            timeline,
            tolerance=pick(_TOLERANCE_SHARES, which) * wanted,
            floor=floor,
            longest=timeline.length / pick(_FEWEST_STEPS, which),
            blank=Trajectory.blank(flow, y0, timeline, capacity, changes).reusing(runs.path),
            stiff=capacities.stiff,
        )
        # The probes at the two ends are read just inside.
        values = lax.map(path.solution, timeline.inside(ts, timeline.t0, timeline.t1))
        return _Runs(runs.done + 1, wanted, path, store(runs.ys, which, values))

    def unfinished(runs: _Runs) -> Array:
        again = (runs.done == 2) & (finer(runs) < tolerance / 2)
        return (runs.path.status == Status.successful) & (
            (runs.done % 2 == 1) | (runs.done == 0) | again
        )

    # In a loop, so that the integrator is compiled once.
    _, used, path, ys = lax.while_loop(unfinished, solve, start)
    # Past this the error estimates, which are of first order, mean nothing.
    apart = disagreement(ys) > _LOST
    lost = (path.status == Status.successful) & apart.any()
    path = path._replace(
        status=first_status((lost, Status.tolerance_not_met), default=path.status),
        reached=jnp.where(lost, ts[jnp.argmax(apart.any(1))], path.reached),
    )
    return path, ys, used


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(
    capacities: Capacities, flow: FittedODE, y0: Vector, timeline: Timeline, tolerance: Scalar
) -> FittedSolution:
    return as_unit(lambda: _solve(capacities, flow, y0, timeline, tolerance, fine=False))


@partial(_follow.defjvp, symbolic_zeros=True)
def _follow_jvp(
    capacities: Capacities, primals: Any, tangents: Any
) -> tuple[FittedSolution, FittedSolution]:
    """Only the mesh and the coefficients of the fit move. After a failure, nothing does."""
    flow, y0, timeline, tolerance = primals
    found = as_unit(lambda: _solve(capacities, flow, y0, timeline, tolerance, fine=True))
    fitted, good = found.fitted, found.fitted.status == Status.successful

    def masked(primal: Array, tangent: Any) -> Array:
        return sum(split_moving(primal, tangent, good)[1][1], jnp.zeros(primal.shape))

    moved_ts = mesh_tangent(fitted.ts, timeline.breaks, masked(timeline.breaks, tangents[2].breaks))
    moving, moved_y0 = split_moving(flow, tangents[0], good), masked(y0, tangents[1])
    log, acts = found.path.log, jnp.ones(len(found.path.log.ts), bool)
    if flow.n_modes and len(y0):
        peaks = [jnp.abs(terms[:, 0]).max(0) for terms in fitted.coefficients]
        sound = log._replace(used=log.used * good)
        guards, acts = as_unit(
            lambda: find_leaders(flow, flow.outputs, flow.ranks(), peaks, sound, timeline)
        )
        log = log._replace(guards=guards)
    moved_ts, coefficients = as_unit(
        lambda: tangents_of(*moving, timeline, fitted, (log, acts), moved_ts, (y0, moved_y0))
    )
    still = no_tangent(found)
    return found, still._replace(
        fitted=still.fitted._replace(ts=moved_ts, coefficients=coefficients)
    )
