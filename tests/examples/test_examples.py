"""The examples with events and in discrete time."""

import jax
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax.examples import ball, digital_arm

from .. import reference
from ..support import TWO_IQCS, approx, assert_promise


@pytest.mark.example
def test_the_digital_arm(arm_model):
    bound = tr.worst_case(digital_arm.model(500.0, arm_model), TWO_IQCS).bound
    assert reference.DIAGONAL < bound < 1.2 * reference.DIAGONAL  # Its delay costs a little.


@pytest.mark.long
@pytest.mark.optimised
def test_the_digital_arm_tends_to_the_continuous_one(arm_model):
    rates = 500.0, 1000.0, 2000.0
    models = [digital_arm.model(rate, arm_model) for rate in rates]
    bounds = [tr.worst_case(tr.linearize(m, max_intervals=12288), TWO_IQCS).bound for m in models]
    excess = np.array(bounds) / reference.DIAGONAL - 1
    assert np.all(np.diff(np.abs(excess)) < 0) and abs(2 * excess[2] - excess[1]) < 3e-3
    found = tr.falsify(models[0], TWO_IQCS, key=jax.random.key(0), starts=0, steps=6)
    assert 0.8 * bounds[0] < found.deviation <= bounds[0]


@pytest.mark.example
def test_the_ball():
    # Without drag there is nothing to be uncertain of.
    assert_promise(tr.worst_case(ball.model(drag=0.0), tr.Sector(-0.3, 0.3)), 0.0)
    bound = tr.worst_case(ball.model(), tr.Sector(-0.3, 0.3), metric=tr.Terminal()).bound
    assert 0.5 * bound < tr.simulate(ball.model(), 0.3).terminal <= bound


@pytest.mark.example
def test_mujoco_gives_the_same_bound():
    from trajrob_jax.examples import mjx_arm

    assert_promise(tr.worst_case(mjx_arm.model(), TWO_IQCS), reference.DIAGONAL)
    assert tr.worst_case(mjx_arm.stepped(), TWO_IQCS).bound == approx(reference.DIAGONAL, rel=2e-2)
