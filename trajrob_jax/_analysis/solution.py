"""The answer to a question, and how it prints."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.results import RESULTS, Cause, Status, advice, as_result, first_status, statuses_of
from .._compiler.tracing import without_derivative
from .._ltv.findings import Caveats, Fault
from .._ltv.sizes import LAYOUT
from .._program.source import decode
from .._question.problem import Question
from .._riccati.signals import Signals
from .._search.driver import History
from .._search.search import Outcome
from .caveats import sentences

_ALIGNED = (
    "A signal jumps at a time that depends on the state. The bound compares trajectories with "
    "those events aligned: for a short while around each, the deviation is as large as the jump."
)


class Details(NamedTuple):
    """The parts of a solution that have no derivative."""

    gap: Array
    multipliers: Array
    sensitivity: Array | None
    signals: Signals | None
    history: History | None
    fault: Fault
    # For the probe at full size, which then removes them.
    rough_signals: Signals | None = None


class Solution(eqx.Module):
    """A bound on the linearised model, and how far to trust it.

    Attributes:
        bound: Never below the optimum of the IQC problem; `inf` if none was established.
        result: `RESULTS.successful` if the bound is also within `rtol` of that optimum.
        stats: `num_steps` of the search, `num_evaluations` of the RDE among them, and
            `num_riccati_steps` of its integrator in all.
    """

    bound: Float[Array, "..."]
    result: RESULTS
    stats: dict[str, Array]
    _details: Details
    # What was asked, without the blocks; `None` for a tube.
    _question: Question | None

    @classmethod
    def _of(cls, outcome: Outcome, fault: Fault) -> "Solution":
        bound = jnp.sqrt(outcome.upper)
        gap = jnp.where(bound == 0, 0.0, bound / jnp.sqrt(outcome.lower) - 1)
        is_lost = (
            (outcome.status == Status.tolerance_not_met) & jnp.isinf(bound) & ~fault.finding.failed
        )
        fault = fault._replace(
            cause=first_status((is_lost, Cause.table_error), default=fault.cause)
        )
        details = Details(gap, outcome.multipliers, None, None, outcome.history, fault)
        return cls(bound, as_result(outcome.status), outcome.stats, details, None)

    @property
    def gap(self) -> Float[Array, "..."]:
        """It is proven that the optimum is at least bound / (1 + gap)."""
        return self._guarded("gap")

    @property
    def multipliers(self) -> Float[Array, "... m"]:
        """The λ that gives the bound: each block's in turn, then the disturbance's and
        the initial set's. NaN if there is no bound, or if the search failed and `poles=()` gave
        it."""
        return self._guarded("multipliers")

    @property
    def sensitivity(self) -> Float[Array, "... blocks"]:
        """For each block, size·∂bound/∂size: its part of the bound. Needs `sensitivity=True`."""
        return self._guarded("sensitivity")

    @property
    def signals(self) -> Signals:
        """The worst-case `ts`, `w`, `v`, and deviations `de`, `dx`, `dd`. Needs `signals=`."""
        return self._guarded("signals")

    @property
    def history(self) -> History:
        """`multipliers`, `value`, `upper` and `lower` at each step. Needs `history=True`."""
        return self._guarded("history")

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on why the bound may mislead, though it is right to first order.

        For a batch or a tube, they are those of any member. Read them outside `jit` and `vmap`.
        """
        if checks.is_traced(self._details.fault.caveats):
            raise TypeError(
                "`caveats` are text. Return the solution, and read them outside `jit` and `vmap`."
            )
        return sentences(self._details.fault.caveats)

    def _guarded(self, name: str) -> PyTree:
        value = getattr(self._details, name)
        if value is None:
            raise ValueError(f"This solution has no {name}. Ask for it with `{name}=` in the call.")
        return without_derivative(name, value, self.bound)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not hasattr(self.bound, "__array__"):
            return "Solution(traced)"
        bound, statuses, details = np.asarray(self.bound), statuses_of(self.result), self._details
        if bound.ndim:
            title = f"Solution of shape {bound.shape} (for the linearised model)"
            return batch_summary(title, bound, statuses, details.fault)
        lines = [
            f"bound        {rounded_up(float(bound))}",
            f"result       {Status(int(statuses)).name}",
        ]
        if np.isfinite(bound):
            lines.append(
                f"gap          {float(details.gap):.2g} (to the best that these IQCs can give)"
            )
            lines.append(f"multipliers  {_short(details.multipliers)}")
            if details.sensitivity is not None:
                lines.append(
                    f"sensitivity  {_short(details.sensitivity)} (each block's part of the bound)"
                )
        lines.append(f"steps        {int(self.stats['num_steps'])}")
        return "\n  ".join(
            ["Solution (for the linearised model)", *lines, *explain(statuses, details.fault)]
        )


