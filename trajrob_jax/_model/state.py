"""A state that is a pytree, as the one vector that the analyses work on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.types import Vector


class Packing(NamedTuple):
    """The leaves, in JAX's order, each flattened. No `tree` means a plain vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, x0: PyTree, as_tree: bool) -> tuple["Packing", Vector]:
        """The packing of x0, taken as a pytree or not, and x0 as a vector."""
        if as_tree:
            leaves, tree = jax.tree.flatten(x0, is_leaf=_is_numbers)
            arrays = [checks.as_finite("x0", leaf) for leaf in leaves]
            numpy = jnp if checks.is_traced(arrays) else np
            flat = numpy.concatenate([np.zeros(0), *(numpy.ravel(x) for x in arrays)])
            packing, x0 = cls(tree, tuple(x.shape for x in arrays)), flat
        vector = at_least_vector(checks.as_finite("x0", x0))
        if vector.ndim != 1 or not vector.size:
            raise ValueError(f"`x0` must be a vector, got shape {vector.shape}.")
        return packing if as_tree else cls(None, (vector.shape,)), vector

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> list[str]:
        """Of each entry of the vector, as the user would write it."""
        paths = [()]
        if self.tree is not None:
            paths = [
                path
                for path, _ in jax.tree.leaves_with_path(
                    self.tree.unflatten(range(len(self.shapes)))
                )
            ]
        return [
            f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def unpack(self, x: Vector) -> PyTree:
        if self.tree is None:
            return x
        parts = jnp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.tree.unflatten(map(jnp.reshape, parts, self.shapes))

    def pack(self, name: str, value: PyTree) -> Vector:
        """`value` is like x0, or a vector already."""
        if self.tree is not None and not hasattr(value, "shape"):
            try:
                leaves = [jnp.asarray(leaf) for leaf in self.tree.flatten_up_to(value)]
            except ValueError as error:
                if not _is_numbers(value):
                    raise ValueError(f"{name} must have the structure of `x0`: {error}") from None
            else:
                if [x.size for x in leaves] != [*map(math.prod, self.shapes)]:
                    found = [leaf.shape for leaf in leaves]
                    raise ValueError(
                        f"{name} has leaves of shapes {found}, but `x0` has {self.shapes}."
                    )
                value = jnp.concatenate([leaf.ravel() for leaf in leaves])
        vector = as_vector(name, value)
        if vector.shape != (self.size,):
            raise ValueError(f"{name} of shape {vector.shape}, but `x0` has shape {(self.size,)}.")
        return vector


def _is_numbers(value: Any) -> bool:
    """A number, an array, or a plain list or tuple of scalars or of such lists."""
    if type(value) in (list, tuple):
        return all(_is_numbers(x) and not getattr(x, "ndim", 0) for x in value)
    return jax.tree_util.all_leaves([value]) or value is None


def readings_of(x0: PyTree) -> list[bool]:
    """Whether to take x0 for a pytree. A named tuple of scalars can be either."""
    if _is_numbers(x0):
        return [False]
    return [True, False] if isinstance(x0, tuple) and _is_numbers(tuple(x0)) else [True]


def as_vector(name: str, value: Any) -> Vector:
    array = at_least_vector(jnp.asarray(value))
    if array.ndim != 1 or jnp.iscomplexobj(array):
        label = name if "`" in name else f"`{name}`"
        raise ValueError(
            f"{label} must be a real scalar or vector, got {array.dtype} of shape {array.shape}."
        )
    return array.astype(float)


def at_least_vector(array: Array) -> Array:
    """Unlike `jnp.atleast_1d`, it leaves a concrete vector concrete inside `jit`."""
    return array[None] if array.ndim == 0 else array
