"""The nonlinear model closed with a concrete Δ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import partial_eval

from .._base.tracing import jacobian
from .._base.types import Index, Scalar, Signal, Vector
from .._model.model import Model, as_vector, call_dynamics, nominal_input
from .deltas import Delta, shapes_of, state_counts

_MAX_NEWTON_STEPS = 50


class Instant(NamedTuple):
    # The rate of the plant's state, then of the states of Δ.
    rate: Vector
    w: Vector
    v: Vector
    e: Vector


class Loop(NamedTuple):
    model: Model
    deltas: tuple[Delta, ...]
    disturbance: Signal | None

    def start(self, offset: Vector | None) -> Vector:
        x0 = self.model.x0 if offset is None else self.model.x0 + offset
        return jnp.pad(x0, (0, sum(state_counts(self.deltas))))

    def lags(self) -> Vector | None:
        """The delay on each entry of v, if any has one."""
        if all(delta._lag() is None for delta in self.deltas):
            return None
        lags = (delta._lag() for delta in self.deltas)
        pairs = zip(lags, self._shapes(), strict=True)
        return jnp.concatenate(
            [jnp.zeros(n_v) + (0 if lag is None else lag) for lag, (_, n_v) in pairs]
        )

    def nominal(self, t: Scalar, x: Vector) -> Instant:
        model, w = self.model, jnp.zeros(self.model.n_w)
        rate, v, e = call_dynamics(model.dynamics, t, x, w, nominal_input(model.d, t), model.args)
        return Instant(rate, w, v, e)

    def __call__(self, t: Scalar, y: Vector, delayed: Vector) -> Instant:
        model, n_x = self.model, len(self.model.x0)
        d = nominal_input(model.d, t)
        if self.disturbance is not None:
            extra = as_vector("disturbance(t)", self.disturbance(t))
            if extra.shape != d.shape:
                raise ValueError(
                    f"`disturbance(t)` must have the shape {d.shape} of d, got {extra.shape}."
                )
            d += extra
        cuts = np.cumsum([n_v for _, n_v in self._shapes()], dtype=int)[:-1]
        states = jnp.split(y[n_x:], np.cumsum(state_counts(self.deltas), dtype=int)[:-1])

        def plant(w: Vector) -> tuple[Vector, Vector, Vector]:
            return call_dynamics(model.dynamics, t, y[:n_x], w, d, model.args)

        def around(w: Vector) -> Vector:
            parts = zip(
                self.deltas,
                states,
                jnp.split(plant(w)[1], cuts),
                jnp.split(delayed, cuts),
                strict=True,
            )
            result = jnp.concatenate([delta._output(t, *signals) for delta, *signals in parts])
            if result.shape != w.shape:
                raise ValueError(
                    f"`delta` gives w of shape {result.shape}, but the model has {w.shape}."
                )
            return result

        w = _fixed_point(around, jnp.zeros(model.n_w)) if self.deltas else jnp.zeros(model.n_w)
        rate, v, e = plant(w)
        filters = zip(
            (delta._filter() for delta in self.deltas), states, jnp.split(v, cuts), strict=False
        )
        rates = [system.A @ state + system.B @ part for system, state, part in filters if system]
        return Instant(jnp.concatenate([rate, *rates]), w, v, e)

    def _shapes(self) -> list[tuple[int, int]]:
        return shapes_of(self.deltas, self.model.n_w, self.model._sizes.v)


def _fixed_point(around: Callable[[Vector], Vector], zero: Vector) -> Vector:
    """Solve w = around(w) by damped Newton steps; NaN if there is no solution in reach."""
    _, (feeds_through,) = partial_eval.dce_jaxpr(jax.make_jaxpr(around)(zero).jaxpr, [True])
    if not feeds_through:
        return around(zero)

    def residual(w: Vector) -> Vector:
        return w - around(w)

    def solve(residual: Callable[[Vector], Vector], w: Vector) -> Vector:
        def unsolved(state: tuple[Vector, Index]) -> jax.Array:
            w, error = state[0], residual(state[0])
            return ~(jnp.linalg.norm(error) <= 1e-12 * (jnp.linalg.norm(w) + scale))

        def newton(state: tuple[Vector, Index]) -> tuple[Vector, Index]:
            w, steps = state
            trials = w - 0.25 ** np.arange(4)[:, None] * linear_solve(residual, residual(w), w)
            sizes = jnp.linalg.norm(jax.vmap(residual)(trials), axis=1)
            return trials[jnp.nanargmin(sizes)], steps + 1

        scale = jnp.linalg.norm(residual(w))
        end = lax.while_loop(
            lambda s: unsolved(s) & (s[1] < _MAX_NEWTON_STEPS), newton, (w, jnp.zeros((), int))
        )
        return jnp.where(end[1] < _MAX_NEWTON_STEPS, end[0], jnp.nan)

    def linear_solve(fn: Callable[[Vector], Vector], value: Vector, at: Vector = zero) -> Vector:
        return jnp.linalg.solve(jacobian(fn, at)[0], value)

    return lax.custom_root(residual, zero, solve, linear_solve)
