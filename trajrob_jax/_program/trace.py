"""From the user's function to a `Program`. This is the one place where that function runs.

JAX traces the function, and its jaxpr is copied into a flat `Code`. On the way, calls are inlined,
each custom derivative is written out beside its function, and every float becomes data. So nothing
after this depends on how a release of JAX writes a program, and new numbers compile nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._base.checks import is_traced
from .._base.workers import usable_devices
from .._compat import jax_internals
from .._compat.jax_internals import Call, Cond, CustomRule, Scan, While, name_inside_jax, unpack
from .._compiler.tracing import equations
from .._numerics.piecewise import horner
from .code import Body, Code, Op, Program, reads
from .indices import require_in_range
from .source import encode, line_of, start_of
from .survey import survey

# A gradient of the bound takes the dynamics' second derivatives. Where the state slides it takes
# the third, and then a function's own serve, unless it has a loop that JAX cannot reverse.
_DERIVATIVES = 2
_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@contextmanager
def explaining_placeholders(name: str) -> Iterator[None]:
    """Around the tracing of a user's function that may not be written in JAX."""
    try:
        yield
    except _NOT_JAX as error:
        raise TypeError(
            f"`{name}` needs the value of t or x in Python, but JAX calls it with placeholders. "
            "Use `jnp.sin` and the like in place of `np.sin` and `math.sin`, `jnp.where` in place "
            "of `if`, `min` and `max`, and `trajrob_jax.interpolate` in place of a SciPy spline "
            "or `np.interp`. The line is in the traceback above."
        ) from error


@jax_internals.without_upgrades()
def trace(
    name: str,
    fn: Callable[..., Sequence[Array]],
    arguments: list[Array],
    inputs: Sequence[tuple[int, tuple[int, ...]]],
    defined_by: Any = None,
) -> Program:
    """Trace `fn(arguments, *inputs)`. Each input is a role and a shape.

    The `arguments` are left open, for `Program.given`. The last of the program's sources is
    where the function `defined_by` begins.
    """
    shapes = [jax.ShapeDtypeStruct(shape, np.float64) for _, shape in inputs]
    with explaining_placeholders(name):
        closed, _ = jax_internals.make_program(lambda *given: list(fn(*given)), arguments, *shapes)
    reader = _Reader()
    given = [reader.new(variable.aval) for variable in closed.jaxpr.invars]
    body = reader.body(closed, given, given[len(arguments) :])
    known = dict(zip(given, arguments, strict=False)) | reader.literals | reader.arrays
    require_in_range(name, body, reader.shapes, known)
    code = Code(
        _pruned(body), tuple(role for role, _ in inputs), reader.shapes, reader.literals,
        list(reader.numbers), [*given[: len(arguments)], *reader.arrays],
    )  # fmt: skip
    lines = [line_of(op.tracebacks) for op in survey(code).sites(code)]
    with jax.ensure_compile_time_eval():
        values = np.array([*reader.numbers.values()], float), encode([*lines, start_of(defined_by)])
        numbers, sources = jax.device_put(values)
        arrays = [x if is_traced(x) else jax.device_put(x) for x in reader.arrays.values()]
    return Program(numbers, arrays, sources, code)


def _pruned(body: Body) -> Body:
    """The body without the operations that neither its outputs nor a callback need."""
    needed, kept = set(body.outputs), []
    for op in reversed(body.ops):
        if "callback" in op.name or "debug" in op.name or needed.intersection(op.outputs):
            kept.append(op._replace(bodies=tuple(map(_pruned, op.bodies))))
            needed |= reads(kept[-1])
    return body._replace(ops=tuple(reversed(kept)))


