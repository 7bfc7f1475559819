"""Logs and workspaces as solvers and other tools leave them, and the machinery around files."""

import gc
import os
import subprocess
import sys
import threading
from functools import partial

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._cli import analyze, main
from trajrob_jax._compiler import store, structures, unit

from ..support import approx, assert_promise, scalar, terminal
from .test_workspaces import CLEAN, MATLAB, MATRICES, TS, assert_clean, without
from .writers import save_hdf5, save_npz

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("gap", [1e-6, 3e-14, 2e-5])
def test_a_step_between_two_close_times(gap):
    ts = np.sort(np.append(np.linspace(0, 2, 21), 1 + gap))
    values = np.where(ts > 1, 3.0, 1.0) * np.cos(ts)
    queries = np.array([0.5, 0.97, 1.03, 1.7])
    exact = np.where(queries > 1, 3, 1) * np.cos(queries)
    np.testing.assert_allclose(tr.interpolate(ts, values)(queries), exact, atol=1e-4)
    plant = tr.LTV.from_samples(
        ts, A=[[0]], Bw=[[1]], Cv=[[0]], Ce=[[1]], vbar=values[:, None], Bd=[[0]]
    )
    energy = 5 + (9 * np.sin(4) - 8 * np.sin(2)) / 4
    assert_promise(terminal(plant), 0.1 * np.sqrt(2 * energy), accuracy=1e-4)


def test_any_other_wild_spline_is_warned_of():
    ts = np.sort(np.append(np.linspace(0, 2, 21), 1 + 1e-5 * np.arange(1, 4)))
    with pytest.warns(UserWarning, match="swings far beyond the samples"):
        tr.interpolate(ts, np.clip((ts - 1) / 3e-5, 0, 1))
    assert tr.interpolate(ts, np.sin(ts))(1.05) == approx(np.sin(1.05), rel=1e-5)


@pytest.mark.parametrize("saver", MATLAB)
def test_simulinks_structure_with_time(tmp_path, saver):
    logs = {
        name: {
            "time": TS,
            "signals": {
                "values": value if name == "vbar" else np.moveaxis(value, 0, -1),
                "dimensions": 2.0,
            },
        }
        for name, value in MATRICES.items()
    }
    for contents in (logs, {"out": logs | {"tout": TS}}):
        MATLAB[saver](tmp_path / "f", contents)
        assert_clean(tmp_path / "f")


@pytest.mark.parametrize("name", ["Ts", "dt"])
def test_a_discrete_model_is_not_read_as_continuous_in_silence(tmp_path, name):
    save_npz(tmp_path / "f", {**without("ts"), "t": TS, "A": [[1, 0.05], [-0.1, 0.95]], name: 0.05})
    with pytest.warns(UserWarning, match="discrete time"):
        tr.io.load(tmp_path / "f")


SPRING = {"A": [[0, 25], [-1, -2]], "Bw": [[0], [1]], "Cv": [[1, 0]], "Ce": [[1, 0]], "vbar": [1]}


def reversed_hdf5(path, arrays):
    save_hdf5(path, {name: np.asarray(value).T for name, value in arrays.items()})


def test_hdf5_with_its_axes_reversed(tmp_path):
    reversed_hdf5(tmp_path / "f", {"ts": TS, **SPRING})
    assert_clean(tmp_path / "f", {name: np.array(value) for name, value in SPRING.items()})
    reversed_hdf5(tmp_path / "f", {name: np.moveaxis(x, 0, -1) for name, x in CLEAN.items()})
    assert_clean(tmp_path / "f")
    reversed_hdf5(tmp_path / "f", {"ts": TS, **SPRING, "Bw": [0, 1], "Cv": [1, 0], "Ce": [1, 0]})
    with pytest.warns(UserWarning, match="reversed_axes"):
        tr.io.load(tmp_path / "f")
    assert tr.io.load(tmp_path / "f", reversed_axes=True).matrices(0.0)["A"][0, 1] == 25
    assert tr.io.load(tmp_path / "f", reversed_axes=False).matrices(0.0)["A"][0, 1] == -1


@pytest.mark.parametrize("limit", [2.0, 2.03])
def test_octaves_range(tmp_path, limit):
    record = np.array(
        (0.0, limit, 2 / 39), [(name, float) for name in ("base", "limit", "increment")]
    )
    with h5py.File(tmp_path / "f", "w") as file:
        for name, value in ({name: x.T for name, x in MATRICES.items()} | {"ts": record}).items():
            file[f"{name}/value"] = value
            file[name].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert_clean(tmp_path / "f")


