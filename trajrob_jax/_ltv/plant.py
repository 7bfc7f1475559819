"""The table of a linear system's matrices, and what the solvers need to know about it.

Beside the table, a `Plant` holds what is worked out once and serves every evaluation: where a step
must stop, how long it may be, and the typical size of each entry.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.results import Status, first_status
from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._compiler.members import as_unit
from .._numerics.dense import abscissa, growth_rate, pick, store
from .._numerics.piecewise import Piecewise, bisect
from .._ode.stepping import resolution
from .findings import Fault, Finding, Fragility
from .sizes import Sizes, place

# A span's growth is sampled near both ends and in the middle.
_GROWTH_SAMPLES = np.array([0.03, 0.5, 0.97])


class Jumps(NamedTuple):
    """δx⁺ = J·δx⁻ at the start of each interval. A knot where J is not I is always a stop."""

    matrices: Float[Array, "capacity x x"]
    # That of J − I.
    relative_error: Scalar


class Plant(eqx.Module):
    """In discrete time, interval k is step k, and the table's first rows are the next state."""

    table: Piecewise
    # An estimate of the absolute error of each entry, on each interval.
    errors: Float[Array, "capacity rows columns"]
    jumps: Jumps | None
    # A step that touches interval k must not start before this knot.
    span_start: Int[Array, " capacity"]
    # Nor be longer than this, lest it step over the growth of a value that is still small.
    longest: Float[Array, " capacity"]
    # The root mean square of each entry over the horizon. A's includes what the jumps couple.
    magnitude: Matrix
    feedthrough_varies: Flag
    # v̄(t0) itself, which is not the table's if v̄ jumps there.
    initial_v: Vector
    # What must not be asked of it.
    fragile: Fragility
    fault: Fault
    sizes: Sizes = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    @property
    def fault_under_control(self) -> Fault:
        """The fault for a design, in which d is sure to move."""
        by_d = Finding(*(rows[1] for rows in self.fragile.findings))
        return self.fault.with_finding(self.fault.finding.otherwise(by_d))

    @property
    def rate(self) -> Scalar:
        """The fastest rate of the dynamics, roughly, in 1/time."""
        return growth_rate(self.magnitude[place(self.sizes, "A")])

    @property
    def margin(self) -> Scalar:
        """Times that are closer than this count as one."""
        return 2 * resolution(self.table.ts[0], self.table.ts[-1])

    @property
    def t0(self) -> Scalar:
        return self.table.ts[..., 0]

    @property
    def t1(self) -> Scalar:
        # The step at the end of a discrete horizon has an interval too, for its outputs.
        return self.table.ts[..., -1] - 1 if self.discrete else self.table.ts[..., -1]


def make_plant(
    table: Piecewise,
    errors: Array,
    fault: Fault,
    sizes: Sizes,
    *,
    stiff: bool = False,
    discrete: bool = False,
    stops: Bool[Array, " capacity+1"] | None = None,
    jumps: Jumps | None = None,
    initial_v: Vector | None = None,
) -> Plant:
    """Complete a table. With `stops=None`, steps stop at every knot."""
    frozen, errors, fault, frozen_jumps = lax.stop_gradient((table, errors, fault, jumps))
    start = jnp.arange(len(table.ts) - 1)
    if stops is not None:
        start = lax.cummax(jnp.where(stops[:-1], start, 0))

    def summarise() -> tuple[Matrix, Flag, Vector]:
        longest = jnp.ones(len(start)) if discrete else _longest_steps(frozen, start, sizes)
        return *_magnitudes(frozen, frozen_jumps, sizes), longest

    magnitude, varies, longest = as_unit(summarise)
    status = first_status(
        (fault.status != Status.successful, fault.status),
        (
            ~jnp.all(jnp.isfinite(magnitude)),
            Status.nonfinite_jacobian if jumps else Status.invalid_input,
        ),
        default=Status.successful,
    )
    if initial_v is None:
        initial_v = table.on_interval(0 * table.count, table.ts[0])[place(sizes, "vbar")][:, 0]
    return Plant(
        table=table,
        errors=errors,
        jumps=jumps,
        span_start=start,
        longest=longest,
        magnitude=magnitude,
        feedthrough_varies=varies,
        initial_v=initial_v,
        fragile=Fragility.none(sizes.x),
        fault=fault._replace(status=status),
        sizes=sizes,
        stiff=stiff,
        discrete=discrete,
    )


def _magnitudes(table: Piecewise, jumps: Jumps | None, sizes: Sizes) -> tuple[Matrix, Flag]:
    """`Plant.magnitude`, and whether any feedthrough differs from its first value."""
    ts, coefficients, n = table.ts, table.coefficients, sizes.x
    order, horizon = coefficients.shape[1], ts[-1] - ts[0]
    at_rest = np.eye(order, 1)[:, :, None] * coefficients[0, :1]

    def visit(k: Index, totals: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        square, change, kicks = totals
        terms = pick(coefficients, k)
        # Without the cross terms, which is near enough for a scale.
        mean_square = (terms**2 / (2 * np.arange(order) + 1)[:, None, None]).sum(0)
        if jumps is not None:
            kicks += jnp.abs(pick(jumps.matrices, k) - np.eye(n))
        width = pick(ts, k + 1) - pick(ts, k)
        return square + width * mean_square, change + jnp.abs(terms - at_rest).sum(0), kicks

    zeros = jnp.zeros(coefficients.shape[2:])
    square, change, kicks = lax.fori_loop(0, table.count, visit, (zeros, zeros, zeros[:n, :n]))
    kicks = jnp.pad(kicks, [(0, length - n) for length in zeros.shape])
    return jnp.sqrt(square / horizon) + kicks / horizon, jnp.any(change[n:, n + 1 :] > 0)


def _longest_steps(table: Piecewise, span_start: Array, sizes: Sizes) -> Vector:
    """One over the fastest growth of the frozen dynamics, at the start of each span."""
    horizon = table.ts[-1] - table.ts[0]

    def visit(state: tuple[Index, Vector]) -> tuple[Index, Vector]:
        last, longest = state
        first = pick(span_start, last)
        start, end = pick(table.ts, first), pick(table.ts, last + 1)

        def growth(t: Scalar) -> Scalar:
            A = table.evaluated_once(bisect(table.ts, t, first, last), t)[place(sizes, "A")]
            return abscissa(A, horizon)

        fastest = lax.map(growth, start + (end - start) * _GROWTH_SAMPLES).max()
        return first - 1, store(longest, first, 1 / jnp.maximum(fastest, TINY))

    start = table.count - 1, jnp.zeros(len(span_start))
    return lax.while_loop(lambda state: state[0] >= 0, visit, start)[1]
