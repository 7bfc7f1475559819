"""Interpolation, and the errors that bad input gets. No search is compiled here."""

import re

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import trajrob_jax as tr

from ..support import scalar

BLOCK = tr.NormBounded(0.1)


@pytest.mark.parametrize("count", [2, 3, 4, 17])
def test_cubic_interpolation_is_scipys(count):
    rng = np.random.default_rng(count)
    ts, values = np.sort(rng.uniform(-1, 3, count)), rng.normal(size=(count, 2, 3))
    queries, spline = np.linspace(ts[0], ts[-1], 50), tr.interpolate(ts, values)
    np.testing.assert_allclose(spline(queries), CubicSpline(ts, values)(queries), atol=1e-10)
    np.testing.assert_allclose(
        jax.jacfwd(spline)(ts[-1]), CubicSpline(ts, values)(ts[-1], 1), atol=1e-9
    )


def test_linear_and_held_interpolation():
    queries = np.array([-1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 9.0])
    np.testing.assert_allclose(
        tr.interpolate([0, 1, 3], [1, 3, 7], "linear")(queries), [1, 1, 2, 3, 5, 7, 7]
    )
    np.testing.assert_allclose(
        tr.interpolate([0, 1, 3], [1, 3, 7], "hold")(queries), [1, 1, 1, 3, 3, 7, 7]
    )


def plain(t, x, w, d, args):
    return w - x, x, x


def model(dynamics=plain, x0=(0.0,), t1=1.0, **options):
    return tr.Model(dynamics, x0, t1, **{"n_w": 1, **options})


def samples(ts=(0.0, 1.0, 2.0), **changes):
    return tr.LTV.from_samples(
        ts, **{"A": [[0]], "Bw": [[1]], "Cv": [[0]], "Ce": [[1]], "vbar": [1], **changes}
    )


