"""How a deviation jumps at an event or a crossing.

Where the nominal crosses a guard g = 0, with a reset R and the rate going from f⁻ to f⁺,

    J = Rₓ + (f⁺ − Rₓ·f⁻ − R_t)·gₓ / (g_t + gₓ·f⁻).

At a fixed time J = Rₓ. A kink that is merely crossed has f⁺ = f⁻, and J = I.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Code, first_code
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._model.reading import Reading
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import Piecewise
from .._ode.crossings import Log, scatter
from .._ode.tangent import CHUNK, Knot
from .._program.code import STATE
from .._program.run import count_modes
from .._program.survey import survey
from .sides import Finding, compare, first_findings, may_be_tied


class _Side(NamedTuple):
    # (ẋ, v, e) and the slack of the guard, with their derivatives in (t, x, w, δd).
    values: Vector
    slopes: Matrix
    slack: Scalar
    normal: Vector


class _Crossing(NamedTuple):
    before: _Side
    after: _Side
    reset: Matrix
    # f⁺ − Rₓ·f⁻ − R_t, and the rate of the slack on the way in.
    change: Vector
    rate: Scalar

    def matrix(self, jumps: Flag) -> Matrix:
        normal = self.before.normal[1 : len(self.change) + 1] / jnp.where(jumps, self.rate, 1.0)
        return self.reset + jnp.where(jumps, jnp.outer(self.change, normal), 0.0)


def _crossing(model: Reading, knot: Knot, x: Vector) -> _Crossing:
    n, t = len(x), knot.t

    def side(given: tuple[Vector, Vector]) -> _Side:
        def both(where: Vector) -> Any:
            outputs, switches = model.evaluate(where[0], where[1:], given[1])
            return ((found := (jnp.concatenate(outputs[:3]), switches.slack[knot.guard])), found)

        (slopes, normal), (values, slack) = jax.jacfwd(both, has_aux=True)(
            jnp.append(t, model.point(given[0]))
        )
        return _Side(values, slopes, slack, normal)

    reset = partial(model.at_crossing, before=knot.before, after=knot.crossed)
    R_t, R_x = jax.jacfwd(reset, (0, 1))(t, x)
    sides = lax.map(side, (jnp.stack([x, reset(t, x)]), jnp.stack([knot.before, knot.after])))
    before, after = (_Side(*(column[i] for column in sides)) for i in (0, 1))
    rate = before.normal[0] + before.normal[1 : n + 1] @ before.values[:n]
    return _Crossing(before, after, R_x, after.values[:n] - R_x @ before.values[:n] - R_t, rate)


class Crossings(NamedTuple):
    """What the crossings of a nominal come to."""

    # For each entry of the log: J, and whether it has more than the reset in it.
    matrices: Array
    jumps: Array
    doubt: Scalar
    aligned: Flag
    fault: Finding
    # A jump whose guard holds δd, which matters only if there is a disturbance.
    by_disturbance: Finding


def examine(model: Reading, log: Log, state_of: Any, error: Vector, doubt: Vector) -> Crossings:
    """`error` is how far a crossing may be from its guard, and `doubt` the nominal's own error."""
    n, n_w, span = model.sizes.x, model.sizes.w, model.span

    def jumping(found: _Crossing) -> Array:
        before, after = found.before, found.after
        apart = jnp.append(2 * span.gap, 2 * error + 2 * span.gap * jnp.abs(before.values[:n]))
        noise = jnp.abs(after.slopes - before.slopes)[:, : n + 1] @ apart
        noise += 1e-11 * (
            jnp.abs(before.values) + jnp.abs(before.slopes[:, 1 : n + 1]) @ apart[1:] * 1e4
        )
        return jnp.abs(after.values - before.values) > noise

    def visit(state: tuple[Index, Vector, Crossings]) -> tuple[Index, Vector, Crossings]:
        i, last_fired, so_far = state
        t, guard, before, crossed = (
            pick(log.ts, i),
            pick(log.guards, i),
            pick(log.modes, i - 1),
            pick(log.crossed, i),
        )
        knot, x = Knot(t, guard, before, crossed, pick(log.modes, i)), state_of(t, pick(log.ys, i))
        fires = jnp.array([False, *model.fired(before, crossed)]).any()

        def with_neighbour(j: Index, other: Index) -> Knot:
            """This crossing, had the one just beside it come on its other side."""
            exists = (j > 0) & (j < log.used) & (pick(log.guards, j) >= 0)
            flips = (
                exists
                & (jnp.abs(pick(log.ts, j) - t) < 30 * span.gap)
                & (pick(log.modes, j) != pick(log.modes, j - 1))
            )
            own = (crossed != before).any() & (flips & (crossed != before)).any()
            return Knot(
                t, guard, *(jnp.where(flips & ~own, pick(log.modes, other), m) for m in knot[2:])
            )

        def row(delay: Scalar, given: tuple[Knot, Scalar]) -> Any:
            """After the first row, `delay` is how uncertain the time of the crossing is."""
            variant, late = given
            found = _crossing(
                model, variant._replace(t=t + late * delay[0]), x + late * delay[0] * delay[1:]
            )
            uncertain = (
                jnp.abs(found.before.normal[1 : n + 1]) @ doubt / (jnp.abs(found.rate) + TINY)
            )
            return jnp.where(
                jnp.isnan(delay[0]) | (delay[0] == 0),
                jnp.append(uncertain + span.margin, found.before.values[:n]),
                delay,
            ), found

        variants = (
            knot,
            knot,
            with_neighbour(i + 1, i + 1),
            with_neighbour(i - 1, jnp.maximum(i - 2, 0)),
        )
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *variants)
        delay, rows = lax.scan(row, jnp.zeros(n + 1), (stacked, jnp.array([0.0, 1.0, 0.0, 0.0])))
        found, differ = jax.tree.map(lambda column: column[0], rows), jax.vmap(jumping)(rows)
        moves = fires | differ[:, :n].any(1)
        J = jax.vmap(_Crossing.matrix)(rows, moves)
        visible, normal = fires | differ[0].any(), found.before.normal
        blur = jnp.abs(rows.rate[1] / found.rate - 1)
        leaving = found.after.normal[0] + found.after.normal[1 : n + 1] @ found.after.values[:n]
        onward = normal[0] + normal[1 : n + 1] @ found.after.values[:n]
        on_guard = jnp.abs(found.after.slack) <= jnp.abs(normal[1 : n + 1]) @ error
        spacing = t - pick(last_fired, guard)
        vague = ~((blur < 1e-2) & (delay[0] < 1e-5 * span.length))
        change = jnp.abs(J[0] - np.eye(n))
        code = first_code(
            (visible & (normal[n + 1 : n + 1 + n_w] != 0).any(), Code.not_differentiable),
            (~moves.any(), Code.successful),
            (fires & (spacing < jnp.where(vague, 1e-3, 1e-6) * span.length), Code.too_many_events),
            (
                fires & on_guard & (jnp.abs(leaving) < 1e-6 * jnp.abs(found.rate)),
                Code.too_many_events,
            ),
            (
                ~fires
                & moves[0]
                & (pick(before, guard) != 0)
                & ~vague
                & ~(onward / found.rate > 1e-6),
                Code.sliding,
            ),
            (moves[0] & (pick(before, guard) == 0), Code.not_differentiable),
            (moves[0] & vague, Code.grazing),
            (
                ~(jnp.abs(J[2:] - J[0]) <= 1e-5 * change + 1e-12 * change.max()).all(),
                Code.not_differentiable,
            ),
            default=Code.successful,
        )
        finding = Finding.of(code, t, pick(model.sources, guard))
        direct = visible & (normal[n + 1 + n_w :] != 0).any()
        shows = (differ[0, n:].any() | fires) & (normal[1 : n + 1] != 0).any()
        return (
            i + 1,
            store(last_fired, guard, jnp.where(fires, t, pick(last_fired, guard))),
            Crossings(
                store(so_far.matrices, i, J[0]),
                store(so_far.jumps, i, moves[0]),
                jnp.maximum(so_far.doubt, jnp.where(moves[0], blur, 0.0)),
                so_far.aligned | shows,
                finding,
                so_far.by_disturbance.otherwise(
                    finding._replace(code=first_code((direct, Code.not_differentiable), default=0))
                ),
            ),
        )

    def next_crossing(state: tuple[Index, Vector, Crossings]) -> tuple[Index, Vector, Crossings]:
        return lax.cond(pick(log.guards, state[0]) >= 0, visit, lambda s: (s[0] + 1, *s[1:]), state)

    slots, zero = len(log.ts), jnp.zeros(())
    blank = Crossings(
        jnp.zeros((slots, n, n)),
        jnp.zeros(slots, bool),
        zero,
        zero > 0,
        Finding.none(),
        Finding.none(),
    )
    start = jnp.ones((), int), jnp.full(model.n_modes, -jnp.inf, float), blank
    return lax.while_loop(
        lambda s: (s[0] < log.used) & (s[2].fault.code == 0), next_crossing, start
    )[2]


