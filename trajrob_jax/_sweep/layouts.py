"""The records of a checkpoint that an earlier release wrote, in the fields of this one.

A record is the leaves of a result, one after another. The library's own results have since gained
private fields, in which zeros stand for nothing found, and `Fragility` has lost its flag for t1.
"""

import itertools
import math
import re
from typing import Any

import numpy as np

# A field is its path in the result, its dtype and its shape.
Field = list[Any]
_ADDED = {
    2: r"([._]fault\.(cause|caveats\.\w+)|\.fragile\.(kinks|findings)\.\w+|_nominal_errors\[\d\])$",
    3: r"\._extras\.(is_known|ranges\.\w+|blame)$",
}
_BEFORE_THE_LOST_FLAG = ".fragile.disturbance"
LOST_FLAG = "lost"


def byte_layout(fields: Any) -> list[tuple[str, int]] | None:
    """Runs of one dtype. A release may rename or regroup its private fields, and keep this."""
    try:
        runs = itertools.groupby(fields, lambda field: field[1])
        return [(dtype, sum(math.prod(field[2]) for field in run)) for dtype, run in runs]
    except (TypeError, IndexError, KeyError):
        return None


def layout_in(version: int, fields: list[Field]) -> list[Field]:
    """The fields that the same result had in that format, each named by its place in `fields`."""
    found, later = [], [added for since, added in _ADDED.items() if since > version]
    for i, (path, dtype, shape) in enumerate(fields):
        if not any(re.search(added, path) for added in later):
            found.append([str(i), dtype, shape])
        if version == 1 and path.endswith(_BEFORE_THE_LOST_FLAG):
            found.append([f"{LOST_FLAG} {i}", dtype, shape])
    return found


def upgraded(records: np.ndarray, record: np.dtype) -> np.ndarray:
    """Records of an earlier format as those of this release.

    A plant that was fragile in any way is left out, and so is found again with its cause.
    """
    new, keep = np.zeros(len(records), record), np.ones(len(records), bool)
    for name in records.dtype.names or ():
        if not name.startswith(LOST_FLAG):
            new[name] = records[name]
            continue
        disturbance = int(name.split()[1])
        for flags in (name, str(disturbance), str(disturbance - 1)):
            keep &= ~records[flags].any(axis=tuple(range(1, records[flags].ndim)))
    return new[keep]
