"""Finite-horizon H∞ synthesis, by state or output feedback, and its robust form.

For fixed multipliers, the central controller exists at every level of gain above the least. So that
level is bisected. With uncertainty, design and analysis alternate, as in D-K iteration: the
multipliers that prove the last closed loop's gain weigh the next design. That need not reach the
best controller. But the gain that is reported is always that of `induced_gain` on the closed loop
itself.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._analysis.bounds import induced_gain
from .._analysis.solution import Solution, rounded_up
from .._analysis.solve import Problem, set_up, unknown_start
from .._base import checks
from .._base.results import RESULTS, Status, advice, statuses_of
from .._base.types import Vector
from .._family.family import Family
from .._family.lowering import default_poles
from .._linearize.linearize import System, as_ltv, sizes_of
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._ltv.sizes import require_table_within_limit
from .._numerics.piecewise import Piecewise
from .._question.block import Block, Uncertainty
from .._question.problem import L2, Metric, Weighted, pose
from .central import Ports, central
from .synthesis_inputs import as_ports, as_weights, require_assumptions

# The alternation ends sooner, once a round gains less than `rtol`.
_MOST_ROUNDS = 10
# The gain is sought within this factor of its first guess.
_RANGE = 1e12


# A level that fails is raised this many times across that range; one that works is lowered by a
# factor that is squared each time, up to the second.
_RAISES, _LONGEST_LEAP = 7, 1e3
# The compass search's ever finer factors on a block's multipliers, and the most moves by each.
_COMPASS_FACTORS, _COMPASS_MOVES = (4.0, 2.0, 1.4, 1.15, 1.05), 8
# Multipliers this small beside their guess leave the uncertainty out of a design.
_NOMINAL_SHARE = 1e-14
# Without multipliers from an analysis, the guess is tried at these powers of ten, nearest first.
_GUESS_POWERS = np.array([0, 1, -1, 2, -2, 4, -4, 6, -6, -9])
# Intervals for a closed loop, beyond those that the stops of the plant and of the gain force.
_SPARE_INTERVALS = 1024


class Controller(eqx.Module):
    """A linear time-varying controller: ż = A·z + B·y and u = C·z + D·y, from z = 0.

    y is the measurement less its nominal value, or δx for state feedback, and u is added to the
    nominal control. It is a pytree: pass it to a `Model` in `args`.

    Attributes:
        n_states: The length of z; 0 for state feedback.
    """

    _table: Piecewise
    n_states: int = eqx.field(static=True)

    def __call__(self, t: ArrayLike, z: ArrayLike, y: ArrayLike) -> tuple[Vector, Vector]:
        """(ż, u)."""
        signals = jnp.append(jnp.asarray(z, float), y)
        if signals.shape != self._table.coefficients.shape[-1:] or jnp.size(z) != self.n_states:
            n_y = self._table.coefficients.shape[-1] - self.n_states
            raise ValueError(
                f"The controller takes z of length {self.n_states} and y of length {n_y}, got "
                f"shapes {jnp.shape(z)} and {jnp.shape(y)}."
            )
        both = self._table(t) @ signals
        return both[: self.n_states], both[self.n_states :]

    def matrices(self, t: ArrayLike) -> dict[str, Array]:
        """A, B, C and D at a time or an array of times."""
        table, first, last = self._table(t), slice(self.n_states), slice(self.n_states, None)
        places = (first, first), (first, last), (last, first), (last, last)
        return {name: table[..., *place] for name, place in zip("ABCD", places, strict=True)}


class Synthesis(eqx.Module):
    """A controller, and what is proved of it.

    Attributes:
        gain: The bound of `induced_gain` for `closed_loop`, under the uncertainty.
        controller: A `Controller`.
        closed_loop: An `LTV` without the controls and the measurements. Its state is the
            system's, then the controller's.
        result: That of the analysis which gave `gain`.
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
        return "\n  ".join(
            ["Synthesis (for the linearised model)", *lines, advice(status)]
        ).rstrip()


class _Design(NamedTuple):
    # What the synthesis aimed at.
    level: float
    multipliers: np.ndarray
    controller: Piecewise
    loop: Plant


