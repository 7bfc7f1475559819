"""The natural scales of a family. Each changes with the units just as it should.

They come from the system frozen at a few times: its fastest rate, and its response (sI − A)⁻¹·B at
a few frequencies. They set where the search starts and what counts as a small error. No bound
relies on them, so the constants here are rules of thumb, and a poor one only costs evaluations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._numerics.dense import accumulate, growth_rate, path_sum, pick
from .amplification import amplification
from .family import Family, System, Weights
from .structure import typical_noise, typical_system

# Shares of the horizon; and powers of the range from 1/horizon to the fastest rate.
_TIMES = (np.arange(3) + 0.5) / 3
_FREQUENCIES = np.linspace(0, 1, 7)


# Y's floor as a share of its natural size, unless the dynamics amplify errors by more than this.
_FLOOR, _HARMLESS_GROWTH = 1e-4, 100
# The floor is lowered by at most this, which leaves room to square it.
_LEAST_SHARE = 1e-60
# An entry of a tube may end at t0. Its scales are then those of this share of the horizon.
_SHORTEST_HORIZON = 1e-6
# The real part of each frequency, over the horizon. It keeps an undamped mode finite, and its odd
# value avoids unstable poles at round numbers.
_DAMPING = 0.83
# Magnitudes overstate a response, since nothing in them cancels, so they count by this share.
_BY_MAGNITUDES = 0.1
# A multiplier starts this far above the least that could be feasible, and at most the second.
_CLEARANCE, _MOST_CLEARANCE = 1.2, 1e2
# The share of the bound for a direction that the metric does not see.
_UNSEEN_SHARE = 1e-3


class Scales(NamedTuple):
    # The fastest rate of the dynamics, or 1/horizon.
    rate: Scalar
    # The typical size of each entry of the system.
    typical: System
    # How large z and e get in a time of 1/rate, from a unit of each entry of ξ.
    z_reach: Matrix
    e_reach: Matrix
    # The share of the natural size of Y that is its floor.
    negligible: Scalar
    # The variance that noise gives each state in a time of 1/rate.
    variances: Vector | None

    @classmethod
    def of(cls, family: Family) -> "Scales":
        n, plant, typical = family.n, family.plant, typical_system(family)
        A = jnp.pad(typical.F[:, : n + 1], ((0, 1), (0, 0)))
        rate = growth_rate(A) + 1 / (plant.table.ts[-1] - plant.table.ts[0])
        paths = path_sum(A / (2 * rate))
        z_reach, e_reach = typical.Z[:, : n + 1] @ paths, typical.E[:, : n + 1] @ paths
        variances = None
        if family.noise is not None:
            variances = typical_noise(family)[0] / rate + family.noise.on_states(n)
        return cls(rate, typical, z_reach, e_reach, jnp.full((), _FLOOR, float), variances)

    def allowing_for_growth(self, family: Family, multipliers: Vector) -> "Scales":
        """With the floor lowered by as much as the dynamics can amplify an error."""
        if family.plant.discrete:  # Its recursion has no floor.
            return self
        weights = family.weights(multipliers)
        growth = amplification(family, weights, self.value_floor(weights))
        share = jnp.minimum(_HARMLESS_GROWTH / growth, 1.0)
        share = jnp.where(share > _LEAST_SHARE, share, _LEAST_SHARE)  # Also for NaN.
        return self._replace(negligible=self.negligible * share)

    def value_floor(self, weights: Weights) -> Vector:
        """For each diagonal entry of Y, a size below which its digits do not matter."""
        from_z = (self.z_reach * (jnp.abs(weights.M).max(0) @ self.z_reach)).sum(0)
        from_e = (weights.running + weights.terminal * self.rate) @ self.e_reach**2
        floor = self.negligible * (from_z + from_e) / self.rate
        return floor if self.variances is None else floor.at[-1].add(floor[:-1] @ self.variances)


def _mean_jumps(family: Family, horizon: Scalar) -> Array:
    """Σ (J − I) per unit of time, around each of the times. A sample and hold is then a lag."""
    n, table, total = family.n, family.plant.table, jnp.zeros((len(_TIMES), family.n, family.n))
    if family.plant.jumps is None:
        return total
    rate = len(_TIMES) / horizon

    def add(k: Index, total: Array) -> Array:
        part = jnp.minimum((rate * (pick(table.ts, k) - family.t0)).astype(int), len(_TIMES) - 1)
        return accumulate(total, part, rate * (family.jump(k)[:n, :n] - np.eye(n)))

    return lax.fori_loop(0, table.locate(family.end - family.margin) + 1, add, total)


def _responses(family: Family, scales: Scales) -> tuple[Array, Float[Array, "samples columns"]]:
    """z and the squared metric, for a unit of each of (1, u, ζ), with the system frozen.

    The samples cover a few times and frequencies. A last one, made of magnitudes, has the
    paths that all of those may miss.
    """
    n, table = family.n, family.plant.table
    horizon = jnp.maximum(family.end - family.t0, _SHORTEST_HORIZON * (table.ts[-1] - table.ts[0]))
    frequencies = (horizon * scales.rate + 1) ** _FREQUENCIES / horizon

    def respond(system: System, states: Matrix, frequency: Scalar) -> tuple[Matrix, Vector]:
        columns = jnp.concatenate([states, np.eye(1 + family.n_u, states.shape[1])])
        # A constant lasts for the horizon, and an initial state for about 1/frequency.
        duration = jnp.concatenate(
            [horizon[None], jnp.ones(family.n_u), jnp.full(family.initial.shape[1], frequency / 2)]
        )
        weights = family.running + family.terminal * frequency / 2
        metric = weights @ jnp.abs(system.E @ columns) ** 2 * duration
        return system.Z @ columns * jnp.sqrt(duration), metric

    def sample(part: Array, frequency: Scalar) -> tuple[Matrix, Vector]:
        system = family.system(table(family.t0 + horizon * pick(_TIMES, part)))
        A, drive = (
            system.F[:, :n] + pick(by_jumps, part),
            jnp.concatenate([system.F[:, n:], family.initial], axis=1),
        )
        s = _DAMPING / horizon + 1j * frequency
        shift = (jnp.exp(s) if family.plant.discrete else s) * np.eye(n)
        return respond(system, jnp.linalg.solve(shift - A, drive.astype(complex)), frequency)

    by_jumps = _mean_jumps(family, horizon)
    parts, grid = jnp.meshgrid(np.arange(len(_TIMES)), frequencies)
    z, metric = jax.vmap(sample)(parts.ravel(), grid.ravel())
    F = scales.typical.F
    drive = jnp.concatenate([F[:, n:], jnp.abs(family.initial)], axis=1) / (2 * scales.rate)
    z_paths, metric_paths = respond(
        scales.typical, path_sum(F[:, :n] / (2 * scales.rate)) @ drive, scales.rate
    )
    # The forcing is taken at its root mean square, which three samples do not give.
    z = jnp.concatenate(
        [z, z_paths[None] * jnp.where(np.arange(z.shape[2]) == 0, 1, _BY_MAGNITUDES)]
    )
    return z, jnp.concatenate([metric, _BY_MAGNITUDES**2 * metric_paths[None]])


def starting_point(family: Family, scales: Scales) -> Vector:
    """A guess at the optimal multipliers, inside the cone.

    With a gain γⱼ from input j to the metric and a size aⱼ allowed for it, the bound is about
    Σ γⱼ·aⱼ, and the best weight on that input is about bound·γⱼ/aⱼ.
    """
    if not family.m:
        return jnp.zeros(0)
    z, metric = _responses(family, scales)
    forms = jnp.einsum("gi,iab->gab", family.directions * family.profiles.mean(1), family.forms)
    # For each sample s, direction g and source j: the constraint's value, and that of its terms.
    signed = jnp.einsum("saj,gab,sbj->sgj", z[:-1].conj(), forms, z[:-1]).real
    size = jnp.einsum("saj,gab,sbj->sgj", jnp.abs(z), jnp.abs(forms), jnp.abs(z))
    own, zeta = family.restrains, np.arange(family.restrains.shape[1]) >= family.n_u
    forcing = size[-1, :, 0] + family.directions @ family.offsets
    coupling = jnp.where(own, 0.0, size[:, :, 1:].max(0))
    # The weight that a direction puts on its own input, less what the loop gives back.
    restraint = jnp.maximum(-signed[:, :, 1:].max(0), _BY_MAGNITUDES * size[:-1, :, 1:].min(0))
    restraint = jnp.where(own, jnp.where(zeta, 1.0, restraint), 0.0)
    holds = restraint > 0
    inverse = jnp.where(holds, 1 / restraint, 0.0) / jnp.maximum(holds.sum(0), 1)
    # a² for each direction: its own forcing, and what the other inputs pass on to it.
    squared_size = forcing + coupling @ (forcing @ inverse)
    gain = metric[:, 1:].max(0)
    shares = jnp.sqrt(squared_size * (gain * inverse).max(1))
    factors = (gain * inverse).max(1) * jnp.clip(
        shares.sum() / (shares + TINY), _CLEARANCE, _MOST_CLEARANCE
    )
    # Each must also outweigh what its input adds to the other constraints.
    factors += (_CLEARANCE * (factors @ coupling) * inverse).max(1)
    # A direction that the metric does not see needs only to be small beside the others.
    budget = jnp.where(squared_size > 0, squared_size, size.max((0, 2)))
    spare = _UNSEEN_SHARE * (factors @ budget) / budget
    factors = jnp.where(factors > 0, factors, jnp.where(spare > 0, spare, 1 / budget))
    return jnp.where(jnp.isfinite(factors) & (factors > 0), factors, 1.0) @ family.directions
