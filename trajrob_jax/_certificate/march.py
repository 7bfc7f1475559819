"""The tube of a model in continuous time, step by step.

A step guesses a box, encloses the remainder over that box and over the whole step, and
integrates the sets. If they stay inside the box, the true deviation cannot have left it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._base.results import Code, first_code
from .._base.types import TINY, Flag, Index, Scalar, Vector
from .._enclosure.forms import times
from .._enclosure.interval import Interval
from .._numerics.dense import diagonal, pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.fit import FITTING, NODES, ORDER
from .._ode.stepping import LOBATTO_NODES, Pace, take_step
from .._ode.timeline import Timeline
from .._program.run import signals_of
from . import ellipsoids
from .ellipsoids import Ellipsoid, Guess
from .remainder import Passage, Remainder
from .sets import Sets, Task, after_events, guess_from, pushes, smallest
from .zonotope import comparison, count_windows

CELLS = 2048
# Stops that are closer than this share of the horizon count as one.
NEAR = 1e-9
_TOLERANCE = 1e-7
_SHORTEST = 1e-7
_MOST_ATTEMPTS = 2**18
# From a cubic's coefficients to its Bernstein points, whose hull holds it.
_BERNSTEIN = np.array([[3, -3, 3, -3], [3, -1, -1, 3], [3, 1, -1, -3], [3, 3, 3, 3]]) / 3


class Tube(NamedTuple):
    """The sets at the time `reached`, and what they have shown up to then."""

    sets: Sets
    reached: Scalar
    code: Index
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
    terms, half = _local(task.state, start, end), (end - start) / 2
    rate = Interval(terms[1] / half, jnp.abs(terms[2:]).T @ np.arange(2, ORDER) / half)
    # Short of the ends, so that a switch in time on one of them is decided.
    inside = jnp.maximum(half - 2 * NEAR * task.model.span.length, 0.0)
    return Passage(start + half, inside, terms[0], jnp.abs(terms[1:]).sum(0), rate)


class _Attempt(NamedTuple):
    sets: Sets
    # The largest |δx| and |δe| over the step.
    box: Vector
    outputs: Vector
    # For each lane and then the zonotope: its error over that which is allowed.
    errors: Vector


def _attempt(
    task: Task, sets: Sets, found: Remainder, guess: Guess, box: Vector, ends: Vector, idle: Array
) -> _Attempt:
    family, table, (start, end), n_x = task.family, task.family.plant.table, ends, len(box)
    k, terms = task.state.locate(ends.mean()), _local(table, start, end)
    middle, further = family.system(terms[0]), ellipsoids.output_columns(family, found.curved)[0]
    covers = task.covers(middle, found, guess.box, guess, ends, idle)

    def reduced(t: Scalar) -> ellipsoids.Reduced:
        system = family.system(table.evaluated_once(k, t))
        return jax.vmap(partial(ellipsoids.reduce, system, further, family.running))(
            task.lanes, covers
        )

    # A lane whose Riccati equation is about to escape would only hold the others up.
    n, Q = family.n, reduced(ends.mean()).Q
    growth = (sets.lanes.P * (Q[:, :n, :n] - np.eye(n) * covers.cost[:, None, :n])).sum((1, 2))
    alive = growth < 3000 / task.model.span.length + 20 * family.plant.rate
    alive &= jax.vmap(ellipsoids.is_finite)(sets.lanes)
    residue = found.size(box)[:n_x]

    def field(t: Scalar, flat: Vector) -> Vector:
        lanes, *rest = unravel(flat)
        rates: list[Any] = [jax.vmap(ellipsoids.rate)(lanes, reduced(t))]
        if rest:
            F = family.system(table.evaluated_once(k, t)).F[:n_x]
            pushed = residue + times(jnp.abs(F[:, n + 1 :]), found.inputs).sum(1)
            rates += [F[:, :n_x] @ rest[0], comparison(F[:, :n_x]) @ rest[1] + pushed]
        return ravel_pytree(rates)[0]

    zonotope = sets.zonotope
    flat, unravel = ravel_pytree(
        [sets.lanes, *([] if zonotope is None else [jnp.eye(n_x), zonotope.box])]
    )
    step = take_step(field, start, end, flat, flat, jnp.asarray(_TOLERANCE), stiff=False)
    (lanes, *last), (error, *errors) = unravel(step.end), unravel(step.error)
    points, *through = jax.vmap(unravel)(_BERNSTEIN @ step.path(LOBATTO_NODES))

    rows = jnp.concatenate([np.eye(n_x, n), middle.E[:, :n]])
    squares = (jnp.einsum("ia,plab->plib", rows, points.P) * rows).sum(3).max(0)
    extents = jnp.abs(points.c @ rows.T).max(0)
    extents += jnp.sqrt(jnp.maximum(squares, 0.0) * jnp.maximum(points.s.max(0), 0.0)[:, None])
    extents = jnp.where(alive[:, None], extents, jnp.inf)
    ratios = jnp.where(alive, jax.vmap(_relative_error)(sets.lanes, lanes, error), 0.0)
    lanes = jax.vmap(select)(alive, jax.vmap(Ellipsoid.inflated)(lanes, error), _lost(lanes))
    if zonotope is not None:
        opening = zonotope
        own = jax.vmap(lambda flow, size: opening._replace(box=size).extent(rows[:, :n_x], flow))
        largest, slip = own(*through).max(0), errors[0] @ zonotope.extent(jnp.eye(n_x)) + errors[1]
        extents = jnp.concatenate([extents, largest[None]])
        # Far beyond the ellipsoids it is of no more use, and no longer sets the pace.
        counts = (largest[:n_x] <= 1e3 * smallest(extents)[:n_x]).any()
        ratios = jnp.append(ratios, jnp.where(counts, (slip / (largest[:n_x] + TINY)).max(), 0.0))
        zonotope = zonotope.mapped(last[0], last[1] + slip)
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
    pace: Pace
    misses: Index
    attempts: Index


def _with_events(task: Task, state: _State) -> _State:
    def apply() -> _State:
        sets, enclosed = after_events(task, state.tube.sets, state.tube.reached, state.x)
        code = first_code((enclosed, Code.running), default=Code.not_enclosed)
        box, tube = sets.extent(jnp.eye(len(state.x))), state.tube._replace(sets=sets, code=code)
        return state._replace(tube=tube, box=box, last_box=box, scouting=jnp.array(True))

    due = jnp.array([fires for fires, _ in task.model.due(state.tube.reached)]).any()
    return lax.cond(state.on_knot & due, apply, lambda: state)._replace(on_knot=jnp.array(False))


def _advance(task: Task, stops: Timeline, idle: Array, state: _State) -> _State:
    if task.model.timed:
        state = _with_events(task, state)
    tube, span, n_x = state.tube, task.model.span, len(state.x)
    t, near = tube.reached, NEAR * span.length
    cell = jnp.minimum(((t + near - span.t0) / span.length * CELLS).astype(int), CELLS - 1)
    k, edge = task.state.locate(t), span.t0 + span.length * (cell + 1) / CELLS
    knot, other = pick(task.state.ts, k + 1), jnp.minimum(edge, stops.next_break(t + near))
    end = state.pace.target(t, jnp.where(knot <= other + near, knot, other))

    found = task.remainder(_passage(task, t, end), state.box, jnp.zeros(task.model.sizes.v), k)
    used = found._replace(gains=jnp.where(state.scouting, 0.0, found.gains))
    tried = _attempt(task, tube.sets, used, state.guess, state.box, jnp.stack([t, end]), idle)
    # From rest, a relative error does not shrink with the step. The sets are inflated by it.
    short = (end - t) * (task.family.plant.rate + 3000 / span.length) < 0.05
    accurate, pace = state.pace.judge(end - t, tried.errors, jnp.ones(()))
    enclosed = state.scouting | found.is_finite
    sane = (accurate | short) & enclosed & jnp.isfinite(tried.box).all()
    accept = sane & ~state.scouting & (tried.box <= state.box).all() & (tube.code == Code.running)
    stuck = ~sane | (~accept & (state.misses >= 6 + n_x))
    stride = jnp.where(short & ~accurate, 1.5 * (end - t), pace.stride)
    stride = jnp.where(
        stuck, jnp.minimum(pace.stride, (end - t) / 2), jnp.where(accept, stride, state.pace.stride)
    )

    offset = jnp.zeros(task.model.sizes.e)
    if task.reference is not None:
        offset = jnp.abs(_local(task.output, t, end) - _local(task.reference, t, end)).sum(0)
    sets, per_window = tried.sets, CELLS // count_windows(n_x)
    if sets.zonotope is not None:
        closes = (end >= edge - near) & ((cell + 1) % per_window == 0) & (cell < CELLS - 1)
        sets = sets._replace(zonotope=sets.zonotope.closed(closes, cell // per_window))
    moved = tube._replace(sets=select(accept, sets, tube.sets), reached=jnp.where(accept, end, t))
    moved = moved.with_outputs(
        cell, end - t, *(jnp.where(accept, x, 0.0) for x in (tried.outputs, offset))
    )
    hopeless = stuck & (end - t < _SHORTEST * span.length)
    code = first_code(
        (tube.code != Code.running, tube.code),
        (accept & (end >= span.t1), Code.successful),
        (hopeless & ~enclosed & found.needs_bounded_input, Code.not_affine),
        (hopeless & ~enclosed, Code.not_enclosed),
        (hopeless, Code.tube_escaped),
        (state.attempts >= _MOST_ATTEMPTS + 4 * len(task.state.ts), Code.integration_failed),
        default=Code.running,
    )
    # The box is expected to go on growing as it has.
    trend = jnp.clip(tried.box / (state.last_box + TINY), 1.0, 2.0) ** 1.2
    box = tried.box * jnp.where(
        accept, 1.002 * trend, 1 + 0.002 * 3.0 ** jnp.minimum(state.misses, 6)
    )
    box = jnp.where(accept | state.scouting, box, jnp.maximum(box, state.box))
    ahead = guess_from(tried.sets.lanes)
    usable = sane & jnp.isfinite(ahead.box).all(1)
    return _State(
        tube=moved._replace(code=code),
        on_knot=accept & (end == knot),
        x=task.state.on_interval(k, knot),
        box=jnp.where(stuck, state.last_box, box),
        last_box=jnp.where(accept, tried.box, state.last_box),
        guess=jax.vmap(select)(usable, ahead, state.guess),
        scouting=stuck,
        pace=pace._replace(stride=jnp.minimum(stride, span.length / CELLS)),
        misses=jnp.where(accept | stuck, 0, state.misses + ~state.scouting),
        attempts=state.attempts + 1,
    )


def march(task: Task, start: Tube) -> Tube:
    model, zero = task.model, jnp.zeros((), int)
    signals = [*signals_of(model.flow), *([] if task.reference is None else [task.reference])]
    stops = Timeline.over(
        model.t0, model.t1, jnp.concatenate([np.zeros(0), *(x.ts for x in signals)])
    )
    box, yes = start.sets.extent(jnp.eye(model.sizes.x)), jnp.array(True)
    pace = Pace.start(model.span.length / CELLS)
    first = _State(
        start, yes, model.x0, box, box, guess_from(start.sets.lanes), yes, pace, zero, zero
    )
    advance = partial(_advance, task, stops, task.unreached)
    end = lax.while_loop(lambda state: state.tube.code == Code.running, advance, first)
    return end.tube
