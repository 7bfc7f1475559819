"""The variables of a MATLAB file of version 4 to 7.

SciPy's `whosmat` fails on a file that holds an object, and `loadmat` unpacks a variable before
its size is known. So the headers are read here, and SciPy is given one variable at a time.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from .variables import (
    MAX_ARRAY_ENTRIES,
    MAX_DEPTH,
    Loaded,
    Variable,
    as_numbers,
    matlab_object,
    require_small,
    stack,
)

# From MathWorks' MAT-file format: a type of data element, and the classes of array.
_COMPRESSED = 15
_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE = 1, 2, 3, 16, 17
# Eight bytes for an entry, and one for the tags.
_MOST_BYTES = 9 * MAX_ARRAY_ENTRIES


# The file's own header; and enough of a variable to hold its name, shape and class.
_FILE_HEADER, _VARIABLE_HEADER = 128, 4096


class _Header(NamedTuple):
    name: str
    kind: int
    shape: tuple[int, ...]
    # The class of an object.
    label: str
    unpacked: int
    # Where it lies in the file.
    start: int
    length: int


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The data of each element in turn. Each has a tag of 8 bytes, and is padded to 8."""
    position = 0
    while True:
        kind, length = struct.unpack_from(order + "II", data, position)
        first = position + 8
        if kind >> 16:  # Up to four bytes share the word of their length.
            first, length = position + 4, kind >> 16
        yield data[first : first + length]
        position = first + length + -(first + length) % 8


def _headers(path: Path, order: str) -> Iterator[_Header]:
    """Those of the file's variables. `order` is its byte order, as `struct` writes it."""
    position, end = _FILE_HEADER, path.stat().st_size
    with path.open("rb") as file:
        if end < position:
            raise EOFError("it ends within its header")
        while position < end:
            file.seek(position)
            data = file.read(_VARIABLE_HEADER)
            kind, stored = struct.unpack_from(order + "II", data)
            if position + 8 + stored > end:
                raise EOFError("a variable ends after the file does")
            if kind == _COMPRESSED:
                data = zlib.decompressobj().decompress(data[8 : 8 + stored], _VARIABLE_HEADER)
            unpacked = struct.unpack_from(order + "I", data, 4)[0]
            parts = _elements(data[8:], order)
            kind = struct.unpack_from(order + "I", next(parts))[0] & 0xFF
            shape = () if kind == _OPAQUE else np.frombuffer(next(parts), order + "i4").tolist()
            name, label = next(parts).decode("latin1"), "function_handle"
            for _ in range({_OBJECT: 1, _OPAQUE: 2}.get(kind, 0)):
                label = next(parts).decode("latin1")
            yield _Header(name, kind, tuple(shape), label, unpacked, position, 8 + stored)
            position += 8 + stored


def _as_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction):
        return matlab_object((name,), _class_of(value)).load().array
    return as_numbers(name, value)


def _class_of(value: Any) -> str:
    if isinstance(value, MatlabOpaque):
        # SciPy has renamed these fields, but the class is the last text among them.
        texts = [x for x in value.flat[0].tolist() if isinstance(x, bytes | str)]
        return texts[-1] if isinstance(texts[-1], str) else texts[-1].decode("latin1")
    return getattr(value, "classname", None) or "function_handle"


def _as_loaded(name: str, value: Any) -> Loaded:
    if type(value) is np.ndarray and value.dtype == object:
        return stack(name, value, partial(_as_array, name))
    return Loaded(_as_array(name, value))


def _inside(path: tuple[str, ...], value: Any) -> Iterator[Variable]:
    """The variable, or if it is a struct its fields."""
    if type(value) is np.ndarray and value.dtype == object and value.size:
        names = {getattr(getattr(cell, "dtype", None), "names", None) for cell in value.flat}
        if (
            len(names) == 1
            and all(names)
            and all(type(x) is np.ndarray and x.size == 1 for x in value.flat)
        ):
            value = np.concatenate([cell.ravel() for cell in value.flat])  # Cells of structs.
    if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction):
        yield matlab_object(path, _class_of(value))
    elif (
        isinstance(value, np.ndarray) and value.dtype.names and value.size and len(path) < MAX_DEPTH
    ):
        for field in value.dtype.names:
            column = value[field]
            yield from _inside((*path, field), column.flat[0] if column.size == 1 else column)
    else:
        yield Variable(path, partial(_as_loaded, ".".join(path), value))


def variables(path: Path, head: bytes) -> Iterator[Variable]:
    if 0 in head[:4]:  # Later versions begin with text.
        yield from _version_4(path)
        return

    def read(header: _Header) -> Any:
        require_small(header.name, max(header.shape, (header.unpacked // 9,), key=math.prod))
        with path.open("rb") as file:
            file.seek(header.start)
            alone = io.BytesIO(head[:_FILE_HEADER] + file.read(header.length))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return scipy.io.loadmat(alone)[header.name]

    def load(header: _Header) -> Loaded:
        return _as_loaded(header.name, read(header))

    for header in list(_headers(path, "<" if head[126:128] == b"IM" else ">")):
        name, lazy = header.name, partial(load, header)
        if not name:  # The data of all the objects.
            continue
        if header.kind in (_OBJECT, _FUNCTION, _OPAQUE):
            yield matlab_object((name,), header.label)
        elif header.kind not in (_CELL, _STRUCT):
            yield Variable((name,), lazy)
        elif max(header.unpacked, 9 * math.prod(header.shape)) > _MOST_BYTES:
            limit = f"{_MOST_BYTES:,} bytes"
            yield Variable((name,), lazy, f"`{name}` is too large to open: the limit is {limit}.")
        else:
            try:
                yield from list(_inside((name,), read(header)))
            except (zlib.error, MemoryError):
                raise
            except Exception as error:  # It may be nothing to do with the model.
                yield Variable((name,), lazy, f"`{name}` could not be opened ({error}).")


def _version_4(path: Path) -> Iterator[Variable]:
    def load(name: str, shape: tuple[int, ...]) -> Loaded:
        require_small(name, shape)
        return _as_loaded(
            name, scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
        )

    for name, shape, _ in scipy.io.whosmat(str(path), appendmat=False):
        yield Variable((name,), partial(load, name, shape))
