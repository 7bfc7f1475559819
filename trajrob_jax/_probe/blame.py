"""Run a test along the nominal, and find out which source of deviation makes it fail.

A failure under w leaves the plant without a linearisation. One that needs δd or the initial state
only forbids the questions that have them. Each place is first tried with all sources at once, which
is all that a sound model pays for. Only where that fails are they added one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.results import Cause
from .._base.types import Flag, Index, Scalar
from .._ltv.findings import MOST_KINKS, Finding, Kinks
from .._numerics.dense import pick, select, store
from .nominal import SOURCES, Sources

# Kinks within this share of the horizon are one.
SAME_TIME = 1e-7


class Blame(NamedTuple):
    # The first failure of each source.
    by_source: Finding
    # Failures that concern one instant alone, and the first of them.
    kinks: Kinks
    at_an_instant: Finding

    @classmethod
    def none(cls) -> "Blame":
        return cls(Finding.table(SOURCES), Kinks.none(), Finding.none())

    def with_failure(self, found: Finding, source: Index, horizon: Scalar) -> "Blame":
        # The other initial states are suspect too once those that w reaches are.
        rows = (np.arange(SOURCES) == source) | ((source == 2) & (np.arange(SOURCES) == 3))
        lasting = jax.vmap(select, (0, None, 0))(
            rows & ~self.by_source.failed, found, self.by_source
        )
        times, sources = self.kinks
        is_known = (jnp.abs(times - found.time) < SAME_TIME * horizon / 2) & (sources == source + 1)
        slot = jnp.minimum(jnp.sum(sources > 0), MOST_KINKS - 1)
        is_last = slot == MOST_KINKS - 1
        least = jnp.where(
            pick(sources, slot) > 0, jnp.minimum(pick(sources, slot), source + 1), source + 1
        )
        kinks = Kinks(
            store(times, slot, jnp.where(is_last, jnp.nan, found.time)), store(sources, slot, least)
        )
        passing = Blame(
            self.by_source,
            select(is_known.any(), self.kinks, kinks),
            self.at_an_instant.otherwise(found),
        )
        return select(is_momentary(found), passing, self._replace(by_source=lasting))


def is_momentary(found: Finding) -> Flag:
    return (found.cause == Cause.output) | (found.cause == Cause.ends)


def assign_blame(
    blame: Blame,
    count: Index | int,
    test: Callable[[Index, Sources], tuple[Finding, Flag]],
    marks: jax.Array,
    horizon: Scalar,
) -> tuple[Blame, jax.Array]:
    """Try each of `count` places with `test(place, sources)`.

    The test also gives a flag, and those of each place are gathered in `marks`.
    """
    State = tuple[Index, Index, Blame, jax.Array]

    def advance(state: State) -> State:
        """The sources up to `last` are pushed. It is `SOURCES` for the first try at a place."""
        place, last, blame, marks = state
        found, mark = test(place, ~blame.by_source.failed & (np.arange(SOURCES) <= last))
        is_first = last == SOURCES
        is_blamed = found.failed & ~is_first
        blame = select(is_blamed, blame.with_failure(found, last, horizon), blame)
        is_settled = jnp.where(found.failed, is_blamed & is_momentary(found), last >= SOURCES - 1)
        following = jnp.where(is_settled | is_blamed, SOURCES, jnp.where(is_first, 0, last + 1))
        return place + is_settled, following, blame, store(marks, place, mark | pick(marks, place))

    def unfinished(state: State) -> Flag:
        return (state[0] < count) & ~state[2].by_source.failed[0]

    start = jnp.zeros((), int), jnp.full((), SOURCES, int), blame, marks
    return lax.while_loop(unfinished, advance, start)[2:]
