"""An optax loop that only ever stands on points with a bound."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.progress import progress_bar
from .._base.types import Flag, Scalar
from .._sweep.program import in_series
from .optimisers import Optimiser

# A step that is a thousand times shorter and still has no bound is not worth taking.
_MAX_HALVINGS = 10


class Tuned(eqx.Module):
    """The outcome of `tune`.

    Attributes:
        params: The parameters with the lowest loss that was seen, which need not be the last.
        loss: That loss.
        history: The loss at the start and after each step.
        halvings: For each entry of `history`, how often its step was halved to find a bound.
        stopped: Why it ended: `"steps"`, `"no bound nearby"` or `"interrupted"` (Ctrl-C).
    """

    params: PyTree
    loss: Float[Array, ""]
    history: Float[Array, " steps"]
    halvings: Array
    stopped: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return (
            f"Tuned(loss {float(self.history[0]):.6g} -> {float(self.loss):.6g} in "
            f"{len(self.history) - 1} steps, stopped={self.stopped!r})"
        )


def tune(
    loss: Callable[[PyTree], Scalar],
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int = 50,
    progress: bool | None = None,
) -> Tuned:
    """Minimise a loss that is built from bounds and any terms of your own.

    A step to a point whose loss or gradient is not finite is halved until it is. So let the
    `inf` of a missing bound reach the loss: do not mask it, or divide by it.

    Args:
        loss: Maps the parameters to a scalar.
        params: Any pytree, an equinox module too. Its floats are tuned.
        optimizer: Any optax optimiser; by default `optax.adam(0.05)`. One that asks for second
            derivatives gets differences of the gradient.
        steps: The number of steps.
        progress: Show a progress bar. By default, on a terminal and in a notebook.
    """
    checks.require_float64()
    steps = checks.as_count("steps", steps)
    current, fixed = eqx.partition(checks.floats_as_arrays(params), eqx.is_inexact_array)
    if not jax.tree.leaves(current):
        raise ValueError("`params` has no floats to tune. Write 10.0 in place of 10.")

    def objective(floats: PyTree) -> Scalar:
        return loss(eqx.combine(floats, fixed))

    measure = in_series(partial(_measure, objective), current)
    value, gradient, usable = measure(current)
    if not usable:
        raise ValueError(
            f"The loss at the start is {float(value)}, or its gradient is not finite, so there is "
            "nothing to descend. Print the `Solution` at these parameters to see why. If it is "
            "infeasible, start from a controller that stabilises better (see `lqr`), or tune "
            "with a smaller uncertainty first (`margin` finds one) and then raise it."
        )
    rule = Optimiser(optax.adam(0.05) if optimizer is None else optimizer, objective, current)
    best, stopped = current, "steps"
    history, halvings = [float(value)], [0]
    try:
        with progress_bar(steps, "tune", progress) as bar:
            for _ in range(steps):
                updates = rule.propose(current, value, gradient)
                for halved in range(_MAX_HALVINGS + 1):
                    trial = optax.apply_updates(current, optax.tree.scale(0.5**halved, updates))
                    value, gradient, usable = measure(trial)
                    if usable:
                        break
                else:
                    stopped = "no bound nearby"
                    break
                current = trial
                if value < min(history):
                    best = trial
                history.append(float(value))
                halvings.append(halved)
                bar.set_postfix_str(f"best {min(history):.5g}", refresh=False)
                bar.update()
    except KeyboardInterrupt:
        stopped = "interrupted"
    losses = jnp.asarray(history)
    return Tuned(
        eqx.combine(best, fixed), losses.min(), losses, jnp.asarray(np.array(halvings)), stopped
    )


def _measure(loss: Callable[[PyTree], Scalar], floats: PyTree) -> tuple[Scalar, PyTree, Flag]:
    """The loss, its gradient, and whether both are finite."""
    value, gradient = jax.value_and_grad(loss)(floats)
    finite = [jnp.isfinite(leaf).all() for leaf in (value, *jax.tree.leaves(gradient))]
    return value, gradient, jnp.stack(finite).all()
