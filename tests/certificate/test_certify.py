"""Certificates for the nonlinear model, against closed forms and simulations."""

import re

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import trajrob_jax as tr

from ..support import approx, assert_no_bound

END = tr.Terminal()


@jax.custom_jvp
def misdescribed(x, slope):
    return slope * x


misdescribed.defjvp(lambda x, dx: (x[1] * x[0], x[1] / 2 * dx[0]))


def polynomial(t, x, w, d, p):
    square = jnp.polyval(np.array([1.0, 0.0, 0.0]), x)
    terms = jnp.stack([x, square, x**3, -jnp.clip(2 * x, -0.3, 0.3), jnp.where(x > 0.1, 1.0, 0.0)])
    return p[:5] @ terms + p[5] * jnp.log1p(p[6] * x) + misdescribed(x, p[7]), 0.0, x


def scalar(t1, *p):
    return tr.Model(polynomial, [0.0], t1, n_w=0, args=np.pad(np.array(p, float), (0, 8 - len(p))))


def assert_between(certificate, true, most):
    assert certificate.result == tr.RESULTS.successful, certificate
    assert true <= certificate.bound <= most


@pytest.mark.parametrize(
    ("model", "radius", "linear", "true", "most"),
    [
        ((2, -1, 1), 0.2, 0.0270671, 0.0327266, 1.02 * 0.0327266),
        ((1, 0, 0, 1), 0.3, 0.3, 0.3312946, 0.335),
        ((1, 0, 1), 0.5, 0.5, 1.0, 1.01),
        ((1, 0, 1), 0.9, 0.9, 9.0, 9.5),
        ((1, -1, 0, 0, 1), 0.25, 0.0124468, 0.0136351, 0.025),
    ],
    ids=["quadratic", "no_curvature_on_the_nominal", "growing", "nearly_escaping", "saturated"],
)
def test_closed_forms(model, radius, linear, true, most):
    found = tr.certify(scalar(*model), metric=END, initial=radius)
    assert_between(found, true, most)
    assert found.linear == approx(linear, rel=1e-3)
    assert "(nonlinear model)" in str(found) and "(linearised model)" in str(found)


@pytest.mark.quick
def test_the_tube_and_the_l2_bound_hold_at_any_time():
    ts = np.sort(np.append(np.random.default_rng(0).uniform(0, 2, 5000), [0, 2]))
    true = 1 / (1 + 4 * np.exp(ts))
    found = tr.certify(scalar(2, -1, 1), initial=0.2)
    assert np.all((true <= found.tube(ts)[:, 0]) & (found.tube(ts)[:, 0] <= 1.01 * true))
    assert_between(found, *np.sqrt(np.trapezoid(true**2, ts)) * np.array([1, 1.01]))
    with pytest.raises(ValueError, match="within the horizon"):
        found.tube([2.5])
    matplotlib.use("Agg")
    assert tr.plot.tube(ts, found).lines[0].get_ydata()[0] == approx(0.2, rel=1e-3)


@pytest.mark.parametrize("radius", [1.0, 2.0])
def test_an_escape_says_when_and_margin_finds_what_can_be_proved(radius):
    found = tr.certify(scalar(1, 0, 1), metric=END, initial=radius)
    assert_no_bound(found, tr.RESULTS.tube_escaped)
    assert "margin" in str(found) and "jump" not in str(found)
    line = polynomial.__code__.co_firstlineno + 1
    assert re.search(
        rf"`\w+` at test_certify.py:{line} in polynomial, and widens x\[0\]", str(found)
    )
    assert 0.98 / radius < float(str(found).split("At t = ")[1].split(":")[0]) <= 1 / radius
    early, late = found.tube(np.array([0.5, 1.0]) / radius)[:, 0]
    assert 2 * radius <= early <= 2.02 * radius and late == np.inf
    largest = tr.margin(scalar(1, 0, 1), [], 1.0, metric=END, initial=radius, nonlinear=True)
    assert 0.495 <= radius * largest.scale <= 0.5 and "nonlinear" in str(largest)


