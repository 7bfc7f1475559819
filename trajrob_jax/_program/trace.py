"""From the user's function to a `Program`. This is the one place where that function runs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._base.checks import is_traced
from .._compiler.tracing import equations
from .code import Body, Code, Op, Program, reads
from .indices import require_in_range
from .source import encode, line_of, start_of
from .survey import survey

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "eval_jaxpr": "call_jaxpr",
}
# A gradient of the bound takes the dynamics' second derivatives.
_DERIVATIVES = 2
_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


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
    try:
        # A new function object, so that JAX recalls no earlier trace.
        closed = jax.make_jaxpr(lambda *given: list(fn(*given)))(arguments, *shapes)
    except _NOT_JAX as error:
        raise TypeError(
            f"`{name}` needs the value of t or x in Python, but JAX calls it with placeholders. "
            "Use `jnp.sin` and the like in place of `np.sin` and `math.sin`, `jnp.where` in place "
            "of `if`, `min` and `max`, and `trajrob_jax.interpolate` in place of a SciPy spline "
            "or `np.interp`. The line is in the traceback above."
        ) from error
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
    needed, kept = set(body.outputs), []
    for op in reversed(body.ops):
        if "callback" in op.name or "debug" in op.name or needed.intersection(op.outputs):
            kept.append(op._replace(bodies=tuple(map(_pruned, op.bodies))))
            needed |= reads(kept[-1])
    return body._replace(ops=tuple(reversed(kept)))


class _Reader:
    def __init__(self) -> None:
        self.shapes: list[Any] = []
        self.literals: dict[int, Any] = {}
        self.numbers: dict[int, float] = {}
        self.arrays: dict[int, Any] = {}
        self._variables: dict[Any, int] = {}
        self._seen: dict[int, int] = {}
        self._ops: list[Op] = []
        self._in_jit, self._in_jax, self._derivatives = False, False, 0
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
        if is_traced(value) and type(getattr(value, "val", None)).__name__ == "Var":
            if value.val in self._variables:  # A custom derivative closes over it.
                return self._variables[value.val]
        if id(value) not in self._seen:
            self._seen[id(value)] = self.new(shape)
            self.arrays[self._seen[id(value)]] = value
        return self._seen[id(value)]

    def _read(self, atom: Any) -> int:
        if not isinstance(atom, Literal):
            return self._variables[atom]
        variable = self.new(atom.aval)
        value = np.asarray(atom.val, self.shapes[variable].dtype)
        # JAX itself keeps the trace of a jitted function, so its numbers never change.
        if value.dtype == np.float64 and not value.ndim and not self._in_jit:
            self.numbers[variable] = float(value)
        else:
            self.literals[variable] = value
        return variable

    def _inline(self, closed: Any, given: list[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        self._variables |= {name: self._constant(value, name.aval) for name, value in pairs}
        self._variables |= zip(jaxpr.invars, given, strict=True)
        callers = self._callers
        for eqn in jaxpr.eqns:
            # Inside JAX's own jitted functions, a traceback is that of their first use.
            self._callers = callers if self._in_jax else (eqn.source_info.traceback, *callers)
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
            Op(name, tuple(inputs), tuple(outputs), params, primitive, bodies, traceback)
        )
        return outputs

    def _loop_body(self, closed: Any, outer: list[int]) -> Body:
        own = [self.new(variable.aval) for variable in closed.jaxpr.invars[len(outer) :]]
        return self.body(closed, outer + own, own)

    def _equation(self, eqn: Any, inputs: list[int]) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name == "jit" and _is_solve(eqn):
            return self._emit(eqn, "solve", inputs, {})
        if name in _CALLS:
            outer = self._in_jit, self._in_jax
            if name == "jit":
                self._in_jit, self._in_jax = True, self._in_jax or _is_from_jax(params["jaxpr"])
            outputs = self._inline(params[_CALLS[name]], inputs)
            self._in_jit, self._in_jax = outer
            return outputs
        if name == "cond":
            branches = (self.body(branch, inputs[1:], []) for branch in params["branches"])
            if params.get("branches_platforms"):  # They are equivalent, and the last is general.
                return self._inline(params["branches"][-1], inputs[1:])
            return self._emit(eqn, name, inputs[:1], {}, *branches)
        if name == "scan":
            if "ft_in" in params:  # From JAX 0.11 on.
                outer_ones, carried, _ = (
                    len(list(x)) for x in params["ft_in"].update(inputs).unpack()
                )
            else:
                outer_ones, carried = params["num_consts"], params["num_carry"]
            own = {"carried": carried, "length": params["length"], "reverse": params["reverse"]}
            body = self._loop_body(params["jaxpr"], inputs[:outer_ones])
            return self._emit(eqn, name, inputs[outer_ones:], own, body)
        if name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test = self._loop_body(params["cond_jaxpr"], inputs[:first])
            body = self._loop_body(params["body_jaxpr"], inputs[first:second])
            return self._emit(eqn, name, inputs[second:], {}, test, body)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            backward = name == "custom_vjp_call"
            return self._rule(eqn, inputs, params["call_jaxpr"], params["num_consts"], backward)
        if name == "call_hi_primitive":
            expand = jax.make_jaxpr(lambda *x: eqn.primitive.to_lojax(*x, **params))
            closed, kind = expand(*(self.shapes[i] for i in inputs)), type(params["_prim"]).__name__
            if "Custom" in kind:
                return self._rule(eqn, inputs, closed, 0, "VJP" in kind)
            return self._inline(closed, inputs)
        if name == "convert_element_type" and self.shapes[inputs[0]].dtype == params["new_dtype"]:
            return inputs
        return self._emit(eqn, name, inputs, dict(params))

    def _rule(
        self, eqn: Any, inputs: list[int], primal: Any, fixed: int, backward: bool
    ) -> list[int]:
        """Write the custom derivative out, so that it is a part of the code, and runs forward."""
        shapes = [self.shapes[i] for i in inputs]
        moving = [i for i, x in enumerate(shapes) if i >= fixed and _is_float(x)]
        if self._derivatives >= _DERIVATIVES or not moving:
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
        name = getattr(primal, "jaxpr", primal).debug_info.func_name if _is_from_jax(primal) else ""
        params = {"moving": tuple(moving), "name": name}
        return self._emit(eqn, "rule", inputs, params, self.body(primal, inputs, []), forward)


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _pushforward(eqn: Any, moving: list[int], backward: bool) -> Callable[..., list[Array]]:
    """(inputs, their tangents) to the tangents of the outputs that are floats."""

    def derivative(inputs: list[Array], tangents: list[Array]) -> list[Array]:
        def call(*values: Array) -> list[Array]:
            given = dict(zip(moving, values, strict=True))
            arguments = (given.get(i, x) for i, x in enumerate(inputs))
            outputs = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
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


def _is_from_jax(closed: Any) -> bool:
    filename = getattr(closed, "jaxpr", closed).debug_info.func_filename
    return (filename or "").startswith(jax.__path__[0])


def _is_solve(eqn: Any) -> bool:
    """`jnp.linalg.solve` itself, for one real matrix: not its derivative, nor a batch."""
    if eqn.params["name"] != "solve" or not _is_from_jax(eqn.params["jaxpr"]):
        return False
    shapes = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    solves: list[Any] = [
        e for e in equations(eqn.params["jaxpr"].jaxpr) if e.primitive.name == "lu"
    ]
    if len(shapes) != 3 or len(solves) != 1 or any(x.dtype != np.float64 for x in shapes):
        return False
    A, b, x = (shape.shape for shape in shapes)
    unbatched = solves[0].invars[0].aval.shape == A and len(A) == 2 and b == x and b[0] == A[0]
    # A batch of right-hand sides under `vmap` has its axes the other way round.
    dots = [e for e in eqn.params["jaxpr"].jaxpr.eqns if e.primitive.name == "custom_linear_solve"]
    return unbatched and len(b) <= 2 and len(dots) == 1 and (len(b) == 1 or _solves_columns(eqn))


def _solves_columns(eqn: Any) -> bool:
    """Whether the call is solve(A, B), by trying it."""
    n, columns = eqn.invars[1].aval.shape
    if n != columns:
        return True
    A, B = np.eye(n) + np.tri(n, k=-1), np.arange(n * n, dtype=float).reshape(n, n)
    closed = eqn.params["jaxpr"]
    with jax.ensure_compile_time_eval():
        (X,) = jax.jit(lambda *x: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *x))(A, B)
    return bool(np.allclose(A @ np.asarray(X), B))
