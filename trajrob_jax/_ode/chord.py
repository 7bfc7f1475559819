"""The iteration inside an implicit step."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix

from .._base.types import Index, Matrix, Scalar, Vector
from .._numerics.dense import LARGEST_INVERSE, invert


class Chord(diffrax.VeryChord):
    """Also stops once its correction is negligible.

    `VeryChord` judges by the ratio of two corrections. At a tight tolerance both can be
    rounding noise, which it takes for divergence however short the step.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        stop, result = super().terminate(fn, y, args, options, state, tags)
        small = (state.step > 0) & (state.diffsize < self.kappa)
        return stop | small, optimistix.RESULTS.where(small, optimistix.RESULTS.successful, result)


class _Iteration(NamedTuple):
    inverse: Matrix
    diffsize: Scalar
    diffsize_prev: Scalar
    result: Any
    step: Index


class _SmallChord(Chord):
    """With the inverse of the Jacobian in place of its factors, so that it stays a native loop."""

    def init(self, fn: Any, y: Vector, args: Any, options: Any, *_: Any, **__: Any) -> Any:
        if "init_state" in options:
            return options["init_state"]
        inverse = invert(jax.jacfwd(lambda y: fn(y, args)[0])(y))
        sizes = jnp.full((), jnp.inf, float), jnp.ones(())
        return _Iteration(inverse, *sizes, optimistix.RESULTS.successful, jnp.zeros((), int))

    def step(self, fn: Any, y: Vector, args: Any, options: Any, state: Any, tags: Any) -> Any:
        residual, aux = fn(y, args)
        correction = state.inverse @ residual
        size = jnp.max(jnp.abs(correction) / (self.atol + self.rtol * jnp.abs(y - correction)))
        state = state._replace(diffsize=size, diffsize_prev=state.diffsize, step=state.step + 1)
        return y - correction, state, aux


def chord(tolerance: Any, allowed: Any) -> Chord:
    kind = _SmallChord if len(allowed) <= LARGEST_INVERSE else Chord
    return kind(rtol=tolerance, atol=allowed)
