"""The proof for inputs that are bounded at each instant. It needs no linearisation.

The set is a `Flowpipe`, which `picard.py` moves through a step and `crossing.py` through a guard.
Every step is valid at any length. So its length is chosen only to keep the error that it adds near
that which a step of no length would add too: from the degree in ε, from kinks and from the inputs.

The metric is bounded in two parts. That of the polynomial is a quadratic form in the monomials,
whose matrix is summed along the way. All the rest is added to it by the triangle inequality.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base import checks
from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._enclosure.basis import Basis, basis_for
from .._enclosure.cases import Cases
from .._enclosure.curves import interpolant
from .._enclosure.forms import CENTRE, Form, Value, pad_to
from .._enclosure.interpreter import enclose
from .._enclosure.interval import Interval, times
from .._enclosure.polynomials import Polynomials, Reach
from .._model.events import When
from .._model.traced import TracedModel
from .._numerics.dense import select
from .._program.code import STATE
from .._program.survey import survey
from .._question.problem import Question
from . import crossing, picard
from .blame import Blame
from .crossing import Aim, Pace, Sides, Watched
from .extremes import highest, largest_norm
from .flowpipe import Enclosed, Flowpipe, Pieces, as_inputs, jump, run, spread, state_and_time, with_clock
from .inputs import PeakGains, disturbance_bounds
from .march import Carrier, Outcome, Proof, Reference, Step, march
from .picard import Round, Trial
from .record import View, to_bernstein
from .zonotope import Zonotope

# What a step adds beyond the least may be this share of the set's width; and on top of that a share
# of the least, so as to cost the first of these shares of the width in the end, but at most the
# second.
_TOLERANCE, _WASTE, _MOST_WASTE = 2e-5, 0.005, 0.2
# A width counts as at least this share of its state's size.
_THINNEST = 1e-6
# As shares of the horizon: the longest step; one below which the most waste is allowed; one that
# is kept whatever it adds; and one that has met an escape if it does not hold.
_LONGEST, _FINE, _TINY, _SHORTEST = 1 / 32, 1 / 1024, 1e-7, 1e-9
# After a step that did not hold, the steps grow by no more than this factor.
_RECOVERY = 1.05
# So many attempts in a row to get through a guard are given up.
_MOST_MISSES = 40
# A bound is sharp if the zonotope has no more than this share of it.
_SHARP = 0.02


class Start(NamedTuple):
    """x(t0) = centre + shape·ε."""

    centre: Vector
    shape: Matrix
    is_ball: bool


class Findings(NamedTuple):
    """What tells whether another proof could do better, and where to cut the initial set."""

    is_sharp: Flag
    # For each symbol: its share in the widths of the states, and its sign in the worst case.
    influences: Vector
    worst: Vector


class _Forms(NamedTuple):
    rate: Form
    v: Form
    e: Form
    watched: Watched | None


class _Sums(NamedTuple):
    gram: Matrix
    # The square of the metric, for all but the polynomial.
    loose: Scalar
    # If the clocks differ at t1, the two above lack the terminal part.
    saw_the_end: Flag
    influences: Vector
    # The sum of v² over the steps so far, and the largest size of each state.
    past: Vector
    peaks: Vector


class _Sets(NamedTuple):
    pipe: Flowpipe
    sums: _Sums
    # The bounds on |w| in the last step.
    inputs: Vector
    aim: Aim
    sides: Sides
    misses: Index
    # The longest step that is likely to hold.
    ceiling: Scalar


def _can_switch(model: TracedModel) -> bool:
    choices = ("gt", "ge", "lt", "le", "sign")
    own = [op for op in survey(model.flow.code).of_state if op.name in choices and not op.part_of]
    return not model.steps and bool(model.guarded or own)


class _Carrier(Carrier):
    symbols: int = eqx.field(static=True)
    is_ball: bool = eqx.field(static=True)

    @property
    def basis(self) -> Basis:
        model = self.model
        return basis_for(self.symbols, model.sizes.x + _can_switch(model), not model.steps)

    def _evaluate(self, sets: _Sets, step: Step, reach: Reach, trial: Trial, at_start: Flag) -> tuple[Enclosed, Vector]:
        model, basis, n = self.model, self.basis, len(trial.room)
        d = disturbance_bounds(model, self.question)[: None if self.question.disturbance is not None else 0]
        # Short of the ends, so that a switch in time on one of them is decided.
        near = jnp.minimum(4 * model.span.margin, step.width / 2)
        middle = jnp.where(at_start, step.start + near, step.middle)
        half, inside = (jnp.where(at_start, 0.0, step.width / 2 - x) for x in (0.0, near))

        def work(ar: Polynomials, cases: Cases) -> _Forms:
            time = middle if model.steps else ar.time(middle, half, inside)
            _, x, t = state_and_time(ar, model, trial.path, trial.room, time)
            w = as_inputs(ar, n, trial.inputs, model.sizes.w)
            change = as_inputs(ar, n + len(trial.inputs), d, checks.MAX_CHANNELS)
            rate, v, e, _ = enclose(model.flow, ar, cases, t, x, w, change)
            if n == model.sizes.x:
                return _Forms(rate, v, e, None)
            watched = crossing.watch(ar, cases, model, t, x, rate)
            dense = np.eye(basis.time_order, 1) * trial.pace.change
            pace = ar.from_parts(basis.from_dense(dense), jnp.zeros(0), jnp.zeros(()))
            ar.site = -1
            return _Forms(with_clock(ar, ar.add(rate, ar.product(pace, rate)), pace), v, e, watched)

        found = run(basis, reach, n + len(trial.inputs) + len(d), work)
        return found, PeakGains.of(model, self.question).bound(self._size(found.forms.v, reach), sets.sums.past)

    def _size(self, u: Form, reach: Reach) -> Vector:
        low, high = Polynomials(self.basis, reach, 0).range(u)
        return jnp.maximum(-low, high)

    def _iterate(self, sets: _Sets, step: Step, reach: Reach) -> tuple[Round, Vector]:
        basis, start = self.basis, sets.pipe.dense

        def steer(found: Enclosed) -> Pace:
            if (watched := found.forms.watched) is None or not watched.guards.shape[0]:
                return Pace.even(basis)
            return crossing.steer(self.model, basis, sets.pipe, sets.aim, step, watched.guards)

        path = np.eye(basis.time_order, 1) * start[:, None]
        first = Trial(path, jnp.zeros(len(start)), sets.inputs, Pace.even(basis))
        return picard.iterate(
            basis, reach, start, step.width, first, lambda *x: self._evaluate(sets, step, reach, *x), steer
        )

    def _clocks(self, last: Round, step: Step, reach: Reach) -> tuple[Vector, Vector]:
        """The earliest and the latest time of any run, at the two ends of the step."""
        ends = jnp.stack([step.start, step.end])
        if len(last.gap) == self.model.sizes.x:
            return ends, ends
        lags = jnp.stack([crossing.at_an_end(last.integral[-1], x) for x in (False, True)])
        lags = jnp.where(np.array([[False], [True]]) & last.trial.pace.ends_together, 0.0, lags)
        return ends + (lags[:, 0] - spread(lags, reach)), ends + (lags[:, 0] + spread(lags, reach))

    def _nominal(self, last: Round, step: Step, earliest: Vector, latest: Vector) -> tuple[Array, Vector]:
        """The reference at each run's own time, as a dense array; and its error."""
        reference, basis = self.reference, self.basis
        assert reference is not None
        terms, error = reference.during(self.model, step)
        dense = terms[: basis.time_order].T[..., None] * np.eye(basis.size)[0]
        error += jnp.abs(terms[basis.time_order :]).sum(0)
        if len(last.gap) == self.model.sizes.x:
            return dense, error
        signal, times = reference.output, last.trial.path[-1] + np.eye(basis.time_order, 1, -1) * np.eye(basis.size)[0] * step.width / 2
        start, end = jnp.minimum(earliest[0], step.middle), jnp.maximum(latest[1], step.middle)
        bounds = interpolant(signal).over(*(jnp.full(len(error), t) for t in (start, end)))
        line = bounds.of(1).mid[:, None, None] * times
        line += signal(step.middle)[:, None, None] * np.eye(basis.time_order, basis.size) * np.eye(basis.size)[0]
        departure = bounds.of(1).rad * jnp.maximum(end - step.middle, step.middle - start)
        near = 4 * self.model.span.margin
        is_apart = ((earliest != latest) | (earliest != jnp.stack([step.start, step.end]))).any()
        is_apart |= signal.locate(step.start + near) < signal.locate(step.end - near)
        return select(is_apart, (line, departure + bounds.steps + reference.errors.max(0)), (dense, error))

    def _view(self, sets: _Sets, last: Round, step: Step) -> tuple[View, _Sums]:
        basis, reach, n, sums = self.basis, sets.pipe.zonotope.reach, len(last.gap), sets.sums
        e, order = last.found.forms.e, basis.time_order
        pieces, (earliest, latest) = Pieces.of(basis, e), self._clocks(last, step, reach)
        shares = jnp.pad(last.shares, (0, pieces.new.shape[1] - len(last.shares)), constant_values=1.0)
        loose = pieces._replace(new=pieces.new[:, n:] * shares[n:]).loose(reach)
        # The state strays from the path by the gap, and by what has grown since the start.
        slopes = jnp.abs(pieces.new[:, :n]) * jnp.where(last.trial.room > 0, 1 / last.trial.room, 0.0)
        grown = jnp.where(step.is_instant, 0.0, last.gap + np.linspace(0, 1, order)[:, None] * (last.needed - last.gap))
        loose += grown @ slopes.T
        dense, error = jnp.stack([pieces.dense] * 2), jnp.zeros((2, 1, len(pieces.error)))
        if self.reference is not None:
            nominal, own = self._nominal(last, step, earliest, latest)
            dense, error = jnp.stack([pieces.dense, pieces.dense - nominal]), jnp.stack([0 * own, own])[:, None]
        points = dense[:, None, :, 0] + jnp.einsum("kj,aejc->akec", to_bernstein(order)[:, 1:], dense[:, :, 1:])
        loose = loose + error + reach.along(points[..., -n:])
        signed = jnp.stack([-points[..., :-n], points[..., :-n]], 1)
        bounds = np.array([-1, 1])[:, None, None] * (highest(signed, basis.exponents, self.is_ball) + loose[:, None])
        bounds = jnp.moveaxis(bounds.reshape(4, order, -1), 0, 1)
        polynomials = jnp.tensordot(np.linalg.inv(to_bernstein(order)), bounds - bounds[0], 1)
        polynomials = jnp.pad(polynomials, ((0, 1), (0, 0), (0, 0))) + np.eye(order + 1, 1)[..., None] * bounds[0]
        duration = 1.0 * ~step.only_looks if self.model.steps else step.width * (1 + last.trial.pace.size)
        energy = times(duration, (jnp.maximum(-bounds[:, 2], bounds[:, 3]) ** 2).mean(0))
        view = View(polynomials, jnp.stack(Polynomials(basis, reach, 0).range(e)), earliest, latest, energy)
        if self.reference is not None:
            is_final = step.only_looks & (step.start == self.model.t1)
            weights = jnp.where(is_final, self.question.terminal, duration * self.question.running)
            nodes, shares = np.polynomial.legendre.leggauss(order)
            values = jnp.einsum("kj,ejc->kec", np.vander(nodes, increasing=True), dense[1, :, :, :-n])
            values = times(jnp.sqrt(shares[:, None] / 2 * weights)[..., None], values).reshape(-1, basis.size - n)
            own = times(weights, (loose[1] ** 2).mean(0)).sum()
            sums = sums._replace(gram=sums.gram + values.T @ values, loose=sums.loose + own, saw_the_end=is_final)
        return view, sums

    def _moved(self, sets: _Sets, last: Round, step: Step, rough: Reach, fired: Vector) -> Flowpipe:
        model, errors = self.model, picard.errors_of(last, step.width)
        dense, new, bent = last.integral.sum(1), errors.new, errors.bent
        if (n := len(dense)) > model.sizes.x:
            dense *= ~((np.arange(n) == n - 1) & last.trial.pace.ends_together)[:, None]
        if model.guarded:
            at, loose = crossing.on_the_guard(self.basis, sets.pipe.zonotope.reach, last, step, fired)
            dense, new, bent = select(fired.any(), (at, pad_to(loose, new.shape[1]), 0.0), (dense, new, bent))
        return sets.pipe.moved(dense, new, bent, rough, (step.end - model.t0) / model.span.length)

    def _waste(self, sets: _Sets, last: Round, least: Vector, step: Step, after: Flowpipe) -> Scalar:
        """What the step adds beyond the least, over what it may."""
        own, h = np.s_[: self.model.sizes.x], step.width
        widths = (jnp.maximum(sets.pipe.widths, after.widths) + _THINNEST * sets.sums.peaks)[own]
        widths += picard.NEGLIGIBLE**0.8
        extra = ((picard.errors_of(last, h).total - h * least)[own] / widths).max()
        share = jnp.minimum(_WASTE / ((after.zonotope.box[own] / widths).max() + TINY), _MOST_WASTE)
        fine = _FINE * self.model.span.length
        share = jnp.minimum(jnp.maximum(share, _WASTE) * jnp.maximum(1.0, (fine / h) ** 4), _MOST_WASTE)
        return jnp.maximum(extra, 0.0) / (_TOLERANCE + share * (h * least[own] / widths).max())

    def _summed(self, sums: _Sums, pipe: Flowpipe, v: Vector, weight: Scalar) -> _Sums:
        shares = jnp.abs(pipe.terms) @ self.basis.exponents / (pipe.widths[:, None] + TINY)
        return sums._replace(
            influences=sums.influences + weight * shares.sum(0),
            past=sums.past + v**2,
            peaks=jnp.maximum(sums.peaks, jnp.abs(pipe.terms[:, 0])),
        )

    def attempt(self, sets: _Sets, step: Step) -> Outcome:
        zonotope = sets.pipe.zonotope
        rough = zonotope.reach if self.model.steps else zonotope.rough_reach
        last, least = self._iterate(sets, step, rough)
        view, sums = self._view(sets, last, step)
        is_seen = jnp.isfinite(view.bounds).all() & last.holds
        if self.model.steps:
            after, blame = sets.pipe.mapped(self.model, self.basis, last.found, last.found.forms.rate, step.start, 0)
            accepted = is_seen & (step.only_looks | after.is_finite)
            sums = self._summed(sums, sets.pipe, self._size(last.found.forms.v, rough), jnp.ones(()))
            status = first_status((accepted, Status.running), default=self._failure(sets, blame))
            moved = sets._replace(pipe=after, sums=sums, inputs=1.05 * last.inputs)
            return Outcome(moved, accepted, status, jnp.ones(()), view, blame)
        return self._judged(sets._replace(inputs=jnp.where(is_seen, 1.05 * last.inputs, sets.inputs)), step, rough, last, least, view, sums, is_seen)

    def _failure(self, sets: _Sets, blame: Blame) -> Index:
        is_huge = ~(sets.pipe.widths < 1e30).all()
        return first_status((jnp.isinf(blame.cost) & ~is_huge, Status.not_enclosed), default=Status.tube_escaped)

    def _judged(
        self, sets: _Sets, step: Step, rough: Reach, last: Round, least: Vector, view: View, sums: _Sums, is_seen: Flag
    ) -> Outcome:
        model, h, length, reach = self.model, step.width, self.model.span.length, sets.pipe.zonotope.reach
        is_settled, sides = jnp.array(True), sets.sides
        if model.guarded:
            is_settled, sides = crossing.judge_guards(model, self.basis, reach, last, sets.sides)
            is_settled &= sets.aim.crosses | ~sides.fired.any()
        after = self._moved(sets, last, step, rough, sides.fired)
        holds = is_seen & after.is_finite
        waste = jnp.where(sides.fired.any(), 0.0, self._waste(sets, last, least, step, after))
        shortest = jnp.maximum(_SHORTEST * length, 16 * model.span.margin)
        is_tiny = h <= jnp.maximum(_TINY * length, 2 * shortest)
        # No run may pass a timed event before the others.
        is_in_time = (view.latest[1] <= step.deadline) & ((step.end < step.deadline) | (last.trial.pace.ends_together & ~sides.fired.any()))
        moves = holds & is_settled & is_in_time & ((waste <= 2) | is_tiny) & ~step.only_looks
        factor = jnp.where(holds, jnp.clip(0.9 * (waste + TINY) ** (-1 / 4), 0.25, 2.0), 0.5)
        factor = jnp.where(moves, jnp.where(is_tiny, 1.5, factor), jnp.minimum(factor, 0.6))
        ceiling = jnp.where(holds, _RECOVERY * sets.ceiling, 0.7 * h)
        ceiling = jnp.where(step.only_looks, sets.ceiling, jnp.minimum(ceiling, _LONGEST * length))
        stride, aim, behind = jnp.minimum(factor * h, ceiling), sets.aim, jnp.zeros(())
        if (watched := last.found.forms.watched) is not None and watched.guards.shape[0]:
            aim = crossing.take_aim(model, self.basis, reach, last, step, moves, stride)
            aim = select(holds & ~step.only_looks, aim, sets.aim._replace(crosses=jnp.array(False)))
            aim = select(moves & sides.fired.any(), Aim.none(), aim)
            longer = jnp.where(sets.aim.crosses & ~moves, jnp.maximum(aim.stride, 1.5 * h), aim.stride)
            stride = jnp.where(aim.crosses, longer, jnp.minimum(stride, aim.stride))
            behind = jnp.where(moves, after.widths[-1] - after.terms[-1, 0], 0.0)
        costs = h * jnp.abs(last.rates.pieces.new) / (sets.pipe.widths + last.needed + TINY)[:, None]
        blame = Blame.of(0, last.found.sites, last.found.errors, costs[: model.sizes.x])
        misses = jnp.where(moves, 0, sets.misses + (holds & ~(is_settled & is_in_time)))
        is_stuck = ~moves & ~step.only_looks & ((h <= shortest) & ~aim.crosses | (misses > _MOST_MISSES))
        status = first_status(
            (step.only_looks & ~is_seen, Status.not_enclosed),
            (is_stuck & (misses > 0) & (holds | (misses > _MOST_MISSES)), Status.grazing),
            (is_stuck, self._failure(sets, blame)),
            default=Status.running,
        )
        accepted = moves | (step.only_looks & is_seen)
        sums = select(accepted, self._summed(sums, sets.pipe, 0 * sums.past, h), sets.sums)
        pipe, sides = select(moves, (after, sides), (sets.pipe, sets.sides))
        moved = _Sets(pipe, sums, sets.inputs, aim, sides, misses, ceiling)
        return Outcome(moved, accepted, status, stride, view, blame, behind, aim.crosses)

    def after_events(self, sets: _Sets, t: Scalar, due: list[Any]) -> tuple[_Sets, Index, Blame]:
        model, timed, blame = self.model, iter(due), Blame.none()
        pipe, sides, guarded = sets.pipe, sets.sides, 0
        for index, event in enumerate(model.events):
            is_when = isinstance(event, When)
            fires, time = (sets.sides.fired[guarded] != 0, t) if is_when else next(timed)
            leaving = sets.sides.fired * is_when * (np.arange(len(sides.fired)) == guarded)
            guarded += is_when

            def update(ar: Polynomials, cases: Cases, t: Value, x: Form, event: Any = event) -> list[Any]:
                (new,) = enclose(event.update, ar, cases, t, x)
                if not isinstance(event, When):
                    return [new, jnp.array(True)]
                before, after = (enclose(event.guard, ar, cases, t, state)[0] for state in (x, new))
                return [new, _differ(ar, before, after)]

            def fire(pipe: Flowpipe = pipe, index: int = index, time: Scalar = time, leaving: Vector = leaving) -> Any:
                after, culprit, (is_changed,) = jump(model, self.symbols, pipe, time, index, update)  # noqa: B023
                return after, Sides.unknown(len(leaving))._replace(leaving=leaving * ~is_changed), culprit

            pipe, sides, culprit = lax.cond(fires, fire, lambda p=pipe, s=sides: (p, s, Blame.none()))  # type: ignore[misc]
            blame = blame.after(culprit)
        status = first_status((pipe.is_finite, Status.running), default=self._failure(sets, blame))
        return sets._replace(pipe=pipe, sides=sides), status, blame


