"""Dealing members out to the cores and devices of one process, in turn or in batches."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.workers import Workers, count_cores, usable_devices
from .order import cells_of, coarse_to_fine, positions_of
from .program import Arrays, Member, batched_program, in_turn_program

# A run is cut into calls of about this long and at most this large, so an interrupt loses little.
_CALL_SECONDS, _CALL_BYTES, _CALL_MEMBERS = 0.2, 2**25, 256
# How often the main thread wakes, to move the progress bar and to hear Ctrl-C.
_POLL_SECONDS = 0.1
# The most members in a batch. On a CPU a larger one leaves the cache, and was no faster.
_LARGEST_CPU_BATCH = 32
_LARGEST_BATCH = 1024
# The memory for one batch on a CPU, where each core has one; and on a device that does not say.
_BATCH_BYTES = 2**28


class Job(NamedTuple):
    """A program for one member, and the members."""

    member: Member
    shared: Arrays
    # The leaves of `values`, with the members along the first axis.
    values: list[np.ndarray]
    # Takes some indices into those, and the leaves of their results. Any thread may call it.
    deliver: Callable[[np.ndarray, list[np.ndarray]], None]
    # Called now and then by the main thread.
    tick: Callable[[], None] = lambda: None

    def chunk(self, indices: np.ndarray, size: int) -> list[np.ndarray]:
        """Their values, repeated up to the size that was compiled."""
        return [leaf[np.resize(indices, size)] for leaf in self.values]

    def finish(self, indices: np.ndarray, results: Arrays) -> None:
        self.deliver(indices, [np.asarray(leaf)[: len(indices)] for leaf in results])


def _seats() -> list[Any]:
    """The device of each worker. On a CPU there is a worker for each core."""
    devices = usable_devices()
    count = max(count_cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    return [devices[i % len(devices)] for i in range(count)]


def _serve(job: Job, tasks: Sequence[np.ndarray], solve: Callable[..., None]) -> None:
    """Each worker takes the next task when it is free, as `solve(pool, device, shared, task)`."""
    waiting, seats = deque(tasks), _seats()[: len(tasks)]
    copies = {device: jax.device_put(job.shared, device) for device in set(seats)}

    def take() -> np.ndarray | None:
        with suppress(IndexError):
            return waiting.popleft()
        return None

    def work(device: Any) -> None:
        while (task := take()) is not None:
            pool.stop_if_asked()
            solve(pool, device, copies[device], task)

    with Workers(len(seats)) as pool:
        pending = {pool.submit(work, device) for device in seats}
        while pending:
            done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            job.tick()


def solve_in_turn(job: Job, indices: np.ndarray, chunk_size: int | None = None) -> None:
    """In cells of neighbours, within each of which the searches share what they find."""
    positions = positions_of(job.values if job.member.searches else [np.arange(len(job.values[0]))])
    order = partial(coarse_to_fine, positions) if job.member.searches else np.asarray
    solve_runs(job, cells_of(positions, indices, len(_seats())), chunk_size, order)


def solve_runs(
    job: Job,
    runs: Sequence[np.ndarray],
    chunk_size: int | None = None,
    order: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """Each in that order, and from a blank memory."""
    fitting = max(_CALL_BYTES // (job.member.edge_bytes + 1), 1)
    size = min(chunk_size or fitting, _CALL_MEMBERS)

    def solve(pool: Workers, device: Any, shared: Arrays, run: np.ndarray) -> None:
        program = in_turn_program(job.member, device.platform)
        memories, count, run = job.member.blank_memories(), 1, order(run)
        while len(run):
            pool.stop_if_asked()
            start = time.perf_counter()
            indices, run = np.split(run, [count])
            memories, chunk = jax.device_put((memories, job.chunk(indices, size)), device)
            memories, results = program(memories, shared, chunk, np.int32(len(indices)))
            job.finish(indices, results)
            affordable = len(indices) * _CALL_SECONDS / (time.perf_counter() - start)
            # It grows by steps, in case the first members were unusually easy.
            count = max(int(min(affordable, 4 * count, size)), 1)

    _serve(job, runs, solve)


def _memory_for_a_batch(device: Any) -> int:
    """Half of an accelerator's, which leaves the rest to the caller."""
    limit = None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
    return limit // 2 if limit else _BATCH_BYTES


def _fitting_size(job: Job, size: int, device: Any) -> int:
    """Halve the batch until it fits. XLA says what it needs, the solvers' buffers included."""
    program = batched_program(job.member, device.platform)
    while size > 1:
        given = jax.device_put((job.shared, job.chunk(np.zeros(1, int), size)), device)
        needs = program.lower(*given).compile().memory_analysis()
        needed = 0 if needs is None else needs.temp_size_in_bytes + needs.output_size_in_bytes
        excess = needed / _memory_for_a_batch(device)
        if excess <= 1:
            break
        size = max(size >> int(np.ceil(np.log2(excess))), 1)
    return size


def solve_in_batches(job: Job, indices: np.ndarray, chunk_size: int | None = None) -> None:
    """Every worker gets an equal share, in batches whose members step side by side."""
    seats = _seats()
    largest = chunk_size or (_LARGEST_CPU_BATCH if seats[0].platform == "cpu" else _LARGEST_BATCH)
    share = -(-len(indices) // len(seats))
    # A power of two, so that sweeps of like lengths share a compilation.
    size = _fitting_size(job, min(1 << (share - 1).bit_length(), largest), seats[0])
    batches = min(len(seats) * -(-share // size), len(indices))

    def solve(_: Workers, device: Any, shared: Arrays, batch: np.ndarray) -> None:
        chunk = jax.device_put(job.chunk(batch, size), device)
        job.finish(batch, batched_program(job.member, device.platform)(shared, chunk))

    _serve(job, np.array_split(indices, batches), solve)
