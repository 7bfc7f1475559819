"""A time-varying plant with every kind of random source, and its answers by SciPy alone."""

import itertools
from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import trajrob_jax as tr

SOURCES = ("gust", "sensor", "bias", "x0.1")


def draw(seed, **changes):
    """Three badly scaled states under white noise, a random bias and a noisy sampled feedback."""
    rng = np.random.default_rng(seed)
    skew, scale = rng.normal(size=(3, 3)), 10 ** rng.uniform(-2, 2, 3)
    A = rng.choice([0.5, 3, 8]) * (skew - skew.T) + np.diag(rng.uniform(-3, 0.5, 3))
    numbers = {
        "A": scale[:, None] * A / scale,
        "wobble": scale[:, None] * rng.normal(size=(3, 3)) / scale,
        "B": scale[:, None] * rng.normal(size=(3, 4)),
        "C": rng.normal(size=(3, 3)) / scale,
        "kick": 0.2 * scale * rng.normal(size=3),
        "density": rng.uniform(0.1, 1, 2),
        "std": rng.uniform(0.5, 2),
        "bias": rng.uniform(0.1, 1),
        "start": scale[1] * rng.uniform(0.1, 1),
        "beta": rng.uniform(0.05, 0.2),
        "period": rng.uniform(0.2, 0.4),
        "t1": rng.uniform(1.6, 3),
    }
    return {name: np.asarray(x, float) for name, x in (numbers | changes).items()}


def _rate(t, x, p):
    w = p["motor"](p["C"][2] @ x + jnp.cos(t))
    return (p["A"] + jnp.sin(3 * t) * p["wobble"]) @ x + p["B"] @ jnp.array(
        [*p["gust"], p["bias"], w]
    )


def _outputs(t, x, p):
    return {"position": p["C"][:2] @ x}


def _sample(t, x, p):
    return x + p["kick"] * (p["C"][0] @ x + p["sensor"])


def _parts(n):
    args = {name: n[name] for name in ("A", "wobble", "B", "C", "kick")} | {
        "gust": tr.Noise(2, density=n["density"]),
        "sensor": tr.Noise(std=n["std"]),
        "bias": tr.Gaussian(0.0, n["bias"]),
        "motor": tr.NormBounded(n["beta"]),
    }
    return (
        [0.0, tr.Gaussian(0.0, n["start"]), 0.0],
        jnp.asarray(n["t1"]),
        args,
        jnp.asarray(n["period"]),
    )


@cache
def _first():
    x0, t1, args, period = _parts(draw(0))
    return tr.UncertainModel(
        _rate, x0, t1, args=args, outputs=_outputs, events=[tr.Every(period, _sample)]
    )


def noisy(numbers):
    """Only the numbers of the first model are changed, so nothing is traced again."""
    return eqx.tree_at(
        lambda m: (m.x0, m.t1, m.args, m.events[0].period), _first(), _parts(numbers)
    )


def _matrices(n):
    """On the state (x, bias): A(t), the jump, and the covariances that the sources bring."""

    def A(t):
        return np.pad(np.c_[n["A"] + np.sin(3 * t) * n["wobble"], n["B"][:, 2]], ((0, 1), (0, 0)))

    N, kick = np.pad(n["B"][:, :2], ((0, 1), (0, 0))), np.append(n["kick"], 0)
    J = np.eye(4) + np.outer(kick, np.append(n["C"][0], 0))
    return A, J, N * n["density"] @ N.T, n["std"] ** 2 * np.outer(kick, kick)


def _flow(rate, span, matrix):
    flat = solve_ivp(
        lambda t, y: rate(t, y.reshape(matrix.shape)).ravel(), span, matrix.ravel(), "DOP853",
        rtol=1e-11, atol=1e-16,
    )  # fmt: skip
    return flat.y[:, -1].reshape(matrix.shape) if flat.success else np.nan * matrix


