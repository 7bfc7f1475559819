"""The probe at single instants: the user's function against the value and the slopes in use.

It needs no integration, so it can always be run, however unstable or stiff the model is. It finds a
rest on a kink or a jump, a touch, a derivative that is not true, and a branch that the rewritten
program takes and the user's does not. `windows` checks what happens at the knots.

Two instants are tried in each interval of the mesh, and both must fail: at one alone, a switch may
simply be being crossed.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Cause, Status, first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ltv.findings import Finding
from .._numerics.dense import pick, select
from .._ode.crossings import pseudo_random
from .._ode.tangent import Knot
from .._program.code import Program
from .._program.run import Switches, run
from .._program.survey import survey
from .blame import Blame, assign_blame
from .culprits import Culprits
from .look import Look, look_at
from .nominal import INSIDE, Nominal, Sources
from .plain import outputs_of

# The least push, as a share of the size of a state; of one in discrete time, which has no error of
# integration; and of an input.
_PUSH, _DISCRETE_PUSH, _INPUT_PUSH = 1e-9, 1e-11, 1e-10
# An interval below this share of the horizon is a part of a crossing, and one that ends within the
# second may be the nominal leaving a kink that it started on. `windows` judges those.
NARROW, _EARLY = 1e-6, 1e-2
# The time of a kink in e is known only roughly, so the two least pushes are left out there.
_ROUGH_DECADE = 2


def _look_at_flow(
    nominal: Nominal,
    t: Scalar,
    deviations: Matrix,
    sources: Sources,
    seed: Index,
    last_decade: Index | int,
) -> Look:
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
    return look_at(
        plain,
        rewritten,
        Culprits.among(model.watched, model.guarded),
        point,
        modes,
        push=jnp.append(on_state, on_inputs),
        deviation=jnp.append(
            _mixed(deviations, sources) * _PUSH, inputs * pseudo_random(n_w + n_d, seed)
        ),
        n_x=n,
        seed=seed,
        last_decade=last_decade,
        slides=False if slides is None else nominal.model.near_side(slides),
    )


def _mixed(deviations: Matrix, sources: Sources) -> Vector:
    """One deviation, from rows that go through the sources in turn."""
    rows = deviations.reshape(-1, len(sources), deviations.shape[-1])
    weights = pseudo_random(len(rows) * len(sources), 1).reshape(len(rows), -1) * sources
    return jnp.tensordot(weights, rows, 2)


def _finding(fails: Flag, look: Look, t: Scalar) -> Finding:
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

        def look_again(state: tuple[Index, Look]) -> tuple[Index, Look]:
            tries = state[0]
            t = jnp.where(is_interval, start + pick(INSIDE, tries) * (end - start), alone)
            rough = jnp.where(is_narrow | is_touch, _ROUGH_DECADE, 0)
            return tries + 1, _look_at_flow(
                nominal, t, deviations, sources, 2 * place + tries, rough
            )

        def is_due(state: tuple[Index, Look]) -> Flag:
            tries, look = state
            return (tries == 0) | ((tries == 1) & ~is_momentary & look.misfit.fails.any())

        look = lax.while_loop(is_due, look_again, (jnp.zeros((), int), Look.passed(len(is_e))))[1]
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
            found = look_at(
                plain,
                lambda x, _: model.updated(events, due, x),
                Culprits.among(programs),
                jnp.where(k > 0, nominal.state(knot.t - model.span.margin), model.x0),
                None,
                push=nominal.error + _PUSH * nominal.size,
                deviation=_mixed(nominal.arriving(k), sources),
                n_x=model.sizes.x,
                seed=k,
            )
            return _at_the_start(_finding(found.misfit.fails.any(), found, knot.t), k == 0)

        return lax.cond(
            jnp.array([fires for fires, _ in due]).any(), look, Finding.none
        ), jnp.array(False)

    marks = jnp.zeros(len(nominal.responses), bool)
    return assign_blame(blame, table.count, test, marks, model.span.length)[0]
