"""How large the buffers of a program that is being traced should be.

Shapes are fixed under `jit`, so a buffer has room for the hardest problem. One member can afford
that, but hundreds side by side cannot. A batch therefore gets less room, in two ways.

- A buffer whose size changes only the time is simply smaller while `is_batched()`.
- One that may run out is rationed. The member reports whether it did, and `sweep` solves it
  again with more room.
"""

from contextvars import ContextVar
from typing import Any

from jax.extend.core import get_opaque_trace_state

from .._base.context import setting
from .._base.types import Flag

_batched: ContextVar[bool] = ContextVar("batched", default=False)
_ration: ContextVar["Ration | None"] = ContextVar("ration", default=None)


class Ration:
    """Made inside the trace of one member.

    Attributes:
        intervals: The room for a mesh, beyond what is known to be needed.
        exhausted: For each buffer that was rationed, whether it ran out.
    """

    def __init__(self, intervals: int):
        self.intervals = intervals
        self.exhausted: list[Flag] = []
        self.trace = get_opaque_trace_state()


def for_a_batch() -> Any:
    return setting(_batched, True)


def is_batched() -> bool:
    return _batched.get()


def rationed(intervals: int) -> Any:
    """A context that gives its `Ration`."""
    return setting(_ration, Ration(intervals))


def current_ration() -> Ration | None:
    """`None` also inside a further `jit`, `grad` or loop, from where no report could get out."""
    ration = _ration.get()
    return ration if ration is not None and ration.trace == get_opaque_trace_state() else None
