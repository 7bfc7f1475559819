"""A verdict on requirements, for the nonlinear model.

1. The slacks are certified as the outputs of the model. If they stay at or above zero, that is a
   proof.
2. Otherwise a run that breaks one is sought.
3. Otherwise the piece of the initial box with the least slack is halved, along the axis that moves
   the state most. Each half is certified about its own nominal. That goes on until all are proved.
"""

import dataclasses
import heapq
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._analysis.account import as_html, as_lines
from .._analysis.certify import MAX_PIECES, certify_along, require_certifiable
from .._analysis.posing import Posed, pose_any
from .._analysis.solution import explain
from .._analysis.solve import Problem
from .._base import checks
from .._base.progress import progress_bar
from .._base.results import RESULTS, statuses_of
from .._compiler.kernel import compile_in_parallel
from .._falsify.iqc_members import is_searchable
from .._linearize.linearize import Nonlinear, linearize
from .._model.requirements import Requirements
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, pose
from .._question.sources import Box, Ranges
from .._simulation.simulate import Simulation, named
from .._uncertain.model import UncertainModel
from .._uncertain.slacks import Slacks, slacks_of
from .slack import Least, least_slack

# A run breaks a requirement only by more than this share of the slack's size, which is its own
# error.
_ERROR_OF_A_RUN = 1e-7
# The times at which the effect of an axis on the state is looked at.
_SAMPLES = 33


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


class _Piece(NamedTuple):
    """Pieces are ordered by their slack, and then by their age."""

    slack: float
    number: int
    # The offsets of its centre from x0, and its half-widths.
    centre: np.ndarray
    half_widths: np.ndarray
    least: Least
    # Why its certificate ended, if it did.
    reason: str


class _Prover:
    """Certifies pieces of the initial box. Any other initial set is one piece."""

    def __init__(self, posed: Posed, slacks: Slacks):
        self.slacks, self.ltv = slacks, linearize(slacks.model)
        metric = pose(slacks.model._traced.sizes, False, ())
        self.question = dataclasses.replace(
            posed.question, running=metric.running, terminal=metric.terminal
        )
        self.posed = posed._replace(system=slacks.model, question=self.question)
        initial, self._numbers = self.question.initial, itertools.count()
        if isinstance(initial, Box):
            initial = Ranges(initial.half_widths, None, tuple(range(len(initial.half_widths))))
        self.ranges = initial if isinstance(initial, Ranges) else None

    def whole(self) -> _Piece:
        if self.ranges is None:
            return self.piece(np.zeros(0), np.zeros(0))
        half_widths = np.asarray(self.ranges.half_widths)
        return self.piece(np.asarray(self.ranges.at(0 * half_widths)), half_widths)

    def _moved(self, offsets: np.ndarray) -> Nonlinear:
        x0 = np.array(self.slacks.model.x0)
        x0[[*(self.ranges.entries if self.ranges else ())]] += offsets
        return eqx.tree_at(lambda model: model.x0, self.slacks.model, checks.as_real("x0", x0))

    def piece(self, centre: np.ndarray, half_widths: np.ndarray) -> _Piece:
        question, model, windows = self.question, self._moved(centre), self.slacks.windows
        if self.ranges is not None:
            own = Ranges(checks.as_real("half_widths", half_widths), None, self.ranges.entries)
            question = dataclasses.replace(question, initial=own)

        def work(model: Nonlinear) -> Any:
            ltv = linearize(model)
            # A delay remembers the input of the true nominal.
            plant = dataclasses.replace(ltv._plant, initial_v=self.ltv._plant.initial_v)
            return ltv, certify_along(model._read(), ltv, Problem(plant, question))

        try:
            require_certifiable(self.posed)
            ltv, certificate = compile_in_parallel(work, model)
        except ValueError as refusal:  # An event or an operation that has no enclosure.
            least, reason = Least(np.full(len(windows), -np.inf), windows[:, 0]), str(refusal)
        else:
            least = least_slack(model._read(), ltv, certificate, windows)
            reason = " ".join(explain(statuses_of(certificate.result), certificate._fault))
        return _Piece(least.values.min(), next(self._numbers), centre, half_widths, least, reason)

    def influences(self, whole: _Piece) -> np.ndarray:
        """For a unit of each axis, its shares of how far the axes move each state, added up."""
        ts = np.linspace(float(self.ltv.t0), float(self.ltv.t1), _SAMPLES)

        def path(offsets: np.ndarray) -> np.ndarray:
            return np.asarray(_states(linearize(self._moved(offsets)), ts))

        middle, axes = path(whole.centre), np.diag(whole.half_widths)
        moves = np.nan_to_num([np.abs(path(whole.centre + x) - middle).mean(0) for x in axes])
        shares = (moves / np.maximum(moves.sum(0), np.finfo(float).tiny)).sum(1)
        return np.divide(shares, whole.half_widths, 0 * shares, where=whole.half_widths > 0)

    def halves(self, piece: _Piece, influences: np.ndarray) -> list[_Piece]:
        axis = np.argmax(influences * piece.half_widths)
        half = piece.half_widths / 2 * (np.arange(len(influences)) == axis)
        return [
            self.piece(piece.centre + side * half, piece.half_widths - half) for side in (-1, 1)
        ]


