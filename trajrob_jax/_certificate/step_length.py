"""How long the steps of the polynomial set are.

Every step that holds is valid, at any length. Some error is there however short it is: from the
degree in ε, from kinks, and from the inputs. The length is chosen only to keep what a step adds
beyond that least error small, beside the width of the set and beside the least error itself.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.types import TINY, Flag, Scalar, Vector
from .._ode.timeline import Timeline

# What a step may waste: this share of the set's width, and on top a share of the least error. That
# share is such as to cost the second number's share of the width in the end, but at most the third.
_TOLERANCE, _WASTE, _MOST_WASTE = 2e-5, 0.005, 0.2
# As shares of the horizon: the longest step; one below which the most waste is allowed; one that
# is kept whatever it wastes; and one that has met an escape if it does not hold.
_LONGEST, FINE, _TINY, _SHORTEST = 1 / 32, 1 / 1024, 1e-7, 1e-9
# The least `thinnest`, which rises to the second for steps below the third's share of the horizon.
_THINNEST, _THIN, _SHORT = 1e-6, 1e-3, 1 / 64
# A step is kept up to this many times the waste that it aimed at.
_LENIENCE = 2.0
# After a step that did not hold, steps stay below this share of it. That recovers by the factor.
_SETBACK, _RECOVERY = 0.7, 1.05


class Length(NamedTuple):
    span: Timeline
    h: Scalar

    def waste(self, added: Vector, least: Vector, widths: Vector, errors: Vector) -> Scalar:
        """Over what is allowed. `errors` are the part of the `widths` that is the zonotope's."""
        share = jnp.maximum(_WASTE / ((errors / widths).max() + TINY), _WASTE)
        share *= jnp.maximum(1.0, (FINE * self.span.length / self.h) ** 4)
        allowed = _TOLERANCE + jnp.minimum(share, _MOST_WASTE) * (self.h * least / widths).max()
        return jnp.maximum(((added - self.h * least) / widths).max(), 0.0) / allowed

    @property
    def thinnest(self) -> Scalar:
        """A width counts as at least this share of its state's size. A single run has none."""
        return jnp.clip(_THINNEST * (_SHORT * self.span.length / self.h) ** 2, _THINNEST, _THIN)

    @property
    def _shortest(self) -> Scalar:
        return jnp.maximum(_SHORTEST * self.span.length, 16 * self.span.margin)

    @property
    def is_shortest(self) -> Flag:
        return self.h <= self._shortest

    @property
    def _is_tiny(self) -> Flag:
        return self.h <= jnp.maximum(_TINY * self.span.length, 2 * self._shortest)

    def allows(self, waste: Scalar) -> Flag:
        return (waste <= _LENIENCE) | self._is_tiny

    def next(
        self, waste: Scalar, holds: Flag, moves: Flag, ceiling: Scalar
    ) -> tuple[Scalar, Scalar]:
        """The next length, and the next ceiling: the longest that is likely to hold."""
        factor = jnp.where(holds, jnp.clip(0.9 * (waste + TINY) ** -0.25, 0.25, 2.0), 0.5)
        factor = jnp.where(moves, jnp.where(self._is_tiny, 1.5, factor), jnp.minimum(factor, 0.6))
        ceiling = jnp.where(holds, _RECOVERY * ceiling, _SETBACK * self.h)
        ceiling = jnp.minimum(ceiling, _LONGEST * self.span.length)
        return jnp.minimum(factor * self.h, ceiling), ceiling
