"""A problem without blocks, solved with no search; and the rule for its derivative."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.checks import MIN_RTOL, is_traced
from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Scalar
from .._compiler.kernel import kernel
from .._compiler.tracing import no_tangent
from .._family.structure import fault_of
from .._numerics.dense import select
from .._question.problem import Question
from .._question.sources import Ranges
from .._response.adjoint import worst_output
from .._response.gram import worst_norm
from .._response.linear import Linear, Slopes, Worst
from .._response.march import Accuracy
from .._search.search import Outcome
from .account import Account
from .solution import Solution, status_of
from .solve import Problem, directional

# The tolerance of a step as a share of `rtol`, and its range. The errors of all steps are added.
_TOLERANCE_SHARE, _LOOSEST, _TIGHTEST = 1e-4, 1e-6, 1e-13
# Where they eat up the gap, the tolerance and the floor are multiplied by these.
_FIRST_FLOOR, _REFINEMENT, _LOWER_FLOOR, _ATTEMPTS = 1e-6, 1e-2, 1e-60, 3
# Keeps the second-order error finite where the value is near zero.
_MOST_ERROR_SHARE = 30.0
# Where the numbers are at hand, a path that overflows is made again with the most room.
_TRACED_ROOM, _MOST_ROOM = 2, 16


def is_exact(question: Question, is_scalar: bool) -> bool:
    """Whether its answer needs no multipliers. A scalar is one output at one time."""
    has_only_ranges = question.disturbance is None and isinstance(question.initial, Ranges | None)
    has_blocks = any(block._layout.m for block in question.blocks)
    return not has_blocks and question.noise is None and (is_scalar or has_only_ranges)


def linear_of(problem: Problem) -> Linear:
    return Linear.of(problem.plant, problem.posed(), problem.focus)


def _refined(
    problem: Problem, rtol: Scalar, go: Flag, is_scalar: bool, differentiate: bool, room: int
) -> Worst:
    linear, initial = dataclasses.replace(linear_of(problem), room=room), problem.question.initial
    first, blank = (
        jnp.minimum(_TOLERANCE_SHARE * rtol, _LOOSEST),
        Worst.blank(linear, differentiate),
    )
    if initial is None and problem.question.disturbance is None:
        return blank

    def attempt(state: tuple[Index, Worst]) -> tuple[Index, Worst]:
        count, last = state
        tolerance = jnp.maximum(first * _REFINEMENT**count, _TIGHTEST)
        accuracy = Accuracy(tolerance, _FIRST_FLOOR * _LOWER_FLOOR**count)
        if is_scalar:
            found = worst_output(linear, accuracy, differentiate)
        else:
            entries = initial.entries if isinstance(initial, Ranges) else ()
            found = worst_norm(linear, entries, rtol / 2, accuracy, differentiate)
        count = jnp.where(found.failed & (count > 0), _ATTEMPTS, count)
        return count + 1, select(count == _ATTEMPTS, last, found)

    def is_due(state: tuple[Index, Worst]) -> Flag:
        count, last = state
        is_rough = last.error > jnp.maximum(rtol / 4 * last.value, last.table_error)
        return go & ((count == 0) | ((count < _ATTEMPTS) & is_rough & ~last.failed))

    return lax.while_loop(is_due, attempt, (jnp.zeros((), int), blank))[1]


def _parts(question: Question, worst: Worst) -> Any:
    """In the order of `count_sizes`."""
    initial = worst.initial_parts.sum(keepdims=True)[: question.initial is not None]
    if isinstance(question.initial, Ranges):
        initial = worst.initial_parts[np.array(question.initial.entries)]
    return jnp.concatenate([np.zeros(len(question.blocks)), worst.disturbance_parts, initial])


@kernel
def _exact(
    problem: Problem, rtol: Scalar, is_scalar: bool, differentiate: bool, room: int
) -> tuple[Solution, Problem | None]:
    family = problem.family()
    fault = fault_of(family)
    refusal = first_status(
        (problem.plant.fault.finding.failed, problem.plant.fault.status),
        (~(family.valid & (rtol >= MIN_RTOL)), Status.invalid_input),
        default=fault.status,
    )
    worst = _refined(problem, rtol, refusal == Status.successful, is_scalar, differentiate, room)
    error = worst.error + worst.table_error
    upper = worst.value + error * (1 + jnp.minimum(error / (worst.value + TINY), _MOST_ERROR_SHARE))
    lower = jnp.maximum(worst.lower - error, 0.0)
    status = first_status(
        (refusal != Status.successful, refusal),
        (worst.unbounded, Status.infeasible),
        (worst.failed | ~jnp.isfinite(upper), Status.integration_failed),
        (upper > (1 + rtol) * lower, Status.tolerance_not_met),
        default=Status.successful,
    )
    found = (status == Status.successful) | (status == Status.tolerance_not_met)
    zero, multipliers = jnp.zeros((), int), jnp.full(family.m, jnp.nan, float)
    squares = jnp.where(found, upper**2, jnp.inf), jnp.where(found, lower**2, 0.0)
    solution = Solution._of(Outcome(*squares, multipliers, status, zero, zero, worst.steps), fault)
    details = solution._details._replace(
        account=Account(_parts(problem.question, worst), worst.zeta)
    )
    solution = dataclasses.replace(solution, _details=details)
    if worst.slopes is None:
        return solution, None
    (gradient,) = eqx.filter_vjp(lambda p: Slopes.of(linear_of(p)), problem)[1](worst.slopes)
    return solution, jax.tree.map(lambda x: jnp.where(found & (worst.value > 0), x, 0.0), gradient)


def _with_room(
    problem: Problem, rtol: Scalar, is_scalar: bool, differentiate: bool
) -> tuple[Solution, Problem | None]:
    if is_traced((problem, rtol)):
        return _exact(problem, rtol, is_scalar, differentiate, _TRACED_ROOM)
    found = _exact(problem, rtol, is_scalar, differentiate, 1)
    if np.asarray(status_of(found[0])) != Status.integration_failed:
        return found
    return _exact(problem, rtol, is_scalar, differentiate, _MOST_ROOM)


def solve_exactly(problem: Problem, rtol: Scalar, is_scalar: bool) -> Solution:
    if is_traced((problem, rtol)):
        return _solve(is_scalar, problem, rtol)
    return _with_room(problem, rtol, is_scalar, False)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(is_scalar: bool, problem: Problem, rtol: Scalar) -> Solution:
    return _with_room(problem, rtol, is_scalar, False)[0]


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(is_scalar: bool, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution, gradient = _with_room(*primals, is_scalar, True)  # type: ignore[call-arg]
    slope = directional(gradient, tangents[0])
    return solution, dataclasses.replace(no_tangent(solution), bound=slope)
