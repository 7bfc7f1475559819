"""Which guard a knot moves with, when the parameters change.

Guards on one surface are crossed together, and any of them locates the crossing. But they may hang
on different parameters, so the knot must move with the one that changes the most. A slow crossing
slips far, and where nothing hangs on it, the terms that then cancel would leave only their errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Index, Scalar, Vector
from .._numerics.dense import pick, store
from .crossings import Log
from .switched import SwitchedODE
from .timeline import Timeline

# A guard is on the surface if it is crossed within so many gaps.
_SIMULTANEOUS = 30
# A value changes across a guard if it does by this share of its peak.
_CHANGE = 1e-6
# The most guards of one surface that are compared.
_MOST_GUARDS = 16
# From this rank on, a change acts on the deviation.
ACTING = 2


class Leaders(NamedTuple):
    """For each entry of the log."""

    guards: Array
    acts: Array


def find_leaders(
    flow: SwitchedODE,
    outputs: Callable[[Scalar, Vector, Vector], list[Array]],
    ranks: list[int],
    peaks: list[Array],
    log: Log,
    timeline: Timeline,
) -> Leaders:
    """Each of the `outputs` has a rank, and an event outranks them all."""
    scales = [*peaks, jnp.zeros(())]

    def lead(entry: Index) -> tuple[Index, Flag]:
        t, y, first, crossed = (pick(x, entry) for x in (log.ts, log.ys, log.guards, log.crossed))
        before, modes = pick(log.modes, entry - 1), np.arange(flow.n_modes)
        shares = _SIMULTANEOUS * timeline.gap * np.arange(2.0)[:, None]
        points = jnp.append(t, y) - shares * jnp.append(1.0, flow.rate(t, y, before))
        now, earlier = lax.map(lambda at: flow.guards(at[0], at[1:], before, None).slack, points)
        is_tied = (before != crossed) & (jnp.abs(now) < jnp.abs(earlier - now)) & (modes != first)
        order = jnp.append(first, jnp.nonzero(is_tied, size=_MOST_GUARDS)[0])

        def rank(pairs: Array) -> Index:
            """That of the greatest change within either pair of modes."""
            found = lax.map(
                lambda held: [*outputs(t, y, held), flow.at_crossing(t, y, before, held)], pairs
            )
            changes = (
                (jnp.abs(x[::2] - x[1::2]) > _CHANGE * peak).any() * own
                for x, peak, own in zip(found, scales, [*ranks, max(ranks) + 1], strict=True)
            )
            return jnp.array([*changes]).max()

        def visit(i: Index, ranked: Array) -> Array:
            """First all the modes together, and then each by itself, from either side."""
            own = (modes == pick(order, jnp.maximum(i - 1, 0))) | (i == 0)
            pairs = (
                before,
                jnp.where(own, crossed, before),
                crossed,
                jnp.where(own, before, crossed),
            )
            return store(ranked, i, rank(jnp.stack(pairs)))

        count = jnp.where(is_tied.any(), 2 + jnp.minimum(is_tied.sum(), _MOST_GUARDS), 1)
        ranked = lax.fori_loop(0, count, visit, jnp.zeros(len(order) + 1, int))
        return pick(order, ranked[1:].argmax()), ranked[0] >= ACTING

    def visit(entry: Index, found: Leaders) -> Leaders:
        guard = pick(log.guards, entry)
        own = lax.cond(guard >= 0, lead, lambda _: (guard, jnp.array(False)), entry)
        return Leaders(*map(store, found, [entry] * 2, own))

    return lax.fori_loop(1, log.used, visit, Leaders(log.guards, jnp.zeros(len(log.ts), bool)))
