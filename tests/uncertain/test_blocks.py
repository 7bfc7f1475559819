"""Blocks as leaves, by themselves and beside the other sources."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import trajrob_jax as tr

from ..support import approx, assert_promise
from .plants import differences

END = tr.Terminal()


def _spring(t, x, p):
    v = 1 + p["loop"] * x[0]
    force = p["motor"](v) + p["gust"] + p["bias"]
    return [x[1], force - p["stiffness"] * x[0] - p["damping"] * x[1]]


def _args(beta=0.1, peak=1.0, bias=0.2, loop=0.0, stiffness=25.0, damping=0.5, direct=0.0):
    return {
        "motor": tr.NormBounded(beta),
        "gust": tr.Disturbance(peak=peak),
        "bias": tr.Uncertain(0.0, bias),
        **{"loop": loop, "stiffness": stiffness, "damping": damping, "direct": direct},
    }


@cache
def _first():
    return tr.UncertainModel(
        _spring,
        [0.0, 0.0],
        10.0,
        args=_args(),
        outputs=lambda t, x, p: {"position": x[0] + p["direct"] * p["gust"]},
    )


def spring(t1=10.0, **numbers):
    return eqx.tree_at(
        lambda m: (m.t1, m.args), _first(), (jnp.asarray(t1, float), _args(**numbers))
    )


def open_loop_parts(t1=10.0, beta=0.1, peak=1.0, bias=0.2, stiffness=25.0, damping=0.5, direct=0.0):
    """With `loop=0`, each source acts by itself."""
    ts, frequency = np.linspace(0, t1, 200_001), np.sqrt(stiffness - damping**2 / 4 + 0j)
    h = (
        np.exp((1j * frequency - damping / 2) * ts) - np.exp((-1j * frequency - damping / 2) * ts)
    ) / (2j * frequency)
    return {
        "motor": beta * np.sqrt(t1 * np.trapezoid(h.real**2, ts)),
        "gust": peak * (np.trapezoid(np.abs(h), ts) + abs(direct)),
        "bias": bias * abs(np.trapezoid(h.real, ts)),
    }


@pytest.mark.parametrize(
    "numbers",
    [{}, {"beta": 1e-6}, {"direct": -0.3}, {"damping": 30.0, "stiffness": 400.0}, {"peak": 0.0}],
)
def test_a_block_does_not_spoil_a_peak(numbers):
    parts, model = open_loop_parts(**numbers), spring(**numbers)
    solution, exact = tr.worst_case(model, metric=END, probe=False), sum(parts.values())
    assert (
        solution.result == tr.RESULTS.successful
        and exact * (1 - 1e-5) <= solution.bound <= 1.007 * exact
    )
    assert solution.shares == approx({name: part / exact for name, part in parts.items()}, abs=0.01)
    assert (
        next(iter(solution.shares)) == max(parts, key=parts.get)
        and tr.verify(model, solution).holds
    )


def test_a_loop_through_the_block_against_real_gains():
    """A constant gain of ±β is in the set, and then the peak has its exact effect."""
    beta, loop = 0.1, 15.0

    def reached(gain):
        A = np.array([[0, 1], [-25 + gain * loop, -2.0]])
        h = np.array([expm(A * t)[0, 1] for t in np.linspace(0, 10, 4001)])
        return (np.abs(h).sum() + (0.2 + beta) * abs(h.sum())) * 10 / 4000

    solution = tr.worst_case(spring(loop=loop, damping=2.0), metric=END, probe=False, signals=41)
    lower = max(reached(beta), reached(-beta))
    assert solution.result == tr.RESULTS.successful and lower <= solution.bound <= 1.8 * lower
    assert np.median(np.abs(solution.signals.dd[-12:-1])) == approx(1.0, rel=0.1)


@pytest.mark.slow
def test_a_tube_with_shares_and_its_top():
    ts = np.array([0.0, 0.3, 2.0])
    tube = tr.tube(spring(2.0), ts, probe=False)
    exact = np.array([0, *(sum(open_loop_parts(t).values()) for t in ts[1:])])
    assert np.all(exact * (1 - 1e-5) <= tube.outputs["position"]) and np.all(
        tube.bound[:, 0] <= 1.005 * exact + 1e-12
    )
    assert tube.shares["gust"][1, 0] == approx(open_loop_parts(0.3)["gust"] / exact[1], abs=0.01)
    tops = [sum(open_loop_parts(t, bias=3.0).values()) for t in np.linspace(0.5, 2, 151)]
    solution = tr.worst_case(spring(2.0, bias=3.0), metric=tr.Peak(), probe=False)
    assert max(tops) * (1 - 1e-5) <= solution.bound <= 1.005 * max(tops)
    assert solution.time == approx(0.5 + np.argmax(tops) / 100, abs=0.03)


@pytest.mark.long
def test_gradients_beside_a_block():
    def exact(numbers):
        return sum(open_loop_parts(**jax.tree.map(float, numbers)).values())

    numbers = {"t1": 2.0, "beta": 0.5, "peak": 1.0, "bias": 0.2, "stiffness": 25.0, "direct": 0.1}
    gradient = jax.grad(lambda n: tr.worst_case(spring(**n), metric=END).bound)(numbers)
    assert gradient == approx(jax.tree.map(float, differences(exact, numbers)), rel=0.02)


@pytest.mark.slow
def test_a_margin_on_the_block_alone():
    parts = open_loop_parts(2.0)
    found = tr.margin(spring(2.0), 1.0, metric=END, only="motor")
    assert found.scale == approx((1 - parts["gust"] - parts["bias"]) / parts["motor"], rel=3e-3)


@pytest.mark.slow
def test_a_peak_of_a_plain_system():
    """v = 1 only at first, so the deviation rises and then falls."""
    ts = np.linspace(0, 4, 401)
    plant = tr.LTV.from_samples(
        ts,
        A=[[-1.0]],
        Bw=[[1.0]],
        Cv=[[0.0]],
        Ce=np.exp(-ts)[:, None, None],
        vbar=[1.0],
        Bd=[[0.0]],
    )
    fine = np.linspace(0, 4, 40001)
    tube = 0.1 * np.exp(-fine) * np.sqrt(fine * (1 - np.exp(-2 * fine)) / 2)
    solution = tr.worst_case(plant, tr.NormBounded(0.1), metric=tr.Peak())
    assert_promise(solution, tube.max())
    assert solution.time == approx(fine[tube.argmax()], abs=0.05)
    with pytest.raises(ValueError, match="no nominal output"):
        tr.worst_case(plant, tr.NormBounded(0.1), metric=tr.Peak(1.0))
    with pytest.raises(ValueError, match="UncertainModel"):
        _ = solution.shares


@pytest.mark.long
def test_a_certificate_and_a_real_worst_case_lie_on_either_side():
    model = spring(1.0, damping=4.0)
    exact = sum(open_loop_parts(1.0, damping=4.0).values())
    certificate = tr.certify(model, metric=END)
    assert (
        exact <= certificate.bound <= 1.6 * exact
        and certificate.outputs([1.0])["position"] >= exact
    )
    found = tr.falsify(model, key=jax.random.key(0), metric=END, starts=0, steps=20)
    assert 0.95 * exact <= found.deviation <= exact * (1 + 1e-6) and abs(
        found.worst["bias"]
    ) == approx(0.2)
    again = tr.simulate(model, found.delta, disturbance=found.disturbance, initial=found.initial)
    assert again.terminal == approx(found.deviation)
    run = tr.simulate(model, {"motor": 0.1, "gust": jnp.cos, "bias": -0.1})
    A = np.array([[0, 1], [-25, -4.0]])
    assert run.outputs["position"][-1] == approx(
        quad(lambda t: expm(A * (1 - t))[0, 1] * np.cos(t), 0, 1)[0], rel=1e-6
    )


@pytest.mark.slow
def test_the_probe_plays_the_worst_signals_of_named_sources():
    """A constant gain takes x to at most 0.011, and the worst w takes it past the kink."""

    def dynamics(t, x, p):
        return p["motor"](jnp.sin(20 * t)) + p["gust"] + 10 * jnp.maximum(x - p["kink"], 0.0)

    def ask(kink):
        args = {"motor": tr.NormBounded(0.1), "gust": tr.Disturbance(peak=1e-3), "kink": kink}
        return tr.worst_case(tr.UncertainModel(dynamics, [0.0], 1.0, args=args), metric=END)

    with pytest.warns(UserWarning, match="At full size"):
        near = ask(0.03)
    assert_promise(near, 0.1 * (0.5 - np.sin(40) / 80) ** 0.5 + 1e-3)
    assert len(near.caveats) == 1 and ask(0.08).caveats == ()