def _arriving(model: Reading, state: Piecewise, k: Index) -> Vector:
    return jnp.where(k > 0, pick(state.coefficients, jnp.maximum(k - 1, 0)).sum(0), model.x0)


def jump_matrices(
    model: Reading, state: Piecewise, log: Log, crossings: Crossings | None
) -> tuple[Array, Array]:
    """J at the start of each interval, and whether it is more than a reset."""
    n, capacity = model.sizes.x, len(state.coefficients)

    def visit(k: Index, found: tuple[Array, Array]) -> tuple[Array, Array]:
        t, jumps = pick(state.ts, k), jnp.array(False)
        J = jax.jacfwd(model.at_time, 1)(t, _arriving(model, state, k))
        if crossings is not None:
            entry, crossed = (
                log.entry_at(t + model.span.margin),
                Knot.at(log, t, model.span).guard >= 0,
            )
            J, jumps = select(
                crossed, (pick(crossings.matrices, entry), pick(crossings.jumps, entry)), (J, jumps)
            )
        return store(found[0], k, J), store(found[1], k, jumps)

    blank = jnp.tile(jnp.eye(n), (capacity, 1, 1)), jnp.zeros(capacity, bool)
    return lax.fori_loop(0, state.count, visit, blank)


def smooth_jump_matrices(given: tuple[Reading, Piecewise, Log, Array]) -> Array:
    """The same matrices, in a form that JAX can differentiate."""
    model, state, log, jumps = given

    def at(k: Index) -> Matrix:
        knot, x = (
            Knot.at(log, lax.stop_gradient(state.ts[k]), model.span),
            _arriving(model, state, k),
        )
        knot = knot._replace(t=state.ts[k])

        def plain() -> Matrix:
            return jax.jacfwd(model.at_time, 1)(knot.t, x)

        if not model.n_modes:
            return plain()
        return lax.cond(jumps[k], lambda: _crossing(model, knot, x).matrix(jnp.array(True)), plain)

    @jax.checkpoint
    def chunk(ks: Array) -> Array:
        blank = jnp.zeros((CHUNK, model.sizes.x, model.sizes.x))
        return lax.cond(
            ks[0] < state.count,
            lambda: lax.map(at, jnp.minimum(ks, state.count - 1)),
            lambda: blank,
        )

    found = lax.map(chunk, jnp.arange(len(jumps)).reshape(-1, CHUNK))
    return found.reshape(len(jumps), *found.shape[2:])


