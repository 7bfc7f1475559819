"""Where work runs: the device, and the one kind of thread pool.

Compiled work runs without Python's lock, so threads are enough to use every core.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_devices() -> list[Any]:
    """This process's devices, or those that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def current_platform() -> str:
    return usable_devices()[0].platform


class Workers:
    """A pool of threads for a `with` block. On leaving it, even by Ctrl-C, nothing is waited for.

    Args:
        count: The number of threads; by default one for each core.
    """

    def __init__(self, count: int | None = None):
        self._pool = ThreadPoolExecutor(count or count_cores())
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def submit(self, fn: Callable[..., T], *args: Any) -> Future[T]:
        """Run with the caller's precision and device, which may be local to its thread."""
        float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        device = jax.default_device.value

        def work() -> T:
            with jax.enable_x64(float64), jax.default_device(device):
                return jax.block_until_ready(fn(*args))

        return self._pool.submit(work)

    def map(self, fn: Callable[[Any], T], values: Iterable[Any]) -> list[T]:
        futures = [self.submit(fn, value) for value in values]
        return [future.result() for future in futures]

    def stop_if_asked(self) -> None:
        """For long work to call, so that it does not outlive an interrupt."""
        if self._closed.is_set():
            raise CancelledError
