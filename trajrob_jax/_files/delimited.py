"""A table of text as loggers, optimisers and spreadsheets write it: its header, and its rows."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base import checks
from .numerals import is_numeral
from .variables import FileError

# The most samples, of some fifty columns with all their digits.
MAX_BYTES = 2**28
# The lines that tell the separator and the header.
_HEAD = 500
# In the order of preference: a comma or a space may also be inside a number.
_SEPARATORS = "\t;|, "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error, such as #N/A or #DIV/0! in any language, is a cell and starts no comment.
_ERROR = r'#(?:[¡¿]?[A-ZÀ-ÝА-Я][A-ZÀ-ÝА-Я/0]*[!?]|N/?[ABDV]|Н/Д)(?:[\s,;|"]|$)'
_COMMENT = re.compile(rf'\s*"?(?!{_ERROR})(#+|%+|//|```)\s*')


class Row(NamedTuple):
    line: int
    # Without the empty ones at its end.
    cells: list[str]


class Table(NamedTuple):
    # What stands above the numbers, comments too.
    heading: list[Row]
    # For each row of numbers, its line and how many cells it has. All their cells are in one
    # array, since Python's collector would scan an object for each row again and again.
    lines: np.ndarray
    widths: np.ndarray
    cells: np.ndarray

    def column(self, i: int) -> np.ndarray:
        """With empty cells where a row is too short."""
        starts = np.cumsum(self.widths) - self.widths
        return np.where(i < self.widths, self.cells.take(starts + i, mode="clip"), "")


def _text(path: Path) -> str:
    checks.require_within("bytes in a table", path.stat().st_size, MAX_BYTES)
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileError("This is a workbook or an archive. Save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise FileError(f"It is cut short or damaged, and not whole {encoding}.") from None
        text = content.decode("cp1252", "replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(
            f"Line {line} has bytes that are not text. For a `.mat` or a `.npz`, use `load`."
        )
    return text.removesuffix("\x1a").replace("\ufeff", "")


def _rows(lines: list[str], separator: str) -> Iterator[tuple[Row, bool]]:
    """Those that are not empty, each with whether it is a comment."""
    bare = (
        line[found.end() :] if (found := _COMMENT.match(line)) and '"' not in found[0] else line
        for line in lines
    )
    if separator == " ":  # A unit stays with its name.
        bare = (re.sub(r"\s+", " ", re.sub(r"\s+(?=[\[(])", "", line).strip()) for line in bare)
    reader, start = csv.reader(bare, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(start + 1, cells), bool(_COMMENT.match(lines[start]))
            start = reader.line_num
    except csv.Error as error:
        raise FileError(
            f"Line {start + 1} cannot be read, perhaps for an open quote: {error}"
        ) from None


def _has_numbers(row: Row) -> bool:
    return sum(map(is_numeral, row.cells)) >= 2


def _separator(lines: list[str]) -> str:
    """The first that parts most of the lines into numbers."""

    def count(separator: str) -> int:
        rows = _rows(lines[:_HEAD], separator)
        return sum(_has_numbers(row) for row, is_comment in rows if not is_comment)

    counts = {separator: count(separator) for separator in _SEPARATORS}
    if not any(counts.values()):
        raise FileError(
            f"None of its first {_HEAD} lines has a time and a value, as two plain numbers."
        )
    return next(x for x, count in counts.items() if 2 * count > max(counts.values()))


def read_table(path: Path) -> Table:
    lines = _text(path).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    rows, heading = _rows(lines, _separator(lines)), []
    for row, is_comment in rows:
        if _has_numbers(row) and not is_comment:
            break
        heading.append(row)
    # Logs that were joined repeat their header.
    repeated = {tuple(row.cells) for row in heading}
    rest = (row for row, is_comment in rows if not (is_comment or tuple(row.cells) in repeated))
    places, widths, cells = [], [], []
    for line, own in itertools.chain([row], itertools.islice(rest, checks.MAX_SAMPLES)):
        places.append(line)
        widths.append(len(own))
        cells += own
    if len(places) > checks.MAX_SAMPLES:
        raise FileError(f"Too many rows: the limit is {checks.MAX_SAMPLES:,}. Save fewer samples.")
    return Table(heading, np.array(places), np.array(widths), np.array(cells, object))
