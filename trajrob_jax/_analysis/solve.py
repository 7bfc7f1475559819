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
from .._compiler.kernel import is_eager, kernel
from .._compiler.tracing import no_tangent
from .._family.family import Family
from .._family.lowering import lower
from .._family.scales import Scales
from .._family.structure import fault_of
from .._ltv.plant import Plant
from .._numerics.dense import select
from .._question.problem import Focus, Question, count_multipliers, scaled
from .._riccati.mixture import Mixture, Replay, asking_again
from .._riccati.sensitivity import FamilyData, gradient_of
from .._riccati.signals import worst_signals
from .._search.memory import blank_memory
from .._search.methods import CuttingPlane, Method
from .._search.search import SearchSetup, search
from .._subspace.proposal import Proposal
from .account import Account
from .proposing import Reading, proposed
from .solution import Solution
from .waiting import ENDLESS, Searched, to_the_end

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
    patience: Scalar,
) -> Searched:
    memory, outcome, mixture, is_paused = search(
        memory, family, setup, proposal, method, rtol, sharpen, history, patience
    )
    solution = Solution._of(outcome, fault_of(family))
    factor = jnp.where(solution.bound > 0, 0.5 / solution.bound, 0.0)
    return Searched(memory, solution, mixture, factor, is_paused)


@kernel
def _read(family: Family, scales: Scales, mixture: Mixture, reading: Reading) -> Any:
    return reading[0](family, mixture, asking_again(family, scales), *reading[1:])


def _gradient_and_start(
    family: Family, mixture: Mixture, replay: Replay
) -> tuple[FamilyData, Vector]:
    return gradient_of(family, mixture, replay), mixture.zeta


@kernel
def _pull_back(problem: Problem, gradient: FamilyData, factor: Scalar) -> Problem:
    """From a gradient in the family's data to one in the problem that it was lowered from.

    With a `factor` of zero it is exactly zero, so that no NaN reaches the rest of a batch.
    """
    (moved,) = eqx.filter_vjp(lambda p: FamilyData.of(p.family()), problem)[1](gradient)
    return jax.tree.map(lambda leaf: jnp.where(factor > 0, factor * leaf, 0.0), moved)


def problem_gradient(
    problem: Problem, family: Family, scales: Scales, mixture: Mixture, factor: Scalar
) -> Problem:
    """The gradient of `factor` times a mixture's cost. Leaves that are not floats get `None`."""
    return _pull_back(problem, _read(family, scales, mixture, (_gradient_and_start,))[0], factor)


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


class Solved(NamedTuple):
    solution: Solution
    family: Family
    setup: SearchSetup
    # The bound's derivative in J.
    factor: Scalar
    # The value of each reading, for the worst case that proves the gap.
    values: dict[str, Any]


@jax.jit
def _of_the_proof(mixture: Mixture, by_cuts: Any, by_subspace: Any) -> Any:
    """Cuts that have no weight have proved nothing."""
    return select(mixture.weights.any(), by_cuts, by_subspace)


def solved(
    problem: Problem,
    method: Method,
    rtol: Scalar,
    start: Vector,
    readings: dict[str, Reading],
    sharpen: Any = np.False_,
    history: bool = False,
    own_cuts: bool = False,
) -> Solved:
    """With `own_cuts` it owes nothing to the member of a sweep before it."""
    family, setup = set_up(problem, start)
    setup = setup._replace(start=setup.guess) if own_cuts else setup
    proposal, own = proposed(family, setup, None if history else method, rtol, sharpen, readings)

    def go_on(memory: Vector, patience: Any) -> Searched:
        return _search(memory, family, setup, proposal, method, rtol, sharpen, history, patience)

    is_now = is_eager(setup, proposal, method, rtol, sharpen)
    _, solution, mixture, factor, _ = to_the_end(go_on, blank_memory(family), is_now)
    values = {name: _read(family, setup.scales, mixture, one) for name, one in readings.items()}
    return Solved(
        solution, family, setup, factor, _of_the_proof(mixture, values, own) if own else values
    )


def first_memory(problem: Problem) -> Vector:
    """A memory of nothing, for the first call of `follow_on`."""
    return blank_memory(set_up(problem, unknown_start(problem))[0])


def follow_on(
    memory: Vector, problem: Problem, method: Method, rtol: Scalar
) -> tuple[Vector, Solution]:
    """One of a series of like problems. It has no derivative."""
    family, setup = set_up(problem, unknown_start(problem))
    proposal, _ = proposed(family, setup, method, rtol, np.False_, {})
    return _search(memory, family, setup, proposal, method, rtol, np.False_, False, ENDLESS)[:2]  # type: ignore[arg-type]


def run(
    problem: Problem,
    method: Method,
    rtol: Scalar,
    start: Vector,
    extras: Extras = Extras(),  # noqa: B008
    differentiate: bool = False,
) -> tuple[Solution, Problem | None]:
    """The solution, and the gradient of its bound if that is needed."""
    differentiate = differentiate or extras.sensitivity
    sharpen = np.bool_(differentiate or bool(extras.signals))
    if extras.account and not sharpen:
        sharpen = rtol < _ROUGH if is_traced(rtol) else np.asarray(rtol) < _ROUGH  # type: ignore[assignment]
    counts = {"signals": extras.signals, "rough_signals": extras.rough_signals}
    readings: dict[str, Reading] = {name: (worst_signals, n) for name, n in counts.items() if n}
    if differentiate or extras.account:
        readings["gradient"] = (_gradient_and_start,)
    found = solved(problem, method, rtol, start, readings, sharpen, extras.history)
    signals: Any = {name: found.values.get(name) for name in counts}
    details = found.solution._details._replace(**signals)
    gradient = None
    if "gradient" in readings:
        data, zeta = found.values["gradient"]
        gradient = _pull_back(problem, data, found.factor)
        details = details._replace(sensitivity=gradient.factors if extras.sensitivity else None)
        if extras.account:
            account = Account(gradient.factors, zeta, problem.question.profile)  # type: ignore[arg-type]
            details = details._replace(account=account)
    return dataclasses.replace(found.solution, _details=details), gradient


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