def _differ(ar: Polynomials, first: Form, second: Form) -> Flag:
    """Two runs of one program on the same numbers give the same form, but for its symbols' places."""
    a, b = (ar.parts(ar.whole(u)) for u in (first, second))
    is_same = (a.terms == b.terms).all() & (a.old == b.old).all() & (a.error == b.error)
    return ~(is_same & jnp.isclose(jnp.abs(a.new).sum(), jnp.abs(b.new).sum(), 1e-12, 0.0))


@kernel
def prove_by_polynomials(
    model: TracedModel, question: Question, start: Start, reference: Reference | None, windows: Matrix, status: Index
) -> tuple[Proof, Findings]:
    carrier = _Carrier(model, question, reference, windows, start.shape.shape[1], start.is_ball)
    basis = carrier.basis
    terms = jnp.hstack([start.centre[:, None], start.shape])
    terms = jnp.pad(terms, ((0, basis.states - len(terms)), (0, len(basis.exponents) - terms.shape[1])))
    count = len(basis.exponents) * (reference is not None)
    sums = _Sums(jnp.zeros((count, count)), jnp.zeros(()), jnp.array(False), jnp.zeros(basis.symbols), jnp.zeros(model.sizes.v), jnp.abs(terms[:, 0]))
    inputs = jnp.zeros(len(PeakGains.of(model, question).holds))
    first = _Sets(Flowpipe(terms, Zonotope.point(basis.states)), sums, inputs, Aim.none(), Sides.unknown(len(model.guarded)), jnp.zeros((), int), model.span.length)
    proof, last = march(carrier, first, _FINE * model.span.length, status)
    if reference is None:
        return proof, Findings(jnp.array(False), last.sums.influences, jnp.ones(basis.symbols))
    own, worst = largest_norm(last.sums.gram, basis.exponents, start.is_ball)
    loose = jnp.sqrt(last.sums.loose)
    proof = proof.with_bound(jnp.where(last.sums.saw_the_end, own + loose, jnp.inf))
    return proof, Findings(jnp.isfinite(proof.bound) & (loose <= _SHARP * proof.bound), last.sums.influences, worst)
