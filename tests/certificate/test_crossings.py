"""Sets that straddle a guard, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr

from ..support import assert_no_bound


def assert_holds(found, ts, runs, slack):
    """`runs` are by run, time and output. The last time is not near a jump."""
    low, high = found.range(ts)
    assert np.all(low <= runs + 1e-9) and np.all(runs <= high + 1e-9)
    assert np.all(high[-1] - low[-1] <= slack * np.ptp(runs[:, -1], axis=0))


def falling(t, x, p):
    return jnp.array([x[1], -10.0])


def bounce(t, x, p):
    return x.at[1].multiply(-p["restitution"])


def height(t, x, p):
    return x[0] - p["floor"]


def ball(t1, drop=0.5, restitution=0.05, floor=0.0):
    args = {"restitution": tr.Uncertain(0.8, restitution), "floor": floor}
    x0 = tr.Uncertain(np.array([5.0, 0.0]), np.array([drop, 0.0]))
    return tr.UncertainModel(falling, x0, t1, args=args, events=[tr.When(height, bounce, -1)])


def flight(ts, drop, restitution):
    speed = np.sqrt(20 * drop)
    since, states = ts + speed / 10, np.zeros((len(ts), 2))
    while (since >= 0).any():
        states[since >= 0] = np.c_[speed * since - 5 * since**2, speed - 10 * since][since >= 0]
        since, speed = since - speed / 5, restitution * speed
    return states


@pytest.mark.slow
@pytest.mark.parametrize(("t1", "slack"), [(2.0, 1.1), (3.3, 1.3), (1.0, np.inf)])
def test_a_ball_that_bounces_once_or_twice_or_just_at_the_end(t1, slack):
    ts, found = np.linspace(0, t1, 801), tr.certify(ball(t1))
    starts = [(h, r) for h in np.linspace(4.5, 5.5, 21) for r in (0.75, 0.8, 0.85)]
    runs = np.array([flight(ts, *start) for start in starts])
    assert found.result == tr.RESULTS.successful, found
    assert_holds(found, ts, runs, slack)
    apart = runs - flight(ts, 5.0, 0.8)
    assert np.all(np.abs(apart) <= found.tube(ts) + 1e-9)
    assert np.sqrt(np.trapezoid((apart**2).sum(2), ts).max()) <= 1.01 * found.bound


@pytest.mark.slow
def test_a_guard_that_only_some_runs_may_reach_is_not_crossed():
    found = tr.certify(ball(0.3, floor=4.8))
    assert_no_bound(found, tr.RESULTS.guard_not_crossed)


@pytest.mark.long
@pytest.mark.parametrize("fast", [3.0, 0.4])
def test_a_jump_of_the_rate_is_crossed_by_all_runs_together(fast):
    """Straddled at one time, a spread of 0.4 in ẋ = 1 would end 0.8 too wide for a speed of 3."""

    def dynamics(t, x, fast):
        return jnp.array([jnp.where(x[0] > 1, fast, 1.0), jnp.cos(t) * (x[0] > 1)])

    x0 = tr.Uncertain(np.zeros(2), np.array([0.2, 0.0]))
    ts, crossings = np.linspace(0, 4, 401), np.linspace(0.8, 1.2, 41)[:, None]
    after = np.maximum(ts, crossings)
    first = 1 + np.minimum(ts - crossings, 0) + fast * (after - crossings)
    runs = np.stack([first, np.sin(after) - np.sin(crossings)], -1)
    assert_holds(tr.certify(tr.UncertainModel(dynamics, x0, 4.0, args=fast)), ts, runs, 1.05)


@pytest.mark.long
def test_a_thermostat_with_a_sampled_counter():
    """Each guard is left by a run that it has just fired, and the clocks agree at each sample."""

    def dynamics(t, x, p):
        return jnp.array([2 * x[1] - 1 - 0.2 * x[0], 0.0, 0.0])

    events = [
        tr.When(lambda t, x, p: x[0] - 1, lambda t, x, p: x.at[1].set(0.0), 1),
        tr.When(lambda t, x, p: x[0] + 1, lambda t, x, p: x.at[1].set(1.0), -1),
        tr.At([2.0, 4.0], lambda t, x, p: x.at[2].add(x[0])),
    ]
    x0 = tr.Uncertain(np.array([0.0, 1.0, 0.0]), np.array([0.05, 0.0, 0.0]))
    model = tr.UncertainModel(dynamics, x0, 6.0, events=events, outputs=lambda t, x, p: x[::2])

    def level(ts, start):
        begins, x, goal, found = 0.0, start, 5.0, np.zeros(len(ts))
        while begins <= ts.max():
            found = np.where(ts >= begins, goal + (x - goal) * np.exp(0.2 * (begins - ts)), found)
            begins, x, goal = begins + 5 * np.log((goal - x) / (0.8 * goal)), goal / 5, -goal
        return found

    ts, samples = np.linspace(0, 6, 602), np.array([2.0, 4.0])
    runs = [
        np.c_[level(ts, x), (ts[:, None] > samples) @ level(samples, x)]
        for x in np.linspace(-0.05, 0.05, 11)
    ]
    assert_holds(tr.certify(model), ts, np.array(runs), 1.5)
