"""Lowered programs on disk, beside JAX's persistent cache of compiled ones.

JAX's cache is keyed on the lowered program, so by itself it saves only XLA's share of a
first call. This saves the tracing and the lowering too. An entry is used only if its
checksum, which covers its key, is right; anything else is rebuilt.
"""

import hashlib
import itertools
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .._base.atomic import replacing
from .._compat.xla_internals import has_native_calls
from . import structures
from .digest import DEPENDENCIES

_PACKAGE = Path(__file__).parent.parent
# JAX's options with these words in their names cannot change a program. The rest are in the key.
_IRRELEVANT = ("cache", "log", "explain", "traceback", "dump", "profil", "optimiz", "num_cpu")
# An entry is code that will be run, so nobody else may write one.
_OWNER_ONLY = 0o700
# Some thousands of programs.
_MOST_BYTES = 2**30
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Stored(NamedTuple):
    exported: Any
    # The pytree structure of its outputs.
    tree: Any


@cache
def release() -> str:
    """A digest of all that decides how a function is traced: this source, and the versions."""
    versions = [sys.version, *map(metadata.version, DEPENDENCIES)]
    digest = hashlib.sha256(str(versions).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def entry(identity: str) -> Path | None:
    """Where the program belongs, or `None` if the cache is off or not on a local disk."""
    options = jax.config.values
    folder = options["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not options["jax_enable_compilation_cache"]:
        return None
    if not structures.can_store_modules():
        return None
    relevant = sorted(
        (name, str(value))
        for name, value in options.items()
        if not any(word in name for word in _IRRELEVANT)
    )
    key = f"{release()} {relevant} {has_native_calls()} {identity}"
    return Path(folder, "trajrob_jax", hashlib.sha256(key.encode()).hexdigest())


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> Stored | None:
    """The entry, or `None` if it is missing, damaged or meant for another key."""
    try:
        data = path.read_bytes()
        checksum, content = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, content):
            return None
        # Like JAX's own entries, which are machine code, these are trusted once they are whole.
        line, _, program = content.partition(b"\n")
        return Stored(jax.export.deserialize(bytearray(program)), structures.loads(line))
    except Exception:  # Whatever is wrong with it, the cure is the same.
        return None


def _prune(folder: Path) -> None:
    """Remove the oldest entries until the rest are within the limit."""
    entries = sorted(
        ((path.stat(), path) for path in folder.iterdir()), key=lambda x: -x[0].st_mtime
    )
    totals = itertools.accumulate(stat.st_size for stat, _ in entries)
    for total, (_, path) in zip(totals, entries, strict=True):
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def write(path: Path, fn: Callable[..., Any], inputs: Sequence[Any], tree: Any) -> Stored | None:
    """Lower `fn` for the CPU and keep it. `None` if it cannot be exported."""
    if (line := structures.dumps(tree)) is None:
        return None
    try:
        exported = jax.export.export(jax.jit(fn), platforms=["cpu"])(*inputs)
    except (ValueError, NotImplementedError):
        return None
    content = line + b"\n" + exported.serialize()
    try:
        path.parent.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
        path.parent.chmod(_OWNER_ONLY)
        _prune(path.parent)
        with replacing(path) as file:
            file.write(_checksum(path, content) + content)
    except OSError:  # A cache that cannot be written only costs time.
        pass
    return Stored(exported, tree)
