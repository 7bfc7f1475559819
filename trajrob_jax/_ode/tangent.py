"""How a fitted trajectory and its outputs move with the parameters p.

The tangent of ẏ = f(t, y, p) obeys the sensitivity equation, and at a reset y⁺ = R(t, y⁻, p) jumps:

    d(δy)/dt = f_y·δy + f_p·δp,      δy⁺ = R_y·δy⁻ + R_p·δp + R_t·δt.

Each interval is mapped to [0, 1], so a knot that moves by δt only rescales f. A knot on a guard g
slips by the δt that keeps g_t·δt + g_y·δy + g_p·δp = 0.

The equation is collocated at the Radau points of the fit's own mesh, which is stable however stiff
it is. That is linear in the tangents and has no adaptive loop, so JAX can run it forward and
transpose it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Index, Matrix, Scalar, Vector
from .._numerics.dense import invert, pick
from .._numerics.piecewise import horner
from .crossings import Log
from .fit import FITTING, NODES, ORDER, Fit
from .switched import SwitchedODE
from .timeline import Timeline

# Intervals that are handled at once. Reverse mode keeps one state for each chunk, and chunks that
# the mesh does not use are skipped.
CHUNK = 64
# Radau IIA: the values at the later nodes from the slopes there.
_STAGES = NODES[1:]
_RADAU = (np.vander(_STAGES, ORDER, increasing=True)[:, 1:] / np.arange(1, ORDER)) @ np.linalg.inv(
    np.vander(_STAGES, increasing=True)
)


# A guard that would move by less than this share of its terms over the whole horizon has no time
# of crossing.
_SLOWEST_GUARD = 1e-7
# One that does not act on the deviation stays where it is below this share.
_SLOWEST_IDLE_GUARD = 1e-2
# In gaps.
_AT_THE_START = 30
# A guard that starts tied and leaves along a tangent is seen to have left within this share of the
# horizon.
_LEAVING = 1e-2


def mesh_tangent(ts: Vector, breaks: Vector, moved: Vector) -> Vector:
    """Knots on a break move with it. The others stay, and their intervals stretch."""
    index = jnp.minimum(jnp.searchsorted(breaks, ts), len(breaks) - 1)
    return jnp.where(breaks[index] == ts, moved[index], 0.0)


class Knot(NamedTuple):
    """The start of an interval."""

    t: Scalar
    # The guard that is crossed there, or −1.
    guard: Index
    # The modes before it, across the guard, and after any update.
    before: Vector
    crossed: Vector
    after: Vector

    @classmethod
    def at(cls, log: Log, t: Scalar, timeline: Timeline) -> "Knot":
        """What the log says of the time t."""
        if not log.modes.size:
            return cls(t, jnp.full((), -1, int), *[jnp.zeros(0)] * 3)
        entry = log.entry_at(t + timeline.margin)
        here = (entry > 0) & (pick(log.ts, entry) > t - timeline.margin)
        after, guard = pick(log.modes, entry), jnp.where(here, pick(log.guards, entry), -1)
        crossed = jnp.where(guard >= 0, pick(log.crossed, entry), after)
        return cls(t, guard, pick(log.modes, entry - here), crossed, after)

    def reset(self, flow: SwitchedODE, t: Scalar, y: Vector) -> Vector:
        """The state after whatever fires at this knot."""
        crossing = flow.at_crossing(t, y, self.before, self.crossed)
        return jnp.where(self.guard >= 0, crossing, flow.at_time(t, y))


class _Slipping(NamedTuple):
    """How an interval depends on the times of its two ends, and its closing guard on the state."""

    rates: Array
    reset: Matrix
    slack: Vector
    normal: Vector
    ends_on_guard: Array
    acts: Array


class _Interval(NamedTuple):
    """The sensitivity equation on one interval."""

    # f_y at each stage, times the width.
    slopes: Array
    # What the parameters and the fixed knots add to the rates, the reset and the closing slack.
    rates: Matrix
    kick: Vector
    shift: Scalar
    # R_y, for a flow with events; and the rest for one with guards.
    reset: Matrix | None
    slipping: _Slipping | None


def _cross(
    length: Scalar, peak: Vector, carry: tuple[Vector, Scalar], interval: _Interval
) -> tuple[tuple[Vector, Scalar], tuple[Matrix, Scalar]]:
    """From δy and the slip at an interval's start to those at its end, and δy at its nodes."""
    moved, slip = carry
    n, stages, slipping = len(moved), len(_RADAU), interval.slipping
    coupling = jnp.einsum("ij,jab->iajb", _RADAU, interval.slopes).reshape(stages * n, stages * n)
    inverse = invert(jnp.eye(len(coupling)) - coupling)

    def collocate(start: Vector, rates: Matrix) -> Matrix:
        return (inverse @ (start[None] + _RADAU @ rates).ravel()).reshape(stages, n)

    rates, kick = interval.rates, interval.kick
    if slipping is not None:
        rates += slipping.rates[..., 0] * slip
        kick += slipping.reset[..., 0] * slip
    if interval.reset is not None:
        moved = interval.reset @ moved + kick
    later = collocate(moved, rates)
    if slipping is not None:
        along = collocate(jnp.zeros(n), slipping.rates[..., 1])
        speed = slipping.slack[1] + slipping.normal @ along[-1]
        slowest = jnp.where(slipping.acts, _SLOWEST_GUARD, _SLOWEST_IDLE_GUARD)
        moves = jnp.abs(speed) * length > slowest * jnp.abs(slipping.normal) @ peak
        slip = interval.shift + slipping.normal @ later[-1]
        slip *= jnp.where(slipping.ends_on_guard & moves, -1 / speed, 0.0)
        later += along * slip
    return (later[-1], slip), (jnp.concatenate([moved[None], later]), slip)


