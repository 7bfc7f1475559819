"""The answer to a question, and how it prints."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base import checks
from .._base.names import Names, by_name
from .._base.results import RESULTS, Cause, Status, advice, as_result, first_status, statuses_of
from .._compiler.tracing import without_derivative
from .._ltv.findings import Caveats, Fault
from .._ltv.sizes import LAYOUT
from .._program.source import decode
from .._question.problem import Question
from .._riccati.signals import Signals
from .._search.driver import History
from .._search.search import Outcome
from .account import (
    Account,
    Asked,
    as_html,
    as_lines,
    corner_of,
    misled_sentences,
    place_of_peak,
    shares_of,
    table,
)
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
    account: Account | None = None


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
    _asked: Asked | None = eqx.field(static=True, default=None)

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
        the initial set's. NaN if there is no bound, if it needed no search, or if the search failed
        and `poles=()` gave it."""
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
        return sentences(self._details.fault.caveats) + self._misled()

    @property
    def shares(self) -> dict[str, Float[Array, "..."]]:
        """For each source of an `UncertainModel`, ∂log(bound)/∂log(size), scaled to sum to 1.

        The largest comes first, except inside `jit`. They are NaN where the bound is 0 or `inf`.
        """
        names, account = self._named("shares")
        if checks.is_traced((account, self.bound)):
            found = shares_of(names, account, jax.lax.stop_gradient(self.bound), jnp)
            return without_derivative("shares", found, self.bound)
        return {
            name: jnp.asarray(x) for name, x in shares_of(names, account, self.bound, np).items()
        }

    @property
    def worst(self) -> dict[str, Array]:
        """For each `Uncertain`, its value in the worst case. `simulate` takes this dict."""
        names, account = self._named("worst")
        return by_name(names.parameters, without_derivative("worst", account.worst, self.bound))

    @property
    def outputs(self) -> dict[str, Array]:
        """The `bound` of an `UncertainModel`'s tube, by the names of its outputs."""
        names, _ = self._named("outputs")
        if self._question is not None:
            raise ValueError("Only the solution of `tube` has a bound for each output.")
        return by_name(names.outputs, self.bound)

    @property
    def time(self) -> Float[Array, "..."]:
        """When a `Peak` is reached."""
        account = self._details.account
        if account is None or account.time is None:
            raise ValueError("This solution has no time. Ask for it with `metric=Peak()`.")
        return without_derivative("time", account.time, self.bound)

    def _named(self, what: str) -> tuple[Names, Account]:
        if self._asked is None or self._asked.names is None or self._details.account is None:
            raise ValueError(
                f"Only the solution for an `UncertainModel` has `{what}`, which go by name. For a "
                "plain model, see `sensitivity` and `signals`."
            )
        return self._asked.names, self._details.account

    def _misled(self) -> tuple[str, ...]:
        return misled_sentences(self._asked and self._asked.names, self._details.account)

    def _with_account(self, **changes: Any) -> "Solution":
        assert self._details.account is not None
        details = self._details._replace(account=self._details.account._replace(**changes))
        return dataclasses.replace(self, _details=details)

    def _guarded(self, name: str) -> PyTree:
        value = getattr(self._details, name)
        if value is None:
            raise ValueError(f"This solution has no {name}. Ask for it with `{name}=` in the call.")
        return without_derivative(name, value, self.bound)

    def _summary(self) -> tuple[str, list[tuple[str, str]], list[tuple[str, ...]], list[str]]:
        """The title, the facts, the table of the sources, and the notes."""
        bound, statuses, details = np.asarray(self.bound), statuses_of(self.result), self._details
        asked, account = self._asked or Asked("norm"), details.account
        about = "linearised at the corners" if asked.relinearize else "for the linearised model"
        if asked.has_noise or (self._question is not None and self._question.noise is not None):
            about = f"a root mean square, {about}"
        notes = explain(statuses, details.fault) + [f"Caveat: {x}" for x in self._misled()]
        rows = table(asked.names, account, self.bound) if asked.names and account else []
        if bound.ndim:
            return (
                f"Solution of shape {bound.shape} ({about})",
                batch_facts(bound, statuses),
                rows,
                notes,
            )
        facts = [("bound", rounded_up(float(bound))), ("result", Status(int(statuses)).name)]
        if np.isfinite(bound):
            is_searched = self.stats["num_evaluations"] > 0 or not self._asked
            best = "the best that these IQCs can give" if is_searched else "the exact answer"
            facts.append(("gap", f"{float(details.gap):.2g} (to {best})"))
            if account and asked.kind == "peak":
                facts.append(("peak", place_of_peak(asked, account)))
            if not self._asked:
                facts.append(("multipliers", _short(details.multipliers)))
            if details.sensitivity is not None:
                parts = f"{_short(details.sensitivity)} (each block's part of the bound)"
                facts.append(("sensitivity", parts))
        elif asked.relinearize and asked.names and account:
            facts.append(("corner", corner_of(asked.names, account)))
        facts += [] if self._asked else [("steps", str(int(self.stats["num_steps"])))]
        return f"Solution ({about})", facts, rows, notes

    def __repr__(self) -> str:
        if checks.is_traced(self) or not hasattr(self.bound, "__array__"):
            return "Solution(traced)"
        title, facts, rows, notes = self._summary()
        width = 13 if self.bound.ndim == 0 and not self._asked else 8
        lines = [f"{name + ' ':{width}}{text}" for name, text in facts]
        return "\n  ".join([title, *lines, *as_lines(rows), *notes])

    def _repr_html_(self) -> str | None:
        is_shown = not checks.is_traced(self) and hasattr(self.bound, "__array__")
        return as_html(*self._summary()) if is_shown else None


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


def batch_facts(bound: np.ndarray, statuses: np.ndarray) -> list[tuple[str, str]]:
    """The range of the bounds, and a count of each result."""
    counts = zip(*np.unique(statuses, return_counts=True), strict=True)
    facts = [("result", ", ".join(f"{count} {Status(status).name}" for status, count in counts))]
    finite = bound[np.isfinite(bound)]
    if finite.size:
        facts.insert(0, ("bound", f"{rounded_up(finite.min())} to {rounded_up(finite.max())}"))
    return facts


def batch_summary(title: str, bound: np.ndarray, statuses: np.ndarray, fault: Fault) -> str:
    lines = (f"{name:8}{text}" for name, text in batch_facts(bound, statuses))
    return "\n  ".join([title, *lines, *explain(statuses, fault)])


@jax.jit
def raised(solution: Solution, amount: ArrayLike, factor: ArrayLike = 1.0) -> Solution:
    """(bound + amount)·factor, for an amount that is exact."""
    is_finite, details = jnp.isfinite(solution.bound), solution._details
    own = jnp.where(is_finite, solution.bound, 0.0)
    amount, factor = jnp.where(is_finite, amount, 0.0), jnp.where(is_finite, factor, 1.0)
    bound = jnp.where(is_finite, (own + amount) * factor, jnp.inf)
    lower = own / (1 + details.gap) + amount
    gap = jnp.where(is_finite & (amount > 0), (own + amount) / lower - 1, details.gap)
    details = details._replace(gap=jax.lax.stop_gradient(gap))
    return dataclasses.replace(solution, bound=bound, _details=details)


def status_of(solution: Solution) -> Array:
    return jax.tree.leaves(solution.result)[0]
