"""Models that invite a certificate which is too low. Each kind comes in two guises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import trajrob_jax as tr
from trajrob_jax.examples import digital_arm

from ..support import approx
from ..zoo import DiscreteZoo, Zoo


def certified(model, beta=0.0, disturbance=0.0, initial=0.0, **options):
    """One question for all, so that they share a compilation."""
    box = tr.Box(np.array([initial, 0.0]))
    return tr.certify(
        model,
        tr.NormBounded(beta),
        metric=tr.Terminal(),
        disturbance=disturbance,
        initial=box,
        **options,
    )


def assert_covers(found, reached, slack=np.inf):
    assert reached * (1 - 1e-6) <= found <= slack * reached or (
        slack == np.inf and found == np.inf
    ), (found, reached)


class WithEvent(Zoo):
    """An `At` scales the first state by p[3] + 1. It never comes unless a test moves it."""

    def build(self, args):
        event = tr.At(-5.0, lambda t, x, args: x * jnp.array([1 + args[1][3], 1]))
        return tr.Model(
            self.dynamics,
            np.zeros(2),
            1.0,
            n_w=1,
            d=lambda t: jnp.zeros(1),
            args=args,
            events=[event],
        )


flows = WithEvent(
    cancels=lambda t, x, w, d, p: ([d + w, d], 1, p[0] * (x[0] - x[1])),
    spike=lambda t, x, w, d, p: (
        jnp.where((t > 0.5) & (t < 0.5 + p[0]), 5 / p[0], 0) * x[0],
        1,
        x[0],
    ),
    ripple=lambda t, x, w, d, p: (0.6 * jnp.cos(60 * t), 1, x[0] > p[0]),
    undefined=lambda t, x, w, d, p: (0, 1, jnp.where(jnp.isnan(jnp.sqrt(x[0])), 100, x[0])),
    infinite=lambda t, x, w, d, p: (0, 1, jnp.where(jnp.isfinite(jnp.log(x[0])), x[0], 100)),
    at_the_end=lambda t, x, w, d, p: (0, 1, jnp.where(t >= 1, p[0], 1) * x[0]),
)


@pytest.mark.parametrize(("size", "gain"), [(1e4, 1.0), (1e6, -3.0)])
def test_an_output_in_which_large_deviations_cancel(size, gain):
    found = certified(flows("cancels", 1.0, gain), 1e-3, size)
    assert_covers(found.bound, 1e-3 * abs(gain))
    assert_covers(found.tube([0.5])[0, 0], 0.5e-3 * abs(gain))


@pytest.mark.parametrize(("width", "slack"), [(1e-5, 1.05), (3e-6, np.inf)])
def test_a_short_burst_of_growth(width, slack):
    model = flows("spike", 1.0, width)
    assert_covers(certified(model, initial=0.1).bound, 0.1 * np.exp(5), slack)


@pytest.mark.parametrize("level", [101325.0, 3e6])
def test_a_switch_just_above_a_ripple_on_a_large_state(level):
    found = certified(flows("ripple", 1.0, level + 0.011, level), initial=0.002)
    crests = (np.pi / 2 + 2 * np.pi * np.arange(9)) / 60
    assert np.all(found.tube(crests) >= 1)


@pytest.mark.parametrize("name", ["undefined", "infinite"])
def test_a_test_for_a_number_is_no_constant(name):
    assert_covers(certified(flows(name, 1.0, x0=1), initial=2.0).bound, 99)
    assert_covers(certified(flows(name, 1.0, x0=1), initial=0.5).bound, 0.5, 1.01)


@pytest.mark.parametrize("factor", [0.1, 0.0])
def test_the_tube_covers_both_sides_of_an_event_at_either_end(factor):
    model = flows("at_the_end", 0.5, (1, 0, 0, factor - 1))
    first = eqx.tree_at(lambda m: m.events[0].ts, model, jnp.zeros(1))
    assert_covers(certified(first, initial=1.0).tube([0.0])[0, 0], 1.0, 1.01)
    t0 = 1.7e9
    times = tuple(map(jnp.asarray, (t0, t0 + 1, [t0 + 1])))
    last = eqx.tree_at(lambda m: (m.t0, m.t1, m.events[0].ts), model, times)
    assert_covers(certified(last, initial=1.0).tube([t0 + 0.98])[0, 0], 1.0, 1.01)


@pytest.mark.long
@pytest.mark.parametrize("gain", [10.0, -4.0])
def test_pieces_of_an_output_that_steps_at_the_end(gain):
    assert_covers(
        certified(flows("at_the_end", 1.0, gain), initial=1.0, splits=8).bound, abs(gain), 1.01
    )


@pytest.mark.long
@pytest.mark.parametrize("level", [1e6, 3e5])
def test_a_delay_on_a_ripple_of_a_large_input(level):
    def dynamics(t, x, w, d, level):
        return 100 * (w - x), level + 0.005 * jnp.sin(60 * t), x

    model = tr.Model(dynamics, [0.0], 10.0, n_w=1, args=level)
    assert_covers(tr.certify(model, tr.Delay(0.02)).bound, 0.010808)


def with_slope(slope):
    @jax.custom_gradient
    def identity(x):
        return x, lambda g: slope * g

    return identity


def one_from_a_loop():
    return lax.while_loop(lambda g: g < 1, lambda g: g + 0.25, 0.0)


def filled(x, value):
    return x.at[np.array([0, 5])].get(mode="fill", fill_value=value).sum()


steps = DiscreteZoo(
    tenth=lambda k, x, w, d, p: (2 * with_slope(0.1)(x[0]), 1, x[0]),
    stopped=lambda k, x, w, d, p: (x[0] + lax.stop_gradient(one_from_a_loop() * x[0]), 1, x[0]),
    filled=lambda k, x, w, d, p: (2 * filled(x, -1.0) + 2, 1, x[0] ** 2),
    wraps=lambda k, x, w, d, p: (
        x[0],
        1,
        (x[0] > 0.5).astype(jnp.uint8) * jnp.uint8(200) + jnp.uint8(100),
    ),
    borrows=lambda k, x, w, d, p: (x[0], 1, jnp.uint8(0) - (x[0] > 0.5).astype(jnp.uint8)),
)


@pytest.mark.parametrize(
    ("name", "reached", "slack"),
    [
        ("tenth", 64, np.inf),
        ("stopped", 64, 1.01),
        ("filled", 64**2, 1.01),
        ("wraps", 56, np.inf),
        ("borrows", 255, np.inf),
    ],
)
def test_a_step_is_certified_as_it_runs(name, reached, slack):
    assert_covers(certified(steps(name), initial=1.0).bound, reached, slack)


@pytest.mark.long
def test_timed_events_with_two_inputs():
    found = tr.certify(digital_arm.model(100.0), [tr.NormBounded(0.005), tr.NormBounded(0.08)])
    assert found.result == tr.RESULTS.successful and found.bound == approx(found.linear, rel=0.5)
