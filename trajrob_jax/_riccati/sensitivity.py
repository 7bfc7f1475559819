"""The derivative of a weighted sum of signals in the data of the family.

At the optimum, the dual weights θₖ of the proof mix the cuts' signals into the worst case. By the
envelope theorem, the derivative of the optimum in any datum a is that of the mixture's cost, with
the signals, the costates p and λ held fixed:

    d(optimum)/da = Σₖ θₖ·∫ ∂H/∂a dt,     H = (the running cost) + 2·pᵀ·ξ̇,

plus like terms for the jumps, the ends and the initial set. This holds on the edge of the domain
too, where the derivative of J at fixed λ does not.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._numerics.dense import accumulate, pick
from .._numerics.piecewise import horner
from .._ode.stepping import LOBATTO_NODES, LOBATTO_WEIGHTS
from .._question.sources import Randomness
from .cut import Observer, Point, Query, RolloutStep, hamiltonian
from .mixture import Energies, Mixture, Replay, Show, fold_mixture
from .noise import after_jump


class FamilyData(NamedTuple):
    """The parts of a family that have a derivative; or that derivative."""

    coefficients: Array
    ts: Vector
    jumps: Array | None
    from_v: Matrix
    from_rest: Matrix
    forms: Array
    profiles: Matrix
    boundaries: Vector
    offsets: Vector
    initial: Matrix
    running: Vector
    terminal: Vector
    noise: Randomness | None

    @classmethod
    def of(cls, family: Family) -> "FamilyData":
        table, jumps = family.plant.table, family.plant.jumps
        own = (getattr(family, name) for name in cls._fields[3:])
        return cls(table.coefficients, table.ts, jumps and jumps.matrices, *own)


# The coefficients of one interval, `from_v`, `from_rest`, the weights on e, and the noise.
_Local = tuple[Array, Matrix, Matrix, Vector, Randomness | None]


def _local(
    family: Family, k: Index, t: Scalar, M: Matrix, outputs: Vector, point: Point
) -> tuple[Scalar, _Local, Scalar]:
    """The Hamiltonian; its gradient in the table, the filters and the output weights; its ∂/∂t."""
    table = family.plant.table

    def value(local: _Local, t: Scalar) -> Scalar:
        coefficients, from_v, from_rest, outputs, noise = local
        moved = dataclasses.replace(family, from_v=from_v, from_rest=from_rest, noise=noise)
        return hamiltonian(moved, horner(coefficients, table.position(k, t)), M, outputs, point)

    local = pick(table.coefficients, k), family.from_v, family.from_rest, outputs, family.noise
    H, (gradient, rate) = jax.value_and_grad(value, (0, 1))(local, t)
    return H, gradient, rate


def _add(total: FamilyData, k: Index, gradient: _Local, final: Flag) -> FamilyData:
    """Add a gradient on interval k. That in the output weights is terminal if `final`."""
    return total._replace(
        coefficients=accumulate(total.coefficients, k, gradient[0]),
        from_v=total.from_v + gradient[1],
        from_rest=total.from_rest + gradient[2],
        running=total.running + jnp.where(final, 0.0, gradient[3]),
        terminal=total.terminal + jnp.where(final, gradient[3], 0.0),
        noise=jax.tree.map(jnp.add, total.noise, gradient[4]),
    )


def _add_spread_at_jump(
    family: Family, step: RolloutStep, weight: Scalar, total: FamilyData
) -> FamilyData:
    """The gradient of tr(Y⁺·P⁺), in the jump that the step opens with and in the draws there."""
    k, n_x, after = step.start.interval, family.plant.sizes.x, step.point_at(step.start.t).spread
    assert after is not None and step.spread_before_jump is not None and total.jumps is not None
    before = step.spread_before_jump

    def cost(J: Matrix, noise: Randomness | None) -> Scalar:
        return jnp.sum(after.Y * after_jump(dataclasses.replace(family, noise=noise), J, *before))

    slopes = jax.grad(cost, (0, 1))(family.jump(k)[: family.n, : family.n], family.noise)
    in_jump, in_noise = jax.tree.map(lambda x: jnp.where(step.accepted, weight * x, 0.0), slopes)
    return total._replace(
        jumps=accumulate(total.jumps, k, in_jump[:n_x, :n_x]),
        noise=jax.tree.map(jnp.add, total.noise, in_noise),
    )


def _add_signal(
    family: Family, optimum: Vector, show: Show, query: Query, weight: Scalar, total: FamilyData
) -> FamilyData:
    """Integrate ∂H/∂(data) along it."""
    weights, table = family.weights(query.multipliers, query.metric_factor), family.plant.table

    def observe(total: FamilyData, step: RolloutStep) -> FamilyData:
        at, end, accept = step.start, step.end, step.accepted
        k, width = at.interval, end - at.t
        outputs = jnp.where(step.final, weights.terminal, weights.running)

        def visit(t: Scalar) -> tuple[Scalar, _Local, Vector]:
            point = step.point_at(t)
            return *_local(family, k, t, step.M, outputs, point)[:2], point.costate

        H, gradients, costates = lax.map(visit, at.t + width * LOBATTO_NODES)
        if total.jumps is not None:
            kick = 2 * weight * jnp.outer(costates[0, : len(step.before_jump)], step.before_jump)
            total = total._replace(jumps=accumulate(total.jumps, k, jnp.where(accept, kick, 0.0)))
            if family.noise is not None:
                total = _add_spread_at_jump(family, step, weight, total)
        H, gradients = jax.tree.map(lambda x: jnp.where(accept, weight * x, 0.0), (H, gradients))
        integral, gradient = jax.tree.map(
            lambda x: width * jnp.tensordot(LOBATTO_WEIGHTS, x, 1), (H, gradients)
        )
        # Moving a knot stretches its two intervals, with their polynomials on them.
        stretch = integral / (pick(table.ts, k + 1) - pick(table.ts, k))
        ts = accumulate(accumulate(total.ts, k, -stretch), k + 1, stretch)
        # Moving a boundary trades the Hamiltonian on one side for that on the other.
        opens = at.t <= pick(family.boundaries, at.segment) + family.margin
        closes = end >= pick(family.boundaries, at.segment + 1) - family.margin
        boundaries = accumulate(total.boundaries, at.segment, -H[0] * opens)
        boundaries = accumulate(boundaries, at.segment + 1, H[-1] * closes)
        return _add(total._replace(ts=ts, boundaries=boundaries), k, gradient, step.final)

    feasible, impulsive, seen = show(Observer(observe, total))
    # What is not an integral: the impulse or the terminal cost, the forms, and the initial state.
    at = seen.instant
    # An impulse has no costate to tie it to its query, which may be far from the optimum.
    multipliers = jnp.where(impulsive, optimum, query.multipliers)
    M = impulsive * pick(family.weights(multipliers).M, at.segment)
    outputs = jnp.where(impulsive, weights.running, weights.terminal)
    _, gradient, rate = _local(family, at.interval, at.t, M, outputs, seen.point)
    gradient = jax.tree.map(lambda x: weight * x, gradient)
    total = _add(seen.total, at.interval, gradient, ~impulsive)
    if family.noise is not None:
        at_start = jax.grad(lambda noise: weight * seen.first_costs @ noise.at_start(family.n))
        total = total._replace(noise=jax.tree.map(jnp.add, total.noise, at_start(family.noise)))
    slope = jnp.where(impulsive, 0.0, weight * rate)
    total = total._replace(boundaries=accumulate(total.boundaries, len(weights.M), slope))
    own = Energies(feasible, impulsive, seen.moments, seen.zeta, seen.first_costate)
    sizes = _in_sizes(family, weight, multipliers, own)._asdict()
    return total._replace(**{name: getattr(total, name) + x for name, x in sizes.items()})


class SizeData(NamedTuple):
    """The parts of `FamilyData` that the sizes of most sources set; or the derivative in them."""

    forms: Array
    profiles: Matrix
    offsets: Vector
    initial: Matrix


def _in_sizes(family: Family, weight: Scalar, multipliers: Vector, signal: Energies) -> SizeData:
    shares, costate = weight * multipliers, signal.first_costates
    return SizeData(
        forms=jnp.tensordot(shares[:, None] * family.profiles, signal.moments, 1),
        profiles=shares[:, None] * jnp.tensordot(family.forms, signal.moments, [(1, 2)] * 2),
        offsets=shares * signal.feasible,
        initial=2 * weight * jnp.outer(costate, signal.zetas).reshape(family.initial.shape),
    )


def gradient_in_sizes(family: Family, mixture: Mixture) -> SizeData:
    """From the energies that were kept, so no signal is found again."""

    def add(row: Index, total: SizeData) -> SizeData:
        signal, asked, weight = jax.tree.map(
            lambda x: pick(x, row), (mixture.energies, mixture.queries.multipliers, mixture.weights)
        )
        own = _in_sizes(family, weight, jnp.where(signal.impulsive, mixture.optimum, asked), signal)
        return jax.tree.map(lambda a, b: a + jnp.where(weight > 0, b, 0.0), total, own)

    blank = SizeData(*(jnp.zeros_like(getattr(family, name)) for name in SizeData._fields))
    return lax.fori_loop(0, len(mixture.weights), add, blank)


def gradient_of(family: Family, mixture: Mixture, replay: Replay) -> FamilyData:
    """The derivative of the mixture's cost."""
    total = fold_mixture(
        mixture,
        replay,
        partial(_add_signal, family, mixture.optimum),
        jax.tree.map(jnp.zeros_like, FamilyData.of(family)),
    )
    table = family.plant.table

    # So far each boundary moved relative to the mesh. Take the mesh's own motion out of that.
    def relative(i: Index, ts: Vector) -> Vector:
        t, slope = pick(family.boundaries, i), pick(total.boundaries, i)
        k = table.locate(t - family.margin)
        share = (table.position(k, t) + 1) / 2
        return accumulate(accumulate(ts, k, (share - 1) * slope), k + 1, -share * slope)

    return total._replace(ts=lax.fori_loop(0, len(family.boundaries), relative, total.ts))
