"""Soundness of every block: members satisfy the IQC, and stay under the bound and in the tube.

One plant has a channel for each kind of block, so that all share a compilation. A block is
switched off by giving it no size. The members are simulated with SciPy.
"""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import cumulative_trapezoid

import trajrob_jax as tr
from trajrob_jax._question.block import Context

from ..support import approx, central_differences, integrator_bound, scalar

TS = np.linspace(0, 2, 2001)
KINDS = ("norm", "weighted", "sector", "lti", "constant", "varying", "delay")
SIZES = dict(zip(KINDS, (0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.15), strict=True))
WEIGHT = control.tf([1.5, 1.0], [1.0, 4.0])


def block(kind, size, channels=1):
    return {
        "norm": lambda: tr.NormBounded(size, channels),
        "weighted": lambda: tr.NormBounded(size, channels, weight=WEIGHT),
        "sector": lambda: tr.Sector(-size / 2, size, channels),
        "lti": lambda: tr.LTIDynamics(size, channels, poles=(3.0,)),
        "constant": lambda: tr.Parameter(size, channels, poles=(3.0,)),
        "varying": lambda: tr.Parameter(size, channels, constant=False),
        "delay": lambda: tr.Delay(size, channels, poles=(3.0,)),
    }[kind]()


def only(kind):
    return [block(other, SIZES[other] * (other == kind)) for other in KINDS]


def coefficients(t):
    """ẋ = a·x + b·w, v = v̄ − x and e = x, where v̄(0) ≠ 0."""
    return -1 + 0.5 * np.sin(3 * t), 1 + 0.3 * t, 1 + np.sin(4 * t)


def plant():
    a, b, vbar = (x[:, None, None] for x in coefficients(TS[::40]))
    each = np.ones(len(KINDS))
    return tr.LTV.from_samples(
        TS[::40], A=a, Bw=b * each, Cv=-each[:, None], Ce=[[1]], vbar=vbar[:, 0] * each
    )


def filtered(system, u):
    if not np.size(system[0]):
        return u @ np.transpose(system[3])
    return signal.lsim(tuple(np.asarray(m) for m in system), u, TS)[1].reshape(len(TS), -1)


def member(kind, rng):
    """A random operator of the set, on signals of shape (times, channels). Most are extreme."""
    size, sign = SIZES[kind], rng.choice([-1, 1])
    switching = np.tanh(20 * np.sin(rng.uniform(0, 8) * TS + rng.uniform(0, 6)))[:, None]
    pole, delay = 10 ** rng.uniform(-1, 1.5), size * min(rng.uniform(0.3, 1.3), 1)

    def each(system, v):
        return np.hstack([filtered(system, v[:, i : i + 1]) for i in range(v.shape[1])])

    def all_pass(v):
        return each(signal.tf2ss([-1, pole], [1, pole]), v)

    return {
        "norm": lambda v: size * switching * all_pass(v),
        "weighted": lambda v: size * switching * each(signal.tf2ss([1.5, 1.0], [1.0, 4.0]), v),
        "sector": lambda v: size * (0.25 + 0.75 * switching * np.cos(v / 3)) * v,
        "lti": lambda v: size * sign * all_pass(v),
        "constant": lambda v: size * sign * v,
        "varying": lambda v: size * switching * v,
        "delay": lambda v: np.stack([np.interp(TS - delay, TS, column) for column in v.T], 1) - v,
    }[kind]


def deviation(delta):
    """δe of the closed loop, by Picard iteration."""
    a, b, vbar = coefficients(TS)
    growth, x = np.exp(cumulative_trapezoid(a, TS, initial=0)), np.zeros(len(TS))
    for _ in range(9):
        x = growth * cumulative_trapezoid(
            b * delta((vbar - x)[:, None])[:, 0] / growth, TS, initial=0
        )
    return x


@pytest.mark.parametrize("kind", KINDS)
def test_members_satisfy_the_iqc(kind):
    rng, two = np.random.default_rng(0), block(kind, SIZES[kind], channels=2)
    layout = two._layout
    for _ in range(6):
        v = np.sin(rng.uniform(0, 20, 2) * TS[:, None] + rng.uniform(0, 6, 2)) + rng.normal(size=2)
        constraint = two._constraint(Context(jnp.asarray(v[0]), jnp.ones(2)))
        z = filtered(constraint.filter, np.hstack([v - constraint.offset, member(kind, rng)(v)]))
        multipliers = 3 * rng.normal(size=layout.m)
        for index in layout.semidefinite:
            root = rng.normal(size=len(index))
            multipliers[index] = np.outer(root, root)
        form = np.tensordot(multipliers, constraint.forms, 1)
        supply, scale = (
            np.sum(z @ form * z, 1),
            np.sum(np.abs(z) @ np.abs(form) * np.abs(z), 1).mean(),
        )
        holds = supply if layout.holds == "pointwise" else cumulative_trapezoid(supply, TS)
        assert holds.min() >= -1e-4 * scale


