"""The tube of a model in continuous time, step by step.

A step guesses a box, encloses the remainder over that box and over the whole step, and integrates
the sets. If they stay inside the box, the true deviation cannot have left it: up to the first time
that it did, the enclosure would be valid, and so would hold it inside. Otherwise the step is tried
again, with a larger box or a shorter length. So the rules for guessing affect only the tightness
and the time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._enclosure.forms import times
from .._enclosure.interval import Interval
from .._numerics.dense import diagonal, growth_rate, pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.fit import FITTING, NODES, ORDER
from .._ode.stepping import LOBATTO_NODES, StepControl, take_step
from .._ode.timeline import Timeline
from .._program.run import signals_of
from .._riccati.equation import Reduced
from . import ellipsoids
from .ellipsoids import Ellipsoid, Guess, RemainderBound
from .remainder import Passage, Remainder
from .sets import Sets, Task, after_events, guess_from, pushes, smallest
from .zonotope import Zonotope, comparison, count_windows

# A certificate keeps one width for each of so many equal cells of the horizon.
CELLS = 2048
# Stops that are closer than this share of the horizon count as one.
NEAR = 1e-9
# Of each step. The estimated error is added to the sets.
_TOLERANCE = 1e-7
# A step that still fails at this share of the horizon has met an escape or a jump.
_SHORTEST = 1e-7
# Beyond four for each knot. It is a minute or two of work.
_MOST_ATTEMPTS = 2**18
# A lane escapes if P grows faster than this over the horizon, plus the second times the plant's
# fastest rate. Steps would then have to be shorter than a cell.
_ESCAPE_RATE, _ESCAPE_OVER_PLANT = 3000, 20
# A step below this share of the fastest of those times is kept whatever its relative error, and the
# next is longer by the factor.
_SHORT_STEP, _SHORT_STEP_GROWTH = 0.05, 1.5
# A zonotope this many times wider than the ellipsoids is of no more use.
_USELESS = 1e3
# The next box is the last times its growth to this power, so a little more than a straight line.
_TREND_POWER, _MOST_TREND = 1.2, 2.0
# It gets this share on top, and after each miss three times more, up to so many times.
_ROOM, _MISS_FACTOR, _MOST_MISSES = 0.002, 3.0, 6
# From a cubic's coefficients to its Bernstein points, whose hull holds it.
_BERNSTEIN = np.array([[3, -3, 3, -3], [3, -1, -1, 3], [3, 1, -1, -3], [3, 3, 3, 3]]) / 3


class Tube(NamedTuple):
    """The sets at the time `reached`, and what they have shown up to then."""

    sets: Sets
    reached: Scalar
    status: Index
    # For each cell of time, a bound on |δe|.
    widths: Array
    # For each entry of e, the integral of the square of that bound, and of the reference's offset.
    energy: Vector
    offset_energy: Vector

    def with_outputs(self, cell: Index, duration: Scalar, own: Vector, offset: Vector) -> "Tube":
        return self._replace(
            widths=store(self.widths, cell, jnp.maximum(pick(self.widths, cell), own + offset)),
            energy=self.energy + duration * (own + offset) ** 2,
            offset_energy=self.offset_energy + duration * offset**2,
        )


def _local(signal: Piecewise, start: Scalar, end: Scalar) -> Array:
    """The coefficients of the signal over a span that lies in one of its intervals."""
    k = signal.locate((start + end) / 2)
    values = jax.vmap(partial(signal.on_interval, k))(start + (end - start) * NODES)
    change = jnp.tensordot(FITTING, values - values[0], 1)
    return jnp.concatenate([change[:1] + values[:1], change[1:]])


def _passage(task: Task, start: Scalar, end: Scalar) -> Passage:
    """The nominal over a step, as the enclosure takes it."""
    terms, half = _local(task.state, start, end), (end - start) / 2
    rate = Interval(terms[1] / half, jnp.abs(terms[2:]).T @ np.arange(2, ORDER) / half)
    # Short of the ends, so that a switch in time on one of them is decided.
    inside = jnp.maximum(half - 2 * NEAR * task.model.span.length, 0.0)
    error = task.nominal.errors_at(start + half)[0]
    return Passage(start + half, inside, terms[0], jnp.abs(terms[1:]).sum(0), rate, error)


class _Attempt(NamedTuple):
    sets: Sets
    # The largest |δx| and |δe| over the step.
    box: Vector
    outputs: Vector
    # For each lane and then the zonotope: its error over that which is allowed.
    errors: Vector


def _lane_extents(points: Ellipsoid, rows: Matrix) -> Matrix:
    """For each lane, the largest |rows·ξ| over a step with these Bernstein points."""
    squares = (jnp.einsum("ia,plab->plib", rows, points.P) * rows).sum(3).max(0)
    squares = jnp.maximum(squares, 0.0) + points.rounding(rows).max(0)
    radii = jnp.sqrt(squares * jnp.maximum(points.s.max(0), 0.0)[:, None])
    return jnp.abs(points.c @ rows.T).max(0) + radii


class _Integrated(NamedTuple):
    """Each is a list: the lanes, and with a zonotope its flow matrix and its box."""

    end: list[Any]
    error: list[Any]
    # The Bernstein points of the step, whose hull holds it at every time.
    points: list[Any]
    # For each lane, whether it is still of use.
    alive: Array


def _integrate(
    task: Task,
    sets: Sets,
    found: Remainder,
    remainder_bounds: RemainderBound,
    box: Vector,
    ends: Vector,
) -> _Integrated:
    """One step of the forward Riccati equation in each lane, and of the zonotope."""
    family, table, n, n_x = task.family, task.family.plant.table, task.family.n, len(box)
    k, further = task.state.locate(ends.mean()), ellipsoids.output_columns(family, found.curved)[0]
    residue = found.size(box)[:n_x]

    def reduced(t: Scalar) -> Reduced:
        system = family.system(table.evaluated_once(k, t))
        one = partial(ellipsoids.reduce, system, further, family.running)
        return jax.vmap(one)(task.lanes, remainder_bounds)

    def field(t: Scalar, flat: Vector) -> Vector:
        lanes, *rest = unravel(flat)
        rates: list[Any] = [jax.vmap(ellipsoids.rate)(lanes, reduced(t))]
        if rest:
            F = family.system(table.evaluated_once(k, t)).F[:n_x]
            pushed = residue + times(jnp.abs(F[:, n + 1 :]), found.inputs).sum(1)
            rates += [F[:, :n_x] @ rest[0], comparison(F[:, :n_x]) @ rest[1] + pushed]
        return ravel_pytree(rates)[0]

    # A lane whose Riccati equation is about to escape would only hold the others up.
    Q = reduced(ends.mean()).Q[:, :n, :n] - np.eye(n) * remainder_bounds.cost[:, None, :n]
    fastest = _ESCAPE_RATE / task.model.span.length + _ESCAPE_OVER_PLANT * family.plant.rate
    alive = ((sets.lanes.P * Q).sum((1, 2)) < fastest) & jax.vmap(ellipsoids.is_finite)(sets.lanes)

    of_zonotope = [] if sets.zonotope is None else [jnp.eye(n_x), sets.zonotope.box]
    flat, unravel = ravel_pytree([sets.lanes, *of_zonotope])
    step = take_step(field, ends[0], ends[1], flat, flat, jnp.asarray(_TOLERANCE), stiff=False)
    points = jax.vmap(unravel)(_BERNSTEIN @ step.path(LOBATTO_NODES))
    return _Integrated(unravel(step.end), unravel(step.error), points, alive)


def _step_zonotope(
    start: Zonotope, step: _Integrated, rows: Matrix
) -> tuple[Zonotope, Vector, Vector]:
    """The zonotope after the step, its largest |rows·δx| during it, and the step's error in δx."""
    _, flow, box = step.end
    _, flow_error, box_error = step.error
    extents = jax.vmap(lambda flow, box: start._replace(box=box).extent(rows, flow))(
        *step.points[1:]
    )
    error = flow_error @ start.extent(jnp.eye(len(box))) + box_error
    return start.mapped(flow, box + error), extents.max(0), error


