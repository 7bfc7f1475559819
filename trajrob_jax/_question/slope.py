"""A slope-restricted nonlinearity, with Zames-Falb multipliers.

With p = w − lower·v and q = upper·v − w, each is a rising function of the other, through zero. So
for any causal impulse response h ≥ 0 of area at most 1, and on every prefix of the horizon,

    ∫ p·q dt ≥ 0,     ∫ p·(q − h∗q) dt ≥ 0,     ∫ q·(p − h∗p) dt ≥ 0.

There is one h for each pole, that of a/(s + a). `docs/blocks.md` has the proof.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Vector
from .block import Constraint, Context, Layout
from .dynamic import as_poles, count_terms
from .filters import Filter, basis, side_by_side
from .static import Between

# The share of the sector's own multiplier that each of the others starts with.
_FIRST_SHARE = 0.3


class Slope(Between):
    """A fixed memoryless function φ on each channel, with φ(0) = 0 and slopes in a range.

    It is a `Sector` that cannot vary in time or fold back, and its bound is lower.

    Args:
        lower: The least slope: a scalar, or one for each channel.
        upper: The greatest slope, likewise.
        size: The number of channels. Each has its own function and multipliers.
        poles: As for `LTIDynamics`. In discrete time those above 2 count as 2.
    """

    poles: Vector | None

    def __init__(self, lower: ArrayLike, upper: ArrayLike, size: int = 1, poles: Any = None):
        super().__init__(lower, upper, size)
        self.poles = as_poles(poles)
        multipliers = (2 * count_terms(self.poles) - 1) * self.size
        checks.require_within("multipliers", multipliers, checks.MAX_MULTIPLIERS)

    @property
    def _layout(self) -> Layout:
        count = count_terms(self.poles) - 1
        restrains = np.tile(np.eye(self.size, dtype=bool), (1 + 2 * count, 1))
        layout = Layout.scalars(self.size, self.size, "prefix", restrains, 2 * count * self.size)
        # The sector's own form is the safe place to start from.
        directions = restrains.T * np.where(np.arange(layout.m) < self.size, 1.0, _FIRST_SHARE)
        return layout._replace(directions=directions, restrains=np.eye(self.size, dtype=bool))

    def _constraint(self, context: Context) -> Constraint:
        """With p = w − lower·v and q = upper·v − w: p·q, p·(q − h·q) and q·(p − h·p)."""
        poles, n = context.default_poles if self.poles is None else self.poles, self.size
        # Only then does the bilinear map keep the impulse response of h positive.
        psi = basis(jnp.minimum(poles, 2.0) if context.discrete else poles).on_each(n)
        identity, terms = jnp.eye(n), len(poles) + 1
        shift = jnp.block([[-self.lower * identity, identity], [self.upper * identity, -identity]])
        p, q = np.eye(2 * terms * n).reshape(2, terms, n, -1)
        pairs = [
            (p[0], q[0]),
            *((p[0], q[0] - h) for h in q[1:]),
            *((q[0], p[0] - h) for h in p[1:]),
        ]
        products = np.concatenate([a[:, :, None] * b[:, None] for a, b in pairs])
        both = Filter.gain(shift).then(side_by_side(psi, psi))
        valid = (self.lower <= self.upper).all() & (poles > 0).all()
        return Constraint(
            both, jnp.asarray(products + products.mT), (self.lower != 0) | (self.upper != 0), valid
        )
