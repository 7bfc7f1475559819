"""The variables of an HDF5 file: a plain one, MATLAB's version 7.3, or Octave's.

MATLAB and Octave write columns first, so HDF5 shows their axes in reverse. No link to another
file is followed.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .variables import (
    MAX_ARRAY_ENTRIES,
    MAX_DEPTH,
    FileError,
    Loaded,
    NotNumbers,
    Variable,
    as_numbers,
    matlab_object,
    of_records,
    require_small,
    stack,
)

try:
    import h5py
except ImportError:
    raise ImportError(
        "An HDF5 or version 7.3 `.mat` file needs h5py: run `pip install h5py`, or install the "
        '"hdf5" extra. Or save the file with `-v7`.'
    ) from None

# The fields of Octave's range. Its limit is reached if it is within this share of an increment.
_RANGE, _RANGE_ROUNDING = ("base", "limit", "increment"), 1e-9
_PLAIN_CLASSES = ("double", "single", "logical", "char", "cell", "struct", "canonical empty", "")


def _class_of(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin1") if isinstance(kind, bytes) else str(kind)


def _is_object(node: Any) -> bool:
    kind = _class_of(node)
    return "MATLAB_object_decode" in node.attrs or not (
        kind in _PLAIN_CLASSES or kind.startswith(("int", "uint"))
    )


def _array(name: str, reversed_axes: bool, node: Any) -> np.ndarray:
    """The numbers of a dataset or of a sparse matrix, with their axes as the writer had them."""
    if _is_object(node):
        return matlab_object((name,), _class_of(node)).load().array
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        require_small(name, shape)
        parts: Any = (node[part][()] if part in node else [] for part in ("data", "ir", "jc"))
        return as_numbers(name, scipy.sparse.csc_array(tuple(parts), shape=shape))
    if isinstance(node, h5py.Group) or _class_of(node) == "char" or node.shape is None:
        raise NotNumbers(f"`{name}` must hold real numbers, but holds text, a struct or nothing.")
    if node.external or node.is_virtual:
        raise FileError(f"`{name}` must be an array of numbers that is stored in the file.")
    require_small(name, node.shape)
    if node.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return np.zeros((0, 0))
    array = as_numbers(name, node[()])
    return array.T if reversed_axes or _class_of(node) else array


def _load(name: str, reversed_axes: bool, node: Any) -> Loaded:
    if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        # Each cell is a dataset to open, which costs about as much as 128 entries.
        require_small(name, (*node.shape, 128))
        return stack(
            name, np.asarray(node[()]), lambda cell: _array(name, reversed_axes, node.file[cell])
        )
    is_marked = reversed_axes or bool(_class_of(node))
    return Loaded(_array(name, reversed_axes, node), may_be_reversed=not is_marked)


def _load_range(name: str, node: Any) -> Loaded:
    """Octave keeps `0:0.1:5` as its base, its limit and its increment."""
    base, limit, step = (float(np.ravel(node[()][field])[0]) for field in _RANGE)
    count = math.floor((limit - base) / step + _RANGE_ROUNDING) + 1 if step else 0
    require_small(name, (count,))
    return Loaded(base + step * np.arange(count))


def variables(group: Any, reversed_axes: bool, scope: tuple[str, ...] = ()) -> Iterator[Variable]:
    """Those of the group and of the groups inside it. No array is read yet."""
    for name in group:
        link, path = group.get(name, getlink=True), (*scope, name)
        if name.startswith("#"):
            continue
        if not isinstance(link, h5py.HardLink):
            yield _link(path)
            continue
        node, flipped = group[name], reversed_axes
        if "OCTAVE_NEW_FORMAT" in node.attrs and isinstance(
            node.get("value", getlink=True), h5py.HardLink
        ):
            node, flipped = node["value"], True
        fields = getattr(getattr(node, "dtype", None), "names", None)
        if _is_object(node):
            yield matlab_object(path, _class_of(node))
        elif fields == _RANGE:
            yield Variable(path, partial(_load_range, ".".join(path), node))
        elif fields and "imag" not in fields and _is_small_record(node):
            yield from of_records(path, np.asarray(node[()]))
        elif not isinstance(node, h5py.Datatype):
            yield Variable(path, partial(_load, ".".join(path), flipped, node))
            if (
                isinstance(node, h5py.Group)
                and "MATLAB_sparse" not in node.attrs
                and len(path) < MAX_DEPTH
            ):
                yield from variables(node, flipped, path)


def _is_small_record(node: Any) -> bool:
    stored = isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual)
    return stored and math.prod(node.shape) * node.dtype.itemsize <= 8 * MAX_ARRAY_ENTRIES


def _link(path: tuple[str, ...]) -> Variable:
    def refuse() -> Loaded:
        raise NotNumbers(
            f"`{'.'.join(path)}` is a link, which is not followed. Store the array itself."
        )

    return Variable(path, refuse)
