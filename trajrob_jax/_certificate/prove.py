"""From a model and the multipliers of its linear problem to its tube and its bound.

A round carries the sets across the horizon, in several lanes of multipliers at once. Each lane then
bounds the metric, and so does the tube itself, through the integral of its squared width. All of
these are valid, so the least is taken, and likewise over the rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Cause, Status, first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._enclosure.forms import times
from .._family.family import Family, System
from .._family.structure import fault_of
from .._linearize.nominal import table_at
from .._model.traced import TracedModel
from .._numerics.dense import pick, select
from .._question.problem import Question
from . import ellipsoids
from .ellipsoids import Ellipsoid
from .lanes import Lanes
from .march import CELLS, Tube, march
from .profile import Profile
from .remainder import Passage, Remainder, has_bounded_inputs
from .sets import Sets, Task, Trajectory, pushes
from .zonotope import Zonotope, count_windows

# For the errors that are not estimated: rounding, and the interpolation within a step.
_INFLATION = 1 + 1e-5
# Another round is made only while this factor is still to be had.
_WORTH = 1.01
# Each takes as long as the first, and gains less than the one before.
_MOST_ROUNDS = 3


class Linear(NamedTuple):
    """What the linear problem tells. It only steers."""

    bound: Scalar
    multipliers: Vector
    guess: Vector
    profile: Profile


class Proof(NamedTuple):
    bound: Scalar
    status: Index
    reached: Scalar
    # A bound on |δe| for each cell of time, and then at the end.
    widths: Array


class _View(NamedTuple):
    system: System
    remainder: Remainder
    box: Vector
    # Bounds on |δe|, on the part of that which is not linear in δx, and on the reference's offset.
    outputs: Vector
    rest: Vector
    offset: Vector


def _look(
    task: Task, sets: Sets, t: Scalar, x: Vector, table: Matrix, past: Vector, final: bool = False
) -> _View:
    """What the sets show at one instant. `past` bounds the sum of v² in discrete time."""
    n_x, system, model = len(x), task.family.system(table), task.model
    box, is_start = sets.extent(jnp.eye(n_x)), t == model.t0
    at = Passage.instant(t, x, task.nominal.errors_at(t)[0] * ~is_start)
    found = task.remainder(at, box, past, task.state.locate(t), final)
    rest, offset = pushes(system, found, box)[n_x:], jnp.zeros(model.sizes.e)
    if (other := task.reference) is not None:
        # From the model, since a fitted e has only its limits at the two ends.
        states = jnp.stack([x, jnp.where(is_start, other.x0, other.state(t))])
        own, others = lax.map(lambda state: model.evaluate(t, model.point(state))[0][2], states)
        errors = at.error + other.errors_at(t)[0] * ~is_start
        offset = jnp.abs(own - others) + jnp.abs(system.E[:, :n_x]) @ errors
    return _View(system, found, box, sets.extent(system.E[:, :n_x]) + rest, rest, offset)


def _look_at_the_ends(task: Task, first: Sets, last: Sets, past: Vector) -> tuple[_View, _View]:
    """At t0 itself, before any event; and at t1."""
    model = task.model

    def look(row: tuple[Sets, Scalar, Vector, Vector]) -> _View:
        sets, t, x, past = row
        view = _look(task, sets, t, x, table_at(model, t, x, None)[0], past, True)
        return view._replace(remainder=view.remainder._replace(curved=None))  # type: ignore[arg-type]

    rows = (first, model.t0, model.x0, 0 * past), (last, model.t1, task.state(model.t1), past)
    views = lax.map(look, jax.tree.map(lambda *both: jnp.stack(both), *rows))
    return jax.tree.map(lambda x: x[0], views), jax.tree.map(lambda x: x[1], views)


def _failure(now: _View) -> Index:
    """Why the proof ends at this instant, or `running`."""
    found = now.remainder
    return first_status(
        (~jnp.isfinite(now.box).all(), Status.tube_escaped),
        (found.is_finite, Status.running),
        (found.needs_bounded_input, Status.not_affine),
        default=Status.not_enclosed,
    )


def _steps(task: Task, start: Tube) -> tuple[Tube, Vector]:
    """The tube of a `DiscreteModel`, and a bound on the sum of v²."""
    steps, idle = task.model.steps or 0, task.unreached
    per_window = -(-steps // count_windows(task.model.sizes.x))

    def advance(state: tuple[Tube, Vector]) -> tuple[Tube, Vector]:
        tube, past = state
        k = tube.reached.astype(int)
        x, table = (
            pick(signal.coefficients, k)[0] for signal in (task.state, task.family.plant.table)
        )
        now = _look(task, tube.sets, tube.reached, x, table, past)
        sets = tube.sets.leaped(task, now.system, now.remainder, now.box, tube.reached, idle)
        status = _failure(now)
        if sets.zonotope is not None:
            sets = sets._replace(
                zonotope=sets.zonotope.closed((k + 1) % per_window == 0, k // per_window)
            )
        good = status == Status.running
        status = first_status((good & (k + 1 == steps), Status.successful), default=status)
        tube = tube.with_outputs(k, jnp.ones(()), now.outputs, now.offset)
        tube = tube._replace(sets=sets, reached=tube.reached + good, status=status)
        return tube, past + now.remainder.v**2

    first = start, jnp.zeros(task.model.sizes.v)
    return lax.while_loop(lambda state: state[0].status == Status.running, advance, first)


def _bounds(task: Task, tube: Tube, end: _View) -> Vector:
    """From each lane, and last from the tube itself."""
    family = task.family

    def norm(running: Vector, terminal: Vector) -> Scalar:
        squares = times(family.running, running), times(family.terminal, terminal**2)
        return jnp.sqrt(squares[0].sum() + squares[1].sum())

    outputs = jnp.sqrt(family.terminal)[:, None] * end.system.E[:, : family.n]
    squares = jax.vmap(ellipsoids.metric, (0, 0, None, None))(
        tube.sets.lanes, task.lanes, outputs, (family.running > 0).any()
    )
    by_lanes = jnp.sqrt(squares) + norm(tube.offset_energy, end.rest + end.offset)
    bounds = jnp.append(by_lanes, norm(tube.energy, end.outputs + end.offset))
    return jnp.where(jnp.isnan(bounds), jnp.inf, bounds)


def is_misread(family: Family) -> Flag:
    """Whether the table is not that of the program, for a source of this question.

    A kink or a jump that the nominal sits on is no obstacle: the enclosure covers it.
    """
    fault = fault_of(family)
    return fault.finding.failed & (
        (fault.cause == Cause.derivative) | (fault.cause == Cause.other_branch)
    )


def _round(task: Task, first: Ellipsoid) -> tuple[Proof, Vector]:
    """One pass over the horizon, and each lane's bound."""
    model, plant, (n_x, _, _, n_v, n_e) = task.model, task.family.plant, task.model.sizes
    bounded = has_bounded_inputs(task.question, plant.discrete)
    status = first_status(
        (plant.fault.status != Status.successful, plant.fault.status),
        (is_misread(task.family), Status.not_differentiable),
        (task.family.valid, Status.running),
        default=Status.invalid_input,
    )
    cells = model.steps or CELLS
    start = Tube(
        sets=Sets(first, Zonotope.initial(task.question, n_x) if bounded else None),
        reached=model.t0,
        status=status,
        widths=jnp.zeros((cells, n_e)),
        energy=jnp.zeros(n_e),
        offset_energy=jnp.zeros(n_e),
    )
    tube, past = _steps(task, start) if model.steps else (march(task, start), jnp.zeros(n_v))
    opening, end = _look_at_the_ends(task, start.sets, tube.sets, past)
    if not model.steps:  # The first cell covers t0 itself too.
        at_t0 = jnp.where(
            _failure(opening) == Status.running, opening.outputs + opening.offset, jnp.inf
        )
        tube = tube._replace(widths=tube.widths.at[0].max(at_t0))
    bounds, failure = _bounds(task, tube, end), _failure(end)
    whole = tube.status == Status.successful
    status = first_status(
        (~whole, tube.status),
        (failure != Status.running, failure),
        (jnp.isfinite(bounds.min()), Status.successful),
        default=Status.tube_escaped,
    )
    passed = whole | (
        model.t0 + model.span.length * np.arange(1, cells + 1) / cells <= tube.reached
    )
    proved = jnp.append(passed, whole & (failure == Status.running))[:, None]
    widths = jnp.concatenate([tube.widths, (end.outputs + end.offset)[None]])
    widths = jnp.where(proved & ~jnp.isnan(widths), _INFLATION * widths, jnp.inf)
    bound = jnp.where(status == Status.successful, _INFLATION * bounds.min(), jnp.inf)
    return Proof(bound, status, tube.reached, widths), bounds[:-1]


