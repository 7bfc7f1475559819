"""Threads for compiled work, which runs without Python's lock."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    def __init__(self) -> None:
        self._pool, self._closed = ThreadPoolExecutor(count_cores()), threading.Event()

    def submit(self, fn: Callable[..., T], *args: Any) -> Future[T]:
        """With the caller's precision and device, which may be local to its thread."""
        float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        device = jax.default_device.value

        def work() -> T:
            with jax.enable_x64(float64), jax.default_device(device):
                return jax.block_until_ready(fn(*args))

        return self._pool.submit(work)

    def map(self, fn: Callable[[Any], T], values: Iterable[Any]) -> list[T]:
        return [future.result() for future in [self.submit(fn, value) for value in values]]

    def stop_if_asked(self) -> None:
        """For long work to call, so that it does not outlive an interrupt."""
        if self._closed.is_set():
            raise CancelledError

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def workers() -> Iterator[Workers]:
    pool = Workers()
    try:
        yield pool
    finally:
        pool.close()
