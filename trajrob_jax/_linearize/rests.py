"""Where a nominal rests on a guard, touches one, or starts or ends on one."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.results import Status, first_status
from .._base.types import Flag, Index, Scalar, Vector
from .._model.traced import TracedModel
from .._numerics.dense import pick, select
from .._ode.trajectory import Trajectory
from .._program.run import Switches, count_modes
from .sides import Finding, compare, first_findings, reach_of


def find_rests(
    model: TracedModel,
    path: Trajectory,
    state_at: Callable[[Scalar], Vector],
    peak: Vector,
    movable: Array,
) -> tuple[Finding, Finding, Finding]:
    """The findings for each level of `movable`; and those at t0 and t1, where only jumps count."""
    ts, span, own = path.solution.ts, model.span, count_modes(model.flow)
    error = path.error if len(path.error) == len(peak) else 0 * peak

    def look(times: Vector, rests: Flag, level: Index, seed: Index) -> Finding:
        def at(row: tuple[Scalar, Index]) -> Array:
            t, modes = row[0], path.log.modes_at(row[0])

            def evaluate(point: Vector, *held: Vector | None) -> tuple[Vector, Switches]:
                outputs, switches = model.evaluate(t, point, *held)
                # To a `When`, a change of side is itself a jump.
                return jnp.concatenate([*outputs[:3], switches.modes[own:]]), switches

            point = model.point(state_at(t))
            _, v, _, d = model.evaluate(t, point, modes)[0]
            reach = reach_of(model.sizes, error, peak, jnp.append(v, d)) * pick(movable, level)
            return compare(evaluate, point, modes, reach, row[1])  # type: ignore[return-value]

        jumps, kinks, guards = lax.map(at, (times, 2 * seed + np.arange(2)))
        # At two times, so that a guard that is merely being crossed at one does not count.
        fails = jnp.where(rests, (jumps | kinks).all(), jumps.any())
        status = first_status(
            (~fails, Status.successful), (rests, Status.not_differentiable), default=Status.grazing
        )
        return Finding.of(
            status, times[0], pick(model.sources, pick(guards, jnp.argmax(jumps | kinks)))
        )

    def wanted(k: Index) -> Flag:
        return (pick(path.near, k)[0] > 0) | jnp.isfinite(pick(path.near, k)[1])

    def test(item: Index, level: Index) -> Finding:
        """Items from the number of steps on are the two ends."""
        k, end = jnp.minimum(item, path.solution.count - 1), item - path.solution.count
        rests, touch = pick(path.near, k)
        thirds = pick(ts, k) + (pick(ts, k + 1) - pick(ts, k)) * np.array([1, 2]) / 3
        edge = jnp.where(end == 0, span.t0 + span.margin, span.t1 - span.margin)
        times, rests = select(
            end >= 0,
            (jnp.full(2, edge), jnp.array(False)),
            (jnp.where(rests > 0, thirds, touch), rests > 0),
        )
        return look(times, rests, level, item)

    count = path.solution.count

    def search(part: Index) -> Finding:
        def chosen(i: Index) -> Flag:
            return jnp.where(
                part == 0, (i < count) & wanted(jnp.minimum(i, count - 1)), i == count + part - 1
            )

        return first_findings(count + 2, chosen, test)

    found = lax.map(search, jnp.arange(3))
    return tuple(Finding(*(column[i] for column in found)) for i in range(3))  # type: ignore[return-value]
