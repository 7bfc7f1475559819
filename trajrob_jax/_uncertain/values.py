"""One value for each source, by name, as the Δ, the disturbance and the offset of a plain run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import checks
from .._base.names import by_name
from .._base.types import Scalar, Vector
from .model import Lowered
from .wiring import Slot


class _Signals(eqx.Module):
    """δd.

    Each value is a constant or a function of t, and goes with a function for its peak or `None`.
    """

    values: list[tuple[Any, Any]]
    slots: tuple[Slot, ...] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Vector:
        time = jnp.round(t).astype(int) if self.discrete else t

        def at(slot: Slot, value: Any, peak: Callable[..., Any] | None) -> Array:
            now = jnp.broadcast_to(value(time) if callable(value) else value, slot.shape)
            if peak is None:
                return now.ravel()
            size = jnp.broadcast_to(peak(time), slot.shape)  # The model multiplies by it.
            return jnp.where(size != 0, now / jnp.where(size != 0, size, 1.0), 0.0).ravel()

        return jnp.concatenate(
            [at(slot, *pair) for slot, pair in zip(self.slots, self.values, strict=True)]
        )


class Inputs(NamedTuple):
    # One for each block; `None` for one that is left out.
    deltas: list[Any]
    disturbance: Callable[[Scalar], Vector] | None
    initial: Vector


def _fitted(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = checks.as_finite(name, value)
    if array.shape not in ((), shape):
        raise ValueError(f"`{name}` must be a scalar or have shape {shape}, got {array.shape}.")
    return jnp.broadcast_to(array, shape)


def inputs_for(lowered: Lowered, values: Mapping[str, Any]) -> Inputs:
    """A source that has no value stays at its nominal."""
    wiring, directory, model = lowered.wiring, lowered.directory, lowered.model
    if unknown := [name for name in values if name not in directory.names.sources]:
        raise ValueError(
            f"No source is named `{unknown[0]}`. They are {list(directory.names.sources)}."
        )
    names, discrete, slots = (
        wiring.layout.names,
        hasattr(model, "steps"),
        wiring.peaks + wiring.fillers + wiring.norms + wiring.noises,
    )

    def signals(slots: tuple[Slot, ...]) -> _Signals:
        def value_of(slot: Slot) -> Any:
            value = values.get(names[slot.leaf], 0.0)
            return value if callable(value) else _fitted(names[slot.leaf], value, slot.shape)

        return _Signals(
            [(value_of(slot), model.args[slot.leaf]) for slot in slots], slots, discrete
        )

    entries = np.array(directory.entries, int)
    nominal = by_name(directory.names.parameters, model.x0[entries[: directory.parameters]])
    changes = [_fitted(name, values.get(name, x), x.shape) - x for name, x in nominal.items()]
    latched = [signals(wiring.fillers)(model.t0)] if wiring.fillers else []
    offsets = jnp.concatenate([np.zeros(0), *(x.ravel() for x in changes), *latched])
    offset = jnp.zeros_like(model.x0).at[entries].set(offsets)
    for name, slot in directory.gaussians:
        change = _fitted(name, values.get(name, slot.of(model.x0)), slot.shape) - slot.of(model.x0)
        offset = offset.at[np.array(slot.entries)].set(change.ravel())
    for slot in sum(wiring.draws, ()):
        if callable(value := values.get(name := names[slot.leaf], 0.0)):
            raise TypeError(
                f"`{name}` is drawn at events, so it takes one value for all of them here. For "
                "fresh draws, use `monte_carlo`."
            )
        offset = offset.at[np.array(slot.entries)].set(_fitted(name, value, slot.shape).ravel())
    return Inputs(
        [values.get(names[slot.leaf]) for slot in wiring.blocks],
        signals(slots) if any(names[slot.leaf] in values for slot in slots) else None,
        offset,
    )
