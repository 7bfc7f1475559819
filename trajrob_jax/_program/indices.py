"""Constant indices that are out of range. JAX clamps them or drops the write, in silence.

`w[1]` with `n_w=1` would so bound another model than the one that was meant. The integer constants
of a program are folded through its indexing arithmetic, and each index that comes out known is
checked against its array.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import is_traced
from .code import Body, Op, walk
from .source import line_of


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([lengths.get(i, 1) for i in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# The integer arithmetic that indexing expressions are made of.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "neg": lambda a, **_: -a,
    "lt": lambda a, b: a < b,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "reshape": lambda x, new_sizes, **_: x.reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "slice": _slice,
}


def require_in_range(name: str, body: Body, shapes: list[Any], constants: dict[int, Any]) -> None:
    """Raise `IndexError` at the first. `name` is that of the user's function."""
    known = {
        variable: np.asarray(value)
        for variable, value in constants.items()
        if _is_plain(value) and shapes[variable].dtype.kind in "iub"
    }
    for op in walk(body):
        if op.name in _FOLDS and all(variable in known for variable in op.inputs):
            if getattr(shapes[op.outputs[0]].dtype, "kind", "") in ("i", "u", "b"):
                values = (known[variable] for variable in op.inputs)
                known[op.outputs[0]] = np.asarray(_FOLDS[op.name](*values, **op.params))
        for axis, starts, length in _accesses(op, known, shapes):
            shape = shapes[op.inputs[0]].shape
            outside = starts[(starts < 0) | (starts + length > shape[axis])]
            if outside.size:
                start = outside.flat[0]
                # JAX has already added the length to a negative index.
                index = start - shape[axis] if start < 0 else start + length - 1
                raise IndexError(
                    f"`{name}` uses index {index} on axis {axis} of an array of shape {shape}, at "
                    f"{line_of(op.tracebacks)}. JAX would use another entry, or drop the write. "
                    "Check the index against `n_w` and the lengths of `x0` and d."
                )


def _is_plain(value: Any) -> bool:
    return not is_traced(value) and isinstance(value.dtype, np.dtype)


def _accesses(op: Op, known: dict[int, np.ndarray], shapes: list[Any]) -> list[Any]:
    """For each axis that is indexed by constants: the axis, the starts and the length."""
    if op.name in ("dynamic_slice", "dynamic_update_slice"):
        reading = op.name == "dynamic_slice"
        lengths = op.params["slice_sizes"] if reading else shapes[op.inputs[1]].shape
        given = enumerate(op.inputs[2 - reading :])
        return [(i, known[x].ravel(), 1) for i, x in given if x in known and lengths[i] == 1]
    if not op.name.startswith(("gather", "scatter")) or op.inputs[1] not in known:
        return []
    mode, numbers = op.params["mode"].name, op.params["dimension_numbers"]
    starts = known[op.inputs[1]]
    if op.name == "gather":  # Any other mode is the user's own choice.
        axes = numbers.start_index_map if mode == "PROMISE_IN_BOUNDS" else ()
    else:  # A segment sum drops entries on purpose.
        frames = [f for one in op.tracebacks if one for f in one.frames]
        meant = mode == "CLIP" or any("segment" in frame.function_name for frame in frames)
        axes = () if meant else numbers.scatter_dims_to_operand_dims
    return [(axis, starts[..., i].ravel(), 1) for i, axis in enumerate(axes)]
