"""A question about a plant, checked, before it is lowered to an LQ family."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.types import Scalar, Vector
from .._model.model import Sizes
from .._uncertainty.block import Block, Layout, Uncertainty, as_blocks


class L2(eqx.Module):
    """The norm of δe over the horizon: √∫ δeᵀδe dt."""


class Terminal(eqx.Module):
    """The Euclidean norm of δe at the end of the horizon."""


Metric = L2 | Terminal


class Question(eqx.Module):
    blocks: tuple[Block, ...]
    disturbance: Scalar | None
    initial: Array | None
    terminal: bool = eqx.field(static=True)
    segments: int = eqx.field(static=True)
    # Without it v̄ = 0, as for an induced gain.
    forced: bool = eqx.field(static=True)


class Focus(NamedTuple):
    """An earlier end to the horizon, and a weight for the square of each output."""

    end: Scalar
    outputs: Vector


def pieces_of(layout: Layout, segments: int) -> int:
    """Into how many pieces of time a block's multipliers may be cut."""
    return 1 if layout.holds == "horizon" else segments


def count_multipliers(question: Question) -> int:
    layouts = [block._layout for block in question.blocks]
    own = sum(layout.m * pieces_of(layout, question.segments) for layout in layouts)
    return own + (question.disturbance is not None) + (question.initial is not None)


def pose(
    sizes: Sizes,
    stiff: bool,
    uncertainty: Uncertainty,
    *,
    metric: Metric = L2(),
    disturbance: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    segments: int = 1,
    forced: bool = True,
) -> Question:
    if not isinstance(metric, Metric):
        raise TypeError(f"`metric` must be `L2()` or `Terminal()`, got {metric!r}.")
    if disturbance is not None and not sizes.d:
        raise ValueError(
            "A disturbance acts through the input d, and this system has none. Give the "
            "`Model` a `d`, such as `lambda t: jnp.zeros(1)`, or give the `LTV` a `Bd`."
        )
    question = Question(
        as_blocks(uncertainty, sizes.v, sizes.w),
        None if disturbance is None else checks.as_nonnegative("disturbance", disturbance),
        None if initial is None else _as_initial(initial, sizes.x),
        isinstance(metric, Terminal),
        checks.as_count("segments", segments),
        forced,
    )
    checks.require_within("`segments`", question.segments, checks.MAX_MULTIPLIERS)
    checks.require_within("multipliers", count_multipliers(question), checks.MAX_MULTIPLIERS)
    filter_states = sum(block._layout.filter_states for block in question.blocks)
    sizes._replace(x=sizes.x + filter_states).require_within_limits(stiff)
    return question


def _as_initial(initial: ArrayLike, states: int) -> Array:
    shape = checks.as_finite("initial", initial)
    if not shape.ndim:
        return checks.as_nonnegative("initial", shape)
    if shape.ndim != 2 or len(shape) != states or not shape.size:
        raise ValueError(
            f"`initial` must be a radius or a matrix with {states} rows, got shape "
            f"{shape.shape}. For a radius along each state, use `jnp.diag(radii)`."
        )
    checks.require_within("columns in `initial`", shape.shape[1], checks.MAX_STATES)
    return shape