_states = eqx.filter_jit(lambda ltv, ts: ltv.nominal(ts)[0])


def prove(
    model: Nonlinear | UncertainModel,
    requirements: Requirements,
    uncertainty: Uncertainty = (),
    *,
    disturbance: Extent = None,
    initial: Extent = None,
    max_pieces: int = 1024,
    progress: bool | None = None,
) -> Verdict:
    """Prove that the nonlinear model meets its requirements, or find a run that does not.

    A proof rests on what a certificate does. It is a Python loop, so it cannot run under `jit`.

    Args:
        model: The nonlinear system. What `certify` cannot enclose can still be shown violated.
        requirements: An `Always` or a `Finally`, or a list of them.
        uncertainty: As for `worst_case`; so are `disturbance` and `initial`.
        max_pieces: The most pieces to cut an initial `Box` or the `Uncertain` values into.
        progress: Show a progress bar. By default, on a terminal and in a notebook.
    """
    if not isinstance(model, Nonlinear | UncertainModel):
        raise TypeError(f"`prove` needs the nonlinear `Model`, got {type(model).__name__}.")
    posed = pose_any(model, uncertainty, metric=L2(), disturbance=disturbance, initial=initial)
    posed.require_no_noise("`prove`")
    plain: Any = posed.system
    if checks.is_traced((plain, posed.question)):
        raise TypeError("`prove` needs concrete values: call it outside `jit`, `vmap` and `grad`.")
    checks.require_within("`max_pieces`", checks.as_count("max_pieces", max_pieces), MAX_PIECES)
    lowered = model._lowered() if isinstance(model, UncertainModel) else None
    slacks = slacks_of(plain, lowered and lowered.wiring, requirements)
    prover = _Prover(posed, slacks)

    def verdict(status: str, least: Least, pieces: int, **more: Any) -> Verdict:
        i = least.values.argmin()
        place = float(least.values[i]), float(least.times[i]), slacks.names[slacks.owners[i]]
        return Verdict(status, *place, pieces, **more)

    whole = prover.whole()
    if whole.slack >= 0:
        return verdict("proved", whole.least, 1)
    if prover.ltv.result == RESULTS.successful and all(map(is_searchable, posed.question.blocks)):
        from .counterexample import closest_run  # Its optimisers are slow to import.

        is_open = whole.least.values < 0
        run, least = closest_run(plain, slacks, prover.ltv, prover.question, is_open, progress)
        sizes = np.abs(np.asarray(prover.ltv._output.coefficients[:, 0])).max(0)  # type: ignore[union-attr]
        if (least.values < -_ERROR_OF_A_RUN * sizes).any():
            run = run if lowered is None else named(lowered, run)
            return verdict("violated", least, 1, counterexample=run)
    pieces, advice = _bisected(prover, whole, max_pieces, progress)
    if (worst := pieces[0]).slack >= 0:
        return verdict("proved", worst.least, len(pieces))
    where = f"In the piece {worst.centre} ± {worst.half_widths} from the nominal. " * (
        len(pieces) > 1
    )
    cause = worst.reason if np.isinf(worst.slack) else "The certified tube is wider than the slack."
    return verdict("unknown", worst.least, len(pieces), reason=f"{where}{cause} {advice}".strip())


def _bisected(
    prover: _Prover, whole: _Piece, max_pieces: int, progress: bool | None
) -> tuple[list[_Piece], str]:
    """The pieces with the worst first, and what to try if that is not proved."""
    pieces = [whole]
    if not whole.half_widths.any() or max_pieces == 1:
        return pieces, ""
    influences = prover.influences(whole)
    with progress_bar(max_pieces, "prove", progress) as bar:
        while pieces[0].slack < 0:
            if len(pieces) == max_pieces:
                return pieces, "More `max_pieces` may prove it."
            # Now and then, see whether any cutting can help.
            is_due = len(pieces).bit_count() == 1
            if is_due and prover.piece(pieces[0].centre, 0 * whole.half_widths).slack < 0:
                return (
                    pieces,
                    "Smaller pieces would not help, since its centre alone is not proved.",
                )
            for half in prover.halves(heapq.heappop(pieces), influences):
                heapq.heappush(pieces, half)
            bar.update()
    return pieces, ""
