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
from .._riccati.sensitivity import FamilyData, SizeData, gradient_in_sizes, gradient_of
from .._riccati.signals import worst_signals
from .._search.bundle import keeps_moments
from .._search.memory import blank_memory
from .._search.methods import CuttingPlane, Method
from .._search.search import SearchSetup, search
from .._subspace.proposal import Proposal
from .account import Account
from .proposing import Reading, blank_signals, proposed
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


def _sizes_and_start(family: Family, mixture: Mixture, _: Replay) -> tuple[SizeData, Vector]:
    return gradient_in_sizes(family, mixture), mixture.zeta


def _energies_tell_the_shares(question: Question, family: Family) -> bool:
    """Otherwise a size moves a filter or a covariance, and the whole signals are needed."""
    is_plain = all(block._scales_only_forms for block in question.blocks)
    return is_plain and question.noise is None and keeps_moments(family)


@kernel
def _pull_back(problem: Problem, gradient: FamilyData | SizeData, factor: Scalar) -> Problem:
    """From a gradient in the family's data to one in the problem that it was lowered from.

    With a `factor` of zero it is exactly zero, so that no NaN reaches the rest of a batch.
    One in the sizes leaves the plant out.
    """

    def data(given: Problem) -> FamilyData | SizeData:
        whole = FamilyData.of(given._replace(plant=given.plant or problem.plant).family())
        return type(gradient)(*(getattr(whole, name) for name in gradient._fields))

    moving = problem._replace(plant=None) if isinstance(gradient, SizeData) else problem  # type: ignore[arg-type]
    (moved,) = eqx.filter_vjp(data, moving)[1](gradient)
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
    # The bound's derivative in J.
    factor: Scalar
    # The value of each reading, for the worst case that proves the gap.
    values: dict[str, Any]


@jax.jit
def _of_the_proof(mixture: Mixture, by_cuts: Any, by_subspace: Any) -> Any:
    """Cuts that have no weight have proved nothing."""
    return select(mixture.weights.any(), by_cuts, by_subspace)


def solved(
    family: Family,
    setup: SearchSetup,
    method: Method,
    rtol: Scalar,
    readings: dict[str, Reading],
    sharpen: Any = np.False_,
    history: bool = False,
) -> Solved:
    _, proposal, own = proposed(family, setup, None if history else method, rtol, sharpen, readings)

    def go_on(memory: Vector, patience: Any) -> Searched:
        return _search(memory, family, setup, proposal, method, rtol, sharpen, history, patience)

    is_now = is_eager(setup, proposal, method, rtol, sharpen)
    _, solution, mixture, factor, _ = to_the_end(go_on, blank_memory(family), is_now)
    values = {name: _read(family, setup.scales, mixture, one) for name, one in readings.items()}
    return Solved(solution, factor, _of_the_proof(mixture, values, own) if own else values)


class Memories(NamedTuple):
    """What one of a series of like problems leaves for the next."""

    signals: Vector
    cuts: Vector

    @classmethod
    def blank(cls, family: Family) -> "Memories":
        return cls(blank_signals(family), blank_memory(family))


def follow_on(
    memories: Memories, family: Family, setup: SearchSetup, method: Method, rtol: Scalar
) -> tuple[Memories, Searched]:
    """It has no derivative."""
    no: Any = np.False_
    signals, proposal, _ = proposed(family, setup, method, rtol, no, {}, memories.signals)
    found = _search(memories.cuts, family, setup, proposal, method, rtol, no, False, ENDLESS)  # type: ignore[arg-type]
    return Memories(signals, found.memory), found


def run(
    problem: Problem,
    method: Method,
    rtol: Scalar,
    start: Vector,
    extras: Extras = Extras(),  # noqa: B008
    differentiate: bool = False,
) -> tuple[Solution, Problem | None]:
    """The solution and its gradient. Unless `differentiate`, that may be in the sizes alone."""
    family, setup = set_up(problem, start)
    sharpen = np.bool_(differentiate or extras.sensitivity or bool(extras.signals))
    if extras.account and not sharpen:
        sharpen = rtol < _ROUGH if is_traced(rtol) else np.asarray(rtol) < _ROUGH  # type: ignore[assignment]
    counts = {"signals": extras.signals, "rough_signals": extras.rough_signals}
    readings: dict[str, Reading] = {name: (worst_signals, n) for name, n in counts.items() if n}
    if differentiate or extras.sensitivity or extras.account:
        is_whole = differentiate or not _energies_tell_the_shares(problem.question, family)
        readings["gradient"] = (_gradient_and_start if is_whole else _sizes_and_start,)
    found = solved(family, setup, method, rtol, readings, sharpen, extras.history)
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
