"""The chord iteration that solves for the stages of an implicit step.

Each stage solves g(y) = 0 by y ← y − G⁻¹·g(y), where G is the Jacobian of g, taken once for the
whole step, as in diffrax's `VeryChord`. An iteration that does not converge only makes the step
fail, and be tried again shorter.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix

from .._base.types import Index, Matrix, Scalar, Vector
from .._compat.diffrax_internals import chord_state_is_known, has_negligible_correction
from .._numerics.dense import LARGEST_INVERSE, invert


class Chord(diffrax.VeryChord):
    """Also stops once its correction is negligible.

    `VeryChord` judges by the ratio of two corrections. At a tight tolerance both can be
    rounding noise, which it takes for divergence however short the step.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        stop, result = super().terminate(fn, y, args, options, state, tags)
        small = has_negligible_correction(self, state)
        return stop | small, optimistix.RESULTS.where(small, optimistix.RESULTS.successful, result)


class _Iteration(NamedTuple):
    """The fields that `VeryChord.terminate` reads, after the inverse of the Jacobian."""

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


def chord(rtol: Any, atol: Any, unknowns: int | None = None) -> diffrax.VeryChord:
    """The root finder for an implicit solver. Give `unknowns` if they are one flat vector."""
    if not chord_state_is_known():
        return diffrax.VeryChord(rtol=rtol, atol=atol)
    small = unknowns is not None and unknowns <= LARGEST_INVERSE
    return (_SmallChord if small else Chord)(rtol=rtol, atol=atol)
