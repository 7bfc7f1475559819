"""The sum of `adjoint` again, for `verify`: by `diffeqsolve`, with its integrals as states."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._base.types import TINY, Flag, Scalar, Vector
from .._ltv.sizes import place
from .linear import Linear

_RTOL, _MOST_STEPS = 1e-10, 2**18
# An entry that starts from zero is judged against this share of the largest.
_FLOOR = 1e-14
State = tuple[Vector, Vector, Vector]


def _cross(problem: Linear, t: Scalar, state: State) -> tuple[Scalar, State]:
    """Back over the interval before t. The state is p, ∫ |h| and ∫ h²."""
    import diffrax

    plant = problem.plant
    k = plant.table.locate(t - plant.margin)
    start = plant.table.ts[k]

    def rates(share: Any, state: State, _: Any = None) -> State:
        rows = plant.table.on_interval(k, t + share * (start - t))[: plant.sizes.x]
        p, h = (
            state[0] @ rows[:, columns]
            for columns in (place(plant.sizes, "A")[1], problem.d_columns)
        )
        return (t - start) * p, (t - start) * jnp.abs(h), (t - start) * h**2

    if plant.discrete:
        p, size, square = rates(0.5, state)
        return start, (p, state[1] + size, state[2] + square)
    # The equation is linear, so it is solved for a costate of size 1.
    scale, zero = jnp.abs(state[0]).max() + TINY, jnp.zeros_like(state[1])
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Kvaerno4() if plant.stiff else diffrax.Dopri8(),
        0.0, 1.0, None, (state[0] / scale, zero, zero),
        stepsize_controller=diffrax.PIDController(_RTOL, _FLOOR, dtmax=0.25),
        max_steps=_MOST_STEPS, throw=False,
    )  # fmt: skip
    scale = jnp.where(solution.result == diffrax.RESULTS.successful, scale, jnp.nan)
    p, size, square = (y[0] for y in solution.ys)
    p = p if plant.jumps is None else p @ plant.jumps.matrices[k]
    return start, (scale * p, state[1] + scale * size, state[2] + scale**2 * square)


def largest_output(problem: Linear, go: Flag) -> Scalar:
    plant, given = problem.plant, problem.disturbances
    row = problem.output_row
    direct = row[problem.d_columns]
    first = row[: plant.sizes.x], jnp.abs(direct), plant.discrete * direct**2
    _, (p, sizes, squares) = lax.while_loop(
        lambda state: go & (state[0] > plant.t0 + plant.margin) & jnp.isfinite(state[1][0]).all(),
        lambda state: _cross(problem, *state),
        (problem.end, first),
    )
    gains = jnp.append(sizes[: given.peaks], jnp.sqrt(given.covers[given.peaks :] @ squares))
    pull = p @ problem.initial
    value = given.sizes @ gains + (
        jnp.abs(pull).sum() if problem.is_cube else jnp.linalg.norm(pull)
    )
    return jnp.where(jnp.isfinite(p).all() & ~problem.is_unbounded, value, jnp.inf)
