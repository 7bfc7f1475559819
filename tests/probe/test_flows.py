"""Programs whose derivative is not their response: the right bound, a caveat, or a refusal.

Unless a test says otherwise: x0 = 0, t1 = 2, v = 1, `NormBounded(0.1)` and the terminal metric. The
bound is then 0.1·√2 times the L2 norm of the response of e(t1) to an impulse in w.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import trajrob_jax as tr
from trajrob_jax._program import survey, switches

from ..support import approx, assert_promise, assert_refused, terminal
from ..zoo import DiscreteZoo, WideZoo, Zoo

LEAKY = 0.1 * np.sqrt(1 - np.exp(-4))


def newton(w, tolerance=1e-10):
    """The y with y + y³ = w."""
    return lax.while_loop(
        lambda y: jnp.abs(y + y**3 - w) > tolerance,
        lambda y: y - (y + y**3 - w) / (1 + 3 * y**2),
        0.0,
    )


def bisection(w):
    def halve(ends):
        middle = ends.mean()
        return jnp.where(middle + middle**3 > w, ends.at[1].set(middle), ends.at[0].set(middle))

    return lax.while_loop(lambda e: e[1] - e[0] > 1e-12, halve, jnp.array([-1.0, 1.3])).mean()


def rooted(w):
    def solve(residual, y):
        return newton(-residual(y))

    return lax.custom_root(lambda y: y + y**3 - w, 0.0, solve, lambda slope, b: b / slope(1.0))


def closing_over(w, x):
    @jax.custom_jvp
    def rate(x):
        return w - x

    rate.defjvp(lambda x, dx: (rate(*x), -dx[0]))
    return rate(x)


@jax.custom_jvp
def half_hearted(x):
    return x


half_hearted.defjvp(lambda x, dx: (x[0], dx[0] / 2))
hidden_abs = jax.custom_batching.custom_vmap(lambda x: jnp.abs(x))
hidden_abs.def_vmap(lambda size, batched, x: (jnp.abs(x), batched[0]))


def lag(fn):
    return lambda t, x, w, d, p: (-x[0] + fn(t, w), 1, x[0])


unread = Zoo(
    newton=lag(lambda t, w: newton(w)),
    loose_newton=lag(lambda t, w: newton(w, 1e-6)),
    bisection=lag(lambda t, w: bisection(w)),
    complex_abs=lag(lambda t, w: jnp.abs(w * jnp.exp(1j * t))),
    custom_vmap=lag(lambda t, w: hidden_abs(w)),
    reduce=lag(
        lambda t, w: lax.reduce(jnp.array([w, -w]), -np.inf, lambda a, b: lax.max(a, b), [0])
    ),
    false_rule=lag(lambda t, w: half_hearted(w)),
    rooted=lag(lambda t, w: rooted(w)),
    closed_over=lambda t, x, w, d, p: (closing_over(w, x[0]), 1, x[0]),
    closed_over_state=lambda t, x, w, d, p: ([closing_over(w - x[0], x[1]), 0], 1, x[0]),
)
REFUSED = "newton loose_newton bisection complex_abs custom_vmap reduce false_rule".split()


@pytest.mark.parametrize("name", REFUSED)
def test_a_derivative_that_is_not_the_response_is_refused(name):
    assert_refused(terminal(unread(name)), "JAX's derivative")


@pytest.mark.parametrize("name", ["rooted", "closed_over", "closed_over_state"])
def test_a_derivative_that_is_true_is_used(name):
    assert LEAKY == approx(0.09908, rel=1e-4)
    assert_promise(terminal(unread(name)), LEAKY)


@pytest.mark.slow
def test_the_probe_works_under_jit_and_vmap_and_names_the_line():
    def dynamics(t, x, w, d, offset):
        y = newton(w[0] + offset)
        return jnp.array([y - x[0], 0]), 1.0, x[0]

    def ask(offset):
        return tr.linearize(tr.Model(dynamics, [0.0, 0.0], 2.0, n_w=1, args=offset))

    plants = jax.jit(jax.vmap(ask))(jnp.array([0.0, 2.0]))
    at_zero, at_two = (terminal(jax.tree.map(lambda x, i=i: x[i], plants)) for i in (0, 1))
    assert_refused(at_zero, f"test_flows.py:{newton.__code__.co_firstlineno + 2} ", "custom_root")
    assert_promise(at_two, LEAKY / 4)


def distance(x, target):
    return jnp.linalg.norm(x[:2] - jnp.array([target, 0]))


def gear(x, slow=1.0, fast=5.0):
    return jnp.where(x < 1, slow, fast)


flows = WideZoo(
    distance=lambda t, x, w, d, p: ([1, w], 1, distance(x, p[0])),
    by_a_power=lambda t, x, w, d, p: ([1, w], 1, ((x[0] - p[0]) ** 2 + x[1] ** 2 + 1e-300) ** 0.5),
    offset=lambda t, x, w, d, p: ([1, w], 1, x[1]),
    overshoot=lambda t, x, w, d, p: (1 + w, 1, jnp.maximum(x[0] - p[0], 0)),
    miss=lambda t, x, w, d, p: (1 + w, 1, jnp.abs(x[0] - 2)),
    dead_band=lambda t, x, w, d, p: (jnp.maximum(jnp.abs(w) - p[0], 0), 1, x[0]),
    two_lines=lambda t, x, w, d, p: (
        [-1, w, 1.0 * (x[0] + p[0] * x[1] < 0) - 1.0 * (x[0] + p[1] * x[1] < 0)],
        1,
        x[2],
    ),
    joints=lambda t, x, w, d, p: ([gear(x[0]), gear(x[1], 1, p[0]) + w], 1, x[1]),
    on_a_break=lambda t, x, w, d, p: (gear(x[0]) + jnp.where(t < p[0], 0, 3) + w, 1, x[0]),
    turns_back=lambda t, x, w, d, p: ([jnp.where(t < 1, 1, -1) + w, x[0] > 1], 1, x[1]),
    moving=lambda t, x, w, d, p: (
        jnp.where(x[0] < lax.stop_gradient(p[0] + p[1] * t), 1, 5) + w,
        1,
        x[0],
    ),
    until_the_end=lambda t, x, w, d, p: ([w, p[0] * w], 1, x[0] + jnp.where(t < 2, x[1], 0)),
    masked=lambda t, x, w, d, p: (
        w,
        1,
        jnp.minimum(x[0], jnp.where(x[1] < 9, jnp.full(2, p[0]), x[:2]).min()),
    ),
    overflowing=lambda t, x, w, d, p: (
        jnp.where(jnp.isinf(jnp.where(x[0] > 50, 0, np.inf)), 3, 1) * w,
        1,
        x[0],
    ),
    at_limit=lambda t, x, w, d, p: (jnp.clip(p[0] + d, -1, 1), 1, x[0]),
)


@pytest.mark.parametrize("name", ["distance", "by_a_power", "overshoot"])
def test_a_kink_of_the_output_at_the_end_is_refused(name):
    assert_refused(terminal(flows(name, p=2)), "At t = 2", "e has a kink")
    assert tr.worst_case(flows(name, p=2), tr.NormBounded(0.1), probe=False).bound < np.inf


def test_the_cures_for_a_kink_of_the_output():
    assert_promise(terminal(flows("offset")), 0.2)
    assert_promise(terminal(flows("overshoot", 2.5, p=2)), 0.25)
    assert_promise(terminal(flows("miss")), 0.2)


@pytest.mark.parametrize("name", ["distance", "by_a_power"])
def test_a_tube_names_its_entry_at_a_waypoint(name):
    found = tr.tube(flows(name, p=1), tr.NormBounded(0.1), [0.2, 1.0, 2.0], probe=False)
    assert np.isinf(found.bound[:, 0]).tolist() == [False, True, False]
    assert "Entry [1, 0]. At t = 1" in str(found)


@pytest.mark.parametrize(
    ("name", "p"), [("distance", 2 + 1e-6), ("overshoot", 2.01), ("dead_band", 1e-3)]
)
def test_a_bound_that_is_useless_at_full_size_has_a_caveat(name, p):
    with pytest.warns(UserWarning, match="At full size") as told:
        solution = terminal(flows(name, p=p))
    (caveat,) = solution.caveats
    assert len(told) == 1 and told[0].filename.endswith("support.py") and caveat in str(solution)
    assert solution.bound < 1e-3 and "test_flows.py:" in caveat
    assert terminal(flows(name, p=p), probe=False).caveats == ()


def test_a_tube_has_the_caveat_too_and_a_small_block_has_none():
    with pytest.warns(UserWarning, match="At full size"):
        assert tr.tube(flows("overshoot", p=2.01), tr.NormBounded(0.1), [0.2, 1.0, 2.0]).caveats
    with warnings.catch_warnings(action="error"):
        assert terminal(flows("overshoot", p=2.01), tr.NormBounded(1e-3)).caveats == ()


@pytest.mark.parametrize(
    ("slopes", "exact"), [((1, -1), 0.28284), ((0.003, -0.5), 0.503 * 0.02**0.5)]
)
def test_two_guards_that_agree_on_the_nominal(slopes, exact):
    assert_promise(terminal(flows("two_lines", p=slopes, x0=1)), exact, accuracy=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fast", [5.0, 2.0])
def test_two_joints_that_switch_at_once_along_a_reference(fast):
    def about(t):
        return jnp.array([jnp.maximum(t, 5 * t - 4), jnp.maximum(t, 1 + fast * (t - 1)), 0, 0])

    exact = 0.1 * np.sqrt(2 * (fast**2 + 1))
    assert_promise(terminal(flows("joints", p=fast)), exact)
    assert_promise(terminal(tr.linearize(flows("joints", p=fast), about=about)), exact)


@pytest.mark.parametrize("name", ["on_a_break", "turns_back"])
def test_a_guard_that_is_met_on_a_break_is_refused(name):
    assert_refused(terminal(flows(name, p=1)), "At t = 1, test_flows.py:", "same instant")


def test_the_cure_for_switches_that_coincide():
    assert_promise(terminal(flows("on_a_break", p=1.01)), 0.72111)


@pytest.mark.parametrize(("start", "speed"), [(0.5, 0.5), (1.5, -0.5)])
def test_a_guard_that_moves_under_stop_gradient(start, speed):
    exact = 0.1 * np.sqrt(2 * (((5 - speed) / (1 - speed)) ** 2 + 1))
    assert speed < 0 or exact == approx(1.28062, rel=1e-5)
    assert_promise(terminal(flows("moving", p=(start, speed))), exact)


@pytest.mark.parametrize("share", [-0.9, 3.0])
def test_the_final_output_is_that_at_t1_itself(share):
    assert_promise(terminal(flows("until_the_end", p=share)), 0.2)


def test_infinities_that_tie():
    assert_promise(terminal(flows("masked", p=np.inf)), 0.2)
    assert_promise(terminal(flows("overflowing")), 0.6)


def test_a_design_at_a_limit_of_the_control_is_refused():
    with pytest.raises(RuntimeError, match="rests on a kink"):
        tr.lqr(flows("at_limit", p=1), 1.0, 1.0)
    with pytest.raises(RuntimeError, match="rests on a kink"):
        tr.lqr(flows("at_limit", p=-1), 1.0, 1.0)
    assert tr.lqr(flows("at_limit", p=0.5), 1.0, 1.0)(0.0)[0, 0] == approx(np.tanh(2), rel=1e-6)


def held(x, value):
    """The value, in a form that the state seems to move."""
    return jnp.where(x > 50, x, value)


steps = DiscreteZoo(
    overflowing=lambda k, x, w, d, p: (
        jnp.where(jnp.isinf(held(x[0], np.inf)), 2, 1) * w + x[0],
        1,
        x[0],
    ),
    to_even=lambda k, x, w, d, p: (jnp.round(held(x[0], p[0])) * w + x[0], 1, x[0]),
    remainder=lambda k, x, w, d, p: (lax.rem(held(x[0], p[0]), p[1]) * w + x[0], 1, x[0]),
    relay=lambda k, x, w, d, p: (x[0] + 1 - jnp.sign(x[0]) / 2 + w, 1, x[0]),
    two_late=lambda k, x, w, d, p: ([x[0] + 1 + w, x[1] + x[0] + (k < 2) * jnp.abs(x[1])], 1, x[0]),
    rests=lambda k, x, w, d, p: (jnp.abs(x[0]) + w, 1, x[0]),
    newton=lambda k, x, w, d, p: (x[0] + newton(w), 1, x[0]),
    unused=lambda k, x, w, d, p: (x[0] + d, 1, x[0] + p[0] * w + p[1] * (k < 3) * d),
)


@pytest.mark.parametrize(
    ("name", "p", "gain"),
    [
        ("overflowing", 0, 2),
        ("to_even", 2.5, 2),
        ("to_even", -3.5, 4),
        ("remainder", (1, 0.1), 1 % 0.1),
        ("relay", 0, 1),
        ("two_late", 0, 1),
    ],
)
def test_a_step_does_what_the_function_does(name, p, gain):
    assert_promise(terminal(steps(name, p)), 0.6 * gain)


def test_steps_without_a_linearisation():
    assert_refused(terminal(steps("rests")), "At t = 1, test_flows.py:")
    assert_refused(terminal(steps("newton")), "custom_root")
    assert_refused(terminal(steps("relay"), initial=0.1), "At t = 0", "starts on a switch")
    assert_promise(terminal(steps("relay", x0=0.2), initial=0.1), 0.7)


@pytest.mark.parametrize("p", [(1, 0), (0, 1)])
def test_a_step_that_is_not_used_gets_no_budget(p):
    assert_promise(terminal(steps("unused", p), tr.Zero(), disturbance=tr.Box(1.0)), 6.0)


@pytest.mark.parametrize("name", ["max", "lt"])
def test_the_probe_alone_refuses_a_switch_whose_pattern_is_taken_out(name, monkeypatch):
    def dynamics(t, x, w, d, args):

        rate = jnp.maximum(w, 0).sum() if name == "max" else jnp.where(w < 0, 0, 3 * w).sum()
        return jnp.array([rate - x[0], 0]), 1.0, x[0]

    monkeypatch.delitem(switches.REWRITES, name)
    model = tr.Model(dynamics, [0.0, 0.0], 2.0, n_w=1)
    assert not survey.survey(model._read().flow.code).group
    assert_refused(terminal(tr.linearize(model)), "JAX's derivative", "test_flows.py:")
