"""The largest norm of δe over a cube of initial states, which holds the parameters.

With Ẋ = A·X from the uncertain entries of the state, δe = Ce·X·δ + offset is linear in them. So the
square of the metric is a quadratic, with the Gram matrix

    G = ∫ Oᵀ·running·O dt + O(end)ᵀ·terminal·O(end),     O = [Ce·X, offset].

Its worst corner is then run forward and back, for the errors and the derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._ltv.sizes import place
from .._numerics.dense import pick
from .audit import Audit, audit
from .cube import largest_on_cube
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

_NODES = 7
# A column of a relaxed corner with less than this share of the square is left out of a derivative.
_NEGLIGIBLE = 1e-4


def _free_motion(problem: Linear) -> Equation:
    plant = problem.plant

    def piece(k: Index, _: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        return stop, lambda t, x: part_at(plant, k, t, place(plant.sizes, "A")) @ x

    return Equation(piece)


def _output_part(problem: Linear) -> tuple[slice, slice]:
    """[Ce, offset] in the table."""
    return place(problem.plant.sizes, "Ce")[0], slice(0, problem.plant.sizes.x + 1)


def _gram(problem: Linear, start: np.ndarray, accuracy: Accuracy) -> tuple[Matrix, Marched]:
    plant, n = problem.plant, problem.plant.sizes.x
    shares, weights = gauss(plant, _NODES)

    def outputs(rows: Array, X: Array) -> Array:
        return jnp.concatenate([rows[..., :n] @ X, rows[..., n : n + 1]], axis=-1)

    def observe(G: Matrix, step: Stretch) -> Matrix:
        ts, Xs = step.samples(shares)
        found = outputs(part_at(plant, step.k, ts, _output_part(problem)), Xs).reshape(-1, len(G))
        return added(
            G, step, found.T @ (jnp.outer(weights, problem.running).reshape(-1, 1) * found)
        )

    blank = jnp.zeros((start.shape[1] + 1,) * 2)
    done = march(
        plant,
        _free_motion(problem),
        problem.end,
        jnp.asarray(start),
        accuracy,
        observe,
        lambda: blank,
    )
    final = outputs(problem.final_outputs, done.final)
    return done.total + final.T @ (problem.terminal[:, None] * final), done


def _replay(
    problem: Linear, point: Vector, scale: Scalar, accuracy: Accuracy, slopes: Slopes | None
) -> tuple[Audit, Flag]:
    """At `point`, which is ζ and then the factor on the offset."""
    plant, n, margin = problem.plant, problem.plant.sizes.x, problem.plant.margin
    signal = Signal(point[:-1], point[-1], lambda h: h, jnp.zeros(0))
    state = march(
        plant,
        _free_motion(problem),
        problem.end,
        problem.initial @ signal.zeta,
        accuracy,
        lambda path, step: path.extended(step, 1),
        lambda: Path.empty(plant, plant.t0, problem.room),
    )
    state = state._replace(failed=state.failed | state.total.is_full)

    def pull(rows: Matrix, weights: Vector, x: Vector) -> Vector:
        return scale * weights * (rows[:, : n + 1] @ jnp.append(x, signal.constant)) @ rows[:, :n]

    def piece(k: Index, t: Scalar, stop: Scalar) -> tuple[Scalar, Any]:
        step = state.total.step_at(t - margin, 1)

        def rate(t: Scalar, p: Vector) -> Vector:
            rows = part_at(plant, k, t, _output_part(problem))
            flow = p @ part_at(plant, k, t, place(plant.sizes, "A"))
            return (1 if plant.discrete else -1) * (
                flow + pull(rows, problem.running, value_at(step, t))
            )

        return jnp.maximum(jnp.minimum(step.start, t - margin), stop), rate

    typical = jnp.sqrt(problem.running / (plant.t1 - plant.t0))
    equation = Equation(piece, True, typical @ plant.magnitude[place(plant.sizes, "Ce")])
    end = jnp.where(state.failed, plant.t0, problem.end)
    costate = march(
        plant,
        equation,
        end,
        pull(problem.final_outputs, problem.terminal, state.final),
        accuracy,
        lambda path, step: path.extended(step, -1),
        lambda: Path.empty(plant, -end, 1.25 * problem.room),
    )
    costate = costate._replace(failed=costate.failed | costate.total.is_full)
    return audit(problem, signal, scale, state, costate, slopes), state.failed | costate.failed


def worst_norm(
    problem: Linear, entries: tuple[int, ...], rtol: Scalar, accuracy: Accuracy, differentiate: bool
) -> Worst:
    """`entries` are those of δx(t0) that are uncertain."""
    start = np.eye(problem.plant.sizes.x)[:, [*entries]]
    G, marched = _gram(problem, start, accuracy)
    from_cube = block_diag(start.T @ problem.initial, np.ones((1, 1)))
    upper, V = largest_on_cube(from_cube.T @ G @ from_cube, rtol)
    V *= jnp.where(V[-1] < 0, -1.0, 1.0)
    products = from_cube @ V * (G @ from_cube @ V)
    squares, value = jnp.maximum(products.sum(0), 0.0), jnp.sqrt(upper)
    scale = jnp.where(value > 0, 1 / value, 0.0)

    # The replayed square, the errors, and whether a march failed, for so many of the columns.
    Totals = tuple[Scalar, Scalar, Scalar, Flag, Slopes | None]

    def visit(i: Index, totals: Totals) -> Totals:
        square, error, table_error, failed, slopes = totals
        found, lost = _replay(problem, pick(V.T, i), scale, accuracy, slopes)
        error += found.state_error + jnp.abs(jnp.sqrt(found.square) - jnp.sqrt(pick(squares, i)))
        table_error += found.table_error
        return square + pick(squares, i), error, table_error, failed | lost, found.slopes

    count = 1 + (squares[1:] > _NEGLIGIBLE * upper).sum() * differentiate
    slopes = jax.tree.map(jnp.zeros_like, Slopes.of(problem)) if differentiate else None
    zero = jnp.zeros(())
    square, error, table_error, failed, slopes = lax.fori_loop(
        0, count, visit, (zero, zero, zero, marched.failed, slopes)
    )
    whole = jnp.maximum(upper / (square + TINY), 1.0)
    return Worst(
        value=value,
        lower=jnp.sqrt(squares.sum()),
        error=whole * error,
        table_error=whole * table_error,
        disturbance_parts=jnp.zeros(0),
        initial_parts=start @ products[:-1].sum(1) * scale,
        zeta=V[:-1, 0],
        steps=marched.steps,
        failed=failed,
        unbounded=jnp.array(False),
        slopes=slopes,
    )
