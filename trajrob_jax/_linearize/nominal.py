"""The nominal trajectory of a model, as a flow to follow, and the table of matrices along it.

A trajectory that is given as `about` is not integrated, but is checked. Over each of some windows
of time, its defect

    x(end) − x(start) − ∫ f(t, x) dt

is compared with the terms of the dynamics. It is refused only if that is large and also changes the
matrices, so a rough reference for a linear plant is accepted.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._ltv.sizes import place, table_shape
from .._model.traced import TracedModel
from .._numerics.dense import diagonal, growth_rate
from .._numerics.piecewise import Piecewise
from .._ode.fit import JumpCheck
from .._ode.follow import FittedODE
from .._ode.leaders import ACTING
from .._ode.stepping import Field
from .._program.code import Program
from .._program.run import Switches, run
from .sliding import SlidingModel

# ẋ is only watched for jumps, so it is fitted to no finer than this share of its terms.
_RATE_TOLERANCE = 3e-7
# The state has made ẋ jump if it changes it by this share, a hundred times that.
_ABRUPT = 3e-5
# A defect counts from this share of the terms, in one of so many windows.
_DEFECT, _WINDOWS = 0.05, 16
# It matters if it changes an entry by this share of its peak, or the growth over the horizon by as
# much. The second is for entries that are nominally zero.
_MATTERS, _ROUNDING = 1e-2, 1e-6


def table_at(model: TracedModel, t: Scalar, x: Vector, modes: Vector | None) -> list[Array]:
    """The table, and the nominal e and ẋ."""
    sizes = model.sizes

    def stacked(point: Vector) -> tuple[Vector, list[Vector]]:
        outputs = model.evaluate(t, point, modes)[0][:3]
        return jnp.concatenate(outputs), outputs

    slopes, (rate, v, e) = jax.jacfwd(stacked, has_aux=True)(model.point(x))
    forcing = jnp.pad(v, (sizes.x, sizes.e))[:, None]
    return [jnp.concatenate([slopes[:, : sizes.x], forcing, slopes[:, sizes.x :]], 1), e, rate]


class Nominal(FittedODE):
    """y is the state. Along `about` it is the offset from that, which stays zero and is only
    there if guards must be watched.
    """

    model: TracedModel
    about: Program | None
    tolerance: Scalar

    @property
    def n_modes(self) -> int:
        return self.model.n_modes

    @property
    def has_events(self) -> bool:
        return self.about is None and bool(self.model.events)

    @property
    def y0(self) -> Vector:
        return (
            self.model.x0
            if self.about is None
            else jnp.zeros(self.model.sizes.x * bool(self.n_modes))
        )

    def state(self, t: Scalar, y: Vector) -> Vector:
        if self.about is None:
            return y
        return run(self.about, t)[0] + (y if len(y) else 0.0)

    def rate(self, t: Scalar, y: Vector, modes: Vector | None, past: Any = None) -> Vector:
        return self.model.rate(t, y, modes) if self.about is None else 0 * y

    def guards(
        self, t: Scalar, y: Vector, modes: Vector, hysteresis: Vector | None, past: Any = None
    ) -> Switches:
        return self.model.evaluate(t, self.model.point(self.state(t, y)), modes, hysteresis)[1]

    def held_at(self, t: Scalar, y: Vector) -> Field:
        # Nothing slides with modes that are decided afresh, so that need not be compiled here.
        return FittedODE.held_at(Nominal(self.model.plain, self.about, self.tolerance), t, y)

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        return self.model.at_time(t, y) if self.has_events else y

    def at_crossing(self, t: Scalar, y: Vector, before: Vector, after: Vector) -> Vector:
        return self.model.at_crossing(t, y, before, after) if self.has_events else y

    def placed(self, t: Scalar, before: Vector, after: Vector, modes: Vector) -> Vector:
        return self.model.armed(t, before, after, modes)

    def slides(self, modes: Vector) -> Array | None:
        return self.model.slides(modes)

    def released(self, modes: Vector) -> Vector:
        assert isinstance(self.model, SlidingModel)
        return self.model.released(modes)

    def captured(
        self, t: Scalar, y: Vector, before: Vector, after: Vector, guard: Index, error: Vector
    ) -> tuple[Vector, Vector]:
        assert isinstance(self.model, SlidingModel)
        return self.model.captured(t, y, before, after, guard, error)

    def outputs(self, t: Scalar, y: Vector, modes: Vector | None) -> list[Array]:
        """y, the table, e and ẋ; and x if that is not y. A jump shows in ẋ if nowhere else."""
        x = self.state(t, y)
        return [y, *table_at(self.model, t, x, modes), *([] if self.about is None else [x])]

    def ranks(self) -> list[int]:
        return [0, ACTING, ACTING - 1, ACTING + 1, *([] if self.about is None else [0])]

    def jump_check(self, modes_at: Callable[[Scalar], Vector]) -> JumpCheck:
        sizes, shape = self.model.sizes, table_shape(self.model.sizes)
        cuts = np.cumsum([len(self.y0), np.prod(shape), sizes.e, sizes.x])

        def split(entries: Vector) -> tuple[Matrix, Vector, Vector]:
            y, table, _, rate, x = jnp.split(entries, cuts)
            return table.reshape(shape)[place(sizes, "A")], rate, y if self.about is None else x

        def widen(size: Vector) -> Vector:
            # ẋ is only watched for jumps, and its terms may cancel.
            A, rate, x = split(size)
            wide = (rate + A @ x) * jnp.maximum(_RATE_TOLERANCE / self.tolerance, 1.0)
            return jnp.concatenate([size[: cuts[2]], wide, size[cuts[3] :]])

        def abrupt(t: Scalar, first: Vector, last: Vector, size: Vector) -> Flag:
            (A, rate, x), (last_A, _, last_x) = split(first), split(last)
            moved = self.model.rate(t, last_x, modes_at(t)) - rate
            by_slopes = 2 * jnp.minimum(jnp.abs(A), jnp.abs(last_A)) @ jnp.abs(last_x - x)
            return (jnp.abs(moved) > by_slopes + _ABRUPT * split(size)[1]).any()

        return JumpCheck(widen, abrupt)


def defect_of(
    model: TracedModel, state: Piecewise, rate: Piecewise, table: Piecewise
) -> tuple[Scalar, Scalar]:
    """How far `state` is from solving the dynamics, as a share of their terms, and when.

    It is zero where the matrices would be the same along a true solution, as for a linear plant.
    """
    ts, order = state.ts, state.coefficients.shape[1]
    # The mean of each power of s over an interval.
    mean = np.where(np.arange(order) % 2, 0.0, 1 / (np.arange(order) + 1))
    widths, signs = jnp.diff(ts)[:, None], (-1.0) ** np.arange(order)
    x, f = (jnp.tensordot(mean, one.coefficients, (0, 1)) for one in (state, rate))
    A = jnp.abs(table.coefficients[:, 0, *place(model.sizes, "A")])
    first, last = jnp.tensordot(signs, state.coefficients, (0, 1)), state.coefficients.sum(1)
    # Without events, a jump at a knot belongs to the interval after it.
    start = first if model.events else jnp.concatenate([first[:1], last[:-1]])
    window = jnp.minimum(
        (_WINDOWS * (ts[:-1] - ts[0]) / model.span.length).astype(int), _WINDOWS - 1
    )
    inside = ((window == np.arange(_WINDOWS)[:, None]) & (widths[:, 0] > 0)).astype(float)
    defect = inside @ (last - start - widths * f)
    terms = inside @ (widths * (jnp.abs(f) + jnp.einsum("kij,kj->ki", A, jnp.abs(x))))
    share = jnp.abs(defect) / (jnp.maximum(terms, jnp.abs(defect)).max(0) + TINY)
    # Just off the middle of each window, where a switch at a round time may lie.
    middles = ts[0] + model.span.length * (np.arange(_WINDOWS) + 0.51) / _WINDOWS
    peak = jnp.abs(table.coefficients[:, 0]).max(0)

    def matters(row: tuple[Scalar, Vector]) -> Flag:
        """Whether the table differs at the state that a true solution would have reached."""
        t, fitted = row[0], table(row[0])
        memory = (
            1 + jnp.abs(diagonal(fitted[place(model.sizes, "A")])) * model.span.length / _WINDOWS
        )
        change = jnp.abs(table_at(model, t, state(t) - row[1] / memory, None)[0] - fitted)
        growth = growth_rate(change[place(model.sizes, "A")]) * model.span.length
        return ~((change <= _MATTERS * peak + _ROUNDING).all() & (growth < _MATTERS))

    significant = jnp.where(share > _DEFECT, defect, 0.0)
    worst = jnp.where(
        lax.map(matters, (middles, significant)) & (share > _DEFECT).any(1), share.max(1), 0.0
    )
    return worst.max(), middles[jnp.argmax(worst > 0)]
