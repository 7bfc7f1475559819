"""One step of the polynomial set in continuous time, with a bound on its error.

A few rounds of Picard's iteration, x̂ = x(start) + ∫ f(x̃) dt, give a path x̃ that is a polynomial
in s, ε and u. The last round encloses f over that path plus a box, the *room*:

    f(t, x̃ + y) ∈ F(s, ε, u) + A·y + g,

where g is what the new symbols and the terms in ε·u may add at any instant. With the gap D = x̂ − x̃,
the true state is x̂ + z, where z starts at zero and ż = A·(z + D) + g. If

    |D| + h·(|A|·room + |g|) ≤ room,

the state cannot have left the room: until it first did, the enclosure would hold it inside. So the
rounds and the guess at the room affect only how tight the step is. At its end

    z = ∫ (I + A·(h − τ))·(A·D + g) dτ + A²·∫∫ z.

The first term lies in a sum of two segments for each symbol, one for each end of the step; for the
terms in ε·u it is integrated exactly. The second is at most h³/6·|A²|·|ż|. Nothing is estimated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._enclosure.basis import TIME_ORDER, Basis
from .._enclosure.polynomials import NARROWEST, Reach
from .._numerics.dense import select
from .flowpipe import Enclosed, Pieces

# Each round gains one order in h. The first is at the start of the step alone.
_ROUNDS, _MOST_ROUNDS = TIME_ORDER, TIME_ORDER + 3
# A guess is this many times what the round before it needed. It counts only to second order.
_ROOM_FACTOR, _INPUT_FACTOR = 2.0, 1.05
# An error this small comes from `NARROWEST`, and needs no room.
_NEGLIGIBLE = NARROWEST**0.8
# From the powers of s to those of their integral from −1.
_POWERS = np.arange(1, TIME_ORDER + 1)
_INTEGRAL = np.vstack([-((-1.0) ** _POWERS) / _POWERS, np.diag(1 / _POWERS)])


class Trial(NamedTuple):
    """What a round is run on."""

    path: Array
    room: Vector
    # Bounds on |w|, and the pace of each run's clock.
    inputs: Vector
    pace: Any


class Rates(NamedTuple):
    """The enclosure of f, as A and g above. Each input counts only as far as it is needed."""

    pieces: Pieces
    A: Matrix
    segments: Matrix
    push: Vector


class Round(NamedTuple):
    trial: Trial
    found: Enclosed
    rates: Rates
    integral: Array
    gap: Vector
    # The room and the bounds on |w| that it turned out to need.
    needed: Vector
    inputs: Vector
    holds: Flag

    @property
    def next_inputs(self) -> Vector:
        return _INPUT_FACTOR * self.inputs

    def slopes(self, of_room: Matrix) -> Matrix:
        return _slopes(self.trial, of_room)

    def as_needed(self, new: Matrix) -> Matrix:
        return _as_needed(self.trial, self.inputs, new)


def _slopes(trial: Trial, of_room: Matrix) -> Matrix:
    """From the coefficients of the symbols of the room, to those of y."""
    return of_room * jnp.where(trial.room > 0, 1 / trial.room, 0.0)


def _as_needed(trial: Trial, inputs: Vector, new: Matrix) -> Matrix:
    """The coefficients of the other symbols. Those of w count only as far as w is needed."""
    shares, new = (
        jnp.where(inputs < trial.inputs, inputs / trial.inputs, 1.0),
        new[:, len(trial.room) :],
    )
    return new * jnp.pad(shares, (0, new.shape[1] - len(shares)), constant_values=1.0)


def _round(
    basis: Basis, reach: Reach, start: Matrix, h: Scalar, trial: Trial, found: Enclosed, w: Vector
) -> Round:
    n, pieces = len(start), Pieces.of(basis, found.forms.rate)
    A, segments = _slopes(trial, pieces.new[:, :n]), _as_needed(trial, w, pieces.new)
    push = jnp.abs(segments).sum(1) + pieces.error + reach.along(pieces.bent).sum(0)
    order = basis.time_order
    change = h / 2 * jnp.einsum("kj,njc->nkc", _INTEGRAL[: order + 1, :order], pieces.dense)
    first = jnp.eye(order + 1, 1) * start[:, None]
    gap = jnp.abs(change + (first - jnp.pad(trial.path, ((0, 0), (0, 1), (0, 0))))).sum(1)
    gap = gap[:, :-n].sum(1) + gap[:, -n:] @ reach.box
    needed = gap + h * (jnp.abs(A) @ trial.room + push)
    holds = (h == 0) | (needed <= trial.room + _NEGLIGIBLE).all()
    holds &= (w <= trial.inputs).all()
    return Round(
        trial, found, Rates(pieces, A, segments, push), first + change, gap, needed, w, holds
    )


def _room_for(last: Round, h: Scalar) -> Vector:
    """Its A is of no use where it had no room, so this takes the slopes in u."""
    n = len(last.gap)
    growth = (
        1.5 * h * jnp.maximum(jnp.abs(last.rates.pieces.dense[:, 0, -n:]), jnp.abs(last.rates.A))
    )
    own = _ROOM_FACTOR * (last.gap + h * last.rates.push)
    return lax.fori_loop(0, n + 3, lambda _, room: own + growth @ room, own)


def iterate(
    basis: Basis,
    reach: Reach,
    start: Matrix,
    h: Scalar,
    first: Trial,
    evaluate: Callable[[Trial, Flag], tuple[Enclosed, Vector]],
    steer: Callable[[Enclosed], Any],
) -> tuple[Round, Vector]:
    """The last round, and the `push` of the first, which no shorter step would lessen.

    Args:
        evaluate: The enclosure and the bounds on |w|, over the step or only at its start.
        steer: The pace of the clocks, from the enclosure at the start.
    """

    @jax.jit
    def make(trial: Trial, at_start: Flag) -> Round:
        return _round(basis, reach, start, h, trial, *evaluate(trial, at_start))

    def advance(state: tuple[Index, Trial, Round, Vector]) -> tuple[Index, Trial, Round, Vector]:
        count, trial, _, least = state
        last, is_first = make(trial, count == 0), count == 0
        pace = select(is_first, steer(last.found), trial.pace)
        # What an uneven pace adds is a part of the least, so the first round is made again.
        repeats = (pace.size > 0) & (trial.pace.size == 0)
        trial = Trial(
            path=jnp.where(repeats, trial.path, basis.is_kept * last.integral[:, :-1]),
            room=jnp.where(count >= _ROUNDS - 2, _room_for(last, h), 0.0),
            inputs=last.next_inputs + jnp.maximum(last.inputs - trial.inputs, 0.0) * ~is_first,
            pace=pace,
        )
        return count + ~repeats, trial, last, jnp.where(is_first, last.rates.push, least)

    def is_unfinished(state: tuple[Index, Trial, Round, Vector]) -> Flag:
        count, _, last, _ = state
        is_enough = last.holds & ((count >= _ROUNDS) | (h == 0))
        is_lost = ~jnp.isfinite(last.needed).all() & ((h > 0) | last.holds)
        return ~is_enough & ~is_lost & (count < _MOST_ROUNDS)

    blank = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(make, first, jnp.array(True))
    )
    state: Any = jnp.zeros((), int), first, blank, jnp.zeros(len(start))
    return lax.while_loop(is_unfinished, advance, state)[2:]


class Errors(NamedTuple):
    """z at the end of the step: new·η + Σ εₖ·bentₖ·u."""

    new: Matrix
    bent: Array
    # For each state, how much the step adds.
    total: Vector


def errors_of(basis: Basis, last: Round, h: Scalar) -> Errors:
    pieces, A, segments, push = last.rates
    segments = jnp.hstack([segments, jnp.diag(pieces.error), A * last.gap])
    curved = h**3 / 6 * jnp.abs(A @ A) @ (jnp.abs(A) @ last.needed + push)
    new = jnp.hstack([h / 2 * segments, h / 2 * (segments + h * A @ segments), jnp.diag(curved)])
    # A box about the two segments of a symbol is wider than they are, by about this.
    boxing = h**2 / 20 * jnp.abs(A) @ push
    total = h * (push + jnp.abs(A) @ last.gap) + curved + boxing
    steady, with_s = jnp.split(pieces.bent, [len(pieces.bent) - basis.followed])
    lever = steady / 2 - jnp.pad(with_s / 6, ((0, len(steady) - len(with_s)), (0, 0), (0, 0)))
    return Errors(new, h * (steady + h * A @ lever), total)
