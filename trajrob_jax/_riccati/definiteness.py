"""Whether R(t) is negative definite at every instant, and not only at sampled ones.

On each interval R is a polynomial, so it is a convex combination of its Bernstein
coefficients. If those are all negative definite, so is R; if not, the interval is halved.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Flag, Matrix, Scalar, Vector
from .._family.family import Family, Instant, Weights
from .._numerics.dense import eliminate, pick
from .._numerics.piecewise import bisect

# On this share of an interval, the Bernstein coefficients are within rounding of R itself.
_SHORTEST_PIECE = 1e-6


def input_columns(family: Family, at: Instant) -> tuple[Matrix, Matrix, Matrix]:
    """B, and the feedthrough to z and to e."""
    return family.input_system(family.plant.table.evaluated_once(at.interval, at.t))


def input_weight(family: Family, weights: Weights, at: Instant) -> Matrix:
    """R at an instant."""
    _, Z, E = input_columns(family, at)
    return family.gram(Z, E, pick(weights.M, at.segment), weights.running)


def _excess(R: Matrix) -> Scalar:
    """Negative just when R is negative definite, and larger the further it is from that."""
    pivots, _ = eliminate(R, R[:, :0])
    first_bad = jnp.argmax(~(pivots < 0))
    return jnp.where((pivots < 0).all(), -1.0, jnp.nan_to_num(pick(pivots, first_bad)))


def find_indefinite_instant(family: Family, weights: Weights) -> tuple[Flag, Instant]:
    """Whether there is an instant where R is not negative definite, and one such."""
    table, zero = family.plant.table, jnp.zeros((), int)
    if not family.n_u:
        return jnp.asarray(False), Instant(family.t0, zero, zero)
    # R is quadratic in the table. `bernstein` maps its coefficients to its values at the nodes.
    degree = 2 * (table.coefficients.shape[1] - 1)
    nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    powers = np.arange(degree + 1)
    binomials = np.array([math.comb(degree, j) for j in powers])
    bernstein = binomials * nodes[:, None] ** powers * (1 - nodes[:, None]) ** (degree - powers)
    varies = family.plant.feedthrough_varies

    # Whether a violation was found, the worst instant, and the start and length of the next piece.
    State = tuple[Flag, Instant, Scalar, Scalar]

    def advance(state: State) -> State:
        _, _, start, stride = state
        k = table.locate(start + family.margin)
        segment = bisect(family.boundaries, start + family.margin, zero, zero + len(weights.M) - 1)
        stop = pick(family.boundaries, segment + 1)
        knot = pick(table.ts, k + 1)
        end = jnp.where(varies, jnp.minimum(jnp.minimum(stop, knot), start + stride), stop)
        ts: Vector = start + jnp.where(varies, end - start, 0.0) * nodes
        Rs = lax.map(lambda t: input_weight(family, weights, Instant(t, k, segment)), ts)
        hull = Rs[:1] + jnp.tensordot(np.linalg.inv(bernstein), Rs - Rs[:1], 1)
        sampled, enclosing = lax.map(_excess, jnp.concatenate([Rs, hull])).reshape(2, -1)

        clear = (enclosing < 0).all() | (end - start < _SHORTEST_PIECE * (knot - pick(table.ts, k)))
        worst = Instant(pick(ts, jnp.argmax(sampled)), k, segment)
        shorter = (end - start) / 2
        return (
            (sampled >= 0).any(),
            worst,
            jnp.where(clear, end, start),
            jnp.where(clear, 2 * stride, shorter),
        )

    first = (jnp.asarray(False), Instant(family.t0, zero, zero), family.t0, family.end - family.t0)
    violated, at, _, _ = lax.while_loop(
        lambda state: ~state[0] & (state[2] < family.end - family.margin), advance, first
    )
    return violated, at
