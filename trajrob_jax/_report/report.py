"""What a design review asks of a model, on one page. Each number says what it rests on."""

import dataclasses
import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .. import __version__
from .._analysis.account import short
from .._analysis.covariance import Covariance
from .._analysis.ends import require_on_horizon
from .._analysis.solution import Solution, rounded_up
from .._base import checks
from .._base.atomic import replacing
from .._base.names import dotted
from .._base.results import RESULTS
from .._model.requirements import Finally, Requirement, Requirements, as_requirements, name_of
from .._sampling.results import MonteCarlo, Probability
from .._uncertain.model import UncertainModel
from .._uncertain.stand_ins import is_source
from .._uncertain.wiring import with_fields
from .._verdict.verdict import Verdict
from .findings import CONFIDENCE, RTOL, Findings, Options, find
from .page import Labelled, Markup, Text, document, image, missing, paragraph, section, table

# The times of the tube. Each costs an answer for each output.
_TIMES = 21
_DIGITS = 4
# A run is well outside beyond this factor on the tube, plus so many standard deviations; and by
# more than these shares of the tube's top and of the nominal, which are rounding.
_MOST_EXCESS, _MOST_SIGMAS, _OF_THE_TOP, _OF_THE_NOMINAL = 1.1, 6.0, 1e-2, 1e-6
_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")
_BASES = [
    (Labelled("", "proved"), "It holds for the nonlinear model, for all that is bounded."),
    (Labelled("", "linearised"), "It holds for the linearisation along the nominal."),
    (Labelled("", "sampled"), "Runs of the nonlinear model reached it. Others may do worse."),
]


def report(
    model: UncertainModel,
    path: str | os.PathLike[str],
    *,
    key: PRNGKeyArray,
    requirements: Requirements = (),
    title: str = "Robustness report",
    ts: ArrayLike | None = None,
    runs: int = 1000,
    relinearize: bool = False,
    max_pieces: int = 64,
    progress: bool | None = None,
) -> Path:
    """Write one HTML page that needs no other file, and has no link and no script.

    It has what is uncertain, the nominal, the tubes with runs inside them, the shares, the worst
    case, the requirements, the caveats and the versions. A part that has no answer says why. The
    pictures need the `plot` extra.

    Args:
        model: The vehicle.
        path: The file to write. Its folder must exist.
        key: A random key for the runs, such as `jax.random.key(0)`.
        requirements: An `Always` or a `Finally`, or a list. Each gets a verdict and a probability.
        title: The page's heading.
        ts: The times of the tube; by default 21 evenly spaced ones.
        runs: As for `monte_carlo`.
        relinearize: As for `worst_case`.
        max_pieces: As for `prove`. With 0, no proof is tried.
        progress: Show a progress bar. By default, on a terminal and in a notebook.

    Returns:
        The `path`.
    """
    if not isinstance(model, UncertainModel):
        raise TypeError(f"`report` needs an `UncertainModel`, got {type(model).__name__}.")
    if ts is None:
        ts = np.linspace(float(model.t0), float(model.t1), _TIMES)
        ts = np.unique(np.round(ts)) if model.steps else ts
    require_on_horizon(times := checks.as_times("ts", ts, minimum=1), model.t0, model.t1)
    counts = checks.as_count("runs", runs), checks.as_count("max_pieces", max_pieces, 0)
    options = Options(key, counts[0], np.asarray(times), relinearize, counts[1], progress)
    listed = enumerate(as_requirements(requirements))
    asked = tuple(with_fields(one, name=name_of(one, i)) for i, one in listed)
    # The file is opened first, so that a wrong path is found before the work and not after it.
    with replacing(Path(path)) as file:
        found = find(model, asked, options)
        parts = [
            table(("A number that is", "Means"), _BASES),
            section("Requirements", _requirements(asked, found)),
            section("What is uncertain", _leaves(model)),
            section("The nominal", _nominal(model, found)),
            section("How far each output strays", _deviations(model, found, options)),
            section("Shares and the worst case", _worst_cases(model, found, options)),
            section("Caveats", _caveats(found)),
            section("Versions", _versions(options)),
        ]
        file.write(document(title, parts).encode("utf-8", "backslashreplace"))
    return Path(path)


def _number(value: Any) -> str:
    return f"{float(value):.{_DIGITS}g}"


def _bound(value: Any) -> str:
    return rounded_up(float(value), _DIGITS)


def _percent(share: float, rounding: Callable[[float], float] = round) -> str:
    return f"{rounding(share * 1e4) / 100:g}%"


