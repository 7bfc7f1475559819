"""Running many small operations of one kind as one.

A model is mostly scalar products, and each is some dozens of operations on forms. The time to
compile and to run them grows with their number, far more than with their size. So those of a kind
that do not depend on each other are laid end to end, and enclosed together. A kind waits as long as
it can: the one to go next is that with the longest chain of work behind it.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.native import once
from .._program.code import Op
from .curves import PERIODIC, TURNS
from .forms import Arithmetic, Form, spread_out
from .rules import LINEAR, apply_rule

_PRODUCTS = ("mul", "square")
_ENTRYWISE = {*TURNS, *PERIODIC, *"div max min abs sign select_n gt ge lt le eq ne and or".split()}


def _is_product(op: Op) -> bool:
    return op.name in _PRODUCTS or (op.name == "integer_pow" and op.params["y"] == 2)


def kind_of(ar: Arithmetic, op: Op, inputs: list[Any], dtypes: list[Any]) -> Hashable | None:
    """Operations of equal kinds can run as one. `None` is for one that is cheap, or runs alone."""
    levels = tuple(ar.is_timed(x) if isinstance(x, Form) else None for x in inputs)
    if any(dtype not in (np.float64, np.bool_) for dtype in dtypes) or set(levels) == {None}:
        return None
    if _is_product(op) and dtypes[0] == np.float64:
        return None if None in levels else ("product", levels[0], levels[-1])
    is_scaling = op.name in ("div", "select_n") and levels[op.name == "div"] is None
    if op.name not in _ENTRYWISE or is_scaling or len(set(op.inputs)) < len(op.inputs):
        return None
    return op.name, str(op.params), levels, tuple(dtypes)


def in_batches(
    ops: Sequence[Op], needs: Callable[[Op], set[int]], kind: Callable[[Op], Hashable | None]
) -> Iterator[list[Op]]:
    """Each batch is to be run before the next is asked for. `needs` are what an operation reads."""
    maker = {variable: i for i, op in enumerate(ops) for variable in op.outputs}
    waits_for = [{maker[x] for x in needs(op) if x in maker} for op in ops]
    users, chain = defaultdict(list), [0] * len(ops)
    for i in reversed(range(len(ops))):
        chain[i] += ops[i].name not in (*LINEAR, "add", "add_any", "sub", "neg")
        for j in waits_for[i]:
            users[j].append(i)
            chain[j] = max(chain[j], chain[i])
    ready = [i for i, own in enumerate(waits_for) if not own][::-1]
    waiting: dict[Hashable, list[int]] = defaultdict(list)
    while ready or waiting:
        if not ready:
            batch = waiting.pop(max(waiting, key=lambda x: max(chain[i] for i in waiting[x])))
        elif (own := kind(ops[ready[-1]])) is not None:
            waiting[own].append(ready.pop())
            continue
        else:
            batch = [ready.pop()]
        yield [ops[i] for i in batch]
        for i in batch:
            for user in users[i]:
                waits_for[user].remove(i)
                ready += [] if waits_for[user] else [user]


def run_together(
    ar: Arithmetic, ops: list[Op], inputs: list[list[Any]], dtypes: list[Any]
) -> list[Form]:
    is_product = _is_product(ops[0])
    inputs = [spread_out(own[0], own[-1]) if is_product else spread_out(*own) for own in inputs]
    shapes = [own[0].shape for own in inputs]
    counts = [int(np.prod(shape)) for shape in shapes]

    def in_a_row(*values: Any) -> Any:
        if not any(isinstance(x, Form) for x in values):
            return jnp.concatenate([x.ravel() for x in values])
        return jax.tree.map(
            lambda *x: jnp.concatenate([y.reshape(-1, y.shape[-1]) for y in x]), *ar.alike(values)
        )

    rows = [once(x) if isinstance(x, Form) else x for x in map(in_a_row, *inputs)]
    ar.site = np.repeat([op.outputs[0] for op in ops], counts)
    if is_product:
        found = ar.square(
            rows[0], rows[1], np.repeat([len(set(op.inputs)) == 1 for op in ops], counts)
        )
    else:
        found = apply_rule(ar, ops[0], rows, dtypes)

    def part(end: int, count: int, shape: tuple[int, ...], x: Any) -> Any:
        return x[end - count : end].reshape(*shape, x.shape[-1])

    places = zip(np.cumsum(counts).tolist(), counts, shapes, strict=True)
    return [jax.tree.map(partial(part, *place), found) for place in places]
