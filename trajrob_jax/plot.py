"""Plots of results. Each draws on `ax`, or on new axes, and returns the axes.

Series differ in both colour (the Okabe-Ito palette) and line style, so that they can be
told apart with any colour vision.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ._analysis.certificate import Certificate, read_range

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise ImportError(
        'Plots need matplotlib: run `pip install matplotlib`, or install the "plot" extra.'
    ) from None

from ._analysis.solution import Solution
from ._base.names import labels
from ._design.tune import Tuned
from ._riccati.signals import Signals
from ._sampling.results import MonteCarlo
from ._simulation.simulate import Simulation
from ._verdict.verdict import Verdict

__all__ = [
    "bound_curve",
    "bound_map",
    "search_gap",
    "search_path",
    "shares",
    "signals",
    "tube",
    "tuning",
]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")


# Values that span more than these factors get a log scale: for colours, and for an axis.
_WIDE_COLOURS, _WIDE_AXIS = 20, 30
# More runs than this would hide the tube.
_MOST_RUNS = 30

Runs = Simulation | MonteCarlo


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1] if ax is None else ax
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    return ax


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _LINES[index % len(_LINES)]}


def _bounds(solution: Solution | ArrayLike) -> np.ndarray:
    return np.asarray(solution.bound if isinstance(solution, Solution) else solution)


def _output_names(result: Any) -> list[str]:
    """One for each entry of e, if the result is that of an `UncertainModel`."""
    names = getattr(getattr(result, "_asked", None), "names", None)
    return labels(names.outputs if names else getattr(result, "_outputs", None) or ())


def _as_text(name: str) -> str:
    """Matplotlib would read what is between dollars as mathematics."""
    return name.replace("$", r"\$")


def shares(
    solution: Solution,
    ts: ArrayLike | None = None,
    *,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The share of each source of an `UncertainModel`, as bars.

    For a tube at the times `ts`, it is the tube of one `output`, cut into its shares.
    """
    found, bound = solution.shares, np.asarray(solution.bound)
    names = [_as_text(name) for name in found]
    if not bound.ndim:
        ax, percents = _axes(ax, "share of the bound, %", ""), 100 * np.array([*found.values()])
        ax.bar_label(
            ax.barh(range(len(names)), np.nan_to_num(percents), color=_COLOURS[0]),
            fmt="%.1f",
            padding=3,
        )
        ax.set_yticks(range(len(names)), names)
        ax.set(ylim=(len(names) - 0.5, -0.5), xmargin=0.1)
        return ax
    if ts is None or bound.ndim != 2 or np.shape(ts) != bound.shape[:1]:
        raise ValueError("`shares` draws one bound, or a tube with its times `ts`.")
    index, title = _chosen_output(solution, output)
    ax = _axes(ax, "time", f"deviation of {title}")
    layers = [
        np.nan_to_num(np.asarray(share)[:, index] * bound[:, index]) for share in found.values()
    ]
    hatches = [("", "//", "..", "xx", "\\\\")[i % 5] for i in range(len(layers))]
    areas = ax.stackplot(np.asarray(ts), *layers, colors=_COLOURS, alpha=0.7)
    for area, hatch in zip(areas, hatches, strict=True):
        area.set(hatch=hatch, edgecolor="white", linewidth=0)
    ax.legend(areas, names, fontsize="small")
    return ax


def _chosen_output(result: Any, output: int | str) -> tuple[int, str]:
    names = _output_names(result)
    if isinstance(output, str):
        if output not in names:
            raise ValueError(f"No output is named `{output}`. They are {names}.")
        output = names.index(output)
    return output, _as_text(names[output]) if names else f"e[{output}]"


