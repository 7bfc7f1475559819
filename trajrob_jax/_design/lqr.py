"""The finite-horizon, time-varying linear-quadratic regulator."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.dense import symmetric_index
from .._base.piecewise import Piecewise
from .._base.results import Code, advice, first_code
from .._base.types import Index, Matrix, Scalar, Signal, Vector
from .._model.follow import follow
from .._model.linearize import linearize, sizes_of
from .._model.ltv import LTV, Plant, place
from .._model.model import Model
from .._model.timeline import Timeline


def lqr(
    system: Model | LTV,
    Q: ArrayLike,
    R: ArrayLike,
    terminal: ArrayLike = 0.0,
    *,
    about: Signal | None = None,
    max_intervals: int = 1024,
) -> Piecewise:
    """The gain K(t) for which u = ū − K·(x − x̄) minimises the quadratic cost.

    The cost is ∫ δxᵀQδx + δuᵀRδu dt + δx(t1)ᵀ·terminal·δx(t1). The control u is the input
    d of `system`. A weight is a matrix, the vector of its diagonal, or a scalar.

    Args:
        system: The open loop. For a `Model`, its `d` is the feedforward ū.
        Q: The state weight, positive semidefinite.
        R: The control weight, positive definite.
        terminal: The weight on the final state, positive semidefinite.
        about: For a `Model`, the trajectory x̄(t). Without it, the open loop is integrated.
        max_intervals: The capacity of the gain's mesh.

    Returns:
        A differentiable pytree that is a function of time, as from `interpolate`. A
        numerical failure raises `RuntimeError`, or gives a NaN gain under a transformation.
    """
    sizes, _ = sizes_of(system)
    if not sizes.d:
        raise ValueError("`lqr` takes d as the control, so `system` needs `d` (or `Bd`).")
    if about is not None and isinstance(system, LTV):
        raise ValueError("`about` is for a `Model`: an `LTV` is linearised already.")
    weights = (
        _as_weight("Q", Q, sizes.x, definite=False),
        _as_weight("R", R, sizes.d, definite=True),
        _as_weight("terminal", terminal, sizes.x, definite=False),
    )
    intervals = checks.as_count("max_intervals", max_intervals, minimum=128)
    ltv = system if isinstance(system, LTV) else linearize(system, about=about)
    gain, code = _lqr(ltv._plant, *weights, intervals)
    if not checks.is_traced(code) and code != Code.successful:
        raise RuntimeError(f"`lqr` failed with {Code(int(code)).name}. {advice(int(code))}")
    return gain


def _as_weight(name: str, value: ArrayLike, size: int, definite: bool) -> Matrix:
    weight = checks.as_finite(name, value)
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({size},) or ({size}, {size}), got "
            f"{weight.shape}."
        )
    numpy = jnp if checks.is_traced(weight) else np
    matrix = numpy.asarray(weight)
    matrix = (matrix + matrix.T) / 2 if weight.ndim == 2 else numpy.diag(matrix * numpy.ones(size))
    if numpy is np:
        values = np.linalg.eigvalsh(matrix)
        if values[0] <= 0 if definite else values[0] < -1e-12 * abs(values[-1]):
            kind = "definite" if definite else "semidefinite"
            raise ValueError(f"`{name}` must be positive {kind}, but has eigenvalue {values[0]:g}.")
    return jnp.asarray(matrix)


@eqx.filter_jit
def _lqr(
    plant: Plant, Q: Matrix, R: Matrix, terminal: Matrix, intervals: int
) -> tuple[Piecewise, Index]:
    sizes, table = plant.sizes, plant.table
    upper, packing = np.triu_indices(sizes.x), symmetric_index(sizes.x)
    inverse = jnp.linalg.inv(R)

    # Both take s = −t, and the upper triangle of the Riccati matrix P.
    def gain(s: Scalar, packed: Vector) -> list[Array]:
        return [inverse @ table(-s)[place(sizes, "Bd")].T @ packed[packing]]

    def riccati(s: Scalar, packed: Vector) -> Vector:
        P, matrices = packed[packing], table(-s)
        PA, PB = (P @ matrices[place(sizes, name)] for name in ("A", "Bd"))
        return (PA + PA.T + Q - PB @ inverse @ PB.T)[upper]

    jumps = jnp.where(table.rough_knots(jump=1e-4, kink=np.inf), -table.ts, jnp.inf)
    timeline = Timeline.over(-table.ts[-1], -table.ts[0], jumps)
    fitted = follow(
        riccati, gain, terminal[upper], (timeline, timeline), jnp.asarray(1e-7),
        intervals=intervals, steps=None, stiff=plant.stiff,
    )  # fmt: skip
    code = first_code((plant.fault.code == Code.successful, fitted.code), default=plant.fault.code)
    coefficients = jnp.where(code == Code.successful, fitted.coefficients[1], jnp.nan)
    return Piecewise(fitted.ts, coefficients, fitted.used).reversed(), code
