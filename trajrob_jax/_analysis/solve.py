"""One problem, solved and differentiated. Every analysis goes through here."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, PyTree

from .._base.platform import per_member
from .._base.results import as_result
from .._base.types import Flag, Scalar, Vector
from .._lq.family import Family
from .._lq.lowering import lower
from .._lq.problem import Focus, Question
from .._lq.scales import Scales
from .._lq.sensitivity import Data, Mixture, gradient_of
from .._lq.signals import worst_signals
from .._model.ltv import Plant
from .._search.driver import search
from .._search.methods import CuttingPlane, Method
from .solution import Details, Solution


class Problem(NamedTuple):
    plant: Plant
    question: Question
    focus: Focus | None = None
    # A factor on the size of each block.
    factors: Vector | None = None

    def family(self) -> Family:
        question = self.question
        if self.factors is not None:
            blocks = tuple(b._scaled(self.factors[i]) for i, b in enumerate(question.blocks))
            question = eqx.tree_at(lambda q: q.blocks, question, blocks) if blocks else question
        return lower(self.plant, question, self.focus)


class Extras(NamedTuple):
    """What to return besides the bound."""

    signals: int | None = None
    sensitivity: bool = False
    history: bool = False


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"`method` must be None, `CuttingPlane()` or `Ellipsoid()`, got {method!r}."
        )
    return CuttingPlane() if method is None else method


def problem_gradient(problem: Problem, scales: Scales, mixture: Mixture, exists: Flag) -> Problem:
    """The gradient of a mixture's cost, with `None` for leaves that are not floats.

    Unless it `exists` it is exactly zero, so that no NaN reaches the rest of a batch.
    """
    _, pull_back, family = eqx.filter_vjp(
        lambda p: (Data.of(family := p.family()), family), problem, has_aux=True
    )
    weights = jnp.where(exists, mixture.weights, 0.0)
    (gradient,) = pull_back(gradient_of(family, scales, mixture._replace(weights=weights)))
    return jax.tree.map(lambda leaf: jnp.where(exists, leaf, 0.0), gradient)


def directional(gradient: PyTree, tangent: PyTree) -> Scalar:
    """⟨gradient, tangent⟩, for the tangents of a rule with symbolic zeros."""
    slopes = jax.tree.leaves(gradient, is_leaf=lambda leaf: leaf is None)
    pairs = zip(slopes, jax.tree.leaves(tangent, is_leaf=lambda leaf: leaf is None), strict=True)
    moving = [(g, t) for g, t in pairs if g is not None and not isinstance(t, SymbolicZero)]
    return _inner_product(moving)


@jax.jit
def _inner_product(pairs: list[tuple[Array, Array]]) -> Scalar:
    return sum((jnp.vdot(*pair) for pair in pairs), jnp.zeros(()))


def no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), tree)


def run(
    problem: Problem, method: Method, rtol: Scalar, extras: Extras, differentiate: bool = False
) -> tuple[Solution, Problem | None]:
    """The solution, and the gradient of its bound if that is needed."""
    family = problem.family()
    scales = Scales.of(family)
    sharpen = differentiate or extras.sensitivity or bool(extras.signals)
    outcome = search(family, scales, method, rtol, extras.history, sharpen)
    bound = jnp.sqrt(outcome.upper)
    gradient = None
    if differentiate or extras.sensitivity:
        mixture = outcome.mixture._replace(weights=outcome.mixture.weights / (2 * bound))
        gradient = problem_gradient(problem, scales, mixture, jnp.isfinite(bound) & (bound > 0))
    details = Details(
        gap=jnp.where(bound == 0, 0.0, bound / jnp.sqrt(outcome.lower) - 1),
        multipliers=outcome.multipliers,
        sensitivity=gradient.factors if gradient and extras.sensitivity else None,
        signals=worst_signals(family, scales, outcome.mixture, extras.signals)
        if extras.signals
        else None,
        history=outcome.history,
        fault=problem.plant.fault,
    )
    return Solution(bound, as_result(outcome.code), outcome.stats, details, None), gradient


# Compiled apart from the rule below, so that every mode of differentiation shares one program.
@eqx.filter_jit
def compiled_run(
    problem: Problem, method: Method, rtol: Scalar, extras: Extras, differentiate: bool
) -> tuple[Solution, Problem | None]:
    def work() -> tuple[Solution, Problem | None]:
        solution, gradient = run(problem, method, rtol, extras, differentiate)
        return solution, gradient if differentiate else None

    return per_member(work)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(extras: Extras, problem: Problem, method: Method, rtol: Scalar) -> Solution:
    return compiled_run(problem, method, rtol, extras, False)[0]


@partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(extras: Extras, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, method, rtol = primals
    solution, gradient = compiled_run(problem, method, rtol, extras, True)
    slope = directional(gradient, tangents[0])
    moved = no_tangent(solution)
    return solution, Solution(slope, moved.result, moved.stats, moved._details, None)
