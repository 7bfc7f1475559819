"""Runs of intervals that an integrator may step across without missing anything.

A step sees its field at a few times only, so it could pass over a pulse in the samples. Stopping at
every sample is safe but slow. So the samples are grouped into spans on which they all lie, to a
tolerance, on one polynomial of degree 7. Such a polynomial has no feature that a step's stages
could miss. The spans are found greedily: one that fits is followed by a longer try, and one that
does not is halved.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._base.types import TINY, Index, Matrix, Vector
from .dense import pick, store
from .piecewise import Piecewise, bisect, fitting_matrix, horner

# Chebyshev nodes on [0, 1], on which interpolation does not oscillate.
_NODES = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2


def stops(signal: Piecewise, tolerance: ArrayLike) -> Bool[Array, " capacity+1"]:
    """The knots where spans begin. `tolerance` is relative to the size of each entry on a span."""
    signal = lax.stop_gradient(signal)
    ts, (capacity, order) = signal.ts, signal.coefficients.shape[:2]
    c = signal.coefficients.reshape(capacity, order, -1)
    allowed = jnp.broadcast_to(tolerance, signal.coefficients.shape[2:]).ravel()

    def fits(first: Index, last: Index) -> Array:
        """Whether the polynomial through the nodes meets each interval's ends and middle."""
        start, width = pick(ts, first), pick(ts, last) - pick(ts, first)

        def sample(t: Array) -> Vector:
            k = bisect(ts, t, first, last - 1)
            return horner(pick(c, k), signal.position(k, t))

        values = lax.map(sample, start + width * _NODES)
        polynomial = fitting_matrix(_NODES) @ (values - values[:1])
        limit = allowed * jnp.abs(values).max(0) + TINY

        def agrees(k: Index) -> Array:
            sides = np.array([[-1.0], [0.0], [1.0]])
            times = pick(ts, k) + (pick(ts, k + 1) - pick(ts, k)) * (1 + sides) / 2
            fitted: Matrix = horner(polynomial, 2 * (times - start) / width - 1)
            return (k < last) & (
                jnp.abs(horner(pick(c, k), sides) - values[0] - fitted) <= limit
            ).all()

        return lax.while_loop(agrees, lambda k: k + 1, first) == last

    def advance(state: tuple[Index, Index, Array]) -> tuple[Index, Index, Array]:
        first, length, marks = state
        last = jnp.minimum(first + length, signal.count)
        good = fits(first, last) | (length == 1)
        longer, shorter = length + (length + 1) // 2, (last - first + 1) // 2
        return (
            jnp.where(good, last, first),
            jnp.where(good, longer, shorter),
            store(marks, first, True),
        )

    start = 0 * signal.count, signal.count, jnp.arange(capacity + 1) >= signal.count
    return lax.while_loop(lambda state: state[0] < signal.count, advance, start)[2]
