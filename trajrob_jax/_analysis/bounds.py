"""The questions whose answer is a `Solution`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Scalar, Vector
from .._lq.problem import L2, Focus, Metric, Question, Terminal, pose
from .._model.linearize import as_ltv, sizes_of
from .._model.ltv import LTV, Plant
from .._model.model import Model
from .._search.methods import Method
from .._uncertainty.block import Uncertainty
from .solution import Solution
from .solve import Extras, Problem, as_method, solve


def worst_case(
    system: Model | LTV,
    uncertainty: Uncertainty,
    *,
    metric: Metric = L2(),
    disturbance: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    signals: int | None = None,
    sensitivity: bool = False,
    history: bool = False,
) -> Solution:
    """Bound how far the output e of the linearised system can stray from its nominal value.

    Args:
        system: A `Model`, which is linearised first, or an `LTV`.
        uncertainty: A block, or a list of blocks along the diagonal of Δ in the order of v
            and w. `[]` is none.
        metric: `L2()` or `Terminal()`.
        disturbance: Also cover every input with ‖d − d̄‖₂ ≤ `disturbance`.
        initial: Also cover δx(t0) = `initial`·z for all ‖z‖ ≤ 1. A scalar is a radius.
        segments: Let multipliers differ on this many equal pieces of the horizon, as far as
            each block allows. More are tighter and slower.
        method: The search. `None` is the fastest, `CuttingPlane()`.
        rtol: How close to the optimum the bound must be proven to be.
        signals: Also return the worst-case signals, at this many evenly spaced times.
        sensitivity: Also return each block's part of the bound.
        history: Also return the path of the search.

    Returns:
        A `Solution`. Its bound has a derivative in everything continuous above; that is zero
        where the bound is zero or `inf`.
    """
    question = pose(
        *sizes_of(system), uncertainty,
        metric=metric, disturbance=disturbance, initial=initial, segments=segments,
    )  # fmt: skip
    return _answer(system, question, method, rtol, _as_extras(signals, sensitivity, history))


def induced_gain(
    system: Model | LTV,
    uncertainty: Uncertainty = (),
    *,
    metric: Metric = L2(),
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    signals: int | None = None,
    sensitivity: bool = False,
    history: bool = False,
) -> Solution:
    """Bound the worst-case gain from ‖δd‖₂ to the metric of δe, with v̄ = 0.

    The arguments are those of `worst_case`. The last multiplier is the square of the gain.
    """
    question = pose(
        *sizes_of(system),
        uncertainty,
        metric=metric,
        disturbance=1.0,
        segments=segments,
        forced=False,
    )
    return _answer(system, question, method, rtol, _as_extras(signals, sensitivity, history))


def tube(
    system: Model | LTV,
    uncertainty: Uncertainty,
    ts: ArrayLike,
    *,
    disturbance: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
) -> Solution:
    """Bound each output at each of the times `ts`: |δe_j(ts[k])| ≤ `bound[k, j]`.

    Each entry is a terminal problem on [t0, ts[k]] with its own multipliers, result and gap.
    Nothing is claimed between the times. The other arguments are those of `worst_case`.
    """
    question = pose(
        *sizes_of(system), uncertainty,
        metric=Terminal(), disturbance=disturbance, initial=initial, segments=segments,
    )  # fmt: skip
    if any(block._layout.holds == "horizon" for block in question.blocks):
        raise ValueError(
            "A tube would be unsound with an `IQC` that holds only over the whole horizon: it "
            'says nothing about [t0, t]. If it holds there too, pass `holds="prefix"`.'
        )
    times, tolerance = checks.as_times("ts", ts, minimum=1), checks.as_rtol(rtol)
    if not checks.is_traced((system.t0, system.t1)):
        t0, t1 = float(system.t0), float(system.t1)
        slack = 1e-12 * (t1 - t0)
        expected = f"within the horizon [{t0:g}, {t1:g}]"
        checks.require("ts", times, lambda t: (t >= t0 - slack) & (t <= t1 + slack), expected)
    return _tube(as_ltv(system, tolerance)._plant, question, times, as_method(method), tolerance)


def _as_extras(signals: int | None, sensitivity: bool, history: bool) -> Extras:
    if signals is not None:
        signals = checks.as_count("signals", signals, minimum=2)
        checks.require_within("samples in `signals`", signals, checks.MAX_SAMPLES)
    return Extras(signals, bool(sensitivity), bool(history))


def _answer(
    system: Model | LTV, question: Question, method: Method | None, rtol: ArrayLike, extras: Extras
) -> Solution:
    tolerance, search = checks.as_rtol(rtol), as_method(method)
    plant = as_ltv(system, tolerance)._plant
    factors = jnp.ones(len(question.blocks)) if extras.sensitivity else None
    solution = solve(extras, Problem(plant, question, factors=factors), search, tolerance)
    return dataclasses.replace(solution, _question=dataclasses.replace(question, blocks=()))


@eqx.filter_jit
def _tube(plant: Plant, question: Question, ts: Vector, method: Method, rtol: Scalar) -> Solution:
    t0, t1 = plant.table.ts[0], plant.table.ts[-1]
    nearest = jnp.clip(ts, t0, t1)
    ts += jax.lax.stop_gradient(
        jnp.where(jnp.abs(nearest - ts) <= 1e-12 * (t1 - t0), nearest - ts, 0.0)
    )

    # Under reverse mode, solve each entry again instead of keeping a gradient for each.
    @jax.checkpoint
    def entry(focus: Focus) -> Solution:
        return solve(Extras(), Problem(plant, question, focus), method, rtol)

    outputs = plant.sizes.e
    focuses = Focus(jnp.repeat(ts, outputs), jnp.tile(np.eye(outputs), (len(ts), 1)))
    flat = jax.lax.map(entry, focuses)
    return jax.tree.map(lambda x: x.reshape(len(ts), outputs, *x.shape[1:]), flat)
