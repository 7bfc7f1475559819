"""Running a program: as it was written, or with the modes of its switches held or reported.

The modes of one group of switches, TIME or STATE, travel as one flat vector, in the order in which
the program meets them. A loop has a set for each pass, and a branch that is not taken has none.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from .._base.types import Vector
from .._compat.jax_internals import bind
from .._numerics.dense import solve_general
from .._numerics.piecewise import Piecewise
from .code import STATE, Body, Op, Program, reads
from .survey import Survey, survey
from .switches import FAR, REWRITES, Guard, hidden_guard

# Up to this length, a cumulative sum is unrolled.
_LONGEST_UNROLLED_SUM = 16


class Switches(NamedTuple):
    """For each guard: the mode that was used, its slack, and the size of the terms in that."""

    modes: Vector
    slack: Vector
    size: Vector

    @classmethod
    def joined(cls, parts: list["Switches"]) -> "Switches":
        if not parts:
            empty: Any = np.zeros(0)
            return cls(empty, empty, empty)
        return cls(
            *(
                lax.concatenate([lax.reshape(x, (x.size,)) for x in xs], 0)
                for xs in zip(*parts, strict=True)
            )
        )

    def finite(self) -> "Switches":
        """An infinite limit gives an infinite slack, and a guard that is NaN counts as crossed."""
        slack = jnp.where(
            jnp.abs(self.slack) < FAR, self.slack, jnp.where(self.slack > 0, FAR, -FAR)
        )
        return Switches(self.modes, slack, jnp.where(self.size < FAR, self.size, 0.0))


def decide(guard: Guard, held: Array | None, hysteresis: Array | None) -> Switches:
    """Keep a held mode unless its slack is below −`hysteresis`; without one, always."""
    mode = guard.free_mode if held is None else held
    if held is not None and hysteresis is not None:
        holds = (guard.slack(held) >= -hysteresis) & (held < FAR)
        mode = jnp.where(holds, held, guard.free_mode)
    mode = lax.stop_gradient(mode)
    size = jnp.broadcast_to(lax.stop_gradient(guard.size), mode.shape)
    return Switches(mode, guard.slack(mode).astype(float), size.astype(float))


class _Tape:
    """Deals the held modes out to the switches of one group, in order, and collects theirs."""

    def __init__(self, group: int, held: Vector | None, hysteresis: Vector | None):
        self.group, self._given, self._used = group, (held, hysteresis), 0
        self.parts: list[Switches] = []

    def take(self, *shape: int) -> Any:
        """The held modes and their hysteresis for the next switches, in that shape."""
        first, self._used = self._used, self._used + int(np.prod(shape))
        return jax.tree.map(
            lambda x: lax.reshape(lax.slice(x, (first,), (self._used,)), shape), self._given
        )

    def __call__(self, guard: Guard) -> Array:
        self.parts.append(decide(guard, *self.take(*guard.free_mode.shape)))
        return self.parts[-1].modes


def count_modes(program: Program, group: int = STATE) -> int:
    return len(survey(program.code).site[group])


class Values(dict[int, Any]):
    """The variables in scope. A number is cut from their vector just where it is used."""

    def __init__(self, program: Program, known: dict[int, Any] | None = None):
        code = program.code
        super().__init__(
            code.literals | dict(zip(code.arrays, program.arrays, strict=True))
            if known is None
            else known
        )
        self.program = program

    def __missing__(self, variable: int) -> Any:
        index = self.program.code.numbers[variable]
        return lax.reshape(lax.slice(self.program.numbers, (index,), (index + 1,)), ())

    def extended(self, more: Any) -> "Values":
        return Values(self.program, {**self, **dict(more)})


def signals_of(program: Program) -> list[Piecewise]:
    """The interpolants that the program reads at the time itself."""
    values = Values(program)
    return [
        Piecewise(jnp.asarray(values[ts]), jnp.asarray(values[terms]), jnp.asarray(values[count]))
        for ts, terms, count in survey(program.code).lookups
    ]


def run(program: Program, *inputs: ArrayLike) -> list[Array]:
    """The outputs, with each switch deciding for itself."""
    return run_switched(program, inputs, group=0)[0]


def run_switched(
    program: Program,
    inputs: Any,
    held: Vector | None = None,
    hysteresis: Vector | None = None,
    group: int = STATE,
) -> tuple[list[Array], Switches]:
    """The outputs, and the switches of `group`, whose modes are as `decide` says."""
    return _run_compiled(program, tuple(inputs), held, hysteresis, group)


# Jitted for its cache: the code is walked once, however often a kernel calls it.
@partial(jax.jit, static_argnums=4)
def _run_compiled(
    program: Program, inputs: Any, held: Vector | None, hysteresis: Vector | None, group: int
) -> tuple[list[Array], Switches]:
    program = dataclasses.replace(program, numbers=lax.stop_gradient(program.numbers))
    tape, code = _Tape(group, held, hysteresis), program.code
    outputs = run_body(survey(code), code.body, Values(program), inputs, tape)
    return outputs, Switches.joined(tape.parts).finite()


def run_body(
    found: Survey, body: Body, outer: Values, inputs: Any, tape: _Tape | None = None
) -> list[Any]:
    values = outer.extended(zip(body.inputs, inputs, strict=True))
    for op in body.ops:
        values.update(zip(op.outputs, run_op(found, op, values, tape), strict=True))
    return [values[variable] for variable in body.outputs]


def run_op(found: Survey, op: Op, values: Values, tape: _Tape | None = None) -> Any:
    """The outputs of one operation. With a `tape`, its switches take their modes from that."""
    inputs = [values[variable] for variable in op.inputs]
    key = op.outputs[0] if op.outputs else -1
    width = found.width.get(tape.group, {}).get(key, 0) if tape else 0
    if tape and width and op.name in REWRITES:
        outputs = REWRITES[op.name](tape, *map(jnp.asarray, inputs), **op.params)
        return outputs if op.primitive.multiple_results else [outputs]
    if op.name == "scan":
        return _scan(found, op, values, inputs, tape if width else None, width)
    if op.name == "cond":
        return _cond(found, op, values, inputs[0], tape if width else None)
    if op.name == "rule":
        # With switches under it, a custom derivative may be a convention and not the truth.
        if key in found.group:
            return run_body(found, op.bodies[0], values, (), tape)
        return _with_rule(found, op, values)
    if tape and width:
        tape(hidden_guard())
    if op.name == "while":
        test, step = (partial(run_body, found, body, values) for body in op.bodies)
        return lax.while_loop(lambda carry: test(carry)[0], step, inputs)
    if op.name == "solve":
        return [solve_general(*inputs)]
    if key in found.false_constants:  # This value moves, whatever `stop_gradient` says.
        return inputs
    if op.name == "trajrob_looked_up":
        return inputs[:1]
    if op.name == "cumsum" and np.shape(inputs[0])[op.params["axis"]] <= _LONGEST_UNROLLED_SUM:
        # XLA's own leaves a native loop.
        return [lax.associative_scan(jnp.add, inputs[0], op.params["reverse"], op.params["axis"])]
    outputs = bind(op.primitive, inputs, op.params)
    return outputs if op.primitive.multiple_results else [outputs]


def _scan(
    found: Survey, op: Op, values: Values, inputs: list[Any], tape: _Tape | None, width: int
) -> list[Any]:
    carried, length = op.params["carried"], op.params["length"]

    def step(carry: list[Any], given: Any) -> Any:
        row, modes = given
        inner = None if tape is None else _Tape(tape.group, *modes)
        outputs = run_body(found, op.bodies[0], values, carry + row, inner)
        switches = None if inner is None else Switches.joined(inner.parts)
        return outputs[:carried], (outputs[carried:], switches)

    given = inputs[carried:], None if tape is None else tape.take(length, width // length)
    carry, (stacked, switches) = lax.scan(
        step, inputs[:carried], given, length, op.params["reverse"]
    )
    if tape:
        tape.parts.append(switches)
    return carry + stacked


def _cond(found: Survey, op: Op, values: Values, index: Any, tape: _Tape | None) -> list[Any]:
    known = found.width[tape.group] if tape else {}
    widths = [sum(known.get(x.outputs[0], 0) for x in b.ops if x.outputs) for b in op.bodies]
    given = [] if tape is None else [tape.take(width) for width in widths]

    def branch(taken: int) -> Any:
        inner = None if tape is None else _Tape(tape.group, *given[taken])
        outputs = run_body(found, op.bodies[taken], values, (), inner)
        # The switches of the other branches have no mode.
        around = [(sum(widths[:taken]), sum(widths[taken + 1 :]), 0)]
        own = zip(Switches.joined(inner.parts if inner else []), (FAR, FAR, 0.0), strict=True)
        return outputs, Switches(*(lax.pad(x, np.float64(fill), around) for x, fill in own))

    outputs, switches = lax.switch(index, [partial(branch, i) for i in range(len(widths))])
    if tape:
        tape.parts.append(switches)
    return outputs


def _with_rule(found: Survey, op: Op, values: Values) -> list[Any]:
    """A function under its custom derivative, both of which are bodies of `op`."""
    primal, forward = op.bodies

    closed_over = set(op.inputs[: op.params["closed_over"]])

    def plain(given: dict[int, Any]) -> list[Any]:
        return [jnp.asarray(x) for x in run_body(found, primal, Values(values.program, given), ())]

    call = jax.custom_jvp(plain)

    @partial(call.defjvp, symbolic_zeros=True)
    def derivative(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        (given,), (moved,) = primals, tangents
        outputs, own = call(given), [op.inputs[i] for i in op.params["moving"]]
        still = {x for x, tangent in moved.items() if isinstance(tangent, SymbolicZero)}
        along = [jnp.zeros_like(given[x]) if x in still else moved[x] for x in own]
        told = run_body(found, forward, Values(values.program, given), along)
        # The rule knows nothing of what the function closes over, so JAX differentiates that.
        closed = {x: moved[x] for x in closed_over - still if _is_float(given[x])}
        if closed:
            at = {x: jnp.asarray(given[x]) for x in closed}
            extra = jax.jvp(lambda new: plain(given | new), (at,), (closed,))[1]
            told = [a + b for a, b in zip(told, filter(_is_float, extra), strict=True)]
        slopes = iter(told)
        return outputs, [
            jnp.asarray(next(slopes)) if _is_float(x) else np.zeros(x.shape, jax.dtypes.float0)
            for x in outputs
        ]

    return call({variable: values[variable] for variable in reads(op)})


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))
