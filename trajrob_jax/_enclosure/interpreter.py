"""Running a program on forms, in either arithmetic.

Each value that depends on the time, the state or an input is a `Form`, which encloses it over a
set. Each operation maps enclosures of its inputs to one of its output, so by induction the
program's outputs are enclosed. An operation without a rule is refused: none is assumed to be
smooth.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compat.jax_internals import parse_linear_solve
from .._numerics.piecewise import Piecewise
from .._program.code import Body, Code, Op, Program, reads, walk
from .._program.run import Values, run_body, run_op
from .._program.source import line_of
from .._program.survey import survey
from . import kinks, matrices
from .batches import in_batches, kind_of, run_together
from .cases import Cases
from .decisions import decide, decided, kind_of_number, leading_to_indices
from .forms import Arithmetic, Form, Value
from .rules import SMOOTH_AS_A_WHOLE, apply_rule, looked_up, select_n

# A custom derivative is the true one if it agrees to this relative and this absolute error.
_RTOL, _ATOL = 1e-7, 1e-12


class _Refused(NamedTuple):
    """In place of a value that comes from an operation without a rule. It may not be needed."""

    op: Op


def enclose(program: Program, ar: Arithmetic, cases: Cases, *inputs: Value) -> list[Form]:
    """The program's outputs. An operation without a rule raises `ValueError`."""
    outputs = _Walk(program, ar, cases).body(program.code.body, Values(program), inputs)
    return [*map(ar.form, outputs)]


def _is_form(value: Any) -> bool:
    return isinstance(value, Form)