class _Reader:
    """Copies a jaxpr into operations on numbered variables.

    Attributes:
        shapes: The shape of each variable.
        literals: The constants that belong to the code.
        numbers: The scalar floats of the user's function, which are data.
        arrays: The arrays that it closes over, which are data too.
    """

    def __init__(self) -> None:
        self.shapes: list[Any] = []
        self.literals: dict[int, Any] = {}
        self.numbers: dict[int, float] = {}
        self.arrays: dict[int, Any] = {}
        self._variables: dict[Any, int] = {}
        self._seen: dict[int, int] = {}
        self._ops: list[Op] = []
        # The jitted function of JAX's own that this is inside, and inside how many derivatives.
        self._in_jax = ""
        self._derivatives = 0
        self._callers: tuple[Any, ...] = ()

    def new(self, shape: Any) -> int:
        self.shapes.append(jax.ShapeDtypeStruct(shape.shape, shape.dtype))
        return len(self.shapes) - 1

    def body(self, closed: Any, given: list[int], inputs: list[int]) -> Body:
        """`given` are all the inputs of the jaxpr, and `inputs` those that are not outer ones."""
        outer, self._ops = self._ops, []
        try:
            outputs = self._inline(closed, given)
            return Body(tuple(inputs), tuple(self._ops), tuple(outputs))
        finally:
            self._ops = outer

    def _constant(self, value: Any, shape: Any) -> int:
        if (outer := jax_internals.variable_behind(value)) in self._variables:
            return self._variables[outer]  # A custom derivative closes over it.
        if id(value) not in self._seen:
            self._seen[id(value)] = self.new(shape)
            self.arrays[self._seen[id(value)]] = value
        return self._seen[id(value)]

    def _read(self, atom: Any) -> int:
        if not isinstance(atom, Literal):
            return self._variables[atom]
        variable = self.new(atom.aval)
        value = np.asarray(atom.val, self.shapes[variable].dtype)
        # The numbers in JAX's own functions never change, and XLA does better if it sees them.
        if value.dtype == np.float64 and not value.ndim and not self._in_jax:
            self.numbers[variable] = float(value)
        else:
            self.literals[variable] = value
        return variable

    def _inline(self, closed: Any, given: list[int]) -> list[int]:
        """Copy the operations of `closed` into the present body, and return its outputs."""
        jaxpr, constants = unpack(closed)
        pairs = zip(jaxpr.constvars, constants, strict=True)
        self._variables |= {name: self._constant(value, name.aval) for name, value in pairs}
        self._variables |= zip(jaxpr.invars, given, strict=True)
        callers = self._callers
        for eqn in jaxpr.eqns:
            # Inside JAX's own jitted functions, a traceback is that of their first use.
            if not self._in_jax:
                self._callers = (jax_internals.traceback_of(eqn), *callers)
            outputs = self._equation(eqn, [self._read(atom) for atom in eqn.invars])
            self._callers = callers
            self._variables.update(zip(eqn.outvars, outputs, strict=True))
        return [self._read(atom) for atom in jaxpr.outvars]

    def _emit(
        self, eqn: Any, name: str, inputs: Sequence[int], params: dict[str, Any], *bodies: Body
    ) -> list[int]:
        outputs = [self.new(variable.aval) for variable in eqn.outvars]
        primitive, traceback = None if bodies else eqn.primitive, self._callers
        self._ops.append(
            Op(
                name,
                tuple(inputs),
                tuple(outputs),
                params,
                primitive,
                bodies,
                traceback,
                self._in_jax,
            )
        )
        return outputs

    def _loop_body(self, closed: Any, outer: list[int]) -> Body:
        own = [self.new(variable.aval) for variable in closed.jaxpr.invars[len(outer) :]]
        return self.body(closed, outer + own, own)

    def _equation(self, eqn: Any, inputs: list[int]) -> list[int]:
        match jax_internals.parse(eqn):
            case Call(body):
                return self._call(eqn, body, inputs)
            case CustomRule() as rule:
                return self._rule(eqn, inputs, *rule)
            case Cond(branches, None):
                bodies = (self.body(branch, inputs[1:], []) for branch in branches)
                return self._emit(eqn, "cond", inputs[:1], {}, *bodies)
            case Cond(branches, platforms):
                index = jax_internals.branch_for_device(platforms, usable_devices()[0])
                return self._inline(branches[index], inputs[1:])
            case Scan() as loop:
                constants, carry, sequences = loop.split(inputs)
                params = {"carried": loop.carried, "length": loop.length, "reverse": loop.reverse}
                step = self._loop_body(loop.body, constants)
                return self._emit(eqn, "scan", carry + sequences, params, step)
            case While() as loop:
                for_test, for_body, carry = loop.split(inputs)
                test = self._loop_body(loop.test, for_test)
                return self._emit(
                    eqn, "while", carry, {}, test, self._loop_body(loop.body, for_body)
                )
        return self._operation(eqn, inputs)

    def _call(self, eqn: Any, body: Any, inputs: list[int]) -> list[int]:
        name = name_inside_jax(body)
        if name == "solve" and _is_plain_solve(eqn, body):
            return self._emit(eqn, "solve", inputs, {})
        if name == "ndtr":  # From JAX 0.12 on it works on the bits, which nothing can enclose.
            body = jax.make_jaxpr(_normal_distribution)(self.shapes[inputs[0]])
        outer = self._in_jax
        self._in_jax = outer or (name if eqn.primitive.name == "jit" else "")
        outputs = self._inline(body, inputs)
        self._in_jax = outer
        return outputs

    def _operation(self, eqn: Any, inputs: list[int]) -> list[int]:
        name, params = eqn.primitive.name, dict(eqn.params)
        if name == "convert_element_type" and self.shapes[inputs[0]].dtype == params["new_dtype"]:
            return inputs
        if name == "polynomial":  # From JAX 0.12 on. As products and sums, it needs no rules.
            shapes = (self.shapes[variable] for variable in inputs)
            return self._inline(jax.make_jaxpr(_horner)(*shapes), inputs)
        return self._emit(eqn, name, inputs, params)

    def _rule(
        self, eqn: Any, inputs: list[int], primal: Any, fixed: int, backward: bool
    ) -> list[int]:
        """Write the custom derivative out, so that it is a part of the code, and runs forward."""
        shapes = [self.shapes[i] for i in inputs]
        moving = [i for i, x in enumerate(shapes) if i >= fixed and _is_float(x)]
        loops = any(inner.primitive.name == "while" for inner in equations(unpack(primal)[0]))
        if self._derivatives >= _DERIVATIVES + loops or not moving:
            return self._inline(primal, inputs)
        derivative = _pushforward(eqn, moving, backward)
        self._derivatives += 1
        try:
            closed = jax.make_jaxpr(derivative)(shapes, [shapes[i] for i in moving])
        except jax.errors.UnexpectedTracerError:
            return self._inline(primal, inputs)
        else:
            tangents = [self.new(shapes[i]) for i in moving]
            variables = dict(self._variables)
            forward = self.body(closed, inputs + tangents, tangents)
            self._variables |= variables
        finally:
            self._derivatives -= 1
        params = {"moving": tuple(moving), "closed_over": fixed, "name": name_inside_jax(primal)}
        return self._emit(eqn, "rule", inputs, params, self.body(primal, inputs, []), forward)


