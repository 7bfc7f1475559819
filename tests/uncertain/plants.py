"""Linear plants with every kind of source, and their answers by SciPy alone."""

import itertools
from functools import cache

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import trajrob_jax as tr

PERIOD = 0.25


def draw(seed, **changes):
    """Three states; two parameters, a peak and a norm that force them; and a sampled feedback."""
    rng = np.random.default_rng(seed)
    skew, scale = rng.normal(size=(3, 3)), 10 ** rng.uniform(-2, 2, 3)
    A = rng.choice([0.5, 3, 8]) * (skew - skew.T) + np.diag(rng.uniform(-3, 0.5, 3))
    numbers = {
        "A": scale[:, None] * A / scale,
        "B": scale[:, None] * rng.normal(size=(3, 4)),
        "C": rng.normal(size=(2, 3)) / scale,
        "D": rng.normal(size=2) * (seed % 2),
        "kick": 0.1 * scale * rng.normal(size=3) * (seed % 3 > 0),
        "sensor": rng.normal(size=3) / scale,
        "below": rng.uniform(0, 1, 2),
        "above": rng.uniform(0, 1, 2),
        "start": scale[1] * rng.uniform(),
        "peak": rng.uniform(),
        "energy": rng.uniform(),
        "step": rng.uniform(),
        "t1": rng.uniform(1.6, 4),
    }
    return {name: np.asarray(x, float) for name, x in (numbers | changes).items()}


def _rate(t, x, p):
    return p["A"] @ x + p["B"] @ jnp.array([*p["force"], p["gust"], p["noise"]])


def _outputs(t, x, p):
    e = p["C"] @ x + p["D"] * p["gust"]
    return {"first": e[0], "second": e[1]}


def _sample(t, x, p):
    return x + p["kick"] * p["adc"](p["sensor"] @ x)


def _parts(n):
    args = {name: n[name] for name in ("A", "B", "C", "D", "kick", "sensor")} | {
        "force": tr.Uncertain(np.ones(2), between=(1 - n["below"], 1 + n["above"])),
        "gust": tr.Disturbance(peak=n["peak"]),
        "noise": tr.Disturbance(energy=n["energy"]),
        "adc": tr.Quantizer(n["step"]),
    }
    return [0.0, tr.Uncertain(0.0, n["start"]), 0.0], n["t1"], args


@cache
def _first():
    x0, t1, args = _parts(draw(0))
    return tr.UncertainModel(
        _rate, x0, t1, args=args, outputs=_outputs, events=[tr.Every(PERIOD, _sample)]
    )


def linear(numbers):
    """Only the numbers of the first model are changed, so nothing is traced again."""
    x0, t1, args = _parts(numbers)
    return eqx.tree_at(lambda m: (m.x0, m.t1, m.args), _first(), (x0, jnp.asarray(t1), args))


def exact_parts(n, t, samples=400):
    """For each source, what it adds to each output at the time t, after an event there."""
    J, p = np.eye(3) + np.outer(n["kick"], n["sensor"]), n["C"]
    events = PERIOD * np.arange(np.floor(t / PERIOD + 1e-9) + 1)
    signed, size, square, sampled = np.zeros((2, 2)), 0.0, 0.0, 0.0
    for start, end in reversed([*itertools.pairwise([*events, t])]):
        step, ps = expm(n["A"] * (end - start) / samples), [p]
        for _ in range(samples):
            ps.append(ps[-1] @ step)
        h, weights = (
            np.array(ps) @ n["B"],
            np.r_[1, np.tile([4, 2], samples // 2)[:-1], 1] * (end - start) / samples / 3,
        )
        signed += np.tensordot(weights, h[..., :2], 1)
        size, square = size + weights @ np.abs(h[..., 2]), square + weights @ h[..., 3] ** 2
        sampled, p = sampled + np.abs(ps[-1] @ n["kick"]), ps[-1] @ J
    ends = np.array([*itertools.product(*zip(-n["below"], n["above"], strict=True))])
    return {
        "force": np.abs(signed @ ends.T).max(1),
        "gust": n["peak"] * (size + np.abs(n["D"])),
        "noise": n["energy"] * np.sqrt(square),
        "adc": n["step"] / 2 * sampled,
        "x0.1": n["start"] * np.abs(p[:, 1]),
    }


def exact_tube(n, t, samples=400):
    return sum(exact_parts(n, t, samples).values())


def _decay(t, x, p):
    return -p["a"] * x + p["b"]


def decay(a=1.0, a_range=0.1, t1=2.0):
    """ẋ = −a·x + b from rest, with b = 2 ± 0.1."""
    args = {"a": tr.Uncertain(a, a_range), "b": tr.Uncertain(2.0, 0.1)}
    return tr.UncertainModel(_decay, 0.0, t1, args=args)


def decayed(a, b, t):
    return b / a * (1 - np.exp(-a * t))


def differences(fn, point, step=1e-5):
    flat, unravel = jax.flatten_util.ravel_pytree(point)
    moves = step * np.diag(np.maximum(np.abs(flat), 0.1))
    slopes = [
        (fn(unravel(flat + move)) - fn(unravel(flat - move))) / (2 * move.max()) for move in moves
    ]
    return unravel(np.array(slopes))
