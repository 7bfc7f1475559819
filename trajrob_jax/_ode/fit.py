"""An adaptive piecewise-polynomial fit of functions of time, with an error estimate.

On each interval, a polynomial of degree 7 interpolates the function at 8 nodes. Its misfit is
measured at three further times, and at every probe of a fine fixed grid that lies inside. The
interval is accepted if, for each entry,

    misfit ≤ tolerance · (the entry's size nearby) + 4 · (the noise in it),

and the next width follows from misfit ∝ width⁸. The probes are what keeps a long interval from
passing over a narrow feature. Whether or not the tolerance was met, the error that is recorded is
twice the misfit plus the noise, and the analyses add its effect to their bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.results import Status, first_status
from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._numerics.dense import pick, store
from .._numerics.piecewise import bisect, fitting_matrix, horner
from .stepping import StepControl
from .timeline import Timeline

ORDER = 8
# The left end and the Radau points, so that a derivative can use the same nodes for an
# L-stable collocation.
NODES = np.append(0.0, (1 + np.polynomial.legendre.legroots([0] * (ORDER - 2) + [-1, 1]).real) / 2)
NODES[-1] = 1.0
FITTING = fitting_matrix(NODES)
# The weights of the nodes in a mean over the interval.
_QUADRATURE = np.where(np.arange(ORDER) % 2, 0.0, 1 / (np.arange(ORDER) + 1)) @ FITTING
# Midway between nodes, where the misfit is largest.
_CHECKS = ((NODES[1:] + NODES[:-1]) / 2)[[1, 3, 5]]
# An entry's size is taken over so many further probes on each side, lest it be at a zero.
_NEIGHBOURS = 6


# An entry is fitted to its local size, but not below this share of its peak.
_NEGLIGIBLE = 1e-8
# The shortest interval, in `Timeline.margin`s: enough to keep its nodes apart.
_SHORTEST = 1e3
# Below this share of the horizon, an interval may be chasing the integrator's noise. Its tolerance
# is then eased in proportion, up to the factor.
_SHORT_INTERVAL, _MOST_LENIENCY = 1 / 200, 50.0
# The interpolant magnifies the noise at its nodes by up to about this.
_NOISE_GAIN = 4
# A change counts as a jump only against a size of at least this many times the noise.
_JUMP_OVER_NOISE = 1e5
# A polynomial that is off by this share of the largest value follows a pole, and swings through
# values of either sign. The mean of the samples takes its place.
_WILD = 0.1
# The usual limits on the change from one width to the next.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 3.0


class Probes(NamedTuple):
    """Values on a fine grid, so that no feature wider than its spacing goes unseen."""

    ts: Float[Array, " probes"]
    # The values; and how far each may be off, from rounding and from error in the trajectory.
    found: Float[Array, "probes 2 entries"]
    least_noise: Float[Array, " entries"]
    peak: Float[Array, " entries"]


class JumpCheck(NamedTuple):
    """How to look for a jump that is too abrupt to fit."""

    # From the local size of each entry, the size that its error is judged against.
    widen: Callable[[Vector], Vector]
    # Whether the entries at a time and just after it differ by such a jump, given their size.
    abrupt: Callable[[Scalar, Vector, Vector, Vector], Array]


class Fit(NamedTuple):
    """A mesh of `used` intervals, as far as it has `reached`, and which entries were not finite."""

    ts: Vector
    used: Index
    # One array for each group of entries.
    coefficients: list[Array]
    errors: list[Array]
    status: Index
    reached: Scalar
    nonfinite: Bool[Array, " entries"]


def _compare(
    probes: Probes, start: Scalar, end: Scalar, coefficients: Matrix
) -> tuple[Vector, Vector, Vector]:
    """The largest misfit at the probes of an interval; the size and noise around it."""
    last = jnp.asarray(len(probes.ts) - 1, int)
    first, final = (bisect(probes.ts, t, 0 * last, last) for t in (start, end))

    def visit(index: Index, largest: Matrix) -> Matrix:
        t, (values, noise) = pick(probes.ts, index), pick(probes.found, index)
        fitted = horner(coefficients, 2 * (t - start) / (end - start) - 1)
        misfit = jnp.where((t > start) & (t < end), jnp.abs(fitted - values), 0.0)
        return jnp.maximum(largest, jnp.stack([misfit, jnp.abs(values), noise]))

    window = jnp.maximum(first - _NEIGHBOURS, 0), jnp.minimum(final + _NEIGHBOURS, last) + 1
    misfit, size, noise = lax.fori_loop(*window, visit, jnp.zeros((3, coefficients.shape[1])))
    return misfit, size, jnp.maximum(noise, probes.least_noise)


class _Interval(NamedTuple):
    coefficients: Matrix
    errors: Vector
    # The largest misfit over that which is allowed.
    ratio: Scalar
    nonfinite: Array
    # Whether the function jumps inside it. Ask only if it cannot be fitted.
    is_abrupt: Callable[[], Array]


def _fit_interval(
    sample: Callable[[Scalar], Vector],
    jump_check: JumpCheck | None,
    probes: Probes,
    ts: Vector,
    ends: tuple[Scalar, Scalar],
    tolerance: Scalar,
) -> _Interval:
    """`ts` are the nodes, and then the checks."""
    values = lax.map(sample, ts)
    # Fitting the change keeps a constant entry exactly constant.
    coefficients = FITTING @ (values[:ORDER] - values[:1]) + np.eye(ORDER, 1) * values[:1]
    checked = horner(coefficients, 2 * _CHECKS[:, None] - 1)
    misfit, size, noise = _compare(probes, *ends, coefficients)
    misfit = jnp.maximum(misfit, jnp.abs(checked - values[ORDER:]).max(0))
    size = jnp.maximum(size, jnp.abs(values).max(0)) + _NEGLIGIBLE * probes.peak
    allowed = (
        tolerance * (size if jump_check is None else jump_check.widen(size)) + _NOISE_GAIN * noise
    )
    nonfinite = ~jnp.isfinite(values).all(0)

    def is_abrupt() -> Array:
        assert jump_check is not None
        return jump_check.abrupt(
            ts[0], values[0], values[ORDER - 1], size + _JUMP_OVER_NOISE * noise
        )

    wild = misfit > _WILD * size
    mean = _QUADRATURE @ values[:ORDER]
    coefficients = jnp.where(wild, np.eye(ORDER, 1) * mean, coefficients)
    return _Interval(
        coefficients=jnp.where(nonfinite[None], 0.0, coefficients),
        errors=jnp.where(wild, jnp.abs(values - mean).max(0), 2 * misfit) + noise,
        ratio=jnp.max(misfit / (allowed + TINY), initial=1e-10),
        nonfinite=nonfinite,
        is_abrupt=is_abrupt,
    )


class _March(NamedTuple):
    done: Fit
    stride: Scalar
    # The breaks before and after the last interval.
    knot: Scalar
    stop: Scalar


def fit(
    sample: Callable[[Scalar], Vector],
    jump_check: JumpCheck | None,
    groups: list[tuple[int, ...]],
    timeline: Timeline,
    probes: Probes,
    *,
    tolerance: Scalar,
    wanted: Scalar,
    longest: Scalar,
    spare: int,
    capacity: int,
    status: Index,
) -> Fit:
    """March across the horizon, fitting every entry of `sample` to a relative `tolerance`.

    For the first `spare` intervals it aims at `wanted`, which may be finer. `groups` are the shapes
    that the entries are stored in. Nothing runs unless `status` is `successful`. The shortest
    interval is taken whatever its misfit, which is recorded.
    """
    shortest = _SHORTEST * timeline.margin
    cuts = np.cumsum([int(np.prod(shape)) for shape in groups])[:-1]

    def stored(buffers: list[Array], index: Index, flat: Array) -> list[Array]:
        parts = zip(buffers, jnp.split(flat, cuts, axis=-1), strict=True)
        return [store(buffer, index, part.reshape(buffer.shape[1:])) for buffer, part in parts]

    def advance(state: _March) -> _March:
        done, start = state.done, state.done.reached
        stride, stop = jnp.clip(state.stride, shortest, longest), timeline.next_break(start)
        end = StepControl.start(stride).target(start, stop)
        # Nodes move off a break only: elsewhere the shift would be a misfit on a steep flank.
        knot = jnp.where(start >= state.stop, start, state.knot)
        ts = timeline.inside(start + (end - start) * np.append(NODES, _CHECKS), knot, stop)
        leniency = jnp.clip(_SHORT_INTERVAL * timeline.length / (end - start), 1.0, _MOST_LENIENCY)
        aim = jnp.where(done.used < spare, wanted, tolerance)
        piece = _fit_interval(sample, jump_check, probes, ts, (start, end), leniency * aim)

        accept = ((piece.ratio <= 1) | (stride <= shortest)) & ~piece.nonfinite.any()
        abrupt = jnp.array(False)
        if jump_check is not None:
            abrupt = lax.cond(accept & (piece.ratio > 1), piece.is_abrupt, lambda: jnp.array(False))
        status = first_status(
            (piece.nonfinite.any(), Status.nonfinite_jacobian),
            (abrupt, Status.unresolved_switch),
            (accept & (end >= timeline.t1), Status.successful),
            (done.used + accept >= capacity, Status.too_many_intervals),
            default=Status.running,
        )
        done = Fit(
            ts=store(done.ts, done.used + 1, jnp.where(accept, end, timeline.t1)),
            used=done.used + accept,
            coefficients=stored(done.coefficients, done.used, piece.coefficients),
            errors=stored(done.errors, done.used, piece.errors),
            status=status,
            reached=jnp.where(accept, end, start),
            nonfinite=piece.nonfinite,
        )
        factor = _SAFETY * jnp.nan_to_num(piece.ratio, nan=jnp.inf) ** (-1 / ORDER)
        factor = jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
        stride = jnp.maximum((end - start) * factor, jnp.where(factor >= 1, stride, 0.0))
        return _March(done, stride, knot, stop)

    empty = Fit(
        store(jnp.full(capacity + 1, timeline.t1), 0, timeline.t0),
        jnp.zeros((), int),
        [jnp.zeros((capacity, ORDER, *shape)) for shape in groups],
        [jnp.zeros((capacity, *shape)) for shape in groups],
        first_status((status == Status.successful, Status.running), default=status),
        timeline.t0,
        jnp.zeros(len(probes.peak), bool),
    )
    first = _March(empty, longest, timeline.t0, timeline.t0)
    done = lax.while_loop(lambda state: state.done.status == Status.running, advance, first).done
    return done._replace(used=jnp.maximum(done.used, 1))
