"""`falsify`, against SciPy."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, make_interp_spline

import trajrob_jax as tr

from ..support import TWO_IQCS, approx

KEY = jax.random.key(0)


def scipy_arm_deviation(model, deltas):
    """The arm from the paper's equations, closed with Δs that save energy and release it."""
    knots = np.linspace(0, 5, 513)
    parts = [[make_interp_spline(knots, f(knots), 1) for f in (d.gain, d.release)] for d in deltas]
    betas = [float(delta.beta) for delta in deltas]
    for (gain, _), beta in zip(parts, betas, strict=True):
        assert np.linalg.norm(gain(knots), 2, axis=(1, 2)).max() <= beta * (1 + 1e-12)
    ts = np.union1d(np.linspace(0, 5, 2001), 5 - np.geomspace(1e-5, 0.1, 100))
    path, feedback = model.args
    reference, torque, K = (
        CubicSpline(ts, jax.jit(jax.vmap(f))(ts)) for f in (path, path.torque, feedback)
    )

    def field(t, y):
        error = reference(t) - y[:4]
        v, c, s = torque(t) + K(t) @ error, 0.09 * np.cos(y[1]), 0.09 * np.sin(y[1])
        coriolis = np.array([[-s * y[3], -s * (y[2] + y[3])], [s * y[2], 0]]) @ y[2:4]
        vs, roots = np.split(v, len(deltas)), np.sqrt(np.maximum(y[5:], 0))
        ws = [g(t) @ u + a(t) * root for (g, a), u, root in zip(parts, vs, roots, strict=True)]
        saved = [beta**2 * u @ u - w @ w for beta, u, w in zip(betas, vs, ws, strict=True)]
        inertia = [[0.4425 + 2 * c, 0.105 + c], [0.105 + c, 0.105]]
        rates = np.linalg.solve(inertia, v + np.concatenate(ws) - coriolis)
        return [*y[2:4], *rates, error @ error, *saved]

    start = [*reference(0), 0, *[0] * len(deltas)]
    return np.sqrt(solve_ivp(field, (0, 5), start, rtol=1e-8, atol=1e-11).y[4, -1])


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("blocks", "least"),
    [(TWO_IQCS, 0.1325), ([tr.NormBounded(0.4, size=2)], 0.292)],
    ids=["two_iqcs", "full"],
)
@pytest.mark.long
def test_falsify_the_arm(arm_model, blocks, least):
    found = tr.falsify(arm_model, blocks, key=KEY)
    assert least <= found.deviation <= found.bound and not found.exceeds_bound
    assert [delta.beta for delta in found.delta] == [block.beta for block in blocks]
    assert scipy_arm_deviation(arm_model, found.delta) == approx(found.deviation, rel=1e-5)


@pytest.mark.long
def test_a_softening_spring_exceeds_the_linear_bound_and_not_its_certificate():
    # The linearisation at x = 0 sees none of the term 5·x².
    model = tr.Model(lambda t, x, w, d, args: (w - x + 5 * x**2, 1.0, x), [0.0], 1.0, n_w=1)
    with pytest.warns(UserWarning, match="exceeds the linearised bound"):
        found = tr.falsify(model, tr.NormBounded(0.3), key=KEY, steps=9)
    run = solve_ivp(
        lambda t, y: [0.3 - y[0] + 5 * y[0] ** 2, y[0] ** 2], (0, 1), [0, 0], rtol=1e-9, atol=1e-12
    )
    assert found.deviation >= np.sqrt(run.y[1, -1]) * (1 - 1e-4)
    assert found.exceeds_bound and "exceeds the linearised bound" in str(found)
    assert tr.certify(model, tr.NormBounded(0.3)).bound >= found.deviation
    largest = tr.margin(model, tr.NormBounded(0.3), 0.1, nonlinear=True)
    with pytest.warns(UserWarning, match="exceeds the linearised bound"):
        reached = tr.falsify(model, tr.NormBounded(0.3 * largest.scale), key=KEY, steps=9)
    assert 0.07 < reached.deviation <= largest.bound <= 0.1


@pytest.mark.long
def test_falsify_every_block_on_a_terminal_metric():
    # x(1) = x(0) + ∫ d + Σ w dt, with v = 1 + t on every channel.
    def dynamics(t, x, w, d, args):
        return w.sum() + d, (1 + t) * jnp.ones(7), x

    blocks = [
        tr.Sector(-0.3, 0.1),
        tr.Parameter(0.2, poles=()),
        tr.Parameter(0.1, constant=False),
        tr.LTIDynamics(0.2, poles=()),
        tr.Delay(0.2, poles=()),
        tr.IQC(np.diag([0.01, -1]), n_v=1),
        tr.Zero(),
    ]
    model = tr.Model(dynamics, [0.0], 1.0, n_w=7, d=lambda t: 0.0)
    found = tr.falsify(
        model,
        blocks,
        key=KEY,
        metric=tr.Terminal(),
        disturbance=0.1,
        initial=0.05,
        knots=9,
        steps=30,
    )
    by_constants = 1.5 * (0.3 + 0.2 + 0.1 + 0.2 + 0.1) + (0.2 - 0.2**2 / 2) + 0.1 + 0.05
    assert 0.99 * by_constants <= found.deviation <= found.bound
    sector, constant, varying, lti, delay, iqc, _ = found.delta
    ts = np.linspace(0, 1, 801)
    assert -0.3 - 1e-12 <= sector.gain(ts).min() and sector.gain(ts).max() <= 0.1 + 1e-12
    assert (
        abs(constant.gain) <= 0.2
        and max(np.abs(d.gain(ts)).max() for d in (varying, iqc)) <= 0.1 + 1e-12
    )
    assert np.abs(control.ss(*lti.system)(1j * np.geomspace(1e-2, 1e4, 200))).max() <= 0.2 + 1e-9
    assert 0 <= delay.delay <= 0.2 and np.abs(found.initial) <= 0.05 + 1e-12
    assert np.trapezoid(found.disturbance(ts)[:, 0] ** 2, ts) <= 0.1**2 * 1.001
