"""A first try with fewer intervals gives what the whole room gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._linearize import room
from trajrob_jax._numerics.piecewise import bisect

from ..support import approx

KICKS = [tr.Every(0.4, lambda t, x, _: 0.9 * x)]


def kicked(frequency):
    def dynamics(t, x, w, d, frequency):
        return jnp.cos(frequency * t) * x + w, x, x

    return tr.Model(dynamics, [1.0], 1.0, n_w=1, args=frequency, events=KICKS)


@pytest.mark.parametrize(("frequency", "fits"), [(3.0, True), (3000.0, False)])
def test_a_first_try_changes_nothing(frequency, fits, monkeypatch):
    whole, widened, widen = tr.linearize(kicked(frequency)), [], room._widened
    monkeypatch.setattr(room, "_LEAST_SAVING", 0)
    monkeypatch.setattr(room, "_widened", lambda *given: widened.append(1) or widen(*given))
    found = tr.linearize(kicked(frequency))
    assert found.result == tr.RESULTS.successful and bool(widened) == fits
    assert jax.tree.structure(found) == jax.tree.structure(whole)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9, strict=True)
    final = 0.9**3 * np.exp(np.sin(frequency) / frequency)
    assert found.nominal(1.0)[0][0] == approx(final, rel=1e-5)


def test_the_interval_of_a_time_is_numpys():
    rng = np.random.default_rng(0)
    ts = np.sort(rng.integers(0, 40, 60)).astype(float)
    low, high = np.sort(rng.integers(0, len(ts), (2, 500)), axis=0)
    times = rng.integers(-4, 88, 500) / 2
    found = jax.vmap(bisect, (None, 0, 0, 0))(jnp.asarray(ts), times, low, high)
    assert np.array_equal(found, np.clip(np.searchsorted(ts, times, "right") - 1, low, high))
