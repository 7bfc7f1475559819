"""The largest deviation of one output at one time, exactly.

With the costate ṗ = −Aᵀp from p(end) = Ceᵀ, and the impulse response h = Bdᵀp,

    δe(end) = p(t0)ᵀ·δx(t0) + ∫ hᵀδd dt + Ded·δd(end).

Each source is free to do its worst, so the answer is the sum of

    an initial cube, or ball      ‖Lᵀp(t0)‖₁, or ‖Lᵀp(t0)‖₂
    a peak                        peak·(∫ |h| dt + |Ded|)
    a norm                        norm·‖h‖₂.

That worst case is then run forward, for the errors and the derivative.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._ltv.sizes import place
from .._numerics.piecewise import fitting_matrix, horner
from .audit import audit
from .linear import Linear, Signal, Slopes, Worst
from .march import (
    Accuracy,
    Equation,
    Marched,
    Path,
    Stretch,
    added,
    gauss,
    march,
    part_at,
    value_at,
)

# On a step, h is a quartic times an entry of the table, so this many samples give it exactly.
_NODES = 12
# A step is searched for the roots of h in so many cells.
_CELLS = np.linspace(-1, 1, 33)[:, None]
# The input does not follow the sign of h over a step that adds less than this share of the value.
_NEGLIGIBLE = 1e-13


def response_on(problem: Linear, step: Stretch) -> Matrix:
    """h at the Gauss nodes of a step of the costate."""
    ts, ps = step.samples(gauss(problem.plant, _NODES)[0])
    columns = slice(0, problem.plant.sizes.x), problem.d_columns
    return (ps[:, :, None] * part_at(problem.plant, step.k, ts, columns)).sum(1)


def _roots(terms: Matrix) -> Matrix:
    """For each cell and each polynomial, a root in it, or else 2."""
    values = horner(terms, _CELLS) + 0 * _CELLS
    left, right, crosses = values[:-1], values[1:], jnp.sign(values[:-1]) != jnp.sign(values[1:])
    slope = jnp.where(crosses, right - left, 1.0) / np.diff(_CELLS, axis=0)
    root = -left / slope + _CELLS[:-1]
    root = jnp.clip(root - horner(terms, root) / slope, _CELLS[:-1], _CELLS[1:])
    return jnp.where(crosses, root, 2.0)


def _terms(problem: Linear, samples: Matrix) -> Matrix:
    return fitting_matrix(gauss(problem.plant, _NODES)[0]) @ samples


def _mean_size(terms: Matrix) -> Vector:
    """The mean of |polynomial| on [−1, 1]."""
    integral = jnp.pad(terms / np.arange(1, len(terms) + 1)[:, None], ((1, 0), (0, 0)))
    edges, cuts = horner(integral, _CELLS), horner(integral, jnp.minimum(_roots(terms), _CELLS[1:]))
    return (jnp.abs(cuts - edges[:-1]) + jnp.abs(edges[1:] - cuts)).sum(0) / 2


def march_costate(problem: Linear, accuracy: Accuracy) -> Marched:
    """Its total is the path, ∫ |h| for each peak, and ∫ h² for each entry of δd."""
    plant, given = problem.plant, problem.disturbances

    def piece(k: Index, _: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        sign = 1 if plant.discrete else -1
        return stop, lambda t, p: sign * p @ part_at(plant, k, t, place(plant.sizes, "A"))

    def observe(total: tuple[Path, Vector, Vector], step: Stretch) -> tuple[Path, Vector, Vector]:
        path, sizes, squares = total
        if len(squares):
            h = response_on(problem, step)
            sizes = added(sizes, step, _mean_size(_terms(problem, h[:, : given.peaks])))
            squares = added(squares, step, gauss(plant, _NODES)[1] @ h**2)
        return path.extended(step, -1), sizes, squares

    def start() -> tuple[Path, Vector, Vector]:
        path = Path.empty(plant, -problem.end, problem.room)
        return path, jnp.zeros(given.peaks), jnp.zeros(len(given.is_peak))

    p = problem.output_row[: plant.sizes.x]
    found = march(plant, Equation(piece, backward=True), problem.end, p, accuracy, observe, start)
    return found._replace(failed=found.failed | found.total[0].is_full)


def _march_state(
    problem: Linear, signal: Signal, costates: Path, value: Scalar, accuracy: Accuracy
) -> Marched:
    """Under the worst input. Steps stop where that switches, and where those of p did."""
    plant, given, margin = problem.plant, problem.disturbances, problem.plant.margin
    n, peaks = plant.sizes.x, given.sizes[: given.peaks]

    def piece(k: Index, t: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        step = costates.step_at(t + margin, -1)._replace(k=k)
        stop, held = jnp.clip(step.start, t + margin, stop), jnp.zeros(len(given.is_peak))
        if given.peaks:
            h, width = response_on(problem, step)[:, : given.peaks], step.start - step.end
            terms = _terms(problem, h)
            times = step.start - width * (_roots(terms) + 1) / 2
            counts = peaks * jnp.abs(h).max(0) * width > _NEGLIGIBLE * value
            ahead = counts & (times > t + 2 * margin) & (times < stop - 2 * margin)
            stop = jnp.where(ahead, times, stop).min()
            middle = horner(terms, (2 * step.start - t - stop) / width - 1)
            held = jnp.pad(middle, (0, len(held) - given.peaks))

        def rate(t: Scalar, x: Vector) -> Vector:
            rows = part_at(plant, k, t, (slice(0, n), slice(None)))
            h = jnp.where(given.is_peak, held, value_at(step, t) @ rows[:, problem.d_columns])
            return rows[:, :n] @ x + rows[:, problem.d_columns] @ signal.input_for(h)

        return stop, rate

    typical = (
        given.sizes @ given.covers / jnp.where(given.is_peak, 1, jnp.sqrt(plant.t1 - plant.t0))
    )
    equation = Equation(piece, drive=plant.magnitude[:n, problem.d_columns] @ typical)
    found = march(
        plant,
        equation,
        problem.end,
        problem.initial @ signal.zeta,
        accuracy,
        lambda path, step: path.extended(step, 1),
        lambda: Path.empty(plant, plant.t0, 1.25 * problem.room),
    )
    return found._replace(failed=found.failed | found.total.is_full)


def worst_output(problem: Linear, accuracy: Accuracy, differentiate: bool) -> Worst:
    plant, given = problem.plant, problem.disturbances
    costate = march_costate(problem, accuracy)
    (path, sizes, squares), direct = costate.total, problem.output_row[problem.d_columns]
    norms = jnp.sqrt(given.covers[given.peaks :] @ (squares + plant.discrete * direct**2))
    gains = jnp.append(sizes + jnp.abs(direct[: given.peaks]), norms)
    levels = given.sizes / jnp.append(jnp.ones(given.peaks), norms + TINY**0.5) @ given.covers

    def input_for(h: Vector) -> Vector:
        return levels * jnp.where(given.is_peak, jnp.sign(h), h)

    pull = costate.final @ problem.initial
    zeta = jnp.where(pull < 0, -1.0, 1.0)
    zeta = zeta if problem.is_cube else pull / (jnp.linalg.norm(pull) + TINY)
    value = given.sizes @ gains + pull @ zeta
    last = input_for(direct) * (given.is_peak | plant.discrete)
    signal = Signal(zeta, jnp.zeros(()), input_for, last)
    followed = dataclasses.replace(problem, end=jnp.where(costate.failed, plant.t0, problem.end))
    state = _march_state(followed, signal, path, value, accuracy)
    slopes = jax.tree.map(jnp.zeros_like, Slopes.of(problem)) if differentiate else None
    scale = jnp.where(value > 0, 1 / value, 0.0)
    found = audit(problem, signal, scale, state, costate._replace(total=path), slopes)
    return Worst(
        value=value,
        lower=value,
        error=found.costate_error + jnp.abs(jnp.sqrt(found.square) - value),
        table_error=found.table_error,
        disturbance_parts=given.sizes * gains,
        initial_parts=costate.final * (problem.initial @ zeta),
        zeta=zeta,
        steps=costate.steps + state.steps,
        failed=costate.failed | state.failed,
        unbounded=problem.is_unbounded,
        slopes=found.slopes and found.slopes._replace(sizes=gains),
    )