def covariance_parts(n, ts):
    """For each time and each of the `SOURCES`, the covariance of e after any event there."""
    (A, J, white, drawn), C = _matrices(n), np.pad(n["C"][:2], ((0, 0), (0, 1)))
    Ps, which, found = np.zeros((4, 4, 4)), np.eye(4)[:, :, None, None], []
    Ps[2, 3, 3], Ps[3, 1, 1] = n["bias"] ** 2, n["start"] ** 2
    events = np.arange(0, n["t1"], n["period"])
    for start, end in itertools.pairwise([0.0, *np.union1d(events, ts)]):
        if end > start:
            Ps = _flow(lambda t, P: A(t) @ P + P @ A(t).T + which[0] * white, (start, end), Ps)
        Ps = J @ Ps @ J.T + which[1] * drawn if end in events else Ps
        found += [C @ Ps @ C.T] if end in ts else []
    return np.array(found)


def mean_square(n, multiplier):
    """J(λ) for the L2 norm of e, by the Riccati equation on (x, bias, 1)."""
    A, J, white, drawn = _matrices(n)
    E, b = np.pad(n["C"][:2], ((0, 0), (0, 2))), np.append(n["B"][:, 3], [0, 0])
    J, corner = np.pad(J - np.eye(4), (0, 1)) + np.eye(5), np.diag(np.eye(5)[4])

    def rate(t, Y):
        v, flow = np.r_[n["C"][2], 0, np.cos(t)], Y @ np.pad(A(t), (0, 1))
        cost = E.T @ E + multiplier * n["beta"] ** 2 * np.outer(v, v)
        worst = np.outer(Y @ b, Y @ b) / multiplier
        return -(flow + flow.T + cost + worst + corner * np.sum(Y[:4, :4] * white))

    Y = np.zeros((5, 5))
    for end, start in itertools.pairwise([n["t1"], *np.arange(0, n["t1"], n["period"])[::-1]]):
        Y = _flow(rate, (end, start), Y)
        if not np.abs(Y).max() < 1e30:
            return np.inf
        Y = J.T @ Y @ J + corner * np.sum(Y[:4, :4] * drawn)
    return Y[4, 4] + Y[3, 3] * n["bias"] ** 2 + Y[1, 1] * n["start"] ** 2


def least_mean_square(n, near):
    """The least J, and its λ, which must lie within a fifth of `near`."""
    bounds = near / 1.2, near * 1.2
    found = minimize_scalar(
        lambda x: min(mean_square(n, x), 1e30), bounds=bounds, options={"xatol": 1e-3 * near}
    )
    assert 1.01 * bounds[0] < found.x < bounds[1] / 1.01
    return found.fun, found.x


def directions(n, seed):
    """For each of the numbers, a change of about its own size."""
    rng = np.random.default_rng(seed)
    for name, value in n.items():
        yield name, value * rng.uniform(0.5, 1.5, value.shape) * rng.choice([-1, 1], value.shape)


def slope(fn, n, name, change, step=1e-5):
    return (fn(n | {name: n[name] + step * change}) - fn(n | {name: n[name] - step * change})) / (
        2 * step
    )


def _lag(t, x, p):
    return -p["a"] * x + p["n"]


def lag(density=0.5, a=1.0, t1=2.0):
    """ẋ = −a·x + n from rest."""
    return tr.UncertainModel(_lag, 0.0, t1, args={"a": a, "n": tr.Noise(density=density)})


def _sampled(t, x, p):
    return x.at[1].set(-5 * (x[0] + p["sensor"]))


def digital(sensor):
    """ẋ = u, where every 0.1 s sets u = −5·(x + the sensor's error)."""
    return tr.UncertainModel(
        lambda t, x, p: jnp.array([x[1], 0.0]), [0.0, 0.0], 1.0, args={"sensor": sensor},
        outputs=lambda t, x, p: x[0], events=[tr.Every(0.1, _sampled)],
    )  # fmt: skip
