"""How much the dynamics can magnify an error in Y on its way back to t0.

Y is held to a relative tolerance only above a floor. Where it decays below that and is then
amplified, the digits that were let go come to matter, whether or not a rollout passes there.

To first order an error D goes back through a short time h as D ← ΦᵀDΦ, with Φ = exp(A·h). So this
marches backward with frozen dynamics, tops the diagonal of D up to the floor at each step, and
returns the largest Dᵢᵢ/floorᵢ. It only sets the first floor: a rollout still checks it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._numerics.dense import diagonal, eliminate, exponential, pick
from .._numerics.piecewise import bisect
from .family import Family, Weights

# Each span is sampled at this many times at least, and the horizon at about this many.
_SAMPLES_IN_A_SPAN, _SAMPLES = 2, 128
# With so many states, that many would cost as much as an RDE. The horizon then gets the second.
_MANY_STATES, _FEWER_SAMPLES = 12, 16


def _centred(family: Family, table: Matrix, M: Matrix) -> Matrix:
    """The dynamics under the input that the blocks favour, such as the centre of a sector."""
    n, (F, Z, _) = family.n, family.system(table)
    if not family.n_u:
        return F[:, :n]
    cost = Z[:, n + 1 :].T @ M @ Z
    pivots, rows = eliminate(cost[:, n + 1 :], jnp.hstack([cost[:, :n], F[:, n + 1 :].T]))
    closed = F[:, :n] - rows[:, n:].T @ (rows[:, :n] / pivots[:, None])
    return jnp.where((pivots < 0).all(), closed, F[:, :n])


def amplification(family: Family, weights: Weights, floor: Vector) -> Scalar:
    """The most times its floor that errors of that size, made at any time, can grow to. Roughly."""
    table, n = family.plant.table, family.n
    samples = _SAMPLES if n < _MANY_STATES else _FEWER_SAMPLES
    longest, floor = (table.ts[-1] - table.ts[0]) / samples, floor[:n]
    State = tuple[Index, Scalar, Matrix, Scalar]

    def retreat(state: State) -> State:
        last, t, errors, most = state
        first = pick(family.plant.span_start, last)
        start, end = pick(table.ts, first), pick(table.ts, last + 1)
        pieces = jnp.ceil((end - start) / longest)
        # A span that is short beside the usual sample gets just one.
        width = (end - start) / jnp.where(end - start > longest / 8, _SAMPLES_IN_A_SPAN * pieces, 1)
        middle = jnp.maximum(t - width / 2, start)
        # Whether this is the span's last sample, or too short to move the time.
        done = ~((t - 1.5 * width > start) & (t - width < t))
        matrices = table.evaluated_once(bisect(table.ts, middle, first, last), middle)
        flow = exponential(width * _centred(family, matrices, weights.M[0]))
        if family.plant.jumps is not None:
            flow = jnp.where(done, flow @ family.jump(first)[:n, :n], flow)
        errors = flow.T @ (errors + jnp.maximum(floor - diagonal(errors), 0.0) * np.eye(n)) @ flow
        most = jnp.maximum(most, jnp.where(floor > 0, diagonal(errors) / (floor + TINY), 0.0).max())
        return jnp.where(done, first - 1, last), jnp.where(done, start, t - width), errors, most

    # The intervals of a failed linearisation end before the horizon does.
    end = jnp.minimum(family.end, pick(table.ts, table.count))
    start = table.locate(end - family.margin), end, jnp.zeros((n, n)), jnp.ones(())
    return lax.while_loop(lambda state: state[0] >= 0, retreat, start)[-1]
