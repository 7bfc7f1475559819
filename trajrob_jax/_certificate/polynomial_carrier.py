"""The states themselves, carried as a polynomial plus a zonotope.

It is for inputs that are bounded at each instant, and needs no linearisation. `picard.py` moves the
set through a step, `crossing.py` through a guard, and `flowpipe.py` through a jump.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base import checks
from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Scalar, Vector
from .._enclosure.basis import Basis, basis_for
from .._enclosure.cases import Cases
from .._enclosure.forms import Form, Value, pad_to
from .._enclosure.interpreter import enclose
from .._enclosure.polynomials import Polynomials, Reach
from .._model.events import When
from .._numerics.dense import growth_rate, select
from . import crossing, flowpipe, guards, picard
from .blame import Blame
from .crossing import Aim, Pace
from .flowpipe import Enclosed, Flowpipe
from .guards import Sides, Watched
from .inputs import PeakGains, disturbance_bounds
from .march import Carrier, Outcome, Step
from .picard import Round, Trial
from .polynomial_view import MetricSums, Viewer
from .record import View
from .step_length import Length

# Any width counts as at least this.
_LEAST_WIDTH = 1e-60
# A set that is wider than this has escaped, though it is only the model that overflows.
_HUGE = 1e30
# So many attempts in a row to get through a guard are given up.
_MOST_MISSES = 40


class _Forms(NamedTuple):
    rate: Form
    v: Form
    e: Form
    watched: Watched | None


class Sums(NamedTuple):
    """Over the steps so far."""

    metric: MetricSums
    # For each symbol, its share in the widths of the states and in the growth of the errors.
    influences: Vector
    # The sum of v² in discrete time, and the largest size of each state.
    past: Vector
    peaks: Vector


class Plan(NamedTuple):
    """For the next attempt."""

    # A guess at the bounds on |w|.
    inputs: Vector
    ceiling: Scalar
    aim: Aim
    misses: Index


class Sets(NamedTuple):
    pipe: Flowpipe
    sides: Sides
    sums: Sums
    plan: Plan


class _Tried(NamedTuple):
    """What the last round of a step has found."""

    last: Round
    # The error of a step of no length, in a unit of time.
    least: Vector
    view: View
    metric: MetricSums
    # Whether the enclosure holds, and bounds the outputs.
    is_seen: Flag


class PolynomialCarrier(Carrier):
    symbols: int = eqx.field(static=True)
    is_ball: bool = eqx.field(static=True)

    @property
    def basis(self) -> Basis:
        states = self.model.sizes.x + crossing.can_switch(self.model)
        return basis_for(self.symbols, states, not self.model.steps)

    def start(self, centre: Vector, shape: Any) -> Sets:
        basis, model = self.basis, self.model
        pipe = Flowpipe.start(basis, centre, shape)
        metric = MetricSums.zero(0 if self.reference is None else len(basis.exponents))
        sums = Sums(
            metric, jnp.zeros(self.symbols), jnp.zeros(model.sizes.v), jnp.abs(pipe.terms[:, 0])
        )
        inputs = jnp.zeros(model.sizes.w if self.question.blocks else 0)
        plan = Plan(inputs, model.span.length, Aim.none(), jnp.zeros((), int))
        return Sets(pipe, Sides.unknown(len(model.guarded)), sums, plan)

    def _size(self, u: Form, reach: Reach) -> Vector:
        low, high = Polynomials(self.basis, reach, 0).range(u)
        return jnp.maximum(-low, high)

    def _evaluate(
        self, past: Vector, step: Step, reach: Reach, trial: Trial, at_start: Flag
    ) -> tuple[Enclosed, Vector]:
        """The model over a trial path, and the bounds on |w| that its v then gives."""
        model, basis, n, n_w = self.model, self.basis, len(trial.room), len(trial.inputs)
        d = jnp.zeros(0)
        if self.question.disturbance is not None:
            d = disturbance_bounds(model, self.question)
        # Short of the ends, so that a switch in time on one of them is decided.
        near = jnp.minimum(4 * model.span.margin, step.width / 2)
        whole = step.middle, step.width / 2, step.width / 2 - near
        middle, half, inside = select(at_start, (step.start + near, 0 * near, 0 * near), whole)

        def work(ar: Polynomials, cases: Cases) -> _Forms:
            time = middle if model.steps else ar.time(middle, half, inside)
            _, x, t = flowpipe.state_and_time(ar, model, trial.path, trial.room, time)
            w = flowpipe.as_inputs(ar, n, trial.inputs, model.sizes.w)
            change = flowpipe.as_inputs(ar, n + n_w, d, checks.MAX_CHANNELS)
            rate, v, e, _ = enclose(model.flow, ar, cases, t, x, w, change)
            if n == model.sizes.x:
                return _Forms(rate, v, e, None)
            watched = guards.watch(ar, cases, model, t, x, rate)
            return _Forms(crossing.paced(ar, rate, trial.pace), v, e, watched)

        found = flowpipe.run(basis, reach, n + n_w + len(d), work)
        gains = PeakGains.of(model, self.question)
        return found, gains.bound(self._size(found.forms.v, reach), past)

    def _try(self, sets: Sets, step: Step, reach: Reach) -> _Tried:
        basis, start = self.basis, sets.pipe.dense

        def steer(found: Enclosed) -> Pace:
            if (watched := found.forms.watched) is None or not watched.guards.shape[0]:
                return Pace.even(basis)
            return crossing.steer(self.model, basis, sets.pipe, sets.plan.aim, step, watched.guards)

        path = jnp.eye(basis.time_order, 1) * start[:, None]
        undecided = Pace.even(basis)._replace(ends_together=jnp.array(False))
        first = Trial(path, jnp.zeros(len(start)), sets.plan.inputs, undecided)
        evaluate = partial(self._evaluate, sets.sums.past, step, reach)
        last, least = picard.iterate(basis, reach, start, step.width, first, evaluate, steer)
        viewer = Viewer(self, basis, self.is_ball, sets.pipe.zonotope.reach, last, step)
        view, metric = viewer.view(sets.sums.metric)
        return _Tried(last, least, view, metric, jnp.isfinite(view.bounds).all() & last.holds)

    def _summed(self, sets: Sets, tried: _Tried, rough: Reach, weight: Scalar | float) -> Sums:
        sums, pipe = sets.sums, sets.pipe
        shares = jnp.abs(pipe.terms) @ self.basis.exponents / (pipe.widths[:, None] + TINY)
        shares = shares.sum(0) / (shares.sum() + TINY)
        # A symbol that makes the errors grow is to blame for that part, however little it moves.
        rates = tried.last.rates
        growth = (rough.along(rates.pieces.bent) / (rates.push + TINY)).sum(1)
        growth = growth @ self.basis.shares_in_bends / jnp.maximum((rates.push > 0).sum(), 1)
        shares = growth + (1 - growth.sum()) * shares
        peaks = jnp.maximum(sums.peaks, jnp.abs(pipe.terms[:, 0]))
        return Sums(tried.metric, sums.influences + weight * shares, sums.past, peaks)

    def _failure(self, sets: Sets, blame: Blame) -> Index:
        is_undefined = jnp.isinf(blame.cost) & (sets.pipe.widths < _HUGE).all()
        return first_status((is_undefined, Status.not_enclosed), default=Status.tube_escaped)

    def attempt(self, sets: Sets, step: Step) -> Outcome:
        return (self._leap if self.model.steps else self._flow)(sets, step)

    def _leap(self, sets: Sets, step: Step) -> Outcome:
        reach = sets.pipe.zonotope.reach
        tried = self._try(sets, step, reach)
        found = tried.last.found
        pipe, blame = sets.pipe.mapped(
            self.model, self.basis, found, found.forms.rate, step.start, 0
        )
        accepted = tried.is_seen & (step.only_looks | pipe.is_finite)
        past = sets.sums.past + self._size(found.forms.v, reach) ** 2
        sums = self._summed(sets, tried, reach, 1.0)._replace(past=past)
        status = first_status((accepted, Status.running), default=self._failure(sets, blame))
        after = Sets(pipe, sets.sides, sums, sets.plan._replace(inputs=tried.last.next_inputs))
        return Outcome(after, accepted, status, jnp.ones(()), tried.view, blame)

    def _moved(self, sets: Sets, last: Round, step: Step, rough: Reach, fired: Vector) -> Flowpipe:
        """To the end of the step, or onto the guard that has `fired`."""
        model, (new, bent, _) = self.model, picard.errors_of(self.basis, last, step.width)
        dense = last.integral.sum(1)
        if (n := len(dense)) > model.sizes.x:
            dense *= ~((np.arange(n) == n - 1) & last.trial.pace.ends_together)[:, None]
        if model.guarded:
            at, loose = guards.on_the_guard(self.basis, sets.pipe.zonotope.reach, last, step, fired)
            crossed = at, pad_to(loose, new.shape[1]), jnp.zeros(())
            dense, new, bent = select(fired.any(), crossed, (dense, new, bent))
        return sets.pipe.moved(dense, new, bent, rough, (step.end - model.t0) / model.span.length)

    def _waste(self, sets: Sets, tried: _Tried, length: Length, after: Flowpipe) -> Scalar:
        # A state that has stayed at zero is measured by those that drive it.
        drives, sizes = jnp.abs(tried.last.rates.A), sets.sums.peaks
        drives /= growth_rate(drives) + 1 / self.model.span.length
        sizes = jnp.maximum(sizes, drives @ jnp.maximum(sizes, drives @ sizes))
        widths = jnp.maximum(sets.pipe.widths, after.widths) + length.thinnest * sizes
        added = picard.errors_of(self.basis, tried.last, length.h).total
        each = added, tried.least, widths + _LEAST_WIDTH, after.zonotope.box
        return length.waste(*(x[: self.model.sizes.x] for x in each))

    def _flow(self, sets: Sets, step: Step) -> Outcome:
        model, plan, zonotope = self.model, sets.plan, sets.pipe.zonotope
        rough, length = zonotope.rough_reach, Length(model.span, step.width)
        tried = self._try(sets, step, rough)
        last, is_clear, sides = tried.last, jnp.array(True), sets.sides
        if model.guarded:
            is_clear, sides = guards.judge(model, self.basis, zonotope.reach, last, sides)
        fires = sides.fired.any()
        # No run may pass a timed event before the others.
        is_together = last.trial.pace.ends_together & ~fires
        is_clear &= (plan.aim.crosses | ~fires) & (tried.view.latest[1] <= step.deadline)
        is_clear &= (step.end < step.deadline) | is_together
        pipe = self._moved(sets, last, step, rough, sides.fired)
        holds, waste = tried.is_seen & pipe.is_finite, self._waste(sets, tried, length, pipe)
        moves = holds & is_clear & (length.allows(waste) | fires) & ~step.only_looks
        accepted = moves | (step.only_looks & tried.is_seen)

        stride, ceiling = length.next(jnp.where(fires, 0.0, waste), holds, moves, plan.ceiling)
        aim, behind = plan.aim, jnp.zeros(())
        if (watched := last.found.forms.watched) is not None and watched.guards.shape[0]:
            seen = self.basis, zonotope.reach, last, sets.sides.leaving
            approach = crossing.next_guard(model, *seen, step, moves)
            aim = crossing.take_aim(model, approach, last.trial.pace, step, moves, stride)
            aim, stride = aim.after(plan.aim, step, holds, moves, fires, stride)
            stride = jnp.fmax(stride, 8 * model.span.margin)
            behind = pipe.widths[-1] - pipe.terms[-1, 0]
        misses = jnp.where(moves, 0, plan.misses + (holds & ~is_clear))
        inputs = jnp.where(tried.is_seen, last.next_inputs, plan.inputs)
        plan = select(step.only_looks, plan, Plan(inputs, ceiling, aim, misses))

        costs = jnp.abs(last.rates.pieces.new) / (sets.pipe.widths + last.needed + TINY)[:, None]
        blame = Blame.of(
            0, last.found.sites, last.found.errors, step.width * costs[: model.sizes.x]
        )
        is_stuck = ~moves & ~step.only_looks & length.is_shortest & ~aim.crosses
        status = first_status(
            (step.only_looks & ~accepted, Status.not_enclosed),
            ((is_stuck & holds) | (misses > _MOST_MISSES), Status.guard_not_crossed),
            (is_stuck, self._failure(sets, blame)),
            default=Status.running,
        )
        sums = select(accepted, self._summed(sets, tried, rough, step.width), sets.sums)
        after = Sets(*select(moves, (pipe, sides), (sets.pipe, sets.sides)), sums, plan)
        behind = jnp.where(moves, behind, 0.0)
        return Outcome(after, accepted, status, stride, tried.view, blame, behind, plan.aim.crosses)

    def after_events(self, sets: Sets, t: Scalar, due: list[Any]) -> tuple[Sets, Index, Blame]:
        timed, crossings, blame = iter(due), iter(jnp.diag(sets.sides.fired)), Blame.none()
        pipe, sides = sets.pipe, sets.sides
        for index, event in enumerate(self.model.events):
            signs = next(crossings) if isinstance(event, When) else 0 * sides.fired
            fires, time = (signs.any(), t) if isinstance(event, When) else next(timed)
            fire = partial(self._jump, index, time, signs)
            pipe, sides, culprit = lax.cond(
                fires, fire, lambda *same: (*same, Blame.none()), pipe, sides
            )
            blame = blame.after(culprit)
        status = first_status((pipe.is_finite, Status.running), default=self._failure(sets, blame))
        return sets._replace(pipe=pipe, sides=sides), status, blame

    def _jump(
        self, index: int, t: Scalar, signs: Vector, pipe: Flowpipe, _: Sides
    ) -> tuple[Flowpipe, Sides, Blame]:
        """`signs` has that of the crossing, for the guard of this event."""
        event = self.model.events[index]

        def update(ar: Polynomials, cases: Cases, t: Value, x: Form) -> tuple[Form, Flag]:
            (new,) = enclose(event.update, ar, cases, t, x)
            if not isinstance(event, When):
                return new, jnp.array(True)
            return new, guards.is_changed(ar, cases, event.guard, t, x, new)

        pipe, blame, is_changed = flowpipe.jump(self.model, self.symbols, pipe, t, index, update)
        return pipe, Sides.unknown(len(signs))._replace(leaving=signs * ~is_changed), blame
