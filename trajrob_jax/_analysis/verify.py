"""A check of a solution that shares no search, integrator, floor or scale with the solver.

A bound is a claim about one λ: that it lies in its cone, that R(t) is negative definite, that the
RDE exists back to t0, and that

    J(λ) = Y₁₁(t0) + λ·offsets + (the worst initial state's part) ≤ bound².

By Theorems 1 and 2 of Seiler and Venkataraman, nothing else is needed. Each part is checked here in
another way than the solver's, with LAPACK and `diffeqsolve`. So the twins of `_riccati/equation.py`
in this file are meant.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base import checks
from .._base.results import Status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._family.family import Family, Instant, Weights
from .._family.family import System as Columns
from .._family.structure import fault_of, final_outputs, initial_status, is_silent
from .._linearize.linearize import System, as_ltv
from .._question.block import Uncertainty
from .._question.problem import L2, count_multipliers
from .._response.cube import largest_on_cube
from .._response.second_opinion import largest_output
from .._riccati.definiteness import input_weight
from .._riccati.recursion import last_step, stage
from .._search.methods import CuttingPlane
from .._uncertain.model import UncertainModel
from .asking import Reached, where_reached
from .exact import is_exact, linear_of
from .posing import pose_any
from .solution import Solution
from .solve import Problem

# R has degree 14 at most on an interval, so this is over two samples for each of its turns.
_SAMPLES = np.linspace(0, 1, 33)
# The `rtol` that a model is linearised for, and the relative excess that still counts as holding.
_RTOL, _SLACK = 1e-6, 1e-7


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


def verify(
    system: System | UncertainModel,
    uncertainty: Uncertainty | Solution | None = None,
    solution: Solution | None = None,
) -> Verification:
    """Check a `Solution` of `worst_case` or `induced_gain` without trusting the search.

    This integrates the RDE again at the solution's multipliers, with `diffrax.diffeqsolve`
    and Dopri8 (Kvaerno4 if stiff) at a relative tolerance of 1e-10 with no absolute one,
    stopping at every sample, and checks R(t) on every interval. The solution remembers
    the metric, disturbance, initial set, noise and segments.

    For an `UncertainModel` the call is `verify(model, solution)`. Of a `Peak` it checks the entry
    at its `time`, and with `relinearize` the `worst` corner; not that no other is higher.
    """
    if isinstance(system, UncertainModel) and solution is None:
        uncertainty, solution = None, uncertainty
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a `Solution`, got {type(solution).__name__}.")
    if solution._question is None or jnp.ndim(solution.bound):
        raise ValueError(
            "`verify` takes one solution of `worst_case` or `induced_gain`, not a tube. For a "
            "batch, call it inside the same `vmap`."
        )
    posed = pose_any(system, uncertainty, metric=L2(), disturbance=None, initial=None)  # type: ignore[arg-type]
    asked, directory = solution._asked, posed.directory
    if (asked and asked.names) != (directory and directory.names):
        raise ValueError("`solution` is not one of this model: its sources or outputs differ.")
    own = ("blocks", "disturbance", "initial", "noise") if directory else ("blocks",)
    question = dataclasses.replace(
        solution._question, **{name: getattr(posed.question, name) for name in own}
    )
    rtol, multipliers = checks.as_rtol(_RTOL), solution._details.multipliers
    if asked is None:
        reached = Reached(Problem(as_ltv(posed.system, rtol)._plant, question), 0.0, 1.0)
    else:
        task = posed._replace(question=question, kind=asked.kind).task(CuttingPlane(), rtol)
        reached = where_reached(
            task, solution, directory.parameters if directory and asked.relinearize else 0
        )
    problem, is_scalar = reached.problem, asked is not None and asked.kind != "norm"
    if multipliers.shape != (expected := count_multipliers(problem.question),):
        raise ValueError(
            f"`solution` has {len(multipliers)} multipliers, but `uncertainty` needs {expected}."
        )
    if asked and is_exact(problem.question, is_scalar):
        value = _exact_value(problem, is_scalar)
    else:
        value = _value(_lower(problem), multipliers)
    return _judge(value, reached.added, reached.factor, solution.bound)


@jax.jit
def _judge(own: Scalar, added: Scalar, factor: Scalar, bound: Scalar) -> Verification:
    value = (own + added) * factor
    margin = jnp.where(jnp.isfinite(value), (bound - value) / (bound + TINY), -jnp.inf)
    return Verification(margin >= -_SLACK, value, margin)


@kernel
def _exact_value(problem: Problem, is_scalar: bool) -> Scalar:
    """Without inputs the RDE is a Lyapunov equation, and Y(t0) holds the Gram matrix."""
    family = problem.family()
    go = family.valid & (fault_of(family).status == Status.successful)
    if is_scalar:
        return jnp.where(go, largest_output(linear_of(problem), go), jnp.inf)
    solve = _recursion if family.plant.discrete else _riccati
    Y = solve(family, family.weights(jnp.zeros(family.m)), go)
    L = jax.scipy.linalg.block_diag(family.initial, jnp.ones((1, 1)))
    square = largest_on_cube(L.T @ Y @ L, jnp.array(_SLACK))[0]
    return jnp.where(jnp.isfinite(square), jnp.sqrt(square), jnp.inf)


@kernel
def _lower(problem: Problem) -> Family:
    return problem.family()


def _is_definite(family: Family, weights: Weights) -> Flag:
    table = family.plant.table

    def on_interval(k: Index, so_far: Flag) -> Flag:
        def at(t: Scalar) -> Flag:
            segment = jnp.searchsorted(family.boundaries[1:-1], t, method="compare_all")
            R = input_weight(family, weights, Instant(t, k, segment))
            return jnp.isfinite(jnp.linalg.cholesky(-R)).all()

        return so_far & jax.vmap(at)(table.ts[k] + (table.ts[k + 1] - table.ts[k]) * _SAMPLES).all()

    return lax.fori_loop(0, table.count, on_interval, jnp.asarray(True))


def _noise_columns(family: Family, table: Matrix) -> Columns:
    """For noise of unit size, with a row for the constant state."""
    sizes = jnp.zeros(0) if family.noise is None else jnp.sqrt(family.noise.of_inputs)
    F, Z, E = (columns * sizes for columns in family.noise_system(table))
    return Columns(jnp.pad(F, ((0, 1), (0, 0))), Z, E)


def _riccati(family: Family, weights: Weights, go: Flag) -> Matrix:
    """Y(t0), or NaN."""
    from .._ode.relative import integrate_symmetric

    n, table = family.n + 1, family.plant.table

    def cross_piece(state: tuple[Scalar, Matrix]) -> tuple[Scalar, Matrix]:
        t, Y = state
        k = table.locate(t - family.margin)
        segment = jnp.sum(family.boundaries[1:-1] <= t - family.margin)
        stop = jnp.maximum(table.ts[k], family.boundaries[segment])

        def terms(fraction: Scalar) -> tuple[Matrix, Matrix, Matrix, Matrix]:
            """With the input eliminated, Y' = Y·A + Aᵀ·Y + Q + Y·G·Y; and the noise's density."""
            matrices = table.on_interval(k, t + fraction * (stop - t))
            (F, Z, E), N = family.system(matrices), _noise_columns(family, matrices).F
            F = jnp.pad(F, ((0, 1), (0, 0)))
            cost = family.gram(Z, E, weights.M[segment], weights.running)
            B, S = F[:, n:], cost[n:, :n]
            gain, drive = jnp.split(jnp.linalg.solve(-cost[n:, n:], jnp.hstack([S, B.T])), 2, 1)
            parts = F[:, :n] + B @ gain, cost[:n, :n] + S.T @ gain, B @ drive, N @ N.T
            return jax.tree.map(lambda part: (t - stop) * part, parts)

        Y = integrate_symmetric(terms, Y, family.plant.stiff)
        if family.plant.jumps is not None:
            J = family.jump(k)
            drawn = 0.0 if family.noise is None else jnp.sum(Y * family.noise.drawn_at(J))
            earlier = (J.T @ Y @ J).at[-1, -1].add(drawn)
            Y = jnp.where(stop <= table.ts[k] + family.margin, earlier, Y)
        return stop, Y

    E = final_outputs(family)[:, :n]
    return lax.while_loop(
        lambda state: (state[0] > family.t0 + family.margin) & jnp.isfinite(state[1]).all(),
        cross_piece,
        (family.end, jnp.where(go, E.T @ (weights.terminal[:, None] * E), jnp.nan)),
    )[1]


def _recursion(family: Family, weights: Weights, go: Flag) -> Matrix:
    """The same in discrete time, with LAPACK's Cholesky factor as the test of each pivot."""
    n, last = family.n + 1, last_step(family)

    def retreat(i: Index, Y: Matrix) -> Matrix:
        _, table, M, outputs, F, cost = stage(family, weights, last - i)
        (_, Z, E), noise = family.system(table), _noise_columns(family, table)
        # A draw is one more state for this step alone, whose mean square is 1.
        F, Z, E = (jnp.hstack(pair) for pair in zip(noise, (F, Z, E), strict=True))
        draws = noise.F.shape[1]
        H = family.gram(Z, E, M, outputs).at[draws:, draws:].set(cost) + F.T @ Y @ F
        k = draws + n
        root = jax.scipy.linalg.solve_triangular(
            jnp.linalg.cholesky(-H[k:, k:]), H[k:, :k], lower=True
        )
        left = (H[:k, :k] + H[:k, :k].T) / 2 + root.T @ root
        return left[draws:, draws:].at[-1, -1].add(jnp.trace(left[:draws, :draws]))

    return lax.fori_loop(0, last + 1, retreat, jnp.full((n, n), jnp.where(go, 0.0, jnp.nan)))


@kernel
def _value(family: Family, multipliers: Vector) -> Scalar:
    weights, L = family.weights(multipliers), family.initial
    go = initial_status(family, jnp.isfinite(multipliers).all()) == Status.running
    go &= family.cone.worst_face(multipliers)[0] <= 0
    if family.plant.discrete:
        Y = _recursion(family, weights, go)
    else:
        Y = _riccati(family, weights, go & _is_definite(family, weights))
    pivot = jnp.diag(multipliers @ family.initial_weights) - L.T @ Y[:-1, :-1] @ L
    pull = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(pivot), L.T @ Y[:-1, -1], lower=True
    )
    cost = Y[-1, -1] + pull @ pull + multipliers @ family.offsets
    cost += 0.0 if family.noise is None else jnp.diag(Y) @ family.noise.at_start(len(Y))
    # Where nothing reaches the metric, J falls to zero as these multipliers are scaled down.
    value = jnp.where(is_silent(family), 0.0, jnp.sqrt(jnp.maximum(cost, 0.0)))
    return jnp.where(jnp.isfinite(cost), value, jnp.inf)
