"""Which operation, acting on which state, has cost a proof the most.

Each step names the symbol that widened a state by the largest share. One culprit is kept over the
march, by a weighted majority vote (Boyer and Moore): one that costs more than all others wins.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Index, Matrix, Scalar, Vector
from .._enclosure.rules import LINEAR
from .._model.traced import TracedModel
from .._numerics.dense import pick, select
from .._program.code import Code, walk
from .._program.source import decode, encode, line_of


class Blame(NamedTuple):
    # 0 for the dynamics, and then each event's update; and the first output of the operation.
    program: Index
    site: Index
    state: Index
    cost: Scalar

    @classmethod
    def none(cls) -> "Blame":
        nobody = jnp.full((), -1, int)
        return cls(nobody, nobody, nobody, jnp.zeros(()))

    @classmethod
    def of(cls, program: int, sites: Array, sizes: Vector, costs: Matrix) -> "Blame":
        """`costs` are by state and by symbol. The first symbol without a size outweighs all."""
        if not costs.size:
            return cls.none()
        is_lost, is_finite = ~jnp.isfinite(sizes), jnp.isfinite(costs)
        spoilt = ~is_finite.all(1)
        costs = jnp.where(is_finite & (sites >= 0), costs, 0.0)
        fails = is_lost.any() & spoilt.any()
        symbol = jnp.where(fails, is_lost.argmax(), costs.max(0).argmax())
        state = jnp.where(fails, spoilt.argmax(), costs.max(1).argmax())
        cost = jnp.where(fails, np.inf, costs.max())
        return cls(jnp.full((), program, int), pick(sites, symbol), state, cost)

    def after(self, other: "Blame") -> "Blame":
        is_same = (self.program == other.program) & (self.site == other.site)
        cost = jnp.where(is_same, self.cost + other.cost, jnp.abs(self.cost - other.cost))
        return select(other.cost > self.cost, other, self)._replace(cost=cost)


class Culprits(NamedTuple):
    """The text for a `Blame`. It travels as arrays, so that it never keys a compilation."""

    # For each operation that may be blamed: its program and its site, and its name with its line.
    keys: Any
    operations: Any
    states: Any

    @classmethod
    def of(cls, model: TracedModel, states: Sequence[str]) -> "Culprits":
        programs = [model.flow, *(event.update for event in model.events)]
        sites, lines = zip(*(_operations(program.code) for program in programs), strict=True)
        keys = [(i, site) for i, own in enumerate(sites) for site in own]
        others = [""] * (model.sizes.x - len(states))
        return cls(
            np.array(keys, int).reshape(-1, 2), np.concatenate(lines), encode([*states, *others])
        )

    def named(self, blame: Blame) -> Array:
        """The operation and the state, each of which may be blank."""
        is_culprit = (self.keys == jnp.stack([blame.program, blame.site])).all(1) & (blame.cost > 0)
        is_state = np.arange(len(self.states)) == blame.state
        pairs = (is_culprit, self.operations), (is_state, self.states)
        return jnp.stack(
            [jnp.where(x[:, None], text, 0).sum(0, dtype=np.uint8) for x, text in pairs]
        )


def _operations(code: Code) -> tuple[list[int], np.ndarray]:
    """Kept on the code itself, since equal code may come from other lines."""
    if "_operations" not in vars(code):
        ops = [
            op for op in walk(code.body) if op.outputs and op.name not in (*LINEAR, "add", "sub")
        ]
        names = [op.part_of.lstrip("_") or op.params.get("name") or op.name for op in ops]
        lines = [line_of(op.tracebacks) for op in ops]
        texts = [
            f"`{x}` at {line}" if line else f"`{x}`" for x, line in zip(names, lines, strict=True)
        ]
        vars(code)["_operations"] = [op.outputs[0] for op in ops], encode(texts)
    return vars(code)["_operations"]


def sentence_on(named: Any) -> list[str]:
    """One, or none."""
    operation, state = map(decode, np.asarray(named))
    where = f", and widens {state}" if state else ""
    return [f"The remainder that cost most comes from {operation}{where}."] if operation else []
