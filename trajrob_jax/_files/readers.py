"""From a file of any kind that another tool saved to the arrays of its model."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._base import checks
from . import npz
from .choice import choose
from .variables import FileError, Loaded

# Twice the largest table, and the most that a variable of a version 7 `.mat` can hold.
MAX_FILE_BYTES = 2**31
_HDF5 = b"\x89HDF\r\n\x1a\n"


# HDF5's signature comes first, or after a user block of 512 bytes or any power of two beyond.
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 31)))
# Enough of a file's start to tell any other kind.
_HEAD = 4096


@contextmanager
def parsing() -> Iterator[None]:
    """Each parser has its own ways to fail on a damaged file."""
    try:
        yield
    except (FileError, ImportError, MemoryError, Warning):
        raise
    except BlockingIOError as error:
        raise FileError("The file is in use, and locked. Close it in the other program.") from error
    except Exception as error:
        raise FileError(f"The file is truncated or damaged ({error}). Save it again.") from error


def read(path: Path) -> dict[str, Loaded]:
    """The kind of file is told by its first bytes, and not by its name."""
    checks.require_within(f"bytes in {path}", path.stat().st_size, MAX_FILE_BYTES)
    with path.open("rb") as file:
        head = file.read(_HEAD)
        is_hdf5 = any(
            file.seek(at) == at and file.read(len(_HDF5)) == _HDF5 for at in _HDF5_OFFSETS
        )
    if not head:
        raise FileError("The file is empty.")
    with parsing():
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return choose(list(npz.variables(archive)))
        matlab = head.startswith(b"MATLAB 7.3")
        if matlab or is_hdf5:
            from . import hdf5

            with hdf5.h5py.File(path, "r") as root:
                return choose(list(hdf5.variables(root, reversed_axes=matlab)))
        if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI") or 0 in head[:4]:
            from . import mat

            return choose(list(mat.variables(path, head)))
    raise FileError(
        "This is neither a `.npz`, an HDF5 nor a binary `.mat` file. Save it with `numpy.savez`, "
        "or with `save(name, '-v7')` in MATLAB or Octave."
    )
