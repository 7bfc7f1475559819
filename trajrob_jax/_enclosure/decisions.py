"""Values that must be known exactly, since they lead to an index. Each case decides them."""

from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.piecewise import Piecewise
from .._program.code import Code, Op, walk
from .cases import Cases
from .curves import Function
from .forms import Arithmetic, Form
from .rules import LAGS, LINEAR, bound, has_rule_for_whole_numbers


def kind_of_number(dtype: Any) -> str:
    """NumPy's letter for it. A random key has none."""
    return getattr(dtype, "kind", "?")


@lru_cache(maxsize=64)
def leading_to_indices(code: Code) -> frozenset[int]:
    """The variables that lead to an index, or to an operation that only whole numbers have."""
    ops = list(walk(code.body))
    needed: set[int] = set()
    for op in ops:
        kinds = {kind_of_number(code.shapes[x].dtype) for x in (*op.inputs, *op.outputs)}
        if op.name in LINEAR or op.name == "scatter-mul":
            needed.update(op.inputs[LINEAR.get(op.name, slice(1, 2))])
        elif kinds <= {"i", "u"} and not op.bodies and not has_rule_for_whole_numbers(op):
            needed.update(op.outputs)
    count = -1
    while count < (count := len(needed)):  # A loop hands its outputs back to its inputs.
        for op in reversed(ops):
            inner = [x for body in op.bodies for x in (*body.inputs, *body.outputs)]
            if needed.intersection((*op.outputs, *inner)):
                needed.update(op.inputs, inner)
    return frozenset(needed)


def _step(ar: Arithmetic, cases: Cases, u: Form, fn: Function) -> Array:
    """One of the values that a staircase with steps of 1 takes over the range of u."""
    low, high = ar.range(u)
    counts = jnp.where(jnp.isnan(low), jnp.inf, fn(high) * 1.0 - fn(low) + 1)
    return fn(low) + cases.choice(counts)


def decided(ar: Arithmetic, cases: Cases, u: Form, dtype: Any) -> Array:
    """A boolean or a whole number."""
    if dtype != np.bool_:
        return _step(ar, cases, u, jnp.round).astype(dtype)
    low, high = ar.range(u)
    counts = jnp.where(jnp.isnan(low), jnp.inf, jnp.where((low > 0) | (high < 0), 1.0, 2.0))
    return (low > 0) | (cases.choice(counts) > 0)


def _extreme(ar: Arithmetic, cases: Cases, u: Form, axis: int) -> Array:
    """One of the entries that may be the largest: those that the leader does not surely beat."""
    u = u.map(partial(jnp.moveaxis, source=axis, destination=-1))
    leader = jnp.argmax(u.centre, -1, keepdims=True)
    best = u.map(partial(jnp.take_along_axis, indices=leader, axis=-1))
    lead = ar.range(ar.add(u, best, -1.0))[1]
    may_win = (lead >= 0) | (np.arange(u.shape[-1]) == leader)
    choice = cases.choice(jnp.where(jnp.isnan(lead).any(-1), jnp.inf, 1.0 * may_win.sum(-1)))
    return jnp.argmax(jnp.cumsum(may_win, -1) > choice[..., None], -1)


def decide(ar: Arithmetic, cases: Cases, op: Op, inputs: list[Any], dtypes: list[Any]) -> Any:
    """The output of an operation that takes a float to a whole number; `None` for any other."""
    if op.name in ("argmax", "argmin"):
        u = inputs[0] if op.name == "argmax" else inputs[0].scaled(-1.0)
        return _extreme(ar, cases, u, *op.params["axes"]).astype(dtypes[-1])
    if op.name in LAGS:
        return _step(ar, cases, inputs[0], partial(bound, op)).astype(dtypes[-1])
    if op.name == "trajrob_interval" and not any(isinstance(x, Form) for x in inputs[:3]):
        locate = jnp.vectorize(Piecewise(*inputs[:3]).locate)
        return _step(ar, cases, inputs[3], locate).astype(dtypes[-1])
    if op.name == "convert_element_type" and dtypes[0].kind == "f" and dtypes[1].kind in "iu":
        return _step(ar, cases, inputs[0], jnp.trunc).astype(dtypes[-1])
    return None
