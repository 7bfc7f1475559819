"""`Slope`, a `Parameter` with a rate, and soft constraints, against members of their sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import cumulative_trapezoid, solve_ivp

import trajrob_jax as tr
from trajrob_jax._question.block import Context

from ..support import approx, assert_promise, central_differences, feedback_bound, scalar
from .test_blocks import TS, coefficients, deviation, filtered

# ‖w‖ ≤ 0.4·‖v‖ with v behind (1 − s)/(1 + s). That filter delays the energy of v, so over a
# prefix the integral can be negative.
ALL_PASS = [[-1.0]], [[1.0, 0.0]], [[2.0], [0.0]], [[-1.0, 0.0], [0.0, 1.0]]
BLOCKS = {
    "slope": lambda size=0.4: tr.Slope(-size / 2, size, poles=(3.0,)),
    "rate": lambda size=0.4: tr.Parameter(size, poles=(3.0,), rate=size),
    "soft": lambda: tr.IQC(np.diag([0.4**2, -1.0]), 1, filter=ALL_PASS, holds="soft"),
}


def member(kind, rng):
    """An operator of the set, and for a parameter its rate of change."""
    if kind == "slope":
        edges = np.sort([-9, 0, 9, *rng.uniform(-2, 2, 4)])
        heights = np.append(0, np.cumsum(np.diff(edges) * rng.choice([-0.2, 0.4], 6)))
        return lambda v: np.interp(v, edges, heights - heights[edges == 0]), None
    phase = np.sin(rng.uniform(0, 8) * TS + rng.uniform(0, 6))
    if kind == "soft":
        return lambda v: 0.4 * np.tanh(20 * phase)[:, None] * v, None
    angle = rng.uniform(0, 6) + cumulative_trapezoid(np.tanh(5 * phase), TS, initial=0)
    return lambda v: 0.4 * np.sin(angle)[:, None] * v, 0.4 * np.cos(angle) * np.tanh(5 * phase)


@pytest.mark.parametrize("kind", BLOCKS)
def test_members_satisfy_the_iqc(kind):
    rng, block = np.random.default_rng(0), BLOCKS[kind]()
    layout, constraint = block._layout, block._constraint(Context(jnp.zeros(1), jnp.ones(2)))
    for _ in range(12):
        v = np.sin(rng.uniform(0, 20) * TS[:, None] + rng.uniform(0, 6)) + rng.normal()
        delta, drift = member(kind, rng)
        own = [] if drift is None else [drift[:, None] * filtered(signal.tf2ss([3], [1, 3]), v)]
        z = filtered(constraint.filter, np.hstack([v, delta(v), *own]))
        multipliers = 3 * rng.normal(size=layout.m)
        for index in layout.semidefinite:
            root = rng.normal(size=len(index)) ** 3
            multipliers[index] = np.outer(root, root)
        form = np.tensordot(multipliers, constraint.forms, 1)
        supply, scale = np.sum(z @ form * z, 1), np.sum(np.abs(z) @ np.abs(form) * np.abs(z), 1)
        holds = supply if layout.holds == "pointwise" else cumulative_trapezoid(supply, TS)
        assert holds.min() >= -1e-4 * scale.mean() - 1e-12


def test_the_soft_constraint_as_it_was_given_fails_on_a_prefix():
    z = filtered(ALL_PASS, np.ones((len(TS), 1)) * [1, 0.4])
    assert cumulative_trapezoid(z**2 @ [0.4**2, -1], TS).min() < -0.1


def plant():
    a, b, vbar = (x[:, None, None] for x in coefficients(TS[::40]))
    return tr.LTV.from_samples(TS[::40], A=a, Bw=b, Cv=[[-1]], Ce=[[1]], vbar=vbar[:, 0], Bd=[[0]])


@pytest.mark.parametrize(
    "kind", [x if x == "slope" else pytest.param(x, marks=pytest.mark.long) for x in BLOCKS]
)
def test_members_stay_under_the_bound_the_tube_and_the_margin(kind):
    rng, times, block = np.random.default_rng(1), np.array([500, 2000]), BLOCKS[kind]()
    runs = np.array([deviation(member(kind, rng)[0]) for _ in range(12)])
    solution, tube = tr.worst_case(plant(), block), tr.tube(plant(), block, TS[times])
    assert solution.result == tr.RESULTS.successful and np.all(tube.result == tr.RESULTS.successful)
    assert 0.4 * solution.bound < np.sqrt(np.trapezoid(runs**2, TS)).max() <= solution.bound
    assert np.all(np.abs(runs[:, times]) <= tube.bound[:, 0])
    assert tr.margin(plant(), block, solution.bound, rtol=1e-2).scale == approx(1, rel=2e-2)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["slope", "rate"])
def test_under_jit_vmap_and_grad(kind):
    def bound(size, rtol=1e-3):
        return tr.worst_case(plant(), BLOCKS[kind](size), rtol=rtol).bound

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(bound)))(jnp.array([0.4]))
    assert values[0] == approx(bound(0.4), rel=1e-3)
    expected = central_differences(lambda p: bound(p[0], 1e-5), np.array([0.4]), 1e-2)
    assert slopes[0] == approx(expected[0], rel=1e-2)


@pytest.mark.long
def test_a_rate_lies_between_the_constant_and_the_free_parameter():
    def bound(**options):
        return float(tr.worst_case(plant(), tr.Parameter(0.4, **options)).bound)

    constant, free = bound(poles=(3.0,)), bound(constant=False)
    bounds = np.array([bound(poles=(3.0,), rate=rate) for rate in (0.0, 1e-4, 0.3, 3.0, 1e3)])
    assert np.all(np.diff([constant, *bounds, free]) > -1e-3 * free) and constant < 0.99 * free
    assert bounds[1] == approx(constant, rel=2e-3) and bounds[-1] == approx(free, rel=2e-3)


def test_a_soft_constraint_gives_the_bound_of_its_hard_equivalent():
    assert_promise(tr.worst_case(scalar(Cv=1.0), BLOCKS["soft"]()), feedback_bound(0.4))


def test_a_soft_constraint_that_cannot_be_made_hard_is_refused():
    with pytest.raises(ValueError, match="not positive definite on v at every frequency"):
        tr.IQC(
            np.diag([1.0, -1.0]),
            1,
            filter=([[-1]], [[1, 0]], [[1], [0]], [[0, 0], [0, 1]]),
            holds="soft",
        )
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: tr.IQC(x * np.diag([1, -1]), 1, filter=ALL_PASS, holds="soft").n_v)(1.0)


def spring(t, x, w, d, args):
    return jnp.array([x[1], jnp.sin(t / 2) - w[0] - 0.4 * x[1] - x[0]]), x[0], x[0]


@pytest.mark.long
def test_zames_falb_multipliers_halve_the_bound_of_a_sector():
    model, block = tr.Model(spring, [0, 0], 15.0, n_w=1), tr.Slope(0.0, 1.0, poles=(2.0,))
    assert_promise(tr.worst_case(model, tr.Sector(0.0, 1.0)), 4.26078, accuracy=2e-5)
    found = tr.falsify(model, block, key=jax.random.key(0), steps=15)
    assert 0.99 * 1.93307 <= found.deviation <= found.bound <= 2.24215 * 1.001
    vs = np.linspace(-5, 5, 20001)
    ws = np.asarray(jax.vmap(found.delta[0].fn, (None, 0))(0.0, vs[:, None]))[:, 0]
    assert (
        ws[10000] == approx(0, abs=1e-12)
        and np.abs(np.diff(ws) / np.diff(vs) - 0.5).max() <= 0.5 + 1e-9
    )

    def both(t, y):
        push = np.sin(t / 2) - 0.4 * y[1:4:2] - y[0:4:2] - [np.interp(y[0], vs, ws), 0]
        return [y[1], push[0], y[3], push[1], (y[0] - y[2]) ** 2]

    run = solve_ivp(both, (0, 15), np.zeros(5), rtol=1e-9, atol=1e-11)
    assert np.sqrt(run.y[4, -1]) == approx(found.deviation, rel=1e-4)


@pytest.mark.long
def test_falsify_finds_members_of_a_rate_and_of_a_soft_constraint():
    # x(1) = ∫ w₁ + w₂ dt, with v = (1 − 2t, 1). The best δ falls as fast as it may.
    model = tr.Model(
        lambda t, x, w, d, _: (w.sum(), jnp.array([1 - 2 * t, 1]), x), [0.0], 1.0, n_w=2
    )
    blocks = [tr.Parameter(1.0, poles=(), rate=0.6), BLOCKS["soft"]()]
    found = tr.falsify(
        model, blocks, key=jax.random.key(0), metric=tr.Terminal(), knots=17, steps=30
    )
    assert 0.97 * 0.5 <= found.deviation <= 0.5 + 1e-7 < found.bound
    gains = np.ravel(found.delta[0].gain(np.linspace(0, 1, 101)))
    assert np.abs(np.diff(gains)).max() <= 0.006 + 1e-12
