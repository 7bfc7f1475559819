"""The finite-horizon, time-varying linear-quadratic regulator.

    −Ṗ = AᵀP + PA + Q − KᵀRK,     P(t1) = terminal,     K = R⁻¹·(BᵀP + Nᵀ),

with P⁻ = Jᵀ·P⁺·J at a jump, and the Riccati recursion in discrete time. `riccati_flow` solves it.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._analysis.solution import describe
from .._base import checks
from .._base.results import Status, first_status
from .._base.types import Index, Matrix, Scalar, Signal
from .._compiler.kernel import differentiable
from .._linearize.linearize import System, is_discrete, linearize, sizes_of
from .._ltv.findings import Fault
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._ltv.sizes import Sizes, place
from .._numerics.piecewise import Piecewise
from .._ode.fit import ORDER
from .._ode.follow import LEAST_INTERVALS
from .game import unless_definite
from .riccati_flow import RICCATI_ADVICE, Room, backward_gains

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
    sizes, stiff = sizes_of(system)
    if not sizes.d:
        raise ValueError("`lqr` takes d as the control, so `system` needs `d` (or `Bd`).")
    if about is not None and isinstance(system, LTV):
        raise ValueError("`about` is for a `Model`: an `LTV` is linearised already.")
    cost = _as_cost(
        _as_weight("Q", Q, sizes.x, definite=False),
        _as_weight("R", R, sizes.d, definite=not is_discrete(system)),
        N,
    )
    final = _as_weight("terminal", terminal, sizes.x, definite=False)
    intervals = checks.as_count("max_intervals", max_intervals, minimum=LEAST_INTERVALS)
    entries = intervals * ORDER * sizes.x * (sizes.x + sizes.d)
    checks.require_within("coefficients for `max_intervals`", entries, 4 * checks.MAX_TABLE_ENTRIES)
    ltv = system if isinstance(system, LTV) else linearize(system, about=about)
    room: Room | None = Room(intervals, stiff)
    while room is not None:
        gain, status, fault = _lqr(ltv._plant, cost, final, room)
        if checks.is_traced(status) or status != Status.trajectory_out_of_steps:
            break
        room = None if fault.status != Status.successful else room.when_out_of_steps(sizes.x)
    if not checks.is_traced(status) and status != Status.successful:
        reason = _SINGULAR_STEP if ltv._plant.discrete else RICCATI_ADVICE
        reason = describe(fault) if fault.finding.failed else reason
        raise RuntimeError(f"`lqr` failed with {Status(int(status)).name}. {reason}")
    return gain


def _as_cost(Q: Matrix, R: Matrix, N: ArrayLike | None) -> Matrix:
    """[Q N; Nᵀ R]."""
    shape = len(Q), len(R)
    cross = jnp.zeros(shape) if N is None else checks.as_finite("N", N)
    if cross.shape != shape:
        raise ValueError(f"`N` must have shape {shape}, got {cross.shape}.")
    cost = jnp.block([[Q, cross], [cross.T, R]])
    return cost if N is None else _as_weight("[Q N; Nᵀ R]", cost, len(cost), definite=False)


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
        # A semidefinite weight may have an eigenvalue that rounding has made negative.
        acceptable = values[0] > 0 if definite else values[0] >= -1e-12 * abs(values[-1])
        if not acceptable:
            kind = "definite" if definite else "semidefinite"
            raise ValueError(f"`{name}` must be positive {kind}, but has eigenvalue {values[0]:g}.")
    return jnp.asarray(matrix)


@differentiable
def _lqr(
    plant: Plant, cost: Matrix, terminal: Matrix, room: Room
) -> tuple[Piecewise, Index, Fault]:
    gain, status = backward_gains(plant, _Regulator(cost, plant.sizes), terminal, room)
    fault = plant.fault_under_control
    status = first_status((fault.finding.failed, fault.status), default=status)
    coefficients = jnp.where(status == Status.successful, gain.coefficients, jnp.nan)
    return Piecewise(gain.ts, coefficients, gain.count, gain.smooth), status, fault


class _Regulator(eqx.Module):
    """The dynamics and the cost on (x, u), from the plant's table at one time."""

    cost: Matrix
    sizes: Sizes = eqx.field(static=True)

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]:
        A, B = (table[place(self.sizes, name)] for name in ("A", "Bd"))
        return jnp.hstack([A, B]), self.cost

    def objection(self, H: Matrix) -> Scalar:
        return unless_definite(H[self.sizes.x :, self.sizes.x :])
