"""What each variable of a program depends on, and so which of its operations are switches.

Two sets are carried forward through the program, and around each loop until they settle: the inputs
that a variable *depends* on in any way, and those that *move* it continuously. An operation that is
not smooth is a switch only if something moves its operand. It belongs to the group TIME if it
depends on the time alone, and its times can then be found before any integration. Otherwise it
belongs to STATE. An operation that the state moves, and that is neither a switch nor on the list in
`smooth`, is *unlisted*: its derivative is used, but only after a probe has confirmed it.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .code import STATE, TIME, Body, Code, Op, reads, sources_of, walk
from .smooth import KINKS, SINGULAR, SMOOTH
from .switches import HIDDEN, REWRITES, Guard

# Nothing moves the result of these continuously.
_STEPWISE = ("floor", "ceil", "round", "sign")
# A further bit, for a variable that a `while_loop` computed from the time or the state.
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
        unlisted: The operations that are not known to be smooth, and have no guards either.
        false_constants: Each `stop_gradient` on a value that the time or the state moves. The bound
            is about the function, and not about its declared derivative, so these are run as the
            identity.
    """

    def __init__(self, code: Code):
        self._code = code
        # What moves a variable smoothly, and what it depends on in any way.
        self._smooth = dict(zip(code.body.inputs, code.roles, strict=True))
        self._any = dict(self._smooth)
        self.group: dict[int, int] = {}
        self.lookups: dict[tuple[int, ...], None] = {}
        self.false_constants: set[int] = set()
        self.unlisted: set[int] = set()
        self._visit(code.body, 0)
        self.width: dict[int, dict[int, int]] = {TIME: {}, STATE: {}}
        self.ops = self.sites(code)
        self._keys = [op.outputs[0] for op in self.ops]

        self.site = {group: self._count(code.body, group) for group in (TIME, STATE)}
        checks.require_within("switches", sum(map(len, self.site.values())), checks.MAX_SWITCHES)

    def sites(self, code: Code) -> list[Op]:
        """The switches and the unlisted operations of `code`, which has its own source lines."""
        return [op for op in walk(code.body) if op.outputs and self._is_site(op)]

    @property
    def of_state(self) -> list[Op]:
        """Those of `sites` that the state reaches."""
        return [op for op in self.ops if self.group.get(op.outputs[0]) != TIME]

    @property
    def is_smooth(self) -> bool:
        """Whether it is smooth by list, wherever it keeps clear of the singular points."""
        return all(op.name in SINGULAR for op in self.of_state)

    @property
    def may_jump(self) -> bool:
        """Whether an output can jump with the state, other than at the cut of an angle."""
        return any(op.name not in KINKS | SINGULAR for op in self.of_state)

    @property
    def iterates(self) -> bool:
        """Whether the state reaches a loop or a callback, which may stop at a tolerance."""
        unread = (op for op in self.ops if op.outputs[0] in self.unlisted)
        inside = (op for one in unread for op in walk(Body((), (one,), ())))
        return any(op.name == "while" or "callback" in op.name for op in inside)

    @property
    def rounding(self) -> float:
        """That of the coarsest floats that the state moves."""
        kinds = {self._code.shapes[x].dtype for x, role in self._smooth.items() if role & STATE}
        return max((float(jnp.finfo(kind).eps) for kind in kinds), default=0.0)

    def has_singular_points(self, output: int) -> bool:
        """Whether the state reaches this output through one of `SINGULAR`."""
        body = self._code.body
        needed = sources_of(body, body.outputs[output])
        ops = tuple(op for op in body.ops if needed.intersection(op.outputs))
        inside = (op for op in walk(body._replace(ops=ops)) if op.name in SINGULAR)
        return any(self.moves(op.outputs[0]) & STATE for op in inside)

    def depends(self, variable: int) -> int:
        return self._any.get(variable, 0)

    def moves(self, variable: int) -> int:
        return self._smooth.get(variable, 0)

    def _is_site(self, op: Op) -> bool:
        is_switch = op.outputs[0] in self.group and (not op.bodies or op.name == "while")
        return is_switch or op.outputs[0] in self.unlisted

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
                self._flow([reads(op)] * len(op.outputs), op.outputs)
                self._classify(op, context)
            if op.name in ("scan", "cond", "rule") and op.outputs:
                inside = op.bodies[:1] if op.name == "rule" else op.bodies
                if any(x.outputs and x.outputs[0] in self.group for b in inside for x in b.ops):
                    self.group[op.outputs[0]] = 0
            if self._is_unlisted(op):
                self.unlisted.add(op.outputs[0])

    def _is_unlisted(self, op: Op) -> bool:
        if not op.outputs or op.name in ("scan", "cond"):
            return False
        if not _union(self._smooth, reads(op)) & STATE:
            return False
        key = op.outputs[0]
        if op.name == "rule":  # With switches under it, the rule is not used.
            return key not in self.group and op.params["name"] not in _SMOOTH_RULES
        variables = (*op.inputs, *op.outputs)
        if any(jnp.issubdtype(self._code.shapes[x].dtype, jnp.complexfloating) for x in variables):
            return True
        return not (op.name in SMOOTH or op.name in REWRITES or key in self.false_constants)

    def _visit_loop(self, op: Op, context: int) -> None:
        body, carried = op.bodies[-1], op.params.get("carried", len(op.inputs))
        self._flow(zip(op.inputs), body.inputs)
        changed = True
        while changed:
            if op.name == "while":
                self._flow(zip(body.inputs), op.bodies[0].inputs)
                self._visit(op.bodies[0], context)
                context |= self.depends(op.bodies[0].outputs[0])
                context |= _FROM_WHILE if _union(self._any, reads(op)) else 0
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
        if op.name == "stop_gradient" and moves and not depends & _FROM_WHILE:
            self.false_constants.add(key)
        if not moves or not jnp.issubdtype(shapes[operands[0]].dtype, jnp.floating):
            return
        if op.name == "trajrob_interval":
            constant = all(
                x in self._code.arrays or x in self._code.literals for x in op.inputs[:3]
            )
            if constant and operands[0] == self._code.body.inputs[0] and moves == TIME:
                self.lookups[op.inputs[:3]] = None
                return
        harmless = (
            # A cubic table has no kinks. In time, its knots still keep a step from missing a
            # sample.
            (op.params.get("smooth") and (depends & STATE or depends & _FROM_WHILE))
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
