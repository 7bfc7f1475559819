"""From a table of text to the times and the values of a signal."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .delimited import Table
from .numerals import as_columns, is_numeral
from .variables import FileError

Column = str | int
_TIMES = ("t", "time", "ts", "tout", "times", "timestamp", "seconds", "elapsed", "elapsedtime")
# A unit in brackets, after a slash or a comma, or a unit of time after an underscore or a space.
_UNIT = re.compile(r"\s*(?:[\[({](.*)[\])}]|[/,] ?(.+)|[_ ](?:in )?([mµμun]?s|sec|min))$", re.I)
_NOT_SECONDS = ("ms", "µs", "μs", "us", "ns", "min", "h")


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def _stem(name: str) -> str:
    return _plain(_UNIT.sub("", name))


def _unit(name: str) -> str:
    found = _UNIT.search(name)
    return _plain(next(filter(None, found.groups()), "") if found else "")


def _header(table: Table, width: int, wanted: list[str]) -> tuple[list[str], list[str]]:
    """The names, which are empty if there are none; and the row below them, which may be units."""
    known = {*_TIMES, *map(_stem, wanted)}
    rows = [row for row in table.heading if sum(map(bool, row.cells)) >= 2]
    named = [row for row in rows if known & {*map(_stem, row.cells)}]
    fitting = [row for row in named if len(row.cells) >= width]
    if named and not fitting and named[-1] is table.heading[-1]:
        raise FileError(
            f"The header in line {named[-1].line} has {len(named[-1].cells)} names, but the rows "
            f"have {width} cells. Name each column."
        )
    chosen = fitting[-1:] or [row for row in rows if len(row.cells) == width][-2:][:1]
    below = [row.cells for row in rows if chosen and row.line > chosen[0].line]
    return (chosen[0].cells if chosen else []), (below[0] if below else [])


def _find(names: list[str], width: int, wanted: Column) -> int:
    if not isinstance(wanted, str):
        if not -width <= wanted < width:
            raise FileError(f"It has no column {wanted}: there are {width}, counted from 0.")
        return wanted % width
    for form in (str, _plain, _stem):
        found = [i for i, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) > 1:
            raise FileError(f"`{wanted}` may be any of the columns {found}. Give its number.")
        if found:
            return found[0]
    raise FileError(
        f"It has no column `{wanted}`. " + (f"They are {names}." if names else "It has no header.")
    )


def _time_column(names: list[str], filled: list[int]) -> int:
    found = [i for i, name in enumerate(names) if _stem(name) in _TIMES]
    if len(found) > 1:
        raise FileError(
            f"Any of {[names[i] for i in found]} may be the time. Say which, with `time`."
        )
    return (found or filled)[0]


def _require_whole_rows(table: Table, names: list[str], width: int, time: int) -> None:
    """A row with more cells may have them shifted, as by a decimal comma between commas."""
    for k in np.flatnonzero(table.widths > width)[:1]:
        raise FileError(
            f"Line {table.lines[k]} has {table.widths[k]} cells, but the others have {width}."
        )
    for row in table.heading[-1:]:  # The first row, had it lost its values, would pass for a title.
        if len(row.cells) > time and is_numeral(row.cells[time]):
            raise FileError(f"Line {row.line} has a time, but no numbers beside it.")
        # And without its time, for the units. Of those, only 1 is a number.
        is_below_names = names and row.cells is not names and len(row.cells) == width
        if is_below_names and any(is_numeral(cell) and cell != "1" for cell in row.cells):
            raise FileError(f"Line {row.line} has a value, but no time beside it.")


def _in_order(lines: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Without rows that repeat the one before, and rising in time."""
    is_new = np.append(True, np.diff(numbers, axis=0).any(1))
    lines, numbers = lines[is_new], numbers[is_new]
    if len(numbers) < 2:
        raise FileError("It has only one row of numbers, and a signal needs two.")
    steps = np.diff(numbers[:, 0])
    if (steps < 0).all():
        return numbers[::-1]
    rises = np.pad(steps > 0, 1)
    for k in np.flatnonzero((steps < 0) | ((steps == 0) & ~(rises[:-2] & rises[2:])))[:1]:
        raise FileError(
            f"The time must rise, but line {lines[k + 1]} has {numbers[k + 1, 0]:g} after "
            f"{numbers[k, 0]:g}. Sort the rows, or choose another column with `time`. Only an "
            "inner time may occur twice, for a jump."
        )
    return numbers


def signal_in(
    table: Table, time: Column | None, columns: Sequence[Column] | None, decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and a row of values for each."""
    width = Counter(table.widths.tolist()).most_common(1)[0][0]
    names, units = _header(
        table, width, [x for x in (time, *(columns or ())) if isinstance(x, str)]
    )
    width = max(width, len(names))
    # A column that has no name beside others that do is an index, as pandas and R write it.
    named = (i for i in range(width) if not names or names[i])
    filled = [i for i in named if any(map(is_numeral, table.column(i)))]
    first = _time_column(names, filled) if time is None else _find(names, width, time)
    chosen = (
        [i for i in filled if i != first]
        if columns is None
        else [_find(names, width, x) for x in columns]
    )
    if not chosen:
        raise FileError("It has no column of numbers beside the time.")
    _require_whole_rows(table, names, width, first)
    order = [first, *chosen]
    labels = [f"`{names[i]}`" if names and names[i] else f"column {i}" for i in order]
    numbers = as_columns(table.lines, [*map(table.column, order)], labels, decimal)
    stated = [_unit(row[first]) or _plain(row[first]) for row in (names, units) if first < len(row)]
    for unit in set(stated).intersection(_NOT_SECONDS):
        warnings.warn(f"The time is in {unit}, and is not converted to seconds.", stacklevel=3)
    numbers = _in_order(table.lines, numbers)
    return numbers[:, 0], numbers[:, 1:]