def _attempt(
    task: Task, sets: Sets, found: Remainder, guess: Guess, box: Vector, ends: Vector, idle: Array
) -> _Attempt:
    """The sets after a step, if the deviation stays in `box`, where its remainder is `found`."""
    family, n, n_x = task.family, task.family.n, len(box)
    terms = _local(family.plant.table, ends[0], ends[1])
    middle = family.system(terms[0])
    remainder_bounds = task.remainder_bounds(middle, found, guess.box, guess, ends, idle)
    step = _integrate(task, sets, found, remainder_bounds, box, ends)
    lanes, error = step.end[0], step.error[0]

    rows = jnp.concatenate([np.eye(n_x, n), middle.E[:, :n]])
    extents = jnp.where(step.alive[:, None], _lane_extents(step.points[0], rows), jnp.inf)
    ratios = jnp.where(step.alive, jax.vmap(_relative_error)(sets.lanes, lanes, error), 0.0)
    lanes = jax.vmap(select)(step.alive, jax.vmap(Ellipsoid.inflated)(lanes, error), _lost(lanes))
    zonotope = sets.zonotope
    if zonotope is not None:
        zonotope, largest, slip = _step_zonotope(zonotope, step, rows[:, :n_x])
        extents = jnp.concatenate([extents, largest[None]])
        counts = (largest[:n_x] <= _USELESS * smallest(extents)[:n_x]).any()
        ratios = jnp.append(ratios, jnp.where(counts, (slip / (largest[:n_x] + TINY)).max(), 0.0))

    # The rows of e were taken at the middle. This is how far they swing over the step.
    extent, swing = smallest(extents), family.system(jnp.abs(terms[1:]).sum(0)).E
    widest = middle._replace(E=jnp.abs(middle.E) + swing)
    outputs = extent[n_x:] + swing[:, :n_x] @ box + pushes(widest, found, box)[n_x:]
    return _Attempt(Sets(lanes, zonotope), extent[:n_x], outputs, ratios / _TOLERANCE)


