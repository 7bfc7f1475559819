"""The linear time-varying system: plain arrays, with no user code left in them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.results import RESULTS, as_result
from .._base.types import Scalar, Vector
from .._compiler.kernel import differentiable
from .._compiler.members import as_unit
from .._numerics.piecewise import Piecewise
from .._numerics.spans import stops
from .findings import Fault
from .interpolate import KINDS, Kind, as_stamps, through_samples, warn_if_wild, with_last_held
from .plant import Plant, make_plant
from .sizes import LAYOUT, Sizes, place, require_table_within_limit, table_shape

# The least capacity of a table from samples.
_LEAST_CAPACITY = 64
# How far samples may lie from one polynomial, for a step to cross them: far inside the 1e-5 that a
# bound promises. Near its limit, a feedthrough magnifies a feature many times, and so gets less.
SPAN_TOLERANCE, _FEEDTHROUGH_TOLERANCE = 1e-7, 1e-10


class LTV(eqx.Module):
    """A linear time-varying system, from `linearize`, `LTV.from_samples` or `io.load`.

    d(δx)/dt = A·δx + Bw·w + Bd·δd
           v = v̄ + Cv·δx + Dvw·w + Dvd·δd
          δe = Ce·δx + Dew·w + Ded·δd

    From a `Model` with switches or events, δx may also jump. From a `DiscreteModel`, the
    first line gives the next δx, and time is the number of the step.
    """

    _plant: Plant
    _state: Piecewise | None
    _output: Piecewise | None
    # How far each entry of those two may be off, on each interval. Only a certificate needs it.
    _nominal_errors: tuple[Array, Array] | None = None

    @classmethod
    def from_samples(
        cls,
        ts: ArrayLike,
        *,
        A: ArrayLike,
        Bw: ArrayLike,
        Cv: ArrayLike,
        Ce: ArrayLike,
        vbar: ArrayLike,
        Dvw: ArrayLike | None = None,
        Dew: ArrayLike | None = None,
        Bd: ArrayLike | None = None,
        Dvd: ArrayLike | None = None,
        Ded: ArrayLike | None = None,
        interpolation: Kind = "cubic",
        stiff: bool = False,
    ) -> "LTV":
        """Interpolate sampled matrices over the horizon from `ts[0]` to `ts[-1]`.

        Time is the first axis, and a matrix without it is constant. A matrix left out is
        zero. The interpolant is the system: bounds are about it, not about what was sampled.
        A time that occurs twice is a jump, as in `interpolate`.
        """
        checks.require_choice("interpolation", interpolation, KINDS)
        times, kept = as_stamps(ts)
        given = zip(LAYOUT, (A, Bw, Cv, Ce, vbar, Dvw, Dew, Bd, Dvd, Ded), strict=True)
        samples = {n: checks.as_finite(n, value) for n, value in given if value is not None}
        if interpolation == "hold":
            timed = {n: x for n, x in samples.items() if x.ndim > len(LAYOUT[n].rstrip("1"))}
            samples |= {name: with_last_held(x, len(times)) for name, x in timed.items()}
        sizes = _sizes_of(samples, len(times))
        sizes.require_within_limits(stiff)
        require_table_within_limit(sizes, 4 * len(times))  # The terms of a cubic.
        system = _from_samples(times, kept, samples, sizes, interpolation, bool(stiff))
        warn_if_wild(times, system._plant.table)
        return system

    @property
    def t0(self) -> Scalar:
        """The start of the horizon."""
        return self._plant.t0

    @property
    def t1(self) -> Scalar:
        """The end of the horizon."""
        return self._plant.t1

    @property
    def result(self) -> RESULTS:
        """Whether the linearisation succeeded. Analyses pass a failure on."""
        return as_result(self._plant.fault.status)

    def matrices(self, t: ArrayLike) -> dict[str, Array]:
        """The matrices at a time or an array of times, named as in `from_samples`."""
        table = self._plant.table(t)
        parts = {name: table[..., *place(self._plant.sizes, name)] for name in LAYOUT}
        return {**parts, "vbar": parts["vbar"][..., 0]}

    def nominal(self, t: ArrayLike) -> tuple[Array, Array, Array]:
        """The nominal signals (x̄, v̄, ē) at a time or an array of times."""
        if self._state is None or self._output is None:
            raise ValueError("Only a system from `linearize` has a nominal trajectory.")
        return self._state(t), self.matrices(t)["vbar"], self._output(t)

    def __repr__(self) -> str:
        sizes = ", ".join(f"n_{name}={n}" for name, n in self._plant.sizes._asdict().items())
        return f"LTV({sizes})"


def _sizes_of(samples: dict[str, Array], count: int) -> Sizes:
    """Read the sizes off the shapes, and name the first matrix that disagrees."""
    found: dict[str, tuple[int, str]] = {}
    for name, value in samples.items():
        axes = LAYOUT[name].rstrip("1")
        labels = ", ".join(f"n_{axis}" for axis in axes)
        shape = value.shape[-len(axes) :]
        if value.shape not in (shape, (count, *shape)) or len(shape) != len(axes):
            raise ValueError(
                f"`{name}` must have shape ({count}, {labels}), or ({labels}) if it is "
                f"constant, got {value.shape}."
            )
        for axis, size in zip(axes, shape, strict=True):
            expected, source = found.setdefault(axis, (size, name))
            if size != expected:
                raise ValueError(
                    f"`{name}` has shape {value.shape}, read as ({labels}), but `{source}` "
                    f"makes n_{axis} = {expected}."
                )
    return Sizes(*(found.get(axis, (0,))[0] for axis in Sizes._fields))


@differentiable
def _from_samples(
    ts: Vector, kept: Array | None, samples: dict[str, Any], sizes: Sizes, kind: Kind, stiff: bool
) -> LTV:
    values = jnp.zeros((len(ts), *table_shape(sizes)))
    for name, value in samples.items():
        matrix = value[..., None] if name == "vbar" else value
        values = values.at[:, *place(sizes, name)].set(matrix)
    # Tables of one capacity share their compiled analyses, whatever the number of samples.
    table = through_samples(ts, values, kind, kept)
    table = table.padded(max(1 << (len(ts) - 2).bit_length(), _LEAST_CAPACITY))
    tolerance = np.full(values.shape[1:], SPAN_TOLERANCE)
    tolerance[sizes.x :, sizes.x + 1 :] = _FEEDTHROUGH_TOLERANCE
    frozen = lax.stop_gradient(table)
    plant = make_plant(
        table, jnp.zeros_like(table.coefficients[:, 0]), Fault.none(), sizes,
        stiff=stiff, stops=as_unit(lambda: stops(frozen, tolerance)),
        initial_v=values[0][place(sizes, "vbar")][:, 0],
    )  # fmt: skip
    return LTV(plant, None, None)
