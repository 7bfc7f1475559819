"""Each operation that is not smooth, written in terms of guards.

A guard is a smooth number, and its mode says which smooth piece of the operation applies. Its slack
is how far the guard is from the edge of that piece, and is negative beyond it. With the modes held
fixed, the whole program is smooth. For example,

    max(a, b) = a in the mode +1 and b in the mode −1,   with the slack mode·(a − b).

Each rewriting takes `decide`, which is given a guard and returns the mode to use.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._numerics.dense import select
from .._numerics.piecewise import interval_of

# The slack of a guard that cannot be crossed.
FAR = 1e300
# The mode of a guard that is NaN, beside the signs −1, 0 and 1.
_NOT_A_NUMBER = 2.0
# A sort has a guard for each pair, which at this length is 2,016. A longer one is hidden.
_LONGEST_SORT = 64


class Guard(NamedTuple):
    # The mode that the operands themselves give.
    free_mode: Array
    slack: Callable[[Array], Array]
    # The size of the terms whose rounding is in the slack.
    size: Array


class Decide(Protocol):
    def __call__(self, guard: Guard) -> Array:
        """The mode to use."""


def sign_guard(a: Array, b: Any = 0.0) -> Guard:
    """The mode is the sign of a − b."""
    # Two equal infinities are a tie, and not NaN.
    g = jnp.where((a == b) & (abs(a) == np.inf), 0.0, a - b).astype(float)

    def slack(mode: Array) -> Array:
        return jnp.where(
            mode == 0, -jnp.abs(g), jnp.where(mode == _NOT_A_NUMBER, (g != g) - 0.5, mode * g)
        )

    free_mode = jnp.where(g != g, _NOT_A_NUMBER, jnp.sign(g))
    return Guard(free_mode, slack, abs(a) + abs(b))


def hidden_guard() -> Guard:
    """For a switch that cannot be read. It has no slack, so both sides are always compared."""
    return Guard(jnp.ones(()), jnp.zeros_like, jnp.zeros(()))


def _floor(decide: Decide, x: Array, cell: Array | None = None) -> Array:
    """The mode is the middle of the cell, so that a mode of 0 always means a tie.

    On the edge between two cells, `cell` says which one the operation itself takes.
    """

    def slack(mode: Array) -> Array:
        return jnp.where(x < mode, x - (mode - 0.5), (mode + 0.5) - x)

    free_mode = (jnp.floor(x) if cell is None else cell) + np.float64(0.5)
    return (decide(Guard(free_mode, slack, jnp.abs(x))) - 0.5).astype(x.dtype)


def _truncate(decide: Decide, x: Array) -> Array:
    """Rounding toward zero."""
    below = _floor(decide, x)
    # At a negative whole number, that is where the slack is zero.
    return below + ((below < 0) & (lax.stop_gradient(x) != below))


def _round(decide: Decide, x: Array, rounding_method: Any) -> Array:
    return _floor(decide, x + 0.5, lax.round(x, rounding_method))


def _remainder(decide: Decide, a: Array, b: Array) -> Array:
    """a/b may round to a whole number that a/b itself does not reach, so `rem` counts the turns."""
    ratio, exact = a / b, lax.stop_gradient(jnp.round((a - lax.rem(a, b)) / b))
    below = _floor(decide, ratio, exact - (ratio < 0))
    return a - b * (below + (below < 0))


def _compare(accepted: tuple[float, ...], decide: Decide, a: Array, b: Array) -> Array:
    """A comparison, which is true in the `accepted` modes."""
    mode = decide(sign_guard(a, b))
    return reduce(operator.or_, (mode == one for one in accepted))


def _maximum(sign: int, decide: Decide, a: Array, b: Array) -> Array:
    """`max` for the sign 1, and `min` for −1."""
    mode = decide(sign_guard(a, b))
    # Half of each at a tie, so that kinks which cancel, as in max(u, 0) + min(u, 0), do so there.
    undecided = jnp.where(mode == 0, a / 2 + b / 2, jnp.nan)
    return jnp.where(mode == sign, a, jnp.where(mode == -sign, b, undecided))


def _abs(decide: Decide, x: Array) -> Array:
    return jnp.where(decide(sign_guard(x)) == -1, -x, x)


def _sign(decide: Decide, x: Array) -> Array:
    mode = decide(sign_guard(x))
    return jnp.where(mode == _NOT_A_NUMBER, jnp.nan, mode).astype(x.dtype)


def _sqrt(decide: Decide, x: Array, **_: Any) -> Array:
    """Flat at zero, so that ‖x‖·x has its derivative there. That ‖x‖ has none is found later."""
    zero = (decide(sign_guard(x)) == 0) | (x == 0)
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def _atan2(decide: Decide, y: Array, x: Array) -> Array:
    """Continued smoothly across its cut, on the side that the mode says."""
    y, x = jnp.broadcast_arrays(y, x)
    mode, angle = decide(sign_guard(y)._replace(size=abs(y) + abs(x))), lax.atan2(y, x)
    below = (mode == -1) | ((mode == 0) & (angle < 0))  # A zero has a sign too.
    turns = 1.0 * (~below & (angle < -np.pi / 2)) - 1.0 * (below & (angle > np.pi / 2))
    return angle + (2 * np.pi * turns).astype(angle.dtype)


def _tournament(sign: int, decide: Decide, x: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """The extreme along `axes`, and its first index."""
    x = jnp.moveaxis(x, axes, tuple(range(len(axes))))
    x = x.reshape(-1, *x.shape[len(axes) :])
    both = x, lax.broadcasted_iota(int, x.shape, 0)
    while (count := len(both[0])) > 1:
        even = count - count % 2
        left, right = (tuple(z[i:even:2] for z in both) for i in (0, 1))
        won = select(decide(sign_guard(left[0], right[0])) == -sign, right, left)
        both = jnp.concatenate([won[0], both[0][even:]]), jnp.concatenate([won[1], both[1][even:]])
    return both[0][0], both[1][0]


def _sort(decide: Decide, *operands: Array, dimension: int, **params: Any) -> list[Array]:
    keys = jnp.moveaxis(operands[0], dimension, -1)
    n = keys.shape[-1]
    if n > _LONGEST_SORT or params["num_keys"] > 1:
        decide(hidden_guard())
        return list(lax.sort(operands, dimension, **params))
    first, second = np.triu_indices(n, 1)
    swapped = decide(sign_guard(keys[..., first], keys[..., second])) == 1
    ranks = swapped * 1.0 @ np.eye(n)[first] + ~swapped * 1.0 @ np.eye(n)[second]
    order = jnp.moveaxis(jnp.argsort(ranks), -1, dimension)
    return [jnp.take_along_axis(operand, order, dimension) for operand in operands]


def _cumulative(sign: int, decide: Decide, x: Array, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(partial(_maximum, sign, decide), x, reverse, axis)


def _convert(decide: Decide, x: Array, new_dtype: Any, **_: Any) -> Array:
    if new_dtype == np.bool_:
        return decide(sign_guard(x)) != 0
    return _truncate(decide, x).astype(new_dtype)


def _bits(decide: Decide, x: Array, new_dtype: Any) -> Array:
    """For `signbit` and `copysign`."""
    size = jnp.abs(lax.stop_gradient(x))
    return lax.bitcast_convert_type(jnp.where(decide(sign_guard(x)) == -1, -size, size), new_dtype)


def _locate(decide: Decide, ts: Array, terms: Array, count: Array, t: Array, **_: Any) -> Array:
    """The interval of an interpolant. The mode is its number plus a half, as in `_floor`."""

    def slack(mode: Array) -> Array:
        k = mode.astype(int)
        after = jnp.where(k > 0, t - ts[k], FAR)
        before = jnp.where(k < count - 1, ts[k + 1] - t, FAR)
        return jnp.where(after < before, after, before)

    free_mode = interval_of(ts, terms, count, t, smooth=True)
    return decide(Guard(free_mode + 0.5, slack, jnp.abs(t))).astype(int)


REWRITES: dict[str, Callable[..., Any]] = {
    "abs": _abs,
    "sign": _sign,
    "sqrt": _sqrt,
    "atan2": _atan2,
    "sort": _sort,
    "floor": _floor,
    "ceil": lambda decide, x: -_floor(decide, -x),
    "round": _round,
    "rem": _remainder,
    "clamp": lambda decide, low, x, high: _maximum(-1, decide, _maximum(1, decide, x, low), high),
    "convert_element_type": _convert,
    "bitcast_convert_type": _bits,
    "trajrob_interval": _locate,
}
for _name, _modes in {
    "lt": (-1,), "le": (-1, 0), "gt": (1,), "ge": (0, 1), "eq": (0,), "ne": (-1, 1, 2),
    "lt_to": (-1,), "le_to": (-1, 0), "eq_to": (0,),
}.items():  # fmt: skip
    REWRITES[_name] = partial(_compare, _modes)
for _name, _sign_of in (("max", 1), ("min", -1)):
    REWRITES[_name] = partial(_maximum, _sign_of)
    REWRITES[f"cum{_name}"] = partial(_cumulative, _sign_of)
    REWRITES[f"reduce_{_name}"] = partial(
        lambda sign, decide, x, axes, **_: _tournament(sign, decide, x, axes)[0], _sign_of
    )
    REWRITES[f"arg{_name}"] = partial(
        lambda sign, decide, x, axes, index_dtype: _tournament(sign, decide, x, axes)[1].astype(
            index_dtype
        ),
        _sign_of,
    )

# Not smooth either, and without a rewriting.
HIDDEN = frozenset(
    "top_k approx_top_k scatter-max scatter-min reduce_window_max reduce_window_min".split()
)
