"""The two-link arm, against the paper and against values computed outside this project."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._cli.main import main
from trajrob_jax.examples import arm

from .. import reference
from ..support import TWO_IQCS, approx, assert_promise, central_differences


def test_trajectory_feedforward_and_gain(arm_model, arm_ltv):
    for t, (state, torque, gain_row) in reference.NOMINAL.items():
        x, v, _ = arm_ltv.nominal(t)
        np.testing.assert_allclose(x, state, atol=1e-7)
        np.testing.assert_allclose(v, torque, atol=1e-6)
        np.testing.assert_allclose(arm_model.args[1](t)[0], gain_row, atol=1e-5)


def reproduced(capsys, *options):
    assert main(["paper", "--json", *options]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["betas"] == reference.BETAS
    for name, exact in {**reference.SWEEPS, "diagonal": reference.DIAGONAL}.items():
        ratio = np.divide(printed[name]["bound"], exact)
        assert np.all((ratio >= 1 - 1e-5) & (ratio <= 1 + 1e-3))
        assert set(np.ravel(printed[name]["result"])) == {"successful"}
    return printed


@pytest.mark.example
@pytest.mark.optimised
def test_the_command_reproduces_the_paper(tmp_path, capsys):
    printed = reproduced(capsys, "--plot", str(tmp_path), "--save", str(tmp_path))
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("arm_path.png", "bounds.png"))
    certified = tr.io.load(tmp_path / "certificate.npz").bound
    assert 0.134654 <= certified == printed["certificate"]["bound"] <= 0.143
    assert main(["paper"]) == 0
    assert any(
        line.split()[:1] == ["bound"] and line.endswith("0.139")
        for line in capsys.readouterr().out.splitlines()
    )


@pytest.mark.example
def test_so_does_the_ellipsoid_inside_a_real_vmap(capsys, compilations):
    reproduced(capsys, "--batched")
    assert "jit(side_by_side)" in compilations and "jit(one_by_one)" not in compilations


@pytest.mark.long
def test_the_certificate_for_the_nonlinear_arm(arm_model):
    # The least are what a Δ with memory reaches; at 80%, the one at 75%.
    for share, least, most in (
        (0.5, 0.023849, 0.0242),
        (0.8, 0.050461, 0.061),
        (1, 0.134654, 0.143),
    ):
        found = tr.certify(arm_model, [tr.NormBounded(0.05 * share), tr.NormBounded(0.8 * share)])
        assert found.result == tr.RESULTS.successful and least <= found.bound <= most
    assert 0.29377 <= tr.certify(arm_model, tr.NormBounded(0.4, size=2)).bound <= 0.33


def test_algorithm_1_from_the_papers_sphere(arm_ltv):
    solution = tr.worst_case(arm_ltv, TWO_IQCS, method=tr.Ellipsoid(radius=20), rtol=5e-3)
    assert_promise(solution, reference.DIAGONAL, 5e-3)
    assert 40 <= solution.stats["num_steps"] <= 70  # The paper has 51.
    too_small = tr.worst_case(arm_ltv, TWO_IQCS, method=tr.Ellipsoid(radius=1e-3), rtol=5e-3)
    assert_promise(too_small, reference.DIAGONAL, 5e-3)


def test_evaluate(arm_ltv):
    for point, bound in {
        (0.0142, 0.0447): 0.1388359,
        (0.0195, 0.0448): 0.1393790,
        (0.05, 0.1): 0.1751986,
    }.items():
        found = tr.evaluate(arm_ltv, TWO_IQCS, point)
        assert np.sqrt(found.cost) == approx(bound, rel=2e-6)
    np.testing.assert_allclose(found.subgradient, [0.058793, 0.218286], rtol=1e-4)
    slopes = central_differences(
        lambda p: tr.evaluate(arm_ltv, TWO_IQCS, p).cost, np.array(point), 1e-4
    )
    np.testing.assert_allclose(found.subgradient, slopes, rtol=1e-5)
    for point in ([0.005, 0.05], [0.05, 0.02]):
        found = tr.evaluate(arm_ltv, TWO_IQCS, point)
        assert found.cost == np.inf and not found.feasible
        assert found.subgradient @ (np.array([0.0143, 0.0454]) - point) < 0


@pytest.mark.long
def test_gains_from_a_torque_disturbance_to_the_final_angles(arm_ltv):
    ts = np.union1d(np.linspace(0, 5, 501), 5 - np.geomspace(1e-4, 0.1, 60))
    m = arm_ltv.matrices(ts)
    plant = tr.LTV.from_samples(
        ts,
        A=m["A"],
        Bd=m["Bd"],
        Ce=np.eye(2, 4),
        Bw=m["Bw"][..., 1:],
        Cv=m["Cv"][:, 1:],
        Dvd=[[0, 1]],
        vbar=[0],
    )
    # LTVTools publishes 0.05509, and has 0.058756 in a saved sweep.
    for beta, exact in ((0.0, 0.055090), (0.8, 0.058819)):
        solution = tr.induced_gain(plant, tr.LTIDynamics(beta, poles=(10,)), metric=tr.Terminal())
        assert_promise(solution, exact, accuracy=2e-4)


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_does_not_import_jax(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "trajrob_jax", flag],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "trajrob" in done.stdout
    assert "jax" not in [line.split("|")[-1].strip() for line in done.stderr.splitlines()]


def test_tip_follows_the_published_curve():
    x, y = jax.jit(jax.vmap(lambda t: arm.tip(arm.Path()(t))))(jnp.linspace(0, 5, 11)).T
    np.testing.assert_allclose(y, 0.25 * np.sin(5 * x) + 0.1, atol=1e-12)
    np.testing.assert_allclose(x[np.array([0, -1])], [-0.5, 0.5], atol=1e-12)
