"""A search of the uncertainty set for the largest deviation of the nonlinear model.

A bound says what cannot happen, and this finds what can. Each block offers a family of its own
members, with parameters. `ascent` climbs the deviation over those on a rough simulation, and the
best few are run again by `simulate`. What is reported is that run, so the true worst case is at
least as bad.
"""

import warnings
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._analysis.bounds import worst_case
from .._analysis.posing import pose_any
from .._analysis.solution import Solution, rounded_up
from .._base import checks
from .._base.names import by_name
from .._base.results import RESULTS, Status, statuses_of
from .._base.types import Signal, Vector
from .._compiler.kernel import compile_in_parallel
from .._linearize.linearize import Nonlinear, linearize
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Peak
from .._simulation.deltas import Delta
from .._simulation.simulate import Simulation, named, simulate
from .._uncertain.model import UncertainModel
from .iqc_members import require_searchable
from .search_space import SearchSpace, build_member

# The rough simulation is explicit on between these numbers of steps, which are rounded up so that
# like plants share a compilation. A plant that needs more gets the implicit ones.
_FEWEST_STEPS, _MOST_EXPLICIT_STEPS, _ROUNDED_TO, _IMPLICIT_STEPS = 512, 16384, 256, 4096
# Runge-Kutta is stable up to 2.78 of a pole's times in a step. Half of that leaves room for Δ.
_LONGEST_STEP = 1.3
_STEPS_PER_RADIAN = 4
# The times at which the poles are looked at.
_POLE_SAMPLES = 257
# A point of the grid within this share of the horizon of an event is that event.
_CLOSE = 1e-10
# A deviation exceeds the bound only by more than the error of the two.
_SLACK = 1e-6


class Falsification(eqx.Module):
    """The worst case that was found. The true one is at least as bad.

    Attributes:
        deviation: The metric of the nonlinear model's δe, from `simulate`.
        delta: The Δ that reaches it: a list of `trajrob_jax.delta` blocks, one for each block.
        disturbance: The disturbance that goes with it, a function of time; or `None`.
        initial: The offset of x0 that goes with it, or `None`.
        simulation: That run, with its signals.
        bound: The bound for the linearised model.
        exceeds_bound: Whether the deviation is larger than that bound.
        worst: For an `UncertainModel`, the value of each `Uncertain` in that run.
    """

    deviation: Float[Array, ""]
    delta: list[Delta]
    disturbance: Signal | None
    initial: Vector | None
    simulation: Simulation
    bound: Float[Array, ""]
    exceeds_bound: bool
    worst: dict[str, Array] = eqx.field(default_factory=dict)

    def __repr__(self) -> str:
        lines = [
            "Falsification",
            f"deviation  {float(self.deviation):.6g} (nonlinear model)",
            f"bound      {rounded_up(float(self.bound))} (linearised model)",
            *(f"{name:10} {np.asarray(value)}" for name, value in self.worst.items()),
        ]
        return "\n  ".join([*lines, _EXCEEDED] if self.exceeds_bound else lines)


_EXCEEDED = (
    "The nonlinear system exceeds the linearised bound. The linearisation does not describe "
    "deviations of this size, so do not rely on that bound for this uncertainty."
)


