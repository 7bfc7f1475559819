"""The loop that carries a set across the horizon, in continuous or in discrete time.

A `Carrier` owns the set. It tries a step, and says whether the step holds and what the outputs do
during it. The loop owns the time: where steps must stop, when events fire, what is recorded, and
why the proof ends. The two ends of the horizon are looked at by themselves, as steps of no length,
since an output may jump there. In discrete time every step is such an instant.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._enclosure.interval import times
from .._model.traced import TracedModel
from .._numerics.dense import pick, select
from .._numerics.piecewise import Piecewise
from .._ode.fit import FITTING, NODES
from .._ode.stepping import StepControl
from .._ode.timeline import Timeline
from .._program.run import signals_of
from .._question.problem import Question
from .blame import Blame
from .record import CELLS, NEAR, Ranges, Record, View

# For the errors that are not bounded: rounding, and the interpolation within a Riccati step.
INFLATION = 1 + 1e-5
# Beyond four for each stop. It is a minute or two of work.
_MOST_ATTEMPTS = 2**18


class Reference(NamedTuple):
    """A nominal e, with its estimated error on each interval; and likewise at t0 and t1."""

    output: Piecewise
    errors: Matrix
    ends: Matrix
    end_errors: Matrix

    def during(self, model: TracedModel, step: "Step") -> tuple[Matrix, Vector]:
        """Its polynomial over a step that lies in one interval, and the error of that."""
        k = self.output.locate(step.middle)
        terms, error = local(self.output, k, step.start, step.end), pick(self.errors, k)
        is_end = step.is_instant & ((step.start == model.t1) | (step.start == model.t0))
        side = 1 * (step.start == model.t1)
        exact = jnp.eye(len(terms), 1) * pick(self.ends, side)
        return select(is_end, (exact, pick(self.end_errors, side)), (terms, error))


def local(signal: Piecewise, k: Index, start: Scalar, end: Scalar) -> Array:
    """The coefficients of the polynomial of interval k, over a span of time."""
    values = jax.vmap(partial(signal.on_interval, k))(start + (end - start) * NODES)
    change = jnp.tensordot(FITTING, values - values[0], 1)
    return jnp.concatenate([change[:1] + values[:1], change[1:]])


class Step(NamedTuple):
    start: Scalar
    end: Scalar
    is_instant: Flag
    # Whether only the outputs count, and the set stays as it is.
    only_looks: Flag
    # The time of the next timed event, or `inf`.
    deadline: Scalar

    @property
    def width(self) -> Scalar:
        return self.end - self.start

    @property
    def middle(self) -> Scalar:
        return self.start + self.width / 2


class Outcome(NamedTuple):
    # After the step if it was accepted. Otherwise only its plans for the next attempt are new.
    sets: Any
    accepted: Flag
    # `running`, or why no further attempt would help.
    status: Index
    stride: Scalar
    view: View
    blame: Blame
    # How far the slowest run's clock is behind the end of the step.
    behind: Scalar = np.zeros(())  # type: ignore[assignment]
    # Whether the next step may pass over any stop but an event.
    overruns: Flag = np.False_  # type: ignore[assignment]


class Carrier(eqx.Module):
    model: TracedModel
    question: Question
    # The deviation is from this one. Without it there is only the range of e.
    reference: Reference | None
    # For each output, the start and the end of the time in which its least value is wanted.
    windows: Matrix

    @abstractmethod
    def attempt(self, sets: Any, step: Step) -> Outcome: ...

    @abstractmethod
    def after_events(self, sets: Any, t: Scalar, due: list[Any]) -> tuple[Any, Index, Blame]:
        """The sets, and a status. `due` says of each timed event whether it fires, and its time."""

    def knots(self) -> list[Vector]:
        """Further times at which a step must end."""
        return [] if self.reference is None else [self.reference.output.ts]

    def norm(self, running: Vector, terminal: Vector) -> Scalar:
        """The metric, from the integral of the square of each output and its final size."""
        squares = times(self.question.running, running), times(self.question.terminal, terminal**2)
        return jnp.sqrt(squares[0].sum() + squares[1].sum())


class Proof(NamedTuple):
    bound: Scalar
    status: Index
    reached: Scalar
    # A bound on |δe| for each cell of time, and then at the end; and likewise on e.
    widths: Matrix
    ranges: Ranges
    least: Vector
    when: Vector
    blame: Blame

    @classmethod
    def of_nothing(cls, model: TracedModel) -> "Proof":
        """For an empty set, to which pieces are then `joined`."""
        outputs, cells = (
            np.zeros(model.sizes.e),
            np.zeros(((model.steps or CELLS) + 1, model.sizes.e)),
        )
        status, ranges = np.int32(Status.successful), Ranges(cells, cells, cells - np.inf)  # type: ignore[arg-type]
        found: Any = np.array(-np.inf), status, model.t1, cells, ranges, outputs + np.inf, outputs
        return cls(*found, Blame.none())  # type: ignore[call-arg]

    def joined(self, other: "Proof") -> "Proof":
        """For the union of two sets. It ends as the one that ends first."""
        fails_first = (other.status != Status.successful) & (
            (self.status == Status.successful) | (other.reached < self.reached)
        )
        worst = select(fails_first | (other.bound > self.bound), other, self)
        return worst._replace(
            widths=jnp.maximum(self.widths, other.widths),
            ranges=self.ranges.hull(other.ranges),
            least=jnp.minimum(self.least, other.least),
            when=jnp.where(other.least < self.least, other.when, self.when),
        )

    def with_bound(self, bound: Scalar) -> "Proof":
        """If that is the lower."""
        bound = jnp.fmin(self.bound, INFLATION * bound)
        bound = jnp.where(self.status == Status.successful, bound, jnp.inf)
        return self._replace(bound=bound)

    def beside(self, other: "Proof") -> "Proof":
        """Of two proofs for the same set, each part of the better."""
        lasts = (other.reached > self.reached) | (self.status != Status.successful) & (
            other.status == Status.successful
        )
        best = select((other.bound < self.bound) | (jnp.isinf(self.bound) & lasts), other, self)
        is_higher = other.least > self.least
        return best._replace(
            widths=jnp.minimum(self.widths, other.widths),
            ranges=self.ranges.narrower(other.ranges),
            least=jnp.maximum(self.least, other.least),
            when=jnp.where(is_higher, other.when, self.when),
        )


class _Stops(NamedTuple):
    events: Timeline
    every: Timeline
    # The time of the first event for which there is no room.
    overflow: Scalar


def _stops(carrier: Carrier) -> _Stops:
    model, events, overflow = carrier.model, [jnp.zeros(0)], jnp.full((), jnp.inf)
    for event, slots in zip(model.timed, model.slots, strict=True):
        own, beyond = event._times(model.span, slots)
        events.append(own)
        overflow = jnp.where(
            beyond < model.t1 - model.span.end_zone, jnp.minimum(overflow, beyond), overflow
        )
    others = [model.jump_ts, carrier.windows.ravel(), *carrier.knots()]
    others += [signal.ts for signal in signals_of(model.flow)]
    over = partial(Timeline.over, model.t0, model.t1)
    return _Stops(over(jnp.concatenate(events)), over(jnp.concatenate(events + others)), overflow)


class _State(NamedTuple):
    sets: Any
    t: Scalar
    behind: Scalar
    status: Index
    stride: Scalar
    overruns: Flag
    # Whether t0 itself is still to be looked at, and whether the events at t are still to come.
    is_opening: Flag
    has_arrived: Flag
    record: Record
    blame: Blame
    attempts: Index


def _next_step(model: TracedModel, stops: _Stops | None, state: _State) -> Step:
    t, never = state.t, jnp.full((), jnp.inf)
    is_closing = (t == model.t1) & (state.behind == 0)
    if stops is None:
        return Step(t, t, jnp.array(True), is_closing, never)
    deadline, stop = (line.next_break(t) for line in stops[:2])
    deadline = jnp.where(deadline < model.t1, deadline, never)
    stop = jnp.where(
        state.overruns | (t >= model.t1), jnp.minimum(deadline, t + state.stride), stop
    )
    is_instant = state.is_opening | is_closing
    end = jnp.where(is_instant, t, StepControl.start(state.stride).target(t, stop))
    return Step(t, end, is_instant, is_instant, deadline)


def _advance(carrier: Carrier, stops: _Stops | None, state: _State) -> _State:
    model, sets, status, blame = carrier.model, state.sets, state.status, state.blame
    if model.events:
        due = [
            (fires & state.has_arrived & (state.t < model.t1), t) for fires, t in model.due(state.t)
        ]
        sets, status, culprit = carrier.after_events(sets, state.t, due)
        blame = blame.after(culprit)
    step = _next_step(model, stops, state)
    tried = carrier.attempt(sets, step)
    accepted = tried.accepted & (status == Status.running)
    t = jnp.where(accepted, step.end + (stops is None) * ~step.only_looks, state.t)
    behind = jnp.where(accepted, tried.behind, state.behind)
    is_done = (step.only_looks & (t == model.t1)) | (t - behind > model.t1)
    most = _MOST_ATTEMPTS + (model.steps if stops is None else 4 * len(stops.every.breaks))  # type: ignore[operator]
    fails = tried.status != Status.running
    is_blamed = accepted | ((status == Status.running) & fails & jnp.isinf(tried.blame.cost))
    status = first_status(
        (status != Status.running, status),
        (accepted & is_done, Status.successful),
        (fails, tried.status),
        (stops is not None and t >= stops.overflow, Status.too_many_events),
        (state.attempts >= most, Status.integration_failed),
        default=Status.running,
    )
    return _State(
        sets=tried.sets,
        t=t,
        behind=behind,
        status=status,
        stride=jnp.where(step.is_instant, state.stride, tried.stride),
        overruns=tried.overruns,
        is_opening=state.is_opening & ~accepted,
        has_arrived=accepted,
        record=state.record.with_view(
            model, carrier.windows, tried.view, step.is_instant, accepted
        ),
        blame=select(is_blamed, blame.after(tried.blame), blame),
        attempts=state.attempts + 1,
    )


def march(carrier: Carrier, sets: Any, stride: Scalar, status: Index) -> tuple[Proof, Any]:
    """To t1, or as far as it can be proved; and the sets there. The bound is that of the tube."""
    model, no = carrier.model, jnp.array(False)
    status = first_status((~model.is_valid(), Status.invalid_input), default=status)
    record, zero = Record.blank(model), jnp.zeros((), int)
    first = _State(
        sets, model.t0, 0.0 * zero, status, stride, no, ~no, no, record, Blame.none(), zero
    )
    advance = partial(_advance, carrier, None if model.steps else _stops(carrier))
    last = lax.while_loop(lambda state: state.status == Status.running, advance, first)

    is_whole, count = last.status == Status.successful, len(record.cells) - 1
    reached = jnp.minimum(last.t - last.behind, model.t1)
    edges = model.t0 + model.span.length * (np.arange(1, count + 2) / count - NEAR)
    widths, ranges = last.record.results(model, is_whole | (edges <= reached))
    is_covered = (is_whole | (carrier.windows[:, 1] < reached)) & (last.record.least < jnp.inf)
    bound = INFLATION * carrier.norm(last.record.energy, widths[-1])
    proof = Proof(
        bound=jnp.where(is_whole & ~jnp.isnan(bound), bound, jnp.inf),
        status=last.status,
        reached=reached,
        widths=INFLATION * widths,
        ranges=ranges._replace(radius=INFLATION * ranges.radius),
        least=jnp.where(is_covered, last.record.least, -jnp.inf),
        when=jnp.where(is_covered, last.record.when, jnp.maximum(reached, carrier.windows[:, 0])),
        blame=last.blame,
    )
    return proof, last.sets
