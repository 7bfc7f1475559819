"""The proof for inputs that are bounded at each instant: one march of the polynomial set."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.types import Flag, Index, Matrix, Vector
from .._compiler.kernel import kernel
from .._model.traced import TracedModel
from .._question.problem import Question
from .extremes import largest_norm
from .march import Proof, Reference, march
from .polynomial_carrier import PolynomialCarrier
from .step_length import FINE

# A bound is sharp if the zonotope has no more than this share of it.
_SHARP = 0.02


class Start(NamedTuple):
    """x(t0) = centre + shape·ε, for ε in the unit cube or ball."""

    centre: Vector
    shape: Matrix
    is_ball: bool


class Findings(NamedTuple):
    """What tells whether another proof could do better, and where to cut the initial set."""

    is_sharp: Flag
    # For each symbol: its share in the widths of the states, and its sign in the worst case.
    influences: Vector
    worst: Vector


@kernel
def prove_by_polynomials(
    model: TracedModel,
    question: Question,
    start: Start,
    reference: Reference | None,
    windows: Matrix,
    status: Index,
) -> tuple[Proof, Findings]:
    """`status` is `running`, or why the reference is not to be used."""
    symbols = start.shape.shape[1]
    carrier = PolynomialCarrier(model, question, reference, windows, symbols, start.is_ball)
    proof, last = march(carrier, carrier.start(*start[:2]), FINE * model.span.length, status)
    (gram, loose, saw_the_end), influences = last.sums.metric, last.sums.influences
    if reference is None:
        return proof, Findings(jnp.array(False), influences, jnp.ones(symbols))
    own, worst = largest_norm(gram, carrier.basis.exponents, start.is_ball)
    proof = proof.with_bound(jnp.where(saw_the_end, own + jnp.sqrt(loose), jnp.inf))
    is_sharp = jnp.isfinite(proof.bound) & (jnp.sqrt(loose) <= _SHARP * proof.bound)
    return proof, Findings(is_sharp, influences, worst)
