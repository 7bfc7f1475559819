"""Sharing a sweep among the processes of `jax.distributed`, and collecting what they found."""

import threading
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._compat.jax_internals import wait_for_all_processes


def own_members(total: int) -> np.ndarray:
    """They are dealt like cards, so that a hard corner of the sweep is shared too."""
    return np.arange(jax.process_index(), total, jax.process_count())


def _meet() -> None:
    """Wait in a thread of its own, which leaves this one free to hear Ctrl-C."""
    met: Future[None] = Future()

    def wait() -> None:
        try:
            wait_for_all_processes()
            met.set_result(None)
        except Exception as error:
            met.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()
    met.result()


def from_every_process(arrays: Any) -> Any:
    """Each array from each process, stacked along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda array: array[None], arrays)
    _meet()
    return multihost_utils.process_allgather(arrays)
