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
        "Numerical error is larger than `rtol` allows. A finite bound includes that error. "
        "Linearise more finely, with `linearize(model, rtol=1e-11)`, or ask for a looser `rtol`."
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
        "The integrator ran out of steps on the nominal trajectory, whose poles are very fast. "
        "Pass `stiff=True` to `Model`."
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
        "The model has no linearisation here: its response to a small deviation is not linear. "
        "Smooth the switch, or take it out as a `Sector` block."
    )
    grazing = (
        "The nominal touches a switch or a guard without crossing it cleanly, so the smallest "
        "change decides whether it fires. Move the trajectory clear of it or through it, or "
        "cover the switch with a `Sector` block."
    )
    sliding = (
        "The nominal slides on a switch with no margin, or on switches that interact, so the "
        "smallest change decides how it goes on. Smooth the switch, as with "
        "`jnp.tanh(v / width)`, or cover it with a `Sector` block."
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
        'initial states, try `splits="auto"`.'
    )
    not_enclosed = (
        "The remainder has no finite bound over the tube: the model has a pole there, is not "
        "defined or overflows. `margin(..., nonlinear=True)` finds a size whose tube stays clear "
        "of that. A tube that lies across too many cells of a table has this effect too, and so "
        "has a custom derivative that is not the true one."
    )
    guard_not_crossed = (
        "The runs in the tube do not all cross the guard of a `When` cleanly: some may graze it, "
        "or meet another guard or a timed event while the others cross. Smaller pieces may help."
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
    guard_not_crossed = 19


class Cause(IntEnum):
    """Which of the causes of a status applies, where it has several."""

    unspecified = 0
    rests = 1
    grid_line = 2
    starts = 3
    ends = 4
    by_input = 5
    coincide = 6
    output = 7
    derivative = 8
    other_branch = 9
    origin = 10
    long = 11
    unstable = 12
    table_error = 13
    rests_on_jump = 14
    white_noise = 15


_CAUSES = {
    Cause.rests: (
        "The nominal rests on a kink, so the response depends on the sign of the deviation. Take "
        "it out as a `Sector` block, or smooth it."
    ),
    Cause.rests_on_jump: (
        "The nominal rests on a jump, and nothing holds it there, so the smallest deviation "
        "changes the model. Take it out as a `Sector` block, or smooth it."
    ),
    Cause.grid_line: (
        "The nominal stays on a grid line of this table, where its slope changes. Look the table "
        'up with `interpolate(..., kind="cubic")`, or trim a little off the line.'
    ),
    Cause.starts: (
        "The state starts on a switch, and `initial` can move it to either side. Start clear of "
        "the switch, or give that state no width in `initial`."
    ),
    Cause.ends: (
        "The nominal meets a switch just at t1, so a deviation decides whether it comes in time. "
        "End a little earlier or later, or take the switch out as a `Sector` block."
    ),
    Cause.by_input: (
        "The model jumps at a time that w or d decides directly. Pass that input through a lag "
        "first, or take the switch out as a `Sector` block."
    ),
    Cause.coincide: (
        "The nominal meets this switch at the same instant as another switch or an event, and "
        "their order matters. Move one of them a little, or take it out as a `Sector` block."
    ),
    Cause.output: (
        "e has a kink at just this time, as a distance has at zero. Return the entries whose "
        "norm you want as e, or ask at another time."
    ),
    Cause.derivative: (
        "JAX's derivative of this operation is not how it responds to a small change. Wrap a "
        "loop that solves an equation in `lax.custom_root`, correct a custom derivative, or "
        "write a hidden kink with `jnp.where`."
    ),
    Cause.other_branch: (
        "Run by itself, the model does not follow the nominal that was found: rounding decides "
        "a switch here. Move the nominal a little off the switch."
    ),
    Cause.origin: (
        "Both arguments of `arctan2` are zero, so the angle is not defined. Add a small speed to "
        "the second, as in `arctan2(vy, vx + 0.1)`, or start in motion."
    ),
    Cause.long: (
        "The nominal needs more steps than there is room for. Raise `max_steps` in `linearize`, "
        "or shorten the horizon."
    ),
    Cause.unstable: (
        "The nominal is too unstable to integrate from x0. Pass it as "
        "`linearize(model, about=...)`, or shorten the horizon."
    ),
    Cause.table_error: (
        "The dynamics magnify the error of the linearisation until it rivals the answer. Pass "
        "`linearize(model, rtol=1e-11)`, or shorten the horizon."
    ),
    Cause.white_noise: (
        "White noise goes straight through to an output or to the input of a block, whose power is "
        "then infinite. Pass it through a lag first, or draw it at each sample of an `Every`."
    ),
}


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


def advice(status: int, cause: int = Cause.unspecified) -> str:
    """What happened, and what to try."""
    return _CAUSES.get(Cause(cause)) or RESULTS[getattr(RESULTS, Status(status).name)]  # type: ignore[misc]
