"""Seeded problems that are hard on purpose, and a verdict on the library's answer to each.

The plants have growth after decay, a switch on the state, sampling, narrow features, feedthrough
near its limit, long horizons or weakly coupled states, or run in discrete time. `lifted.py` judges.

A bound is too low if a member of the set exceeds it. For `NormBounded` that member is the worst
one. Each other set lies inside a `NormBounded` one, and so must have a bound if that has one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr

from . import lifted

TRAITS = ("growth", "switch", "sampled", "narrow", "feedthrough", "long", "weak")
STEPS = 60


class Plant(NamedTuple):
    """x[0] is a position that passes a level, where its speed changes. The rest start at rest."""

    T: float
    A: np.ndarray
    swing: float
    B: np.ndarray
    C: np.ndarray
    # Dvw, its bump, and Dew.
    direct: np.ndarray
    # The centre and width of the bump, and its height in v̄ and in Bw.
    bump: np.ndarray
    # Before and after the level, and when that is reached.
    speeds: np.ndarray
    # The period, the offset, and how x[2] is replaced.
    sampling: np.ndarray


def table(numpy, p, t):
    """The rows (ẋ, v, e) on (x, 1, w, d), without the position's own nominal motion."""
    bump = numpy.exp(-(((t - p.bump[0]) / p.bump[1]) ** 2))
    growth = p.swing * numpy.cos(np.pi * t / p.T) * np.diag([0.0, 1.0, 1.0])
    inputs = p.B * numpy.stack([1 + p.bump[3] * bump, 1.0])
    vbar = 1 + numpy.sin(5 * t / p.T) + p.bump[2] * bump
    return numpy.block(
        [
            [p.A + growth, np.zeros((3, 1)), inputs],
            [p.C[0], numpy.stack([vbar, p.direct[0] + p.direct[1] * bump, 0.0])],
            [p.C[1], numpy.stack([0.0, p.direct[2], 0.0])],
        ]
    )


def _signals(t, x, w, d, p):
    return jnp.split(table(jnp, p, t) @ jnp.concatenate([x, np.ones(1), w, d]), [3, 4])


def _dynamics(t, x, w, d, p):
    rate, v, e = _signals(t, x, w, d, p)
    speed = jnp.where(x[0] < p.speeds[0] * p.speeds[2], p.speeds[0], p.speeds[1])
    return rate + speed * np.eye(3)[0], v, e


def _step(k, x, w, d, p):
    rate, v, e = _signals(k * p.T / STEPS, x, w, d, p)
    return x + rate * p.T / STEPS, v, e


def _sample(t, x, p):
    return x.at[2].set(p.sampling[2:] @ x[1:])


def _at_rest(_):
    return jnp.zeros(1)


