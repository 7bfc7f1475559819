"""The problems of `tests/arch.py`, with the competition's own networks.

The folder is laid out as `benchmarks/` in verivital/ARCH-COMP2025. Without it, only the problems
that have no network are run.
"""

import itertools
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io

import trajrob_jax as tr
from tests import arch


def _from_mat(path):
    stored = scipy.io.loadmat(path)
    pairs = zip(stored["W"].ravel(), stored["b"].ravel(), strict=True)
    return [(np.asarray(W, float), np.asarray(b, float).ravel()) for W, b in pairs]


def _from_nnet(path):
    """Seven rows of header, of which the second has the sizes; then each layer's W and its b."""
    lines = [x.strip(", \t") for x in path.read_text().splitlines() if not x.startswith("//")]
    numbers = iter(float(x) for line in lines[7:] if line for x in line.split(","))
    sizes = [int(x) for x in lines[1].split(",")][: int(lines[0].split(",")[0]) + 1]
    return [
        (
            np.fromiter(numbers, float, rows * columns).reshape(rows, columns),
            np.fromiter(numbers, float, rows),
        )
        for columns, rows in itertools.pairwise(sizes)
    ]


def _layers(folder, pattern):
    paths = sorted(Path(folder).glob(pattern))
    if not paths:
        raise FileNotFoundError(f"There is no {pattern} in {folder}.")
    return (_from_nnet if paths[0].suffix == ".nnet" else _from_mat)(paths[0])


_PLAIN = {
    **{f"QUAD20, W = {w}": partial(arch.quad20, w) for w in (0.1, 0.4, 0.8)},
    "one oscillator": partial(arch.cvdp, b=0.0),
    "CVDP20, mu = 1": arch.cvdp,
    "CVDP20, mu = 2": partial(arch.cvdp, 2.0, 1.0, (1.55, 1.85), 8.0, 4.05),
    "CVDP23": lambda: arch.cvdp(b=tr.Uncertain(2.0, 1.0)),
    "PRDE20, I": partial(arch.prde20, (9.5, 10), 0.3),
    "PRDE20, P": partial(arch.prde20, 9.98, (0.296, 0.304)),
    "PRDE20, IP": partial(arch.prde20, (9.7, 10), (0.298, 0.302)),
    **{f"LALO20, W = {w}": partial(arch.lalo20, w) for w in (0.01, 0.05, 0.1)},
    "SPRE22": arch.spre22,
}
_WITH_NETWORKS = {
    "ACC": (arch.acc, "ACC/controller_5_20.mat"),
    "TORA remain": (arch.tora_remain, "Benchmark9-Tora/controllerTora.mat"),
    "TORA reach, tanh": (
        partial(arch.tora_reach, hidden=jax.nn.relu, last=jnp.tanh),
        "Tora_Heterogeneous/*relu_tanh.mat",
    ),
    "TORA reach, sigmoid": (
        partial(arch.tora_reach, hidden=jax.nn.sigmoid, last=jax.nn.sigmoid),
        "Tora_Heterogeneous/*sigmoid.mat",
    ),
    "unicycle": (arch.unicycle, "Benchmark10-Unicycle/controllerB_nnv.mat"),
    "single pendulum": (arch.pendulum, "Single_Pendulum/*.nnet"),
    "attitude": (arch.attitude, "Attitude-Control/model.mat"),
    "QUAD": (arch.quad, "QUAD/model.mat"),
    "double pendulum, less robust": (
        partial(arch.double_pendulum, period=0.05, limits=(-1.7, 2)),
        "Double_Pendulum/*less*.nnet",
    ),
    "double pendulum, more robust": (
        partial(arch.double_pendulum, period=0.02, limits=(-1.5, 1.5)),
        "Double_Pendulum/*more*.nnet",
    ),
}


def problems(folder=None):
    """Each name, with a function that builds its model and requirements."""
    found = dict(_PLAIN)
    for name, (build, pattern) in _WITH_NETWORKS.items() if folder else ():
        found[name] = partial(build, _layers(folder, pattern))
    return found


def summary(verdict):
    """With the final width of the first entries of the slacks."""
    facts = {name: getattr(verdict, name) for name in ("status", "slack", "pieces")}
    return facts | {"final widths": (2 * verdict._picture.ranges.radius[-1, :3]).tolist()}