def _lost(lanes: Ellipsoid) -> Ellipsoid:
    return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), lanes)


def _relative_error(before: Ellipsoid, after: Ellipsoid, error: Ellipsoid) -> Scalar:
    roots = jnp.sqrt(jnp.maximum(jnp.abs(diagonal(before.P)), jnp.abs(diagonal(after.P))))
    s = jnp.maximum(jnp.abs(before.s), jnp.abs(after.s))
    sizes = Ellipsoid(jnp.outer(roots, roots), roots * jnp.sqrt(s) + jnp.abs(after.c), s)
    return jnp.stack([(a / (b + TINY)).max() for a, b in zip(error, sizes, strict=True)]).max()


class _State(NamedTuple):
    tube: Tube
    # Whether the time reached is a knot whose events are still to come, and the nominal there.
    on_knot: Flag
    x: Vector
    # The box to try, the last one that held, and each lane's own.
    box: Vector
    last_box: Vector
    guess: Guess
    # Whether the next attempt only looks ahead, without the remainder, to renew those.
    scouting: Flag
    control: StepControl
    misses: Index
    attempts: Index


def _with_events(task: Task, state: _State) -> _State:
    """The state after any events on the knot that it has reached."""

    def apply() -> _State:
        sets, enclosed = after_events(task, state.tube.sets, state.tube.reached, state.x)
        status = first_status((enclosed, Status.running), default=Status.not_enclosed)
        box, tube = (
            sets.extent(jnp.eye(len(state.x))),
            state.tube._replace(sets=sets, status=status),
        )
        return state._replace(tube=tube, box=box, last_box=box, scouting=jnp.array(True))

    due = jnp.array([fires for fires, _ in task.model.due(state.tube.reached)]).any()
    return lax.cond(state.on_knot & due, apply, lambda: state)._replace(on_knot=jnp.array(False))


class _Place(NamedTuple):
    """The next step: its cell, its interval of the nominal, and where each of the three ends."""

    cell: Index
    interval: Index
    edge: Scalar
    knot: Scalar
    end: Scalar


def _next_place(task: Task, stops: Timeline, state: _State) -> _Place:
    span, t = task.model.span, state.tube.reached
    near = NEAR * span.length
    cell = jnp.minimum(((t + near - span.t0) / span.length * CELLS).astype(int), CELLS - 1)
    k, edge = task.state.locate(t), span.t0 + span.length * (cell + 1) / CELLS
    knot, other = pick(task.state.ts, k + 1), jnp.minimum(edge, stops.next_break(t + near))
    end = state.control.target(t, jnp.where(knot <= other + near, knot, other))
    return _Place(cell, k, edge, knot, end)


