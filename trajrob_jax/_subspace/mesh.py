"""The steps in time on which the signals of the subspace live.

A step ends wherever one of the Riccati equation must: at a jump, a kink, or a change of the
multipliers. There is room for a fixed number, and a mesh that needs more has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Flag, Index, Scalar, Vector
from .._family.family import Family, Instant
from .._numerics.dense import pick, store
from .._ode.stepping import StepControl
from .._riccati.backward import piece_before

_FEWEST_STEPS = 32


class Step(NamedTuple):
    # With the first interval of the table that it touches.
    start: Instant
    end: Scalar
    last_interval: Index
    opens_with_jump: Flag

    @property
    def width(self) -> Scalar:
        return self.end - self.start.t


class Mesh(NamedTuple):
    ts: Float[Array, " capacity+1"]
    used: Index

    @classmethod
    def first(cls, family: Family, capacity: int) -> "Mesh":
        control = StepControl.start((family.end - family.t0) / _FEWEST_STEPS)

        def retreat(mesh: Mesh) -> Mesh:
            t = pick(mesh.ts, mesh.used)
            earlier = -control.target(-t, -piece_before(family, t)[1])
            return Mesh(store(mesh.ts, mesh.used + 1, earlier), mesh.used + 1)

        def is_short(mesh: Mesh) -> Flag:
            return pick(mesh.ts, mesh.used) > family.t0 + family.margin

        start = cls(jnp.full(capacity + 1, family.end), jnp.zeros((), int))
        found = lax.while_loop(lambda mesh: is_short(mesh) & (mesh.used < capacity), retreat, start)
        ts = found.ts[jnp.maximum(found.used - np.arange(capacity + 1), 0)]
        return cls(ts, found.used * ~is_short(found))

    @property
    def capacity(self) -> int:
        return len(self.ts) - 1

    def step(self, family: Family, k: Index) -> Step:
        table, start, end = family.plant.table, pick(self.ts, k), pick(self.ts, k + 1)
        (_, last, segment), _ = piece_before(family, end)
        first = jnp.minimum(table.locate(start + family.margin), last)
        jumps = start <= pick(table.ts, pick(family.plant.span_start, last)) + family.margin
        return Step(Instant(start, first, segment), end, last, jumps)

    def divided(self, parts: Vector) -> "Mesh":
        """With each step cut into so many equal parts."""
        places = np.arange(self.capacity + 1)
        ends = jnp.append(0.0, jnp.cumsum(jnp.where(places[:-1] < self.used, parts, 1.0)))
        count = pick(ends, self.used).astype(int)
        return Mesh(jnp.interp(places, ends, self.ts), jnp.where(count > self.capacity, 0, count))