def random_plant(rng, traits, direct_output):
    T = 10 ** rng.uniform(1.5, 2.2) if "long" in traits else 10 ** rng.uniform(-0.3, 0.5)
    A, B, C = np.zeros((3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    turn = rng.uniform(0, 100 if "long" in traits else 10) / T
    A[1:, 1:] = [[-rng.uniform(-1, 6) / T, turn], [-turn, -rng.uniform(0, 6) / T]]
    A[0, 1], B = rng.normal() / T, B / T
    if "weak" in traits:  # A state that hardly feels the others, and that the output magnifies.
        weak = 10 ** rng.uniform(-9, -4)
        A[2, 1], A[1, 2], B[2], C[1] = weak * A[2, 1], 0.0, 0.0, [0, 0, 1 / weak]
    swing = rng.uniform(30, 90) / T if "growth" in traits else 0.0
    narrow, switch = "narrow" in traits, "switch" in traits
    width = T * (10 ** rng.uniform(-2.9, -2) if narrow else 0.3)
    heights = narrow * rng.uniform(0, 30, 2)
    speeds = np.array([1.0, 10 ** rng.uniform(-1, 1) if switch else 1.0]) / T
    period = T / rng.uniform(2, 25)
    held = [rng.normal() * (A[1, 2] != 0), rng.uniform(-1, 1)]
    direct = rng.uniform(0.3, 1, 2) * [rng.choice([-1, 1]), 0.02] * ("feedthrough" in traits)
    if "growth" in traits and rng.uniform() < 0.5:  # Without a loop, no rollout meets the growth.
        C[0] = 0.0
    if "feedthrough" in traits or "growth" in traits:  # Else the loop would dwarf all the rest.
        C[0] *= 1e-3 * np.exp(-swing * T / np.pi)
    return Plant(
        T, A, swing, B, C, np.append(direct, direct_output * rng.normal()),
        np.array([T * rng.uniform(0.1, 0.9), width, *heights]),
        np.append(speeds, T * rng.uniform(0.1, 0.9)),
        np.array([period, period * rng.uniform() if "sampled" in traits else 2 * T, *held]),
    )  # fmt: skip


def both_views(p, discrete):
    """The library's model, the judge's matrices, and the ends of the judge's pieces."""
    if discrete:
        tables = np.array([table(np, p, k * p.T / STEPS) for k in range(STEPS + 1)])
        tables[:, :3] = tables[:, :3] * p.T / STEPS + np.eye(3, 6)
        model = tr.DiscreteModel(_step, np.zeros(3), STEPS, n_w=1, d=_at_rest, args=p)
        return model, lifted.discrete(tables), np.arange(1.0, STEPS + 1)
    (before, after, crossing), (period, offset, *held) = p.speeds, p.sampling

    def table_at(ts):
        tables = np.array([table(np, p, t) for t in ts])
        tables[:, 3, 3] += p.C[0, 0] * (
            before * ts + (after - before) * np.maximum(ts - crossing, 0)
        )
        return tables

    jumps = dict.fromkeys(np.arange(offset, p.T, period), np.vstack([np.eye(2, 3), [0, *held]]))
    jumps[crossing] = np.diag([after / before, 1, 1])
    pieces = int(24 + (abs(p.A[1, 2]) + p.swing) * p.T / 2)
    around = np.clip(p.bump[0] + p.bump[1] * np.linspace(-4.2, 4.2, 15), 0, p.T)
    edges = np.unique([*np.linspace(0, p.T, pieces), *around, *jumps])
    events = [tr.Every(period, _sample, offset)]
    model = tr.Model(_dynamics, np.zeros(3), p.T, n_w=1, d=_at_rest, args=p, events=events)
    return model, lifted.continuous(table_at, edges, jumps), edges[1:]


def soft_norm_bound(beta):
    """`NormBounded(beta)`, with v behind an all-pass filter, so that it fails on prefixes."""
    allpass = [[-1.0]], [[1.0, 0.0]], [[2.0], [0.0]], [[-1.0, 0.0], [0.0, 1.0]]
    return tr.IQC(np.diag([beta**2, -1.0]), 1, filter=allpass, holds="soft")


# Each block, from β and the horizon.
BLOCKS = {
    "norm": lambda beta, T: tr.NormBounded(beta),
    "sector": lambda beta, T: tr.Sector(-beta, beta / 2),
    "iqc": lambda beta, T: tr.IQC(np.diag([beta**2, -1.0]), 1, holds="prefix"),
    "varying": lambda beta, T: tr.Parameter(beta, constant=False),
    "lti": lambda beta, T: tr.LTIDynamics(beta, poles=(4 / T,)),
    "constant": lambda beta, T: tr.Parameter(beta, poles=(4 / T,)),
    "drifting": lambda beta, T: tr.Parameter(beta, poles=(4 / T,), rate=beta / T),
    "slope": lambda beta, T: tr.Slope(-beta, beta / 2, poles=(4 / T,)),
    "delay": lambda beta, T: tr.Delay(T / 20, poles=(4 / T,)),
    "soft": lambda beta, T: soft_norm_bound(beta),
}
# A block, what else is uncertain, and whether time is discrete. Each is one compilation.
SHAPES = [
    ("norm", None, False),
    ("norm", None, True),
    *((block, None, False) for block in list(BLOCKS)[1:]),
    *(
        ("norm", extent, False)
        for extent in ("initial", "initial box", "disturbance", "peak", "gain")
    ),
    *((block, None, True) for block in ("sector", "lti", "constant", "delay")),
    ("norm", "initial", True),
    ("norm", "gain", True),
]


def _members(kind, beta, judge, T, rng):
    """Matrices Δ with w = Δ·v."""
    ts, roots = judge.ts, judge.roots
    if kind == "delay":
        shift = np.array([np.interp(ts - T / 20, ts, column) for column in np.eye(len(ts))]).T
        return [roots[:, None] * (shift - np.eye(len(ts))) / roots]
    gains = [np.ones(len(ts)), -np.ones(len(ts))]
    if kind in ("sector", "varying"):
        gains += [
            np.sign(np.sin(rng.uniform(0, 12) * ts / T + rng.uniform(0, 6))) for _ in range(4)
        ]
    if kind == "drifting":
        gains += [1 - ts / T, ts / T - 1, ts / T, -ts / T]
    upper = 0.5 if kind in ("sector", "slope") else 1.0
    return [np.diag(beta * np.minimum(gain, upper)) for gain in gains]


def _reached(judge, outputs, kind, beta, extent, size, T, rng):
    """What a member of the sets reaches."""
    (Ex, Ew, Ed), (Vx, Vw, Vd) = judge.split(outputs), judge.split(judge.V)
    starts = [(np.zeros(len(Ew)), judge.vbar)]
    if extent is not None:
        E, V = (Ex, Vx) if "initial" in extent else (Ed, Vd)
        push = np.linalg.svd(E, full_matrices=False)[2][0]
        if extent in ("initial box", "peak"):
            push = np.sign(push) * (judge.roots if extent == "peak" else 1.0)
        vbar = judge.vbar * (extent != "gain")
        starts = [(E @ one, vbar + V @ one) for one in (size * push, -size * push)]
    if kind in ("norm", "iqc", "soft") and beta * judge.loop_gain < 1:
        return max(lifted.worst_norm_bounded(e0, Ew, v0, Vw, beta) for e0, v0 in starts)
    deltas = _members(kind, beta, judge, T, rng)
    return max(lifted.closed_with(delta, e0, Ew, v0, Vw) for delta in deltas for e0, v0 in starts)


def trial(seed, shapes=SHAPES):
    """A verdict, and a description of the problem."""
    rng = np.random.default_rng(seed)
    kind, extent, discrete = shapes[seed % len(shapes)]
    traits = set(rng.choice(TRAITS, rng.integers(1, 4)))
    traits -= {"growth", "long"} if discrete else set()
    question = (
        "gain" if extent == "gain" else rng.choice(["L2", "terminal", "weighted", "tube", "margin"])
    )
    p = random_plant(rng, traits, question in ("L2", "margin") and rng.uniform() < 0.3)
    if kind == "delay":  # Its gain is up to 2, whatever the delay.
        shrink = rng.uniform(0.1, 0.45) / (both_views(p, discrete)[1].loop_gain or 1.0)
        p = p._replace(B=p.B * [shrink, 1], direct=p.direct * shrink)
    model, judge, ends = both_views(p, discrete)
    T, near = ends[-1], 1 - 10 ** rng.uniform(-2.3, -1)
    share = (
        near
        if "feedthrough" in traits
        else rng.choice([0.03, 0.3, 0.8, 1.3], p=[0.3, 0.35, 0.3, 0.05])
    )
    beta, size = share / (judge.loop_gain or 1.0), 10 ** rng.uniform(-2, 0)
    block, options = BLOCKS[kind](beta, T), {}
    if extent not in (None, "gain"):
        name = "initial" if "initial" in extent else "disturbance"
        options[name] = tr.Box(size) if extent in ("initial box", "peak") else size
    weights = {"terminal": (0, 1), "tube": (0, 1), "weighted": rng.uniform(size=2)}
    running, terminal = weights.get(question, (1, 0))
    metric, views = tr.Weighted(running, terminal), [judge]

    def reached(view, beta=beta):
        outputs = view.metric(running, terminal)
        return _reached(view, outputs, kind, beta, extent, 1 if extent == "gain" else size, T, rng)

    if question == "margin" and kind != "delay":
        limit = 1.5 * reached(judge, 0.3 / (judge.loop_gain or 1.0)) * (1 if extent is None else 10)
        found, share = tr.margin(model, block, limit, **options), 0.0
        bounds, values = [limit], [reached(judge, beta * float(found.scale))]
    else:
        if question == "tube":
            ts = np.sort(rng.choice(ends, 2, replace=False))
            found, views = tr.tube(model, block, ts, **options), [*map(judge.until, ts)]
        elif question == "gain":
            found = tr.induced_gain(model, block, metric=metric)
        else:
            found = tr.worst_case(model, block, metric=metric, **options)
        bounds, values = np.ravel(found.bound), [*map(reached, views)]
    about = f"{kind}, {extent}, {question}, {discrete = }, {sorted(map(str, traits))}: {found}"
    has_bound = share < 1 or not judge.loop_gain or kind == "delay"
    if np.any(np.multiply(bounds, 1 + 1e-5) < values):
        return "too low", f"{about} against {values}"
    if np.all(found.result == tr.RESULTS.successful):
        return "successful", about
    if np.any(found.result == tr.RESULTS.infeasible):
        return "wrongly infeasible" if has_bound else "infeasible", about
    if not has_bound:
        return "undecided", about
    return "bound not within rtol" if np.isfinite(bounds).all() else "no bound", about
