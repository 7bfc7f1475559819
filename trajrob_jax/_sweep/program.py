"""A function of one member, split into what all members share and what each needs."""

from collections import deque
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .._compiler.members import remembers
from .._compiler.native import compiler_options
from .._numerics.dense import pick, store


def _size_in_bytes(variables: Any) -> int:
    shapes = (variable.aval for variable in variables)
    return sum(8 * getattr(shape, "size", 0) for shape in shapes)


def _fingerprint(value: Any) -> Hashable:
    """Equal for two traces of the same program. JAX compares jaxprs by identity."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if getattr(value, "consts", ()):
            return value
        value = getattr(value, "jaxpr", value)  # From JAX 0.11 on, this is the jaxpr itself.
    if type(value) is tuple:
        return tuple(map(_fingerprint, value))
    if not isinstance(value, Jaxpr):
        return value
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def step(equation: JaxprEqn) -> Hashable:
        params: Any = tuple(equation.params.items())
        if equation.primitive.name == "custom_jvp_call":  # Its rule is new each time, and unused.
            params = equation.params["call_jaxpr"]
        # JAX keeps the trace of a jitted function, so its identity serves.
        content = params if equation.primitive.name == "jit" else _fingerprint(params)
        return equation.primitive, content, tuple(map(name, [*equation.invars, *equation.outvars]))

    inputs, steps = tuple(map(name, value.invars)), tuple(map(step, value.eqns))
    return inputs, steps, tuple(map(name, value.outvars))


def _called(equation: JaxprEqn) -> Any:
    """The program that a plain call runs, if something in it has a memory."""
    key = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name)
    return equation.params[key] if key and _memories(equation.params[key].jaxpr) else None


def _memories(jaxpr: Jaxpr) -> list[Any]:
    """The shape of each memory that one member can hand to the next."""
    found = []
    for equation in jaxpr.eqns:
        if remembers(equation):
            found.append(equation.invars[0].aval)
        elif (called := _called(equation)) is not None:
            found += _memories(called.jaxpr)
    return found


def _evaluate(jaxpr: Jaxpr, arguments: list[Any], memories: deque[Array]) -> list[Array]:
    """Each memory in turn is taken from the front, and its successor is put at the back."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        inputs, primitive = list(map(read, equation.invars)), equation.primitive
        if remembers(equation):
            outputs = primitive.bind(memories.popleft(), *inputs[1:], **equation.params)
            memories.append(outputs[0])
        elif (called := _called(equation)) is not None:
            outputs = _evaluate(called.jaxpr, [*called.consts, *inputs], memories)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


class Member:
    """The equations that depend on the member. Equal ones share a compilation."""

    def __init__(self, jaxpr: Jaxpr, shared: int):
        self.jaxpr, self.shared = jaxpr, shared
        self._key: Hashable = shared, _fingerprint(jaxpr)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Member) and self._key == other._key

    def __call__(self, shared: list[Array], values: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *shared, *values)

    def blank_memories(self) -> list[np.ndarray]:
        return [np.zeros(shape.shape, shape.dtype) for shape in _memories(self.jaxpr)]

    @property
    def edge_bytes(self) -> int:
        """The size of one member's values and results."""
        return _size_in_bytes([*self.jaxpr.invars[self.shared :], *self.jaxpr.outvars])

    @property
    def working_bytes(self) -> int:
        """A rough size of one member's working memory, the solvers' buffers included."""
        return 2**22 + 4 * _size_in_bytes(v for e in self.jaxpr.eqns for v in e.outvars)


def split(closed: ClosedJaxpr) -> tuple[Member, list[Array]]:
    """Evaluate now all that does not depend on the member, such as a shared linearisation."""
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
    shared = list(dict.fromkeys(a for a in atoms if isinstance(a, Var) and a not in varying))
    names = jaxpr.debug_info.with_unknown_names()
    prelude = Jaxpr(jaxpr.constvars, (), shared, common, debug_info=names)
    member = Jaxpr(
        (), [*shared, *jaxpr.invars], jaxpr.outvars, own, jaxpr.effects, debug_info=names
    )
    return Member(member, len(shared)), jax.core.eval_jaxpr(prelude, closed.consts)


Arrays = list[Array]


@lru_cache(maxsize=32)
def chunk_program(member: Member, in_turn: bool) -> Callable[..., tuple[Arrays, Arrays]]:
    """Maps (memories, shared, a chunk of values, how many count) to (memories, their results)."""

    def one_by_one(memories: Arrays, shared: Arrays, values: Arrays, count: Array) -> Any:
        def visit(i: Array, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            memories, own = deque(state[0]), [pick(leaf, i) for leaf in values]
            pairs = zip(state[1], _evaluate(member.jaxpr, shared + own, memories), strict=True)
            return list(memories), [store(buffer, i, leaf) for buffer, leaf in pairs]

        shapes: list[Any] = [variable.aval for variable in member.jaxpr.outvars]
        results = [jnp.zeros((len(values[0]), *s.shape), s.dtype) for s in shapes]
        return lax.fori_loop(0, count, visit, (memories, results))

    def all_at_once(memories: Arrays, shared: Arrays, values: Arrays, count: Array) -> Any:
        return memories, jax.vmap(member, (None, 0))(shared, values)

    return jax.jit(one_by_one if in_turn else all_at_once, compiler_options=compiler_options())


def in_series(fn: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """`fn` for members that come one at a time. Each search starts where the last call's ended."""
    closed, outputs = jax.make_jaxpr(fn, return_shape=True)(example)
    member, shared = split(closed)
    program, memories = chunk_program(member, True), jax.device_put(member.blank_memories())

    def call(values: Any) -> Any:
        chunk = [np.asarray(leaf)[None] for leaf in jax.tree.leaves(values)]
        memories[:], found = program(memories, shared, chunk, np.int32(1))
        return jax.tree.unflatten(jax.tree.structure(outputs), [leaf[0] for leaf in found])

    return call
