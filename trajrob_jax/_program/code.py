"""A traced function as a flat list of operations, which is the same on every JAX release.

Variables are numbers, and unique throughout, so a loop or a branch reads outer ones directly.
Constants are data: two traces that differ only in their numbers give equal code.
"""

import enum
import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from .._base.types import Vector

# What a variable depends on. STATE stands for the inputs w and d too.
TIME, STATE = 1, 2


class Body(NamedTuple):
    inputs: tuple[int, ...]
    ops: tuple["Op", ...]
    outputs: tuple[int, ...]


class Op(NamedTuple):
    """A primitive of JAX, or one of these.

    `scan` takes its carry and then its sequences, `cond` its index, and `while` its carry, with
    the test as its first body. `rule` is a function with a custom derivative, which is its second
    body. `solve` is `linalg.solve`.
    """

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params: dict[str, Any]
    primitive: Any = None
    bodies: tuple[Body, ...] = ()
    # Those of the calls that it is inside, innermost first.
    tracebacks: tuple[Any, ...] = ()


def walk(body: Body) -> Iterator[Op]:
    """Every operation, without those that only a custom derivative holds."""
    for op in body.ops:
        yield op
        for inner in op.bodies[:1] if op.name == "rule" else op.bodies:
            yield from walk(inner)


def reads(op: Op) -> set[int]:
    """The variables from outside `op` that it needs."""
    needed = set(op.inputs)
    for body in op.bodies:
        used = set(body.outputs).union(*map(reads, body.ops))
        needed |= used.difference(body.inputs, *(inner.outputs for inner in body.ops))
    return needed


def sources_of(body: Body, variable: int) -> set[int]:
    """The variables that this one is computed from, directly or not."""
    needed = {variable}
    for op in reversed(body.ops):
        if needed.intersection(op.outputs):
            needed |= reads(op)
    return needed


class Code:
    """Compared by content, so it can key a compilation."""

    def __init__(
        self,
        body: Body,
        roles: tuple[int, ...],
        shapes: list[Any],
        literals: dict[int, np.ndarray],
        numbers: list[int],
        arrays: list[int],
    ):
        self.body, self.roles, self.shapes = body, roles, shapes
        self.literals, self.arrays = literals, arrays
        self.numbers = {variable: index for index, variable in enumerate(numbers)}
        # Parameters with no description, such as a callback. They are compared as they are.
        self._opaque: list[Any] = []
        kinds = [(shape.shape, str(shape.dtype)) for shape in shapes]
        text = self._describe([body, roles, kinds, sorted(literals.items()), numbers, arrays])
        self._digest = hashlib.sha256(text.encode()).hexdigest()

    @property
    def digest(self) -> str | None:
        """The same in every process; `None` if the code holds something that cannot be."""
        return None if self._opaque else self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Code) and self._digest == other._digest
        return same and self._opaque == other._opaque  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"Code({self._digest[:12]})"

    def __deepcopy__(self, _: Any) -> "Code":
        return self

    def __reduce__(self) -> Any:
        return type(None), ()  # A model that is unpickled is traced again.

    def _describe(self, value: Any) -> str:
        if isinstance(value, Op):
            return self._describe([*value[:3], sorted(value.params.items()), value.bodies])
        if value is None or isinstance(value, int | float | str | enum.Enum | np.dtype | type):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self._describe, value))})"
        if isinstance(value, np.ndarray | np.generic):
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._describe_jaxpr(value)
        if isinstance(value, jax.sharding.NamedSharding) and value.mesh.empty:
            return "None"
        self._opaque.append(value)
        return "?"

    def _describe_jaxpr(self, value: Any) -> str:
        jaxpr, numbers = getattr(value, "jaxpr", value), dict[Any, int]()

        def name(atom: Any) -> Any:
            if hasattr(atom, "val"):
                return np.asarray(atom.val)
            return str(atom.aval), numbers.setdefault(atom, len(numbers))

        def step(eqn: Any) -> Any:
            params = sorted(eqn.params.items())
            if eqn.primitive.name == "jit":
                params = eqn.params["jaxpr"]
            return eqn.primitive.name, params, [name(x) for x in (*eqn.invars, *eqn.outvars)]

        inputs = [name(x) for x in (*jaxpr.constvars, *jaxpr.invars)]
        constants = [np.asarray(x) for x in getattr(value, "consts", ())]
        parts = constants, inputs, [*map(step, jaxpr.eqns)], [*map(name, jaxpr.outvars)]
        return self._describe(parts)


class Program(eqx.Module):
    """Code with its constants: a pytree that holds none of the user's functions."""

    # The values of `code.numbers` and `code.arrays`.
    numbers: Vector
    arrays: list[Array]
    # The source line of each operation that is a switch, as text.
    sources: Array
    code: Code = eqx.field(static=True)

    def given(self, arguments: list[Array]) -> "Program":
        """With values for the first of `code.arrays`, which were left open when it was traced."""
        return Program(self.numbers, [*arguments, *self.arrays], self.sources, self.code)

    @property
    def output_shapes(self) -> list[Any]:
        return [self.code.shapes[variable] for variable in self.code.body.outputs]
