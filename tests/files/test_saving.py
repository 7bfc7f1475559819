"""`io.save` and `io.load`, and the checkpoints of sweeps."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr

from ..certificate import test_certify
from ..model import test_events
from ..support import (
    ROOT,
    approx,
    assert_promise,
    feedback_bound,
    ltv_of,
    random_blocks,
    random_plant,
    scalar,
)

DATA = ROOT / "tests" / "data"
BLOCK = tr.NormBounded(0.1)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected) and str(found) == str(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert a.dtype == b.dtype and a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=1e-12)


def round_trip(path, thing):
    tr.io.save(path, thing)
    assert_same(found := tr.io.load(path), thing)
    return found


@pytest.mark.parametrize("seed", range(4))
def test_random_plants_and_their_solutions(tmp_path, seed):
    plant = round_trip(tmp_path / "plant", ltv_of(random_plant(seed)))
    solution = round_trip(tmp_path / "solution.npz", tr.worst_case(plant, random_blocks()))
    assert tr.verify(plant, random_blocks(), solution).holds


THINGS = {
    "jumps": lambda: tr.linearize(test_events.ball()),
    "a fault": lambda: test_events.terminal(test_events.ball(t1=10.0)),
    "discrete": lambda: tr.linearize(test_events.stepping()),
    "plants": lambda: jax.tree.map(lambda *x: jnp.stack(x), scalar(), scalar(A=1.0)),
    "everything": lambda: tr.worst_case(scalar(), BLOCK, signals=101, sensitivity=True),
    "history": lambda: tr.worst_case(
        scalar(), BLOCK, method=tr.CuttingPlane(max_steps=4), history=True
    ),
    "tube": lambda: tr.tube(scalar(), BLOCK, [1.0, 2.0]),
    "solutions": lambda: jax.vmap(lambda r: tr.worst_case(scalar(), [], initial=tr.Box(r)))(
        jnp.array([1.0, -1.0])
    ),
    "certificate": lambda: tr.certify(test_certify.scalar(1, 0, 1), initial=2.0),
    "certificates": lambda: jax.vmap(lambda r: tr.certify(test_certify.scalar(1, 0, 1), initial=r))(
        jnp.array([0.5, 2.0])
    ),
}


@pytest.mark.parametrize("name", THINGS)
def test_every_kind_comes_back_whole(tmp_path, name):
    round_trip(tmp_path / "f", THINGS[name]())


def test_a_new_process_gets_the_same_bound(tmp_path):
    tr.io.save(tmp_path / "f", plant := scalar(Cv=1.0))
    code = (
        "import sys, trajrob_jax as tr; "
        "print(float(tr.worst_case(tr.io.load(sys.argv[1]), tr.NormBounded(0.3)).bound))"
    )
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "f"], cwd=ROOT, env=environment
    )
    assert float(printed) == approx(tr.worst_case(plant, tr.NormBounded(0.3)).bound, rel=1e-10)


@pytest.mark.quick
def test_files_of_format_1_still_open():
    """Of ẋ = w, v = 1 + x with β = 0.3, and of ẋ = x² from 0.5. They must never be rewritten."""
    plant, solution, certificate = (
        tr.io.load(DATA / f"format_1_{x}.npz") for x in ("ltv", "solution", "certificate")
    )
    assert_promise(tr.worst_case(plant, tr.NormBounded(0.3)), feedback_bound(0.3))
    assert_promise(solution, feedback_bound(0.3))
    assert tr.verify(plant, tr.NormBounded(0.3), solution).holds
    assert 1 <= certificate.bound < 1.01 and certificate.tube([0.5])[0, 0] == approx(
        2 / 3, rel=1e-2
    )
    assert np.array_equal(certificate.range([0.5]), [[[-np.inf]], [[np.inf]]])


def growth_certificate(radius):
    """x⁺ = x + x² from that radius, for three steps."""
    model = tr.DiscreteModel(lambda k, x, w, d, args: (x + x**2, 0.0, x), [0.0], 3, n_w=0)
    return tr.certify(model, metric=tr.Terminal(), initial=radius)


@pytest.mark.long
def test_certificates_in_a_checkpoint_of_format_2_are_resumed(tmp_path):
    path, radii = tmp_path / "f", np.array([0.1, 0.2])
    path.write_bytes((DATA / "format_2_certificates.sweep").read_bytes())
    with pytest.warns(UserWarning, match="another release"):
        found = tr.sweep(growth_certificate, radii, checkpoint=path)
    np.testing.assert_allclose(found.bound, [0.137008, 0.386166], rtol=1e-3)
    assert np.isinf(found.range([3])[1]).all()


def test_a_file_that_is_cut_short_or_altered_gives_the_right_data_or_an_error(tmp_path):
    whole, expected = (
        (DATA / "format_1_solution.npz").read_bytes(),
        tr.io.load(DATA / "format_1_solution.npz"),
    )
    rng, path, refusals = np.random.default_rng(0), tmp_path / "f", 0
    for place in rng.integers(len(whole), size=300):
        altered = whole[:place] + bytes([whole[place] ^ 1 << rng.integers(8)]) + whole[place + 1 :]
        for contents in (whole[:place], altered):
            path.write_bytes(contents)
            try:
                found = tr.io.load(path)
            except ValueError as error:
                assert str(path) in str(error)
                refusals += 1
            else:
                assert_same(found, expected)
    assert refusals > 400


def test_an_edited_file_and_a_newer_format_are_refused(tmp_path):
    arrays = dict(np.load(DATA / "format_1_solution.npz"))
    for message, change in (
        ("checksum", {"bound": 0.1}),
        ("format 3, which is newer", {"trajrob_format": 3}),
    ):
        np.savez(tmp_path / "f.npz", **{**arrays, **change})
        with pytest.raises(ValueError, match=message):
            tr.io.load(tmp_path / "f.npz")


def test_a_write_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    (tmp_path / "f").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        tr.io.save(tmp_path / "f", scalar())
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


BETAS = np.linspace(0.05, 0.7, 40)
computed = []


def pause(beta):
    computed.append(float(beta))
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return beta


def slow_sweep(path, betas=BETAS, gain=1.0):
    plant = scalar(Cv=1.0, Bw=gain)
    computed.clear()
    return tr.sweep(
        lambda beta: tr.worst_case(plant, tr.NormBounded(jax.pure_callback(pause, beta, beta))),
        betas,
        checkpoint=path,
    )


@pytest.mark.long
def test_a_sweep_that_is_killed_resumes(tmp_path):
    path, code = (
        tmp_path / "sweep",
        "import sys, tests.files.test_saving as t; t.slow_sweep(sys.argv[1])",
    )
    environment = {
        **os.environ,
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "PAUSE": "0.5",
    }
    with subprocess.Popen([sys.executable, "-c", code, path], cwd=ROOT, env=environment) as worker:
        while worker.poll() is None and not (path.exists() and path.stat().st_size > 3000):
            time.sleep(0.05)
        worker.kill()
    with path.open("ab") as file:
        file.write(b"half of a record")
    resumed = slow_sweep(path)
    assert (
        0 < len(computed) <= 36 and BETAS[0] not in computed and len(set(computed)) == len(computed)
    )
    assert_promise(resumed, [*map(feedback_bound, BETAS)])

    stored = path.read_bytes()
    jax.tree.map(np.testing.assert_array_equal, slow_sweep(path), resumed)
    assert computed == []
    for message, changes in (
        ("other values", {"betas": BETAS[::-1]}),
        ("another function", {"gain": 1.1}),
    ):
        with pytest.raises(ValueError, match=message):
            slow_sweep(path, **changes)
    assert path.read_bytes() == stored

    path.write_bytes(stored[:-20] + bytes([stored[-20] ^ 1]) + stored[-19:])
    assert_promise(slow_sweep(path), [*map(feedback_bound, BETAS)])
    assert len(computed) == 1


def test_a_checkpoint_knows_its_function_by_what_that_computes(tmp_path):
    path, values = tmp_path / "sweep", np.arange(5.0)
    tr.sweep(lambda x: 2 * jnp.sin(x), values, checkpoint=path)
    np.testing.assert_allclose(
        tr.sweep(lambda y: 2 * jnp.sin(y), values, checkpoint=path), 2 * np.sin(values)
    )
    for other in (lambda x: 3 * jnp.sin(x), lambda x: 2 * jnp.cos(x)):
        with pytest.raises(ValueError, match="another function"):
            tr.sweep(other, values, checkpoint=path)
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not the checkpoint"):
        tr.sweep(jnp.sin, values, checkpoint=path)
    assert path.read_text() == "my thesis"


def released_sweep(folder, name, changed=0.0):
    """The checkpoints in `tests/data` are of these sweeps. Returns their values and results."""
    path = Path(shutil.copy(ROOT / "tests" / "data" / f"format_1_{name}.sweep", folder))
    plant = scalar(Cv=1.0 + changed)

    def solve(beta):
        return tr.worst_case(plant, tr.NormBounded(beta))

    fn, values = {
        "solutions": (solve, np.linspace(0.1, 0.9, 24)),
        "bounds": (lambda beta: solve(beta).bound, np.linspace(0.1, 0.9, 24)),
        "systems": (lambda a: scalar(A=a + changed), np.array([-1.0, 0.5])),
    }[name]
    stored = path.read_bytes()
    try:
        return values, tr.sweep(fn, values, checkpoint=path)
    finally:
        assert path.read_bytes() == stored


@pytest.mark.parametrize("name", ["solutions", "bounds", "systems"])
def test_a_checkpoint_of_the_first_release_opens_for_its_own_function_alone(name, tmp_path):
    with pytest.warns(UserWarning, match="written by another release"):
        values, found = released_sweep(tmp_path, name)
    if name == "systems":
        assert jax.vmap(lambda ltv: ltv.matrices(1.0)["A"][0, 0])(found).tolist() == approx(values)
    else:
        exact = [feedback_bound(beta) if beta < np.pi / 4 else np.inf for beta in values]
        np.testing.assert_allclose(getattr(found, "bound", found), exact, rtol=1e-3)
    with pytest.raises(ValueError, match="another function"):
        released_sweep(tmp_path, name, changed=0.02)


def test_interpolated_bounds_are_resumed_by_another_release(tmp_path, monkeypatch):
    """They use all of a wide `rtol`, which a search of the same members does not."""
    plant, betas = scalar(Cv=1.0), np.linspace(0.1, 0.7, 300)

    def resume():
        def member(beta):
            return tr.worst_case(plant, tr.NormBounded(beta), rtol=0.1).bound

        return tr.sweep(member, betas, checkpoint=tmp_path / "sweep")

    stored = resume()
    monkeypatch.setattr("trajrob_jax._sweep.checkpoint.release", lambda: "a later one")
    with pytest.warns(UserWarning, match="another release"):
        np.testing.assert_array_equal(resume(), stored)


def test_a_checkpoint_of_format_1_goes_on_in_the_present_one(tmp_path):
    path = tmp_path / "sweep"
    path.write_bytes((DATA / "format_1_solutions.sweep").read_bytes()[:-1000])
    plant, betas = scalar(Cv=1.0), np.linspace(0.1, 0.9, 24)

    def resume():
        return tr.sweep(
            lambda beta: tr.worst_case(plant, tr.NormBounded(beta)), betas, checkpoint=path
        )

    with pytest.warns(UserWarning, match="written by another release"):
        found = resume()
    stored = path.read_bytes()
    assert b'"format": 3' in stored and found.bound[0] == approx(feedback_bound(0.1), rel=1e-3)
    np.testing.assert_array_equal(resume().bound, found.bound)
    assert path.read_bytes() == stored


@pytest.mark.quick
def test_files_of_format_2_still_open():
    """Of x⁺ = x + w with e = max(x − 0.01, 0); and of ẋ = (1, w) with e = ‖x − (2, 0)‖."""
    solution, plant = (tr.io.load(DATA / f"format_2_{x}.npz") for x in ("solution", "ltv"))
    assert solution.bound == 0 and "strays" in solution.caveats[0]
    named = tr.io.load(
        DATA / "format_2_named.npz"
    )  # Four steps, each of which adds 0.1 + 0.3 + 0.6.
    assert named.shares == approx({"gust": 0.6, "drift": 0.3, "adc": 0.1}) and named.time == 4
    assert (
        named.bound == approx(0.5)
        and abs(named.worst["drift"]) == 0.3
        and "x, at t = 4" in str(named)
    )
    assert "e has a kink" in str(tr.worst_case(plant, tr.NormBounded(0.1), metric=tr.Terminal()))
