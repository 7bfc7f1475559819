"""Whether a `When` fires in a step of the polynomial set, and where.

It fires in a step that begins with every run on one side of its guard g, and ends with every run on
the other. Each run's first crossing is then somewhere in that step's enclosure X, and has g = 0. So
for any k it is also in X − k·g(X), and k = ẋ/ġ flattens that onto the guard. In any other step that
comes near the guard, its rate ġ must show that it cannot fire: the runs move the other way, or away
from a guard that they are known to have passed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Flag, Matrix, Scalar, Vector
from .._enclosure.basis import Basis
from .._enclosure.cases import Cases
from .._enclosure.forms import Form, Value
from .._enclosure.interpreter import enclose
from .._enclosure.polynomials import Polynomials, Reach
from .._model.traced import TracedModel, arrays_of, read
from .._numerics.dense import pick
from .._program.code import STATE, Program
from .._program.run import run
from .flowpipe import Pieces, at_an_end, spread
from .march import Step
from .picard import Round


def _rate_of(guard: Program, states: int) -> Program:
    """(t, x, ẋ) to ġ."""

    def rate(program: Program, t: Scalar, x: Vector, pace: Vector) -> list[Array]:
        return jax.jvp(lambda *at: run(program, *at), (t, x), (jnp.ones(()), pace))[1]

    inputs = [(STATE, ()), (STATE, (states,)), (STATE, (states,))]
    return read("guard", rate, guard, inputs).given(arrays_of(guard))


class Watched(NamedTuple):
    """The guards of the `When`s, and then those of the switches in the dynamics."""

    guards: Form
    # For each of the switches, the height of its jump.
    heights: Form
    # For each `When`: the rate of its guard, and whether that may jump.
    rates: Form
    may_jump: Array


def watch(
    ar: Polynomials, cases: Cases, model: TracedModel, t: Value, x: Form, rate: Form
) -> Watched:
    """The dynamics have just been run on `ar`."""
    switches, guards, rates, may_jump = list(ar.switches), [], [], []
    for event in model.guarded:
        ar.may_jump = [jnp.array(False)]
        guards += enclose(event.guard, ar, cases, t, x)
        may_jump.append(jnp.stack(ar.may_jump).any())
        rates += enclose(_rate_of(event.guard, model.sizes.x), ar, cases, t, x, rate)

    def in_a_row(forms: list[Form]) -> Form:
        return ar.linear(
            lambda *parts: jnp.concatenate([*map(jnp.ravel, parts)]), jnp.zeros(0), *forms
        )

    guards += [lead for lead, _ in switches]
    heights = in_a_row([height for _, height in switches])
    return Watched(in_a_row(guards), heights, in_a_row(rates), jnp.array(may_jump, bool))


class Sides(NamedTuple):
    """For each `When`."""

    # The range of its guard at the end of the last step. An event makes it unknown.
    low: Vector
    high: Vector
    # The side that every run is known to be on, or to be leaving the guard for; or 0.
    leaving: Vector
    # Whether its update is still to be applied, as the sign of its crossing.
    fired: Vector

    @classmethod
    def unknown(cls, count: int) -> "Sides":
        far = jnp.full(count, jnp.inf)
        return cls(-far, far, jnp.zeros(count), jnp.zeros(count))


def judge(
    model: TracedModel, basis: Basis, reach: Reach, last: Round, sides: Sides
) -> tuple[Flag, Sides]:
    """Whether each `When` either cannot fire in this step or surely does, and at most one does."""
    watched, count = last.found.forms.watched, len(sides.low)
    ar, own = Polynomials(basis, reach, 0), watched.guards.map(lambda x: x[:count])
    guards, directions = Pieces.of(basis, own), np.array([x.direction for x in model.guarded])

    def range_at(is_last: bool) -> tuple[Vector, Vector]:
        columns = at_an_end(guards.dense, is_last)
        radius = spread(columns, reach) + guards.loose(reach)
        return columns[:, 0] - radius, columns[:, 0] + radius

    def sign(low: Vector, high: Vector) -> Vector:
        return 1.0 * (low > 0) - 1.0 * (high < 0)

    first, final, (low, high) = range_at(False), range_at(True), ar.range(own)
    is_clear, heading = sign(low, high) != 0, sign(*ar.range(watched.rates))
    is_leaving = ~watched.may_jump & (heading * sides.leaving > 0)
    passes = is_leaving | (~watched.may_jump & (heading * directions < 0))
    # A switch in time between two steps may have thrown it across zero.
    is_thrown = (sides.high < 0) & (high >= 0) & (first[1] >= 0) & (first[0] > sides.high)
    is_thrown |= (sides.low > 0) & (low <= 0) & (first[0] <= 0) & (first[1] < sides.low)
    is_thrown |= (
        (sides.low <= 0) & (sides.high >= 0) & ((first[0] > sides.high) | (first[1] < sides.low))
    )
    crossing = sign(*final)
    fires = (sign(*first) * crossing < 0) & (crossing * directions >= 0) & ~watched.may_jump
    is_settled = (is_clear | passes | fires) & ~is_thrown
    after = Sides(
        *final,
        jnp.where(crossing == 0, sides.leaving * is_leaving, crossing),
        jnp.where(fires, crossing, 0.0),
    )
    return is_settled.all() & (fires.sum() <= 1), after


def on_the_guard(
    basis: Basis, reach: Reach, last: Round, step: Step, fired: Vector
) -> tuple[Matrix, Matrix]:
    """The states at the crossing, as the `dense` and the `new` of `Flowpipe.moved`."""
    n, index = len(last.gap), jnp.abs(fired).argmax()
    guard = Pieces.of(basis, last.found.forms.watched.guards.map(lambda x: pick(x, index)[None]))
    # Each run's clock is at its own crossing, and the march's is at the end of the step.
    clock = (
        np.eye(n)[-1][:, None, None] * np.eye(basis.size)[0] * np.array([-1, 1, 0, 0, 0])[:, None]
    )
    path = last.trial.path + step.width / 2 * clock
    k = path[:, 1, 0] / jnp.where(guard.dense[0, 1, 0] == 0, TINY, guard.dense[0, 1, 0])
    path -= k[:, None, None] * guard.dense
    moving = jnp.abs(path[:, 1:, 0]).sum(1) + spread(path[:, 1:], reach).sum(1)
    room = jnp.diag(last.trial.room) - k[:, None] * guard.new[:, :n]
    loose = guard._replace(new=guard.new[:, n:]).loose(reach)
    return path[:, 0], jnp.hstack([jnp.diag(moving), room, k[:, None] * loose])


def is_changed(ar: Polynomials, cases: Cases, guard: Program, t: Value, x: Form, new: Form) -> Flag:
    """Whether an update from x to `new` may change the guard. Two runs of it on the same numbers
    give the same form, but for the places of its symbols."""
    both = [enclose(guard, ar, cases, t, state)[0] for state in (x, new)]
    a, b = (ar.parts(ar.whole(u)) for u in both)
    is_same = (a.terms == b.terms).all() & (a.old == b.old).all() & (a.error == b.error)
    return ~(is_same & jnp.isclose(jnp.abs(a.new).sum(), jnp.abs(b.new).sum(), 1e-12, 0.0))
