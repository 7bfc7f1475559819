"""Whether a model that sits on a guard is smooth there, in spite of its spelling.

Its values and Jacobians are compared across the guard at two distances. A difference that
shrinks with the distance, as for `v * abs(v)`, is curvature. One that stays is a jump or a kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._base.results import Status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ltv.sizes import Sizes, place
from .._numerics.dense import path_sum, pick, select, store
from .._ode.crossings import pseudo_random
from .._program.run import Switches
from .._program.source import blank_source

# (point, held modes, hysteresis) to the values and the switches there.
Evaluate = Callable[[Vector, Vector, Vector | None], tuple[Vector, Switches]]


class Sides(NamedTuple):
    jumps: Flag
    kinks: Flag
    # A guard that takes part.
    guard: Index


def may_be_tied(here: Switches, moved: Vector) -> Flag:
    """Whether `compare` is worth its cost. `moved` are the slacks one reach away."""
    return (here.slack <= 10 * jnp.abs(moved - here.slack) + 1e-13 * here.size).any()


def compare(evaluate: Evaluate, point: Vector, modes: Vector, reach: Vector, seed: Index) -> Sides:
    """`reach` is how far to move each entry of `point`: more than its error, and far less than
    any feature."""
    step = reach * pseudo_random(len(point), seed)
    _, slack, size = lax.map(
        lambda p: evaluate(p, modes, None)[1], jnp.stack([point, point + step])
    )
    tied = slack[0] <= jnp.abs(slack[1] - slack[0]) / 2 + 1e-13 * size[0]

    def sample(row: Vector) -> tuple[Matrix, Vector]:
        def values(p: Vector) -> tuple[Vector, tuple[Vector, Vector]]:
            found, switches = evaluate(p, modes, jnp.where(tied & (row[1] > 0), 0.0, jnp.inf))
            return found, (found, switches.modes)

        slopes, (found, used) = jax.jacfwd(values, has_aux=True)(point + row[0] * step)
        return jnp.concatenate([found[:, None], jnp.where(reach > 0, slopes * reach, 0.0)], 1), used

    rows = [(far * side, free) for far in (1, 100) for free in (1, 0) for side in (1, -1)]
    tables, used = lax.map(sample, jnp.array(rows, float))
    free, held = tables.reshape(2, 2, 2, *tables.shape[1:]).swapaxes(0, 1)
    # The held piece need not be defined across its guard.
    against_held = jnp.where(jnp.isfinite(held), jnp.abs(free - held), 0.0).max(1)
    near, far = jnp.stack([against_held, jnp.abs(free[:, 0] - free[:, 1])], axis=1)
    size = jnp.abs(free).max((0, 1))
    rounding = jnp.where(np.arange(len(point) + 1) == 0, 1e-3, 1e-12) * size[:, 1:].max(1)[:, None]
    stays = ((near > far / 2) & (near > 1e-5 * size + rounding)).any(0) | ~jnp.isfinite(size)
    guard = jnp.argmax(2 * (used != modes).any(0) + tied)
    return Sides(stays[:, 0].any() & tied.any(), stays[:, 1:].any() & tied.any(), guard)


class Finding(NamedTuple):
    status: Index
    time: Scalar
    source: Array

    @classmethod
    def of(cls, status: Status | Index, time: Scalar, source: Array) -> "Finding":
        return cls(jnp.asarray(status, jnp.int32), jnp.asarray(time, float), source)

    @classmethod
    def none(cls) -> "Finding":
        return cls.of(Status.successful, jnp.asarray(np.nan), jnp.asarray(blank_source()))

    @classmethod
    def first_of(cls, looks: Sides, time: Scalar, sources: Array) -> "Finding":
        """From several looks at one instant."""
        fails = looks.jumps | looks.kinks
        status = jnp.where(fails.any(), Status.not_differentiable, Status.successful)
        return cls.of(status, time, pick(sources, pick(looks.guard, jnp.argmax(fails))))

    def otherwise(self, other: "Finding") -> "Finding":
        return select(self.status != Status.successful, self, other)


def movable(magnitude: Matrix, sizes: Sizes) -> Bool[Array, "3 point"]:
    """The entries of (x, w, δd) that can move: by w alone, by δd too, and by x0 too.

    A flag or a clock in the state may sit on a guard for ever, and no uncertainty moves it.
    """
    paths = path_sum((magnitude[place(sizes, "A")] != 0) / (sizes.x + 1.0))
    by_w, by_d = ((paths @ (magnitude[place(sizes, B)] != 0).sum(1) > 0) for B in ("Bw", "Bd"))
    inputs = np.arange(sizes.w + sizes.d) < sizes.w
    levels = (by_w, inputs), (by_w | by_d, inputs | True), (by_w | True, inputs | True)
    return jnp.stack([jnp.concatenate(level) for level in levels])


def first_findings(
    count: Index | int, wanted: Callable[[Index], Flag], test: Callable[[Index, Index], Finding]
) -> Finding:
    """For each level of `movable`, the first of the items that fails `test(item, level)`."""
    State = tuple[Index, Index, Finding]

    def advance(state: State) -> State:
        item, level, found = state
        item = lax.while_loop(lambda i: (i < count) & ~wanted(i), lambda i: i + 1, item)
        new = lax.cond(item < count, lambda: test(item, level), Finding.none)
        fails = new.status != Status.successful
        found = jax.tree.map(lambda column, x: store(column, level, x), found, new)
        # What passes at one level passes at those below it.
        return item + ~fails, level - fails, found

    blank = jax.tree.map(lambda x: jnp.stack([x] * 3), Finding.none())
    start = jnp.zeros((), int), jnp.full((), 2, int), blank
    return lax.while_loop(lambda s: (s[0] < count) & (s[1] >= 0), advance, start)[2]


def at_level(findings: Finding, level: int) -> Finding:
    return jax.tree.map(lambda column: pick(column, level), findings)


def reach_of(sizes: Sizes, error: Vector, peak: Vector, inputs: Vector) -> Vector:
    """`inputs` are v̄ and d̄, whose size is the only clue to that of w and δd."""
    states = 5 * error + 1e-10 * jnp.where(peak > 0, peak, 1.0)
    return jnp.append(states, jnp.full(sizes.w + sizes.d, 1e-10 * jnp.abs(inputs).max(initial=1.0)))
