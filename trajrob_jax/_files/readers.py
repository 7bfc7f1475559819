"""The wanted arrays of a `.npz` or `.mat` file, as they were saved. Nothing is unpickled."""

import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._base import checks

MAX_FILE_BYTES = 2**31
MAX_ARRAY_ENTRIES = checks.MAX_TABLE_ENTRIES // 4
_HDF5 = b"\x89HDF\r\n\x1a\n"

# For each scope (the top level is "", the others are structs): a loader for each variable.
Catalogue = dict[str, dict[str, Callable[[], Any]]]


class FileError(ValueError):
    """A fault of the file's contents, whose message is ready for the user."""


def read(path: Path, wanted: dict[str, str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The variables whose lower-case names are keys of `wanted`, and the names of all."""
    checks.require_within(f"bytes in {path}", path.stat().st_size, MAX_FILE_BYTES)
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise FileError("The file is empty.")
    try:
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return _choose(_npz(archive), wanted)
        if _HDF5 in (head[:8], head[512:]) or head.startswith(b"MATLAB 7.3"):
            with _h5py().File(path, "r") as hdf5:
                return _choose(_hdf5(hdf5), wanted)
        if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI") or 0 in head[:4]:
            return _choose(_mat(path, head), wanted)
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each parser has its own ways to fail on a damaged file.
        raise FileError(f"The file is truncated or damaged ({error}). Save it again.") from error
    raise FileError(
        "This is neither a `.npz` nor a binary `.mat` file. Save it with `numpy.savez`, or with "
        "`save(name, '-v7')` in MATLAB or Octave."
    )


def _choose(
    catalogue: Catalogue, wanted: dict[str, str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    def known(scope: str) -> set[str]:
        return {wanted[name.lower()] for name in catalogue[scope] if name.lower() in wanted}

    most = max(map(len, map(known, catalogue)))
    scopes = [scope for scope in catalogue if len(known(scope)) == most]
    if len(scopes) > 1 and "" not in scopes:
        raise FileError(f"The structs {scopes} each hold a system. Save just one of them.")
    loaders = catalogue[scopes[0]]
    if "ts" not in known(scopes[0]):  # The times are often saved beside the struct.
        loaders = {
            **{n: f for n, f in catalogue[""].items() if wanted.get(n.lower()) == "ts"},
            **loaders,
        }
    arrays = {}
    for target in dict.fromkeys(wanted.values()):
        names = [name for name in loaders if wanted.get(name.lower()) == target]
        # The exact name wins over another case of it, and that over an alias.
        names = (
            [n for n in names if n == target]
            or [n for n in names if n.lower() == target.lower()]
            or names
        )
        if len(names) > 1:
            raise FileError(f"The variables {names} could each be `{target}`. Keep just one.")
        if names:
            arrays[target] = _as_numbers(names[0], loaders[names[0]]())
    return arrays, [
        f"{scope}.{name}".lstrip(".") for scope in catalogue for name in catalogue[scope]
    ]


def _as_numbers(name: str, value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value):
        _require_small(name, value.shape)
        value = value.toarray()
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise FileError(f"`{name}` must hold real numbers, but holds {array.dtype}.")
    return array


def _require_small(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ARRAY_ENTRIES:
        raise FileError(
            f"`{name}` is too large: it has {math.prod(shape):,} entries, and the limit is "
            f"{MAX_ARRAY_ENTRIES:,}. Save fewer samples."
        )


def _npz(archive: zipfile.ZipFile) -> Catalogue:
    def load(member: str) -> np.ndarray:
        name = member.removesuffix(".npy")
        with archive.open(member) as file:
            first_version = np.lib.format.read_magic(file) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if first_version
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(file)
            if dtype.hasobject:
                raise FileError(
                    f"`{name}` holds pickled objects, which are never loaded. Save numbers."
                )
            _require_small(name, (*shape, max(dtype.itemsize // 8, 1)))
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    catalogue: Catalogue = {"": {}}
    for member in archive.namelist():
        scope, _, name = member.removesuffix(".npy").replace("/", ".").rpartition(".")
        catalogue.setdefault(scope, {})[name] = partial(load, member)
    # A record array is NumPy's struct.
    for name, loader in list(catalogue[""].items()):
        with archive.open(loader.args[0]) as file:  # type: ignore[attr-defined]
            header = file.read(32)
        if b"'descr': [" in header and len(catalogue[""]) <= 2:
            record = loader().reshape(())
            catalogue[name] = {
                field: partial(record.__getitem__, field) for field in record.dtype.names
            }
    return catalogue


def _unpacked_sizes(path: Path, head: bytes) -> Iterator[int]:
    """The bytes that each variable of a version 5 to 7 file takes once it is decompressed."""
    order, position, end = "<" if head[126:128] == b"IM" else ">", 128, path.stat().st_size
    with path.open("rb") as file:
        while position < end:
            file.seek(position)
            kind, stored = struct.unpack(order + "II", file.read(8))
            position += 8 + stored
            if position > end:
                raise EOFError("a variable ends after the file does")
            compressed = kind == 15
            yield (
                struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
                if compressed
                else stored
            )


def _mat(path: Path, head: bytes) -> Catalogue:
    sizes = [] if 0 in head[:4] else list(_unpacked_sizes(path, head))
    listing = scipy.io.whosmat(str(path), appendmat=False)
    unpacked = dict(zip((name for name, _, _ in listing), sizes, strict=False))

    def load(name: str, shape: tuple[int, ...]) -> Any:
        _require_small(name, max(shape, (unpacked.get(name, 0) // 9,), key=math.prod))
        return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]

    catalogue: Catalogue = {"": {name: partial(load, name, shape) for name, shape, _ in listing}}
    if not any(name.lower() == "a" for name in catalogue[""]):
        for name, shape, kind in listing:
            if kind == "struct" and math.prod(shape) == 1:
                record = load(name, shape).flat[0]
                fields = getattr(getattr(record, "dtype", None), "names", None) or ()
                catalogue[name] = {field: partial(record.__getitem__, field) for field in fields}
    return catalogue


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            'A version 7.3 `.mat` file needs h5py: run `pip install h5py`, or install the "hdf5" '
            "extra. Or save the file with `-v7`."
        ) from None
    return h5py


def _hdf5(file: Any) -> Catalogue:
    h5py = _h5py()

    def load(node: Any) -> Any:
        name = node.name.rpartition("/")[2]
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            _require_small(name, shape)
            parts: Any = (node[part][()] if part in node else [] for part in ("data", "ir", "jc"))
            return scipy.sparse.csc_array(tuple(parts), shape=shape)
        kind = node.attrs.get("MATLAB_class", b"double")
        if (
            isinstance(node, h5py.Group)
            or kind in (b"char", b"cell")
            or node.external
            or node.is_virtual
        ):
            raise FileError(f"`{name}` must be an array of numbers that is stored in the file.")
        _require_small(name, node.shape)
        # MATLAB writes columns first, so HDF5 shows the axes in reverse.
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T

    def members(group: Any) -> dict[str, Any]:
        own = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
        return {name: group[name] for name in own if not name.startswith("#")}

    groups = {"": file, **{n: g for n, g in members(file).items() if isinstance(g, h5py.Group)}}
    return {
        s: {n: partial(load, node) for n, node in members(g).items()} for s, g in groups.items()
    }
