"""`monte_carlo`, against distributions that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kstest, norm, uniform

import trajrob_jax as tr

from ..support import approx
from . import plants

pytestmark = pytest.mark.optimised
KEY, TS = jax.random.key(0), np.array([0.0, 0.5, 2.0])


def sampled(model, *uncertainty, runs=4000, ts=TS, key=KEY, **options):
    return tr.monte_carlo(model, *uncertainty, key=key, runs=runs, ts=ts, **options)


def assert_drawn_from(samples, distribution, *parameters):
    assert kstest(np.asarray(samples), distribution(*parameters).cdf).pvalue > 1e-3


def test_a_lag_under_white_noise():
    runs, std = sampled(plants.lag()), np.sqrt(0.25 * (1 - np.exp(-2 * TS)))
    assert runs.de.shape == (4000, 3, 1) and not runs.failed
    np.testing.assert_allclose(runs.std[:, 0], std, 0.04)
    assert_drawn_from(runs.outputs["x"][:, 2], norm, 0, std[2])
    assert runs.quantile([0.05, 0.95])[:, 2, 0] == approx(norm.ppf([0.05, 0.95]) * std[2], rel=0.06)


def test_times_that_differ_only_by_rounding():
    runs = sampled(plants.lag(), runs=5, ts=[0.3, 0.1 * 3, 1.0, 2.0])
    assert not runs.failed and np.all(runs.de[:, 0] == runs.de[:, 1]) and np.all(runs.de != 0)


def test_the_same_key_gives_the_same_runs(tmp_path):
    first = sampled(plants.lag(), runs=40)
    for options in ({"chunk_size": 7}, *[{"checkpoint": tmp_path / "runs"}] * 2):
        np.testing.assert_array_equal(sampled(plants.lag(), runs=25, **options).de, first.de[:25])
    assert not np.isin(
        sampled(plants.lag(), runs=40, key=jax.random.key(1)).de[:, 2], first.de
    ).any()
    with pytest.raises(ValueError, match="checkpoint"):
        sampled(plants.lag(), runs=25, key=jax.random.key(1), checkpoint=tmp_path / "runs")


@pytest.mark.long
def test_side_by_side_they_are_the_same_runs():
    runs = (sampled(plants.lag(), runs=15, batched=batched).de for batched in (True, False))
    np.testing.assert_allclose(*runs, 1e-10)


def test_the_intervals_cover_the_truth():
    truth, below = norm.cdf(0.4 / 0.495400), tr.Finally(lambda t, x, p: 0.4 - x)
    runs = sampled(plants.lag(), runs=30_000, ts=[2.0], dt=0.02)
    whole = runs.probability(below)
    assert whole.low < truth < whole.high and whole.value == np.mean(np.asarray(runs.de) <= 0.4)
    # The same runs, as 300 experiments of 100 each.
    intervals = [type(whole).of(x, 0.95).interval for x in np.reshape(runs.de <= 0.4, (300, -1))]
    assert 0.93 <= np.mean([low <= truth <= high for low, high in intervals]) <= 0.99


@pytest.mark.slow
def test_a_requirement_is_judged_between_the_times():
    # By reflection, a random walk stays below 1 until t with the probability 2·Φ(1/√t) − 1.
    runs, below = sampled(plants.lag(1.0, 0.0), ts=[2.0]), lambda t, x, p: 1 - x
    for end in (2.0, 0.5):
        found = runs.probability(tr.Always(below, (0.0, end)), 0.999)
        # Steps of 2/1024 miss as much as if the level were 0.026 higher (Siegmund's correction).
        assert found.low < 2 * norm.cdf(1.026 / np.sqrt(end)) - 1 < found.high


@pytest.mark.long
def test_noise_that_multiplies_is_read_as_a_real_one_would_be():
    model = tr.UncertainModel(lambda t, x, n: x * n, 1.0, 2.0, args=tr.Noise(density=0.5))
    assert_drawn_from(np.log1p(sampled(model).de[:, 2, 0]), norm, 0, 1)


@pytest.mark.slow
def test_every_random_source_through_events():
    n, ts = plants.draw(1, beta=0.0), np.array([0.0, 0.11, 1.3])
    variances = np.einsum("tsii->ti", plants.covariance_parts(n, ts))
    np.testing.assert_allclose(sampled(plants.noisy(n), ts=ts).std, np.sqrt(variances), 0.04)


@pytest.mark.slow
def test_a_bounded_input_of_an_update_is_drawn_afresh():
    runs = sampled(plants.digital(tr.Disturbance(peak=0.1 * 3**0.5)), ts=[0.1, 1.0])
    assert_drawn_from(runs.de[:, 0, 0], uniform, -0.05 * 3**0.5, 0.1 * 3**0.5)
    assert runs.std[1, 0] == approx(0.0577350, rel=0.04)


@pytest.mark.slow
def test_a_run_that_fails_is_counted_and_never_dropped():
    # x = x0/(1 − x0·t) blows up before t = 2 from x0 > 0.5, which is a quarter of the range.
    model = tr.UncertainModel(lambda t, x, p: x**2, tr.Uncertain(0.0, 1.0), 2.0)
    with pytest.warns(UserWarning, match="of 400 runs"):
        runs = sampled(model, runs=400)
    x0 = np.asarray(runs.de[:, 0, 0])
    assert_drawn_from(x0, uniform, -1, 2)
    np.testing.assert_array_equal(runs.result != tr.RESULTS.successful, x0 > 0.5)
    np.testing.assert_allclose(
        runs.de[:, 2, 0], np.where(x0 > 0.5, np.nan, x0 / (1 - 2 * x0)), 1e-4
    )
    np.testing.assert_allclose(runs.de[:, 1, 0], x0 / (1 - x0 / 2), 1e-6)
    assert runs.failed == np.sum(x0 > 0.5) and f"{runs.failed} of 400" in str(runs)
    assert np.isinf(runs.std[2]) and np.isfinite(runs.std[1])
    assert np.isfinite(runs.quantile(0.5)[2]) and runs.quantile(0.9)[2] == np.inf
    assert runs.probability(tr.Always(lambda t, x, p: x + 5)).value == np.mean(x0 <= 0.5)


@pytest.mark.slow
def test_blocks_and_a_delay_stay_within_their_sets():
    # Each output is the integral of one w. For v = t, a delay τ gives τ²/2 − τ·t.
    def dynamics(t, x, w, d, args):
        return w, jnp.array([t, 1.0, 1.0, 1.0]), x

    blocks = [tr.Delay(0.4), tr.Parameter(0.3), tr.Sector(0.0, 0.5), tr.NormBounded(0.2)]
    de = np.asarray(sampled(tr.Model(dynamics, np.zeros(4), 2.0, n_w=4), blocks, runs=500).de)
    delay = (de[:, 1, 0] - de[:, 2, 0]) / 1.5
    assert_drawn_from(delay, uniform, 0, 0.4)
    np.testing.assert_allclose(de[:, 2, 0], delay**2 / 2 - 2 * delay, atol=1e-5)
    assert_drawn_from(de[:, 2, 1], uniform, -0.6, 1.2)
    assert 0 < de[:, 2, 2].min() < 0.4 and 0.6 < de[:, 2, 2].max() < 1
    assert 0.1 < np.abs(de[:, 2, 3]).max() < 0.4


@pytest.mark.long
def test_a_model_that_sticks_and_one_whose_bounces_pile_up():
    def sliding(t, x, p):
        return jnp.array([x[1], -jnp.sign(x[1])])

    block = tr.UncertainModel(sliding, [0.0, tr.Uncertain(1.0, 0.5)], 2.0)
    de = np.asarray(sampled(block, runs=10).de)
    np.testing.assert_allclose(de[:, 2, 0], ((1 + de[:, 0, 1]) ** 2 - 1) / 2, atol=2e-4)
    # From a height of 5, a ball of restitution r is at rest after (1 + r)/(1 − r) seconds.
    ball = tr.UncertainModel(
        lambda t, x, r: jnp.array([x[1], -10.0]),
        [5.0, 0.0],
        2.0,
        args=tr.Uncertain(0.5, 0.4),
        outputs=lambda t, x, r: r,
        events=[tr.When(lambda t, x, r: x[0], lambda t, x, r: x.at[1].multiply(-r), -1)],
    )
    with pytest.warns(UserWarning, match="pile up"):
        runs = sampled(ball, runs=100)
    np.testing.assert_array_equal(
        runs.result == tr.RESULTS.too_many_events, runs.de[:, 0, 0] < -1 / 6
    )


@pytest.mark.slow
def test_discrete_time_and_a_plain_model():
    def step(k, x, w, d, args):
        return x + jnp.array([d[0], 0.0, 0.0]), jnp.zeros(0), x

    model = tr.DiscreteModel(step, np.zeros(3), 9, n_w=0, d=lambda k: jnp.zeros(1))
    runs = sampled(model, ts=[0, 9], noise=4.0, initial=2.0)
    assert_drawn_from(runs.de[:, 1, 0] - runs.de[:, 0, 0], norm, 0, 6)
    assert_drawn_from(np.linalg.norm(runs.de[:, 0], axis=1) ** 3, uniform, 0, 8)
    found = runs.probability(tr.Always(lambda k, x, args: x[0], during=(9, 9)))
    assert found.value == np.mean(np.asarray(runs.de[:, 1, 0]) >= 0)


@pytest.mark.slow
def test_what_cannot_be_sampled_is_named():
    def build(rate, outputs=None):
        return tr.UncertainModel(
            rate, 1.0, 2.0, args={"n": tr.Noise(density=1e-3)}, outputs=outputs
        )

    with pytest.raises(ValueError, match=r"`n` cannot be sampled.*affine"):
        sampled(build(lambda t, x, p: jnp.clip(p["n"], -1, 1)))
    with pytest.raises(ValueError, match=r"`n` cannot be sampled.*straight through"):
        sampled(build(lambda t, x, p: -x, lambda t, x, p: x + p["n"]))
    with pytest.raises(ValueError, match=r"nominal run fails at t = (1\b|0\.99)"):
        sampled(build(lambda t, x, p: x**2 + p["n"]))


def test_mistakes_are_named():
    runs = sampled(plants.lag(), runs=3)
    mistakes = {
        "in place of `x": lambda: runs.probability(tr.Always(lambda t, x, p: x <= 1)),
        "holds no time of the horizon": lambda: runs.probability(
            tr.Always(lambda t, x, p: x, (3, 4))
        ),
        "in that order": lambda: tr.Always(lambda t, x, p: x, (1, 0)),
        "`q` must be between": lambda: runs.quantile(95),
        "`runs` must be at least 1": lambda: sampled(plants.lag(), runs=0),
        "Too many values in `de`": lambda: sampled(plants.lag(), runs=10**9),
        "Too many cells": lambda: sampled(plants.lag(), dt=1e-12),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    with pytest.raises(TypeError, match="`Always"):
        runs.probability(lambda t, x, p: x)
