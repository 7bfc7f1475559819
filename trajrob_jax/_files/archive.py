"""The library's own `.npz`: named arrays with a kind, a version and a checksum."""

import io
import math
import zipfile
from pathlib import Path

import numpy as np

from .._base import checks
from .._base.atomic import replacing
from .._base.hashing import hash_arrays
from .npz import header_of
from .readers import parsing
from .variables import FileError

VERSION = 2
# Room for a batch of several of the largest tables.
MAX_BYTES = 2**33
_MARK = "trajrob_format"
# Room for the headers of the arrays, which `write` does not count.
_HEADERS = 2**20
Arrays = dict[str, np.ndarray]


def _checksum(arrays: Arrays) -> str:
    named = sorted(arrays.items())
    return hash_arrays((f"{name} {x.dtype.str} {x.shape}\n", x) for name, x in named)


def write(path: Path, arrays: Arrays) -> None:
    """The file appears whole or not at all."""
    arrays = {_MARK: np.asarray(VERSION), **arrays}
    checks.require_within("bytes to save", sum(x.nbytes for x in arrays.values()), MAX_BYTES)
    with replacing(path) as file:
        np.savez_compressed(file, checksum=_checksum(arrays), **arrays)  # type: ignore[arg-type]


def read(path: Path) -> Arrays | None:
    """The arrays, if they are as they were written. `None` for a file of another kind."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return None
    with parsing(), zipfile.ZipFile(path) as archive:
        if f"{_MARK}.npy" not in archive.namelist():
            return None

        def array(member: str) -> np.ndarray:
            data = io.BytesIO(archive.read(member))
            shape, dtype = header_of(data)
            if math.prod(shape) * dtype.itemsize > len(data.getbuffer()):
                raise EOFError(f"{member} is shorter than its shape")
            data.seek(0)
            return np.lib.format.read_array(data, allow_pickle=False)

        if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES + _HEADERS:
            raise FileError(f"It is too large: {size:,} bytes, and the limit is {MAX_BYTES:,}.")
        if (version := int(array(f"{_MARK}.npy"))) > VERSION:
            raise FileError(
                f"It has format {version}, which is newer than the format {VERSION} that this "
                "release reads. Update trajrob_jax."
            )
        arrays = {name.removesuffix(".npy"): array(name) for name in archive.namelist()}
        if str(arrays.pop("checksum")) != _checksum(arrays):
            raise FileError("The file is damaged or was altered: its checksum does not match.")
        return arrays
