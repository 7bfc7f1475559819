"""Many analyses: chunks of bounded memory, over every core, device and process."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.progress import progress_bar
from .._base.workers import current_platform
from .._compat.jax_internals import Closed, make_program
from .._compiler import capacity
from .._compiler.kernel import is_eager
from .._compiler.members import LOCKSTEP
from .._compiler.series import as_a_member
from .checkpoint import Checkpoint, header_of
from .processes import from_every_process, own_members
from .program import split
from .recheck import still_agrees
from .schedule import Job, solve_in_batches, solve_in_turn

# The intervals that a batch tries for each member's mesh, before the full capacity. The first
# holds the arm. Each one that some member outgrows costs a further compilation.
_RATIONS = (512, 4096)


# A chunk is padded to its size, so a larger one would only run out of memory.
_LARGEST_CHUNK = 2**24


class SweepInterrupted(KeyboardInterrupt):
    """Raised by `sweep` on Ctrl-C, with the members that had finished.

    Attributes:
        indices: The positions in `values` of those members.
        results: Their results, stacked in that order.
    """

    def __init__(self, results: PyTree, indices: np.ndarray):
        super().__init__(
            f"{len(indices)} members of the sweep had finished. Catch `SweepInterrupted`, or in "
            "a notebook read `sys.last_value`, for their `.results` and `.indices`."
        )
        self.results, self.indices = results, indices


def sweep(
    fn: Callable[[PyTree], PyTree],
    values: PyTree,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batched: bool | None = None,
) -> PyTree:
    """`jax.vmap(fn)(values)`, in bounded memory and on all the hardware.

    Whatever does not depend on the member, such as the linearisation of a shared model, runs
    once. After `jax.distributed.initialize`, every process must make the same call; they share
    the members out, and each returns the whole result.

    Args:
        fn: A function of one member.
        values: A pytree of arrays, with the members along the first axis of each.
        chunk_size: The most members in one call to a device. By default it fits the memory.
        progress: Show a progress bar. By default, on a terminal and in a notebook.
        checkpoint: A file for the finished members. The same call resumes from it. One from
            other values or another function is refused, and left as it is.
        batched: With `True`, the members of a chunk step side by side under a real `vmap`. With
            `False` they are solved in turn, and share what they find, whatever their order. By
            default they run in turn on a CPU, and side by side on any other device.

    Raises:
        SweepInterrupted: On Ctrl-C, with the finished members.
    """
    total = _count_members(values)
    if chunk_size is not None:
        chunk_size = checks.as_count("chunk_size", chunk_size)
        checks.require_within("members in `chunk_size`", chunk_size, _LARGEST_CHUNK)
    if batched is None:
        batched = current_platform() != "cpu"
    if not isinstance(batched, bool | np.bool_):
        raise TypeError(f"`batched` must be True, False or None, got {batched!r}.")
    if total and is_eager(values):
        traced = _Traced(fn, values)
        if not checks.is_traced(traced.closed.consts):
            return _run(traced, chunk_size, progress, checkpoint, batched)
    if total and checkpoint is not None:
        raise TypeError(
            "`checkpoint` writes a file, so call `sweep` outside `jit`, `vmap` and `grad`."
        )
    # Inside a transformation the sweep must be one program.
    if batched or current_platform() == "cpu":
        return jax.vmap(fn, axis_name=LOCKSTEP if batched else None)(values)
    return jax.lax.map(fn, values)


def _count_members(values: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(values)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "`values` must hold arrays of one length along their first axis, got shapes "
            f"{shapes[:8]}. Turn a list of numbers into an array with `jnp.array`."
        )
    return shapes[0][0]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class _Traced:
    """The user's function on the flat arrays of one member.

    Attributes:
        values: The leaves of `values` in NumPy, with random keys as their raw data.
        closed: The function's jaxpr.
        outputs: The shapes of what it returns.
    """

    def __init__(self, fn: Callable[[PyTree], PyTree], values: PyTree):
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(values)
        self._fn = fn
        self._key_kinds = [jax.random.key_impl(x) if _is_key(x) else None for x in leaves]
        self.values = [np.asarray(jax.random.key_data(x) if _is_key(x) else x) for x in leaves]
        self.closed, self.outputs = self._trace(self._in_a_series)

    def _call(self, *member: Array) -> PyTree:
        pairs = zip(member, self._key_kinds, strict=True)
        leaves = [
            x if kind is None else jax.random.wrap_key_data(x, impl=kind) for x, kind in pairs
        ]
        return self._fn(self._structure.unflatten(leaves))

    def _in_a_series(self, *member: Array) -> PyTree:
        with as_a_member():
            return self._call(*member)

    def side_by_side(self) -> Closed:
        """A version that keeps no record for later members."""
        return self._trace(self._call)[0]

    def _trace(self, fn: Callable[..., PyTree]) -> tuple[Closed, PyTree]:
        return make_program(fn, *(leaf[0] for leaf in self.values))

    def with_rations(self) -> Iterator[Closed]:
        """Versions with less room, least first. Each also returns whether that ran out."""

        def call(intervals: int, *member: Array) -> tuple[PyTree, Array | None]:
            with capacity.rationed(intervals) as ration:
                results = self._call(*member)
            return results, jnp.stack(ration.exhausted).any() if ration.exhausted else None

        for intervals in _RATIONS:
            closed, (outputs, exhausted) = self._trace(partial(call, intervals))
            # A result that holds the mesh itself must have the shape that `vmap` would give it.
            if exhausted is None or jax.tree.leaves(outputs) != jax.tree.leaves(self.outputs):
                return
            yield closed


class _Results:
    """This process's share of the members. Row r is member r·(processes) + (this process)."""

    def __init__(self, total: int, outputs: PyTree):
        self._total, self._indices = total, own_members(total)
        self._tree: Any
        leaves, self._tree = jax.tree.flatten(outputs)
        # As many rows in every process, so that they can be stacked.
        rows = -(-total // jax.process_count())
        self._columns = [np.zeros((rows, *leaf.shape), leaf.dtype) for leaf in leaves]
        self.finished = np.zeros(len(self._indices), bool)
        self._checkpoint: Checkpoint | None = None

    @property
    def missing(self) -> np.ndarray:
        return self._indices[~self.finished]

    def resume(self, checkpoint: Checkpoint) -> None:
        own = np.isin(checkpoint.indices, self._indices)
        self.add(checkpoint.indices[own], [leaf[own] for leaf in checkpoint.results])
        self._checkpoint = checkpoint
        if len(self.missing):
            checkpoint.start()

    def add(self, indices: np.ndarray, results: list[np.ndarray]) -> None:
        rows = indices // jax.process_count()
        for column, leaf in zip(self._columns, results, strict=True):
            column[rows] = leaf
        if self._checkpoint is not None:
            self._checkpoint.add(indices, results)
        self.finished[rows] = True

    def add_unless_exhausted(self, indices: np.ndarray, results: list[np.ndarray]) -> None:
        *leaves, exhausted = results
        self.add(indices[~exhausted], [leaf[~exhausted] for leaf in leaves])

    def interrupted(self) -> SweepInterrupted:
        rows = np.flatnonzero(self.finished)
        results = self._tree.unflatten(jnp.asarray(column[rows]) for column in self._columns)
        return SweepInterrupted(results, self._indices[rows])

    def gathered(self) -> PyTree:
        def interleaved(stack: np.ndarray) -> Array:
            processes, rows, *shape = stack.shape
            return jnp.asarray(
                stack.swapaxes(0, 1).reshape(rows * processes, *shape)[: self._total]
            )

        return self._tree.unflatten(map(interleaved, from_every_process(self._columns)))


def _run(
    traced: _Traced, chunk_size: int | None, progress: bool | None, path: Any, batched: bool
) -> PyTree:
    results = _Results(len(traced.values[0]), traced.outputs)
    job = Job(*split(traced.closed), traced.values, results.add)
    if path is not None:
        results.resume(_open(Path(path), traced, job))
    try:
        with progress_bar(len(results.finished), "sweep", progress) as bar:
            job = job._replace(tick=lambda: bar.update(int(results.finished.sum()) - bar.n))
            if batched:
                _solve_side_by_side(traced, job, results, chunk_size)
            else:
                solve_in_turn(job, results.missing, chunk_size)
        return results.gathered()
    except KeyboardInterrupt:
        raise results.interrupted() from None


def _solve_side_by_side(
    traced: _Traced, job: Job, results: _Results, chunk_size: int | None
) -> None:
    """With the least room first. A member that runs out of it is solved again with more."""
    versions = traced.with_rations()
    while len(results.missing) and (closed := next(versions, None)) is not None:
        rationed = Job(*split(closed), job.values, results.add_unless_exhausted, job.tick)
        solve_in_batches(rationed, results.missing, chunk_size)
    if len(results.missing):
        whole = Job(*split(traced.side_by_side()), job.values, job.deliver, job.tick)
        solve_in_batches(whole, results.missing, chunk_size)


def _open(path: Path, traced: _Traced, job: Job) -> Checkpoint:
    leaves, tree = jax.tree.flatten(traced.outputs)
    header = header_of(traced.closed, traced.values, traced.outputs)
    opened = None
    try:
        opened = Checkpoint(path, header, leaves, partial(still_agrees, job, tree))
    finally:  # All processes learn of a refusal, before any of them writes or waits.
        refused = from_every_process(np.array(opened is None)).any()
    if refused:
        raise ValueError(f"Another process refused the checkpoint {path}, and has said why.")
    return opened
