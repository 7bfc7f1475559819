"""Halving the worst piece of an initial box, again and again.

A smaller piece has a smaller remainder. Each is cut along the axis that has the largest share in
the widths of the states and in the growth of the errors. This is a loop in Python, whose two halves
are proved side by side.
"""

import heapq
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._base.workers import Workers
from .._certificate.march import Proof
from .._compiler.kernel import compile_in_parallel
from .._linearize.linearize import linearize
from .proofs import Piece, Prover

# The times at which the effect of an axis on the state is looked at.
_SAMPLES = 33


class Proved(NamedTuple):
    """The worst comes first, and then the oldest."""

    score: float
    number: int
    piece: Piece
    proof: Proof
    # For each axis: its influence, and its sign in the worst case, or `None` if not known.
    influences: np.ndarray | None
    worst: np.ndarray | None


_states = eqx.filter_jit(lambda ltv, ts: ltv.nominal(ts)[0])


class Cutter:
    """`score` is low for a proof that is bad.

    Attributes:
        pieces: A heap. Together they are the whole set.
    """

    def __init__(self, new_prover: Callable[[], Prover], score: Callable[[Proof], float]):
        self._score, self._numbers = score, itertools.count()
        self.whole = Piece(*map(np.asarray, new_prover().whole or Piece(np.zeros(0), np.zeros(0))))
        self._points: dict[bytes, Proved] = {}
        self.can_cut = bool(self.whole.half_widths.any())

        def begin() -> Proved:
            # A prover keeps what it has found, and this may first be run on zeros.
            self.prover = new_prover()
            return self._proved(None, 0)

        self.pieces = [compile_in_parallel(begin)]

    def _proved(self, piece: Piece | None, number: int) -> Proved:
        proof, findings = jax.device_get(self.prover.prove(piece, self.can_cut))
        own: Any = None, None
        if findings is not None and self.can_cut:
            placing = np.eye(len(self.whole.centre))[:, self.prover.axes]
            own = (placing @ np.nan_to_num(x) for x in (findings.influences, findings.worst))
        return Proved(self._score(proof), number, piece or self.whole, proof, *own)

    def at_point(self, offsets: np.ndarray) -> Proved:
        """What no cutting could better."""
        if (key := offsets.astype(np.float32).tobytes()) not in self._points:
            self._points[key] = self._proved(Piece(offsets, 0 * offsets), 0)
        return self._points[key]

    @cached_property
    def _unit_influences(self) -> np.ndarray:
        """From runs of the model: for a unit of each axis, its shares in how far states move."""
        prover, (centre, half_widths) = self.prover, self.whole
        ts = np.linspace(float(prover.traced.t0), float(prover.traced.t1), _SAMPLES)

        def path(offsets: np.ndarray) -> np.ndarray:
            return np.asarray(_states(linearize(prover.moved(offsets)), ts))

        middle = path(centre)
        moves = np.nan_to_num(
            [np.abs(path(centre + x) - middle).mean(0) for x in np.diag(half_widths)]
        )
        shares = (moves / np.maximum(moves.sum(0), np.finfo(float).tiny)).sum(1)
        return np.divide(shares, half_widths, 0 * shares, where=half_widths > 0)

    def cut(self) -> None:
        """The worst piece."""
        worst = heapq.heappop(self.pieces)
        (centre, half_widths), influences = worst.piece, worst.influences
        if influences is None:
            influences = self._unit_influences * half_widths
        if not influences.any():  # The proof was lost at once.
            influences = half_widths / np.maximum(self.whole.half_widths, np.finfo(float).tiny)
        half = half_widths / 2 * (np.arange(len(centre)) == np.argmax(influences))
        halves = [
            (Piece(centre + side * half, half_widths - half), 1 + next(self._numbers))
            for side in (-1, 1)
        ]
        with Workers(len(halves)) as pool:
            for found in pool.map(lambda given: self._proved(*given), halves):
                heapq.heappush(self.pieces, found)

    def joined(self) -> Proof:
        proof = self.pieces[0].proof
        for other in self.pieces[1:]:
            proof = joined(proof, other.proof)
        return proof


joined = jax.jit(Proof.joined)
