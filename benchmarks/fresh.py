"""Measurements that need a process of their own: first calls and peak memory."""

import json
import resource
import sys
from pathlib import Path

import jax
import numpy as np

import trajrob_jax as tr
from trajrob_jax.examples import arm

from . import plants
from .timing import timed


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would include the peak of the parent process.
        return round(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10)
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def sweep(path, side):
    plant, side = tr.io.load(path), int(side)
    grid = np.meshgrid(np.linspace(0.05, 0.3, side), np.linspace(0.1, 0.8, side), indexing="ij")
    betas = np.stack(grid, axis=-1).reshape(-1, 2)

    def member(pair):
        return tr.worst_case(plant, plants.two_blocks(pair), rtol=plants.RTOL)

    first = timed(lambda: tr.sweep(member, betas[:1024]))[0]
    seconds, solution = timed(lambda: tr.sweep(member, betas))
    assert np.all(solution.result == tr.RESULTS.successful)
    return {"seconds": seconds / len(betas), "first call": first, "peak MB": peak_megabytes()}


def many(kind, count):
    model = plants.sampled(int(count)) if kind == "events" else plants.stepped(int(count))
    first, *later = (timed(lambda: tr.worst_case(model, tr.NormBounded(0.1))) for _ in range(3))
    assert first[1].result == tr.RESULTS.successful
    seconds = min(one[0] for one in later)
    return {"seconds": seconds, "compilation": first[0] - seconds, "peak MB": peak_megabytes()}


def falsify(blocks):
    model = arm.model()
    uncertainty = plants.two_blocks() if blocks == "two" else tr.NormBounded(0.4, size=2)
    seconds, found = timed(lambda: tr.falsify(model, uncertainty, key=jax.random.key(0)))
    return {"seconds": seconds, "deviation": float(found.deviation)}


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
    task = {"sweep": sweep, "many": many, "falsify": falsify, "chain": chain}[sys.argv[1]]
    print(json.dumps(task(*sys.argv[2:])))
