"""The probe at single instants: the user's function against the value and the slopes that were used.

It needs no integration, so it can always be run, however unstable or stiff the model is. It finds a
rest on a kink or a jump, a touch, a derivative that is not true, and a branch that the rewritten
program takes and the user's does not. `windows` checks what happens at the knots.

Two instants are tried in each interval of the mesh, and both must fail: at one alone, a switch may
simply be being crossed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Cause, Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._ltv.findings import Finding
from .._numerics.dense import pick, select
from .._ode.crossings import pseudo_random
from .._ode.tangent import Knot
from .._program.code import Program
from .._program.run import Switches, run
from .._program.survey import survey
from .blame import Blame, assign_blame
from .culprits import Culprits
from .differences import DECADES, Misfit, compare
from .nominal import INSIDE, Nominal, Sources
from .plain import outputs_of

# The least push, as a share of the size of a state; of one in discrete time, which has no error of
# integration; and of an input.
_PUSH, _DISCRETE_PUSH, _INPUT_PUSH = 1e-9, 1e-11, 1e-10
# A guard that no deviation moves is looked at from this many pushes inside its mode.
_INSIDE = 30
# A deviation moves a guard unless its terms cancel to this share.
_UNMOVED = 1e-6
# An interval below this share of the horizon is a part of a crossing, and one that ends within the
# second may be the nominal leaving a kink that it started on. `windows` judges those.
NARROW, _EARLY = 1e-6, 1e-2
# The two programs differ if their values do by this many pushes.
_VALUES = 1e3
_MOST_GROUPS = 8
# The time of a kink in e is known only roughly, so the two least pushes are left out there.
_ROUGH_DECADE = 2

# (point, modes to hold) to the values and the switches there.
Rewritten = Callable[[Vector, Vector | None], tuple[Vector, Switches]]


class _Look(NamedTuple):
    """What was found at one instant."""

    misfit: Misfit
    # Whether a push of w or δd alone fails.
    by_inputs: Flag
    cause: Index
    source: Array

    @classmethod
    def passed(cls, outputs: int) -> "_Look":
        no, nothing = jnp.zeros(outputs, bool), Finding.none()
        return cls(Misfit(no, no, no, no), jnp.array(False), nothing.cause, nothing.source)


def _groups(n_x: int, n_inputs: int, seed: Index) -> Array:
    """Which entries each push moves: all; then each state, and each input, by itself.

    A large push of one entry would hide the kink of another. Many entries share a few seeded groups.
    """
    counts = min(n_x, _MOST_GROUPS), min(n_inputs, _MOST_GROUPS)

    def owners(entries: int, groups: int) -> Array:
        index = np.arange(entries)
        return (index + index // _MOST_GROUPS * seed) % max(groups, 1)

    own = jnp.append(owners(n_x, counts[0]), counts[0] + owners(n_inputs, counts[1]))
    rows = np.arange(-1, sum(counts))[:, None]
    return (rows == own) | (rows < 0)


def _clear_of_unmoved_guards(
    switches: Switches, normals: Matrix, push: Vector, deviation: Vector, slides: Array
) -> Vector:
    """A shift of the point into the modes of the guards that it lies on for good.

    Rounding leaves a clamped state on either side of its guard, and a real deviation runs along it.
    """
    unmoved = jnp.abs(normals @ deviation) <= _UNMOVED * jnp.abs(normals) @ jnp.abs(deviation)
    scaled = normals * push
    wanted = jnp.maximum(_INSIDE * jnp.abs(scaled).sum(1) - switches.slack, 0.0)
    shares = jnp.where(unmoved | slides, wanted / ((scaled**2).sum(1) + TINY), 0.0)
    # A guard that is far on its wrong side is no matter of rounding.
    shares = jnp.where(wanted < 2 * _INSIDE * jnp.abs(scaled).sum(1), shares, 0.0)
    return push * (shares @ scaled)


def _look(
    plain: Callable[[Vector], Vector],
    rewritten: Rewritten,
    culprits: Culprits,
    point: Vector,
    modes: Vector | None,
    *,
    push: Vector,
    deviation: Vector,
    n_x: int,
    seed: Index,
    slides: Array | bool = False,
    last_decade: Index | int = 0,
) -> _Look:
    """Only the entries that `deviation` has are pushed."""

    def claimed(point: Vector) -> tuple[tuple[Vector, Vector], tuple[Vector, Switches]]:
        values, switches = rewritten(point, modes)
        return (values, switches.slack), (values, switches)

    (slopes, normals), (value, switches) = jax.jacfwd(claimed, has_aux=True)(point)
    has_inside = (switches.modes != 0) & ~culprits.is_singular
    normals = jnp.where(jnp.isfinite(normals) & has_inside[:, None], normals, 0.0)
    shift = _clear_of_unmoved_guards(switches, normals, push, deviation, jnp.asarray(slides))
    point, value = point + shift, value + slopes @ shift
    claimed_value, value = value, plain(point)
    strays = jnp.abs(value - claimed_value) > _VALUES * (
        jnp.abs(slopes) @ push + _PUSH * jnp.abs(value)
    )
    push = push * (deviation != 0) * pseudo_random(len(point), seed)
    groups = _groups(n_x, len(point) - n_x, seed)
    misfit = lax.map(
        lambda own: compare(plain, point, value, slopes, own, culprits.rounding, last_decade),
        push * groups,
    )
    by_inputs = misfit.fails[1 + min(n_x, _MOST_GROUPS) :].any()
    fails, grows, reshapes, stops_early = (rows.any(0) for rows in misfit)
    misfit = Misfit(fails | strays, grows | strays, reshapes | strays, stops_early)

    def explain() -> _Look:
        factors = 10.0 ** np.array([[1.0], [1], [DECADES - 1], [DECADES - 1]]) * [
            [1],
            [-1],
            [1],
            [-1],
        ]
        factors = factors * jnp.where(np.arange(4) < 2, 10.0**last_decade, 1.0)[:, None]
        free = lax.map(lambda moved: rewritten(moved, None)[1].modes, point + factors * push)
        near, far = (free != switches.modes).reshape(2, 2, -1).any(1)
        fails = misfit.fails | (misfit.stops_early & culprits.iterates & ~far.any())
        return _Look(
            misfit._replace(fails=fails), by_inputs, *culprits.of(near, misfit.grows.any())
        )

    suspect = misfit.fails.any() | (misfit.stops_early.any() & culprits.iterates)
    return lax.cond(suspect, explain, lambda: _Look.passed(len(value)))


def _look_at_flow(
    nominal: Nominal,
    t: Scalar,
    deviations: Matrix,
    sources: Sources,
    seed: Index,
    last_decade: Index | int,
) -> _Look:
    """The outputs are ẋ, v and e; and for each `When`, whether it is on its other side."""
    model, (n, n_w, n_d, _, _) = nominal.model.plain, nominal.model.sizes
    point, modes, slides = model.point(nominal.state(t)), None, None
    if nominal.log is not None:
        held = nominal.log.modes_at(t)
        modes, slides = nominal.model.near_side(held), nominal.model.slides(held)

    def plain(point: Vector) -> Vector:
        rate, v, e = outputs_of(model, t, point)
        if modes is None:  # The state after the last step is beyond the horizon.
            return jnp.concatenate([jnp.where(t < model.t1, rate, 0.0), v, e])
        guards, sides = model.guard_values(t, point[:n]), modes[model.sides]
        return jnp.concatenate([rate, v, e, jnp.where(sides == 0, guards != 0, guards * sides < 0)])

    def rewritten(point: Vector, modes: Vector | None) -> tuple[Vector, Switches]:
        (rate, v, e, _), switches = model.evaluate(t, point, modes)
        if model.steps:
            rate = jnp.where(t < model.t1, rate, 0.0)
        return jnp.concatenate([rate, v, e, np.zeros(len(model.guarded))]), switches

    _, v, _, d = model.evaluate(t, point, modes)[0]
    on_inputs = jnp.full(n_w + n_d, _INPUT_PUSH * jnp.abs(jnp.append(v, d)).max(initial=1.0))
    on_state = nominal.error + (_DISCRETE_PUSH if model.steps else _PUSH) * nominal.size
    inputs = on_inputs * jnp.where(np.arange(n_w + n_d) < n_w, sources[0], sources[1])
    return _look(
        plain, rewritten, Culprits.among(model.watched, model.guarded), point, modes,
        push=jnp.append(on_state, on_inputs),
        deviation=jnp.append(_mixed(deviations, sources) * _PUSH, inputs * pseudo_random(n_w + n_d, seed)),
        n_x=n, seed=seed, last_decade=last_decade,
        slides=False if slides is None else nominal.model.near_side(slides),
    )  # fmt: skip


def _mixed(deviations: Matrix, sources: Sources) -> Vector:
    """One deviation, from rows that go through the sources in turn."""
    rows = deviations.reshape(-1, len(sources), deviations.shape[-1])
    weights = pseudo_random(len(rows) * len(sources), 1).reshape(len(rows), -1) * sources
    return jnp.tensordot(weights, rows, 2)


def _finding(fails: Flag, look: _Look, t: Scalar) -> Finding:
    found = Finding.of(Status.not_differentiable, look.cause, t, look.source)
    return select(fails, found, Finding.none())


def _at_the_start(found: Finding, by_x0: Flag) -> Finding:
    rests = (found.cause == Cause.rests) | (found.cause == Cause.rests_on_jump)
    return found._replace(cause=first_status((rests & by_x0, Cause.starts), default=found.cause))


def probe_steps(nominal: Nominal) -> Blame:
    """Each step of a discrete model."""

    def test(k: Index, sources: Sources) -> tuple[Finding, Flag]:
        t = k.astype(float)
        look = _look_at_flow(nominal, t, nominal.arriving(k), sources, k, 0)
        found = _finding(look.misfit.fails.any(), look, t)
        return _at_the_start(found, (k == 0) & ~look.by_inputs), jnp.array(False)

    count = nominal.plant.table.count
    marks = jnp.zeros(len(nominal.responses), bool)
    return assign_blame(Blame.none(), count, test, marks, nominal.model.t1)[0]


def probe_flow(nominal: Nominal, touches: Vector, has_windows: bool) -> tuple[Blame, Array]:
    """Each interval, the two ends, and the `touches`. Also the intervals left to `windows`."""
    model, table, span = nominal.model, nominal.plant.table, nominal.model.span
    first_e = model.sizes.x + model.sizes.v
    is_e = np.arange(first_e + model.sizes.e + len(model.guarded)) >= first_e
    is_e &= np.arange(len(is_e)) < first_e + model.sizes.e
    singles = jnp.concatenate([jnp.stack([span.t0 + span.margin, span.t1]), touches])

    def test(place: Index, sources: Sources) -> tuple[Finding, Flag]:
        single = place - table.count
        is_interval, is_touch = single < 0, single >= 2
        alone = pick(singles, jnp.maximum(single, 0))
        k = jnp.where(is_interval, place, table.locate(alone))
        start, end = pick(table.ts, k), pick(table.ts, k + 1)
        is_narrow = is_interval & (end - start < NARROW * span.length)
        is_momentary = is_narrow | ~is_interval
        deviations = pick(nominal.responses, k) * jnp.stack([True, single != 0])[:, None, None]

        def look_again(state: tuple[Index, _Look]) -> tuple[Index, _Look]:
            tries = state[0]
            t = jnp.where(is_interval, start + pick(INSIDE, tries) * (end - start), alone)
            rough = jnp.where(is_narrow | is_touch, _ROUGH_DECADE, 0)
            return tries + 1, _look_at_flow(
                nominal, t, deviations, sources, 2 * place + tries, rough
            )

        def is_due(state: tuple[Index, _Look]) -> Flag:
            tries, look = state
            return (tries == 0) | ((tries == 1) & ~is_momentary & look.misfit.fails.any())

        look = lax.while_loop(is_due, look_again, (jnp.zeros((), int), _Look.passed(len(is_e))))[1]
        fails, grows, reshapes, _ = look.misfit
        may_leave = is_interval & (end - span.t0 < _EARLY * span.length) & ~look.by_inputs
        may_leave &= has_windows | ~sources[2:].any()
        lasting = _finding(fails.any() & ~is_momentary & ~may_leave, look, start)
        grazing = Finding.of(Status.grazing, Cause.unspecified, alone, look.source)
        kink = _finding(
            is_momentary & (reshapes & is_e).any(), look, jnp.where(is_interval, start, alone)
        )
        cause = first_status((kink.failed, Cause.output), default=Cause.unspecified)
        found = select(
            is_touch & grows.any(), grazing, lasting.otherwise(kink._replace(cause=cause))
        )
        return found, is_interval & fails.any()

    count = table.count + 2 + jnp.isfinite(touches).sum()
    marks = jnp.zeros(len(nominal.responses) + len(singles), bool)
    blame, marks = assign_blame(Blame.none(), count, test, marks, span.length)
    return blame, marks[: len(nominal.responses)]


def probe_updates(nominal: Nominal, blame: Blame) -> Blame:
    """The updates that fire at each knot."""
    model, table = nominal.model, nominal.plant.table
    events = [*model.timed, *model.guarded]
    programs: list[Program] = [event.update for event in events]
    if all(not survey(program.code).of_state for program in programs):
        return blame

    def test(k: Index, sources: Sources) -> tuple[Finding, Flag]:
        assert nominal.log is not None
        knot = Knot.at(nominal.log, pick(table.ts, k), model.span)
        fired = model.fired(knot.before, knot.crossed)
        due = [*model.due(knot.t), *((fires, knot.t) for fires in fired)]

        def plain(x: Vector) -> Vector:
            for program, (fires, t) in zip(programs, due, strict=True):
                x = jnp.where(fires, run(program, t, x)[0], x)
            return x

        def look() -> Finding:
            found = _look(
                plain, lambda x, _: model.updated(events, due, x), Culprits.among(programs),
                jnp.where(k > 0, nominal.state(knot.t - model.span.margin), model.x0), None,
                push=nominal.error + _PUSH * nominal.size,
                deviation=_mixed(nominal.arriving(k), sources), n_x=model.sizes.x, seed=k,
            )  # fmt: skip
            return _at_the_start(_finding(found.misfit.fails.any(), found, knot.t), k == 0)

        return lax.cond(
            jnp.array([fires for fires, _ in due]).any(), look, Finding.none
        ), jnp.array(False)

    marks = jnp.zeros(len(nominal.responses), bool)
    return assign_blame(blame, table.count, test, marks, model.span.length)[0]
