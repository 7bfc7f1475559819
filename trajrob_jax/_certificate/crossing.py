"""Taking a set through a guard, which its runs meet at different times.

While a set straddles a jump, all that is known is that each run is on one side or the other, and
that loses much. So each run gets its own clock. With the march's time σ, and a pace p > 0 that may
depend on the run in any way,

    dx/dσ = p·f(t, x),    dt/dσ = p

traces the same trajectories. The pace is chosen to hold back the runs that are ahead, so that all
reach the guard together (Bak, Bogomolov and Althoff, 2017). The set then straddles it only for a
moment. Afterwards the pace brings the clocks together again, which must be done by the next timed
event. No choice of the pace can make a proof false.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._enclosure.basis import Basis
from .._enclosure.forms import Form
from .._enclosure.polynomials import Polynomials, Reach
from .._model.traced import TracedModel
from .._numerics.dense import pick, select
from .._program.survey import survey
from .flowpipe import Flowpipe, Pieces, at_an_end, spread, with_clock
from .guards import Watched
from .march import Step
from .picard import Round

# Steering begins this many times the spread of the crossing times before the guard. A step then
# goes this share of the way there, and so is steady for rates ġ that differ by up to a half.
_LEAD, _APPROACH = 4.0, 0.5
# A set that is already near is brought together over up to this share of the wait.
_GENTLEST = 0.85
# It ends at this share of that spread from the guard, or of the horizon.
_OF_SPREAD, _OF_HORIZON = 1e-3, 1e-7
# The step through a `When` is this many times as long as its last run needs.
_BEYOND = 1.5
# Steps below this share of the wait show a fast transient, which an uneven pace would blur.
_BRIEF = 1e-3
# The clocks come together again over this many times their spread, if there is time.
_RETURN = 8.0
# No pace is nearer to zero than this allows.
_SLOWEST = 1.1


def can_switch(model: TracedModel) -> bool:
    """Whether it has a `When`, or a choice by the state that the user has written."""
    choices = ("gt", "ge", "lt", "le", "sign")
    own = [op for op in survey(model.flow.code).of_state if op.name in choices and not op.part_of]
    return not model.steps and bool(model.guarded or own)


class Aim(NamedTuple):
    """The guard that comes next, its rate ġ, and the time until the middle of the set is there."""

    guard: Index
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

    def after(
        self, before: "Aim", step: Step, holds: Flag, moves: Flag, fires: Flag, stride: Scalar
    ) -> tuple["Aim", Scalar]:
        """This one, if the step that it was taken from held; and the length of the next step."""
        aim = select(holds, self, before._replace(crosses=jnp.array(False)))
        aim = select(moves & fires, Aim.none(), aim)
        fell_short = before.crosses & ~moves
        through = jnp.where(fell_short, jnp.maximum(aim.stride, _BEYOND * step.width), aim.stride)
        return aim, jnp.where(aim.crosses, through, jnp.minimum(stride, aim.stride))


class _Approach(NamedTuple):
    guard: Index
    rate: Scalar
    # In the march's time: until the middle of the set is there, and how far runs differ in that.
    wait: Scalar
    spread: Scalar
    # How far they differ by their own clocks.
    spread_in_time: Scalar
    exists: Flag


def next_guard(
    model: TracedModel,
    basis: Basis,
    reach: Reach,
    last: Round,
    leaving: Vector,
    step: Step,
    accepted: Flag,
) -> _Approach:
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
    when_crossed = heights[:, 0] + rises * wait[count:]
    is_jump = jnp.abs(when_crossed) > jnp.abs(rises) * (jnp.abs(wait) + own)[count:]
    directions = np.array([event.direction for event in model.guarded])
    may_fire = (directions * rates[:count] >= 0) & (leaving * rates[:count] <= 0)
    is_when = np.arange(len(wait)) < count
    is_ahead = jnp.append(may_fire, is_jump) & (wait > 0) & (is_when | (own < wait))
    index = jnp.where(is_ahead, wait - own, jnp.inf).argmin()
    each = rates, wait, own, in_time, is_ahead
    return _Approach(index, *(pick(x, index) for x in each))


def take_aim(
    model: TracedModel,
    approach: _Approach,
    pace: "Pace",
    step: Step,
    accepted: Flag,
    stride: Scalar,
) -> Aim:
    """`pace` is that of this step, and `stride` the length that the next would otherwise have."""
    index, rate, wait, own, in_time, is_ahead = approach
    is_near = is_ahead & (wait < _LEAD * in_time + 2 * stride)
    at_when, now = index < len(model.guarded), jnp.where(accepted, step.end, step.start)
    deadline = jnp.where(at_when, step.deadline, jnp.minimum(step.deadline, model.t1))
    fits = now + wait + _LEAD * in_time / 2 < deadline
    is_near &= now + wait - _BEYOND * in_time < model.t1 + 2 * stride
    close = jnp.maximum(
        _OF_SPREAD * in_time, _OF_HORIZON * model.span.length + 8 * model.span.margin
    )
    is_there = (wait < close) | (wait < 1.25 * own)
    longest = jnp.where(fits, _APPROACH * wait, 0.8 * (wait - own))
    longest = jnp.where(is_there, jnp.where(at_when, _BEYOND * (wait + own), jnp.inf), longest)
    can_wait = (stride < _BRIEF * wait) & (own < _APPROACH**0.5 * wait) & ~pace.is_aimed
    found = Aim(index, rate, wait, fits & ~is_there & ~can_wait, at_when & is_there, longest)
    return select(is_near & (fits | at_when), found, Aim.none())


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
    ahead = (
        pick(Pieces.of(basis, guards).dense, aim.guard)[0] / aim.rate * (np.arange(basis.size) > 0)
    )
    steers = aim.steers & jnp.isfinite(ahead).all()
    ahead = jnp.where(steers, ahead, lag)
    size = jnp.abs(ahead[0]) + spread(ahead, reach)
    goal = jnp.where(step.start < model.t1, jnp.minimum(step.deadline, model.t1), jnp.inf)
    time = jnp.where(
        steers,
        jnp.clip(2 * size, _APPROACH * aim.wait, _GENTLEST * aim.wait),
        jnp.minimum(_RETURN * size, goal - step.start),
    )
    time = jnp.maximum(jnp.maximum(time, _SLOWEST * size), step.width)
    is_idle = (size == 0) | step.is_instant | aim.crosses
    change = jnp.where(is_idle, 0.0, -ahead / time)
    is_together = jnp.where(steers, False, time == step.width) & ~aim.crosses
    is_together |= is_idle & (jnp.abs(lag[0]) + spread(lag, reach) == 0)
    return Pace(change, jnp.where(is_idle, 0.0, size / time), is_together, steers)


def paced(ar: Polynomials, rate: Form, pace: Pace) -> Form:
    """The rate of the state, and then of its clock's lead, in the march's time."""
    dense = jnp.eye(ar.basis.time_order, 1) * pace.change
    change, ar.site = ar.from_parts(ar.basis.from_dense(dense), jnp.zeros(0), jnp.zeros(())), -1
    return with_clock(ar, ar.add(rate, ar.product(change, rate)), change)
