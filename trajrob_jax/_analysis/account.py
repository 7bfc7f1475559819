"""What a bound owes to each source, and where it is reached."""

import html
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array

from .._base.names import Names, by_name, labels
from .._question.sources import Profile

# One output at the end; a norm over time or over outputs; the top of the tube; or all of it.
Kind = Literal["output", "norm", "peak", "tube"]

_MISLED = (
    "At an end of the range of {names}, the answer is over 10% beyond what first order says. A "
    "parameter also changes the dynamics of the deviation, which a linearisation about the nominal "
    "cannot show. Pass `relinearize=True`."
)
# A longer value is cut short in a table.
_MOST_ENTRIES = 6


class Asked(NamedTuple):
    """What was asked, as far as that is not numbers."""

    kind: Kind
    # `None` for a plain model.
    names: Names | None = None
    relinearize: bool = False
    has_noise: bool = False


class Account(NamedTuple):
    # size·∂bound/∂size: for each size of the question, and in a result for each named source.
    parts: Array
    # The worst point of the initial set's unit cube. In a result, the worst parameters.
    worst: Array
    profile: Profile | None = None
    # For a `Peak`: when, which entry of e, and the limit there or else 0.
    time: Array | None = None
    output: Array | None = None
    limit: Array | None = None
    # For each `Uncertain`, whether first order is not to be trusted.
    misled: Array | None = None


def shares_of(names: Names, account: Account, bound: Array, numpy: Any) -> dict[str, Array]:
    """With NumPy for `numpy`, the largest comes first."""
    parts, bound = numpy.asarray(account.parts), numpy.asarray(bound)[..., None]
    total = parts.sum(-1, keepdims=True)
    is_told = (bound > 0) & numpy.isfinite(bound) & (total > 0)
    shares = numpy.where(is_told, parts / numpy.where(is_told, total, 1.0), np.nan)
    order = range(len(names.sources))
    if numpy is np:
        order = np.argsort(-np.nansum(shares, tuple(range(shares.ndim - 1))), kind="stable")  # type: ignore[assignment]
    return {names.sources[i]: shares[..., i] for i in order}


def misled_sentences(names: Names | None, account: Account | None) -> tuple[str, ...]:
    """That of one solution, or of any member of a batch."""
    if names is None or account is None or account.misled is None or not np.any(account.misled):
        return ()
    flags = np.reshape(account.misled, (-1, len(names.parameters))).any(0)
    named = (f"`{name}`" for (name, _), flag in zip(names.parameters, flags, strict=True) if flag)
    return (_MISLED.format(names=" or of ".join(named)),)


def table(names: Names, account: Account, bound: Array) -> list[tuple[str, ...]]:
    """A heading, and a row for each source. For a batch or a tube, the range of its shares."""
    shares, is_single = shares_of(names, account, bound, np), not np.ndim(bound)
    if all(np.isnan(np.asarray(share)).all() for share in shares.values()):
        return []
    worst = by_name(names.parameters, np.asarray(account.worst)) if is_single else {}

    def row(name: str) -> tuple[str, ...]:
        ends = dict.fromkeys(
            f"{abs(x) if x > -5e-4 else x:.1%}" for x in np.nanpercentile(shares[name], [0, 100])
        )
        return name, " to ".join(ends), *([short(worst.get(name))] if worst else [])

    return [("source", "share", *(["worst at"] if worst else [])), *map(row, shares)]


def short(value: np.ndarray | None) -> str:
    if value is None or not value.ndim:
        return "" if value is None else f"{value:.6g}"
    entries = [f"{x:.4g}" for x in value.ravel()[:_MOST_ENTRIES]]
    return f"[{', '.join(entries + ['...'] * (value.size > _MOST_ENTRIES))}]"


def corner_of(names: Names, account: Account) -> str:
    worst = by_name(names.parameters, np.asarray(account.worst))
    return ", ".join(f"{name} = {short(value)}" for name, value in worst.items())


def place_of_peak(asked: Asked, account: Account) -> str:
    index = int(np.asarray(account.output))
    name = f"e[{index}]" if asked.names is None else labels(asked.names.outputs)[index]
    return f"{name}, at t = {float(np.asarray(account.time)):.6g}"


def as_lines(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_html(
    title: str, facts: list[tuple[str, str]], rows: list[tuple[str, ...]], notes: list[str]
) -> str:
    """Every name and line stays text."""

    def line(cells: tuple[str, ...], tags: list[str]) -> str:
        pairs = zip(tags, map(html.escape, cells), strict=False)
        return "<tr>{}</tr>".format(
            "".join(f'<{tag} style="text-align: left">{cell}</{tag}>' for tag, cell in pairs)
        )

    tables = [[line(fact, ["th", "td"]) for fact in facts]]
    tables += [[line(row, ["td" if i else "th"] * 3) for i, row in enumerate(rows)]] if rows else []
    parts = [
        f"<b>{html.escape(title)}</b>",
        *(f"<table>{''.join(lines)}</table>" for lines in tables),
    ]
    return "<div>{}</div>".format(
        "".join(parts + [f"<p>{html.escape(note)}</p>" for note in notes])
    )
