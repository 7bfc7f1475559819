"""Many analyses: chunks of bounded memory, over every core, device and process."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.progress import progress_bar
from .._base.workers import count_cores
from .._compiler.identity import digest_of_program
from .._compiler.kernel import is_eager
from .._program.source import is_source
from .checkpoint import Checkpoint, digest_of
from .program import Member, chunk_program, split

_CHUNK_SECONDS = 0.2
_CHUNK_BYTES = 2**25
# The most members in a row that one worker solves, each starting from the one before. Runs do not
# depend on timing, so a sweep gives the same digits every time.
_RUN = 256
_NOT_TRACED = "`checkpoint` writes a file, so call `sweep` outside `jit`, `vmap` and `grad`."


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
) -> PyTree:
    """`jax.vmap(fn)(values)`, in bounded memory and on all the hardware.

    Whatever does not depend on the member, such as the linearisation of a shared model, runs
    once. On a CPU each search starts from the one before, so an order in which neighbours are
    alike is the fastest. After `jax.distributed.initialize`, every process must make the same
    call; they share the members out, and each returns the whole result.

    Args:
        fn: A function of one member.
        values: A pytree of arrays, with the members along the first axis of each.
        chunk_size: The most members in one call to a device. By default it fits the memory.
        progress: Show a progress bar. By default, on a terminal and in a notebook.
        checkpoint: A file for the finished members. The same call resumes from it. One from
            other values or another function is refused, and left as it is.

    Raises:
        SweepInterrupted: On Ctrl-C, with the finished members.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(values)
    shapes = [np.shape(leaf) for leaf in leaves]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "`values` must hold arrays of one length along their first axis, got shapes "
            f"{shapes[:8]}. Turn a list of numbers into an array with `jnp.array`."
        )
    if chunk_size is not None:
        chunk_size = checks.as_count("chunk_size", chunk_size)
    if checkpoint is not None and not is_eager(values):
        raise TypeError(_NOT_TRACED)
    if checks.is_traced(values) or not shapes[0][0]:
        return jax.vmap(fn)(values)
    # Chunks are cut in NumPy, which cannot hold typed random keys.
    kinds = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves]
    arrays = [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in leaves]

    def flat_fn(*member: Array) -> PyTree:
        pairs = zip(member, kinds, strict=True)
        return fn(
            structure.unflatten(
                x if kind is None else jax.random.wrap_key_data(x, impl=kind) for x, kind in pairs
            )
        )

    closed, outputs = jax.make_jaxpr(flat_fn, return_shape=True)(*(array[0] for array in arrays))
    member, shared = split(closed)
    if checks.is_traced([shared, jnp.zeros(()) + 0]):  # Inside a transformation.
        if checkpoint is not None:
            raise TypeError(_NOT_TRACED)
        return jax.vmap(fn)(values)
    work = _Work(arrays, jax.tree.leaves(outputs))
    if checkpoint is not None:
        work.resume(_open(Path(checkpoint), closed, arrays, outputs))
    rebuild = partial(jax.tree.unflatten, jax.tree.structure(outputs))
    try:
        work.run(member, shared, chunk_size, progress)
    except KeyboardInterrupt:
        done = np.flatnonzero(work.finished)
        raise SweepInterrupted(
            rebuild(jnp.asarray(r[done]) for r in work.results), work.indices[done]
        ) from None
    return rebuild(jnp.asarray(result) for result in work.gathered())


