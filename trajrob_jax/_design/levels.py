"""The least level of gain at which a central controller exists, by bisection.

A level is refuted where a Riccati equation escapes. Just above the least, the equations grow stiff
without bound, and no controller is needed there. So a level that could not be followed is at first
taken to lie above. Only if no controller then comes out is the search repeated with more patience.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._base.results import Status
from .._family.family import Family
from .._ltv.plant import Plant
from .._numerics.piecewise import Piecewise
from .central import central
from .game import Ports
from .riccati_flow import Room

# The gain is sought up to this factor above its first guess.
_RANGE = 1e12
# A level that fails is raised this many times across that range; one that works is lowered by a
# factor that is squared each time, up to the second.
_RAISES, _LONGEST_LEAP = 7, 1e3
# The bisection's width, and how far above its end the controller is made, as shares of `rtol`. At
# the very limit the controller's gains have no bound.
_WIDTH, _BACK_OFF = 1 / 8, 1 / 2
# The compass search's ever finer factors on a block's multipliers, and the most moves by each.
_COMPASS_FACTORS, _COMPASS_MOVES = (4.0, 2.0, 1.4, 1.15, 1.05), 8


class Design(NamedTuple):
    # What the synthesis aimed at.
    level: float
    multipliers: np.ndarray
    controller: Piecewise
    loop: Plant
    # The highest level that is known to have no controller, for these multipliers.
    refuted: float = 0.0
    # A gain that counts as none.
    negligible: float = 0.0


@dataclasses.dataclass
class Designer:
    family: Family
    ports: Ports
    # It grows if the equations prove to be stiff.
    room: Room
    rtol: float

    def _at(
        self, multipliers: np.ndarray, level: float, patient: bool = True
    ) -> tuple[Design | None, bool]:
        """The central controller if there is one, and whether the level is refuted."""
        arrays = jax.device_put((multipliers, np.float64(level)))
        room: Room | None = self.room
        while room is not None:
            status, controller, loop = central(self.family, arrays[0], arrays[1], self.ports, room)
            if status != Status.trajectory_out_of_steps:
                self.room = room
                break
            room = room.when_out_of_steps(self.family.n) if patient else None
        if status == Status.successful:
            return Design(level, multipliers, controller, loop), False
        return None, bool(status == Status.trajectory_diverged)

    def _lowest(self, best: Design, leap: float) -> Design:
        """Bisect the level, from a design that works, in leaps that grow until one fails."""
        low, refuted, floor = 0.0, 0.0, best.level / _RANGE
        for patient in (False, True):
            high = best.level
            while high > max(low * (1 + _WIDTH * self.rtol), floor):
                level = np.sqrt(low * high) if low else high / leap
                found, is_refuted = self._at(best.multipliers, level, patient)
                is_below = found is None and (is_refuted or patient)
                low, high = (level, high) if is_below else (low, level)
                best, refuted = found or best, level if is_refuted else refuted
                leap = min(leap**2, _LONGEST_LEAP)
            gentler, _ = self._at(best.multipliers, high * (1 + _BACK_OFF * self.rtol))
            if gentler or high == best.level:
                break
        return (gentler or best)._replace(refuted=refuted, negligible=floor)

    def first(self, multipliers: np.ndarray, level: float) -> Design | None:
        """The best design for these multipliers, from a guess at its level."""
        factors = np.geomspace(1, _RANGE, _RAISES)
        found = next(filter(None, (self._at(multipliers, level * x)[0] for x in factors)), None)
        return None if found is None else self._lowest(found, leap=2.0)

    def rescaled(self, best: Design, counts: list[int]) -> Design:
        """A compass search on the scale of each block's multipliers.

        A central controller makes the multipliers that it was designed for look the best, so
        alternation by itself would hardly move them.
        """
        block = np.repeat(np.arange(len(counts) + 1), [*counts, 1])
        for factor in _COMPASS_FACTORS:
            for index in np.flatnonzero(counts):
                for change in (factor, 1 / factor):
                    for _ in range(_COMPASS_MOVES):
                        moved = best.multipliers * np.where(block == index, change, 1.0)
                        # A move must gain more than the bisection's own tolerance.
                        found, _ = self._at(moved, best.level * (1 - 1.5 * self.rtol))
                        if found is None:
                            break
                        best = self._lowest(found, 1 + 4 * self.rtol)
        return best
