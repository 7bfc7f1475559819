"""An adaptive piecewise-polynomial fit of functions of time, with an error estimate."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.results import Code, first_code
from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._numerics.dense import pick, store
from .._numerics.piecewise import bisect, fitting_matrix, horner
from .stepping import Pace
from .timeline import Timeline

ORDER = 8
# The left end and the Radau points, so that a derivative can use the same nodes for an
# L-stable collocation.
NODES = np.append(0.0, (1 + np.polynomial.legendre.legroots([0] * (ORDER - 2) + [-1, 1]).real) / 2)
NODES[-1] = 1.0
FITTING = fitting_matrix(NODES)
_CHECKS = ((NODES[1:] + NODES[:-1]) / 2)[[1, 3, 5]]
_NEIGHBOURS = 6


class Probes(NamedTuple):
    """Values on a fine grid, so that no feature wider than its spacing goes unseen."""

    ts: Float[Array, " probes"]
    values: Float[Array, "probes entries"]
    # How much each value is in doubt, from rounding and from error in the trajectory.
    doubt: Float[Array, "probes entries"]
    peak: Float[Array, " entries"]


class Scrutiny(NamedTuple):
    """How to look for a jump that is too abrupt to fit."""

    # From the local size of each entry, the size that its error is judged against.
    widen: Callable[[Vector], Vector]
    # Whether the entries at a time and just after it differ by such a jump, given their size.
    abrupt: Callable[[Scalar, Vector, Vector, Vector], Array]


class Fit(NamedTuple):
    ts: Vector
    used: Index
    # One array for each group of entries.
    coefficients: list[Array]
    errors: list[Array]
    code: Index
    reached: Scalar
    nonfinite: Bool[Array, " entries"]


def _compare(
    probes: Probes, start: Scalar, end: Scalar, coefficients: Matrix
) -> tuple[Vector, Vector, Vector]:
    """The largest misfit at the probes of an interval; the size and doubt around it."""
    last = jnp.asarray(len(probes.ts) - 1, int)
    first, final = (bisect(probes.ts, t, 0 * last, last) for t in (start, end))

    def visit(index: Index, largest: Matrix) -> Matrix:
        t, values, doubt = (pick(array, index) for array in probes[:3])
        fitted = horner(coefficients, 2 * (t - start) / (end - start) - 1)
        misfit = jnp.where((t > start) & (t < end), jnp.abs(fitted - values), 0.0)
        return jnp.maximum(largest, jnp.stack([misfit, jnp.abs(values), doubt]))

    window = jnp.maximum(first - _NEIGHBOURS, 0), jnp.minimum(final + _NEIGHBOURS, last) + 1
    misfit, size, doubt = lax.fori_loop(*window, visit, jnp.zeros((3, coefficients.shape[1])))
    return misfit, size, doubt


def fit(
    sample: Callable[[Scalar], Vector],
    scrutiny: "Scrutiny | None",
    groups: list[tuple[int, ...]],
    timeline: Timeline,
    probes: Probes,
    *,
    tolerance: Scalar,
    longest: Scalar,
    capacity: int,
    code: Index,
) -> Fit:
    """March across the horizon, fitting every entry of `sample` to a relative `tolerance`.

    `groups` are the shapes that the entries are stored in. Nothing runs unless `code` is
    `successful`. The shortest interval is taken whatever its misfit, which is recorded.
    """
    shortest = 1e3 * timeline.margin
    negligible = 1e-8 * probes.peak
    cuts = np.cumsum([int(np.prod(shape)) for shape in groups])[:-1]

    def stored(buffers: list[Array], index: Index, flat: Array) -> list[Array]:
        parts = zip(buffers, jnp.split(flat, cuts, axis=-1), strict=True)
        return [store(buffer, index, part.reshape(buffer.shape[1:])) for buffer, part in parts]

    def advance(state: tuple[Fit, Scalar, Scalar, Scalar]) -> tuple[Fit, Scalar, Scalar, Scalar]:
        done, stride, knot, stop = state
        start, stride = done.reached, jnp.clip(stride, shortest, longest)
        following = timeline.next_break(start)
        end = Pace.start(stride).target(start, following)
        # Nodes move off a break only: elsewhere the shift would be a misfit on a steep flank.
        knot = jnp.where(start >= stop, start, knot)
        ts = timeline.inside(start + (end - start) * np.append(NODES, _CHECKS), knot, following)
        values = lax.map(sample, ts)
        # Fitting the change keeps a constant entry exactly constant.
        coefficients = FITTING @ (values[:ORDER] - values[:1]) + np.eye(ORDER, 1) * values[:1]
        checked = horner(coefficients, 2 * _CHECKS[:, None] - 1)
        misfit, size, doubt = _compare(probes, start, end, coefficients)
        misfit = jnp.maximum(misfit, jnp.abs(checked - values[ORDER:]).max(0))
        size = jnp.maximum(size, jnp.abs(values).max(0)) + negligible
        local, size = size, size if scrutiny is None else scrutiny.widen(size)
        # A short interval may be chasing the integrator's noise. Its misfit is still recorded.
        leniency = jnp.clip(timeline.length / (200 * (end - start)), 1.0, 50.0)
        ratio = jnp.max(misfit / (leniency * tolerance * size + 4 * doubt + TINY), initial=1e-10)
        nonfinite = ~jnp.isfinite(values).all(0)
        accept = ((ratio <= 1) | (stride <= shortest)) & ~nonfinite.any()
        abrupt = jnp.array(False)
        if scrutiny is not None:
            check = partial(
                scrutiny.abrupt, ts[0], values[0], values[ORDER - 1], local + 1e5 * doubt
            )
            abrupt = lax.cond(accept & (ratio > 1), check, lambda: jnp.array(False))
        factor = jnp.clip(0.9 * jnp.nan_to_num(ratio, nan=1e10) ** (-1 / ORDER), 0.2, 3.0)
        code = first_code(
            (nonfinite.any(), Code.nonfinite_jacobian),
            (abrupt, Code.unresolved_switch),
            (accept & (end >= timeline.t1), Code.successful),
            (done.used + accept >= capacity, Code.too_many_intervals),
            default=Code.running,
        )
        finite = jnp.where(nonfinite[None], 0.0, coefficients)
        done = Fit(
            store(done.ts, done.used + 1, jnp.where(accept, end, timeline.t1)),
            done.used + accept,
            stored(done.coefficients, done.used, finite),
            stored(done.errors, done.used, 2 * misfit + doubt),
            code,
            jnp.where(accept, end, start),
            nonfinite,
        )
        stride = jnp.maximum((end - start) * factor, jnp.where(factor >= 1, stride, 0.0))
        return done, stride, knot, following

    empty = Fit(
        store(jnp.full(capacity + 1, timeline.t1), 0, timeline.t0),
        jnp.zeros((), int),
        [jnp.zeros((capacity, ORDER, *shape)) for shape in groups],
        [jnp.zeros((capacity, *shape)) for shape in groups],
        first_code((code == Code.successful, Code.running), default=code),
        timeline.t0,
        jnp.zeros(probes.values.shape[1], bool),
    )
    first = empty, longest, timeline.t0, timeline.t0
    done = lax.while_loop(lambda state: state[0].code == Code.running, advance, first)[0]
    return done._replace(used=jnp.maximum(done.used, 1))
