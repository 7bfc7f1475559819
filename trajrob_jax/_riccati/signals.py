"""The worst-case signals of the LQ problem, from the cuts that prove its optimum.

The dual weights mix the cuts' signals so that every constraint is just met. Those of feasible cuts
start from the same state, so their weighted mean is a signal too. A separating signal starts from
rest and can be added at any size, here that of all the separating ones together. The result
illustrates the bound and starts `falsify`. No bound rests on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.types import TINY, Index, Matrix, Scalar, Vector
from .._family.family import Family
from .._ltv.sizes import place
from .._numerics.dense import pick, store, take_columns
from .cut import Observer, Query, RolloutStep, slope_of
from .mixture import Mixture, Replay, Show, fold_mixture


class Signals(NamedTuple):
    """Signals at the times `ts`. `de`, `dx` and `dd` are deviations from the nominal ones."""

    ts: Float[Array, " times"]
    w: Float[Array, "times n_w"]
    v: Float[Array, "times n_v"]
    de: Float[Array, "times n_e"]
    dx: Float[Array, "times n_x"]
    dd: Float[Array, "times n_d"]


def worst_signals(family: Family, mixture: Mixture, replay: Replay, count: int) -> Signals:
    """The mean of the feasible rollouts, plus the leading separating one at their joint size.

    The second part is what remains where the optimum is on the edge of the domain.
    """
    ts = jnp.linspace(family.t0, family.end, count)
    blank = jnp.zeros((count, family.n + 1 + family.n_u))

    def observe(samples: Matrix, step: RolloutStep) -> Matrix:
        def sample(i: Index, samples: Matrix) -> Matrix:
            return store(samples, i, step.point_at(pick(ts, i)).signals)

        first, last = (ts < step.start.t).sum(), (ts <= step.end + family.margin).sum()
        return lax.fori_loop(first, jnp.where(step.accepted, last, first), sample, samples)

    # The mean, the leading separating signal at unit energy, its energy, and that of them all.
    Totals = tuple[Matrix, Matrix, Scalar, Scalar]

    def visit(show: Show, query: Query, weight: Scalar, totals: Totals) -> Totals:
        mean, leading, largest, energy = totals
        feasible, _, seen = show(Observer(observe, blank))
        size = slope_of(family, seen.moments, seen.zeta, jnp.zeros(()))[1]
        own = jnp.where(feasible, 0.0, weight * size @ jnp.abs(query.multipliers))
        leading = jnp.where(own > largest, seen.total * jnp.sqrt(weight / own), leading)
        return (
            mean + feasible * weight * seen.total,
            leading,
            jnp.maximum(own, largest),
            energy + own,
        )

    mean, leading, _, energy = fold_mixture(
        mixture, replay, visit, (blank, blank, jnp.zeros(()), jnp.zeros(()))
    )
    return _in_plant_terms(family, ts, mean + jnp.sqrt(energy + TINY) * leading)


def _in_plant_terms(family: Family, ts: Vector, samples: Matrix) -> Signals:
    """From samples of (ξ, u) to the plant's own signals."""
    sizes, n = family.plant.sizes, family.n
    ones, inputs = jnp.ones((len(ts), 1)), samples[:, n + 1 :] * family.input_gains
    wanted = range(sizes.x + 1, sizes.x + 1 + sizes.w + sizes.d)
    places = [1 + family.inputs.index(c) if c in family.inputs else -1 for c in wanted]
    given = take_columns(jnp.concatenate([family.forcing * ones, inputs], axis=1), [0, *places])
    columns = jnp.concatenate([samples[:, : sizes.x], given], axis=1)
    outputs = jax.vmap(jnp.matmul)(family.plant.table(ts), columns)
    (v, w), (e, d) = place(sizes, "Dvw"), place(sizes, "Ded")
    return Signals(
        ts, columns[:, w], outputs[:, v], outputs[:, e], columns[:, : sizes.x], columns[:, d]
    )
