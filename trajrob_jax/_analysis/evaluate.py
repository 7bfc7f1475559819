"""J(λ) and its cut at multipliers that the user chooses.

This is one call of the oracle in `_riccati/oracle.py`, repeated with a later escape or a lower
floor until its answer is decided.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import checks
from .._base.results import RESULTS, Status, as_result, first_status
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import kernel
from .._compiler.tracing import no_tangent, without_derivative
from .._family.family import Family
from .._linearize.linearize import System, as_ltv, sizes_of
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, count_multipliers, pose
from .._riccati.cut import Cut, Query
from .._riccati.mixture import Mixture
from .._riccati.oracle import ask
from .._search.driver import THRESHOLD_FACTOR
from .._search.search import SearchSetup
from .solve import Problem, directional, problem_gradient, set_up

# Of each step, for a cost that is accurate to about 1e-8.
_TOLERANCE = 1e-9
# An escape this many times faster than the dynamics, and still unconfirmed, stays undecided.
_HIGHEST_THRESHOLD = 1e9
# How far a singular matrix multiplier may be outside its cone, by rounding alone.
_ROUNDING = 1e-12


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
    point = jnp.atleast_1d(checks.as_finite("multipliers", multipliers))
    count = count_multipliers(question)
    if point.shape != (count,):
        raise ValueError(
            f"`multipliers` must have shape ({count},) for this problem, got {point.shape}."
        )
    return _evaluate(Problem(as_ltv(system)._plant, question), point)


@kernel
def _run(family: Family, setup: SearchSetup, point: Vector) -> tuple[Evaluation, Mixture, Scalar]:
    """The evaluation; and for its derivative, its one cut as a mixture, with the factor on that."""
    status = first_status((jnp.isfinite(point).all(), setup.status), default=Status.invalid_input)
    excess, face = family.cone.worst_face(point)
    is_scalar_face = face @ point == excess
    outside = excess > jnp.where(is_scalar_face, 0.0, _ROUNDING)

    def undecided(state: tuple[Query, Cut]) -> Flag:
        query, cut = state
        open_question = ~(cut.feasible | cut.separates | cut.failed) & (
            query.escape_threshold < _HIGHEST_THRESHOLD
        )
        hidden = cut.floor_too_high & (cut.lowered(query.floor) < query.floor)
        return (status == Status.running) & ~outside & (open_question | hidden)

    def ask_again(state: tuple[Query, Cut]) -> tuple[Query, Cut]:
        query, cut = state
        escape_threshold = (
            jnp.where(cut.floor_too_high, 1, THRESHOLD_FACTOR) * query.escape_threshold
        )
        query = query._replace(escape_threshold=escape_threshold, floor=cut.lowered(query.floor))
        return query, answer(query)

    answer = jax.jit(lambda query: ask(family, setup.scales, query)[0])
    one = jnp.ones(())
    first = Query(
        point, jnp.full((), _TOLERANCE, float), escape_threshold=one, metric_factor=one, floor=one
    )
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(answer, first))
    query, cut = lax.while_loop(undecided, ask_again, (first, blank))
    status = first_status(
        (status != Status.running, status),
        (outside | cut.feasible | cut.separates, Status.successful),
        default=Status.integration_failed,
    )
    slope = jnp.where(status == Status.successful, jnp.where(outside, face, cut.slope), jnp.nan)
    evaluation = Evaluation(
        jnp.where(cut.feasible, cut.value, jnp.inf), cut.feasible, as_result(status), slope
    )
    mixture = Mixture(jax.tree.map(lambda x: x[None], query), jnp.ones(1), point, jnp.zeros(0))
    return evaluation, mixture, cut.feasible.astype(float)


@jax.custom_jvp
def _evaluate(problem: Problem, point: Vector) -> Evaluation:
    return _run(*set_up(problem, point), point)[0]


@partial(_evaluate.defjvp, symbolic_zeros=True)
def _evaluate_jvp(primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
    problem, point = primals
    family, setup = set_up(problem, point)
    found, mixture, factor = _run(family, setup, point)
    gradient = problem_gradient(problem, family, setup.scales, mixture, factor)
    slope = directional((gradient, jnp.where(found.feasible, found._subgradient, 0.0)), tangents)
    moved = no_tangent(found)
    return found, Evaluation(slope, moved.feasible, moved.result, moved._subgradient)
