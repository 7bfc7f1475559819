"""The nonlinear model closed with a concrete Δ.

    ẋ = f(t, x, w, d),     v = g(t, x, w, d),     w = Δ(t, its own state, v).

Where v depends on w and Δ feeds straight through, that is an algebraic loop. It is solved by
Newton's method at every instant, and differentiated implicitly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import partial_eval

from .._base.types import Index, Scalar, Signal, Vector
from .._compiler.tracing import jacobian
from .._model.state import as_vector
from .._model.traced import TracedModel
from .._numerics.dense import solve_general
from .._program.run import Switches
from .deltas import Delta, shapes_of, state_counts

# Newton's method needs a handful of steps. This many means that there is no solution in reach.
_MAX_NEWTON_STEPS = 50
# Relative to w, and a thousand times finer than the integration around it.
_TOLERANCE = 1e-12
# The lengths of a step that are tried side by side, since at a kink the full one may overshoot.
_DAMPINGS = 0.25 ** np.arange(4)


class Snapshot(NamedTuple):
    # The rate of the plant's state, then of the states of Δ.
    rate: Vector
    w: Vector
    v: Vector
    e: Vector
    switches: Switches


class Loop(NamedTuple):
    model: TracedModel
    deltas: tuple[Delta, ...]
    disturbance: Signal | None
    # A factor on w, so that one compiled loop can also be the nominal.
    strength: Scalar | None = None

    def start(self, offset: Vector | None) -> Vector:
        """The plant's initial state, and then that of Δ, which is zero."""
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

    def nominal(self, t: Scalar, x: Vector, *held: Vector | None) -> Snapshot:
        """The model alone, with w = 0."""
        (rate, v, e, _), switches = self.model.evaluate(t, self.model.point(x), *held)
        return Snapshot(rate, jnp.zeros(self.model.sizes.w), v, e, switches)

    def __call__(self, t: Scalar, y: Vector, delayed: Vector, *held: Vector | None) -> Snapshot:
        """`held` are the modes, and their hysteresis."""
        model, (n_x, n_w, n_d, _, _) = self.model, self.model.sizes
        d = jnp.zeros(n_d)
        if self.disturbance is not None:
            d = as_vector("disturbance(t)", self.disturbance(t))
            if d.shape != (n_d,):
                raise ValueError(
                    f"`disturbance(t)` must have the shape {(n_d,)} of d, got {d.shape}."
                )
        cuts = np.cumsum([n_v for _, n_v in self._shapes()], dtype=int)[:-1]
        w_cuts = np.cumsum([n for n, _ in self._shapes()], dtype=int)[:-1]
        states = jnp.split(y[n_x:], np.cumsum(state_counts(self.deltas), dtype=int)[:-1])

        def plant(w: Vector) -> tuple[list[Vector], Switches]:
            return model.evaluate(t, jnp.concatenate([y[:n_x], w, d]), *held)

        def around(w: Vector) -> Vector:
            parts = zip(
                self.deltas,
                states,
                jnp.split(plant(w)[0][1], cuts),
                jnp.split(delayed, cuts),
                strict=True,
            )
            result = jnp.concatenate([delta._output(t, *signals) for delta, *signals in parts])
            if result.shape != w.shape:
                raise ValueError(
                    f"`delta` gives w of shape {result.shape}, but the model has {w.shape}."
                )
            return result if self.strength is None else self.strength * result

        w = jnp.zeros(n_w)
        if self.deltas:
            w = _fixed_point(around, w) if model.v_reads_w else around(w)
        (rate, v, e, _), switches = plant(w)
        parts = zip(self.deltas, states, jnp.split(v, cuts), jnp.split(w, w_cuts), strict=False)
        rates = [delta._rate(t, *signals) for delta, *signals in parts]
        return Snapshot(jnp.concatenate([rate, *rates]), w, v, e, switches)

    def _shapes(self) -> list[tuple[int, int]]:
        return shapes_of(self.deltas, self.model.sizes.w, self.model.sizes.v)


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
            return ~(jnp.linalg.norm(error) <= _TOLERANCE * (jnp.linalg.norm(w) + scale))

        def newton(state: tuple[Vector, Index]) -> tuple[Vector, Index]:
            w, steps = state
            trials = w - _DAMPINGS[:, None] * linear_solve(residual, residual(w), w)
            sizes = jnp.linalg.norm(jax.vmap(residual)(trials), axis=1)
            return trials[jnp.nanargmin(sizes)], steps + 1

        scale = jnp.linalg.norm(residual(w))
        end = lax.while_loop(
            lambda s: unsolved(s) & (s[1] < _MAX_NEWTON_STEPS), newton, (w, jnp.zeros((), int))
        )
        return jnp.where(end[1] < _MAX_NEWTON_STEPS, end[0], jnp.nan)

    def linear_solve(fn: Callable[[Vector], Vector], value: Vector, at: Vector = zero) -> Vector:
        return solve_general(jacobian(fn, at)[0], jnp.eye(len(at))) @ value

    return lax.custom_root(residual, zero, solve, linear_solve)
