"""Gradients at ties, and through rules that close over a parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import trajrob_jax as tr

from ..programs import rooted
from ..support import approx, central_differences, scalar, terminal


def cubic_drag(k, x):
    @jax.custom_jvp
    def rate(x):
        return -k * x**3

    rate.defjvp(lambda x, dx: (rate(*x), -3 * k * x[0] ** 2 * dx[0]))
    return rate(x)


def with_ties(t, x, w, d, p):
    """A gear at x = 1, a step in v and one in the gain, a drag, and a gain that samples halve."""
    rate = jnp.where(x[0] < 1, p["slow"], p["fast"]) + cubic_drag(p["k"], x[0])
    gain = jnp.where(t < p["b"], 1.0, p["after"]) * x[1]
    return jnp.array([rate + gain * w[0], 0]), jnp.where(t < p["a"], 1.0, p["v"]), x[0]


PLAIN = {
    "slow": 0.0,
    "fast": 0.0,
    "k": 0.0,
    "a": 0.5,
    "b": 1.5,
    "after": 1.0,
    "v": 1.0,
    "kept": 1.0,
}
SAMPLES = tr.Every(1.0, lambda t, x, p: x.at[0].multiply(p["kept"]), offset=1.0)


def gradient(names, x0=0.0, **changes):
    def bound(p):
        model = tr.Model(with_ties, [x0, 1.0], 2.0, n_w=1, args=p, events=[SAMPLES])
        return terminal(model, probe=False).bound

    found = jax.grad(bound)(PLAIN | changes)
    return np.array([found[name] for name in names])


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1.25, 0.8])
def test_a_switch_between_two_rates_that_are_equal(rate):
    def exact(p):
        return 0.1 * np.sqrt(2 * ((p[1] / p[0]) ** 2 / p[0] + 2 - 1 / p[0]))

    expected = central_differences(exact, np.array([rate, rate]), 1e-5)
    np.testing.assert_allclose(gradient(["slow", "fast"], slow=rate, fast=rate), expected, 1e-2)


@pytest.mark.slow
def test_a_switch_between_equal_rates_that_is_met_on_a_sample():
    assert gradient(["fast"], slow=1.0, fast=1.0) == approx([0.1], rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("time", [1.0, 0.7])
def test_two_switches_at_one_time(time):
    def exact(p):
        return 0.1 * np.sqrt((p[0] + 4 * (2 - p[0])) * (p[1] + 9 * (2 - p[1])))

    expected = central_differences(exact, np.array([time, time]), 1e-5)
    assert time != 1 or expected == approx([-0.212, -0.283], abs=5e-4)
    np.testing.assert_allclose(gradient("ab", a=time, b=time, v=2.0, after=3.0), expected, 1e-2)


@pytest.mark.slow
def test_further_gradients_outside_jit_compile_nothing(compilations):
    for k in (1.0, 2.0):
        gradient("k", 1.0, k=k)
    compilations.clear()
    assert gradient("k", 1.0, k=3.0) < 0 and not compilations


@pytest.mark.slow
def test_a_switch_on_a_sample():
    expected = 0.1 * np.sqrt(1.25) * -3 / (2 * np.sqrt(5))
    assert gradient("a", a=1.0, v=2.0, kept=0.5) == approx([expected], rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "x0"), [(1.0, 1.0), (0.3, -2.0)])
def test_a_custom_derivative_that_closes_over_the_parameter(k, x0):
    def exact(p):
        def response(t):
            return ((1 + 2 * p[0] * x0**2 * t) / (1 + 4 * p[0] * x0**2)) ** 1.5

        return 0.1 * np.sqrt(2 * quad(lambda t: response(t) ** 2, 0, 2)[0])

    expected = central_differences(exact, np.array([k]), 1e-5)
    assert k != 1 or expected == approx([-0.010885], rel=1e-4)
    np.testing.assert_allclose(gradient("k", x0, k=k), expected, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "limit", "seen"), [(1.0, 1.0, 1.0), (1.0, np.inf, 1.0), (0.4, 2.0, 0.0)]
)
def test_a_margin_of_a_loop_at_rest(a, limit, seen):
    def exact(p):
        """One over the gain of 1/(s + a) on [0, 2], from tan 2ω = −ω/a."""
        frequency = brentq(lambda w: p[0] * np.sin(2 * w) + w * np.cos(2 * w), np.pi / 4, np.pi / 2)
        return np.hypot(p[0], frequency)

    def scale(a):
        return tr.margin(scalar(A=-a, Cv=1.0, Ce=seen, vbar=0.0), tr.NormBounded(1.0), limit).scale

    expected = central_differences(exact, np.array([a]), 1e-5)
    assert a != 1 or expected == approx([0.8113], rel=1e-3)
    assert jax.grad(scale)(a) == approx(expected[0], rel=1e-2)


@jax.custom_jvp
def forgetful(k, x):
    return -k * x


forgetful.defjvp(lambda given, moved: (forgetful(*given), -given[0] * moved[1]))


def test_a_custom_derivative_that_leaves_a_parameter_out():
    def gain(k):
        model = tr.DiscreteModel(
            lambda i, x, w, d, k: (forgetful(k, x) * x + w, 1.0, x), [1.0], 3, n_w=1, args=k
        )
        return tr.linearize(model).matrices(2)["A"][0, 0]

    assert gain(0.5) == approx(2 * 0.5**4)
    with pytest.raises(ValueError, match=r"test_gradients\.py:\d+ .*a term for each"):
        jax.grad(gain)(0.5)
    assert np.isnan(jax.jit(jax.grad(gain))(0.5))


@pytest.mark.long
def test_guards_on_one_surface_and_a_slow_crossing_that_does_not_matter():
    """The kink changes only x[1], and the staircase, which x[2] leaves slowly, only ē."""

    def dynamics(t, x, w, d, p):
        rate = jnp.where(x[0] < p[1], 1.0, 3.0) + w[0]
        e = x[0] + jnp.floor(x[2] + p[2])
        return jnp.array([rate, jnp.minimum(x[0], p[0]) + jnp.maximum(x[0], p[3]), -t]), 1.0, e

    def bound(p):
        model = tr.Model(dynamics, [0.0, 0.0, 1.0], 1.2, n_w=1, args=p)
        return tr.worst_case(model, tr.NormBounded(0.1), metric=tr.Terminal(), probe=False).bound

    # The bound is 0.1·√(1.2·(9·p₁ + 1.2 − p₁)).
    slope = 0.1 * 1.2 * 4 / np.sqrt(1.2 * 9.2)
    np.testing.assert_allclose(
        jax.grad(bound)(np.array([1.0, 1, 0, 1])), [0, slope, 0, 0], 1e-2, 1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize("on_the_guard", [False, True])
def test_reverse_mode_through_a_root_beside_a_jump(on_the_guard):
    """Under `jit`, the model is compiled as one that may slide. y + y³ = 2 has the root 1."""

    def dynamics(t, x, w, d, p):
        level, speed = (rooted(2 * x[0]), p) if on_the_guard else (x[0], p * rooted(2 + 0 * x[0]))
        return jnp.where(level < 1, 1.0, speed) + w[0], 1.0, x[0]

    def bound(p):
        model = tr.Model(dynamics, [0.0], 1.5, n_w=1, args=p)
        return tr.worst_case(model, tr.NormBounded(0.1), metric=tr.Terminal(), probe=False).bound

    assert jax.jit(jax.grad(bound))(3.0) == approx(0.1 * 3 * np.sqrt(1.5 / 9.5), rel=1e-2)


@pytest.mark.slow
def test_a_tie_at_the_start_that_is_left_along_a_tangent():
    # Both states fall from 1 at the same rate. The bound is 0.2·(1 + p), whatever the second does.
    def dynamics(t, x, w, d, p):
        return jnp.array([t / 2 - 1 + (1 + p) * w[0], -(1 + p) * jnp.maximum(*x)]), 1.0, x[0]

    def bound(p):
        model = tr.Model(dynamics, [1.0, 1.0], 2.0, n_w=1, args=p)
        return tr.worst_case(model, tr.NormBounded(0.1), metric=tr.Terminal(), probe=False).bound

    assert jax.jacfwd(bound)(0.0) == approx(0.2, rel=1e-3)
