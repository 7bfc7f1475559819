"""Why a linearisation in continuous time ended: its status, cause, time and line."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.results import Cause, Status, first_status
from .._base.types import Scalar
from .._compiler.members import as_unit
from .._ltv.findings import Fault, Finding
from .._ltv.plant import Plant
from .._ltv.sizes import first_nonfinite, table_shape
from .._model.traced import TracedModel
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.follow import FittedSolution
from .._program.code import STATE
from .._program.survey import survey
from .._program.switches import FAR
from .jumps import Crossings
from .nominal import Nominal, defect_of

# A nominal that ran out of steps is stiff if each of them spans this many of its fastest times.
_STIFF_STEP = 0.5
# The arguments of an angle are at its origin below this share of the state. It then ends in these.
_ORIGIN = 1e-6
_AT_A_SINGULAR_POINT = np.array(
    [
        Status.nonfinite_jacobian,
        Status.too_many_intervals,
        Status.unresolved_switch,
        Status.trajectory_out_of_steps,
    ]
)


def fault_of_the_nominal(flow: Nominal, followed: FittedSolution, overflow: Scalar) -> Fault:
    """Why and when the trajectory or the fit ended, if not at t1."""
    model, fitted, offset = flow.model, followed.fitted, len(flow.y0)
    shape = table_shape(model.sizes)
    nonfinite = fitted.nonfinite[offset : offset + math.prod(shape)].reshape(shape)
    crowded = overflow < jnp.inf
    time = jnp.where(
        crowded, overflow, jnp.where(fitted.status == Status.successful, jnp.nan, fitted.reached)
    )
    status = first_status(
        (~model.is_valid(), Status.invalid_input),
        (crowded, Status.too_many_events),
        default=fitted.status,
    )
    fault = Fault.none()._replace(
        status=status, time=time, matrix=first_nonfinite(nonfinite, model.sizes)
    )
    return as_unit(
        lambda: lax.cond(
            status == Status.successful, lambda: fault, lambda: _with_cause(fault, flow, followed)
        )
    )


def _with_cause(fault: Fault, flow: Nominal, followed: FittedSolution) -> Fault:
    """Tell apart the causes that one status has."""
    model, path, status = flow.model, followed.path, fault.status

    cause = first_status(
        (status == Status.tolerance_not_met, Cause.unstable),
        (
            (status == Status.trajectory_out_of_steps)
            & (model.stiff | (followed.pace < _STIFF_STEP)),
            Cause.long,
        ),
        default=Cause.unspecified,
    )
    fault = fault._replace(cause=cause)
    if not model.n_modes:
        return fault
    t, found = jnp.nan_to_num(fault.time), survey(model.flow.code)
    held = path.log.modes_at(t)
    if (sliding := model.slides(held)) is not None:
        source = pick(model.sources, jnp.argmax(sliding))
        fault = fault._replace(source=jnp.where(status == Status.sliding, source, fault.source))
    is_angle = np.array([found.ops[site].name == "atan2" for site in found.site[STATE]], bool)
    if not is_angle.any():
        return fault
    x = jnp.where(t > model.t0, flow.state(t, path.solution(t)), flow.state(t, flow.y0))
    modes, _, sizes = (part[: len(is_angle)] for part in model.plain.evaluate(t, model.point(x))[1])
    # An angle in a branch that is not taken has no mode, and no size.
    at_origin = is_angle & (modes < FAR) & (sizes <= _ORIGIN * (1 + jnp.abs(x).max()))
    origin = Finding.of(status, Cause.origin, t, pick(model.sources, jnp.argmax(at_origin)))
    return select(
        at_origin.any() & (status == _AT_A_SINGULAR_POINT).any(), fault.with_finding(origin), fault
    )


def with_defect(fault: Fault, model: TracedModel, *fitted: Piecewise) -> Fault:
    """The fault, or `not_a_trajectory` if `about` does not solve the dynamics."""
    defect, time = as_unit(lambda: defect_of(model, *fitted))
    wrong = fault._replace(
        status=first_status(default=Status.not_a_trajectory), time=time, defect=defect
    )
    return select((fault.status == Status.successful) & (defect > 0), wrong, fault)


def with_crossings(plant: Plant, crossings: Crossings) -> Plant:
    """A crossing that is not clean comes before the plant's own fault, which it may have caused."""
    fault, by_d = plant.fault, crossings.by_disturbance
    fault = select(fault.status == Status.invalid_input, fault, fault.with_finding(crossings.fault))
    findings = jax.tree.map(lambda rows, row: store(rows, 1, row), plant.fragile.findings, by_d)
    fragile = plant.fragile._replace(disturbance=by_d.failed, findings=findings)
    return dataclasses.replace(plant, fault=fault, fragile=fragile)