def tangents_of(
    with_moving: Callable[[Any], Any],
    parameters: tuple[Any, Any],
    timeline: Timeline,
    fitted: Fit,
    crossings: tuple[Log, Array],
    moved_ts: Vector,
    start: tuple[Vector, Vector],
) -> tuple[Vector, list[Array]]:
    """Tangents of `fitted.ts` and of `fitted.coefficients`, whose first group is the state.

    `with_moving` makes the flow from its parameters. Those and the `start` come with tangents.
    With the log comes whether each of its entries acts on the deviation.
    """
    (params, moved_params), n = parameters, len(start[0])
    flow, (log, acts) = with_moving(params), crossings

    def times(ends: Vector) -> Vector:
        return timeline.inside(ends[0] + (ends[1] - ends[0]) * NODES, *ends)

    def pieces(first: Knot, last: Knot, y: Vector, ys: Matrix, moved_ends: Vector) -> _Interval:
        """`y` arrives at the first knot, and `ys` is the state at the nodes."""
        ends, modes = jnp.stack([first.t, last.t]), first.after

        def rates(flow: SwitchedODE, ends: Vector, ys: Matrix) -> Matrix:
            each = jax.vmap(lambda t, y: flow.rate(t, y, modes))(times(ends)[1:], ys[1:])
            return (ends[1] - ends[0]) * each

        def beside(params: Any, ends: Vector) -> tuple[Matrix, Vector, Scalar]:
            moved = with_moving(params)
            return (
                rates(moved, ends, ys),
                first.reset(moved, ends[0], y),
                slack(moved, ends, ys[-1]),
            )

        def slack(flow: SwitchedODE, ends: Vector, y: Vector) -> Scalar:
            if not flow.n_modes:
                return jnp.zeros(())
            return flow.guards(times(ends)[-1], y, modes, None).slack[last.guard]

        forcing, kick, shift = jax.jvp(beside, (params, ends), (moved_params, moved_ends))[1]
        slopes = jax.vmap(lambda t, y: jax.jacfwd(flow.rate, 1)(t, y, modes))(
            times(ends)[1:], ys[1:]
        )
        reset = jax.jacfwd(partial(first.reset, flow, first.t))(y) if flow.has_events else None
        slipping = None
        if flow.n_modes:
            normal = jax.jacfwd(partial(slack, flow, ends))(ys[-1])
            of_rates, of_reset, of_slack = jax.jacfwd(partial(beside, params))(ends)
            is_acting = pick(acts, log.entry_at(last.t + timeline.margin))
            # A guard that is left at the very start is not met at all if it moves the other way.
            slips = (last.guard >= 0) & (last.t > timeline.t0 + _AT_THE_START * timeline.gap)
            # Nor is one that never had any slack, however late that was seen.
            ts = jnp.stack([timeline.t0 + timeline.margin, times(ends)[ORDER // 2]])
            earlier = jax.vmap(lambda t, y: flow.guards(t, y, modes, None).slack[last.guard])(
                ts, jnp.stack([start[0], ys[ORDER // 2]])
            )
            slips &= (earlier > 0).any() | (last.t > timeline.t0 + _LEAVING * timeline.length)
            slipping = _Slipping(of_rates, of_reset, of_slack, normal, slips, is_acting)
        return _Interval((ends[1] - ends[0]) * slopes, forcing, kick, shift, reset, slipping)

    def work(carry: tuple[Vector, Scalar], first: Array, moved_ends: Matrix) -> Any:
        """The slips and the coefficients' tangents, for the chunk from interval `first` on."""
        # Unused intervals repeat the last one, where the dynamics are known to be finite.
        k, states = jnp.minimum(first + jnp.arange(CHUNK), fitted.used - 1), fitted.coefficients[0]
        opening, closing = (
            jax.vmap(lambda t: Knot.at(log, t, timeline))(fitted.ts[i]) for i in (k, k + 1)
        )
        ys = jax.vmap(lambda c: jax.vmap(horner, (None, 0))(c, 2 * NODES - 1))(states[k])
        arriving = jnp.where(k[:, None] > 0, states[k - 1].sum(1), start[0])
        slips, moved_ys, following = jnp.zeros(CHUNK), jnp.zeros_like(ys), carry
        if n:
            maps = jax.vmap(pieces)(opening, closing, arriving, ys, moved_ends)
            cross = jax.checkpoint(partial(_cross, timeline.length, peak))
            following, (moved_ys, slips) = lax.scan(cross, carry, maps)
            moved_ends += jnp.stack([jnp.append(carry[1], slips[:-1]), slips], axis=1)

        def sampled(params: Any, ends: Matrix, ys: Array) -> list[Array]:
            at_nodes = jax.vmap(with_moving(params).outputs, (0, 0, None))
            return jax.vmap(at_nodes)(jax.vmap(times)(ends), ys, opening.after)

        ends = jnp.stack([opening.t, closing.t], axis=1)
        _, values = jax.jvp(sampled, (params, ends, ys), (moved_params, moved_ends, moved_ys))
        return following, (slips, [jnp.einsum("ij,kj...->ki...", FITTING, v) for v in values])

    def skip(*_: Any) -> Any:
        blank = [jnp.zeros((CHUNK, *c.shape[1:])) for c in fitted.coefficients]
        return (jnp.zeros(n), jnp.zeros(())), (jnp.zeros(CHUNK), blank)

    @jax.checkpoint
    def chunk(carry: tuple[Vector, Scalar], inputs: tuple[Array, Matrix]) -> Any:
        # Without the inner one, a chunk that is skipped would fill all the residuals with zeros.
        return lax.cond(inputs[0] < fitted.used, jax.checkpoint(work), skip, carry, *inputs)

    peak = jnp.abs(fitted.coefficients[0][:, 0]).max(0)
    moved_ends = jnp.stack([moved_ts[:-1], moved_ts[1:]], axis=1).reshape(-1, CHUNK, 2)
    inputs = CHUNK * jnp.arange(len(moved_ends)), moved_ends
    _, (slips, chunks) = lax.scan(chunk, (start[1], jnp.zeros(())), inputs)
    pairs = zip(chunks, fitted.coefficients, strict=True)
    return moved_ts + jnp.pad(slips.ravel(), (1, 0)), [c.reshape(like.shape) for c, like in pairs]
