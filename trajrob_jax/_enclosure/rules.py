"""Which enclosure each of JAX's primitives gets. Whole numbers are enclosed as floats."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compat.jax_internals import bind
from .._numerics.piecewise import Piecewise
from .._program.code import Op
from . import kinks, matrices
from .curves import DOMAINS, PERIODIC, TURNS, Function, elementary, interpolant
from .forms import Arithmetic, Form, Value, spread_out
from .interval import Interval
from .matrices import reciprocal

# For each operation that only moves, copies or adds entries: which of its inputs are indices.
LINEAR: dict[str, slice] = {
    **dict.fromkeys(
        """broadcast_in_dim concatenate copy cumsum optimization_barrier pad reduce_sum reshape rev
        slice split squeeze stack stop_gradient tile transpose unstack""".split(),
        slice(0),
    ),
    **dict.fromkeys(("gather", "dynamic_slice"), slice(1, None)),
    **dict.fromkeys(("scatter", "scatter-add"), slice(1, 2)),
    "dynamic_update_slice": slice(2, None),
}
# For each staircase, the range of its value less its argument.
LAGS = {"floor": (-1.0, 0.0), "ceil": (0.0, 1.0), "round": (-0.5, 0.5)}
_LAG_OF_TRUNC = -1.0, 1.0


def bound(op: Op, *inputs: Any) -> Any:
    return bind(op.primitive, inputs, op.params)


def _linear(ar: Arithmetic, op: Op, inputs: list[Any], dtypes: list[Any]) -> Any:
    places = range(len(inputs))
    indices = places[LINEAR[op.name]]

    def apply(op: Op, *data: Array) -> Any:
        supply = iter(data)
        return bound(op, *(inputs[i] if i in indices else next(supply) for i in places))

    fills = op.name == "gather" and op.params["mode"].name == "FILL_OR_DROP"
    plain = op._replace(params=op.params | {"fill_value": 0}) if fills else op
    found = ar.linear(partial(apply, plain), *(inputs[i] for i in places if i not in indices))
    if fills:  # What stands for an entry out of range is a constant.
        found = ar.add(found, apply(op, jnp.zeros(inputs[0].shape, dtypes[0])) * 1.0)
    return found


def _scatter_mul(ar: Arithmetic, op: Op, u: Value, indices: Array, factors: Value) -> Form:
    """It has no bound where several factors that vary meet."""
    if not isinstance(factors, Form):
        return ar.product(u, bound(op, jnp.ones(u.shape), indices, factors * 1.0))

    def placed(updates: Array) -> Array:
        numbers, mode = op.params["dimension_numbers"], op.params["mode"]
        return lax.scatter_add(jnp.zeros(u.shape), indices, updates, numbers, mode=mode)

    counts = placed(jnp.ones(factors.shape))
    return ar.product(u, ar.add(factors.map(placed), 1 - counts)).poisoned(counts > 1)


def _folded(combine: Callable[..., Form], ar: Arithmetic, u: Form, axes: Any, **_: Any) -> Form:
    """A reduction along `axes`, by combining halves."""
    u = u.map(lambda x: jnp.moveaxis(x, axes, range(len(axes))))
    u = u.map(lambda x: x.reshape(-1, *x.shape[len(axes) :]))
    while (count := u.shape[0]) > 1:
        half = count // 2
        parts = (u.map(itemgetter(s)) for s in np.s_[:half, half : 2 * half, 2 * half :])
        left, right, odd = parts
        u = ar.linear(lambda *x: jnp.concatenate(x), combine(ar, left, right), odd)
    return u.map(lambda x: x[0])


def _not(ar: Arithmetic, u: Value) -> Form:
    return ar.form(u).scaled(-1.0)


def _or(ar: Arithmetic, a: Value, b: Value) -> Form:
    return _not(ar, kinks.both(ar, _not(ar, a), _not(ar, b)))


def _xor(ar: Arithmetic, a: Value, b: Value) -> Form:
    return _or(ar, kinks.both(ar, a, _not(ar, b)), kinks.both(ar, _not(ar, a), b))


def _select_booleans(ar: Arithmetic, test: Value, otherwise: Value, chosen: Value) -> Form:
    return _or(ar, kinks.both(ar, test, chosen), kinks.both(ar, _not(ar, test), otherwise))


def select_n(ar: Arithmetic, index: Value, *cases: Value, of_booleans: bool = False) -> Form:
    """For a whole number as the index."""

    def with_case(found: Value, i: int) -> Value:
        test = ar.add(index, jnp.asarray(0.5 - i)) if isinstance(index, Form) else index * 1 >= i
        if of_booleans:
            return _select_booleans(ar, test, found, cases[i])
        return kinks.choose(ar, test, cases[i], found)

    return ar.form(reduce(with_case, range(1, len(cases)), cases[0]))


def _for_numbers(answer: bool, ar: Arithmetic, u: Form) -> Form:
    """A test whose answer is the same for every finite number. It has no bound where u has none."""
    return ar.form(jnp.full(u.shape, answer)).poisoned(~ar.is_number(u))


def function(ar: Arithmetic, name: str, fn: Function, u: Form) -> Form:
    if name in DOMAINS and ar.is_timed(u):  # A function of the time may touch the domain's end.
        (low, high), (least, most) = ar.range(u), DOMAINS[name]
        is_inside = (least <= u.centre) & (u.centre <= most)
        ends = (jnp.where(is_inside, jnp.clip(end, least, most), end) for end in (low, high))
        u = u.hinted(Interval.between(*ends))
    return ar.function(u, elementary(name, fn))


def _power(ar: Arithmetic, first: Value, second: Value) -> Form:
    """base^exponent. If the exponent varies, that is exp(exponent·log(base))."""
    base, exponent = spread_out(first, second)
    if not isinstance(exponent, Form):
        return function(ar, "pow", lambda x: x ** (exponent * 1.0), base)
    log = function(ar, "log", jnp.log, base) if isinstance(base, Form) else jnp.log(base)
    return function(ar, "exp", jnp.exp, ar.product(exponent, log))


def _log_add_exp(ar: Arithmetic, a: Value, b: Value) -> list[Form]:
    return [ar.add(b, function(ar, "softplus", jax.nn.softplus, ar.add(a, b, -1.0)))]


def _hypotenuse(ar: Arithmetic, a: Value, b: Value) -> list[Form]:
    """And each side over it, which JAX returns too from 0.12 on."""
    sides = ar.linear(lambda *x: jnp.stack(x), *spread_out(a, b))
    length = function(ar, "sqrt", jnp.sqrt, ar.square(sides).map(lambda x: x.sum(0)))
    shares = ar.product(sides, reciprocal(ar, length))
    return [length, shares.map(itemgetter(0)), shares.map(itemgetter(1))]


# Functions with custom derivatives that JAX writes with kinks, only to keep them from overflowing.
SMOOTH_AS_A_WHOLE = {"logaddexp": _log_add_exp, "hypot": _hypotenuse}


def _angle(ar: Arithmetic, first: Value, second: Value) -> Form:
    """`atan2`, as the angle at the centre plus the turn from there."""
    y, x = map(ar.form, spread_out(first, second))
    across = ar.add(y.scaled(x.centre), x.scaled(y.centre), -1.0)
    along = ar.add(x.scaled(x.centre), y.scaled(y.centre))
    turn = function(ar, "atan", jnp.arctan, ar.product(across, reciprocal(ar, along)))
    unwrapped = ar.add(turn, jnp.arctan2(y.centre, x.centre))
    wraps = kinks.staircase(ar, unwrapped, lambda a: 1.0 * (a > np.pi) - 1.0 * (a < -np.pi), None)
    return ar.add(unwrapped, wraps, -2 * np.pi)


def _remainder(ar: Arithmetic, a: Value, b: Value) -> Form:
    quotient = kinks.staircase(ar, ar.product(a, reciprocal(ar, b)), jnp.trunc, _LAG_OF_TRUNC)
    return ar.add(a, ar.product(quotient, b), -1.0)


def _sign(ar: Arithmetic, u: Form) -> Form:
    if not (ar.in_a_loop or ar.is_timed(u)):
        ar.switches.append((u, ar.form(jnp.full(u.shape, 2.0))))
    return kinks.staircase(ar, u, jnp.sign, None)


def _convert(ar: Arithmetic, u: Form, old: Any, new: Any) -> Form:
    if old == np.bool_:
        return kinks.as_number(ar, u)
    if new == np.bool_:
        return _not(ar, kinks.equal(ar, u, jnp.zeros(())))
    if jnp.issubdtype(new, jnp.floating) or jnp.issubdtype(old, jnp.integer):
        return u
    return kinks.staircase(ar, u, jnp.trunc, _LAG_OF_TRUNC)


def looked_up(ar: Arithmetic, signal: Piecewise, t: Form) -> Form:
    shape = signal.coefficients.shape[2:]
    repeated = t.map(
        lambda x: jnp.broadcast_to(x.reshape(t.shape + (1,) * len(shape)), t.shape + shape)
    )
    return ar.function(repeated, interpolant(signal))


_NUMBERS: dict[str, Callable[..., Form]] = {
    **dict.fromkeys(("add", "add_any"), lambda ar, a, b: ar.add(a, b)),
    "sub": lambda ar, a, b: ar.add(a, b, -1.0),
    "neg": lambda ar, u: u.scaled(-1.0),
    "mul": lambda ar, a, b, **_: ar.square(a) if a is b else ar.product(a, b),
    "square": lambda ar, u: ar.square(u),
    "dot_general": matrices.dot,
    "max": kinks.larger,
    "min": kinks.smaller,
    "abs": kinks.absolute,
    "sign": _sign,
    "clamp": lambda ar, low, u, high: kinks.smaller(ar, kinks.larger(ar, u, low), high),
    "reduce_max": partial(_folded, kinks.larger),
    "reduce_min": partial(_folded, kinks.smaller),
    "reduce_prod": partial(_folded, lambda ar, a, b: ar.product(a, b)),
    "is_finite": partial(_for_numbers, True),
    "gt": partial(kinks.above, strictly=True),
    "ge": partial(kinks.above, strictly=False),
    **dict.fromkeys(("lt", "lt_to"), lambda ar, a, b: kinks.above(ar, b, a, True)),
    **dict.fromkeys(("le", "le_to"), lambda ar, a, b: kinks.above(ar, b, a, False)),
    **dict.fromkeys(("eq", "eq_to"), kinks.equal),
    "ne": lambda ar, a, b: _not(ar, kinks.equal(ar, a, b)),
}
_FLOATS: dict[str, Callable[..., Form]] = {
    "div": lambda ar, a, b: ar.product(a, reciprocal(ar, b)),
    "rem": _remainder,
    "pow": _power,
    "atan2": _angle,
    "solve": matrices.solve,
    "triangular_solve": matrices.triangular_solve,
    "cholesky": matrices.cholesky,
}
_BOOLEANS: dict[str, Callable[..., Form]] = {
    "not": _not,
    **dict.fromkeys(("and", "min", "mul"), lambda ar, a, b, **_: kinks.both(ar, a, b)),
    **dict.fromkeys(("or", "max"), _or),
    **dict.fromkeys(("xor", "ne"), _xor),
    "eq": lambda ar, a, b: _not(ar, _xor(ar, a, b)),
    **dict.fromkeys(("reduce_and", "reduce_min"), partial(_folded, kinks.both)),
    **dict.fromkeys(("reduce_or", "reduce_max"), partial(_folded, _or)),
}


def has_rule_for_whole_numbers(op: Op) -> bool:
    return op.name in (*LINEAR, *_NUMBERS, "select_n", "convert_element_type", "integer_pow")


def apply_rule(ar: Arithmetic, op: Op, inputs: list[Any], dtypes: list[Any]) -> Any:
    """The enclosed outputs, or `None` for want of a rule. `dtypes` has the inputs' and theirs."""
    name, floats = op.name, [jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes]
    # The rounding of a narrow float is not enclosed.
    if any(
        x and dtype not in (np.float64, np.float32) for x, dtype in zip(floats, dtypes, strict=True)
    ):
        return None
    if name in LINEAR:
        adds_booleans = name == "scatter-add" and dtypes[0] == np.bool_
        return None if adds_booleans else _linear(ar, op, inputs, dtypes)
    if name == "convert_element_type":
        return _convert(ar, inputs[0], *dtypes)
    if name == "select_n" and dtypes[0] != np.bool_:
        return select_n(ar, *inputs, of_booleans=dtypes[1] == np.bool_)
    if name == "select_n":
        test, otherwise, chosen = inputs
        if dtypes[1] == np.bool_:
            return _select_booleans(ar, *inputs)
        return kinks.choose(ar, test, chosen, otherwise)
    if dtypes[0] == np.bool_:
        return _BOOLEANS[name](ar, *inputs, **op.params) if name in _BOOLEANS else None
    if name == "trajrob_looked_up":
        return ar.form(inputs[0])
    if name == "scatter-mul":
        return _scatter_mul(ar, op, *inputs)
    if name in LAGS:
        return kinks.staircase(ar, inputs[0], partial(bound, op), LAGS[name])
    if name in ("eq", "ne") and inputs[0] is inputs[1]:  # A test for NaN.
        return _for_numbers(name == "eq", ar, inputs[0])
    if name == "integer_pow" and op.params["y"] in (1, 2):
        return inputs[0] if op.params["y"] == 1 else ar.square(inputs[0])
    if rule := (_NUMBERS | (_FLOATS if floats[-1] else {})).get(name):
        return rule(ar, *inputs, **op.params)
    if name in TURNS or name in PERIODIC:
        return function(ar, name, partial(bound, op), inputs[0])
    return None
