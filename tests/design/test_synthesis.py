"""H∞ synthesis, against a closed form, the saved results of LTVTools, and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import trajrob_jax as tr

from .. import lifted
from ..support import approx

# The demo of LTVTools: d = (d, n, u), and e = (u, x₁, x₂, y).
DEMO = {
    "A": [[0, 1], [-1, -0.8]], "Bw": [[0], [1]], "Bd": [[0, 0, 0], [0.1, 0, 1]],
    "Cv": [[0, 0]], "Dvd": [[0.1, 0, 1]], "vbar": [0],
    "Ce": [[0, 0], [1, 0], [0, 1], [1, 0]], "Ded": [[0, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0.01, 0]],
}  # fmt: skip
EFFORT_AND_END = tr.Weighted([1, 0, 0], [0, 4, 4])


def demo(T=3.0, **changes):
    return tr.LTV.from_samples([0, T], **{**DEMO, **changes})


def assert_gain(found, exact):
    assert found.result == tr.RESULTS.successful
    assert exact * (1 - 2e-5) <= found.gain <= exact * 1.003


@pytest.mark.parametrize("T", [2.0, 0.5])
def test_state_feedback_of_an_integrator(T):
    # Green and Limebeer, example 6.2.1: ẋ = d + u and e = (x, u).
    plant = demo(T, A=np.zeros((2, 2)), Bd=[[1, 0, 1], [0, 0, 0]])
    found = tr.hinf(plant, 1, metric=tr.Weighted([1, 1, 0, 0]))
    assert_gain(found, 1 / np.sqrt(1 + (np.pi / (2 * T)) ** 2))
    assert found.controller.n_states == 0


@pytest.mark.long
def test_the_demo_by_output_and_by_state_feedback():
    found = tr.hinf(demo(), 1, 1, metric=EFFORT_AND_END)
    assert_gain(found, 0.112877)
    assert (
        found.gain == tr.induced_gain(found.closed_loop, metric=EFFORT_AND_END, rtol=2.5e-4).bound
    )
    assert_gain(tr.hinf(demo(), 1, metric=tr.Weighted([1, 0, 0, 0], [0, 4, 4, 0])), 0.083687)


@pytest.mark.long
def test_robust_synthesis_of_the_demo():
    block = tr.NormBounded(0.6)
    found = tr.hinf(demo(), 1, 1, uncertainty=block, metric=EFFORT_AND_END)
    assert (
        found.result == tr.RESULTS.successful and 0.112877 < found.gain <= 0.1744 < found.history[0]
    )
    again = tr.induced_gain(found.closed_loop, block, metric=EFFORT_AND_END)
    assert found.gain == approx(again.bound, rel=1e-3)


@pytest.mark.long
def test_a_terminal_metric_where_only_the_uncertainty_prices_the_control():
    plant = demo(Ded=np.array(DEMO["Ded"]) * [1, 1, 0])
    found = tr.hinf(plant, 1, 1, uncertainty=tr.NormBounded(0.6), metric=tr.Terminal())
    # It can be no worse than the design that also pays for u, whose terminal weights are 4.
    assert found.result == tr.RESULTS.successful and 0 < found.gain < 0.1744 / 2


def varying(seed):
    """Samples with every feedthrough, and the function of time that they are of."""
    rng = np.random.default_rng(seed)
    still, swing = rng.normal(size=(2, 6, 5)) * [[[1, 1, 0.3, 0.3, 0.3]]]
    still[2:, 2:] += [[0, 0, 1], [0, 0, 0], [0, 0, 0], [0, 1, 0]]

    def at(t):
        return still + 0.2 * np.sin(2 * t) * swing

    ts = np.linspace(0, 2, 65)
    table = np.array([at(t) for t in ts])
    parts = {
        "A": table[:, :2, :2],
        "Bd": table[:, :2, 2:],
        "Ce": table[:, 2:, :2],
        "Ded": table[:, 2:, 2:],
    }
    return tr.LTV.from_samples(ts, **{**DEMO, **parts}), at


def game_value(at):
    """The least gain by state feedback: SciPy's bisection on the game's Riccati equation."""

    def exists(gain):
        def cost(t):
            return at(t)[2:].T @ at(t)[2:] - gain**2 * np.diag([0, 0, 1, 1, 0])

        def riccati(t, flat):
            flow = np.pad(flat.reshape(2, 2) @ at(t)[:2], ((0, 3), (0, 0)))
            H = cost(t) + flow + flow.T
            return -(H[:2, :2] - H[:2, 2:] @ np.linalg.solve(H[2:, 2:], H[2:, :2])).ravel()

        def escape(t, flat):
            return np.abs(flat).max() - 1e7

        escape.terminal = True
        if max(np.linalg.eigvalsh(cost(t)[2:4, 2:4])[-1] for t in np.linspace(0, 2, 201)) >= 0:
            return False
        return (
            solve_ivp(riccati, (2, 0), np.zeros(4), events=escape, rtol=1e-8, atol=1e-10).status
            == 0
        )

    low, high = 0.01, 100.0
    while high > low * (1 + 1e-5):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if exists(middle) else (middle, high)
    return low


@pytest.mark.parametrize("seed", range(2))
def test_a_time_varying_plant_against_scipy(seed):
    plant, at = varying(seed)
    assert_gain(tr.hinf(plant, 1), game_value(at))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_the_controller_itself_has_the_gain_whatever_the_feedthrough(seed):
    plant, at = varying(seed)
    found = tr.hinf(plant, 1, 1, metric=tr.Weighted([1, 0, 0]), rtol=1e-2)

    def closed(t, A, B, C, D):
        P, wide = at(t), np.insert(at(t)[:, :4], [2, 2, 2], 0, axis=1)
        state = np.eye(2, 7, 2)
        u = np.linalg.solve(1 - D * P[5, 4], C @ state + D * wide[5])
        rows = wide + P[:, 4:] @ u
        return np.vstack([rows[:2], A @ state + B @ rows[5:], 0 * u, rows[2:3]])

    def table_at(ts):
        matrices = found.controller.matrices(ts)
        return np.array(
            [
                closed(*one)
                for one in zip(ts, *(np.asarray(matrices[x]) for x in "ABCD"), strict=True)
            ]
        )

    edges = np.unique(
        [*np.linspace(0, 2, 41), *np.geomspace(1e-4, 0.1, 8), *2 - np.geomspace(1e-4, 0.1, 8)]
    )
    reached = np.linalg.norm(lifted.continuous(table_at, edges, {}).E[:, 4:], 2)
    assert 0.97 * found.gain <= reached <= found.gain


@pytest.mark.long
def test_the_controller_in_a_nonlinear_model():
    found = tr.hinf(demo(), 1, 1, metric=EFFORT_AND_END, rtol=1e-2)

    def dynamics(t, x, w, d, controller):
        rate, (u,) = controller(t, x[2:], jnp.sin(x[0]) + 0.01 * d[1])
        plant = jnp.array([x[1], -jnp.sin(x[0]) - 0.8 * x[1] + u + 0.1 * d[0] + w[0]])
        return jnp.append(plant, rate), u + 0.1 * d[0], jnp.array([u, x[0], x[1]])

    model = tr.Model(
        dynamics, np.zeros(4), 3.0, n_w=1, d=lambda t: jnp.zeros(2), args=found.controller
    )
    assert tr.induced_gain(model, metric=EFFORT_AND_END).bound == approx(found.gain, rel=1e-2)


@pytest.mark.parametrize(
    ("message", "changes", "options"),
    [
        ("control costs nothing.*running weight", {}, {"metric": tr.Weighted([0, 1, 1])}),
        ("no noise of its own.*Add an entry of d", {"Ded": np.array(DEMO["Ded"]) * [1, 0, 1]}, {}),
        (r"e\[0\] has a terminal weight.*`Weighted`", {}, {"metric": tr.Terminal()}),
        ("leaves none for a disturbance", {}, {"n_u": 3}),
        ("leaves none to keep small", {}, {"n_y": 4}),
    ],
)
def test_a_violated_assumption_is_named_with_its_cure(message, changes, options):
    with pytest.raises(ValueError, match=message):
        tr.hinf(demo(**changes), **{"n_u": 1, "n_y": 1, **options})
