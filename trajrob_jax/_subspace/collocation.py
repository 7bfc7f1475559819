"""The family in discrete time, by Gauss collocation of order 6 on a mesh.

On a step of length h the input is a parabola, and the state a cubic whose slopes K at the three
Gauss nodes meet the dynamics:

    Kᵢ = Aᵢ·(x + h·Σ aᵢⱼ·Kⱼ) + Bᵢ·(1, uᵢ),     x⁺ = x + h·Σ bᵢ·Kᵢ.

Gauss's rule keeps every quadratic balance of energy. Like Tustin's, it maps the whole axis of
frequencies onto the circle, so a filter that is far faster than the mesh keeps its gain.

Values at the nodes are stored times √(h·bᵢ), so that an integral of a square is a sum of squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Int

from .._base.types import Index, Matrix, Vector
from .._family.family import Family, System
from .._family.structure import final_outputs
from .._numerics.dense import pick, store
from .._numerics.piecewise import bisect
from .mesh import Mesh, Step


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Its nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


STAGES = 3
NODES, WEIGHTS = gauss_rule(STAGES)
_POWERS = np.arange(1, STAGES + 1)
# aᵢⱼ: the integral up to node i of the parabola that is 1 at node j alone.
_INTEGRALS = NODES[:, None] ** _POWERS / _POWERS @ np.linalg.inv(np.vander(NODES, increasing=True))


def tables_at(family: Family, step: Step, fractions: np.ndarray) -> tuple[Array, Array]:
    """The plant's table at those shares of the step, and the intervals that they lie in."""
    table = family.plant.table

    def at(t: Array) -> tuple[Matrix, Index]:
        k = bisect(table.ts, t, step.start.interval, step.last_interval)
        return table.evaluated_once(k, t), k

    return lax.map(at, step.start.t + step.width * fractions)


class Stages(NamedTuple):
    """The equations of one step, factorised. Signals have a column each."""

    step: Step
    # By node.
    system: System
    jump: Matrix | None
    factors: tuple[Array, Array]
    # From a stored input to its value, by node and by entry.
    to_input: Matrix

    @classmethod
    def of(cls, family: Family, step: Step, units: Matrix) -> "Stages":
        """`units` are those of the stored inputs, on each segment."""
        n, system = family.n, jax.vmap(family.system)(tables_at(family, step, NODES)[0])
        coupling = _INTEGRALS[:, None, :, None] * system.F[:, :, None, :n]
        factors = lu_factor(jnp.eye(STAGES * n) - step.width * coupling.reshape(STAGES * n, -1))
        jump = None
        if family.plant.jumps is not None:
            jump = family.jump(step.start.interval)[:n, :n]
            jump = jnp.where(step.opens_with_jump, jump, np.eye(n))
        to_input = pick(units, step.start.segment) / jnp.sqrt(step.width * WEIGHTS)[:, None]
        return cls(step, system, jump, factors, to_input)

    def forward(self, given: Matrix) -> tuple[Matrix, Array, Matrix]:
        """From (x, 1, the stored inputs): x after any jump, (ξ, u) at the nodes, and x⁺."""
        n, h, count = self.system.F.shape[1], self.step.width, given.shape[1]
        x = given[:n] if self.jump is None else self.jump @ given[:n]
        inputs = self.to_input[..., None] * given[n + 1 :].reshape(STAGES, -1, count)
        held = jnp.broadcast_to(jnp.vstack([x, given[n]]), (STAGES, n + 1, count))
        held = jnp.concatenate([held, inputs], axis=1)
        slopes = lu_solve(self.factors, (self.system.F @ held).reshape(-1, count))
        moves = h * jnp.tensordot(
            np.vstack([_INTEGRALS, WEIGHTS]), slopes.reshape(STAGES, n, -1), 1
        )
        spare = (0, 0), (0, held.shape[1] - n), (0, 0)
        return x, held + jnp.pad(moves[:-1], spare), x + moves[-1]

    def costates(self, pulls: Array, last: Matrix) -> Array:
        """p at the nodes, where −ṗ = Aᵀ·p + pulls, from its `last` value."""
        spread = self.step.width * jnp.tensordot(_INTEGRALS.T * WEIGHTS, pulls, 1)
        sides = (WEIGHTS[:, None, None] * last + spread).reshape(-1, last.shape[1])
        return lu_solve(self.factors, sides, trans=1).reshape(pulls.shape) / WEIGHTS[:, None, None]


class Lifted(NamedTuple):
    """For each step, the map from (x, 1, the stored inputs) to x⁺, to z and to e at the nodes."""

    maps: Float[Array, "capacity rows columns"]
    segments: Int[Array, " capacity"]
    mesh: Mesh
    # Those of the stored inputs, on each segment.
    units: Matrix
    # e at the end, from ξ.
    final: Matrix

    @classmethod
    def of(cls, family: Family, mesh: Mesh, units: Matrix) -> "Lifted":
        columns = family.n + 1 + STAGES * family.n_u

        def add(k: Index, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            stages = Stages.of(family, mesh.step(family, k), units)
            _, signals, following = stages.forward(jnp.eye(columns))
            signals *= jnp.sqrt(stages.step.width * WEIGHTS)[:, None, None]
            outputs = ((x @ signals).reshape(-1, columns) for x in stages.system[1:])
            own = jnp.vstack([following, *outputs]), stages.step.start.segment
            return store(so_far[0], k, own[0]), store(so_far[1], k, own[1])

        rows = family.n + STAGES * (family.forms.shape[1] + family.plant.sizes.e)
        blank = jnp.zeros((mesh.capacity, rows, columns)), jnp.zeros(mesh.capacity, int)
        final = final_outputs(family)[:, : family.n + 1]
        maps, segments = lax.fori_loop(0, mesh.used, add, blank)
        return cls(maps, segments, mesh, units, final)

    @property
    def used(self) -> Index:
        return self.mesh.used


def weighed(M: Matrix, running: Vector, outputs: Matrix) -> Matrix:
    """The weights of the running cost, times the z and then the e of one step."""
    z, e = (x.reshape(STAGES, -1, x.shape[1]) for x in jnp.split(outputs, [STAGES * len(M)]))
    return jnp.vstack([x.reshape(-1, x.shape[2]) for x in (M @ z, running[:, None] * e)])
