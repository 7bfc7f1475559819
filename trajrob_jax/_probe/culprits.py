"""Which line of the user's source a failure belongs to."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.results import Cause, first_status
from .._base.types import Flag, Index
from .._model.events import When
from .._numerics.dense import pick
from .._program.code import STATE, Op, Program
from .._program.smooth import SINGULAR
from .._program.survey import survey

# The functions of JAX that look a value up in a table.
_TABLES = ("_interp", "searchsorted", "_searchsorted", "_map_coordinates")
# Of the unlisted operations, these are the likeliest to have a derivative that is not true.
_DOUBTFUL = ("while", "rule", "stop_gradient")


def _is_table(op: Op) -> bool:
    return op.name == "trajrob_interval" or op.part_of in _TABLES


class Culprits(NamedTuple):
    """The lines of some programs: one for each mode, and then one for what has no guard."""

    lines: Array
    is_table: np.ndarray
    # For each mode, whether it is that of a singular point, which has no inside and no outside.
    is_singular: np.ndarray
    iterates: bool
    rounding: float

    @classmethod
    def among(cls, programs: Sequence[Program], guarded: Sequence[When] = ()) -> "Culprits":
        surveys = [survey(program.code) for program in programs]
        pairs = list(zip(programs, surveys, strict=True))
        lines = [program.sources[found.site[STATE]] for program, found in pairs]
        lines += [event.guard.sources[-1:] for event in guarded]
        ops, sides = (
            [found.ops[site] for found in surveys for site in found.site[STATE]],
            [False] * len(guarded),
        )
        unread = [
            (op.name not in _DOUBTFUL, i, site)
            for i, found in enumerate(surveys)
            for site, op in enumerate(found.ops)
            if op.outputs[0] in found.unlisted
        ]
        _, program, site = min(unread, default=(0, 0, -1))
        return cls(
            lines=jnp.concatenate([*lines, programs[program].sources[site][None]]),
            is_table=np.array([*map(_is_table, ops), *sides], bool),
            is_singular=np.array([*(op.name in SINGULAR for op in ops), *sides], bool),
            iterates=any(found.iterates for found in surveys),
            rounding=max(np.finfo(float).eps, *(found.rounding for found in surveys)),
        )

    def of(self, changed: Array, jumps: Flag) -> tuple[Index, Array]:
        """The cause and the line, given the modes that a push has `changed`."""
        tables = changed & self.is_table
        row = jnp.argmax(jnp.append(jnp.where(tables.any(), tables, changed), True))
        cause = first_status(
            (tables.any(), Cause.grid_line),
            (changed.any() & jumps, Cause.rests_on_jump),
            (changed.any(), Cause.rests),
            (jumps, Cause.other_branch),
            default=Cause.derivative,
        )
        return cause, pick(self.lines, row)
