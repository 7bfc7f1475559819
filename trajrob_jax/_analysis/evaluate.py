"""J(λ) and its cut at multipliers that the user chooses."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import checks
from .._base.platform import per_member
from .._base.results import RESULTS, Code, as_result, first_code
from .._base.tracing import without_derivative
from .._base.types import Flag, Scalar, Vector
from .._lq.oracle import Cut, Query, ask
from .._lq.problem import L2, Metric, count_multipliers, pose
from .._lq.scales import Scales
from .._lq.sensitivity import Mixture
from .._model.linearize import as_ltv, sizes_of
from .._model.ltv import LTV
from .._model.model import Model
from .._search.driver import opening_code
from .._uncertainty.block import Uncertainty
from .solve import Problem, directional, no_tangent, problem_gradient

_TOLERANCE = 1e-9


class Evaluation(eqx.Module):
    """The LQ problem at one λ.

    Attributes:
        cost: J(λ), the square of a bound; `inf` outside the domain.
        feasible: Whether λ is in the domain.
        result: `successful` if that was decided, either way. Otherwise it says what failed.
    """

    cost: Float[Array, ""]
    feasible: Bool[Array, ""]
    result: RESULTS
    _subgradient: Vector

    @property
    def subgradient(self) -> Vector:
        """A subgradient g of J. Outside the domain, g·(α − λ) ≤ 0 for all α inside it."""
        return without_derivative("subgradient", self._subgradient, self.cost)


def evaluate(
    system: Model | LTV,
    uncertainty: Uncertainty,
    multipliers: ArrayLike,
    *,
    metric: Metric = L2(),
    disturbance: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    segments: int = 1,
) -> Evaluation:
    """Solve the RDE backward for J(λ), and roll the LQ problem forward for its subgradient.

    `multipliers` are ordered as in `Solution.multipliers`. The other arguments are those of
    `worst_case`. The cost is accurate to about 1e-8, with no margin added for that error.
    """
    question = pose(
        *sizes_of(system), uncertainty,
        metric=metric, disturbance=disturbance, initial=initial, segments=segments,
    )  # fmt: skip
    point, count = (
        jnp.atleast_1d(checks.as_finite("multipliers", multipliers)),
        count_multipliers(question),
    )
    if point.shape != (count,):
        raise ValueError(
            f"`multipliers` must have shape ({count},) for this problem, got {point.shape}."
        )
    return _compiled(Problem(as_ltv(system)._plant, question), point)


def _run(problem: Problem, point: Vector, differentiate: bool) -> tuple[Evaluation, Problem | None]:
    family = problem.family()
    scales = Scales.of(family)
    code = opening_code(family, scales, jnp.isfinite(point).all())
    excess, face = family.cone.worst_face(point)
    # A singular matrix multiplier is on the cone's boundary only up to rounding.
    outside = excess > jnp.where(face @ point == excess, 0.0, 1e-12)

    def query(patience: Scalar) -> Query:
        return Query(point, jnp.asarray(_TOLERANCE), patience, jnp.ones(()))

    def undecided(state: tuple[Scalar, Cut]) -> Flag:
        patience, cut = state
        open_question = ~(cut.feasible | cut.separates | cut.failed)
        return (code == Code.running) & ~outside & open_question & (patience < 1e9)

    shapes = jax.eval_shape(lambda: ask(family, scales, query(jnp.ones(())))[0])
    patience, cut = lax.while_loop(
        undecided,
        lambda state: (30 * state[0], ask(family, scales, query(30 * state[0]))[0]),
        (jnp.ones(()), jax.tree.map(jnp.zeros_like, shapes)),
    )
    code = first_code(
        (code != Code.running, code),
        (outside | cut.feasible | cut.separates, Code.successful),
        default=Code.integration_failed,
    )
    slope = jnp.where(code == Code.successful, jnp.where(outside, face, cut.slope), jnp.nan)
    evaluation = Evaluation(
        jnp.where(cut.feasible, cut.value, jnp.inf), cut.feasible, as_result(code), slope
    )
    if not differentiate:
        return evaluation, None
    mixture = Mixture(jax.tree.map(lambda x: x[None], query(patience)), jnp.ones(1), point)
    return evaluation, problem_gradient(problem, scales, mixture, cut.feasible)


@jax.custom_jvp
def _evaluate(problem: Problem, point: Vector) -> Evaluation:
    return per_member(lambda: _run(problem, point, differentiate=False)[0])


@partial(_evaluate.defjvp, symbolic_zeros=True)
def _evaluate_jvp(primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
    problem, point = primals
    found, gradient = per_member(lambda: _run(problem, point, differentiate=True))
    slope = directional((gradient, jnp.where(found.feasible, found._subgradient, 0.0)), tangents)
    moved = no_tangent(found)
    return found, Evaluation(slope, moved.feasible, moved.result, moved._subgradient)


@eqx.filter_jit
def _compiled(problem: Problem, point: Vector) -> Evaluation:
    return _evaluate(problem, point)
