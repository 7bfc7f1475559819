"""The finished members of a sweep, on disk.

A file is two lines of text, then a record of fixed size for each member, with a checksum of its
own. A record that was cut short or damaged costs only that member. Each process has its own file.
"""

import glob
import hashlib
import json
import os
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.atomic import replacing

VERSION = 1
_MARK = b"trajrob_jax sweep checkpoint\n"


def digest_of(arrays: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Opening it reads and checks every file, and writes nothing.

    Args:
        path: The file of the first process. That of process k has `.process-k` added.
        process: The number of this one.
        digests: Of the `values` and of the `function`.
        outputs: The name, shape and dtype of each leaf of one member's result.
    """

    def __init__(self, path: Path, process: int, digests: dict[str, str], outputs: dict[str, Any]):
        fields = [(name, np.dtype(x.dtype).str, list(x.shape)) for name, x in outputs.items()]
        self._header = {"format": VERSION, **digests, "fields": [[*field] for field in fields]}
        own: Any = [(str(i), x.dtype, x.shape) for i, x in enumerate(outputs.values())]
        self._record = np.dtype([("index", "<i8"), *own, ("checksum", "<u4")])
        self._own = path.with_name(f"{path.name}.process-{process}") if process else path
        others = sorted(path.parent.glob(f"{glob.escape(path.name)}.process-*"))
        self._lock, self._length = threading.Lock(), 0
        records = np.concatenate([self._read(one) for one in (path, *others)])
        self.indices = records["index"]
        self.results = [records[str(i)] for i in range(len(outputs))]

    def _checksums(self, records: np.ndarray) -> np.ndarray:
        rows = records.view(np.uint8).reshape(len(records), self._record.itemsize)
        return np.array([zlib.crc32(row[:-4].data) for row in rows], np.uint32)

    def _read(self, path: Path) -> np.ndarray:
        if not path.exists() or not path.stat().st_size:
            return np.zeros(0, self._record)
        with path.open("rb") as file:
            try:
                header = json.loads(file.readline()) if file.read(len(_MARK)) == _MARK else None
            except ValueError:
                header = None
            if reason := self._objection(header):
                raise ValueError(
                    f"{path} {reason}. It was left as it is: give `checkpoint` another path, or "
                    "delete the file to start again."
                )
            start, data = file.tell(), file.read()
        records = np.frombuffer(data, self._record, len(data) // self._record.itemsize)
        if path == self._own:
            self._length = start + records.nbytes
        return records[records["checksum"] == self._checksums(records)]

    def _objection(self, header: Any) -> str:
        if not isinstance(header, dict) or not isinstance(header.get("format"), int):
            return "is not the checkpoint of a sweep, or its header is damaged"
        if header["format"] > VERSION:
            return f"has format {header['format']}, which needs a newer release of trajrob_jax"
        if header.get("values") != self._header["values"]:
            return "is the checkpoint of a sweep over other values"
        if header != self._header:
            return (
                "is the checkpoint of another function: its code, its data or the release of JAX "
                "or of trajrob_jax that traces it has changed"
            )
        return ""

    def start(self) -> None:
        """Make this process's file ready for more records."""
        if not self._length:
            with replacing(self._own) as file:
                file.write(_MARK + json.dumps(self._header).encode() + b"\n")
        elif self._own.stat().st_size > self._length:
            os.truncate(self._own, self._length)

    def add(self, indices: np.ndarray, results: Sequence[np.ndarray]) -> None:
        records = np.zeros(len(indices), self._record)
        records["index"] = indices
        for i, result in enumerate(results):
            records[str(i)] = result
        records["checksum"] = self._checksums(records)
        with self._lock, self._own.open("ab") as file:
            file.write(records.tobytes())
            file.flush()
            os.fsync(file.fileno())
