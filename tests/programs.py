"""Random programs, and a judge of their bounds that shares no code with the library.

A program is a list of instructions, each of which applies one of `OPERATIONS` to earlier results.
The list is data, so all programs share one compilation. Levels, rates and times come from a coarse
grid, so that guards tie, coincide with each other and with samples, and sit on the ends.

The judge runs the same list in plain Python, and pushes w by ±ε along a few signals. It integrates
with SciPy; or where that chatters, by Euler's method with tiny steps. In discrete time it pushes at
each step, which gives the whole bound and its gradient. In continuous time the gradient is compared
with differences of the bound, which the judge has confirmed at that point.
"""

import math
import warnings
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.integrate import solve_ivp

import trajrob_jax as tr

T, STEPS, BETA, LENGTH = 2.0, 8, 0.1, 4
KNOTS, VALUES = np.array([-4.0, 0.0, 1.0, 4.0]), np.array([-1.0, 0.0, 2.0, 1.0])


def newton(a):
    def step(y):
        return y - (y + y**3 - a) / (1 + 3 * y**2)

    return lax.while_loop(lambda y: jnp.abs(y + y**3 - a) > 1e-13 * (1 + jnp.abs(a)), step, 0 * a)


def cardano(a):
    return 2 / 3**0.5 * math.sinh(math.asinh(1.5 * 3**0.5 * a) / 3)


@jax.custom_jvp
def true_rule(a):
    return jnp.tanh(a)


@jax.custom_jvp
def false_rule(a):
    return jnp.tanh(a)


true_rule.defjvp(lambda a, da: (true_rule(*a), da[0] / jnp.cosh(a[0]) ** 2))
false_rule.defjvp(lambda a, da: (false_rule(*a), da[0] / 2))


def rooted(a):
    return lax.custom_root(
        lambda y: y + y**3 - a, 0 * a, lambda *_: newton(a), lambda f, b: b / f(1.0)
    )


# How often each is drawn, and its two spellings. a and b are results, and c is a constant.
OPERATIONS = {
    "add": (3, lambda a, b, c: a + c * b, lambda a, b, c: a + c * b),
    "mul": (1, lambda a, b, c: jnp.sin(a) * b, lambda a, b, c: math.sin(a) * b),
    "where": (4, lambda a, b, c: jnp.where(a < c, b, 0.5), lambda a, b, c: b if a < c else 0.5),
    "clip": (2, lambda a, b, c: jnp.clip(a, c - 1, c), lambda a, b, c: min(max(a, c - 1), c)),
    "sign": (2, lambda a, b, c: jnp.sign(a - c) / 2, lambda a, b, c: ((a > c) - (a < c)) / 2),
    "abs": (1, lambda a, b, c: jnp.abs(a - c), lambda a, b, c: abs(a - c)),
    "max": (1, lambda a, b, c: jnp.maximum(a, b), lambda a, b, c: max(a, b)),
    "floor": (1, lambda a, b, c: jnp.floor(a + c) / 4, lambda a, b, c: math.floor(a + c) / 4),
    "table": (
        1,
        lambda a, b, c: jnp.interp(a, KNOTS, VALUES),
        lambda a, b, c: float(np.interp(a, KNOTS, VALUES)),
    ),
    "rooted": (0.5, lambda a, b, c: rooted(a), lambda a, b, c: cardano(a)),
    "rule": (0.5, lambda a, b, c: true_rule(a), lambda a, b, c: math.tanh(a)),
    "false_rule": (0.2, lambda a, b, c: false_rule(a), lambda a, b, c: math.tanh(a)),
}
PLAIN = [plain for _, _, plain in OPERATIONS.values()]


class Program(NamedTuple):
    # For each instruction: its operation, its two operands, and its constant. The operands 0 to 3
    # are t, the two states and w.
    codes: np.ndarray
    constants: np.ndarray
    # The two rates and e, as weights on (all results, 1).
    weights: np.ndarray
    x0: np.ndarray
    # A `When` on x[0] falling through a level, which is out of reach if unused; and its two
    # factors.
    impact: np.ndarray
    # The period and the offset of an `Every`, and the weights of its new x[1] on (x[0], x[1],
    # |x[0]|).
    samples: np.ndarray


