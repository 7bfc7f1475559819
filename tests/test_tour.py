"""Every public function once, against a closed form. CI runs this on the oldest Python too."""

import ast
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest

import trajrob_jax as tr

from .support import approx, assert_promise, integrator_bound, scalar

pytestmark = [pytest.mark.quick, pytest.mark.long]
matplotlib.use("Agg")
BLOCK, EXACT = tr.NormBounded(0.3), integrator_bound(0.3)
# What the functions return or raise. Nobody calls these.
RETURNED = """Certificate Controller Covariance Evaluation Falsification Kalman LTV Margin
MonteCarlo RESULTS Simulation Solution SweepInterrupted Synthesis Tuned Verdict
Verification""".split()


def integrator(channels=1):
    def dynamics(t, x, w, d, args):
        return w.sum(), jnp.ones(channels), x

    return tr.Model(dynamics, [0.0], 2.0, n_w=channels)


def test_the_tour_is_complete():
    nodes = ast.walk(ast.parse(Path(__file__).read_text("utf-8")))
    called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    modules = {"tr": tr, "tr.io": tr.io, "tr.delta": tr.delta, "tr.plot": tr.plot}
    names = {
        f"{prefix}.{name}"
        for prefix, module in modules.items()
        for name in module.__all__
        if name not in RETURNED and not inspect.ismodule(getattr(module, name))
    }
    assert not names - called


def test_bounds(tmp_path):
    plant = scalar()
    found = tr.worst_case(plant, BLOCK, metric=tr.L2(), method=tr.CuttingPlane(), signals=11)
    assert_promise(found, EXACT)
    assert tr.verify(plant, BLOCK, found).holds
    assert np.sqrt(tr.evaluate(plant, BLOCK, 2 * found.multipliers).cost) == approx(
        np.sqrt(2) * EXACT, rel=2e-3
    )
    assert tr.margin(plant, BLOCK, 2 * EXACT).scale == approx(2.0, rel=5e-3)
    assert len(tr.plot.signals(found).lines) == 1
    tr.io.save(tmp_path / "found.npz", found)
    assert tr.io.load(tmp_path / "found.npz").bound == found.bound


def test_a_gain_and_the_search_for_it():
    # ẋ = w + d and v = d, so that w adds 30% to d.
    ones = dict.fromkeys(("Bw", "Bd", "Ce", "Dvd"), ((1.0,),))
    plant = tr.LTV.from_samples([0, 2], A=[[0]], Cv=[[0]], vbar=[0], **ones)
    found = tr.induced_gain(plant, BLOCK, method=tr.Ellipsoid(), history=True)
    assert_promise(found, 1.3 * 4 / np.pi)
    assert tr.plot.search_gap(found).has_data() and tr.plot.search_path(found).has_data()


def test_every_block():
    blocks = [
        tr.Sector(-0.3, 0.3), tr.Slope(-0.3, 0.3), tr.LTIDynamics(0.3), tr.Parameter(0.3),
        tr.IQC(np.diag([0.09, -1.0]), 1), tr.Delay(0.1), tr.Zero(),
    ]  # fmt: skip
    # Each of the first five adds 0.3·2 to x(2). Nothing passes through the delay.
    plant = tr.LTV.from_samples(
        [0, 2], A=[[0]], Bw=[[1] * 5 + [0, 1]], Cv=np.zeros((7, 1)), Ce=[[1]], vbar=np.ones(7)
    )
    assert_promise(tr.worst_case(plant, blocks, metric=tr.Terminal(), rtol=1e-2), 3.0, 1e-2)


@pytest.mark.parametrize("batched", [False, True])
def test_a_sweep(batched):
    plant, betas = scalar(), np.array([0.1, 0.2, 0.3, 0.4])
    found = tr.sweep(lambda b: tr.worst_case(plant, tr.NormBounded(b)), betas, batched=batched)
    assert_promise(found, integrator_bound(betas))
    assert tr.plot.bound_curve(betas, found).lines[0].get_ydata() == approx(found.bound)
    assert tr.plot.bound_map([0, 1], [0, 1], found.bound.reshape(2, 2)).has_data()


def test_tubes_and_the_nonlinear_model():
    ts, start = np.array([0.5, 2.0]), tr.Box(0.1)
    found = tr.tube(integrator(), BLOCK, ts, initial=start)
    assert_promise(found, 0.1 + 0.3 * ts[:, None])
    assert tr.plot.tube(ts, found).has_data()
    assert 0.7 <= tr.certify(integrator(), BLOCK, metric=tr.Terminal(), initial=start).bound < 0.72


def test_falsify():
    found = tr.falsify(integrator(), tr.Sector(-0.3, 0.3), key=jax.random.key(0), steps=5, knots=9)
    assert found.deviation == approx(0.3 * np.sqrt(8 / 3), rel=1e-3)


