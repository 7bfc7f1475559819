"""What every reader makes of a file: named variables, which are loaded only when asked for."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base import checks

# A sample becomes the four terms of a cubic.
MAX_ARRAY_ENTRIES = checks.MAX_TABLE_ENTRIES // 4
# Of structs inside structs. It also ends a file whose groups link in a circle.
MAX_DEPTH = 6


class FileError(ValueError):
    """A fault of the file's contents, whose message is ready for the user."""


class NotNumbers(FileError):
    """Text, a struct or an object, where numbers were wanted."""


class Loaded(NamedTuple):
    array: np.ndarray
    # Whether it was a sequence of matrices, so that its first axis is known to be time.
    stacked: bool = False
    # Whether its axes may be in reverse, as MATLAB's `h5write` and Julia leave them with no mark.
    may_be_reversed: bool = False


class Variable(NamedTuple):
    # The structs that it is inside, and last its own name.
    path: tuple[str, ...]
    load: Callable[[], Loaded]
    # Why it cannot be looked into, if it may hold the model.
    closed: str = ""

    @property
    def label(self) -> str:
        return ".".join(self.path)


def export_advice(name: str) -> str:
    return (
        f"In MATLAB, `[A, B, C, D] = ssdata({name});` gives the arrays of a model or an array of "
        f"models, and `{name}.Data` those of a time series or a `tvmat`. Save them as numbers, "
        "split up by w, d, v and e: `save(file, 'ts', 'A', 'Bw', 'Cv', 'Ce', 'vbar')`."
    )


def matlab_object(path: tuple[str, ...], kind: str) -> Variable:
    """A variable that cannot be loaded, and says how to export it."""
    label = ".".join(path)
    reason = f"`{label}` is a MATLAB {kind} object, which only MATLAB can read."

    def refuse() -> Loaded:
        raise NotNumbers(f"{reason} {export_advice(label)}")

    return Variable(path, refuse, reason if kind not in ("string", "function_handle") else "")


def require_small(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_ARRAY_ENTRIES:
        raise FileError(
            f"`{name}` is too large: it has {math.prod(shape):,} entries, and the limit is "
            f"{MAX_ARRAY_ENTRIES:,}. Save fewer samples."
        )


def as_numbers(name: str, value: Any) -> np.ndarray:
    """A dense array of real numbers, or `NotNumbers`."""
    if scipy.sparse.issparse(value):
        require_small(name, value.shape)
        value = value.toarray()
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        kind = (
            "a struct" if array.dtype.names else "text" if array.dtype.kind in "US" else array.dtype
        )
        raise NotNumbers(f"`{name}` must hold real numbers, but holds {kind}.")
    return array


def stack(name: str, cells: np.ndarray, read: Callable[[Any], np.ndarray]) -> Loaded:
    """A cell array, or a field of a struct array, with an entry for each time."""
    if sum(length > 1 for length in cells.shape) > 1 or not cells.size:
        raise NotNumbers(f"`{name}` must have one entry for each time, but is {cells.shape} cells.")
    first = read(cells.flat[0])
    require_small(name, (cells.size, first.size))
    parts = [first]
    for index, cell in enumerate(cells.ravel()[1:], 2):
        parts.append(read(cell))
        if parts[-1].shape != first.shape:
            raise NotNumbers(
                f"Entry {index} of `{name}` has shape {parts[-1].shape}, but the first has "
                f"{first.shape}."
            )
    return Loaded(np.stack(parts), True) if cells.size > 1 else Loaded(first)


def of_records(path: tuple[str, ...], records: np.ndarray) -> Iterator[Variable]:
    """The fields of NumPy's or HDF5's struct, which may have an entry for each time."""
    records = records.reshape([length for length in records.shape if length != 1])

    def load(field: str) -> Loaded:
        return Loaded(as_numbers(".".join((*path, field)), records[field]), records.ndim == 1)

    for field in records.dtype.names or ():
        if records.dtype[field].names:
            yield from of_records((*path, field), records[field])
        else:
            yield Variable((*path, field), partial(load, field))
