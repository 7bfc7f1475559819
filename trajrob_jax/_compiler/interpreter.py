"""Running a jaxpr one equation at a time, for the rewrites that must see inside its loops."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .._compat.jax_internals import (
    Call,
    Closed,
    Cond,
    CustomRule,
    Scan,
    While,
    bind,
    parse,
    unpack,
)


class Interpreter:
    """By itself it computes what the program does. A subclass changes some of its methods.

    Calls are inlined and custom derivatives are dropped, so the result must not be differentiated.
    """

    def run(self, closed: Closed, *inputs: Any) -> list[Any]:
        jaxpr, constants = unpack(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return self.literal(atom) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        match parse(equation):
            case Call(body) | CustomRule(body) if self.inlines(body):
                return self.run(body, *inputs)
            case Cond(branches, None):
                return self.cond(branches, inputs[0], inputs[1:])
            case While() as loop:
                return self.while_loop(loop, inputs)
            case Scan() as loop:
                return self._scan(loop, inputs)
        return self.operation(equation, inputs)

    def inlines(self, body: Closed) -> bool:
        return True

    def literal(self, atom: Literal) -> Any:
        return atom.val

    def operation(self, equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        with equation.ctx.manager:
            outputs = bind(equation.primitive, inputs, equation.params)
        return outputs if equation.primitive.multiple_results else [outputs]

    def cond(self, branches: Sequence[Closed], index: Any, inputs: list[Any]) -> list[Any]:
        return lax.switch(index, [partial(self.run, branch, *inputs) for branch in branches])

    def while_loop(self, loop: While, inputs: list[Any]) -> list[Any]:
        for_test, for_body, start = loop.split(inputs)
        if unpack(loop.test)[0].outvars[0].aval.shape:
            # `vmap` made this loop, and `lax.while_loop` takes no such test.
            return self._batched_while(loop, for_test, for_body, start)
        return lax.while_loop(
            lambda carry: self.run(loop.test, *for_test, *carry)[0],
            lambda carry: self.run(loop.body, *for_body, *carry),
            start,
        )

    def _batched_while(
        self, loop: While, for_test: list[Any], for_body: list[Any], start: list[Any]
    ) -> list[Any]:
        def advance(carry: list[Any]) -> list[Any]:
            (going,) = self.run(loop.test, *for_test, *carry)
            moved = self.run(loop.body, *for_body, *carry)
            return [where(going, new, old) for new, old in zip(moved, carry, strict=True)]

        def unfinished(carry: list[Any]) -> Any:
            return self.run(loop.test, *for_test, *carry)[0].any()

        return lax.while_loop(unfinished, advance, start)

    def _scan(self, loop: Scan, inputs: list[Any]) -> list[Any]:
        constants, start, sequences = loop.split(inputs)

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self.run(loop.body, *constants, *carry, *row)
            return outputs[: loop.carried], outputs[loop.carried :]

        carry, stacked = lax.scan(step, start, sequences, loop.length, loop.reverse, loop.unroll)
        return [*carry, *stacked]


def where(flag: Any, new: Any, old: Any) -> Any:
    """`new` where `flag` holds, which has the leading axes of both."""
    if flag.ndim:
        flag = lax.broadcast_in_dim(flag, jax.typeof(new).shape, range(flag.ndim))
    return lax.select(flag, new, old)