def find_tied_updates(model: Reading, state: Piecewise, log: Log, reach: Matrix) -> Finding | None:
    """For each row of `reach`, the first event whose update sits on a switch of its own."""
    if not any(count_modes(event.update) for event in model.events):
        return None
    events = [*model.timed, *model.guarded]
    lines = jnp.concatenate([e.update.sources[survey(e.update.code).site[STATE]] for e in events])

    def update(k: Index, x: Vector, *held: Vector | None) -> Any:
        knot = Knot.at(log, pick(state.ts, k), model.span)
        due = [
            *model.due(knot.t),
            *((fires, knot.t) for fires in model.fired(knot.before, knot.crossed)),
        ]
        return model.updated(events, due, x, *held)

    def wanted(k: Index) -> Flag:
        k = jnp.minimum(k, state.count - 1)
        x = _arriving(model, state, k)
        here = update(k, x)[1]
        moved = update(k, x + reach[-1] * scatter(len(x), k), here.modes)[1].slack
        return may_be_tied(here, moved)

    def test(k: Index, level: Index) -> Finding:
        x = _arriving(model, state, k)
        both = partial(compare, partial(update, k), x, update(k, x)[1].modes, pick(reach, level))
        return Finding.first_of(lax.map(both, 2 * k + jnp.arange(2)), pick(state.ts, k), lines)

    return first_findings(state.count, wanted, test)
