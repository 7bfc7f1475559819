"""The pictures of a report, as SVG. They use no window and none of pyplot's state."""

import io

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from .. import plot
from .._analysis.covariance import Covariance
from .._analysis.solution import Solution
from .._sampling.results import MonteCarlo
from .findings import Findings

_WIDTH, _HEIGHT = 9.0, 2.9  # inches


def _as_svg(figure: Figure) -> bytes:
    """The same findings give the same bytes."""
    with io.BytesIO() as file, rc_context({"svg.hashsalt": "trajrob_jax"}):
        figure.savefig(file, format="svg", metadata={"Date": None})
        return file.getvalue()


def nominal(runs: MonteCarlo, names: list[str]) -> bytes:
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure((_WIDTH, 0.7 * _HEIGHT * rows), layout="constrained")
    for j, name in enumerate(names):
        ax = plot._axes(figure.add_subplot(rows, columns, j + 1), "time", plot._as_text(name))
        ax.plot(runs.ts, runs.nominal[:, j], color="black")
    return _as_svg(figure)


def deviation(found: Findings, output: int, name: str) -> bytes:
    """The tube of one output, with 3σ on top and the runs inside; and beside it, its shares."""
    figure, label = Figure((_WIDTH, _HEIGHT), layout="constrained"), plot._as_text(name)
    ts = found.tube_ts
    columns, widths = 1 + isinstance(found.tube, Solution), np.zeros(len(ts))
    ax = plot._axes(figure.add_subplot(1, columns, 1), "time", f"deviation of {label}")
    runs = [found.runs] if isinstance(found.runs, MonteCarlo) else []
    if isinstance(found.tube, Solution):
        widths = np.asarray(found.tube.bound)[:, output]
        plot.tube(ts, found.tube, runs, output=output, ax=ax)
        plot.shares(found.tube, ts, output=output, ax=figure.add_subplot(1, 2, 2))
    elif runs:
        plot._draw_runs(ax, runs, output)
    if isinstance(found.covariance, Covariance):
        std = np.asarray(found.covariance.std)[:, output]
        edge = np.interp(found.ts, ts, widths) + 3 * std
        text = f"{'bound + ' * isinstance(found.tube, Solution)}3σ (linearised)"
        ax.plot(found.ts, np.c_[edge, -edge], color="black", linestyle="--", linewidth=1)[
            0
        ].set_label(text)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return _as_svg(figure)
