"""Search methods. Each only chooses the next point; the driver bounds and proves.

The ellipsoid method is Algorithm 1 of Seiler and Venkataraman. It keeps an ellipsoid with the
centre λ and the shape Λ, which holds the optimum. A cut g at the centre rules out one half, and the
smallest ellipsoid around the other half is

    λ ← λ − Λ·ĝ/(m + 1),     Λ ← m²/(m² − 1)·(Λ − 2/(m + 1)·Λ·ĝ·ĝᵀ·Λ),     ĝ = g/√(gᵀΛg).

Here a root of Λ is updated in its place, so that rounding cannot make it indefinite.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._family.cone import Cone
from .._numerics.dense import select, solve_definite
from .._riccati.cut import Cut

# Hours of work for any plant. It also bounds the size of a `history`.
MAX_STEPS = 1_000_000


# An ellipsoid gains a digit in about 5·m² steps. One that has not closed the gap after these, as
# (a, b) in a + b·m², has lost the optimum: around a known point, or while it seeks a feasible one.
_SETTLED_LIFE, _SEEKING_LIFE = (30, 60), (10, 10)
# Likewise the cuts by the cone alone that may be needed to get inside it.
_CONE_CUTS = (100, 20)
# A new ellipsoid reaches this share of √m times each multiplier's size, and so nearly holds the
# box from zero to twice the point. It is given up if the cuts point twice its radius away.
_FRESH_RADIUS, _FAR_OUTSIDE = 0.9, 2.0


def _steps_for(rule: tuple[int, int], m: int) -> int:
    return rule[0] + rule[1] * m * m


class Suggestion(NamedTuple):
    """What the driver would try next, from all the cuts so far."""

    point: Vector
    # Whether a feasible point of about the right scale is known.
    settled: Flag
    # The change in J that is too small to matter.
    negligible: Scalar


class Method(eqx.Module):
    """Its state is any pytree of arrays, which the driver carries from step to step."""

    max_steps: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _step_limit(self, m: int) -> int: ...

    @abc.abstractmethod
    def _init(self, cone: Cone, guess: Vector) -> tuple[Any, Vector, Index]:
        """The method's state, a point strictly inside the cone, and the steps that took."""

    @abc.abstractmethod
    def _step(
        self, state: Any, cone: Cone, cut: Cut, suggestion: Suggestion
    ) -> tuple[Any, Vector, Index]:
        """The same, after the cut at the last point."""


def _as_step_limit(max_steps: int | None) -> int | None:
    if max_steps is not None:
        checks.require_within("`max_steps`", checks.as_count("max_steps", max_steps), MAX_STEPS)
    return max_steps


class CuttingPlane(Method):
    """The default search: the analytic centre of what all the cuts so far leave.

    Args:
        max_steps: The most points to try. By default 100 + 40·m for m multipliers.
    """

    max_steps: int | None = eqx.field(static=True)

    def __init__(self, max_steps: int | None = None):
        self.max_steps = _as_step_limit(max_steps)

    def _step_limit(self, m: int) -> int:
        return self.max_steps or 100 + 40 * m

    def _init(self, cone: Cone, guess: Vector) -> tuple[None, Vector, Index]:
        return None, guess, jnp.zeros((), int)

    def _step(
        self, state: None, cone: Cone, cut: Cut, suggestion: Suggestion
    ) -> tuple[None, Vector, Index]:
        return None, suggestion.point, jnp.zeros((), int)


class _Shape(NamedTuple):
    """The points centre + axes·u with |u| ≤ 1: the paper's Λ is axes·axesᵀ."""

    centre: Vector
    axes: Matrix
    # False while there is no ellipsoid yet, and the driver's advice is followed.
    active: Flag
    age: Index

    def cut(self, normal: Vector) -> "_Shape":
        """The smallest ellipsoid around the half with normal·(α − centre) ≤ 0."""
        m = len(normal)
        unit = normal @ self.axes
        unit = unit / (jnp.abs(unit).max() + TINY)
        unit = unit / (jnp.linalg.norm(unit) + TINY)
        move = self.axes @ unit
        # With one multiplier nothing lies across the cut, and this is bisection.
        across, along = (m / (m * m - 1) ** 0.5 if m > 1 else 0.0), m / (m + 1)
        axes = across * self.axes + (along - across) * jnp.outer(move, unit)
        return _Shape(self.centre - move / (m + 1), axes, self.active, self.age + 1)


class Ellipsoid(Method):
    """Algorithm 1 of the paper; bisection for one multiplier. It takes about m² steps a digit.

    If the ellipsoid collapses before the gap is proven, it did not hold the optimum, and the
    search starts a new one where the cuts point.

    Args:
        radius: Start from the paper's sphere about the origin. By default the search finds
            the scale of each multiplier first.
        max_steps: The most iterations. By default 200 + 100·m² for m multipliers.
    """

    radius: Scalar | None
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, radius: ArrayLike | None = None, max_steps: int | None = None):
        self.radius = None if radius is None else checks.as_scalar("radius", radius)
        if self.radius is not None:
            checks.require("radius", self.radius, lambda r: r > 0, "positive")
        self.max_steps = _as_step_limit(max_steps)

    def _step_limit(self, m: int) -> int:
        return self.max_steps or min(200 + 100 * m * m, MAX_STEPS)

    def _init(self, cone: Cone, guess: Vector) -> tuple[_Shape, Vector, Index]:
        m, zero = len(guess), jnp.zeros((), int)
        radius = jnp.zeros(()) if self.radius is None else self.radius
        return self._into_cone(
            _Shape(jnp.zeros(m), radius * jnp.eye(m), radius > 0, zero), cone, guess
        )

    def _step(
        self, state: _Shape, cone: Cone, cut: Cut, suggestion: Suggestion
    ) -> tuple[_Shape, Vector, Index]:
        m = len(suggestion.point)
        # The paper's J_bnd, which bounds what is left to gain inside the ellipsoid.
        spent = cut.feasible & (jnp.linalg.norm(cut.slope @ state.axes) < suggestion.negligible)
        spent |= state.age > jnp.where(
            suggestion.settled, _steps_for(_SETTLED_LIFE, m), _steps_for(_SEEKING_LIFE, m)
        )
        # The cuts leave room outside the ellipsoid only if it started too small.
        beyond = solve_definite(state.axes @ state.axes.T, suggestion.point - state.centre)
        spent |= suggestion.settled & (beyond @ (suggestion.point - state.centre) > _FAR_OUTSIDE**2)
        axes = jnp.diag(cone.size(suggestion.point)) * (_FRESH_RADIUS * m**0.5)
        fresh = _Shape(suggestion.point, axes, suggestion.settled, 0 * state.age)
        return self._into_cone(
            select(state.active & ~spent, state.cut(cut.slope), fresh), cone, suggestion.point
        )

    def _into_cone(
        self, shape: _Shape, cone: Cone, fallback: Vector
    ) -> tuple[_Shape, Vector, Index]:
        """The paper's first case: cut by the cone, which needs no RDE."""
        limit = shape.age + _steps_for(_CONE_CUTS, len(fallback))

        def outside(now: _Shape) -> Flag:
            return ~(cone.worst_face(now.centre)[0] < 0)

        inside = lax.while_loop(
            lambda now: now.active & outside(now) & (now.age < limit),
            lambda now: now.cut(cone.worst_face(now.centre)[1]),
            shape,
        )
        inside = inside._replace(active=inside.active & (inside.age < limit))
        return inside, jnp.where(inside.active, inside.centre, fallback), inside.age - shape.age