@pytest.mark.parametrize(("linear", "radius"), [(0.0, 0.2), (-1.0, 0.6)])
def test_a_cubic_that_damps_is_no_growth(linear, radius):
    run = solve_ivp(
        lambda t, x: [linear * x[0] - x[0] ** 3, x[0] ** 2], (0, 5), [radius, 0], rtol=1e-10
    )
    true = np.sqrt(run.y[1, -1])
    assert_between(tr.certify(scalar(5, linear, 0, -1), initial=radius), true, 1.1 * true)


def test_the_range_is_not_symmetric_and_is_drawn_with_its_limits():
    ts = np.sort(np.append(np.random.default_rng(0).uniform(0, 2, 500), [0, 2]))
    found = tr.certify(scalar(2, -1, 1), initial=0.2)
    for end, start in zip(found.range(ts), (-0.2, 0.2), strict=True):
        share = end[:, 0] * (1 + (1 / start - 1) * np.exp(ts))
        assert share.min() >= 1 and share.max() < 1.02
    matplotlib.use("Agg")
    high, low, limit = tr.plot.tube(ts, found, limits=(-np.inf, 0.25)).lines
    assert high.get_ydata()[-1] > -1.4 * low.get_ydata()[-1] and limit.get_ydata()[0] == 0.25


def test_a_jump_inside_the_tube_is_enclosed():
    assert_between(
        tr.certify(scalar(1, -1, 0, 0, 0, 1), metric=END, initial=0.09), 0.09 / np.e, 0.034
    )
    assert_between(
        tr.certify(scalar(1, -1, 0, 0, 0, 1), metric=END, initial=0.11), 1 - 0.89 / np.e, 0.7
    )


def test_a_tube_that_leaves_the_domain_is_refused():
    found = tr.certify(scalar(1, 0, 0, 0, 0, 0, -1, 1), metric=END, initial=1.5)
    assert_no_bound(found, tr.RESULTS.not_enclosed)


@pytest.mark.long
def test_jit_vmap_sweep_and_grad():
    def bound(radius):
        return tr.certify(scalar(1, 0, 1), metric=END, initial=radius)

    radii = np.array([0.0, 0.5, 1.5, -1.0])
    for found in (jax.vmap(bound)(radii), tr.sweep(jax.jit(bound), radii)):
        np.testing.assert_allclose(found.bound, [0, 1, np.inf, np.inf], rtol=1e-2, atol=1e-30)
        np.testing.assert_allclose(found.tube([0.5])[:, 0, 0], [0, 2 / 3, 6, np.inf], rtol=3e-2)
    with pytest.raises(NotImplementedError, match="certificate has no derivative"):
        jax.grad(lambda radius: bound(radius).bound)(0.5)


def test_splitting_a_box_tightens_the_bound():
    # ẋ = −x³ from ±1.5 ends at ±1.5/√5.5. One polynomial cannot follow that.
    true = 1.5 / np.sqrt(5.5)
    whole, even, chosen = (
        tr.certify(scalar(1, 0, 0, -1), metric=END, initial=tr.Box(1.5), splits=n)
        for n in (1, 8, "auto")
    )
    assert whole.bound > 1.2 * true
    for found, most in ((even, 1.02), (chosen, 1.1)):
        assert_between(found, true, most * true)
        low, high = found.range([1.0])
        assert true <= min(found.tube([1.0])[0, 0], -low[0, 0], high[0, 0]) <= most * true


def heavy(t, x, w, d, p):
    """An uncertain mass, and a disturbance that is squared."""
    return 1 / (1 + w[0]) + p * d**2 + d, 1.0, x