class _Walk:
    """One run of a program over one set. Operations on known values alone are simply run."""

    def __init__(self, program: Program, ar: Arithmetic, cases: Cases):
        code = program.code
        self.ar, self.cases, self.found, self.shapes = ar, cases, survey(code), code.shapes
        self.exact, self.literals = leading_to_indices(code), code.literals
        self.makers = {op.outputs[0]: op for op in walk(code.body) if op.outputs}
        self.lookups = _of_fixed_tables(code)

    def body(self, body: Body, outer: Values, inputs: Sequence[Value]) -> list[Value]:
        values = outer.extended(zip(body.inputs, inputs, strict=True))
        for batch in in_batches(self._needed(body), self._needs, partial(self._batch, values)):
            if len(batch) == 1:
                found = self._op(batch[0], values)
            else:
                given = [self._inputs(op, values) for op in batch]
                found = run_together(self.ar, batch, given, self._dtypes(batch[0]))
            values.update(zip([x for op in batch for x in op.outputs], found, strict=True))
        outputs = [values[variable] for variable in body.outputs]
        for value in outputs:
            if isinstance(value, _Refused):
                raise _refusal(value.op)
        return outputs

    def _needs(self, op: Op) -> set[int]:
        """An interpolant has a rule of its own, and needs none of what evaluates it."""
        return set(op.inputs[1:]) if op.outputs[0] in self.lookups else reads(op)

    def _needed(self, body: Body) -> list[Op]:
        needed, kept = set(body.outputs), []
        for op in reversed(body.ops):
            if needed.intersection(op.outputs):
                kept.append(op)
                needed |= self._needs(op)
        return kept[::-1]

    def _dtypes(self, op: Op) -> list[Any]:
        return [self.shapes[variable].dtype for variable in (*op.inputs, *op.outputs)]

    def _inputs(self, op: Op, values: Values) -> list[Any]:
        return [x if _is_form(x) else jnp.asarray(x) for x in map(values.__getitem__, op.inputs)]

    def _batch(self, values: Values, op: Op) -> Hashable | None:
        inputs = [values.get(variable) for variable in op.inputs]
        if any(isinstance(x, _Refused) for x in inputs):
            return None
        return kind_of(self.ar, op, inputs, self._dtypes(op))

    def _op(self, op: Op, values: Values) -> Sequence[Any]:
        self.ar.site = op.outputs[0]
        if (special := self._as_a_whole(op, values)) is not None:
            return [special]
        needed = [values.get(variable) for variable in reads(op)]
        if refused := [value for value in needed if isinstance(value, _Refused)]:
            return refused[:1] * len(op.outputs)
        self._decide_inputs(op, values)
        if not any(_is_form(values.get(variable)) for variable in reads(op)):
            return run_op(self.found, op, values)
        inputs, dtypes = self._inputs(op, values), self._dtypes(op)
        if op.name == "scan":
            return self._scan(op, values, inputs)
        if op.name == "cond":
            return self._cond(op, values, inputs[0])
        if op.name == "rule":
            return self._rule(op, values, inputs)
        if op.outputs[0] in self.exact or op.name in ("argmax", "argmin"):
            if (known := decide(self.ar, self.cases, op, inputs, dtypes)) is not None:
                return [known]
        if op.bodies or (found := apply_rule(self.ar, op, inputs, dtypes)) is None:
            return [_Refused(op)] * len(op.outputs)
        outputs = found if isinstance(found, list | tuple) else [found]
        return [*map(self._unless_it_wraps, outputs, dtypes[len(op.inputs) :])]

    def _kind_of(self, variable: int) -> str:
        return kind_of_number(self.shapes[variable].dtype)

    def _decide_inputs(self, op: Op, values: Values) -> None:
        """The booleans and whole numbers that this operation takes on the way to an index."""
        makes_index = op.outputs[0] in self.exact and self._kind_of(op.outputs[0]) in "iu"
        for variable in op.inputs:
            dtype, kind = self.shapes[variable].dtype, self._kind_of(variable)
            is_index = variable in self.exact and kind in "iu"
            if _is_form(values.get(variable)) and (is_index or (makes_index and kind == "b")):
                values[variable] = decided(self.ar, self.cases, values[variable], dtype)

    def _as_a_whole(self, op: Op, values: Values) -> Value | None:
        """The last operation of a function that has one rule for all of its operations."""
        if op.outputs[0] in self.lookups:
            ts, terms, count, t = (values[variable] for variable in op.inputs[1:])
            signal = Piecewise(jnp.asarray(ts), jnp.asarray(terms), jnp.asarray(count))
            if isinstance(t, _Refused):
                raise _refusal(t.op)
            return looked_up(self.ar, signal, t) if _is_form(t) else signal(t)
        if solve := parse_linear_solve(op.name, op.params, op.part_of):
            A, b = values[op.inputs[0]], values[op.inputs[-1]]
            if any(map(_is_form, (A, b))) and not any(isinstance(x, _Refused) for x in (A, b)):
                return matrices.linear_solve(self.ar, A, b, solve)
        bits = values.get(op.inputs[0]) if op.name == "shift_right_arithmetic" else None
        if isinstance(bits, _Refused) and bits.op is self.makers[op.inputs[0]]:
            is_sign = np.all(self.literals.get(op.inputs[1]) == 63)
            if is_sign and bits.op.name == "bitcast_convert_type":  # −1 if it is negative.
                return kinks.as_number(self.ar, values[bits.op.inputs[0]].scaled(-1.0)).scaled(-1.0)
        return None

    def _unless_it_wraps(self, value: Form, dtype: Any) -> Form:
        """Whole numbers are enclosed as floats, which holds only within the range of their type."""
        if dtype.kind not in "iu" or dtype == np.int64:
            return value
        (low, high), limits = self.ar.range(value), np.iinfo(dtype)
        return value.poisoned((low < float(limits.min)) | (high > float(limits.max)))

    def _cond(self, op: Op, values: Values, index: Value) -> list[Value]:
        maker = self.makers.get(op.inputs[0])
        if _is_form(index) and maker and maker.name == "convert_element_type":
            test: Any = values.get(maker.inputs[0])
            if self.shapes[maker.inputs[0]].dtype == np.bool_ and _is_form(test):
                index = self.ar.add(test, jnp.asarray(0.5))  # It is above a half where that holds.
        branches = [self.body(branch, values, ()) for branch in op.bodies]
        self.ar.site = op.outputs[0]
        return [
            select_n(self.ar, index, *pieces, of_booleans=self.shapes[variable].dtype == np.bool_)
            for variable, *pieces in zip(op.outputs, *branches, strict=True)
        ]

    def _rule(self, op: Op, values: Values, inputs: list[Value]) -> Sequence[Value]:
        """The function itself is enclosed, whatever its custom derivative says."""
        if rule := SMOOTH_AS_A_WHOLE.get(op.params["name"]):
            return rule(self.ar, *inputs)[: len(op.outputs)]
        outputs = self.body(op.bodies[0], values, ())
        # The linearisation never asks for the derivative in a parameter.
        moving = [
            op.inputs[i]
            for i in op.params["moving"]
            if isinstance(u := inputs[i], Form) and not self.ar.is_timed(u)
        ]
        if op.outputs[0] in self.found.group or not (moving and self.ar.trusts_derivatives):
            return outputs
        is_true = self._has_true_derivative(op, values, moving)
        return [self.ar.form(x).poisoned(~is_true) for x in outputs]

    def _has_true_derivative(self, op: Op, values: Values, moving: list[int]) -> Any:
        def centre(variable: int) -> Any:
            value, dtype = values[variable], self.shapes[variable].dtype
            if not _is_form(value):
                return value
            return value.centre > 0 if dtype == np.bool_ else value.centre.astype(dtype)

        centres = {x: centre(x) for x in reads(op)}
        at = {x: jnp.asarray(centres[x]) for x in moving}
        # A direction with no pattern that a wrong rule could share.
        moved = {
            x: jnp.cos(x + np.arange(v.size)).reshape(v.shape).astype(v.dtype)
            for x, v in at.items()
        }

        def slopes(run: Callable[[Values], Any]) -> list[Any]:
            def call(given: dict[int, Any]) -> Any:
                return run(Values(values.program, centres | given))

            return [x for x in jax.jvp(call, (at,), (moved,))[1] if x.dtype != jax.dtypes.float0]

        true = slopes(lambda known: run_body(self.found, op.bodies[0], known, ()))
        told = slopes(lambda known: run_op(self.found, op, known))
        # A rule may be there just because JAX's own derivative is NaN at a point.
        pairs = zip(true, told, strict=True)
        agree = [(jnp.isclose(a, b, _RTOL, _ATOL) | jnp.isnan(a)).all() for a, b in pairs]
        return jnp.array(agree).all()

    def _scan(self, op: Op, values: Values, inputs: list[Value]) -> list[Value]:
        ar, cases, carried = self.ar, self.cases, op.params["carried"]

        def like(value: Value, other: Any) -> Value:
            if not _is_form(other):
                return value
            value = ar.form(value)
            sizes = (
                max(a.shape[-1], b.shape[-1])
                for a, b in ((value.rows, other.rows), (value.radii, other.radii))
            )
            return value.padded(*sizes)

        def step(state: Any, row: list[Value]) -> tuple[Any, list[Value]]:
            carry, cases.total = state
            outputs = self.body(op.bodies[0], values, carry + row)
            return ([*map(like, outputs[:carried], carry)], cases.total), outputs[carried:]

        def outline(state: Any) -> Any:
            return jax.tree.map(lambda x: x.shape, state)

        state: Any = inputs[:carried], cases.total
        rows, was_in_a_loop, ar.in_a_loop = inputs[carried:], ar.in_a_loop, True
        while True:  # The carry needs every coefficient that any pass of the body gives it.
            first = jax.tree.map(lambda x: x[0], rows)
            after = jax.eval_shape(lambda *given: step(*given), state, first)[0]
            if str(outline(after)) == str(outline(state)):
                break
            total = jnp.ones(()) if state[1] is None and after[1] is not None else state[1]
            state = [*map(like, state[0], after[0])], total
        (carry, total), stacked = lax.scan(
            step, state, rows, op.params["length"], op.params["reverse"]
        )
        ar.in_a_loop, cases.total = was_in_a_loop, total
        return [*carry, *stacked]


def _of_fixed_tables(code: Code) -> set[int]:
    """The values of interpolants whose tables the inputs of the program do not reach."""
    moving, found = set(code.body.inputs), set()
    for op in walk(code.body):
        if op.name == "trajrob_looked_up" and moving.isdisjoint(op.inputs[1:4]):
            found.add(op.outputs[0])
        if moving.intersection(reads(op)):
            moving.update(op.outputs, *(body.inputs for body in op.bodies))
    return found


def _refusal(op: Op) -> ValueError:
    name, line = "while_loop" if op.name == "while" else op.name, line_of(op.tracebacks)
    return ValueError(
        f"`certify` has no rule to enclose `{name}`{f', at {line}' if line else ''}. Write it "
        "with the operations that the manual lists, or take it out as an uncertainty."
    )
