"""One run of the nonlinear model, beside the nominal one."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.dense import pick
from .._base.piecewise import Piecewise
from .._base.platform import per_member
from .._base.results import RESULTS, Code, advice, as_result, codes_of
from .._base.types import Index, Scalar, Signal, Vector
from .._model.linearize import timelines
from .._model.model import Model
from .._model.trajectory import integrate, measure_floor
from .deltas import as_deltas
from .loop import Instant, Loop

_TOLERANCE = 1e-9
_GAUSS = np.polynomial.legendre.leggauss(3)


class Simulation(eqx.Module):
    """A run of the nonlinear model.

    Attributes:
        deviation: The L2 norm of δe = e − ē over the horizon; `inf` if the run failed.
        terminal: The Euclidean norm of δe(t1), likewise.
        ts: The times of the signals, which have time first. They are NaN after a failure.
        x: The state.
        w: The output of Δ.
        v: The input of Δ.
        de: The deviation δe.
        result: `trajectory_diverged` if the run blew up or its algebraic loop has no solution.
    """

    deviation: Float[Array, ""]
    terminal: Float[Array, ""]
    ts: Float[Array, " times"]
    x: Float[Array, "times n_x"]
    w: Float[Array, "times n_w"]
    v: Float[Array, "times n_v"]
    de: Float[Array, "times n_e"]
    result: RESULTS

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.deviation):
            return f"Simulation(deviation={self.deviation})"
        code = int(codes_of(self.result))
        failure = f", {Code(code).name}: {advice(code)}" if code else ""
        return f"Simulation(deviation={self.deviation:.6g}, terminal={self.terminal:.6g}{failure})"


def simulate(
    model: Model,
    delta: Any,
    *,
    disturbance: Signal | None = None,
    initial: ArrayLike | None = None,
    ts: ArrayLike | None = None,
    max_steps: int = 2**15,
) -> Simulation:
    """Close the nonlinear model with w = Δ(v), and measure how far e strays from its nominal.

    Where v depends on w, the algebraic loop is solved at every instant. It runs under `jit`
    and `vmap`, and has no derivative.

    Args:
        model: The nonlinear system.
        delta: A block of `trajrob_jax.delta`, or a list of them along the diagonal; `[]` is
            none. A number, an array or an interpolant is a `Gain`, and `(A, B, C, D)` or a
            python-control system is an `LTI`.
        disturbance: A function of time that is added to the input d.
        initial: An offset that is added to x0.
        ts: The times at which to return signals; by default 501 evenly spaced ones.
        max_steps: The most steps that the integrator may take.
    """
    if not isinstance(model, Model):
        raise TypeError(f"`simulate` needs the nonlinear `Model`, got {type(model).__name__}.")
    if disturbance is not None and not callable(disturbance):
        raise TypeError("`disturbance` must be a function of time here. See `interpolate`.")
    offset = None if initial is None else jnp.atleast_1d(checks.as_finite("initial", initial))
    if offset is not None and offset.shape != model.x0.shape:
        raise ValueError(
            f"`initial` must have the shape {model.x0.shape} of x0, got {offset.shape}."
        )
    times = None if ts is None else checks.as_times("ts", ts, minimum=1)
    capacity = checks.as_count("max_steps", max_steps, minimum=2000)
    checks.require_within(
        "stored values for `max_steps`", 10 * capacity * len(model.x0), checks.MAX_TABLE_ENTRIES
    )
    loop = Loop(model, as_deltas(delta), checks.floats_as_arrays(disturbance))
    return _simulate(loop, offset, times, capacity)


@eqx.filter_jit
def _simulate(loop: Loop, offset: Vector | None, ts: Vector | None, capacity: int) -> Simulation:
    return per_member(lambda: _run(loop, offset, ts, capacity))


def _run(loop: Loop, offset: Vector | None, ts: Vector | None, capacity: int) -> Simulation:
    model, lags, start = loop.model, loop.lags(), loop.start(offset)
    timeline, _ = timelines(model, loop[1:])
    n, n_x, n_v = len(start), len(model.x0), model._sizes.v
    held = loop.nominal(timeline.t0 + timeline.margin, model.x0).v

    # The state is the loop's, then the nominal one, then ∫ v dt if there is a delay. The slope
    # of that integral is the past of v, which so needs no record of its own.
    def delayed(t: Scalar, past: Piecewise | None) -> Vector:
        if lags is None or past is None:
            return held

        def recall(time: Scalar) -> Vector:
            k = past.locate(time)
            return jax.jvp(lambda s: past.on_interval(k, s), (time,), (jnp.ones(()),))[1][n + n_x :]

        known = (t - lags > timeline.t0) & (past.count > 0)
        return jnp.where(known, jnp.diag(lax.map(recall, t - lags)), held)

    def signals(t: Scalar, y: Vector, past: Piecewise | None) -> tuple[Instant, Instant]:
        return loop(t, y[:n], delayed(t, past)), loop.nominal(t, y[n : n + n_x])

    def field(t: Scalar, y: Vector, past: Piecewise | None = None) -> Vector:
        actual, nominal = signals(t, y, past)
        return jnp.concatenate([actual.rate, nominal.rate] + ([] if lags is None else [actual.v]))

    y0 = jnp.concatenate([start, model.x0, jnp.zeros(0 if lags is None else n_v)])
    longest = timeline.length / 800
    if lags is not None:  # A step longer than a delay has to extrapolate the past.
        longest = jnp.clip(
            jnp.where(lags > 0, lags, jnp.inf).min(), 4 * timeline.length / capacity, longest
        )
    path, code, reached = integrate(
        field,
        y0,
        timeline,
        tolerance=jnp.asarray(_TOLERANCE),
        floor=measure_floor(field, y0, timeline),
        longest=longest,
        capacity=capacity + len(timeline.breaks),
        stiff=model.stiff,
    )

    @jax.jit
    def observe(t: Scalar) -> tuple[Vector, Vector, Vector, Vector]:
        y = path(t)
        actual, nominal = signals(timeline.inside(t, timeline.t0, timeline.t1), y, path)
        return y[:n_x], actual.w, actual.v, actual.e - nominal.e

    def add_step(k: Index, energy: Scalar) -> Scalar:
        left, half = pick(path.ts, k), (pick(path.ts, k + 1) - pick(path.ts, k)) / 2
        errors = lax.map(lambda t: observe(t)[-1], left + half * (1 + _GAUSS[0]))
        return energy + half * _GAUSS[1] @ (errors**2).sum(1)

    times = jnp.linspace(timeline.t0, timeline.t1, 501) if ts is None else ts
    sampled = lax.map(observe, jnp.append(times, timeline.t1))
    energy = lax.fori_loop(0, path.count, add_step, jnp.zeros(()))
    norms = jnp.where(
        code == Code.successful,
        jnp.sqrt(jnp.array([energy, sampled[-1][-1] @ sampled[-1][-1]])),
        jnp.inf,
    )
    covered = (times >= timeline.t0 - timeline.margin) & (times <= reached + timeline.margin)
    x, w, v, de = (jnp.where(covered[:, None], signal[:-1], jnp.nan) for signal in sampled)
    return Simulation(norms[0], norms[1], times, x, w, v, de, as_result(code))
