"""Plants on which a remainder without signs is useless, against simulations."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import interpolate, ndimage
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import trajrob_jax as tr
from trajrob_jax.examples import launcher, quadrotor

from .. import arch, nonlinear
from .test_certify import END, assert_between


def largest_deviation(rate, x0, half_widths, t1, output=0):
    """In L2, over the corners of a box."""
    ts, rate = np.linspace(0, t1, 2001), jax.jit(rate)

    def run(start):
        return solve_ivp(rate, (0, t1), start, t_eval=ts, rtol=1e-8, atol=1e-10).y[output]

    corners = itertools.product(*({-x, x} for x in half_widths))
    return max(np.sqrt(np.trapezoid((run(x0 + np.array(x)) - run(x0)) ** 2, ts)) for x in corners)


def saturated(t, x, p):
    return jnp.array([x[1], -jnp.clip(p[0] * x[0] + p[1] * x[1], -1, 1)])


@pytest.mark.slow
@pytest.mark.parametrize("gains", [(5.0, 5.0), (8.0, 3.0)])
def test_a_saturated_loop(gains):
    x0, gains = np.array([1.0, 0.0]), np.array(gains)
    model = tr.UncertainModel(saturated, tr.Uncertain(x0, 0.05), 10.0, args=gains, outputs=first)
    true = largest_deviation(lambda t, x: saturated(t, x, gains), x0, [0.05, 0.05], 10.0)
    # In this order, so that the pieces come with the first compilation.
    assert_between(tr.certify(model, splits="auto"), true, 1.1 * true)
    assert_between(tr.certify(model), true, 1.25 * true)


def first(t, x, p):
    return x[0]


def cart_pole(x, force):
    sin, cos = jnp.sin(x[1]), jnp.cos(x[1])
    push = (force + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return jnp.array([x[2], x[3], push, (9.81 * sin - push * cos) / 0.5])


def policy(activation):
    """Two random layers of 64, whose last layer is fitted to a saturated LQR."""
    A, B = jax.jacfwd(cart_pole, (0, 1))(np.zeros(4), 0.0)
    gain = B @ solve_continuous_are(A, B[:, None], np.eye(4), np.eye(1))
    net = eqx.nn.MLP(4, "scalar", 64, 2, activation, use_final_bias=False, key=jax.random.key(0))
    states = np.random.default_rng(0).normal(size=(4000, 4)) * [0.4, 0.15, 0.4, 0.4]
    hidden = jax.vmap(lambda x: activation(net.layers[1](activation(net.layers[0](x)))))(states)
    wanted = 20 * np.tanh(-states @ gain / 20)
    weights = np.linalg.solve(hidden.T @ hidden + 1e-2 * np.eye(64), hidden.T @ wanted)
    return eqx.tree_at(lambda net: net.layers[2].weight, net, jnp.asarray(weights)[None])


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("activation", [jax.nn.relu, jnp.tanh])
def test_a_cart_pole_under_a_network_with_an_uncertain_gain(activation):
    net, x0 = policy(activation), np.array([0.0, 0.1, 0.0, 0.0])
    args = {"gain": tr.Uncertain(1.0, percent=5), "net": net}
    model = tr.UncertainModel(
        lambda t, x, p: cart_pole(x, p["gain"] * p["net"](x)), x0, 3.0, args=args, outputs=first
    )
    true = largest_deviation(
        lambda t, x: jnp.append(cart_pole(x, x[4] * net(x[:4])), 0.0),
        np.append(x0, 1),
        [0, 0, 0, 0, 0.05],
        3.0,
    )
    assert_between(tr.certify(model, splits="auto", max_pieces=32), true, 1.15 * true)


@pytest.mark.long
@pytest.mark.parametrize("size", [0.01, 0.2])
def test_a_block_whose_input_is_curved_in_another(size):
    def step(k, x, w, d, args):
        level = 1 / (1 + w[0])
        return x + level + w[1], jnp.array([1.0, level]), x

    true = 5 * ((1 + size) / (1 - size) - 1)
    found = tr.certify(
        tr.DiscreteModel(step, [0.0], 5, n_w=2), [tr.Sector(-size, size)] * 2, metric=END
    )
    assert_between(found, true, 1.1 * true)


AXIS = np.linspace(-1.5, 1.5, 7)
TABLE = np.sin(AXIS)[:, None] * 2 + AXIS + 0.2 * np.outer(AXIS, AXIS) ** 2
LOOKUPS = {
    "regular grid": lambda x: interpolate.RegularGridInterpolator((AXIS, AXIS), TABLE)(x[None])[0],
    "coordinates": lambda x: ndimage.map_coordinates(TABLE, list(2 * x + 3), 1, "nearest"),
}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", LOOKUPS)
def test_a_table_of_two_states(name):
    def dynamics(t, x, p=None):
        return jnp.array([x[1], -LOOKUPS[name](x)])

    x0 = np.array([1.2, 0.1])
    model = tr.UncertainModel(dynamics, tr.Uncertain(x0, 0.03), 3.0, outputs=first)
    true = largest_deviation(dynamics, x0, [0.03, 0.03], 3.0)
    assert_between(tr.certify(model), true, 1.25 * true)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("delay", "t1", "slack"),
    # Commit 975ae42 gives 1.21 for the second, and 1.068 for the last.
    [(3e-3, 10.0, 1.25), (3e-4, 10.0, 1.25), (3e-4, 1.0, 1.05), (1e-4, 2.0, 1.068)],
)
def test_a_short_delay_on_a_long_horizon(delay, t1, slack):
    def dynamics(t, x, w, d, args):
        command = jnp.sin(t) - x
        return command + w - x**3, command, x

    found = tr.certify(tr.Model(dynamics, [0.0], t1, n_w=1), tr.Delay(delay))

    # To first order in the delay, w is −delay·v̇.
    def rate(t, y):
        nominal = np.sin(t) - y[0] - y[0] ** 3
        return [nominal, -(1 + 3 * y[0] ** 2) * y[1] - delay * (np.cos(t) - nominal), y[1] ** 2]

    true = np.sqrt(solve_ivp(rate, (0, t1), [0, 0, 0], rtol=1e-9, atol=1e-20).y[2, -1])
    assert_between(found, 0.999 * true, slack * found.linear)


@pytest.mark.long
@pytest.mark.optimised
def test_the_quadrotor():
    """A corner of the three parameters reaches 0.241882."""
    assert_between(tr.certify(quadrotor.model(), splits="auto"), 0.241882, 0.28)


@pytest.mark.long
@pytest.mark.optimised
def test_the_launcher_names_what_costs_most():
    found = tr.certify(launcher.model(10.0))
    assert "at launcher.py:" in str(found) and "widens x." in str(found)


@pytest.mark.slow
def test_no_simulation_of_a_random_plant_leaves_its_certificate():
    trials = [
        nonlinear.trial(seed, False, 1)
        for seed in range(0, 12 * len(nonlinear.KINDS), len(nonlinear.KINDS))
    ]
    assert not [about for verdict, about in trials if verdict == "false"]
    # A refusal is sound too, but shows nothing.
    assert sum(verdict == "certified" for verdict, _ in trials) >= 9


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("width", "least", "most"),
    [(0.01, 0.002516, 0.0026), (0.05, 0.01262, 0.0135), (0.1, 0.0255, 0.04)],
)
def test_laub_loomis(width, least, most):
    """The least widths are of sampled trajectories."""
    model, requirement = arch.lalo20(width)
    low, high = tr.certify(model, metric=END).range([20.0])
    assert least <= (high - low)[0, 0] <= most and tr.prove(model, requirement).pieces == 1


@pytest.mark.slow
def test_van_der_pol_needs_two_pieces():
    """Sampled trajectories reach 2.686."""
    found = tr.prove(*arch.cvdp())
    assert found.status == "proved" and 1 < found.pieces <= 4 and 0 <= found.slack <= 2.75 - 2.686


@pytest.mark.long
@pytest.mark.optimised
def test_a_verdict_that_is_unknown_says_where_and_when():
    found = tr.prove(*arch.cvdp(b=tr.Uncertain(2.0, 1.0)), max_pieces=2)
    assert found.status == "unknown" and 0 < found.time < 7 and found.pieces == 2
    assert "In the piece" in found.reason and "arch.py:" in found.reason


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (lambda: arch.quad20(0.4), "proved"),
        (lambda: arch.quad20(0.8), "violated"),
        (lambda: arch.prde20((9.7, 10), (0.298, 0.302)), "proved"),
        (arch.spre22, "proved"),
    ],
    ids=["QUAD20", "QUAD20 too wide", "PRDE20", "SPRE22"],
)
def test_problems_of_the_competition(problem, status):
    assert tr.prove(*problem()).status == status