def draw(rng):
    def grid(*size):
        return rng.integers(-2, 3, size) / 2

    odds = np.array([odds for odds, _, _ in OPERATIONS.values()])
    codes = np.zeros((LENGTH, 3), int)
    for i in range(LENGTH):
        operands = np.array([1, 3, 3, 0.3, *[2] * i])
        codes[i] = (
            rng.choice(len(odds), p=odds / odds.sum()),
            *rng.choice(4 + i, 2, p=operands / operands.sum()),
        )
    weights = grid(3, LENGTH + 5) * (rng.random((3, LENGTH + 5)) < [[0.35], [0.35], [0.15]])
    weights[0, 3], weights[2, 3] = 1.0, 0.0
    weights[0, -1], weights[2, 1 + rng.integers(2)] = rng.choice([-1, 0.5, 1]), 1.0
    reads_w = np.zeros(LENGTH + 5, bool)
    reads_w[3] = True
    for i, (_, a, b) in enumerate(codes):
        reads_w[4 + i] = reads_w[a] or reads_w[b]
    weights[2, reads_w] = 0.0  # No terminal output may read w.
    constants, x0 = grid(LENGTH), grid(2)
    if rng.random() < 0.4:  # Off the grid, where nothing ties.
        constants, x0 = constants + rng.normal(0, 0.2, LENGTH), x0 + rng.normal(0, 0.2, 2)
    impact = [
        grid() if rng.random() < 0.3 else -1e3,
        rng.choice([0.5, 1.0]),
        rng.choice([-0.5, 1.0]),
    ]
    sampled = [rng.choice([0.5, 1.0]), rng.choice([0.0, 0.5]), *grid(3)]
    samples = sampled if rng.random() < 0.3 else [10.0, 5.0, 0, 1, 0]
    return Program(codes, constants, weights, x0, np.array(impact), np.array(samples))


def in_jax(program, t, x, w):
    """The two rates, and e."""

    def execute(results, row):
        i, (code, a, b), c = row
        value = lax.switch(
            code, [fn for _, fn, _ in OPERATIONS.values()], results[a], results[b], c
        )
        return results.at[4 + i].set(value), None

    start = jnp.concatenate([jnp.array([t, x[0], x[1], w], float), np.zeros(LENGTH), np.ones(1)])
    return (
        program.weights
        @ lax.scan(execute, start, (np.arange(LENGTH), program.codes, program.constants))[0]
    )


def in_python(program):
    lines = list(zip(program.codes.tolist(), program.constants.tolist(), strict=True))

    def outputs(t, x, w):
        results = [float(t), float(x[0]), float(x[1]), float(w)]
        for (code, a, b), c in lines:
            results.append(PLAIN[code](results[a], results[b], c))
        return program.weights @ [*results, 1.0]

    return outputs


def after_impact(t, x, program):
    return jnp.array([x[0] + program.impact[1], program.impact[2] * x[1]])


def after_sample(t, x, program):
    return x.at[1].set(program.samples[2:] @ jnp.array([x[0], x[1], jnp.abs(x[0])]))


def dynamics(t, x, w, d, program):
    found = in_jax(program, t, x, w[0])
    return found[:2], 1.0, found[2]


def step(k, x, w, d, program):
    found = in_jax(program, k / 4, x, w[0])
    return x + found[:2] / 4, 1.0, found[2]


_MODELS = {}


def model_of(program, discrete):
    program = jax.tree.map(jnp.asarray, program)
    if discrete not in _MODELS:  # Tracing takes a while too.
        events = [
            tr.When(lambda t, x, p: x[0] - p.impact[0], after_impact, -1),
            tr.Every(1.0, after_sample),
        ]
        build = (
            partial(tr.DiscreteModel, step, steps=STEPS)
            if discrete
            else partial(tr.Model, dynamics, t1=T, events=events)
        )
        _MODELS[discrete] = build(x0=np.zeros(2), n_w=1, args=program)
    model = eqx.tree_at(lambda m: (m.x0, m.args), _MODELS[discrete], (program.x0, program))
    if discrete:
        return model
    return eqx.tree_at(
        lambda m: (m.events[1].period, m.events[1].offset), model, tuple(program.samples[:2])
    )


