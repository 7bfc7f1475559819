"""The finished members of a sweep, on disk.

A file is two lines of text, then a record of fixed size for each member, with a checksum of its
own. A record that was cut short or damaged costs only that member. Each process has its own file.

The header holds a digest of the traced function. Within one release another digest means another
function. But a new release traces the same function differently, so its digest proves nothing
there, and the file is accepted only if some of its members come out the same again.
"""

import glob
import json
import os
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from .._base.atomic import replacing
from .._base.hashing import hash_arrays
from .._compat.jax_internals import Closed
from .._compiler.digest import digest_of
from .._compiler.store import release
from .._program.source import holds_lines
from .layouts import Field, byte_layout, layout_in, upgraded

VERSION = 3
_MARK = b"trajrob_jax sweep checkpoint\n"
_CHECKSUM = np.dtype("<u4")
# Given the indices and the leaves of stored members, whether the function still computes them.
Recheck = Callable[[np.ndarray, list[np.ndarray]], bool]


def _is_incidental(part: Any) -> bool:
    """A line of source text, or an equation that only prints, changes no result."""
    return not part.outvars if isinstance(part, JaxprEqn) else holds_lines(part)


def header_of(closed: Closed, values: Sequence[np.ndarray], outputs: PyTree) -> dict[str, Any]:
    """What identifies the sweep of this traced function, whose results have these shapes."""
    return {
        "format": VERSION,
        "values": hash_arrays((f"{array.dtype} {array.shape}", array) for array in values),
        "function": digest_of(closed, derivatives=False, ignore=_is_incidental).approximate(),
        "release": release(),
        "fields": [
            [jax.tree_util.keystr(path), np.dtype(leaf.dtype).str, list(leaf.shape)]
            for path, leaf in jax.tree.leaves_with_path(outputs)
        ],
    }


def _record_of(fields: list[Field]) -> np.dtype:
    named: Any = [(name, dtype, tuple(shape)) for name, dtype, shape in fields]
    return np.dtype([("index", "<i8"), *named, ("checksum", _CHECKSUM)])


class Checkpoint:
    """Opening it reads and checks every file, and writes nothing.

    Args:
        path: The file of the first process. That of process k has `.process-k` added.
        header: From `header_of`.
        leaves: The shape and dtype of each leaf of one member's result.
        recheck: For a file that another release wrote.

    Attributes:
        indices: The members that are stored.
        results: The leaves of their results.
    """

    def __init__(self, path: Path, header: dict[str, Any], leaves: list[Any], recheck: Recheck):
        self._header, self._recheck = header, recheck
        self._names = [str(i) for i in range(len(leaves))]
        self._record = _record_of(
            [[str(i), leaf.dtype, leaf.shape] for i, leaf in enumerate(leaves)]
        )
        process = jax.process_index()
        self._own = path.with_name(f"{path.name}.process-{process}") if process else path
        self._lock = threading.Lock()
        # How much of this process's file is its header and whole records.
        self._length = 0
        # Its records, if they are of an earlier format and have to be written anew.
        self._upgraded = np.zeros(0, self._record)
        others = sorted(path.parent.glob(f"{glob.escape(path.name)}.process-*"))
        records = np.concatenate([self._read(one) for one in (path, *others)])
        self.indices, self.results = self._columns(records)

    def _columns(self, records: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        return records["index"], [records[name] for name in self._names]

    def _checksums(self, records: np.ndarray) -> np.ndarray:
        rows = records.view(np.uint8).reshape(len(records), records.itemsize)
        return np.array([zlib.crc32(row[: -_CHECKSUM.itemsize].data) for row in rows], _CHECKSUM)

    def _read(self, path: Path) -> np.ndarray:
        if not path.exists() or not path.stat().st_size:
            return np.zeros(0, self._record)
        with path.open("rb") as file:
            try:
                header: Any = (
                    json.loads(file.readline()) if file.read(len(_MARK)) == _MARK else None
                )
            except ValueError:
                header = None
            if reason := self._objection(header):
                raise _refusal(path, reason)
            start, data = file.tell(), file.read()
        record = _record_of(self._fields_of(header))
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        whole = records[records["checksum"] == self._checksums(records)]
        if record != self._record:
            whole = upgraded(whole, self._record)
            self._upgraded = whole if path == self._own else self._upgraded
        elif path == self._own:
            self._length = start + records.nbytes
        if header != self._header and len(whole):
            self._require_same_results(path, whole)
        return whole

    def _fields_of(self, header: dict[str, Any]) -> list[Field]:
        """Those that this function's results have in a file of that format."""
        return layout_in(header["format"], self._header["fields"])

    def _objection(self, header: Any) -> str:
        if not isinstance(header, dict) or not isinstance(header.get("format"), int):
            return "is not the checkpoint of a sweep, or its header is damaged"
        if header["format"] > VERSION:
            return f"has format {header['format']}, which needs a newer release of trajrob_jax"
        if header.get("values") != self._header["values"]:
            return "is the checkpoint of a sweep over other values"
        if (header.get("release"), header["format"]) == (self._header["release"], VERSION):
            same = header == self._header
        else:
            same = byte_layout(header.get("fields")) == byte_layout(self._fields_of(header))
        return "" if same else "is the checkpoint of another function: its code or data has changed"

    def _require_same_results(self, path: Path, records: np.ndarray) -> None:
        if not self._recheck(*self._columns(records)):
            raise _refusal(
                path, "is the checkpoint of another function: its members now come out differently"
            )
        warnings.warn(
            f"{path} was written by another release of trajrob_jax or of JAX. A few of its members "
            "were solved again and agree, so it is resumed. If the function has changed a little "
            "since, delete the file.",
            stacklevel=1,
        )

    def start(self) -> None:
        """Make this process's file ready for more records."""
        if not self._length:
            with replacing(self._own) as file:
                file.write(_MARK + json.dumps(self._header).encode() + b"\n")
                self._upgraded["checksum"] = self._checksums(self._upgraded)
                file.write(self._upgraded.tobytes())
        elif self._own.stat().st_size > self._length:
            os.truncate(self._own, self._length)

    def add(self, indices: np.ndarray, results: Sequence[np.ndarray]) -> None:
        records = np.zeros(len(indices), self._record)
        records["index"] = indices
        for name, result in zip(self._names, results, strict=True):
            records[name] = result
        records["checksum"] = self._checksums(records)
        with self._lock, self._own.open("ab") as file:
            file.write(records.tobytes())
            file.flush()
            os.fsync(file.fileno())


def _refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"{path} {reason}. It was left as it is: give `checkpoint` another path, or delete the "
        "file to start again."
    )
