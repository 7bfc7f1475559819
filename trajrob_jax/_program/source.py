"""Lines of the user's source. They travel as arrays, so that they never key a compilation."""

import os
import sysconfig
from pathlib import Path
from typing import Any

import jax
import numpy as np

# Bytes for a file's name, a line number and a function. Checkpoints hold arrays of this length.
_LENGTH = 96
_OURS = str(Path(__file__).parent.parent) + os.sep
_NOT_THE_USERS = (
    _OURS,
    str(Path(jax.__file__).parent.parent) + os.sep,
    sysconfig.get_paths()["stdlib"],
    "<frozen",
)


# Every line that this process has encoded.
_ENCODED = {bytes(_LENGTH)}


def line_of(tracebacks: tuple[Any, ...]) -> str:
    """The innermost frame that is neither an installed library's nor this one's."""
    for traceback in filter(None, tracebacks):
        for frame in traceback.frames:
            name = frame.file_name
            if name == _OURS + os.path.join("_program", "trace.py"):
                break
            if name.startswith(_OURS + "examples") or not name.startswith(_NOT_THE_USERS):
                return f"{os.path.basename(name)}:{frame.line_num} in {frame.function_name}"
    return ""


def start_of(function: Any) -> str:
    """Where a Python function is defined."""
    code = getattr(function, "__code__", None)
    if code is None:
        return ""
    return f"{os.path.basename(code.co_filename)}:{code.co_firstlineno} in {code.co_name}"


def blank_source() -> np.ndarray:
    return np.zeros(_LENGTH, np.uint8)


def is_source(array: np.ndarray) -> bool:
    """Whether the array has the form of encoded lines."""
    return array.dtype == np.uint8 and array.shape[-1:] == (_LENGTH,)


def holds_lines(array: np.ndarray) -> bool:
    """Whether it is encoded lines indeed, and not the user's data of the same form."""
    return is_source(array) and all(row.tobytes() in _ENCODED for row in array.reshape(-1, _LENGTH))


def encode(lines: list[str]) -> np.ndarray:
    rows = [line.encode()[:_LENGTH].ljust(_LENGTH, b"\0") for line in lines]
    _ENCODED.update(rows)
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(lines), _LENGTH)


def decode(characters: Any) -> str:
    return np.asarray(characters, np.uint8).tobytes().rstrip(b"\0").decode(errors="ignore")
