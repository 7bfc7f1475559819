"""A bound on each output at each of some times.

|δeⱼ(t)| is a terminal metric on the horizon [t0, t], so each entry is an ordinary problem with its
own multipliers. That is sound only for constraints that hold on every prefix of the horizon. Where
δe jumps at t, both sides are solved and the larger is returned.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from .._base import checks
from .._base.results import Status
from .._base.types import Scalar, Vector
from .._compiler.kernel import is_eager, scan
from .._compiler.members import as_unit
from .._compiler.tracing import split_moving
from .._linearize.linearize import System, is_discrete, read_and_linearize
from .._numerics.dense import select
from .._question.block import Uncertainty
from .._question.problem import Extent, Focus, Question, Terminal, require_prefixes
from .._question.sources import Box
from .._search.methods import CuttingPlane, Method
from .._search.ratio import applies_to
from .._uncertain.model import UncertainModel
from .asking import ask
from .caveats import warn_of
from .ends import Ends, assemble, ends_of, foci, next_start, require_on_horizon, require_whole_steps
from .exact import is_exact
from .full_size import needs_probe, with_full_size
from .plainer import or_plainer
from .posing import pose_any
from .proposing import sharing_a_basis
from .solution import Solution, status_of
from .solve import Extras, Problem, as_method, solve, unknown_start
from .task import measure
from .tube_passes import from_passes


def tube(
    system: System | UncertainModel,
    uncertainty: Uncertainty | None = None,
    ts: ArrayLike | None = None,
    *,
    disturbance: Extent = None,
    initial: Extent = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    probe: bool = True,
    relinearize: bool = False,
) -> Solution:
    """Bound each output at each of the times `ts`: |δe_j(ts[k])| ≤ `bound[k, j]`.

    Each entry is a terminal problem on [t0, ts[k]] with its own multipliers, result and gap.
    At a jump it covers both sides. Nothing is claimed between the times, which in discrete
    time are numbers of steps. The other arguments are those of `worst_case`. For an
    `UncertainModel` the call is `tube(model, ts)`.
    """
    if isinstance(system, UncertainModel) and ts is None:
        uncertainty, ts = None, uncertainty
    posed = pose_any(
        system, uncertainty, metric=Terminal(), disturbance=disturbance, initial=initial,
        segments=segments, relinearize=relinearize,
    )  # fmt: skip
    system, question = posed.system, posed.question
    if ts is None:
        raise TypeError("`tube` needs the times `ts`.")
    require_prefixes(question, "A tube")
    times, tolerance = checks.as_times("ts", ts, minimum=1), checks.as_rtol(rtol)
    require_on_horizon(times, system.t0, system.t1)
    if is_discrete(system):
        require_whole_steps(times)
    search = as_method(method)
    if posed.directory is not None:
        posed = posed._replace(kind="tube")
        return ask(posed, search, tolerance, relinearize=relinearize, probe=probe, ts=times)
    model, ltv = read_and_linearize(system, tolerance)
    plant = ltv._plant
    ends = ends_of(plant, times)

    def entries(asked: Question, rtol: Scalar) -> Solution:
        return assemble(_entries(Problem(plant, asked), ends, search, rtol), ends)

    if isinstance(question.disturbance, Box) and is_exact(question, True) and method is None:
        task = posed._replace(system=ltv, kind="tube").task(search, tolerance, times)
        solution = _or_searched(measure(task), tolerance, partial(entries, question))
    else:
        solution = or_plainer(entries(question, tolerance), question, tolerance, entries)
    if probe and needs_probe(model):
        solution = with_full_size(solution, model, ltv, question, ts=times)
    if not checks.is_traced(caveats := solution._details.fault.caveats):
        warn_of(caveats, stacklevel=2)
    return solution


def _or_searched(exact: Solution, rtol: Scalar, search: Callable[[Scalar], Solution]) -> Solution:
    """A search has room for more steps, so it takes the entries for which those ran out."""
    exact = dataclasses.replace(exact, _details=exact._details._replace(account=None))
    failed = status_of(exact) == Status.integration_failed
    if not checks.is_traced(failed) and not failed.any():
        return exact
    # A search with an `rtol` of NaN ends at once.
    found = search(jnp.where(failed.any(), rtol, jnp.nan))
    return jax.vmap(jax.vmap(select))(failed, found, exact)


@jax.custom_jvp
def _entries(problem: Problem, ends: Ends, method: Method, rtol: Scalar) -> Solution:
    """In the order of `foci`."""
    if not (isinstance(method, CuttingPlane) and applies_to(problem.plant, problem.question)):
        return _in_turn(problem, ends, method, rtol)
    found = from_passes(problem, ends, rtol)
    rest = partial(_in_turn, problem, ends, method, rtol, found)
    if not is_eager(found):  # As a unit, or `vmap` would search for every entry.
        return as_unit(rest)
    return rest() if np.any(np.asarray(status_of(found)) == Status.running) else found


@partial(_entries.defjvp, symbolic_zeros=True)
def _entries_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """A derivative needs the signals of each entry's own search."""
    with_moving, (values, moved) = split_moving(primals, tangents)
    return jax.jvp(lambda given: _in_turn(*with_moving(given)), (values,), (moved,))


@sharing_a_basis()
def _in_turn(
    problem: Problem, ends: Ends, method: Method, rtol: Scalar, found: Solution | None = None
) -> Solution:
    """A search for each entry that is not yet `found`, from the multipliers of the one before."""
    traced = not is_eager(problem, ends, method, rtol)

    def entry(start: Vector, given: tuple[Focus, Solution | None]) -> tuple[Vector, Solution]:
        focus, known = given
        search = partial(solve, Extras(), problem._replace(focus=focus), method, rtol, start)
        if known is None:
            solution = search()
        elif traced:
            solution = lax.cond(status_of(known) == Status.running, search, lambda: known)
        else:
            solution = search() if status_of(known) == Status.running else known
        return next_start(start, focus.end, solution._details.multipliers), solution

    # Under reverse mode, solve each entry again instead of keeping a gradient for each.
    visit = jax.checkpoint(entry) if traced else entry
    given = foci(ends, problem.plant.sizes.e)
    return scan(visit, unknown_start(problem), (given, found), traced)[1]
