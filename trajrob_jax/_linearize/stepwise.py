"""The linearisation of a model in discrete time.

The nominal is x̄ₖ₊₁ = f(k, x̄ₖ, 0, d̄ₖ), and the table at step k is the Jacobian of (f, v, e)
there. Nothing is integrated or fitted, so the table has no error. It describes the model unless the
nominal sits on a switch at some step, which `_find_ties` looks for.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Flag, Index, Matrix, Vector
from .._compiler.kernel import differentiable
from .._compiler.members import as_unit, with_derivative
from .._ltv.ltv import LTV
from .._ltv.plant import Fault, make_plant
from .._ltv.sizes import first_nonfinite
from .._model.traced import TracedModel
from .._numerics.dense import pick
from .._numerics.piecewise import Piecewise
from .._ode.crossings import pseudo_random
from .._ode.trajectory import BLOWN_UP
from .._program.run import Switches
from .fragility import with_findings
from .nominal import table_at
from .sides import Finding, compare, first_findings, may_be_tied, movable, reach_of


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
    if model.n_modes:
        levels, nothing = movable(plant.magnitude, model.sizes), Finding.none()
        ties = as_unit(lambda: _find_ties(frozen, x, levels))
        plant = with_findings(
            plant, levels, [ties], first=nothing, by_disturbance=nothing, ends=[nothing] * 2
        )
    return LTV(plant, state, output)


def _find_ties(model: TracedModel, states: Matrix, levels: Array) -> Finding:
    """The first step at which the nominal sits on a switch."""
    peak = jnp.abs(states).max(0)

    def evaluate(k: Index, point: Vector, *held: Vector | None) -> tuple[Vector, Switches]:
        outputs, switches = model.evaluate(k.astype(float), point, *held)
        return jnp.concatenate(outputs[:3]), switches

    def at(k: Index) -> tuple[Vector, Switches, Vector]:
        point = model.point(pick(states, k))
        (_, v, _, d), switches = model.evaluate(k.astype(float), point)
        # With no integration error to clear, a tenth of the usual reach will do.
        return point, switches, reach_of(model.sizes, 0 * peak, peak, jnp.append(v, d)) / 10

    def wanted(k: Index) -> Flag:
        point, here, reach = at(k)
        moved = evaluate(k, point + reach * pseudo_random(len(point), k), here.modes)[1].slack
        return may_be_tied(here, moved)

    def test(k: Index, level: Index) -> Finding:
        point, switches, reach = at(k)
        both = partial(
            compare, partial(evaluate, k), point, switches.modes, reach * pick(levels, level)
        )
        return Finding.first_of(lax.map(both, 2 * k + jnp.arange(2)), k, model.sources)

    return first_findings(len(states), wanted, test)
