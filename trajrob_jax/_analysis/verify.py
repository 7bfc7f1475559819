"""A check of a certificate that shares neither the search nor its integrator."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base import checks
from .._base.platform import per_member
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._lq.definiteness import Instant, input_weight
from .._lq.family import Family, Weights
from .._lq.problem import count_multipliers
from .._lq.riccati import final_outputs, piece_before
from .._lq.scales import Scales, is_silent
from .._model.linearize import as_ltv, sizes_of
from .._model.ltv import LTV
from .._model.model import Model
from .._search.driver import opening_code
from .._uncertainty.block import Uncertainty, as_blocks
from .solution import Solution
from .solve import Problem

_SAMPLES = np.linspace(0, 1, 33)


class Verification(eqx.Module):
    """What a second integration says of a bound.

    Attributes:
        holds: Whether the multipliers certify the bound, to a relative 1e-7.
        value: √J at the multipliers; `inf` if they were not shown to be feasible.
        margin: (bound − value) / bound, which is negative if the bound is too low.
    """

    holds: Bool[Array, ""]
    value: Float[Array, ""]
    margin: Float[Array, ""]

    def __repr__(self) -> str:
        return f"Verification(holds={self.holds}, value={self.value}, margin={self.margin})"


def verify(system: Model | LTV, uncertainty: Uncertainty, solution: Solution) -> Verification:
    """Check a `Solution` of `worst_case` or `induced_gain` without trusting the search.

    This integrates the RDE again at the solution's multipliers, with `diffrax.diffeqsolve`
    and Dopri8 (Kvaerno4 if stiff) at a tolerance of 1e-10, and samples R(t) on every
    interval. The solution remembers the metric, disturbance, initial set and segments.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a `Solution`, got {type(solution).__name__}.")
    if solution._question is None or jnp.ndim(solution.bound):
        raise ValueError(
            "`verify` takes one solution of `worst_case` or `induced_gain`, not a tube. For a "
            "batch, call it inside the same `vmap`."
        )
    sizes, _ = sizes_of(system)
    question = dataclasses.replace(
        solution._question, blocks=as_blocks(uncertainty, sizes.v, sizes.w)
    )
    expected, multipliers = count_multipliers(question), solution._details.multipliers
    if multipliers.shape != (expected,):
        raise ValueError(
            f"`solution` has {len(multipliers)} multipliers, but `uncertainty` needs {expected}."
        )
    plant = as_ltv(system, checks.as_rtol(1e-6))._plant
    return _verify(Problem(plant, question), multipliers, solution.bound)


def _is_definite(family: Family, weights: Weights) -> Flag:
    table = family.plant.table

    def on_interval(k: Index, so_far: Flag) -> Flag:
        def at(t: Scalar) -> Flag:
            segment = jnp.searchsorted(family.boundaries[1:-1], t, method="compare_all")
            R = input_weight(family, weights, Instant(t, k, segment))
            return jnp.isfinite(jnp.linalg.cholesky(-R)).all()

        return so_far & jax.vmap(at)(table.ts[k] + (table.ts[k + 1] - table.ts[k]) * _SAMPLES).all()

    return lax.fori_loop(0, table.count, on_interval, jnp.asarray(True))


def _riccati(family: Family, weights: Weights, floor: Vector, go: Flag) -> Matrix:
    """Y(t0), or NaN."""
    n, table = family.n + 1, family.plant.table

    def cross_piece(state: tuple[Scalar, Matrix]) -> tuple[Scalar, Matrix]:
        t, Y = state
        at, stop = piece_before(family, t)
        roots = jnp.sqrt(jnp.abs(jnp.diag(Y)) + floor)
        unit = jnp.outer(roots, roots)
        unit = jnp.where(unit > 0, unit, 1.0)

        def field(fraction: Scalar, scaled: Matrix, _: None) -> Matrix:
            time = t + fraction * (stop - t)
            k = jnp.clip(table.locate(time), family.plant.span_start[at.interval], at.interval)
            F, Z, E = family.system(table.on_interval(k, time))
            cost = family.gram(Z, E, weights.M[at.segment], weights.running)
            YF = (scaled * unit)[:, :-1] @ F
            cross = YF[:, n:] + cost[:n, n:]
            rate = (
                YF[:, :n]
                + YF[:, :n].T
                + cost[:n, :n]
                - cross @ jnp.linalg.solve(cost[n:, n:], cross.T)
            )
            return (t - stop) * rate / unit

        done = diffrax.diffeqsolve(
            diffrax.ODETerm(field),  # type: ignore[arg-type]
            diffrax.Kvaerno4() if family.plant.stiff else diffrax.Dopri8(),
            0.0, 1.0, None, Y / unit,
            stepsize_controller=diffrax.PIDController(1e-10, 1e-10, dtmin=1e-15, force_dtmin=False),
            adjoint=diffrax.ForwardMode(), max_steps=2**20, throw=False,
        )  # fmt: skip
        return stop, jnp.where(
            done.result == diffrax.RESULTS.successful, done.ys[0] * unit, jnp.nan
        )

    E = final_outputs(family)[:, :n]
    return lax.while_loop(
        lambda state: (state[0] > family.t0 + family.margin) & jnp.isfinite(state[1]).all(),
        cross_piece,
        (family.end, jnp.where(go, E.T @ (weights.terminal[:, None] * E), jnp.nan)),
    )[1]


@eqx.filter_jit
def _verify(problem: Problem, multipliers: Vector, bound: Scalar) -> Verification:
    def check() -> Verification:
        family = problem.family()
        scales, weights, L = Scales.of(family), family.weights(multipliers), family.initial
        go = (opening_code(family, scales, jnp.isfinite(multipliers).all()) < 0) & _is_definite(
            family, weights
        )
        go &= family.cone.worst_face(multipliers)[0] <= 0
        Y = _riccati(family, weights, scales.value_floor(weights), go)
        pivot = multipliers @ family.initial_weights * np.eye(L.shape[1]) - L.T @ Y[:-1, :-1] @ L
        pull = jax.scipy.linalg.solve_triangular(
            jnp.linalg.cholesky(pivot), L.T @ Y[:-1, -1], lower=True
        )
        cost = Y[-1, -1] + pull @ pull + multipliers @ family.offsets
        # Where nothing reaches the metric, J falls to zero as these multipliers are scaled down.
        value = jnp.where(is_silent(family, scales), 0.0, jnp.sqrt(jnp.maximum(cost, 0.0)))
        value = jnp.where(jnp.isfinite(cost), value, jnp.inf)
        margin = jnp.where(jnp.isfinite(value), (bound - value) / (bound + TINY), -jnp.inf)
        return Verification(margin >= -1e-7, value, margin)

    return per_member(check)
