"""What H∞ synthesis assumes of a system, checked before any equation is solved.

Its two Riccati equations invert the weight of the controls and the noise of the measurements. So at
every time, each combination of controls must cost something, and each of measurements must have
some noise. With uncertainty, reaching v counts as a cost, and w as a noise.
"""

import numpy as np

from .._analysis.solution import describe
from .._base import checks
from .._base.types import TINY
from .._ltv.plant import Plant
from .._ltv.sizes import Sizes, place
from .._question.problem import Metric, Weighted, output_weights
from .game import Ports

# Columns are dependent if their least singular value is below 1e-7, whose square this is.
_SINGULAR = 1e-14
# The positions on each interval at which that is checked: more than its polynomial has terms.
_POSITIONS = np.linspace(-1, 1, 9)


def as_ports(sizes: Sizes, n_u: int, n_y: int | None) -> Ports:
    ports = Ports(checks.as_count("n_u", n_u), None if n_y is None else checks.as_count("n_y", n_y))
    if ports.n_u >= sizes.d:
        raise ValueError(
            f"d has {sizes.d} entries, and `n_u` = {n_u} leaves none for a disturbance. Put the "
            "disturbances and any noise first in d, and the controls last."
        )
    if (ports.n_y or 0) >= sizes.e:
        raise ValueError(
            f"e has {sizes.e} entries, and `n_y` = {n_y} leaves none to keep small. Put the errors "
            "and the controls first in e, and the measurements last."
        )
    return ports


def as_weights(metric: Metric, outputs: int, n_y: int) -> np.ndarray:
    """The running and terminal weights on the entries of e that are not measurements."""
    whole = isinstance(metric, Weighted) and (outputs,) in (
        metric.running.shape,
        metric.terminal.shape,
    )
    weights = np.array(output_weights(metric, outputs if whole else outputs - n_y))
    return weights[:, : outputs - n_y]


def _rank_falls(matrices: np.ndarray) -> np.ndarray:
    """At each time, whether the columns are dependent, whatever the units."""
    for axis in ((0, 2), (0, 1)):
        matrices = matrices / (np.abs(matrices).max(axis, keepdims=True) + TINY)
    return np.linalg.eigvalsh(matrices.mT @ matrices)[:, 0] < _SINGULAR


def require_assumptions(plant: Plant, ports: Ports, weights: np.ndarray, uncertain: bool) -> bool:
    """Raise unless they hold. Return whether they also hold without the uncertainty."""
    if (fault := plant.fault_under_control).finding.failed:
        raise ValueError(f"`hinf` needs a system that could be linearised. {describe(fault)}")
    count, (n_u, n_y) = int(plant.table.count), ports
    positions = _POSITIONS[: 1 if plant.discrete else None]
    knots = np.asarray(plant.table.ts)[: count + 1]
    terms = np.asarray(plant.table.coefficients)[:count]
    ts = (knots[:-1, None] + np.diff(knots)[:, None] * (positions + 1) / 2).ravel()
    powers = np.vander(positions, terms.shape[1], increasing=True)
    table = np.einsum("pj,kjab->kpab", powers, terms).reshape(len(ts), *terms.shape[2:])
    Dew, Ded, Dvd = (table[:, *place(plant.sizes, name)] for name in ("Dew", "Ded", "Dvd"))
    kept = weights.shape[1]
    direct = np.concatenate([Ded, uncertain * Dew], axis=2)[-1, :kept]
    if (fed := (weights[1] > 0) & direct.any(1)).any():
        raise ValueError(
            f"e[{fed.argmax()}] has a terminal weight, but an input feeds straight through to it. "
            "Use `Weighted`, with running weights on the controls and terminal ones on the states."
        )

    if plant.discrete:  # The end has only outputs.
        Dew, Ded, Dvd = Dew[:-1], Ded[:-1], Dvd[:-1]

    def objection(robust: bool) -> str:
        priced = np.concatenate([(weights[0, :, None] > 0) * Ded[:, :kept], robust * Dvd], axis=1)
        if (free := _rank_falls(priced[:, :, -n_u:])).any():
            t = ts[free.argmax()]
            return (
                f"A control costs nothing at t = {t:.6g}, so its best gain is infinite. Add every "
                "control to e, times a small number if need be, and give those entries a running "
                "weight: with `L2()`, or `Weighted(running=..., terminal=...)`."
            )
        noise = np.concatenate([Ded[:, kept:, :-n_u], robust * Dew[:, kept:]], axis=2)
        if n_y and (exact := _rank_falls(noise.mT)).any():
            t = ts[exact.argmax()]
            return (
                f"A measurement has no noise of its own at t = {t:.6g}, so its best gain is "
                "infinite. Add an entry of d to each measurement, however small."
            )
        return ""

    if reason := objection(uncertain):
        raise ValueError(reason)
    return not objection(False)
