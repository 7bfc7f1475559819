"""What `prove` returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._analysis.account import as_html, as_lines
from .._certificate.record import Ranges
from .._simulation.simulate import Simulation


class Picture(NamedTuple):
    """For a plot: the certified range of every entry of the slacks."""

    ranges: Ranges | None
    horizon: np.ndarray
    discrete: bool
    # The entry with the least slack, and when it counts.
    worst: int
    window: np.ndarray
    # The slacks along the counterexample, at its times.
    run: Any = None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """What is known of some requirements, for the nonlinear model.

    Attributes:
        status: `"proved"` for all that is uncertain; `"violated"` by a run; or `"unknown"`.
        slack: If violated, the least slack along that run. Otherwise a bound that the slack of no
            run falls below, which is `-inf` if there is none.
        time: When that slack is reached, or the proof was lost.
        requirement: The name of the requirement that has it.
        pieces: Into how many pieces the initial box or the parameters were cut.
        counterexample: If violated, a `Simulation` that shows it.
        reason: If unknown, where the proof was lost, and why.
    """

    status: str
    slack: float
    time: float
    requirement: str
    pieces: int
    counterexample: Simulation | None = None
    reason: str = ""
    _picture: Picture | None = None

    def _summary(self) -> tuple[str, list[tuple[str, str]], list[tuple[str, ...]], list[str]]:
        how = "reached by a run" if self.status == "violated" else "at least"
        slack = f"{self.slack:.6g} ({how}), for {self.requirement} at t = {self.time:.6g}"
        facts = [("status", self.status), ("slack", slack), ("pieces", str(self.pieces))]
        return "Verdict (for the nonlinear model)", facts, [], [self.reason] * bool(self.reason)

    def __repr__(self) -> str:
        title, facts, _, notes = self._summary()
        return "\n  ".join([title, *as_lines([*facts]), *notes])

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
