"""Follow an ODE and fit functions along it: differentiable, with error estimates."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.results import Code, first_code
from .._base.types import Matrix, Scalar, Vector
from .._compiler.members import per_member
from .._compiler.tracing import no_tangent, split_moving
from .._numerics.dense import growth_rate, select
from .fit import Fit, Probes, Scrutiny, fit
from .tangent import CHUNK, mesh_tangent, tangents_of
from .timeline import Timeline
from .trajectory import Flow, Path, integrate, measure_floor, scattered_times

# Together these see any feature that is at least a thousandth of the horizon wide.
_PROBES = 1280
_FEWEST_STEPS = (600, 800)


class Followed(Flow):
    @abc.abstractmethod
    def outputs(self, t: Scalar, y: Vector, modes: Vector | None) -> list[Array]:
        """What to fit. The first is y itself."""

    def scrutiny(self, modes_at: Callable[[Scalar], Vector]) -> Scrutiny | None:
        return None


class Room(NamedTuple):
    intervals: int
    steps: int | None
    stiff: bool


class Course(NamedTuple):
    fitted: Fit
    path: Path
    # How far two solutions differ in each state.
    doubt: Vector


def follow(flow: Followed, y0: Vector, timeline: Timeline, tolerance: Scalar, room: Room) -> Course:
    """Solve the flow's ODE, and fit its outputs on one mesh. Only the fit has a derivative."""
    usual = min(max(2**19 // max(len(y0), 1), 2**13), 2**17)
    steps = room.steps or usual + len(timeline.breaks)
    room = Room(CHUNK * math.ceil(room.intervals / CHUNK), steps, room.stiff)
    return _follow(room, flow, y0, timeline, lax.stop_gradient(tolerance))


def _solve(
    room: Room, flow: Followed, y0: Vector, timeline: Timeline, tolerance: Scalar, fine: bool
) -> Course:
    ends = jnp.stack([timeline.t0, timeline.t1])
    ts = jnp.concatenate([ends[:1], scattered_times(timeline, _PROBES - 2), ends[1:]])
    path, ys = _two_solutions(room, flow, y0, timeline, tolerance, ts)
    code, modes_at = path.code, path.log.modes_at

    @jax.jit
    def outputs(t: Scalar, y: Vector, modes: Vector) -> list[Array]:
        return flow.outputs(t, y, modes)

    def entries(t: Scalar, y: Vector) -> Vector:
        return jnp.concatenate([out.ravel() for out in outputs(t, y, modes_at(t))])

    probes, nonfinite, fault_time = _probe(entries, timeline, ts, ys)
    probe_fault = (code == Code.successful) & nonfinite.any()

    longest = timeline.length / 16
    if fine:  # A perturbation excites modes that the solution does not: resolve those too.
        every = slice(1, None, _PROBES // 8)
        slopes = lax.map(lambda at: jax.jacfwd(flow.rate, 1)(*at, None), (ts[every], ys[1, every]))
        resolving = 4 / growth_rate(jnp.abs(slopes).max(0)) if len(y0) else jnp.inf
        longest = jnp.clip(
            jnp.nan_to_num(resolving), 4 * timeline.length / room.intervals, timeline.length / 126
        )
    fitted = fit(
        lambda t: entries(t, path.solution(t) if len(y0) else y0),
        flow.scrutiny(modes_at),
        [out.shape for out in jax.eval_shape(outputs, ts[0], y0, modes_at(ts[0]))],
        timeline.with_times(path.log.times) if flow.n_modes else timeline,
        probes,
        tolerance=tolerance,
        longest=longest,
        capacity=room.intervals,
        code=first_code((probe_fault, Code.nonfinite_jacobian), default=code),
    )
    reached = jnp.where(code == Code.successful, fitted.reached, path.reached)
    fitted = fitted._replace(
        reached=jnp.where(probe_fault, fault_time, reached),
        nonfinite=jnp.where(probe_fault, nonfinite, fitted.nonfinite),
    )
    doubt = jnp.abs(ys[1] - ys[0]).max(0)
    # Without guards nothing reads the steps again, and they are large.
    kept = path if flow.n_modes else path._replace(solution=None)  # type: ignore[arg-type]
    return Course(fitted, kept, jnp.where(code == Code.successful, doubt, 0.0))


def _probe(
    entries: Callable[[Scalar, Vector], Vector], timeline: Timeline, ts: Vector, ys: Array
) -> tuple[Probes, Array, Scalar]:
    """The probes, and which entries are the first not to be finite, and when."""

    def visit(state: tuple[Vector, Array, Scalar], point: tuple[Scalar, Matrix]) -> Any:
        (peak, nonfinite, when), (t, y) = state, point
        # The looser solution is read a rounding error earlier, to show the noise of the outputs.
        times = timeline.inside(
            t - timeline.margin * jnp.array([0.25, 0]), timeline.t0, timeline.t1
        )
        loose, values = lax.map(lambda pair: entries(*pair), (times, y))
        fault = select(nonfinite.any(), (nonfinite, when), (~jnp.isfinite(values), t))
        doubt = jnp.abs(values - loose)
        return (jnp.maximum(peak, jnp.abs(values)), *fault), (
            values,
            jnp.where(doubt < jnp.inf, doubt, 0.0),
        )

    zeros = jnp.zeros(jax.eval_shape(entries, ts[0], ys[0, 0]).shape)
    (peak, nonfinite, when), found = lax.scan(
        visit, (zeros, zeros > 0, ts[0]), (ts, ys.swapaxes(0, 1))
    )
    return Probes(ts, found[0], found[1], peak), nonfinite, when


def _two_solutions(
    room: Room, flow: Flow, y0: Vector, timeline: Timeline, tolerance: Scalar, ts: Vector
) -> tuple[Path, Array]:
    """The solution, and its values at `ts` after those of a looser one.

    Their difference measures the global error, which local error control does not bound
    when the trajectory is unstable or long.
    """
    capacity, changes = room.steps or 0, min(room.intervals, 2**22 // max(flow.n_modes, 1))
    blank = Path.blank(flow, y0, timeline, capacity if len(y0) else 1, changes)
    blank = blank._replace(code=first_code((blank.code < 0, Code.successful), default=blank.code))
    if not len(y0):
        return blank, jnp.zeros((2, len(ts), 0))
    floor = measure_floor(lambda t, y: flow.rate(t, y, None), y0, timeline)

    def solve(last: Path, run: Vector) -> tuple[Path, Matrix]:
        path = integrate(
            flow,
            y0,
            timeline,
            tolerance=jnp.maximum(run[0] * tolerance, 1e-13),
            floor=floor,
            longest=timeline.length / run[1],
            capacity=capacity,
            changes=changes,
            stiff=room.stiff,
        )
        ends = select(
            last.code == Code.successful, (path.code, path.reached), (last.code, last.reached)
        )
        # The probes at the two ends are read just inside.
        inside = timeline.inside(ts, timeline.t0, timeline.t1)
        return path._replace(code=ends[0], reached=ends[1]), lax.map(path.solution, inside)

    runs = jnp.array([[0.1, _FEWEST_STEPS[0]], [0.02, _FEWEST_STEPS[1]]])
    path, ys = lax.scan(solve, blank, runs)
    # Past this the error estimates, which are of first order, mean nothing.
    apart = jnp.abs(ys[1] - ys[0]) > 1e-2 * floor.size(jnp.abs(ys[1]).max(0)) + 1e6 * floor.rounding
    lost = (path.code == Code.successful) & apart.any()
    return path._replace(
        code=first_code((lost, Code.tolerance_not_met), default=path.code),
        reached=jnp.where(lost, ts[jnp.argmax(apart.any(1))], path.reached),
    ), ys


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(
    room: Room, flow: Followed, y0: Vector, timeline: Timeline, tolerance: Scalar
) -> Course:
    return per_member(lambda: _solve(room, flow, y0, timeline, tolerance, fine=False))


@partial(_follow.defjvp, symbolic_zeros=True)
def _follow_jvp(room: Room, primals: Any, tangents: Any) -> tuple[Course, Course]:
    flow, y0, timeline, tolerance = primals
    found = per_member(lambda: _solve(room, flow, y0, timeline, tolerance, fine=True))
    fitted, good = found.fitted, found.fitted.code == Code.successful

    def masked(primal: Array, tangent: Any) -> Array:
        return sum(split_moving(primal, tangent, good)[1][1], jnp.zeros(primal.shape))

    moved_ts = mesh_tangent(fitted.ts, timeline.breaks, masked(timeline.breaks, tangents[2].breaks))
    moving, moved_y0 = split_moving(flow, tangents[0], good), masked(y0, tangents[1])
    moved_ts, coefficients = per_member(
        lambda: tangents_of(*moving, timeline, fitted, found.path.log, moved_ts, (y0, moved_y0))
    )
    still = no_tangent(found)
    return found, still._replace(
        fitted=still.fitted._replace(ts=moved_ts, coefficients=coefficients)
    )
