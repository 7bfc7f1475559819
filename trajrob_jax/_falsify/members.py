"""For each block, a family of concrete uncertainties that lie inside its set."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._base.types import TINY, Matrix, Scalar, Vector
from .._ltv.interpolate import through_samples
from .._question.block import Block
from .._question.dynamic import Delay, LTIDynamics, Parameter
from .._question.filters import Filter, side_by_side
from .._question.slope import Slope
from .._question.static import IQC, NormBounded, Sector, Zero, weight_or_identity
from .._simulation import deltas
from .iqc_members import members_of_iqc
from .searchable import Members, Setting, clip, contract, direction, varying

# A `Slope`'s curve has this many cells, over this many times the range of v in the LQ worst case.
_CELLS, _REACH = 32, 1.5


class Spending(NamedTuple):
    """The parameters of a `Storing` Δ: a contraction, and a rate of release, at each knot."""

    gain: PyTree
    release: PyTree

    @staticmethod
    def unit(ts: Vector) -> Scalar:
        """A release of this size spends what is saved in a fiftieth of the horizon."""
        return jnp.sqrt(50 / (ts[-1] - ts[0]))

    @classmethod
    def limit(cls, ts: Vector, fastest: Scalar) -> Scalar:
        """The largest release whose spending the grid's steps can still follow."""
        return jnp.sqrt(3 * fastest) / cls.unit(ts)


class _Curve(eqx.Module):
    """On each channel a broken line through zero, with a slope for each cell of `edges`."""

    edges: Matrix
    slopes: Matrix

    def __call__(self, t: Scalar, v: Vector) -> Vector:
        low, high = self.edges[:-1], self.edges[1:]
        return (self.slopes * (jnp.clip(v, low, high) - jnp.clip(0.0, low, high))).sum(0)


def _norm_bounded(block: NormBounded, setting: Setting) -> Members:
    """A contraction that varies in time; in continuous time, with a store of energy beside it."""
    shaped = setting.v @ weight_or_identity(block.weight, block.size[1]).D.T
    guess = direction(setting.w)[:, :, None] * direction(shaped)[:, None]
    extreme = jnp.broadcast_to(np.eye(guess.shape[1], guess.shape[2]), guess.shape)
    if setting.discrete:
        return Members(
            guess, extreme, contract, lambda g: varying(setting, block.beta * g, block.weight), 2
        )
    idle = jnp.zeros_like(setting.w)

    def build(params: Spending) -> deltas.Storing:
        gain, release = (
            through_samples(setting.ts, values, "linear")
            for values in (block.beta * params.gain, Spending.unit(setting.ts) * params.release)
        )
        return deltas.Storing(block.beta, release, gain, weight=block.weight)

    # The ascent moves only the gain. The release has a search of its own.
    return Members(
        Spending(guess, idle),
        Spending(extreme, idle),
        lambda p: Spending(contract(p.gain), idle),
        build,
        Spending(2, 0),
    )


def _slope(block: Slope, setting: Setting) -> Members:
    """A broken line whose slopes are in the range."""
    centre, radius = (block.upper + block.lower) / 2, (block.upper - block.lower) / 2
    reach = _REACH * jnp.abs(setting.v).max(0) + TINY
    edges = jnp.concatenate(
        [
            np.full((1, block.size), -np.inf),
            np.linspace(-1, 1, _CELLS - 1)[:, None] * reach,
            np.full((1, block.size), np.inf),
        ]
    )
    guess = jnp.sign(jnp.sum((setting.w - centre * setting.v) * setting.v, axis=0)) * np.ones(
        (_CELLS, 1)
    )
    return Members(
        guess / 2,
        jnp.ones_like(guess),
        clip,
        lambda g: deltas.Memoryless(_Curve(edges, centre + radius * g), block.size),
    )


def _sector(block: Sector, setting: Setting) -> Members:
    """A gain in the sector at each knot."""
    centre, radius = (block.upper + block.lower) / 2, (block.upper - block.lower) / 2
    guess = jnp.sign((setting.w - centre * setting.v) * setting.v)
    return Members(
        guess, jnp.ones_like(guess), clip, lambda g: varying(setting, centre + radius * g)
    )


def _parameter(block: Parameter, setting: Setting) -> Members:
    """One number, or one at each knot that keeps within any rate."""
    alignment, each = jnp.sum(setting.w * setting.v, axis=1, keepdims=True), np.ones(block.size)
    if block.constant:
        return Members(
            jnp.sign(alignment.sum()) / 2,
            jnp.ones(()),
            clip,
            lambda g: deltas.Gain(block.beta * g * each),
        )
    guess = jnp.sign(alignment)

    def project(values: Matrix) -> Matrix:
        if block.rate is None:
            return clip(values)
        stride = block.rate * (setting.ts[1] - setting.ts[0]) / (block.beta + TINY)

        def follow(last: Vector, wanted: Vector) -> tuple[Vector, Vector]:
            now = jnp.clip(wanted, last - stride, last + stride)
            return now, now

        # The mean of the two ways to keep within the rate, so that neither end is favoured.
        ways = (
            lax.scan(follow, clip(values[i]), clip(values), reverse=bool(i))[1] for i in (0, -1)
        )
        return sum(ways, jnp.zeros(())) / 2

    return Members(
        guess, jnp.ones_like(guess), project, lambda g: varying(setting, block.beta * g * each)
    )


def _lti(block: LTIDynamics, setting: Setting) -> Members:
    """A contraction after two sections on each channel, each a blend of 1 and an all-pass."""
    weight = weight_or_identity(block.weight, block.size[1])
    channels, slowest = len(weight.D), 1 / (setting.ts[-1] - setting.ts[0])

    def section(blend: Scalar, place: Scalar) -> Filter:
        share, pole = (1 + blend) / 2, slowest * (setting.fastest / slowest) ** ((1 + place) / 2)
        entries = -pole, pole, 2 * share, 1 - 2 * share
        return Filter(*(entry.reshape(1, 1) for entry in entries))

    def build(params: tuple[Matrix, Array]) -> deltas.LTI:
        gain, sections = params
        phases = side_by_side(*(section(*one[0]).then(section(*one[1])) for one in sections))
        return deltas.LTI(weight.then(phases).then(Filter.gain(block.beta * gain)))

    correlation = setting.w.T @ setting.v @ weight.D.T
    guess = correlation / (jnp.linalg.norm(correlation) + TINY), jnp.zeros((channels, 2, 2))
    extreme = jnp.eye(len(correlation), channels), jnp.zeros((channels, 2, 2)).at[..., 0].set(-1.0)
    return Members(guess, extreme, lambda p: (contract(p[0]), clip(p[1])), build, (2, 0))


def _delay(block: Delay, setting: Setting) -> Members:
    return Members(
        jnp.full(block.size, 0.5), jnp.ones(block.size), clip,
        lambda p: deltas.Delay(block.max_delay * (1 + p) / 2),
    )  # fmt: skip


def _zero(block: Zero, setting: Setting) -> Members:
    return Members((), (), lambda p: p, lambda _: deltas.Gain(jnp.zeros(block.size)), ())


_MEMBERS: dict[type, Callable[..., Members]] = {
    NormBounded: _norm_bounded, Sector: _sector, Parameter: _parameter, LTIDynamics: _lti,
    Delay: _delay, Slope: _slope, Zero: _zero, IQC: members_of_iqc,
}  # fmt: skip


def members_of(block: Block, setting: Setting) -> Members:
    return _MEMBERS[type(block)](block, setting)
