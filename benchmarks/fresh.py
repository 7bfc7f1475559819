"""Measurements that need a process of their own: first calls and peak memory."""

import json
import resource
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr
from tests import chain as masses_in_a_row
from trajrob_jax.examples import arm, quadrotor

from . import plants, scipy_runs
from .timing import timed


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would include the peak of the parent process.
        return round(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10)
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def _grid(side):
    grid = np.meshgrid(np.linspace(0.05, 0.3, side), np.linspace(0.1, 0.8, side), indexing="ij")
    return np.stack(grid, axis=-1).reshape(-1, 2)


def sweep(path, side, order):
    plant, betas = tr.io.load(path), _grid(int(side))
    betas = np.random.default_rng(0).permutation(betas) if order == "shuffled" else betas

    def member(pair):
        return tr.worst_case(plant, plants.two_blocks(pair), rtol=plants.RTOL)

    first = timed(lambda: tr.sweep(member, betas[:1024]))[0]
    seconds, solutions = zip(
        *(timed(lambda: tr.sweep(member, betas)) for _ in range(5)), strict=True
    )
    assert np.all(solutions[0].result == tr.RESULTS.successful)
    return {
        "seconds": float(np.median(seconds)) / len(betas),
        "searched": int(np.count_nonzero(solutions[0].stats["num_evaluations"])),
        "first call": first,
        "peak MB": peak_megabytes(),
    }


METHODS = {"default": None, "ellipsoid": tr.Ellipsoid()}


def _batched_beside_in_turn(member, values):
    """The memory is read before the program for members in turn is compiled."""
    first, *later = (timed(lambda: tr.sweep(member, values, batched=True)) for _ in range(4))
    peak, found, in_turn = peak_megabytes(), first[1], tr.sweep(member, values, batched=False)
    difference = float(np.abs(found.bound / in_turn.bound - 1).max())
    assert np.all(found.result == tr.RESULTS.successful) and difference <= plants.RTOL
    return {
        "seconds": float(np.median([seconds for seconds, _ in later])) / len(values),
        "seconds in turn": timed(lambda: tr.sweep(member, values, batched=False))[0] / len(values),
        "largest difference": difference,
        "first call": first[0],
        "peak MB": peak,
    }


def batched(path, method):
    plant = tr.io.load(path)

    def member(pair):
        blocks = plants.two_blocks(pair)
        return tr.worst_case(plant, blocks, rtol=plants.RTOL, method=METHODS[method])

    return _batched_beside_in_turn(member, _grid(16))


def masses():
    nominal = arm.model()

    def member(factor):
        model = plants.with_scaled_mass(nominal, factor)
        return tr.worst_case(model, plants.two_blocks(), rtol=plants.RTOL)

    return _batched_beside_in_turn(member, np.linspace(0.9, 1.1, 16))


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
    model, blocks = (
        masses_in_a_row.model(int(states), float(horizon)),
        plants.two_blocks(masses_in_a_row.BETAS),
    )
    plant = tr.linearize(model)
    runs = [timed(lambda: tr.worst_case(plant, blocks, rtol=plants.RTOL)) for _ in range(8)]
    assert runs[-1][1].result == tr.RESULTS.successful
    return {
        "seconds": float(np.median([seconds for seconds, _ in runs[1:]])),
        "bound": float(runs[-1][1].bound),
        "linearize": timed(lambda: tr.linearize(model))[0],
        "peak MB": peak_megabytes(),
    }


def robot():
    """Beside the time that JAX takes to compile the Jacobian of the same function."""
    from .robot import model

    plant, none = model(), np.zeros(0)
    ask = partial(tr.worst_case, plant, tr.NormBounded(0.1, size=6))
    jacobian = jax.jit(jax.jacfwd(lambda x, w: plant.dynamics(0.3, x, w, none, None), (0, 1)))
    by_jax = timed(lambda: jacobian(np.ones(12), np.zeros(6)))[0]
    (first, found), (later, _) = timed(ask), timed(ask)
    assert found.result == tr.RESULTS.successful
    return {"seconds": first, "jit(jacfwd(f))": by_jax, "later": later, "peak MB": peak_megabytes()}


def runs(count):
    """The quadrotor's parameters are outputs too, so that SciPy can make the same runs."""

    def outputs(t, x, p):
        return jnp.append(x["position"], jnp.array([p["inertia"], p["mass"], p["thrust"]]))

    plain, ts = quadrotor.model(), np.linspace(0, quadrotor.DURATION, 61)
    model = tr.UncertainModel(plain.dynamics, plain.x0, plain.t1, args=plain.args, outputs=outputs)
    work = partial(tr.monte_carlo, model, key=jax.random.key(0), runs=int(count), ts=ts)
    (first, found), (seconds, _), peak = timed(work), timed(work), peak_megabytes()
    sample = np.asarray(found.de[:10] + found.nominal)
    error, by_scipy, solver = scipy_runs.as_accurately(sample[:, 0, 3:], ts, sample[..., :3])
    assert not found.failed
    return {
        "seconds": seconds,
        "first call": first,
        "peak MB": peak,
        "error": error,
        "solve_ivp": solver,
        "seconds of solve_ivp for a run": by_scipy,
        "times faster than solve_ivp": by_scipy * int(count) / seconds,
    }


if __name__ == "__main__":
    tasks = sweep, batched, masses, many, falsify, chain, robot, runs
    task = {fn.__name__: fn for fn in tasks}[sys.argv[1]]
    print(json.dumps(task(*sys.argv[2:])))
