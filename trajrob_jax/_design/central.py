"""The central H∞ controller over the whole horizon, and its closed loop.

The Riccati equations of `game` are followed backward and then forward. Where the plant's state
jumps by J, so does the estimate, and the estimator's matrix becomes J·Z·Jᵀ.

No claim rests on it: `hinf` analyses the closed loop that comes out, and reports that bound.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._family.family import Family
from .._family.structure import final_outputs
from .._ltv.plant import Jumps, Plant, make_plant
from .._numerics.dense import symmetric_index
from .._numerics.piecewise import Piecewise
from .._ode.follow import FittedODE, follow
from .._ode.timeline import Timeline
from .._riccati.equation import before_jump, symmetrised
from .game import Game, Ports, closed_table
from .riccati_flow import GAIN_RTOL, Room, backward_gains, backward_steps, jump_at


class _Tables(NamedTuple):
    """Those of `Game.controllers`, on one mesh."""

    controller: Piecewise
    inner: Piecewise
    closed: Piecewise
    # Of the closed loop.
    errors: Array
    status: Index


class _Forward(FittedODE):
    """Its state is the upper triangle of the estimator's Riccati matrix, if there is one."""

    game: Game
    saddle: Piecewise

    @property
    def has_events(self) -> bool:
        return self.game.family.plant.jumps is not None and self.game.ports.n_y is not None

    def _at(self, t: Scalar, y: Vector) -> tuple[Matrix, Matrix, Any]:
        Z = y[symmetric_index(self.game.family.n)] if len(y) else None
        return self.game.family.plant.table(t), self.saddle(t), Z

    def rate(self, t: Scalar, y: Vector, modes: Any, past: Any = None) -> Vector:
        upper = np.triu_indices(self.game.family.n)
        return self.game.estimator(*self._at(t, y))[0][upper] if len(y) else y

    def outputs(self, t: Scalar, y: Vector, modes: Any) -> list[Array]:
        return [y, *self.game.controllers(*self._at(t, y))]

    def at_time(self, t: Scalar, y: Vector) -> Vector:
        if not self.has_events:
            return y
        plant, n = self.game.family.plant, self.game.family.n
        assert plant.jumps is not None
        J = jump_at(plant.table, plant.jumps.matrices, t, n, backward=False)
        return before_jump(y[symmetric_index(n)], J.T)[np.triu_indices(n)]


def _flowing(game: Game, terminal: Matrix, room: Room) -> _Tables:
    plant, n = game.family.plant, game.family.n
    half = room._replace(intervals=room.intervals // 2)
    saddle, status = backward_gains(plant, game, terminal, half)
    # Every stop of the plant is a knot of the closed loop, which so misses none of its features.
    stops = plant.table.ts[plant.span_start]
    timeline = Timeline.over(plant.t0, plant.t1, jnp.append(stops, saddle.ts))
    line = Timeline(jnp.where(status == Status.successful, timeline.breaks, plant.t0))
    start = jnp.zeros(0 if game.ports.n_y is None else n * (n + 1) // 2)
    flow, capacities = _Forward(game, saddle), room.capacities(len(start), line)
    fitted = follow(flow, start, line, jnp.asarray(GAIN_RTOL), capacities).fitted
    _, controller, inner, closed = (
        Piecewise(fitted.ts, c, fitted.used) for c in fitted.coefficients
    )
    status = first_status((status == Status.successful, fitted.status), default=status)
    return _Tables(controller, inner, closed, fitted.errors[-1], status)


def _stepping(game: Game, terminal: Matrix) -> _Tables:
    table = game.family.plant.table
    gains, costs_to_go = backward_steps(table, game, terminal)

    def advance(Z: Any, step: tuple[Matrix, Matrix, Matrix]) -> tuple[Any, list[Matrix]]:
        matrices, K, later = step
        made = game.controllers(matrices, K, Z, later)
        if Z is None:
            return None, made
        following = symmetrised(game.estimator(matrices, K, Z, later)[0])
        return following, made

    start = None if game.ports.n_y is None else jnp.zeros_like(terminal)
    last, made = lax.scan(advance, start, (table.coefficients[:-1, 0], gains, costs_to_go))
    # The end has an interval too, for its outputs. No control reaches those that count.
    idle = jnp.zeros_like(made[0][0])
    final = closed_table(table.coefficients[-1, 0], idle, game.family.plant.sizes.x, game.ports)
    controller, inner, closed = (
        Piecewise(table.ts, jnp.concatenate([steps, end[None]])[:, None], table.count, False)
        for steps, end in zip(made, (idle, idle, final), strict=True)
    )
    finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves((last, made, gains))]).all()
    status = first_status((finite, Status.successful), default=Status.trajectory_diverged)
    return _Tables(controller, inner, closed, jnp.zeros_like(closed.coefficients[:, 0]), status)


def _closed_jumps(plant: Plant, closed: Piecewise, n_c: int) -> Jumps | None:
    """The plant's jumps on the closed loop's mesh. They are NaN if that has lost one."""
    if plant.jumps is None:
        return None
    identity, middles = np.eye(plant.sizes.x), (closed.ts[1:] + closed.ts[:-1]) / 2
    spans = plant.span_start[jax.vmap(plant.table.locate)(middles)]
    begins = (jnp.diff(spans, prepend=-1) > 0) & (jnp.arange(len(spans)) < closed.count)
    own = jnp.where(begins[:, None, None], plant.jumps.matrices[spans], identity)
    found, due = ((J != identity).any((1, 2)).sum() for J in (own, plant.jumps.matrices))

    def both(J: Matrix) -> Matrix:
        return block_diag(J, J, np.eye(n_c - len(J))) if n_c else J

    matrices = jnp.where(found == due, jax.vmap(both)(own), jnp.nan)
    return Jumps(matrices, plant.jumps.relative_error)


@kernel
def central(
    family: Family, multipliers: Vector, gain: Scalar, ports: Ports, room: Room
) -> tuple[Index, Piecewise, Plant]:
    """A `Status`, the controller's matrices and the closed loop. The last multiplier is ignored."""
    plant, n, (n_u, n_y) = family.plant, family.n, ports
    game = Game(family, family.weights(multipliers.at[-1].set(0.0)).M[0], gain, ports)
    E = final_outputs(family)[:, :n]
    terminal = E.T @ (family.terminal[:, None] * E)
    controller, inner, closed, errors, status = (
        _stepping(game, terminal) if plant.discrete else _flowing(game, terminal, room)
    )

    def inherited(t: Scalar, terms: Array) -> Matrix:
        """How far the errors of the plant can move each entry of the closed loop."""
        size, gains = jnp.abs(plant.table(t)), jnp.abs(terms).sum(0)
        errors = plant.errors[plant.table.locate(t)]
        low, high = (closed_table(x, gains, plant.sizes.x, ports) for x in (size, size + errors))
        return high - low

    errors += jax.vmap(inherited)((closed.ts[1:] + closed.ts[:-1]) / 2, inner.coefficients)
    x, _, d, _, e = plant.sizes
    n_c = 0 if n_y is None else n
    loop = make_plant(
        Piecewise(closed.ts, closed.coefficients, closed.count),
        errors,
        plant.fault,
        plant.sizes._replace(x=x + n_c, d=d - n_u, e=e - (n_y or 0)),
        stiff=room.stiff,
        discrete=plant.discrete,
        jumps=_closed_jumps(plant, closed, n_c),
        initial_v=plant.initial_v,
    )
    fragile = plant.fragile._replace(initial=jnp.pad(plant.fragile.initial, (0, n_c)))
    return status, controller, eqx.tree_at(lambda p: p.fragile, loop, fragile)
