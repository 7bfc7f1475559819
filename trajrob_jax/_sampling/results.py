"""What a sample of runs shows. A run that failed is never left out: it counts as the worst."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._analysis.account import as_html, as_lines
from .._base import checks
from .._base.names import Parts, by_name, labels
from .._base.results import RESULTS, Status, statuses_of
from .._model.requirements import Requirements

_FAILURES = {
    Status.trajectory_diverged: "blew up, or met a value that is not finite",
    Status.trajectory_out_of_steps: "needed too many steps, for which a smaller `dt` may help",
    Status.too_many_events: "had events that pile up, as when a ball comes to rest",
}


class Probability(NamedTuple):
    """The share of the runs that meet a requirement, and an interval for the true probability.

    The interval is Clopper and Pearson's, which covers the truth at least as often as it says.
    """

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, holds: np.ndarray, confidence: float) -> "Probability":
        from scipy.special import betaincinv

        good, bad, tail = int(holds.sum()), int((~holds).sum()), (1 - confidence) / 2
        low = betaincinv(good, bad + 1, tail) if good else 0.0
        high = betaincinv(good + 1, bad, 1 - tail) if bad else 1.0
        return cls(good / len(holds), float(low), float(high))

    @property
    def interval(self) -> tuple[float, float]:
        """`(low, high)`."""
        return self.low, self.high

    def __float__(self) -> float:
        return self.value


def failures(statuses: np.ndarray) -> list[str]:
    """A sentence for each way in which runs failed."""
    found = zip(*np.unique(statuses[statuses != 0], return_counts=True), strict=True)
    return [
        f"{count:,} of {len(statuses):,} runs {_FAILURES[Status(status)]}. The first is run "
        f"{np.argmax(statuses == status)}. They count as infinitely far off, and as violations."
        for status, count in found
    ]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo:
    """Random runs of the nonlinear model.

    Attributes:
        ts: The times of the signals.
        de: The deviation δe, `[runs, len(ts), n_e]`. It is NaN from where a run failed.
        nominal: The nominal output ē, `[len(ts), n_e]`.
        result: For each run, `RESULTS.successful` or why it failed.
    """

    ts: Float[Array, " times"]
    de: Float[Array, "runs times e"]
    nominal: Float[Array, "times e"]
    result: RESULTS
    _outputs: Parts
    # From requirements to whether each run meets each of them. It makes the same runs again.
    _meets: Callable[[Requirements], np.ndarray]

    @property
    def failed(self) -> int:
        """The number of runs that failed."""
        return int(np.count_nonzero(statuses_of(self.result)))

    @property
    def outputs(self) -> dict[str, Array]:
        """`de`, by the names of an `UncertainModel`'s outputs."""
        return by_name(self._outputs, self.de)

    @property
    def mean(self) -> Float[Array, "times e"]:
        """The mean of δe over the runs; NaN from where one has failed."""
        return jnp.asarray(np.mean(np.asarray(self.de), axis=0))

    @property
    def std(self) -> Float[Array, "times e"]:
        """The standard deviation of δe over the runs; `inf` from where one has failed."""
        std = np.std(np.asarray(self.de), axis=0, ddof=int(len(self.de) > 1))
        return jnp.asarray(np.where(np.isnan(std), np.inf, std))

    def quantile(self, q: ArrayLike) -> Float[Array, "... times e"]:
        """The δe that the share `q` of the runs stays below, for one `q` or for an array of them.

        A failed run counts as beyond it: above for q ≥ 0.5, and below otherwise.
        """
        shares, de = checks.as_finite("q", q), np.asarray(self.de)
        checks.require("q", shares, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")

        def one(share: float) -> np.ndarray:
            far = np.finfo(float).max / 4 * (1 if share >= 0.5 else -1)
            found = np.quantile(np.where(np.isnan(de), far, de), share, axis=0)
            return np.where(np.abs(found) > 1e200, far * np.inf, found)

        found = [one(share) for share in np.ravel(shares)]
        return jnp.asarray(np.reshape(found, shares.shape + de.shape[1:]))

    def probability(self, requirement: Requirements, confidence: float = 0.95) -> Probability:
        """That of a run meeting an `Always` or a `Finally`, or all of a list of them.

        The same runs are made again, and judged at the end of every step and not only at `ts`.
        """
        level = checks.as_scalar("confidence", confidence)
        checks.require("confidence", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        return Probability.of(self._meets(requirement).all(1), float(level))

    def _summary(self) -> tuple[str, list[tuple[str, str]], list[tuple[str, ...]], list[str]]:
        sizes = np.nan_to_num(np.abs(np.asarray(self.de)), nan=np.inf, posinf=np.inf).max((0, 1))
        columns = labels(self._outputs), np.asarray(self.std).max(0), sizes
        rows = [
            (name, f"{std:.4g}", f"{most:.4g}") for name, std, most in zip(*columns, strict=True)
        ]
        return (
            "MonteCarlo (sampled, on the nonlinear model)",
            [("runs", f"{len(self.de):,}"), ("failed", f"{self.failed:,}")],
            [("output", "largest std", "largest |δe|"), *rows],
            failures(statuses_of(self.result)),
        )

    def __repr__(self) -> str:
        title, facts, rows, notes = self._summary()
        return "\n  ".join([title, *as_lines([*facts]), *as_lines(rows), *notes])

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
