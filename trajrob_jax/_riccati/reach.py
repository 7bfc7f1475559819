"""The Riccati equation forward in time, which serves every output at every time in one pass.

Among the signals that arrive at x, the most that λ·(their constraints) can be is

    s − (x − c)ᵀ·P⁻¹·(x − c),

with P, c and s from `equation.forward_rate`. For a real uncertainty this is never negative. So an
output E·x lies within √(s·p) of its centre E·c, where p = E·P·Eᵀ. The pass integrates X = [P c; cᵀ
s], which a jump ξ⁺ = J·ξ⁻ takes to J·X·Jᵀ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._family.scales import Scales
from .._numerics.dense import diagonal, path_sum, pick, select, store
from .._numerics.piecewise import bisect
from .._ode.stepping import StepControl, Stepper
from .backward import step_limit
from .equation import entry_sizes, forward_rate, without_inputs

# A value; and with two multipliers, its derivative in the logarithm of the second.
Jet = Float[Array, "m ..."]


# In units of the fastest time of the dynamics: the first step, and one that means an escape.
_FIRST_STEP, _ESCAPING_STEP = 0.02, 1e-6


class Reach(NamedTuple):
    """At each time. After an escape they are NaN."""

    centre: Float[Array, "times m outputs"]
    p: Float[Array, "times m outputs"]
    # Without the budgets of the disturbance and the initial set.
    s: Float[Array, "times m"]


class _State(NamedTuple):
    t: Scalar
    X: Jet
    stepper: Stepper
    # How many of the times have been reached.
    done: Index
    found: Reach


def _jet(fn: Callable[[Vector, Matrix], Array], multipliers: Vector, X: Jet) -> Jet:
    """`fn(multipliers, X)`, with its derivative if X has one."""
    if len(X) == 1:
        return fn(multipliers, X[0])[None]
    return jnp.stack(jax.jvp(fn, (multipliers, X[0]), (multipliers * np.array([0, 1]), X[1])))


def _rate(family: Family, table: Matrix, multipliers: Vector, X: Matrix) -> Matrix:
    n, (F, Z, _) = family.n, family.system(table)
    cost = Z.T @ (family.weights(multipliers).M[0] @ Z)
    P, c, s = forward_rate(X[:n, :n], X[:n, n], without_inputs(cost, F))
    return jnp.block([[P, c[:, None]], [c, s]])


def _floor(family: Family, scales: Scales, multipliers: Vector) -> Vector:
    """For each diagonal entry of X, a size below which its digits do not matter."""
    n, (F, Z, _), M = family.n, scales.typical, jnp.abs(family.weights(multipliers).M[0])
    costs = (Z * (M @ Z)).sum(0)[n:]
    moved = path_sum(F[:, :n] / (2 * scales.rate)) @ F[:, n + 1 :]
    return scales.negligible * jnp.append(moved**2 @ (1 / costs[1:]), costs[0]) / scales.rate


def reach(
    family: Family, scales: Scales, multipliers: Vector, ts: Vector, count: Index, tolerance: Scalar
) -> tuple[Reach, Scalar]:
    """At the first `count` of the sorted times `ts`, for a family with one segment.

    The scalar is positive if P grows with the second multiplier, where the pass ended.
    """
    plant, table, n, m = family.plant, family.plant.table, family.n, family.m
    floor, L = _floor(family, scales, multipliers), family.initial

    def initial(multipliers: Vector, _: Matrix) -> Matrix:
        return jnp.pad(L / (multipliers @ family.initial_weights) @ L.T, (0, 1))

    def advance(state: _State) -> _State:
        t, X, end = state.t, state.X, pick(ts, state.done)
        first = table.locate(t + family.margin)
        span = pick(plant.span_start, first)
        last = bisect(plant.span_start, span, first, table.count - 1)
        stop = jnp.minimum(pick(table.ts, last + 1), end)
        opens = t <= pick(table.ts, span) + family.margin
        stepper = state.stepper.limited(pick(plant.longest, span)).restarted(opens)
        t_next = stepper.control.target(t, stop)
        if plant.jumps is not None:
            X = jnp.where(opens, family.jump(span) @ X @ family.jump(span).T, X)

        def field(time: Scalar, flat: Vector) -> Vector:
            matrices = table.evaluated_once(bisect(table.ts, time, first, last), time)
            return _jet(
                partial(_rate, family, matrices), multipliers, flat.reshape(X.shape)
            ).ravel()

        def allowed(end: Vector) -> Vector:
            sizes = jnp.maximum(entry_sizes(X[0], end.reshape(X.shape)[0], floor), jnp.abs(X))
            return tolerance * sizes.ravel()

        accepted, step, stepper = stepper.attempt(
            field, t, t_next, X.ravel(), allowed, tolerance, stiff=False
        )
        t, X = select(accepted, (t_next, step.end.reshape(X.shape)), (t, state.X))
        return state._replace(t=t, X=X, stepper=stepper)

    def is_alive(state: _State) -> Array:
        control, _, attempts = state.stepper
        return (control.stride * scales.rate > _ESCAPING_STEP) & (attempts < step_limit(family))

    def next_time(state: _State) -> _State:
        end = pick(ts, state.done)
        state = lax.while_loop(
            lambda now: is_alive(now) & (now.t < end - family.margin), advance, state
        )
        E = family.system(table.evaluated_once(table.locate(end - family.margin), end)).E[:, :n]
        X = jnp.where(is_alive(state), state.X, jnp.nan)
        here = X[:, n, :n] @ E.T, (E @ X[:, :n, :n] * E).sum(2), X[:, n, n]
        found = (store(buffer, state.done, x) for buffer, x in zip(state.found, here, strict=True))
        return state._replace(done=state.done + 1, found=Reach(*found))

    X, zero = _jet(initial, multipliers, jnp.zeros((m, n + 1, n + 1))), jnp.zeros((), int)
    blank = jnp.full((len(ts), m, plant.sizes.e), jnp.nan, float)
    stepper = Stepper.start(StepControl.start(_FIRST_STEP / scales.rate), X.size)
    start = _State(family.t0, X, stepper, zero, Reach(blank, blank, blank[:, :, 0]))
    end = lax.while_loop(lambda state: state.done < count, next_time, start)
    P = jax.vmap(diagonal)(end.X)[:, :n]
    return end.found, P[-1] @ (1 / (P[0] + floor[:n] + TINY))
