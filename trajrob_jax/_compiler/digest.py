"""The one way to tell whether two programs, or two static values, are the same.

JAX compares jaxprs by identity, so two traces of one function differ. A digest describes the
content instead: the operations, their parameters, how the variables connect, and the values of
the constants. It keys compilations, the store of lowered programs, and checkpoints.
"""

import dataclasses
import enum
import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .._base.hashing import hash_arrays
from .._compat.equinox_internals import is_mark
from .._compat.jax_internals import CustomRule, parse, unpack

# The packages that shape a program. Their versions are in the key of whatever is stored, so the
# name of one of their classes says all about it.
DEPENDENCIES = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "lineax", "numpy")
_KNOWN_PACKAGES = ("builtins", "trajrob_jax", *DEPENDENCIES)


@dataclasses.dataclass(frozen=True)
class Digest:
    """Equal only for things that are the same. An object may offer its own, as `.digest`."""

    # The same in every process.
    text: str
    # The parts that have no description, such as callbacks. They are compared as they are, so
    # a digest that has any means nothing to another process.
    opaque: tuple[Any, ...] = dataclasses.field(hash=False)

    def approximate(self) -> str:
        """One text for any process, in which a function counts by its code alone."""
        return _hashed(" ".join([self.text, *map(_approximately, self.opaque)]))


def digest_of(
    value: Any, *, derivatives: bool = True, ignore: Callable[[Any], bool] = lambda _: False
) -> Digest:
    """Describe nested containers of jaxprs, arrays and static values.

    Args:
        value: What to describe.
        derivatives: Whether custom derivatives count. Each trace makes new functions for them,
            so leave them out of a program that will not be differentiated.
        ignore: Picks the equations that do not count, and the arrays whose contents do not.
    """
    describer = _Describer(derivatives, ignore)
    return Digest(_hashed(describer.describe(value)), tuple(describer.opaque))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _approximately(value: Any) -> str:
    if isinstance(value, functools.partial):
        parts = value.func, *value.args, *sorted(value.keywords.items())
        return " ".join(map(_approximately, parts))
    if code := getattr(value, "__code__", None):
        value = code.co_name, code.co_code, code.co_consts, code.co_names
    elif callable(value) and not isinstance(value, type):
        return ""
    return re.sub(r"0x\w+", "", repr(value))  # An address differs from run to run.


class _Describer:
    def __init__(self, derivatives: bool, ignore: Callable[[Any], bool]):
        self._derivatives, self._ignore = derivatives, ignore
        self.opaque: list[Any] = []
        # One program may be called from many places. Holding it keeps its id from being reused.
        self._programs: dict[int, tuple[Any, str]] = {}

    def describe(self, value: Any) -> str:
        if value is None or isinstance(value, int | float | str | enum.Enum | np.dtype):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"{type(value).__name__}({','.join(map(self.describe, value))})"
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in self._programs:
                self._programs[id(value)] = value, _hashed(self._program(value))
            return self._programs[id(value)][1]
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self.describe([value.node_data(), value.children()])
        if isinstance(value, type):
            if value.__module__.partition(".")[0] in _KNOWN_PACKAGES:
                return f"{value.__module__}.{value.__qualname__}"
        elif isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value)
        elif isinstance(own := getattr(value, "digest", None), Digest):
            self.opaque += own.opaque
            return own.text
        elif dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return self.describe([type(value), *fields])
        elif is_mark(value):
            return "absent"
        elif isinstance(value, jax.sharding.NamedSharding) and value.mesh.empty:
            return "None"
        self.opaque.append(value)
        return "?"

    def _array(self, value: Any) -> str:
        if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        label = f"{array.dtype}{array.shape}"
        return label if self._ignore(array) else hash_arrays([(label, array)])

    def _program(self, closed: Any) -> str:
        jaxpr, constants = unpack(closed)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> str:
            if isinstance(atom, Literal):
                return self._array(atom.val)
            return f"{atom.aval}{numbers.setdefault(atom, len(numbers))}"

        words = [*map(self._array, constants), *map(name, [*jaxpr.constvars, *jaxpr.invars])]
        for equation in jaxpr.eqns:
            if not self._ignore(equation):
                words += [equation.primitive.name, self.describe(self._parameters(equation))]
                words += [*map(name, equation.invars), "->", *map(name, equation.outvars)]
        return " ".join([*words, "return", *map(name, jaxpr.outvars)])

    def _parameters(self, equation: JaxprEqn) -> Any:
        """Those that decide what it computes. The name of a jitted function is not one."""
        parsed = parse(equation)
        if parsed is None or (self._derivatives and isinstance(parsed, CustomRule)):
            return sorted(equation.params.items())
        return parsed
