"""A question without blocks, and what is known of its worst case."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._question.problem import Focus, Question
from .._question.sources import Disturbances, initial_shape, is_cube

# A feedthrough below this share of its typical size is the rounding of one that is zero there.
_ROUNDING = 1e-13


class Linear(eqx.Module):
    """The metric is √(∫ running·e² dt + terminal·e(end)²), and δx(t0) = `initial`·ζ."""

    plant: Plant
    end: Scalar
    running: Vector
    terminal: Vector
    initial: Matrix
    disturbances: Disturbances
    is_cube: bool = eqx.field(static=True)
    # A factor on the room for the steps of a path. Clearing that is much of an easy problem's time.
    room: int = eqx.field(static=True, default=1)

    @classmethod
    def of(cls, plant: Plant, question: Question, focus: Focus | None) -> "Linear":
        end, terminal = (plant.t1, question.terminal) if focus is None else focus
        initial = initial_shape(question.initial, plant.sizes.x)
        disturbances = Disturbances.of(question.disturbance, plant.sizes.d)
        cube = is_cube(question.initial)
        return cls(plant, end, question.running, terminal, initial, disturbances, cube)

    @property
    def last_interval(self) -> Index:
        """The one that gives e(end)."""
        side = 0.5 if self.plant.discrete else -self.plant.margin
        return self.plant.table.locate(self.end + side)

    @property
    def final_outputs(self) -> Matrix:
        """The table's rows for e, at the end."""
        rows = place(self.plant.sizes, "Ce")[0]
        return self.plant.table.evaluated_once(self.last_interval, self.end)[rows]

    @property
    def d_columns(self) -> slice:
        """The table's columns for the entries of δd that are disturbed."""
        first = place(self.plant.sizes, "Bd")[1].start
        return slice(first, first + len(self.disturbances.is_peak))

    @property
    def output_row(self) -> Vector:
        """The row that gives the metric, where only one terminal weight is not zero."""
        return jnp.sqrt(self.terminal) @ self.final_outputs

    @property
    def is_unbounded(self) -> Flag:
        """Whether an input with no peak feeds straight through to that output."""
        plant, given = self.plant, self.disturbances
        typical = jnp.sqrt(self.terminal) @ plant.magnitude[place(plant.sizes, "Ce")[0]]
        feeds = (jnp.abs(self.output_row) > _ROUNDING * typical)[self.d_columns] & ~given.is_peak
        return (feeds & (given.sizes @ given.covers > 0)).any() & (not plant.discrete)

    def signals(self, x: Vector, constant: Scalar, d: Vector) -> Vector:
        """What the table multiplies."""
        _, n_w, n_d, *_ = self.plant.sizes
        return jnp.concatenate([x, constant[None], jnp.pad(d, (n_w, n_d - len(d)))])


class Signal(NamedTuple):
    """What makes the worst case, besides its paths."""

    zeta: Vector
    # The factor on the table's constant column.
    constant: Scalar
    # δd, from the costate times Bd; and at the very end, where it feeds through.
    input_for: Callable[[Vector], Vector]
    final_input: Vector


class Slopes(NamedTuple):
    """The parts of a `Linear` that have a derivative; or that derivative."""

    coefficients: Array
    ts: Vector
    jumps: Array | None
    end: Scalar
    running: Vector
    terminal: Vector
    initial: Matrix
    sizes: Vector

    @classmethod
    def of(cls, problem: Linear) -> "Slopes":
        table, jumps = problem.plant.table, problem.plant.jumps
        return cls(
            table.coefficients, table.ts, jumps and jumps.matrices, problem.end, problem.running,
            problem.terminal, problem.initial, problem.disturbances.sizes,
        )  # fmt: skip


class Worst(NamedTuple):
    """The optimum lies between `lower` and `value`, but for the errors."""

    value: Scalar
    lower: Scalar
    # That of the integration, and that of the plant's table.
    error: Scalar
    table_error: Scalar
    # size·∂value/∂size, for each disturbance and for each entry of δx(t0).
    disturbance_parts: Vector
    initial_parts: Vector
    zeta: Vector
    steps: Index
    failed: Flag
    # Whether an input with no peak feeds straight through to the terminal output.
    unbounded: Flag
    slopes: Slopes | None

    @classmethod
    def blank(cls, problem: Linear, differentiate: bool) -> "Worst":
        zero, no = jnp.zeros(()), jnp.array(False)
        vectors = map(jnp.zeros, (len(problem.disturbances.sizes), *problem.initial.shape))
        slopes = jax.tree.map(jnp.zeros_like, Slopes.of(problem)) if differentiate else None
        return cls(zero, zero, zero, zero, *vectors, jnp.zeros((), int), no, no, slopes)  # type: ignore[call-arg, arg-type]
