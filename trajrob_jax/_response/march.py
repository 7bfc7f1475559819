"""A linear equation, followed along a plant's table, forward or backward in time.

Steps stop at every knot, so that each sees one polynomial. At a knot the solution jumps, by J on
the way forward and by Jᵀ on the way back. In discrete time a step is one interval, and the `rate`
gives the next value.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.members import as_unit
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._numerics.dense import path_sum, pick, select, store
from .._numerics.piecewise import Piecewise, horner
from .._ode.stepping import StepControl, Stepper

# Where a step is sampled, for its quartic.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
# An entry is judged against this share of what the others could soon make of it.
_NEIGHBOURS = 0.1
# Steps beyond those that the knots force; and how many of them a `Path` has room for.
FREE_STEPS, _FEWEST_KEPT, _MOST_KEPT, _KEPT_ENTRIES = 2**17, 2**13, 2**15, 2**17


class Accuracy(NamedTuple):
    tolerance: Scalar
    # Below this share of its peak so far, the error of an entry is absolute.
    floor: Scalar


class Stretch(NamedTuple):
    """A step in interval k, from `start` to `end`. Marching back, `end` is the earlier."""

    k: Index
    start: Scalar
    end: Scalar
    # The solution, at positions from −1 at `start` to 1 at `end`.
    terms: Array
    # The estimated error that the step adds.
    error: Array
    accepted: Flag
    # The solution at `start`, after any jump there. A `Path` does not keep it.
    first: Array | None = None

    def samples(self, shares: np.ndarray) -> tuple[Vector, Array]:
        """The times, and the solution, at these shares of the step."""
        powers = np.vander(2 * shares - 1, len(self.terms), increasing=True)
        return self.start + (self.end - self.start) * shares, jnp.tensordot(powers, self.terms, 1)


class Equation(NamedTuple):
    """Its solution may be a matrix, whose columns are then judged each by itself."""

    # From the interval, the time and the next knot: where the step must stop, and the rate there.
    piece: Callable[[Index, Scalar, Scalar], tuple[Scalar, Callable[[Scalar, Array], Array]]]
    backward: bool = False
    # How large the forcing of each entry typically is.
    drive: Any = 0.0
    # For a solution that is no state or costate: its jump by J, and the size of each entry.
    jump: Callable[[Matrix, Array], Array] | None = None
    sizes: Callable[[Matrix, Array], Array] | None = None


class Marched(NamedTuple):
    final: Array
    total: Any
    steps: Index
    failed: Flag


class Path(NamedTuple):
    """The steps of a march, on a clock that runs the way it did."""

    clock: Vector
    # For each step, its terms and then its error.
    rows: Array
    used: Index

    @classmethod
    def empty(cls, plant: Plant, start: Scalar, room: float) -> "Path":
        """With so many times the usual room."""
        n, slots = plant.sizes.x, len(plant.table.ts)
        if not plant.discrete:
            usual = np.clip(_KEPT_ENTRIES // n, _FEWEST_KEPT, _MOST_KEPT)
            slots += int(min(room * usual, FREE_STEPS))
        rows = jnp.zeros((slots, 2 if plant.discrete else len(_NODES) + 1, n))
        return cls(jnp.full(slots + 1, start), rows, jnp.zeros((), int))

    def extended(self, step: Stretch, sign: int) -> "Path":
        rows = store(self.rows, self.used, jnp.concatenate([step.terms, step.error[None]]))
        clock = store(self.clock, self.used + 1, sign * step.end)
        return Path(clock, rows, self.used + step.accepted)

    def step_at(self, t: Scalar, sign: int) -> Stretch:
        """The step that holds the time t. Its interval is not kept."""
        slot = Piecewise(self.clock, self.rows, self.used).locate(sign * t)
        start, end = (sign * pick(self.clock, slot + i) for i in (0, 1))
        rows = pick(self.rows, slot)
        return Stretch(slot, start, end, rows[:-1], rows[-1], jnp.array(True))

    @property
    def is_full(self) -> Flag:
        return self.used >= len(self.rows)


def value_at(step: Stretch, t: Array) -> Array:
    """At a time; or at a column of times, with a row for each."""
    return horner(step.terms, 2 * (t - step.start) / (step.end - step.start) - 1) + 0 * t


def part_at(plant: Plant, k: Index, t: Array, where: tuple[slice, slice]) -> Array:
    """Those rows and columns of the table on interval k, at a time or at a vector of times."""
    terms, position = pick(plant.table.coefficients, k)[:, *where], plant.table.position(k, t)
    powers = jnp.stack([position**power for power in range(len(terms))], axis=-1)
    return (powers @ terms.reshape(len(terms), -1)).reshape(jnp.shape(t) + terms.shape[1:])


def gauss(plant: Plant, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of a step, and their weights in its mean. A discrete step is constant."""
    nodes, weights = np.polynomial.legendre.leggauss(1 if plant.discrete else count)
    return (nodes + 1) / 2, weights / 2


