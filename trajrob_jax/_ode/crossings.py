"""Watching the guards over one step of an integration, and changing modes where one is crossed.

A guard's slack is positive while its mode is right. Along the polynomial of a step it is sampled at
five nodes, and interpolated to find any dip between them. Each slack has a band, which is how far
the error of the state moves it:

    slack < −band     crossed: bisection finds the time, and the step is cut short there
    |slack| ≤ band    throughout, it rests on the guard; at a dip, it touches the guard

A touch is only recorded here. The probe decides whether it matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._numerics.dense import pick, select, store
from .._numerics.piecewise import bisect, fitting_matrix, horner
from .._program.run import Switches

# Chebyshev points with both ends, as shares of a step. They carry its polynomial of degree 4.
NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
# The slack is interpolated on this finer grid, where a parabola describes each dip.
_GRID = np.linspace(0, 1, 17)
_TO_GRID = np.vander(2 * _GRID - 1, len(NODES), increasing=True) @ fitting_matrix(NODES)
# (t, y, held modes, hysteresis) to the switches there.
Guards = Callable[..., Switches]


# Slacks are cut off here, so that their products stay finite.
_HUGE = 1e150
# A slack this large comes from a guard with no finite value; see `FAR`.
_UNBOUNDED = 1e200
# The rounding in a slack, relative to its terms: some 500 roundings.
_ROUNDING = 1e-13
# This share of a step stands for never.
_NEVER = 2.0
# Halvings that take a share of a step down to its rounding.
_BISECTIONS = 48
# Two guards whose normals agree to this share in every entry are taken to lie on one surface.
_SAME_SURFACE = 1e-3
# The normals are found by moving each state by this share of itself, or of 1 if it is zero.
_NUDGE = 1e-9


class Log(NamedTuple):
    """Each change of modes, in order. The first entry holds the modes at t0."""

    used: Index
    ts: Vector
    # The state just before, and the modes just after.
    ys: Matrix
    modes: Float[Array, "changes modes"]
    # The guard that was crossed, or −1 for a change at a fixed time.
    guards: Int[Array, " changes"]
    # The modes once the guard was crossed, before any update moved the state.
    crossed: Float[Array, "changes modes"]

    @classmethod
    def empty(cls, capacity: int, states: int, modes: int) -> "Log":
        table = jnp.zeros((capacity + 1, modes))
        rest = jnp.zeros((capacity + 1, states)), table, jnp.full(capacity + 1, -1, int), table
        return cls(jnp.zeros((), int), jnp.full(capacity + 1, jnp.inf, float), *rest)

    def added(self, real: Flag, *entry: Array) -> "Log":
        """Only the first `used` entries mean anything."""
        pairs = zip(self[1:], entry, strict=True)
        return Log(self.used + real, *(store(column, self.used, x) for column, x in pairs))

    def entry_at(self, t: Scalar) -> Index:
        """The last change up to the time t."""
        return bisect(self.ts, t, 0 * self.used, jnp.maximum(self.used - 1, 0))

    def modes_at(self, t: Scalar) -> Vector:
        return pick(self.modes, self.entry_at(t)) if self.modes.size else jnp.zeros(0)

    @property
    def times(self) -> Vector:
        return jnp.where(jnp.arange(len(self.ts)) < self.used, self.ts, jnp.inf)


def pseudo_random(count: int, seed: Index | int) -> Vector:
    """Numbers of size 0.5 to 1 and of either sign, with no pattern that a model would share."""
    # A sine, magnified until its fractional part is noise. The constants are arbitrary.
    phase = jnp.sin((np.arange(count) + 1.0) * (12.9898 + 78.233 * seed)) * 43758.5453
    fraction = phase - jnp.floor(phase)
    return jnp.where(fraction < 0.5, fraction - 1, fraction)


class GuardReport(NamedTuple):
    """What the guards did over a step."""

    # How far each slack is uncertain. Within this a guard is neither crossed nor clear.
    band: Vector
    # The slack at the end, and how fast it changes.
    final: Vector
    speed: Vector
    violated: Array
    # A share of the step by which one of them has been crossed.
    by: Scalar
    # Which guards stay within their bands.
    rests: Array
    # A share of the step at which a guard comes within its band and turns back, or NaN.
    touch: Scalar


def watch(
    guards: Guards, t: Scalar, width: Scalar, path: Matrix, modes: Vector, error: Vector
) -> GuardReport:
    """Judge a step from t whose solution is `path`. Each state may be off by `error`."""
    # After the nodes comes the middle twice more, with the state moved by its error.
    shares, middle = np.append(NODES, [0.5, 0.5]), len(NODES) // 2
    signs = jnp.stack([pseudo_random(len(error), seed) for seed in (1, 2)])
    ys = horner(path, 2 * shares[:, None] - 1) + jnp.pad(signs * error, ((len(NODES), 0), (0, 0)))
    _, slack, size = lax.map(lambda row: guards(*row, modes, None), (t + width * shares, ys))
    moved = jnp.abs(slack[-2:] - slack[middle]).max(0)
    band = jnp.where(moved < _HUGE, moved, 0.0) + _ROUNDING * size[middle]
    slack = jnp.clip(slack[:-2], -_HUGE, _HUGE)
    grid = slack[:1] + _TO_GRID @ (slack - slack[:1])
    # The lowest point of the parabola through each three neighbours, if it lies among them.
    slope, bend = (grid[2:] - grid[:-2]) / 2, grid[2:] - 2 * grid[1:-1] + grid[:-2]
    offset = -slope / jnp.where(bend > 0, bend, 1.0)
    dips = (bend > 0) & (jnp.abs(offset) <= 1.001)
    dip, at = grid[1:-1] + slope * offset / 2, _GRID[1:-1, None] + offset * _GRID[1]
    crossed = jnp.concatenate(
        [
            jnp.where(dips & (dip < -band), at, _NEVER),
            jnp.where(slack[1:] < -band, NODES[1:, None], _NEVER),
        ]
    ).min(0)
    rests = (jnp.abs(slack) <= band).all(0)
    touch = jnp.where(dips & (jnp.abs(dip) <= band) & ~rests, at, _NEVER).min(0)
    return GuardReport(
        band=band,
        final=slack[-1],
        speed=jnp.abs(slack[-1] - slack[-2]) / (NODES[1] * width),
        violated=crossed < _NEVER,
        by=jnp.clip(crossed.min(), 0.0, 1.0),
        rests=rests,
        touch=jnp.where(touch.min() < _NEVER, touch.min(), jnp.nan),
    )


def locate(
    guards: Guards, t: Scalar, width: Scalar, path: Matrix, modes: Vector, seen: GuardReport
) -> Scalar:
    """The last share of the step at which no guard has been crossed."""

    def halve(_: Index, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        share = (bracket[0] + bracket[1]) / 2
        slack = guards(t + width * share, horner(path, 2 * share - 1), modes, None).slack
        beyond = (seen.violated & (slack < 0)).any()
        return select(beyond, (bracket[0], share), (share, bracket[1]))

    return lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros(()), seen.by))[0]


def cross(
    guards: Guards, ts: Vector, ys: Matrix, modes: Vector, seen: GuardReport, error: Vector
) -> tuple[Index, Vector, Vector]:
    """The guard that is crossed between two close points, the modes after, and a hysteresis.

    Guards on the same surface change with it, and so do those whose value it makes jump. Any
    other that is due as well waits for a crossing of its own.
    """
    n, nudges = len(error), error + _NUDGE * jnp.abs(ys[0])
    nudged = ys[0] + jnp.diag(jnp.where(nudges > 0, nudges, _NUDGE))
    rows = ts[np.array([0, 1] + [0] * n)], jnp.concatenate([ys, nudged])
    _, slack, size = lax.map(lambda row: guards(*row, modes, None), rows)
    before, after, moved = slack[0], slack[1], slack[2:]
    fall = before - after
    due = (after < 0) & (fall > 0)
    # The first to reach zero leads. One that was seen crossed but is not falling comes last.
    late = jnp.where(seen.violated & (after < 0), _UNBOUNDED, jnp.inf)
    leader = jnp.argmin(jnp.where(due, before / fall, late))
    # How far each nudge moves each crossing in time. On one surface they are equal.
    tilts, noise = ((moved - before) / fall).T, _ROUNDING / 100 * size[0] / fall
    allowed = _SAME_SURFACE * jnp.abs(pick(tilts, leader)) + (noise + pick(noise, leader))[:, None]
    alike = due & (jnp.abs(tilts - pick(tilts, leader)) <= allowed).all(1)
    hysteresis = jnp.minimum(
        2 * (seen.band + jnp.abs(fall)) + jnp.maximum(-before, 0.0), _UNBOUNDED
    )
    free = alike | (np.arange(len(modes)) == leader) | (after < -_UNBOUNDED)
    return leader, guards(ts[1], ys[1], modes, jnp.where(free, 0.0, hysteresis)).modes, hysteresis
