"""All that is known of the deviation at one time, and how a jump or a discrete step moves it.

The deviation lies in every lane's ellipsoid, and in the zonotope if there is one. So along any
direction it is within the least of their extents.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Index, Matrix, Scalar, Vector
from .._enclosure.forms import times
from .._family.family import Family, System
from .._family.structure import typical_system
from .._model.traced import TracedModel
from .._numerics.dense import path_sum, pick, take_columns
from .._numerics.piecewise import Piecewise
from .._question.problem import Question
from . import ellipsoids, remainder
from .ellipsoids import Ellipsoid, Guess, Lane, RemainderBound
from .profile import Profile
from .remainder import Passage, Remainder
from .zonotope import Zonotope


class Trajectory(NamedTuple):
    """A nominal x and e, with the errors of each on each interval, and x0 before any event."""

    state: Piecewise
    output: Piecewise
    errors: tuple[Matrix, Matrix]
    x0: Vector

    def errors_at(self, t: Scalar) -> tuple[Vector, Vector]:
        k = self.state.locate(t)
        return pick(self.errors[0], k), pick(self.errors[1], k)


class Task(eqx.Module):
    """What stays the same throughout one round of a proof."""

    model: TracedModel
    family: Family
    question: Question
    lanes: Lane
    profile: Profile
    nominal: Trajectory
    # The deviation is from this one, if it is another.
    reference: Trajectory | None

    @property
    def state(self) -> Piecewise:
        return self.nominal.state

    def remainder(
        self, at: Passage, box: Vector, past: Vector, k: Index, final: bool = False
    ) -> Remainder:
        """On interval k. The errors of the linearisation are a part of it."""
        family, (n_x, _, _, n_v, n_e) = self.family, self.model.sizes
        found = remainder.of_flow(self.model, family, self.question, at, box, past, final)
        errors = family.widened(family.plant.errors[k])
        counted = np.repeat([True, *found.curved], (n_x, n_v, n_e))[:, None]
        return found._replace(gains=found.gains + counted * errors)

    @property
    def unreached(self) -> Array:
        """The states that the linearised system leaves at rest."""
        family, F = self.family, typical_system(self.family).F
        sources = F[:, family.n :].sum(1) + jnp.abs(family.initial).sum(1)
        return path_sum((F[:, : family.n] > 0) / (family.n + 1.0)) @ (sources > 0) == 0

    def remainder_bounds(
        self, system: System, found: Remainder, now: Array, guess: Guess, ends: Vector, idle: Array
    ) -> RemainderBound:
        """For each lane. `idle` are the `unreached` states."""
        family, n_x = self.family, self.model.sizes.x
        further, rows = ellipsoids.output_columns(family, found.curved)
        gains = jnp.pad(found.gains[:n_x], ((0, family.n - n_x), (0, 0))), found.gains[rows]

        width, worst = ends[1] - ends[0], self.profile.at(family, ends[0])

        def one(lane: Lane, now: Vector, guess: Guess) -> RemainderBound:
            durations = width + idle * lane.idle_horizons * (family.end - family.t0)
            return ellipsoids.bound_remainder(
                system, further, family.running, lane, gains, now, guess, durations, worst
            )

        return jax.vmap(one)(self.lanes, now, guess)


def smallest(extents: Array) -> Array:
    """Over the lanes. One that is NaN has been lost."""
    return jnp.where(jnp.isnan(extents), jnp.inf, extents).min(0)


def guess_from(lanes: Ellipsoid) -> Guess:
    """Each lane's own box and s, with s kept above zero so that it can divide."""
    boxes = jax.vmap(Ellipsoid.extent, (0, None))(lanes, jnp.eye(lanes.c.shape[1]))
    return Guess(boxes, jnp.maximum(lanes.s, 1e-100))


class Sets(NamedTuple):
    lanes: Ellipsoid
    zonotope: Zonotope | None

    def extent(self, rows: Matrix) -> Vector:
        """The largest |rows·δx|."""
        wide = jnp.pad(rows, ((0, 0), (0, self.lanes.c.shape[1] - rows.shape[1])))
        found = jax.vmap(Ellipsoid.extent, (0, None))(self.lanes, wide)
        if self.zonotope is not None:
            found = jnp.concatenate([found, self.zonotope.extent(rows)[None]])
        return smallest(found)

    def leaped(
        self, task: Task, system: System, found: Remainder, box: Vector, t: Scalar, idle: Array
    ) -> "Sets":
        """After the map `system.F`, whose remainder was found inside `box`."""
        family, n_x, now = task.family, len(box), guess_from(self.lanes)
        further, _ = ellipsoids.output_columns(family, found.curved)
        reduce = jax.vmap(partial(ellipsoids.reduce, system, further, family.running))

        def attempt(guess: Guess, share: Scalar) -> tuple[Guess, Ellipsoid]:
            scaled = found._replace(gains=share * found.gains)
            remainder_bounds = task.remainder_bounds(
                system, scaled, now.box, guess, t + np.arange(2.0), idle
            )
            after = jax.vmap(ellipsoids.leap)(self.lanes, reduce(task.lanes, remainder_bounds))
            return guess_from(after), after

        # The first attempt, without the remainder, only finds the weights for it.
        lanes = jax.tree.map(lambda x: x[1], lax.scan(attempt, now, jnp.arange(2.0))[1])
        if self.zonotope is None:
            return Sets(lanes, None)
        A, pushed = system.F[:n_x, :n_x], pushes(system, found, box)[:n_x]
        return Sets(lanes, self.zonotope.mapped(A, jnp.abs(A) @ self.zonotope.box + pushed))


def pushes(system: System, found: Remainder, box: Vector) -> Vector:
    """Bounds on what the inputs and the remainder add to the rate of δx, and to δe."""
    first, n_x, n_e = len(system.F) + 1, len(box), len(system.E)
    direct = jnp.abs(jnp.concatenate([system.F[:n_x], system.E])[:, first:])
    size = found.size(box)
    return times(direct, found.inputs).sum(1) + jnp.append(size[:n_x], size[len(size) - n_e :])


def after_events(task: Task, sets: Sets, t: Scalar, x: Vector) -> tuple[Sets, Array]:
    """The sets after the events on the knot t, and whether their remainder has a bound."""
    family, n_x, n = task.family, len(x), task.family.n
    box = sets.extent(jnp.eye(n_x))
    error = task.nominal.errors_at(t - task.model.span.margin)[0] * (t > task.model.t0)
    gains = remainder.of_events(task.model, Passage.instant(t, x, error), box)
    gains = take_columns(gains, [*range(n_x), *[-1] * (n - n_x), n_x])
    J = jnp.pad(jax.jacfwd(task.model.at_time, 1)(t, x), (0, n - n_x)) + np.diag(
        np.arange(n) >= n_x
    )
    costless = (jnp.zeros((rows, n + 1)) for rows in (family.forms.shape[1], task.model.sizes.e))
    system = System(jnp.pad(J, ((0, 0), (0, 1))), *costless)
    gains = jnp.pad(gains, ((0, task.model.sizes.v + task.model.sizes.e), (0, 0)))
    found = Remainder(gains, jnp.zeros(0), jnp.zeros(0), (False, False))
    unpaid = eqx.tree_at(lambda task: task.lanes.budget, task, 0 * task.lanes.budget)
    return sets.leaped(unpaid, system, found, box, t, jnp.zeros(n)), found.is_finite
