"""Events that tie, start on their guards or freeze the state; and flows that slide or stick."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import trajrob_jax as tr

from ..support import approx, assert_promise, assert_refused, central_differences, terminal
from ..zoo import Hybrid, HybridZoo, WideZoo


def falling(t, x, w, d, p):
    return [x[1], -9.81 + w], 1, x[0]


def slowing(t, x, w, d, p):
    return [1 - 0.9 * x[1] + (1 - x[1]) * w, 0, 1], 1, x[0]


def raise_flag(t, x, p):
    return x.at[1].set(1.0)


def holding(t, x, w, d, p):
    return [1 - x[1] + w], 1, x[0]


def in_the_air(t, x, w, d, p):
    return (1 - x[3]) * jnp.array([x[1], -9.81 + w, 4, 0]), 1, x[2]


def dry(force, speed):
    return force - jnp.sign(speed)


hybrid = HybridZoo(
    bounce=Hybrid(falling, lambda t, x, p: x[0], lambda t, x, p: [x[0], -p[0] * x[1]]),
    in_time=Hybrid(slowing, lambda t, x, p: jnp.where(t < 1, 2, 0.5) - x[0], raise_flag),
    by_a_clock=Hybrid(slowing, lambda t, x, p: jnp.where(x[2] < 1, 2, 0.5) - x[0], raise_flag),
    lands=Hybrid(
        lambda t, x, w, d, p: ([1 + w, x[0] > 0], 1, x[1]),
        sample=lambda t, x, p: x.at[0].add(-p[0]),
        offset=1.0,
    ),
    sampled_gear=Hybrid(
        lambda t, x, w, d, p: (jnp.where(x[0] < 1, 1, 5) + x[1] + w, 1, x[0]),
        sample=lambda t, x, p: x.at[1].set(3 * t),
        period=1.0,
    ),
    staircase=Hybrid(
        lambda t, x, w, d, p: ([x[1]], 1, x[0]),
        sample=lambda t, x, p: x.at[1].set(
            5 * (jnp.sin(t) - p[0] * jnp.round((x[0] + x[2]) / p[0]))
        ),
        period=0.1,
    ),
    quantised=Hybrid(
        lambda t, x, w, d, p: ([x[1] - 5 * d], 1, x[0]),
        sample=lambda t, x, p: x.at[1].set(5 * (jnp.sin(t) - x[0] - x[2])),
        period=0.1,
    ),
    freezes=Hybrid(in_the_air, lambda t, x, p: x[0], lambda t, x, p: x.at[3].set(1.0)),
    stops_dead=Hybrid(in_the_air, lambda t, x, p: x[0], lambda t, x, p: [x[0], 0, x[2], 1]),
    rectified=Hybrid(
        holding, sample=lambda t, x, p: x.at[1].set(jnp.maximum(x[0], 0)), period=0.25
    ),
    magnitude=Hybrid(holding, sample=lambda t, x, p: x.at[1].set(jnp.abs(x[0])), period=0.25),
    held_friction=Hybrid(
        lambda t, x, w, d, p: ([x[1], dry(x[2] + w, x[1])], 1, x[0]),
        sample=lambda t, x, p: x.at[2].set(t),
        period=0.3,
    ),
)


def bounced(restitution, speed=4.0):
    """A ball that bounces at once, and again wherever it lands before t = 1."""
    times, speeds = [0.0], [restitution * speed]
    while times[-1] + 2 * speeds[-1] / 9.81 < 1:
        times.append(times[-1] + 2 * speeds[-1] / 9.81)
        speeds.append(restitution * speeds[-1])

    def response(t):
        deviation = np.array([0.0, 1.0])
        for time, leaving in zip(times[1:], speeds[1:], strict=True):
            if time > t:
                height, rate = deviation[0] + deviation[1] * (time - t), deviation[1]
                kick = 9.81 * (1 + restitution) * restitution / leaving
                deviation, t = (
                    np.array([-restitution * height, -restitution * rate + kick * height]),
                    time,
                )
        return deviation[0] + deviation[1] * (1 - t)

    return 0.1 * np.sqrt(quad(lambda t: response(t) ** 2, 0, 1, points=times[1:])[0])


@pytest.mark.parametrize("height", [1e-9, 0.0, 1e-14])
@pytest.mark.parametrize("restitution", [0.8, 0.9])
def test_a_guard_that_starts_within_its_tolerance_fires(height, restitution):
    assert bounced(0.8) == approx(0.021868, rel=1e-4)
    assert_promise(terminal(hybrid("bounce", 1.0, restitution, (height, -4))), bounced(restitution))


@pytest.mark.parametrize("name", ["in_time", "by_a_clock"])
def test_a_guard_that_jumps_across_zero(name):
    assert_promise(terminal(hybrid(name)), 0.1 * np.sqrt(2))


def test_an_update_that_lands_on_a_guard():
    assert_refused(terminal(hybrid("lands", p=1.5, x0=0.5)), "At t = 1, test_hybrid.py:")
    assert_refused(terminal(hybrid("lands", p=0.5, x0=-0.5)), "At t = 1, test_hybrid.py:")
    assert_promise(terminal(hybrid("lands", p=1.6, x0=0.5)), 0.1 * np.sqrt(2 * 1.1))


def test_a_crossing_on_a_sample_is_refused():
    assert_refused(terminal(hybrid("sampled_gear")), "At t = 1, test_hybrid.py:")


@pytest.mark.slow
@pytest.mark.parametrize("step", [1e-4, 3e-3])
def test_a_staircase_has_a_caveat(step):
    bias = np.eye(4)[:, 2:3] * 0.1
    with pytest.warns(UserWarning, match=r"test_hybrid\.py:\d+ .*Quantizer"):
        solution = terminal(hybrid("staircase", p=step), initial=bias)
    assert solution.bound == 0 and len(solution.caveats) == 1
    cured = terminal(hybrid("quantised"), initial=bias, disturbance=tr.Box(step / 2))
    assert 0.1 <= cured.bound <= 0.1 + 2 * step


@pytest.mark.parametrize("name", ["freezes", "stops_dead"])
def test_a_landing_that_freezes_the_state(name):
    solution = terminal(hybrid(name, x0=10), tr.NormBounded(0.0), initial=np.eye(4)[:, :1] * 0.5)
    assert_promise(solution, 0.142784)


@pytest.mark.parametrize("name", ["rectified", "magnitude"])
def test_an_update_on_a_kink_that_nothing_has_moved_yet(name):
    exact = 0.1 * np.sqrt(2 * 0.25 * np.sum(0.75 ** (2 * np.arange(8))))
    assert exact == approx(0.10637, rel=1e-4)
    assert_promise(terminal(hybrid(name)), exact)


@pytest.mark.parametrize("direction", [-1, 0])
def test_two_runs_that_bounce_at_the_same_instant(direction):
    def dynamics(t, x, w, d, args):
        return jnp.array([x[1], -9.81, w[0]]), 1.0, x[2]

    floor = tr.When(lambda t, x, a: x[0], lambda t, x, a: x.at[1].multiply(-0.8), direction)
    model = tr.Model(dynamics, [1.0, 0.0, 0.0], 0.8, n_w=1, events=[floor])
    assert tr.simulate(model, 0.1).terminal == approx(0.08, rel=1e-7)


@pytest.mark.long
def test_friction_that_sticks_between_samples():
    # The held force first exceeds the friction at t = 1.2.
    assert_promise(terminal(hybrid("held_friction")), 0.1 * np.sqrt(2 * 0.8**3 / 3))


def anti_windup(t, x, w, d, p):
    """A PI loop on an integrator, which stops integrating while its command is beyond the limit."""
    error = p[0] - x[0]
    command = error + p[1] * x[1]
    return [jnp.clip(command, -1, 1) + w, jnp.where(jnp.abs(command) < 1, error, 0)], 1, x[0]


sliding = WideZoo(
    clamped=lambda t, x, w, d, p: ([jnp.where(x[0] >= p[0], 0, 1 + w), x[0]], 1, x[1]),
    ratchet=lambda t, x, w, d, p: (jnp.where(x[0] >= 1, w, 1), 1, x[0]),
    brakes=lambda t, x, w, d, p: ([x[1], p[0] - p[1] * jnp.sign(x[1]) + w], 1, x[0]),
    breaks_away=lambda t, x, w, d, p: (
        [x[1], dry(p[0] * jnp.maximum(t - p[1], 0) + w, x[1])],
        1,
        x[0],
    ),
    two_joints=lambda t, x, w, d, p: ([x[1], dry(w, x[1]), x[3], dry(w, x[3])], 1, x[0] + x[2]),
    relay=lambda t, x, w, d, p: ([x[1], -p[0] * jnp.sign(x[0] + x[1]) + w], 1, x[0]),
    anti_windup=anti_windup,
)


def by_fine_steps(name, p, x0, t1=2.0, steps=400_000, pulses=40):
    """The bound from central differences of Euler's method, which chatters along a guard."""

    def final(pushes):
        def step(x, k):
            w = pushes[k * pulses // steps]
            rate, _, e = sliding.plants[name](k * t1 / steps, x, w, 0.0, p)
            return x + t1 / steps * jnp.array(rate, float), e

        return jax.lax.scan(step, jnp.array(x0, float), jnp.arange(steps))[1][-1]

    ends = jax.jit(jax.vmap(final))(0.05 * np.vstack([np.eye(pulses), -np.eye(pulses)]))
    slopes = (ends[:pulses] - ends[pulses:]) / 0.1
    return 0.1 * np.sqrt(pulses * slopes @ slopes)


def braking(p, speed=1.0):
    return 0.1 * np.sqrt(2 * (speed / (p[1] - p[0])) ** 3 / 3)


def breaking_away(p):
    return 0.1 * np.sqrt(2 * (2 - p[1] - 1 / p[0]) ** 3 / 3)


SLIDES = [
    ("clamped", (1.0,), 0, lambda p: 0.1 * np.sqrt(2 * p[0] ** 3 / 3)),
    ("brakes", (0.3, 1.2), (0, 1), braking),
    ("breaks_away", (1.25, 0.0), 0, breaking_away),
    ("breaks_away", (2.0, 0.4), 0, breaking_away),
]


@pytest.mark.parametrize(("name", "p", "x0", "exact"), SLIDES)
def test_sticking(name, p, x0, exact):
    assert name != "clamped" or exact(p) == approx(0.08165, rel=1e-4)
    assert_promise(terminal(sliding(name, p=p, x0=x0)), exact(p))


@pytest.mark.long
def test_the_gradient_of_sticking_and_breaking_away():
    def dynamics(t, x, w, d, p):
        return jnp.array([x[1], p[0] * t - p[1] * jnp.sign(x[1]) + w[0]]), 1.0, x[0]

    def exact(p):
        """It stops where 0.4 + p0·t²/2 − p1·t = 0, and breaks away at p1/p0."""
        stop = (p[1] - np.sqrt(p[1] ** 2 - 0.8 * p[0])) / p[0]
        return 0.1 * np.sqrt(2 * (stop**3 + (2 - p[1] / p[0]) ** 3) / 3)

    def bound(p):
        return terminal(tr.Model(dynamics, [0.0, 0.4], 2.0, n_w=1, args=p), probe=False).bound

    p = np.array([0.8, 1.0])
    np.testing.assert_allclose(
        jax.jit(jax.grad(bound))(p), central_differences(exact, p, 1e-5), 1e-2
    )


def test_two_joints_that_stick():
    def response(t):
        return max(0.5 - t, 0) + max(1.2 - t, 0)

    exact = 0.1 * np.sqrt(2 * quad(lambda t: response(t) ** 2, 0, 2, points=[0.5, 1.2])[0])
    assert_promise(terminal(sliding("two_joints", x0=(0, 0.5, 0, -1.2))), exact)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "p", "x0"), [("relay", (2.0,), (1, 0)), ("anti_windup", (1.8, 4.0), (0, 0))]
)
def test_sliding_against_a_fine_simulation(name, p, x0):
    solution = terminal(sliding(name, p=p, x0=x0))
    assert solution.result == tr.RESULTS.successful, solution
    assert solution.bound == approx(by_fine_steps(name, p, x0), rel=1e-2)


def test_sticking_without_a_margin_is_refused():
    assert_refused(terminal(sliding("ratchet")), "rests on a jump")
    solution = terminal(sliding("brakes", p=(1, 1)))
    assert solution.bound == np.inf and "test_hybrid.py:" in str(solution)
