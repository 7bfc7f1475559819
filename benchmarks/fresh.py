"""Measurements that need a process of their own: first calls and peak memory."""

import json
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import trajrob_jax as tr

from . import plants


def timed(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would include the peak of the parent process.
        return round(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10)
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def first_call(path, method):
    plant = jax.block_until_ready(tr.io.load(path))
    search = tr.Ellipsoid() if method == "ellipsoid" else None
    return {
        "seconds": timed(
            lambda: tr.worst_case(plant, plants.two_blocks(), method=search, rtol=plants.RTOL)
        )[0]
    }


def sweeps(path, *lengths):
    plant, found = tr.io.load(path), {}

    def run(length):
        side = int(np.ceil(np.sqrt(length)))
        grid = np.meshgrid(np.linspace(0.05, 0.3, side), np.linspace(0.1, 0.8, side))
        betas = np.stack(grid, axis=-1).reshape(-1, 2)[:length]
        return tr.sweep(
            lambda pair: tr.worst_case(plant, plants.two_blocks(pair), rtol=plants.RTOL), betas
        )

    run(8)
    for length in map(int, lengths):
        seconds, solution = timed(lambda length=length: run(length))
        successful = int(np.sum(solution.result == tr.RESULTS.successful))
        found[length] = {"seconds": seconds, "successful": successful, "peak MB": peak_megabytes()}
    return found


def chain(states, horizon):
    plant = plants.chain(int(states), float(horizon))
    runs = [
        timed(lambda: tr.worst_case(plant, plants.two_blocks((0.3, 0.3)), rtol=plants.RTOL))
        for _ in range(4)
    ]
    assert runs[-1][1].result == tr.RESULTS.successful
    return {
        "seconds": float(np.median([seconds for seconds, _ in runs[1:]])),
        "peak MB": peak_megabytes(),
    }


if __name__ == "__main__":
    task = {"first_call": first_call, "sweeps": sweeps, "chain": chain}[sys.argv[1]]
    print(json.dumps(task(*sys.argv[2:])))
