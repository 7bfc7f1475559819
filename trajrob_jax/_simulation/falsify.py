"""A search of the uncertainty set for the largest deviation of the nonlinear model."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._analysis.bounds import worst_case
from .._analysis.solution import rounded_up
from .._base import checks
from .._base.platform import per_member
from .._base.progress import progress_bar
from .._base.results import RESULTS
from .._base.types import TINY, Flag, Matrix, Scalar, Signal, Vector
from .._lq.problem import L2, Metric, Question, pose
from .._lq.signals import Signals
from .._model.interpolate import through_samples
from .._model.linearize import linearize
from .._model.ltv import LTV
from .._model.model import Model
from .._uncertainty.block import Uncertainty
from .deltas import Delta
from .families import Family, Setting, family_of, require_searchable
from .gridded import outputs_on_grid
from .loop import Loop
from .simulate import Simulation, simulate

_FINALISTS = 2
_MOST_EXPLICIT_STEPS = 16384


class Falsification(eqx.Module):
    """The worst case that was found. The true one is at least as bad.

    Attributes:
        deviation: The metric of the nonlinear model's δe, from `simulate`.
        delta: The Δ that reaches it: a list of `trajrob_jax.delta` blocks, one for each block.
        disturbance: The disturbance that goes with it, a function of time; or `None`.
        initial: The offset of x0 that goes with it, or `None`.
        simulation: That run, with its signals.
        bound: The bound for the linearised model.
        exceeds_bound: Whether the deviation is larger than that bound.
    """

    deviation: Float[Array, ""]
    delta: list[Delta]
    disturbance: Signal | None
    initial: Vector | None
    simulation: Simulation
    bound: Float[Array, ""]
    exceeds_bound: bool

    def __repr__(self) -> str:
        lines = [
            "Falsification",
            f"deviation  {float(self.deviation):.6g} (nonlinear model)",
            f"bound      {rounded_up(float(self.bound))} (linearised model)",
        ]
        return "\n  ".join(lines + [_EXCEEDED] * self.exceeds_bound)


_EXCEEDED = (
    "The nonlinear system exceeds the linearised bound. The linearisation does not describe "
    "deviations of this size, so do not rely on that bound for this uncertainty."
)


def falsify(
    model: Model,
    uncertainty: Uncertainty,
    *,
    key: PRNGKeyArray,
    metric: Metric = L2(),
    disturbance: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    starts: int = 2,
    steps: int = 60,
    knots: int = 513,
    progress: bool | None = None,
) -> Falsification:
    """Search for the causal Δ in the set that makes the nonlinear model stray the most.

    It climbs the gradient from the LQ worst case, from the two extreme constant gains and
    from random points. It warns if it finds more than the linearised bound. It sizes its
    grid from the plant, so it cannot run under `jit` or `vmap`.

    Args:
        model: The nonlinear system.
        uncertainty: As for `worst_case`; so are `metric`, `disturbance` and `initial`.
        key: A random key, such as `jax.random.key(0)`.
        starts: The number of random starts.
        steps: The number of gradient steps. All but the best two starts stop after a third.
        knots: The number of knots of a time-varying gain or a disturbance.
        progress: Show a progress bar. By default, on a terminal and in a notebook.
    """
    if not isinstance(model, Model):
        raise TypeError(f"`falsify` needs the nonlinear `Model`, got {type(model).__name__}.")
    options: dict[str, Any] = {"metric": metric, "disturbance": disturbance, "initial": initial}
    question = pose(model._sizes, model.stiff, uncertainty, **options)
    if checks.is_traced((model, question, key)):
        raise TypeError(
            "`falsify` needs concrete values: call it outside `jit`, `vmap` and `grad`."
        )
    for block in question.blocks:
        require_searchable(block)
    starts, steps = checks.as_count("starts", starts, 0), checks.as_count("steps", steps)
    ltv = linearize(model)
    solution = worst_case(ltv, uncertainty, signals=checks.as_count("knots", knots, 2), **options)
    if ltv.result != RESULTS.successful:
        raise ValueError(
            f"`falsify` needs a nominal trajectory that can be linearised.\n{solution}"
        )
    search = _Search(model, question, solution.signals, *_grid(model, ltv))
    candidates = _climb(search, _starts(search, key, starts), steps, progress)
    runs = [
        (found, simulate(model, found[0], disturbance=found[1], initial=found[2]))
        for found in candidates
    ]
    values = [run.terminal if question.terminal else run.deviation for _, run in runs]
    # A run that ran out of steps shows nothing. One that blew up shows the most.
    ranks = [
        -1 if run.result == RESULTS.trajectory_out_of_steps else v
        for v, (_, run) in zip(values, runs, strict=True)
    ]
    best = int(np.argmax(np.array(ranks)))
    exceeds = bool(ranks[best] > solution.bound * (1 + 1e-6))
    if exceeds:
        warnings.warn(
            f"{_EXCEEDED} ({values[best]:.4g} against {solution.bound:.4g})", stacklevel=2
        )
    (blocks, signal, offset), run = runs[best]
    return Falsification(values[best], blocks, signal, offset, run, solution.bound, exceeds)


def _grid(model: Model, ltv: LTV) -> tuple[Vector, bool]:
    """Times for the search's integrator, and whether it must be implicit."""
    t0, t1 = float(model.t0), float(model.t1)
    A = np.asarray(ltv.matrices(np.linspace(t0, t1, 257))["A"])
    rates = np.linalg.eigvals(A) * (t1 - t0)
    # Stable for every pole, and accurate for those that ring.
    needed = max(np.abs(rates).max() / 1.3, 4 * np.abs(rates.imag).max(), 512)
    implicit = model.stiff or bool(needed > _MOST_EXPLICIT_STEPS)
    count = 4096 if implicit else 256 * int(np.ceil(needed / 256))
    jumps = np.asarray(model.jump_ts)
    return jnp.asarray(
        np.union1d(np.linspace(t0, t1, count + 1), jumps[(jumps > t0) & (jumps < t1)])
    ), implicit


