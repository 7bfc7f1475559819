"""Passes over the lifted family, which find the signals that are worth adding to a basis.

The Riccati recursion tells whether λ is feasible on the mesh. Its worst input, or else the one that
shows an escape, is one such signal. The others are the gradients of the cost at the worst signals
of the subspace, each from one pass of the costate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._family.family import Family, Weights
from .._numerics.dense import eliminate, pick, store
from .._riccati.equation import symmetrised
from .collocation import STAGES, Lifted, weighed


class _Maximum(NamedTuple):
    """Of a quadratic form, over its last entries."""

    form: Matrix
    gain: Matrix
    is_bounded: Flag
    # Otherwise it does not fall along this.
    direction: Vector


def _maximise(H: Matrix, n: int) -> _Maximum:
    pivots, rows = eliminate(H[n:, n:], jnp.hstack([H[n:, :n], np.eye(len(H) - n)]))
    reduced, inverse = rows[:, :n], rows[:, n:]
    scaled, fails = reduced / pivots[:, None], ~(pivots < 0)
    form = symmetrised(H[:n, :n] - reduced.T @ scaled)
    return _Maximum(form, -inverse.T @ scaled, ~fails.any(), pick(inverse, jnp.argmax(fails)))


def worst_input(
    family: Family, lifted: Lifted, multipliers: Vector
) -> tuple[Scalar, Float[Array, "capacity inputs"]]:
    """J on the mesh and its worst input; or `inf`, and an input from rest that costs nothing."""
    n, weights, n_u = family.n, family.weights(multipliers), STAGES * family.n_u
    State = tuple[Index, _Maximum, Array]

    def retreat(state: State) -> State:
        k, later, gains = state
        maps, M = pick(lifted.maps, k - 1), pick(weights.M, pick(lifted.segments, k - 1))
        following = jnp.vstack([maps[:n], np.eye(1, maps.shape[1], n)])
        pulls = jnp.vstack([later.form @ following, weighed(M, weights.running, maps[n:])])
        found = _maximise(jnp.vstack([following, maps[n:]]).T @ pulls, n + 1)
        kick = found.direction[:, None] * np.eye(1, n + 1, n)
        return k - 1, found, store(gains, k - 1, jnp.where(found.is_bounded, found.gain, kick))

    final = lifted.final.T @ (weights.terminal[:, None] * lifted.final)
    last = _Maximum(final, jnp.zeros((n_u, n + 1)), jnp.array(True), jnp.zeros(n_u))
    start = lifted.used, last, jnp.zeros((len(lifted.maps), n_u, n + 1))
    first, end, gains = lax.while_loop(lambda x: (x[0] > 0) & x[1].is_bounded, retreat, start)

    value, xi = end.form[n, n], jnp.asarray(np.eye(n + 1)[n])
    is_feasible, (_, zetas) = end.is_bounded, family.initial.shape
    if zetas:
        placing = jnp.hstack([xi[:, None], jnp.pad(family.initial, ((0, 1), (0, 0)))])
        spent = jnp.diag(jnp.append(0.0, multipliers @ family.initial_weights))
        best = _maximise(placing.T @ end.form @ placing - spent, 1)
        chosen = jnp.where(best.is_bounded, best.gain[:, 0], best.direction)
        xi = jnp.where(end.is_bounded, placing @ jnp.append(1.0 * best.is_bounded, chosen), xi)
        value, is_feasible = best.form[0, 0], is_feasible & best.is_bounded
    constant = xi[n] * end.is_bounded

    def advance(k: Index, state: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        xi, inputs = state
        u = pick(gains, k) @ xi
        x = pick(lifted.maps, k)[:n] @ jnp.concatenate([xi[:n], constant[None], u])
        return jnp.append(x, constant), store(inputs, k, u)

    _, inputs = lax.fori_loop(first, lifted.used, advance, (xi, jnp.zeros(gains.shape[:2])))
    return jnp.where(is_feasible, value + multipliers @ family.offsets, jnp.inf), inputs


def costate_at_the_end(lifted: Lifted, weights: Weights, final: Matrix) -> Matrix:
    """From e there, with a column for each signal."""
    return lifted.final[:, :-1].T @ (weights.terminal[:, None] * final)


def step_back(
    lifted: Lifted, weights: Weights, k: Index, outputs: Matrix, costate: Matrix
) -> tuple[Matrix, Matrix]:
    """The costate before step k, and half the gradient of the cost in its inputs."""
    M, n = pick(weights.M, pick(lifted.segments, k)), len(costate)
    pulls = pick(lifted.maps, k).T @ jnp.vstack([costate, weighed(M, weights.running, outputs)])
    return pulls[:n], pulls[n + 1 :]
