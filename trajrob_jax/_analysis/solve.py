"""One problem, solved and differentiated. Every analysis goes through here.

    Problem ──lower──▶ Family ──search──▶ bound = √J, and the mixture of cuts that proves it

The search has no derivative. The rule for the bound is the chain

    d(bound) = 1/(2·bound) · ∂(the mixture's cost)/∂(the family's data) · d(the family's data),

whose middle factor is from `_riccati/sensitivity.py`, and whose last is JAX's own, through `lower`.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._base.checks import is_traced
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import kernel
from .._compiler.tracing import no_tangent
from .._family.family import Family
from .._family.lowering import lower
from .._family.scales import Scales
from .._family.structure import fault_of
from .._ltv.plant import Plant
from .._numerics.dense import select
from .._question.problem import Focus, Question, count_multipliers, scaled
from .._riccati.mixture import Mixture, asking_again
from .._riccati.sensitivity import FamilyData, gradient_of
from .._riccati.signals import Signals, worst_signals
from .._search.memory import blank_memory
from .._search.methods import CuttingPlane, Method
from .._search.search import SearchSetup, search
from .._subspace.proposal import Proposal
from .account import Account
from .proposing import proposed
from .solution import Solution

# From this `rtol` on, the shares of an account may be as rough as the bound leaves them.
_ROUGH = 5e-3


class Problem(NamedTuple):
    """A plant and a question; for an entry of a tube or a step of `margin`, with a change to it."""

    plant: Plant
    question: Question
    focus: Focus | None = None
    # A factor on the size of each block, and perhaps on the other sizes. See `scaled`.
    factors: Vector | None = None
    # With it, the blocks also cover every factor down to this one.
    least_factor: Scalar | None = None

    def posed(self) -> Question:
        """The question at its `factors`."""
        if self.factors is None:
            return self.question
        return scaled(self.question, self.factors, self.least_factor)

    def family(self) -> Family:
        return lower(self.plant, self.posed(), self.focus)


class Extras(NamedTuple):
    """What to return besides the bound."""

    signals: int | None = None
    sensitivity: bool = False
    history: bool = False
    # The number of samples of signals that are only for the probe, and need no sharper search.
    rough_signals: int | None = None
    account: bool = False


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"`method` must be None, `CuttingPlane()` or `Ellipsoid()`, got {method!r}."
        )
    return CuttingPlane() if method is None else method


# The work is cut into kernels so that the large ones see only the family. Every kind of block,
# metric and question then shares them, as do values and derivatives.
@kernel
def set_up(problem: Problem, start: Vector) -> tuple[Family, SearchSetup]:
    family = problem.family()
    return family, SearchSetup.of(family, start)


@partial(kernel, remembers=True)
def _search(
    memory: Vector,
    family: Family,
    setup: SearchSetup,
    proposal: Proposal,
    method: Method,
    rtol: Scalar,
    sharpen: Flag,
    history: bool,
) -> tuple[Vector, Solution, Mixture, Scalar]:
    """The memory, the solution, the cuts of its proof, and its derivative in their cost."""
    memory, outcome, mixture = search(
        memory, family, setup, proposal, method, rtol, sharpen, history
    )
    solution = Solution._of(outcome, fault_of(family))
    return memory, solution, mixture, jnp.where(solution.bound > 0, 0.5 / solution.bound, 0.0)


@kernel
def _data_gradient(family: Family, scales: Scales, mixture: Mixture, factor: Scalar) -> FamilyData:
    weights = jnp.where(factor > 0, factor * mixture.weights, 0.0)
    return gradient_of(family, mixture._replace(weights=weights), asking_again(family, scales))


@kernel
def _pull_back(problem: Problem, gradient: FamilyData, factor: Scalar) -> Problem:
    """From a gradient in the family's data to one in the problem that it was lowered from."""
    (moved,) = eqx.filter_vjp(lambda p: FamilyData.of(p.family()), problem)[1](gradient)
    return jax.tree.map(lambda leaf: jnp.where(factor > 0, leaf, 0.0), moved)


@kernel
def _signals(family: Family, scales: Scales, mixture: Mixture, count: int) -> Signals:
    return worst_signals(family, mixture, asking_again(family, scales), count)


@jax.jit
def _of_the_proof(
    mixture: Mixture, by_cuts: Any, by_subspace: Any, factor: Scalar | None = None
) -> Any:
    """Cuts that have no weight proved nothing. The `factor` is on what the subspace gave."""
    if factor is not None:
        by_subspace = jax.tree.map(lambda x: jnp.where(factor > 0, factor * x, 0.0), by_subspace)
    return select(mixture.weights.any(), by_cuts, by_subspace)


