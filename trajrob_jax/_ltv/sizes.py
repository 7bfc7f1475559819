"""The sizes of a system, and where each of its matrices lies in one table.

    [ d(δx)/dt ]   [ A    0   Bw   Bd  ]   [ δx ]
    [ v        ] = [ Cv   v̄   Dvw  Dvd ] · [ 1  ]
    [ δe       ]   [ Ce   0   Dew  Ded ]   [ w  ]
                                           [ δd ]

The nominal v̄ is a column, which multiplies a constant 1: the augmented system of Seiler and
Venkataraman, section III-A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base import checks
from .._base.types import Index

# The groups of rows and of columns that hold each matrix.
LAYOUT = {
    "A": "xx", "Bw": "xw", "Cv": "vx", "Ce": "ex", "vbar": "v1",
    "Dvw": "vw", "Dew": "ew", "Bd": "xd", "Dvd": "vd", "Ded": "ed",
}  # fmt: skip


class Sizes(NamedTuple):
    """The length of each signal."""

    x: int
    w: int
    d: int
    v: int
    e: int

    def require_within_limits(self, stiff: bool) -> None:
        if stiff:
            checks.require_within("states for `stiff=True`", self.x, checks.MAX_STIFF_STATES)
        checks.require_within("states", self.x, checks.MAX_STATES)
        for name in "wdve":
            checks.require_within(f"entries in {name}", getattr(self, name), checks.MAX_CHANNELS)


def place(sizes: Sizes, name: str) -> tuple[slice, slice]:
    """The rows and columns of the table that hold the named matrix."""
    x, w, d, v, e = sizes
    rows = {"x": slice(0, x), "v": slice(x, x + v), "e": slice(x + v, x + v + e)}
    u = x + 1
    columns = {
        "x": slice(0, x),
        "1": slice(x, u),
        "w": slice(u, u + w),
        "d": slice(u + w, u + w + d),
    }
    return rows[LAYOUT[name][0]], columns[LAYOUT[name][1]]


def table_shape(sizes: Sizes) -> tuple[int, int]:
    return sizes.x + sizes.v + sizes.e, sizes.x + 1 + sizes.w + sizes.d


def require_table_within_limit(sizes: Sizes, terms: int) -> None:
    """`terms` is the number of polynomial terms on all the intervals together."""
    rows, columns = table_shape(sizes)
    what = "coefficients (samples or intervals × polynomial terms × matrix entries)"
    checks.require_within(what, terms * rows * columns, checks.MAX_TABLE_ENTRIES)


def first_nonfinite(nonfinite: Bool[Array, "rows columns"], sizes: Sizes) -> Index:
    """The index in `LAYOUT` of the first matrix with such an entry, or −1."""
    by_matrix = jnp.stack([nonfinite[place(sizes, name)].any() for name in LAYOUT])
    return jnp.where(by_matrix.any(), jnp.argmax(by_matrix), -1)
