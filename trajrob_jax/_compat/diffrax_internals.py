"""What the library knows of diffrax's solvers beyond their documented API.

- The state of a Runge-Kutta solver is the pair (whether to evaluate the first stage, its value).
  Setting it saves one stage in seven. Without it, each step evaluates its first stage again.
- The state of `VeryChord` counts its steps, and holds the size of its last two corrections.
  Without that, the stock root finder serves, which rejects more steps at a tight tolerance.
"""

from functools import cache
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_CHORD_FIELDS = ("diffsize", "diffsize_prev", "result", "step")


@cache
def _state_is_first_stage() -> bool:
    term = diffrax.ODETerm(lambda t, y, _: y)
    state = jax.eval_shape(lambda y: diffrax.Tsit5().init(term, 0.0, 1.0, y, None), np.zeros(3))
    kinds = [(leaf.shape, leaf.dtype.kind) for leaf in jax.tree.leaves(state)]
    return type(state) is tuple and kinds == [((), "b"), ((3,), "f")]


def with_first_stage(state: Any, known: Array, value: Array) -> Any:
    """The state of a solver that is about to step, told of its first stage if that is `known`."""
    return (~known, jnp.where(known, value, 0.0)) if _state_is_first_stage() else state


def last_stage(state: Any, like: Array) -> Array:
    """From the state after a step. Zero where `with_first_stage` would not use it."""
    return state[1] if _state_is_first_stage() else jnp.zeros_like(like)


@cache
def chord_state_is_known() -> bool:
    def start(y: Array) -> Any:
        finder, like = diffrax.VeryChord(1e-3, 1e-3), jax.ShapeDtypeStruct(y.shape, y.dtype)
        state = finder.init(lambda y, _: (y, None), y, None, {}, like, None, frozenset())
        return [getattr(state, name) for name in _CHORD_FIELDS], finder.kappa

    try:
        jax.eval_shape(start, np.zeros(2))
    except (AttributeError, TypeError):
        return False
    return True


def has_negligible_correction(finder: Any, state: Any) -> Array:
    """Whether a `VeryChord` has made a correction, and that is far inside its tolerance."""
    return (state.step > 0) & (state.diffsize < finder.kappa)
