"""The linearisation of a model in discrete time."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.results import Code, first_code
from .._base.types import Flag, Index, Matrix, Vector
from .._compiler.kernel import differentiable
from .._compiler.members import per_member, with_derivative
from .._ltv.ltv import LTV
from .._ltv.plant import Fault, make_plant
from .._ltv.sizes import first_nonfinite
from .._model.reading import Reading
from .._numerics.dense import pick
from .._numerics.piecewise import Piecewise
from .._ode.crossings import scatter
from .._ode.trajectory import BLOWN_UP
from .._program.run import Switches
from .fragility import with_findings
from .nominal import table_at
from .sides import Finding, compare, first_findings, may_be_tied, movable, reach_of


def _unroll(model: Reading) -> list[Array]:
    """The table, e and x at k = 0 … steps."""

    def step(x: Vector, k: Array) -> tuple[Vector, list[Array]]:
        table, e, following = table_at(model, k, x, None)
        return following, [table, e, x]

    assert model.steps is not None
    table, e, x = lax.scan(jax.checkpoint(step), model.x0, jnp.arange(model.steps + 1.0))[1]
    # The state after the last step is beyond the horizon.
    return [table.at[-1, : model.sizes.x].set(0.0), e, x]


@differentiable
def linearize_discrete(model: Reading) -> LTV:
    frozen = lax.stop_gradient(model)
    table, e, x = per_member(lambda: _unroll(frozen))
    lost = ~((jnp.abs(x) < BLOWN_UP).all(1) & jnp.isfinite(e).all(1))
    broken = lost | ~jnp.isfinite(table).all((1, 2))
    k = jnp.argmax(broken)
    code = first_code(
        (~model.is_valid(), Code.invalid_input),
        (lost[k] | lost[jnp.minimum(k + 1, len(lost) - 1)] & broken[k], Code.trajectory_diverged),
        (broken[k], Code.nonfinite_jacobian),
        default=Code.successful,
    )
    fault = Fault.none()._replace(
        code=code,
        time=jnp.where(broken[k], k, jnp.nan),
        matrix=first_nonfinite(~jnp.isfinite(table[k]), model.sizes),
    )
    ts, count = jnp.arange(len(x) + 1.0), jnp.asarray(len(x), int)
    moving = with_derivative(_unroll, [table, e, x], model, code == Code.successful)
    matrices, output, state = (Piecewise(ts, values[:, None], count) for values in moving)
    plant = make_plant(matrices, jnp.zeros_like(table), fault, model.sizes, discrete=True)
    if model.n_modes:
        levels, nothing = movable(plant.magnitude, model.sizes), Finding.none()
        ties = per_member(lambda: _find_ties(frozen, x, levels))
        plant = with_findings(
            plant, levels, [ties], first=nothing, by_disturbance=nothing, ends=[nothing] * 2
        )
    return LTV(plant, state, output)


def _find_ties(model: Reading, states: Matrix, levels: Array) -> Finding:
    """The first step at which the nominal sits on a switch."""
    peak = jnp.abs(states).max(0)

    def evaluate(k: Index, point: Vector, *held: Vector | None) -> tuple[Vector, Switches]:
        outputs, switches = model.evaluate(k.astype(float), point, *held)
        return jnp.concatenate(outputs[:3]), switches

    def at(k: Index) -> tuple[Vector, Switches, Vector]:
        point = model.point(pick(states, k))
        (_, v, _, d), switches = model.evaluate(k.astype(float), point)
        return point, switches, reach_of(model.sizes, 0 * peak, peak, jnp.append(v, d)) / 10

    def wanted(k: Index) -> Flag:
        point, here, reach = at(k)
        moved = evaluate(k, point + reach * scatter(len(point), k), here.modes)[1].slack
        return may_be_tied(here, moved)

    def test(k: Index, level: Index) -> Finding:
        point, switches, reach = at(k)
        both = partial(
            compare, partial(evaluate, k), point, switches.modes, reach * pick(levels, level)
        )
        return Finding.first_of(lax.map(both, 2 * k + jnp.arange(2)), k, model.sources)

    return first_findings(len(states), wanted, test)
