"""Bounds on the root mean square, against closed forms, SciPy and simulated Δs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr

from ..support import approx, assert_no_bound, assert_promise, scalar
from . import plants


def drifting(beta=0.1, T=2.0, q=0.01):
    """The root of the least J(λ) = λβ²T − qλ·ln(1 − T/λ), for ẋ = w + n and v = 1."""
    multipliers = T * (1 + np.geomspace(1e-12, 1e6, 400_001))
    return np.sqrt(np.min(multipliers * (beta**2 * T - q * np.log1p(-T / multipliers))))


@pytest.mark.parametrize("q", [0.01, 1e-4, 100.0, 0.0])
def test_a_drift_beside_a_random_walk(q):
    found = tr.worst_case(scalar(Bd=1.0), tr.NormBounded(0.1), metric=tr.Terminal(), noise=q)
    assert_promise(found, drifting(q=q))
    assert drifting() == approx(0.300175, abs=1e-6) and "root mean square" in str(found)


def test_a_loop_at_rest_that_only_noise_drives(tmp_path):
    plant, block = scalar(T=3.0, A=-1.0, Cv=1.0, vbar=0.0, Bd=1.0), tr.NormBounded(0.5)
    found = tr.worst_case(plant, block, noise=1.0, rtol=1e-5)
    assert_promise(found, 1.465804, 1e-5)
    assert found.multipliers[0] == approx(1.4199, rel=1e-2)
    assert_promise(tr.worst_case(plant, tr.NormBounded(0.0), noise=1.0), 1.118311)
    tr.io.save(tmp_path / "found.npz", found)
    checked = tr.verify(plant, block, tr.io.load(tmp_path / "found.npz"))
    assert checked.holds and checked.value == approx(1.465804, rel=1e-5)


@pytest.mark.slow
def test_without_blocks_it_is_the_covariance_and_has_its_gradient():
    def bound(a, density):
        return tr.worst_case(scalar(A=-a, Bd=1.0), [], metric=tr.Terminal(), noise=density).bound

    def exact(a, density):
        return jnp.sqrt(density * (1 - jnp.exp(-4 * a)) / (2 * a))

    found, expected = (jax.value_and_grad(f, (0, 1))(1.0, 0.5) for f in (bound, exact))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), 1e-3)


def test_no_simulated_causal_uncertainty_exceeds_the_bound():
    # ẋ = w + n and v = 1, so a Δ may spend the energy β²·t that it has had by the time t.
    (beta, T, q), steps, rng = (0.1, 2.0, 0.01), 400, np.random.default_rng(0)
    bound = tr.worst_case(scalar(Bd=1.0), tr.NormBounded(beta), metric=tr.Terminal(), noise=q).bound
    reached = []
    for wanted in (lambda t, x: 1 + 0 * x, lambda t, x: np.sign(x), lambda t, x: 4 * t * x):
        x, saved, h = np.zeros(20_000), np.zeros(20_000), T / steps
        for t in h * np.arange(steps):
            saved += beta**2 * h
            w = np.clip(wanted(t, x), -np.sqrt(saved / h), np.sqrt(saved / h))
            x += h * w + np.sqrt(q * h) * rng.normal(size=len(x))
            saved = np.maximum(saved - h * w**2, 0)
        assert np.mean(x**2) - 3 * np.std(x**2) / np.sqrt(len(x)) <= bound**2
        reached.append(np.sqrt(np.mean(x**2)))
    # A Δ that reacts to the noise does more than any that cannot, and comes near the bound.
    assert reached[0] == approx(np.sqrt(0.06), rel=2e-2) and max(reached) > 0.9 * bound


@pytest.mark.slow
def test_a_step_that_reacts_to_its_draw():
    def bound(beta, std):
        args = {"n": tr.Noise(std=std), "block": tr.NormBounded(beta)}
        model = tr.UncertainModel.discrete(
            lambda k, x, p: p["n"] + p["block"](p["n"]), 0.0, 1, args=args
        )
        return model, tr.worst_case(model, metric=tr.Terminal())

    model, found = bound(0.3, 2.0)
    assert_promise(found, 1.3 * 2.0)
    assert found.shares == approx({"n": 1.3 / 1.6, "block": 0.3 / 1.6}, abs=1e-2)
    assert tr.verify(model, found).value == approx(2.6, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_random_plants_with_events(seed):
    n = plants.draw(seed)
    found = tr.worst_case(plants.noisy(n))
    least, multiplier = plants.least_mean_square(n, float(found.multipliers[0]))
    assert_promise(found, np.sqrt(least))
    assert tr.verify(plants.noisy(n), found).value == approx(np.sqrt(least), rel=1e-3)
    sizes = {"gust": "density", "sensor": "std", "bias": "bias", "x0.1": "start", "motor": "beta"}
    gradient = jax.grad(lambda n: tr.worst_case(plants.noisy(n)).bound)(n)

    def slope(name, change):
        return plants.slope(lambda n: np.sqrt(plants.mean_square(n, multiplier)), n, name, change)

    parts = {name: slope(size, n[size] * (1 + (name == "gust"))) for name, size in sizes.items()}
    assert found.shares == approx({k: x / sum(parts.values()) for k, x in parts.items()}, abs=1e-2)
    for name, change in plants.directions(n, seed):
        expected = approx(slope(name, change), rel=2e-2, abs=2e-3 * np.sqrt(least))
        assert np.sum(gradient[name] * change) == expected, name


@pytest.mark.long
def test_a_tube_and_a_margin_beside_a_parameter_and_a_peak():
    # In x⁺ = x + p + gust + n, the first two add 0.5 a step to the mean, and n adds 4 to the
    # variance.
    args = {"p": tr.Uncertain(1.0, 0.3), "gust": tr.Disturbance(peak=0.2), "n": tr.Noise(std=2.0)}
    model = tr.UncertainModel.discrete(
        lambda k, x, p: x + p["p"] + p["gust"] + p["n"], 0.0, 3, args=args
    )
    steps = np.arange(1, 4)
    unaware = np.sqrt((0.5 * steps) ** 2 + 4 * steps)
    found = tr.tube(model, steps).bound[:, 0]
    # The gust may react to the noise, but it adds no more than its own size.
    assert np.all(unaware <= found) and np.all(
        found <= np.hypot(0.3 * steps, 2 * steps**0.5) + 0.2 * steps + 1e-2
    )
    limit = tr.worst_case(model, metric=tr.Terminal()).bound / 2
    assert tr.margin(model, limit, metric=tr.Terminal()).scale == approx(0.5, rel=5e-3)
    corners = tr.worst_case(model, metric=tr.Terminal(), relinearize=True)
    assert unaware[-1] <= corners.bound <= (1.5 + np.sqrt(12)) * 1.01


@pytest.mark.slow
def test_white_noise_into_a_block_has_no_bound():
    plant = tr.LTV.from_samples([0, 2], A=[[-1]], Bw=[[1]], Cv=[[0]], Ce=[[1]], vbar=[0], Dvd=[[1]])
    found = tr.worst_case(plant, tr.NormBounded(0.1), noise=1.0)
    assert_no_bound(found, tr.RESULTS.infeasible)
    assert "through a lag" in str(found)


def test_a_question_that_has_no_answer_names_the_leaf():
    model, above = plants.lag(), tr.Always(lambda t, x, p: x + 1)
    questions = [
        lambda: tr.certify(model),
        lambda: tr.margin(model, 1.0, nonlinear=True),
        lambda: tr.prove(model, above),
        lambda: tr.falsify(model, key=jax.random.key(0)),
        lambda: tr.worst_case(model, metric=tr.Peak(1.0)),
    ]
    for question in questions:
        with pytest.raises(ValueError, match=r"`n` is random.*`covariance`.*`monte_carlo`"):
            question()
