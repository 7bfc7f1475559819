"""A search that lasts: its progress, and what Ctrl-C does to it.

Compiled code makes no call to the host. So outside `jit` a search pauses every few seconds, and a
loop in Python reports on it and lets it go on. It takes the same steps as it would in one piece.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.context import setting
from .._base.progress import progress_bar
from .._base.types import Flag, Scalar, Vector
from .._riccati.mixture import Mixture
from .solution import Solution

# In seconds.
BETWEEN_PAUSES, ENDLESS = np.array(2.0), np.array(np.inf)


class Searched(NamedTuple):
    memory: Vector
    solution: Solution
    # The cuts of its proof, and the bound's derivative in their cost.
    mixture: Mixture
    factor: Scalar
    # Then the memory holds its state, and the solution is as if it had run out of steps.
    is_paused: Flag


@dataclass
class _Patience:
    is_over: bool = False


_patience: ContextVar[_Patience | None] = ContextVar("patience", default=None)


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C ends a search with its best bound so far, and any later one at its first pause."""
    with setting(_patience, _Patience()):
        yield


def was_interrupted() -> bool:
    return (patience := _patience.get()) is not None and patience.is_over


def to_the_end(go_on: Callable[[Vector, Any], Searched], memory: Vector, is_now: bool) -> Searched:
    """`go_on` takes a memory, and the seconds after which to pause."""
    if not is_now:
        return go_on(memory, ENDLESS)
    found = go_on(memory, BETWEEN_PAUSES)
    if not found.is_paused or was_interrupted():
        return found
    with progress_bar(None, "search", None) as bar:
        try:
            while found.is_paused:
                bar.set_postfix(bound=f"{float(found.solution.bound):.6g}", refresh=False)
                bar.update(int(found.solution.stats["num_evaluations"]) - bar.n)
                found = jax.block_until_ready(go_on(found.memory, BETWEEN_PAUSES))
        except KeyboardInterrupt:
            if (patience := _patience.get()) is None:
                raise
            patience.is_over = True
    return found
