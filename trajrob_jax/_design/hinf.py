"""Finite-horizon H∞ synthesis, by state or output feedback, and its robust form.

For fixed multipliers, the central controller exists at every level of gain above the least. So that
level is bisected. With uncertainty, design and analysis alternate, as in D-K iteration: the
multipliers that prove the last closed loop's gain weigh the next design. That need not reach the
best controller. But the gain that is reported is always that of `induced_gain` on the closed loop
itself.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._analysis.bounds import induced_gain
from .._analysis.solution import Solution, rounded_up
from .._analysis.solve import Problem, set_up, unknown_start
from .._base import checks
from .._base.results import RESULTS, Status, advice, as_result, statuses_of
from .._family.family import Family
from .._family.lowering import default_poles
from .._linearize.linearize import System, as_ltv, sizes_of
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._ltv.sizes import require_table_within_limit
from .._question.block import Block, Uncertainty
from .._question.problem import L2, Metric, Weighted, pose
from .controller import Controller
from .game import Ports
from .levels import Design, Designer
from .riccati_flow import Room
from .synthesis_inputs import as_ports, as_weights, require_assumptions

# The alternation ends sooner, once a round gains less than `rtol`.
_MOST_ROUNDS = 10
# Multipliers this small beside their guess leave the uncertainty out of a design.
_NOMINAL_SHARE = 1e-14
# Without multipliers from an analysis, the guess is tried at these powers of ten, nearest first.
_GUESS_POWERS = np.array([0, 1, -1, 2, -2, 4, -4, 6, -6, -9])
# Intervals for a closed loop, beyond those that the stops of the plant and of the gain force.
_SPARE_INTERVALS = 1024
_NOT_THE_LEAST = (
    "A finite gain holds, but is not shown to be within `rtol` of the least. Ask for a looser "
    "`rtol`."
)


class Synthesis(eqx.Module):
    """A controller, and what is proved of it.

    Attributes:
        gain: The bound of `induced_gain` for `closed_loop`, under the uncertainty.
        controller: A `Controller`.
        closed_loop: An `LTV` without the controls and the measurements. Its state is the
            system's, then the controller's.
        result: That of the analysis which gave `gain`. Without uncertainty it is `successful`
            only if no controller is better by more than `rtol`.
        history: The best `gain` so far, for each controller that was analysed.
    """

    gain: Float[Array, ""]
    controller: Controller
    closed_loop: LTV
    result: RESULTS
    history: Float[Array, " rounds"]

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return "Synthesis(traced)"
        status = int(statuses_of(self.result))
        lines = [
            f"gain    {rounded_up(float(self.gain))} (at first {self.history[0]:.6g})",
            f"states  {self.controller.n_states}",
            f"result  {Status(status).name}",
        ]
        lines.append(_NOT_THE_LEAST if status == Status.tolerance_not_met else advice(status))
        return "\n  ".join(["Synthesis (for the linearised model)", *lines]).rstrip()


def hinf(
    system: System,
    n_u: int,
    n_y: int | None = None,
    *,
    uncertainty: Uncertainty = (),
    metric: Metric = L2(),
    rtol: ArrayLike = 1e-3,
) -> Synthesis:
    """Find the controller with the least gain from the disturbances to the metric of the errors.

    With `uncertainty` it begins from the nominal design, and alternates between multipliers and
    controller. It is a Python loop, so it cannot run under `jit`, `vmap` or `grad`.

    Args:
        system: The open loop: a `Model`, a `DiscreteModel` or an `LTV`.
        n_u: The last `n_u` entries of d are the controls. The others are disturbances and noise.
        n_y: The last `n_y` entries of e are measured. `None` is state feedback.
        uncertainty: As for `worst_case`.
        metric: On the entries of e that are not measurements.
        rtol: How close to the least gain to go, for given multipliers.

    Raises:
        ValueError: A control costs nothing, or a measurement has no noise.
        RuntimeError: The Riccati equations could not be followed at any gain.
    """
    sizes, stiff = sizes_of(system)
    ports, tolerance = as_ports(sizes, n_u, n_y), checks.as_rtol(rtol)
    if checks.is_traced((system, uncertainty, metric, tolerance)):
        raise TypeError("`hinf` needs concrete values: call it outside `jit`, `vmap` and `grad`.")
    weights = as_weights(metric, sizes.e, n_y or 0)
    whole = Weighted(*np.pad(weights, ((0, 0), (0, n_y or 0))))
    question = pose(sizes, stiff, uncertainty, metric=whole, disturbance=1.0, forced=False)
    plant, given = as_ltv(system)._plant, question.blocks
    counts = [block._layout.m for block in given]
    has_nominal = require_assumptions(plant, ports, weights, uncertain=any(counts))
    # Multipliers carry over from a closed loop only behind the same filters.
    blocks = tuple(_with_poles(block, plant) for block in given)
    problem = Problem(plant, dataclasses.replace(question, blocks=blocks))
    family, setup = set_up(problem, unknown_start(problem))
    designer, guess = _designer(family, ports, float(tolerance)), np.asarray(setup.guess)
    analysed: list[tuple[Design, Solution]] = []

    def analyse(design: Design) -> Solution:
        options: dict[str, Any] = {"metric": Weighted(*weights), "rtol": tolerance / 4}
        found = induced_gain(LTV(design.loop, None, None), given, **options)
        can_stiffen = not design.loop.stiff and design.loop.sizes.x <= checks.MAX_STIFF_STATES
        if found.result == RESULTS.integration_failed and can_stiffen:
            return analyse(design._replace(loop=dataclasses.replace(design.loop, stiff=True)))
        analysed.append((design, found))
        same = all(a is b for a, b in zip(given, blocks, strict=True))
        return found if same else induced_gain(LTV(design.loop, None, None), blocks, **options)

    level, latest = float(np.sqrt(guess[-1])), None
    if has_nominal:
        gains = np.asarray(family.input_gains) * (np.arange(family.n_u) >= family.n_u - sizes.d)
        certain = dataclasses.replace(family, input_gains=jnp.asarray(gains))
        nominal = dataclasses.replace(designer, family=certain)
        if design := nominal.first(_NOMINAL_SHARE * guess, level):
            latest, level, designer.room = analyse(design), design.level, nominal.room
    for _ in range(_MOST_ROUNDS if any(counts) else 0):
        before = np.inf if latest is None else float(latest.bound)
        design = None
        if latest is not None and np.isfinite(before):
            design = designer.first(np.asarray(latest.multipliers), before * (1 + designer.rtol))
        if design is None:
            tries = (designer.first(factor * guess, level) for factor in 10.0**_GUESS_POWERS)
            design = next(filter(None, tries), None)
        if design is None:
            break
        latest = analyse(designer.rescaled(design, counts))
        if not latest.bound < before * (1 - designer.rtol):
            break
    return _best_of(analysed, ports, np.inf if any(counts) else float(tolerance))


def _with_poles(block: Block, plant: Plant) -> Block:
    """The block, with the plant's default poles written in if it has left them open."""
    if getattr(block, "poles", ()) is not None:
        return block
    return eqx.tree_at(lambda b: b.poles, block, default_poles(plant), is_leaf=lambda x: x is None)


