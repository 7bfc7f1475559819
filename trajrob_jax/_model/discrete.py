"""A system in discrete time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.types import Scalar, Vector
from .model import Programs
from .traced import TracedModel


class DiscreteModel(eqx.Module):
    """x⁺ = f(k, x, w, d), with an uncertainty w = Δ(v) and an output e.

    Norms are sums over k = 0 … steps − 1, and `Terminal()` is e at k = `steps`. Time is the
    number of the step everywhere: in `tube`, in a block's `poles`, and in `max_delay`.

    Args:
        step: `(k, x, w, d, args) -> (next x, v, e)`, where k is an integer.
        x0: The initial state: a vector, or a pytree.
        steps: The number of steps.
        n_w: The length of w.
        d: The nominal input, a function of k. With `None`, `step` gets an empty array.
        args: Anything. The floats and arrays of a pytree can be differentiated.
    """

    step: Callable[..., Any]
    x0: Vector
    d: Callable[[Array], Array] | None
    args: PyTree
    steps: int = eqx.field(static=True)
    n_w: int = eqx.field(static=True)
    _traced: Programs = eqx.field(repr=False)

    def __init__(
        self,
        step: Callable[..., Any],
        x0: PyTree,
        steps: int,
        *,
        n_w: int,
        d: Callable[[Array], Array] | None = None,
        args: PyTree = None,
    ):
        if not callable(step):
            raise TypeError(f"`step` must be a function, got {type(step).__name__}.")
        if d is not None and not callable(d):
            raise TypeError(
                f"`d` must be a function of k, got {type(d).__name__}. For an array with a row "
                "for each step, use `lambda k: jnp.asarray(rows)[k]`."
            )
        self.steps, self.n_w = checks.as_count("steps", steps), checks.as_count("n_w", n_w, 0)
        checks.require_within("`steps`", self.steps, checks.MAX_EVENTS)
        self.step, self.d, self.args = parts = checks.floats_as_arrays((step, d, args))
        self._traced, self.x0 = Programs.first((*parts, ()), x0, self.n_w, discrete=True)
        self._traced.sizes.require_within_limits(stiff=False)

    @property
    def t0(self) -> Scalar:
        """The first step, 0."""
        return checks.as_real("t0", 0)

    @property
    def t1(self) -> Scalar:
        """The end of the horizon, `steps`."""
        return checks.as_real("t1", self.steps)

    def _read(self) -> TracedModel:
        flow, _ = self._traced.bound((self.step, self.d, self.args, ()), True)
        horizon = self.t0, self.t1, checks.as_real("jump_ts", np.zeros(0))
        own = self._traced
        return TracedModel(flow, (), self.x0, *horizon, own.sizes, False, (), self.steps, own.moved)
