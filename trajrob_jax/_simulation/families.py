"""For each block, a family of concrete uncertainties that lie inside its set.

Parameters are of order one. `project` brings any of them into the set, and `build` is smooth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._base.types import TINY, Matrix, Scalar, Vector
from .._model.interpolate import through_samples
from .._uncertainty.block import Block
from .._uncertainty.dynamic import Delay, LTIDynamics, Parameter
from .._uncertainty.filters import Filter, side_by_side
from .._uncertainty.static import IQC, NormBounded, Sector, Zero, weight_or_identity
from . import deltas


class Setting(NamedTuple):
    # The knots of a time-varying gain, and the block's LQ worst case at them.
    ts: Vector
    w: Matrix
    v: Matrix
    # The fastest pole that the search's integrator can carry.
    fastest: Scalar


class Family(NamedTuple):
    # Parameters that imitate the LQ worst case, and those of a large constant Δ.
    guess: PyTree
    extreme: PyTree
    project: Callable[[PyTree], PyTree]
    build: Callable[[PyTree], Any]
    # How many trailing axes of each parameter `project` acts on jointly. A step must be
    # scaled alike along them, or it would not point uphill once it is projected.
    joint_axes: PyTree = 0


def _clip(values: Array) -> Array:
    return jnp.clip(values, -1.0, 1.0)


def _contract(gains: Array) -> Array:
    U, singular, Vt = jnp.linalg.svd(gains, full_matrices=False)
    return (U * jnp.minimum(singular, 1.0)[..., None, :]) @ Vt


def _direction(signal: Matrix) -> Matrix:
    return signal / (jnp.linalg.norm(signal, axis=1, keepdims=True) + TINY)


def _varying(setting: Setting, gains: Array, weight: Filter | None = None) -> deltas.Gain:
    """Straight lines between the knots, which stay inside a convex set."""
    return deltas.Gain(through_samples(setting.ts, gains, "linear"), weight=weight)


def _norm_bounded(block: NormBounded, setting: Setting) -> Family:
    shaped = setting.v @ weight_or_identity(block.weight, block.size[1]).D.T
    guess = _direction(setting.w)[:, :, None] * _direction(shaped)[:, None]
    extreme = jnp.broadcast_to(np.eye(guess.shape[1], guess.shape[2]), guess.shape)
    return Family(
        guess, extreme, _contract, lambda g: _varying(setting, block.beta * g, block.weight), 2
    )


def _sector(block: Sector, setting: Setting) -> Family:
    centre, radius = (block.upper + block.lower) / 2, (block.upper - block.lower) / 2
    guess = jnp.sign((setting.w - centre * setting.v) * setting.v)
    return Family(
        guess, jnp.ones_like(guess), _clip, lambda g: _varying(setting, centre + radius * g)
    )


def _parameter(block: Parameter, setting: Setting) -> Family:
    alignment, each = jnp.sum(setting.w * setting.v, axis=1, keepdims=True), np.ones(block.size)
    if block.constant:
        return Family(
            jnp.sign(alignment.sum()) / 2,
            jnp.ones(()),
            _clip,
            lambda g: deltas.Gain(block.beta * g * each),
        )
    guess = jnp.sign(alignment)
    return Family(
        guess, jnp.ones_like(guess), _clip, lambda g: _varying(setting, block.beta * g * each)
    )


def _lti(block: LTIDynamics, setting: Setting) -> Family:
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
    return Family(guess, extreme, lambda p: (_contract(p[0]), _clip(p[1])), build, (2, 0))


def _delay(block: Delay, setting: Setting) -> Family:
    return Family(
        jnp.full(block.size, 0.5), jnp.ones(block.size), _clip,
        lambda p: deltas.Delay(block.max_delay * (1 + p) / 2),
    )  # fmt: skip


def _zero(block: Zero, setting: Setting) -> Family:
    return Family((), (), lambda p: p, lambda _: deltas.Gain(jnp.zeros(block.size)), ())


def _static_forms(block: IQC) -> tuple[Array, Matrix, Matrix]:
    """The matrices on [v; w], their normalised sum, and the gain at the centre of that sum."""
    forms, n_v = block.filter.D.T @ block.matrices @ block.filter.D, block.n_v
    total = (forms / jnp.abs(forms).max((1, 2), keepdims=True)).sum(0)
    return forms, total, -jnp.linalg.solve(total[n_v:, n_v:], total[n_v:, :n_v])


def _iqc(block: IQC, setting: Setting) -> Family:
    """Gains that satisfy every matrix at each instant, on rays from a centre."""
    (forms, total, centre), n_v = _static_forms(block), block.n_v
    spread = total[:n_v, :n_v] + total[:n_v, n_v:] @ centre
    radius = jnp.sqrt(
        jnp.linalg.norm(spread, 2) * jnp.linalg.norm(jnp.linalg.inv(total[n_v:, n_v:]), 2)
    )

    def project_one(gain: Matrix) -> Matrix:
        def halve(_: Array, bracket: Vector) -> Vector:
            middle = bracket.mean()
            inside = admits(forms, centre + radius * middle * gain)
            return jnp.where(inside, bracket.at[0].set(middle), bracket.at[1].set(middle))

        return gain * lax.fori_loop(0, 30, halve, jnp.array([0.0, 1.0]))[0]

    guess = (
        _direction(setting.w - setting.v @ centre.T)[:, :, None] * _direction(setting.v)[:, None]
    )
    extreme = jnp.broadcast_to(np.eye(len(centre), n_v), guess.shape)
    return Family(
        guess, extreme, jax.vmap(project_one), lambda g: _varying(setting, centre + radius * g), 2
    )


def admits(forms: Array, gain: Matrix) -> Array:
    """Whether w = gain·v satisfies each of these static constraints for every v."""
    graph = jnp.concatenate([jnp.eye(gain.shape[1]), gain])
    values = jnp.linalg.eigvalsh(graph.T @ forms @ graph)
    return jnp.all(values >= -1e-12 * jnp.abs(values).max(1, keepdims=True))


def require_searchable(block: Block) -> None:
    if not isinstance(block, IQC):
        return
    (forms, _, centre), n_v = _static_forms(block), block.n_v
    convex = (jnp.linalg.eigvalsh(forms[:, n_v:, n_v:]) <= 0).all()
    if block.filter.A.size or not (convex and admits(forms, centre)):
        raise ValueError(
            "`falsify` knows no member of this `IQC` to start from: it has a filter, or the gains "
            "that satisfy it are not a bounded convex set. Use a built-in block that lies inside "
            "it, or `simulate` members of your own."
        )


_FAMILIES: dict[type, Callable[..., Family]] = {
    NormBounded: _norm_bounded, Sector: _sector, Parameter: _parameter, LTIDynamics: _lti,
    Delay: _delay, Zero: _zero, IQC: _iqc,
}  # fmt: skip


def family_of(block: Block, setting: Setting) -> Family:
    return _FAMILIES[type(block)](block, setting)
