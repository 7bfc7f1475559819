"""What the user's functions see in place of the uncertain leaves of `args`."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

from .._base.names import dotted
from .._model.leaves import Constant, Disturbance, Gaussian, Leaf, Noise, Quantizer, Uncertain
from .._question.block import Block

Source = Leaf | Block
_KINDS = Uncertain, Gaussian, Disturbance, Noise, Quantizer, Block


def is_source(leaf: Any) -> bool:
    return isinstance(leaf, Source)


def is_array_like(value: Any) -> bool:
    """Whether this is one leaf of a state or of the outputs. A list of scalars is one array."""
    if type(value) is not list:
        return is_source(value)
    scalars = (x.nominal if isinstance(x, Constant) else x for x in value)
    return bool(value) and all(
        is_array_like(x)
        if type(x) is list
        else isinstance(x, int | float) or getattr(x, "ndim", 1) == 0
        for x in scalars
    )


class Arguments(NamedTuple):
    """The structure of `args`, in which each source is one leaf."""

    tree: Any
    names: tuple[str, ...]
    # The class of each leaf that is a source, with `Block` for any block; otherwise `None`.
    kinds: tuple[type | None, ...]
    # (n_w, n_v) for a block, and for the other sources the shape of their value.
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, args: PyTree) -> "Arguments":
        pairs, tree = jax.tree.flatten_with_path(args, is_source)
        kinds = [next((k for k in _KINDS if isinstance(leaf, k)), None) for _, leaf in pairs]
        names = (dotted(path) or "args" for path, _ in pairs)
        return cls(tree, tuple(names), tuple(kinds), tuple(_shape(leaf) for _, leaf in pairs))

    def all(self, kind: type) -> list[int]:
        return [i for i, own in enumerate(self.kinds) if own is kind]

    def plain(self, args: PyTree) -> list[Any]:
        """The leaves that the functions need themselves: the certain ones, and peaks that vary."""

        def needed(leaf: Any) -> Any:
            return leaf.peak if isinstance(leaf, Disturbance) and callable(leaf.peak) else None

        return [needed(x) if is_source(x) else x for x in self.tree.flatten_up_to(args)]


def _shape(leaf: Any) -> tuple[int, ...]:
    if isinstance(leaf, Block):
        return leaf._layout.n_w, leaf._layout.n_v
    if isinstance(leaf, Constant):
        return leaf.nominal.shape
    return leaf.shape if isinstance(leaf, Disturbance | Noise) else ()


class _Nested(Exception):
    """A leaf was called inside a transformation, from which its argument cannot be taken out."""


class Call(NamedTuple):
    leaf: int
    argument: Array


# From the index of a leaf, and a shape: a parameter, a disturbance, a block's w, or the next error.
Supply = Callable[[int, tuple[int, ...]], Array]


def _with_stand_ins(
    fn: Callable[..., Any],
    layout: Arguments,
    plain: list[Any],
    supply: Callable[[], Supply],
    *given: Any,
) -> tuple[Any, list[Call]]:
    calls, level, value_of = [], get_opaque_trace_state(), supply()

    def call(i: int, argument: Any) -> Array:
        if get_opaque_trace_state() != level:
            raise _Nested(layout.names[i])
        value = jnp.asarray(argument, float)
        calls.append(Call(i, value))
        if layout.kinds[i] is Quantizer:
            return value + value_of(i, value.shape)
        n_w, n_v = layout.shapes[i]
        if value.size != n_v:
            raise ValueError(
                f"`{layout.names[i]}` was called on a value of shape {value.shape}, but its `size` "
                f"is for {n_v}. Give the block `size={value.size}`, or use one for each entry."
            )
        return value_of(i, value.shape if n_w == n_v else (n_w,))

    def stand_in(i: int) -> Any:
        if layout.kinds[i] in (Quantizer, Block):
            return jax.tree_util.Partial(partial(call, i))  # A pytree, which `jit` accepts.
        if layout.kinds[i] is None:
            return plain[i]
        value = value_of(i, layout.shapes[i])
        return value if plain[i] is None else value * _peak(layout, i, plain[i](given[0]))

    return fn(*given, layout.tree.unflatten(map(stand_in, range(len(plain))))), calls


def _peak(layout: Arguments, i: int, peak: Any) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(peak, float), layout.shapes[i])
    except ValueError:
        raise ValueError(
            f"`{layout.names[i]}` has shape {layout.shapes[i]}, but its `peak(t)` has shape "
            f"{np.shape(peak)}."
        ) from None


def call_with_stand_ins(
    fn: Callable[..., Any],
    layout: Arguments,
    plain: list[Any],
    supply: Callable[[], Supply],
    *given: Any,
) -> tuple[Any, list[Call]]:
    """`fn(t, x, args)`, and its calls of blocks and quantizers. `supply()` starts afresh."""
    with _explaining_closures():
        try:
            return _with_stand_ins(fn, layout, plain, supply, *given)
        except _Nested:
            pass
        try:
            with jax.disable_jit():
                return _with_stand_ins(fn, layout, plain, supply, *given)
        except _Nested as error:
            raise ValueError(
                f"`{error}` is called inside `cond`, `vmap`, `grad` or a loop. Call it once "
                "outside, on the whole array, and pass its result in."
            ) from None


@contextmanager
def _explaining_closures() -> Iterator[None]:
    """A source that does not come through `args` has no stand-in, and fails as a number."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        for name, leaf in _sources_in_sight(error):
            if type(leaf).__name__ in str(error):
                raise TypeError(
                    f"`{name}` is closed over, and so cannot vary. Pass this "
                    f"`{type(leaf).__name__}` in `args`, and read it from the last argument."
                ) from error
        raise


def _sources_in_sight(error: Exception) -> Iterator[tuple[str, Any]]:
    """Those among the variables of the user's functions that the error passed through."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] in (
            "jax",
            "equinox",
            "trajrob_jax",
        ):
            continue
        used = {name: frame.f_globals.get(name) for name in frame.f_code.co_names}
        for name, value in (used | dict(frame.f_locals)).items():
            try:
                pairs = jax.tree.leaves_with_path(value, is_source)
            except (TypeError, ValueError):  # A dict whose keys have no order.
                continue
            yield from ((dotted(path, name), x) for path, x in pairs if is_source(x))
