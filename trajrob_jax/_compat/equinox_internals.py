"""What the library knows of equinox beyond its documented API.

In the pytree structure of a module, equinox marks an absent field with an object that it knows by
identity. A copy of that object would not do, so a structure that goes to disk must refer to it by
number. If that fails to bring a structure back, nothing is stored, and each process traces anew.
"""

import io
import pickle
import warnings
from functools import cache
from typing import Any

import equinox as eqx
import jax


class _Blank(eqx.Module):
    pass


@cache
def _marks() -> tuple[Any, ...]:
    structure: Any = jax.tree.structure(_Blank())
    data = structure.node_data()[1]
    return data if isinstance(data, tuple) else ()


def is_mark(value: Any) -> bool:
    return any(value is mark for mark in _marks())


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        return next((i for i, mark in enumerate(_marks()) if value is mark), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, index: int) -> Any:
        return _marks()[index]


def dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def loads(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()


@cache
def can_store_modules() -> bool:
    structure: Any = jax.tree.structure(_Blank())
    try:
        copy = loads(dumps(structure))
        whole = copy == structure and vars(copy.unflatten([])) == {}
    except Exception:  # Whatever has changed, the cure is the same.
        whole = False
    if not whole:
        warnings.warn(
            f"trajrob_jax cannot store its lowered programs with equinox {eqx.__version__}, so a "
            "new process takes some seconds longer. Update trajrob_jax.",
            stacklevel=1,
        )
    return whole