@pytest.mark.parametrize("size", [8192, 2**20])
def test_hdf5_behind_a_user_block(tmp_path, size):
    with h5py.File(tmp_path / "f", "w", userblock_size=size) as file:
        file.update(CLEAN)
    assert_clean(tmp_path / "f")


def test_hdf5_that_another_program_has_open(tmp_path):
    save_hdf5(tmp_path / "f", CLEAN)
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "f"], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            tr.io.load(tmp_path / "f")
        holder.communicate(b"\n")


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    real, link = tmp_path / "real.npz", tmp_path / "link.npz"
    real.touch(0o600)
    link.symlink_to(real)
    tr.io.save(link, scalar())
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600 and tr.io.load(real).t1 == 2
    with pytest.raises(ValueError, match="MATLAB could not open"):
        tr.io.save(tmp_path / "x.mat", scalar())


def test_a_checkpoint_sees_data_of_any_form_and_a_partial_callback(tmp_path):
    def scaled(table):
        return lambda x: x * jnp.asarray(table).sum()

    def calling(fn):
        return lambda x: jax.pure_callback(fn, x, x, vmap_method="sequential")

    tables = np.ones((2, 96), np.uint8), np.full((2, 96), 2, np.uint8)
    partials = (
        partial(lambda a, x: np.asarray(a * x), 2.0),
        partial(lambda a, x: np.asarray(a + x), 2.0),
    )
    for i, (first, second) in enumerate([map(scaled, tables), map(calling, partials)]):
        tr.sweep(first, np.arange(3.0), checkpoint=tmp_path / str(i))
        with pytest.raises(ValueError, match="another function"):
            tr.sweep(second, np.arange(3.0), checkpoint=tmp_path / str(i))
    with pytest.raises(FileNotFoundError, match=r"folder .*missing does not exist"):
        tr.sweep(jnp.sin, np.arange(3.0), checkpoint=tmp_path / "missing" / "f")


def test_the_store_is_private_and_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 10)
    folder = tmp_path / "store"
    for name in "abc":
        store.write(folder / name, jnp.sin, [jax.ShapeDtypeStruct((), float)], None)
    assert os.listdir(folder) == ["c"] and folder.stat().st_mode & 0o777 == 0o700


def test_the_store_names_only_our_own_classes():
    ltv = tr.LTV.from_samples([0, 1], A=[[0]], Bw=[[1]], Cv=[[1]], Ce=[[1]], vbar=[1])
    structure = jax.tree.structure({"a": [ltv, None], "b": (tr.RESULTS.successful, 1.0)})
    assert structures.loads(structures.dumps(structure)) == structure
    assert structures.dumps(jax.tree.structure(jax.tree_util.Partial(jnp.sin))) is None
    for name in ("pathlib:Path", "trajrob_jax._compiler.store:Path", "trajrob_jax.__main__:x"):
        with pytest.raises(TypeError, match="not a class of trajrob_jax"):
            structures.loads(f'["{name}", "x"]'.encode())


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 TB")])
def test_running_out_of_memory_is_not_taken_for_no_bound(error, monkeypatch, capsys):
    def run(options):
        raise error

    monkeypatch.setattr(analyze, "run", run)
    assert main.main(["analyze", "f.npz"]) == 3 and "out of memory" in capsys.readouterr().err


def test_the_collector_is_on_again_after_threads_that_overlap():
    first, second = unit.without_collection(), unit.without_collection()
    for step in (first.__enter__, second.__enter__, partial(first.__exit__, None, None, None)):
        thread = threading.Thread(target=step)
        thread.start()
        thread.join()
    assert not gc.isenabled()
    second.__exit__(None, None, None)
    assert gc.isenabled()


def test_sizes_that_are_refused_at_once():
    wide = tr.Model(lambda t, x, w, d, args: (w - x, x[0], x[0]), np.zeros(47), 1.0, n_w=1)
    weight = -np.eye(3000), np.ones((3000, 1)), np.ones((1, 3000)), np.zeros((1, 1))
    for call in (
        lambda: tr.Slope(0, 0.1, 128, poles=np.arange(1, 300)),
        lambda: tr.lqr(scalar(Bd=1.0), 1.0, 1.0, max_intervals=10**9),
        lambda: tr.sweep(jnp.sin, np.arange(3.0), chunk_size=10**10),
        lambda: tr.NormBounded(0.1, weight=weight),
        lambda: tr.certify(wide, tr.Delay(0.1)),
    ):
        with pytest.raises(ValueError, match="Too many"):
            call()
