"""The covariance again, on the steps that `lyapunov` chose, in a form that JAX can differentiate.

A step is P ← Φ·P·Φᵀ + W. It is made of two flows with constant coefficients, each a blend of those
at the two Gauss points: the commutator-free Magnus method of order 4 (Blanes and Moan, 2006). Each
flow comes from a short series, doubled by

    W ← W + Φ·W·Φᵀ,     Φ ← Φ².

That is stable for any step, so a derivative may excite fast modes that the covariance itself left
at rest. Steps that start at a knot move with it, and the others stay.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._numerics.piecewise import horner
from .._question.sources import Randomness
from .lyapunov import Steps, forcing, of_outputs

_GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_BLENDS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
# An explicit step is a few times of the fastest pole long, and an implicit one up to a billion.
_DOUBLINGS, _STIFF_DOUBLINGS = 10, 36
# Steps are made side by side in chunks of about so many entries of P, within these counts.
_CHUNK_ENTRIES, _SHORTEST_CHUNK, _LONGEST_CHUNK = 2**18, 16, 128


def _constant_flow(A: Matrix, Q: Matrix, doublings: int) -> tuple[Matrix, Matrix]:
    """Φ and W over a unit of time."""
    A, Q, identity = A * 0.5**doublings, Q * 0.5**doublings, np.eye(len(A))

    def rate(P: Matrix) -> Matrix:
        return A @ P + (A @ P).T

    def double(flow: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], None]:
        # Φ is kept less the identity, beside which a slow change would be lost to rounding.
        change, W = flow
        return (
            2 * change + change @ change,
            W + (identity + change) @ W @ (identity + change).T,
        ), None

    short = A + A @ (A + A @ A / 3) / 2, Q + rate(Q + rate(Q) / 3) / 2
    change, W = lax.scan(double, short, length=doublings)[0]
    return change + identity, W


def _table(plant: Plant, k: Index, t: Scalar) -> Matrix:
    return horner(plant.table.coefficients[k], plant.table.position(k, t))


def _step(
    plant: Plant, noise: Randomness, k: Index, start: Scalar, end: Scalar
) -> tuple[Matrix, Matrix]:
    """Φ and W."""
    n = plant.sizes.x

    def coefficients(t: Scalar) -> tuple[Matrix, Matrix]:
        rows = _table(plant, k, t)[:n]
        return rows[:, :n], forcing(plant, rows, noise)

    if plant.discrete:
        return coefficients(start)
    blends = (
        (end - start) * jnp.tensordot(_BLENDS, values, 1)
        for values in jax.vmap(coefficients)(start + (end - start) * _GAUSS)
    )
    doublings = _STIFF_DOUBLINGS if plant.stiff else _DOUBLINGS
    (first, second), (early, late) = jax.vmap(partial(_constant_flow, doublings=doublings))(*blends)
    return second @ first, second @ early @ second.T + late


def _nodes(plant: Plant, steps: Steps, index: Array) -> tuple[Array, Vector, Array]:
    """For these steps: the interval, the start, and whether that is the interval's own."""
    ts, margin = plant.table.ts, lax.stop_gradient(plant.margin)
    t = steps.starts[jnp.minimum(index, steps.used)]
    k = jax.vmap(plant.table.locate)(t + margin)
    opens = (t - lax.stop_gradient(ts[k]) <= margin) & (index < steps.used)
    return k, jnp.where(opens, ts[k], jnp.where(index < steps.used, t, ts[-1])), opens


def replayed(
    plant: Plant, noise: Randomness, start: Matrix, ts: Vector, steps: Steps
) -> Float[Array, "times e e"]:
    """The covariance of δe at the times `ts`, from that of δx at t0."""
    n, wanted = plant.sizes.x, steps.at(*lax.stop_gradient((plant, ts)))
    length = int(np.clip(_CHUNK_ENTRIES // n**2, _SHORTEST_CHUNK, _LONGEST_CHUNK))
    State = tuple[Matrix, Array]

    def advance(P: Matrix, step: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
        flow, W, *jump = step
        if jump:
            P = jump[0] @ P @ jump[0].T + noise.drawn_at(jump[0])
        return flow @ P @ flow.T + W, P

    def chunk(state: State, first: Index) -> State:
        k, t, opens = _nodes(plant, steps, first + np.arange(length + 1))
        maps = [*jax.vmap(partial(_step, plant, noise))(k[:-1], t[:-1], t[1:])]
        is_used = first + np.arange(length) < steps.used
        maps[0] = jnp.where(is_used[:, None, None], maps[0], np.eye(n))
        if plant.jumps is not None:
            maps.append(jnp.where(opens[:-1, None, None], plant.jumps.matrices[k[:-1]], np.eye(n)))
        P, Ps = lax.scan(advance, state[0], tuple(maps))
        is_here = (wanted >= first) & (wanted < first + length)
        found = Ps[jnp.clip(wanted - first, 0, length - 1)]
        return P, jnp.where(is_here[:, None, None], found, state[1])

    # Two levels of loops, so that most of the unused room is skipped at once.
    count = math.ceil(math.sqrt(len(steps.starts) / length))

    def over(stride: int, visit: object, state: State, first: Index) -> State:
        @jax.checkpoint
        def one(state: State, start: Index) -> tuple[State, None]:
            return lax.cond(start <= steps.used, visit, lambda state, _: state, state, start), None  # type: ignore[arg-type]

        return lax.scan(one, state, first + stride * jnp.arange(count))[0]

    blank = start, jnp.zeros((len(ts), n, n))
    Ps = over(count * length, partial(over, length, chunk), blank, jnp.zeros((), int))[1]

    def output(k: Index, node: Scalar, t: Scalar, P: Matrix) -> Matrix:
        """The time t and its step's start are equal, but do not move alike."""
        table = _table(plant, k, t)
        if not plant.discrete:
            half = table[:n, :n] @ P
            P += (t - node) * (half + half.T + forcing(plant, table[:n], noise))
        return of_outputs(plant, table, noise, P)

    return jax.vmap(output)(*_nodes(plant, steps, wanted)[:2], ts, Ps)
