"""The remainder as one more uncertainty in the Riccati equation, with its multipliers.

A part p of the remainder enters along some column, and |p| ≤ Σ Gₖ·|rₖ·z|. By Cauchy-Schwarz, for
any ζ > 0,

    p² ≤ (G·ζ)·Σ Gₖ·(rₖ·z)²/ζₖ.

That holds at each instant, so any multiplier on it is valid, and the rules here affect only how
tight the tube is. It is tight if ζₖ is the size of rₖ·z, and the multiplier is the price of p over
its size. The price is the costate along the column. Both sizes are taken from the lane's own
ellipsoid, and from the worst case of the linear problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.types import Matrix, Vector
from .._enclosure.interval import times
from .._family.family import Family, System
from .._numerics.dense import diagonal, eliminate
from .._riccati.equation import Reduced, without_inputs
from .ellipsoids import FLOOR, Ellipsoid, Lane
from .profile import Typical
from .remainder import Remainder

# Keeps a remainder from using up all of the multiplier of the input that drives it.
_ROOM = 1.05
# However much cancels in a row, its size is taken to be this share of that of its terms.
_UNCANCELLED = 0.02
# A filter with fewer of its own times than this in the horizon counts as the plant's states do.
_SLOW_FILTER = 30.0


class RemainderBound(NamedTuple):
    """What stands for the remainder."""

    # Added to the cost on (ξ, 1, u), and to the rate of P.
    cost: Matrix
    noise: Matrix
    # The remainders of v and e are these times further inputs, each with the cost −1.
    scales: Vector


def output_columns(family: Family, curved: tuple[bool, bool]) -> tuple[System, np.ndarray]:
    """How the remainders of v and e enter, and their rows among all the remainders."""
    n_x, _, _, n_v, n_e = family.plant.sizes
    kept = np.flatnonzero(np.repeat(curved, (n_v, n_e)))
    filtered = (
        jnp.concatenate([np.zeros((n_x, n_v)), family.from_v]) @ np.eye(n_v, n_v + n_e)[:, kept]
    )
    outputs = jnp.asarray(np.eye(n_e, n_v + n_e, n_v)[:, kept])
    return System(filtered[: family.n], filtered[family.n :], outputs), n_x + kept


def _gram(a: System, b: System, lane: Lane, running: Vector) -> Matrix:
    """The lane's running cost between the columns of `a` and those of `b`."""
    return a.Z.T @ (lane.M @ b.Z) + a.E.T @ (lane.metric_factor * running[:, None] * b.E)


def _norms(rows: Matrix, moments: Matrix) -> Vector:
    return jnp.sqrt(jnp.maximum(((rows @ moments) * rows).sum(1), 0.0))


def _lasting(family: Family) -> Vector:
    """The share of the horizon for which a push on each state matters.

    Nobody asks how large a filter's state is, and a fast filter soon forgets. At the full price,
    the error of v̄ behind a short `Delay` would cost more than the delay.
    """
    n, n_x = family.n, family.plant.sizes.x
    if family.plant.discrete or n == n_x:
        return jnp.ones(n)
    A = jnp.abs(family.from_rest[: n - n_x, n_x:n])
    horizons = jnp.sqrt((A * A.T).sum(1)) * (family.end - family.t0)
    return jnp.append(np.ones(n_x), 1 / (1 + horizons / _SLOW_FILTER))


