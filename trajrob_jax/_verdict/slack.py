"""A lower bound on the slack of requirements, for one piece of what is uncertain.

    slack(t) ≥ its nominal(t) − that one's error − the half-width of its certified tube(t)

The horizon is cut wherever the tube or the nominal changes its formula. On each part the nominal is
one polynomial, which stays above the least of its Bernstein coefficients.
"""

from math import comb
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax

from .._analysis.certify import Certificate
from .._base.types import Matrix
from .._certificate.march import NEAR
from .._ltv.ltv import LTV
from .._model.traced import TracedModel


class Least(NamedTuple):
    """For each entry of the slack: a bound from below within its window, and when that is."""

    values: np.ndarray
    times: np.ndarray


@eqx.filter_jit
def _at_the_ends(model: TracedModel, ltv: LTV) -> Matrix:
    """From the model itself, since a fitted output has only its limits there."""
    assert ltv._state is not None
    points = (
        jax.numpy.stack([model.t0, model.t1]),
        jax.numpy.stack([model.x0, ltv._state(model.t1)]),
    )
    return lax.map(lambda at: model.evaluate(at[0], model.point(at[1]))[0][2], points)


def _least_on(edges: np.ndarray, knots: np.ndarray, terms: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Of the polynomial of interval k, between each two edges."""
    degree = terms.shape[1] - 1
    shares, orders = (
        (1 - np.cos(np.linspace(0, np.pi, degree + 1)))[:, None] / 2,
        np.arange(degree + 1),
    )
    basis = [comb(degree, j) for j in orders] * shares**orders * (1 - shares) ** (degree - orders)
    ts = edges[:-1, None] + np.diff(edges)[:, None] * shares.T
    positions = 2 * (ts - knots[k, None]) / np.diff(knots)[k, None] - 1
    return (np.linalg.inv(basis) @ (positions[..., None] ** orders @ terms[k])).min(1)


def least_slack(
    model: TracedModel, ltv: LTV, certificate: Certificate, windows: np.ndarray
) -> Least:
    """It is −inf from where the certificate ends."""
    output: Any = jax.device_get(ltv._output)
    widths, t0, t1 = np.asarray(certificate._widths), float(model.t0), float(model.t1)
    if not np.isfinite(widths).any():  # The nominal itself may not have been followed.
        return Least(np.full(len(windows), -np.inf), windows[:, 0])
    knots, terms = output.ts[: output.count + 1], output.coefficients[: output.count]
    errors = 0 * terms[:, 0] if ltv._nominal_errors is None else np.asarray(ltv._nominal_errors[1])
    if model.steps:
        ts, lows = knots[:-1], terms[:, 0] - widths
        counts = (windows[:, 0] <= ts[:, None]) & (ts[:, None] <= windows[:, 1])
    else:
        cells, near = np.linspace(t0, t1, len(widths)), 2 * NEAR * (t1 - t0)
        # A jump at an end of a window counts from both sides. The horizon's end has its own row.
        wide = np.where(windows[:, :1] < t1, np.clip(windows + np.array([-near, near]), t0, t1), t1)
        edges = np.unique(np.concatenate([cells, knots, wide.ravel()]))
        k, cell = (np.searchsorted(x[1:-1], edges[:-1], "right") for x in (knots, cells))
        inside = _least_on(edges, knots, terms, k) - errors[k] - widths[cell]
        ends = np.asarray(_at_the_ends(model, ltv)) - errors[[0, len(terms) - 1]] - widths[[0, -1]]
        ts, lows = np.append(edges[:-1], [t0, t1]), np.concatenate([inside, ends])
        counts = (wide[:, 0] <= edges[:-1, None]) & (edges[1:, None] <= wide[:, 1])
        counts = np.vstack([counts, windows[:, 0] <= t0, windows[:, 1] >= t1])
    lows = np.where(counts, np.where(np.isnan(lows), -np.inf, lows), np.inf)
    return Least(lows.min(0), ts[lows.argmin(0)])
