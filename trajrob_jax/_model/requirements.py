"""What a run must do: keep some numbers at or above zero, throughout or at the end."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Vector
from .events import as_function


class Always(eqx.Module):
    """Every entry of `fn(t, x, args)` is at least 0, at every time.

    Args:
        fn: The slack, such as `lambda t, x, p: 1.5 - x[0]`. It may return any pytree of numbers.
        during: `(start, end)`, for a part of the horizon. Both ends count.
        name: For a report. By default it is that of `fn`.
    """

    fn: Callable[..., Any]
    during: Vector | None
    name: str | None = eqx.field(static=True)

    def __init__(
        self, fn: Callable[..., Any], during: ArrayLike | None = None, *, name: str | None = None
    ):
        self.fn, self.name = as_function("fn", fn), name
        self.during = None if during is None else checks.as_finite("during", during)
        if self.during is not None and not (
            self.during.shape == (2,) and self.during[0] <= self.during[1]
        ):
            raise ValueError(f"`during` must be the pair (start, end) in that order, got {during}.")


class Finally(eqx.Module):
    """Every entry of `fn(t, x, args)` is at least 0 at the end of the horizon. See `Always`."""

    fn: Callable[..., Any]
    name: str | None = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *, name: str | None = None):
        self.fn, self.name = as_function("fn", fn), name


Requirement = Always | Finally
Requirements = Requirement | Sequence[Requirement]


def as_requirements(given: Any) -> tuple[Requirement, ...]:
    listed = tuple(given) if isinstance(given, list | tuple) else (given,)
    for one in listed:
        if not isinstance(one, Requirement):
            raise TypeError(
                f"A requirement must be `Always(fn)` or `Finally(fn)`, got {type(one).__name__}."
            )
    return listed


def name_of(requirement: Requirement, index: int) -> str:
    own = getattr(requirement.fn, "__name__", "<lambda>")
    return requirement.name or (f"requirement {index}" if own == "<lambda>" else own)
