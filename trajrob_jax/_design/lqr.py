"""The finite-horizon, time-varying linear-quadratic regulator.

    −Ṗ = AᵀP + PA + Q − KᵀRK,     P(t1) = terminal,     K = R⁻¹·(BᵀP + Nᵀ),

with P⁻ = Jᵀ·P⁺·J at a jump, and the Riccati recursion in discrete time. `riccati_flow` solves it.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Index, Matrix, Scalar, Signal
from .._compiler.kernel import differentiable
from .._linearize.linearize import System, is_discrete, sizes_of
from .._ltv.findings import Fault
from .._ltv.plant import Plant
from .._ltv.sizes import Sizes, place
from .._numerics.piecewise import Piecewise
from .game import unless_definite
from .riccati_flow import Room, backward_gains
from .solving import concluded, solved_along

_SINGULAR_STEP = "R + BᵀPB is not positive definite at some step. Raise `R`, or `terminal`."


def lqr(
    system: System,
    Q: ArrayLike,
    R: ArrayLike,
    terminal: ArrayLike = 0.0,
    *,
    N: ArrayLike | None = None,
    about: Signal | None = None,
    max_intervals: int = 1024,
) -> Piecewise:
    """The gain K(t) for which u = ū − K·(x − x̄) minimises the quadratic cost.

    The cost is ∫ δxᵀQδx + 2·δxᵀNδu + δuᵀRδu dt + δx(t1)ᵀ·terminal·δx(t1). The control u is the
    input d of `system`. A weight is a matrix, the vector of its diagonal, or a scalar.
    It accounts for the jumps of switches and events. In discrete time the integral is a sum.

    Args:
        system: The open loop. For a `Model`, its `d` is the feedforward ū.
        Q: The state weight, positive semidefinite.
        R: The control weight, positive definite. In discrete time only R + BᵀPB need be.
        terminal: The weight on the final state, positive semidefinite.
        N: The cross term, `[n_x, n_u]`. With Q and R it must make a semidefinite cost.
        about: For a `Model`, the trajectory x̄(t). Without it, the open loop is integrated.
        max_intervals: The capacity of the gain's mesh.

    Returns:
        A differentiable pytree that is a function of time, as from `interpolate`. A
        numerical failure raises `RuntimeError`, or gives a NaN gain under a transformation.
    """
    sizes, _ = sizes_of(system)
    if not sizes.d:
        raise ValueError("`lqr` takes d as the control, so `system` needs `d` (or `Bd`).")
    cost = _as_cost(
        checks.as_semidefinite("Q", Q, sizes.x),
        checks.as_semidefinite("R", R, sizes.d, definite=not is_discrete(system)),
        N,
    )
    final = checks.as_semidefinite("terminal", terminal, sizes.x)

    def solve(plant: Plant, room: Room) -> tuple[Piecewise, Index, Fault]:
        return _lqr(plant, cost, final, room)

    advice = _SINGULAR_STEP if is_discrete(system) else ""
    return solved_along("lqr", system, about, max_intervals, solve, advice)


def _as_cost(Q: Matrix, R: Matrix, N: ArrayLike | None) -> Matrix:
    """[Q N; Nᵀ R]."""
    shape = len(Q), len(R)
    cross = jnp.zeros(shape) if N is None else checks.as_finite("N", N)
    if cross.shape != shape:
        raise ValueError(f"`N` must have shape {shape}, got {cross.shape}.")
    cost = jnp.block([[Q, cross], [cross.T, R]])
    return cost if N is None else checks.as_semidefinite("[Q N; Nᵀ R]", cost, len(cost))


@differentiable
def _lqr(
    plant: Plant, cost: Matrix, terminal: Matrix, room: Room
) -> tuple[Piecewise, Index, Fault]:
    gain, status = backward_gains(plant, _Regulator(cost, plant.sizes), terminal, room)
    (gain,), status, fault = concluded(plant, [gain], status)
    return gain, status, fault


class _Regulator(eqx.Module):
    """The dynamics and the cost on (x, u), from the plant's table at one time."""

    cost: Matrix
    sizes: Sizes = eqx.field(static=True)

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]:
        A, B = (table[place(self.sizes, name)] for name in ("A", "Bd"))
        return jnp.hstack([A, B]), self.cost

    def objection(self, H: Matrix) -> Scalar:
        return unless_definite(H[self.sizes.x :, self.sizes.x :])
