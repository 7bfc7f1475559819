"""What each variable of a program depends on, and so which of its operations are switches.

Two sets are carried forward through the program, and around each loop until they settle: the inputs
that a variable *depends* on in any way, and those that *move* it continuously. An operation that is
not smooth is a switch only if something moves its operand. It belongs to the group TIME if it
depends on the time alone, and its times can then be found before any integration. Otherwise it
belongs to STATE.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .code import STATE, TIME, Body, Code, Op, walk
from .switches import HIDDEN, REWRITES, Guard

# Nothing moves the result of these continuously.
_STEPWISE = ("floor", "ceil", "round", "sign")
# A further bit beside TIME and STATE, for a variable that was computed in a `while_loop`.
_FROM_WHILE = 4
# These are smooth, though written with kinks.
_SMOOTH_RULES = ("logaddexp", "logaddexp2")
# A custom derivative with more switches than this under it belongs to an iterative solver.
_MOST_SWITCHES_IN_A_RULE = 12


class Survey:
    """The switches of some code. An operation is known by its first output.

    Attributes:
        group: TIME or STATE for each switch, and 0 for an operation that only has switches inside.
        width: For each group, the number of modes that each such operation has.
        site: For each mode of a group, the number of its operation among `sites`.
        lookups: The interpolants that are read at the time itself, as their three arrays.
        lying: Each `stop_gradient` on a value that the state moves. The bound is about the
            function, and not about its declared derivative, so these are run as the identity.
    """

    def __init__(self, code: Code):
        self._code = code
        # What moves a variable smoothly, and what it depends on in any way.
        self._smooth = dict(zip(code.body.inputs, code.roles, strict=True))
        self._any = dict(self._smooth)
        self.group: dict[int, int] = {}
        self.lookups: dict[tuple[int, ...], None] = {}
        self.false_constants: set[int] = set()
        self._visit(code.body, 0)
        self.width: dict[int, dict[int, int]] = {TIME: {}, STATE: {}}
        self._keys = [op.outputs[0] for op in walk(code.body) if op.outputs and self._is_site(op)]

        self.site = {group: self._count(code.body, group) for group in (TIME, STATE)}
        checks.require_within("switches", sum(map(len, self.site.values())), checks.MAX_SWITCHES)

    def sites(self, code: Code) -> list[Op]:
        """The switches of `code`, which has its own source lines though it equals this code."""
        return [op for op in walk(code.body) if op.outputs and self._is_site(op)]

    def depends(self, variable: int) -> int:
        return self._any.get(variable, 0)

    def moves(self, variable: int) -> int:
        return self._smooth.get(variable, 0)

    def _is_site(self, op: Op) -> bool:
        return op.outputs[0] in self.group and (not op.bodies or op.name == "while")

    def _flow(self, sources: Any, targets: Any, context: int = 0) -> bool:
        """Let each target depend on its sources too. Whether that changed anything."""
        changed = False
        for source, target in zip(sources, targets, strict=True):
            before = self.moves(target), self.depends(target)
            inexact = jnp.issubdtype(self._code.shapes[target].dtype, jnp.inexact)
            self._smooth[target] = before[0] | (_union(self._smooth, source) if inexact else 0)
            self._any[target] = before[1] | _union(self._any, source) | context
            changed |= before != (self._smooth[target], self._any[target])
        return changed

    def _visit(self, body: Body, context: int) -> None:
        """`context` is what decides whether the body runs at all."""
        for op in body.ops:
            if op.name in ("scan", "while"):
                self._visit_loop(op, context)
            elif op.name == "cond":
                inner = context | self.depends(op.inputs[0])
                for branch in op.bodies:
                    self._visit(branch, inner)
                    self._flow(zip(branch.outputs), op.outputs, inner)
            elif op.name == "rule" and self._is_readable(op):
                self._visit(op.bodies[0], context)
                self._flow(zip(op.bodies[0].outputs), op.outputs)
            elif op.name == "trajrob_looked_up":
                self._flow([op.inputs[:1]], op.outputs)
            elif op.outputs:
                self._flow([op.inputs] * len(op.outputs), op.outputs)
                self._classify(op, context)
            if op.name in ("scan", "cond", "rule") and op.outputs:
                inside = op.bodies[:1] if op.name == "rule" else op.bodies
                if any(x.outputs and x.outputs[0] in self.group for b in inside for x in b.ops):
                    self.group[op.outputs[0]] = 0

    def _visit_loop(self, op: Op, context: int) -> None:
        body, carried = op.bodies[-1], op.params.get("carried", len(op.inputs))
        self._flow(zip(op.inputs), body.inputs)
        changed = True
        while changed:
            if op.name == "while":
                self._flow(zip(body.inputs), op.bodies[0].inputs)
                self._visit(op.bodies[0], context)
                context |= self.depends(op.bodies[0].outputs[0]) | _FROM_WHILE
            self._visit(body, context)
            # In a `while_loop`, what decides the number of passes reaches the whole carry.
            from_test = context if context & _FROM_WHILE else 0
            changed = self._flow(zip(body.outputs[:carried]), body.inputs[:carried], from_test)
        self._flow(zip(body.inputs[:carried] + body.outputs[carried:]), op.outputs)
        if op.name == "while":
            # Its switches come an unknown number of times, so they count as one hidden switch.
            inside = [x for b in op.bodies for x in walk(b) if x.outputs]
            groups = [self.group.pop(x.outputs[0], 0) for x in inside]
            if STATE in groups:
                self.group[op.outputs[0]] = STATE

    def _is_readable(self, op: Op) -> bool:
        """Whether the switches under a custom derivative count. A solver's do not."""
        names = [inner.name for inner in walk(op.bodies[0])]
        switches = sum(name in REWRITES and name != "convert_element_type" for name in names)
        opaque = any(name in ("scan", "while") or "callback" in name for name in names)
        smooth = op.params["name"] in _SMOOTH_RULES
        return not (opaque or smooth) and switches <= _MOST_SWITCHES_IN_A_RULE

    def _classify(self, op: Op, context: int) -> None:
        """Note whether a plain operation is a switch, a lookup at the time, or a false constant."""
        key, shapes = op.outputs[0], self._code.shapes
        if op.name in _STEPWISE:
            self._smooth[key] = 0
        operands = op.inputs[-1:] if op.name == "trajrob_interval" else op.inputs
        operands = op.inputs[:1] if op.name == "sort" else operands
        moves, depends = _union(self._smooth, operands), _union(self._any, op.inputs) | context
        if op.name == "stop_gradient" and moves & STATE and not depends & _FROM_WHILE:
            self.false_constants.add(key)
        if not moves or not jnp.issubdtype(shapes[operands[0]].dtype, jnp.floating):
            return
        if op.name == "trajrob_interval":
            constant = all(
                x in self._code.arrays or x in self._code.literals for x in op.inputs[:3]
            )
            if constant and operands[0] == self._code.body.inputs[0]:
                self.lookups[op.inputs[:3]] = None
                return
        harmless = (
            op.params.get("smooth")
            or (
                op.name == "convert_element_type" and jnp.issubdtype(shapes[key].dtype, jnp.inexact)
            )
            or (op.name in ("sqrt", *HIDDEN) and not moves & STATE)
            or (len(op.inputs) == 2 and op.inputs[0] == op.inputs[1])
            or not all(shapes[x].size for x in operands)
        )
        if (op.name in REWRITES or op.name in HIDDEN) and not harmless:
            self.group[key] = STATE if depends & STATE else TIME

    def _count(self, body: Body, group: int) -> np.ndarray:
        """The site of each mode of the group in this body, in order. It also fills `width`."""
        sites = [np.zeros(0, int)]
        for op in body.ops:
            key = op.outputs[0] if op.outputs else -1
            if self.group.get(key) == group:
                own = np.full(self._modes_of(op), self._keys.index(key))
            elif self.group.get(key) == 0:
                inside = op.bodies[:1] if op.name == "rule" else op.bodies
                own = np.concatenate([self._count(inner, group) for inner in inside])
                own = np.tile(own, op.params.get("length", 1))
            else:
                continue
            self.width[group][key] = len(own)
            sites.append(own)
        return np.concatenate(sites)

    def _modes_of(self, op: Op) -> int:
        """How many guards the operation's rewriting asks about."""
        sizes = []

        def decide(guard: Guard) -> Any:
            sizes.append(guard.free_mode.size)
            return guard.free_mode

        if op.name not in REWRITES:
            return 1
        shapes = [self._code.shapes[variable] for variable in op.inputs]
        jax.eval_shape(lambda *x: REWRITES[op.name](decide, *x, **op.params), *shapes)
        return sum(sizes)


def _union(masks: dict[int, int], variables: Any) -> int:
    total = 0
    for variable in variables:
        total |= masks.get(variable, 0)
    return total


survey = lru_cache(maxsize=256)(Survey)
