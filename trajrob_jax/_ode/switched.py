"""What the integrator asks of an ODE with modes, resets and sliding."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base.types import Index, Scalar, Vector
from .._numerics.piecewise import Piecewise
from .._program.run import Switches
from .stepping import Field


class SwitchedODE(eqx.Module):
    """An ODE with modes, which are held between crossings of their guards, and with resets.

    `past` is the solution so far, for a delay.
    """

    @property
    def n_modes(self) -> int:
        return 0

    @property
    def has_events(self) -> bool:
        return False

    @property
    def reads_past(self) -> bool:
        return False

    @abc.abstractmethod
    def rate(
        self, t: Scalar, y: Vector, modes: Vector | None, past: Piecewise | None = None
    ) -> Vector:
        """With no `modes`, each switch decides for itself."""

    def guards(
        self,
        t: Scalar,
        y: Vector,
        modes: Vector,
        hysteresis: Vector | None,
        past: Piecewise | None = None,
    ) -> Switches:
        """The switches at this point, with `modes` held as `decide` says."""
        return Switches.joined([])

    def held_at(self, t: Scalar, y: Vector) -> Field:
        """The field, with the modes that this point has."""
        if not self.n_modes:
            return lambda t, y: self.rate(t, y, None)
        unknown = jnp.full(self.n_modes, jnp.nan, float)
        modes = self.guards(t, y, unknown, jnp.zeros(self.n_modes)).modes
        return lambda t, y: self.rate(t, y, modes)

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        """The state after the events that are due at t."""
        return y

    def at_crossing(self, t: Scalar, y: Vector, before: Vector, after: Vector) -> Vector:
        """The state after the events that this change of modes fires."""
        return y

    def placed(self, t: Scalar, before: Vector, after: Vector, modes: Vector) -> Vector:
        """The modes at a break, once the state has gone from `before` to `after`."""
        return modes

    def slides(self, modes: Vector) -> Array | None:
        """Which guards the flow slides on; `None` if it never can. See `_linearize/sliding`."""
        return None

    def released(self, modes: Vector) -> Vector:
        """The modes without any sliding."""
        return modes

    def captured(
        self, t: Scalar, y: Vector, before: Vector, after: Vector, guard: Index, error: Vector
    ) -> tuple[Vector, Vector]:
        """The state and the modes after a crossing, from which the flow may slide."""
        return y, after
