"""Rows of timings, each between two runs of the SciPy baseline."""

import json
import os
import platform
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

import trajrob_jax as tr

PACKAGES = ("trajrob_jax", "jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")


def timed(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def _details(result):
    if isinstance(result, dict):
        return result
    if isinstance(result, tr.Solution | tr.Certificate | tr.Synthesis):
        assert np.all(result.result == tr.RESULTS.successful), result
    found = {
        name: float(np.max(getattr(result, name)))
        for name in ("bound", "gain", "deviation")
        if hasattr(result, name)
    }
    if isinstance(result, tr.Solution):
        found["steps"] = int(result.stats["num_steps"].sum())
    return found


class Timer:
    """A machine's speed drifts, so a ratio is to the mean of the baselines before and after."""

    def __init__(self, baseline, folder):
        self._baseline, self.folder, self.rows = baseline, Path(folder), []
        self._last, self._waiting = (-np.inf, np.nan), []

    @contextmanager
    def beside(self, baseline):
        """Another baseline, for the rows in this context."""
        usual, self._baseline, self._last = self._baseline, baseline, (-np.inf, np.nan)
        yield
        self._baseline, self._last = usual, (-np.inf, np.nan)

    def _time_baseline(self):
        if time.perf_counter() - self._last[0] > 1:
            seconds = timed(self._baseline)[0]
            self._last = time.perf_counter(), seconds
        return self._last[1]

    def row(self, name, sample, repeats=1):
        """`sample` returns its seconds and its result."""
        before = self._time_baseline()
        samples = [sample() for _ in range(repeats)]
        self._last = -np.inf, np.nan
        baselines, seconds = [before, self._time_baseline()], [one[0] for one in samples]
        row = {
            "name": name,
            "seconds": float(np.median(seconds)),
            "spread": [min(seconds), max(seconds)],
            "baselines": baselines,
            "times faster": float(np.mean(baselines) / np.median(seconds)),
            **_details(samples[-1][1]),
        }
        self.rows.append(row)
        print(
            json.dumps(json.loads(json.dumps(row), parse_float=lambda x: float(f"{float(x):.5g}"))),
            flush=True,
        )

    def compiled(self, name, work, repeats=15):
        """A first call compiles it. Its row waits for `flush`, so that rows share baselines."""
        timed(work)
        self._waiting.append((name, lambda: timed(work), repeats))

    def flush(self):
        while self._waiting:
            self.row(*self._waiting.pop(0))

    def process(self, *arguments, cache=None):
        """The seconds and the output of a new Python process, with a cache of that name or none."""
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        if cache is not None:
            environment["JAX_COMPILATION_CACHE_DIR"] = str(self.folder / cache)
        command = [sys.executable, *map(str, arguments)]
        return timed(lambda: subprocess.check_output(command, env=environment, text=True))

    def fresh(self, *arguments):
        """A task of `benchmarks.fresh`, which times itself."""
        found = json.loads(self.process("-m", "benchmarks.fresh", *arguments)[1].splitlines()[-1])
        return found.pop("seconds"), found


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