def problem_gradient(
    problem: Problem, family: Family, scales: Scales, mixture: Mixture, factor: Scalar
) -> Problem:
    """The gradient of `factor` times a mixture's cost, with `None` for leaves that are not floats.

    With a factor of zero it is exactly zero, so that no NaN reaches the rest of a batch.
    """
    return _pull_back(problem, _data_gradient(family, scales, mixture, factor), factor)


def directional(gradient: PyTree, tangent: PyTree) -> Scalar:
    """⟨gradient, tangent⟩, for the tangents of a rule with symbolic zeros."""
    slopes = jax.tree.leaves(gradient, is_leaf=lambda leaf: leaf is None)
    pairs = zip(slopes, jax.tree.leaves(tangent, is_leaf=lambda leaf: leaf is None), strict=True)
    moving = [(g, t) for g, t in pairs if g is not None and not isinstance(t, SymbolicZero)]
    return _inner_product(moving)


@jax.jit
def _inner_product(pairs: list[tuple[Array, Array]]) -> Scalar:
    return sum((jnp.vdot(*pair) for pair in pairs), jnp.zeros(()))


def unknown_start(problem: Problem) -> Any:
    """The `start` of a search that has none."""
    return np.full(count_multipliers(problem.question), np.nan)


def proven(problem: Problem, rtol: Scalar) -> tuple[Solution, Family, SearchSetup, Mixture]:
    """The solution by the default search, with cuts of its own, and what it was found from."""
    family, setup = set_up(problem, unknown_start(problem))
    arguments = (
        family,
        setup._replace(start=setup.guess),
        Proposal.none(family.m),
        CuttingPlane(),
        rtol,
    )
    _, solution, mixture, _ = _search(blank_memory(family), *arguments, np.False_, False)  # type: ignore[arg-type]
    return solution, family, setup, mixture


def first_memory(problem: Problem) -> Vector:
    """A memory of nothing, for the first call of `follow_on`."""
    return blank_memory(set_up(problem, unknown_start(problem))[0])


def follow_on(
    memory: Vector, problem: Problem, method: Method, rtol: Scalar
) -> tuple[Vector, Solution]:
    """One of a series of like problems. It has no derivative."""
    family, setup = set_up(problem, unknown_start(problem))
    proposal, _ = proposed(family, setup, method, rtol, np.False_)
    return _search(memory, family, setup, proposal, method, rtol, np.False_, False)[:2]  # type: ignore[arg-type]


def run(
    problem: Problem,
    method: Method,
    rtol: Scalar,
    start: Vector,
    extras: Extras = Extras(),  # noqa: B008
    differentiate: bool = False,
) -> tuple[Solution, Problem | None]:
    """The solution, and the gradient of its bound if that is needed."""
    family, setup = set_up(problem, start)
    differentiate = differentiate or extras.sensitivity
    sharpen = np.bool_(differentiate or bool(extras.signals))
    if extras.account and not sharpen:
        sharpen = rtol < _ROUGH if is_traced(rtol) else np.asarray(rtol) < _ROUGH  # type: ignore[assignment]
    wants_gradient, counts = differentiate or extras.account, (extras.signals, extras.rough_signals)
    proposal, worst = proposed(
        family, setup, None if extras.history else method, rtol, sharpen, wants_gradient, counts
    )
    arguments = family, setup, proposal, method, rtol, sharpen, extras.history
    _, solution, mixture, factor = _search(blank_memory(family), *arguments)  # type: ignore[arg-type]
    details, gradient = solution._details, None
    if wants_gradient:
        data, zeta = _data_gradient(family, setup.scales, mixture, factor), mixture.zeta
        if worst is not None:
            data = _of_the_proof(mixture, data, worst.gradient, factor)
            zeta = _of_the_proof(mixture, zeta, worst.zeta)
        gradient = _pull_back(problem, data, factor)
        details = details._replace(sensitivity=gradient.factors if extras.sensitivity else None)
        if extras.account:
            account = Account(gradient.factors, zeta, problem.question.profile)  # type: ignore[arg-type]
            details = details._replace(account=account)
    signals = [count and _signals(family, setup.scales, mixture, count) for count in counts]
    if worst is not None and any(counts):
        signals = _of_the_proof(mixture, signals, worst.signals)
    details = details._replace(signals=signals[0], rough_signals=signals[1])
    return dataclasses.replace(solution, _details=details), gradient


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    extras: Extras, problem: Problem, method: Method, rtol: Scalar, start: Vector
) -> Solution:
    return run(problem, method, rtol, start, extras)[0]


@partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(extras: Extras, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution, gradient = run(*primals, extras, True)  # type: ignore[call-arg]
    slope = directional(gradient, tangents[0])
    moved = no_tangent(solution)
    return solution, Solution(slope, moved.result, moved.stats, moved._details, None)
