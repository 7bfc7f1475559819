"""The names of the parts of a flat array, as the user's pytrees gave them."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

# A name and a shape for each part, in their order.
Parts = tuple[tuple[str, tuple[int, ...]], ...]


class Names(NamedTuple):
    # All that is uncertain; those of them that are an `Uncertain`; and the outputs.
    sources: tuple[str, ...]
    parameters: Parts
    outputs: Parts


def dotted(path: Any, prefix: str = "") -> str:
    """The keys of a path through a pytree, joined by dots."""
    return ".".join(filter(None, [prefix, jax.tree_util.keystr(path, simple=True, separator=".")]))


def by_name(parts: Parts, flat: Any) -> dict[str, Any]:
    """The last axis, cut into its parts."""
    ends = np.cumsum([math.prod(shape) for _, shape in parts], dtype=int)
    return {
        name: flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
        for (name, shape), end in zip(parts, ends, strict=True)
    }


def labels(parts: Parts) -> list[str]:
    """One for each entry, such as `position[2]`."""
    return [
        f"{name}{list(index)}" if index else name
        for name, shape in parts
        for index in np.ndindex(shape)
    ]
