"""The proof for inputs that are bounded only in energy, from the multipliers of the linear problem.

A round carries the ellipsoids across the horizon, in several lanes of multipliers at once. Each
lane then bounds the metric, and so does the tube itself, through the integral of its squared width.
All of these are valid, so the least is taken, and likewise over the rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.results import Status, first_status
from .._base.types import Flag, Index, Matrix, Scalar, Vector
from .._compiler.kernel import kernel
from .._family.family import Family
from .._model.traced import TracedModel
from .._numerics.dense import pick, select
from .._question.problem import Question
from . import ellipsoids
from .ellipsoid_carrier import EllipsoidCarrier, Nominal
from .ellipsoids import Ellipsoid
from .lanes import Lanes
from .march import INFLATION, Proof, Reference, march
from .profile import Profile
from .riccati_step import Riccati, unreached

# Another round is made only while this factor is still to be had.
_WORTH = 1.03
# Each takes as long as the first, and gains less than the one before.
_MOST_ROUNDS = 3


class Linear(NamedTuple):
    """What the linear problem tells. But for its status, it only steers."""

    bound: Scalar
    multipliers: Vector
    guess: Vector
    profile: Profile
    # `running`, or why the linearisation is not to be used.
    status: Index


def _round(carrier: EllipsoidCarrier, first: Ellipsoid, status: Index) -> tuple[Proof, Vector]:
    """One pass over the horizon, and each lane's bound."""
    family = carrier.riccati.family
    proof, last = march(carrier, carrier.start(first), carrier.longest, status)
    outputs = jnp.sqrt(family.terminal)[:, None] * last.rows
    outputs = jnp.pad(outputs, ((0, 0), (0, family.n - outputs.shape[1])))
    squares = jax.vmap(ellipsoids.metric, (0, 0, None, None))(
        last.lanes, carrier.riccati.lanes, outputs, (family.running > 0).any()
    )
    bounds = jnp.sqrt(squares) + carrier.norm(last.offset_energy, last.rest)
    bounds = jnp.where(jnp.isnan(bounds), jnp.inf, bounds)
    return proof.with_bound(bounds.min()), bounds


class _Rounds(NamedTuple):
    proof: Proof
    # The multipliers of the next round, and the best so far.
    multipliers: Matrix
    best: Vector
    done: Index
    promising: Flag


@kernel
def prove_by_ellipsoids(
    model: TracedModel,
    family: Family,
    question: Question,
    linear: Linear,
    nominal: Nominal,
    reference: Reference | None,
    windows: Matrix,
) -> Proof:
    """The deviation is from the `reference`, or else from the nominal itself.

    Later rounds try multipliers near the best so far.
    """
    choice, idle = Lanes(family, question, linear.multipliers, linear.guess), unreached(family)

    @jax.jit
    def one_round(multipliers: Matrix) -> tuple[Proof, Vector]:
        lanes, first = choice.start(multipliers)
        riccati = Riccati(family, lanes, linear.profile, idle)
        carrier = EllipsoidCarrier(model, question, reference, windows, riccati, nominal)
        return _round(carrier, first, linear.status)

    def advance(state: _Rounds) -> _Rounds:
        found, bounds = one_round(state.multipliers)
        is_first, before = state.done == 0, jnp.where(state.done == 0, jnp.inf, state.proof.bound)
        proof = select(is_first, found, state.proof.beside(found))
        is_better = is_first | (found.bound < before)
        best = jnp.where(is_better, pick(state.multipliers, jnp.argmin(bounds)), state.best)
        promising = (family.running > 0).any() & (INFLATION * bounds.min() <= proof.bound)
        promising &= (proof.bound > _WORTH * linear.bound) & (_WORTH * proof.bound < before)
        return _Rounds(proof, choice.toward(best), best, state.done + 1, promising)

    shapes = jax.eval_shape(one_round, choice.first)[0]
    nothing = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    start = _Rounds(nothing, choice.first, choice.first[0], jnp.zeros((), int), jnp.array(True))
    proof = lax.while_loop(lambda s: s.promising & (s.done < _MOST_ROUNDS), advance, start).proof
    is_lost = (proof.status == Status.successful) & jnp.isinf(proof.bound)
    return proof._replace(status=first_status((is_lost, Status.tube_escaped), default=proof.status))
