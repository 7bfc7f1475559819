"""A question about a plant, checked, before it is lowered to an LQ family."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.types import Scalar, Vector
from .._ltv.sizes import Sizes
from .block import Block, Layout, Uncertainty, as_blocks
from .sources import (
    Box,
    Disturbances,
    Disturbed,
    Initial,
    Profile,
    Randomness,
    Ranges,
    as_sizes,
    count_disturbances,
    count_initial_multipliers,
)


class L2(eqx.Module):
    """The norm of δe over the horizon: √∫ δeᵀδe dt."""


class Terminal(eqx.Module):
    """The Euclidean norm of δe at the end of the horizon."""


class Weighted(eqx.Module):
    """√(∫ Σ running·δe² dt + Σ terminal·δe(t1)²).

    Args:
        running: A weight on the square of each entry of e, or one for all. `None` is zero.
        terminal: The same, at the end of the horizon.
    """

    running: Array
    terminal: Array

    def __init__(self, running: ArrayLike | None = None, terminal: ArrayLike | None = None):
        if running is None and terminal is None:
            raise ValueError("`Weighted` needs `running` weights, `terminal` weights or both.")
        self.running = as_sizes("running", 0.0 if running is None else running)
        self.terminal = as_sizes("terminal", 0.0 if terminal is None else terminal)


class Peak(eqx.Module):
    """The largest |δe| of any output at any time: the top of the `tube`.

    Args:
        limit: With it, the largest (|ē| + |δe|)/limit, so that below 1 the limit is kept. It has an
            entry for each output or one for all, or is a dict by the names of an `UncertainModel`'s
            outputs; or it is a function of time that returns one of those. An output whose limit is
            `inf`, or which the dict leaves out, does not count.
    """

    limit: Any = None


Metric = L2 | Terminal | Weighted
# A `Box`, or the size of a ball.
Extent = ArrayLike | Box | None


class Question(eqx.Module):
    """What is uncertain and what is measured, with every argument checked and given its shape."""

    blocks: tuple[Block, ...]
    disturbance: Disturbed
    initial: Initial
    # Weights on the squares of the entries of e.
    running: Vector
    terminal: Vector
    # 1, or 0 for v̄ = 0, as in an induced gain.
    forcing: Scalar
    segments: int = eqx.field(static=True)
    profile: Profile | None = None
    # With it, the metric is a root mean square.
    noise: Randomness | None = None


class Focus(NamedTuple):
    """An earlier end to the horizon, and a terminal weight for the square of each output."""

    end: Scalar
    outputs: Vector


def pieces_of(layout: Layout, segments: int) -> int:
    """Into how many pieces of time a block's multipliers may be cut."""
    return 1 if layout.holds == "horizon" else segments


def count_multipliers(question: Question) -> int:
    layouts = [block._layout for block in question.blocks]
    own = sum(layout.m * pieces_of(layout, question.segments) for layout in layouts)
    peaks, norms = count_disturbances(question.disturbance)
    return own + peaks * question.segments + norms + count_initial_multipliers(question.initial)


def pose(
    sizes: Sizes,
    stiff: bool,
    uncertainty: Uncertainty,
    *,
    metric: Metric = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    segments: int = 1,
    forced: bool = True,
    noise: ArrayLike | None = None,
) -> Question:
    """Check the arguments of an analysis against the system's sizes and the library's limits."""
    if (disturbance is not None or noise is not None) and not sizes.d:
        raise ValueError(
            f"{'A disturbance' if noise is None else 'Noise'} acts through the input d, and this "
            "system has none. Give the "
            "`Model` a `d`, such as `lambda t: jnp.zeros(1)`, or give the `LTV` a `Bd`."
        )
    question = Question(
        as_blocks(uncertainty, sizes.v, sizes.w),
        _as_disturbance(disturbance, sizes.d),
        _as_initial(initial, sizes.x),
        *output_weights(metric, sizes.e),
        checks.as_real("forcing", forced),
        checks.as_count("segments", segments),
        noise=None if noise is None else as_noise(noise, sizes.d),
    )
    return within_limits(question, sizes, stiff)


def within_limits(question: Question, sizes: Sizes, stiff: bool) -> Question:
    checks.require_within("`segments`", question.segments, checks.MAX_MULTIPLIERS)
    checks.require_within("multipliers", count_multipliers(question), checks.MAX_MULTIPLIERS)
    filter_states = sum(block._layout.filter_states for block in question.blocks)
    sizes._replace(x=sizes.x + filter_states).require_within_limits(stiff)
    return question


