"""The linear time-varying system: plain arrays, with no user code left in them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base import checks
from .._base.dense import growth_rate
from .._base.piecewise import Piecewise
from .._base.platform import per_member
from .._base.results import RESULTS, Code, as_result, first_code
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .interpolate import KINDS, Kind, through_samples
from .model import Sizes

# The row and column group of each matrix in [A 0 Bw Bd; Cv v̄ Dvw Dvd; Ce 0 Dew Ded].
LAYOUT = {
    "A": "xx", "Bw": "xw", "Cv": "vx", "Ce": "ex", "vbar": "v1",
    "Dvw": "vw", "Dew": "ew", "Bd": "xd", "Dvd": "vd", "Ded": "ed",
}  # fmt: skip


def place(sizes: Sizes, name: str) -> tuple[slice, slice]:
    """The rows and columns of the table that hold the named matrix."""
    x, w, d, v, e = sizes
    rows = {"x": slice(0, x), "v": slice(x, x + v), "e": slice(x + v, x + v + e)}
    u = x + 1
    columns = {
        "x": slice(0, x),
        "1": slice(x, u),
        "w": slice(u, u + w),
        "d": slice(u + w, u + w + d),
    }
    return rows[LAYOUT[name][0]], columns[LAYOUT[name][1]]


class Fault(NamedTuple):
    """A `Code`, with the time and the matrix (an index into `LAYOUT`, or −1) that it concerns."""

    code: Index
    time: Scalar
    matrix: Index


class Plant(eqx.Module):
    """The table of system matrices, and what the solvers need to know about it."""

    table: Piecewise
    # An estimate of the absolute error of each entry, on each interval.
    errors: Float[Array, "capacity rows columns"]
    # A step that touches interval k must stay between these two knots.
    span_start: Int[Array, " capacity"]
    span_end: Int[Array, " capacity"]
    # The root mean square of each entry over the horizon.
    magnitude: Matrix
    feedthrough_varies: Flag
    fault: Fault
    sizes: Sizes = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)

    @property
    def rate(self) -> Scalar:
        """The fastest rate of the dynamics, roughly, in 1/time."""
        return growth_rate(self.magnitude[place(self.sizes, "A")])


def make_plant(
    table: Piecewise,
    errors: Array,
    stops: Bool[Array, " capacity+1"] | None,
    fault: Fault,
    sizes: Sizes,
    stiff: bool,
) -> Plant:
    """Complete a table. With `stops=None`, steps stop at every knot."""
    frozen, errors, fault = lax.stop_gradient((table, errors, fault))
    knots = jnp.arange(len(table.ts))
    start, end = knots[:-1], knots[1:]
    if stops is not None:
        start = lax.cummax(jnp.where(stops, knots, 0))[:-1]
        end = lax.cummin(jnp.where(stops, knots, knots[-1]), reverse=True)[1:]
    magnitude, varies, code = per_member(lambda: _summarise(frozen, sizes, fault.code))
    return Plant(
        table, errors, start, end, magnitude, varies, fault._replace(code=code), sizes, stiff
    )


def _summarise(table: Piecewise, sizes: Sizes, code: Index) -> tuple[Matrix, Flag, Index]:
    ts, coefficients = table.ts, table.coefficients
    at_rest = np.eye(coefficients.shape[1], 1)[:, :, None] * coefficients[0, :1]

    def visit(k: Index, totals: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        square, change = totals
        terms = coefficients[k]
        mean_square = sum(terms[j] ** 2 / (2 * j + 1) for j in range(len(terms)))
        return square + (ts[k + 1] - ts[k]) * mean_square, change + jnp.abs(terms - at_rest).sum(0)

    zeros = jnp.zeros(coefficients.shape[2:])
    square, change = lax.fori_loop(0, table.count, visit, (zeros, zeros))
    magnitude = jnp.sqrt(square / (ts[-1] - ts[0]))
    code = first_code(
        (code != Code.successful, code),
        (~jnp.all(jnp.isfinite(magnitude)), Code.invalid_input),
        default=Code.successful,
    )
    return magnitude, jnp.any(change[sizes.x :, sizes.x + 1 :] > 0), code


class LTV(eqx.Module):
    """A linear time-varying system, from `linearize`, `LTV.from_samples` or `io.load`.

    d(δx)/dt = A·δx + Bw·w + Bd·δd
           v = v̄ + Cv·δx + Dvw·w + Dvd·δd
          δe = Ce·δx + Dew·w + Ded·δd
    """

    _plant: Plant
    _state: Piecewise | None
    _output: Piecewise | None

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
        """
        checks.require_choice("interpolation", interpolation, KINDS)
        times = checks.as_times("ts", ts)
        given = zip(LAYOUT, (A, Bw, Cv, Ce, vbar, Dvw, Dew, Bd, Dvd, Ded), strict=True)
        samples = {n: checks.as_finite(n, value) for n, value in given if value is not None}
        sizes = _sizes_of(samples, len(times))
        sizes.require_within_limits(stiff)
        require_table_within_limit(sizes, 4 * len(times))
        return _from_samples(times, samples, sizes, interpolation, bool(stiff))

    @property
    def t0(self) -> Scalar:
        """The start of the horizon."""
        return self._plant.table.ts[..., 0]

    @property
    def t1(self) -> Scalar:
        """The end of the horizon."""
        return self._plant.table.ts[..., -1]

    @property
    def result(self) -> RESULTS:
        """Whether the linearisation succeeded. Analyses pass a failure on."""
        return as_result(self._plant.fault.code)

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


def table_shape(sizes: Sizes) -> tuple[int, int]:
    return sizes.x + sizes.v + sizes.e, sizes.x + 1 + sizes.w + sizes.d


def require_table_within_limit(sizes: Sizes, terms: int) -> None:
    rows, columns = table_shape(sizes)
    what = "coefficients (samples or intervals × polynomial terms × matrix entries)"
    checks.require_within(what, terms * rows * columns, checks.MAX_TABLE_ENTRIES)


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


@eqx.filter_jit
def _from_samples(
    ts: Vector, samples: dict[str, Any], sizes: Sizes, kind: Kind, stiff: bool
) -> LTV:
    values = jnp.zeros((len(ts), *table_shape(sizes)))
    for name, value in samples.items():
        matrix = value[..., None] if name == "vbar" else value
        values = values.at[:, *place(sizes, name)].set(matrix)
    table = through_samples(ts, values, kind)
    no_fault = Fault(
        first_code(default=Code.successful), jnp.full((), jnp.nan), jnp.full((), -1, int)
    )
    stops = table.rough_knots(jump=1e-7, kink=1e-4)
    return LTV(
        make_plant(table, jnp.zeros_like(values[1:]), stops, no_fault, sizes, stiff), None, None
    )
