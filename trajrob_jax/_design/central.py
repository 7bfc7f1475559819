"""The central H∞ controller for given multipliers and a given gain, and its closed loop.

With r = (w, d) against u, a Riccati equation backward gives the saddle point (r, u) = −K·ξ.
Completing the square, what is left of the cost is

    ∫ ‖u + L·ξ + D·r̃‖² in the weight of u  −  ‖r̃‖² in a weight N  dt,

where r̃ is r's departure from the saddle point. The gain is below the level just when this is
negative. So −u must be an H∞ estimate of L·ξ + D·r̃, which takes a Riccati equation forward: the
dual of the first, with Aᵀ for A, and the noise for the cost. This is the standard solution of
finite-horizon H∞ control by two Riccati equations.

No claim rests on it: `hinf` analyses the closed loop that comes out, and reports that bound.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._family.family import Family
from .._family.structure import final_outputs
from .._ltv.plant import Plant, make_plant
from .._numerics.dense import eliminate, solve_general, symmetric_index, take_columns
from .._numerics.piecewise import Piecewise
from .._ode.follow import Capacities, FittedODE, follow
from .._ode.timeline import Timeline
from .._riccati.equation import continuous_form, stationary_input
from .riccati_flow import GAIN_RTOL, backward_gains


class Ports(NamedTuple):
    n_u: int
    # `None` for state feedback.
    n_y: int | None


def _if_definite(matrix: Matrix) -> Matrix:
    """The matrix, or NaN unless it is positive definite."""
    return jnp.where((eliminate(matrix, matrix[:, :0])[0] > 0).all(), matrix, jnp.nan)


def _schur(matrix: Matrix, keep: slice, drop: slice) -> Matrix:
    """The Schur complement on `keep` of the block on `drop`."""
    return matrix[keep, keep] - matrix[keep, drop] @ solve_general(
        matrix[drop, drop], matrix[drop, keep]
    )


class _Game(eqx.Module):
    """The costs of r against u at one level of gain. They are NaN where the game has no saddle."""

    family: Family
    M: Matrix
    gain: Scalar
    ports: Ports = eqx.field(static=True)

    def parts(self, table: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The rate of ξ, the cost and e, on (ξ, r, u)."""
        family, n, n_u = self.family, self.family.n, self.ports.n_u
        columns = [*range(n), *range(n + 1, n + 1 + family.n_u)]
        F, Z, E = (take_columns(x, columns) for x in family.system(table))
        index = np.arange(len(columns))[::-1]
        disturbances = np.diag((index >= n_u) & (index < family.plant.sizes.d))
        return F, family.gram(Z, E, self.M, family.running) - self.gain**2 * disturbances, E

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]:
        F, W, _ = self.parts(table)
        r, u = slice(self.family.n, -self.ports.n_u), slice(-self.ports.n_u, None)
        if self.ports.n_y is None:  # Then u cannot answer r at the same instant.
            first, second = -W[r, r], _schur(W, u, r)
        else:
            first, second = W[u, u], -_schur(W, r, u)
        return F, W + 0 * (_if_definite(first).sum() + _if_definite(second).sum())


class _Forward(FittedODE):
    """Its state is the upper triangle of the estimator's Riccati matrix."""

    game: _Game
    saddle: Piecewise

    def _estimator(self, t: Scalar, packed: Vector) -> tuple[Matrix, Matrix]:
        """The rate of the Riccati matrix, and the controller on (its state, y less u's part)."""
        (n_u, n_y), n = self.game.ports, self.game.family.n
        assert n_y is not None
        F, W, E = self.game.parts(self.game.family.plant.table(t))
        K, Z = self.saddle(t), packed[symmetric_index(n)]
        r, u = slice(n, -n_u), slice(-n_u, None)
        # The estimator's outputs: the measurements y, and then q, which is to be estimated.
        y, q = slice(n_y), slice(n_y, None)
        A, C = (x[:, :n] - x[:, r] @ K[:-n_u] for x in (F, E[-n_y:]))
        inverse = solve_general(W[u, u], jnp.eye(n_u))
        inputs = jnp.vstack([F[:, r], E[-n_y:, r], inverse @ W[u, r]])
        noise = inputs @ solve_general(-_schur(W, r, u), inputs.T) - jnp.pad(inverse, (n + n_y, 0))
        H = continuous_form(noise, jnp.vstack([A, C, K[u]]).T, Z)
        rate, _ = stationary_input(H, n)
        G, R = H[:n, n:], H[n:, n:]
        gains = solve_general(R[y, y], jnp.hstack([G[:, y].T, R[y, q]])).T
        corrections = gains @ jnp.hstack([-C, np.eye(n_y)])
        control = -jnp.pad(K[u], ((0, 0), (0, n_y))) - corrections[n:]
        state = jnp.pad(A, ((0, 0), (0, n_y))) + F[:, u] @ control + corrections[:n]
        return rate + 0 * _if_definite(-_schur(R, q, y)).sum(), jnp.vstack([state, control])

    def rate(self, t: Scalar, y: Vector, modes: Any, past: Any = None) -> Vector:
        return self._estimator(t, y)[0][np.triu_indices(self.game.family.n)] if len(y) else y

    def outputs(self, t: Scalar, y: Vector, modes: Any) -> list[Array]:
        """y, the controller, that on y less u's part, and the closed loop."""
        plant, (n_u, n_y) = self.game.family.plant, self.game.ports
        table = plant.table(t)
        if n_y is None:  # The states of any filters cannot be measured.
            inner = controller = -self.saddle(t)[-n_u:, : plant.sizes.x]
        else:
            inner = self._estimator(t, y)[1]
            direct = inner[:, -n_y:] @ table[-n_y:, -n_u:]
            control = solve_general(direct[-n_u:] + np.eye(n_u), inner[-n_u:])
            controller = jnp.vstack([inner[:-n_u] - direct[:-n_u] @ control, control])
        return [y, controller, inner, _closed(table, inner, plant.sizes.x, self.game.ports)]


