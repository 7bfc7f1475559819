"""How a deviation jumps at an event or a crossing.

Where the nominal crosses a guard g = 0, with a reset R and the rate going from f⁻ to f⁺,

    J = Rₓ + (f⁺ − Rₓ·f⁻ − R_t)·gₓ / (g_t + gₓ·f⁻).

This is the saltation matrix. A trajectory that is off by δx meets the guard later by δt = −gₓ·δx /
(g_t + gₓ·f⁻), and for that long has the other rate. At a fixed time J = Rₓ. A kink that is merely
crossed has f⁺ = f⁻, and J = I.

It holds only for a clean crossing: the guard moves through zero at a rate that is not zero, it does
not depend on w, the flow does not come back across it, and no other crossing at the same instant
changes the outcome. `examine` tests each of those, and the probe checks the outcome. Where the flow
goes on along the guard, as in `sliding`, J is singular.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Cause, Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._ltv.findings import Finding
from .._model.traced import TracedModel
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.crossings import Log
from .._ode.tangent import CHUNK, Knot

# A value differs across a guard only by more than rounding: this share of itself, and the second
# of how far it moves within the error of the crossing.
_ROUNDING, _ROUNDING_OF_MOTION = 1e-11, 1e-7
# Crossings within so many gaps of each other could have come in either order.
_SIMULTANEOUS = 30
# A crossing is vague if its rate is uncertain by this share, or its time by this of the horizon.
_VAGUE_RATE, _VAGUE_TIME = 1e-2, 1e-5
# Events pile up if one fires twice within this share of the horizon; or, if vague, the second.
_PILE_UP, _VAGUE_PILE_UP = 1e-6, 1e-3
# A flow that leaves a guard at less than this share of the rate at which it came stays on it.
_STANDSTILL = 1e-6
# Two orders of crossing agree if their Js do to the 1e-5 that a bound promises, or to rounding.
_SAME_JUMP, _SAME_BY_ROUNDING = 1e-5, 1e-12


class _Side(NamedTuple):
    """The model on one side of a guard."""

    # (ẋ, v, e) and the slack of the guard, with their derivatives in (t, x, w, δd).
    values: Vector
    slopes: Matrix
    slack: Scalar
    normal: Vector


class _Crossing(NamedTuple):
    before: _Side
    after: _Side
    reset: Matrix
    # f⁺ − Rₓ·f⁻ − R_t, and the rate of the slack on the way in.
    change: Vector
    rate: Scalar

    def matrix(self, jumps: Flag) -> Matrix:
        """J; or just Rₓ, unless the rate or the state `jumps`."""
        normal = self.before.normal[1 : len(self.change) + 1] / jnp.where(jumps, self.rate, 1.0)
        return self.reset + jnp.where(jumps, jnp.outer(self.change, normal), 0.0)


def _crossing(model: TracedModel, knot: Knot, x: Vector) -> _Crossing:
    n, t = len(x), knot.t

    def side(given: tuple[Vector, Vector]) -> _Side:
        def both(where: Vector) -> Any:
            outputs, switches = model.evaluate(where[0], where[1:], given[1])
            found = jnp.concatenate(outputs[:3]), switches.slack[knot.guard]
            return found, found

        (slopes, normal), (values, slack) = jax.jacfwd(both, has_aux=True)(
            jnp.append(t, model.point(given[0]))
        )
        return _Side(values, slopes, slack, normal)

    reset = partial(model.at_crossing, before=knot.before, after=knot.crossed)
    R_t, R_x = jax.jacfwd(reset, (0, 1))(t, x)
    sides = lax.map(side, (jnp.stack([x, reset(t, x)]), jnp.stack([knot.before, knot.after])))
    before, after = (_Side(*(column[i] for column in sides)) for i in (0, 1))
    rate = before.normal[0] + before.normal[1 : n + 1] @ before.values[:n]
    return _Crossing(before, after, R_x, after.values[:n] - R_x @ before.values[:n] - R_t, rate)


class Crossings(NamedTuple):
    """What the crossings of a nominal come to."""

    # For each entry of the log: J, and whether a change of the parameters can add to the reset in
    # it.
    matrices: Array
    jumps: Array
    # The largest of any J − I, from the uncertainty in the time of its crossing.
    relative_error: Scalar
    # As in `Fault`.
    aligned: Flag
    fault: Finding
    # A jump whose guard holds δd, which matters only if there is a disturbance.
    by_disturbance: Finding


def _jumping(found: _Crossing, error: Vector, gap: Scalar) -> Array:
    """Which of (ẋ, v, e) differ across the guard by more than a kink there could explain."""
    before, after, n = found.before, found.after, len(error)
    # How far in (t, x) the point may be from the guard itself.
    apart = 2 * jnp.append(gap, error + gap * jnp.abs(before.values[:n]))
    noise = jnp.abs(after.slopes - before.slopes)[:, : n + 1] @ apart
    noise += _ROUNDING * jnp.abs(before.values)
    noise += _ROUNDING_OF_MOTION * jnp.abs(before.slopes[:, 1 : n + 1]) @ apart[1:]
    return jnp.abs(after.values - before.values) > noise


def _with_neighbour(log: Log, knot: Knot, j: Index, other: Index, gap: Scalar) -> Knot:
    """The crossing, had entry j of the log come on its other side, with the modes of `other`."""
    exists = (j > 0) & (j < log.used) & (pick(log.guards, j) >= 0)
    near = jnp.abs(pick(log.ts, j) - knot.t) < _SIMULTANEOUS * gap
    flips = exists & near & (pick(log.modes, j) != pick(log.modes, j - 1))
    same_guard = (flips & (knot.crossed != knot.before)).any()
    modes = (jnp.where(flips & ~same_guard, pick(log.modes, other), own) for own in knot[2:])
    return Knot(knot.t, knot.guard, *modes)


def _variants(
    model: TracedModel, log: Log, i: Index, knot: Knot, x: Vector, global_error: Vector
) -> tuple[Scalar, _Crossing]:
    """How uncertain the time of crossing i is; and that crossing in four ways, stacked.

    They are: as it was found; later by that uncertainty; and swapped with the next crossing, and
    with the one before.
    """
    n, span = len(x), model.span

    def row(delay: Vector, given: tuple[Knot, Scalar]) -> tuple[Vector, _Crossing]:
        """The first row sets `delay` to the uncertainty of the time, and then the rate of x."""
        variant, late = given
        shift = late * delay[0]
        found = _crossing(model, variant._replace(t=knot.t + shift), x + shift * delay[1:])
        uncertainty = jnp.abs(found.before.normal[1 : n + 1]) @ global_error
        uncertainty = uncertainty / (jnp.abs(found.rate) + TINY) + span.margin
        is_unset = jnp.isnan(delay[0]) | (delay[0] == 0)
        return jnp.where(is_unset, jnp.append(uncertainty, found.before.values[:n]), delay), found

    swapped = (
        _with_neighbour(log, knot, i + 1, i + 1, span.gap),
        _with_neighbour(log, knot, i - 1, jnp.maximum(i - 2, 0), span.gap),
    )
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), knot, knot, *swapped)
    # In a loop, so that the model is compiled once.
    delay, rows = lax.scan(row, jnp.zeros(n + 1), (stacked, jnp.array([0.0, 1.0, 0.0, 0.0])))
    return delay[0], rows


class _Judged(NamedTuple):
    """One crossing. The fields are those of `Crossings`."""

    matrix: Matrix
    jumps: Flag
    relative_error: Scalar
    aligned: Flag
    status: Index
    cause: Index
    reads_disturbance: Flag


def _judge(
    model: TracedModel,
    knot: Knot,
    rows: _Crossing,
    delay: Scalar,
    fires: Flag,
    spacing: Scalar,
    error: Vector,
) -> _Judged:
    """From `_variants`. If a `When` `fires`, it last did so `spacing` earlier."""
    n, n_w, length = model.sizes.x, model.sizes.w, model.span.length
    found = jax.tree.map(lambda column: column[0], rows)
    differ = jax.vmap(lambda row: _jumping(row, error, model.span.gap))(rows)
    moves = fires | differ[:, :n].any(1)
    J = jax.vmap(_Crossing.matrix)(rows, moves)
    visible = fires | differ[0].any()
    in_time, in_x, in_w, in_d = jnp.split(found.before.normal, [1, n + 1, n + 1 + n_w])

    rate_error = jnp.abs(rows.rate[1] / found.rate - 1)
    vague = ~((rate_error < _VAGUE_RATE) & (delay < _VAGUE_TIME * length))
    piles_up = spacing < jnp.where(vague, _VAGUE_PILE_UP, _PILE_UP) * length
    # The rate of the slack under the flow after the crossing: of the new guard, and of the old.
    leaving = found.after.normal[0] + found.after.normal[1 : n + 1] @ found.after.values[:n]
    onward = in_time[0] + in_x @ found.after.values[:n]
    on_guard = jnp.abs(found.after.slack) <= jnp.abs(in_x) @ error
    # A state that is frozen there stays. One that is only stopped falls through, or fires again.
    acceleration = found.after.slopes[:n, : n + 1] @ jnp.append(1.0, found.after.values[:n])
    sinks = in_x @ acceleration * length / found.rate > _STANDSTILL
    comes_to_rest = on_guard & (jnp.abs(leaving) < _STANDSTILL * jnp.abs(found.rate)) & sinks
    from_a_tie = pick(knot.before, knot.guard) == 0
    pushed_back = ~from_a_tie & ~vague & ~(onward / found.rate > -_STANDSTILL)
    change = jnp.abs(J[0] - np.eye(n))
    in_any_order = jnp.abs(J[2:] - J[0]) <= _SAME_JUMP * change + _SAME_BY_ROUNDING * change.max()

    by_w = visible & (in_w != 0).any()
    status = first_status(
        (by_w, Status.not_differentiable),
        (~moves.any(), Status.successful),
        (fires & (piles_up | comes_to_rest), Status.too_many_events),
        (~fires & moves[0] & pushed_back, Status.sliding),
        (moves[0] & from_a_tie, Status.not_differentiable),
        (moves[0] & vague, Status.grazing),
        (~in_any_order.all(), Status.not_differentiable),
        default=Status.successful,
    )
    cause = first_status(
        (status != Status.not_differentiable, Cause.unspecified),
        (by_w, Cause.by_input),
        (from_a_tie, Cause.rests_on_jump),
        default=Cause.coincide,
    )
    return _Judged(
        matrix=J[0],
        # Two rates that are equal now need not be so for other parameters.
        jumps=moves[0] | ~(vague | from_a_tie),
        cause=cause,
        relative_error=jnp.where(moves[0], rate_error, 0.0),
        aligned=(differ[0, n:].any() | fires) & (in_x != 0).any(),
        status=status,
        reads_disturbance=visible & (in_d != 0).any(),
    )


class _Examined(NamedTuple):
    # The next entry of the log, and when each guard last fired an event.
    entry: Index
    last_fired: Vector
    found: Crossings


def examine(
    model: TracedModel, log: Log, state_of: Any, error: Vector, global_error: Vector
) -> Crossings:
    """Each crossing in the log, up to the first that is not clean.

    `error` is how far a crossing may be from its guard, and `global_error` is the nominal's own.
    """

    def visit(state: _Examined) -> _Examined:
        i, last_fired, so_far = state
        t, guard = pick(log.ts, i), pick(log.guards, i)
        knot = Knot(t, guard, pick(log.modes, i - 1), pick(log.crossed, i), pick(log.modes, i))
        fires = jnp.array([False, *model.fired(knot.before, knot.crossed)]).any()
        delay, rows = _variants(model, log, i, knot, state_of(t, pick(log.ys, i)), global_error)
        one = _judge(model, knot, rows, delay, fires, t - pick(last_fired, guard), error)
        fault = Finding.of(one.status, one.cause, t, pick(model.sources, guard))
        by_d = Finding.of(Status.not_differentiable, Cause.by_input, t, fault.source)
        found = Crossings(
            matrices=store(so_far.matrices, i, one.matrix),
            jumps=store(so_far.jumps, i, one.jumps),
            relative_error=jnp.maximum(so_far.relative_error, one.relative_error),
            aligned=so_far.aligned | one.aligned,
            fault=fault,
            by_disturbance=so_far.by_disturbance.otherwise(
                select(one.reads_disturbance, by_d, Finding.none())
            ),
        )
        last_fired = store(last_fired, guard, jnp.where(fires, t, pick(last_fired, guard)))
        return _Examined(i + 1, last_fired, found)

    def skip(state: _Examined) -> _Examined:
        return state._replace(entry=state.entry + 1)

    def advance(state: _Examined) -> _Examined:
        return lax.cond(pick(log.guards, state.entry) >= 0, visit, skip, state)

    def unfinished(state: _Examined) -> Flag:
        return (state.entry < log.used) & (state.found.fault.status == Status.successful)

    slots, n = len(log.ts), model.sizes.x
    blank = Crossings(
        matrices=jnp.zeros((slots, n, n)),
        jumps=jnp.zeros(slots, bool),
        relative_error=jnp.zeros(()),
        aligned=jnp.array(False),
        fault=Finding.none(),
        by_disturbance=Finding.none(),
    )
    start = _Examined(jnp.ones((), int), jnp.full(model.n_modes, -jnp.inf, float), blank)
    return lax.while_loop(unfinished, advance, start).found


def _arriving(model: TracedModel, state: Piecewise, k: Index) -> Vector:
    """The state just before interval k."""
    return jnp.where(k > 0, pick(state.coefficients, jnp.maximum(k - 1, 0)).sum(0), model.x0)


def jump_matrices(
    model: TracedModel, state: Piecewise, log: Log, crossings: Crossings | None
) -> tuple[Array, Array]:
    """J at the start of each interval, and whether it is more than a reset."""
    n, capacity = model.sizes.x, len(state.coefficients)

    def visit(k: Index, found: tuple[Array, Array]) -> tuple[Array, Array]:
        t, jumps = pick(state.ts, k), jnp.array(False)
        J = jax.jacfwd(model.at_time, 1)(t, _arriving(model, state, k))
        if crossings is not None:
            entry = log.entry_at(t + model.span.margin)
            crossed = Knot.at(log, t, model.span).guard >= 0
            J, jumps = select(
                crossed, (pick(crossings.matrices, entry), pick(crossings.jumps, entry)), (J, jumps)
            )
        return store(found[0], k, J), store(found[1], k, jumps)

    blank = jnp.tile(jnp.eye(n), (capacity, 1, 1)), jnp.zeros(capacity, bool)
    return lax.fori_loop(0, state.count, visit, blank)


def smooth_jump_matrices(given: tuple[TracedModel, Piecewise, Log, Array]) -> Array:
    """The same matrices, in a form that JAX can differentiate."""
    model, state, log, jumps = given

    def at(k: Index) -> Matrix:
        knot = Knot.at(log, lax.stop_gradient(state.ts[k]), model.span)._replace(t=state.ts[k])
        x = _arriving(model, state, k)

        def plain() -> Matrix:
            return jax.jacfwd(model.at_time, 1)(knot.t, x)

        if not model.n_modes:
            return plain()
        return lax.cond(jumps[k], lambda: _crossing(model, knot, x).matrix(jnp.array(True)), plain)

    @jax.checkpoint
    def chunk(ks: Array) -> Array:
        blank = jnp.zeros((CHUNK, model.sizes.x, model.sizes.x))
        return lax.cond(
            ks[0] < state.count,
            lambda: lax.map(at, jnp.minimum(ks, state.count - 1)),
            lambda: blank,
        )

    found = lax.map(chunk, jnp.arange(len(jumps)).reshape(-1, CHUNK))
    return found.reshape(len(jumps), *found.shape[2:])