BAD_VALUES = {
    "`beta` must be zero or positive, got -0.1": lambda: tr.NormBounded(-0.1),
    "`beta` must be a scalar, got shape (2,)": lambda: tr.NormBounded([0.1, 0.2]),
    "`beta` must be finite, got nan": lambda: tr.Parameter(np.nan),
    "`lower` must not exceed `upper`": lambda: tr.Sector(1, 0),
    "`poles` must be positive": lambda: tr.LTIDynamics(1, poles=(-1,)),
    "`poles` with `constant=False` would be unsound": lambda: tr.Parameter(
        1, constant=False, poles=(1,)
    ),
    "`weight` must be stable": lambda: tr.NormBounded(1, weight=control.tf(1, [1, -1])),
    "`weight` must be a continuous-time system": lambda: tr.NormBounded(
        1, weight=control.tf(1, [1, 0.5], 0.1)
    ),
    "`weight.B` must have shape (1, 1)": lambda: tr.NormBounded(
        1, weight=([[-1]], [[1, 2]], [[1]], [[0]])
    ),
    "`matrices[0]` is not symmetric": lambda: tr.IQC([[1, 1], [0, -1]], n_v=1),
    "leaves w[1] unconstrained": lambda: tr.IQC(np.diag([1, 0, -1, 0]), n_v=2),
    "leaves w[0] unconstrained": lambda: tr.IQC(np.eye(2), n_v=1),
    "leaves a combination of w unconstrained": lambda: tr.IQC(
        [[1, 0, 0], [0, -1, -1], [0, -1, -1]], n_v=1
    ),
    "`t1` must be later than t0 = 1.0, got 1.0": lambda: model(t0=1.0),
    "`x0` must be a vector, got shape (1, 1)": lambda: model(x0=[[0.0]]),
    "`jump_ts` must be strictly increasing": lambda: model(jump_ts=[0.5, 0.2]),
    "xdot of shape (2,), but `x0` has shape (1,)": lambda: model(n_w=2),
    "must return the three values (xdot, v, e)": lambda: model(lambda t, x, w, d, args: x),
    "is unsorted at index 2": lambda: samples([0, 2, 1]),
    "is repeated at index 2": lambda: tr.interpolate([0, 1, 1], [1, 2, 3]),
    "`vbar` must be finite, got nan at index [1, 0]": lambda: samples(vbar=[[1], [np.nan], [1]]),
    "`A` must have shape (3, n_x, n_x)": lambda: samples(A=np.zeros((1, 1, 3))),
    "but `A` makes n_x = 1": lambda: samples(Bw=[[1], [1]]),
    "`interpolation` must be one of": lambda: samples(interpolation="spline"),
    "add up to 2 for v and 2 for w, but the system has 1 and 1": lambda: tr.worst_case(
        model(), [BLOCK, BLOCK]
    ),
    "`rtol` must be at least 1e-08": lambda: tr.worst_case(model(), BLOCK, rtol=1e-14),
    "this system has none": lambda: tr.induced_gain(model()),
    "`initial` must be a radius or a matrix with 1 rows": lambda: tr.worst_case(
        model(), BLOCK, initial=[1.0]
    ),
    "`multipliers` must have shape (1,)": lambda: tr.evaluate(model(), BLOCK, [1.0, 2.0]),
    "A tube would be unsound": lambda: tr.tube(model(), tr.IQC(np.diag([1, -1]), n_v=1), [0.5]),
    "`ts` must be within the horizon [0, 1]": lambda: tr.tube(model(), BLOCK, [0.5, 1.5]),
    "`R` must be positive definite": lambda: tr.lqr(scalar(), 1.0, 0.0),
    "must hold arrays of one length": lambda: tr.sweep(jnp.sin, [0.1, 0.2]),
    "map 2 entries of v to 2 of w": lambda: tr.simulate(model(), np.eye(2)),
    "knows no member of this `IQC`": lambda: tr.falsify(
        model(), tr.IQC([[0, 1], [1, 0]], 1), key=jax.random.key(0)
    ),
}
TOO_LARGE = {
    "Too many states: got 5,000": lambda: model(x0=np.zeros(5000)),
    "Too many states for `stiff=True`": lambda: model(x0=np.zeros(100), stiff=True),
    "Too many multipliers": lambda: tr.worst_case(model(), tr.LTIDynamics(1), segments=200),
    "Too many `segments`": lambda: tr.worst_case(model(), [], segments=10**9),
    "Too many samples in `ts`": lambda: samples(np.arange(10**6)),
    "Too many coefficients": lambda: samples(
        np.arange(10**5), A=np.eye(100), Bw=np.ones((100, 1)), Cv=np.ones((1, 100)), Ce=np.eye(100)
    ),
}
BAD_TYPES = {
    "`system` must be a `Model` or an `LTV`": lambda: tr.worst_case(plain, BLOCK),
    "`uncertainty` must be a block": lambda: tr.worst_case(model(), 0.1),
    "`metric` must be `L2()` or `Terminal()`": lambda: tr.worst_case(
        model(), BLOCK, metric=tr.Terminal
    ),
    "`d` must be a function of time": lambda: model(d=np.zeros(3)),
    "`size` sets a shape": lambda: tr.NormBounded(0.1, size=1.5),
    "`beta` must be real numbers": lambda: tr.NormBounded("0.1"),
    "needs the nonlinear `Model`": lambda: tr.simulate(scalar(), 0.1),
}


@pytest.mark.parametrize("message", BAD_VALUES)
def test_bad_values(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        BAD_VALUES[message]()


@pytest.mark.parametrize("message", TOO_LARGE)
def test_sizes_are_refused_before_anything_compiles(message, compilations):
    with pytest.raises(ValueError, match=re.escape(message)):
        TOO_LARGE[message]()
    assert compilations == []


@pytest.mark.parametrize("message", BAD_TYPES)
def test_bad_types(message):
    with pytest.raises(TypeError, match=re.escape(message)):
        BAD_TYPES[message]()


def test_concrete_values_are_checked_inside_jit_too():
    with pytest.raises(ValueError, match="zero or positive"):
        jax.jit(lambda: tr.NormBounded(-1.0))()


def test_float64_left_off():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        model()
