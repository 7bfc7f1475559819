"""Which axis of each saved array is time, and which were squeezed away.

Each array has a few possible readings. Those that agree on the sizes of the system are
ranked by how plain they are, and a tie between different data is refused.
"""

import warnings
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._ltv.sizes import LAYOUT
from .variables import FileError, Loaded

TimeAxis = Literal["first", "last"]
# An axis as long as `ts` is taken for time, if it can be, once `ts` is longer than this.
_LONG = 16


class _Reading(NamedTuple):
    time: TimeAxis | None
    shape: tuple[int, int]
    # How far it is from the way that the array was written.
    stretch: int

    def apply(self, array: np.ndarray) -> np.ndarray:
        if self.time is None:
            return array.reshape(self.shape)
        moved = np.moveaxis(array, -1, 0) if self.time == "last" else array
        return moved.reshape(len(moved), *self.shape)


def _readings(
    name: str, shape: tuple[int, ...], count: int, axis: TimeAxis | None, unsqueezed: bool
) -> Iterator[_Reading]:
    """The ways to take an array as the named matrix, constant or at `count` times."""
    rank = 1 if name == "vbar" else 2
    options: list[tuple[TimeAxis | None, tuple[int, ...]]] = [(None, shape)]
    if shape[:1] == (count,) and axis != "last":
        options.append(("first", shape[1:]))
    if shape[-1:] == (count,) and axis != "first":
        options.append(("last", shape[:-1]))
    for time, rest in options:
        long = [n for n in rest if n != 1]
        if len(long) > rank:
            continue
        # It is far-fetched to leave an axis like time as a size, and less so to add a lost axis.
        leaves_time = count > _LONG and any(abs(n - count) <= 1 for n in rest)
        adds_axis = time is not None and len(rest) < rank and unsqueezed
        stretch = 2 * leaves_time + adds_axis
        length = long[0] if long else 1
        for matrix in {(long[0], long[1])} if len(long) == 2 else {(length, 1), (1, length)}:
            if rank == 2 or matrix[1] == 1:
                yield _Reading(time, matrix, stretch + (rank == len(rest) == 2 and rest != matrix))


def _consistent(
    names: list[str], readings: dict[str, list[_Reading]], sizes: dict[str, int]
) -> Iterator[dict[str, _Reading]]:
    """Each choice of one reading for each name that agrees on every size."""
    if not names:
        yield {}
        return
    for reading in readings[names[0]]:
        known = dict(sizes)
        if all(
            known.setdefault(a, n) == n
            for a, n in zip(LAYOUT[names[0]], reading.shape, strict=True)
        ):
            for rest in _consistent(names[1:], readings, known):
                yield {names[0]: reading, **rest}


def arrange(
    loaded: dict[str, Loaded], count: int, axis: TimeAxis | None, held: bool, reverse: bool | None
) -> dict[str, np.ndarray]:
    """The arrays for `LTV.from_samples`, at `count` times. `held` ones may lack the last.

    Unless the caller says whether to `reverse` the axes of plain HDF5, the shapes do.
    """
    flipped = {
        name: one._replace(array=one.array.T) if one.may_be_reversed else one
        for name, one in loaded.items()
    }
    if reverse is not None or not any(one.may_be_reversed for one in loaded.values()):
        return _arranged(flipped if reverse else loaded, count, axis, held)[1]
    found, errors = [], []
    for option in (loaded, flipped):
        try:
            found.append(_arranged(option, count, axis, held))
        except FileError as error:
            errors.append(error)
            # A file that is ambiguous as written is no clearer for being turned round.
            if option is loaded and "ambiguous" in str(error):
                raise
    if not found:
        raise errors[0]
    (stretch, best), *others = sorted(found, key=lambda option: option[0])
    for other_stretch, other in others:
        if other_stretch == stretch and not all(
            np.array_equal(best[name], other[name]) for name in best
        ):
            warnings.warn(
                "The shapes do not tell whether this HDF5 file has its axes reversed, as MATLAB's "
                "`h5write` and Julia leave them. It is read as written. Say which with "
                "`reversed_axes` (`--reversed-axes`).",
                stacklevel=3,
            )
    return best


def _arranged(
    loaded: dict[str, Loaded], count: int, axis: TimeAxis | None, held: bool
) -> tuple[int, dict[str, np.ndarray]]:
    """How far-fetched the plainest reading is, and its arrays."""
    arrays = {name: one.array for name, one in loaded.items()}
    unsqueezed = axis is not None or any(a.ndim == 3 and 1 in a.shape for a in arrays.values())

    def readings_of(name: str, times: int) -> list[_Reading]:
        array, stacked, _ = loaded[name]
        found = _readings(name, array.shape, times, "first" if stacked else axis, unsqueezed)
        return [one for one in found if one.time or not (stacked or times < count)]

    readings = {name: readings_of(name, count) for name in arrays}
    if held and count > 2:
        for name, some in readings.items():
            some += [one._replace(stretch=one.stretch + 1) for one in readings_of(name, count - 1)]
    names = list(arrays)
    for end, name in enumerate(names, 1):
        if next(_consistent(names[:end], readings, {}), None) is None:
            others = "".join(f", `{other}` {arrays[other].shape}" for other in names[: end - 1])
            shape = arrays[name].shape
            raise FileError(f"The shape {shape} of `{name}` does not fit {count} times{others}.")

    def cost(choice: dict[str, _Reading]) -> tuple[int, int]:
        """How far-fetched the readings are, and then whether they mix the two axes of time."""
        axes = {r.time for name, r in choice.items() if r.time and arrays[name].size > count}
        return sum(reading.stretch for reading in choice.values()), len(axes)

    choices = list(_consistent(names, readings, {}))
    least = min(map(cost, choices))
    best, *ties = (choice for choice in choices if cost(choice) == least)
    result = {name: reading.apply(arrays[name]) for name, reading in best.items()}
    for tie in ties:
        for name, reading in tie.items():
            if reading != best[name] and not np.array_equal(
                reading.apply(arrays[name]), result[name], equal_nan=True
            ):
                raise FileError(
                    f"The layout is ambiguous: with {count} times, more than one axis of `{name}` "
                    f"{arrays[name].shape} could be time, or none. Say which with `time_axis` "
                    "(`--time-axis`), or save another number of samples."
                )
    return least[0], {**result, "vbar": result["vbar"][..., 0]}