def rounded_up(value: float, digits: int = 6) -> str:
    """The number as text, rounded up so that a printed bound is still a bound."""
    text = f"{value:.{digits}g}"
    if float(text) < value:
        text = f"{float(text) + 10.0 ** (np.floor(np.log10(value)) - digits + 1):.{digits}g}"
    return text


def explain(statuses: np.ndarray, fault: Fault) -> list[str]:
    """One line for each kind of failure among them, one if events are aligned, and the caveats."""

    def of_member(values: Array, index: np.intp, *shape: int) -> np.ndarray:
        return np.broadcast_to(values, statuses.shape + shape).reshape(-1, *shape)[index]

    lines = []
    for status in np.unique(statuses[statuses != Status.successful]):
        first = np.argmax(statuses == status)
        time, matrix, defect, cause = (
            of_member(x, first) for x in (fault.time, fault.matrix, fault.defect, fault.cause)
        )
        source = decode(of_member(fault.source, first, fault.source.shape[-1]))
        where = _members(statuses == status)
        if np.isfinite(time) and status != Status.infeasible:
            where += f"At t = {time:.6g}, {source}: " if source else f"At t = {time:.6g}: "
        if status == Status.nonfinite_jacobian and matrix >= 0 and not cause:
            where += f"{list(LAYOUT)[matrix]} is not finite. "
        if status == Status.not_a_trajectory:
            where += f"the defect is {defect:.0%} of the terms of the dynamics. "
        lines.append(where + advice(int(status), int(cause)))
    if np.any(np.asarray(fault.aligned) & (statuses <= Status.integration_failed)):
        lines.append(_ALIGNED)
    return lines + [f"Caveat: {sentence}" for sentence in sentences(fault.caveats)]


def _members(chosen: np.ndarray) -> str:
    """Which entries of a batch or a tube these are."""
    if not chosen.ndim:
        return ""
    first, others = [*map(int, np.argwhere(chosen)[0])], int(chosen.sum()) - 1
    return f"Entry {first}{f' and {others} more' if others else ''}. "


def describe(fault: Fault) -> str:
    """The fault of one plant, for an error."""
    return " ".join(
        explain(
            np.asarray(fault.status),
            fault._replace(aligned=jnp.array(False), caveats=Caveats.none()),
        )
    )


def _short(values: Array) -> str:
    return np.array2string(np.asarray(values), formatter={"float": "{:.4g}".format}, threshold=8)


def batch_summary(title: str, bound: np.ndarray, statuses: np.ndarray, fault: Fault) -> str:
    """The range of the bounds, a count of each result, and the advice for each failure."""
    counts = zip(*np.unique(statuses, return_counts=True), strict=True)
    lines = ["result  " + ", ".join(f"{count} {Status(status).name}" for status, count in counts)]
    finite = bound[np.isfinite(bound)]
    if finite.size:
        lines.insert(0, f"bound   {rounded_up(finite.min())} to {rounded_up(finite.max())}")
    return "\n  ".join([title, *lines, *explain(statuses, fault)])