def test_every_concrete_uncertainty():
    lag = [[-1.0]], [[1.0]], [[1.0]], [[0.0]]
    deltas = [
        tr.delta.Gain(tr.interpolate([0, 2], [0.0, 1.0], "linear")),  # adds 1
        tr.delta.LTI(lag),  # 1 + exp(−2)
        tr.delta.Delay(0.1),  # 0
        tr.delta.Memoryless(lambda t, v: v / 4),  # 0.5
        tr.delta.Storing(1.0, [0.0], 0.1),  # 0.2
        tr.delta.Feedback([[0.0, 0.2]], ([[-1.0]], [[1.0, 0.0]], [[1.0]], [[0.0, 0.0]])),  # 0.4
    ]
    assert tr.simulate(integrator(6), deltas).terminal == approx(3.1 + np.exp(-2), rel=1e-6)


def test_events_and_discrete_time():
    events = [
        tr.At(0.25, lambda t, x, _: x + 1),
        tr.Every(2.0, lambda t, x, _: 2 * x, offset=0.5),
        tr.When(lambda t, x, _: x[0] - 3.25, lambda t, x, _: x - 3, direction=1),
    ]
    model = tr.Model(lambda t, x, w, d, _: (1.0, x, x), [0.0], 1.0, n_w=0, events=events)
    assert tr.linearize(model).nominal(1.0)[0] == approx([0.5], rel=1e-6)
    steps = tr.DiscreteModel(lambda k, x, w, d, _: (x + w, 1.0, x), [0.0], 4, n_w=1)
    assert_promise(tr.worst_case(steps, BLOCK, metric=tr.Weighted(0.0, 1.0)), 1.2)


def test_uncertainty_by_name():
    def step(k, x, p):
        return p["adc"](x) + p["drift"] + p["gust"]

    args = {
        "adc": tr.Quantizer(0.2),
        "drift": tr.Uncertain(0.0, 0.3),
        "gust": tr.Disturbance(peak=0.6),
    }
    solution = tr.worst_case(
        tr.UncertainModel.discrete(step, 0.0, 4, args=args), metric=tr.Peak(8.0)
    )
    assert_promise(solution, 0.5)
    assert [bar.get_width() for bar in tr.plot.shares(solution).patches] == approx([60, 30, 10])
    assert tr.UncertainModel(step, 0.0, 1.0, args=args).output_names == ["x"]


def test_noise_and_a_report(tmp_path):
    args = {"push": tr.Uncertain(0.0, 0.25), "n": tr.Noise(std=1.0)}
    model = tr.UncertainModel.discrete(
        lambda k, x, p: x + p["push"] + p["n"], tr.Gaussian(0.0, 5**0.5), 4, args=args
    )
    assert tr.covariance(model, [4]).std[0] == approx([3.0])
    key, above = jax.random.key(0), tr.Finally(lambda k, x, p: x)
    chance = tr.monte_carlo(model, key=key, runs=1000, ts=np.arange(5)).probability(above)
    assert chance.low < 0.5 < chance.high
    page = tr.report(model, tmp_path / "page.html", key=key, requirements=above, max_pieces=0)
    assert f"{100 * chance.value:g}%" in page.read_text("utf-8")


def test_a_verdict():
    below = tr.Always(lambda t, x, args: 1 - x)
    assert 0.28 < tr.prove(integrator(), below, BLOCK, initial=tr.Box(0.1)).slack <= 0.3


def test_a_signal_from_a_table(tmp_path):
    (tmp_path / "f").write_text("t;x\n0;0,5\n2;1,5\n")
    assert tr.io.signal(tmp_path / "f", columns="x")(1.0) == approx(1.0)


def test_controllers():
    # ẋ = d + u. With e = (x, u) it is example 6.2.1 of Green and Limebeer.
    common = {"A": [[0]], "Bw": [[0]], "Cv": [[0]], "Ce": [[1], [0]], "vbar": [0]}
    gain = tr.lqr(tr.LTV.from_samples([0, 2], Bd=[[1]], **common), 1.0, 1.0)
    assert gain(0.5)[0, 0] == approx(np.tanh(1.5), rel=1e-5)
    plant = tr.LTV.from_samples([0, 2], Bd=[[1, 1]], Ded=[[0, 0], [0, 1]], **common)
    estimator = tr.kalman(plant, 1, noise=[1.0, 1.0], initial=2.0)  # y is d₂, which so is known.
    assert estimator.covariance(1.5)[0, 0] == approx(3.5)
    assert tr.hinf(plant, 1).gain == approx((1 + np.pi**2 / 16) ** -0.5, rel=3e-3)


@pytest.mark.parametrize("optimiser", [optax.sgd(0.25), optax.contrib.sophia(0.1)])
def test_tune(optimiser):
    def loss(beta):  # The bound is EXACT·β/0.3.
        return (tr.worst_case(scalar(), tr.NormBounded(beta)).bound - EXACT) ** 2

    tuned = tr.tune(loss, 0.5, optimiser, steps=20)
    assert tuned.params == approx(0.3, abs=0.03)
    assert tr.plot.tuning(tuned).lines[0].get_ydata() == approx(tuned.history)
