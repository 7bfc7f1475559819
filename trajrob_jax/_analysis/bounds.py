"""The questions whose answer is a `Solution`."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Scalar, Vector
from .._compiler.kernel import compile_in_parallel
from .._linearize.linearize import System, read_and_linearize, sizes_of
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Peak, Question, count_multipliers, pose
from .._search.methods import CuttingPlane, Method
from .._uncertain.model import UncertainModel
from .asking import ask
from .caveats import warn_of
from .full_size import count_samples, needs_probe, with_full_size
from .member import can_interpolate, solve_member
from .plainer import or_plainer
from .posing import pose_any
from .solution import Solution
from .solve import Extras, Problem, as_method, run, solve, unknown_start
from .waiting import interruptible


def worst_case(
    system: System | UncertainModel,
    uncertainty: Uncertainty | None = None,
    *,
    metric: Metric | Peak = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    signals: int | None = None,
    sensitivity: bool = False,
    history: bool = False,
    start: Solution | None = None,
    probe: bool = True,
    relinearize: bool = False,
    noise: ArrayLike | None = None,
) -> Solution:
    """Bound how far the output e of the linearised system can stray from its nominal value.

    Args:
        system: An `UncertainModel`, which takes no `uncertainty`, `disturbance`, `initial` or
            `noise`; a `Model` or a `DiscreteModel`; or an `LTV`.
        uncertainty: A block, or a list of blocks along the diagonal of Δ in the order of v
            and w. `[]` is none.
        metric: `L2()`, `Terminal()`, `Weighted(...)` or `Peak(...)`.
        disturbance: Also cover every input with ‖d − d̄‖₂ ≤ `disturbance`; or in a `Box`.
        initial: Also cover δx(t0) = `initial`·z for all ‖z‖ ≤ 1. A scalar is a radius.
            It may also be a `Box`.
        segments: Let multipliers differ on this many equal pieces of the horizon, as far as
            each block allows. More are tighter and slower.
        method: The search. `None` is the fastest, `CuttingPlane()`.
        rtol: How close to the optimum the bound must be proven to be.
        signals: Also return the worst-case signals, at this many evenly spaced times.
        sensitivity: Also return each block's part of the bound.
        history: Also return the path of the search.
        start: An earlier solution with as many multipliers, to begin the search from. It
            changes the time that the search takes, and not what its answer promises.
        probe: Run a model that is not smooth at the full size of the uncertainty, and add a
            caveat if it strays beyond the bound. Outside `jit`, also try both ends of each
            `Uncertain`. It never changes the bound.
        relinearize: Take the largest answer over the corners of the `Uncertain` values, each
            about its own trajectory, with e still measured from the nominal.
        noise: The density of white noise on each entry of d, or in discrete time its variance.
            With it, or with a `Noise` or a `Gaussian` in the model, the bound is on the root mean
            square of the metric, for every causal Δ. A single run may exceed that.

    Returns:
        A `Solution`. Its bound has a derivative in everything continuous above; that is zero
        where the bound is zero or `inf`. A search that lasts shows its progress, and Ctrl-C then
        returns the best bound so far.
    """
    posed = pose_any(
        system, uncertainty, metric=metric, disturbance=disturbance, initial=initial,
        segments=segments, relinearize=relinearize, noise=noise,
    )  # fmt: skip
    extras = _as_extras(signals, sensitivity, history)
    if posed.directory is not None or posed.kind == "peak":
        first = None if start is None or relinearize else _as_start(start, posed.question)
        options: Any = {
            "relinearize": relinearize,
            "probe": probe,
            "extras": extras,
            "start": first,
        }
        with interruptible():
            return ask(posed, as_method(method), checks.as_rtol(rtol), **options)
    return _answer(posed.system, posed.question, method, rtol, extras, start, probe)


def induced_gain(
    system: System,
    uncertainty: Uncertainty = (),
    *,
    metric: Metric = L2(),
    segments: int = 1,
    method: Method | None = None,
    rtol: ArrayLike = 1e-3,
    signals: int | None = None,
    sensitivity: bool = False,
    history: bool = False,
    start: Solution | None = None,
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
    extras = _as_extras(signals, sensitivity, history)
    return _answer(system, question, method, rtol, extras, start)


def _as_extras(signals: int | None, sensitivity: bool, history: bool) -> Extras:
    if signals is not None:
        signals = checks.as_count("signals", signals, minimum=2)
        checks.require_within("samples in `signals`", signals, checks.MAX_SAMPLES)
    return Extras(signals, bool(sensitivity), bool(history))


def _as_start(start: Solution | None, question: Question) -> Vector:
    count = count_multipliers(question)
    if start is None:
        return np.full(count, np.nan)  # type: ignore[return-value]
    if not isinstance(start, Solution):
        raise TypeError(f"`start` must be a `Solution`, got {type(start).__name__}.")
    if (shape := start._details.multipliers.shape) != (count,):
        raise ValueError(
            f"`start` has multipliers of shape {shape}, but this problem needs ({count},)."
        )
    return start._details.multipliers


def _answer(
    system: System,
    question: Question,
    method: Method | None,
    rtol: ArrayLike,
    extras: Extras,
    start: Solution | None,
    probe: bool = False,
) -> Solution:
    """The solution remembers its question, less the blocks, for `verify`."""
    arguments = system, question, as_method(method), checks.as_rtol(rtol)
    with interruptible():
        solution = compile_in_parallel(
            partial(_solve, extras, probe), *arguments, _as_start(start, question)
        )
    if not checks.is_traced(caveats := solution._details.fault.caveats):
        warn_of(caveats, stacklevel=3)
    return dataclasses.replace(solution, _question=dataclasses.replace(question, blocks=()))


def _solve(
    extras: Extras,
    probe: bool,
    system: System,
    question: Question,
    method: Method,
    rtol: Scalar,
    start: Vector,
) -> Solution:
    model, ltv = read_and_linearize(system, rtol)
    probed = model if probe and needs_probe(model) else None
    if probed is not None:
        extras = extras._replace(rough_signals=count_samples(probed))
    problem = Problem(ltv._plant, question)
    if extras.sensitivity:
        problem = problem._replace(factors=checks.as_real("factors", np.ones(len(question.blocks))))
    if can_interpolate(problem, method, extras):
        solution = solve_member(problem, method, rtol, start)
    elif checks.is_traced((problem, method, rtol, start)):
        solution = solve(extras, problem, method, rtol, start)
    else:  # The derivative rule costs a millisecond.
        solution = run(problem, method, rtol, start, extras)[0]

    def ask_plainer(plainer: Question, rtol: Scalar) -> Solution:
        asked = Problem(ltv._plant, plainer)
        return solve(Extras(), asked, CuttingPlane(), rtol, unknown_start(asked))

    solution = or_plainer(solution, question, rtol, ask_plainer)
    if probed is None:
        return solution
    details = solution._details
    solution = dataclasses.replace(solution, _details=details._replace(rough_signals=None))
    return with_full_size(solution, probed, ltv, question, details.rough_signals)
