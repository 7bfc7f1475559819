"""Follow an ODE and fit functions along it: differentiable, with error estimates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array

from .._base.dense import growth_rate, select
from .._base.piecewise import Piecewise
from .._base.platform import per_member
from .._base.results import Code, first_code
from .._base.tracing import hoist, jacobian
from .._base.types import Index, Matrix, Scalar, Vector
from .fit import Fit, Probes, fit
from .tangent import CHUNK, coefficient_tangents, mesh_tangent
from .timeline import Timeline
from .trajectory import Field, integrate, measure_floor, scattered_times

# Together these see any feature that is at least a thousandth of the horizon wide.
_PROBES = 1280
_FEWEST_STEPS = (600, 800)


class _Setup(NamedTuple):
    field: Callable[[Any, Scalar, Vector], Vector]
    outputs: Callable[[Any, Scalar, Vector], list[Array]]
    shapes: list[tuple[int, ...]]
    intervals: int
    steps: int
    stiff: bool


def follow(
    field: Field,
    outputs: Callable[[Scalar, Vector], list[Array]],
    y0: Vector,
    timelines: tuple[Timeline, Timeline],
    tolerance: Scalar,
    *,
    intervals: int,
    steps: int | None,
    stiff: bool,
) -> Fit:
    """Solve ẏ = field(t, y), and fit y and each of `outputs(t, y)` on one mesh.

    The second timeline is used in place of the first under differentiation. It lists the
    knots at which the solution is smooth although its derivative in a parameter is not.
    """
    t0 = timelines[0].t0
    pure_field, field_constants = hoist(field, t0, y0)
    pure_outputs, output_constants = hoist(lambda t, y: [y, *outputs(t, y)], t0, y0)
    setup = _Setup(
        lambda constants, t, y: pure_field(constants[0], t, y),
        lambda constants, t, y: pure_outputs(constants[1], t, y),
        [out.shape for out in jax.eval_shape(pure_outputs, output_constants, t0, y0)],
        CHUNK * math.ceil(intervals / CHUNK),
        steps or min(max(2**19 // max(len(y0), 1), 2**13), 2**17) + len(timelines[1].breaks),
        stiff,
    )
    constants = (field_constants, output_constants)
    return _follow(setup, constants, y0, timelines, lax.stop_gradient(tolerance))


def _solve(
    setup: _Setup, constants: Any, y0: Vector, timeline: Timeline, tolerance: Scalar, fine: bool
) -> Fit:
    field = partial(setup.field, constants)

    @jax.jit
    def entries(t: Scalar, y: Vector) -> Vector:
        return jnp.concatenate([out.ravel() for out in setup.outputs(constants, t, y)])

    ends = jnp.stack([timeline.t0, timeline.t1])
    ts = jnp.concatenate([ends[:1], scattered_times(timeline, _PROBES - 2), ends[1:]])
    path, ys, code, reached = _two_solutions(setup, field, y0, timeline, tolerance, ts)
    probes, nonfinite, fault_time = _probe(entries, timeline, ts, ys)
    probe_fault = (code == Code.successful) & nonfinite.any()

    longest = timeline.length / 16
    if fine:  # A perturbation excites modes that the solution does not: resolve those too.
        every = slice(1, None, _PROBES // 8)
        slopes = jax.vmap(lambda t, y: jacobian(partial(field, t), y)[0])(ts[every], ys[1, every])
        resolving = 4 / growth_rate(jnp.abs(slopes).max(0)) if len(y0) else jnp.inf
        longest = jnp.clip(
            jnp.nan_to_num(resolving), 4 * timeline.length / setup.intervals, timeline.length / 126
        )
    fitted = fit(
        lambda t: entries(t, path(t)),
        setup.shapes,
        timeline,
        probes,
        tolerance=tolerance,
        longest=longest,
        capacity=setup.intervals,
        code=first_code((probe_fault, Code.nonfinite_jacobian), default=code),
    )
    reached = jnp.where(code == Code.successful, fitted.reached, reached)
    return fitted._replace(
        reached=jnp.where(probe_fault, fault_time, reached),
        nonfinite=jnp.where(probe_fault, nonfinite, fitted.nonfinite),
    )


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
    setup: _Setup, field: Field, y0: Vector, timeline: Timeline, tolerance: Scalar, ts: Vector
) -> tuple[Callable[[Scalar], Vector], Array, Index, Scalar]:
    """The solution, and its values at `ts` after those of a looser one.

    Their difference measures the global error, which local error control does not bound
    when the trajectory is unstable or long.
    """
    if not len(y0):
        code = first_code((timeline.length > 0, Code.successful), default=Code.invalid_input)
        return lambda _: y0, jnp.zeros((2, len(ts), 0)), code, timeline.t0
    floor = measure_floor(field, y0, timeline)

    def solve(last: tuple[Piecewise, Index, Scalar], run: Vector) -> tuple[Any, Matrix]:
        path, code, reached = integrate(
            lambda t, y, _: field(t, y),
            y0,
            timeline,
            tolerance=jnp.maximum(run[0] * tolerance, 1e-13),
            floor=floor,
            longest=timeline.length / run[1],
            capacity=setup.steps,
            stiff=setup.stiff,
        )
        code, reached = select(last[1] == Code.successful, (code, reached), last[1:])
        return (path, code, reached), jnp.concatenate([y0[None], lax.map(path, ts[1:])])

    runs = jnp.array([[0.1, _FEWEST_STEPS[0]], [0.02, _FEWEST_STEPS[1]]])
    blank = Piecewise(
        jnp.zeros(setup.steps + 1), jnp.zeros((setup.steps, 5, len(y0))), jnp.ones((), int)
    )
    start = (blank, first_code(default=Code.successful), timeline.t0)
    (path, code, reached), ys = lax.scan(solve, start, runs)
    # Past this the error estimates, which are of first order, mean nothing.
    apart = jnp.abs(ys[1] - ys[0]) > 1e-2 * floor.size(jnp.abs(ys[1]).max(0)) + 1e6 * floor.rounding
    lost = (code == Code.successful) & apart.any()
    reached = jnp.where(lost, ts[jnp.argmax(apart.any(1))], reached)
    return path, ys, first_code((lost, Code.tolerance_not_met), default=code), reached


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(
    setup: _Setup,
    constants: Any,
    y0: Vector,
    timelines: tuple[Timeline, Timeline],
    tolerance: Scalar,
) -> Fit:
    return per_member(lambda: _solve(setup, constants, y0, timelines[0], tolerance, fine=False))


@partial(_follow.defjvp, symbolic_zeros=True)
def _follow_jvp(setup: _Setup, primals: Any, tangents: Any) -> tuple[Fit, Fit]:
    constants, y0, (_, timeline), tolerance = primals
    fitted = per_member(lambda: _solve(setup, constants, y0, timeline, tolerance, fine=True))

    def masked(tangent: Any) -> Array:
        # On the inputs, so that a failed member sends no NaN back to shared parameters.
        if isinstance(tangent, SymbolicZero):
            return jnp.zeros(tangent.shape)
        return jnp.where(fitted.code == Code.successful, tangent, 0.0)

    structure: Any
    leaves, structure = jax.tree.flatten(constants)
    moved = structure.flatten_up_to(tangents[0])
    moving = [i for i, tangent in enumerate(moved) if not isinstance(tangent, SymbolicZero)]

    def of_moving(fn: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(values: list[Array], t: Scalar, y: Vector) -> Any:
            given = dict(zip(moving, values, strict=True))
            return fn(structure.unflatten(given.get(i, x) for i, x in enumerate(leaves)), t, y)

        return wrapped

    moved_ts = mesh_tangent(fitted.ts, timeline.breaks, masked(tangents[2][1].breaks))
    parameters = [leaves[i] for i in moving], [masked(moved[i]) for i in moving]
    moved_y0 = masked(tangents[1])
    coefficients = per_member(
        lambda: coefficient_tangents(
            of_moving(setup.field),
            of_moving(setup.outputs),
            parameters,
            timeline,
            fitted,
            moved_ts,
            moved_y0,
        )
    )
    still = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), fitted)
    return fitted, still._replace(ts=moved_ts, coefficients=coefficients)
