"""The analyses behind a report. One that has no answer leaves its reason, and the others go on."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._analysis.bounds import worst_case
from .._analysis.covariance import Covariance, covariance
from .._analysis.solution import Solution
from .._analysis.tube import tube
from .._base.progress import progress_bar
from .._model.leaves import Gaussian, Noise
from .._model.requirements import Requirement
from .._sampling.monte_carlo import monte_carlo
from .._sampling.results import MonteCarlo, Probability
from .._uncertain.model import UncertainModel
from .._uncertain.stand_ins import is_source
from .._verdict.prove import prove
from .._verdict.verdict import Verdict

T = TypeVar("T")
# A report shows four digits, and asks many questions.
RTOL = 5e-3
CONFIDENCE = 0.95
# The runs are drawn at so many times, besides those of the tube.
_SAMPLES = 201


class Options(NamedTuple):
    key: PRNGKeyArray
    runs: int
    ts: np.ndarray
    relinearize: bool
    max_pieces: int
    progress: bool | None


class Findings(NamedTuple):
    """Text in place of a result says why there is none. `None` is for no source of that kind."""

    # For the bounded sources, with the random ones at their means.
    tube: Solution | str | None
    verdicts: list[Verdict | str]
    # For the random sources alone, at the times of the runs.
    covariance: Covariance | str | None
    # For all of them.
    norm: Solution | str
    runs: MonteCarlo | str
    probabilities: list[Probability | str]
    # The times of the runs, which hold those of the tube.
    ts: np.ndarray
    tube_ts: np.ndarray
    warnings: list[str]


def without_randomness(model: UncertainModel) -> UncertainModel:
    """With each `Gaussian` and each `Noise` at its mean."""

    def mean(leaf: Any) -> Any:
        if isinstance(leaf, Noise):
            return np.zeros(leaf.shape)
        return leaf.mean if isinstance(leaf, Gaussian) else leaf

    x0, args = jax.tree.map(mean, (model.x0, model.args), is_leaf=is_source)
    shared: Any = {"args": args, "outputs": model.outputs}
    if model.steps:
        return UncertainModel.discrete(model.dynamics, x0, model.steps, **shared)
    shared |= {name: getattr(model, name) for name in ("t0", "jump_ts", "stiff", "events")}
    return UncertainModel(model.dynamics, x0, model.t1, **shared)


def find(
    model: UncertainModel, requirements: tuple[Requirement, ...], options: Options
) -> Findings:
    lowered = model._lowered()
    directory = lowered.directory
    has_bounded = len(directory.random) < len(directory.names.sources)
    bounded = without_randomness(model) if directory.random else model
    even = np.linspace(float(model.t0), float(model.t1), _SAMPLES)
    ts = np.union1d(np.round(even) if model.steps else even, options.ts)
    count = 2 + has_bounded + bool(directory.random) + 2 * len(requirements)
    bar = progress_bar(count, "report", options.progress)

    def attempt(work: Callable[[], T], unless: str = "") -> T | str:
        try:
            return unless or work()
        except (ValueError, RuntimeError) as refusal:
            return str(refusal)
        finally:
            bar.update()

    def probability(requirement: Requirement) -> Probability | str:
        return runs if isinstance(runs, str) else runs.probability(requirement, CONFIDENCE)

    accuracy: Any = {"rtol": RTOL, "relinearize": options.relinearize}
    # Beside blocks, trying the ends of each parameter costs many searches. The norm still does it.
    probe = not lowered.blocks
    not_tried = "" if options.max_pieces else "No proof was tried, since `max_pieces` is 0."
    with bar, warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
        runs = attempt(
            partial(monte_carlo, model, key=options.key, runs=options.runs, ts=ts, progress=False)
        )
        found = Findings(
            tube=attempt(partial(tube, bounded, ts=options.ts, probe=probe, **accuracy))
            if has_bounded
            else None,
            verdicts=[
                attempt(
                    partial(prove, bounded, one, max_pieces=options.max_pieces, progress=False),
                    not_tried,
                )
                for one in requirements
            ],
            covariance=attempt(partial(covariance, model, ts)) if directory.random else None,
            norm=attempt(partial(worst_case, model, **accuracy)),
            runs=runs,
            probabilities=[attempt(partial(probability, one)) for one in requirements],
            ts=ts,
            tube_ts=options.ts,
            warnings=[],
        )
    told = (str(one.message) for one in heard or () if one.category is UserWarning)
    return found._replace(warnings=list(dict.fromkeys(told)))
