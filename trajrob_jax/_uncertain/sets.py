"""The sizes of the sources, as the disturbances, the noise and the initial set of a question."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.names import Names, Parts, dotted
from .._base.types import Vector
from .._model.leaves import Constant, Disturbance, Gaussian, Quantizer, Uncertain
from .._model.state import Packing
from .._question.sources import Disturbances, Randomness, Ranges
from .stand_ins import is_array_like, is_source
from .wiring import Slot, Wiring, entries_of


def _is_scalars(value: Any) -> bool:
    return type(value) is tuple and is_array_like([*value])


def packings_of(x0: PyTree) -> list[Packing]:
    """The ways to read x0, in the order to try them. A tuple of scalars may be one array."""
    nominal = jax.tree.map(
        lambda x: x.nominal if isinstance(x, Constant) else x, x0, is_leaf=is_source
    )
    found = []
    for is_leaf in (is_array_like, lambda x: is_array_like(x) or _is_scalars(x)):
        leaves, tree = jax.tree.flatten(nominal, is_leaf)
        found.append(Packing(tree, tuple(checks.as_finite("x0", x).shape for x in leaves)))
    if not found[0].size:
        raise ValueError("`x0` must hold at least one number.")
    return found[: 1 + (found[0] != found[1])]


def uncertain_states(x0: PyTree, kind: Any) -> list[tuple[str, Slot]]:
    """The name and the entries of each leaf of that kind. Its `leaf` counts the leaves of x0."""
    found, start = [], 0
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(x0, is_source)):
        name = dotted(path, "x0")
        if is_source(leaf) and not isinstance(leaf, Constant):
            raise TypeError(f"`{name}` is a `{type(leaf).__name__}`, which belongs in `args`.")
        shape = np.shape(leaf.nominal if is_source(leaf) else leaf)
        found += [(name, Slot(i, shape, start))] if isinstance(leaf, kind) else []
        start += math.prod(shape)
    return found


class Directory(NamedTuple):
    """What is known of the sources before any number is."""

    names: Names
    # For each block, size of a disturbance, variance, and entry of the initial set: its source.
    owners: tuple[int, ...]
    # The entries of x that are uncertain. The parameters come first, and then the latches.
    entries: tuple[int, ...]
    # Each `Gaussian` with its entries of x, and the names of all that is random.
    gaussians: tuple[tuple[str, Slot], ...]
    random: tuple[str, ...]

    @classmethod
    def of(cls, wiring: Wiring, x0: PyTree, outputs: Parts) -> "Directory":
        own, states = wiring.layout.names, uncertain_states(x0, Uncertain)
        sources = [own[i] for i, kind in enumerate(wiring.layout.kinds) if kind]
        sources += [name for name, _ in uncertain_states(x0, Constant)]
        for kind, names in (("uncertain leaves", sources), ("outputs", [n for n, _ in outputs])):
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"Two {kind} are both named `{twice[0]}`. Rename one.")
        parameters = [(own[slot.leaf], slot) for slot in wiring.parameters] + states
        initial = parameters + [
            (own[slot.leaf], slot) for slots in wiring.latches for slot in slots
        ]
        gaussians = [(own[slot.leaf], slot) for slot in wiring.gaussians]
        gaussians += uncertain_states(x0, Gaussian)
        random = [(own[slot.leaf], slot) for slot in wiring.noises + sum(wiring.draws, ())]
        random += gaussians
        owners = [
            *(own[slot.leaf] for slot in wiring.blocks),
            *(own[slot.leaf] for slot in wiring.peaks + wiring.fillers for _ in slot.entries),
            *(own[slot.leaf] for slot in wiring.norms),
            *(name for name, slot in random + initial for _ in slot.entries),
        ]
        return cls(
            Names(tuple(sources), tuple((name, slot.shape) for name, slot in parameters), outputs),
            tuple(map(sources.index, owners)),
            entries_of(slot for _, slot in initial),
            tuple(gaussians),
            tuple(dict.fromkeys(name for name, _ in random)),
        )

    @property
    def parameters(self) -> int:
        """How many of the `entries` are those of an `Uncertain`."""
        return sum(math.prod(shape) for _, shape in self.names.parameters)

    @property
    def ownership(self) -> np.ndarray:
        """1 where a source, by row, has a size."""
        return np.eye(len(self.names.sources))[:, [*self.owners]]

    @property
    def random_ownership(self) -> np.ndarray:
        """The same for the `random` sources, and their variances."""
        rows = self.ownership[[*map(self.names.sources.index, self.random)]]
        return rows[:, rows.any(0)]


def _peak(leaf: Disturbance | Quantizer, name: str, shape: tuple[int, ...]) -> Vector:
    size: Any = leaf.step / 2 if isinstance(leaf, Quantizer) else leaf.peak
    try:
        return jnp.broadcast_to(size, shape).ravel()
    except ValueError:
        raise ValueError(
            f"`{name}` was called on a value of shape {shape}, but its `step` has shape "
            f"{size.shape}."
        ) from None


def _joined(parts: list[Array]) -> Vector:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)], dtype=float)


def _randomness(
    wiring: Wiring, directory: Directory, sources: list[Any], states: list[Any]
) -> Randomness:
    draws = sum(wiring.draws, ())
    leaves = [sources[slot.leaf] for slot in wiring.noises + draws + wiring.gaussians]
    leaves += [x for x in states if isinstance(x, Gaussian)]
    return Randomness(
        _joined([leaf._variances() for leaf in leaves]),
        entries_of(wiring.noises),
        entries_of(draws),
        entries_of(slot for _, slot in directory.gaussians),
    )


def numbers(
    wiring: Wiring, directory: Directory, sources: list[Any], states: list[Any]
) -> tuple[Vector, Disturbances | None, Ranges | None, Randomness | None]:
    """The nominal x0 of the plain model, and the sets, from the leaves of `args` and of x0."""

    def peaks_of(slots: tuple[Slot, ...]) -> list[Array]:
        return [_peak(sources[s.leaf], wiring.layout.names[s.leaf], s.shape) for s in slots]

    parameters = [sources[slot.leaf] for slot in wiring.parameters]
    constants = states + parameters + [sources[slot.leaf] for slot in wiring.gaussians]
    x0 = _joined([x.nominal if isinstance(x, Constant) else x for x in constants])
    peaks, latches = _joined(peaks_of(wiring.peaks + wiring.fillers)), peaks_of(wiring.fillers)
    sizes = _joined([peaks, *(sources[slot.leaf].energy for slot in wiring.norms)])
    lengths = tuple(len(slot.entries) for slot in wiring.norms)
    parameters += [x for x in states if isinstance(x, Uncertain)]
    ranges = [one._range() for one in parameters]
    shifts = _joined([shift for _, shift in ranges] + [0 * latch for latch in latches])
    initial = Ranges(
        _joined([width for width, _ in ranges] + latches),
        shifts if any(one.between is not None for one in parameters) else None,
        directory.entries,
    )
    return (
        jnp.pad(x0, (0, wiring.n_x - len(x0))),
        Disturbances(sizes, len(peaks), lengths) if len(sizes) else None,
        initial if directory.entries else None,
        _randomness(wiring, directory, sources, states) if directory.random else None,
    )
