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
from .._enclosure.forms import pad_to
from .._family.family import Family, System
from .._family.structure import typical_system
from .._numerics.dense import diagonal, growth_rate, path_sum, select
from .._numerics.piecewise import fitting_matrix, horner
from .._ode.stepping import LOBATTO_NODES, take_step
from .._riccati.equation import Reduced
from . import ellipsoids, weights
from .ellipsoids import Ellipsoid, Lane
from .profile import Profile
from .record import to_bernstein
from .remainder import Remainder
from .weights import RemainderBound

# The enclosure of a step loses in proportion to its length.
FEWEST_STEPS = 1024
# Of each step. The estimated error is added to the sets.
_TOLERANCE = 1e-7
# A lane escapes if P grows faster than this over the horizon, plus the second times the plant's
# fastest rate. Steps would then have to be shorter than a cell.
ESCAPE_RATE, _ESCAPE_OVER_PLANT = 3000, 20
# Over a step the coefficients are fitted at Chebyshev's nodes. Leaving out the highest term would
# change them by this share of it.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
_FITTING, _MISFIT = fitting_matrix(_NODES), 1 / 32
# A part of a step lasts at most so many of the filters' fastest times. Beyond so many parts the
# error is large, and the step is shortened.
_LONGEST_PART, _MOST_PARTS = 0.7, 512
# Each step starts a transient in a fast filter, as the weights change. If a short step were all
# transient, the error control would keep it short.
_FEWEST_PARTS = 32


class Flowed(NamedTuple):
    lanes: Ellipsoid
    # The largest |rows·δx| over the step.
    extents: Vector
    # For each lane, its error over that which is allowed.
    errors: Vector


def _extents(points: Ellipsoid, rows: Matrix) -> Matrix:
    """For each lane, the largest |rows·ξ| in the hull of some points."""
    squares = (jnp.einsum("ia,plab->plib", rows, points.P) * rows).sum(3).max(0)
    squares = jnp.maximum(squares, 0.0) + points.rounding(rows).max(0)
    radii = jnp.sqrt(squares * jnp.maximum(points.s.max(0), 0.0)[:, None])
    return jnp.abs(points.c @ rows.T).max(0) + radii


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
        rows: Matrix,
    ) -> Flowed:
        """Within interval k of the table. `guess` is roughly where the step will end.

        A fast filter cuts the step into parts, which share its remainder and its coefficients.
        """
        family, n, (start, end) = self.family, self.family.n, ends
        n_x, width, rows = family.plant.sizes.x, end - start, pad_to(rows, family.n)

        def system(t: Scalar) -> System:
            return family.system(family.plant.table.evaluated_once(k, t), found.shift)

        bounds = self._bounds(system(ends.mean()), found, curved, (guess, guess), ends)
        samples = lax.map(
            lambda t: self._reduced(system(t), curved, bounds), start + width * _NODES
        )
        middle = jax.tree.map(lambda x: x[len(_NODES) // 2], samples)
        terms = jax.tree.map(
            lambda x, own: jnp.tensordot(_FITTING, x - own, 1).at[0].add(own), samples, middle
        )
        # A lane whose Riccati equation is about to escape would only hold the others up.
        Q = middle.Q[:, :n, :n] - bounds.cost[:, :n, :n]
        fastest = ESCAPE_RATE / (family.end - family.t0) + _ESCAPE_OVER_PLANT * family.plant.rate
        alive = ((now.P * Q).sum((1, 2)) < fastest) & jax.vmap(ellipsoids.is_finite)(now)
        rates, unravel = jax.vmap(ellipsoids.rate), ravel_pytree(now)[1]
        filters = growth_rate(jnp.abs(family.from_rest[: n - n_x, n_x:n])) if n > n_x else 0.0
        fewest = jnp.clip(filters * (family.end - family.t0) / FEWEST_STEPS, 1, _FEWEST_PARTS)
        parts = jnp.ceil(jnp.clip(width * filters / _LONGEST_PART, fewest, _MOST_PARTS))

        def field(share: Scalar, flat: Vector) -> Vector:
            by = jax.tree.map(lambda x: horner(x, 2 * share - 1), terms)
            return width * ravel_pytree(rates(unravel(flat), by))[0]

        def advance(i: Index, so_far: Flowed) -> Flowed:
            flat, tolerance = ravel_pytree(so_far.lanes)[0], jnp.asarray(_TOLERANCE)
            step = take_step(field, i / parts, (i + 1) / parts, flat, flat, tolerance, stiff=False)
            points = jax.vmap(unravel)(to_bernstein(len(LOBATTO_NODES)) @ step.path(LOBATTO_NODES))
            # The highest term of the fit estimates its error.
            misfit = rates(after := unravel(step.end), jax.tree.map(lambda x: x[-1], terms))
            error = unravel(step.error + _MISFIT * width / parts * jnp.abs(ravel_pytree(misfit)[0]))
            return Flowed(
                jax.vmap(Ellipsoid.inflated)(after, error),
                jnp.maximum(so_far.extents, _extents(points, rows)),
                so_far.errors + jax.vmap(_relative_error)(so_far.lanes, after, error) / parts,
            )

        blank = Flowed(now, jnp.zeros((len(alive), len(rows))), jnp.zeros(len(alive)))
        lanes, extents, errors = lax.fori_loop(0, jnp.asarray(parts, int), advance, blank)
        lost = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), lanes)
        return Flowed(
            jax.vmap(select)(alive, lanes, lost),
            ellipsoids.smallest(jnp.where(alive[:, None], extents, jnp.inf)),
            jnp.where(alive, errors, 0.0) / _TOLERANCE,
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
