"""Plants and assertions that the tests share. Plants of one shape share a compilation."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr

from . import independent

ROOT = Path(__file__).parent.parent
TWO_IQCS = [tr.NormBounded(0.05), tr.NormBounded(0.8)]
METHODS = {"default": None, "ellipsoid": tr.Ellipsoid()}


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array."""
    if isinstance(expected, dict):
        return {name: approx(value, **tolerances) for name, value in expected.items()}
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def assert_promise(solution, exact, rtol=1e-3, accuracy=1e-5):
    """Successful, not too low, within `rtol`, and with a gap that is true."""
    assert np.all(solution.result == tr.RESULTS.successful), solution
    bound, gap, exact = np.asarray(solution.bound), np.asarray(solution.gap), np.asarray(exact)
    assert np.all(bound >= exact * (1 - accuracy)), (bound, exact)
    assert np.all(bound / (1 + gap) <= exact * (1 + accuracy)), (bound, gap, exact)
    assert np.all(gap <= rtol * (1 + 1e-9))


def assert_no_bound(solution, result):
    assert solution.result == result, solution
    assert solution.bound == np.inf


def scalar(T=2.0, A=0.0, Bw=1.0, Cv=0.0, Ce=1.0, vbar=1.0, Dvw=0.0, Dew=0.0, Bd=0.0, t0=0.0):
    """A constant plant with one of everything. By default ẋ = w, v = 1, e = x."""
    entries = {"A": A, "Bw": Bw, "Cv": Cv, "Ce": Ce, "Dvw": Dvw, "Dew": Dew, "Bd": Bd}
    matrices = {name: jnp.full((1, 1), value, float) for name, value in entries.items()}
    return tr.LTV.from_samples(t0 + T * np.arange(2.0), vbar=jnp.full(1, vbar, float), **matrices)


def integrator_bound(beta, T=2.0, norm_of_v=None):
    """ẋ = w, e = x: the integrator's gain on [0, T] is 2T/π."""
    return 2 * T / np.pi * beta * (np.sqrt(T) if norm_of_v is None else norm_of_v)


def terminal(system, block=None, **options):
    """The usual question: the final output under `NormBounded(0.1)`."""
    block = tr.NormBounded(0.1) if block is None else block
    return tr.worst_case(system, block, metric=tr.Terminal(), **options)


def assert_refused(solution, *words):
    """It has no linearisation, and its message holds these words."""
    assert_no_bound(solution, tr.RESULTS.not_differentiable)
    assert all(word in str(solution) for word in words), solution


def feedback_cost(multiplier, beta, T):
    """J(λ) for ẋ = w, v = 1 + x, e = x."""
    q = 1 + multiplier * beta**2
    c, angle = multiplier * beta**2 / q, T * np.sqrt(q / multiplier)
    cost = c**2 * np.sqrt(q * multiplier) * np.tan(angle) + T * (multiplier * beta**2 - q * c**2)
    return np.where(angle < np.pi / 2, cost, np.inf)


def feedback_bound(beta, T=2.0):
    edge = 1 / ((np.pi / (2 * T)) ** 2 - beta**2)
    return np.sqrt(feedback_cost(edge * (1 + np.geomspace(1e-5, 1e3, 400_001)), beta, T).min())


def random_plant(seed):
    """Samples, and the independent solver's problem for `random_blocks`."""
    rng, ts = np.random.default_rng(seed), np.linspace(0.0, 1.5, 33)
    forms = independent.along_diagonal(
        independent.norm_bounded(0.15), independent.sector(-0.1, 0.2)
    )
    return independent.Problem(ts, independent.random_samples(rng, ts), forms)


def random_blocks(beta=0.15, lower=-0.1, upper=0.2):
    return [tr.NormBounded(beta), tr.Sector(lower, upper)]


def ltv_of(problem):
    return tr.LTV.from_samples(problem.ts, **problem.samples)


def central_differences(fn, point, step=2e-3):
    """The derivative of `fn` along each entry of a vector."""
    shifts = step * np.eye(len(point))
    return np.array([(fn(point + shift) - fn(point - shift)) / (2 * step) for shift in shifts])


def assert_gradient(fn, point, expected):
    """Within 1% in forward and in reverse mode; entries near zero, of 1% of the largest."""
    for mode in (jax.jacfwd, jax.grad):
        found = mode(fn)(jnp.asarray(point))
        np.testing.assert_allclose(found, expected, rtol=1e-2, atol=1e-4 * np.abs(expected).max())
