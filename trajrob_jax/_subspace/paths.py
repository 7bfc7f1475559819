"""The worst signals of the subspace as functions of time, and what the mesh has cost them.

With the costate p, the cost of a signal is stationary in the errors of both:

    cost ≈ ∫ (the running cost) + 2·pᵀ·(the dynamics − ẋ) dt.

Collocation has met that at its own three nodes. What a rule with five finds instead estimates the
error of each step (Becker and Rannacher, 2001). So does the part of the gradient in u that no
parabola has, which is what better inputs would add.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family, Instant, Weights
from .._numerics.dense import accumulate, pick, select, store
from .._numerics.piecewise import fitting_matrix, horner
from .._riccati.backward import piece_before
from .._riccati.cut import CutSignal, Observer, Point, RolloutStep, table_error
from .._riccati.mixture import Witness
from .basis import Basis, count_fixed
from .collocation import NODES, STAGES, WEIGHTS, Lifted, Stages, gauss_rule, tables_at
from .mesh import Mesh
from .sweeps import costate_at_the_end, step_back

_FINE_NODES, _FINE_WEIGHTS = gauss_rule(STAGES + 2)
# From values at those nodes to the terms of their Legendre series that a parabola lacks.
_BEYOND = (
    np.polynomial.legendre.legvander(2 * _FINE_NODES - 1, STAGES + 1).T
    * np.sqrt(2 * np.arange(STAGES + 2) + 1)[:, None]
    * _FINE_WEIGHTS
)[STAGES:]


class Errors(NamedTuple):
    # On each step, that of the cost.
    of_steps: Vector
    # For each signal, the effect of the errors in the plant's table.
    of_table: Vector


def _polynomials(
    stages: Stages, weights: Weights, given: Matrix, last: Matrix
) -> tuple[Array, Array]:
    """Those of (ξ, u, p) on a step, from the costate at its end; and z at the nodes."""
    (x, signals, _), (_, Z, E), n = stages.forward(given), stages.system, len(last)
    z, M = Z @ signals, pick(weights.M, stages.step.start.segment)
    pulls = Z[..., :n].mT @ (M @ z) + E[..., :n].mT @ (weights.running[:, None] * (E @ signals))
    values = (
        (np.append(0.0, NODES), jnp.concatenate([x[None], signals[:, :n]])),
        (NODES, signals[:, n:]),
        (np.append(NODES, 1.0), jnp.concatenate([stages.costates(pulls, last), last[None]])),
    )
    fits = (np.eye(STAGES + 1, len(at)) @ fitting_matrix(at) for at, _ in values)
    return jnp.concatenate(
        [jnp.tensordot(a, x, 1) for a, (_, x) in zip(fits, values, strict=True)], 1
    ), z


def _point(values: Array, n: int) -> Point:
    return Point(values[:-n], values[-n:])


def _errors(
    family: Family, weights: Weights, stages: Stages, terms: Array, before: Matrix
) -> tuple[Scalar, Vector]:
    """Those of one step, as in `Errors`. `before` is x ahead of any jump."""
    step, n, h = stages.step, family.n, stages.step.width
    M, running = pick(weights.M, step.start.segment), weights.running
    tables, intervals = tables_at(family, step, _FINE_NODES)
    F, Z, E = jax.vmap(family.system)(tables)
    powers, own = (np.vander(2 * x - 1, STAGES + 1, True) for x in (_FINE_NODES, NODES))
    signals, costates = jnp.split(jnp.tensordot(powers, terms, 1), [F.shape[2]], axis=1)
    slopes = jnp.tensordot(2 * powers[:, :-1] * np.arange(1, STAGES + 1), terms[1:, :n], 1)

    def cost(Z: Array, E: Array, signals: Array) -> Vector:
        z, e = Z @ signals, E @ signals
        return (z * (M @ z)).sum((1, 2)) + (e**2).sum(2) @ running

    defects = 2 * (costates * (h * F @ signals - slopes)).sum((1, 2))
    coarse = cost(*stages.system[1:], jnp.tensordot(own, terms[:, :-n], 1))
    missed = _FINE_WEIGHTS @ (h * cost(Z, E, signals) + defects) - h * WEIGHTS @ coarse

    B, Zu, Eu = (x[..., n + 1 :] for x in (F, Z, E))
    gradients = B.mT @ costates + Zu.mT @ (M @ (Z @ signals))
    gradients += Eu.mT @ (running[:, None] * (E @ signals))
    R = ((Zu * (M @ Zu)).sum(1) + running @ Eu**2).mean(0)
    gained = h * (jnp.tensordot(_BEYOND, gradients, 1) ** 2).sum((0, 2)) @ (1 / (jnp.abs(R) + TINY))

    middle = len(_FINE_NODES) // 2
    at = Instant(step.start.t + h / 2, intervals[middle], step.start.segment)
    of_table = jax.vmap(lambda x: table_error(family, at, M, running, _point(x, n)), 1)(terms[0])
    of_table *= h
    if family.plant.jumps is not None:
        first = horner(terms, -1.0)
        kicks = (jnp.abs(first[-n:]) * jnp.abs(first[:n] - before)).sum(0)
        of_table += 2 * family.plant.jumps.relative_error * kicks
    return jnp.abs(missed) + gained, of_table


def _final_errors(family: Family, weights: Weights, xis: Matrix) -> Vector:
    """The effect of the table's errors on the terminal cost of each of those values of ξ."""
    at = piece_before(family, family.end)[0]

    def of(xi: Vector) -> Scalar:
        point = Point(jnp.pad(xi, (0, family.n_u)), jnp.zeros(family.n))
        return table_error(family, at, 0 * weights.M[0], weights.terminal, point)

    return jax.vmap(of, 1)(xis)


