"""Digital controllers, impacts and discrete time, against closed forms, NumPy and SciPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import trajrob_jax as tr

from .. import hybrid, lifted
from ..support import approx, assert_no_bound, assert_promise, central_differences

BLOCK, NEVER = tr.NormBounded(0.1), 1e3
IDENTITY, NOTHING = np.eye(2, 3), np.zeros((2, 3))


class Hybrid(NamedTuple):
    """Every matrix acts on (x, 1). By default nothing happens, so one program serves all tests."""

    A: np.ndarray = NOTHING
    B: np.ndarray = np.array([1.0, 0.0])
    sample: np.ndarray = IDENTITY
    period: float = 0.25
    offset: float = NEVER
    kick: np.ndarray = IDENTITY
    at: float = NEVER
    guard: np.ndarray = np.array([0.0, 0.0, 1.0])
    bounce: np.ndarray = IDENTITY


def affine(name):
    return lambda t, x, p: getattr(p, name) @ jnp.append(x, 1.0)


def flowing(t, x, w, d, p):
    return affine("A")(t, x, p) + p.B * (w[0] + d[0]), 1.0, x[0]


def model(t1=1.0, x0=(0.0, 0.0), **changes):
    p = Hybrid(**{name: jnp.asarray(value, float) for name, value in changes.items()})
    events = [
        tr.Every(p.period, affine("sample"), p.offset),
        tr.At(p.at, affine("kick")),
        tr.When(affine("guard"), affine("bounce"), -1),
    ]
    return tr.Model(flowing, x0, t1, n_w=1, d=lambda t: 0.0, args=p, events=events)


def terminal(system, block=BLOCK, **options):
    return tr.worst_case(system, block, metric=tr.Terminal(), **options)


def held(k, h=0.1, t1=1.0):
    return model(
        t1, A=np.eye(2, 3, 1) * [[1], [0]], sample=[[1, 0, 0], [-k, 0, 0]], period=h, offset=0
    )


def held_bound(k, h=0.1, count=10):
    return 0.1 * np.sqrt(count * h * h * np.sum((1 - k * h) ** (2 * np.arange(count))))


def ball(restitution=0.75, floor=0.0, t1=2.0):
    return model(
        t1, (1.0, 0.0), A=[[0, 1, 0], [0, 0, -2]], B=[0, 1], guard=[1, 0, -floor],
        bounce=[[1, 0, 0], [0, -restitution, 0]],
    )  # fmt: skip


def ball_bound(restitution, floor):
    """A push at t moves the impact and its speed, and so the height at t = 2."""
    hit = np.sqrt(1 - floor)
    left, ts = 2 - hit, np.linspace(0, hit, 100001)
    earlier = (hit - ts) / (2 * hit)
    before = restitution * left * (2 * earlier - 1) - (2 * restitution * hit - 2 * left) * earlier
    return 0.1 * np.sqrt(2 * (np.trapezoid(before**2, ts) + left**3 / 3))


@pytest.mark.parametrize(("k", "published"), [(5.0, 0.0365148), (25.0, 1.630768)])
def test_a_sampled_loop(k, published):
    assert held_bound(k) == approx(published, rel=2e-6)
    assert_promise(terminal(held(k)), held_bound(k))


@pytest.mark.quick
def test_a_bouncing_ball():
    assert ball_bound(0.75, 0.0) == approx(0.1 * np.sqrt(23 / 24), rel=1e-8)
    solution = terminal(ball())
    assert_promise(solution, 0.1 * np.sqrt(23 / 24))
    assert "aligned" in str(solution)
    assert tr.verify(ball(), BLOCK, solution).holds


@pytest.mark.long
def test_gradients_reach_updates_guards_and_times():
    def kicked(p):
        return model(1.0, at=p[0], kick=[[p[1], 0, 0], [0, 1, 0]])

    cases = [
        (lambda p: held(p[0]), lambda p: held_bound(p[0]), [5.0]),
        (lambda p: held(p[0]), lambda p: held_bound(p[0]), [25.0]),
        (lambda p: ball(*p), lambda p: ball_bound(*p), [0.75, 0.0]),
        (kicked, lambda p: 0.1 * np.sqrt(p[0] * p[1] ** 2 + 1 - p[0]), [0.3, 2.0]),
    ]
    for build, exact, point in cases:
        found = jax.grad(lambda p, build=build: terminal(build(p)).bound)(jnp.array(point))
        np.testing.assert_allclose(
            found, central_differences(exact, np.array(point), 1e-5), rtol=1e-2
        )


def test_events_at_one_instant_apply_in_their_order():
    # x₁ ← x₁ + x₂ and then x₂ ← 3·x₂, where only x₂ is pushed.
    system = model(
        1.0,
        B=[0, 1],
        sample=[[1, 1, 0], [0, 1, 0]],
        period=5,
        offset=0.5,
        at=0.5,
        kick=[[1, 0, 0], [0, 3, 0]],
    )
    assert_promise(terminal(system), 0.1 * np.sqrt(0.5))


def test_the_tube_covers_what_happens_between_samples():
    found = tr.tube(held(10.0), BLOCK, [0.05, 0.15, 0.2])
    # With k·h = 1, what was gathered before a sample is gone one period later.
    assert_promise(found, 0.1 * np.sqrt([[0.05**2], [0.15 * (0.1 / 4 + 0.05)], [0.2 * 0.1]]))


@pytest.mark.long
def test_margin_induced_gain_and_a_batch():
    assert tr.margin(held(5.0), BLOCK, 1.0, metric=tr.Terminal()).scale == approx(
        1 / held_bound(5.0), rel=2e-3
    )
    assert_promise(tr.induced_gain(held(5.0), metric=tr.Terminal()), 10 * held_bound(5.0))
    gains = np.array([5.0, 12.0, 25.0])
    assert_promise(jax.vmap(lambda k: terminal(held(k)))(gains), [*map(held_bound, gains)])


@pytest.mark.parametrize("seed", range(4))
def test_random_sampled_plants_against_the_lifted_matrices(seed):
    rng = np.random.default_rng(seed)
    A, B, sample, kick = rng.normal(size=(2, 3)), rng.normal(size=2), *rng.normal(size=(2, 2, 3))
    period, offset, at = rng.uniform(0.05, 0.3), rng.uniform(0, 0.2), rng.uniform(0.1, 0.9)
    system = model(1.0, A=A, B=B, sample=sample, period=period, offset=offset, at=at, kick=kick)
    table = np.block(
        [[A[:, :2], np.zeros((2, 1)), B[:, None], B[:, None]], [np.eye(1, 5, 2)], [np.eye(1, 5)]]
    )
    jumps = dict.fromkeys(np.arange(offset, 1, period), sample[:, :2]) | {at: kick[:, :2]}
    judge = lifted.continuous(
        lambda ts: np.array([table] * len(ts)), np.unique([0, 1, *jumps]), jumps
    )
    for weights in ((1, 0), (0, 1)):
        exact = 0.1 * np.linalg.norm(judge.split(judge.metric(*weights))[1], 2)
        assert_promise(tr.worst_case(system, BLOCK, metric=tr.Weighted(*weights)), exact)


@pytest.mark.parametrize("seed", range(3))
def test_random_hybrid_plants_against_differences_of_a_simulation(seed):
    rng = np.random.default_rng(seed)
    A, B = np.array([[0, 1, 0], [-1, 0, -3]]) + 0.2 * rng.normal(size=(2, 3)), rng.normal(size=2)
    guard, bounce = np.array([1, 0, 0.0]), np.array([[1, 0, 0], [0.3, -rng.uniform(0.6, 1), 0.5]])
    reset = (lambda t, x: guard @ [*x, 1], lambda t, x: bounce @ [*x, 1], -1)

    def final(w, times):
        def rate(t, x, _):
            return A @ [*x, 1] + B * w(t)

        return hybrid.flow(rate, [1, 0], (0, 1.3), [reset], times, lambda t, x: x)[0]

    def height(t):
        return (expm(t * np.vstack([A, np.zeros(3)])) @ [1, 0, 1])[0]

    hit = brentq(height, 0.1, 1.2, xtol=1e-14)
    exact = hybrid.terminal_bound(final, 1.3, 0.1, [0, hit, 1.3])
    assert_promise(
        terminal(model(1.3, (1, 0), A=A, B=B, guard=guard, bounce=bounce)), exact, accuracy=1e-4
    )


@pytest.mark.long
def test_simulate_and_falsify_follow_the_events():
    assert tr.simulate(held(5.0), 0.1).terminal == approx(
        0.01 * np.sum(0.5 ** np.arange(10)), rel=1e-7
    )
    # Gravity is 1.9 in place of 2.
    hit = np.sqrt(2 / 1.9)
    assert tr.simulate(ball(), 0.1).terminal == approx(
        abs(0.75 * 1.9 * hit * (2 - hit) - 0.95 * (2 - hit) ** 2 - 0.5), rel=1e-6
    )
    found = tr.falsify(held(5.0), BLOCK, key=jax.random.key(0), metric=tr.Terminal(), steps=9)
    assert 0.01 * 1.99 <= found.deviation <= found.bound


def test_lqr_across_a_jump():
    # ẋ = u with x ← 3x at t = ½: 1/P falls by 1 in a unit of time.
    gain = tr.lqr(model(1.0, at=0.5, kick=[[3, 0, 0], [0, 1, 0]]), 0.0, 1.0, [1.0, 0.0])
    np.testing.assert_allclose(
        gain(np.array([0.0, 0.75]))[:, 0, 0], [1 / (1.5 / 9 + 0.5), 0.8], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("system", "result", "time"),
    [
        (lambda: ball(t1=10.0), "too_many_events", 7.0),
        (lambda: ball(0.0), "too_many_events", 1.0),
        (lambda: held(1.0, 1e-6), "too_many_events", 0.2),
        (
            lambda: model(
                2.0, (1, -2), A=[[0, 1, 0], [0, 0, 2]], guard=[1, 0, 0], bounce=2 * IDENTITY
            ),
            "grazing",
            1.0,
        ),
    ],
    ids=["comes_to_rest", "plastic", "too_many", "grazing"],
)
def test_events_without_a_linearisation(system, result, time):
    solution = terminal(system())
    assert_no_bound(solution, getattr(tr.RESULTS, result))
    assert float(str(solution).split("At t = ")[1].split()[0].strip(",:")) == approx(time, rel=0.02)


def test_bad_events_raise_at_once():
    for period in (0.0, -1.0):
        with pytest.raises(ValueError, match="`period` must be positive"):
            tr.Every(period, affine("sample"))
    with pytest.raises(ValueError, match=r"`events\[0\].update` returned a state of shape \(1,\)"):
        tr.Model(
            lambda t, x, w, d, p: (x, 1.0, x),
            [0, 0],
            1,
            n_w=1,
            events=[tr.At(0.5, lambda t, x, p: x[:1])],
        )
    with pytest.raises(ValueError, match="`steps`"):
        stepping(10**6)


def step(k, x, w, d, tables):
    rows = tables[k] @ jnp.concatenate([x, np.ones(1), w, d])
    return rows[:2], rows[2], rows[3]


def stepping(steps=20, a=1.0, tables=None):
    """By default x⁺ = a·x + w + d, v = 1 and e = x."""
    if tables is None:
        one = jnp.array([[a, 0, 0, 1, 1], [0] * 5, [0, 0, 1, 0, 0], [1, 0, 0, 0, 0]])
        tables = jnp.broadcast_to(one, (21, 4, 5))
    return tr.DiscreteModel(step, [0.0, 0.0], steps, n_w=1, d=lambda k: 0.0, args=tables)


def summed_bound(a):
    lags = np.arange(20)[:, None] - np.arange(20) - 1
    return 0.1 * np.sqrt(20) * np.linalg.norm(np.where(lags >= 0, a ** np.abs(lags), 0), 2)


@pytest.mark.slow
def test_a_discrete_integrator_and_its_gradients():
    assert summed_bound(1.0) == approx(5.553249, rel=1e-6)
    assert_promise(terminal(stepping()), 2.0)
    solution = tr.worst_case(stepping(), BLOCK)
    assert_promise(solution, 5.553249)
    assert tr.verify(stepping(), BLOCK, solution).holds
    assert tr.evaluate(stepping(), BLOCK, solution.multipliers).cost <= solution.bound**2
    assert_promise(tr.tube(stepping(), BLOCK, [0, 1, 7, 20]), 0.1 * np.array([[0], [1], [7], [20]]))
    exact = {
        tr.L2(): lambda p: summed_bound(p[0]) * p[1] / 0.1,
        tr.Terminal(): lambda p: p[1] * np.sqrt(20 * np.sum(p[0] ** (2 * np.arange(20)))),
    }
    for metric, bound in exact.items():
        slopes = jax.grad(
            lambda p, m=metric: (
                tr.worst_case(stepping(a=p[0]), tr.NormBounded(p[1]), metric=m).bound
            )
        )
        point = np.array([1.0, 0.1])
        np.testing.assert_allclose(
            slopes(point), central_differences(bound, point, 1e-5), rtol=1e-2
        )


@pytest.mark.parametrize("seed", range(6))
def test_random_discrete_plants_against_the_lifted_matrices(seed):
    rng = np.random.default_rng(seed)
    tables = 0.7 * rng.normal(size=(21, 4, 5))
    tables[:, [0, 1, 3], 2], tables[-1, 3, 3:] = 0, 0
    judge, weights = lifted.discrete(tables), rng.uniform(size=2)
    beta, outputs = rng.uniform(0.1, 0.99) / judge.loop_gain, judge.split(judge.metric(*weights))[1]
    exact = lifted.worst_norm_bounded(
        0 * outputs[:, 0], outputs, judge.vbar, judge.split(judge.V)[1], beta
    )
    found = tr.worst_case(
        stepping(tables=tables), tr.NormBounded(beta), metric=tr.Weighted(*weights)
    )
    assert_promise(found, exact)


@pytest.mark.long
def test_discrete_simulation_falsification_design_and_plots():
    assert tr.simulate(stepping(), 0.1).terminal == approx(2.0)
    found = tr.falsify(stepping(), BLOCK, key=jax.random.key(0), metric=tr.Terminal(), steps=6)
    assert found.deviation == approx(2.0, rel=1e-6)
    # With Q = R = 1, P tends to the golden ratio, and the gain to its inverse.
    assert tr.lqr(stepping(), [1.0, 0.0], 1.0)(0)[0, 0] == approx((5**0.5 - 1) / 2, rel=1e-7)
    matplotlib.use("Agg")
    ax = tr.plot.tube([0, 10, 20], tr.tube(stepping(), BLOCK, [0, 10, 20]), found.simulation)
    assert ax.lines[0].get_ydata()[-1] == approx(2.0, rel=1e-3)
