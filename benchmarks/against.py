"""This checkout beside another: `python benchmarks/against.py FOLDER`, on an idle machine.

`git worktree add FOLDER COMMIT` makes the other. The two take turns, each in a new process with no
cache. Run as a script, this file imports from either only what every release has.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr
from trajrob_jax.examples import arm

CALLS, ROUNDS = 40, 3


def switched_servo():
    """It saturates, and its dry friction reverses six times without sticking."""

    def dynamics(t, x, w, d, args):
        torque = jnp.clip(20 * (jnp.sin(3 * t) - x[0]) - 4 * x[1], -6, 6)
        return jnp.array([x[1], torque + w[0] - 0.2 * jnp.sign(x[1])]), torque, x[0]

    return tr.Model(dynamics, [0.0, 1.0], 6.0, n_w=1)


MODELS = {"arm": (arm.model, (0.05, 0.8)), "servo": (switched_servo, (0.1,))}


def seconds(name):
    """Of the first call, which builds the model too; and the median of later calls."""
    jax.config.update("jax_enable_x64", True)
    build, sizes = MODELS[name]
    blocks, stamps = [*map(tr.NormBounded, sizes)], [time.perf_counter()]
    model = build()
    for _ in range(1 + CALLS):
        assert np.isfinite(tr.worst_case(model, blocks).bound)
        stamps.append(time.perf_counter())
    first, *later = np.diff(stamps)
    return first, np.median(later)


def seconds_in(folder, name):
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, __file__, str(folder), "--only", name]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("--only", choices=MODELS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        assert Path(tr.__file__).resolve().is_relative_to(options.folder), "no trajrob_jax there"
        print(json.dumps(seconds(options.only)))
        return
    folders = options.folder, Path(__file__).resolve().parent.parent
    for name in MODELS:
        rounds = [[seconds_in(folder, name) for folder in folders] for _ in range(ROUNDS)]
        for call, (other, own) in zip(("first", "later"), np.median(rounds, 0).T, strict=True):
            print(
                f"{name}, {call} call: {own:.4g} s, against {other:.4g} s: {own / other:.3g} times"
            )


if __name__ == "__main__":
    main()
