"""One problem, by the tightest way that applies to it, with its `Account`.

Without blocks the answer may be exact. With them, one output at one time still gets nearly the
exact effect of a peak, if the peak's multiplier λ(t) follows the right profile. At the best one,
the worst δd is at its peak throughout. So where that is ρ times its peak, λ is multiplied by ρ,
which promises to take λ·peak²·(1 − ρ)² off the rate of J.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import as_real, is_traced
from .._base.types import Flag, Index, Scalar, Vector
from .._compiler.kernel import best_of, differentiable, is_eager, kernel
from .._compiler.tracing import differentiated_as, held_still
from .._ltv.sizes import place
from .._numerics.dense import select
from .._question.problem import Question, count_sizes
from .._question.sources import Profile, count_disturbances
from .._response.profile import first_profile, normalised
from .._search.methods import CuttingPlane, Method
from .exact import is_exact, linear_of, solve_exactly
from .plainer import or_plainer
from .solution import Solution, raised
from .solve import Extras, Problem, run, solve, unknown_start

_ACCOUNT = Extras(account=True)
# Another profile is tried while it promises this share of the bound, or `rtol` if that is more.
_WORTHWHILE, _MOST_PROFILES = 3e-3, 4
# The worst signal tells little of a segment where it is far from its peak.
_MOST_CHANGE = 8.0
# As a share of the mean weight. Half of it is what the bound can lose by it.
_LEAST_WEIGHT = 3e-3


def needs_profile(question: Question, is_scalar: bool) -> bool:
    has_peaks = count_disturbances(question.disturbance)[0] > 0
    return is_scalar and has_peaks and not is_exact(question, is_scalar)


def with_profile(problem: Problem, profile: Profile | None) -> Problem:
    return problem._replace(question=dataclasses.replace(problem.question, profile=profile))


def solve_entry(
    problem: Problem,
    is_scalar: bool,
    method: Method,
    rtol: Scalar,
    start: Vector | None = None,
    samples: int | None = None,
) -> Solution:
    """A scalar is one output at one time. The problem's disturbance must be `Disturbances`.

    With `samples`, a search also returns its rough signals.
    """
    extras = _ACCOUNT._replace(rough_signals=samples)
    if is_exact(problem.question, is_scalar):
        return solve_exactly(problem, rtol, is_scalar)
    problem = problem._replace(factors=as_real("factors", np.ones(count_sizes(problem.question))))
    start = unknown_start(problem) if start is None else start
    if not needs_profile(problem.question, is_scalar):
        return _search(extras, problem, method, rtol, start)
    problem, direct = without_feedthrough(problem)
    solution = _with_best_profile(extras, *held_still((problem, method, rtol, start)))
    assert solution._details.account is not None
    problem = with_profile(problem, solution._details.account.profile)
    if is_traced(given := (problem, method, rtol, solution._details.multipliers)):
        bound = differentiated_as(lambda x: _search(extras, *x).bound, solution.bound, given)
        solution = dataclasses.replace(solution, bound=bound)
    return _with_feedthrough(solution, direct)


def _search(
    extras: Extras, problem: Problem, method: Method, rtol: Scalar, start: Vector
) -> Solution:
    if is_traced((problem, method, rtol, start)):
        return _or_plainer(solve(extras, problem, method, rtol, start), problem, rtol)
    return _or_plainer(run(problem, method, rtol, start, extras)[0], problem, rtol)


def _or_plainer(solution: Solution, problem: Problem, rtol: Scalar) -> Solution:
    def ask(question: Question, rtol: Scalar) -> Solution:
        plainer = problem._replace(question=question)
        return solve(_ACCOUNT, plainer, CuttingPlane(), rtol, unknown_start(plainer))

    return or_plainer(solution, problem.question, rtol, ask)


@differentiable
def without_feedthrough(problem: Problem) -> tuple[Problem, Vector]:
    """The problem without the peaks' way straight to the output, and what each size adds by it.

    In continuous time the last instant is free of all the others, and no multiplier bounds it.
    """
    plant, linear = problem.plant, linear_of(problem)
    peaks, first = linear.disturbances.peaks * (not plant.discrete), linear.d_columns.start
    direct = jnp.abs(linear.output_row[first : first + peaks]) * linear.disturbances.sizes[:peaks]
    kept = np.ones(plant.magnitude.shape)
    kept[place(plant.sizes, "Ded")[0], first : first + peaks] = 0
    table = dataclasses.replace(plant.table, coefficients=plant.table.coefficients * kept)
    plant = dataclasses.replace(plant, table=table, magnitude=plant.magnitude * kept)
    before = len(problem.question.blocks)
    after = count_sizes(problem.question) - before - peaks
    return problem._replace(plant=plant), jnp.pad(direct, (before, after))


@jax.jit
def _with_feedthrough(solution: Solution, direct: Vector) -> Solution:
    assert solution._details.account is not None
    parts = solution._details.account.parts + jax.lax.stop_gradient(direct)
    return raised(solution._with_account(parts=parts), direct.sum())


@kernel
def _first_profile(problem: Problem) -> Profile:
    linear = linear_of(problem)
    is_sound = ~problem.plant.fault.finding.failed & (linear.end <= problem.plant.t1)
    return first_profile(
        dataclasses.replace(linear, end=jnp.where(is_sound, linear.end, problem.plant.t0))
    )


class _Plan(NamedTuple):
    profile: Profile
    start: Vector
    used: Index
    rtol: Scalar


class _Tried(NamedTuple):
    solution: Solution
    # ∂bound/∂weights, and size·∂bound/∂size for each peak.
    slopes: Any
    parts: Vector


@jax.jit
def _judge(plan: _Plan, best: _Tried, tried: _Tried) -> tuple[_Plan, _Tried, Flag]:
    shares, weights = plan.profile
    # What the multiplier of a peak costs on a segment, for each unit of its weight.
    prices = jnp.outer(tried.parts / (2 * weights @ jnp.diff(shares)), jnp.diff(shares))
    used = jnp.sqrt(jnp.maximum(1 - jnp.where(prices > 0, tried.slopes / prices, 0.0), 0.0))
    used = jnp.clip(used, 1 / _MOST_CHANGE, _MOST_CHANGE)
    promise = jnp.sum(prices * weights * (1 - used) ** 2) / tried.solution.bound
    is_better = (plan.used == 0) | (tried.solution.bound < best.solution.bound)
    again = is_better & (promise > jnp.maximum(_WORTHWHILE, plan.rtol))
    profile = normalised(Profile(shares, weights * used), _LEAST_WEIGHT)
    plan = _Plan(profile, tried.solution._details.multipliers, plan.used + 1, plan.rtol)
    return plan, select(is_better, tried, best), again & (plan.used < _MOST_PROFILES)


def _with_best_profile(
    extras: Extras, problem: Problem, method: Method, rtol: Scalar, start: Vector
) -> Solution:
    first, peaks = len(problem.question.blocks), count_disturbances(problem.question.disturbance)[0]

    def trial(plan: _Plan) -> _Tried:
        found: Any = run(with_profile(problem, plan.profile), method, rtol, plan.start, extras)
        solution, gradient = found
        return _Tried(
            solution, gradient.question.profile.weights, gradient.factors[first : first + peaks]
        )

    plan = _Plan(_first_profile(problem), start, np.zeros((), int), rtol)  # type: ignore[arg-type]
    best: Any = best_of(trial, _judge, plan, not is_eager(problem, method, rtol, start))[1].solution
    return _or_plainer(best, with_profile(problem, best._details.account.profile), rtol)
