"""The linearisation of a model in discrete time.

The nominal is x̄ₖ₊₁ = f(k, x̄ₖ, 0, d̄ₖ), and the table at step k is the Jacobian of (f, v, e)
there. Nothing is integrated or fitted, so the table has no error. It describes the model unless the
nominal sits on a switch at some step, which the probe looks for.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Vector
from .._compiler.kernel import differentiable
from .._compiler.members import as_unit, with_derivative
from .._ltv.findings import Fault
from .._ltv.ltv import LTV
from .._ltv.plant import make_plant
from .._ltv.sizes import first_nonfinite
from .._model.traced import TracedModel
from .._numerics.piecewise import Piecewise
from .._ode.trajectory import BLOWN_UP
from .._probe.probe import probed
from .nominal import table_at


def _unroll(model: TracedModel) -> list[Array]:
    """The table, e and x at k = 0 … steps."""

    def step(x: Vector, k: Array) -> tuple[Vector, list[Array]]:
        table, e, following = table_at(model, k, x, None)
        return following, [table, e, x]

    assert model.steps is not None
    table, e, x = lax.scan(jax.checkpoint(step), model.x0, jnp.arange(model.steps + 1.0))[1]
    # The state after the last step is beyond the horizon.
    return [table.at[-1, : model.sizes.x].set(0.0), e, x]


@differentiable
def linearize_discrete(model: TracedModel) -> LTV:
    frozen = lax.stop_gradient(model)
    table, e, x = as_unit(lambda: _unroll(frozen))
    lost = ~((jnp.abs(x) < BLOWN_UP).all(1) & jnp.isfinite(e).all(1))
    broken = lost | ~jnp.isfinite(table).all((1, 2))
    k = jnp.argmax(broken)
    # A Jacobian that overflows one step before the state does is a part of the divergence.
    diverges = lost[k] | (broken[k] & lost[jnp.minimum(k + 1, len(lost) - 1)])
    status = first_status(
        (~model.is_valid(), Status.invalid_input),
        (diverges, Status.trajectory_diverged),
        (broken[k], Status.nonfinite_jacobian),
        default=Status.successful,
    )
    fault = Fault.none()._replace(
        status=status,
        time=jnp.where(broken[k], k, jnp.nan),
        matrix=first_nonfinite(~jnp.isfinite(table[k]), model.sizes),
    )
    ts, count = jnp.arange(len(x) + 1.0), jnp.asarray(len(x), int)
    moving = with_derivative(_unroll, [table, e, x], model, status == Status.successful)
    matrices, output, state = (Piecewise(ts, values[:, None], count) for values in moving)
    plant = make_plant(matrices, jnp.zeros_like(table), fault, model.sizes, discrete=True)
    still = Piecewise(ts, x[:, None], count)
    plant = probed(plant, frozen, still, still, jnp.zeros(model.sizes.x))
    return LTV(plant, state, output)
