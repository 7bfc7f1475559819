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
    peak = jnp.abs(state.coefficients[:, 0]).max(0)
    away = _AWAY * jnp.where(peak > 0, peak, 1.0) * pseudo_random(n, 1)

    def outputs(row: Vector) -> Vector:
        """At a time, and with one entry of w; −1 is none."""
        t = jnp.floor(row[0]) if plant.discrete else row[0]
        w = _W * (np.arange(n_w + model.sizes.d) == row[1])
        rate, _, e = outputs_of(model, t, jnp.append(state(t) + away, w))
        return jnp.append(rate, e)

    times, channels = jnp.meshgrid(
        plant.t0 + _TIMES * (plant.t1 - plant.t0), np.arange(-1.0, n_w), indexing="ij"
    )
    values = lax.map(outputs, jnp.stack([times.ravel(), channels.ravel()], 1))
    values = jnp.nan_to_num(values.reshape(len(_TIMES), n_w + 1, -1), posinf=0.0, neginf=0.0)
    effect, noise = (
        jnp.abs(values[:, 1:] - values[:, :1]).max(0),
        _ROUNDING * jnp.abs(values).max((0, 1)),
    )
    columns = plant.magnitude[:, n + 1 : n + 1 + n_w]
    linear = _W * jnp.concatenate([columns[:n], columns[n + n_v :]]).T
    unexcited = (effect > noise).any(1) & (linear <= _ABOUT_ZERO * effect + noise).all(1)
    return jnp.pad(unexcited, (0, MAX_CHANNELS - n_w))