def _open(path: Path, closed: Any, arrays: list[np.ndarray], outputs: PyTree) -> Checkpoint:
    digests = {"values": digest_of(arrays), "function": digest_of_program(closed, is_source)}
    named = {jax.tree_util.keystr(key): leaf for key, leaf in jax.tree.leaves_with_path(outputs)}
    refused = True
    try:
        found, refused = Checkpoint(path, jax.process_index(), digests, named), False
    finally:  # All processes learn of a refusal, before any of them writes or waits.
        if jax.process_count() > 1:
            refused = bool(multihost_utils.process_allgather(np.array(refused)).any())
    if refused:
        raise ValueError(f"Another process refused the checkpoint {path}, and has said why.")
    return found


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class _Work:
    """This process's share of the members. Each worker takes the next run when it is free."""

    def __init__(self, arrays: list[np.ndarray], outputs: list[Any]):
        self.arrays, self.total = arrays, len(arrays[0])
        # Dealt like cards, so that a hard corner of the sweep is shared too.
        self.indices = np.arange(jax.process_index(), self.total, jax.process_count())
        rows = -(-self.total // jax.process_count())
        self.results = [np.zeros((rows, *output.shape), output.dtype) for output in outputs]
        self.finished = np.zeros(len(self.indices), bool)
        self._taken, self._lock, self._stop = 0, threading.Lock(), threading.Event()
        self._missing = np.arange(len(self.indices))
        self._checkpoint: Checkpoint | None = None

    def resume(self, checkpoint: Checkpoint) -> None:
        rows, process = np.divmod(checkpoint.indices, jax.process_count())
        own = process == jax.process_index()
        for result, stored in zip(self.results, checkpoint.results, strict=True):
            result[rows[own]] = stored[own]
        self.finished[rows[own]] = True
        self._missing, self._checkpoint = np.flatnonzero(~self.finished), checkpoint
        if len(self._missing):
            checkpoint.start()

    def run(
        self, member: Member, shared: list[Array], chunk_size: int | None, progress: bool | None
    ) -> None:
        devices = jax.local_devices()
        on_cpu = devices[0].platform == "cpu"
        if on_cpu:
            capacity = min(max(_CHUNK_BYTES // (member.edge_bytes + 1), 1), 256)
        else:
            memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
            capacity = min(max(memory // 2 // member.working_bytes, 1), 1024)
        capacity, program = chunk_size or capacity, chunk_program(member, on_cpu)
        workers = max(count_cores(), len(devices)) if on_cpu else len(devices)
        copies = [jax.device_put(shared, device) for device in devices]
        float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

        blank = member.blank_memories()

        def solve(device: int, memories: list[Array], rows: np.ndarray) -> list[Array]:
            padded = self.indices[np.resize(rows, capacity)]
            with jax.enable_x64(float64):  # The caller's setting may be local to its thread.
                given = memories, [array[padded] for array in self.arrays]
                memories, chunk = jax.device_put(given, devices[device])
                memories, found = program(memories, copies[device], chunk, np.int32(len(rows)))
            for result, leaf in zip(self.results, found, strict=True):
                result[rows] = np.asarray(leaf)[: len(rows)]
            if self._checkpoint is not None:
                self._checkpoint.add(self.indices[rows], [x[rows] for x in self.results])
            self.finished[rows] = True
            return memories

        def serve(worker: int) -> None:
            wanted = 1 if on_cpu else capacity
            while len(run := self._take(_RUN, 2 * workers) if on_cpu else self._take(capacity)):
                memories: Any = blank
                while len(run) and not self._stop.is_set():
                    start, (rows, run) = time.perf_counter(), np.split(run, [wanted])
                    memories = solve(worker % len(devices), memories, rows)
                    if on_cpu:  # Short chunks, so that an interrupt loses little.
                        affordable = len(rows) * _CHUNK_SECONDS / (time.perf_counter() - start)
                        wanted = max(int(min(affordable, 4 * wanted, capacity)), 1)

        pool = ThreadPoolExecutor(workers)
        try:
            with progress_bar(len(self.indices), "sweep", progress) as bar:
                pending = {pool.submit(serve, worker) for worker in range(workers)}
                while pending:
                    done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    bar.update(int(self.finished.sum()) - bar.n)
        finally:
            self._stop.set()
            pool.shutdown(wait=False)

    def _take(self, most: int, shares: int | None = None) -> np.ndarray:
        """The next run of members. With `shares` they shorten near the end, so no worker waits."""
        with self._lock:
            first, left = self._taken, len(self._missing) - self._taken
            length = most if shares is None else min(max(left // shares, 1), most)
            self._taken += 0 if self._stop.is_set() else min(length, left)
            return self._missing[first : self._taken]

    def gathered(self) -> list[np.ndarray]:
        if jax.process_count() == 1:
            return self.results
        stacks = multihost_utils.process_allgather(self.results)
        return [
            stack.swapaxes(0, 1).reshape(len(stack) * stack.shape[1], *stack.shape[2:])[
                : self.total
            ]
            for stack in stacks
        ]
