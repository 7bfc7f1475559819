"""`simulate`, against SciPy."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import trajrob_jax as tr

from ..support import approx


def leaky(t, x, w, d, args):
    return -x + w + d, jnp.cos(3 * t) - x + args * w, x


def leaky_model(feedthrough=0.0):
    return tr.Model(leaky, [0.0], 2.0, n_w=1, d=lambda t: 0.0, args=feedthrough)


def scipy_norm(field, start):
    run = solve_ivp(
        lambda t, y: [*field(t, y), y[0] ** 2], (0, 2), [*start, 0], rtol=1e-10, atol=1e-12
    )
    return np.sqrt(run.y[-1, -1])


def test_monte_carlo_over_gains_with_an_algebraic_loop():
    gains = np.array([-3.0, 0.0, 0.5, 2.0])
    runs = jax.vmap(lambda gain: tr.simulate(leaky_model(0.5), gain))(gains)
    expected = [
        scipy_norm(lambda t, y, k=k: [k / (1 - k / 2) * (np.cos(3 * t) - y[0]) - y[0]], [0])
        for k in gains[:3]
    ]
    np.testing.assert_allclose(runs.deviation, [*expected, np.inf], rtol=1e-6)
    assert (runs.result == tr.RESULTS.trajectory_diverged)[3]  # The loop is ill-posed.


def test_lti_system_with_a_disturbance_and_an_offset():
    run = tr.simulate(leaky_model(), control.tf([2], [1, 3]), disturbance=jnp.sin, initial=[0.3])
    expected = scipy_norm(
        lambda t, y: [y[1] - y[0] + np.sin(t), 2 * (np.cos(3 * t) - y[0]) - 3 * y[1]], [0.3, 0]
    )
    assert run.deviation == approx(expected, rel=1e-6)


def test_saturation_inside_an_algebraic_loop():
    run = tr.simulate(leaky_model(-3.0), tr.delta.Memoryless(lambda t, v: jnp.clip(v, -0.1, 0.1)))
    expected = scipy_norm(lambda t, y: [np.clip((np.cos(3 * t) - y[0]) / 4, -0.1, 0.1) - y[0]], [0])
    assert run.deviation == approx(expected, rel=1e-6)


@pytest.mark.parametrize("delay", [0.25, 1e-3, 0.0])
def test_delay_against_a_fine_euler_run(delay):
    h, count = 1e-5, 200_000
    x, v, lag = np.zeros(count + 1), np.cos(3 * h * np.arange(count)), round(delay / h)
    for k in range(count):
        v[k] -= x[k]
        x[k + 1] = x[k] + h * (v[max(k - lag, 0)] - v[k] - x[k])
    run = tr.simulate(leaky_model(), tr.delta.Delay(delay))
    assert run.deviation == approx(np.sqrt(h * x @ x), rel=1e-3)
    assert run.terminal == approx(abs(x[-1]), rel=1e-3)
