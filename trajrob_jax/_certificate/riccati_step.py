"""One step of the ellipsoids in every lane: along the flow, or by a leap."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._family.family import Family, System
from .._family.structure import typical_system
from .._numerics.dense import diagonal, path_sum, select
from .._ode.stepping import LOBATTO_NODES, take_step
from .._riccati.equation import Reduced
from . import ellipsoids, weights
from .ellipsoids import Ellipsoid, Lane
from .profile import Profile
from .record import to_bernstein
from .remainder import Remainder
from .weights import RemainderBound

# Of each step. The estimated error is added to the sets.
_TOLERANCE = 1e-7
# A lane escapes if P grows faster than this over the horizon, plus the second times the plant's
# fastest rate. Steps would then have to be shorter than a cell.
ESCAPE_RATE, _ESCAPE_OVER_PLANT = 3000, 20


class Flowed(NamedTuple):
    lanes: Ellipsoid
    # The Bernstein points of the step, whose hull holds it at every time.
    points: Ellipsoid
    # For each lane, whether it is still of use, and its error over that which is allowed.
    alive: Array
    errors: Vector

    def extent(self, rows: Matrix) -> Vector:
        """The largest |rows·δx| over the step."""
        points, rows = (
            self.points,
            jnp.pad(rows, ((0, 0), (0, self.lanes.c.shape[1] - rows.shape[1]))),
        )
        squares = (jnp.einsum("ia,plab->plib", rows, points.P) * rows).sum(3).max(0)
        squares = jnp.maximum(squares, 0.0) + points.rounding(rows).max(0)
        radii = jnp.sqrt(squares * jnp.maximum(points.s.max(0), 0.0)[:, None])
        each = jnp.abs(points.c @ rows.T).max(0) + radii
        return ellipsoids.smallest(jnp.where(self.alive[:, None], each, jnp.inf))


def unreached(family: Family) -> Array:
    """The states that the linearised system leaves at rest."""
    F = typical_system(family).F
    sources = F[:, family.n :].sum(1) + jnp.abs(family.initial).sum(1)
    return path_sum((F[:, : family.n] > 0) / (family.n + 1.0)) @ (sources > 0) == 0


class Riccati(eqx.Module):
    """What stays the same throughout one round of a proof."""

    family: Family
    lanes: Lane
    profile: Profile
    # The `unreached` states.
    idle: Array

    def _bounds(
        self,
        system: System,
        found: Remainder,
        curved: tuple[bool, bool],
        sets: tuple[Ellipsoid, Ellipsoid],
        ends: Vector,
    ) -> RemainderBound:
        family = self.family
        shared = partial(
            weights.bound_remainder, family, system, found, curved, self.profile.at(family, ends[0])
        )
        resting = self.idle * self.lanes.idle_horizons[:, None] * (family.end - family.t0)
        return jax.vmap(shared)(self.lanes, sets, ends[1] - ends[0] + resting)

    def _reduced(
        self, system: System, curved: tuple[bool, bool], bounds: RemainderBound
    ) -> Reduced:
        further = weights.output_columns(self.family, curved)[0]
        return jax.vmap(partial(weights.reduce, system, further, self.family.running))(
            self.lanes, bounds
        )

    def flow(
        self,
        now: Ellipsoid,
        guess: Ellipsoid,
        found: Remainder,
        curved: tuple[bool, bool],
        k: Index,
        ends: Vector,
    ) -> Flowed:
        """Within interval k of the table. `guess` is roughly where the step will end."""
        family, n = self.family, self.family.n

        def system(t: Scalar) -> System:
            return family.system(family.plant.table.evaluated_once(k, t), found.shift)

        def field(t: Scalar, flat: Vector) -> Vector:
            rates = jax.vmap(ellipsoids.rate)(
                unravel(flat), self._reduced(system(t), curved, bounds)
            )
            return ravel_pytree(rates)[0]

        bounds = self._bounds(system(ends.mean()), found, curved, (guess, guess), ends)
        # A lane whose Riccati equation is about to escape would only hold the others up.
        Q = self._reduced(system(ends.mean()), curved, bounds).Q[:, :n, :n] - bounds.cost[:, :n, :n]
        fastest = ESCAPE_RATE / (family.end - family.t0) + _ESCAPE_OVER_PLANT * family.plant.rate
        alive = ((now.P * Q).sum((1, 2)) < fastest) & jax.vmap(ellipsoids.is_finite)(now)

        flat, unravel = ravel_pytree(now)
        step = take_step(field, ends[0], ends[1], flat, flat, jnp.asarray(_TOLERANCE), stiff=False)
        points = jax.vmap(unravel)(to_bernstein(len(LOBATTO_NODES)) @ step.path(LOBATTO_NODES))
        end, error = unravel(step.end), unravel(step.error)
        errors = jnp.where(alive, jax.vmap(_relative_error)(now, end, error), 0.0) / _TOLERANCE
        lost = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), end)
        return Flowed(
            jax.vmap(select)(alive, jax.vmap(Ellipsoid.inflated)(end, error), lost),
            points,
            alive,
            errors,
        )

    def leap(
        self, now: Ellipsoid, system: System, found: Remainder, curved: tuple[bool, bool], t: Scalar
    ) -> Ellipsoid:
        """By the map `system.F`, which has the shift of the remainder in it."""

        def attempt(guess: Ellipsoid, counts: Array) -> tuple[Ellipsoid, None]:
            bounds = self._bounds(
                system, found.scaled(counts), curved, (now, guess), t + np.arange(2.0)
            )
            return jax.vmap(ellipsoids.leap)(now, self._reduced(system, curved, bounds)), None

        # The first attempt, without the remainder, only finds the weights for it.
        return lax.scan(attempt, now, jnp.array([False, True]))[0]


def _relative_error(before: Ellipsoid, after: Ellipsoid, error: Ellipsoid) -> Scalar:
    roots = jnp.sqrt(jnp.maximum(jnp.abs(diagonal(before.P)), jnp.abs(diagonal(after.P))))
    s = jnp.maximum(jnp.abs(before.s), jnp.abs(after.s))
    sizes = Ellipsoid(jnp.outer(roots, roots), roots * jnp.sqrt(s) + jnp.abs(after.c), s)
    return jnp.stack([(a / (b + TINY)).max() for a, b in zip(error, sizes, strict=True)]).max()