def bound_remainder(
    family: Family,
    system: System,
    found: Remainder,
    curved: tuple[bool, bool],
    worst: Typical,
    lane: Lane,
    sets: tuple[Ellipsoid, Ellipsoid],
    durations: Vector,
) -> RemainderBound:
    """For one lane, from its ellipsoid before the step and a guess at that after it.

    The remainder of each state is weighed as if it acted for its entry of `durations`.
    """
    (now, after), n, n_x, running = sets, family.n, len(found.columns), family.running
    further, kept = output_columns(family, curved)
    box, follows = now.box, (lane.following > 0) & (worst.costate != 0).any()
    pushed = jnp.pad(found.total[:n_x, : n + 1] @ jnp.append(box, 1.0), (0, n - n_x))
    costate = jnp.maximum(after.s, FLOOR**2) / (after.box + durations * pushed + FLOOR)
    costate *= jnp.where(follows | (lane.following == 0), lane.share, 1.0) * _lasting(family)

    def price(columns: Matrix) -> Vector:
        own = costate.max() * jnp.sqrt((((costate / costate.max())[:, None] * columns) ** 2).sum(0))
        own = jnp.where(own > 0, own, costate @ jnp.abs(columns))
        return own + lane.following * _norms(columns.T, worst.costate)

    # With −R⁻¹ = rootᵀ·root, the worst input is −R⁻¹·(Sᵀ·(ξ, 1) + Bᵀ·costate).
    on_inputs = _gram(System(*(x[:, n + 1 :] for x in system)), system, lane, running)
    root = jnp.zeros((0, 0))
    if n_u := len(on_inputs):
        pivots, inverse = eliminate(-on_inputs[:, n + 1 :], jnp.eye(n_u))
        root = inverse / jnp.sqrt(jnp.abs(pivots))[:, None]
    rows = jnp.concatenate([found.rows, _gram(further, system, lane, running)])
    through = rows[:, n + 1 :] @ root.T
    closed = rows[:, : n + 1] + through @ (root @ on_inputs[:, : n + 1])
    own = jnp.abs(closed @ jnp.append(now.c, 1.0)) + _norms(closed[:, :n], now.P * jnp.abs(now.s))
    own += jnp.abs(through @ (root @ system.F[:, n + 1 :].T)) @ costate
    own += _UNCANCELLED * jnp.abs(rows[:, : n + 1]) @ jnp.append(box, 1.0)
    # An event has none of the inputs that the flow has.
    moments = worst.signals[: rows.shape[1], : rows.shape[1]]
    by_worst = _norms(rows, moments) + _UNCANCELLED * jnp.abs(rows) @ jnp.sqrt(
        jnp.abs(diagonal(moments))
    )
    typical = jnp.where(follows, by_worst + lane.own_share * own, own)
    typical += FLOOR * (np.arange(len(rows)) < len(found.rows))
    yielding = jnp.sqrt((through**2).sum(1))

    def with_room(row_prices: Vector) -> Vector:
        """The inputs then keep a cost that is concave."""
        return typical + _ROOM * yielding * (row_prices @ yielding[: len(row_prices)])

    count, symbols = len(found.rows), len(found.own_gains)
    columns = jnp.pad(found.columns, ((0, n - n_x), (0, 0)))
    prices, own_prices = price(jnp.eye(n, n_x)), price(columns)
    row_prices = prices @ found.gains[:n_x] + jnp.pad(
        own_prices * found.own_gains, (0, count - symbols)
    )
    sizes, outer = with_room(row_prices), found.gains[kept]
    # What a unit of each remainder of v and e would add to the cost.
    outer_prices = sizes[count:] + price(further.F)
    outer_prices += (
        _ROOM * jnp.abs(_gram(further, further, lane, running)) @ (outer @ sizes[:count])
    )
    row_prices += outer_prices @ outer
    sizes = with_room(row_prices)[:count]
    # Only a column of zeros has no price.
    spread = times(found.own_gains, sizes[:symbols] / own_prices)
    noise = times(columns, spread) @ columns.T + np.eye(n) * jnp.pad(
        found.gains[:n_x] @ sizes / prices, (0, n - n_x)
    )
    cost = (found.rows.T * (row_prices / sizes)) @ found.rows
    scales = jnp.sqrt(jnp.where(outer_prices > 0, outer @ sizes / outer_prices, 0.0))
    return RemainderBound(cost, noise, scales)


def reduce(
    system: System, further: System, running: Vector, lane: Lane, by: RemainderBound
) -> Reduced:
    """It is NaN unless the cost is concave in the inputs."""
    n = len(system.F)
    whole = System(*(jnp.hstack([a, b * by.scales]) for a, b in zip(system, further, strict=True)))
    places = np.arange(len(by.cost) + len(by.scales))
    weights = lane.budget * (places == n) - (places >= len(by.cost))
    cost = _gram(whole, whole, lane, running) + jnp.pad(by.cost, (0, len(by.scales)))
    reduced = without_inputs(cost + np.eye(len(places)) * weights, whole.F)
    return reduced._replace(noise=reduced.noise + by.noise)