def _picture(name: str, description: str, *arguments: Any) -> Markup:
    try:
        from . import figures
    except ImportError:
        return missing('A picture needs matplotlib: install the "plot" extra.')
    return image(getattr(figures, name)(*arguments), description)


def _verdict(verdict: Verdict | str) -> tuple[Text, Text]:
    """Its status, and what is known of the slack."""
    if isinstance(verdict, str):
        return "unknown", verdict
    if verdict.status == "violated":
        text = f"A run reaches a slack of {_number(verdict.slack)} at t = {_number(verdict.time)}."
        return "violated", Labelled(text, "sampled")
    if verdict.status == "proved":
        least = verdict.slack * (1 - 10.0 ** (1 - _DIGITS))  # So that no rounding raises it.
        return "proved", Labelled(f"The slack is at least {_number(least)}.", "proved")
    return "unknown", verdict.reason


def _requirements(asked: tuple[Requirement, ...], found: Findings) -> Iterator[Markup]:
    def chance(one: Probability | str) -> str:
        if isinstance(one, str):
            return f"No answer. {one}"
        low, high = _percent(one.low, np.floor), _percent(one.high, np.ceil)
        return f"{_percent(one.value)} ({low} to {high})"

    def when(one: Requirement) -> str:
        if isinstance(one, Finally):
            return "at the end"
        return "throughout" if one.during is None else "from {:g} to {:g}".format(*one.during)

    if not asked:
        yield paragraph("None was given.")
        return
    rows = zip(asked, found.verdicts, found.probabilities, strict=True)
    yield table(
        ("Requirement", "When", "Verdict", "Why", Labelled("Probability that it holds", "sampled")),
        ((str(one.name), when(one), *_verdict(v), chance(p)) for one, v, p in rows),
    )
    yield paragraph(
        "A verdict is on the bounded sources, with the random ones at their means. A probability "
        f"is over all sources, with the bounded ones uniform, and has a {CONFIDENCE:.0%} interval."
    )


def _size_of(leaf: Any) -> str:
    """The arguments that it was given."""
    parts = []
    for field in dataclasses.fields(leaf):
        value = getattr(leaf, field.name)
        if value is None or field.name.startswith("_") or field.name in ("size", "shape"):
            continue
        if isinstance(value, jax.Array) or type(value) is tuple:
            value = short(np.asarray(value))
        elif not isinstance(value, int | str):
            value = "a function of time" if callable(value) else "a filter"
        parts.append(f"{field.name.replace('_', ' ')} {value}")
    return ", ".join(parts)


def _leaves(model: UncertainModel) -> Iterator[Markup]:
    leaves = [(dotted(p) or "args", x) for p, x in jax.tree.leaves_with_path(model.args, is_source)]
    known = [(name, x) for name, x in leaves if isinstance(x, jax.Array | int)]
    leaves += [(dotted(p, "x0"), x) for p, x in jax.tree.leaves_with_path(model.x0, is_source)]
    rows = ((name, type(x).__name__, _size_of(x)) for name, x in leaves if is_source(x))
    yield table(("Source", "Kind", "Size"), rows)
    if known:
        listed = (name if np.ndim(x) else f"{name} = {short(np.asarray(x))}" for name, x in known)
        yield paragraph(f"Taken as known: {', '.join(listed)}.")


def _nominal(model: UncertainModel, found: Findings) -> Iterator[Markup]:
    span = f"from t = {float(model.t0):g} to {float(model.t1):g}"
    yield paragraph(Labelled(f"The outputs with nothing uncertain, {span}", "sampled"))
    if isinstance(found.runs, str):
        yield missing(found.runs)
    else:
        yield _picture("nominal", "The nominal outputs", found.runs, model.output_names)


def _notes(result: Solution | Covariance | str) -> Iterator[Markup]:
    """Why some of a result is missing."""
    if isinstance(result, str):
        yield missing(result)
    elif np.any(result.result != RESULTS.successful):
        yield from (missing(note) for note in result._summary()[3] if not note.startswith("Caveat"))


