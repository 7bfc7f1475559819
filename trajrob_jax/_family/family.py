"""The one object that the solvers see: LQ problems whose weights are affine in λ.

With the state ξ = (δx, filter states, 1) and the input u = (w, δd),

    J(λ) = sup  ∫ eᵀ·running·e + zᵀ·M(t, λ)·z dt + e(end)ᵀ·terminal·e(end)
                + λ·(offsets − initial_weights·ζ²)

over u and over ζ, where δx(t0) = initial·ζ. For a real uncertainty, disturbance and initial state,
the terms in λ are together not negative, as long as λ is in its cone. So each J(λ) bounds the
square of the metric (Seiler and Venkataraman, Theorem 1). As a supremum of affine functions J is
convex, and the search looks for its least value. With noise, J is the largest mean of that cost
over causal inputs; see `_riccati/noise.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._numerics.dense import pick, take_columns
from .._question.sources import Randomness
from .cone import Cone


class Instant(NamedTuple):
    """A time, with the interval of the table and the segment of the multipliers that it is in."""

    t: Scalar
    interval: Index
    segment: Index


class System(NamedTuple):
    """At one time: the rate of (δx, filter states), z and e, each as a matrix on (ξ, u)."""

    F: Matrix
    Z: Matrix
    E: Matrix


class Weights(NamedTuple):
    """The weights of one member of the family."""

    M: Float[Array, "segments z z"]
    running: Vector
    terminal: Vector


class Family(eqx.Module):
    plant: Plant
    # The filters: their rates, then z, are from_v·v + from_rest·(ξ, u).
    from_v: Matrix
    from_rest: Matrix
    # 0 for an input whose block has no size.
    input_gains: Vector
    # M(t, λ) = Σ λᵢ·profiles[i, segment of t]·forms[i].
    forms: Float[Array, "m z z"]
    # How much each multiplier acts on each segment of time; mostly 1 or 0.
    profiles: Float[Array, "m segments"]
    boundaries: Float[Array, " segments+1"]
    # What a unit of each multiplier adds to J by itself: the squared size of its set.
    offsets: Float[Array, " m"]
    initial: Float[Array, "states _"]
    initial_weights: Float[Array, "m _"]
    running: Vector
    terminal: Vector
    # The factor on v̄.
    forcing: Scalar
    noise: Randomness | None
    cone: Cone
    # Multipliers that sum to a point inside the cone, and the columns of (u, ζ) they restrain.
    directions: Float[Array, "groups m"]
    restrains: Bool[Array, "groups _"]
    # False if a traced size or weight is out of range.
    valid: Flag
    # Whether every block's constraints hold on every prefix of the horizon.
    on_prefixes: Flag
    # The plant's column for each entry of u, or −1 for an input that only a filter sees.
    inputs: tuple[int, ...] = eqx.field(static=True)
    # The lengths of the blocks of z, and how many multipliers each has. A form weighs only its own.
    z_blocks: tuple[int, ...] = eqx.field(static=True)
    m_blocks: tuple[int, ...] = eqx.field(static=True)

    @property
    def n(self) -> int:
        """The number of states, without the constant."""
        return len(self.initial)

    @property
    def n_u(self) -> int:
        return len(self.input_gains)

    @property
    def m(self) -> int:
        """The number of multipliers."""
        return len(self.forms)

    @property
    def t0(self) -> Scalar:
        return self.boundaries[0]

    @property
    def end(self) -> Scalar:
        return self.boundaries[-1]

    @property
    def margin(self) -> Scalar:
        """Knots and boundaries that are closer than this count as one."""
        return self.plant.margin

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries on and above the diagonal of zzᵀ that a form can weigh."""
        block = np.repeat(np.arange(len(self.z_blocks)), self.z_blocks)
        rows, columns = np.nonzero(np.triu(block[:, None] == block[None]))
        return rows, columns

    def widened(self, table: Matrix) -> Matrix:
        """From the plant's columns to those of (ξ, u)."""
        n_x = self.plant.sizes.x
        columns = [*range(n_x), *[-1] * (self.n - n_x), n_x, *self.inputs]
        gains = jnp.concatenate([np.ones(self.n), self.forcing[None], self.input_gains])
        return take_columns(table, columns) * gains

    def system(self, table: Matrix, shift: Matrix | None = None) -> System:
        """Augment the plant's table at one time. A `shift` of it has the columns of (ξ, u)."""
        columns = self.widened(table)
        return self._filtered(columns if shift is None else columns + shift, self.from_rest)

    def applied(self, table: Matrix, signals: Vector) -> tuple[Vector, Vector, Vector]:
        """The `system` times (ξ, u), without forming it."""
        n_x, places = self.plant.sizes.x, np.array([self.plant.sizes.x, *self.inputs])
        given = signals[self.n :] * jnp.append(self.forcing, self.input_gains)
        rest = given @ (places[:, None] == np.arange(n_x, table.shape[1]))
        values = table @ jnp.append(signals[:n_x], rest)
        return tuple(self._filtered(values, self.from_rest @ signals))  # type: ignore[return-value]

    def input_system(self, table: Matrix) -> System:
        """The columns of the `system` for u."""
        columns = take_columns(table, self.inputs) if self.n_u else table[:, :0]
        return self._filtered(columns * self.input_gains, self.from_rest[:, self.n + 1 :])

    def noise_system(self, table: Matrix) -> System:
        """The same, on the entries of δd that are noise."""
        n_x, n_w, *_ = self.plant.sizes
        columns = [n_x + 1 + n_w + i for i in (self.noise.inputs if self.noise else ())]
        return self._filtered(take_columns(table, columns) if columns else table[:, :0], 0.0)

    def _filtered(self, columns: Matrix, from_rest: Matrix | float) -> System:
        n_x, n_v = self.plant.sizes.x, self.plant.sizes.v
        n_filter = self.n - n_x
        filtered = self.from_v @ columns[n_x : n_x + n_v] + from_rest
        F = jnp.concatenate([columns[:n_x], filtered[:n_filter]])
        return System(F, filtered[n_filter:], columns[n_x + n_v :])

    def weights(self, multipliers: Vector, metric_factor: Scalar | float = 1.0) -> Weights:
        """`metric_factor` multiplies the metric. Above 1 it makes every result safer."""
        M = jnp.einsum("is,iab->sab", multipliers[:, None] * self.profiles, self.forms)
        return Weights(M, metric_factor * self.running, metric_factor * self.terminal)

    def jump(self, k: Index) -> Matrix:
        """The map on ξ at the start of interval k. The filters' states do not jump."""
        assert self.plant.jumps is not None
        J, rest = pick(self.plant.jumps.matrices, k), self.n + 1 - self.plant.sizes.x
        return jnp.pad(J, (0, rest)) + np.diag(np.arange(self.n + 1) >= len(J))

    def cost_of_z(self, M: Matrix) -> Callable[[Matrix], Matrix]:
        """Zᵀ·M·Z, from the table. Only v changes with time, so most of it is worked out here."""
        n_x, n_v = self.plant.sizes.x, self.plant.sizes.v
        by_v, rest = self.from_v[self.n - n_x :], self.from_rest[self.n - n_x :]
        square, cross, constant = by_v.T @ (M @ by_v), by_v.T @ (M @ rest), rest.T @ (M @ rest)

        def cost(table: Matrix) -> Matrix:
            v = self.widened(table[n_x : n_x + n_v])
            half = v.T @ (square @ v / 2 + cross) + constant / 2
            return half + half.T

        return cost

    def gram(self, Z: Matrix, E: Matrix, M: Matrix, running: Vector) -> Matrix:
        """The running cost on the given columns: all of [Q S; Sᵀ R], or a corner of it."""
        return Z.T @ (M @ Z) + E.T @ (running[:, None] * E)