def _closed(table: Matrix, controller: Matrix, n_x: int, ports: Ports) -> Matrix:
    """The table of the closed loop, whose state is the plant's and then the controller's."""
    (n_u, n_y), n_c = ports, len(controller) - ports.n_u
    columns = [*range(n_x), *[-1] * n_c, *range(n_x, table.shape[1] - n_u)]
    wide, identity = take_columns(table, columns), np.eye(len(columns))
    measured = identity[:n_x] if n_y is None else wide[-n_y:]
    made = controller @ jnp.vstack([identity[n_x : n_x + n_c], measured])
    rows = (wide + table[:, -n_u:] @ made[n_c:])[: len(table) - (n_y or 0)]
    return jnp.vstack([rows[:n_x], made[:n_c], rows[n_x:]])


@kernel
def central(
    family: Family, multipliers: Vector, gain: Scalar, ports: Ports, intervals: int
) -> tuple[Index, Piecewise, Plant]:
    """A `Status`, the controller's matrices and the closed loop. The last multiplier is ignored."""
    plant, n, (n_u, n_y) = family.plant, family.n, ports
    game = _Game(family, family.weights(multipliers.at[-1].set(0.0)).M[0], gain, ports)
    E = final_outputs(family)[:, :n]
    saddle, status = backward_gains(
        plant, game, E.T @ (family.terminal[:, None] * E), intervals // 2
    )
    # Every stop of the plant is a knot of the closed loop, which so misses none of its features.
    stops = plant.table.ts[plant.span_start]
    timeline = Timeline.over(plant.t0, plant.t1, jnp.append(stops, saddle.ts))
    line = Timeline(jnp.where(status == Status.successful, timeline.breaks, plant.t0))
    start = jnp.zeros(0 if n_y is None else n * (n + 1) // 2)
    capacities = Capacities(intervals, None, plant.stiff)
    fitted = follow(_Forward(game, saddle), start, line, jnp.asarray(GAIN_RTOL), capacities).fitted
    _, controller, inner, closed = (
        Piecewise(fitted.ts, c, fitted.used) for c in fitted.coefficients
    )

    def inherited(t: Scalar, terms: Array) -> Matrix:
        """How far the errors of the plant can move each entry of the closed loop."""
        size, gains = jnp.abs(plant.table(t)), jnp.abs(terms).sum(0)
        errors = plant.errors[plant.table.locate(t)]
        low, high = (_closed(table, gains, plant.sizes.x, ports) for table in (size, size + errors))
        return high - low

    middles = (fitted.ts[1:] + fitted.ts[:-1]) / 2
    errors = fitted.errors[-1] + jax.vmap(inherited)(middles, inner.coefficients)
    x, _, d, _, e = plant.sizes
    n_c = 0 if n_y is None else n
    sizes = plant.sizes._replace(x=x + n_c, d=d - n_u, e=e - (n_y or 0))
    loop = make_plant(
        closed, errors, plant.fault, sizes, stiff=plant.stiff, initial_v=plant.initial_v
    )
    fragile = plant.fragile._replace(initial=jnp.pad(plant.fragile.initial, (0, n_c)))
    status = first_status((status == Status.successful, fitted.status), default=status)
    return status, controller, eqx.tree_at(lambda p: p.fragile, loop, fragile)
