"""Gradients through the nominal trajectory, LQR, and tuning."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import trajrob_jax as tr
from trajrob_jax._compiler.members import with_derivative
from trajrob_jax.examples import arm, tune_feedback, tune_timing

from .. import reference
from ..support import METHODS, approx, assert_gradient, central_differences, feedback_bound, scalar


def pendulum(t, x, w, d, args):
    controller, gain, drop = args
    u = gain(t) * (d[0] - x[0]) - 4 * x[1] + controller(x)[0]
    return jnp.array([x[1], (u + w[0]) * jnp.where(t < drop, 1.0, 1.5) - jnp.sin(x[0])]), u, x[0]


@pytest.mark.long
def test_gradient_in_everything_that_a_model_holds():
    floats, rest = eqx.partition(
        eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )
    weights, unravel = ravel_pytree(floats)
    direction, ts = np.random.default_rng(0).normal(size=len(weights)), np.linspace(-0.5, 3.5, 201)

    def bound(p, rtol=1e-3):
        controller = eqx.combine(unravel(weights + p[0] * direction), rest)
        # One sample of a dense reference: a feature far finer than the trajectory's own.
        d = tr.interpolate(ts, np.sin(ts) + p[1] * (np.arange(201) == 60))
        gain, drop = (
            tr.interpolate([0.0, 2.0, 4.0], 10 + 10 * p[2] * np.arange(3), "linear"),
            1.3 + p[3],
        )
        model = tr.Model(
            pendulum, jnp.array([0.2 + p[4], 0.0]), 3.0 + p[5], t0=0.1 + p[6], n_w=1, d=d,
            args=(controller, gain, drop), jump_ts=[drop],
        )  # fmt: skip
        return tr.worst_case(model, tr.NormBounded(0.2 + p[7]), rtol=rtol).bound

    assert_gradient(bound, np.zeros(8), central_differences(lambda p: bound(p, 1e-7), np.zeros(8)))


@pytest.mark.long
@pytest.mark.quick
def test_samples_that_are_held_fixed_do_not_refine_the_mesh():
    # ẋ = p·d + w and v = x, so v̄ = p·scale·sin t.
    ts = np.linspace(0, 2, 2001)

    def mesh_and_end(p, scale):
        d = tr.interpolate(ts, scale * np.cos(ts))
        ltv = tr.linearize(
            tr.Model(lambda t, x, w, d, p: (p * d + w, x, x), [0.0], 2.0, n_w=1, d=d, args=p)
        )
        return ltv.matrices(2.0)["vbar"][0], ltv._plant.table.count

    for argument, (fewest, most) in enumerate([(1, 200), (2000, 2200)]):
        slope, intervals = jax.grad(mesh_and_end, argument, has_aux=True)(1.0, 1.0)
        assert slope == approx(np.sin(2.0), rel=1e-6)
        assert fewest <= intervals <= most


class Offset(eqx.Module):
    gain: eqx.Module
    offset: jax.Array

    def __call__(self, t):
        return self.gain(t) + self.offset


@pytest.mark.long
def test_gradient_on_the_arm(arm_model):
    def bound(p, **options):
        offset = jnp.array([[10 * p[0], 0, 0, 0], [0, 0, 0, 10 * p[1]]])
        model = arm.closed_loop(Offset(arm_model.args[1], offset))
        model = eqx.tree_at(lambda m: m.x0, model, model.x0 + p[2])
        return tr.worst_case(
            model, [tr.NormBounded(0.05 + p[3] / 10), tr.NormBounded(0.8)], **options
        ).bound

    expected = central_differences(lambda p: bound(p, rtol=1e-7), np.zeros(4), 5e-3)
    for method in METHODS.values():
        found = jax.grad(partial(bound, method=method))(jnp.zeros(4))
        np.testing.assert_allclose(found, expected, rtol=1e-2)


def two_state_plant(t0, t1, A):
    ts = np.linspace(t0, t1, 401)
    samples = {"Bw": np.zeros((2, 1)), "Cv": np.zeros((1, 2)), "Ce": np.eye(2), "vbar": [0]}
    return tr.LTV.from_samples(ts, A=[A(t) for t in ts], Bd=[[0], [1]], **samples)


def scipy_gain(t0, t1, A, Q, R, terminal, ts):
    def riccati(t, flat):
        P = flat.reshape(2, 2)
        return -(np.transpose(A(t)) @ P + P @ A(t) + Q - np.outer(P[1], P[1]) / R).ravel()

    done = solve_ivp(riccati, (t1, t0), terminal.ravel(), "Radau", ts[::-1], rtol=1e-9, atol=1e-13)
    return done.y.T[::-1, 2:] / R


@pytest.mark.parametrize(
    ("t0", "t1", "growth", "R"), [(0, 5, 9.0, 1.0), (0, 5, -1.0, 1e-6), (2, 7, -1.0, 0.1)],
    ids=["unstable", "cheap_control", "late_horizon"],
)  # fmt: skip
def test_lqr_against_scipy(t0, t1, growth, R):
    def A(t):
        return [[0, 1], [growth + np.sin(t), 0.2]]

    ts = np.union1d(np.linspace(t0, t1, 23), t1 - np.geomspace(1e-7, 0.1, 13))
    expected = scipy_gain(t0, t1, A, np.diag([100, 50.0]), R, np.eye(2), ts)
    found = tr.lqr(two_state_plant(t0, t1, A), [100, 50], R, 1.0)(ts)[:, 0]
    assert np.all(np.abs(found - expected).max(1) <= 1e-5 * np.abs(expected).max(1))


def test_lqr_derivative_against_scipy():
    def A(t):
        return [[0, 1], [1 + np.sin(t), 0.2]]

    def expected(p):
        return scipy_gain(0, 5, A, np.diag([p[0], 50.0]), p[1], np.eye(2), np.array([4.6]))[0, 0]

    def found(p):
        return tr.lqr(two_state_plant(0, 5, A), jnp.array([p[0], 50.0]), p[1], 1.0)(4.6)[0, 0]

    point = np.array([100.0, 0.5])
    np.testing.assert_allclose(
        jax.jacfwd(found)(point), central_differences(expected, point), rtol=1e-4
    )


@pytest.mark.example
def test_tuning_the_feedback_lowers_the_bound():
    tuned = tune_feedback.run(steps=3)
    assert tuned.history[0] == approx(reference.DIAGONAL, rel=1e-3)
    assert tuned.loss < 0.95 * reference.DIAGONAL
    target = tune_feedback.size(arm.gain())
    gain = tune_feedback.rescaled_gain(
        tr.linearize(arm.open_loop(), about=arm.Path()), tuned.params, target
    )
    assert tune_feedback.size(gain) == approx(target)


@pytest.mark.example
def test_tuning_the_timing_lowers_the_bound():
    tuned = tune_timing.run(steps=3)
    assert tuned.loss < 0.95 * reference.DIAGONAL
    paced = jax.vmap(tuned.params)(jnp.linspace(0, 5, 101))
    assert np.all(np.diff(paced) > 0) and paced[0] == 0 and paced[-1] == approx(5)


def greedy(params):
    """Rewards a large β, so that steps run into the range without a bound."""
    return tr.worst_case(scalar(Cv=1.0), tr.NormBounded(params["beta"])).bound - 30 * params["beta"]


def test_tune_steps_back_and_returns_the_best_finite_point():
    tuned = tr.tune(greedy, {"beta": 0.3, "name": "kept"}, optax.sgd(0.1), steps=4)
    assert tuned.halvings[1] >= 3 and np.isfinite(tuned.history).all()
    assert tuned.loss == tuned.history.min() < tuned.history[0] and tuned.params["name"] == "kept"
    beta = float(tuned.params["beta"])
    assert tuned.loss + 30 * beta == approx(feedback_bound(beta), rel=1e-3)
    with pytest.raises(ValueError, match="smaller uncertainty"):
        tr.tune(greedy, {"beta": 1.0, "name": "kept"})


def test_each_step_of_tune_starts_from_the_one_before():
    def loss(beta):
        found = tr.worst_case(scalar(Cv=1.0), tr.NormBounded(beta))
        return found.bound + 100 * found.stats["num_evaluations"]

    evaluations, bounds = np.divmod(tr.tune(loss, 0.5, optax.sgd(0.0), steps=2).history, 100)
    np.testing.assert_allclose(bounds, feedback_bound(0.5), rtol=1e-3)
    assert evaluations[1:].max() < evaluations[0]


def test_tune_takes_an_optimiser_with_a_line_search():
    tuned = tr.tune(lambda p: jnp.sum((p - 2) ** 2), jnp.zeros(3), optax.lbfgs(), steps=5)
    np.testing.assert_allclose(tuned.params, 2.0)


def sam(**options):
    adversary = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    return optax.contrib.sam(optax.sgd(0.2), adversary, **options)


OPTIMISERS = {
    "lookahead": optax.lookahead(optax.sgd(0.2), 3, 0.5),
    "sam": sam(),
    "opaque_sam": sam(opaque_mode=True),
    "sophia": optax.contrib.sophia(0.1, b1=0.0, weight_decay=0.0),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_tune_takes_optimisers_that_need_more_than_a_gradient(name):
    def loss(p):  # Like a bound, this has no second derivative.
        return jnp.sum(with_derivative(jnp.square, (p - 2) ** 2, p - 2, True))

    tuned = tr.tune(loss, jnp.zeros(3), OPTIMISERS[name], steps=40)
    np.testing.assert_allclose(tuned.params, 2.0, atol=0.1)
