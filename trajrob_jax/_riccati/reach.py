"""The Riccati equation forward in time, which serves every output at every time in one pass.

Among the signals that arrive at x, the most that λ·(their constraints) can be is

    s − (x − c)ᵀ·P⁻¹·(x − c),

and this is never negative for a real one. So an output lies within √(s·p) of its centre, where
p is P seen through that output. The pass integrates X = [P c; cᵀ s].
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
from .._numerics.dense import diagonal, eliminate, path_sum, pick, select, store
from .._numerics.piecewise import bisect
from .._ode.stepping import FirstStage, Pace, take_step
from .backward import step_limit

# A value; and with two multipliers, its derivative in the logarithm of the second.
Jet = Float[Array, "m ..."]


class Reach(NamedTuple):
    """At each time. After an escape they are NaN."""

    centre: Float[Array, "times m outputs"]
    p: Float[Array, "times m outputs"]
    # Without the budgets of the disturbance and the initial set.
    s: Float[Array, "times m"]


class _State(NamedTuple):
    t: Scalar
    X: Jet
    pace: Pace
    first_slope: FirstStage
    attempts: Index
    # How many of the times have been reached.
    done: Index
    found: Reach


def _jet(fn: Callable[[Vector, Matrix], Array], multipliers: Vector, X: Jet) -> Jet:
    if len(X) == 1:
        return fn(multipliers, X[0])[None]
    return jnp.stack(jax.jvp(fn, (multipliers, X[0]), (multipliers * np.array([0, 1]), X[1])))


def _rate(family: Family, table: Matrix, multipliers: Vector, X: Matrix) -> Matrix:
    """Ẋ: the Schur complement of R, as in the backward equation, but with x = c + P·η."""
    n, (F, Z, _) = family.n, family.system(table)
    rows = jnp.concatenate([F, Z])
    rows = jnp.hstack([rows[:, :n] @ X[:n] + rows[:, n, None] * np.eye(n + 1)[n], rows[:, n + 1 :]])
    flow = jnp.pad(rows[:n], ((0, 1 + family.n_u), (0, 0)))
    H = rows[n:].T @ (family.weights(multipliers).M[0] @ rows[n:]) + flow + flow.T
    pivots, reduced = eliminate(H[n + 1 :, n + 1 :], H[n + 1 :, : n + 1])
    pivots = jnp.where(pivots < 0, pivots, jnp.nan)
    return H[: n + 1, : n + 1] - reduced.T @ (reduced / pivots[:, None])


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

    def allowed(*Xs: Jet) -> Vector:
        roots = jnp.sqrt(jnp.maximum(*(jnp.abs(diagonal(X[0])) for X in Xs)) + floor)
        sizes = jnp.maximum(roots[:, None] * roots[None], jnp.abs(Xs[0]))
        return tolerance * sizes.ravel()

    def advance(state: _State) -> _State:
        t, X, end = state.t, state.X, pick(ts, state.done)
        first = table.locate(t + family.margin)
        span = pick(plant.span_start, first)
        last = bisect(plant.span_start, span, first, table.count - 1)
        stop = jnp.minimum(pick(table.ts, last + 1), end)
        pace = state.pace._replace(stride=jnp.minimum(state.pace.stride, pick(plant.longest, span)))
        t_next, opens = pace.target(t, stop), t <= pick(table.ts, span) + family.margin
        if plant.jumps is not None:
            X = jnp.where(opens, family.jump(span) @ X @ family.jump(span).T, X)

        def field(time: Scalar, flat: Vector) -> Vector:
            matrices = table.evaluated_once(bisect(table.ts, time, first, last), time)
            return _jet(
                partial(_rate, family, matrices), multipliers, flat.reshape(X.shape)
            ).ravel()

        slope = state.first_slope._replace(known=state.first_slope.known & ~opens)
        step = take_step(field, t, t_next, X.ravel(), allowed(X, X), tolerance, False, slope)
        X_next = step.end.reshape(X.shape)
        accept, pace = pace.judge(t_next - t, step.error, allowed(X, X_next))
        accept &= jnp.isfinite(X_next).all()
        t, X = select(accept, (t_next, X_next), (t, state.X))
        slope = slope.after(accept, step, jnp.array(True))
        return state._replace(t=t, X=X, pace=pace, first_slope=slope, attempts=state.attempts + 1)

    def is_alive(state: _State) -> Array:
        return (state.pace.stride * scales.rate > 1e-6) & (state.attempts < step_limit(family))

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
    start = _State(
        family.t0, X, Pace.start(0.02 / scales.rate), FirstStage.unknown(X.size), zero, zero,
        Reach(blank, blank, blank[:, :, 0]),
    )  # fmt: skip
    end = lax.while_loop(lambda state: state.done < count, next_time, start)
    P = jax.vmap(diagonal)(end.X)[:, :n]
    return end.found, P[-1] @ (1 / (P[0] + floor[:n] + TINY))
