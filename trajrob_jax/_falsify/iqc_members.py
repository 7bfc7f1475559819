"""Members of the set that a user's own `IQC` describes.

A form that is negative in w can be completed to a square: it is not negative just when w lies in an
ellipsoid about a centre that is linear in v, and in the filter's state. A feedback that keeps w
there at each instant satisfies the constraint, and is causal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Matrix, Vector
from .._ltv.interpolate import through_samples
from .._question.block import Block
from .._question.static import IQC
from .._simulation import deltas
from .searchable import Members, Setting, contract, direction, varying

# Halvings that find the edge of the set along a ray to 1e-9.
_BISECTIONS = 30
# A gain on that edge may be outside by this share, from rounding.
_ROUNDING = 1e-10


def _static_forms(block: IQC) -> tuple[Array, Matrix, Matrix]:
    """The matrices on [ξ; v; w], their normalised sum, and the gain at the centre of that sum."""
    outputs = jnp.hstack([block.filter.C, block.filter.D])
    forms, n_v = outputs.T @ block.matrices @ outputs, len(block.filter.A) + block.n_v
    total = (forms / jnp.abs(forms).max((1, 2), keepdims=True)).sum(0)
    return forms, total, -jnp.linalg.solve(total[n_v:, n_v:], total[n_v:, :n_v])


def _static(block: IQC, setting: Setting) -> Members:
    """Gains that satisfy every matrix at each instant, on rays from a centre."""
    (forms, total, centre), n_v = _static_forms(block), block.n_v
    spread = total[:n_v, :n_v] + total[:n_v, n_v:] @ centre
    radius = jnp.sqrt(
        jnp.linalg.norm(spread, 2) * jnp.linalg.norm(jnp.linalg.inv(total[n_v:, n_v:]), 2)
    )

    def project_one(gain: Matrix) -> Matrix:
        def halve(_: Array, bracket: Vector) -> Vector:
            middle = bracket.mean()
            inside = admits(forms, centre + radius * middle * gain)
            return jnp.where(inside, bracket.at[0].set(middle), bracket.at[1].set(middle))

        return gain * lax.fori_loop(0, _BISECTIONS, halve, jnp.array([0.0, 1.0]))[0]

    guess = direction(setting.w - setting.v @ centre.T)[:, :, None] * direction(setting.v)[:, None]
    extreme = jnp.broadcast_to(np.eye(len(centre), n_v), guess.shape)
    return Members(
        guess, extreme, jax.vmap(project_one), lambda g: varying(setting, centre + radius * g), 2
    )


def _filtered(block: IQC, setting: Setting) -> Members:
    """Its one form is |root·(ξ, v)|² − |w − centre·(ξ, v)|² in a weight, as a soft one becomes."""
    (_, total, centre), n = _static_forms(block), len(block.filter.A)
    first = n + block.n_v
    spread = total[:first, :first] + total[:first, first:] @ centre
    # The part of `spread` that v itself reaches. What it leaves is not negative.
    root = jnp.linalg.solve(jnp.linalg.cholesky(spread[n:, n:]), spread[n:])
    unit = jnp.linalg.inv(jnp.linalg.cholesky(-total[first:, first:])).T

    def build(gains: Array) -> deltas.Feedback:
        whole = through_samples(setting.ts, centre + unit @ gains @ root, "linear")
        return deltas.Feedback(whole, block.filter)

    guess = direction(setting.w)[:, :, None] * direction(setting.v)[:, None]
    extreme = jnp.broadcast_to(np.eye(guess.shape[1], guess.shape[2]), guess.shape)
    return Members(guess, extreme, contract, build, 2)


def members_of_iqc(block: IQC, setting: Setting) -> Members:
    return (_filtered if block.filter.A.size else _static)(block, setting)


def admits(forms: Array, gain: Matrix) -> Array:
    """Whether w = gain·v satisfies each of these static constraints for every v."""
    graph = jnp.concatenate([jnp.eye(gain.shape[1]), gain])
    values = jnp.linalg.eigvalsh(graph.T @ forms @ graph)
    return jnp.all(values >= -_ROUNDING * jnp.abs(values).max(1, keepdims=True))


def is_searchable(block: Block) -> bool:
    """Whether the centre of the block's forms is a member to start from."""
    if not isinstance(block, IQC):
        return True
    (forms, _, centre), n = _static_forms(block), len(block.filter.A)
    convex = (jnp.linalg.eigvalsh(forms[:, n + block.n_v :, n + block.n_v :]) <= 0).all()
    return bool(convex and admits(forms, centre)) and not (n and len(forms) > 1)


def require_searchable(block: Block) -> None:
    if not is_searchable(block):
        raise ValueError(
            "`falsify` knows no member of this `IQC` to start from: no gain satisfies it at each "
            "instant, or it has several matrices behind a filter. Use a built-in block inside "
            "it, or `simulate` members of your own."
        )
