"""Time the library beside SciPy: `python -m benchmarks.run [SECTION ...]`, on an idle machine."""

import argparse
import itertools
import json
import re
import tempfile
from functools import partial
from pathlib import Path

import equinox as eqx
import numpy as np

import trajrob_jax as tr
from tests import chain
from tests.analysis.test_published_gains import four_state_plant
from tests.design.test_synthesis import EFFORT_AND_END, demo
from tests.hostile import soft_norm_bound
from trajrob_jax.examples import arm, digital_arm, launcher, quadrotor

from . import arch, plants
from .against import switched_servo
from .scipy_baseline import Baseline
from .timing import Timer, hardware, timed

IN_THE_MANUAL = (
    "first", "arm", "sweeps", "batched", "questions", "gradient", "events", "nonlinear", "probe",
    "named", "launcher", "noise", "files", "scaling", "robot",
)  # fmt: skip
SECTIONS = *IN_THE_MANUAL, "further", "gradients", "ladder", "arch"


class Bench:
    def __init__(self, folder, networks):
        self.networks = networks
        self.model = arm.model()
        self.ltv = tr.linearize(self.model)
        self.samples = plants.arm_samples(self.ltv)
        self.file = Path(folder, "arm.npz")
        np.savez(self.file, **self.samples)
        self.scipy = Baseline(**self.samples, betas=plants.BETAS)
        self.timer = Timer(self.scipy.solve, folder)

    def first(self):
        readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
        example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
        run, row = partial(self.timer.process, "-c", example), self.timer.row
        row("README example, empty cache", partial(run, cache="first"))
        row("README example, warm cache", partial(run, cache="first"), 3)

    def arm(self):
        from . import gridded_sdp

        def solve(system, **options):
            return partial(tr.worst_case, system, plants.two_blocks(), rtol=plants.RTOL, **options)

        measure = self.timer.compiled
        measure("gridded SDP", lambda: {"bound": gridded_sdp.solve(self.scipy)}, 3)
        measure("default", solve(self.ltv), 50)
        measure("Ellipsoid()", solve(self.ltv, method=tr.Ellipsoid()))
        measure("Ellipsoid(radius=20)", solve(self.ltv, method=tr.Ellipsoid(radius=20)))
        measure("default, from the Model", solve(self.model))

    def probe(self):
        """A model with switches, first with and then without the runs at full size."""
        for options in ({}, {"probe": False}):
            ask = partial(tr.worst_case, switched_servo(), tr.NormBounded(0.1), **options)
            self.timer.compiled(f"a servo with saturation and friction {options or ''}", ask)

    def named(self):
        measure, model = self.timer.compiled, quadrotor.model()
        measure("quadrotor", partial(tr.worst_case, model))
        measure("quadrotor, probe=False", partial(tr.worst_case, model, probe=False))
        measure("quadrotor, relinearize=True", partial(tr.worst_case, model, relinearize=True), 5)

    def noise(self):
        measure, model, ts = self.timer.compiled, plants.noisy_quadrotor(), np.linspace(0, 6, 61)
        measure("noisy quadrotor, linearize", partial(tr.linearize, model))
        measure("noisy quadrotor, covariance", partial(tr.covariance, model, ts))
        self.timer.row("10,000 runs of the quadrotor", partial(self.timer.fresh, "runs", 10_000))

    def files(self):
        for rows in (20_000, 200_000):
            ts, path = np.linspace(0, 100, rows), self.timer.folder / f"{rows}.csv"
            table = np.c_[ts, np.sin(np.outer(ts, [1, 2, 3]))]
            np.savetxt(path, table, "%.9g", ",", header="time,a,b,c", comments="")
            self.timer.compiled(f"a CSV of {rows:,} rows", partial(tr.io.signal, path), 5)

    def sweeps(self):
        for side, order in ((32, "in rows"), (32, "shuffled"), (100, "in rows")):
            work = partial(self.timer.fresh, "sweep", self.file, side, order)
            self.timer.row(f"a member of a {side} × {side} sweep, {order}", work)

    def batched(self):
        work = partial(self.timer.fresh, "batched", self.file, "default")
        self.timer.row("a member of a batched 16 × 16 sweep", work)
        self.timer.row("one of 16 masses, batched", partial(self.timer.fresh, "masses"))

    def questions(self):
        measure = self.timer.compiled
        tube = partial(tr.tube, self.ltv, plants.two_blocks(), np.linspace(0.1, 5, 50))
        measure("arm, tube of 50 × 4", tube, 5)
        measure("stiff servo", partial(tr.worst_case, plants.servo(), tr.NormBounded(0.2)))
        blocks = [*map(tr.Parameter, plants.BETAS)]
        measure("arm, two Parameters", partial(tr.worst_case, self.ltv, blocks), 9)

    def further(self):
        measure, torque = self.timer.compiled, plants.arm_with_one_uncertain_torque(self.samples)
        gain = partial(tr.induced_gain, four_state_plant(), tr.LTIDynamics(1, poles=(10,)))
        measure("four states, LTIDynamics", gain, 3)
        gain = partial(
            tr.induced_gain, torque, tr.LTIDynamics(0.8, poles=(10,)), metric=tr.Terminal()
        )
        measure("arm, terminal gain, LTIDynamics", gain, 3)
        design = partial(
            tr.hinf, demo(), 1, 1, uncertainty=tr.NormBounded(0.6), metric=EFFORT_AND_END
        )
        measure("robust hinf", design, 1)
        gains = np.linspace(0.8, 1.2, 64)

        def member(factor):
            model = plants.with_scaled_gain(self.model, factor)
            return tr.worst_case(model, plants.two_blocks(), rtol=plants.RTOL)

        measure("64 members, each with its own model", partial(tr.sweep, member, gains), 3)
        certify = partial(tr.certify, self.model, tr.NormBounded(0.4, size=2))
        measure("certify, arm with a full block", certify, 3)
        measure("certify, quadrotor", partial(tr.certify, quadrotor.model(), splits="auto"), 1)
        for count in (3, 30):
            work = partial(eqx.filter_jit(tr.worst_case), plants.quadrotor_with(count))
            measure(f"quadrotor under jit, {count} parameters", work)
        work = partial(self.timer.fresh, "batched", self.file, "ellipsoid")
        self.timer.row("a member of a batched 16 × 16 sweep, by Ellipsoid()", work)
        for blocks in ("two", "full"):
            work = partial(self.timer.fresh, "falsify", blocks)
            self.timer.row(f"falsify, {blocks}, with compilation", work)

    def _tuned(self, controller, m=None, **room):
        """The arm's bound, with a further controller."""
        m = self.model if m is None else m
        model = tr.Model(
            plants.with_extra_feedback, m.x0, m.t1, n_w=2, d=m.d, args=(m.args, controller)
        )
        system = tr.linearize(model, **room) if room else model
        return tr.worst_case(system, plants.two_blocks()).bound

    def _with_gradient(self, name, fn, point):
        self.timer.compiled(f"value, {name}", partial(eqx.filter_jit(fn), point), 7)
        both = eqx.filter_jit(eqx.filter_value_and_grad(fn))
        self.timer.compiled(f"value and gradient, {name}", partial(both, point), 7)

    def gradient(self):
        self._with_gradient("8 parameters", self._tuned, plants.controllers()["8 parameters"])

    def gradients(self):
        def sampled(gains):
            return tr.worst_case(
                arm.closed_loop(tr.interpolate(ts, gains)), plants.two_blocks()
            ).bound

        ts = np.linspace(0, arm.DURATION, 4001)
        gains, controllers = self.model.args[1](ts), plants.controllers()
        linear, neural = controllers["8 parameters"], controllers["1,010 parameters"]
        dense = partial(self._tuned, m=arm.closed_loop(tr.interpolate(ts, gains)))
        snug = partial(self._tuned, max_intervals=512, max_steps=2048)
        self._with_gradient("1,010 parameters", self._tuned, neural)
        self._with_gradient("8 parameters, with small buffers", snug, linear)
        self._with_gradient("8 parameters beside 4,001 samples", dense, linear)
        self._with_gradient("4,001 samples as the parameters", sampled, gains)

    def ladder(self):
        kinds = {
            "NormBounded, 5 segments": (tr.NormBounded, 5),
            "NormBounded, 20 segments": (tr.NormBounded, 20),
            "soft IQC": (soft_norm_bound, 1),
            "Slope": (lambda beta: tr.Slope(-beta, beta), 1),
            "LTIDynamics": (tr.LTIDynamics, 1),
            "Parameter with a rate": (lambda beta: tr.Parameter(beta, rate=beta), 1),
            "Parameter": (tr.Parameter, 1),
        }
        for name, (block, segments) in kinds.items():
            work = partial(tr.worst_case, self.ltv, [*map(block, plants.BETAS)], segments=segments)
            self.timer.compiled(f"arm, {name}", work, 5)

    def events(self):
        model = digital_arm.model(1000.0, self.model)
        for name, system in {"model": model, "LTV": tr.linearize(model)}.items():
            work = partial(tr.worst_case, system, plants.two_blocks(), rtol=plants.RTOL)
            self.timer.compiled(f"arm at 1 kHz, from its {name}", work, 3)
        for kind, count in itertools.product(("events", "steps"), (10_000, 100_000)):
            self.timer.row(f"{count:,} {kind}", partial(self.timer.fresh, "many", kind, count))

    def nonlinear(self):
        self.timer.compiled("certify, arm", partial(tr.certify, self.model, plants.two_blocks()), 5)

    def arch(self):
        def verdict(problem, max_pieces):
            return arch.summary(tr.prove(*problem, max_pieces=max_pieces, progress=False))

        for name, build in arch.problems(self.networks).items():
            problem = build()
            verdict(problem, 3)  # That compiles it, with the search for a counterexample.
            self.timer.row(name, partial(timed, partial(verdict, problem, 64)))

    def scaling(self):
        """Beside the baseline on the same chain."""
        for states, horizon in ((4, 5), (12, 5), (24, 5), (48, 5), (100, 5), (12, 50)):
            ltv, ts = (
                tr.linearize(chain.model(states, horizon)),
                np.linspace(0, horizon, 100 * horizon + 1),
            )
            with self.timer.beside(Baseline(**plants.samples(ltv, ts), betas=chain.BETAS).solve):
                work = partial(self.timer.fresh, "chain", states, horizon)
                self.timer.row(f"a chain of {states} states, horizon {horizon}", work)

    def robot(self):
        """Six joints in MJX, in a new process."""
        self.timer.row("the first answer for a robot", partial(self.timer.fresh, "robot"))

    def launcher(self):
        """With all five sources, and the default poles."""
        actuator = tr.LTIDynamics(1.0, weight=launcher._ACTUATOR_WEIGHT)
        model = launcher.model(delay=tr.Delay(0.02), actuator=actuator)
        for options in ({}, {"probe": False}):
            ask = partial(tr.worst_case, model, metric=tr.Weighted(terminal=[1, 0]), **options)
            self.timer.compiled(f"the launcher's final drift {options or ''}", ask, 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {SECTIONS}; by default the manual's"
    )
    parser.add_argument("--all", action="store_true", help="run every section")
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    parser.add_argument("--networks", type=Path, help="the folder of the networks for `arch`")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    print(json.dumps(hardware()))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, options.networks)
        for section in options.sections or (SECTIONS if options.all else IN_THE_MANUAL):
            getattr(bench, section)()
            bench.timer.flush()
    if options.json:
        options.json.write_text(
            json.dumps({"hardware": hardware(), "results": bench.timer.rows}, indent=2)
        )


if __name__ == "__main__":
    main()
