"""Ellipsoids that hold the deviation, one for each lane of multipliers.

In a lane, at every time,

    (ξ − c)ᵀ·P⁻¹·(ξ − c) + γ·∫ eᵀ·running·e dt ≤ s,

where P, c and s follow the forward Riccati equation of `_riccati/equation.py`. The remainder r of
the linearisation enters as one more uncertainty, through Cauchy-Schwarz: for any ζ > 0,

    |r| ≤ Σ Gₖ·|zₖ|   gives   r² ≤ (G·ζ)·Σ Gₖ·zₖ²/ζₖ.

Any multiplier on that is valid, so the rules that choose one affect only how tight the tube is. It
is tight if the multiplier is the size of the costate, and ζ that of z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Flag, Matrix, Scalar, Vector
from .._family.family import Family, System
from .._numerics.dense import diagonal, eliminate
from .._riccati.equation import Reduced, forward_rate, without_inputs
from .profile import Typical

# Added to a size that may be zero. Its square and its inverse are still finite.
_FLOOR = 1e-100
# Keeps a remainder from using up all of the multiplier of the input that drives it.
_ROOM = 1.05


# P is inflated by this share, which is some 500 roundings, so that it has a Cholesky factor.
_ROUNDING = 1e-13
# The rounding that one step leaves in an entry.
_STEP_ROUNDING = 4 * np.finfo(float).eps
# The shares of its range at which the μ of `metric` is tried, 3.5% apart.
_TRIALS = np.geomspace(1e-6, 1, 400)


class Lane(NamedTuple):
    M: Matrix
    # γ, and what a disturbance adds to s in a unit of time.
    metric_factor: Scalar
    budget: Scalar
    # The costate is taken to be this share of s over the size of the state.
    share: Scalar
    # A state that only the remainder moves is weighed as if that had acted for this many
    # horizons. The longer, the looser its own bound and the tighter those of the others.
    idle_horizons: Scalar
    # 1 to go by the sizes in the linear worst case, with `share` of the ellipsoid's on top.
    following: Scalar


class Ellipsoid(NamedTuple):
    P: Matrix
    c: Vector
    s: Scalar

    def extent(self, rows: Matrix) -> Vector:
        """The largest |rows·ξ|."""
        squares = jnp.maximum(((rows @ self.P) * rows).sum(1), 0.0) + self.rounding(rows)
        return jnp.abs(rows @ self.c) + jnp.sqrt(squares * jnp.maximum(self.s, 0))

    def rounding(self, rows: Matrix) -> Vector:
        """That of rows·P·rowsᵀ, whose terms may cancel to far less than it."""
        roots = jnp.sqrt(jnp.abs(jnp.diagonal(self.P, axis1=-2, axis2=-1)))
        return _STEP_ROUNDING * (roots @ jnp.abs(rows).T) ** 2

    def inflated(self, error: "Ellipsoid") -> "Ellipsoid":
        """So as to cover these errors in its entries, and their rounding.

        That of P is by Gershgorin's theorem.
        """
        error = jax.tree.map(lambda one, x: one + _STEP_ROUNDING * jnp.abs(x), error, self)
        roots = jnp.sqrt(jnp.abs(diagonal(self.P)) + diagonal(error.P))
        sizes = roots * jnp.sqrt(jnp.abs(self.s)) + jnp.abs(self.c)
        more = roots * (error.P @ (1 / (roots + _FLOOR)))
        more += 2 * roots**2 * (error.c / (sizes + _FLOOR)).sum()
        return Ellipsoid(self.P + np.eye(len(more)) * more, self.c, self.s + error.s)


class Guess(NamedTuple):
    """Roughly, the box of ξ and the s that a step will end with."""

    box: Vector
    s: Scalar


class RemainderBound(NamedTuple):
    """What stands for the remainder."""

    # Added to the diagonal of the cost on (ξ, 1, u), and to that of the rate of P.
    cost: Vector
    noise: Vector
    # The remainders of v and e are these times further inputs, each with the cost −1.
    scales: Vector


def output_columns(family: Family, curved: tuple[bool, bool]) -> tuple[System, np.ndarray]:
    """How the remainders of v and e enter, and their rows among all the remainders."""
    n_x, _, _, n_v, n_e = family.plant.sizes
    kept = np.flatnonzero(np.repeat(curved, (n_v, n_e)))
    filtered = (
        jnp.concatenate([np.zeros((n_x, n_v)), family.from_v]) @ np.eye(n_v, n_v + n_e)[:, kept]
    )
    outputs = jnp.asarray(np.eye(n_e, n_v + n_e, n_v)[:, kept])
    return System(filtered[: family.n], filtered[family.n :], outputs), n_x + kept


def _gram(a: System, b: System, lane: Lane, running: Vector) -> Matrix:
    """The lane's running cost between the columns of `a` and those of `b`."""
    return a.Z.T @ (lane.M @ b.Z) + a.E.T @ (lane.metric_factor * running[:, None] * b.E)


