"""A rough simulation on a fixed grid, cheap to differentiate. It only steers `falsify`.

It has no error control, and takes the classical Runge-Kutta step, or a linearly implicit one. With
fixed steps it is one `scan`, which JAX can run in reverse.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.tracing import jacobian
from .._numerics.dense import store
from .._program.run import run
from .._simulation.loop import Loop

Field = Callable[[Scalar, Vector], Vector]


# Stages keep this share of a step from its ends, to stay on their own side of a jump there.
_INSIDE = 1e-9


def _runge_kutta(field: Field, t: Scalar, h: Scalar, y: Vector) -> Vector:
    """The classical method of order 4, as a loop so that the field is compiled once."""

    def stage(slope: Vector, node: Scalar) -> tuple[Vector, Vector]:
        slope = field(t + node * h, y + node * h * slope)
        return slope, slope

    _, slopes = lax.scan(stage, jnp.zeros_like(y), jnp.array([_INSIDE, 0.5, 0.5, 1 - _INSIDE]))
    return y + h * (np.array([1, 2, 2, 1]) / 6) @ slopes


def _rosenbrock(field: Field, t: Scalar, h: Scalar, y: Vector) -> Vector:
    """ROS2, which is L-stable, and of second order whatever the Jacobian that it is given."""
    (slope,) = lax.stop_gradient(jacobian(lambda y: field(t + h / 2, y), y))
    inverse = jnp.linalg.inv(jnp.eye(len(y)) - (1 + 0.5**0.5) * h * slope)
    first = inverse @ field(t + _INSIDE * h, y)
    second = inverse @ (field(t + (1 - _INSIDE) * h, y + h * first) - 2 * first)
    return y + h * (1.5 * first + 0.5 * second)


def _with_events(
    loop: Loop, advance: Callable[..., Vector], t: Scalar, h: Scalar, y: Vector
) -> Vector:
    """One step, after the timed events at its start. A guard is crossed along a straight line."""
    model, n = loop.model, loop.model.sizes.x
    y = jnp.append(model.at_time(t, y[:n]), y[n:])
    end = advance(t, h, y)
    if not model.guarded:
        return end
    before, after = (
        jnp.stack([run(e.guard, s, z[:n])[0] for e in model.guarded])
        for s, z in ((t, y), (t + h, end))
    )
    directions = np.array([event.direction for event in model.guarded])
    fires = (before * after < 0) & (directions * after >= 0)
    shares = jnp.where(fires, before / jnp.where(fires, before - after, 1.0), 1.0)
    share = shares.min()
    at, time = y + share * (end - y), t + share * h
    x, _ = model.updated(
        model.guarded,
        [(f & (s == share), time) for f, s in zip(fires, shares, strict=True)],
        at[:n],
    )
    return advance(time, (1 - share) * h, jnp.append(x, at[n:]))


def outputs_on_grid(loop: Loop, offset: Vector | None, ts: Vector, implicit: bool) -> Matrix:
    """e at the end of each step."""
    lags, advance = loop.lags(), _rosenbrock if implicit else _runge_kutta
    held = loop.nominal(ts[0], loop.model.x0).v

    def step(
        state: tuple[Vector, Matrix | None], k: Index
    ) -> tuple[tuple[Vector, Matrix | None], Vector]:
        y, past = state

        def delayed(t: Scalar) -> Vector:
            if lags is None or past is None:
                return held
            # Within the current step, this extends the line through the last two values.
            last = jnp.clip(jnp.searchsorted(ts, t - lags), 1, jnp.maximum(k, 1))
            share = (t - lags - ts[last - 1]) / (ts[last] - ts[last - 1])
            before, after = (past[index, np.arange(len(held))] for index in (last - 1, last))
            return jnp.where(t - lags > ts[0], before + share * (after - before), held)

        h = ts[k + 1] - ts[k]
        y = _with_events(
            loop, partial(advance, lambda t, y: loop(t, y, delayed(t)).rate), ts[k], h, y
        )
        end = loop(ts[k + 1] - _INSIDE * h, y, delayed(ts[k + 1]))
        return (y, None if past is None else store(past, k + 1, end.v)), end.e

    past = None if lags is None else jnp.tile(held, (len(ts), 1))
    return lax.scan(jax.checkpoint(step), (loop.start(offset), past), jnp.arange(len(ts) - 1))[1]
