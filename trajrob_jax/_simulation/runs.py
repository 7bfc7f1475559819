"""The closed loop and the nominal model, run side by side.

They are one ODE, so both take the same steps, and most of the integration error cancels in δe = e −
ē. Its square is integrated over each step by Gauss's rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Index, Matrix, Scalar, Vector
from .._linearize.breaks import find_breaks
from .._model.traced import Function, TracedModel
from .._numerics.dense import pick, store
from .._numerics.piecewise import Piecewise
from .._ode.crossings import Log
from .._ode.floor import measure_floor
from .._ode.switched import SwitchedODE
from .._ode.trajectory import BLOWN_UP, Trajectory, integrate
from .._program.run import Switches
from .loop import Loop, Snapshot

# δe may be a small difference of large signals, so the steps are far finer than it need be.
_TOLERANCE = 1e-9
# Three points are exact up to degree 5, the order of the steps.
_GAUSS = np.polynomial.legendre.leggauss(3)


# As for a nominal trajectory, so that a feature a thousandth of the horizon wide is seen.
_FEWEST_STEPS = 800
# The times of the signals, unless the caller gives them.
_DEFAULT_SAMPLES = 501
# A `When` that fires twice within this share of the horizon has piled up.
PILE_UP = 1e-7


class Run(NamedTuple):
    ts: Vector
    # x, w, v and δe.
    signals: tuple[Matrix, ...]
    # The integral of δe², and δe² at the end.
    squares: Matrix
    status: Index
    reached: Scalar


class _Pair(SwitchedODE):
    """y is the loop's state, then the nominal one, then ∫ v dt if there is a delay.

    The slope of that integral is the past of v, which so needs no record of its own.
    """

    loop: Loop

    @property
    def n_modes(self) -> int:
        return 2 * self.loop.model.n_modes

    @property
    def has_events(self) -> bool:
        return bool(self.loop.model.events)

    @property
    def reads_past(self) -> bool:
        return self.loop.lags() is not None

    def _split(self, y: Vector) -> list[Vector]:
        """x, the states of Δ, the nominal x, and the rest."""
        n_x, n = self.loop.model.sizes.x, len(self.loop.start(None))
        return jnp.split(y, [n_x, n, n + n_x])

    def _delayed(self, t: Scalar, past: Piecewise | None) -> Vector:
        """v at its delay before t. Before the horizon it is held at its nominal first value."""
        model, lags = self.loop.model, self.loop.lags()
        held = self.loop.nominal(model.t0, model.x0).v
        if lags is None or past is None:
            return held

        def recall(time: Scalar) -> Vector:
            k = past.locate(time)
            return self._split(
                jax.jvp(lambda s: past.on_interval(k, s), (time,), (jnp.ones(()),))[1]
            )[-1]

        known = (t - lags > model.t0) & (past.count > 0)
        return jnp.where(known, jnp.diag(lax.map(recall, t - lags)), held)

    def both(
        self, t: Scalar, y: Vector, past: Piecewise | None, *held: Vector | None
    ) -> tuple[Snapshot, Snapshot]:
        """The closed loop and the nominal, each with its half of the `held` modes."""
        x, inner, nominal, _ = self._split(y)
        first, second = (
            [None if h is None else h.reshape(2, len(h) // 2)[i] for h in held] for i in (0, 1)
        )
        actual = self.loop(t, jnp.append(x, inner), self._delayed(t, past), *first)
        return actual, self.loop.nominal(t, nominal, *second)

    def rate(
        self, t: Scalar, y: Vector, modes: Vector | None, past: Piecewise | None = None
    ) -> Vector:
        actual, nominal = self.both(t, y, past, modes)
        integrated = [actual.v] if self.reads_past else []
        return jnp.concatenate([actual.rate, nominal.rate, *integrated])

    def guards(
        self,
        t: Scalar,
        y: Vector,
        modes: Vector,
        hysteresis: Vector | None,
        past: Piecewise | None = None,
    ) -> Switches:
        return Switches.joined([one.switches for one in self.both(t, y, past, modes, hysteresis)])

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        (x, inner, nominal, rest), reset = self._split(y), self.loop.model.at_time
        return jnp.concatenate([reset(t, x), inner, reset(t, nominal), rest])

    def placed(self, t: Scalar, before: Vector, after: Vector, modes: Vector) -> Vector:
        (x, _, nominal, _), (new, _, new_nominal, _) = self._split(before), self._split(after)
        armed, n = self.loop.model.armed, len(modes) // 2
        return jnp.append(armed(t, x, new, modes[:n]), armed(t, nominal, new_nominal, modes[n:]))

    def at_crossing(self, t: Scalar, y: Vector, before: Vector, after: Vector) -> Vector:
        (x, inner, nominal, rest), n = self._split(y), len(before) // 2
        x = self.loop.model.at_crossing(t, x, before[:n], after[:n])
        nominal = self.loop.model.at_crossing(t, nominal, before[n:], after[n:])
        return jnp.concatenate([x, inner, nominal, rest])


def run_continuous(loop: Loop, offset: Vector | None, ts: Vector | None, capacity: int) -> Run:
    """The run from x0 + `offset`, with room for `capacity` steps beyond the breaks."""
    model, lags, pair = loop.model, loop.lags(), _Pair(loop)
    leaves = jax.tree.leaves(loop[1:], is_leaf=lambda leaf: isinstance(leaf, Function))
    breaks = find_breaks(model, [leaf.program for leaf in leaves if isinstance(leaf, Function)])
    timeline = breaks.timeline
    y0 = jnp.concatenate(
        [loop.start(offset), model.x0, jnp.zeros(0 if lags is None else model.sizes.v)]
    )
    longest = timeline.length / _FEWEST_STEPS
    if lags is not None:  # A step longer than a delay has to extrapolate the past.
        longest = jnp.clip(
            jnp.where(lags > 0, lags, jnp.inf).min(), 4 * timeline.length / capacity, longest
        )
        timeline = timeline.with_times(model.t0 + lags)
    capacity += len(timeline.breaks)
    path = integrate(
        pair,
        y0,
        timeline,
        tolerance=jnp.asarray(_TOLERANCE),
        floor=measure_floor(pair.held_at, y0, timeline),
        longest=longest,
        blank=Trajectory.blank(pair, y0, timeline, capacity, changes=capacity),
        stiff=model.stiff,
    )
    solution = path.solution

    @jax.jit
    def observe(t: Scalar) -> tuple[Vector, Vector, Vector, Vector]:
        y, inside = solution(t), jnp.maximum(t, timeline.t0 + timeline.margin)
        actual, nominal = pair.both(inside, y, solution, path.log.modes_at(t))
        return y[: model.sizes.x], actual.w, actual.v, actual.e - nominal.e

    def add_step(k: Index, energy: Vector) -> Vector:
        left, half = pick(solution.ts, k), (pick(solution.ts, k + 1) - pick(solution.ts, k)) / 2
        errors = lax.map(lambda t: observe(t)[-1], left + half * (1 + _GAUSS[0]))
        return energy + half * _GAUSS[1] @ errors**2

    times = jnp.linspace(timeline.t0, timeline.t1, _DEFAULT_SAMPLES) if ts is None else ts
    sampled = lax.map(observe, jnp.append(times, timeline.t1))
    energy = lax.fori_loop(0, solution.count, add_step, jnp.zeros(model.sizes.e))
    status = first_status(
        (~model.is_valid(), Status.invalid_input),
        (breaks.overflow < jnp.inf, Status.too_many_events),
        (_piles_up(model, path.log), Status.too_many_events),
        default=path.status,
    )
    squares = jnp.stack([energy, sampled[-1][-1] ** 2])
    return Run(times, tuple(signal[:-1] for signal in sampled), squares, status, path.reached)


def _piles_up(model: TracedModel, log: Log) -> Array:
    """Whether a `When` fires twice in no time. Past that, a ball falls through its floor."""
    if not model.guarded:
        return jnp.array(False)
    again = (log.guards[1:] == log.guards[:-1]) & (
        jnp.diff(log.times) < PILE_UP * model.span.length
    )
    return (
        again
        & (log.guards[1:] % model.n_modes >= model.n_modes - len(model.guarded))
        & (log.guards[1:] >= 0)
    ).any()


def steps_of(loop: Loop, offset: Vector | None) -> tuple[Matrix, ...]:
    """x, w, v and e of a `DiscreteModel`, at k = 0 … steps. A delay is rounded down."""
    model, lags = loop.model, loop.lags()
    held, count = loop.nominal(model.t0, model.x0).v, (model.steps or 0) + 1

    def step(state: tuple[Vector, Matrix | None], k: Index) -> tuple[Any, tuple[Vector, ...]]:
        y, past = state
        delayed = held
        if lags is not None and past is not None:
            then = k - jnp.floor(lags).astype(int)
            delayed = jnp.where(then >= 0, past[jnp.maximum(then, 0), np.arange(len(held))], held)
        now = loop(k.astype(float), y, delayed)
        past = None if past is None else store(past, k, now.v)
        return (now.rate, past), (y[: model.sizes.x], now.w, now.v, now.e)

    past = None if lags is None else jnp.zeros((count, len(held)))
    return lax.scan(jax.checkpoint(step), (loop.start(offset), past), jnp.arange(count))[1]


def run_discrete(loop: Loop, offset: Vector | None, ts: Vector | None) -> Run:
    *signals, e = steps_of(loop, offset)
    de = e - steps_of(Loop(loop.model, (), None), None)[-1]
    lost = ~((jnp.abs(signals[0]) < BLOWN_UP).all(1) & jnp.isfinite(de).all(1))
    times = jnp.arange(len(de), dtype=float) if ts is None else ts
    rows = jnp.clip(jnp.floor(times).astype(int), 0, len(de) - 1)
    status = first_status((lost.any(), Status.trajectory_diverged), default=Status.successful)
    reached = jnp.where(lost.any(), jnp.argmax(lost) - 1.0, loop.model.t1)
    squares = jnp.stack([(de[:-1] ** 2).sum(0), de[-1] ** 2])
    return Run(times, tuple(signal[rows] for signal in (*signals, de)), squares, status, reached)