def _designer(family: Family, ports: Ports, rtol: float) -> Designer:
    plant = family.plant
    stops = len(np.unique(np.asarray(plant.span_start)[: int(plant.table.count)]))
    intervals = 1 << (2 * stops + _SPARE_INTERVALS).bit_length()
    closed = plant.sizes._replace(x=plant.sizes.x + family.n * (ports.n_y is not None))
    closed.require_within_limits(plant.stiff)
    require_table_within_limit(closed, 8 * intervals)
    return Designer(family, ports, Room(intervals, plant.stiff), rtol)


def _best_of(analysed: list[tuple[Design, Solution]], ports: Ports, rtol: float) -> Synthesis:
    if not analysed:
        raise RuntimeError(
            "`hinf` found no controller: its Riccati equations could not be followed at any gain. "
            "Make the uncertainty smaller, or the noise and the cost of the controls larger."
        )
    bounds = np.array([solution.bound for _, solution in analysed])
    design, solution = analysed[int(np.argmin(bounds))]
    result = solution.result
    least = design.refuted * (1 + rtol) if design.refuted else design.negligible
    if result == RESULTS.successful and np.isfinite(rtol) and solution.bound > least:
        result = as_result(jnp.asarray(int(Status.tolerance_not_met)))
    controller = Controller._of(design.controller, design.loop, ports.n_u)
    history = jnp.asarray(np.minimum.accumulate(bounds))
    return Synthesis(solution.bound, controller, LTV(design.loop, None, None), result, history)
