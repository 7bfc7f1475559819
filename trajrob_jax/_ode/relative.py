"""A Riccati equation by `diffrax.diffeqsolve`, under error control that is purely relative.

    Y′ = Y·A + Aᵀ·Y + Q + Y·G·Y   on [0, 1],     and for noise, tr(Y·W) in the last entry.

Entry (i, j) is judged against rᵢ·rⱼ. Here rᵢ is the root of Yᵢᵢ, plus what the other states feed
into it during the step. So a value keeps its digits however far it decays. Only `verify` uses this,
which must share no integrator and no floor with the search.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np

from .._base.types import TINY, Matrix, Scalar, Vector
from .._numerics.dense import diagonal, growth_rate, path_sum
from .chord import chord

# A thousand times finer than the 1e-7 to which `verify` compares.
_TOLERANCE = 1e-10
# A root below this has a square that underflows.
_LEAST_ROOT = 1e-150
# On a step this short, an entry that starts at zero is not judged.
_STARTING_STEP = 1e-7
# A step this short no longer moves the time, and so many take minutes. Either is an escape.
_SHORTEST_STEP, _MOST_STEPS = 1e-15, 2**20
Terms = Callable[[Scalar], tuple[Matrix, Matrix, Matrix, Matrix]]


def _roots(A: Matrix, squares: Vector, step: Scalar) -> Vector:
    """The rᵢ above, for a step of that length."""
    feeds = jnp.abs(A.T) * (1 - np.eye(len(A)))
    return path_sum(feeds * step / (1 + 4 * step * growth_rate(jnp.abs(A)))) @ jnp.sqrt(squares)


class _Relative(diffrax.PIDController):
    """diffrax's controller, given errors that are already divided by their sizes."""

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any
    ) -> Any:
        A, unit = args
        before, after = (jnp.abs(diagonal(y * unit)) for y in (y0, y1))
        roots = _roots(A, jnp.maximum(before, after), t1 - t0)
        # A value that leaves zero as a high power of time is resolved by no step, however short.
        roots = jnp.where((before == 0) & (t1 - t0 < _STARTING_STEP), jnp.inf, roots + _LEAST_ROOT)
        size = jnp.maximum(jnp.outer(roots, roots) / unit, jnp.abs(y0))
        scaled = jnp.where(jnp.isfinite(y1), error / (size + TINY), jnp.inf)
        return super().adapt_step_size(t0, t1, 0 * y0, 0 * y0, args, scaled, *rest)


def integrate_symmetric(terms: Terms, Y: Matrix, stiff: bool) -> Matrix:
    """Y(1), or NaN, where `terms` gives the (A, Q, G, W) of the equation above."""
    A, Q, *_ = terms(jnp.asarray(0.5))
    added = jnp.abs(diagonal(Q)) / (1 + growth_rate(jnp.abs(A)))
    roots = _roots(A, jnp.abs(diagonal(Y)) + added, jnp.ones(()))
    roots = jnp.where(roots > _LEAST_ROOT, roots, 1.0)
    # Y is integrated in these units, so that the root finder's absolute tolerance suits it.
    unit = jnp.outer(roots, roots)

    def field(fraction: Scalar, scaled: Matrix, _: Any) -> Matrix:
        (A, Q, G, W), Y = terms(fraction), scaled * unit
        half = Y @ A + (Q.at[-1, -1].add(jnp.sum(Y * W)) + Y @ G @ Y) / 2
        return (half + half.T) / unit

    finder = chord(rtol=_TOLERANCE, atol=1e-2 * _TOLERANCE)
    controller = _Relative(_TOLERANCE, _TOLERANCE, dtmin=_SHORTEST_STEP, force_dtmin=False)
    done = diffrax.diffeqsolve(
        diffrax.ODETerm(field),  # type: ignore[arg-type]
        diffrax.Kvaerno4(root_finder=finder) if stiff else diffrax.Dopri8(),
        0.0, 1.0, None, Y / unit, (A, unit),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(), max_steps=_MOST_STEPS, throw=False,
    )  # fmt: skip
    return jnp.where(done.result == diffrax.RESULTS.successful, done.ys[0] * unit, jnp.nan)
