"""A small conic program by Newton's method on its logarithmic barrier.

    minimise t  subject to  values + slopes·y ≤ scales·t,  |y| ≤ radius,  λ in the cone,

where λ = reference + size·y. The central path serves two ends: its duality gap proves a
lower bound, and the analytic centre of the points below a level is where to look next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._family.cone import Cone
from .._numerics.dense import eliminate, select, solve_normal_equations

_MAX_NEWTON_STEPS = 250
# The anchor is the reference with so many times its diagonal added to each matrix. Tied to the
# reference itself, a matrix that is nearly singular could turn only by tiny steps.
_ROUNDING = 3.0


class Program(NamedTuple):
    values: Float[Array, " cuts"]
    slopes: Float[Array, "cuts m"]
    scales: Float[Array, " cuts"]
    # The weight of each cut in the barrier; zero for one that is not in use.
    weights: Float[Array, " cuts"]
    radius: Float[Array, " m"]
    # Once t is below this, stop, or centre if `pull` is positive.
    level: Scalar
    # The weight of t < level in the centre, and of the cone, which then also anchors y at 0.
    pull: Scalar
    anchor: Scalar
    # The duality gap at which to start, and at which to stop.
    first_gap: Scalar
    last_gap: Scalar


class Optimum(NamedTuple):
    y: Vector
    below_level: Flag
    # Proven if there is no anchor.
    lower: Scalar
    duals: Float[Array, " cuts"]
    # The share of each cut in the Hessian: the smallest matters least.
    relevance: Float[Array, " cuts"]


def _matrix_terms(bases: list[Array], offsets: list[Array], v: Vector) -> list[Array]:
    """X^(−1/2)·∂X/∂v·X^(−T/2) for each semidefinite X, as (count, size, size, variables)."""

    def whiten(basis: Array, offset: Matrix) -> Array:
        pivots, inverse = eliminate(offset + basis @ v, jnp.eye(len(offset)))
        root = inverse * lax.rsqrt(pivots)[:, None]
        return jnp.einsum("cb,abi->aci", root, jnp.tensordot(root, basis, 1))

    return [jax.vmap(whiten)(*pair) for pair in zip(bases, offsets, strict=True)]


def _traces(terms: list[Array], variables: int) -> Vector:
    traces = ((term * np.eye(term.shape[1])[:, :, None]).sum((0, 1, 2)) for term in terms)
    return sum(traces, jnp.zeros(variables))


def _line_search(linear: Scalar, weights: Vector, ratios: Vector) -> Scalar:
    """Nearly minimise linear·α − Σ weights·log(1 + α·ratios), by bisection."""

    def halve(_: Index, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        descending = linear < jnp.sum(weights * ratios / (1 + middle * ratios))
        return select(descending, (middle, bracket[1]), (bracket[0], middle))

    longest = 1 / jnp.maximum(-ratios.min(), 1 / 8)
    return lax.fori_loop(0, 9, halve, (jnp.zeros(()), longest))[0]


class _State(NamedTuple):
    v: Vector
    mu: Scalar
    steps: Index
    done: Flag
    found: Optimum


def solve(program: Program, cone: Cone, reference: Vector) -> Optimum:
    """The reference must be strictly inside the cone and the cuts whose scale is zero."""
    cuts, m = program.slopes.shape
    size, last = cone.size(reference), np.eye(m + 1)[-1]
    box = np.eye(m, m + 1)
    # Each linear constraint is slack = offsets + normals·(y, t) > 0. The last is the level.
    cut_normals = jnp.concatenate([-program.slopes, program.scales[:, None]], axis=1)
    cone_normals = jnp.pad(cone.linear * size, ((0, 0), (0, 1)))
    cone_offsets = cone.linear @ reference
    normals = jnp.concatenate([cut_normals, cone_normals, box, -box, -last[None]])
    offsets = jnp.concatenate(
        [-program.values, cone_offsets, program.radius, program.radius, program.level[None]]
    )
    cone_weight = jnp.maximum(program.anchor, 1.0)
    fixed_weights = jnp.concatenate(
        [program.weights, jnp.full(len(cone_offsets), cone_weight), jnp.ones(2 * m)]
    )
    bases = [jnp.pad(stack * size, ((0, 0), (0, 0), (0, 0), (0, 1))) for stack in cone.matrices]
    matrix_offsets = [stack @ reference for stack in cone.matrices]
    degree = fixed_weights.sum() + cone_weight * sum(len(b) * b.shape[1] for b in bases)
    rounded = [X * (1 + _ROUNDING * np.eye(X.shape[1])) for X in matrix_offsets]
    at_reference = _matrix_terms(bases, rounded, jnp.zeros(m + 1))
    tether = program.anchor * ((1 / cone_offsets) @ cone_normals + _traces(at_reference, m + 1))

    def newton(state: _State) -> _State:
        v, mu = state.v, state.mu
        below = v[-1] < program.level - 1e-3 * program.last_gap
        weights = jnp.append(fixed_weights, below * program.pull)
        scaled = jnp.where(weights[:, None] > 0, normals / (offsets + normals @ v)[:, None], 0.0)
        terms = _matrix_terms(bases, matrix_offsets, v)
        linear = tether + jnp.where(below, 0.0, last / mu) - cone_weight * _traces(terms, m + 1)
        gradient = linear - weights @ scaled
        rows = [jnp.sqrt(cone_weight) * term.reshape(-1, m + 1) for term in terms]
        hessian_root = jnp.concatenate([jnp.sqrt(weights)[:, None] * scaled, *rows])
        step = -solve_normal_equations(hessian_root, gradient)
        decrement = jnp.sqrt(jnp.abs(gradient @ step))
        ratios = scaled @ step

        # Along the step, −log det X is below the barrier of one more linear constraint.
        norms = jnp.concatenate(
            [jnp.zeros(0), *(jnp.sqrt(((t @ step) ** 2).sum((1, 2))) for t in terms)]
        )
        length = _line_search(
            linear @ step - cone_weight * norms.sum(),
            jnp.append(weights, jnp.full(len(norms), cone_weight)),
            jnp.append(ratios, -norms),
        )
        centred = decrement < jnp.where(below, 0.1, 0.5)
        gap = mu * (degree + (decrement + jnp.sqrt(degree)) * decrement / (1 - decrement))
        duals = mu * (1 - ratios[:cuts]) / (offsets + normals @ v)[:cuts]
        proves = centred & ~below
        found = Optimum(
            v[:-1],
            below,
            jnp.where(proves, v[-1] - gap, state.found.lower),
            jnp.where(
                proves,
                jnp.where(program.weights > 0, program.weights * duals, 0.0),
                state.found.duals,
            ),
            (scaled[:cuts] ** 2) @ (1 / (jnp.sum(hessian_root**2, axis=0) + TINY)),
        )
        # A search for the centre can give up as soon as the level is out of reach.
        hopeless = (program.pull > 0) & (v[-1] - gap > program.level)
        done = jnp.where(
            below, centred | (program.pull == 0), centred & ((gap <= program.last_gap) | hopeless)
        )
        done |= ~jnp.isfinite(decrement) | (state.steps >= _MAX_NEWTON_STEPS)
        return _State(
            v + length * step, jnp.where(proves, mu / 8, mu), state.steps + 1, done, found
        )

    highest = jnp.max(
        jnp.where(
            (program.weights > 0) & (program.scales > 0), program.values / program.scales, -jnp.inf
        )
    )
    nothing = Optimum(
        jnp.zeros(m), jnp.asarray(False), jnp.full((), -jnp.inf), jnp.zeros(cuts), jnp.zeros(cuts)
    )
    mu = program.first_gap / degree
    start = _State(last * (highest + mu), mu, jnp.zeros((), int), ~jnp.isfinite(highest), nothing)
    return lax.while_loop(lambda state: ~state.done, newton, start).found
