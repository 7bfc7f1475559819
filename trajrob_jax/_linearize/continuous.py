"""The linearisation of a model in continuous time, with its jumps and its faults.

Along the nominal x̄(t), with w = 0 and every switch held on the side that the nominal takes,

    [A Bw Bd; Cv Dvw Dvd; Ce Dew Ded](t) = ∂(ẋ, v, e)/∂(x, w, d),

as in Seiler and Venkataraman, section II-B. At an event or a crossing, δx also jumps: see `jumps`.
That describes the model to first order only if the nominal crosses each guard cleanly. So the
crossings are examined, the result is probed against the user's own program, and what is found
becomes the plant's status.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import partial_eval
from jaxtyping import Array

from .._base.results import Status
from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.kernel import differentiable
from .._compiler.members import as_unit, with_derivative
from .._ltv.ltv import LTV
from .._ltv.plant import Jumps, Plant, make_plant
from .._model.traced import TracedModel
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.fit import ORDER
from .._ode.follow import Capacities, FittedSolution, follow
from .._ode.timeline import Timeline
from .._probe.probe import probed
from .._program.code import TIME, Program
from .._program.run import count_modes, signals_of
from .breaks import find_breaks, untied
from .faults import fault_of_the_nominal, with_crossings, with_defect
from .jumps import examine, jump_matrices, smooth_jump_matrices
from .nominal import Nominal, table_at

# Switches in time may take up this share of the intervals.
_SHARE_FOR_SWITCHES = 8
# A state is taken to be rounded to this share of its peak, after thousands of steps.
_ROUNDING = 1e-12
# A row of e jumps at t1 if it differs from its left limit by this share, and so many errors.
_JUMP, _JUMP_ERRORS = 1e-6, 4
# The touches of a guard that are probed. An orbit may have one on each turn.
_MOST_TOUCHES = 4096


@differentiable
def linearize_continuous(
    model: TracedModel, about: Program | None, tolerance: Scalar, capacities: Capacities
) -> LTV:
    others, room = [] if about is None else [about], capacities.intervals // _SHARE_FOR_SWITCHES
    exact, model = model.plain, untied(model, room)
    breaks = find_breaks(model, others, room)
    flow = Nominal(model, about, lax.stop_gradient(tolerance))
    # With too many events, there is nothing to gain by following the first of them.
    timeline = Timeline(jnp.where(jnp.isinf(breaks.overflow), breaks.timeline.breaks, model.t0))
    followed = follow(flow, flow.y0, timeline, tolerance, capacities)
    fitted, good = followed.fitted, followed.fitted.status == Status.successful
    y, table, output, rate, *given = (
        Piecewise(fitted.ts, c, fitted.used) for c in fitted.coefficients
    )
    state, errors = given[0] if given else y, fitted.errors[1]
    # The checks have no derivative, and see these.
    frozen, followed, still = lax.stop_gradient((flow, followed, state))
    fault = fault_of_the_nominal(frozen, followed, breaks.overflow)
    if about is not None:
        fault = with_defect(fault, frozen.model, still, *lax.stop_gradient((rate, table)))

    crossings = jumps = None
    peak = jnp.abs(still.coefficients[:, 0]).max(0)
    error = followed.path.error if about is None else jnp.zeros(model.sizes.x)
    if model.n_modes:
        # A failed fit has no peak, but the log has the states at which the trajectory failed.
        size = peak if about is not None else jnp.abs(followed.path.log.ys).max(0)
        global_error = _ROUNDING * size + (followed.global_error if about is None else 0.0)
        crossings = as_unit(
            lambda: examine(
                frozen.model, followed.path.log, frozen.state, error + global_error, global_error
            )
        )
        fault = fault._replace(aligned=crossings.aligned)
    if model.n_modes or model.events:
        J, moves = as_unit(lambda: jump_matrices(frozen.model, still, followed.path.log, crossings))
        J = with_derivative(smooth_jump_matrices, J, (model, state, followed.path.log, moves), good)
        jumps = Jumps(J, jnp.zeros(()) if crossings is None else crossings.relative_error)

    initial_v = None
    if model.events or model.n_modes or count_modes(model.flow, TIME) or signals_of(model.flow):
        initial_v = _as_unit(_initial_v, Nominal(exact, about, flow.tolerance), good)
        at_the_end = dataclasses.replace(model, flow=exact.flow)
        table, errors = _with_final_outputs(at_the_end, state, table, errors, followed, good)
    plant = make_plant(
        table, errors, fault, model.sizes, stiff=model.stiff, jumps=jumps, initial_v=initial_v
    )
    if crossings is not None:
        plant = with_crossings(plant, crossings)
    nominal_errors = followed.fitted.errors[-1 if given else 0], followed.fitted.errors[2]
    return LTV(_probed(plant, frozen, followed, still), state, output, nominal_errors)


def _as_unit(fn: Any, given: Any, good: Array) -> Array:
    """`fn(given)`, compiled apart, with its derivative if the linearisation is `good`."""
    frozen = lax.stop_gradient(given)
    return with_derivative(fn, as_unit(lambda: fn(frozen)), given, good)


def _initial_v(flow: Nominal) -> Vector:
    model = flow.model
    return model.evaluate(model.t0, model.point(flow.state(model.t0, flow.y0)))[0][1]


def _final_outputs(given: tuple[TracedModel, Vector, Vector]) -> Matrix:
    """The rows of the table for e, at t1 itself."""
    model, x, modes = given
    return table_at(model, model.t1, x, modes)[0][model.sizes.x + model.sizes.v :]


def _with_final_outputs(
    model: TracedModel,
    state: Piecewise,
    table: Piecewise,
    errors: Array,
    followed: FittedSolution,
    good: Array,
) -> tuple[Piecewise, Array]:
    """If e jumps at t1 itself, a sliver of an interval holds its new rows."""
    first = model.sizes.x + model.sizes.v
    x = pick(state.coefficients, state.count - 1).sum(0)
    modes = followed.path.log.modes_at(model.t1)
    if not _reads_first_input(jax.make_jaxpr(_output_slopes)(model.t1, model, x, modes)):
        return table, errors
    final = _as_unit(_final_outputs, (model, x, modes), good)
    last = pick(table.coefficients, table.count - 1).sum(0)
    error = pick(errors, table.count - 1)[first:]
    size = jnp.abs(table.coefficients[:, 0, first:]).max(0)
    jumps = (jnp.abs(final - last[first:]) > _JUMP * size + _JUMP_ERRORS * error).any()
    jumps &= good & (table.count < len(errors)) & jnp.isfinite(final).all()
    k = jnp.where(jumps, table.count, table.count - 1)
    last_width = model.t1 - pick(table.ts, table.count - 1)
    sliver = np.eye(ORDER, 1)[:, :, None] * jnp.concatenate([last[:first], final])
    start, terms = select(
        jumps,
        (model.t1 - jnp.minimum(model.span.gap, last_width / 2), jnp.asarray(sliver)),
        (pick(table.ts, k), pick(table.coefficients, k)),
    )
    longer = Piecewise(store(table.ts, k, start), store(table.coefficients, k, terms), k + 1)
    return longer, store(errors, k, pick(errors, table.count - 1))


def _output_slopes(t: Scalar, model: TracedModel, x: Vector, modes: Vector) -> Matrix:
    return jax.jacfwd(lambda point: model.evaluate(t, point, modes)[0][2])(model.point(x))


def _reads_first_input(closed: Any) -> bool:
    """Whether the program's output depends on its first input, which is the time."""
    return partial_eval.dce_jaxpr(closed.jaxpr, [True])[1][0]


def _probed(plant: Plant, flow: Nominal, followed: FittedSolution, fitted: Piecewise) -> Plant:
    path, integrated = followed.path, flow.about is None
    error = followed.global_error if integrated else jnp.zeros(flow.model.sizes.x)
    if not flow.n_modes:
        error += followed.fitted.errors[0 if integrated else -1].max(0)
        return probed(plant, flow.model, fitted, fitted, error, path.log, integrated=integrated)

    def state(t: Scalar) -> Vector:
        return flow.state(t, path.solution(t))

    def touches() -> Vector:
        def note(k: Index, found: tuple[Index, Vector]) -> tuple[Index, Vector]:
            t = pick(path.touches, k)
            return found[0] + jnp.isfinite(t), store(found[1], found[0], t)

        blank = jnp.zeros((), int), jnp.full(_MOST_TOUCHES, jnp.nan, float)
        return lax.fori_loop(0, path.solution.count, note, blank)[1]

    return probed(plant, flow.model, fitted, state, error, path.log, as_unit(touches), integrated)