@pytest.mark.parametrize("kind", KINDS)
def test_members_stay_under_the_bound_and_inside_the_tube(kind):
    rng, times = np.random.default_rng(1), np.array([500, 2000])
    runs = np.array([deviation(member(kind, rng)) for _ in range(6)])
    solution, tube = (
        tr.worst_case(plant(), only(kind), rtol=5e-3),
        tr.tube(plant(), only(kind), TS[times], rtol=5e-3),
    )
    assert solution.result == tr.RESULTS.successful and np.all(tube.result == tr.RESULTS.successful)
    assert 0.2 * solution.bound < np.sqrt(np.trapezoid(runs**2, TS)).max() <= solution.bound
    assert np.all(np.abs(runs[:, times]) <= tube.bound[:, 0])


def test_knowing_more_never_loosens():
    constant, lti, norm = (
        tr.worst_case(plant(), only(k), rtol=5e-3).bound for k in ("constant", "lti", "norm")
    )
    assert constant <= lti * 1.005 and lti <= norm * 1.005
    assert constant < 0.99 * norm


def test_delay_weight():
    frequencies = np.geomspace(1e-4, 1e4, 20001)
    from trajrob_jax._question.filters import delay_weight

    cover = control.ss(*delay_weight(jnp.asarray(0.3)))
    ratio = np.abs(cover(1j * frequencies)) / (2 * np.sin(np.minimum(0.3 * frequencies, np.pi) / 2))
    assert 1 <= ratio.min() and ratio.max() < 1.04
    assert cover.poles().real.max() < 0 and cover.zeros().real.max() < 1e-9


@pytest.mark.long
def test_an_iqc_behind_a_filter_is_the_weighted_block():
    both = control.append(control.ss(WEIGHT), control.ss([], [], [], 1.0))
    blocks = [tr.Zero(), tr.IQC(np.diag([0.4**2, -1.0]), n_v=1, filter=both), tr.Zero(5)]
    # It holds on the whole horizon alone, so more segments must change nothing.
    solution = tr.worst_case(plant(), blocks, segments=3)
    assert solution.multipliers.shape == (1,)
    assert solution.bound == approx(
        tr.worst_case(plant(), only("weighted"), rtol=5e-3).bound, rel=5e-3
    )


@pytest.mark.long
@pytest.mark.optimised
def test_gradients_with_everything_at_once():
    a, b, vbar = (x[:, None, None] for x in coefficients(TS[::100]))

    def solve(p, rtol):
        system = tr.LTV.from_samples(
            p[0] * TS[::100], A=a, Bw=b * np.ones(3), Cv=-np.ones((3, 1)), Ce=1 + a / 4,
            vbar=(vbar[:, 0] + p[1]) * np.ones(3), Bd=b,
        )  # fmt: skip
        blocks = [
            tr.LTIDynamics(p[2], poles=(p[7],)),
            tr.Parameter(p[3], constant=False),
            tr.Delay(p[4], poles=()),
        ]
        return tr.worst_case(
            system,
            blocks,
            metric=tr.Terminal(),
            disturbance=p[5],
            initial=p[6],
            segments=2,
            rtol=rtol,
        )

    point = np.array([1.0, 0.2, 0.2, 0.1, 0.1, 0.1, 0.3, 3.0])
    gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda p, rtol: solve(p, rtol).bound)))
    expected = central_differences(lambda p: gradient(p[None], np.array([1e-6]))[0][0], point, 4e-3)
    np.testing.assert_allclose(
        gradient(point[None], np.array([1e-3]))[1][0], expected, rtol=1e-2, atol=1e-4
    )


@pytest.mark.long
def test_a_batch_of_induced_gains_with_a_constant_parameter():
    def gain(beta):
        system = scalar(A=-1.0, Cv=1.0, Bd=1.0)
        return tr.induced_gain(system, tr.Parameter(beta, poles=(1.0,)), rtol=1e-5).bound

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gain)))(jnp.array([0.99, 1.0, 1.01]))
    assert values[1] >= 4 / np.pi  # δ = 1 leaves an integrator.
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, rtol=1e-2)


@pytest.mark.long
def test_a_batch_of_margins_and_tubes():
    def analyse(beta):
        block = tr.NormBounded(beta)
        return tr.margin(scalar(), block, 1.0).scale, tr.tube(scalar(), block, [1.0, 2.0]).bound

    betas = np.array([0.1, 0.4])
    scales, tubes = jax.jit(jax.vmap(analyse))(betas)
    np.testing.assert_allclose(scales, 1 / integrator_bound(betas), rtol=1e-3)
    np.testing.assert_allclose(tubes[..., 0], np.outer(betas, [1, 2]), rtol=1e-3)


@pytest.mark.parametrize(
    "block",
    [
        tr.NormBounded(0.3, weight=([[-2.0]], [[1.0]], [[1.0]], [[0.5]])),
        tr.LTIDynamics(0.3),
        tr.Parameter(0.3, rate=0.2),
        tr.Sector(-0.1, 0.3),
        tr.Slope(0.0, 0.3),
        tr.Delay(0.3),
    ],
)
def test_a_block_knows_whether_its_size_moves_its_filter(block):
    """Its share of a bound is otherwise read from the energies of the worst case alone."""
    context = Context(np.ones(1), np.array([1.0, 4.0]), False)
    one, other = (block._scaled(factor)._constraint(context).filter for factor in (1.0, 0.5))
    is_fixed = jax.tree.all(jax.tree.map(np.array_equal, one, other))
    assert is_fixed == block._scales_only_forms