def require_prefixes(question: Question, what: str) -> None:
    """Raise if `what`, which looks at times before the end, cannot use some block."""
    if any(block._layout.holds == "horizon" for block in question.blocks):
        raise ValueError(
            f"{what} would be unsound with an `IQC` that holds only over the whole horizon: it "
            'says nothing about [t0, t]. If it holds there too, pass `holds="prefix"`.'
        )


def output_weights(metric: Metric, outputs: int) -> tuple[Vector, Vector]:
    """The running and the terminal weight on the square of each entry of e."""
    if isinstance(metric, Peak):
        raise TypeError(
            "Only `worst_case` and `margin` take a `Peak`. Here, use `Terminal()` on a horizon "
            "that ends at its `time`."
        )
    if not isinstance(metric, Metric):
        raise TypeError(
            f"`metric` must be `L2()` or `Terminal()`, or `Weighted(...)`, got {metric!r}."
        )
    given: tuple[ArrayLike, ArrayLike] = (0.0, 1.0) if isinstance(metric, Terminal) else (1.0, 0.0)
    if isinstance(metric, Weighted):
        given = metric.running, metric.terminal
    running = _for_each("running", given[0], outputs, "e")
    return running, _for_each("terminal", given[1], outputs, "e")


def _for_each(name: str, values: ArrayLike, count: int, signal: str) -> Vector:
    if np.shape(values) not in ((), (count,)):
        raise ValueError(
            f"`{name}` must be a scalar or have one entry for each of the {count} in {signal}, "
            f"got shape {np.shape(values)}."
        )
    numpy = jnp if checks.is_traced(values) else np
    return checks.as_real(name, numpy.broadcast_to(values, (count,)))


def _as_disturbance(disturbance: Extent, inputs: int) -> Scalar | Box | None:
    if isinstance(disturbance, Box):
        return Box(_for_each("half_widths", disturbance.half_widths, inputs, "d"))
    return None if disturbance is None else checks.as_nonnegative("disturbance", disturbance)


def as_noise(noise: ArrayLike, inputs: int) -> Randomness:
    """From a density for each entry of d, or one for all."""
    densities = _for_each("noise", as_sizes("noise", noise), inputs, "d")
    return Randomness(densities, tuple(range(inputs)))


def _as_initial(initial: Extent, states: int) -> Array | Box | None:
    if initial is None:
        return None
    if isinstance(initial, Box):
        return Box(_for_each("half_widths", initial.half_widths, states, "the state"))
    shape = checks.as_finite("initial", initial)
    if not shape.ndim:
        return checks.as_nonnegative("initial", shape)
    if shape.ndim != 2 or len(shape) != states or not shape.size:
        raise ValueError(
            f"`initial` must be a radius or a matrix with {states} rows, got shape "
            f"{shape.shape}. For a radius along each state, use `jnp.diag(radii)` or a `Box`."
        )
    checks.require_within("columns in `initial`", shape.shape[1], checks.MAX_STATES)
    return shape


def count_sizes(question: Question) -> int:
    """One for each block, size of a disturbance, variance, and range or other initial set."""
    initial, noise = question.initial, question.noise
    own = len(initial.entries) if isinstance(initial, Ranges) else initial is not None
    random = 0 if noise is None else len(noise.variances)
    return len(question.blocks) + sum(count_disturbances(question.disturbance)) + random + own


def scaled(question: Question, factors: Vector, least: ArrayLike | None = None) -> Question:
    """With a factor on each block; and on each further size, or one on all, if there are more.

    With `least`, the blocks also cover every factor down to that.
    """
    lowest = None if least is None else jnp.broadcast_to(least, factors.shape)
    blocks = tuple(
        block._scaled(factors[i]) if lowest is None else block._covering(lowest[i], factors[i])
        for i, block in enumerate(question.blocks)
    )
    disturbance, initial, rest = question.disturbance, question.initial, factors[len(blocks) :]
    noise = question.noise
    if len(rest) and noise is not None:
        amplitudes = rest[sum(count_disturbances(disturbance)) :][: len(noise.variances)]
        noise = dataclasses.replace(noise, variances=amplitudes**2 * noise.variances)
    if len(rest):
        first = rest[: len(disturbance.sizes)] if isinstance(disturbance, Disturbances) else rest[0]
        last = rest[-len(initial.entries) :] if isinstance(initial, Ranges) else rest[-1]
        disturbance = jax.tree.map(lambda size: first * size, disturbance)
        initial = jax.tree.map(lambda size: last * size, initial)
    return dataclasses.replace(
        question, blocks=blocks, disturbance=disturbance, initial=initial, noise=noise
    )
