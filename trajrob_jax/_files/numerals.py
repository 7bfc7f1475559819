"""Numbers as text, with a decimal point or a decimal comma. One file uses one of the two."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .variables import FileError

# Digits may be grouped in threes by the other mark, or by a space or an apostrophe.
_NUMERAL = r"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"  # noqa: E501
_FORMS = {
    mark: re.compile(_NUMERAL.format(mark=mark, group=group), re.ASCII)
    for mark, group in (".,", ",.")
}
# As word processors and spreadsheets write a minus and a space.
_PLAIN = str.maketrans("−–\u00a0\u202f\u2009", "--   ")

# The number of a line, and the text of a cell in it.
Cell = tuple[int, str]


def _marks(text: str) -> list[str]:
    """The decimal marks with which this is a number."""
    plain = text.translate(_PLAIN)
    return [mark for mark, form in _FORMS.items() if form.fullmatch(plain)]


def is_numeral(text: str) -> bool:
    return bool(_marks(text))


def _value(text: str, mark: str) -> float:
    digits = re.sub(rf"[^-+\deEdD{mark}]", "", text.translate(_PLAIN))
    return float(digits.replace(mark, ".").lower().replace("d", "e"))


def _decimal_mark(cells: list[Cell]) -> str:
    """The one that some cell needs. `1.234` is taken to have a point, but `1,234` is left open."""
    needed = {marks[0]: cell for cell in reversed(cells) if len(marks := _marks(cell[1])) == 1}
    if len(needed) > 1:
        (first, one), (second, other) = sorted(needed.values())
        raise FileError(
            f"Line {first} has `{one}` and line {second} has `{other}`, with different decimal "
            "marks. Use one throughout."
        )
    open_cells = [] if needed else [cell for cell in cells if "," in cell[1]]
    if open_cells:
        raise FileError(
            f"Line {open_cells[0][0]} has `{open_cells[0][1]}`, in which the comma may be a "
            'decimal mark or part thousands. Say which, with `decimal=","` or `decimal="."`.'
        )
    return next(iter(needed), ".")


def as_columns(
    lines: np.ndarray, columns: Sequence[np.ndarray], labels: Sequence[str], mark: str | None
) -> np.ndarray:
    """A row for each line."""
    values = None
    if mark != ",":
        with suppress(ValueError):
            values = np.array([np.fromiter(map(float, column), float) for column in columns])
    if values is None:
        for label, column in zip(labels, columns, strict=True):
            for line, text in zip(lines, column, strict=True):
                if not (mark in (marks := _marks(text)) or (marks and mark is None)):
                    raise FileError(_not_a_number(line, label, text))
        mark = mark or _decimal_mark(
            [x for column in columns for x in zip(lines, column, strict=True)]
        )
        values = np.array([[_value(text, mark) for text in column] for column in columns])
    for row, i in np.argwhere(~np.isfinite(values.T))[:1].tolist():
        raise FileError(_not_a_number(lines[row], labels[i], columns[i][row]))
    return values.T


def _not_a_number(line: int, label: str, text: str) -> str:
    found = f"has `{text[:40]}`" if text else "is empty"
    return (
        f"Line {line} {found} in {label}, where a finite number is needed. Mend or delete that "
        "line, or leave the column out with `columns`."
    )
