"""A small conic program by Newton's method on its logarithmic barrier.

    minimise t  subject to  values + slopes·y ≤ scales·t,  |y| ≤ radius,  λ in the cone,

where λ = reference + size·y. The central path minimises t/μ − Σ log(slack) − Σ log det X for a
falling μ. The barrier is self-concordant, with a degree ν that counts its constraints. So at a
point whose Newton decrement is δ < 1, the optimum is at least

    t − μ·(ν + (δ + √ν)·δ/(1 − δ)),

which is the standard bound of path-following methods. The path so serves two ends: it proves a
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

# A path takes some tens of steps. One that is cut short has only proved less.
_MAX_NEWTON_STEPS = 250
# The anchor is the reference with so many times its diagonal added to each matrix. Tied to the
# reference itself, a matrix that is nearly singular could turn only by tiny steps.
_ROUNDING = 3.0


# The decrement below which a point counts as on the path, or as the centre.
_ON_THE_PATH, _AT_THE_CENTRE = 0.5, 0.1
# μ falls by this factor at a time, which takes two or three Newton steps.
_MU_FACTOR = 8
# A Newton step is lengthened by at most this, and its length is bisected to 0.2% of the range.
_LONGEST_STEP, _BISECTIONS = 8, 9
# To be below the level, t must clear it by this share of the last gap.
_CLEARANCE = 1e-3


class ConicProgram(NamedTuple):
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
    """The gradient of Σ log det X, from `_matrix_terms`."""
    traces = ((term * np.eye(term.shape[1])[:, :, None]).sum((0, 1, 2)) for term in terms)
    return sum(traces, jnp.zeros(variables))


def _line_search(linear: Scalar, weights: Vector, ratios: Vector) -> Scalar:
    """Nearly minimise linear·α − Σ weights·log(1 + α·ratios), by bisection."""

    def halve(_: Index, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        descending = linear < jnp.sum(weights * ratios / (1 + middle * ratios))
        return select(descending, (middle, bracket[1]), (bracket[0], middle))

    longest = 1 / jnp.maximum(-ratios.min(), 1 / _LONGEST_STEP)
    return lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros(()), longest))[0]


class _Barrier(NamedTuple):
    """The constraints on v = (y, t)."""

    # Each linear one is offsets + normals·v > 0: the cuts, the cone, the box, and last the level.
    normals: Matrix
    offsets: Vector
    # Of all but the level.
    weights: Vector
    # Each semidefinite one is matrix_offsets + bases·v ≻ 0, and has the weight of the cone.
    bases: list[Array]
    matrix_offsets: list[Array]
    cone_weight: Scalar
    degree: Scalar
    # A linear term that cancels the cone's gradient at y = 0, and so anchors the centre there.
    tether: Vector

    @classmethod
    def of(cls, program: ConicProgram, cone: Cone, reference: Vector) -> "_Barrier":
        m, size = len(reference), cone.size(reference)
        box, level = np.eye(m, m + 1), -np.eye(1, m + 1, m)
        cut_normals = jnp.concatenate([-program.slopes, program.scales[:, None]], axis=1)
        cone_normals = jnp.pad(cone.linear * size, ((0, 0), (0, 1)))
        cone_offsets = cone.linear @ reference
        normals = jnp.concatenate([cut_normals, cone_normals, box, -box, level])
        offsets = jnp.concatenate(
            [-program.values, cone_offsets, program.radius, program.radius, program.level[None]]
        )
        cone_weight = jnp.maximum(program.anchor, 1.0)
        weights = jnp.concatenate(
            [program.weights, jnp.full(len(cone_offsets), cone_weight), jnp.ones(2 * m)]
        )
        bases = [jnp.pad(stack * size, ((0, 0), (0, 0), (0, 0), (0, 1))) for stack in cone.matrices]
        matrix_offsets = [stack @ reference for stack in cone.matrices]
        degree = weights.sum() + cone_weight * sum(len(b) * b.shape[1] for b in bases)
        rounded = [X * (1 + _ROUNDING * np.eye(X.shape[1])) for X in matrix_offsets]
        at_reference = _matrix_terms(bases, rounded, jnp.zeros(m + 1))
        tether = program.anchor * ((1 / cone_offsets) @ cone_normals + _traces(at_reference, m + 1))
        return cls(normals, offsets, weights, bases, matrix_offsets, cone_weight, degree, tether)


class _Newton(NamedTuple):
    # The damped step.
    move: Vector
    decrement: Scalar
    # For each linear constraint: its multiplier over μ, and its share in the Hessian.
    duals: Vector
    relevance: Vector


def _newton(barrier: _Barrier, v: Vector, objective: Vector, level_weight: Scalar) -> _Newton:
    """One step on objective·v + the barrier."""
    cone_weight, weights = barrier.cone_weight, jnp.append(barrier.weights, level_weight)
    slacks = barrier.offsets + barrier.normals @ v
    scaled = jnp.where(weights[:, None] > 0, barrier.normals / slacks[:, None], 0.0)
    terms = _matrix_terms(barrier.bases, barrier.matrix_offsets, v)
    linear = barrier.tether + objective - cone_weight * _traces(terms, len(v))
    gradient = linear - weights @ scaled
    rows = [jnp.sqrt(cone_weight) * term.reshape(-1, len(v)) for term in terms]
    hessian_root = jnp.concatenate([jnp.sqrt(weights)[:, None] * scaled, *rows])
    step = -solve_normal_equations(hessian_root, gradient)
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
    return _Newton(
        move=length * step,
        decrement=jnp.sqrt(jnp.abs(gradient @ step)),
        duals=(1 - ratios) / slacks,
        relevance=scaled**2 @ (1 / (jnp.sum(hessian_root**2, axis=0) + TINY)),
    )


class _State(NamedTuple):
    v: Vector
    mu: Scalar
    steps: Index
    done: Flag
    found: Optimum


def solve(program: ConicProgram, cone: Cone, reference: Vector) -> Optimum:
    """The reference must be strictly inside the cone and the cuts whose scale is zero."""
    cuts, m = program.slopes.shape
    barrier, last = _Barrier.of(program, cone, reference), np.eye(m + 1)[-1]
    degree = barrier.degree

    def advance(state: _State) -> _State:
        v, mu = state.v, state.mu
        # Once t is below the level, the objective gives way to the level's own barrier.
        below = v[-1] < program.level - _CLEARANCE * program.last_gap
        newton = _newton(barrier, v, jnp.where(below, 0.0, last / mu), below * program.pull)
        decrement = newton.decrement
        centred = decrement < jnp.where(below, _AT_THE_CENTRE, _ON_THE_PATH)
        gap = mu * (degree + (decrement + jnp.sqrt(degree)) * decrement / (1 - decrement))
        proves = centred & ~below
        duals = jnp.where(program.weights > 0, mu * program.weights * newton.duals[:cuts], 0.0)
        found = Optimum(
            y=v[:-1],
            below_level=below,
            lower=jnp.where(proves, v[-1] - gap, state.found.lower),
            duals=jnp.where(proves, duals, state.found.duals),
            relevance=newton.relevance[:cuts],
        )
        # A search for the centre can give up as soon as the level is out of reach.
        hopeless = (program.pull > 0) & (v[-1] - gap > program.level)
        done = jnp.where(
            below, centred | (program.pull == 0), centred & ((gap <= program.last_gap) | hopeless)
        )
        done |= ~jnp.isfinite(decrement) | (state.steps >= _MAX_NEWTON_STEPS)
        mu = jnp.where(proves, mu / _MU_FACTOR, mu)
        return _State(v + newton.move, mu, state.steps + 1, done, found)

    highest = jnp.max(
        jnp.where(
            (program.weights > 0) & (program.scales > 0), program.values / program.scales, -jnp.inf
        )
    )
    nothing = Optimum(
        jnp.zeros(m), jnp.asarray(False), jnp.full((), -jnp.inf), jnp.zeros(cuts), jnp.zeros(cuts)
    )
    mu = program.first_gap / degree
    start = _State((highest + mu) * last, mu, jnp.zeros((), int), ~jnp.isfinite(highest), nothing)
    return lax.while_loop(lambda state: ~state.done, advance, start).found
