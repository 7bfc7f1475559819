"""A function of one member, as a program for a chunk of members.

The function is traced once, and split. What does not depend on the member, such as a shared
linearisation, is evaluated at once. The rest is a `Member`, whose numbers are all inputs, so a
function that differs only in its numbers finds its program compiled already.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array

from .._base.workers import current_platform
from .._compat.jax_internals import (
    Closed,
    make_program,
    name_inside_jax,
    new_jaxpr,
    with_constants_as_inputs,
    without_upgrades,
)
from .._compat.xla_internals import compiler_options
from .._compiler.digest import digest_of
from .._compiler.interpreter import Interpreter
from .._compiler.members import LOCKSTEP, remembers
from .._numerics.dense import pick, store

Arrays = list[Array]


class Member:
    """The equations that depend on the member. Equal ones share a compilation.

    Args:
        jaxpr: Maps the arrays that all members share, and then the member's own, to its results.
        shared: The number of the former.
    """

    def __init__(self, jaxpr: Jaxpr, shared: int):
        self.jaxpr, self.shared = jaxpr, shared
        self._key = shared, digest_of(jaxpr, derivatives=False)
        # The searches that can start from where that of the member before has ended.
        self.searches = [equation for equation in jaxpr.eqns if remembers(equation)]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Member) and self._key == other._key

    def blank_memories(self) -> list[np.ndarray]:
        shapes: list[Any] = [equation.invars[0].aval for equation in self.searches]
        return [np.zeros(shape.shape, shape.dtype) for shape in shapes]

    @property
    def edge_bytes(self) -> int:
        """The size of one member's values and results, at most."""
        atoms: list[Any] = [*self.jaxpr.invars[self.shared :], *self.jaxpr.outvars]
        return sum(8 * atom.aval.size for atom in atoms)


class _WithFloatsAsData(Interpreter):
    """Also inlines the user's calls, which brings each search in them to the top."""

    def inlines(self, body: Closed) -> bool:
        return not name_inside_jax(body)

    def literal(self, atom: Any) -> Any:
        if not jnp.issubdtype(atom.aval.dtype, jnp.floating):
            return atom.val
        # JAX writes a scalar into the program, but lifts an array out of it, through any loops.
        return lax.reshape(np.array([atom.val], atom.aval.dtype), atom.aval.shape)


def split(closed: Closed) -> tuple[Member, Arrays]:
    """The member's own part of a traced function, and the values of the shared part."""
    jaxpr = closed.jaxpr
    varying: set[Any] = set(jaxpr.invars)
    own, common = [], []
    for equation in jaxpr.eqns:
        if equation.effects or any(isinstance(a, Var) and a in varying for a in equation.invars):
            varying.update(equation.outvars)
            own.append(equation)
        else:
            common.append(equation)
    atoms = [*(atom for equation in own for atom in equation.invars), *jaxpr.outvars]
    needed = list(dict.fromkeys(a for a in atoms if isinstance(a, Var) and a not in varying))
    prelude = new_jaxpr(jaxpr, jaxpr.constvars, needed, common)
    shared = jax.core.eval_jaxpr(prelude, (), *closed.consts)

    rest = new_jaxpr(jaxpr, [*needed, *jaxpr.invars], jaxpr.outvars, own)
    inputs = [variable.aval for variable in rest.invars]
    flat, _ = make_program(partial(_WithFloatsAsData().run, rest), *inputs)
    shared = [*flat.consts, *shared]
    return Member(with_constants_as_inputs(flat), len(shared)), shared


class _HandingOn(Interpreter):
    """Gives each search the memory that it left for the member before."""

    def __init__(self, member: Member, memories: Arrays):
        self._searches = {id(equation) for equation in member.searches}
        self.memories = deque(memories)

    def inlines(self, body: Closed) -> bool:
        return False

    def operation(self, equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if id(equation) not in self._searches:
            return super().operation(equation, inputs)
        outputs = super().operation(equation, [self.memories.popleft(), *inputs[1:]])
        self.memories.append(outputs[0])
        return outputs


@lru_cache(maxsize=32)
def in_turn_program(member: Member, platform: str) -> Any:
    """Maps (memories, shared, a chunk of values, how many count) to (memories, their results)."""

    @without_upgrades()
    def one_by_one(memories: Arrays, shared: Arrays, values: Arrays, count: Array) -> Any:
        def visit(i: Array, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            memories, results = state
            walk = _HandingOn(member, memories)
            found = walk.run(member.jaxpr, *shared, *(pick(leaf, i) for leaf in values))
            pairs = zip(results, found, strict=True)
            return list(walk.memories), [store(column, i, leaf) for column, leaf in pairs]

        shapes: list[Any] = [atom.aval for atom in member.jaxpr.outvars]
        blank = [jnp.zeros((len(values[0]), *shape.shape), shape.dtype) for shape in shapes]
        return lax.fori_loop(0, count, visit, (memories, blank))

    return jax.jit(one_by_one, compiler_options=compiler_options(platform))


@lru_cache(maxsize=32)
def batched_program(member: Member, platform: str) -> Any:
    """Maps (shared, a chunk of values) to their results, with the members in lockstep."""

    def side_by_side(shared: Arrays, values: Arrays) -> Arrays:
        one = partial(jax.core.eval_jaxpr, member.jaxpr, (), *shared)
        return jax.vmap(one, axis_name=LOCKSTEP)(*values)

    return jax.jit(side_by_side, compiler_options=compiler_options(platform))


def in_series(fn: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """`fn` for members that come one at a time. Each search starts where the last call's ended."""
    closed, outputs = make_program(fn, example)
    member, shared = split(closed)
    program = in_turn_program(member, current_platform())
    memories, shared = jax.device_put((member.blank_memories(), shared))

    def call(values: Any) -> Any:
        chunk = [np.asarray(leaf)[None] for leaf in jax.tree.leaves(values)]
        memories[:], found = program(memories, shared, chunk, np.int32(1))
        return jax.tree.unflatten(jax.tree.structure(outputs), [leaf[0] for leaf in found])

    return call
