"""Climbing the deviation: by projected ascent over gains, then by L-BFGS over Δs with memory.

    momentum ← 0.6·(the gradient, scaled to unit size) + 0.4·momentum
    params ← project(params + rate·momentum)

The worst Δ is mostly on the edge of its set, so the direction counts and not the size of the
gradient. The rate falls from one that crosses the set in a step to one that only polishes. Every
point is a member of the set, and the winners are simulated again accurately. So the constants here
decide only how much is found, never whether it is true.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy.optimize import minimize

from .._base.progress import progress_bar
from .._base.types import TINY, Flag, Matrix, Scalar
from .._base.workers import Workers
from .._compiler.kernel import compile_in_parallel, kernel
from .members import Spending
from .search_space import SearchSpace

T = TypeVar("T")
# The starts that go on after the first third of the steps.
_FINALISTS = 2
# The search with memory ends once so many steps raise the deviation by less than this share.
_PLATEAU, _GAIN = 10, 3e-4


_NEW_DIRECTION = 0.6
# For parameters in [−1, 1].
_FIRST_RATE, _LAST_RATE = 2.0, 0.04
# Where the rough simulation blew up there is no gradient, and the parameters shrink by this.
_RETREAT = 0.7
# Evaluations of the search with memory, for each step of the ascent.
_EVALUATIONS_PER_STEP = 3
# The first release is tanh of this times w over its peak, which is nearly its sign.
_SHARPNESS = 3
# The loss for L-BFGS is −log(value) times the number of parameters over this, so that a unit step
# changes each knot by about its own size. A run that blew up gets the second for each parameter.
_LOSS_UNIT, _BLOWN_UP_LOSS = 10, 1e3
# The steps that L-BFGS remembers. Beside a simulation they cost nothing.
_HISTORY = 30


class _Climber(NamedTuple):
    params: PyTree
    momentum: PyTree
    best: PyTree
    best_value: Scalar


# A climber, and the first parameters on its way whose rough simulation blew up.
_Run = tuple[_Climber, list[PyTree]]


@eqx.filter_jit
def _starts(space: SearchSpace, key: PRNGKeyArray, count: int) -> list[_Climber]:
    """The LQ worst case, the two extreme constant gains, and `count` random points."""
    members = space.members()
    guess, extreme = [one.guess for one in members], [one.extreme for one in members]
    random = [optax.tree.random_like(k, guess) for k in jax.random.split(key, count)]
    starts = [space.project(x) for x in (guess, extreme, optax.tree.scale(-1.0, extreme), *random)]
    return [_Climber(x, optax.tree.zeros_like(x), x, -jnp.ones(())) for x in starts]


@kernel
def _nominal(space: SearchSpace) -> Matrix:
    return space.outputs([], None, None)


@kernel
def _value_and_gradient(
    space: SearchSpace, nominal: Matrix, params: PyTree
) -> tuple[Scalar, PyTree]:
    return jax.value_and_grad(space.objective)(params, nominal)


def _normalised(gradient: Array, joint_axes: int) -> Array:
    """With a root mean square of 1 over its last `joint_axes` axes."""
    axes = tuple(range(gradient.ndim - joint_axes, gradient.ndim))
    return gradient / (jnp.sqrt(jnp.mean(gradient**2, axes, keepdims=True)) + TINY)


@eqx.filter_jit
def _ascend(
    space: SearchSpace, climber: _Climber, value: Scalar, gradient: PyTree, rate: Scalar
) -> tuple[_Climber, Flag]:
    """One step of projected ascent, and whether the rough simulation was finite before it."""
    params, where = climber.params, optax.tree.where
    finite = jnp.isfinite(value + optax.tree.norm(gradient))
    direction = jax.tree.map(_normalised, gradient, [one.joint_axes for one in space.members()])
    momentum = where(
        finite,
        optax.incremental_update(direction, climber.momentum, _NEW_DIRECTION),
        climber.momentum,
    )
    moved = where(
        finite, optax.tree.add_scale(params, rate, momentum), optax.tree.scale(_RETREAT, params)
    )
    best = where(finite & (value > climber.best_value), (params, value), climber[2:])
    return _Climber(space.project(moved), momentum, *best), finite


def climb(
    space: SearchSpace,
    key: PRNGKeyArray,
    starts: int,
    steps: int,
    progress: bool | None,
    replay: Callable[[PyTree], T],
) -> list[T]:
    """`replay` of the parameters that deserve it, the first to blow up among them."""

    def prepare(space: SearchSpace) -> tuple[Matrix, list[_Climber]]:
        """A gradient and a replay are asked for here, so that they compile side by side."""
        nominal, climbers = _nominal(space), _starts(space, key, starts)
        _value_and_gradient(space, nominal, climbers[0].params)
        replay(climbers[0].params)
        return nominal, climbers

    nominal, climbers = compile_in_parallel(prepare, space)
    rates, heat = np.geomspace(_FIRST_RATE, _LAST_RATE, steps), -(-steps // 3)
    evaluations = _EVALUATIONS_PER_STEP * steps
    total = len(climbers) * heat + _FINALISTS * (steps - heat) + evaluations
    with progress_bar(total, "falsify", progress) as bar, Workers() as pool:

        def run(rates: np.ndarray, state: _Run) -> _Run:
            climber, wild = state
            for rate in rates:
                pool.stop_if_asked()
                slope = _value_and_gradient(space, nominal, climber.params)
                moved, finite = _ascend(space, climber, *slope, jax.device_put(rate))
                if not (wild or finite):
                    wild = [climber.params]
                climber = moved
                bar.update()
            return climber, wild

        heats = pool.map(partial(run, rates[:heat]), [(one, []) for one in climbers])
        leaders = sorted(heats, key=lambda state: -float(state[0].best_value))[:_FINALISTS]
        finals = [pool.submit(run, rates[heat:], state) for state in leaders]
        with_memory = _remember(space, nominal, leaders[0][0], evaluations, bar)
        ends = [final.result() for final in finals]
    wild = [params for _, found in heats + ends for params in found]
    return [*map(replay, [climber.best for climber, _ in ends] + with_memory + wild[:1])]


def _remember(
    space: SearchSpace, nominal: Matrix, leader: _Climber, evaluations: int, bar: Any
) -> list[PyTree]:
    """Give the blocks that can save energy a rate of spending it in place of their gains."""
    spending = [i for i, part in enumerate(leader.best) if isinstance(part, Spending)]
    if not spending or not leader.best_value > 0:
        return []
    first, columns = {}, np.cumsum([0, *(block._layout.n_v for block in space.question.blocks)])
    for i in spending:  # Spend where the best gain did, and in its direction.
        gain = np.asarray(leader.best[i].gain)
        v = np.asarray(space.lq.v)[:, columns[i] : columns[i + 1]]
        w = np.einsum("tij,tj->ti", gain, v) if gain.shape[2] == v.shape[1] else gain.sum(2)
        first[i] = np.tanh(_SHARPNESS * w / (np.abs(w).max() + TINY))
    start, unravel = ravel_pytree(first)
    scale = len(start) / _LOSS_UNIT

    def with_release(flat: np.ndarray) -> list[PyTree]:
        given = unravel(jnp.asarray(flat))
        return [
            Spending(0 * part.gain, given[i]) if i in given else part
            for i, part in enumerate(leader.best)
        ]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(space, nominal, with_release(flat))
        slope = np.concatenate([np.ravel(gradient[i].release) for i in spending])
        bar.update()
        if not (0 < value < np.inf and np.isfinite(slope).all()):
            return _BLOWN_UP_LOSS * len(flat), np.zeros_like(flat)
        return -scale * float(np.log(value / leader.best_value)), -scale * slope / float(value)

    limit = (
        float(Spending.limit(space.ts, space.fastest))
        / max(np.shape(x)[1] for x in first.values()) ** 0.5
    )
    losses: list[float] = []

    def stop_on_a_plateau(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        # The value is the square of the deviation, hence the 2.
        if len(losses) > _PLATEAU and losses[-_PLATEAU - 1] - losses[-1] < 2 * scale * _GAIN:
            raise StopIteration

    # SciPy's own tests are all but off, which leaves the plateau to end it.
    options = {
        "maxfun": evaluations,
        "maxiter": evaluations,
        "maxcor": _HISTORY,
        "ftol": 0,
        "gtol": 1e-9,
    }
    found = minimize(
        loss,
        np.asarray(start),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-limit, limit)] * len(start),
        callback=stop_on_a_plateau,
        options=options,
    )
    return [with_release(found.x)]
