"""Load a linear system or a signal from another tool; save and load this library's results."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._base import checks
from ._files import archive, readers, saved
from ._files.columns import Column, signal_in
from ._files.delimited import read_table
from ._files.layout import TimeAxis, arrange
from ._ltv.interpolate import KINDS, Kind, as_stamps, interpolate
from ._ltv.ltv import LTV
from ._numerics.piecewise import Piecewise

__all__ = ["load", "save", "signal"]


def load(
    path: str | os.PathLike[str],
    *,
    interpolation: Kind = "cubic",
    time_axis: TimeAxis | None = None,
    stiff: bool = False,
    reversed_axes: bool | None = None,
) -> Any:
    """Read what `save` wrote, or the `LTV` in a `.npz`, `.mat` or HDF5 file of another tool.

    The variables of such a file are named as in `LTV.from_samples`, in any letter case and with
    any underscores. They may be inside structs or cell arrays. Time may be the first or the last
    axis, and singleton axes may be missing.

    Args:
        path: The file. HDF5 and version 7.3 `.mat` files need the "hdf5" extra.
        interpolation: As for `LTV.from_samples`; so is `stiff`.
        time_axis: `"first"` or `"last"`, for a file whose shapes leave that open.
        reversed_axes: Whether a plain HDF5 file has the axes of its arrays in reverse, as from
            MATLAB's `h5write` or from Julia. By default its shapes decide.

    Returns:
        An `LTV`, a `Solution` or a `Certificate`.

    Raises:
        ValueError: The file is damaged, too large, incomplete, ambiguous or of a newer format.
    """
    checks.require_float64()
    checks.require_choice("interpolation", interpolation, KINDS)
    if time_axis is not None:
        checks.require_choice("time_axis", time_axis, ("first", "last"))
    try:
        if (own := archive.read(Path(path))) is not None:
            return saved.from_arrays(own, bool(stiff))
        arrays = readers.read(Path(path))
        times, _ = as_stamps(np.squeeze(arrays.pop("ts").array))
        matrices = arrange(arrays, len(times), time_axis, interpolation == "hold", reversed_axes)
        return LTV.from_samples(times, **matrices, interpolation=interpolation, stiff=stiff)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def save(path: str | os.PathLike[str], thing: saved.Saved) -> None:
    """Write an `LTV`, a `Solution` or a `Certificate`, batched or not, as a `.npz` file.

    The file has exactly this name, and replaces an older one only once it is whole.
    """
    if not isinstance(thing, saved.Saved):
        raise TypeError(
            f"`save` takes a path, then an `LTV`, a `Solution` or a `Certificate`, got "
            f"{type(thing).__name__}. For a `Model`, save `linearize(model)`."
        )
    if checks.is_traced(thing):
        raise TypeError("`save` needs concrete values: call it outside `jit`, `vmap` and `grad`.")
    if Path(path).suffix.lower() == ".mat":
        raise ValueError(
            f"{path}: `save` writes a `.npz`, which MATLAB could not open. Name it so."
        )
    archive.write(Path(path), saved.as_arrays(thing))


def signal(
    path: str | os.PathLike[str],
    time: Column | None = None,
    columns: Column | Sequence[Column] | None = None,
    kind: Kind = "cubic",
    *,
    decimal: str | None = None,
) -> Piecewise:
    """Read a trajectory or a schedule of gains from a CSV or its kin, as a function of time.

    A column is given by its name, in any letter case and without its unit, or by its number from 0.

    Args:
        path: The file. Its separator, encoding, title, comments and units are found.
        time: The column of the times. By default the one named so, or else the first.
        columns: A list of columns, for a vector; or one, for a scalar. By default all others that
            hold numbers.
        kind: As for `interpolate`.
        decimal: `"."` or `","`, for a file whose numbers leave that open.

    Raises:
        ValueError: The file is damaged, too large or ambiguous. The message has the line.
    """
    checks.require_float64()
    checks.require_choice("kind", kind, KINDS)
    if decimal is not None:
        checks.require_choice("decimal", decimal, (".", ","))
    listed = [columns] if isinstance(columns, Column) else None if columns is None else [*columns]
    try:
        ts, values = signal_in(read_table(Path(path)), time, listed, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return interpolate(ts, values[:, 0] if isinstance(columns, Column) else values, kind)
