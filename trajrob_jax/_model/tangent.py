"""How a fitted trajectory and its outputs move with the parameters.

The sensitivity equation is collocated on the mesh of the fit. That is linear in the
tangents and has no adaptive loop, so JAX can run it forward and transpose it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.piecewise import horner
from .._base.tracing import jacobian
from .._base.types import Matrix, Scalar, Vector
from .fit import FITTING, NODES, ORDER, Fit
from .timeline import Timeline

CHUNK = 64
# Radau IIA: the values at the later nodes from the slopes there.
_STAGES = NODES[1:]
_RADAU = (np.vander(_STAGES, ORDER, increasing=True)[:, 1:] / np.arange(1, ORDER)) @ np.linalg.inv(
    np.vander(_STAGES, increasing=True)
)


def mesh_tangent(ts: Vector, breaks: Vector, moved: Vector) -> Vector:
    """Knots on a break move with it. The others stay, and their intervals stretch."""
    index = jnp.minimum(jnp.searchsorted(breaks, ts), len(breaks) - 1)
    return jnp.where(breaks[index] == ts, moved[index], 0.0)


def coefficient_tangents(
    field: Callable[[Any, Scalar, Vector], Vector],
    outputs: Callable[[Any, Scalar, Vector], list[Array]],
    parameters: tuple[Any, Any],
    timeline: Timeline,
    fitted: Fit,
    moved_ts: Vector,
    moved_y0: Vector,
) -> list[Array]:
    """Tangents of `fitted.coefficients`, whose first group is the state.

    `parameters` is the first argument of `field` and `outputs`, and its tangent.
    """
    params, moved_params = parameters
    n = len(moved_y0)

    def times(ends: Matrix) -> Matrix:
        start, end = ends[:, :1], ends[:, 1:]
        return timeline.inside(start + (end - start) * NODES, start, end)

    def at_nodes(fn: Callable[..., Any], *args: Any) -> Any:
        return jax.vmap(jax.vmap(fn))(*args)

    def state_tangents(moved: Vector, ends: Matrix, moved_ends: Matrix, ys: Array) -> Array:
        def increments(params: Any, ends: Matrix) -> Array:
            rates = at_nodes(lambda t, y: field(params, t, y), times(ends), ys)
            return jnp.diff(ends)[:, :, None] * rates[:, 1:]

        def cross(moved: Vector, interval: tuple[Matrix, Matrix]) -> tuple[Vector, Matrix]:
            slope, forcing = interval
            coupling = jnp.einsum("ij,jab->iajb", _RADAU, slope).reshape(len(_RADAU) * n, -1)
            inverse = jnp.linalg.inv(jnp.eye(len(coupling)) - coupling)
            stages = (inverse @ (moved[None] + _RADAU @ forcing).ravel()).reshape(-1, n)
            return stages[-1], jnp.concatenate([moved[None], stages])

        _, forcing = jax.jvp(increments, (params, ends), (moved_params, moved_ends))
        slopes = at_nodes(
            lambda t, y: jacobian(lambda y: field(params, t, y), y)[0], times(ends), ys
        )
        slopes = jnp.diff(ends)[:, :, None, None] * slopes[:, 1:]
        return lax.scan(jax.checkpoint(cross), moved, (slopes, forcing))[1]

    def work(moved: Vector, first: Array, moved_ends: Matrix) -> tuple[Vector, list[Array]]:
        # Unused intervals repeat the last one, where the dynamics are known to be finite.
        intervals = first + jnp.arange(CHUNK)
        k = jnp.minimum(intervals, fitted.used - 1)
        ends = jnp.stack([fitted.ts[k], fitted.ts[k + 1]], axis=1)
        ys = jax.vmap(lambda c: jax.vmap(horner, (None, 0))(c, 2 * NODES - 1))(
            fitted.coefficients[0][k]
        )
        moved_ys = state_tangents(moved, ends, moved_ends, ys) if n else jnp.zeros_like(ys)

        def sampled(params: Any, ends: Matrix, ys: Array) -> list[Array]:
            return at_nodes(lambda t, y: outputs(params, t, y), times(ends), ys)

        _, values = jax.jvp(sampled, (params, ends, ys), (moved_params, moved_ends, moved_ys))
        return moved_ys[-1, -1], [jnp.einsum("ij,kj...->ki...", FITTING, v) for v in values]

    def skip(moved: Vector, *_: Any) -> tuple[Vector, list[Array]]:
        return jnp.zeros(n), [jnp.zeros((CHUNK, *c.shape[1:])) for c in fitted.coefficients]

    @jax.checkpoint
    def chunk(moved: Vector, inputs: tuple[Array, Matrix]) -> tuple[Vector, list[Array]]:
        return lax.cond(inputs[0] < fitted.used, work, skip, moved, *inputs)

    moved_ends = jnp.stack([moved_ts[:-1], moved_ts[1:]], axis=1).reshape(-1, CHUNK, 2)
    _, chunks = lax.scan(chunk, moved_y0, (CHUNK * jnp.arange(len(moved_ends)), moved_ends))
    return [c.reshape(like.shape) for c, like in zip(chunks, fitted.coefficients, strict=True)]