class _State(NamedTuple):
    t: Scalar
    y: Array
    peak: Array
    stepper: Stepper
    # Whether t is the start of an interval that has not been entered yet.
    is_new: Flag
    total: Any


def march(
    plant: Plant,
    equation: Equation,
    end: Scalar,
    y0: Array,
    accuracy: Accuracy,
    observe: Callable[[Any, Stretch], Any],
    blank: Callable[[], Any],
) -> Marched:
    """From t0 to `end`, or back from there. Every step is observed, rejected or not.

    The total starts as `blank()`. That is made beside the loop, which would else copy a buffer.
    """
    table, margin, backward = plant.table, plant.margin, equation.backward
    sign, (first, last) = (-1, (end, plant.t0)) if backward else (1, (plant.t0, end))
    rate = plant.rate + 1 / (table.ts[-1] - table.ts[0])
    paths = path_sum(plant.magnitude[place(plant.sizes, "A")] / (2 * rate))
    paths = paths.T if backward else paths
    limit = FREE_STEPS + 2 * len(table.ts)

    def jumped(k: Index, y: Array, is_due: Flag) -> Array:
        if plant.jumps is None:
            return y
        J = pick(plant.jumps.matrices, k)
        after = (equation.jump or jnp.matmul)(J.T if backward else J, y)
        return jnp.where(is_due, after, y)

    def attempt(state: _State, y: Array, stop: Scalar, slope: Any) -> tuple[Any, ...]:
        def field(s: Scalar, flat: Vector) -> Vector:
            return sign * slope(sign * s, flat.reshape(y.shape)).ravel()

        def allowed(flat: Vector) -> Vector:
            own = jnp.maximum(jnp.abs(y), jnp.abs(flat.reshape(y.shape)))
            near = (equation.sizes or jnp.matmul)(paths, own + equation.drive / rate)
            floor = accuracy.floor * state.peak + TINY
            return accuracy.tolerance * (own + _NEIGHBOURS * near + floor).ravel()

        stepper = state.stepper.limited(np.inf, margin)
        s, s_next = sign * state.t, stepper.control.target(sign * state.t, sign * stop)
        accepted, step, stepper = stepper.attempt(
            field, s, s_next, y.ravel(), allowed, accuracy.tolerance, plant.stiff,
            force=s_next - s < 2 * margin,
        )  # fmt: skip
        terms = step.path(_NODES).reshape(len(_NODES), *y.shape)
        after, error = (x.reshape(y.shape) for x in (step.end, step.error))
        return accepted, sign * s_next, after, terms, error, stepper

    def advance(state: _State) -> _State:
        t, k = state.t, table.locate(state.t + sign * margin)
        knot = pick(table.ts, k + (not backward))
        y = state.y if backward else jumped(k, state.y, state.is_new)
        stop, slope = equation.piece(k, t, sign * jnp.minimum(sign * knot, sign * last))
        if plant.discrete:
            stepper = state.stepper._replace(attempts=state.stepper.attempts + 1)
            found = jnp.array(True), stop, slope(t, y), y[None], 0 * y, stepper
        accepted, t_next, after, terms, error, stepper = (
            found if plant.discrete else attempt(state, y, stop, slope)
        )
        total = observe(state.total, Stretch(k, t, t_next, terms, error, accepted, y))
        at_knot = sign * (knot - t_next) <= margin
        after = jumped(k, after, at_knot) if backward else after
        peak = jnp.maximum(state.peak, jnp.abs(after))
        t, y, peak, is_new = select(
            accepted, (t_next, after, peak, at_knot), (t, state.y, state.peak, state.is_new)
        )
        stepper = stepper.restarted(accepted & (at_knot | (t_next == stop)))
        return _State(t, y, peak, stepper, is_new, total)

    def remains(state: _State) -> Flag:
        return sign * (last - state.t) > margin

    def can_go_on(state: _State) -> Flag:
        return remains(state) & (state.stepper.attempts < limit) & jnp.isfinite(state.y).all()

    stepper = Stepper.start(StepControl.start(1 / rate), y0.size)
    start = partial(_State, first, y0, jnp.abs(y0), stepper, jnp.array(True))
    done = as_unit(lambda: lax.while_loop(can_go_on, advance, start(blank())))
    failed = remains(done) | ~jnp.isfinite(done.y).all()
    return Marched(done.y, done.total, done.stepper.attempts, failed)


def added(total: Array, step: Stretch, mean: Array) -> Array:
    """An integral, after a step on which its integrand has this mean."""
    return total + jnp.where(step.accepted, jnp.abs(step.end - step.start) * mean, 0.0)
