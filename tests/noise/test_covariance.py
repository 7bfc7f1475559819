"""`covariance` and `kalman`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

import trajrob_jax as tr

from ..support import approx, scalar
from . import plants


def lagged(t, density=0.5, a=1.0):
    return jnp.sqrt(density * (1 - jnp.exp(-2 * a * t)) / (2 * a))


def test_a_lag_under_white_noise():
    ts = np.array([0.0, 1e-6, 0.3, 2.0])
    found = tr.covariance(scalar(A=-1.0, Bd=1.0), ts, noise=0.5)
    np.testing.assert_allclose(found.std[:, 0], lagged(ts), 1e-6)
    assert found.std[-1, 0] == approx(0.495400, abs=1e-6) and "0.4954 " in str(found)
    both = tr.covariance(scalar(A=-1.0, Bd=1.0), ts, noise=0.5, initial=4.0)
    variances = lagged(ts) ** 2 + 4 * np.exp(-2 * ts)
    np.testing.assert_allclose(both.matrix[:, 0, 0], variances, 1e-6)
    np.testing.assert_allclose(both.shares["initial"][:, 0], 4 * np.exp(-2 * ts) / variances, 1e-5)


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap_and_in_forward_mode():
    def std(density, a, t):
        return tr.covariance(scalar(A=-a, Bd=1.0), jnp.array([0.1, t]), noise=density).std[1, 0]

    def exact(density, a, t):
        return lagged(t, density, a)

    points = np.array([[0.5, 1.0, 0.7], [2.0, 300.0, 2.0], [1e-9, -20.0, 1.5]]).T
    found, expected = (jax.jit(jax.vmap(jax.jacfwd(f, (0, 1, 2))))(*points) for f in (std, exact))
    np.testing.assert_allclose(found, expected, 1e-5, 1e-6)
    assert np.isinf(jax.jit(std)(-1.0, 1.0, 1.0))


def test_a_fresh_draw_at_each_sample():
    found = tr.covariance(plants.digital(tr.Noise(std=0.1)), [0.05, 1.0])
    assert found.outputs["e"] == approx([0.025, 0.05 * np.sqrt(np.sum(0.25 ** np.arange(10)))])


@pytest.mark.slow
def test_a_random_constant_alone():
    found = tr.covariance(plants.digital(tr.Gaussian(0.3, 0.1)), [0.05, 1.0])
    assert found.outputs["e"] == approx([0.025, 0.1 * (1 - 0.5**10)])
    np.testing.assert_allclose(found.shares["sensor"], 1.0)


@pytest.mark.parametrize("seed", range(6))
def test_random_plants_with_events(seed):
    n = plants.draw(seed)
    ts = np.array([0.0, 0.11, 2 * n["period"], 1.3, n["t1"]])
    found, parts = tr.covariance(plants.noisy(n), ts), plants.covariance_parts(n, ts)
    variances = np.einsum("tsii->sti", parts)
    sizes = np.sqrt(np.einsum("sti,rtj->tij", variances, variances))
    np.testing.assert_allclose(found.matrix / sizes, parts.sum(1) / sizes, 0, 1e-5)
    for name, own in zip(plants.SOURCES, variances, strict=True):
        np.testing.assert_allclose(found.shares[name], own / variances.sum(0), atol=1e-5)
    assert "not random: motor" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_the_gradient_in_every_number(seed):
    n, weights = plants.draw(seed), np.array([[1.0, -0.5], [0.3, 2.0], [1.0, 1.0]])

    def loss(n):
        return jnp.sum(
            weights * tr.covariance(plants.noisy(n), jnp.array([0.11, 1.3, n["t1"]])).std
        )

    def by_scipy(n):
        matrices = plants.covariance_parts(n, np.array([0.11, 1.3, n["t1"]])).sum(1)
        return np.sum(weights * np.sqrt(np.einsum("tii->ti", matrices)))

    gradient = jax.grad(loss)(n)
    for name, change in plants.directions(n, seed):
        expected = plants.slope(by_scipy, n, name, change)
        assert np.sum(gradient[name] * change) == approx(expected, rel=1e-4, abs=1e-6), name


def test_discrete_time_and_a_draw_that_feeds_through():
    def step(k, x, p):
        return p["a"] * x + p["n"]

    def variance(a):
        args = {"a": a, "n": tr.Noise(std=2.0)}
        model = tr.UncertainModel.discrete(
            step, tr.Gaussian(1.0, 3.0), 5, args=args, outputs=lambda k, x, p: x + p["n"]
        )
        return tr.covariance(model, np.arange(6)).matrix[:, 0, 0]

    def exact(a):
        powers = a ** (2 * np.arange(6))
        return 9 * powers + 4 * (1 - powers) / (1 - a**2) + 4

    np.testing.assert_allclose(
        jax.jvp(variance, (0.8,), (1.0,)), jax.jvp(exact, (0.8,), (1.0,)), 1e-9
    )


@pytest.mark.long
def test_a_draw_at_a_bounce():
    # The restitution is 0.8 ± 0.05 at the one bounce, which scales the speed that follows it.
    def bounce(t, x, p):
        return x.at[1].multiply(-(0.8 + p["floor"]))

    model = tr.UncertainModel(
        lambda t, x, p: jnp.array([x[1], -10.0]),
        [5.0, 0.0],
        1.5,
        args={"floor": tr.Noise(std=0.05)},
        events=[tr.When(lambda t, x, p: x[0], bounce, -1)],
    )
    expected = [[0.0, 0.0], [0.25, 0.5]]
    np.testing.assert_allclose(tr.covariance(model, [0.9, 1.5]).std, expected, 1e-6)
    runs = tr.monte_carlo(model, key=jax.random.key(0), runs=2000, ts=[0.9, 1.5])
    np.testing.assert_allclose(runs.std, expected, 0.05, 1e-9)


@pytest.mark.long
def test_a_stiff_plant_and_its_gradient():
    def variance(a):
        plant = tr.LTV.from_samples(
            [0, 2],
            A=jnp.array([[-1.0, 1.0], [0.0, -a]]),
            Bw=np.zeros((2, 0)),
            Cv=np.zeros((0, 2)),
            Ce=np.eye(2),
            vbar=np.zeros(0),
            Bd=jnp.array([[0.0], [a]]),
            stiff=True,
        )
        return tr.covariance(plant, [2.0], noise=0.5).std[0] ** 2

    value, change = jax.jvp(variance, (1e6,), (1e6,))
    np.testing.assert_allclose(value, [lagged(2.0) ** 2, 0.25e6], 1e-5)
    np.testing.assert_allclose(change, [0.0, 0.25e6], 1e-4, 1e-5)


@pytest.mark.slow
def test_white_noise_in_an_output_is_infinite_there_alone():
    plant = tr.LTV.from_samples(
        [0, 2], A=[[-1]], Bw=[[0]], Cv=[[0]], Ce=[[1], [1]], vbar=[0], Bd=[[1]], Ded=[[0], [1]]
    )
    found = tr.covariance(plant, [2.0], noise=0.5)
    assert found.std[0] == approx([lagged(2.0), np.inf]) and "straight through" in str(found)


def measured(A=0.0):
    """ẋ = A·x + n₁ and y = x + n₂."""
    return tr.LTV.from_samples(
        [0, 8], A=[[A]], Bw=[[0]], Cv=[[0]], Ce=[[1]], vbar=[0], Bd=[[1, 0]], Ded=[[0, 1]]
    )


def test_the_kalman_filter_of_a_random_walk():
    (q, r), ts = (0.5, 0.02), np.array([0.0, 0.1, 0.4, 8.0])
    found, exact = (
        tr.kalman(measured(), 1, noise=[q, r]),
        np.sqrt(q * r) * np.tanh(ts * np.sqrt(q / r)),
    )
    np.testing.assert_allclose(found.covariance(ts)[:, 0, 0], exact, 1e-6, 1e-9)
    np.testing.assert_allclose(found.gain(ts)[:, 0, 0], exact / r, 1e-6, 1e-7)
    # With no noise on the state, P = 1/(1/P₀ + t/r).
    known = tr.kalman(measured(), 1, noise=[0, r], initial=3.0)
    np.testing.assert_allclose(known.covariance(ts)[:, 0, 0], 1 / (1 / 3 + ts / r), 1e-5)
    with pytest.raises(RuntimeError, match="noise of its own"):
        tr.kalman(measured(), 1, noise=[q, 0])


@pytest.mark.long
def test_the_gain_inside_a_model_gives_the_covariance_that_it_claims():
    A, B = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.0, 0.0], [1.0, 0.3]])
    densities, reset = np.array([0.5, 0.02]), np.array([[1.0, 0.0], [0.7, -0.5]])
    events = [tr.At(0.5, lambda t, x, _: x @ reset.T)]

    def sensed(t, x, w, d, _):
        return A @ x + B @ d, jnp.zeros(0), x[0] + d[1]

    plant = tr.Model(sensed, [0, 0], 12.0, n_w=0, d=lambda t: jnp.zeros(2), events=events)
    found = tr.kalman(plant, 1, noise=densities)
    steady = solve_continuous_are(
        A.T, np.eye(2, 1), B * densities @ B.T, [[0.02]], s=0.02 * B[:, 1:]
    )
    np.testing.assert_allclose(found.covariance(12.0), steady, 1e-5)

    def estimating(t, x, p):
        innovation = x[0, 0] + p["n"][1] - x[1, 0]
        return jnp.stack([A @ x[0] + B @ p["n"], A @ x[1] + p["gain"](t)[:, 0] * innovation])

    loop = tr.UncertainModel(
        estimating,
        np.zeros((2, 2)),
        12.0,
        args={"n": tr.Noise(2, density=densities), "gain": found.gain},
        outputs=lambda t, x, p: x[0] - x[1],
        events=events,
    )
    ts = np.array([0.4, 0.6, 12.0])
    np.testing.assert_allclose(tr.covariance(loop, ts).matrix, found.covariance(ts), 1e-4)


@pytest.mark.slow
def test_a_discrete_kalman_filter_settles_where_scipy_says():
    A, variances = np.array([[1.0, 0.1], [-0.3, 0.9]]), np.array([0.5, 0.2])

    def step(k, x, w, d, _):
        return A @ x + jnp.array([0.0, d[0]]), jnp.zeros(0), x[0] + d[1]

    model = tr.DiscreteModel(step, [0, 0], 200, n_w=0, d=lambda k: jnp.zeros(2))
    found = tr.kalman(model, 1, noise=variances, initial=[1.0, 2.0])
    P = solve_discrete_are(A.T, np.eye(2, 1), np.diag([0, 0.5]), [[0.2]])
    np.testing.assert_allclose(found.covariance(np.array([0, 200])), [np.diag([1, 2]), P], 1e-9)
    np.testing.assert_allclose(found.gain(199), A @ P[:, :1] / (P[0, 0] + 0.2), 1e-9)


def test_mistakes_are_named():
    def build(leaf, events=(), used=True):
        return tr.UncertainModel(
            lambda t, x, p: p["n"] * 1.0 if used else -x, 0.0, 1.0, args={"n": leaf}, events=events
        )

    white, drawn = tr.Noise(density=1.0), tr.Noise(std=1.0)
    kick, guard = (
        tr.At(0.5, lambda t, x, p: x + p["n"]),
        tr.When(lambda t, x, p: p["n"], lambda t, x, p: x),
    )
    mistakes = {
        "`n` is used in `dynamics`.*`density`": lambda: build(drawn),
        r"`n` is used in `events\[0\].update`.*`std`": lambda: build(white, [kick]),
        "a guard cannot be noisy": lambda: build(drawn, [guard], used=False),
        "`n` is used in `step`.*`std`": lambda: tr.UncertainModel.discrete(
            lambda k, x, p: p["n"], 0.0, 2, args={"n": white}
        ),
        "Nothing uses `n`": lambda: build(white, used=False),
        r"`n` has shape \(\), but its `std`": lambda: build(tr.Gaussian(0.0, [1.0, 2.0])),
        "just one of": lambda: tr.Noise(density=1.0, std=1.0),
        "`density` must be zero or positive": lambda: tr.Noise(density=-1.0),
        "Nothing in this system is random": lambda: tr.covariance(
            build(tr.Uncertain(0.0, 1.0)), [1.0]
        ),
        "`initial` must be positive semidefinite": lambda: tr.covariance(
            scalar(), [1.0], initial=-1.0
        ),
        "`noise` must be a scalar or have one entry": lambda: tr.covariance(
            scalar(), [1.0], noise=[1, 1]
        ),
        "within the horizon": lambda: tr.covariance(scalar(), [3.0], noise=1.0),
        "only 1 entries": lambda: tr.kalman(measured(), 2, noise=1.0),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    with pytest.raises(TypeError, match="carries its own"):
        tr.covariance(build(white), [1.0], noise=1.0)
