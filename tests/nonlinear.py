"""Random nonlinear plants, and a verdict on their certificates from simulations in NumPy."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr

STEPS = 500


class Plant(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    # For each state and the output, the weight of each feature.
    weights: np.ndarray
    # The place and the width of the bump, the level of the saturation, and the forcing.
    shape: np.ndarray


def signals(numpy, t, x, w, p):
    """The last axis of x, if it has two, is a batch."""
    (place, width, level, forcing), (a, b) = p.shape, x
    features = [
        a * b,
        a**3,
        b * a**2,
        numpy.sin(3 * b) - 3 * b,
        width * numpy.exp(-(((a - place) / width) ** 2)),
        numpy.clip(2 * b, -level, level),
        b * numpy.abs(b),
        numpy.sin(a) * w,
    ]
    curved = p.weights @ numpy.stack(features)
    inputs = numpy.stack([w, forcing * numpy.cos(2 * t) + 0 * w])
    e = p.C[1] @ x + p.weights[2, :-1] @ numpy.stack(features[:-1])
    return p.A @ x + p.B @ inputs + curved[:2], 1 + p.C[0] @ x + p.weights[2, -1] * a * a, e


def _dynamics(t, x, w, d, p):
    return signals(jnp, t, x, w[0], p)


def random_problem(rng):
    """Half of the nominals rest at the origin, where the cubic terms have no curvature."""
    weights = rng.normal(size=(3, 8)) * (rng.uniform(size=(3, 8)) < 0.35) * [1, 2, 2, 1, 1, 1, 1, 1]
    size = 10 ** rng.uniform(-2.3, -0.5)
    shape = [
        size * rng.normal(),
        10 ** rng.uniform(-3, -1),
        size * rng.uniform(0.2, 3),
        rng.choice([0, 0.5]),
    ]
    A = rng.normal(size=(2, 2)) - rng.uniform(0, 2) * np.eye(2)
    plant = Plant(A, rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), weights, np.array(shape))
    return plant, rng.uniform(0.5, 3), size * rng.uniform(), size * rng.uniform(size=2)


def deviations(p, T, beta, box, rng, runs=96):
    """δe of runs from the box's corners and faces, under gains that switch between ±β."""
    x = box[:, None] * np.clip(2 * rng.normal(size=(2, runs)), -1, 1)
    rates, phases = (
        rng.uniform(0, 8, runs) * (rng.uniform(size=runs) < 0.7),
        rng.uniform(0, 7, runs),
    )
    x[:, 0], h, outputs = 0.0, T / STEPS, []
    for t in h * np.arange(STEPS + 1):
        gain = beta * np.sign(np.sin(rates * t + phases)) * (np.arange(runs) > 0)

        def rate(t, x, gain=gain):
            return signals(np, t, x, gain * signals(np, t, x, 0 * gain, p)[1], p)[0]

        outputs.append(signals(np, t, x, 0 * gain, p)[2])
        k1 = rate(t, x)
        k2 = rate(t + h / 2, x + h / 2 * k1)
        k3 = rate(t + h / 2, x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(t + h, x + h * k3))
    return np.nan_to_num(np.abs(outputs - np.array(outputs)[:, :1]), nan=np.inf)


def trial(seed, falsify=True):
    """A verdict, and a description."""
    rng = np.random.default_rng(seed)
    p, T, beta, box = random_problem(rng)
    model, weights = tr.Model(_dynamics, [0.0, 0.0], T, n_w=1, args=p), np.eye(2)[seed % 2]
    block, options = tr.NormBounded(beta), {"metric": tr.Weighted(*weights), "initial": tr.Box(box)}
    found, ts = tr.certify(model, block, **options), np.linspace(0, T, STEPS + 1)
    tube = np.asarray(found.tube(ts))
    with np.errstate(all="ignore"):
        runs = deviations(p, T, beta, box, rng)
        reached = np.sqrt(np.trapezoid(runs**2, ts, axis=0)) if weights[0] else runs[-1]
    if falsify and np.isfinite(found.bound) and np.isfinite(found.linear):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            worst = tr.falsify(
                model, block, key=jax.random.key(seed), steps=9, knots=65, progress=False, **options
            )
        reached, runs = (
            np.append(reached, worst.deviation),
            np.hstack([runs, np.abs(worst.simulation.de)]),
        )
    # The fixed steps of the judge cross kinks and bumps, and leave it this far off.
    slack = 1e-4 * tube[np.isfinite(tube)].max(initial=0.0)
    about = f"{found}\n  reached {reached.max():.6g}"
    if reached.max() > found.bound * (1 + 1e-4) or np.any(runs > tube + slack):
        return "false", about
    return "certified" if np.isfinite(found.bound) else "refused", about
