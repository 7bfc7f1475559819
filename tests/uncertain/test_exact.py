"""Parameters, initial ranges, peaks and norms without blocks, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import trajrob_jax as tr
from trajrob_jax._response.cube import largest_on_cube

from ..support import approx, assert_no_bound, assert_promise, scalar
from .plants import PERIOD, decay, decayed, differences, draw, exact_parts, exact_tube, linear

END = tr.Terminal()
SECOND = tr.Weighted(terminal=[0, 1])
PARTS = 0.1 * np.array([2 - 6 * np.exp(-2), 1 - np.exp(-2)])


@pytest.mark.quick
def test_two_parameters_of_a_decay():
    solution = tr.worst_case(decay(), metric=END)
    assert_promise(solution, 0.205265, rtol=1e-5)
    assert solution.shares == approx(dict(zip("ab", PARTS / PARTS.sum(), strict=True)), rel=1e-5)
    assert solution.worst in (approx({"a": 0.9, "b": 2.1}), approx({"a": 1.1, "b": 1.9}))
    assert not solution.caveats and tr.verify(decay(), solution).holds


def test_relinearised_it_is_the_nonlinear_corner():
    solution = tr.worst_case(decay(), metric=END, relinearize=True)
    assert_promise(solution, 1.947636 - 1.729329)
    assert solution.worst == approx({"a": 0.9, "b": 2.1}) and tr.verify(decay(), solution).holds
    slopes = differences(lambda p: decayed(*p, 2.0), np.array([0.9, 2.1]))
    assert solution.shares["a"] == approx(-slopes[0] / (slopes[1] - slopes[0]), abs=0.01)
    ts = np.array([0.0, 0.7, 2.0])
    tube = tr.tube(decay(), ts, relinearize=True)
    np.testing.assert_allclose(
        tube.outputs["x"], decayed(0.9, 2.1, ts) - decayed(1, 2, ts), atol=1e-6
    )


def test_a_norm_over_time():
    def square(t):
        return (2 * (1 - np.exp(-t) - t * np.exp(-t)) + 1 - np.exp(-t)) ** 2

    solution = tr.worst_case(decay())
    assert_promise(solution, 0.1 * np.sqrt(quad(square, 0, 2)[0]), rtol=1e-5)
    assert tr.verify(decay(), solution).holds
    corner = np.sqrt(quad(lambda t: (decayed(0.9, 2.1, t) - decayed(1, 2, t)) ** 2, 0, 2)[0])
    assert_promise(tr.worst_case(decay(), relinearize=True), corner)


@pytest.mark.parametrize("metric", [END, tr.L2()])
def test_a_parameter_that_first_order_underrates_is_named(metric):
    with pytest.warns(UserWarning, match="`a`.*relinearize=True"):
        solution = tr.worst_case(decay(a_range=0.6), metric=metric)
    assert (
        len(solution.caveats) == 1
        and "`b`" not in solution.caveats[0]
        and "Caveat" in str(solution)
    )
    assert not tr.worst_case(decay(a_range=0.6), metric=metric, probe=False).caveats
    assert (
        tr.worst_case(decay(a_range=0.6), metric=metric, relinearize=True).bound
        > 1.1 * solution.bound
    )


def test_no_width_and_no_trajectory():
    assert_promise(tr.worst_case(decay(a_range=0.0), metric=END), PARTS[1])
    assert np.isnan(tr.tube(decay(), [0.0]).shares["a"]).all()
    failed = tr.worst_case(decay(a=-400.0), metric=END)
    assert_no_bound(failed, tr.RESULTS.trajectory_diverged)
    assert np.isnan([*failed.shares.values(), *failed.worst.values()]).all()
    at_a_corner = tr.worst_case(decay(a_range=400.0), metric=END, relinearize=True)
    assert_no_bound(at_a_corner, tr.RESULTS.trajectory_diverged)
    assert at_a_corner.worst["a"] == -399 and "corner  a = -399" in str(at_a_corner)


def test_the_margin_of_all_sources_and_of_one():
    assert tr.margin(decay(), 0.5, metric=END).scale == approx(0.5 / PARTS.sum(), rel=1e-3)
    found = tr.margin(decay(), limit=0.5, metric=END, only="b")
    assert found.scale == approx((0.5 - PARTS[0]) / PARTS[1], rel=1e-3) and found.bound <= 0.5
    with pytest.raises(ValueError, match=r"`c`.*\['a', 'b'\]"):
        tr.margin(decay(), 0.5, only=["c"])


@pytest.mark.slow
def test_gradients_in_the_nominal_the_size_and_the_horizon():
    def first_order(p):
        (a, width, t), b = p, 2.0
        return width * (decayed(a, b, t) - b * t * np.exp(-a * t)) / a + 0.1 * decayed(a, 1, t)

    p = np.array([1.0, 0.1, 2.0])
    gradient = jax.grad(lambda p: tr.worst_case(decay(*p), metric=END).bound)(p)
    np.testing.assert_allclose(gradient, differences(first_order, p), 1e-5)
    gradient = jax.grad(lambda p: tr.margin(decay(*p), 0.5, metric=END).scale)(p)
    np.testing.assert_allclose(gradient, differences(lambda p: 0.5 / first_order(p), p), 2e-3)
    gradient = jax.grad(lambda p: tr.worst_case(decay(*p), metric=END, relinearize=True).bound)(p)
    exact = differences(lambda p: decayed(p[0] - p[1], 2.1, p[2]) - decayed(p[0], 2, p[2]), p)
    np.testing.assert_allclose(gradient, exact, 1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_with_every_kind_of_source(seed):
    numbers = draw(seed)
    ts = np.array([0.1, 0.6, 1.13, numbers["t1"]])
    tube = tr.tube(linear(numbers), ts, probe=False)
    assert_promise(tube, [exact_tube(numbers, t) for t in ts])
    for name, part in exact_parts(numbers, ts[2]).items():
        np.testing.assert_allclose(tube.shares[name][2] * tube.bound[2], part, 1e-3, 1e-9)
    np.testing.assert_array_equal(tube.outputs["second"], tube.bound[:, 1])


def test_a_tube_covers_both_sides_of_a_sample():
    numbers, t = draw(1), 2 * PERIOD
    sides = np.maximum(exact_tube(numbers, t), exact_tube(numbers, t - 1e-8))
    assert_promise(
        tr.tube(linear(numbers), [t, 0.6, 0.7, 0.8], probe=False),
        [sides, *(exact_tube(numbers, t) for t in (0.6, 0.7, 0.8))],
    )


def test_the_worst_values_reach_the_bound():
    model = linear(draw(4, peak=0, energy=0, step=0))
    solution = tr.worst_case(model, metric=SECOND)
    run = tr.simulate(model, solution.worst)
    assert (
        abs(run.outputs["second"][-1]) == approx(solution.bound, rel=1e-4) and run.x.shape[1] == 3
    )
    assert not solution.caveats


@pytest.mark.long
def test_parameters_alone_in_the_nonlinear_questions():
    model, reached = decay(), 1.947636 - 1.729329
    found = tr.falsify(model, key=jax.random.key(0), metric=END, starts=0, steps=10)
    assert found.deviation == approx(reached, rel=1e-4) and found.worst == approx(
        {"a": 0.9, "b": 2.1}
    )
    whole, split = (tr.certify(model, metric=END, splits=n).bound for n in (1, 3))
    assert reached <= split <= whole <= 1.2 * reached
    assert 0.8 <= tr.margin(model, reached, metric=END, nonlinear=True).scale <= 1


def test_a_lightly_damped_spring_under_a_peak():
    A = np.array([[0, 1, 0], [-400, -0.1, 0], [0, 0, -1]])
    numbers = draw(
        0,
        A=A,
        B=np.eye(3)[:, [1] * 4],
        C=np.eye(2, 3),
        below=[0, 0],
        above=[0, 0],
        start=0,
        energy=0,
        t1=30.0,
    )
    assert_promise(
        tr.worst_case(linear(numbers), metric=SECOND, probe=False),
        exact_tube(numbers, 30.0 - 1e-9)[1],
    )


def test_the_tube_of_a_plain_box_is_exact_too():
    plant = scalar(A=-1.0, Bd=1.0)
    assert_promise(
        tr.tube(plant, [], [0.5, 2.0], disturbance=tr.Box(0.3)),
        0.3 * (1 - np.exp([[-0.5], [-2.0]])),
    )


@pytest.mark.long
def test_a_bounce_with_a_flag_that_rests_on_its_guard():
    def rate(t, x, p):
        return {
            "height": x["speed"],
            "speed": jnp.where(x["bounces"] > 0, -9.0, -p["g"]),
            "bounces": 0.0,
        }

    def bounce(t, x, p):
        return x | {"speed": -p["restitution"] * x["speed"], "bounces": x["bounces"] + 1}

    def final(p):
        rest = 0.8 - np.sqrt(2 * p[2] / p[0])
        return p[1] * np.sqrt(2 * p[0] * p[2]) * rest - 4.5 * rest**2

    args = {"g": tr.Uncertain(9.81, 0.1), "restitution": tr.Uncertain(0.8, 0.02)}
    x0 = {"height": tr.Uncertain(1.0, 0.03), "speed": 0.0, "bounces": 0.0}
    floor = tr.When(lambda t, x, p: x["height"], bounce, -1)
    model = tr.UncertainModel(
        rate, x0, 0.8, args=args, outputs=lambda t, x, p: x["height"], events=[floor]
    )
    nominal, widths = np.array([9.81, 0.8, 1.0]), np.array([0.1, 0.02, 0.03])
    assert_promise(tr.worst_case(model, metric=END), np.abs(differences(final, nominal)) @ widths)
    corners = [final(nominal + widths * signs) for signs in itertools.product((-1, 1), repeat=3)]
    assert_promise(
        tr.worst_case(model, metric=END, relinearize=True), np.abs(corners - final(nominal)).max()
    )


def test_a_deviation_that_decays_by_twenty_digits_and_returns():
    model = tr.UncertainModel(lambda t, x, p: 100 * (t - 1) * x, tr.Uncertain(0.0, 1.0), 2.0)
    assert_promise(tr.worst_case(model, metric=END, probe=False), 1.0)


@pytest.mark.long
def test_the_gradient_in_every_number():
    numbers = draw(1)
    gradient = jax.grad(lambda n: tr.worst_case(linear(n), metric=SECOND, probe=False).bound)(
        numbers
    )
    exact = differences(
        lambda n: exact_tube(jax.tree.map(np.asarray, n), float(n["t1"]), 1000)[1], numbers
    )
    for name, slope in exact.items():
        np.testing.assert_allclose(
            gradient[name], slope, 2e-3, 2e-3 * np.abs(slope).max(), err_msg=name
        )


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_top_of_a_tube(seed):
    numbers = draw(seed, t1=1.6)
    events = PERIOD * np.arange(1, 7)
    ts = np.sort(np.r_[np.linspace(1e-3, 1.6, 300), events, events - 1e-8])
    tube = np.array([exact_tube(numbers, t, 40) for t in ts])
    solution = tr.worst_case(linear(numbers), metric=tr.Peak(), probe=False)
    assert solution.result == tr.RESULTS.successful and solution.gap <= 1e-3
    assert tube.max() * (1 - 1e-4) <= solution.bound <= tube.max() * 1.003
    there = exact_tube(numbers, float(solution.time)).max()
    assert there == approx(solution.bound, rel=1e-3)
    assert ("first", "second")[tube.max(0).argmax()] + ", at t = " in str(solution)


def bump(t, x, p):
    """A gain that is high for a thousandth of the horizon."""
    return (1 + 5 * jnp.exp(-(((t - p["when"]) / 0.01) ** 2))) * x


def test_a_peak_with_limits():
    args = {"a": tr.Uncertain(1.0, 0.1), "b": tr.Uncertain(-2.0, 0.1), "when": 3.3}
    model = tr.UncertainModel(
        lambda t, x, p: p["b"] - p["a"] * x, 0.0, 10.0, args=args, outputs=bump, jump_ts=[3.3]
    )
    ts = np.linspace(0, 10, 1_000_001)
    gain, decays = np.asarray(bump(ts, 1.0, args)), np.exp(-ts)
    heights = gain * (2.1 * (1 - decays) + 0.2 * (1 - decays - ts * decays))
    solution = tr.worst_case(model, metric=tr.Peak(20.0), probe=False)
    assert_promise(solution, heights.max() / 20)
    assert solution.time == approx(3.3, abs=1e-3) and solution.worst == approx(
        {"a": 0.9, "b": -2.1}
    )
    assert tr.verify(model, solution).holds
    falling = tr.Peak(lambda t: jnp.where(t < 1.234, 0.5 + t / 100, 20.0))
    solution = tr.worst_case(model, metric=falling, probe=False)
    assert_promise(solution, (heights / (0.5 + ts / 100))[ts < 1.234].max())


def test_discrete_time():
    def step(k, x, p):
        return p["pole"] * x + p["adc"](1.0) + p["gust"] + p["noise"]

    args = {
        "pole": tr.Uncertain(-0.9, percent=5),
        "adc": tr.Quantizer(0.2),
        "gust": tr.Disturbance(peak=lambda k: 1.0 * (k < 3)),
        "noise": tr.Disturbance(energy=0.5),
    }
    model = tr.UncertainModel.discrete(
        step, 0.0, 8, args=args, outputs=lambda k, x, p: x + p["noise"]
    )

    def exact(k):
        ages = np.arange(k)[::-1]
        h, slope = 0.9**ages, (ages * (-0.9) ** (ages - 1.0)).sum()
        return 0.045 * abs(slope) + 0.1 * h.sum() + h[:3].sum() + 0.5 * np.sqrt(h @ h + 1)

    tube = np.array([*map(exact, range(9))])
    assert_promise(tr.tube(model, np.arange(9), probe=False), tube[:, None], rtol=1e-9)
    solution = tr.worst_case(model, metric=tr.Peak(), probe=False)
    assert_promise(solution, tube.max())
    assert solution.time == tube.argmax() and tr.verify(model, solution).holds


@pytest.mark.parametrize("count", [1, 5, 18, 20])
def test_a_quadratic_on_a_cube(count):
    columns = np.random.default_rng(count).normal(size=(4, count)) * np.logspace(0, -2, count)
    halves = [
        np.array([*itertools.product((-1, 1), repeat=n)]).reshape(2**n, n)
        for n in (count // 2, count - count // 2)
    ]
    first, second = halves[0] @ columns.T[: count // 2], halves[1] @ columns.T[count // 2 :]
    truth = ((first[:, None] + second) ** 2).sum(-1).max()
    upper, _ = jax.jit(largest_on_cube)(columns.T @ columns, 1e-4)
    assert truth * (1 - 1e-12) <= upper <= truth * (1 + 1e-12 if count <= 18 else np.pi / 2)


@pytest.mark.long
def test_climbing_among_many_parameters():
    rng = np.random.default_rng(0)
    A, slopes = -np.eye(2) + [[0, 2], [-2, 0]], 0.3 * rng.normal(size=(6, 2, 2))

    def step(k, x, p):
        return x + 0.1 * (A + jnp.tensordot(p, slopes, 1)) @ x

    def final(p):
        return np.linalg.matrix_power(np.eye(2) + 0.1 * (A + np.tensordot(p, slopes, 1)), 10) @ [
            1,
            0,
        ]

    model = tr.UncertainModel.discrete(step, [1.0, 0.0], 10, args=tr.Uncertain(np.zeros(6), 1.0))
    changes = np.array([final(p) for p in itertools.product((-1, 1), repeat=6)]) - final(
        np.zeros(6)
    )
    solution = tr.worst_case(model, metric=END, relinearize=True)
    assert_promise(solution, np.linalg.norm(changes, axis=1).max())
    assert np.linalg.norm(final(solution.worst["args"]) - final(np.zeros(6))) == approx(
        solution.bound
    )
    assert_promise(tr.tube(model, [10], relinearize=True), np.abs(changes).max(0)[None])
