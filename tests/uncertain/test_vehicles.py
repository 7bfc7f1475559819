"""The arm, the quadrotor and the launcher, against figures from SciPy and from the paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax.examples import arm, launcher, quadrotor

from ..support import approx, assert_promise

pytestmark = [pytest.mark.example, pytest.mark.optimised]
LOAD = tr.Weighted(terminal=[0, 1])


def test_the_quadrotor():
    model = quadrotor.model()
    solution = tr.worst_case(model)
    assert_promise(solution, 0.228950)
    assert solution.shares == approx({"mass": 2 / 3, "thrust": 1 / 3, "inertia": 0}, abs=1e-3)
    assert [*solution.shares] == ["mass", "thrust", "inertia"] and not solution.caveats
    assert (solution.worst["mass"] - 1) * (solution.worst["thrust"] - 1) == approx(-0.005)
    corner = tr.worst_case(model, relinearize=True)
    assert_promise(corner, 0.241882)
    for name, alone in {"mass": 0.152619, "inertia": 0.000759, "thrust": 0.076315}.items():
        others = {other: tr.Uncertain(1.0, percent=0) for other in solution.shares if other != name}
        assert tr.worst_case(quadrotor.model(**others), probe=False).bound == approx(
            alone, abs=1e-6
        )
    end = tr.linearize(model).nominal(6.0)[2]
    np.testing.assert_allclose(end, [-0.551138, -0.524751, -0.087895], atol=1e-6)


@pytest.mark.parametrize(("gain", "t1", "exact"), [(1.0, 33.5, 125.378), (0.45, 48.0, 473.851)])
def test_the_launcher_in_a_gust(gain, t1, exact):
    model = launcher.model(gain=gain, delay=None, actuator=None, normal_force=1.0, thrust=1.0)
    tube = tr.tube(model, [t1], probe=False)
    assert tube.outputs["load"][0] == approx(exact, rel=1e-4) and np.all(
        tube.result == tr.RESULTS.successful
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("gain", "t1", "reached", "slack"), [(1.0, 33.5, 164.55, 1.3), (0.45, 48.0, 1513.2, np.inf)]
)
def test_the_launcher_with_all_five(gain, t1, reached, slack):
    model = launcher.model(t1, gain=gain)
    solution = tr.worst_case(model, metric=LOAD, relinearize=True, rtol=1e-2)
    assert reached <= solution.bound <= slack * reached
    if gain < 1:  # The loop is unstable there for a while, and constant multipliers give no bound.
        assert np.isfinite(solution.bound) or solution.worst["normal_force"] == approx(1.2)
        with pytest.warns(UserWarning, match="`normal_force`"):
            tr.worst_case(model, metric=LOAD, rtol=1e-2)


@pytest.mark.long
def test_the_arm_with_names_has_the_papers_bound_and_the_same_gradient():
    path, feedback = arm.Path(), arm.gain()

    def torque(t, x, p):
        return path.torque(t) + p["factor"] * feedback(t) @ (path(t) - x)

    def dynamics(t, x, p):
        u = torque(t, x, p)
        return jnp.append(
            x[2:], arm.acceleration(x, u + jnp.array([p["shoulder"](u[0]), p["elbow"](u[1])]))
        )

    def named(numbers):
        args = {
            "shoulder": tr.NormBounded(numbers[0]),
            "elbow": tr.NormBounded(numbers[1]),
            "factor": numbers[2],
        }
        model = tr.UncertainModel(
            dynamics, path(0.0), 5.0, args=args, outputs=lambda t, x, p: path(t) - x
        )
        return tr.worst_case(model).bound

    def plain(numbers):
        model = arm.closed_loop(lambda t: numbers[2] * feedback(t))
        return tr.worst_case(model, [tr.NormBounded(numbers[0]), tr.NormBounded(numbers[1])]).bound

    (bound, gradient), (_, expected) = (
        jax.value_and_grad(f)(np.array([0.05, 0.8, 1.0])) for f in (named, plain)
    )
    assert bound == approx(0.1388, abs=2e-4)
    np.testing.assert_allclose(gradient, expected, 1e-2)
