"""Verdicts on requirements whose least slack is known."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import trajrob_jax as tr

from ..support import approx


def decay(limit, side=1.0):
    """ẋ = −a·x + b from rest, with a = 1 ± 0.1 and b = 2 ± 0.1. x(2) is in [1.535885, 1.947636]."""
    args = {"a": tr.Uncertain(1.0, 0.1), "b": tr.Uncertain(2.0, 0.1), "limit": limit, "side": side}
    return tr.UncertainModel(lambda t, x, p: -p["a"] * x + p["b"], 0.0, 2.0, args=args)


def within(t, x, p):
    return p["side"] * (p["limit"] - x)


@pytest.mark.slow
def test_a_limit_is_proved_just_above_the_truth_and_violated_just_below():
    close, broken = (tr.prove(decay(limit), tr.Always(within)) for limit in (1.9485, 1.947))
    assert close.status == "proved" and 0 <= close.slack <= 1.9485 - 1.947636
    assert broken.status == "violated" and broken.slack == approx(1.947 - 1.947636, abs=1e-6)
    assert broken.counterexample.x[-1, 0] == approx(1.947636) and "within at t = 2" in str(broken)


@pytest.mark.slow
def test_a_limit_on_the_nearer_side_and_its_plot():
    found = tr.prove(decay(1.535, side=-1.0), tr.Finally(within))
    assert found.status == "proved" and found.pieces == 1 and 0 <= found.slack <= 1.535885 - 1.535
    broken = tr.prove(decay(1.5362, side=-1.0), tr.Finally(within))
    matplotlib.use("Agg")
    _, low, required, run = tr.plot.tube(np.linspace(0, 2, 21), broken).lines
    assert broken.status == "violated" and list(required.get_xydata()[0]) == [2, 0]
    assert low.get_ydata()[-1] <= run.get_ydata()[-1] == approx(1.535885 - 1.5362, abs=1e-6)


@pytest.mark.slow
def test_only_the_times_that_are_asked_for_count():
    highest = 2.1 / 0.9 * (1 - np.exp(-0.9))
    for limit, status in ((highest + 0.02, "proved"), (highest - 1e-3, "violated")):
        found = tr.prove(decay(limit), tr.Always(within, during=(0.5, 1.0)))
        assert found.status == status and found.slack <= limit - highest + 1e-6
        assert found.time == approx(1.0, abs=2e-3)


@pytest.mark.long
def test_a_disturbance_that_must_resonate_to_break_a_limit():
    # x⁺ = −0.9·x + d reaches Σ 0.9ᵏ only if d alternates.
    def step(k, x, w, d, limit):
        return -0.9 * x + d, jnp.zeros(0), x

    most = (1 - 0.9**12) / 0.1
    for limit, status in ((1.001 * most, "proved"), (0.999 * most, "violated")):
        model = tr.DiscreteModel(step, [0.0], 12, n_w=0, d=lambda k: jnp.zeros(1), args=limit)
        requirements = [
            tr.Always(lambda k, x, limit: x + 100),
            tr.Finally(lambda k, x, limit: limit - x),
        ]
        found = tr.prove(model, requirements, disturbance=tr.Box(1.0))
        assert (found.status, found.requirement, found.time) == (status, "requirement 1", 12)
        assert found.slack == approx(limit - most, abs=1e-3)


@pytest.mark.long
def test_a_model_with_nothing_uncertain():
    model = tr.UncertainModel.discrete(lambda k, x, p: x + 1, 0.0, 3)
    found = tr.prove(model, tr.Always(lambda k, x, p: 2.5 - x))
    assert (found.status, found.slack, found.time) == ("violated", -0.5, 3)


@pytest.mark.long
def test_what_cannot_be_enclosed_is_unknown_or_violated():
    def model(limit):
        return tr.UncertainModel(lambda t, x, p: 0 * x, tr.Uncertain(3.0, 1.0), 1.0, args=limit)

    small = tr.Always(lambda t, x, limit: limit - jax.lax.lgamma(x))
    assert tr.prove(model(1.7), small).slack == approx(1.7 - np.log(6), abs=1e-5)
    unknown = tr.prove(model(1.8), small)
    assert (unknown.status, unknown.slack) == ("unknown", -np.inf) and "`lgamma`" in unknown.reason
