"""Time the library beside SciPy and cvxpy: `python -m benchmarks.run [SECTION ...]`."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import trajrob_jax as tr
from tests.test_published_gains import four_state_plant
from trajrob_jax.examples import arm

from . import gridded_sdp, plants
from .fresh import timed
from .scipy_baseline import Baseline

PACKAGES = ("trajrob_jax", "jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "cvxpy")


class Bench:
    def __init__(self, folder):
        self.folder, self.rows = Path(folder), []
        self.model = arm.model()
        self.ltv = tr.linearize(self.model)
        self.samples = plants.arm_samples(self.ltv)
        self.file = self.folder / "arm.npz"
        np.savez(self.file, **self.samples)
        self.scipy = Baseline(**self.samples, betas=plants.BETAS)
        self.baselines = []

    def time_baseline(self):
        seconds, (bound, _, steps) = timed(self.scipy.solve)
        self.baselines.append(seconds)
        return {"bound": bound, "steps": steps}

    def report(self, name, seconds, **details):
        self.rows.append({"name": name, "seconds": seconds, **details})
        print(f"{name}: {seconds:.4g} s {details or ''}", file=sys.stderr, flush=True)

    def measure(self, name, work, repeats=15):
        """The median time of `work`, after a first call that compiles it."""
        result, details = timed(work)[1], {}
        seconds = float(np.median([timed(work)[0] for _ in range(repeats)]))
        if isinstance(result, tr.Solution):
            assert np.all(result.result == tr.RESULTS.successful), result
            details = {
                "bound": float(result.bound.max()),
                "steps": int(result.stats["num_steps"].sum()),
            }
        self.report(name, seconds, **details)

    def process(self, *command, cache="shared"):
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(self.folder / cache)}
        command = [sys.executable, "-m", *map(str, command)]
        return json.loads(
            subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
        )

    def arm(self):
        def solve(system, **options):
            return lambda: tr.worst_case(system, plants.two_blocks(), rtol=plants.RTOL, **options)

        runs = [timed(lambda: gridded_sdp.solve(self.scipy)) for _ in range(3)]
        self.report(
            "gridded SDP", float(np.median([seconds for seconds, _ in runs])), bound=runs[0][1]
        )
        self.measure("default", solve(self.ltv))
        self.measure("Ellipsoid()", solve(self.ltv, method=tr.Ellipsoid()))
        self.measure("Ellipsoid(radius=20)", solve(self.ltv, method=tr.Ellipsoid(radius=20)))
        self.measure("linearize", lambda: tr.linearize(self.model))
        self.measure("default, from the Model", solve(self.model))

    def first(self):
        for name, method, cache in (
            ("default, first call", "default", "shared"),
            ("default, first call with a warm cache", "default", "shared"),
            ("Ellipsoid(), first call", "ellipsoid", "other"),
        ):
            self.report(
                name,
                **self.process("benchmarks.fresh", "first_call", self.file, method, cache=cache),
            )
        start = time.perf_counter()
        self.process("trajrob_jax", "paper", "--json", cache="paper")
        self.report("trajrob paper, with an empty cache", time.perf_counter() - start)

    def sweeps(self):
        for length, found in self.process(
            "benchmarks.fresh", "sweeps", self.file, 1024, 10240
        ).items():
            self.report(f"sweep of {length}, a member", found.pop("seconds") / int(length), **found)

    def scaling(self):
        for states, horizon in ((4, 5), (4, 50), (12, 5), (40, 5)):
            found = self.process("benchmarks.fresh", "chain", states, horizon)
            self.report(f"{states} states, horizon {horizon}", **found)

    def gradients(self):
        def bound(controller):
            m = self.model
            model = tr.Model(
                plants.with_extra_feedback, m.x0, m.t1, n_w=2, d=m.d, args=(m.args, controller)
            )
            return tr.worst_case(model, plants.two_blocks()).bound

        value, both = eqx.filter_jit(bound), eqx.filter_jit(eqx.filter_value_and_grad(bound))
        for name, controller in plants.controllers().items():
            self.measure(f"value, {name}", lambda c=controller: value(c), 7)
            self.measure(f"value and gradient, {name}", lambda c=controller: both(c), 7)

    def questions(self):
        four, torque = four_state_plant(), plants.arm_with_one_uncertain_torque(self.samples)
        cases = {
            "four states, LTIDynamics": lambda: tr.induced_gain(
                four, tr.LTIDynamics(1, poles=(10,))
            ),
            "arm, terminal gain, LTIDynamics": lambda: tr.induced_gain(
                torque, tr.LTIDynamics(0.8, poles=(10,)), metric=tr.Terminal()
            ),
            "arm, tube of 50 × 4": lambda: tr.tube(
                self.ltv, plants.two_blocks(), np.linspace(0.1, 5, 50)
            ),
        }
        for name, work in cases.items():
            self.measure(name, work, 1)

    def ladder(self):
        kinds = {
            "NormBounded": (tr.NormBounded, 1),
            "NormBounded, 5 segments": (tr.NormBounded, 5),
            "NormBounded, 20 segments": (tr.NormBounded, 20),
            "LTIDynamics": (tr.LTIDynamics, 1),
            "Parameter": (tr.Parameter, 1),
        }
        for name, (block, segments) in kinds.items():
            blocks = [block(beta) for beta in plants.BETAS]
            self.measure(
                f"arm, {name}", partial(tr.worst_case, self.ltv, blocks, segments=segments), 1
            )

    def falsify(self):
        for name, blocks in (
            ("two blocks", plants.two_blocks()),
            ("full block", tr.NormBounded(0.4, size=2)),
        ):
            seconds, found = timed(
                lambda blocks=blocks: tr.falsify(self.model, blocks, key=jax.random.key(0))
            )
            self.report(f"falsify, {name}, first call", seconds, deviation=float(found.deviation))


SECTIONS = ("arm", "gradients", "questions", "ladder", "falsify", "scaling", "first", "sweeps")


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        **{name: version(name) for name in PACKAGES},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {SECTIONS}; by default all"
    )
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder)
        for index, section in enumerate(options.sections or SECTIONS):
            if index % 3 == 0:  # More than once, since the speed of a shared machine drifts.
                details = bench.time_baseline()
            getattr(bench, section)()
    baseline = float(np.median(bench.baselines))
    rows = [
        {
            "name": "SciPy baseline",
            "seconds": baseline,
            **details,
            "runs": np.round(bench.baselines, 1).tolist(),
        },
        *bench.rows,
    ]
    print(f"{'':42}{'seconds':>10}{'baseline / this':>17}")
    for row in rows:
        row["speedup"] = baseline / row["seconds"]
        rest = {
            key: value for key, value in row.items() if key not in ("name", "seconds", "speedup")
        }
        print(f"{row['name']:42}{row['seconds']:10.4g}{row['speedup']:17.4g}  {rest or ''}")
    print(hardware())
    if options.json:
        options.json.write_text(json.dumps({"hardware": hardware(), "results": rows}, indent=2))


if __name__ == "__main__":
    main()
