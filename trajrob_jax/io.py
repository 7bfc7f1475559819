"""Load a linear time-varying system that another tool saved."""

import os
from pathlib import Path

import numpy as np

from ._base import checks
from ._files.layout import TimeAxis, arrange
from ._files.readers import FileError, read
from ._model.interpolate import Kind
from ._model.ltv import LAYOUT, LTV

__all__ = ["load"]

_REQUIRED = ("ts", "A", "Bw", "Cv", "Ce", "vbar")
_NAMES = {name.lower(): name for name in ("ts", *LAYOUT)} | {"t": "ts", "time": "ts"}


def load(
    path: str | os.PathLike[str],
    *,
    interpolation: Kind = "cubic",
    time_axis: TimeAxis | None = None,
    stiff: bool = False,
) -> LTV:
    """Read a `.npz` or `.mat` file whose variables are named as in `LTV.from_samples`.

    Time may be the first or the last axis, and singleton axes may be missing. The names may
    be in any letter case and inside one struct. Other variables are ignored.

    Args:
        path: The file. A version 7.3 `.mat` file needs the "hdf5" extra.
        interpolation: As for `LTV.from_samples`; so is `stiff`.
        time_axis: `"first"` or `"last"`, for a file whose shapes leave that open.

    Raises:
        ValueError: The file is damaged, too large, incomplete or ambiguous.
    """
    checks.require_float64()
    if time_axis is not None:
        checks.require_choice("time_axis", time_axis, ("first", "last"))
    try:
        arrays, present = read(Path(path), _NAMES)
        if missing := [name for name in _REQUIRED if name not in arrays]:
            hint = " A dict saved by NumPy is a pickle, which is never loaded." * (
                len(present) == 1
            )
            raise FileError(f"Missing variables {missing}. The file has {present[:30]}.{hint}")
        ts = np.squeeze(arrays.pop("ts"))
        times = checks.as_times("ts", ts)
        # MATLAB writes a matrix that is left out as [].
        given = {name: array for name, array in arrays.items() if array.size or name in _REQUIRED}
        matrices = arrange(given, len(ts), time_axis)
        return LTV.from_samples(times, **matrices, interpolation=interpolation, stiff=stiff)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