class _Rounds(NamedTuple):
    proof: Proof
    # The multipliers of the next round, and the best so far.
    multipliers: Matrix
    best: Vector
    done: Index
    promising: Flag


@kernel
def prove(
    model: TracedModel,
    family: Family,
    question: Question,
    linear: Linear,
    nominal: tuple[Trajectory, Trajectory | None],
) -> Proof:
    """`nominal` is the trajectory and any reference.

    Later rounds try multipliers near the best so far.
    """
    choice = Lanes(family, question, linear.multipliers, linear.guess)

    def advance(state: _Rounds) -> _Rounds:
        lanes, first = choice.start(state.multipliers)
        found, bounds = _round(
            Task(model, family, question, lanes, linear.profile, *nominal), first
        )
        better = (state.done == 0) | (found.bound < state.proof.bound)
        proof = select(better, found, state.proof)
        proof = proof._replace(widths=jnp.minimum(found.widths, state.proof.widths))
        best = jnp.where(better, pick(state.multipliers, jnp.argmin(bounds)), state.best)
        promising = (family.running > 0).any() & (_INFLATION * bounds.min() <= proof.bound)
        promising &= (proof.bound > _WORTH * linear.bound) & (
            _WORTH * proof.bound < state.proof.bound
        )
        return _Rounds(proof, choice.toward(best), best, state.done + 1, promising)

    infinite = jnp.full((), jnp.inf, float)
    widths = jnp.full(((model.steps or CELLS) + 1, model.sizes.e), infinite)
    nothing = Proof(infinite, first_status(default=Status.running), model.t0, widths)
    start = _Rounds(nothing, choice.first, choice.first[0], jnp.zeros((), int), jnp.array(True))
    return lax.while_loop(lambda s: s.promising & (s.done < _MOST_ROUNDS), advance, start).proof
