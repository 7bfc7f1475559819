"""How a fitted trajectory and its outputs move with the parameters.

The sensitivity equation is collocated on the mesh of the fit. That is linear in the
tangents and has no adaptive loop, so JAX can run it forward and transpose it. A knot on a
crossing slips so as to stay on its guard.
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
from .timeline import Timeline
from .trajectory import Flow

CHUNK = 64
# Radau IIA: the values at the later nodes from the slopes there.
_STAGES = NODES[1:]
_RADAU = (np.vander(_STAGES, ORDER, increasing=True)[:, 1:] / np.arange(1, ORDER)) @ np.linalg.inv(
    np.vander(_STAGES, increasing=True)
)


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
        if not log.modes.size:
            return cls(t, jnp.full((), -1, int), *[jnp.zeros(0)] * 3)
        entry = log.entry_at(t + timeline.margin)
        here = (entry > 0) & (pick(log.ts, entry) > t - timeline.margin)
        after, guard = pick(log.modes, entry), jnp.where(here, pick(log.guards, entry), -1)
        crossed = jnp.where(guard >= 0, pick(log.crossed, entry), after)
        return cls(t, guard, pick(log.modes, entry - here), crossed, after)

    def reset(self, flow: Flow, t: Scalar, y: Vector) -> Vector:
        crossing = flow.at_crossing(t, y, self.before, self.crossed)
        return jnp.where(self.guard >= 0, crossing, flow.at_time(t, y))


def tangents_of(
    with_moving: Callable[[Any], Any],
    parameters: tuple[Any, Any],
    timeline: Timeline,
    fitted: Fit,
    log: Log,
    moved_ts: Vector,
    start: tuple[Vector, Vector],
) -> tuple[Vector, list[Array]]:
    """Tangents of `fitted.ts` and of `fitted.coefficients`, whose first group is the state.

    `with_moving` makes the flow from its parameters. Those and the `start` come with tangents.
    """
    (params, moved_params), n = parameters, len(start[0])
    flow = with_moving(params)

    def times(ends: Vector) -> Vector:
        return timeline.inside(ends[0] + (ends[1] - ends[0]) * NODES, *ends)

    def pieces(first: Knot, last: Knot, y: Vector, ys: Matrix, moved_ends: Vector) -> Any:
        """The linear maps of one interval, and what the parameters and fixed knots add."""
        ends, modes = jnp.stack([first.t, last.t]), first.after

        def rates(flow: Flow, ends: Vector, ys: Matrix) -> Matrix:
            each = jax.vmap(lambda t, y: flow.rate(t, y, modes))(times(ends)[1:], ys[1:])
            return (ends[1] - ends[0]) * each

        def beside(params: Any, ends: Vector) -> tuple[Matrix, Vector, Scalar]:
            moved = with_moving(params)
            return (
                rates(moved, ends, ys),
                first.reset(moved, ends[0], y),
                slack(moved, ends, ys[-1]),
            )

        def slack(flow: Flow, ends: Vector, y: Vector) -> Scalar:
            if not flow.n_modes:
                return jnp.zeros(())
            return flow.guards(times(ends)[-1], y, modes, None).slack[last.guard]

        forcing = jax.jvp(beside, (params, ends), (moved_params, moved_ends))[1]
        slopes = jax.vmap(lambda t, y: jax.jacfwd(flow.rate, 1)(t, y, modes))(
            times(ends)[1:], ys[1:]
        )
        reset = jax.jacfwd(partial(first.reset, flow, first.t))(y) if flow.has_events else None
        slipping = None
        if flow.n_modes:
            normal = jax.jacfwd(partial(slack, flow, ends))(ys[-1])
            slipping = jax.jacfwd(partial(beside, params))(ends), normal, last.guard >= 0
        return (ends[1] - ends[0]) * slopes, forcing, reset, slipping

    def cross(carry: tuple[Vector, Scalar], interval: Any) -> Any:
        (moved, slip), (slope, (forcing, kick, shift), reset, slipping) = carry, interval
        coupling = jnp.einsum("ij,jab->iajb", _RADAU, slope).reshape(
            len(_RADAU) * n, len(_RADAU) * n
        )
        inverse = invert(jnp.eye(len(coupling)) - coupling)

        def stages(moved: Vector, forcing: Matrix) -> Matrix:
            return (inverse @ (moved[None] + _RADAU @ forcing).ravel()).reshape(len(_RADAU), n)

        if slipping is not None:
            (by_ends, kick_by_ends, shift_by_ends), normal, firm = slipping
            forcing, kick = forcing + by_ends[..., 0] * slip, kick + kick_by_ends[..., 0] * slip
        if reset is not None:
            moved = reset @ moved + kick
        later = stages(moved, forcing)
        if slipping is not None:
            along = stages(jnp.zeros(n), by_ends[..., 1])
            rate = shift_by_ends[1] + normal @ along[-1]
            # A guard that hardly moves has no time of crossing.
            firm &= jnp.abs(rate) * timeline.length > 1e-7 * jnp.abs(normal) @ peak
            slip = (shift + normal @ later[-1]) * jnp.where(firm, -1 / rate, 0.0)
            later += along * slip
        return (later[-1], slip), (jnp.concatenate([moved[None], later]), slip)

    def work(carry: tuple[Vector, Scalar], first: Array, moved_ends: Matrix) -> Any:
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
            following, (moved_ys, slips) = lax.scan(jax.checkpoint(cross), carry, maps)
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
        return lax.cond(inputs[0] < fitted.used, work, skip, carry, *inputs)

    peak = jnp.abs(fitted.coefficients[0][:, 0]).max(0)
    moved_ends = jnp.stack([moved_ts[:-1], moved_ts[1:]], axis=1).reshape(-1, CHUNK, 2)
    inputs = CHUNK * jnp.arange(len(moved_ends)), moved_ends
    _, (slips, chunks) = lax.scan(chunk, (start[1], jnp.zeros(())), inputs)
    pairs = zip(chunks, fitted.coefficients, strict=True)
    return moved_ts + jnp.pad(slips.ravel(), (1, 0)), [c.reshape(like.shape) for c, like in pairs]