@pytest.mark.slow
def test_a_signal_that_is_bounded_only_in_l2_must_enter_affinely():
    model = tr.Model(heavy, [0.0], 1.0, n_w=1, d=lambda t: 0.0, args=0.5)
    found = tr.certify(model, tr.Sector(-0.2, 0.2), metric=END, disturbance=tr.Box(0.1))
    assert_between(found, 0.25 + 0.105, 0.4)
    refused = tr.certify(model, tr.NormBounded(0.2), metric=END, disturbance=tr.Box(0.1))
    assert_no_bound(refused, tr.RESULTS.not_affine)
    assert "`Sector`" in str(refused) and "`Box`" in str(refused)


def test_a_sampled_controller_and_a_kick():
    def hold(t, x, gain):
        return x.at[1].set(-gain * jnp.sin(x[0]))

    events = [tr.Every(0.1, hold), tr.At(0.55, lambda t, x, gain: x.at[0].add(x[0] ** 2))]
    model = tr.Model(
        lambda t, x, w, d, _: ([x[1] + w[0], 0], 1.0, x[0]),
        [0.5, 0],
        1.0,
        n_w=1,
        args=5.0,
        events=events,
    )

    def run(w):
        x, u, states = 0.5, 0.0, []
        for k in range(20):
            u = u if k % 2 else -5 * np.sin(x)
            x = x + (k == 11) * x**2 + 0.05 * (u + w)
            states.append(x)
        return np.array(states)

    true = np.maximum(*(np.abs(run(w) - run(0)) for w in (-0.1, 0.1)))
    found = tr.certify(model, tr.Sector(-0.1, 0.1), metric=END)
    assert_between(found, true[-1], 1.03 * true[-1])
    assert np.all(true <= found.tube(0.05 * np.arange(1, 21))[:, 0])


def test_a_discrete_model_that_is_not_affine_in_w():
    model = tr.DiscreteModel(
        lambda k, x, w, d, _: (0.5 * x + (x + w) ** 2 + w, 1.0, x), [0.0], 10, n_w=1
    )
    # The block may save its energy, and spend it all at the last step.
    true, x = [0.0], 0.0
    for w in [0.0] * 9 + [0.02 * np.sqrt(10)]:
        true.append(x := 0.5 * x + (x + w) ** 2 + w)
    found = tr.certify(model, tr.NormBounded(0.02), metric=END)
    assert_between(found, max(true[-1], found.linear), 1.4 * found.linear)
    assert np.all(np.array(true) <= found.tube(np.arange(11))[:, 0])


def test_a_custom_derivative_that_is_not_the_true_one_is_not_used():
    found = tr.certify(scalar(1, 0, 0, 0, 0, 0, 0, 0, 2), metric=END, initial=0.1)
    assert_between(found, 0.1 * np.e**2, 0.1001 * np.e**2)
    assert found.linear == np.inf


def test_what_cannot_be_enclosed_is_refused_by_name():
    def gamma(t, x, w, d, args):
        return lax.lgamma(2 + x), 0.0, x

    line = gamma.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"`lgamma`, at test_certify.py:{line} "):
        tr.certify(tr.Model(gamma, [0.0], 1.0, n_w=0), initial=0.1)
    impact = tr.When(lambda t, x, _: x[0] - 1, lambda t, x, _: -x)
    with pytest.raises(ValueError, match="`When` events cannot be certified for an input that"):
        tr.certify(
            tr.Model(heavy, [0.0], 1.0, n_w=1, d=jnp.sin, args=0.0, events=[impact]),
            disturbance=1.0,
        )
    with pytest.raises(ValueError, match='whole number or "auto"'):
        tr.certify(scalar(1), initial=tr.Box(0.1), splits="many")
    with pytest.raises(TypeError, match="loop in Python"):
        jax.jit(lambda r: tr.certify(scalar(1), initial=tr.Box(r), splits="auto"))(0.1)
    with pytest.raises(ValueError, match="divides an initial `Box`"):
        tr.certify(scalar(1), initial=0.1, splits=2)
    with pytest.raises(ValueError, match="A certificate would be unsound"):
        tr.certify(
            tr.Model(heavy, [0.0], 1.0, n_w=1, d=jnp.sin, args=0.0), tr.IQC(np.diag([1, -1]), 1)
        )
