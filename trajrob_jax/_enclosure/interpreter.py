"""Running a program on forms.

Each value that depends on the time, the state or an input is a `Form`, which encloses it over a
region. Each operation maps enclosures of its inputs to one of its output, so by induction the
program's outputs are enclosed. An operation without a rule is refused: none is assumed to be
smooth.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._program.code import Body, Op, Program, reads, walk
from .._program.run import Values, run_body, run_op
from .._program.source import line_of
from .._program.survey import survey
from .elementary import log_add_exp, motion, norm
from .forms import Form, Region, Value, add, as_form, raised, scaled, whole_range
from .rules import rule_for, select_n

# A custom derivative is the true one if it agrees to this relative and this absolute error.
_RTOL, _ATOL = 1e-7, 1e-12


def enclose(program: Program, region: Region, *inputs: Value) -> list[Form]:
    """The program's outputs. An operation without a rule raises `ValueError`."""
    return [*map(as_form, _Walk(program, region).body(program.code.body, Values(program), inputs))]


def _is_form(value: Any) -> bool:
    return isinstance(value, Form)


class _Walk:
    """One run of a program over one region. Operations on constants alone are simply run."""

    def __init__(self, program: Program, region: Region):
        self.region, self.found, self.shapes = region, survey(program.code), program.code.shapes
        self.makers = {op.outputs[0]: op for op in walk(program.code.body) if op.outputs}

    def body(self, body: Body, outer: Values, inputs: Sequence[Value]) -> list[Value]:
        values = outer.extended(zip(body.inputs, inputs, strict=True))
        for op in body.ops:
            if op.outputs:  # Without any it only prints.
                values.update(zip(op.outputs, self._op(op, values), strict=True))
        return [values[variable] for variable in body.outputs]

    def _op(self, op: Op, values: Values) -> Sequence[Value]:
        if not any(_is_form(values.get(variable)) for variable in reads(op)):
            return run_op(self.found, op, values)
        inputs: list[Any] = [
            x if _is_form(x) else jnp.asarray(x) for x in map(values.__getitem__, op.inputs)
        ]
        if op.name == "scan":
            return self._scan(op, values, inputs)
        if op.name == "cond":
            branches = (self.body(branch, values, ()) for branch in op.bodies)
            return [select_n(self.region, inputs[0], *x) for x in zip(*branches, strict=True)]
        if op.name == "rule":
            return self._rule(op, values, inputs)
        if op.name == "sqrt" and inputs[0].level and (moving := self._root(op.inputs[0], values)):
            return [norm(self.region, inputs[0], moving)]
        dtypes = [self.shapes[variable].dtype for variable in (*op.inputs, *op.outputs)]
        if op.bodies or (rule := rule_for(op, inputs, dtypes)) is None:
            raise _refusal(op)
        found = rule(self.region)
        outputs = found if isinstance(found, list | tuple) else [found]
        return [*map(self._unless_it_wraps, outputs, dtypes[len(op.inputs) :])]

    def _unless_it_wraps(self, value: Value, dtype: Any) -> Value:
        """Whole numbers are enclosed as floats, which holds only within the range of their type."""
        if (
            not (isinstance(value, Form) and jnp.issubdtype(dtype, jnp.integer))
            or dtype == np.int64
        ):
            return value
        (low, high), limits = whole_range(self.region, value), np.iinfo(dtype)
        return value.poisoned((low < float(limits.min)) | (high > float(limits.max)))

    def _root(self, variable: int, values: Values) -> Form | None:
        """If the variable is a sum of squares, the `motion` of their roots."""
        value, op, region = values[variable], self.makers.get(variable), self.region
        if not _is_form(value):
            return motion(region, as_form(0 * value).poisoned(value < 0))
        if op is None or not all(
            x in values or x in values.program.code.numbers for x in op.inputs
        ):
            return None
        twice = len(op.inputs) == 2 and op.inputs[0] == op.inputs[1]
        first: Any = values[op.inputs[0]] if op.inputs else None
        if op.name == "square" or op.params.get("y") == 2 or (op.name == "mul" and twice):
            return motion(region, first)
        if op.name == "dot_general" and twice and len(first.shape) == 1 and not value.shape:
            return motion(region, first).map(jnp.sum)
        if op.name == "mul":
            form, fixed = sorted(op.inputs, key=lambda x: not _is_form(values[x]))
            inner = None if _is_form(values[fixed]) else self._root(form, values)
            fits = inner is not None and inner.shape == value.shape
            return scaled(inner, jnp.sqrt(values[fixed])) if fits else None  # type: ignore[arg-type]
        if op.name not in ("add", "reduce_sum"):
            return None
        parts: list[Any] = [self._root(x, values) for x in op.inputs]
        if any(part is None for part in parts):
            return None
        if op.name == "add":
            return add(region, *parts)
        return parts[0].map(partial(jnp.sum, axis=op.params["axes"]))

    def _rule(self, op: Op, values: Values, inputs: list[Value]) -> list[Value]:
        """The function itself is enclosed, so its custom derivative must be the true one."""
        if op.params["name"] == "logaddexp":
            return [log_add_exp(self.region, *inputs)]
        outputs = self.body(op.bodies[0], values, ())
        # The linearisation never asks for the derivative in a parameter.
        moving = [op.inputs[i] for i in op.params["moving"] if getattr(inputs[i], "level", 0)]
        if op.outputs[0] in self.found.group or not moving:
            return outputs
        needed = {x: values[x] for x in reads(op)}
        centres = {
            x: v.centre.astype(self.shapes[x].dtype) if _is_form(v) else v
            for x, v in needed.items()
        }
        at = {x: jnp.asarray(centres[x]) for x in moving}
        # A direction with no pattern that a wrong rule could share.
        moved = {
            x: jnp.cos(x + np.arange(v.size)).reshape(v.shape).astype(v.dtype)
            for x, v in at.items()
        }

        def slopes(run: Any) -> list[Any]:
            def call(given: dict[int, Any]) -> Any:
                return run(Values(values.program, centres | given))

            return [x for x in jax.jvp(call, (at,), (moved,))[1] if x.dtype != jax.dtypes.float0]

        true = slopes(lambda known: run_body(self.found, op.bodies[0], known, ()))
        told = slopes(lambda known: run_op(self.found, op, known))
        # A rule may be there just because JAX's own derivative is NaN at a point.
        pairs = zip(true, told, strict=True)
        agree = [(jnp.isclose(a, b, _RTOL, _ATOL) | jnp.isnan(a)).all() for a, b in pairs]
        return [as_form(x).poisoned(~jnp.array(agree).all()) for x in outputs]

    def _scan(self, op: Op, values: Values, inputs: list[Value]) -> list[Value]:
        carried, region = op.params["carried"], self.region

        def swapped(value: Value) -> Value:
            """Between the order of a form, rows first, and that of a sequence."""
            return jax.tree.map(lambda x: x.swapaxes(0, 1), value) if _is_form(value) else value

        def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
            outputs = self.body(op.bodies[0], values, carry + row)
            return [*map(like, outputs[:carried], carry)], outputs[carried:]

        def like(value: Value, other: Any) -> Value:
            return (
                raised(region, as_form(value), other.level, other.driven)
                if _is_form(other)
                else value
            )

        carry, rows = inputs[:carried], [*map(swapped, inputs[carried:])]
        while True:  # The carry needs every row that any pass of the body gives it.
            after = jax.eval_shape(step, carry, jax.tree.map(lambda x: x[0], rows))[0]
            if len({jax.tree.structure(after), jax.tree.structure(carry)}) == 1:
                break
            carry = [*map(like, carry, after)]
        carry, stacked = lax.scan(step, carry, rows, op.params["length"], op.params["reverse"])
        return [*carry, *map(swapped, stacked)]


def _refusal(op: Op) -> ValueError:
    name, line = "while_loop" if op.name == "while" else op.name, line_of(op.tracebacks)
    return ValueError(
        f"`certify` has no rule to enclose `{name}`{f', at {line}' if line else ''}. Write it "
        "with the operations that the manual lists, or take it out as an uncertainty."
    )