def _horner(x: Array, *coefficients: Array) -> Array:
    """Σ coefficients[k]·xᵏ."""
    shape = jnp.broadcast_shapes(x.shape, *(term.shape for term in coefficients))
    return jnp.broadcast_to(horner(coefficients, x), shape)


def _normal_distribution(x: Array) -> Array:
    return jax.lax.erfc(-x * 0.5**0.5) / 2


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _pushforward(eqn: Any, moving: list[int], backward: bool) -> Callable[..., list[Array]]:
    """(inputs, their tangents) to the tangents of the outputs that are floats."""

    def derivative(inputs: list[Array], tangents: list[Array]) -> list[Array]:
        def call(*values: Array) -> list[Array]:
            given = dict(zip(moving, values, strict=True))
            arguments = (given.get(i, x) for i, x in enumerate(inputs))
            outputs = jax_internals.bind(eqn.primitive, list(arguments), eqn.params)
            return [x for x in outputs if _is_float(x)]

        at = [inputs[i] for i in moving]
        if not backward:
            return jax.jvp(call, at, tangents)[1]
        rows = jax.jacrev(call, tuple(range(len(at))))(*at)
        return [
            sum(
                (jnp.tensordot(J, t, t.ndim) for J, t in zip(row, tangents, strict=True)),
                jnp.zeros((), row[0].dtype),
            )
            for row in rows
        ]

    return derivative


def _is_plain_solve(eqn: Any, body: Any) -> bool:
    """Whether this is `jnp.linalg.solve` for one real matrix: not its derivative, nor a batch."""
    jaxpr, _ = unpack(body)
    shapes = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    factorisations: list[Any] = [e for e in equations(jaxpr) if e.primitive.name == "lu"]
    solves = [e for e in jaxpr.eqns if e.primitive.name == "custom_linear_solve"]
    if (len(shapes), len(factorisations), len(solves)) != (3, 1, 1):
        return False
    if any(shape.dtype != np.float64 for shape in shapes):
        return False
    A, b, x = (shape.shape for shape in shapes)
    if not (factorisations[0].invars[0].aval.shape == A and len(A) == 2):
        return False
    if b != x or b[0] != A[0] or len(b) > 2:
        return False
    # A batch of right-hand sides under `vmap` has its axes the other way round.
    return b != A or _solves_columns(body, A[0])


def _solves_columns(body: Any, n: int) -> bool:
    """Whether the call, on two square matrices, is solve(A, B). That is found by trying it."""
    A, B = np.eye(n) + np.tri(n, k=-1), np.arange(n * n, dtype=float).reshape(n, n)
    with jax.ensure_compile_time_eval():
        (X,) = jax.jit(lambda *given: jax.core.eval_jaxpr(*unpack(body), *given))(A, B)
    return bool(np.allclose(A @ np.asarray(X), B))
