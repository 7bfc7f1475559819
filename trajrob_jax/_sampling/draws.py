"""One random member of everything that is uncertain.

Bounded things are drawn uniformly: each number in its range, an initial state in its set, and the
parameters of a block from the family that `falsify` searches. A signal or a gain that varies in
time is a broken line through such values. An input of an update is drawn afresh at each event.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._falsify.search_space import SearchSpace
from .._question.sources import Disturbances, Randomness, Ranges, is_cube
from .._simulation.loop import Loop
from .run import Chance

# The events for which a model with a `When` has draws, beyond its timed ones.
_GUARDED_EVENTS = 1024
# So far outside its ball, a signal is put back on the edge, where nearly all of a ball's volume is.
_FAR_OUTSIDE = 1e6


class Population(NamedTuple):
    """What the runs are drawn from."""

    space: SearchSpace
    # How many entries of the initial `Ranges` are parameters. The rest are inputs of updates.
    parameters: int | None


def _uniform_like(key: PRNGKeyArray, tree: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    keys = jax.random.split(key, max(len(leaves), 1))
    return structure.unflatten(
        jax.random.uniform(own, jnp.shape(x), minval=-1.0)
        for own, x in zip(keys, leaves, strict=False)
    )


def _in_ball(key: PRNGKeyArray, size: int) -> Array:
    """Uniform in it: the first coordinates of a point on a sphere of two more dimensions."""
    point = jax.random.normal(key, (size + 2,))
    return point[:size] / jnp.sqrt(point @ point)


def _bounded(space: SearchSpace, key: PRNGKeyArray) -> tuple[Any, ...]:
    """The blocks of Δ, the disturbance and the initial offset."""
    question, (key, for_ball) = space.question, jax.random.split(key)
    *blocks, signal, zeta = _uniform_like(key, [one.guess for one in space.members()])
    if question.disturbance is not None:
        is_peak = Disturbances.of(question.disturbance, signal.shape[1]).is_peak
        signal *= np.where(is_peak, 1.0, _FAR_OUTSIDE)
    if question.initial is not None and not is_cube(question.initial):
        zeta = _in_ball(for_ball, len(zeta))
    return space.build(space.project([*blocks, signal, zeta]))


def draw(
    population: Population, key: PRNGKeyArray, strength: Array, cells: int
) -> tuple[Loop, Chance]:
    """With a `strength` of 0 it is the nominal, so that takes the very same steps as the others."""
    (space, parameters), keys = population, jax.random.split(key, 5)
    model, initial = space.model, space.question.initial
    noise, n = space.question.noise or Randomness(jnp.zeros(0), ()), model.sizes.x
    deltas, signal, offset = _bounded(space, keys[0])
    if model.steps:
        deltas = [delta._in_discrete_time() for delta in deltas]
    bounded: tuple[int, ...] = ()
    peaks = jnp.zeros(0)
    if isinstance(initial, Ranges):
        bounded, peaks = initial.entries[parameters:], initial.half_widths[parameters:]
    events = sum(model.slots) + _GUARDED_EVENTS * bool(model.guarded) + 1
    fresh = [
        jax.random.normal(keys[1], (events, len(noise.draws))) * jnp.sqrt(noise.of_draws),
        jax.random.uniform(keys[2], (events, len(bounded)), minval=-1.0) * peaks,
    ]
    start = jax.random.normal(keys[3], (n,)) * jnp.sqrt(noise.at_start(n))
    white = jax.random.normal(keys[4], (cells, 1 if model.steps else 2, len(noise.inputs)))
    chance = Chance(
        offset=strength * (start if offset is None else start + offset),
        noise=strength * white * jnp.sqrt(noise.of_inputs),
        inputs=noise.inputs,
        fresh=strength * jnp.hstack(fresh),
        latches=noise.draws + bounded,
    )
    disturbance = None if signal is None else lambda t: strength * signal(t)
    return Loop(model, tuple(deltas), disturbance, strength), chance