class _Designer(NamedTuple):
    family: Family
    ports: Ports
    intervals: int
    rtol: float

    def at(self, multipliers: np.ndarray, level: float) -> _Design | None:
        """The central controller, or `None` if there is none at this level."""
        arrays = jax.device_put((multipliers, np.float64(level)))
        status, controller, loop = central(
            self.family, arrays[0], arrays[1], self.ports, self.intervals
        )
        return (
            _Design(level, multipliers, controller, loop) if status == Status.successful else None
        )

    def lowest(self, best: _Design, leap: float) -> _Design:
        """Bisect the level, from a design that works, in leaps that grow until one fails."""
        low, floor = 0.0, best.level / _RANGE
        while best.level > max(low * (1 + self.rtol / 2), floor):
            level = np.sqrt(low * best.level) if low else best.level / leap
            found, leap = self.at(best.multipliers, level), min(leap**2, _LONGEST_LEAP)
            best, low = (best, level) if found is None else (found, low)
        # At the very limit the controller's gains have no bound.
        return self.at(best.multipliers, best.level * (1 + self.rtol / 2)) or best

    def first(self, multipliers: np.ndarray, level: float) -> _Design | None:
        """The best design for these multipliers, from a guess at its level."""
        tries = (
            self.at(multipliers, level * factor) for factor in np.geomspace(1, _RANGE, _RAISES)
        )
        found = next(filter(None, tries), None)
        return None if found is None else self.lowest(found, leap=2.0)

    def rescaled(self, best: _Design, counts: list[int]) -> _Design:
        """A compass search on the scale of each block's multipliers.

        A central controller makes the multipliers that it was designed for look the best, so
        alternation by itself would hardly move them.
        """
        block = np.repeat(np.arange(len(counts) + 1), [*counts, 1])
        for factor in _COMPASS_FACTORS:
            for index in np.flatnonzero(counts):
                for change in (factor, 1 / factor):
                    for _ in range(_COMPASS_MOVES):
                        moved = best.multipliers * np.where(block == index, change, 1.0)
                        # A move must gain more than the bisection's own tolerance.
                        if (found := self.at(moved, best.level * (1 - 1.5 * self.rtol))) is None:
                            break
                        best = self.lowest(found, 1 + 4 * self.rtol)
        return best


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
        system: The open loop, in continuous time: a `Model` or an `LTV`.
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
    analysed: list[tuple[_Design, Solution]] = []

    def analyse(design: _Design) -> Solution:
        loop = LTV(design.loop, None, None)
        options: dict[str, Any] = {"metric": Weighted(*weights), "rtol": rtol}
        analysed.append((design, induced_gain(loop, given, **options)))
        same = all(a is b for a, b in zip(given, blocks, strict=True))
        return analysed[-1][1] if same else induced_gain(loop, blocks, **options)

    level, latest = float(np.sqrt(guess[-1])), None
    if has_nominal:
        gains = np.asarray(family.input_gains) * (np.arange(family.n_u) >= family.n_u - sizes.d)
        nominal = designer._replace(
            family=dataclasses.replace(family, input_gains=jnp.asarray(gains))
        )
        if design := nominal.first(_NOMINAL_SHARE * guess, level):
            latest, level = analyse(design), design.level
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
    return _best_of(analysed, ports)


def _with_poles(block: Block, plant: Plant) -> Block:
    """The block, with the plant's default poles written in if it has left them open."""
    if getattr(block, "poles", ()) is not None:
        return block
    return eqx.tree_at(lambda b: b.poles, block, default_poles(plant), is_leaf=lambda x: x is None)


def _designer(family: Family, ports: Ports, rtol: float) -> _Designer:
    plant = family.plant
    stops = len(np.unique(np.asarray(plant.span_start)[: int(plant.table.count)]))
    intervals = 1 << (2 * stops + _SPARE_INTERVALS).bit_length()
    closed = plant.sizes._replace(x=plant.sizes.x + family.n * (ports.n_y is not None))
    closed.require_within_limits(plant.stiff)
    require_table_within_limit(closed, 8 * intervals)
    return _Designer(family, ports, intervals, rtol)


def _best_of(analysed: list[tuple[_Design, Solution]], ports: Ports) -> Synthesis:
    if not analysed:
        raise RuntimeError(
            "`hinf` found no controller: its Riccati equations could not be followed at any gain. "
            "Make the uncertainty smaller, make the noise and the cost of the controls larger, or "
            "pass `stiff=True` to `Model` or `LTV.from_samples`."
        )
    bounds = np.array([solution.bound for _, solution in analysed])
    design, solution = analysed[int(np.argmin(bounds))]
    controller = Controller(design.controller, design.controller.coefficients.shape[2] - ports.n_u)
    history = jnp.asarray(np.minimum.accumulate(bounds))
    return Synthesis(
        solution.bound, controller, LTV(design.loop, None, None), solution.result, history
    )
