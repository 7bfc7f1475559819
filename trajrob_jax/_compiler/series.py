"""Whether the function that is being traced is one member of a series that is solved in turn.

Such a member can afford more to compile, and a larger memory, than a call by itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jax.extend.core import get_opaque_trace_state

from .._base.context import setting

_trace: ContextVar[Any] = ContextVar("series", default=None)


@contextmanager
def as_a_member() -> Iterator[None]:
    """Enter it inside the trace of the member."""
    with setting(_trace, get_opaque_trace_state()):
        yield


def is_a_member() -> bool:
    """False also inside a further `jit`, `grad` or loop, whose trace JAX may keep for others."""
    trace = _trace.get()
    return trace is not None and trace == get_opaque_trace_state()
