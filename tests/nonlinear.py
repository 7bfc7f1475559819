"""Random nonlinear plants, and a verdict on their certificates from simulations in NumPy.

Each has products, a narrow bump, kinks and a small ReLU network, and two states whose units differ
by up to twelve orders. Its kind says what else is uncertain, and which events it has.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr

STEPS, STEPS_IN_A_PERIOD = 600, 50
KINDS = ("energy", "sector", "sampled", "switched")
# A plant stays bounded if no run strays further than this, in the units in which it was drawn.
_FAR = 10.0


class Plant(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    # For each state and the output, the weight of each feature.
    weights: np.ndarray
    # The place and the width of the bump, the level of the saturation, and the forcing.
    shape: np.ndarray
    # For each neuron: its weights on the two states, its bias, and its weight in the sum.
    neurons: np.ndarray
    # The level of the switch, and what it adds to each rate.
    switch: np.ndarray
    units: np.ndarray


def network(numpy, x, p):
    hidden = (p.neurons[:, :2] @ x).T + p.neurons[:, 2]
    return (numpy.maximum(hidden, 0) - numpy.maximum(p.neurons[:, 2], 0)) @ p.neurons[:, 3]


def signals(numpy, t, x, w, p):
    """In the units in which it was drawn. The last axis of x, if it has two, is a batch."""
    (place, width, level, forcing), (a, b) = p.shape, x
    features = [
        a * b,
        a**3,
        b * a**2,
        numpy.sin(3 * b) - 3 * b,
        width * numpy.exp(-(((a - place) / width) ** 2)),
        numpy.clip(2 * b, -level, level),
        b * numpy.abs(b),
        network(numpy, x, p),
        numpy.sin(a) * w,
    ]
    curved = p.weights @ numpy.stack(features)
    inputs = numpy.stack([w, forcing * numpy.cos(2 * t) + 0 * w])
    e = p.C[1] @ x + p.weights[2, :-1] @ numpy.stack(features[:-1])
    return p.A @ x + p.B @ inputs + curved[:2], 1 + p.C[0] @ x + p.weights[2, -1] * a * a, e


def _switch(numpy, x, p):
    return numpy.stack([numpy.where(x[0] > p.switch[0], rate, 0.0) for rate in p.switch[1:]])


def _sample(numpy, x, p):
    return numpy.stack([x[0], x[1] - 0.3 * numpy.tanh(x[1] + network(numpy, x, p))])


def _dynamics(t, x, w, d, p):
    rate, v, e = signals(jnp, t, x / p.units, w[0], p)
    return rate * p.units, v, e


def _disturbed(t, x, w, d, p):
    return _dynamics(t, x, d, d, p)


def _switched(t, x, w, d, p):
    rate, v, e = _dynamics(t, x, np.zeros(1), d, p)
    return rate + p.units * _switch(jnp, x / p.units, p), v, e


def _sampled(t, x, p):
    return p.units * _sample(jnp, x / p.units, p)


def _rest(t):
    return jnp.zeros(1)


def random_problem(rng):
    """Half of the nominals rest at the origin, where the cubic terms have no curvature."""
    weights = rng.normal(size=(3, 9)) * (rng.uniform(size=(3, 9)) < 0.35)
    weights[:, 1:3] *= 2
    size, forcing = 10 ** rng.uniform(-2.3, -0.5), rng.choice([0, 0.5])
    shape = [size * rng.normal(), 10 ** rng.uniform(-3, -1), size * rng.uniform(0.2, 3), forcing]
    A = rng.normal(size=(2, 2)) - rng.uniform(0, 2) * np.eye(2)
    neurons = rng.normal(size=(6, 4)) * [1, 1, 0.2, 0.4]
    switch = np.append(rng.uniform(0.02, 0.15), 0.1 * rng.normal(size=2))
    others = weights, np.array(shape), neurons, switch, 10 ** rng.uniform(-6, 6, 2)
    plant = Plant(A, rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), *others)
    return plant, rng.uniform(0.5, 3), size * rng.uniform(), size * rng.uniform(size=2)


def question(kind, p, T, beta):
    """The model, its blocks, and any disturbance."""
    if kind == "sampled":
        period = T / STEPS * STEPS_IN_A_PERIOD
        events = [tr.Every(period, _sampled, period / 2)]
        model = tr.Model(_disturbed, [0.0, 0.0], T, n_w=0, d=_rest, args=p, events=events)
        return model, (), {"disturbance": tr.Box(beta)}
    if kind == "switched":
        return tr.Model(_switched, [0.0, 0.0], T, n_w=0, args=p), (), {}
    block = tr.NormBounded(beta) if kind == "energy" else tr.Sector(-beta, beta)
    return tr.Model(_dynamics, [0.0, 0.0], T, n_w=1, args=p), block, {}


def simulated(kind, p, T, beta, box, rng, runs=96, finer=1):
    """e of the nominal and of runs from the box, under inputs that switch between their limits;
    and how far the states stray."""
    x = box[:, None] * np.clip(2 * rng.normal(size=(2, runs)), -1, 1)
    rates = rng.uniform(0, 8, runs) * (rng.uniform(size=runs) < 0.7)
    phases, size = rng.uniform(0, 7, runs), beta * (np.arange(runs) > 0) * (kind != "switched")
    # Fixed steps cross a jump to first order only, so they are finer there.
    parts = finer * (8 if kind == "switched" else 1)
    x[:, 0], h, outputs, strays = 0.0, T / STEPS / parts, [], 0.0
    for k in range(STEPS * parts + 1):
        t, gain = h * k, size * np.sign(np.sin(rates * h * k + phases))

        def rate(t, x, gain=gain):
            v = 1.0 if kind in ("sampled", "switched") else signals(np, t, x, 0 * gain, p)[1]
            return signals(np, t, x, gain * v, p)[0] + (kind == "switched") * _switch(np, x, p)

        if k % parts == 0:
            outputs.append(signals(np, t, x, 0 * gain, p)[2])
            strays = np.maximum(strays, np.abs(x).max())
        if kind == "sampled" and k % (STEPS_IN_A_PERIOD * parts) == STEPS_IN_A_PERIOD * parts // 2:
            x = _sample(np, x, p)
        k1 = rate(t, x)
        k2 = rate(t + h / 2, x + h / 2 * k1)
        if kind == "switched":
            x = x + h * k2
            continue
        k3 = rate(t + h / 2, x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(t + h, x + h * k3))
    return np.nan_to_num(outputs, nan=np.inf), strays


def trial(seed, falsify=True, max_pieces=8):
    """A verdict, and a description."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    p, T, beta, box = random_problem(rng)
    (model, blocks, options), weights = question(kind, p, T, beta), np.eye(2)[rng.integers(2)]
    options |= {"metric": tr.Weighted(*weights), "initial": tr.Box(box * p.units)}
    found, ts = tr.certify(model, blocks, **options), np.linspace(0, T, STEPS + 1)
    with np.errstate(all="ignore"):
        outputs, strays = simulated(kind, p, T, beta, box, rng)
        if np.isfinite(found.bound) and np.isinf(outputs).any():  # Its steps may be unstable.
            outputs, strays = simulated(kind, p, T, beta, box, rng, finer=10)
        runs = np.nan_to_num(np.abs(outputs - outputs[:, :1]), nan=np.inf)
        reached = np.sqrt(np.trapezoid(runs**2, ts, axis=0)) if weights[0] else runs[-1]
    if np.isinf(found.bound) and strays < _FAR and max_pieces > 1:
        found = tr.certify(model, blocks, splits="auto", max_pieces=max_pieces, **options)
    tube, (low, high) = np.asarray(found.tube(ts)), found.range(ts)
    if falsify and np.isfinite(found.bound) and np.isfinite(found.linear):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            search = {"key": jax.random.key(seed), "steps": 9, "knots": 65, "progress": False}
            worst = tr.falsify(model, blocks, **search, **options)
        if np.isfinite(worst.deviation):
            reached, own = np.append(reached, worst.deviation), worst.simulation
            if np.any(np.abs(own.de) > found.tube(own.ts) * (1 + 1e-5) + 1e-8):
                return "false", f"{found}\n  falsify left the tube"
    # The fixed steps of the judge cross kinks, bumps and jumps, and leave it this far off.
    slack = 1e-4 * tube[np.isfinite(tube)].max(initial=0.0) + 1e-4 * (kind == "switched")
    about = f"{kind}: {found}\n  reached {reached.max():.6g}"
    is_outside = (runs > tube + slack) | (outputs < low - slack) | (outputs > high + slack)
    if reached.max() > found.bound * (1 + 1e-3) + slack or is_outside.any():
        return "false", about
    if np.isfinite(found.bound):
        return "certified", about
    return "refused" if strays < _FAR else "unbounded", about
