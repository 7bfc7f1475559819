"""Models that switch on their state or on time: the right bound, or a refusal that says why."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad, solve_ivp

import trajrob_jax as tr

from ..support import approx, assert_no_bound, assert_promise, central_differences
from ..zoo import Zoo

BLOCK = tr.NormBounded(0.1)
STAIRS = np.linspace(0.0, 6.0, 61)
RATES = 1 + STAIRS / 2


def by_cond(x, p):
    return lax.cond(x < p[1], lambda: p[0] + 0 * x, lambda: p[2] + 0 * x)


def by_scan(x):
    return lax.scan(
        lambda rate, level: (rate + jnp.where(x > level, 2.0, 0.0), None),
        1.0,
        jnp.array([0.5, 2.0]),
    )[0]


@jax.custom_jvp
def straight_through(x):
    return jnp.where(x < 1, 1.0, 5.0)


straight_through.defjvp(lambda x, dx: (straight_through(*x), dx[0]))


def by_while(x):
    return 1.0 + lax.while_loop(lambda k: k + 1 < x, lambda k: k + 1, 0.0)


jumping = Zoo(
    where=lambda t, x, w, d, p: (jnp.where(x[0] < p[1], p[0], p[2]) + w, 1, x[0]),
    cond=lambda t, x, w, d, p: (by_cond(x[0], p) + w, 1, x[0]),
    gear=lambda t, x, w, d, p: (p[0] + p[2] * jnp.floor(x[0] / p[1]) + w, 1, x[0]),
    scan=lambda t, x, w, d, p: (by_scan(x[0]) + w, 1, x[0]),
    rule=lambda t, x, w, d, p: (straight_through(x[0]) + w, 1, x[0]),
    argmax=lambda t, x, w, d, p: (
        jnp.array([1.0, 5.0])[jnp.argmax(jnp.array([1.0, x[0]]))] + w,
        1,
        x[0],
    ),
    table=lambda t, x, w, d, p: (tr.interpolate(STAIRS, RATES, "hold")(x[0]) + w, 1, x[0]),
    friction=lambda t, x, w, d, p: ([x[1], -p[0] - p[1] * jnp.sign(x[1]) + w], 1, x[0]),
    saturation=lambda t, x, w, d, p: (
        [jnp.clip(p[0] * (x[1] - x[0]), -p[1], p[1]) + w, 2 - 2 * t],
        1,
        x[0],
    ),
    in_time=lambda t, x, w, d, p: (w * jnp.where(t < p[0], 1.0, 3.0), 1, x[0]),
    pulses=lambda t, x, w, d, p: (w * (t % p[0] < p[1] * p[0]), 1, x[0]),
)
resting = Zoo(
    relu=lambda t, x, w, d, p: (-x[0] + jax.nn.relu(w), 1, x[0]),
    maximum=lambda t, x, w, d, p: (-x[0] + jnp.maximum(w, 0), 1, x[0]),
    clip=lambda t, x, w, d, p: (-x[0] + jnp.clip(1 + w, -1, 1), 1, x[0]),
    nested=lambda t, x, w, d, p: (-x[0] + jnp.maximum(0, jnp.minimum(w, x[0] + 2 * w)), 1, x[0]),
    norm=lambda t, x, w, d, p: (-x[0] + w, 1, jnp.linalg.norm(x)),
    late=lambda t, x, w, d, p: ([w, jnp.abs(x[0]) * (t > 1.5)], 1, x[1]),
    decided_by_w=lambda t, x, w, d, p: (jnp.where(t + w < 1, 1.0, 5.0), 1, x[0]),
    corner=lambda t, x, w, d, p: ([1 + 4.0 * ((x[0] > 1) & (x[1] > 1)) + w, 1], 1, x[0]),
    graze=lambda t, x, w, d, p: ([jnp.cos(t) + w, 1.0 * (x[0] > 1)], 1, x[1]),
    steep=lambda t, x, w, d, p: (p[1] + (p[1] - 1) * jnp.tanh((x[0] - 1) / p[0]) + w, 1, x[0]),
    hidden=lambda t, x, w, d, p: (by_while(x[0]) + w, 1, x[0]),
    drag=lambda t, x, w, d, p: (-jnp.linalg.norm(x) * x + jnp.array([w, 0]), 1, x[0]),
    v_abs_v=lambda t, x, w, d, p: (-x[0] * jnp.abs(x[0]) + w, 1, x[0]),
    two_relus=lambda t, x, w, d, p: (jax.nn.relu(w) - jax.nn.relu(-w), 1, x[0]),
    flag=lambda t, x, w, d, p: (jnp.where(x[1] > 0, 7.0, 1.0) * w, 1, x[0]),
    at_limit=lambda t, x, w, d, p: (jnp.clip(1 + d, -1, 1) + w, 1, x[0]),
    ends_on_it=lambda t, x, w, d, p: (jnp.where(x[0] < 2, 1.0, 5.0) + w, 1, x[0]),
    wrapped=lambda t, x, w, d, p: (3 + w, 1, jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))),
    output_steps=lambda t, x, w, d, p: (w, 1, jnp.where(t >= p[0], p[1], p[2]) * x[0]),
    step_input=lambda t, x, w, d, p: (-x[0] + (u := jnp.where(t > 0, p[0], p[1])) + w, u, x[0]),
    undefined_beyond=lambda t, x, w, d, p: (
        1 + jnp.where(x[0] < 1, (1 - x[0]) ** 2.5, 0) * 0 + w,
        1,
        x[0],
    ),
)


def alone(zoo, name, t1=2.0, p=()):
    """One plant by itself. A simulation of a whole zoo takes long to compile."""
    return Zoo(**{name: zoo.plants[name]})(name, t1, p)


def terminal(model, block=BLOCK, **options):
    return tr.worst_case(model, block, metric=tr.Terminal(), probe=False, **options)


def staircase(levels, rates, T=2.0):
    """ẋ = rates[k] + w from levels[k] on. A push at rate r moves x(T) by r(T)/r times as much."""
    durations = np.diff(
        np.minimum(np.append(0, np.cumsum(np.diff(levels) / rates[:-1])), T), append=T
    )
    return 0.1 * np.sqrt(T * durations @ (rates[durations > 0][-1] / rates) ** 2)


def two_rates(p):
    return staircase(np.array([0, p[1]]), np.array([p[0], p[2]]))


def gears(p):
    return staircase(p[1] * np.arange(30), p[0] + p[2] * np.arange(30))


def reversal(p):
    """Thrown up at speed 1 against a force p0 and a friction p1, until t = 2."""
    turn, ratio = 1 / (p[0] + p[1]), (p[0] - p[1]) / (p[0] + p[1])
    before = quad(lambda t: (turn - t + ratio * (2 - turn)) ** 2, 0, turn)[0]
    return 0.1 * np.sqrt(2 * (before + (2 - turn) ** 3 / 3))


def saturated(p):
    """A push fades at the rate p0 while the actuator is not saturated. By SciPy."""

    def rate(t, y):
        command = p[0] * (2 * t - t * t - y[0])
        return np.clip(command, -p[1], p[1]), 1 - 2 * p[0] * y[1] * (abs(command) < p[1])

    return 0.1 * np.sqrt(2 * solve_ivp(rate, (0, 2), [0, 0], rtol=1e-12, atol=1e-14).y[1, -1])


CROSSED = {
    "where": ((1.0, 1.0, 5.0), 0, two_rates),
    "cond": ((2.0, 1.5, 0.5), 0, two_rates),
    "gear": ((1.0, 0.7, 0.6), 0, gears),
    "friction": ((1.0, 0.4), (0, 1), reversal),
    "saturation": ((5.0, 1.0), 0, saturated),
    "in_time": ((0.7,), 0, lambda p: 0.1 * np.sqrt(2 * (p[0] + 9 * (2 - p[0])))),
    "pulses": ((0.0111, 0.01), 0, lambda p: 0.1 * np.sqrt(2 * p[0] * p[1] * np.ceil(2 / p[0]))),
}


@pytest.mark.parametrize("name", CROSSED)
def test_a_switch_that_is_crossed(name):
    p, x0, exact = CROSSED[name]
    solution = terminal(jumping(name, p=p, x0=x0))
    assert_promise(solution, exact(np.array(p)))
    assert "aligned" not in str(solution)


@pytest.mark.long
@pytest.mark.parametrize("name", CROSSED)
def test_the_gradient_of_a_switch_that_is_crossed(name):
    p, x0, exact = CROSSED[name]
    gradient = jax.grad(lambda p: terminal(jumping(name, p=p, x0=x0)).bound)(jnp.array(p))
    np.testing.assert_allclose(gradient, central_differences(exact, np.array(p), 1e-5), rtol=1e-2)


def test_the_published_value_of_a_plain_where():
    assert two_rates([1, 1, 5]) == approx(0.1 * np.sqrt(52))


@pytest.mark.parametrize(
    ("name", "levels", "rates"),
    [
        ("scan", [0, 0.5, 2], [1, 3, 5]),
        ("rule", [0, 1], [1, 5]),
        ("argmax", [0, 1], [1, 5]),
        ("table", STAIRS, RATES),
    ],
)
def test_switches_wherever_they_are_written(name, levels, rates):
    assert_promise(terminal(jumping(name)), staircase(np.array(levels), np.array(rates)))


@pytest.mark.long
def test_verify_and_simulate_follow_the_jump():
    model = jumping("where", p=(1, 1, 5))
    solution = terminal(model)
    assert tr.verify(model, BLOCK, solution).value == approx(0.1 * np.sqrt(52), rel=1e-3)
    # With w = 0.1 the switch comes at 1/1.1.
    assert tr.simulate(alone(jumping, "where", p=(1, 1, 5)), 0.1).terminal == approx(
        1 + 5.1 * (2 - 1 / 1.1) - 6, rel=1e-7
    )


def test_a_tube_covers_both_sides_of_a_crossing():
    found = tr.tube(jumping("where", p=(1, 1, 5)), BLOCK, [0.5, 1.0, 2.0], probe=False)
    assert_promise(found, 0.1 * np.sqrt([[0.25], [25], [52]]))


@pytest.mark.parametrize(
    ("name", "result", "time"),
    [
        *(
            (name, "not_differentiable", 0)
            for name in ("relu", "maximum", "clip", "nested", "norm")
        ),
        ("late", "not_differentiable", 1.5),
        ("decided_by_w", "not_differentiable", 1),
        ("corner", "not_differentiable", 1),
        ("ends_on_it", "not_differentiable", 2),
        ("graze", "grazing", np.pi / 2),
    ],
)
def test_no_linearisation_is_refused_with_the_time_the_line_and_the_cure(name, result, time):
    solution = terminal(resting(name))
    assert_no_bound(solution, getattr(tr.RESULTS, result))
    when, line = str(solution).split("At t = ")[1].split(", ")[:2]
    assert float(when) == approx(time, abs=0.01) and "Sector" in str(solution)
    assert line.startswith(f"test_switches.py:{resting.plants[name].__code__.co_firstlineno} ")


@pytest.mark.parametrize(
    "name", ["drag", "v_abs_v", "two_relus", "flag", "at_limit", "undefined_beyond"]
)
def test_smooth_in_spite_of_its_spelling(name):
    assert_promise(terminal(resting(name)), 0.2)


@pytest.mark.slow
def test_a_guard_counts_once_the_question_can_move_it():
    assert_no_bound(terminal(resting("flag"), initial=0.01), tr.RESULTS.not_differentiable)
    assert_promise(terminal(resting("flag"), initial=np.array([[0.01, 0], [0, 0]])), 0.21)
    assert_no_bound(terminal(resting("at_limit"), disturbance=0.01), tr.RESULTS.not_differentiable)
    assert_promise(
        tr.worst_case(resting("ends_on_it"), BLOCK, probe=False), 0.4 * np.sqrt(2) / np.pi
    )


@pytest.mark.parametrize("middle", [3.0, 5.5])
@pytest.mark.parametrize("width", [1e-6, 1e-7, 1e-8, 1e-9, 1e-12])
def test_a_steep_switch_is_resolved_or_refused(width, middle):
    solution, exact = (
        terminal(resting("steep", p=(width, middle))),
        two_rates([1, 1, 2 * middle - 1]),
    )
    if width < 1e-7 and solution.result == tr.RESULTS.unresolved_switch:
        time = float(re.search(r"At t = ([\d.]+)", str(solution))[1])
        assert solution.bound == np.inf and time == approx(1.0, abs=1e-5)
        assert "too abruptly" in str(solution)  # And not the angle in a branch that is not taken.
    else:
        assert exact * (1 - 1e-5) <= solution.bound <= exact * 1.002


def test_a_switch_inside_a_while_loop_is_refused():
    assert_no_bound(terminal(resting("hidden")), tr.RESULTS.unresolved_switch)


def test_an_output_that_wraps():
    solution = terminal(resting("wrapped"))
    assert_promise(solution, 0.2)
    assert "aligned" in str(solution)
    first, second = np.pi / 3.1, np.pi / 3
    pieces = (0, first, 0), (first, second, 2 * np.pi), (second, 2, 0)
    energy = sum(quad(lambda t, turn=turn: (0.1 * t - turn) ** 2, a, b)[0] for a, b, turn in pieces)
    assert tr.simulate(alone(resting, "wrapped"), 0.1).deviation == approx(
        np.sqrt(energy), rel=1e-6
    )


@pytest.mark.parametrize(
    ("at", "after", "before"), [(1.0, 10.0, 1.0), (1.0, 1.0, 10.0), (2.0, 10.0, 1.0)]
)
def test_a_tube_covers_both_sides_of_an_output_that_steps(at, after, before):
    model = resting("output_steps", p=(at, after, before))
    assert_promise(
        tr.tube(model, tr.NormBounded(0.5), [0.25, 0.5, at], probe=False),
        [[before / 8], [before / 4], [5 * at]],
    )


@pytest.mark.long
@pytest.mark.parametrize("levels", [(1.0, 0.0), (-1.0, 2.0)])
def test_a_delay_remembers_the_input_at_the_start_itself(levels):
    model, step = resting("step_input", 3.0, levels), abs(levels[0] - levels[1])
    reached = step * (1 - np.exp(-0.2)) * np.exp(-2.8)
    assert tr.simulate(
        alone(resting, "step_input", 3.0, levels), tr.delta.Delay(0.2)
    ).terminal == approx(reached, rel=1e-6)
    assert reached <= terminal(model, tr.Delay(0.2, poles=())).bound < np.inf