def _extended(task: Task, tube: Tube, tried: _Attempt, place: _Place, accept: Flag) -> Tube:
    """The tube up to the end of the step, if that is accepted."""
    t, end, cell, sets = tube.reached, place.end, place.cell, tried.sets
    offset = jnp.zeros(task.model.sizes.e)
    if task.reference is not None:
        both = task.nominal, task.reference
        own, other = (_local(one.output, t, end) for one in both)
        offset = jnp.abs(own - other).sum(0) + sum(one.errors_at((t + end) / 2)[1] for one in both)
    if sets.zonotope is not None:
        per_window = CELLS // count_windows(task.model.sizes.x)
        at_edge = end >= place.edge - NEAR * task.model.span.length
        closes = at_edge & ((cell + 1) % per_window == 0) & (cell < CELLS - 1)
        sets = sets._replace(zonotope=sets.zonotope.closed(closes, cell // per_window))
    moved = tube._replace(sets=select(accept, sets, tube.sets), reached=jnp.where(accept, end, t))
    own, offset = (jnp.where(accept, width, 0.0) for width in (tried.outputs, offset))
    return moved.with_outputs(cell, end - t, own, offset)


def _next_box(state: _State, reached: Vector, accept: Flag) -> Vector:
    """The box to try, from the one that the sets `reached`."""
    trend = jnp.clip(reached / (state.last_box + TINY), 1.0, _MOST_TREND) ** _TREND_POWER
    after_miss = 1 + _ROOM * _MISS_FACTOR ** jnp.minimum(state.misses, _MOST_MISSES)
    box = reached * jnp.where(accept, (1 + _ROOM) * trend, after_miss)
    return jnp.where(accept | state.scouting, box, jnp.maximum(box, state.box))


def _advance(task: Task, stops: Timeline, idle: Array, state: _State) -> _State:
    if task.model.timed:
        state = _with_events(task, state)
    tube, span, sizes = state.tube, task.model.span, task.model.sizes
    place, t = _next_place(task, stops, state), tube.reached
    end, width = place.end, place.end - t
    found = task.remainder(_passage(task, t, end), state.box, jnp.zeros(sizes.v), place.interval)
    used = found._replace(gains=jnp.where(state.scouting, 0.0, found.gains))
    tried = _attempt(task, tube.sets, used, state.guess, state.box, jnp.stack([t, end]), idle)

    # From rest, a relative error does not shrink with the step. The sets are inflated by it.
    plant = task.family.plant
    rate = growth_rate(jnp.abs(_local(plant.table, t, end)[:, : sizes.x, : sizes.x]).sum(0))
    short = width * (jnp.maximum(rate, plant.rate) + _ESCAPE_RATE / span.length) < _SHORT_STEP
    accurate, control = state.control.judge(width, tried.errors, jnp.ones(()))
    enclosed = state.scouting | found.is_finite
    sane = (accurate | short) & enclosed & jnp.isfinite(tried.box).all()
    accept = (
        sane & ~state.scouting & (tried.box <= state.box).all() & (tube.status == Status.running)
    )
    # A miss may reach only one more state each time, so each state gets a further try.
    stuck = ~sane | (~accept & (state.misses >= _MOST_MISSES + sizes.x))
    stride = jnp.where(short & ~accurate, _SHORT_STEP_GROWTH * width, control.stride)
    stride = jnp.where(accept, stride, state.control.stride)
    stride = jnp.where(stuck, jnp.minimum(control.stride, width / 2), stride)

    hopeless = stuck & (width < _SHORTEST * span.length)
    status = first_status(
        (tube.status != Status.running, tube.status),
        (accept & (end >= span.t1), Status.successful),
        (hopeless & ~enclosed & found.needs_bounded_input, Status.not_affine),
        (hopeless & ~enclosed, Status.not_enclosed),
        (hopeless, Status.tube_escaped),
        (state.attempts >= _MOST_ATTEMPTS + 4 * len(task.state.ts), Status.integration_failed),
        default=Status.running,
    )
    ahead = guess_from(tried.sets.lanes)
    return _State(
        tube=_extended(task, tube, tried, place, accept)._replace(status=status),
        on_knot=accept & (end == place.knot),
        x=task.state.on_interval(place.interval, place.knot),
        box=jnp.where(stuck, state.last_box, _next_box(state, tried.box, accept)),
        last_box=jnp.where(accept, tried.box, state.last_box),
        guess=jax.vmap(select)(sane & jnp.isfinite(ahead.box).all(1), ahead, state.guess),
        scouting=stuck,
        control=control._replace(stride=jnp.minimum(stride, span.length / CELLS)),
        misses=jnp.where(accept | stuck, 0, state.misses + ~state.scouting),
        attempts=state.attempts + 1,
    )


def march(task: Task, start: Tube) -> Tube:
    """The tube from `start` to t1, or as far as it can be proved."""
    model, zero = task.model, jnp.zeros((), int)
    signals = [
        *signals_of(model.flow),
        *([] if task.reference is None else [task.reference.output]),
    ]
    stops = Timeline.over(
        model.t0, model.t1, jnp.concatenate([np.zeros(0), *(x.ts for x in signals)])
    )
    box = start.sets.extent(jnp.eye(model.sizes.x))
    first = _State(
        tube=start,
        on_knot=jnp.array(True),
        x=model.x0,
        box=box,
        last_box=box,
        guess=guess_from(start.sets.lanes),
        scouting=jnp.array(True),
        control=StepControl.start(model.span.length / CELLS),
        misses=zero,
        attempts=zero,
    )
    advance = partial(_advance, task, stops, task.unreached)
    end = lax.while_loop(lambda state: state.tube.status == Status.running, advance, first)
    return end.tube
