"""More knowledge of a block never gives a higher bound than less.

Multipliers with dynamics include those without, so their optimum is never higher. But it may lie on
a face of their cone, where the search can fail. A search that does not succeed is therefore
followed by one with `poles=()`, and the lower bound of the two is kept. Both hold.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.checks import is_traced
from .._base.results import Status
from .._base.types import Scalar
from .._numerics.dense import select
from .._question.problem import Question
from .solution import Solution, status_of


def or_plainer(
    solution: Solution,
    question: Question,
    rtol: Scalar,
    ask: Callable[[Question, Scalar], Solution],
) -> Solution:
    """The solution, with the bound that `ask` gives for plainer blocks wherever that is lower."""
    blocks = tuple(block._plainer() for block in question.blocks)
    if all(new is old for new, old in zip(blocks, question.blocks, strict=True)):
        return solution
    numpy = jnp if is_traced(status := status_of(solution)) else np
    status = numpy.asarray(status)
    is_open = ((status > Status.infeasible) & (status <= Status.integration_failed)).any()
    if numpy is np and not is_open:
        return solution
    # A search with an `rtol` of NaN ends at once.
    plain = ask(dataclasses.replace(question, blocks=blocks), jnp.where(is_open, rtol, jnp.nan))
    is_lower, details = plain.bound < solution.bound, solution._details
    is_lower &= status > Status.infeasible
    bound = jnp.where(is_lower, plain.bound, solution.bound)
    new, old = lax.stop_gradient((bound, solution.bound))
    gap = jnp.where(jnp.isfinite(old), (1 + details.gap) * new / old - 1, jnp.inf)
    details = details._replace(
        gap=jnp.where(is_lower, gap, details.gap),
        multipliers=jnp.where(is_lower[..., None], jnp.nan, details.multipliers),
    )
    if details.account is not None:
        details = details._replace(
            account=select(is_lower, plain._details.account, details.account)
        )
    return dataclasses.replace(solution, bound=bound, _details=details)
