"""The probe across the knots: the user's model, integrated, against the jumps of the LTV.

Whatever makes a rate or a state jump leaves a knot in the mesh, whether or not it was recognised.
Knots that lie close together share a window, which reaches a little into the calm intervals on both
sides. From x̄ ± ε·δx at its start, and with a constant ±ε·(w, δd), the plain model is run to its
end, and

    (x±(end) − x(end))/ε     is compared with     ± the response of the LTV,

which holds every J in between. A difference that does not shrink with ε means that there is no
linearisation. One check so covers ties, an update that lands on a guard, and an event that was
missed. The windows are short, so a nominal that is unstable, chaotic or given as `about` is no
harder.

Every window in which things coincide is run. A lone crossing of a known guard has the saltation
matrix by a theorem, so only the first few of those are, and ever fewer after them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Cause, Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._ltv.findings import Finding
from .._ltv.sizes import place
from .._numerics.dense import growth_rate, pick, select, store
from .._ode.crossings import pseudo_random
from .._ode.timeline import Timeline
from .blame import Blame, assign_blame
from .culprits import Culprits
from .instants import NARROW
from .nominal import Nominal, Sources, normalised
from .plain import Effort, Run, march, outputs_of

# A window reaches this share into a calm interval, and at most the second of the horizon.
_REACH, _LONGEST = 0.3, 1e-3
# The push, as a share of how far a state ranges, and of its size. The first moves a crossing by
# about that share of the horizon, and shrinks with a window that is shorter than the third.
_PUSH, _PUSH_OF_SIZE, _ROOMY = 1e-7, 1e-9, 1e-4
# Chatter drowns so small a push. Where the nominal slides it is this much larger.
_SLIDING_PUSH = 300
# A misfit counts from this share of the push. A step may err by the second, which leaves room for
# an estimate that is far too low where the field jumps.
_RTOL, _STEP_ERROR = 1e-4, 1e-7
# The second push is so many times the first. A misfit shrinks if it differs by the second factor.
_LARGER, _SHRINKS = 4.0, 1.4
# The plain model has left the nominal if it ends this many pushes away.
_ASTRAY = 1e3
# The attempts of a run for each knot before it is taken to chatter, and the steps that it then
# takes.
_PATIENCE, _FIXED_STEPS = 400, 1000
# So many ordinary windows are run, and after them those whose number is a power of two.
_FIRST_FEW = 4
# Classical Runge-Kutta steps for the LTV: the fewest on an interval, for each fastest time, and the
# most.
_FEWEST_STEPS, _STEPS_PER_TIME, _MOST_STEPS = 24, 10, 10_000


class _Window(NamedTuple):
    start: Scalar
    end: Scalar
    # The intervals that those lie in. The first is −1 for a window from t0.
    first: Index
    last: Index
    # The first and the last change of modes inside, as entries of the log.
    entries: Array
    slides: Flag


def _input_push(nominal: Nominal) -> Vector:
    sizes = nominal.model.sizes
    level = nominal.plant.magnitude[place(sizes, "vbar")].max(initial=1.0)
    return jnp.full(sizes.w + sizes.d, _PUSH * level)


def _is_tied(nominal: Nominal, t: Scalar, push: Vector) -> Array:
    """Which modes a small push of (x, w, δd) changes, just before the time t or just after it."""
    model, log = nominal.model, nominal.log
    assert log is not None

    def changed(row: Vector) -> Array:
        time = t + row[0] * model.span.margin
        point = model.point(nominal.state(time)) + row[1] * push * pseudo_random(len(push), 2)
        free = model.plain.evaluate(time, point)[1].modes
        return free != model.near_side(log.modes_at(time))

    return lax.map(changed, jnp.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])).any(0)


def _find_windows(nominal: Nominal, suspects: Array, push: Vector) -> tuple[_Window, Index]:
    """Those that are to be run, stacked, and their number."""
    model, log, table, span = nominal.model, nominal.log, nominal.plant.table, nominal.model.span
    assert log is not None
    longest = jnp.minimum(_LONGEST * span.length, 1 / nominal.plant.rate)
    widths = jnp.diff(table.ts)
    is_calm = (widths > NARROW * span.length) & ~suspects

    def reach(k: Index) -> Scalar:
        return jnp.minimum(_REACH * pick(widths, k), longest)

    State = tuple[Index, Index, Index, _Window]

    def advance(state: State) -> State:
        first, ordinary, used, windows = state
        last = lax.while_loop(
            lambda k: (k < table.count) & ~pick(is_calm, k), lambda k: k + 1, first + 1
        )
        knot, at_end = pick(table.ts, first + 1), last >= table.count
        start = jnp.where(first < 0, span.t0, knot - reach(jnp.maximum(first, 0)))
        end = jnp.where(at_end, span.t1, pick(table.ts, last) + reach(last))
        entries = jnp.stack([log.entry_at(start) + 1, log.entry_at(end)])
        at_the_ends = (model.slides(log.modes_at(t)) for t in (start, end))
        slides = jnp.array([False, *(x.any() for x in at_the_ends if x is not None)]).any()
        is_crossing = jnp.array(False)
        is_tied = is_crossing
        if model.n_modes:
            is_crossing = (entries[0] == entries[1]) & (pick(log.guards, entries[1]) >= 0)
            moving = jnp.append(
                push * (nominal.arriving(first + 1) != 0).any(0), _input_push(nominal)
            )
            is_tied = _is_tied(nominal, jnp.maximum(knot, span.t0 + span.margin), moving).any()
        is_alone = (last == first + 1) & ~at_end
        is_ordinary = (is_alone & is_crossing) | (slides & (entries[1] - entries[0] < 2))
        is_wanted = ~is_alone | is_tied | (first < 0) | at_end
        is_drawn = (ordinary < _FIRST_FEW) | (ordinary & (ordinary - 1) == 0)
        window = _Window(start, end, first, jnp.minimum(last, table.count - 1), entries, slides)
        windows = _Window(*map(store, windows, [used] * len(window), window))
        return (
            last,
            ordinary + is_ordinary,
            used + jnp.where(is_ordinary, is_drawn, is_wanted),
            windows,
        )

    slots, zero = len(table.ts) + 1, jnp.zeros((), int)
    times, places = jnp.zeros(slots), jnp.zeros(slots, int)
    blank = _Window(times, times, places, places, jnp.zeros((slots, 2), int), places > 0)
    found = lax.while_loop(
        lambda state: state[0] < table.count, advance, (zero - 1, zero, zero, blank)
    )
    return found[3], found[2]


def _linear_response(nominal: Nominal, window: _Window, deviation: Vector) -> Vector:
    """δx at the end. `deviation` is δx at the start, and then the constant inputs."""
    plant, table, n = nominal.plant, nominal.plant.table, nominal.plant.sizes.x
    inputs = jnp.append(0.0, deviation[n:])

    def across(k: Index, x: Vector) -> Vector:
        if plant.jumps is not None:
            x = jnp.where(k > window.first, pick(plant.jumps.matrices, k) @ x, x)
        start = jnp.maximum(pick(table.ts, k), window.start)
        width = jnp.minimum(pick(table.ts, k + 1), window.end) - start

        def rows(t: Scalar) -> Matrix:
            return table.evaluated_once(k, t)[:n]

        steps = _STEPS_PER_TIME * width * growth_rate(jnp.abs(rows(start + width / 2)[:, :n]))
        steps = jnp.clip(jnp.nan_to_num(steps), _FEWEST_STEPS, _MOST_STEPS).astype(int)
        h = width / steps

        def step(i: Index, x: Vector) -> Vector:
            def stage(slope: Vector, share: Scalar) -> tuple[Vector, Vector]:
                slope = rows(start + (i + share) * h) @ jnp.append(x + share * h * slope, inputs)
                return slope, slope

            slopes = lax.scan(stage, 0 * x, jnp.array([0.0, 0.5, 0.5, 1.0]))[1]
            return x + h * np.array([1, 2, 2, 1]) / 6 @ slopes

        return lax.fori_loop(0, steps, step, x)

    return lax.fori_loop(jnp.maximum(window.first, 0), window.last + 1, across, deviation[:n])


class _Runs(NamedTuple):
    done: Index
    # The end of each run, by its row of `_PUSHES`.
    ends: Matrix
    noise: Vector
    is_lost: Flag


# The nominal, the two pushes, and the two larger ones, which are run only if those have a misfit.
_PUSHES = np.array([0.0, 1.0, -1.0, _LARGER, -_LARGER])


def _run_window(
    nominal: Nominal, window: _Window, deviation: Vector, push: Vector, integrated: bool
) -> tuple[Flag, Flag, Flag]:
    """Whether the jumps are wrong, whether the nominal is, and whether the runs show nothing."""
    model, timeline = nominal.model.plain, Timeline(nominal.plant.table.ts)
    from_x0 = (window.first < 0) & (integrated or bool(model.events))
    x = jnp.where(from_x0, model.x0, nominal.state(window.start))
    length, knots = window.end - window.start, window.last - window.first + 1
    allowed = _STEP_ERROR * push + np.finfo(float).eps * jnp.abs(x)
    effort = Effort(allowed, length, _PATIENCE * knots, length / _FIXED_STEPS)
    linear = _linear_response(nominal, window, deviation)

    def misfits(runs: _Runs) -> tuple[Matrix, Array]:
        misfit = jnp.abs((runs.ends[1:] - runs.ends[0]) / _PUSHES[1:, None] - linear)
        limit = _RTOL * (push + jnp.abs(linear)) + 10 * (runs.noise + allowed)
        return misfit, misfit[:2] > limit

    def run(runs: _Runs) -> _Runs:
        pushed = model.point(x) + pick(_PUSHES, runs.done) * deviation

        def field(t: Scalar, y: Vector) -> Vector:
            return outputs_of(model, t, jnp.append(y, pushed[len(x) :]))[0]

        start = Run.start(model, window.start, pushed[: len(x)], window.first < 0, length)
        end = march(model, field, timeline, start, window.end, effort)
        ends, noise = store(runs.ends, runs.done, end.y), jnp.maximum(runs.noise, end.noise)
        return _Runs(runs.done + 1, ends, noise, runs.is_lost | (end.t < window.end))

    def unfinished(runs: _Runs) -> Flag:
        return ~runs.is_lost & (runs.done < jnp.where(misfits(runs)[1].any(), len(_PUSHES), 3))

    blank = _Runs(jnp.zeros((), int), jnp.zeros((len(_PUSHES), len(x))), 0 * x, jnp.array(False))
    runs = lax.while_loop(unfinished, run, blank)
    misfit, counts = misfits(runs)
    is_wrong = (counts & (_SHRINKS * misfit[:2] > misfit[2:])).any()
    astray = jnp.abs(runs.ends[0] - nominal.state(window.end)) > _ASTRAY * push + 10 * runs.noise
    is_lost = runs.is_lost | ~jnp.isfinite(linear).all()
    return is_wrong & ~is_lost, astray.any() & ~is_lost & integrated, is_lost


def probe_windows(
    nominal: Nominal, blame: Blame, suspects: Array, integrated: bool
) -> tuple[Blame, Flag]:
    """The blame with that of the windows, and whether any of them could not be run.

    `suspects` are intervals that must lie inside a window. Unless the nominal was `integrated`, the
    model need not follow it.
    """
    model, log, span = nominal.model, nominal.log, nominal.model.span
    assert log is not None
    middles = nominal.fitted.coefficients[:, 0]
    used = np.arange(len(middles))[:, None] < nominal.fitted.count
    ranges = jnp.where(used, jnp.abs(middles - middles[0]), 0.0).max(0)
    usual = nominal.error + _PUSH * ranges + _PUSH_OF_SIZE * nominal.size
    windows, count = _find_windows(nominal, suspects, usual)
    culprits = Culprits.among(model.watched, model.guarded)

    def test(i: Index, sources: Sources) -> tuple[Finding, Flag]:
        window = _Window(*(pick(column, i) for column in windows))
        knot = jnp.maximum(pick(nominal.plant.table.ts, window.first + 1), span.t0 + span.margin)
        room = jnp.minimum((window.end - window.start) / (_ROOMY * span.length), 1.0)
        push = usual * jnp.where(window.slides, _SLIDING_PUSH, 1.0) * room
        each = normalised(nominal.arriving(window.first + 1), push) * sources[:, None]
        deviation = normalised(pseudo_random(len(sources), i) @ each, push + TINY)
        is_w = np.arange(model.sizes.w + model.sizes.d) < model.sizes.w
        # Any input makes a state that sticks chatter, and drift by far more than that input's
        # worth.
        inputs = (
            ~window.slides * room * _input_push(nominal) * jnp.where(is_w, sources[0], sources[1])
        )
        by_inputs_alone = ~deviation.any()
        deviation = jnp.append(deviation, inputs * pseudo_random(len(inputs), i))
        is_wrong, is_astray, is_lost = _run_window(nominal, window, deviation, push, integrated)
        changed = _is_tied(nominal, knot, jnp.append(push, inputs) * (deviation != 0))
        if model.n_modes:
            before, after = (pick(log.modes, k) for k in (window.entries[0] - 1, window.entries[1]))
            changed |= model.near_side(before != after)
        cause = first_status(
            (is_astray & (window.end < span.t1), Cause.other_branch),
            ((window.end >= span.t1) & (window.first >= 0), Cause.ends),
            (~changed.any(), Cause.derivative),
            (by_inputs_alone, Cause.by_input),
            (window.first < 0, Cause.starts),
            default=Cause.coincide,
        )
        time = jnp.where(window.first < 0, span.t0, jnp.where(cause == Cause.ends, span.t1, knot))
        found = Finding.of(
            Status.not_differentiable, cause, time, culprits.of(changed, is_astray)[1]
        )
        # Narrow intervals with no switch among them are a flank that the mesh barely follows.
        is_steep = pick(jnp.diff(nominal.plant.table.ts), window.first + 1) < NARROW * span.length
        steep = Finding.of(Status.unresolved_switch, Cause.unspecified, time, found.source)
        found = select(is_steep & (cause == Cause.derivative), steep, found)
        return select(is_wrong | is_astray, found, Finding.none()), is_lost

    blame, lost = assign_blame(blame, count, test, jnp.zeros(len(windows.start), bool), span.length)
    return blame, lost.any()
