"""A digest of what a traced function computes, which is the same in every process."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .unit import Unit


def digest_of_program(closed: Any, is_incidental: Any) -> str:
    """Constants count by their values, except those that are `is_incidental`."""
    seen: dict[int, tuple[Any, str]] = {}

    def describe(value: Any) -> str:
        if isinstance(value, Unit):
            return f"{value.name} {value.identity or describe(value.traced[:2])}"
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in seen:
                seen[id(value)] = value, hashlib.sha256(of_jaxpr(value).encode()).hexdigest()
            return seen[id(value)][1]
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return describe(jax.random.key_data(value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            content = b"" if is_incidental(array) else array.tobytes()
            return f"{array.dtype}{array.shape}{hashlib.sha256(content).hexdigest()}"
        if code := getattr(getattr(value, "callback_func", None), "__code__", None):
            return f"{code.co_name}{code.co_code.hex()}{describe(code.co_consts + code.co_names)}"
        # A custom derivative is a new function each time, and does not change the value.
        return (
            ""
            if callable(value) and not isinstance(value, type)
            else re.sub(r"0x\w+", "", repr(value))
        )

    def of_jaxpr(value: Any) -> str:
        jaxpr, numbers = getattr(value, "jaxpr", value), dict[Any, int]()

        def name(atom: Any) -> str:
            if isinstance(atom, Literal):
                return describe(np.asarray(atom.val))
            return f"{atom.aval}{numbers.setdefault(atom, len(numbers))}"

        lines = [
            describe(list(getattr(value, "consts", ()))),
            *map(name, [*jaxpr.constvars, *jaxpr.invars]),
        ]
        for equation in jaxpr.eqns:
            if equation.outvars:  # Without any it only prints.
                params = [item for item in sorted(equation.params.items()) if item[0] != "name"]
                atoms = map(name, [*equation.invars, *equation.outvars])
                lines += [equation.primitive.name, describe(params), *atoms]
        return " ".join([*lines, *map(name, jaxpr.outvars)])

    return describe(closed)
