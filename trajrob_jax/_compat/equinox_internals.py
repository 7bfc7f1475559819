"""What the library knows of equinox beyond its documented API.

In the pytree structure of a module, equinox marks an absent field with an object that it knows by
identity. A copy of that object would not do, so a structure that goes to disk must refer to it by
number.
"""

from functools import cache
from typing import Any

import equinox as eqx
import jax


class Blank(eqx.Module):
    pass


@cache
def marks() -> tuple[Any, ...]:
    structure: Any = jax.tree.structure(Blank())
    data = structure.node_data()[1]
    return data if isinstance(data, tuple) else ()


def is_mark(value: Any) -> bool:
    return any(value is mark for mark in marks())
