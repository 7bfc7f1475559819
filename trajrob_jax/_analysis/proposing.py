"""The search in a subspace, as the first stage of a search wherever it wins.

Its signals are too large to hand on. So whatever is wanted of them is worked out here, in case one
RDE at its proposal settles the search. Only their inputs are kept, to start the next basis.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base.checks import MIN_RTOL
from .._base.context import setting
from .._base.results import Status
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import is_eager, kernel
from .._family.family import Family
from .._family.fingerprint import Fingerprint
from .._search.methods import CuttingPlane, Method
from .._search.search import SearchSetup, aim_for, gap_for, is_usable
from .._subspace.kept import Kept
from .._subspace.proposal import Proposal, applies_to, nothing_kept, propose

# With so few multipliers, the cuts of the member before are of more use to one on the same system.
_FEW_MULTIPLIERS = 3
# An optimum is often at the edge of its cone, from where a matrix can turn only by small steps.
_SHARE_OF_THE_GUESS = 0.03

T = TypeVar("T")
# A function of the family, the worst case's `Mixture` and its `Replay`; then any more arguments.
Reading = tuple[Any, ...]


class _Signals(NamedTuple):
    """What one problem leaves for the next. It travels as one flat vector."""

    system: Fingerprint
    kept: Kept


def _nothing(family: Family) -> _Signals:
    return _Signals(np.zeros(2), nothing_kept(family))  # type: ignore[arg-type]


def blank_signals(family: Family) -> Any:
    leaves = jax.tree.leaves(_nothing(family)) if applies_to(family) else []
    return np.broadcast_to(0.0, sum(leaf.size for leaf in leaves))


# By the number of multipliers, of inputs, and of entries.
_shelf: ContextVar[dict[tuple[int, ...], Vector] | None] = ContextVar("shelf", default=None)


@contextmanager
def sharing_a_basis() -> Iterator[None]:
    """Outside `jit`, each problem of this thread then starts from the signals of the one before."""
    with setting(_shelf, {} if _shelf.get() is None else _shelf.get()):
        yield


def with_the_basis(work: Callable[[Any], T]) -> Callable[[Any], T]:
    """For any thread. Each call starts from the signals that are being shared now."""
    shelf = dict(_shelf.get() or {})

    def call(argument: Any) -> T:
        with setting(_shelf, dict(shelf)):
            return work(argument)

    return call


def proposed(
    family: Family,
    setup: SearchSetup,
    method: Method | None,
    rtol: Scalar,
    sharpen: Any,
    readings: dict[str, Reading],
    signals: Vector | None = None,
) -> tuple[Vector, Proposal, dict[str, Any] | None]:
    """Only for the default `method`. With the signals for the next, and the value of each reading.

    Whoever gives `signals` hands on the cuts of the search too.
    """
    if not (isinstance(method, CuttingPlane) and applies_to(family)):
        return blank_signals(family), Proposal.none(family.m), None
    given, shelf = blank_signals(family) if signals is None else signals, _shelf.get()
    if shelf is None or signals is not None or not is_eager(setup, rtol, sharpen):
        return _propose(given, family, setup, rtol, sharpen, np.True_, readings)
    key = family.m, family.n_u, len(given)
    found = _propose(shelf.get(key, given), family, setup, rtol, sharpen, np.False_, readings)
    shelf[key] = found[0]
    return found


@partial(kernel, remembers=True)
def _propose(
    memory: Vector,
    family: Family,
    setup: SearchSetup,
    rtol: Scalar,
    sharpen: Flag,
    inherits_cuts: Any,
    readings: dict[str, Reading],
) -> tuple[Vector, Proposal, dict[str, Any]]:
    last = ravel_pytree(_nothing(family))[1](memory)
    has_cuts = (setup.system == last.system).all() & jnp.isnan(setup.start).all()
    has_cuts &= inherits_cuts & ~sharpen & (family.m <= _FEW_MULTIPLIERS)
    is_wanted = (setup.status == Status.running) & (rtol >= MIN_RTOL) & ~setup.silent & ~has_cuts
    start = setup.guess
    inside = last.kept.multipliers + _SHARE_OF_THE_GUESS * setup.guess
    for better in (inside * (last.kept.inputs.count > 0), setup.start):
        start = jnp.where(is_usable(family, better, setup.guess), better, start)
    targets = gap_for(jnp.stack([rtol, aim_for(rtol, sharpen)]))
    found = propose(family, setup.scales, start, last.kept, targets, is_wanted)
    proposal, kept, mixture, replay = found
    values = {name: fn(family, mixture, replay, *rest) for name, (fn, *rest) in readings.items()}
    return ravel_pytree(_Signals(setup.system, kept))[0], proposal, values
