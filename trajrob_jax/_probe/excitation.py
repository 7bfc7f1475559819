"""The entries of w that the nominal does not excite.

A lift coefficient at zero angle of attack multiplies a force that is nominally zero. It then acts
only through the product of w and δx, which is of second order, so the linearised bound is the same
whatever its size. Such an entry is found by comparing its column of the table with what it does
to ẋ and e a little away from the nominal.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import MAX_CHANNELS
from .._base.types import Vector
from .._ltv.plant import Plant
from .._model.traced import TracedModel
from .._numerics.piecewise import Piecewise
from .._ode.crossings import pseudo_random
from .plain import outputs_of

# Shares of the horizon, off the round ones.
_TIMES = (np.arange(8) + 0.618034) / 8
# The state is moved by this share of its peak, and w by the second.
_AWAY, _W = 1e-2, 1e-6
# An entry is unexcited if its column is below this share of what it does there.
_ABOUT_ZERO = 0.1
_ROUNDING = 1e-13


def unexcited_channels(model: TracedModel, plant: Plant, state: Piecewise) -> Array:
    n, n_w, _, n_v, _ = plant.sizes
    if not n_w:
        return jnp.zeros(MAX_CHANNELS, bool)
    # A failed fit gives absurd states, at which a loop of the user's may never end.
    failed = plant.fault.finding.failed
    peak = jnp.where(failed, 0.0, jnp.abs(state.coefficients[:, 0]).max(0))
    away = _AWAY * jnp.where(peak > 0, peak, 1.0) * pseudo_random(n, 1)

    def outputs(row: Vector) -> Vector:
        """At a time, on the nominal or away from it, and with one entry of w; −1 is none."""
        t = jnp.floor(row[0]) if plant.discrete else row[0]
        w = _W * (np.arange(n_w + model.sizes.d) == row[2])
        x = jnp.where(failed, model.x0, state(t) + row[1] * away)
        rate, _, e = outputs_of(model, t, jnp.append(x, w))
        return jnp.append(rate, e)

    grid = plant.t0 + _TIMES * (plant.t1 - plant.t0), np.arange(2.0), np.arange(-1.0, n_w)
    rows = jnp.stack(jnp.meshgrid(*grid, indexing="ij"), -1)
    values = lax.map(outputs, rows.reshape(-1, 3)).reshape(*rows.shape[:3], -1)
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    on_nominal, effect = jnp.abs(values[:, :, 1:] - values[:, :, :1]).max(0)
    columns, noise = (
        plant.magnitude[:, n + 1 : n + 1 + n_w],
        _ROUNDING * jnp.abs(values).max((0, 1, 2)),
    )
    # The table is zero also where the state sticks, and the samples may miss a short excitation.
    linear = jnp.maximum(_W * jnp.concatenate([columns[:n], columns[n + n_v :]]).T, on_nominal)
    unexcited = (effect > noise).any(1) & (linear <= _ABOUT_ZERO * effect + noise).all(1)
    return jnp.pad(unexcited & ~failed, (0, MAX_CHANNELS - n_w))
