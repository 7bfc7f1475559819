"""The deviation from the nominal, carried in ellipsoids.

A step guesses a region, encloses the remainder over that region and over the whole step, and
integrates the ellipsoids. If they stay inside the region, the true deviation cannot have left it:
up to the first time that it did, the enclosure would be valid, and so would hold it inside.
Otherwise the step is tried again, with a larger region or a shorter length. So the rules for
guessing affect only the tightness and the time.

The region is a box, and along each row that the enclosure asks about, the present extent plus a
margin.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._enclosure.interval import times
from .._family.family import System
from .._numerics.dense import growth_rate, pick, select
from .._numerics.piecewise import Piecewise
from .._ode.stepping import StepControl
from . import ellipsoids, enclosing
from .blame import Blame
from .ellipsoids import Ellipsoid
from .enclosing import Flow
from .march import Carrier, Outcome, Reference, Step, local
from .record import NEAR, View
from .remainder import Passage, Region, Remainder
from .riccati_step import ESCAPE_RATE, FEWEST_STEPS, Riccati

# A step that still fails at this share of the horizon has met an escape or a jump.
_SHORTEST = 1e-7
# A step below this share of the fastest time is kept whatever its relative error, and the next is
# longer by the factor.
_SHORT_STEP, _SHORT_STEP_GROWTH = 0.05, 1.5
# The next box is the last times its growth to this power, so a little more than a straight line.
_TREND_POWER, _MOST_TREND = 1.2, 2.0
# It gets this share on top, and after each miss three times more, up to so many times.
_ROOM, _MISS_FACTOR, _MOST_MISSES = 0.002, 3.0, 6
# The next margin is this many times what the last step needed.
_MARGIN_FACTOR = 2.0


class Nominal(NamedTuple):
    """x, with its estimated error on each interval; and e."""

    state: Piecewise
    errors: Matrix
    output: Reference


class Plan(NamedTuple):
    """For the next attempt."""

    # The box to try, the last one that held, and the margin as a share of the box.
    box: Vector
    last_box: Vector
    margin: Scalar
    # Roughly, the ellipsoids at its end.
    guess: Ellipsoid
    # Whether it only looks ahead, without the remainder, to renew those.
    scouting: Flag
    control: StepControl
    misses: Index


class Sets(NamedTuple):
    lanes: Ellipsoid
    plan: Plan
    # The sum of v² over the steps so far.
    past: Vector
    # For each output, the integral of the square of the nominal's offset from the reference.
    offset_energy: Vector
    # At the last instant, |δe| ≤ |rows·δx| + rest.
    rows: Matrix
    rest: Vector


def _extent(lanes: Ellipsoid, rows: Array) -> Array:
    """The largest |rows·δx|. It lies in every lane."""
    flat = rows.reshape(-1, rows.shape[-1])
    flat = jnp.pad(flat, ((0, 0), (0, lanes.c.shape[1] - flat.shape[1])))
    each = jax.vmap(Ellipsoid.extent, (0, None))(lanes, flat)
    return ellipsoids.smallest(each).reshape(rows.shape[:-1])


class EllipsoidCarrier(Carrier):
    riccati: Riccati
    nominal: Nominal

    def knots(self) -> list[Vector]:
        return [self.nominal.state.ts, *super().knots()]

    def _fresh_plan(self, lanes: Ellipsoid, control: StepControl) -> Plan:
        box = _extent(lanes, jnp.eye(self.model.sizes.x))
        return Plan(box, box, jnp.ones(()), lanes, jnp.array(True), control, jnp.zeros((), int))

    def start(self, lanes: Ellipsoid) -> Sets:
        (n_x, _, _, n_v, n_e), control = self.model.sizes, StepControl.start(self.longest)
        outputs = jnp.zeros(n_e), jnp.zeros((n_e, n_x)), jnp.zeros(n_e)
        return Sets(lanes, self._fresh_plan(lanes, control), jnp.zeros(n_v), *outputs)

    @property
    def longest(self) -> Scalar:
        return self.model.span.length / FEWEST_STEPS

    def _passage(self, step: Step, k: Index) -> Passage:
        terms, half = local(self.nominal.state, k, step.start, step.end), step.width / 2
        error = pick(self.nominal.errors, k) + jnp.abs(terms[2:]).sum(0)
        inside = jnp.maximum(half - 2 * NEAR * self.model.span.length, 0.0)
        at_t0 = Passage.instant(self.model.t0, self.model.x0, 0 * error)
        return select(
            step.end == self.model.t0,
            at_t0,
            Passage(step.middle, half, inside, terms[0], terms[1], error),
        )

    def _remainder(self, flow: Flow, k: Index) -> Remainder:
        """On the family's (ξ, 1, u). The errors of the linearisation are a part of it."""
        family, (n_x, _, _, n_v, n_e) = self.riccati.family, self.model.sizes
        counted = np.repeat([True, *flow.curved], (n_x, n_v, n_e))[:, None]
        found = flow.found.remainder.on(enclosing.columns_for(family, True))
        acts = jnp.append(np.ones(family.n + 1), family.input_gains) > 0
        found = found._replace(shift=found.shift * acts, rows=found.rows * acts)
        return found.plus(family.widened(family.plant.errors[k]) * counted)

    def _output_rows(self, flow: Flow) -> Matrix:
        n_x, _, _, n_v, _ = self.model.sizes
        return flow.found.slopes.mid[n_x + n_v :, :n_x]

    def _view(self, step: Step, flow: Flow, extent: Vector) -> tuple[View, Vector, Matrix, Vector]:
        """And the offset from the reference; and the `rows` and the `rest` of `Sets`."""
        model, own = self.model, np.s_[sum(self.model.sizes[:1]) + self.model.sizes.v :]
        slopes, n_x = flow.found.slopes.at(own), model.sizes.x
        loose = jnp.where(np.arange(len(flow.bounds)) < n_x, slopes.rad, slopes.size)
        rest = times(loose, flow.bounds).sum(1) + flow.found.rest[own]
        width, (terms, error) = extent + rest, self.nominal.output.during(model, step)
        apart, doubt = 0 * terms, 0 * error
        if self.reference is not None:
            other, other_error = self.reference.during(model, step)
            apart, doubt = terms - other, error + other_error
        radii = jnp.stack([-width - error, width + error, -width - doubt, width + doubt])
        bounds = jnp.stack([terms, terms, apart, apart], 1).at[0].add(radii)
        offset, ends = jnp.abs(apart).sum(0) + doubt, jnp.stack([step.start, step.end])
        duration = 1.0 * ~step.only_looks if model.steps else step.width
        limits = np.outer([-np.inf, np.inf], np.ones(len(width)))
        view = View(bounds, jnp.asarray(limits), ends, ends, times(duration, (width + offset) ** 2))
        return view, duration * offset**2, self._output_rows(flow), rest + offset

    def _failure(self, flow: Flow, box: Vector) -> Index:
        return first_status(
            (~jnp.isfinite(box).all() | flow.found.remainder.is_finite, Status.tube_escaped),
            (flow.found.needs_bounded_input, Status.not_affine),
            default=Status.not_enclosed,
        )

    def attempt(self, sets: Sets, step: Step) -> Outcome:
        model, family, plan, n_x = self.model, self.riccati.family, sets.plan, self.model.sizes.x
        k = self.nominal.state.locate(step.middle)
        box = jnp.where(step.is_instant, _extent(sets.lanes, jnp.eye(n_x)), plan.box)
        margin = jnp.where(step.is_instant, 0.0, plan.margin) * box
        region = Region(box, lambda rows: _extent(sets.lanes, rows) + jnp.abs(rows) @ margin)
        flow = enclosing.of_flow(
            model, family, self.question, self._passage(step, k), region, sets.past
        )
        found = self._remainder(flow, k)
        is_seen = jnp.isfinite(found.total[n_x + model.sizes.v :]).all() & jnp.isfinite(box).all()
        if model.steps:
            system = family.system(pick(family.plant.table.coefficients, k)[0], found.shift)
            lanes = self.riccati.leap(sets.lanes, system, found, flow.curved, step.start)
            extent = _extent(sets.lanes, self._output_rows(flow))
            moves, stride = is_seen & found.is_finite & ~step.only_looks, jnp.ones(())
            is_stuck = ~moves
        else:
            lanes, extent, moves, is_stuck, plan = self._flowed(sets, step, flow, found, k)
            stride = plan.control.stride
        view, offset_energy, rows, rest = self._view(step, flow, extent)
        accepted, is_stuck = (
            moves | (step.only_looks & is_seen),
            jnp.where(step.only_looks, ~is_seen, is_stuck),
        )
        status = first_status((is_stuck, self._failure(flow, box)), default=Status.running)
        after = Sets(
            lanes=select(moves, lanes, sets.lanes),
            plan=plan,
            past=sets.past + jnp.where(moves & bool(model.steps), flow.v**2, 0.0),
            offset_energy=sets.offset_energy + jnp.where(accepted, offset_energy, 0.0),
            rows=rows,
            rest=rest,
        )
        blame = flow.found.blame
        blame = blame._replace(
            cost=jnp.where(
                jnp.isinf(blame.cost), blame.cost, blame.cost * (1.0 if model.steps else step.width)
            )
        )
        return Outcome(after, accepted, status, stride, view, blame)

    def _flowed(
        self, sets: Sets, step: Step, flow: Flow, found: Remainder, k: Index
    ) -> tuple[Ellipsoid, Vector, Flag, Flag, Plan]:
        """The lanes, the extent of e in the step, whether it holds, whether none will, a plan."""
        plan, plant, n_x, length = (
            sets.plan,
            self.riccati.family.plant,
            self.model.sizes.x,
            self.model.span.length,
        )
        ends, width = jnp.stack([step.start, step.end]), step.width
        (rows, taken), remainder = flow.found.asked, found.scaled(~plan.scouting)
        watched = jnp.concatenate([np.eye(n_x), rows, self._output_rows(flow)])
        tried = self.riccati.flow(sets.lanes, plan.guess, remainder, flow.curved, k, ends, watched)
        box, extents, outputs = jnp.split(tried.extents, [n_x, n_x + len(rows)])
        by_box = jnp.abs(rows) @ plan.box
        lacking = jnp.where(taken < by_box, (extents - taken) / by_box, -jnp.inf).max(
            initial=-jnp.inf
        )

        # From rest, a relative error does not shrink with the step. The sets are inflated by it.
        rate = growth_rate(jnp.abs(local(plant.table, k, *ends)[:, :n_x, :n_x]).sum(0))
        is_short = width * (jnp.maximum(rate, plant.rate) + ESCAPE_RATE / length) < _SHORT_STEP
        is_accurate, control = plan.control.judge(width, tried.errors, jnp.ones(()))
        is_sane = (
            (is_accurate | is_short) & (plan.scouting | found.is_finite) & jnp.isfinite(box).all()
        )
        moves = (
            is_sane & ~plan.scouting & (box <= plan.box).all() & ~(lacking > 0) & ~step.only_looks
        )
        # A miss may reach only one more state each time, so each state gets a further try.
        is_stuck = ~is_sane | (~moves & (plan.misses >= _MOST_MISSES + n_x))
        stride = jnp.where(is_short & ~is_accurate, _SHORT_STEP_GROWTH * width, control.stride)
        stride = jnp.where(moves, stride, plan.control.stride)
        stride = jnp.where(is_stuck, jnp.minimum(control.stride, width / 2), stride)
        is_known = is_sane & jax.vmap(ellipsoids.is_finite)(tried.lanes)
        needed = jnp.clip(plan.margin + lacking, plan.margin / 4, 1.0)
        after = Plan(
            box=jnp.where(is_stuck, plan.last_box, _next_box(plan, box, moves)),
            last_box=jnp.where(moves, box, plan.last_box),
            margin=jnp.where(is_sane, jnp.maximum(_MARGIN_FACTOR * needed, _ROOM), plan.margin),
            guess=jax.vmap(select)(is_known, tried.lanes, plan.guess),
            scouting=is_stuck,
            control=control._replace(stride=jnp.minimum(stride, self.longest)),
            misses=jnp.where(moves | is_stuck, 0, plan.misses + ~plan.scouting),
        )

        extent = jnp.where(step.is_instant, _extent(sets.lanes, self._output_rows(flow)), outputs)
        is_hopeless = is_stuck & (width < jnp.maximum(_SHORTEST * length, self.model.span.margin))
        return tried.lanes, extent, moves, is_hopeless, select(step.only_looks, plan, after)

    def after_events(self, sets: Sets, t: Scalar, due: list[Any]) -> tuple[Sets, Index, Blame]:
        model, nominal = self.model, self.nominal
        k = nominal.state.locate(t - model.span.margin)
        x, error = select(
            t > model.t0,
            (nominal.state.on_interval(k, t), pick(nominal.errors, k)),
            (model.x0, jnp.zeros(())),
        )
        status, blame = first_status(default=Status.running), Blame.none()
        for index, (fires, time) in enumerate(due):
            fire = partial(self._jump, index, Passage.instant(time, x, error))
            sets, x, error, is_enclosed, culprit = lax.cond(
                fires,
                fire,
                lambda sets, x=x, error=error: (sets, x, error, True, Blame.none()),
                sets,
            )
            status = first_status((is_enclosed, status), default=Status.not_enclosed)
            blame = blame.after(culprit)
        return sets, status, blame

    def _jump(
        self, index: int, at: Passage, sets: Sets
    ) -> tuple[Sets, Vector, Vector, Flag, Blame]:
        """And the nominal after it, with its error."""
        family, n_x, n = self.riccati.family, len(at.x), self.riccati.family.n
        region = Region(_extent(sets.lanes, jnp.eye(n_x)), partial(_extent, sets.lanes))
        enclosed = enclosing.of_event(self.model, index, at, region)
        # The enclosure's own slopes are the jump's matrix, and their doubt is a remainder.
        found = enclosed.remainder.plus(enclosed.slopes.rad)
        found = found._replace(shift=found.shift + enclosed.slopes.mid).on(
            enclosing.columns_for(family, False)
        )
        F = jnp.concatenate([found.shift[:n_x], np.eye(n - n_x, n + 1, n_x)])
        costless = (
            jnp.zeros((rows, n + 1)) for rows in (family.forms.shape[1], self.model.sizes.e)
        )
        riccati = eqx.tree_at(
            lambda x: (x.lanes.budget, x.idle), self.riccati, replace_fn=jnp.zeros_like
        )
        lanes = riccati.leap(sets.lanes, System(F, *costless), found, (False, False), at.middle)
        after = sets._replace(lanes=lanes, plan=self._fresh_plan(lanes, sets.plan.control))
        x, error = enclosed.linear.at(np.s_[:n_x, 0])
        return after, x, error, found.is_finite, enclosed.blame


def _next_box(plan: Plan, reached: Vector, moves: Flag) -> Vector:
    """The box to try, from the one that the sets `reached`."""
    trend = jnp.clip(reached / (plan.last_box + TINY), 1.0, _MOST_TREND) ** _TREND_POWER
    after_miss = 1 + _ROOM * _MISS_FACTOR ** jnp.minimum(plan.misses, _MOST_MISSES)
    box = reached * jnp.where(moves, (1 + _ROOM) * trend, after_miss)
    return jnp.where(moves | plan.scouting, box, jnp.maximum(box, plan.box))