def solve(program, discrete, **options):
    model = model_of(program, discrete)
    return tr.worst_case(model, tr.NormBounded(BETA), metric=tr.Terminal(), probe=False, **options)


def changed(program, change):
    """Along the direction that the gradient is taken in."""
    weights = program.weights + change * (program.weights != 0) * np.cos(np.arange(LENGTH + 5))
    return program._replace(
        weights=weights, constants=program.constants + change * np.cos(np.arange(LENGTH))
    )


def by_steps(program, size=1e-7):
    """The bound in discrete time, and whether both signs of every push agree on it."""
    outputs = in_python(program)

    def final(w):
        x = program.x0
        for k in range(STEPS):
            x = x + outputs(k / 4, x, w[k])[:2] / 4
        return outputs(T, x, 0.0)[2]

    nominal, mixed = final(np.zeros(STEPS)), np.cos(np.outer([1.3, 2.9], np.arange(STEPS)))
    up, down = (
        np.array([final(h * w) - nominal for w in np.vstack([np.eye(STEPS), mixed])]) / h
        for h in (size, -size)
    )
    noise = 1e-5 * (1 + np.abs(up[:STEPS]).max())
    is_linear = np.allclose(up, down, 0, noise) and np.allclose(
        up[STEPS:], mixed @ up[:STEPS], 0, 10 * noise
    )
    return BETA * np.sqrt(STEPS) * max(
        np.linalg.norm(up[:STEPS]), np.linalg.norm(down[:STEPS])
    ), is_linear


class Chatters(Exception):
    pass


def by_scipy(program, w):
    outputs, calls = in_python(program), [0]

    def rate(t, x):
        calls[0] += 1
        if calls[0] > 15_000:
            raise Chatters
        return outputs(t, x, w(t))[:2]

    def floor(t, x):
        return x[0] - program.impact[0]

    floor.terminal, floor.direction = True, -1
    period, offset, *weights = program.samples
    x, times = program.x0.copy(), np.arange(offset, T, period)
    for t, stop in pairwise(np.unique([0.0, *times, T])):
        if t in times:
            x[1] = np.dot(weights, [x[0], x[1], abs(x[0])])
        while t < stop:
            run = solve_ivp(rate, (t, stop), x, events=floor, rtol=1e-11, atol=1e-12, max_step=0.05)
            if run.status < 0:
                raise Chatters
            t, x = run.t[-1], run.y[:, -1].copy()
            if run.status == 1:
                x = np.array([x[0] + program.impact[1], program.impact[2] * x[1]])
    return outputs(T, x, 0.0)[2]


