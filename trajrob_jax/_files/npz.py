"""The variables of a NumPy archive. Nothing is unpickled."""

import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from .variables import (
    MAX_ARRAY_ENTRIES,
    Loaded,
    NotNumbers,
    Variable,
    as_numbers,
    of_records,
    require_small,
)


def header_of(file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    """The shape and the dtype."""
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0
        if first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _read(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    name = member.removesuffix(".npy")
    with archive.open(member) as file:
        shape, dtype = header_of(file)
    if dtype.hasobject:
        raise NotNumbers(
            f"`{name}` holds pickled objects, which are never loaded. Save numbers: `numpy.stack` "
            "makes one array of a list of matrices."
        )
    require_small(name, (*shape, max(dtype.itemsize // 8, 1)))
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def variables(archive: zipfile.ZipFile) -> Iterator[Variable]:
    """Dots and slashes in a name stand for structs, as do the fields of a record."""

    def load(member: str) -> Loaded:
        return Loaded(as_numbers(member.removesuffix(".npy"), _read(archive, member)))

    for entry in archive.infolist():
        member = entry.filename
        path = tuple(member.removesuffix(".npy").replace("/", ".").split("."))
        if not member.endswith(".npy"):
            continue
        with archive.open(member) as file:
            dtype = header_of(file)[1]
        if dtype.names and not dtype.hasobject and entry.file_size <= 8 * MAX_ARRAY_ENTRIES:
            yield from of_records(path, _read(archive, member))
        else:
            pickled = f"`{'.'.join(path)}` is a pickle, as a dict is, and is never loaded."
            yield Variable(path, partial(load, member), pickled if dtype.hasobject else "")
