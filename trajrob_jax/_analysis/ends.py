"""Where the problems of a tube end: at each of its times, or on both sides of a jump there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base import checks
from .._base.types import Scalar, Vector
from .._compiler.kernel import differentiable
from .._ltv.plant import Plant
from .._numerics.dense import select
from .._question.problem import Focus
from .solution import Solution

# A jump within this share of the horizon of a time counts as being at that time. It is ten times
# the `gap` to which a crossing is located.
_NEAR = 1e-8
# A time may lie outside the horizon by this share of it, as the last of a `linspace` can.
_ROUNDING = 1e-12
# A change of the outputs' rows by this share between the two sides is a jump, and not a slope.
_JUMP = 1e-6


# For each time, the two ends to solve for; or one, and NaN.
Ends = Float[Array, "times 2"]


def foci(ends: Ends, outputs: int) -> Focus:
    """Output by output, then time by time, then side by side."""
    numpy: Any = jnp if checks.is_traced(ends) else np
    return Focus(
        numpy.tile(ends.ravel(), outputs), numpy.repeat(np.eye(outputs), ends.size, axis=0)
    )


def require_on_horizon(ts: Array, t0: Any, t1: Any) -> None:
    if not checks.is_traced((t0, t1)):
        t0, t1 = float(t0), float(t1)
        slack = _ROUNDING * (t1 - t0)
        expected = f"within the horizon [{t0:g}, {t1:g}]"
        checks.require("ts", ts, lambda t: (t >= t0 - slack) & (t <= t1 + slack), expected)


def require_whole_steps(ts: Any) -> None:
    checks.require("ts", ts, lambda t: t == np.round(t), "whole numbers of steps")


@jax.jit
def next_start(start: Vector, end: Scalar, multipliers: Vector) -> Vector:
    return lax.stop_gradient(jnp.where(jnp.isnan(end), start, multipliers))


@jax.jit
def assemble(flat: Solution, ends: Ends) -> Solution:
    """By time and output, with the worse side of each."""

    def side(i: int) -> Solution:
        return jax.tree.map(
            lambda x: x.reshape(len(x) // ends.size, *ends.shape, *x.shape[1:])[:, :, i].swapaxes(
                0, 1
            ),
            flat,
        )

    first, second = side(0), side(1)
    worse = ~jnp.isnan(ends[:, 1:]) & (second.bound > first.bound)
    return jax.vmap(jax.vmap(select))(worse, second, first)


@differentiable
def ends_of(plant: Plant, ts: Vector) -> Ends:
    """Where each time's problems end: at the time itself, or on both sides of a jump there."""
    t0, t1 = plant.t0, plant.t1
    nearest = jnp.clip(ts, t0, t1)
    ts += lax.stop_gradient(
        jnp.where(jnp.abs(nearest - ts) <= _ROUNDING * (t1 - t0), nearest - ts, 0)
    )
    ends = jnp.stack([ts, jnp.full(len(ts), jnp.nan)], axis=1)
    if plant.discrete:
        ends = jnp.where(ends == jnp.round(ends), ends, jnp.nan)
    else:
        shifts = jnp.clip(ts[:, None] + _NEAR * (t1 - t0) * np.array([-1, 1]), t0, t1) - ts[:, None]
        sides = ts[:, None] + lax.stop_gradient(shifts)
        ends = jnp.where((_jumps_between(plant, sides) & (ts == nearest))[:, None], sides, ends)
    return ends


def _jumps_between(plant: Plant, sides: Array) -> Array:
    """For each pair of times, whether the outputs' matrices or the state jump between them."""
    plant, sides = lax.stop_gradient((plant, sides))
    before, after = plant.table(sides)[:, :, plant.sizes.x + plant.sizes.v :].swapaxes(0, 1)
    jumps = (jnp.abs(after - before) > _JUMP * jnp.abs(before)).any((1, 2))
    if plant.jumps is None:
        return jumps
    moves = (plant.jumps.matrices != np.eye(plant.sizes.x)).any((1, 2))
    passed = jnp.append(0, jnp.cumsum(moves))[jnp.searchsorted(plant.table.ts[:-1], sides)]
    return jumps | (passed[:, 1] > passed[:, 0])
