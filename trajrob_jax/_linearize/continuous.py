"""The linearisation of a model in continuous time, with its jumps and its faults."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import partial_eval
from jaxtyping import Array

from .._base.results import Code, first_code
from .._base.types import Matrix, Scalar, Vector
from .._compiler.kernel import differentiable
from .._compiler.members import per_member, with_derivative
from .._ltv.ltv import LTV
from .._ltv.plant import Fault, Jumps, Plant, make_plant
from .._ltv.sizes import first_nonfinite, table_shape
from .._model.reading import Reading
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.fit import ORDER
from .._ode.follow import Course, Room, follow
from .._ode.timeline import Timeline
from .._program.code import TIME, Program
from .._program.run import count_modes, signals_of
from .breaks import find_breaks
from .fragility import with_findings
from .jumps import examine, find_tied_updates, jump_matrices, smooth_jump_matrices
from .nominal import Nominal, defect_of, table_at
from .rests import find_rests
from .sides import Finding, movable, reach_of


@differentiable
def linearize_continuous(
    model: Reading, about: Program | None, tolerance: Scalar, room: Room
) -> LTV:
    breaks = find_breaks(model, [] if about is None else [about], room.intervals // 8)
    flow = Nominal(model, about, lax.stop_gradient(tolerance))
    # With too many events, there is nothing to gain by following the first of them.
    timeline = Timeline(jnp.where(jnp.isinf(breaks.overflow), breaks.timeline.breaks, model.t0))
    course = follow(flow, flow.y0, timeline, tolerance, room)
    fitted, good = course.fitted, course.fitted.code == Code.successful
    y, table, output, rate, *given = (
        Piecewise(fitted.ts, c, fitted.used) for c in fitted.coefficients
    )
    state, errors = given[0] if given else y, fitted.errors[1]
    frozen, course, still = lax.stop_gradient((flow, course, state))
    fault = _fault(frozen, course, breaks.overflow)
    if about is not None:
        fault = _with_defect(fault, frozen.model, still, *lax.stop_gradient((rate, table)))

    crossings = jumps = None
    peak = jnp.abs(still.coefficients[:, 0]).max(0)
    error = course.path.error if about is None else jnp.zeros(model.sizes.x)
    if model.n_modes:
        # A failed fit has no peak, but the log has the states at which the trajectory failed.
        size = peak if about is not None else jnp.abs(course.path.log.ys).max(0)
        doubt = 1e-12 * size + (course.doubt if about is None else 0.0)
        crossings = per_member(
            lambda: examine(frozen.model, course.path.log, frozen.state, error + doubt, doubt)
        )
        fault = fault._replace(aligned=crossings.aligned)
    if model.n_modes or model.events:
        J, moves = per_member(
            lambda: jump_matrices(frozen.model, still, course.path.log, crossings)
        )
        J = with_derivative(smooth_jump_matrices, J, (model, state, course.path.log, moves), good)
        jumps = Jumps(J, jnp.zeros(()) if crossings is None else crossings.doubt)

    initial_v = None
    if model.events or model.n_modes or count_modes(model.flow, TIME) or signals_of(model.flow):
        initial_v = _as_unit(_initial_v, flow, good)
        table, errors = _with_final_outputs(model, state, table, errors, course, good)
    plant = make_plant(
        table, errors, fault, model.sizes, stiff=model.stiff, jumps=jumps, initial_v=initial_v
    )
    if jumps is not None:
        plant = _with_switch_faults(plant, frozen, course, still, peak, error, crossings)
    return LTV(plant, state, output)


def _as_unit(fn: Any, given: Any, good: Array) -> Array:
    frozen = lax.stop_gradient(given)
    return with_derivative(fn, per_member(lambda: fn(frozen)), given, good)


def _initial_v(flow: Nominal) -> Vector:
    model = flow.model
    return model.evaluate(model.t0, model.point(flow.state(model.t0, flow.y0)))[0][1]


def _final_outputs(given: tuple[Reading, Vector, Vector]) -> Matrix:
    model, x, modes = given
    return table_at(model, model.t1, x, modes)[0][model.sizes.x + model.sizes.v :]


def _with_final_outputs(
    model: Reading, state: Piecewise, table: Piecewise, errors: Array, course: Course, good: Array
) -> tuple[Piecewise, Array]:
    """If e jumps up at t1 itself, a sliver of an interval holds its new rows."""
    first = model.sizes.x + model.sizes.v
    x, modes = pick(state.coefficients, state.count - 1).sum(0), course.path.log.modes_at(model.t1)
    if not _reads_first_input(jax.make_jaxpr(_output_slopes)(model.t1, model, x, modes)):
        return table, errors
    final, last = (
        _as_unit(_final_outputs, (model, x, modes), good),
        pick(table.coefficients, table.count - 1).sum(0),
    )
    grows = (
        jnp.abs(final)
        > jnp.abs(last[first:]) * (1 + 1e-6) + 4 * pick(errors, table.count - 1)[first:]
    ).any()
    grows &= good & (table.count < len(errors))
    k = jnp.where(grows, table.count, table.count - 1)
    sliver = np.eye(ORDER, 1)[:, :, None] * jnp.concatenate([last[:first], final])
    start, terms = select(
        grows,
        (model.t1 - model.span.gap, jnp.asarray(sliver)),
        (pick(table.ts, k), pick(table.coefficients, k)),
    )
    longer = Piecewise(store(table.ts, k, start), store(table.coefficients, k, terms), k + 1)
    return longer, store(errors, k, pick(errors, table.count - 1))


def _output_slopes(t: Scalar, model: Reading, x: Vector, modes: Vector) -> Matrix:
    return jax.jacfwd(lambda point: model.evaluate(t, point, modes)[0][2])(model.point(x))


def _reads_first_input(closed: Any) -> bool:
    return partial_eval.dce_jaxpr(closed.jaxpr, [True])[1][0]


def _fault(flow: Nominal, course: Course, overflow: Scalar) -> Fault:
    model, fitted, offset = flow.model, course.fitted, len(flow.y0)
    shape = table_shape(model.sizes)
    nonfinite = fitted.nonfinite[offset : offset + math.prod(shape)].reshape(shape)
    crowded = overflow < jnp.inf
    time = jnp.where(
        crowded, overflow, jnp.where(fitted.code == Code.successful, jnp.nan, fitted.reached)
    )
    code = first_code(
        (~model.is_valid(), Code.invalid_input),
        (crowded, Code.too_many_events),
        default=fitted.code,
    )
    return Fault.none()._replace(
        code=code, time=time, matrix=first_nonfinite(nonfinite, model.sizes)
    )


def _with_defect(fault: Fault, model: Reading, *fitted: Piecewise) -> Fault:
    defect, time = per_member(lambda: defect_of(model, *fitted))
    wrong = fault._replace(code=first_code(default=Code.not_a_trajectory), time=time, defect=defect)
    return select((fault.code == Code.successful) & (defect > 0), wrong, fault)


def _with_switch_faults(
    plant: Plant,
    flow: Nominal,
    course: Course,
    state: Piecewise,
    peak: Vector,
    error: Vector,
    crossings: Any,
) -> Plant:
    model, path, magnitude = flow.model, course.path, plant.magnitude
    good = course.fitted.code == Code.successful

    def look() -> Any:
        levels, findings, ends = movable(magnitude, model.sizes), [], (Finding.none(),) * 2
        if model.n_modes:
            watched = path._replace(near=jnp.where(good, path.near, jnp.array([0, jnp.nan])))
            rests, *edges = find_rests(
                model, watched, lambda t: flow.state(t, path.solution(t)), peak, levels
            )
            findings, ends = [rests], tuple(jax.tree.map(lambda x: x[2], edge) for edge in edges)
        reach = reach_of(model.sizes, error / 5, peak, jnp.zeros(0)) * levels
        tied = find_tied_updates(model, state, path.log, reach[:, : model.sizes.x])
        return levels, findings + ([] if tied is None else [tied]), ends

    levels, findings, ends = per_member(look)
    nothing = Finding.none()
    first, by_disturbance = (nothing, nothing) if crossings is None else crossings[-2:]
    return with_findings(
        plant, levels, findings, first=first, by_disturbance=by_disturbance, ends=ends
    )
