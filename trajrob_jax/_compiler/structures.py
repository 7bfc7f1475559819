"""Pytree structures as JSON. Unlike a pickle, reading one can name no code but our own classes."""

import dataclasses
import importlib
import json
import warnings
from functools import cache, reduce
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef, default_registry

from .._base.results import RESULTS
from .._compat import equinox_internals

_PACKAGE = __name__.partition(".")[0]
_FOREIGN = {
    kind.__name__: kind for kind in (tuple, list, dict, type(None), type(RESULTS.successful))
}


def _name_of(kind: type) -> str:
    if kind in _FOREIGN.values():
        return kind.__name__
    name = f"{kind.__module__}:{kind.__qualname__}"
    _class_named(name)
    return name


def _class_named(name: str) -> Any:
    if name in _FOREIGN:
        return _FOREIGN[name]
    module, _, path = name.partition(":")
    if module.startswith(f"{_PACKAGE}._") and "__" not in name:
        kind = reduce(getattr, path.split("."), importlib.import_module(module))
        if isinstance(kind, type) and kind.__module__ == module:
            return kind
    raise TypeError(f"{name} is not a class of {_PACKAGE}.")


def _encode(value: Any) -> Any:
    """A scalar as it is; anything else as a list that begins with its kind."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, PyTreeDef):
        return ["tree", *map(_encode, (value.node_data(), value.children()))]
    if isinstance(value, type):
        return ["class", _name_of(value)]
    if isinstance(value, tuple | list | dict):
        items = value.items() if isinstance(value, dict) else value
        return [_name_of(type(value)), *map(_encode, items)]
    if dataclasses.is_dataclass(value):
        return [_name_of(type(value)), _encode(vars(value))]
    if equinox_internals.is_mark(value):
        return ["mark", [value is mark for mark in equinox_internals.marks()].index(True)]
    raise TypeError(f"A {type(value).__name__} cannot be stored.")


def _decode(data: Any) -> Any:
    if not isinstance(data, list):
        return data
    name, *items = data[0], *map(_decode, data[1:])
    if name == "tree":
        return PyTreeDef.from_node_data_and_children(default_registry, *items)
    if name == "class":
        return _class_named(items[0])
    if name == "mark":
        return equinox_internals.marks()[items[0]]
    kind = _class_named(name)
    if not dataclasses.is_dataclass(kind):
        return getattr(kind, "_make", kind)(items)
    instance = object.__new__(kind)  # type: ignore[arg-type]
    vars(instance).update(items[0])
    return instance


def dumps(structure: Any) -> bytes | None:
    """One line. `None` if the structure would not come back as it is."""
    try:
        line = json.dumps(_encode(structure)).encode()
        return line if loads(line) == structure else None
    except (TypeError, AttributeError):
        return None


def loads(line: bytes) -> Any:
    return _decode(json.loads(line))


@cache
def can_store_modules() -> bool:
    line = dumps(jax.tree.structure(equinox_internals.Blank()))
    whole = line is not None and vars(loads(line).unflatten([])) == {}
    if not whole:
        warnings.warn(
            f"trajrob_jax cannot store its lowered programs with equinox {eqx.__version__}, so a "
            "new process takes some seconds longer. Update trajrob_jax.",
            stacklevel=1,
        )
    return whole
