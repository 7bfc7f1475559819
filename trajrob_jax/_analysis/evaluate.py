"""J(λ) and its cut at multipliers that the user chooses."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import checks
from .._base.results import RESULTS, Code, as_result, first_code
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import kernel
from .._compiler.tracing import no_tangent, without_derivative
from .._family.family import Family
from .._linearize.linearize import System, as_ltv, sizes_of
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, count_multipliers, pose
from .._riccati.cut import Cut, Query
from .._riccati.oracle import ask
from .._riccati.sensitivity import Mixture
from .._search.search import Opening
from .solve import Problem, directional, opened, problem_gradient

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
    system: System,
    uncertainty: Uncertainty,
    multipliers: ArrayLike,
    *,
    metric: Metric = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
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
    return _evaluate(Problem(as_ltv(system)._plant, question), point)


@kernel
def _run(family: Family, opening: Opening, point: Vector) -> tuple[Evaluation, Mixture, Scalar]:
    code = first_code((jnp.isfinite(point).all(), opening.code), default=Code.invalid_input)
    excess, face = family.cone.worst_face(point)
    # A singular matrix multiplier is on the cone's boundary only up to rounding.
    outside = excess > jnp.where(face @ point == excess, 0.0, 1e-12)

    def undecided(state: tuple[Query, Cut]) -> Flag:
        query, cut = state
        open_question = ~(cut.feasible | cut.separates | cut.failed) & (query.patience < 1e9)
        hidden = cut.floor_too_high & (cut.lowered(query.floor) < query.floor)
        return (code == Code.running) & ~outside & (open_question | hidden)

    def ask_again(state: tuple[Query, Cut]) -> tuple[Query, Cut]:
        query, cut = state
        patience = jnp.where(cut.floor_too_high, 1, 30) * query.patience
        query = query._replace(patience=patience, floor=cut.lowered(query.floor))
        return query, answer(query)

    answer = jax.jit(lambda query: ask(family, opening.scales, query)[0])
    first = Query(point, jnp.full((), _TOLERANCE, float), *[jnp.ones(())] * 3)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(answer, first))
    query, cut = lax.while_loop(undecided, ask_again, (first, blank))
    code = first_code(
        (code != Code.running, code),
        (outside | cut.feasible | cut.separates, Code.successful),
        default=Code.integration_failed,
    )
    slope = jnp.where(code == Code.successful, jnp.where(outside, face, cut.slope), jnp.nan)
    evaluation = Evaluation(
        jnp.where(cut.feasible, cut.value, jnp.inf), cut.feasible, as_result(code), slope
    )
    mixture = Mixture(jax.tree.map(lambda x: x[None], query), jnp.ones(1), point)
    return evaluation, mixture, cut.feasible.astype(float)


@jax.custom_jvp
def _evaluate(problem: Problem, point: Vector) -> Evaluation:
    return _run(*opened(problem, point), point)[0]


@partial(_evaluate.defjvp, symbolic_zeros=True)
def _evaluate_jvp(primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
    problem, point = primals
    family, opening = opened(problem, point)
    found, mixture, factor = _run(family, opening, point)
    gradient = problem_gradient(problem, family, opening.scales, mixture, factor)
    slope = directional((gradient, jnp.where(found.feasible, found._subgradient, 0.0)), tangents)
    moved = no_tangent(found)
    return found, Evaluation(slope, moved.feasible, moved.result, moved._subgradient)
