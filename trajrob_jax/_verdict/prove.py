"""A verdict on requirements, for the nonlinear model.

1. The slacks are certified as the outputs of the model. If they stay at or above zero, that is a
   proof.
2. Otherwise the piece of the initial box with the least slack is halved, until all are proved.
3. If a few pieces are not enough, a run that breaks a requirement is sought before going on.
"""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from .._analysis.certificate import fault_of_proof
from .._analysis.certify import as_piece_count, culprits_of, require_certifiable
from .._analysis.cutting import Cutter
from .._analysis.posing import Posed, pose_any
from .._analysis.proofs import Prover
from .._analysis.solution import explain
from .._base import checks
from .._base.progress import progress_bar
from .._base.results import RESULTS, Status
from .._certificate.blame import sentence_on
from .._certificate.march import Proof
from .._falsify.iqc_members import is_searchable
from .._linearize.linearize import Nonlinear
from .._model.requirements import Requirements
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, pose
from .._simulation.simulate import named
from .._uncertain.model import UncertainModel
from .._uncertain.slacks import Slacks, slacks_of
from .verdict import Picture, Verdict

# The search for a run has much to compile, so it waits until there are this many pieces.
_PIECES_BEFORE_SEARCH = 8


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
    lowered = model._lowered() if isinstance(model, UncertainModel) else None
    slacks = slacks_of(plain, lowered and lowered.wiring, requirements)
    return _Case(model, posed, slacks, progress).verdict(as_piece_count(max_pieces))


class _Case:
    def __init__(self, model: Any, posed: Posed, slacks: Slacks, progress: bool | None):
        metric = pose(slacks.model._traced.sizes, False, ())
        question = dataclasses.replace(
            posed.question, running=metric.running, terminal=metric.terminal
        )
        self.model, self.posed, self.slacks, self.progress = model, posed, slacks, progress
        self.new_prover = partial(Prover, slacks.model, question, slacks.windows)
        self.prover, self.has_searched = self.new_prover(), False

    def verdict(self, max_pieces: int) -> Verdict:
        try:
            require_certifiable(self.posed._replace(system=self.slacks.model))
            cutter = Cutter(self.new_prover, lambda proof: float(proof.least.min()))
        except ValueError as refusal:  # An event or an operation that has no enclosure.
            nothing = np.full(len(self.slacks.windows), -np.inf), self.slacks.windows[:, 0]
            return self._search(None) or self._verdict(
                "unknown", *nothing, None, reason=str(refusal)
            )
        advice = "More `max_pieces` may prove it." if cutter.can_cut else ""
        with progress_bar(max_pieces, "prove", self.progress) as bar:
            while cutter.pieces[0].score < 0 and cutter.can_cut and len(cutter.pieces) < max_pieces:
                count = len(cutter.pieces)
                # Now and then, see whether any cutting can help.
                if (
                    count > 1
                    and count.bit_count() == 1
                    and cutter.at_point(cutter.pieces[0].piece.centre).score < 0
                ):
                    advice = "Smaller pieces would not help, since its centre alone is not proved."
                    break
                if count == _PIECES_BEFORE_SEARCH and (found := self._search(cutter)):
                    return found
                cutter.cut()
                bar.update()
        worst = cutter.pieces[0]
        if worst.score >= 0:
            return self._verdict("proved", worst.proof.least, worst.proof.when, cutter)
        if found := self._search(cutter) or self._from_the_centre(cutter):
            return found
        centre, half_widths = worst.piece
        where = (
            f"In the piece {centre} ± {half_widths} from the nominal."
            if len(cutter.pieces) > 1
            else ""
        )
        reason = " ".join(filter(None, [where, *self._causes(worst.proof), advice]))
        return self._verdict("unknown", worst.proof.least, worst.proof.when, cutter, reason=reason)

    def _causes(self, proof: Proof) -> list[str]:
        blame = sentence_on(culprits_of(self.model, self.slacks.model).named(proof.blame))
        if np.isfinite(np.asarray(proof.least)).all() or proof.status == Status.successful:
            return ["The certified tube is wider than the slack.", *blame]
        return [*explain(np.asarray(proof.status), fault_of_proof(proof)), *blame]

    def _search(self, cutter: Cutter | None) -> Verdict | None:
        """Once, by the ascent of `falsify`."""
        from .counterexample import closest_run  # Its optimisers are slow to import.

        prover, has_searched, self.has_searched = self.prover, self.has_searched, True
        if has_searched or not all(map(is_searchable, prover.question.blocks)):
            return None
        if prover.ltv.result != RESULTS.successful:
            return None
        is_open = np.ones(len(self.slacks.windows), bool)
        if cutter is not None:
            is_open = np.min([one.proof.least for one in cutter.pieces], 0) < 0
        plain: Any = self.posed.system
        return self._violation(
            closest_run(plain, self.slacks, prover.ltv, prover.question, is_open, self.progress),
            cutter,
        )

    def _from_the_centre(self, cutter: Cutter) -> Verdict | None:
        """Of the worst piece. It needs no linearisation."""
        from .counterexample import run_from

        plain: Any = self.posed.system
        if self.prover.question.blocks:  # They need not allow w = 0.
            return None
        start = (
            self.prover.moved(cutter.pieces[0].piece.centre).x0 if self.prover.ranges else plain.x0
        )
        return self._violation(
            run_from(plain, self.slacks, np.asarray(start) - np.asarray(plain.x0)), cutter
        )

    def _violation(self, attempt: Any, cutter: Cutter | None) -> Verdict | None:
        if not attempt.is_broken:
            return None
        is_named = isinstance(self.model, UncertainModel)
        run = named(self.model._lowered(), attempt.run) if is_named else attempt.run
        least, when = attempt.least
        return self._verdict("violated", least, when, cutter, attempt.slacks, counterexample=run)

    def _verdict(
        self,
        status: str,
        least: Any,
        when: Any,
        cutter: Cutter | None,
        run: Any = None,
        **more: Any,
    ) -> Verdict:
        slacks, model, worst = self.slacks, self.prover.traced, int(np.argmin(least))
        names = tuple(slacks.names[owner] for owner in slacks.owners)
        ranges = None if cutter is None else cutter.joined().ranges
        picture = Picture(
            ranges,
            np.array([model.t0, model.t1]),
            bool(model.steps),
            worst,
            slacks.windows[worst],
            run,
        )
        pieces = 1 if cutter is None else len(cutter.pieces)
        return Verdict(
            status,
            float(least[worst]),
            float(when[worst]),
            names[worst],
            pieces,
            _picture=picture,
            **more,
        )
