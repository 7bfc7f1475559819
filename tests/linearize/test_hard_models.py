"""Models as people write them. Most have two states, and so share one compiled search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import trajrob_jax as tr

from .. import independent
from ..support import approx, assert_no_bound, assert_promise, integrator_bound, scalar

BLOCK = tr.NormBounded(0.3)
KINDS = (
    "pulse",
    "gaussian",
    "bump",
    "drop",
    "ringing",
    "tank",
    "blow-up",
    "root",
    "unstable",
    "noise",
    "switch",
    "integral",
)


def zoo(t, x, w, d, args):
    """Many plants behind one signature, so that they are compiled once."""
    kind, p = args
    w, zero, one = w[0], 0.0 * t, 1.0 + 0.0 * t
    inside = jnp.maximum(1 - ((t - p[0]) / p[1]) ** 2, 0.0)
    plants = {
        "pulse": lambda: (w, zero, 1.0 * ((t >= p[0]) & (t < p[0] + p[1])), x[0]),
        "gaussian": lambda: (w, zero, jnp.exp(-(((t - p[0]) / p[1]) ** 2)), x[0]),
        "bump": lambda: (w, zero, inside**4, x[0]),
        "drop": lambda: (w / jnp.where(t < p[0], 2.0, 0.5), zero, one, x[0]),
        "ringing": lambda: (p[0] * x[1], -p[0] * x[0], x[0], w),
        "tank": lambda: (0.02 + w - jnp.sqrt(x[0]), zero, x[0], x[0]),
        "blow-up": lambda: (x[0] ** 2 + w, zero, x[0], x[0]),
        "root": lambda: (w - jnp.cbrt(x[0]), zero, one, x[0]),
        "unstable": lambda: (p[0] * (x[0] - jnp.sin(t)) + jnp.cos(t) + w, zero, x[0], x[0]),
        "noise": lambda: (
            w,
            p[0] * (jnp.sin(t) ** 2 + jnp.cos(t) ** 2 - 1) - x[1],
            1 + x[1] / p[0],
            x[0],
        ),
        "integral": lambda: (
            9 * jnp.cos(9 * t) - 20 * (x[0] - jnp.sin(9 * t)) - 50 * x[1] / p[0],
            p[0] * (x[0] - jnp.sin(9 * t)),
            one,
            w,
        ),
        "switch": lambda: (w, -jnp.sign(x[1]), one, x[0]),
    }
    *xdot, v, e = jax.lax.switch(kind, [plants[name] for name in KINDS])
    return jnp.array(xdot), v, e


def model(kind, t1, p=(1.0, 1.0), x0=(0, 0), jumps=(-9.0, -8.0), t0=0.0):
    args = np.array(KINDS.index(kind)), np.array(p, float)
    return tr.Model(zoo, list(x0), t1, n_w=1, args=args, jump_ts=jumps, t0=t0)


def scipy_bound(ts, **samples):
    """The optimum for one `BLOCK` on a scalar plant, by bisection and golden section on the RDE."""
    samples = {
        name: np.reshape(value, (-1, 1, 1) if np.ndim(value) else (1, 1))
        for name, value in samples.items()
    }
    problem = independent.Problem(
        ts, {**samples, "vbar": samples["vbar"][..., 0]}, np.array(independent.norm_bounded(0.3))
    )
    low, high = -15.0, 15.0
    while high - low > 2e-6:
        left, right = low + 0.45 * (high - low), low + 0.55 * (high - low)
        costs = [problem.cost(np.exp([point]), rtol=1e-8) for point in (left, right)]
        low, high = (low, right) if costs[0] < costs[1] else (left, high)
    return np.sqrt(problem.cost(np.exp([high])))


@pytest.mark.long
def test_announced_pulse_of_a_millisecond():
    solution = tr.worst_case(model("pulse", 10.0, (3.0, 1e-3), jumps=(3.0, 3.001)), BLOCK)
    assert_promise(solution, integrator_bound(0.3, 10.0, np.sqrt(1e-3)))


@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(0.1, 9.9, 6))
def test_unannounced_pulses_a_thousandth_of_the_horizon_wide(centre):
    norms = {"gaussian": (np.pi / 2) ** 0.5, "bump": quad(lambda s: (1 - s * s) ** 8, -1, 1)[0]}
    for kind, norm in norms.items():
        solution = tr.worst_case(model(kind, 10.0, (centre, 5e-3)), BLOCK)
        assert_promise(solution, integrator_bound(0.3, 10.0, np.sqrt(5e-3 * norm)))


@pytest.mark.parametrize("jumps", [(0.7, 9.0), (8.0, 9.0)], ids=["announced", "unannounced"])
def test_a_mass_that_drops(jumps):
    # The gain of the integrator, from its kernel on a fine grid.
    ts = (np.arange(1000) + 0.5) / 500
    kernel = (np.tri(1000) - np.eye(1000) / 2) / np.where(ts < 0.7, 2.0, 0.5) / 500
    solution = tr.worst_case(model("drop", 2.0, (0.7, 1.0), jumps=jumps), BLOCK)
    assert_promise(solution, 0.3 * np.sqrt(2) * np.linalg.norm(kernel, 2))


def test_hundreds_of_periods_in_the_trajectory():
    solution = tr.worst_case(model("ringing", 300.0, (2 * np.pi, 1.0), x0=(1, 0)), BLOCK)
    assert_promise(solution, 0.3 * np.sqrt(150))


@pytest.mark.long
def test_hundreds_of_periods_in_the_worst_case():
    omega = 2 * np.pi

    def determinant(gain):
        """Zero at the singular values of ẍ = −ω²x + 2ω·w, e = x, on [0, 300]."""
        A, B = np.array([[0, 1], [-(omega**2), 0]]), np.diag([0, 2 * omega / gain])
        return np.linalg.det(expm(-300 * np.block([[A, B @ B], [-np.diag([1, 0]), -A.T]]))[:2, :2])

    # Near resonance the envelope is an integrator, whose gain splits into two close ones.
    gain = brentq(determinant, 600 / np.pi, 1.01 * 600 / np.pi)

    def resonant(t, x, w, d, args):
        return jnp.array([x[1], 2 * omega * w[0] - omega**2 * x[0]]), 1, x[0]

    solution = tr.worst_case(tr.Model(resonant, [0, 0], 300, n_w=1), BLOCK)
    assert_promise(solution, 0.3 * np.sqrt(300) * gain)


@pytest.mark.parametrize(("t0", "t1"), [(2.0, 7.0), (-1.0, 1.0)])
def test_unstable_about_its_trajectory(t0, t1):
    solution = tr.worst_case(
        model("unstable", t1, (0.1, 1.0), x0=(np.sin(t0), 0), t0=t0), tr.NormBounded(0.3)
    )
    ts = np.linspace(t0, t1, 400)
    if t1 - t0 < 3:
        assert_promise(solution, scipy_bound(ts, A=0.1, Bw=1.0, Cv=1.0, Ce=1.0, vbar=np.sin(ts)))
    else:  # The loop gain exceeds 0.3·2T/π·e^(aT/2) > 1.
        assert_no_bound(solution, tr.RESULTS.infeasible)


@pytest.mark.long
def test_a_trajectory_too_unstable_to_integrate_needs_about():
    unstable = model("unstable", 5.0, (9.0, 1.0))
    lost = tr.worst_case(unstable, tr.NormBounded(1e-22))
    assert_no_bound(lost, tr.RESULTS.tolerance_not_met)
    assert "about=" in str(lost)
    given = tr.linearize(unstable, about=lambda t: jnp.array([jnp.sin(t), 0.0]))
    gain = np.sinh(45.0) / 9
    exact = 1e-25 * gain * np.sqrt(2.5 - np.sin(10) / 4)
    assert_promise(tr.worst_case(given, tr.NormBounded(1e-25)), exact, accuracy=1e-5)


def test_draining_tank():
    ts = np.linspace(0, 2.0, 2001)
    level = solve_ivp(
        lambda t, x: 0.02 - np.sqrt(x), (0, 2), [0.01], "Radau", ts, rtol=1e-11, atol=1e-14
    ).y[0]
    exact = scipy_bound(ts, A=-0.5 / np.sqrt(level), Bw=1.0, Cv=1.0, Ce=1.0, vbar=level)
    assert_promise(tr.worst_case(model("tank", 2.0, x0=(0.01, 0)), BLOCK), exact)
    # On a long horizon, the first trial steps go below zero.
    assert tr.linearize(model("tank", 3000.0, x0=(0.01, 0))).nominal(3000.0)[0][0] == approx(4e-4)


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
def test_a_state_that_is_only_rounding_noise(units):
    assert_promise(tr.worst_case(model("noise", 2.0, (units, 1.0)), BLOCK), integrator_bound(0.3))


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
def test_the_integral_of_a_tracking_error_that_is_nominally_zero(units):
    assert_promise(tr.worst_case(model("integral", 20.0, (units, 1.0)), BLOCK), 0.3 * np.sqrt(20))


def test_blow_up_has_its_own_status():
    solution = tr.worst_case(model("blow-up", 2.0, x0=(1, 0)), BLOCK)
    assert_no_bound(solution, tr.RESULTS.trajectory_diverged)
    assert "At t = 1" in str(solution)


def test_nan_jacobian_names_the_time_the_matrix_and_the_cure():
    solution = tr.worst_case(model("root", 2.0), BLOCK)
    assert_no_bound(solution, tr.RESULTS.nonfinite_jacobian)
    assert "At t = 0: A is not finite" in str(solution) and "jnp.sqrt(v @ v" in str(solution)


def one_step(fn):
    """The Jacobian of fn at 0.5."""
    model = tr.DiscreteModel(lambda k, x, w, d, args: (fn(x), x, x), [0.5], 1, n_w=0)
    return tr.linearize(model).matrices(0)["A"][0, 0]


def test_a_new_float_in_a_jitted_helper_compiles_nothing(compilations):
    def slope(gain):
        return one_step(jax.jit(lambda x: gain * x**2))

    assert slope(2.0) == 2.0
    compilations.clear()
    assert slope(3.5) == 3.5 and compilations == []


@pytest.mark.parametrize("names", [("cpu", "tpu"), ("tpu", "cpu"), ("tpu", "default")])
def test_a_model_takes_the_branch_of_its_platform(names):
    branches = {name: jnp.cos if name == "tpu" else jnp.sin for name in names}
    found = one_step(lambda x: jax.lax.platform_dependent(x, **branches))
    assert float(found) == pytest.approx(np.cos(0.5))


def test_new_numbers_compile_nothing(compilations):
    def dynamics(t, x, w, d, args):
        return jnp.array([args["gain"] * w[0], 0.0]), 1.0, x[0]

    def solve(beta, t1, gain, rtol):
        return tr.worst_case(
            tr.Model(dynamics, [0.0, 0.0], t1, n_w=1, args={"gain": gain}),
            tr.NormBounded(beta),
            rtol=rtol,
        )

    solve(0.3, 2.0, 1.0, 1e-3)
    compilations.clear()
    assert_promise(solve(0.5, 3, np.float32(0.25), 1e-4), 0.25 * integrator_bound(0.5, 3.0), 1e-4)
    assert compilations == []


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def doubled_by_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 4, lambda s: (s[0] + 1, s[1] + x / 2), (0, 0 * x))[1]


def doubled_by_lapack(x):
    return jnp.linalg.solve(jnp.array([[0.5, 1.0], [0.0, 1.0]]), jnp.zeros(2).at[0].set(x))[0]


@pytest.mark.parametrize("double", [doubled, doubled_by_loop, doubled_by_lapack])
def test_loops_custom_derivatives_and_loose_types(double):
    def dynamics(t, x, w, d, args):
        return [double(args[0] * w[0]), 0], np.ones(1, np.float32), x[0]

    plant = tr.Model(dynamics, np.zeros(2, int), 2, n_w=1, args=np.array([0.5], np.float32))
    assert_promise(tr.worst_case(plant, BLOCK), integrator_bound(0.3))


@pytest.mark.long
def test_a_thousand_held_samples():
    ts, values = np.linspace(0, 10, 1001), np.random.default_rng(0).normal(size=(1001, 1))
    exact = integrator_bound(0.3, 10.0, np.sqrt(0.01 * np.sum(values[:-1] ** 2)))
    held = tr.Model(
        lambda t, x, w, d, args: (w, d, x), [0.0], 10.0, n_w=1, d=tr.interpolate(ts, values, "hold")
    )
    assert_promise(tr.worst_case(held, BLOCK), exact)


def actuator(t, x, w, d, args):
    return jnp.array([x[1], 1e5 * (jnp.cos(t) + w[0] - x[1])]), jnp.cos(t), x[0]


def test_stiff_actuator():
    # The lag of 1e-5 s shortens the integrator's horizon by as much.
    exact = integrator_bound(0.3, 5.0 - 1e-5, np.sqrt(2.5 + np.sin(10) / 4))
    assert_promise(tr.worst_case(tr.Model(actuator, [0, 0], 5, n_w=1, stiff=True), BLOCK), exact)


def test_stiff_without_the_flag_names_it():
    solution = tr.worst_case(tr.Model(actuator, [0, 0], 5, n_w=1), BLOCK)
    assert_no_bound(solution, tr.RESULTS.trajectory_out_of_steps)
    assert "stiff=True" in str(solution)
    sampled = tr.worst_case(scalar(5.0, A=-1e6, Bw=1e6), BLOCK)
    assert sampled.result == tr.RESULTS.integration_failed and "stiff=True" in str(sampled)
    assert sampled.bound >= 0.3 * np.sqrt(5)
