"""Lowered programs on disk, beside JAX's persistent cache of compiled ones.

JAX's cache is keyed on the lowered program, so by itself it saves only XLA's share of a
first call. This saves the tracing and the lowering too. An entry is used only if its
checksum, which covers its key, is right; anything else is rebuilt.
"""

import dataclasses
import enum
import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax

from .._base.atomic import replacing

_PACKAGE = Path(__file__).parent.parent
_DEPENDENCIES = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "lineax", "numpy")
# Options that cannot change a program. All the others are part of the key.
_IRRELEVANT = ("cache", "log", "explain", "traceback", "dump", "profil", "optimiz", "num_cpu")


class Stored(NamedTuple):
    exported: Any
    tree: Any


class Unstorable(Exception):
    """A value that another process could not recognise."""


class _Blank(eqx.Module):
    pass


# equinox marks an absent field with an object that it knows by identity, as no copy would be.
_BLANK: Any = jax.tree.structure(_Blank())
_MARKS = _BLANK.node_data()[1]


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        return next((i for i, mark in enumerate(_MARKS) if value is mark), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, index: int) -> Any:
        return _MARKS[index]


def describe(value: Any) -> str:
    """A text that is equal, in any process, just for static values that are equal."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"{describe(value.node_data())}{describe(value.children())}"
    if value is None or isinstance(value, bool | int | float | str | enum.Enum):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"{type(value).__name__}({','.join(map(describe, value))})"
    if isinstance(value, type):
        if value.__module__.partition(".")[0] in ("builtins", _PACKAGE.name, *_DEPENDENCIES):
            return f"{value.__module__}.{value.__qualname__}"
    elif isinstance(digest := getattr(value, "digest", None), str):
        return digest
    elif any(value is mark for mark in _MARKS):
        return "absent"
    elif dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return describe([type(value), *fields])
    raise Unstorable(type(value))


@cache
def _library() -> str:
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest() + str([metadata.version(name) for name in _DEPENDENCIES])


def entry(identity: str) -> Path | None:
    """Where the program belongs, or `None` if the cache is off or not on a local disk."""
    options = jax.config.values
    folder = options["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not options["jax_enable_compilation_cache"]:
        return None
    relevant = sorted(
        (name, str(value))
        for name, value in options.items()
        if not any(word in name for word in _IRRELEVANT)
    )
    key = f"{_library()} {relevant} {os.environ.get('TRAJROB_NATIVE')} {identity}"
    return Path(folder, "trajrob_jax", hashlib.sha256(key.encode()).hexdigest())


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> Stored | None:
    try:
        data = path.read_bytes()
        if data[:32] != _checksum(path, data[32:]):
            return None
        # Like JAX's own entries, which are machine code, these are trusted once they are whole.
        program, tree = _Unpickler(io.BytesIO(data[32:])).load()
        return Stored(jax.export.deserialize(bytearray(program)), tree)
    except Exception:  # Whatever is wrong with it, the cure is the same.
        return None


def write(path: Path, fn: Callable[..., Any], inputs: Sequence[Any], tree: Any) -> Stored | None:
    """Lower `fn` for the CPU and keep it. `None` if JAX cannot export it."""
    try:
        exported = jax.export.export(jax.jit(fn), platforms=["cpu"])(*inputs)
    except (ValueError, NotImplementedError):
        return None
    _Pickler(buffer := io.BytesIO()).dump((bytes(exported.serialize()), tree))
    content = buffer.getvalue()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(_checksum(path, content) + content)
    except OSError:  # A cache that cannot be written only costs time.
        pass
    return Stored(exported, tree)
