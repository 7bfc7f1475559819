"""The algebra of the central H∞ controller at one time, for given multipliers and a given gain.

With r = (w, d) against u, a Riccati equation backward gives the saddle point (r, u) = −K·ξ.
Completing the square, what is left of the cost is

    ∫ ‖u + L·ξ + D·r̃‖² in the weight of u  −  ‖r̃‖² in a weight N  dt,

where r̃ is r's departure from the saddle point. The gain is below the level just when this is
negative. So −u must be an H∞ estimate of L·ξ + D·r̃, which takes a Riccati equation forward: the
dual of the first, with Aᵀ for A, and the noise for the cost. This is the standard solution of
finite-horizon H∞ control by two Riccati equations.

In discrete time the integral is a sum, and the two weights include the cost to go. Nothing else
changes.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.types import Matrix, Scalar
from .._family.family import Family
from .._numerics.dense import diagonal, eliminate, solve_general, take_columns
from .._riccati.equation import continuous_form, discrete_form, stationary_input

# Where the measurements give the disturbances away, what is left of the noise is rounding, which no
# error control can follow. So each state keeps this share of its noise.
_LEAST_NOISE = 1e-18


class Ports(NamedTuple):
    n_u: int
    # `None` for state feedback.
    n_y: int | None


def unless_definite(matrix: Matrix) -> Scalar:
    """Zero if the matrix is positive definite, and otherwise NaN."""
    return jnp.where((eliminate(matrix, matrix[:, :0])[0] > 0).all(), 0.0, jnp.nan)


def _schur(matrix: Matrix, keep: slice, drop: slice) -> Matrix:
    """The Schur complement on `keep` of the block on `drop`."""
    return matrix[keep, keep] - matrix[keep, drop] @ solve_general(
        matrix[drop, drop], matrix[drop, keep]
    )


class Game(eqx.Module):
    """The costs of r against u at one level of gain. They are NaN where the game has no saddle."""

    family: Family
    M: Matrix
    gain: Scalar
    ports: Ports = eqx.field(static=True)

    def _parts(self, table: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The rate of ξ, the cost and e, on (ξ, r, u)."""
        family, n, n_u = self.family, self.family.n, self.ports.n_u
        columns = [*range(n), *range(n + 1, n + 1 + family.n_u)]
        F, Z, E = (take_columns(x, columns) for x in family.system(table))
        index = np.arange(len(columns))[::-1]
        disturbances = np.diag((index >= n_u) & (index < family.plant.sizes.d))
        return F, family.gram(Z, E, self.M, family.running) - self.gain**2 * disturbances, E

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]:
        return self._parts(table)[:2]

    def objection(self, H: Matrix) -> Scalar:
        """Zero if the form has a saddle in (r, u), and otherwise NaN."""
        r, u = slice(self.family.n, -self.ports.n_u), slice(-self.ports.n_u, None)
        if self.ports.n_y is None:  # Then u cannot answer r at the same instant.
            return unless_definite(-H[r, r]) + unless_definite(_schur(H, u, r))
        return unless_definite(H[u, u]) + unless_definite(-_schur(H, r, u))

    def estimator(
        self, table: Matrix, K: Matrix, Z: Matrix, later: Matrix | None = None
    ) -> tuple[Matrix, Matrix]:
        """The rate of the estimator's matrix Z, and the controller on (its state, y less u's part).

        In discrete time `later` is the cost to go after the step, and the rate is the next Z.
        """
        (n_u, n_y), n = self.ports, self.family.n
        assert n_y is not None
        F, W, E = self._parts(table)
        W = W if later is None else discrete_form(W, F, later)
        r, u = slice(n, -n_u), slice(-n_u, None)
        # The estimator's outputs: the measurements y, and then q, which is to be estimated.
        y, q = slice(n_y), slice(n_y, None)
        C = E[-n_y:, :n] - E[-n_y:, r] @ K[:-n_u]
        inverse = solve_general(W[u, u], jnp.eye(n_u))
        spread = solve_general(-_schur(W, r, u), jnp.eye(len(K) - n_u))
        inputs, measured = jnp.vstack([F[:, r], E[-n_y:, r], inverse @ W[u, r]]), E[-n_y:, r]
        least = _LEAST_NOISE * diagonal(F[:, r] @ spread @ F[:, r].T)
        # What y tells of the noise is taken out before any square is formed, to keep the digits.
        told = solve_general(measured @ spread @ measured.T, measured @ spread @ inputs.T).T
        told = told.at[n : n + n_y].set(0.0)
        inputs -= told @ measured
        A = F[:, :n] - told[:n] @ E[-n_y:, :n] - inputs[:n] @ K[:-n_u]
        L = K[u] - told[-n_u:] @ C
        noise = inputs @ spread @ inputs.T - jnp.pad(inverse, (n + n_y, 0))
        noise += jnp.diag(jnp.pad(least, (0, n_y + n_u)))
        form = continuous_form if later is None else discrete_form
        H = form(noise, jnp.vstack([A, C, L]).T, Z)
        rate, _ = stationary_input(H, n)
        G, R = H[:n, n:], H[n:, n:]
        gains = solve_general(R[y, y], jnp.hstack([G[:, y].T, R[y, q]])).T
        corrections = gains @ jnp.hstack([-C, np.eye(n_y)])
        control = -jnp.hstack([L, told[-n_u:]]) - corrections[n:]
        state = jnp.hstack([A, told[:n]]) + F[:, u] @ control + corrections[:n]
        return rate + unless_definite(-_schur(R, q, y)), jnp.vstack([state, control])

    def controllers(
        self, table: Matrix, K: Matrix, Z: Matrix | None, later: Matrix | None = None
    ) -> list[Matrix]:
        """The controller, that on y less u's part, and the table of the closed loop."""
        (n_u, n_y), n_x = self.ports, self.family.plant.sizes.x
        if n_y is None:  # The states of any filters cannot be measured.
            inner = controller = -K[-n_u:, :n_x]
        else:
            assert Z is not None
            inner = self.estimator(table, K, Z, later)[1]
            direct = inner[:, -n_y:] @ table[-n_y:, -n_u:]
            control = solve_general(direct[-n_u:] + np.eye(n_u), inner[-n_u:])
            controller = jnp.vstack([inner[:-n_u] - direct[:-n_u] @ control, control])
        return [controller, inner, closed_table(table, inner, n_x, self.ports)]


def closed_table(table: Matrix, controller: Matrix, n_x: int, ports: Ports) -> Matrix:
    """The table of the closed loop, whose state is the plant's and then the controller's."""
    (n_u, n_y), n_c = ports, len(controller) - ports.n_u
    columns = [*range(n_x), *[-1] * n_c, *range(n_x, table.shape[1] - n_u)]
    wide, identity = take_columns(table, columns), np.eye(len(columns))
    measured = identity[:n_x] if n_y is None else wide[-n_y:]
    made = controller @ jnp.vstack([identity[n_x : n_x + n_c], measured])
    rows = (wide + table[:, -n_u:] @ made[n_c:])[: len(table) - (n_y or 0)]
    return jnp.vstack([rows[:n_x], made[:n_c], rows[n_x:]])
