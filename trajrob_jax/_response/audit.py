"""The errors and the derivative of a worst case, from its state x and its costate p.

At the worst case the metric is a linear function of the output, ∫ yᵀe dt + y(end)ᵀ·e(end), where y
is e times its weights, over the value. With that held fixed, and with s = (x, 1, δd),

    ∂value/∂(the table at t) = (p, y)·sᵀ,     ∂value/∂J = p⁺·(x⁻)ᵀ.

The same products weigh the errors of the table. A step that is wrong by ε moves the value by pᵀε if
it is a step of x, and by εᵀx if it is one of p.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.members import as_unit
from .._ltv.sizes import place
from .._numerics.dense import accumulate, pick
from .linear import Linear, Signal, Slopes
from .march import Marched, Path, gauss, part_at, value_at

_NODES = 6
_WHOLE = slice(None), slice(None)


class Audit(NamedTuple):
    # The square of the metric, along this signal.
    square: Scalar
    # The effects on the value of the errors of the steps of x, of those of p, and of the table.
    state_error: Scalar
    costate_error: Scalar
    table_error: Scalar
    slopes: Slopes | None


class _Local(NamedTuple):
    """At one time."""

    e: Vector
    # (p, 0, y) and s.
    left: Vector
    right: Vector
    # What the value gains for each unit of time by which the horizon is stretched here.
    gain: Scalar


def _local(
    problem: Linear, signal: Signal, scale: Scalar, table: Matrix, x: Vector, p: Vector
) -> _Local:
    sizes = problem.plant.sizes
    rates, outputs = table[: sizes.x], table[place(sizes, "Ce")[0]]
    h = p @ rates[:, problem.d_columns]
    d = signal.input_for(h)
    right = problem.signals(x, signal.constant, d)
    e = outputs @ right
    y = scale * problem.running * e
    # A norm grows as the root of its time, so what comes from one counts by half.
    gain = p @ (rates @ right) + (y @ e - (h * d) @ (1.0 * ~problem.disturbances.is_peak)) / 2
    return _Local(e, jnp.concatenate([p, np.zeros(sizes.v), y]), right, gain)


def _along(
    problem: Linear, signal: Signal, scale: Scalar, states: Path, costates: Path, start: Audit
) -> Audit:
    plant, table, margin = problem.plant, problem.plant.table, problem.plant.margin
    shares, weights = gauss(plant, _NODES)

    def advance(state: tuple[Scalar, Index, Vector, Audit]) -> tuple[Scalar, Index, Vector, Audit]:
        t, entered, before, total = state
        k = table.locate(t + margin)
        forward, backward = states.step_at(t + margin, 1), costates.step_at(t + margin, -1)
        end = jnp.maximum(jnp.minimum(forward.end, backward.start), t + margin)
        ts, width = t + (end - t) * shares, end - t
        xs, ps = value_at(forward, ts[:, None]), value_at(backward, ts[:, None])
        at = jax.vmap(lambda *given: _local(problem, signal, scale, *given))(
            part_at(plant, k, ts, _WHOLE), xs, ps
        )
        exposed = (jnp.abs(at.left) @ pick(plant.errors, k) * jnp.abs(at.right)).sum(1)
        table_error, slopes = width * weights @ exposed, total.slopes
        if plant.jumps is not None:
            p = (k != entered) * value_at(backward, t)
            moved = jnp.abs(value_at(forward, t) - before)
            table_error += plant.jumps.relative_error * jnp.abs(p) @ moved
            if slopes is not None and slopes.jumps is not None:
                slopes = slopes._replace(jumps=accumulate(slopes.jumps, k, jnp.outer(p, before)))
        squares = width * weights @ at.e**2
        if slopes is not None:
            powers = table.position(k, ts)[:, None] ** np.arange(table.coefficients.shape[1])
            terms = jnp.einsum("nj,na,nb->jab", width * weights[:, None] * powers, *at[1:3])
            # Moving a knot stretches its two intervals, with their polynomials on them.
            stretch = width * weights @ at.gain / (pick(table.ts, k + 1) - pick(table.ts, k))
            slopes = slopes._replace(
                coefficients=accumulate(slopes.coefficients, k, terms),
                ts=accumulate(accumulate(slopes.ts, k, -stretch), k + 1, stretch),
                running=slopes.running + scale * squares / 2,
            )
        by_x = forward.error @ jnp.abs(ps).max(0) * width / (forward.end - forward.start)
        by_p = backward.error @ jnp.abs(xs).max(0) * width / (backward.start - backward.end)
        own = problem.running @ squares, by_x, by_p, table_error
        return end, k, value_at(forward, end), Audit._make([*map(jnp.add, total[:-1], own), slopes])

    first = plant.t0, -jnp.ones((), int), problem.initial @ signal.zeta, start
    return lax.while_loop(lambda state: problem.end - state[0] > margin, advance, first)[-1]


def audit(
    problem: Linear,
    signal: Signal,
    scale: Scalar,
    state: Marched,
    costate: Marched,
    slopes: Slopes | None,
) -> Audit:
    """The totals of both marches are their paths. `scale` is 1/value. It adds to the `slopes`."""
    plant, table, k = problem.plant, problem.plant.table, problem.last_interval
    right = problem.signals(state.final, signal.constant, signal.final_input)
    e, rows = problem.final_outputs @ right, place(plant.sizes, "Ce")[0]
    y = scale * problem.terminal * e
    exposed = jnp.abs(y) @ pick(plant.errors, k)[rows] @ jnp.abs(right)
    start = Audit(problem.terminal @ e**2, jnp.zeros(()), jnp.zeros(()), exposed, slopes)
    # A march that failed has left no whole path.
    whole = ~(state.failed | costate.failed)
    followed = dataclasses.replace(problem, end=jnp.where(whole, problem.end, plant.t0))
    total = as_unit(lambda: _along(followed, signal, scale, state.total, costate.total, start))
    if (found := total.slopes) is None:
        return total

    def at_the_end(terms: Matrix, t: Scalar) -> Scalar:
        powers = jnp.stack([table.position(k, t) ** power for power in range(len(terms))])
        return y @ jnp.tensordot(powers, terms[:, rows], 1) @ right

    terms, rate = jax.grad(at_the_end, (0, 1))(pick(table.coefficients, k), problem.end)
    p = y @ problem.final_outputs[:, : plant.sizes.x]
    rate += _local(
        problem, signal, scale, table.evaluated_once(k, problem.end), state.final, p
    ).gain
    # That is for an end that moves along the mesh, so the mesh's own motion comes off.
    share = (table.position(k, problem.end) + 1) / 2
    found = found._replace(
        coefficients=accumulate(found.coefficients, k, terms),
        ts=accumulate(accumulate(found.ts, k, (share - 1) * rate), k + 1, -share * rate),
        end=found.end + rate,
        terminal=found.terminal + scale * e**2 / 2,
        initial=found.initial + jnp.outer(costate.final, signal.zeta),
    )
    return total._replace(slopes=found)