def _deviations(model: UncertainModel, found: Findings, options: Options) -> Iterator[Markup]:
    def tops(ts: np.ndarray, values: Any, as_text: Callable[[Any], str] = _number) -> list[str]:
        values = np.nan_to_num(np.asarray(values), nan=np.inf, posinf=np.inf)
        pairs = zip(values.max(0), ts[values.argmax(0)], strict=True)
        return [f"{as_text(top)} at t = {_number(t)}" for top, t in pairs]

    columns: dict[Text, list[str]] = {"Output": model.output_names}
    if isinstance(found.tube, Solution):
        columns[Labelled("Bounded sources", "linearised")] = tops(
            found.tube_ts, found.tube.bound, _bound
        )
    if isinstance(found.covariance, Covariance):
        columns[Labelled("Random sources, 3σ", "linearised")] = tops(
            found.ts, 3 * found.covariance.std
        )
    if isinstance(found.runs, MonteCarlo):
        farthest = np.abs(np.asarray(found.runs.de)).max(0)
        columns[Labelled(f"Worst of {options.runs:,} runs", "sampled")] = tops(found.ts, farthest)
    yield table([*columns], zip(*columns.values(), strict=True))
    yield paragraph(
        "Each is the largest deviation from the nominal among the times that are drawn."
    )
    for result in (found.tube, found.covariance):
        yield from () if result is None else _notes(result)
    for j, name in enumerate(model.output_names):
        yield _picture("deviation", f"The deviation of {name}", found, j, name)


def _shares(shares: dict[str, Any], index: tuple[int, ...]) -> str:
    there = sorted(((float(x[index]), name) for name, x in shares.items()), reverse=True)
    return ", ".join(f"{name} {abs(x):.1%}" for x, name in there if np.isfinite(x)) or "none"


def _worst(solution: Solution, index: tuple[int, ...]) -> str:
    values = ((name, np.asarray(x)[index]) for name, x in solution.worst.items())
    return ", ".join(f"{name} = {short(x)}" for name, x in values if np.isfinite(x).all())


def _worst_cases(model: UncertainModel, found: Findings, options: Options) -> Iterator[Markup]:
    rows, norm, tube, spread = [], found.norm, found.tube, found.covariance
    for j, name in enumerate(model.output_names):
        if isinstance(tube, Solution):
            at = int(np.argmax(tube.bound[:, j])), j
            what = f"{name}, at t = {_number(found.tube_ts[at[0]])}"
            rows.append((what, _bound(tube.bound[at]), _shares(tube.shares, at), _worst(tube, at)))
        if isinstance(spread, Covariance):
            at = int(np.argmax(spread.std[:, j])), j
            what = f"σ of {name}, at t = {_number(found.ts[at[0]])}"
            rows.append((what, _number(spread.std[at]), _shares(spread.shares, at), ""))
    if isinstance(norm, Solution):
        what = "The L2 norm of all outputs" + ", root mean square" * isinstance(spread, Covariance)
        rows.append((what, _bound(norm.bound), _shares(norm.shares, ()), _worst(norm, ())))
    heading = (Labelled(text, "linearised") for text in ("Size", "Shares", "Worst at"))
    yield table(("Deviation", *heading), rows)
    yield from _notes(norm)
    about = "each corner of the parameters" if options.relinearize else "the nominal"
    yield paragraph(
        f"Bounds are about {about}, and within {RTOL:.1%} of the best for their sources."
    )


def _caveats(found: Findings) -> Iterator[Markup]:
    sentences = [*found.warnings]
    if isinstance(found.tube, Solution) and isinstance(found.runs, MonteCarlo):
        sentences += _runs_outside(found, found.tube, found.runs)
    yield from map(paragraph, sentences or ["None was noticed."])


def _runs_outside(found: Findings, tube: Solution, runs: MonteCarlo) -> list[str]:
    """A caveat if some run is far beyond all that the linearisation allows."""
    rows = np.searchsorted(found.ts, found.tube_ts)
    spread = found.covariance.std if isinstance(found.covariance, Covariance) else 0 * runs.nominal
    allowed = _MOST_EXCESS * np.asarray(tube.bound) + _MOST_SIGMAS * np.asarray(spread)[rows]
    allowed += _OF_THE_TOP * allowed.max(0) + _OF_THE_NOMINAL * np.abs(runs.nominal).max(0)
    count = (np.abs(np.asarray(runs.de)[:, rows]) > allowed).any((1, 2)).sum()
    text = (
        f"{count:,} of the runs stray well beyond the linearised tube, so the linearisation does "
        "not describe deviations of this size. Trust the sampled and the proved figures."
    )
    return [text] * bool(count)


def _versions(options: Options) -> Iterator[Markup]:
    versions = {"trajrob_jax": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _PACKAGES}
    seed = jax.random.key_data(options.key).tolist()
    yield paragraph(", ".join(map(" ".join, versions.items())), f". The runs have the key {seed}.")
