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


class Code(IntEnum):
    """`RESULTS` as plain integers for compiled loops, in the same order."""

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


def first_code(*cases: tuple[ArrayLike, ArrayLike], default: ArrayLike) -> Int[Array, ""]:
    """The code of the first case whose condition holds."""
    code = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, jnp.asarray(value, jnp.int32), code)
    return code


def as_result(code: Int[Array, "..."]) -> RESULTS:
    return jax.tree.map(lambda _: code, RESULTS.successful)


def codes_of(result: RESULTS) -> np.ndarray:
    return np.asarray(jax.tree.leaves(result)[0])


def advice(code: int) -> str:
    return RESULTS[getattr(RESULTS, Code(code).name)]  # type: ignore[misc]
