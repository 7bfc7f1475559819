"""Why a computation ended, and what to do about it."""

from enum import IntEnum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int


class RESULTS(eqx.Enumeration):
    """Compare with `solution.result`; `RESULTS[solution.result]` is the message."""

    successful = ""
    infeasible = (
        "No multipliers give a bound: the uncertainty is too large for this description of "
        "it, or it reaches a terminal output directly. Try a smaller uncertainty (`margin` "
        "finds the limit), a more specific block, or more `segments`."
    )
    max_steps_reached = (
        "The search ran out of steps. A finite bound still holds, but may be loose. Raise "
        "`max_steps` in `method`, or loosen `rtol`."
    )
    tolerance_not_met = (
        "Numerical error is larger than `rtol` allows. A finite bound includes that error "
        "and still holds. Loosen `rtol`. If the plant is unstable about its trajectory, "
        "pass the trajectory as `linearize(model, about=...)`."
    )
    integration_failed = (
        "The Riccati equation could not be integrated within its step limit, which does not "
        "show that it escapes. If the plant has very fast poles, pass `stiff=True` to "
        "`Model` or `LTV.from_samples`. Otherwise shorten the horizon."
    )
    trajectory_diverged = (
        "The nominal trajectory blows up, or the dynamics are not finite on it. Check the "
        "dynamics and the controller, or pass the trajectory as `linearize(model, about=...)`."
    )
    trajectory_out_of_steps = (
        "The integrator ran out of steps on the nominal trajectory. If the plant has very "
        "fast poles, pass `stiff=True` to `Model`. List jumps in `jump_ts`, smooth any "
        "chattering switch, or raise `max_steps` in `linearize`."
    )
    nonfinite_jacobian = (
        "A Jacobian is NaN or infinite on the nominal trajectory. The usual cause is a norm "
        "or a square root at zero: write `jnp.sqrt(v @ v + 1e-12)` in place of "
        "`jnp.linalg.norm(v)`."
    )
    too_many_intervals = (
        "The linearisation varies too much for its mesh. List jumps in `jump_ts`, or raise "
        "`max_intervals` in `linearize`."
    )
    invalid_input = (
        "A traced argument is NaN, negative, out of order or out of range. Make the same "
        "call outside `jit` and `vmap` for an error that names it."
    )
    not_differentiable = (
        "The model has no linearisation here: the nominal rests on a kink or a jump, starts on "
        "one that `initial` can move it across, meets two at once, or jumps where w or d "
        "decides. Take the nonlinearity out as an uncertainty, such as a `Sector` block, or "
        "smooth it."
    )
    grazing = (
        "The nominal touches a switch or a guard without crossing it cleanly, so the smallest "
        "change decides whether it fires. Move the trajectory clear of it or through it, or "
        "cover the switch with a `Sector` block."
    )
    sliding = (
        "The nominal slides or sticks on a switch, as under dry friction or a relay, and has no "
        "linearisation there. Smooth the switch, as with `jnp.tanh(v / width)`, or cover it "
        "with a `Sector` block."
    )
    unresolved_switch = (
        "The dynamics change with the state too abruptly to follow, or inside a `while_loop` or "
        "a callback, where a switch cannot be read. Write it with `jnp.where` or `lax.cond`, "
        "whose crossings are located exactly, or make it wider."
    )
    too_many_events = (
        "Events pile up, as when a ball comes to rest, or there are more than the mesh can "
        "hold. End the horizon earlier, model the contact that follows, or raise "
        "`max_intervals` in `linearize`."
    )
    not_a_trajectory = (
        "`about` does not solve the dynamics, so a linearisation along it says nothing of the "
        "model. Check its time stamps, its units and the input `d`, or leave `about` out."
    )
    not_affine = (
        "The model is not affine in a signal that is bounded only in L2, and so may be as large "
        "as it likes for an instant. Bound it at each instant, with `Sector`, `Slope` or "
        "`Parameter` for w and a `Box` for d, or add it after the nonlinearity."
    )
    tube_escaped = (
        "The nonlinear remainder outgrew the tube, so nothing is proved from then on. "
        "`margin(..., nonlinear=True)` finds the size that can be proved. For a `Box` of "
        "initial states, try more `splits`."
    )
    not_enclosed = (
        "The model jumps, or is not defined, inside the tube, so its remainder has no bound. "
        "Smooth it or take it out as a `Sector` block. `margin(..., nonlinear=True)` finds a "
        "size whose tube stays clear of it."
    )


class Status(IntEnum):
    """`RESULTS` as plain integers for compiled loops, in the same order.

    The order matters: up to `integration_failed` the search ended, and then come the faults of a
    linearisation, and last those of a certificate.
    """

    running = -1
    successful = 0
    infeasible = 1
    max_steps_reached = 2
    tolerance_not_met = 3
    integration_failed = 4
    trajectory_diverged = 5
    trajectory_out_of_steps = 6
    nonfinite_jacobian = 7
    too_many_intervals = 8
    invalid_input = 9
    not_differentiable = 10
    grazing = 11
    sliding = 12
    unresolved_switch = 13
    too_many_events = 14
    not_a_trajectory = 15
    not_affine = 16
    tube_escaped = 17
    not_enclosed = 18


def first_status(*cases: tuple[ArrayLike, ArrayLike], default: ArrayLike) -> Int[Array, ""]:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status


def as_result(status: Int[Array, "..."]) -> RESULTS:
    """The public form of an array of `Status`s."""
    return jax.tree.map(lambda _: status, RESULTS.successful)


def statuses_of(result: RESULTS) -> np.ndarray:
    return np.asarray(jax.tree.leaves(result)[0])


def advice(status: int) -> str:
    """What happened, and what to try."""
    return RESULTS[getattr(RESULTS, Status(status).name)]  # type: ignore[misc]