def bound_curve(
    betas: ArrayLike,
    solution: Solution | ArrayLike,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The bounds of a sweep against β. A cross at the top marks a member without a bound."""
    ax = _axes(ax, "uncertainty size β", "bound")
    sizes, bounds = np.asarray(betas), _bounds(solution)
    index = sum(line.get_gid() == "bound" for line in ax.lines)
    ax.plot(
        sizes, bounds, marker="osD^v"[index % 5], ms=4, label=label, gid="bound", **_style(index)
    )
    if (missing := ~np.isfinite(bounds)).any():
        ax.plot(
            sizes[missing], np.full(missing.sum(), 0.97), "x", color=_style(index)["color"],
            transform=ax.get_xaxis_transform(), label="no bound",
        )  # fmt: skip
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def bound_map(
    xs: ArrayLike,
    ys: ArrayLike,
    solution: Solution | ArrayLike,
    *,
    labels: tuple[str, str] = ("β₁", "β₂"),
    ax: Axes | None = None,
) -> Axes:
    """Bounds over a grid, hatched where there is none.

    The bounds are in the order of `jnp.meshgrid(xs, ys, indexing="ij")`, flattened or not.
    """
    ax, x, y = _axes(ax, *labels), np.asarray(xs), np.asarray(ys)
    bounds = np.ma.masked_invalid(_bounds(solution).reshape(len(x), len(y))).T
    ax.grid(False)
    if bounds.count():
        wide = bounds.min() > 0 and bounds.max() > _WIDE_COLOURS * bounds.min()
        mesh = ax.pcolormesh(
            x, y, bounds, cmap="cividis", shading="nearest", norm=LogNorm() if wide else None
        )
        ax.figure.colorbar(mesh, ax=ax, label="bound")
    if bounds.count() < bounds.size:
        hatching: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.5", "hatch": "///"}
        ax.patch.set(**hatching)
        ax.legend(handles=[Patch(label="no bound", **hatching)], loc="upper right", framealpha=1)
    return ax


def tube(
    ts: ArrayLike,
    solution: Solution | Certificate | Verdict,
    runs: Runs | Sequence[Runs] = (),
    *,
    output: int | str = 0,
    limits: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The tube of one output, with runs inside it: one, a list, a batch or a `MonteCarlo`.

    `solution` is from `tube` at the same times, or a `Certificate`. Both can share the axes.
    `output` is an index into e, or one of an `UncertainModel`'s `output_names`.

    With `limits`, such as `(-1, 1.5)`, a `Certificate` is drawn as the range of the output itself,
    with a line at each limit. A `Verdict` is drawn as the range of its least slack, against zero.
    """
    runs = [runs] if isinstance(runs, Runs) else list(runs)
    if strangers := [run for run in runs if not isinstance(run, Runs)]:
        raise TypeError(
            f"`runs` must be results of `simulate` or `monte_carlo`, got "
            f"{type(strangers[0]).__name__}. Draw plain arrays on the axes that this returns, "
            "with `ax.plot(ts, de)`."
        )
    if isinstance(solution, Verdict):
        return _slack(np.asarray(ts), solution, ax)
    output, title = _chosen_output(solution, output)
    if limits is not None:
        return _range(
            np.asarray(ts), solution, runs, output, np.ravel(limits), _axes(ax, "time", title)
        )
    ax, times = _axes(ax, "time", f"deviation of {title}"), np.asarray(ts)
    if isinstance(solution, Certificate):
        bound, name = np.asarray(solution.tube(times))[:, output], "certified (nonlinear)"
        style: dict[str, Any] = {"color": _COLOURS[2], "linestyle": "--"}
    else:
        bound, name = _bounds(solution)[:, output], "bound (linearised)"
        style = {"color": _COLOURS[0], "marker": ".", "ms": 4}
    ax.fill_between(times, -bound, bound, color=style["color"], alpha=0.15, linewidth=0)
    ax.plot(times, bound, label=name, **style)
    ax.plot(times, -bound, **style)
    if isinstance(solution, Certificate):
        _hatch_from(ax, times, np.isinf(bound))
    _draw_runs(ax, runs, output)
    ax.legend()
    return ax


def _hatch_from(ax: Axes, times: np.ndarray, is_lost: np.ndarray) -> None:
    if is_lost.any():
        start = times[is_lost].min()
        ax.axvspan(start, times.max(), fill=False, hatch="///", color="0.7", label="no bound")


def _draw_range(ax: Axes, times: np.ndarray, ends: Any, entry: int) -> None:
    low, high = (np.asarray(end)[:, entry] for end in ends)
    style: dict[str, Any] = {"color": _COLOURS[2], "linestyle": "--"}
    ax.fill_between(times, low, high, color=style["color"], alpha=0.15, linewidth=0)
    ax.plot(times, high, label="certified (nonlinear)", **style)
    ax.plot(times, low, **style)
    _hatch_from(ax, times, np.isinf(high))


def _range(
    times: np.ndarray, certificate: Any, runs: list[Any], output: int, limits: np.ndarray, ax: Axes
) -> Axes:
    if not isinstance(certificate, Certificate) or runs:
        raise TypeError(
            "`limits` are on the output itself, so they need a `Certificate`, and no `runs`, which "
            "hold only deviations. Draw a run on the axes that this returns."
        )
    _draw_range(ax, times, certificate.range(times), output)
    for i, limit in enumerate(limits[np.isfinite(limits)]):
        ax.axhline(limit, color=_COLOURS[1], label=None if i else "requirement")
    ax.legend()
    return ax


def _slack(times: np.ndarray, verdict: Verdict, ax: Axes | None) -> Axes:
    ax, picture = _axes(ax, "time", f"slack of {_as_text(verdict.requirement)}"), verdict._picture
    assert picture is not None
    if picture.ranges is not None:
        _draw_range(
            ax,
            times,
            read_range(picture.ranges, picture.horizon, times, picture.discrete),
            picture.worst,
        )
    ax.plot(picture.window, [0, 0], color=_COLOURS[1], marker="|", ms=12, label="requirement")
    if verdict.counterexample is not None:
        ax.plot(
            verdict.counterexample.ts,
            picture.run[:, picture.worst],
            color="0.25",
            label="counterexample",
        )
    ax.set_title(verdict.status)
    ax.legend()
    return ax


def _draw_runs(ax: Axes, runs: Sequence[Runs], output: int) -> None:
    """Of a `MonteCarlo`, the first few and the two that stray most to either side."""
    label = "nonlinear runs"
    for run in runs:
        ts, de = (np.reshape(x, (-1, run.ts.shape[-1])) for x in (run.ts, run.de[..., output]))
        style = {"linewidth": 0.8, "alpha": 0.7}
        if isinstance(run, MonteCarlo):
            extremes = [np.nan_to_num(side * de).max(1).argmax() for side in (-1, 1)]
            de = de[np.union1d(np.arange(len(de))[:_MOST_RUNS], extremes)]
            style = {"linewidth": 0.5, "alpha": 0.5}
        ax.plot(ts.T, de.T, color=_COLOURS[1], **style)[0].set_label(label)  # type: ignore[arg-type]
        label = "_"


def signals(
    source: Solution | Signals | Simulation, name: str = "w", *, ax: Axes | None = None
) -> Axes:
    """One signal, such as `"w"`, `"v"` or `"de"`, of an LQ worst case or of a simulation."""
    record = source.signals if isinstance(source, Solution) else source
    symbol = "δ" + name[1:] if name in ("de", "dx", "dd") else name
    ax = _axes(ax, "time", symbol)
    prefix = "nonlinear" if isinstance(record, Simulation) else "LQ"
    names = _output_names(source) if name == "de" else []
    for channel, values in enumerate(np.asarray(getattr(record, name)).T):
        label = _as_text(names[channel]) if names else f"{symbol}[{channel}]"
        ax.plot(record.ts, values, label=f"{prefix} {label}", **_style(len(ax.lines)))
    ax.legend(fontsize="small")
    return ax


def search_path(
    solution: Solution, pair: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Where the search looked, in two of the multipliers. Needs `history=True`.

    A single multiplier is drawn against the number of the evaluation.
    """
    history, used = solution.history, int(solution.stats["num_evaluations"])
    points, values = np.asarray(history.multipliers)[:used], np.asarray(history.value)[:used]
    feasible = np.isfinite(values)
    chosen = (points == np.asarray(solution.multipliers)).all(1)
    if points.shape[1] == 1:
        ax, x, y = _axes(ax, "evaluation", "λ[0]"), np.arange(1, used + 1), points[:, 0]
    else:
        ax, (x, y) = _axes(ax, *(f"λ[{i}]" for i in pair)), points[:, pair].T
    for axis, values in (("x", x), ("y", y)):
        if (values > 0).all() and values.max() > _WIDE_AXIS * values.min():
            ax.set(**{f"{axis}scale": "log"})
    ax.plot(x, y, color="0.75", linewidth=0.8)
    ax.plot(x[feasible], y[feasible], "o", color=_COLOURS[0], ms=4, label="feasible")
    ax.plot(x[~feasible], y[~feasible], "x", color=_COLOURS[1], label="outside the domain")
    ax.plot(x[chosen], y[chosen], "*", color="black", ms=11, label="returned")
    ax.legend()
    return ax


def search_gap(solution: Solution, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The proven gap after each evaluation of the RDE. Needs `history=True`."""
    ax, history = _axes(ax, "evaluation of the RDE", "proven relative gap"), solution.history
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = (np.asarray(history.upper) / np.asarray(history.lower) - 1)[
            : solution.stats["num_evaluations"]
        ]
    ax.semilogy(np.arange(1, len(gaps) + 1), gaps, marker=".", label=label, **_style(len(ax.lines)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label:
        ax.legend()
    return ax


def tuning(tuned: Tuned, *, ax: Axes | None = None) -> Axes:
    """The loss at each step of `tune`, with the best one marked."""
    ax, losses = _axes(ax, "step", "loss"), np.asarray(tuned.history)
    ax.plot(losses, marker=".", label="loss", **_style(0))
    ax.plot(losses.argmin(), losses.min(), "*", color="black", ms=11, label="returned")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax
