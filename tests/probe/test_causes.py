"""Errors that must not be lost, samples that must be seen, and cures that must work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import svds

import trajrob_jax as tr

from ..support import approx, assert_no_bound, assert_promise, assert_refused, scalar, terminal
from ..zoo import Zoo


def orbit(t1):
    def dynamics(t, x, w, d, args):
        return jnp.append(x[2:], -x[:2] / (x[:2] @ x[:2]) ** 1.5), jnp.zeros(0), x[1]

    return tr.Model(dynamics, [1.0, 0.0, 0.0, 1.0], t1, n_w=0)


def drift(t1):
    """The norm of ∂y(t1)/∂x0 for the circular orbit, from Hill's equations."""
    hill = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3, 0, 0, 2], [0, 0, -2, 0]])
    into_the_frame = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [-1, 0, 0, 1]])
    return np.linalg.norm([np.sin(t1), np.cos(t1), 0, 0] @ expm(hill * t1) @ into_the_frame)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("t1", "rtol"), [(250.0, 1e-3), (250.0, 0.1), (120.0, 1e-3)])
def test_a_long_orbit(t1, rtol):
    assert 1e-3 * drift(250) == approx(0.25885, rel=1e-4)
    assert_promise(terminal(orbit(t1), [], initial=1e-3, rtol=rtol), 1e-3 * drift(t1), rtol)


@pytest.mark.optimised
def test_an_error_that_rivals_the_answer_is_not_lost():
    # With little room for steps, the trajectory cannot be made finer.
    for t1 in (250.0, 400.0):
        found = terminal(tr.linearize(orbit(t1), max_steps=20_000), [], initial=1e-3)
        assert_no_bound(found, tr.RESULTS.tolerance_not_met)
        assert "rivals the answer" in str(found)


@pytest.mark.optimised
def test_a_long_nominal_is_not_called_stiff():
    short = terminal(tr.linearize(orbit(120.0), max_steps=1000), [], initial=1e-3)
    assert_no_bound(short, tr.RESULTS.trajectory_out_of_steps)
    assert "Raise `max_steps`" in str(short) and "stiff" not in str(short)


TS = np.linspace(-1, 3, 100_001)


def pulse(t, centre=0.7003):
    return 1 + 1e3 * np.exp(-(((t - centre) / 8e-5) ** 2) / 2)


@pytest.mark.parametrize(("speed", "shift"), [(1.0, 0.25), (-0.5, -1.5)])
def test_every_sample_of_a_table_at_a_shifted_time_is_seen(speed, shift):
    def dynamics(t, x, w, d, args):
        table, speed, shift = args
        return jnp.array([table(speed * t - shift) * w[0], 0]), 1.0, x[0]

    model = tr.Model(
        dynamics, [0.0, 0.0], 2.0, n_w=1, args=(tr.interpolate(TS, pulse(TS)), speed, shift)
    )
    extra = quad(lambda t: pulse(t) ** 2 - 1, 0.699, 0.702, points=[0.7003])[0]
    assert terminal(model).bound == approx(0.1 * np.sqrt(2 * (2 + extra / abs(speed))), rel=2e-3)


@pytest.mark.parametrize("centre", [0.7003, 0.2111])
def test_lqr_sees_a_narrow_pulse(centre):
    ts = np.linspace(0, 2, 50_001)
    A = (pulse(ts, centre) - 1)[:, None, None]
    plant = tr.LTV.from_samples(ts, A=A, Bw=[[0]], Cv=[[0]], Ce=[[1]], vbar=[0], Bd=[[1]])
    P = [0.0]
    for ends, step in (
        ((2, centre + 1e-3), 0.1),
        ((centre + 1e-3, centre - 1e-3), 1e-5),
        ((centre - 1e-3, 0), 0.1),
    ):
        riccati = lambda t, P: P**2 - 1 - 2 * (pulse(t, centre) - 1) * P  # noqa: E731
        P = solve_ivp(riccati, ends, P, max_step=step, rtol=1e-9).y[:, -1]
    assert tr.lqr(plant, 1.0, 1.0)(0.0)[0, 0] == approx(P[0], rel=1e-3)


@pytest.mark.parametrize(("low", "high", "limit"), [(0.8, 0.85, 20.0), (0.3, 0.5, 2.0)])
def test_a_margin_for_a_form_that_is_positive_in_w(low, high, limit):
    ring = tr.IQC([np.diag([-(low**2), 1]), np.diag([high**2, -1])], 1)
    exact = limit / (limit + np.sqrt(2)) / high
    assert limit != 20 or exact == approx(1.0988, rel=1e-4)
    found = tr.margin(scalar(Bw=0.0, Ce=0.0, Dvw=1.0, Dew=1.0), ring, limit)
    assert exact * (1 - 2e-3) <= found.scale <= exact


@pytest.mark.parametrize("index", [np.array([0, 2]), np.array([[-3], [1]])])
def test_a_numpy_index_out_of_range(index):
    with pytest.raises(IndexError, match=r"index (2|-3) "):
        tr.Model(lambda t, x, w, d, args: (x[index].ravel() + w, 1.0, x), [0.0, 0.0], 2.0, n_w=1)


@pytest.mark.long
@pytest.mark.parametrize("slope", [0.4, 0.3])
def test_a_start_changes_only_the_time(slope):
    ts = np.linspace(0, 4, 21)
    plant = tr.LTV.from_samples(
        ts, A=[[0, 1], [-2, -1]], Bw=[[0, 0.5], [1, 0]], Bd=[[0], [1]], Cv=np.eye(2),
        Dvw=[[0, 0.3], [0.2, 0]], Ce=[[1, 0]], vbar=np.c_[np.cos(0.75 * ts), 1 + ts / 4],
    )  # fmt: skip

    def ask(beta, slope, start=None):
        blocks = [tr.LTIDynamics(beta), tr.Slope(-slope, slope)]
        return tr.worst_case(plant, blocks, disturbance=0.1, initial=0.1, start=start)

    assert_promise(ask(1.0, 0.5, ask(0.6, slope)), 2.45874, accuracy=1e-3)
    swept = tr.sweep(lambda sizes: ask(*sizes), np.array([[0.6, slope], [1.0, 0.5]]))
    assert swept.bound[1] == approx(2.45874, rel=1e-3)


def lift(t, x, w, d, p):
    """A weathercock at an angle of attack p0, with the factor on its moment written as 1 + w."""
    return [x[1], -(x[0] - p[0]) * (1 + w) - x[1] + d + p[1] * jnp.sin(t)], 1, x[0]


def lift_as_v(t, x, w, d, p):
    moment = p[0] - x[0]
    return [x[1], moment + w - x[1] + d], moment, x[0]


def homing(t, x, w, d, p):
    return -p[0] * x[0] / (2 - t) + w, 1, x[0]


smooth = Zoo(lift=lift, lift_as_v=lift_as_v, homing=homing)


@pytest.mark.parametrize(("p", "x0"), [((0, 0), 0), ((0.5, 1e-5), 0.5)])
def test_a_channel_that_acts_only_through_the_deviation(p, x0):
    with pytest.warns(UserWarning, match=r"w\[0\] acts only through the deviation"):
        assert len(terminal(smooth("lift", p=p, x0=x0), disturbance=0.1).caveats) == 1
    assert terminal(smooth("lift", p=p, x0=x0), tr.NormBounded(0.0), disturbance=0.1).caveats == ()
    assert terminal(smooth("lift", p=(1, 0)), disturbance=0.1).caveats == ()
    small, large = (
        terminal(smooth("lift_as_v", p=p, x0=x0), tr.NormBounded(beta), disturbance=0.1)
        for beta in (0.2, 0.8)
    )
    assert large.bound > 1.1 * small.bound and large.caveats == ()


@pytest.mark.parametrize("gain", [3.0, 4.5])
def test_homing(gain):
    # The response to w is ((2 − t)/(2 − s))^gain; its norm on a fine grid.
    ts = (np.arange(2000) + 0.5) / 1000
    kernel = np.tril(((2 - ts[:, None]) / (2 - ts)) ** gain) - np.eye(2000) / 2
    exact = 0.1 * np.sqrt(2) * svds(kernel / 1000, 1, random_state=0)[1][0]
    assert gain != 3 or exact == approx(0.04908, rel=2e-4)
    assert_promise(
        tr.worst_case(smooth("homing", p=gain, x0=1), tr.NormBounded(0.1)), exact, accuracy=1e-4
    )


HEIGHTS, DENSITIES = np.array([0.0, 1e4, 2e4]), np.array([1.0, 0.74, 0.53])


