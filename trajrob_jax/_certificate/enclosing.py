"""The remainder of a model's flow, and of each of its events, over a region about the nominal.

Where a block bounds w by v at each instant, that is found here too, from the enclosure of v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base import checks
from .._base.types import Vector
from .._enclosure.cases import Cases
from .._enclosure.forms import CENTRE, Form, Value, pad_to
from .._enclosure.interpreter import enclose
from .._enclosure.interval import times
from .._enclosure.sectors import SLOPES, Sectors
from .._family.family import Family
from .._model.traced import TracedModel
from .._numerics.dense import solve_general
from .._question.problem import Question
from .inputs import PeakGains, disturbance_bounds
from .remainder import Enclosed, Passage, Region, over_all_cases


def _places(family: Family) -> np.ndarray:
    """Of the inputs of z, in (w, δd)."""
    return np.array(
        [column - family.plant.sizes.x - 1 for column in family.inputs if column >= 0], int
    )


def _bounds_on_w(
    model: TracedModel,
    gains: PeakGains,
    found: Enclosed,
    bounds: Vector,
    places: np.ndarray,
    past: Vector,
) -> tuple[Vector, Vector]:
    """And on v. A loop from w to v whose gain is below one has no solution beyond these."""
    n_x, n_w, _, n_v, _ = model.sizes
    own = np.s_[n_x : n_x + n_v]
    nominal = found.linear.size[own, : SLOPES - CENTRE].sum(1)
    moves = found.slopes.size[own] + found.remainder.total[own]
    is_solved = np.pad(np.pad(gains.holds, (0, model.sizes.d))[places], (n_x, 1)) & jnp.isinf(
        bounds
    )
    size = nominal + times(moves, jnp.where(is_solved, 0.0, bounds)).sum(1)
    size = jnp.where(jnp.isnan(size), jnp.inf, size)
    if not model.v_reads_w:
        return gains.bound(size, past), size
    through = (
        jnp.where(is_solved, moves, 0.0)[:, n_x:-1] @ np.eye(n_w + model.sizes.d)[places, :n_w]
    )
    size = jnp.where(jnp.isfinite(through).all(1), size, jnp.inf)
    through, w = jnp.where(jnp.isfinite(through), through, 0.0), gains.bound(size, past)
    sides = jnp.stack([jnp.where(jnp.isinf(w), 0.0, w), 1.0 * jnp.isinf(w), jnp.ones(n_w)], 1)
    w, unbounded, test = solve_general(jnp.eye(n_w) - gains.gains @ through, sides).T
    w = jnp.where((test > 0).all() & (unbounded == 0), w, jnp.inf)
    return w, size + times(through, w).sum(1)


class Flow(NamedTuple):
    found: Enclosed
    # On each entry of z, and on |v|.
    bounds: Vector
    v: Vector
    # Whether v, and e, have a remainder at all.
    curved: tuple[bool, bool]


def of_flow(
    model: TracedModel,
    family: Family,
    question: Question,
    at: Passage,
    region: Region,
    past: Vector,
) -> Flow:
    """Where w is bounded by v, each pass finds bounds on more of it for the next."""
    (n_x, n_w, _, n_v, _), places = model.sizes, _places(family)
    curved: list[bool] = []
    gains, is_active = (
        PeakGains.of(model, question),
        family.input_gains[np.array(family.inputs, int) >= 0] > 0,
    )

    def work(ar: Sectors, cases: Cases, x: Form) -> list[Form]:
        slopes = np.zeros((n_w + checks.MAX_CHANNELS, len(ar.bounds)))
        slopes[places, n_x + np.arange(len(places))] = 1.0

        def input_of(rows: np.ndarray, length: int) -> Value:
            if not rows.any():
                return jnp.zeros(length)
            return ar.variable(ar.form(np.zeros(len(rows))), rows).map(lambda x: pad_to(x, length))

        time = at.middle if model.steps else ar.time(at.middle, at.half, at.inside)
        w, d = (
            input_of(slopes[:n_w], n_w),
            input_of(slopes[n_w:][: model.sizes.d], checks.MAX_CHANNELS),
        )
        outputs = enclose(model.flow, ar, cases, time, x, w, d)[:3]
        curved[:] = [u.rows.shape[-1] > ar.affine_size for u in outputs[1:]]
        return outputs

    def one_pass(w: Vector, _: None) -> tuple[Vector, tuple[Enclosed, Vector, Vector]]:
        inputs = jnp.where(
            is_active, jnp.append(w, disturbance_bounds(model, question))[places], 0.0
        )
        found = over_all_cases(at, region, inputs, 0, work)
        bounds, v = jnp.concatenate([region.box, inputs, np.ones(1)]), jnp.full(n_v, jnp.inf)
        if gains.holds.any():
            own, v = _bounds_on_w(model, gains, found, bounds, places, past)
            w = jnp.minimum(w, own)
        return w, (found, bounds, v)

    unknown = jnp.full(n_w, jnp.inf)
    if gains.holds.any():
        passes = 1 + (len(question.blocks) if model.v_reads_w else 1)
        each = lax.scan(one_pass, unknown, length=passes)[1]
        found, bounds, v = jax.tree.map(lambda x: x[-1], each)
        rows, taken = each[0].asked
        found = found._replace(asked=(rows.reshape(-1, n_x), taken.ravel()))
    else:
        found, bounds, v = one_pass(unknown, None)[1]
    # The error of v̄ is a remainder too, and a filter may pass nothing else of a large v̄.
    return Flow(found, bounds, v, (curved[0] or family.n > n_x, curved[1]))


def columns_for(family: Family, has_inputs: bool) -> list[int]:
    """From z = (δx, inputs, 1) to the family's (ξ, 1, u)."""
    n_x, active = family.plant.sizes.x, np.array(family.inputs if has_inputs else (), int) >= 0
    inputs = np.where(active, n_x + np.cumsum(active) - 1, -1)
    return [*range(n_x), *[-1] * (family.n - n_x), n_x + int(active.sum()), *inputs]


def of_event(model: TracedModel, index: int, at: Passage, region: Region) -> Enclosed:
    """With v and e as zeros."""

    def work(ar: Sectors, cases: Cases, x: Form) -> list[Form]:
        (new,) = enclose(model.events[index].update, ar, cases, at.middle, x)
        return [new, ar.form(np.zeros(model.sizes.v + model.sizes.e))]

    return over_all_cases(at, region, jnp.zeros(0), 1 + index, work)
