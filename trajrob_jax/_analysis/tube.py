"""A bound on each output at each of some times.

|δeⱼ(t)| is a terminal metric on the horizon [t0, t], so each entry is an ordinary problem with its
own multipliers. That is sound only for constraints that hold on every prefix of the horizon. Where
δe jumps at t, both sides are solved and the larger is returned.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.results import Status
from .._base.types import Scalar, Vector
from .._compiler.kernel import differentiable, is_eager, scan
from .._compiler.members import as_unit
from .._compiler.tracing import split_moving
from .._linearize.linearize import System, as_ltv, sizes_of
from .._ltv.plant import Plant
from .._numerics.dense import select
from .._question.block import Uncertainty
from .._question.problem import Extent, Focus, Question, Terminal, pose, require_prefixes
from .._search.methods import CuttingPlane, Method
from .._search.ratio import applies_to
from .caveats import warn_of
from .full_size import needs_probe, with_full_size
from .plainer import or_plainer
from .solution import Solution
from .solve import Extras, Problem, as_method, solve, unknown_start
from .tube_passes import Ends, foci, from_passes

# A jump within this share of the horizon of a time counts as being at that time. It is ten times
# the `gap` to which a crossing is located.
_NEAR = 1e-8
# A time may lie outside the horizon by this share of it, as the last of a `linspace` can.
_ROUNDING = 1e-12
# A change of the outputs' rows by this share between the two sides is a jump, and not a slope.
_JUMP = 1e-6


def tube(
    system: System,
    uncertainty: Uncertainty,
    ts: ArrayLike,
    *,
    disturbance: Extent = None,
    initial: Extent = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    probe: bool = True,
) -> Solution:
    """Bound each output at each of the times `ts`: |δe_j(ts[k])| ≤ `bound[k, j]`.

    Each entry is a terminal problem on [t0, ts[k]] with its own multipliers, result and gap.
    At a jump it covers both sides. Nothing is claimed between the times, which in discrete
    time are numbers of steps. The other arguments are those of `worst_case`.
    """
    question = pose(
        *sizes_of(system), uncertainty,
        metric=Terminal(), disturbance=disturbance, initial=initial, segments=segments,
    )  # fmt: skip
    require_prefixes(question, "A tube")
    times, tolerance = checks.as_times("ts", ts, minimum=1), checks.as_rtol(rtol)
    require_on_horizon(times, system.t0, system.t1)
    search, ltv = as_method(method), as_ltv(system, tolerance)
    plant = ltv._plant
    if plant.discrete:
        checks.require("ts", times, lambda t: t == np.round(t), "whole numbers of steps")
    ends = _ends(plant, times)

    def ask(asked: Question, rtol: Scalar) -> Solution:
        return _assemble(_entries(Problem(plant, asked), ends, search, rtol), ends)

    solution = or_plainer(ask(question, tolerance), question, tolerance, ask)
    if probe and needs_probe(system):
        solution = with_full_size(solution, system, ltv, question, ts=times)  # type: ignore[arg-type]
    if not checks.is_traced(caveats := solution._details.fault.caveats):
        warn_of(caveats, stacklevel=2)
    return solution


def require_on_horizon(ts: Array, t0: Any, t1: Any) -> None:
    if not checks.is_traced((t0, t1)):
        t0, t1 = float(t0), float(t1)
        slack = _ROUNDING * (t1 - t0)
        expected = f"within the horizon [{t0:g}, {t1:g}]"
        checks.require("ts", ts, lambda t: (t >= t0 - slack) & (t <= t1 + slack), expected)


@jax.custom_jvp
def _entries(problem: Problem, ends: Ends, method: Method, rtol: Scalar) -> Solution:
    """In the order of `foci`."""
    if not (isinstance(method, CuttingPlane) and applies_to(problem.plant, problem.question)):
        return _in_turn(problem, ends, method, rtol)
    found = from_passes(problem, ends, rtol)
    rest = partial(_in_turn, problem, ends, method, rtol, found)
    if not is_eager(found):  # As a unit, or `vmap` would search for every entry.
        return as_unit(rest)
    return rest() if np.any(np.asarray(_status(found)) == Status.running) else found


@partial(_entries.defjvp, symbolic_zeros=True)
def _entries_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """A derivative needs the signals of each entry's own search."""
    with_moving, (values, moved) = split_moving(primals, tangents)
    return jax.jvp(lambda given: _in_turn(*with_moving(given)), (values,), (moved,))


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
            solution = lax.cond(_status(known) == Status.running, search, lambda: known)
        else:
            solution = search() if _status(known) == Status.running else known
        return _next_start(start, focus.end, solution._details.multipliers), solution

    # Under reverse mode, solve each entry again instead of keeping a gradient for each.
    visit = jax.checkpoint(entry) if traced else entry
    given = foci(ends, problem.plant.sizes.e)
    return scan(visit, unknown_start(problem), (given, found), traced)[1]


def _status(solution: Solution) -> Array:
    return jax.tree.leaves(solution.result)[0]


@jax.jit
def _next_start(start: Vector, end: Scalar, multipliers: Vector) -> Vector:
    return lax.stop_gradient(jnp.where(jnp.isnan(end), start, multipliers))


@jax.jit
def _assemble(flat: Solution, ends: Ends) -> Solution:
    """By time and output, with the worse side of each."""

    def side(i: int) -> Solution:
        return jax.tree.map(
            lambda x: x.reshape(-1, *ends.shape, *x.shape[1:])[:, :, i].swapaxes(0, 1), flat
        )

    first, second = side(0), side(1)
    worse = ~jnp.isnan(ends[:, 1:]) & (second.bound > first.bound)
    return jax.vmap(jax.vmap(select))(worse, second, first)


@differentiable
def _ends(plant: Plant, ts: Vector) -> Ends:
    """Where each time's problems end: at the time itself, or on both sides of a jump there."""
    t0, t1 = plant.t0, plant.t1
    nearest = jnp.clip(ts, t0, t1)
    ts += lax.stop_gradient(
        jnp.where(jnp.abs(nearest - ts) <= _ROUNDING * (t1 - t0), nearest - ts, 0)
    )
    ends = jnp.stack([ts, jnp.full(len(ts), jnp.nan)], axis=1)
    if plant.discrete:
        ends = jnp.where(ends == jnp.round(ends), ends, jnp.nan)
    else:
        shifts = jnp.clip(ts[:, None] + _NEAR * (t1 - t0) * np.array([-1, 1]), t0, t1) - ts[:, None]
        sides = ts[:, None] + lax.stop_gradient(shifts)
        ends = jnp.where((_jumps_between(plant, sides) & (ts == nearest))[:, None], sides, ends)
    return ends


def _jumps_between(plant: Plant, sides: Array) -> Array:
    """For each pair of times, whether the outputs' matrices or the state jump between them."""
    plant, sides = lax.stop_gradient((plant, sides))
    before, after = plant.table(sides)[:, :, plant.sizes.x + plant.sizes.v :].swapaxes(0, 1)
    jumps = (jnp.abs(after - before) > _JUMP * jnp.abs(before)).any((1, 2))
    if plant.jumps is None:
        return jumps
    moves = (plant.jumps.matrices != np.eye(plant.sizes.x)).any((1, 2))
    passed = jnp.append(0, jnp.cumsum(moves))[jnp.searchsorted(plant.table.ts[:-1], sides)]
    return jumps | (passed[:, 1] > passed[:, 0])
