"""The controller that `hinf` returns, as a user calls it inside a model."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.types import Vector
from .._ltv.plant import Plant
from .._numerics.piecewise import Piecewise


class Controller(eqx.Module):
    """A linear time-varying controller: ż = A·z + B·y and u = C·z + D·y, from z = 0.

    y is the measurement less its nominal value, or δx for state feedback, and u is added to the
    nominal control. In discrete time ż is the next z. It is a pytree: pass it to a model in `args`.

    Attributes:
        n_states: The length of z; 0 for state feedback.
        jump_ts: The times at which z must `jump`, as the plant's state does.
    """

    _table: Piecewise
    n_states: int = eqx.field(static=True)
    jump_ts: Float[Array, " jumps"] = eqx.field(default_factory=lambda: np.zeros(0))
    _jumps: Float[Array, "jumps z z"] | None = None

    @classmethod
    def _of(cls, table: Piecewise, loop: Plant, n_u: int) -> "Controller":
        n = table.coefficients.shape[2] - n_u
        if loop.jumps is None or not n:
            return cls(table, n)
        jumps = np.asarray(loop.jumps.matrices)[:, -n:, -n:]
        real = (jumps != np.eye(n)).any((1, 2))
        ts = np.asarray(loop.table.ts)[:-1]
        return cls(table, n, jnp.asarray(ts[real]), jnp.asarray(jumps[real]))

    def __call__(self, t: ArrayLike, z: ArrayLike, y: ArrayLike) -> tuple[Vector, Vector]:
        """(ż, u)."""
        signals = jnp.append(jnp.asarray(z, float), y)
        if signals.shape != self._table.coefficients.shape[-1:] or jnp.size(z) != self.n_states:
            n_y = self._table.coefficients.shape[-1] - self.n_states
            raise ValueError(
                f"The controller takes z of length {self.n_states} and y of length {n_y}, got "
                f"shapes {jnp.shape(z)} and {jnp.shape(y)}."
            )
        both = self._table(t) @ signals
        return both[: self.n_states], both[self.n_states :]

    def jump(self, t: ArrayLike, z: ArrayLike) -> Vector:
        """z just after the one of `jump_ts` that is nearest to t. It is an update for `At`."""
        z = jnp.asarray(z, float)
        if self._jumps is None or not len(self.jump_ts):
            return z
        return self._jumps[jnp.argmin(jnp.abs(self.jump_ts - t))] @ z

    def matrices(self, t: ArrayLike) -> dict[str, Array]:
        """A, B, C and D at a time or an array of times."""
        table, first, last = self._table(t), slice(self.n_states), slice(self.n_states, None)
        places = (first, first), (first, last), (last, first), (last, last)
        return {name: table[..., *place] for name, place in zip("ABCD", places, strict=True)}