class Paths(NamedTuple):
    """Some signals. The first has the constant 1, and the others have none."""

    mesh: Mesh
    # On each step: x before any jump, and the polynomials of (ξ, u) and of the costate.
    starts: Float[Array, "capacity x signals"]
    terms: Float[Array, "capacity 4 entries signals"]
    moments: Float[Array, "segments signals z z"]
    zetas: Matrix
    first_costates: Matrix
    ends: Matrix

    @classmethod
    def of(
        cls, family: Family, lifted: Lifted, basis: Basis, mixing: Matrix, multipliers: Vector
    ) -> tuple["Paths", Errors]:
        """Those mixtures of the basis, with their costates at those multipliers."""
        n, mesh, count, weights = (
            family.n,
            lifted.mesh,
            mixing.shape[1],
            family.weights(multipliers),
        )
        constants, zetas = jnp.split(mixing[: count_fixed(family)], [1])

        def given_to(k: Index, x: Matrix) -> tuple[Matrix, Matrix]:
            """What a step is given, and its outputs."""
            outputs, inputs = jnp.split(pick(basis.values, k) @ mixing, [lifted.maps.shape[1] - n])
            return jnp.vstack([x, constants, inputs]), outputs

        def advance(k: Index, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
            x, starts = state
            return pick(lifted.maps, k)[:n] @ given_to(k, x)[0], store(starts, k, x)

        blank = family.initial @ zetas, jnp.zeros((mesh.capacity, n, count))
        ends, starts = lax.fori_loop(0, mesh.used, advance, blank)

        def retreat(i: Index, state: tuple[Matrix, Array, Array, Errors]) -> Any:
            (costate, terms, moments, errors), k = state, mesh.used - 1 - i
            stages = Stages.of(family, mesh.step(family, k), lifted.units)
            given, outputs = given_to(k, pick(starts, k))
            own, z = _polynomials(stages, weights, given, costate)
            squares = jnp.einsum("k,kas,kbs->sab", stages.step.width * WEIGHTS, z, z)
            of_step, of_table = _errors(family, weights, stages, own, given[:n])
            return (
                step_back(lifted, weights, k, outputs, costate)[0],
                store(terms, k, own),
                accumulate(moments, stages.step.start.segment, squares),
                Errors(store(errors.of_steps, k, of_step), errors.of_table + of_table),
            )

        last = (
            costate_at_the_end(lifted, weights, basis.final @ mixing),
            jnp.zeros((mesh.capacity, STAGES + 1, 2 * n + 1 + family.n_u, count)),
            jnp.zeros((len(weights.M), count, *weights.M.shape[1:])),
            Errors(
                jnp.zeros(mesh.capacity),
                _final_errors(family, weights, jnp.vstack([ends, constants])),
            ),
        )
        costates, terms, moments, errors = lax.fori_loop(0, mesh.used, retreat, last)
        return cls(mesh, starts, terms, moments, zetas, costates, ends), errors

    def replay(self, family: Family, weights: Weights, row: Index, observer: Observer) -> Witness:
        """Show one signal to an observer, as a rollout would. No step of that spans a knot."""
        n, table = family.n, family.plant.table

        def own(values: Array) -> Array:
            return lax.dynamic_index_in_dim(values, row, values.ndim - 1, keepdims=False)

        def show(k: Index, total: Any) -> Any:
            step, terms = self.mesh.step(family, k), own(pick(self.terms, k))
            M, before = pick(weights.M, step.start.segment), own(pick(self.starts, k))

            def point_at(t: Scalar) -> Point:
                return _point(horner(terms, 2 * (t - step.start.t) / step.width - 1), n)

            def show_part(j: Index, total: Any) -> Any:
                is_first: Flag = j == step.start.interval
                start = select(is_first, step.start.t, pick(table.ts, j))
                end = select(j == step.last_interval, step.end, pick(table.ts, j + 1))
                jumping = (is_first & step.opens_with_jump) * before[: family.plant.sizes.x]
                at, yes = Instant(start, j, step.start.segment), jnp.array(True)
                return observer.observe(
                    total, RolloutStep(at, end, point_at, yes, M, ~yes, jumping)
                )

            return lax.fori_loop(step.start.interval, step.last_interval + 1, show_part, total)

        moments = lax.dynamic_index_in_dim(self.moments, row, 1, keepdims=False)
        last = jnp.concatenate([own(self.ends), 1.0 * (row == 0)[None], np.zeros(family.n_u)])
        signal = CutSignal(
            moments=moments,
            zeta=own(self.zetas),
            first_costate=own(self.first_costates),
            first_costs=jnp.zeros(n),
            instant=piece_before(family, family.end)[0],
            point=Point(last, jnp.zeros(n)),
            total=lax.fori_loop(0, self.mesh.used, show, observer.total),
        )
        return Witness(row == 0, jnp.array(False), signal)