class _Search(NamedTuple):
    model: Model
    question: Question
    lq: Signals
    ts: Vector
    implicit: bool

    def families(self) -> list[Family]:
        """One for each block, then for the disturbance and for the initial offset."""
        families, lq, w, v = [], self.lq, 0, 0
        fastest = 0.5 * (len(self.ts) - 1) / (self.ts[-1] - self.ts[0])
        for block in self.question.blocks:
            n_v, n_w = block._layout[:2]
            families.append(
                family_of(
                    block, Setting(lq.ts, lq.w[:, w : w + n_w], lq.v[:, v : v + n_v], fastest)
                )
            )
            w, v = w + n_w, v + n_v
        return [
            *families,
            _disturbances(self.question.disturbance, lq),
            _offsets(self.question.initial, lq),
        ]

    def project(self, params: list[PyTree]) -> list[PyTree]:
        return [family.project(p) for family, p in zip(self.families(), params, strict=True)]

    def build(self, params: list[PyTree]) -> tuple[list[Delta], Any, Any]:
        *blocks, disturbance, offset = (
            f.build(p) for f, p in zip(self.families(), params, strict=True)
        )
        return blocks, disturbance, offset

    def squared_deviation(self, params: list[PyTree], nominal: Matrix) -> Scalar:
        blocks, disturbance, offset = self.build(params)
        e = outputs_on_grid(
            Loop(self.model, tuple(blocks), disturbance), offset, self.ts, self.implicit
        )
        squares = jnp.sum((e - nominal) ** 2, axis=1)
        return squares[-1] if self.question.terminal else jnp.diff(self.ts) @ squares


_ABSENT = Family((), (), lambda params: params, lambda _: None, ())