def falsify(
    model: Nonlinear | UncertainModel,
    uncertainty: Uncertainty | None = None,
    *,
    key: PRNGKeyArray,
    metric: Metric = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    starts: int = 2,
    steps: int = 60,
    knots: int = 513,
    progress: bool | None = None,
) -> Falsification:
    """Search for the causal Δ in the set that makes the nonlinear model stray the most.

    It climbs the gradient from the LQ worst case, from the two extreme constant gains and
    from random points. Then it gives each `NormBounded` block memory, and climbs again. It
    warns if it finds more than the linearised bound. It sizes its grid from the plant, so it
    cannot run under `jit` or `vmap`.

    Args:
        model: The nonlinear system.
        uncertainty: As for `worst_case`; so are `metric`, `disturbance` and `initial`.
        key: A random key, such as `jax.random.key(0)`.
        starts: The number of random starts.
        steps: The number of gradient steps. All but the best two starts stop after a third.
            The search with memory takes up to three times as many.
        knots: The number of knots of a time-varying gain or a disturbance.
        progress: Show a progress bar. By default, on a terminal and in a notebook.
    """
    if not isinstance(model, Nonlinear | UncertainModel):
        raise TypeError(f"`falsify` needs the nonlinear `Model`, got {type(model).__name__}.")
    if isinstance(metric, Peak):
        raise TypeError(
            "`falsify` takes no `Peak`. Use `Terminal()` on a horizon that ends at its `time`."
        )
    options: dict[str, Any] = {"metric": metric, "disturbance": disturbance, "initial": initial}
    posed, given = pose_any(model, uncertainty, **options), model
    posed.require_no_noise("`falsify`")
    model, question = cast(Nonlinear, posed.system), posed.question
    if checks.is_traced((model, question, key)):
        raise TypeError(
            "`falsify` needs concrete values: call it outside `jit`, `vmap` and `grad`."
        )
    for block in question.blocks:
        require_searchable(block)
    starts, steps = checks.as_count("starts", starts, 0), checks.as_count("steps", steps)
    traced_model = model._read()
    knots = traced_model.steps + 1 if traced_model.steps else checks.as_count("knots", knots, 2)

    checks.require_within("`knots`", knots, checks.MAX_SAMPLES + 1)

    def analyse(model: Nonlinear) -> tuple[LTV, Solution]:
        ltv = linearize(model)
        system = ltv if posed.directory is None else given
        return ltv, worst_case(system, uncertainty, signals=knots, probe=False, **options)

    ltv, solution = compile_in_parallel(analyse, model)
    if ltv.result != RESULTS.successful:
        raise ValueError(
            f"`falsify` needs a nominal trajectory that can be linearised.\n{solution}"
        )
    from .ascent import climb  # Its optimisers are slow to import.

    space = SearchSpace(traced_model, question, solution.signals, *rough_grid(traced_model, ltv))

    def replay(params: Any) -> tuple[Any, Simulation]:
        found = build_member(space, params)
        return found, simulate(model, found[0], disturbance=found[1], initial=found[2])

    runs = climb(space, key, starts, steps, progress, replay)
    weights = np.stack([question.running, question.terminal])
    values = [
        jnp.sqrt(jnp.sum(jnp.where(weights > 0, weights * run._squares, 0.0))) for _, run in runs
    ]
    # A run that could not be followed shows nothing. One that blew up shows the most.
    telling = [
        statuses_of(run.result) in (Status.successful, Status.trajectory_diverged)
        for _, run in runs
    ]
    ranks = np.where(telling, values, -1)
    best = int(np.argmax(ranks))
    exceeds = bool(ranks[best] > solution.bound * (1 + _SLACK))
    if exceeds:
        warnings.warn(
            f"{_EXCEEDED} ({values[best]:.4g} against {solution.bound:.4g})", stacklevel=2
        )
    (blocks, signal, offset), run = runs[best]
    worst = {}
    if isinstance(given, UncertainModel):
        lowered = given._lowered()
        run, directory = named(lowered, run), lowered.directory
        x0 = model.x0 + (0.0 if offset is None else offset)
        worst = by_name(directory.names.parameters, x0[np.array(directory.entries, int)])
    return Falsification(values[best], blocks, signal, offset, run, solution.bound, exceeds, worst)


def rough_grid(model: TracedModel, ltv: LTV) -> tuple[Vector, bool]:
    """Times for the search's integrator, and whether it must be implicit."""
    t0, t1 = float(model.t0), float(model.t1)
    if model.steps:
        return jnp.arange(t1 + 1), False
    A = np.asarray(_matrices(ltv, np.linspace(t0, t1, _POLE_SAMPLES))["A"])
    rates = np.linalg.eigvals(np.nan_to_num(A, posinf=0.0, neginf=0.0)) * (t1 - t0)
    # Stable for every pole, and accurate for those that ring.
    needed = max(
        np.abs(rates).max() / _LONGEST_STEP,
        _STEPS_PER_RADIAN * np.abs(rates.imag).max(),
        _FEWEST_STEPS,
    )
    implicit = model.stiff or bool(needed > _MOST_EXPLICIT_STEPS)
    count = _IMPLICIT_STEPS if implicit else _ROUNDED_TO * int(np.ceil(needed / _ROUNDED_TO))
    spans = (
        event._times(model.span, slots)[0]
        for event, slots in zip(model.timed, model.slots, strict=True)
    )
    stops = np.sort(np.concatenate([[t0, t1], model.jump_ts, *spans]))
    stops = stops[(stops >= t0) & (stops <= t1)]
    # A point of the even grid that all but meets an event would fire it a second time.
    ts, close = np.linspace(t0, t1, count + 1), _CLOSE * (t1 - t0)
    after = np.searchsorted(stops, ts)
    neighbours = stops.take(np.stack([after, after - 1], axis=1), mode="clip")
    nearest = np.abs(ts[:, None] - neighbours).min(1)
    ts = np.union1d(stops, ts[nearest > close])
    return jnp.asarray(ts[np.append(True, np.diff(ts) > close)]), implicit


_matrices = eqx.filter_jit(LTV.matrices)
