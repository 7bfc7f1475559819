"""One look at a function: the pushes, the guards to keep clear of, and the line to blame.

The rewritten program claims a value and slopes at a point. The plain one is pushed there along each
entry that a deviation reaches, and `differences` judges what it does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Flag, Index, Matrix, Vector
from .._ltv.findings import Finding
from .._ode.crossings import pseudo_random
from .._program.run import Switches
from .culprits import Culprits
from .differences import DECADES, Misfit, compare

# A guard that no deviation moves is looked at from this many pushes inside its mode.
_INSIDE = 30
# A deviation moves a guard unless its terms cancel to this share.
_UNMOVED = 1e-6
# The two programs differ if their values do by this many pushes, or of this share of themselves.
_VALUES, _RELATIVE = 1e3, 1e-9
# The most pushes of the state, and of the inputs.
_MOST_GROUPS = 8

# (point, modes to hold) to the values and the switches there.
Rewritten = Callable[[Vector, Vector | None], tuple[Vector, Switches]]


class Look(NamedTuple):
    """What was found at one instant."""

    misfit: Misfit
    # Whether a push of w or δd alone fails.
    by_inputs: Flag
    cause: Index
    source: Array

    @classmethod
    def passed(cls, outputs: int) -> "Look":
        no, nothing = jnp.zeros(outputs, bool), Finding.none()
        return cls(Misfit(no, no, no, no), jnp.array(False), nothing.cause, nothing.source)


def _groups(n_x: int, n_inputs: int, seed: Index) -> Array:
    """Which entries each push moves: all; then each state, and each input, by itself.

    A large push of one entry would hide the kink of another. Many entries share a few seeded
    groups.
    """
    counts = min(n_x, _MOST_GROUPS), min(n_inputs, _MOST_GROUPS)

    def owners(entries: int, groups: int) -> Array:
        index = jnp.arange(entries)
        return (index + index // _MOST_GROUPS * seed) % max(groups, 1)

    own = jnp.append(owners(n_x, counts[0]), counts[0] + owners(n_inputs, counts[1]))
    rows = np.arange(-1, sum(counts))[:, None]
    return jnp.asarray((own == rows) | (rows < 0))


def _clear_of_unmoved_guards(
    switches: Switches, normals: Matrix, push: Vector, deviation: Vector, slides: Array
) -> Vector:
    """A shift of the point into the modes of the guards that it lies on for good.

    Rounding leaves a clamped state on either side of its guard, and a real deviation runs along it.
    """
    unmoved = jnp.abs(normals @ deviation) <= _UNMOVED * jnp.abs(normals) @ jnp.abs(deviation)
    scaled = normals * push
    wanted = jnp.maximum(_INSIDE * jnp.abs(scaled).sum(1) - switches.slack, 0.0)
    shares = jnp.where(unmoved | slides, wanted / ((scaled**2).sum(1) + TINY), 0.0)
    # A guard that is far on its wrong side is no matter of rounding.
    shares = jnp.where(wanted < 2 * _INSIDE * jnp.abs(scaled).sum(1), shares, 0.0)
    return push * (shares @ scaled)


def look_at(
    plain: Callable[[Vector], Vector],
    rewritten: Rewritten,
    culprits: Culprits,
    point: Vector,
    modes: Vector | None,
    *,
    push: Vector,
    deviation: Vector,
    n_x: int,
    seed: Index,
    slides: Array | bool = False,
    last_decade: Index | int = 0,
) -> Look:
    """Only the entries that `deviation` has are pushed."""

    def claimed(point: Vector) -> tuple[tuple[Vector, Vector], tuple[Vector, Switches]]:
        values, switches = rewritten(point, modes)
        return (values, switches.slack), (values, switches)

    (slopes, normals), (value, switches) = jax.jacfwd(claimed, has_aux=True)(point)
    has_inside = (switches.modes != 0) & ~culprits.is_singular
    normals = jnp.where(jnp.isfinite(normals) & has_inside[:, None], normals, 0.0)
    shift = _clear_of_unmoved_guards(switches, normals, push, deviation, jnp.asarray(slides))
    point, value = point + shift, value + slopes @ shift
    claimed_value, value = value, plain(point)
    strays = jnp.abs(value - claimed_value) > _VALUES * (
        jnp.abs(slopes) @ push + _RELATIVE * jnp.abs(value)
    )
    push = push * (deviation != 0) * pseudo_random(len(point), seed)
    groups = _groups(n_x, len(point) - n_x, seed)
    misfit = lax.map(
        lambda own: compare(plain, point, value, slopes, own, culprits.rounding, last_decade),
        push * groups,
    )
    by_inputs = misfit.fails[1 + min(n_x, _MOST_GROUPS) :].any()
    fails, grows, reshapes, stops_early = (rows.any(0) for rows in misfit)
    misfit = Misfit(fails | strays, grows | strays, reshapes | strays, stops_early)

    def explain() -> Look:
        factors = 10.0 ** np.array([[1.0], [1], [DECADES - 1], [DECADES - 1]]) * [
            [1],
            [-1],
            [1],
            [-1],
        ]
        factors = factors * jnp.where(np.arange(4) < 2, 10.0**last_decade, 1.0)[:, None]
        free = lax.map(lambda moved: rewritten(moved, None)[1].modes, point + factors * push)
        near, far = (free != switches.modes).reshape(2, 2, -1).any(1)
        fails = misfit.fails | (misfit.stops_early & culprits.iterates & ~far.any())
        return Look(misfit._replace(fails=fails), by_inputs, *culprits.of(near, misfit.grows.any()))

    suspect = misfit.fails.any() | (misfit.stops_early.any() & culprits.iterates)
    return lax.cond(suspect, explain, lambda: Look.passed(len(value)))