def bound_remainder(
    system: System,
    further: System,
    running: Vector,
    lane: Lane,
    gains: tuple[Matrix, Matrix],
    now: Vector,
    guess: Guess,
    durations: Vector,
    worst: Typical,
) -> RemainderBound:
    """Choose the ζ and the multipliers of the inequality above, for one lane.

    `gains` are the G of the rate of ξ and of the `further` inputs. `now` is the box of ξ, and the
    remainder of each state is weighed as if it acted for its entry of `durations`.
    """
    n, (own, outer) = len(now), gains
    follows = (lane.following > 0) & (worst.costate > 0).any()
    sizes = jnp.append(jnp.where(follows, worst.signals[:n] + lane.share * now, now) + _FLOOR, 1.0)
    reach = guess.box + durations * (own[:, :n] @ now + own[:, n]) + _FLOOR
    costate = jnp.where(follows | (lane.following == 0), lane.share, 1.0) * guess.s / reach
    costate += lane.following * worst.costate
    # The size of each input is its pull times how far it yields to one, the diagonal of −R⁻¹.
    on_inputs = _gram(System(*(x[:, n + 1 :] for x in system)), system, lane, running)
    yielding = jnp.zeros(0)
    if n_u := len(on_inputs):
        pivots, inverse = eliminate(-on_inputs[:, n + 1 :], jnp.eye(n_u))
        yielding = jnp.abs(1 / pivots) @ inverse**2
    pull = costate @ jnp.abs(system.F[:, n + 1 :]) + jnp.abs(on_inputs[:, : n + 1]) @ sizes
    pull = jnp.where(follows, lane.share, 1.0) * pull + _ROOM * costate @ own[:, n + 1 :]
    # An event has none of the inputs that the flow has.
    inputs = follows * worst.signals[n + 1 : n + 1 + n_u] + yielding * pull + _FLOOR
    typical = jnp.append(sizes, inputs)
    # What a unit of each remainder of v and e would add to the cost.
    prices = jnp.abs(_gram(further, system, lane, running)) @ typical + costate @ jnp.abs(further.F)
    prices += _ROOM * jnp.abs(_gram(further, further, lane, running)) @ (outer @ typical)
    typical = jnp.append(sizes, inputs + _ROOM * yielding * (prices @ outer[:, n + 1 :]))
    scales = jnp.sqrt(jnp.where(prices > 0, outer @ typical / prices, 0.0))
    return RemainderBound(
        (costate @ own + prices @ outer) / typical, own @ typical / costate, scales
    )


def reduce(
    system: System, further: System, running: Vector, lane: Lane, by: RemainderBound
) -> Reduced:
    """It is NaN unless the cost is concave in the inputs."""
    n = len(system.F)
    whole = System(*(jnp.hstack([a, b * by.scales]) for a, b in zip(system, further, strict=True)))
    weights = jnp.append(by.cost, -np.ones(len(by.scales)))
    weights += lane.budget * (np.arange(len(weights)) == n)
    cost = _gram(whole, whole, lane, running) + np.eye(len(weights)) * weights
    reduced = without_inputs(cost, whole.F)
    return reduced._replace(noise=reduced.noise + by.noise * np.eye(n))


def rate(now: Ellipsoid, by: Reduced) -> Ellipsoid:
    return Ellipsoid(*forward_rate(now.P, now.c, by))


def leap(now: Ellipsoid, by: Reduced) -> Ellipsoid:
    """One step of discrete time, or a jump. It is NaN unless the cost is concave in ξ."""
    (P, _, s), y, n = now, jnp.append(now.c, 1.0), len(now.c)
    definite = P + np.eye(n) * (_ROUNDING * diagonal(P) + TINY)
    pivots, rows = eliminate(definite, definite)
    root = jnp.where(diagonal(P) > 0, rows / jnp.sqrt(pivots)[:, None], 0.0)
    pivots, rows = eliminate(jnp.eye(n) - root @ by.Q[:-1, :-1] @ root.T, root)
    root, pull = rows / jnp.sqrt(pivots)[:, None], by.Q @ y
    shift, moved = root @ pull[:-1], root @ by.F[:, :-1].T
    centre = by.F @ y + shift @ moved
    return Ellipsoid(moved.T @ moved + by.noise, centre, s + y @ pull + shift @ shift)


def is_finite(one: Ellipsoid) -> Flag:
    return jnp.isfinite(one.P.sum() + one.c.sum() + one.s)


def metric(end: Ellipsoid, lane: Lane, outputs: Matrix, running: Flag) -> Scalar:
    """A bound on the square of the metric, whose terminal part is |outputs·ξ|².

    For any μ ≥ 1/γ it is at most μ·s + the largest |outputs·ξ|² − μ·(ξ − c)ᵀP⁻¹(ξ − c).
    """
    values, vectors = jnp.linalg.eigh(jnp.where(is_finite(end), outputs @ end.P @ outputs.T, 0.0))
    values = jnp.maximum(values, 0.0) + end.rounding(outputs).sum()
    offsets = (outputs @ end.c @ vectors) ** 2
    s, top = jnp.maximum(end.s, TINY), values.max(initial=0.0)
    # The best μ exceeds the top eigenvalue by at most this.
    widest = jnp.sqrt(top * offsets.sum() / s) + 1e-9 * top + TINY
    # The small shares of `top` keep each trial clear of it, where the bound has a pole.
    trials: Array = top * (1 + 1e-12) + widest * _TRIALS
    trials = jnp.maximum(trials, jnp.where(running, 1 / lane.metric_factor, 0.0))[:, None]
    bounds = trials[:, 0] * s + (offsets / (1 - values / trials)).sum(1)
    return jnp.where(is_finite(end), bounds.min(), jnp.inf)
