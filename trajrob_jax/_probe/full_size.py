"""The probe at full size: how far the user's model strays under sources as large as were asked for.

A staircase has slope zero and still acts, and a kink may lie just beside the nominal. So a bound
can be right to first order and of no use. The plain model is run under a few admissible inputs:

    seeded   w = ±G·v for a constant gain G that the blocks allow, and ± a δd and a δx(t0) on the
             edges of their sets
    worst    the worst signals of the linearised problem, played as they are

A run shows only what can happen, so this adds a caveat and never changes a bound. Two further runs
are made only if one of those strays too far. The nominal shows the error of the runs themselves.
The worst signals at a tenth of their size show how much of the excess comes from their sampling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._ltv.findings import Caveats
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._numerics.dense import pick, store
from .._numerics.piecewise import Piecewise
from .._ode.timeline import Timeline
from .._program.code import Op, Program
from .._program.smooth import STAIRCASES
from .._program.survey import survey
from .culprits import Culprits
from .plain import Effort, Run, march, outputs_of

# A run that goes this far beyond the bound gets a caveat.
_TOO_FAR = 1.1
# The error of a step, as a share of how far a state ranges and of its size.
_STEP_ERROR, _STEP_ERROR_OF_SIZE = 1e-7, 1e-9
# A run takes at least the first number of steps. After the second it is taken to chatter, and
# crosses the horizon in about the third.
_FEWEST_STEPS, _PATIENCE, _FIXED_STEPS = 64, 4000, 20_000
# The error of a run is taken as this many times that of the nominal one, and this share of ē.
_ERRORS, _ERROR_OF_OUTPUT = 3.0, 1e-6
# The times at which a run's modes are compared with the nominal's, to find the line.
_LOOKS = 24
# For each run, the factors on the seeded inputs and on the worst ones.
_RUNS = np.array([[1.0, 0], [-1, 0], [0, 1], [0, 0], [0, 0.1]])
_WORST, _NOMINAL, _TENTH = 2, 3, 4


class Inputs(NamedTuple):
    """What a run is given."""

    # The seeded ones.
    gain: Float[Array, "w v"]
    disturbance: Vector
    initial: Vector
    # The worst (w, δd) at evenly spaced times, and its δx(t0); or zeros.
    samples: Matrix
    start: Vector


class Strayed(NamedTuple):
    """For one run: ∫ δe² dt, and δe and x at each time."""

    energy: Vector
    deviations: Matrix
    states: Matrix
    is_lost: Flag


def _run(model: TracedModel, ltv: LTV, inputs: Inputs, factors: Vector, ts: Vector) -> Strayed:
    n, n_w = model.sizes.x, model.sizes.w
    fitted, output = ltv._state, ltv._output
    assert fitted is not None and output is not None

    def outputs(t: Scalar, x: Vector) -> tuple[Vector, Vector]:
        """ẋ and δe."""
        place = (t - model.t0) / model.span.length * (len(inputs.samples) - 1)
        k = jnp.clip(jnp.floor(place), 0, len(inputs.samples) - 2).astype(int)
        first, second = pick(inputs.samples, k), pick(inputs.samples, k + 1)
        played = factors[1] * (first + (place - k) * (second - first))
        d = played[n_w:] + factors[0] * inputs.disturbance
        v = outputs_of(model, t, jnp.concatenate([x, np.zeros(n_w), d]))[1]
        w = played[:n_w] + factors[0] * inputs.gain @ v
        rate, _, e = outputs_of(model, t, jnp.concatenate([x, w, d]))
        return rate, e - output.on_interval(output.locate(t), t)

    x0 = model.x0 + factors[0] * inputs.initial + factors[1] * inputs.start
    if model.steps:

        def step(x: Vector, k: Scalar) -> tuple[Vector, tuple[Vector, Vector]]:
            following, deviation = outputs(k, x)
            return following, (deviation, x)

        deviations, states = lax.scan(step, x0, jnp.arange(model.steps + 1.0))[1]
        rows = jnp.round(ts).astype(int)
        return Strayed(
            (deviations[:-1] ** 2).sum(0), deviations[rows], states[rows], jnp.array(False)
        )

    def field(t: Scalar, y: Vector) -> Vector:
        rate, deviation = outputs(t, y[:n])
        return jnp.append(rate, deviation**2)

    timeline, length = Timeline(fitted.ts), model.span.length
    effort = Effort(
        jnp.append(_allowed_errors(fitted, x0), jnp.full(model.sizes.e, jnp.inf)),
        longest=length / _FEWEST_STEPS,
        patience=_PATIENCE + 4 * fitted.count + 2 * len(ts),
        fixed_step=jnp.minimum(
            length / _FIXED_STEPS, jnp.where(model.stiff, jnp.inf, 1 / ltv._plant.rate)
        ),
    )

    def advance(now: Run, t: Scalar) -> tuple[Run, tuple[Vector, Vector]]:
        now = march(model, field, timeline, now, t, effort, model.stiff)
        # Just inside, where the fitted ē has its left limit too.
        return now, (outputs(timeline.inside(t, model.t0, t), now.y[:n])[1], now.y[:n])

    start = Run.start(
        model, model.t0, jnp.pad(x0, (0, model.sizes.e)), jnp.array(True), effort.longest
    )
    end, (deviations, states) = lax.scan(advance, start, ts)
    return Strayed(end.y[n:], deviations, states, end.t < ts[-1])


def _allowed_errors(fitted: Piecewise, x0: Vector) -> Vector:
    middles, used = fitted.coefficients[:, 0], np.arange(len(fitted.coefficients)) < fitted.count
    ranges = jnp.where(used[:, None], jnp.abs(middles - x0), 0.0).max(0)
    size = jnp.abs(middles).max(0)
    return _STEP_ERROR * ranges + _STEP_ERROR_OF_SIZE * jnp.where(size > 0, size, 1.0)


def _line(model: TracedModel, ltv: LTV, ts: Vector, states: Matrix) -> tuple[Flag, Array]:
    """Whether a staircase is to blame; and its line, or that of the switch that differs most."""
    programs = [*model.watched, *(event.update for event in model.events)]
    sites = [(program.sources[i], op) for program in programs for i, op in _of_state(program)]
    if stairs := [line for line, op in sites if op.name in STAIRCASES]:
        return jnp.array(True), stairs[0]
    fallback = sites[0][0] if sites else model.flow.sources[-1]
    if not model.n_modes:
        return jnp.array(False), fallback
    assert ltv._state is not None

    def modes(row: tuple[Scalar, Vector]) -> Vector:
        return model.evaluate(row[0], model.point(row[1]))[1].modes

    rows = jnp.tile(ts, 2), jnp.concatenate([states, ltv._state(ts)])
    run, nominal = lax.map(modes, rows).reshape(2, len(ts), -1)
    counts = (run != nominal).sum(0)
    lines = Culprits.among(model.watched, model.guarded).lines
    return jnp.array(False), jnp.where(counts.any(), pick(lines, jnp.argmax(counts)), fallback)


def _of_state(program: Program) -> list[tuple[int, Op]]:
    found = survey(program.code)
    reached = {id(op) for op in found.of_state}
    return [(i, op) for i, op in enumerate(found.ops) if id(op) in reached]


def full_size(
    model: TracedModel,
    ltv: LTV,
    inputs: Inputs,
    bounds: Array,
    weights: tuple[Vector, Vector] | None,
    ts: Vector | None,
) -> Caveats:
    """For a metric with these running and terminal `weights`; or for a tube at the times `ts`."""
    assert ltv._output is not None
    looks = model.t0 + model.span.length * np.arange(1, _LOOKS + 1) / _LOOKS
    ts = (jnp.ceil(looks) if model.steps else looks).at[-1].set(model.t1) if ts is None else ts
    ts = jnp.clip(ts, model.t0, model.t1)
    peak = jnp.abs(ltv._output.coefficients).sum(1).max(0)

    def measured(energy: Vector, deviations: Matrix) -> Array:
        if weights is None:
            return jnp.abs(deviations)
        # Where a signal jumps at a time that moves, the bound compares them aligned.
        running = jnp.where(ltv._plant.fault.aligned, 0.0, weights[0])
        return jnp.sqrt(running @ energy + weights[1] @ deviations[-1] ** 2)

    rounding = _ERROR_OF_OUTPUT * measured(
        model.span.length * peak**2, jnp.tile(peak, (len(ts), 1))
    )
    State = tuple[Index, Array, Array, Array]

    def excesses(reached: Array) -> Array:
        """For the runs at full size, and each bound."""
        sampled = reached[_TENTH] / _RUNS[_TENTH, 1]
        limits = jnp.stack([bounds, bounds, jnp.maximum(bounds, sampled)])
        sure = reached[:_NOMINAL] - _ERRORS * reached[_NOMINAL] - rounding
        return (
            jnp.where(sure > _TOO_FAR * limits, sure / (limits + TINY), 0.0)
            .reshape(_NOMINAL, -1)
            .max(1)
        )

    def advance(state: State) -> State:
        done, reached, states, lost = state
        found = _run(model, ltv, inputs, pick(_RUNS, done), ts)
        far = jnp.nan_to_num(measured(found.energy, found.deviations), nan=0.0, posinf=np.inf)
        following = done + 1 + ((done + 1 == _WORST) & (weights is None))
        far = jnp.where(found.is_lost, 0.0, far)
        return (
            following,
            store(reached, done, far),
            store(states, done, found.states),
            store(lost, done, found.is_lost),
        )

    def unfinished(state: State) -> Flag:
        done, reached = state[:2]
        excess = excesses(reached)
        needed = jnp.where(done == _NOMINAL, excess.any(), (done == _TENTH) & (excess[_WORST] > 0))
        return jnp.isfinite(bounds).any() & ((done < _NOMINAL) | needed)

    runs = len(_RUNS)
    blank = jnp.zeros((runs, *bounds.shape)), jnp.zeros((runs, len(ts), model.sizes.x))
    _, reached, states, lost = lax.while_loop(
        unfinished, advance, (jnp.zeros((), int), *blank, jnp.zeros(runs, bool))
    )
    excess = excesses(reached)
    is_staircase, source = _line(model, ltv, ts, pick(states, jnp.argmax(excess)))
    most = jnp.where(excess.max() < 1 / np.sqrt(TINY), excess.max(), jnp.inf)
    return Caveats.none()._replace(
        unchecked=lost.any(), excess=most, is_staircase=is_staircase, source=source
    )
