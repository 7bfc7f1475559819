"""A unit under a real `vmap`: all the members of a batch take each step together.

`vmap` turns a loop that ends at a different step for each member into

    while any(going):  carry = where(going, body(carry), carry)

which has two costs. The `where` copies the whole carry at each step, with any record of thousands
of steps in it. And a member that has finished still runs the loops inside `body`, as does one in
a branch that it did not take, on values for which they may never end.

So before `vmap` sees it, the program is rewritten with a flag that says whether the member is
active, as compilers for SIMD machines do:

- A loop or a branch runs only while some active member needs it.
- A write into a large buffer does nothing for a member that is not active. A buffer that is
  changed by such writes alone needs no `where`.

An active member goes through just the operations that it would by itself, so it gets the same
result. All that an inactive one computes is dropped by a `where`, or is never written.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.interpreters import batching, mlir

from .._base.types import Flag
from .._compat.jax_internals import Call, Closed, Cond, CustomRule, Scan, While, parse, unpack
from .interpreter import Interpreter, where
from .unit import Level, Unit, unit_in

# With fewer entries than this, a `where` costs less than reading back what a write replaces.
_SMALLEST_BUFFER = 256


def _batch_any(args: Any, axes: Any) -> tuple[Any, None]:
    return _any_member_p.bind(args[0].any()), None


def _batch_if_active(args: Any, axes: Any) -> tuple[Any, int | None]:
    (active, wanted), (_, axis) = args, axes
    if axis is None:
        return _if_active_p.bind(active.any(), wanted), None
    wanted = jnp.moveaxis(wanted, axis, 0)
    return wanted & active.reshape(active.shape + (1,) * (wanted.ndim - active.ndim)), 0


def _batch_members_first(_: Any, args: Any, axes: Any) -> tuple[Any, int | None]:
    return (args[0], None) if axes[0] is None else (jnp.moveaxis(args[0], axes[0], 0), 0)


# It puts the members' axis first, which a read from a buffer in a loop would do at each step.
_members_first_p = Primitive("trajrob_members_first")
_members_first_p.def_abstract_eval(lambda buffer: buffer)
mlir.register_lowering(_members_first_p, lambda _, buffer: [buffer])
batching.fancy_primitive_batchers[_members_first_p] = _batch_members_first

# Whether a flag holds for any member of the batch.
_any_member_p = Primitive("trajrob_any_member")
_any_member_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_any_member_p, lambda _, flag: [flag])
batching.primitive_batchers[_any_member_p] = _batch_any

# `active & wanted`, unless all members want the same. Then so does one that is active, and all may
# go along. That keeps a counter such as that of the Runge-Kutta stages one number for the batch.
_if_active_p = Primitive("trajrob_if_active")
_if_active_p.def_abstract_eval(lambda active, wanted: wanted)
mlir.register_lowering(_if_active_p, lambda _, active, wanted: [wanted])
batching.primitive_batchers[_if_active_p] = _batch_if_active


def _with_members_first(value: Any) -> Any:
    is_buffer = isinstance(value, jax.core.Tracer) and _is_buffer(value)
    return _members_first_p.bind(value) if is_buffer else value


def _is_write(equation: Any) -> bool:
    is_update = equation.primitive is lax.dynamic_update_slice_p
    return is_update and equation.invars[0].aval.size >= _SMALLEST_BUFFER


def _origins(closed: Closed) -> list[int | None]:
    """For each output, the input that it is for a member that is not active, or `None`."""
    jaxpr, _ = unpack(closed)
    origin: dict[Any, int | None] = {variable: i for i, variable in enumerate(jaxpr.invars)}

    def of(atom: Any) -> int | None:
        return None if isinstance(atom, Literal) else origin.get(atom)

    for equation in jaxpr.eqns:
        if any(of(atom) is not None and _is_buffer(atom) for atom in equation.invars):
            for variable, i in zip(equation.outvars, _passed_through(equation), strict=False):
                origin[variable] = None if i is None else of(equation.invars[i])
    return [of(atom) for atom in jaxpr.outvars]


def _is_buffer(atom: Any) -> bool:
    return getattr(atom.aval, "size", 0) >= _SMALLEST_BUFFER


def _passed_through(equation: JaxprEqn) -> list[int | None]:
    """`_origins` for one equation. Outputs beyond the end of the list have none."""
    if _is_write(equation):
        return [0]
    if (unit := unit_in(equation)) and not equation.params["levels"]:
        trace = unit.traced_for_a_batch
        first = len(trace.constants)
        return [None if i is None or i < first else i - first for i in _origins(trace.jaxpr)]
    match parse(equation):
        case Call(body) | CustomRule(body):
            return _origins(body)
        case Cond(branches, None):
            return [None if i is None else i + 1 for i in _common_origins(branches)]
        case While() as loop:
            first = loop.test_constants + loop.body_constants
            return [first + i if kept else None for i, kept in enumerate(_kept_in_place(loop))]
        case Scan(body, first, carried):
            return [i if i == first + k else None for k, i in enumerate(_origins(body)[:carried])]
    return []


def _common_origins(branches: Sequence[Closed]) -> list[int | None]:
    columns = zip(*map(_origins, branches), strict=True)
    return [column[0] if len(set(column)) == 1 else None for column in columns]


def _kept_in_place(loop: While) -> list[bool]:
    """For each part of the carry, whether a step leaves it alone for an inactive member."""
    # A test that is an array comes from a `vmap` inside the member, which no write is masked by.
    scalar_test = not unpack(loop.test)[0].outvars[0].aval.shape
    origins = enumerate(_origins(loop.body))
    return [scalar_test and origin == loop.body_constants + i for i, origin in origins]


class _Masked(Interpreter):
    """Runs one member, which has no lasting effect unless it is `active`. `None` is always."""

    def __init__(self, active: Flag | None):
        self._active = active

    def _if_active(self, wanted: Any) -> Any:
        if self._active is None:
            return jnp.asarray(wanted)
        return _if_active_p.bind(self._active, wanted)

    def _within(self, going: Any) -> "_Masked":
        return _Masked(going.any() if self._active is None else self._active & going.any())

    def operation(self, equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if unit := unit_in(equation):
            return self.unit(unit, equation.params["levels"], inputs)
        if self._active is not None and _is_write(equation):
            buffer, new, *starts = inputs
            old = lax.dynamic_slice(buffer, starts, jnp.shape(new), allow_negative_indices=False)
            inputs = [buffer, where(self._active, new, old), *starts]
        return super().operation(equation, inputs)

    def unit(self, unit: Unit, levels: Sequence[Level], inputs: Sequence[Any]) -> list[Any]:
        if not levels:
            trace = unit.traced_for_a_batch
            return self.run(trace.jaxpr, *trace.constants, *inputs)
        batched = jax.vmap(lambda *own: self.unit(unit, levels[1:], own), levels[0].in_axes)
        # Members that step together cannot hand a memory on, so a shared one comes back as it was.
        shared = int(unit.remembers and not levels[0].mapped[0])
        return [*inputs[:shared], *batched(*inputs)[shared:]]

    def _repeat(
        self,
        going: Any,
        step: Callable[["_Masked", list[Any]], list[Any]],
        test: Callable[["_Masked", list[Any]], Any],
        start: list[Any],
        in_place: list[bool],
    ) -> list[Any]:
        """Take steps while any member is going. The parts that are not `in_place` get a `where`."""

        def advance(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            going, carry = state
            inside = self._within(going)
            parts = zip(step(inside, carry), carry, in_place, strict=True)
            carry = [new if kept else where(going, new, old) for new, old, kept in parts]
            return going & test(inside, carry), carry

        def unfinished(state: tuple[Any, list[Any]]) -> Flag:
            return _any_member_p.bind(state[0].any())

        return lax.while_loop(unfinished, advance, (going, start))[1]

    def while_loop(self, loop: While, inputs: list[Any]) -> list[Any]:
        for_test, for_body, start = loop.split(inputs)
        for_body = [_with_members_first(x) for x in for_body]

        def step(inside: _Masked, carry: list[Any]) -> list[Any]:
            return inside.run(loop.body, *for_body, *carry)

        def test(inside: _Masked, carry: list[Any]) -> Any:
            # Masked at every step: members may start alike, and part later.
            return self._if_active(inside.run(loop.test, *for_test, *carry)[0])

        return self._repeat(test(self, start), step, test, start, _kept_in_place(loop))

    def cond(self, branches: Sequence[Closed], index: Any, inputs: list[Any]) -> list[Any]:
        """Each branch is a loop of one step or none. XLA's own branch would copy the buffers."""
        origins = _common_origins(branches)
        shapes = [atom.aval for atom in unpack(branches[0])[0].outvars]
        outputs = [
            jnp.zeros(shape.shape, shape.dtype) if i is None else inputs[i]
            for i, shape in zip(origins, shapes, strict=True)
        ]
        # One input that becomes two outputs cannot be written in place for both.
        in_place = [i is not None and origins.count(i) == 1 for i in origins]

        def step(branch: Closed, inside: _Masked, so_far: list[Any]) -> list[Any]:
            latest = {i: x for i, x, kept in zip(origins, so_far, in_place, strict=True) if kept}
            return inside.run(branch, *(latest.get(i, x) for i, x in enumerate(inputs)))

        for number, branch in enumerate(branches):
            taken = self._if_active(jnp.clip(index, 0, len(branches) - 1) == number)
            outputs = self._repeat(
                taken, partial(step, branch), lambda *_: False, outputs, in_place
            )
        return outputs


def in_lockstep(unit: Unit, levels: Sequence[Level], *inputs: Any) -> list[Any]:
    """Run the unit under these `vmap`s, outermost first."""
    unit.announce()
    return _Masked(None).unit(unit, levels, inputs)
