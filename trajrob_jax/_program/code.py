"""A traced function as a flat list of operations, which is the same on every JAX release.

Variables are numbers, and unique throughout, so a loop or a branch reads outer ones directly.
Constants are data: two traces that differ only in their numbers give equal code.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._base.types import Vector
from .._compiler.digest import digest_of

# What a variable depends on. STATE stands for the inputs w and d too.
TIME, STATE = 1, 2


class Body(NamedTuple):
    """Operations in order. They may also read any variable from outside."""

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
    # The primitive's own; for the others, what `trace` has noted.
    params: dict[str, Any]
    primitive: Any = None
    bodies: tuple[Body, ...] = ()
    # Those of the calls that it is inside, innermost first.
    tracebacks: tuple[Any, ...] = ()
    # The function of JAX that the user called, if the operation is a part of one.
    part_of: str = ""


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
    """The operations of a program. It is compared by content, so it can key a compilation.

    Args:
        body: The operations, from the inputs to the outputs.
        roles: TIME, STATE or 0, for each input.
        shapes: The shape and dtype of each variable.
        literals: The constants that are a part of the code, such as indices.
        numbers: The variables whose values are the entries of `Program.numbers`.
        arrays: The variables whose values are `Program.arrays`.
    """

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
        kinds = [(shape.shape, str(shape.dtype)) for shape in shapes]
        constants = sorted(literals.items()), numbers, arrays
        self.digest = digest_of([_content(body), roles, kinds, constants])

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Code({self.digest.text[:12]})"

    def __deepcopy__(self, _: Any) -> "Code":
        return self

    def __reduce__(self) -> Any:
        return type(None), ()  # A model that is unpickled is traced again.


def _content(body: Body) -> list[Any]:
    """What the body computes, without the source lines that it came from."""
    ops = [
        [op.name, op.inputs, op.outputs, sorted(op.params.items()), [*map(_content, op.bodies)]]
        for op in body.ops
    ]
    return [body.inputs, ops, body.outputs]


class Program(eqx.Module):
    """Code with its constants: a pytree that holds none of the user's functions."""

    # The values of `code.numbers` and `code.arrays`.
    numbers: Vector
    arrays: list[Array]
    # As text, the source line of each of `Survey.sites`; and then where the function begins.
    sources: Array
    code: Code = eqx.field(static=True)

    def given(self, arguments: list[Array]) -> "Program":
        """With values for the first of `code.arrays`, which were left open when it was traced."""
        return Program(self.numbers, [*arguments, *self.arrays], self.sources, self.code)

    @property
    def output_shapes(self) -> list[Any]:
        return [self.code.shapes[variable] for variable in self.code.body.outputs]
