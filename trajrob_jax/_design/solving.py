"""What `lqr` and `kalman` share: the linearisation, the room that they need, and their failures."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp

from .._analysis.solution import describe
from .._base import checks
from .._base.results import Status, first_status
from .._base.types import Index, Signal
from .._linearize.linearize import System, linearize, sizes_of
from .._ltv.findings import Fault
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._numerics.piecewise import Piecewise
from .._ode.fit import ORDER
from .._ode.follow import LEAST_INTERVALS
from .riccati_flow import RICCATI_ADVICE, Room

T = TypeVar("T")


def solved_along(
    name: str,
    system: System,
    about: Signal | None,
    max_intervals: int,
    solve: Callable[[Plant, Room], tuple[T, Index, Fault]],
    if_singular: str,
) -> T:
    """What `solve` gives, with more room if it runs out of steps."""
    sizes, stiff = sizes_of(system)
    if about is not None and isinstance(system, LTV):
        raise ValueError("`about` is for a `Model`: an `LTV` is linearised already.")
    intervals = checks.as_count("max_intervals", max_intervals, minimum=LEAST_INTERVALS)
    entries = intervals * ORDER * sizes.x * (sizes.x + sizes.d)
    checks.require_within("coefficients for `max_intervals`", entries, 4 * checks.MAX_TABLE_ENTRIES)
    plant = (system if isinstance(system, LTV) else linearize(system, about=about))._plant
    room: Room | None = Room(intervals, stiff)
    while room is not None:
        found, status, fault = solve(plant, room)
        if checks.is_traced(status) or status != Status.trajectory_out_of_steps:
            break
        room = None if fault.status != Status.successful else room.when_out_of_steps(sizes.x)
    if not checks.is_traced(status) and status != Status.successful:
        if fault.finding.failed:
            reason = describe(fault)
        elif if_singular and (plant.discrete or status == Status.trajectory_diverged):
            reason = if_singular
        else:
            reason = RICCATI_ADVICE
        raise RuntimeError(f"`{name}` failed with {Status(int(status)).name}. {reason}")
    return found


def concluded(
    plant: Plant, signals: list[Piecewise], status: Index
) -> tuple[list[Piecewise], Index, Fault]:
    """The signals, which are NaN after a failure of their own or of the plant."""
    fault = plant.fault_under_control
    status = first_status((fault.finding.failed, fault.status), default=status)
    is_sound = status == Status.successful
    return (
        [
            dataclasses.replace(one, coefficients=jnp.where(is_sound, one.coefficients, jnp.nan))
            for one in signals
        ],
        status,
        fault,
    )