def _disturbances(energy: Scalar | None, lq: Signals) -> Family:
    if energy is None:
        return _ABSENT

    def root_mean_square(values: Matrix) -> Scalar:
        left, right = values[:-1], values[1:]
        return jnp.sqrt(jnp.sum(left**2 + left * right + right**2) / (3 * len(left)))

    level = energy / jnp.sqrt(lq.ts[-1] - lq.ts[0])
    return Family(
        lq.dd / (root_mean_square(lq.dd) + TINY),
        jnp.ones_like(lq.dd),
        lambda values: values / jnp.maximum(root_mean_square(values), 1.0),
        lambda values: through_samples(lq.ts, level * values, "linear"),
        joint_axes=2,
    )


def _offsets(initial: Array | None, lq: Signals) -> Family:
    if initial is None:
        return _ABSENT
    shape = initial if initial.ndim else initial * jnp.eye(lq.dx.shape[1])
    return Family(
        jnp.linalg.pinv(shape) @ lq.dx[0],
        jnp.ones(shape.shape[1]),
        lambda z: z / jnp.maximum(jnp.linalg.norm(z), 1.0),
        lambda z: shape @ z,
        joint_axes=1,
    )


@eqx.filter_jit
def _starts(search: _Search, key: PRNGKeyArray, count: int) -> PyTree:
    families = search.families()
    guess, extreme = [f.guess for f in families], [f.extreme for f in families]
    random = [optax.tree.random_like(k, guess) for k in jax.random.split(key, count)]
    starts = [guess, extreme, optax.tree.scale(-1.0, extreme), *random]
    return [search.project(start) for start in starts]


@eqx.filter_jit
def _nominal(search: _Search) -> Matrix:
    return per_member(
        lambda: outputs_on_grid(Loop(search.model, (), None), None, search.ts, search.implicit)
    )


class _Climber(NamedTuple):
    params: PyTree
    momentum: PyTree
    best: PyTree
    best_value: Scalar


def _normalised(gradient: Array, joint_axes: int) -> Array:
    axes = tuple(range(gradient.ndim - joint_axes, gradient.ndim))
    return gradient / (jnp.sqrt(jnp.mean(gradient**2, axes, keepdims=True)) + TINY)


@eqx.filter_jit
def _ascend(
    search: _Search, nominal: Matrix, climber: _Climber, rate: Scalar
) -> tuple[_Climber, Flag]:
    """One step of projected ascent, and whether the rough simulation was finite before it."""

    def step() -> tuple[_Climber, Flag]:
        params, where = climber.params, optax.tree.where
        value, gradient = jax.value_and_grad(search.squared_deviation)(params, nominal)
        finite = jnp.isfinite(value + optax.tree.norm(gradient))
        direction = jax.tree.map(_normalised, gradient, [f.joint_axes for f in search.families()])
        momentum = where(
            finite, optax.incremental_update(direction, climber.momentum, 0.6), climber.momentum
        )
        moved = where(
            finite, optax.tree.add_scale(params, rate, momentum), optax.tree.scale(0.7, params)
        )
        best = where(finite & (value > climber.best_value), (params, value), climber[2:])
        return _Climber(search.project(moved), momentum, *best), finite

    return per_member(step)


def _climb(search: _Search, starts: list[PyTree], steps: int, progress: bool | None) -> list[Any]:
    """The candidates that deserve an accurate simulation, the first to blow up among them."""
    nominal, heat = _nominal(search), -(-steps // 3)
    climbers = [
        _Climber(start, optax.tree.zeros_like(start), start, -jnp.ones(())) for start in starts
    ]
    wild: list[PyTree] = []
    with progress_bar(steps, "falsify", progress) as bar:
        for step, rate in enumerate(np.geomspace(2.0, 0.04, steps)):
            for index, climber in enumerate(climbers):
                climbers[index], finite = _ascend(search, nominal, climber, jnp.asarray(rate))
                if not (finite or wild):
                    wild.append(climber.params)
            if step + 1 == heat:
                climbers = sorted(climbers, key=lambda one: -float(one.best_value))[:_FINALISTS]
            bar.update()
    return [_build(search, params) for params in [one.best for one in climbers] + wild]


_build = eqx.filter_jit(_Search.build)
