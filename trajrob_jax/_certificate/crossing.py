"""Taking a set through a guard, which its runs meet at different times.

While a set straddles a jump, all that is known is that each run is on one side or the other, and
that loses much. So each run gets its own clock. With the march's time σ, and a pace p > 0 that may
depend on the run in any way,

    dx/dσ = p·f(t, x),    dt/dσ = p

traces the same trajectories. The pace is chosen to hold back the runs that are ahead, so that all
reach the guard together (Bak, Bogomolov and Althoff, 2017). The set then straddles it only for a
moment. Afterwards the pace brings the clocks together again, which must be done by the next timed
event. No choice of the pace can make a proof false.

A jump inside the dynamics needs no more than that. A `When` fires in a step that begins with every
run on one side of its guard g, and ends with every run on the other. Each run's first crossing is
then somewhere in that step's enclosure X, and has g = 0. So for any k it is also in X − k·g(X), and
k = ẋ/ġ flattens that onto the guard. In any other step that comes near a guard, its rate ġ must
show that it cannot fire.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._enclosure.basis import Basis
from .._enclosure.cases import Cases
from .._enclosure.forms import Form, Value
from .._enclosure.interpreter import enclose
from .._enclosure.polynomials import Polynomials, Reach
from .._model.traced import TracedModel, arrays_of, read
from .._numerics.dense import pick, select
from .._program.code import STATE, Program
from .._program.run import run
from .flowpipe import Flowpipe, Pieces, spread
from .march import Step
from .picard import Round

# Steering begins this many times the spread of the crossing times before the guard. A step then
# goes this share of the way there, and so is steady for rates ġ that differ by up to a half.
_LEAD, _APPROACH = 4.0, 0.5
# A set that is already near is brought together over up to this share of the wait.
_GENTLEST = 0.85
# It ends at this share of that spread from the guard, or of the horizon.
_OF_SPREAD, _OF_HORIZON = 1e-3, 1e-7
# Steps below this share of the wait show a fast transient, which an uneven pace would blur.
_BRIEF = 1e-3
# The clocks come together again over this many times their spread, if there is time.
_RETURN = 8.0
# No pace is nearer to zero than this allows.
_SLOWEST = 1.1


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


def watch(ar: Polynomials, cases: Cases, model: TracedModel, t: Value, x: Form, rate: Form) -> Watched:
    """The dynamics have just been run on `ar`."""
    switches, guards, rates, may_jump = list(ar.switches), [], [], []
    for event in model.guarded:
        ar.may_jump = [jnp.array(False)]
        guards += enclose(event.guard, ar, cases, t, x)
        may_jump.append(jnp.stack(ar.may_jump).any())
        rates += enclose(_rate_of(event.guard, model.sizes.x), ar, cases, t, x, rate)

    def in_a_row(forms: list[Form]) -> Form:
        return ar.linear(lambda *parts: jnp.concatenate([*map(jnp.ravel, parts)]), jnp.zeros(0), *forms)

    guards += [lead for lead, _ in switches]
    heights = in_a_row([height for _, height in switches])
    return Watched(in_a_row(guards), heights, in_a_row(rates), jnp.array(may_jump, bool))


class Aim(NamedTuple):
    """The guard that comes next, its rate ġ, and the time until the middle of the set is there."""

    index: Index
    rate: Scalar
    wait: Scalar
    steers: Flag
    # Whether the next step should go through it, and the longest that the step should be.
    crosses: Flag
    stride: Scalar

    @classmethod
    def none(cls) -> "Aim":
        no = jnp.array(False)
        return cls(jnp.zeros((), int), jnp.ones(()), jnp.ones(()), no, no, jnp.full((), jnp.inf))


def at_an_end(dense: Array, is_last: Any) -> Array:
    """The columns at the end of the step, or else at its start."""
    signs = jnp.where(is_last, 1.0, (-1.0) ** np.arange(dense.shape[-2]))
    return (signs[:, None] * dense).sum(-2)


def take_aim(
    model: TracedModel, basis: Basis, reach: Reach, last: Round, step: Step, accepted: Flag, stride: Scalar
) -> Aim:
    """From the end of this step if it was accepted, and otherwise from its start."""
    watched: Watched = last.found.forms.watched
    count, guards = len(model.guarded), Pieces.of(basis, watched.guards)
    powers = np.arange(basis.time_order)
    slopes = powers * jnp.where(accepted, 1.0, (-1.0) ** (powers + 1)) * 2 / step.width

    def value_and_rate(dense: Array) -> tuple[Matrix, Vector]:
        return at_an_end(dense, accepted), dense[:, :, 0] @ slopes

    (values, rates), lag = value_and_rate(guards.dense), at_an_end(last.integral[-1], accepted)
    ahead = values / rates[:, None]
    wait, own = -ahead[:, 0], spread(ahead, reach) + guards.loose(reach) / jnp.abs(rates)
    in_time = spread(ahead - lag, reach)
    # A kink has no height where it is crossed, and needs no steering.
    heights, rises = value_and_rate(Pieces.of(basis, watched.heights).dense)
    on_the_way = rises * wait[count:]
    is_jump = jnp.abs(heights[:, 0] + on_the_way) > jnp.abs(on_the_way) + own[count:] * jnp.abs(rises)
    directions = np.array([event.direction for event in model.guarded])
    matters = jnp.append(directions * rates[:count] >= 0, is_jump)
    is_when = np.arange(len(wait)) < count
    is_ahead = matters & (wait > 0) & (is_when | (own < wait))
    index = jnp.where(is_ahead, wait - own, jnp.inf).argmin()
    rate, wait, own, in_time, is_ahead = (pick(x, index) for x in (rates, wait, own, in_time, is_ahead))
    is_near = is_ahead & (wait < _LEAD * in_time + 2 * stride)

    is_when, now = index < count, jnp.where(accepted, step.end, step.start)
    deadline = jnp.where(is_when, step.deadline, jnp.minimum(step.deadline, model.t1))
    fits = now + wait + _LEAD * in_time / 2 < deadline
    close = jnp.maximum(_OF_SPREAD * in_time, _OF_HORIZON * model.span.length + 8 * model.span.margin)
    is_there = (wait < close) | (wait < 1.25 * own)
    longest = jnp.where(fits, _APPROACH * wait, 0.8 * (wait - own))
    longest = jnp.where(is_there, jnp.where(is_when, 1.5 * (wait + own), jnp.inf), longest)
    can_wait = (stride < _BRIEF * wait) & (own < _APPROACH**0.5 * wait) & ~last.trial.pace.is_aimed
    found = Aim(index, rate, wait, fits & ~is_there & ~can_wait, is_when & is_there, longest)
    return select(is_near & (fits | is_when), found, Aim.none())


class Pace(NamedTuple):
    """p − 1, by column of the basis; its size; and whether the clocks agree after the step."""

    change: Vector
    size: Scalar
    ends_together: Flag
    is_aimed: Flag

    @classmethod
    def even(cls, basis: Basis) -> "Pace":
        return cls(jnp.zeros(basis.size), jnp.zeros(()), jnp.array(True), jnp.array(False))


def steer(
    model: TracedModel, basis: Basis, pipe: Flowpipe, aim: Aim, step: Step, guards: Form
) -> Pace:
    """`guards` are at the start of the step."""
    lag, reach = pipe.dense[-1], pipe.zonotope.reach
    ahead = pick(Pieces.of(basis, guards).dense, aim.index)[0] / aim.rate * (np.arange(basis.size) > 0)
    steers = aim.steers & jnp.isfinite(ahead).all()
    ahead = jnp.where(steers, ahead, lag)
    size = jnp.abs(ahead[0]) + spread(ahead, reach)
    goal = jnp.where(step.start < model.t1, jnp.minimum(step.deadline, model.t1), jnp.inf)
    time = jnp.where(steers, jnp.clip(2 * size, _APPROACH * aim.wait, _GENTLEST * aim.wait), jnp.minimum(_RETURN * size, goal - step.start))
    time = jnp.maximum(jnp.maximum(time, _SLOWEST * size), step.width)
    is_idle = (size == 0) | step.is_instant | aim.crosses
    change = jnp.where(is_idle, 0.0, -ahead / time)
    is_together = jnp.where(steers, False, time == step.width) & ~aim.crosses
    is_together |= is_idle & (jnp.abs(lag[0]) + spread(lag, reach) == 0)
    return Pace(change, jnp.where(is_idle, 0.0, size / time), is_together, steers)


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


def judge_guards(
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
    is_thrown |= (sides.low <= 0) & (sides.high >= 0) & ((first[0] > sides.high) | (first[1] < sides.low))
    crossing = sign(*final)
    fires = (sign(*first) * crossing < 0) & (crossing * directions >= 0) & ~watched.may_jump
    is_settled = (is_clear | passes | fires) & ~is_thrown
    after = Sides(*final, jnp.where(crossing == 0, sides.leaving * is_leaving, crossing), jnp.where(fires, crossing, 0.0))
    return is_settled.all() & (fires.sum() <= 1), after


def on_the_guard(
    basis: Basis, reach: Reach, last: Round, step: Step, fired: Vector
) -> tuple[Matrix, Matrix]:
    """The states at the crossing, as the `dense` and the `new` of `Flowpipe.moved`."""
    n, index = len(last.gap), jnp.abs(fired).argmax()
    guard = Pieces.of(basis, last.found.forms.watched.guards.map(lambda x: pick(x, index)[None]))
    # Each run's clock is at its own crossing, and the march's is at the end of the step.
    clock = np.eye(n)[-1][:, None, None] * np.eye(basis.size)[0] * np.array([-1, 1, 0, 0, 0])[:, None]
    path = last.trial.path + step.width / 2 * clock
    k = path[:, 1, 0] / jnp.where(guard.dense[0, 1, 0] == 0, TINY, guard.dense[0, 1, 0])
    path -= k[:, None, None] * guard.dense
    moving = jnp.abs(path[:, 1:, 0]).sum(1) + spread(path[:, 1:], reach).sum(1)
    room = jnp.diag(last.trial.room) - k[:, None] * guard.new[:, :n]
    loose = guard._replace(new=guard.new[:, n:]).loose(reach)
    return path[:, 0], jnp.hstack([jnp.diag(moving), room, k[:, None] * loose])