@jax.jit
def by_euler(program, ts, w, steps=2**18):
    def advance(k, x):
        t, (period, offset) = k * T / steps, program.samples[:2]
        x = jnp.where((t >= offset) & ((t - offset) % period == 0), after_sample(t, x, program), x)
        new = x + T / steps * in_jax(program, t, x, w[k * (len(ts) - 1) // steps])[:2]
        falls = (x[0] >= program.impact[0]) & (new[0] < program.impact[0])
        return jnp.where(falls, after_impact(t, new, program), new)

    def last_steps(x, k):
        return advance(k, x), in_jax(program, k * T / steps, x, 0.0)[2]

    x, es = lax.scan(
        last_steps,
        lax.fori_loop(0, steps - 4096, advance, program.x0),
        np.arange(steps - 4096, steps),
    )
    # An e that jumps across the surface that it slides on has only a mean.
    chatters = jnp.abs(jnp.diff(es)).sum() > 10 * (jnp.ptp(es) + 0.01)
    return jnp.where(chatters, es.mean(), in_jax(program, T, x, 0.0)[2])


def responses(program, ts, signals):
    """The one-sided derivatives of e(T) along each signal, and how far they may be off."""

    def by_signs(final, size):
        nominal = final(0 * ts)
        return np.array([[(final(h * w) - nominal) / h for h in (size, -size)] for w in signals])

    try:
        return (
            by_signs(lambda w: by_scipy(program, lambda t: np.interp(t, ts, w)), 1e-4),
            1e-2,
            1e-4,
        )
    except Chatters:
        return by_signs(lambda w: float(by_euler(program, ts, w)), 3e-2), 5e-2, 3e-3


def judge_bound(program, discrete):
    """The verdict, and the bound."""
    solution = solve(program, discrete, signals=None if discrete else 4097)
    bound = float(solution.bound)
    if discrete:
        exact, is_linear = by_steps(program)
        if not np.isfinite(bound):
            return "refused needlessly" if is_linear else "no linearisation", solution
        if bound < exact * (1 - 1e-4) - 1e-6:
            return "too low", solution
        return "successful" if bound < exact * 1.002 + 1e-6 else "loose", solution
    ts = np.linspace(0, T, 4097)
    signals = BETA * np.sqrt(2) * np.cos(np.outer([1.3, 3.9], ts) + np.c_[[0.3, 2.0]])
    signals *= BETA / np.sqrt(np.mean(signals**2, 1, keepdims=True))
    if not np.isfinite(bound):
        found, rtol, atol = responses(program, ts, signals)
        is_linear = np.allclose(*found.T, rtol / 2, atol) and np.abs(found).max() < 1e2
        return "refused needlessly" if is_linear else "no linearisation", solution
    if bound > 0:  # The worst signal is the response to an impulse, so it gives that to any other.
        signals[0] = solution.signals.w[:, 0]
    expected = bound * np.mean(signals * signals[0], 1) / BETA**2
    found, rtol, atol = responses(program, ts, signals)
    sign = np.sign(found[0, 0]) or 1.0
    if np.abs(found).max() > bound * (1 + rtol) + atol:
        return "too low", solution
    agrees = np.abs(sign * found - expected[:, None]).max() <= rtol * bound + atol
    # At a kink of e that only changes a sign, the bound holds though there is no linearisation.
    is_linear = np.allclose(*found.T, rtol / 2, atol)
    return "successful" if agrees else "loose" if is_linear else "no linearisation", solution


def has_right_gradient(program, discrete, bound):
    def value(change):
        if discrete:
            return by_steps(changed(program, change), 1e-6)[0]
        return float(solve(changed(program, change), False, rtol=1e-7).bound)

    middle, h = value(0.0), 1e-3
    above, below = (value(h) - middle) / h, (middle - value(-h)) / h
    slack = 1e-2 * (abs(above) + bound) + 1e-6
    if not abs(above - below) < slack:  # The bound has a kink in the parameters here.
        return True
    # So it has if it jumps, with this point midway, as it does on the tie of a `sign`.
    if not abs((value(h / 2) - middle) / (h / 2) - above) < slack:
        return True
    slope = jax.grad(lambda change: solve(changed(program, change), discrete).bound)(0.0)
    return abs(slope - (above + below) / 2) < slack


def trial(seed, gradient=True):
    """Even seeds are in discrete time."""
    program, discrete = draw(np.random.default_rng(seed)), seed % 2 == 0
    with warnings.catch_warnings(action="ignore"):
        verdict, solution = judge_bound(program, discrete)
        if gradient and verdict == "successful" and solution.bound > 0:
            try:
                is_right = has_right_gradient(program, discrete, float(solution.bound))
            except ValueError as refusal:
                return "refused needlessly", str(refusal)
            verdict = verdict if is_right else "wrong gradient"
    if verdict == "refused needlessly" and "JAX's derivative" in str(solution):
        is_false = [*OPERATIONS].index("false_rule") in program.codes[:, 0]
        verdict = "false rule" if is_false else verdict
    return verdict, " ".join(str(solution).split())