def aircraft(lookup):
    def plant(t, x, w, d, p):
        """Its lift is trimmed at 10,000 ft, and an elevator of p0·t^p1 makes it climb."""
        return [x[1], 32 * (lookup(x[0]) / 0.74 - 1) - x[1] + p[0] * t ** p[1] + w], 1, x[0]

    return plant


tables = Zoo(
    interp=aircraft(lambda h: jnp.interp(h, HEIGHTS, DENSITIES)),
    linear=aircraft(tr.interpolate(HEIGHTS, DENSITIES, "linear")),
    cubic=aircraft(tr.interpolate(HEIGHTS, DENSITIES, "cubic")),
    slip=lambda t, x, w, d, p: (w - jnp.arctan2(x[0], x[1] + p[0]), 1, x[0]),
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interp", "linear"])
@pytest.mark.parametrize("p", [(5, 0), (-5, 0), (5, 1), (-2, 1)])
def test_an_aircraft_that_leaves_a_grid_line(name, p):
    slope = np.diff(DENSITIES)[int(p[0] > 0)] / 1e4
    A = np.array([[0, 1], [32 / 0.74 * slope, -1]])
    exact = 0.1 * np.sqrt(20 * quad(lambda t: expm(A * t)[0, 1] ** 2, 0, 20)[0])
    assert_promise(terminal(tables(name, 20.0, p, 1e4)), exact)


@pytest.mark.parametrize("name", ["interp", "linear"])
def test_level_flight_on_a_grid_line_names_the_table_and_the_cure(name):
    assert_refused(
        terminal(tables(name, 20.0, 0, 1e4)), "test_causes.py:", "grid line", 'kind="cubic"'
    )
    assert terminal(tables("cubic", 20.0, 0, 1e4)).result == tr.RESULTS.successful


def test_a_car_at_rest_under_an_angle():
    solution = terminal(tables("slip"))
    assert (
        solution.bound == np.inf
        and "`arctan2`" in str(solution)
        and "test_causes.py:" in str(solution)
    )
    assert "jnp.where" not in str(solution)
    assert_promise(terminal(tables("slip", p=0.1)), 0.1 * np.sqrt(0.1))


def test_a_model_that_reads_d_and_has_none():
    for read in (lambda d: d[1], lambda d: (np.ones((1, 2)) @ d)[0]):
        with pytest.raises((IndexError, TypeError), match="no `d=`"):
            tr.Model(lambda t, x, w, d, args, read=read: (w + read(d), 1.0, x), [0.0], 2.0, n_w=1)


def test_arrays_as_runs_and_too_many_knots():
    with pytest.raises(TypeError, match="`runs` must be results of `simulate`"):
        tr.plot.tube([1.0], None, np.zeros((3, 1)))
    with pytest.raises(ValueError, match="`knots`"):
        tr.falsify(smooth("lift"), tr.NormBounded(0.1), key=jax.random.key(0), knots=10**9)


@pytest.mark.slow
@pytest.mark.parametrize("block", [tr.Parameter(0.02, rate=2.0), tr.LTIDynamics(0.02)])
def test_more_knowledge_never_gives_a_higher_bound(block):
    plant = tr.LTV.from_samples(
        [0, 100], A=[[0, 1], [-2, -1]], Bw=[[0], [1]], Cv=[[1, 0]], Ce=[[1, 0]], vbar=[1]
    )
    found = tr.worst_case(plant, block, method=tr.CuttingPlane(max_steps=12))
    assert 0.1 < found.bound <= 0.151055 * (1 + 1e-3)


@pytest.mark.parametrize(("delay", "gain"), [(30, -0.198), (60, -0.2), (25, -0.15)])
def test_a_delay_beyond_the_last_step(delay, gain):
    def step(k, x, w, d, gain):
        return x + w, gain * x + 3 + jnp.cos(1.5 * k + 2.76), x

    solution = terminal(tr.DiscreteModel(step, [0.0], 24, n_w=1, args=gain), tr.Delay(delay))
    assert solution.result in (tr.RESULTS.successful, tr.RESULTS.infeasible), solution
    # With the whole delay, v keeps its first value.
    x = 0.0
    for k in range(24):
        x += np.cos(2.76) - np.cos(1.5 * k + 2.76) - gain * x
    assert solution.bound >= abs(x)
