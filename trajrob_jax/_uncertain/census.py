"""Which of the user's functions use which sources. They are traced once, only to find that out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.names import Parts, dotted
from .._compat.jax_internals import make_program, unpack
from .._compiler.digest import digest_of
from .._model.events import Event, When
from .._model.leaves import Disturbance, Noise, Quantizer
from .._model.state import Packing
from .._program.trace import explaining_placeholders
from .._question.block import Block
from .stand_ins import Arguments, Supply, call_with_stand_ins, is_array_like

_NOISE_ADVICE = {
    "density": (
        "which flows continuously, so there is no instant to draw it at. Give it a `density`, or "
        "draw it in the update of an `Every` and hold it in the state."
    ),
    "std": "which acts at single instants, where white noise has no value. Give it a `std`.",
    None: "but a guard cannot be noisy. Draw the noise in an update, and hold it in the state.",
}


class Input(NamedTuple):
    """A disturbance, a noise, or the error of one call of a quantizer."""

    leaf: int
    shape: tuple[int, ...]


class Census(NamedTuple):
    # The inputs of the dynamics and the outputs, and then those of each event's update.
    inputs: tuple[tuple[Input, ...], ...]
    outputs: Parts


def packed(packing: Packing, name: str, value: PyTree) -> Array:
    """A state, or its rate, as a vector."""
    if packing.tree.num_leaves == packing.tree.num_nodes == 1:
        array = jnp.asarray(value)
        if array.size != packing.size:
            raise ValueError(
                f"{name} of shape {array.shape}, but `x0` has shape {packing.shapes[0]}."
            )
        value = array.ravel()
    return packing.pack(name, value)


def flattened(value: PyTree, whole: str) -> tuple[Array, Parts]:
    """The outputs as a vector, and their names. `whole` is that of a single array."""
    pairs = jax.tree.leaves_with_path(value, is_array_like)
    arrays = [(dotted(path) or whole, checks.as_real("outputs", leaf)) for path, leaf in pairs]
    if not sum(array.size for _, array in arrays):
        raise ValueError(
            "`outputs` must return an array, or a pytree of arrays, but returned none."
        )
    flat = jnp.concatenate([array.ravel() for _, array in arrays])
    return flat, tuple((name, array.shape) for name, array in arrays)


class _Use(NamedTuple):
    """What one function does with the sources."""

    used: set[int]
    # For each call of a block or a quantizer: the leaf, the shape, and how its argument is found.
    calls: list[tuple[int, tuple[int, ...], Any]]


def _recipes(closed: Any) -> list[Any]:
    """For each output, a key that is equal just for the same operations on the same inputs."""
    jaxpr, constants = unpack(closed)

    def of_value(value: Any) -> Any:
        return id(value) if checks.is_traced(value) else np.asarray(value).tobytes()

    known: dict[Any, Any] = dict(zip(jaxpr.constvars, map(of_value, constants), strict=True))
    known |= {variable: i for i, variable in enumerate(jaxpr.invars)}

    def read(atom: Any) -> Any:
        return of_value(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        key = hash((eqn.primitive.name, str(digest_of(eqn.params)), *map(read, eqn.invars)))
        known |= {variable: (key, i) for i, variable in enumerate(eqn.outvars)}
    return [*map(read, jaxpr.outvars)]


def _use_by(
    name: str,
    fn: Callable[..., Any],
    layout: Arguments,
    plain: list[Any],
    packing: Packing,
    time: Any,
    compare: bool = False,
) -> _Use:
    """With `compare`, the arguments of its calls get their recipes."""
    sources, calls = [i for i, kind in enumerate(layout.kinds) if kind], []

    def run(t: Array, x: Array, seeds: list[Array]) -> list[Array]:
        def supply() -> Supply:
            return lambda i, shape: jnp.broadcast_to(seeds[sources.index(i)], shape)

        result, made = call_with_stand_ins(fn, layout, plain, supply, t, packing.unpack(x))
        calls.extend(made)
        return [*(call.argument for call in made), *map(jnp.asarray, jax.tree.leaves(result))]

    with explaining_placeholders(name):
        closed, _ = make_program(run, time, np.zeros(packing.size), [np.zeros(())] * len(sources))
    jaxpr, _ = unpack(closed)
    is_read = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    recipes = _recipes(closed) if compare and calls else [None] * len(calls)
    return _Use(
        {
            i
            for i, read in zip(sources, is_read[len(is_read) - len(sources) :], strict=True)
            if read
        },
        [(leaf, v.shape, recipe) for (leaf, v), recipe in zip(calls, recipes, strict=False)],
    )


def _inputs(layout: Arguments, *uses: _Use) -> tuple[Input, ...]:
    used = set().union(*(use.used for use in uses))
    leaves = layout.all(Disturbance) + layout.all(Noise)
    signals = [Input(i, layout.shapes[i]) for i in leaves if i in used]
    calls = (Input(*call[:2]) for use in uses for call in use.calls)
    return *signals, *(call for call in calls if layout.kinds[call.leaf] is Quantizer)


def _require_one_call(layout: Arguments, dynamics: _Use, outputs: _Use) -> None:
    """`outputs` may repeat a call of the dynamics, so that it can see what acts."""
    for i in layout.all(Block):
        made = [[call for call in use.calls if call[0] == i] for use in (dynamics, outputs)]
        if not any(made):
            raise ValueError(
                f"`{layout.names[i]}` is never called. A block acts where the dynamics call it, as "
                "in `u + block(u)`."
            )
        if max(map(len, made)) > 1 or (all(made) and made[0] != made[1]):
            raise ValueError(
                f"`{layout.names[i]}` is called twice. A block has one input: use a second block, "
                "or keep its result in a variable. `outputs` may repeat the very same call."
            )


def _require_timed_peaks(
    layout: Arguments, args: PyTree, label: str, use: _Use, timed: bool
) -> None:
    leaves = layout.tree.flatten_up_to(args)
    for i in sorted(use.used | {call[0] for call in use.calls}):
        name, kind = layout.names[i], layout.kinds[i]
        if kind is Block:
            raise ValueError(
                f"`{name}` is called in `{label}`, but a block acts only in the dynamics. Keep its "
                "input in the state, and call it there; or use `UncertainModel.discrete`."
            )
        if kind in (Disturbance, Quantizer) and not timed:
            raise ValueError(
                f"`{name}` is used in `{label}`, but only the update of an `Every` or an `At` can "
                "take an input. For an error that stays the same, use an `Uncertain`."
            )
        if kind is Disturbance and leaves[i].peak is None:
            raise ValueError(
                f"`{name}` is used in `{label}`, but its energy does not bound it at one instant. "
                "Give it a `peak`."
            )


def _require_noise_of_its_kind(
    layout: Arguments, args: PyTree, label: str, use: _Use, size: str | None
) -> None:
    """`size` is the one that a `Noise` in this function must have, if it may have any."""
    leaves = layout.tree.flatten_up_to(args)
    for i in sorted(use.used.intersection(layout.all(Noise))):
        if size is None or getattr(leaves[i], size) is None:
            raise ValueError(f"`{layout.names[i]}` is used in `{label}`, {_NOISE_ADVICE[size]}")


def take_census(
    dynamics: Callable[..., Any],
    outputs: Callable[..., Any] | None,
    events: Sequence[Event],
    args: PyTree,
    layout: Arguments,
    packing: Packing,
    discrete: bool,
) -> Census:
    """It raises for every mistake in how the sources are used."""
    named: list[Parts] = []

    def use_by(name: str, fn: Callable[..., Any], compare: bool = False) -> _Use:
        time = np.zeros((), int if discrete else float)
        return _use_by(name, fn, layout, layout.plain(args), packing, time, compare)

    def rate(*given: Any) -> Array:
        return packed(packing, f"`{title}` returned a value", dynamics(*given))

    def measure(t: Array, x: PyTree, args: PyTree) -> Array:
        flat, parts = flattened(x, "x") if outputs is None else flattened(outputs(t, x, args), "e")
        named.append(parts)
        return flat

    title = "step" if discrete else "dynamics"
    by_outputs = use_by("outputs", measure, True)
    by_dynamics = use_by(title, rate, bool(by_outputs.calls))
    inputs, used = [_inputs(layout, by_dynamics, by_outputs)], by_dynamics.used | by_outputs.used
    for label, use in ((title, by_dynamics), ("outputs", by_outputs)):
        _require_noise_of_its_kind(layout, args, label, use, "std" if discrete else "density")
    for i, event in enumerate(events):
        for part in ("guard", "update")[not isinstance(event, When) :]:
            use = use_by(label := f"events[{i}].{part}", getattr(event, part))
            _require_timed_peaks(layout, args, label, use, not isinstance(event, When))
            size = "std" if part == "update" else None
            _require_noise_of_its_kind(layout, args, label, use, size)
            used |= use.used
        inputs.append(_inputs(layout, use))
    _require_one_call(layout, by_dynamics, by_outputs)
    for i, kind in enumerate(layout.kinds):
        if kind and i not in used:
            raise ValueError(
                f"Nothing uses `{layout.names[i]}`, so the bound would ignore it. Read it from the "
                "last argument of the model's functions, or take it out of `args`."
            )
    return Census(tuple(inputs), named[-1])
