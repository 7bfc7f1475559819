"""Files as people save them, and `trajrob analyze`."""

import json
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import trajrob_jax as tr
from trajrob_jax._cli.main import main

from .. import reference
from ..support import TWO_IQCS, approx, assert_promise, feedback_bound
from .writers import save_mat, save_mat73, save_npz


def time_last(arrays):
    return {
        n: np.moveaxis(a, 0, -1) if a.ndim == 3 or n == "vbar" else a for n, a in arrays.items()
    }


LAYOUTS = {
    "time first": lambda a: a,
    "time last": time_last,
    "ts as a column": lambda a: {**time_last(a), "ts": a["ts"][:, None]},
    "ts as a row": lambda a: {**a, "ts": a["ts"][None]},
    "vbar as matrices": lambda a: {**time_last(a), "vbar": a["vbar"].T[:, None]},
    "mixed axes": lambda a: {**time_last(a), "vbar": a["vbar"]},
    "float32": lambda a: {n: x.astype(np.float32) for n, x in a.items()},
    "upper case": lambda a: {n.upper(): x for n, x in a.items()},
    "extra variables": lambda a: {**a, "K": np.ones((2, 4)), "Dvw": np.zeros((0, 0))},
}
SAVERS = {"npz": save_npz, "mat": save_mat, "mat73": save_mat73}


@pytest.fixture(scope="module")
def arm_arrays(arm_ltv):
    ts = np.union1d(np.linspace(0, 5, 501), 5 - np.geomspace(1.1e-4, 0.11, 60))
    matrices = arm_ltv.matrices(ts)
    return {
        "ts": ts,
        **{n: np.asarray(matrices[n]) for n in ("A", "Bw", "Cv", "vbar")},
        "Ce": np.eye(4),
    }


@pytest.mark.long
@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_arm_in_every_layout(tmp_path, arm_arrays, layout, saver):
    SAVERS[saver](tmp_path / "arm", LAYOUTS[layout](arm_arrays))
    assert_promise(tr.worst_case(tr.io.load(tmp_path / "arm"), TWO_IQCS), reference.DIAGONAL)


@pytest.mark.long
@pytest.mark.parametrize("saver", ["mat", "mat73"])
def test_the_arm_inside_a_struct(tmp_path, arm_arrays, saver):
    SAVERS[saver](
        tmp_path / "arm", {"plant": time_last(arm_arrays), "options": {"tolerance": np.ones(1)}}
    )
    assert_promise(tr.worst_case(tr.io.load(tmp_path / "arm"), TWO_IQCS), reference.DIAGONAL)


def single_channel(count, states=3):
    rng = np.random.default_rng(0)
    shapes = {
        "A": (states, states),
        "Bw": (states, 1),
        "Cv": (1, states),
        "Ce": (1, states),
        "vbar": (1,),
        "Dew": (1, 1),
    }
    return {
        "ts": np.arange(float(count)),
        **{n: rng.normal(size=(count, *s)) for n, s in shapes.items()},
    }


def assert_holds(ltv, arrays):
    found = ltv.matrices(arrays["ts"])
    for name in arrays.keys() - {"ts"}:
        np.testing.assert_allclose(
            found[name], np.broadcast_to(arrays[name], found[name].shape), atol=1e-12
        )


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("arrange", [dict, time_last])
def test_squeezed_axes(tmp_path, saver, arrange):
    arrays = single_channel(40)
    for expected in (arrays, {**arrays, "Bw": arrays["Bw"][0], "Ce": arrays["Ce"][0]}):
        SAVERS[saver](
            tmp_path / "f", {name: np.squeeze(a) for name, a in arrange(expected).items()}
        )
        assert_holds(tr.io.load(tmp_path / "f"), expected)


def test_sparse_matrices_text_and_pickled_extras(tmp_path):
    arrays = {**single_channel(40), "A": -np.eye(3)}
    save_mat(
        tmp_path / "f",
        {**arrays, "A": scipy.sparse.csc_array(arrays["A"]), "note": "text"},
        do_compression=True,
    )
    assert_holds(tr.io.load(tmp_path / "f"), arrays)
    save_npz(tmp_path / "f", {**arrays, "settings": np.array({"a": 1})})
    assert_holds(tr.io.load(tmp_path / "f"), arrays)


def test_an_ambiguous_layout_is_refused_until_it_is_named(tmp_path):
    arrays = {
        **{name: a for name, a in single_channel(3).items() if name != "Dew"},
        "vbar": np.ones(1),
    }
    arrays.update({name: arrays[name][0] for name in ("Bw", "Cv", "Ce")})
    save_npz(tmp_path / "f", time_last(arrays))
    with pytest.raises(ValueError, match=r"ambiguous.*`A`.*time_axis"):
        tr.io.load(tmp_path / "f")
    assert_holds(tr.io.load(tmp_path / "f", time_axis="last"), arrays)


@pytest.mark.parametrize("saver", SAVERS)
def test_faults_are_named(tmp_path, saver):
    path, arrays = tmp_path / "f", single_channel(40)
    faults = {
        r"Missing variables \['Cv'\]": {name: a for name, a in arrays.items() if name != "Cv"},
        "of `Bw` does not fit": {**arrays, "Bw": np.ones((40, 2, 2))},
        "`ts` must be strictly increasing": {**arrays, "ts": arrays["ts"][::-1]},
        "`A` must hold real numbers": {**arrays, "A": 1j * arrays["A"]},
    }
    for message, contents in faults.items():
        SAVERS[saver](path, contents)
        with pytest.raises(ValueError, match=message):
            tr.io.load(path)
    SAVERS[saver](path, arrays)
    whole = path.read_bytes()
    for length in (60, 700, len(whole) - 20):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            tr.io.load(path)


def test_oversized_arrays_are_refused_from_their_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive, archive.open("A.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**3, 10**3)}
        )
    with h5py.File(tmp_path / "b", "w") as file:
        file.create_dataset("A", (10**6, 10**3, 10**3), float, chunks=True)
    for name in "ab":
        with pytest.raises(ValueError, match="`A` is too large"):
            tr.io.load(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    save_npz(tmp_path / "f", {**single_channel(40), "A": np.array([{"a": 1}])})
    with pytest.raises(ValueError, match="pickled objects"):
        tr.io.load(tmp_path / "f")
    (tmp_path / "f").write_bytes(pickle.dumps(single_channel(40), protocol=0))
    with pytest.raises(ValueError, match="neither"):
        tr.io.load(tmp_path / "f")


def test_analyze_and_its_exit_codes(tmp_path, capsys):
    path = str(tmp_path / "plant.npz")
    np.savez(path, ts=[0, 2], A=0, Bw=1, Cv=1, Ce=1, vbar=1, Bd=0)
    assert main(["analyze", path, "--norm-bounded", "0.3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["bound"] == approx(feedback_bound(0.3), rel=1e-3)
    assert main(["analyze", path, "--sector", "-3e-1", "0.3"]) == 0
    assert "0.84" in capsys.readouterr().out
    assert main(["analyze", path, "--norm-bounded", "1", "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert (printed["bound"], printed["result"]) == (None, "infeasible")
    saved = str(tmp_path / "result")
    assert main(["analyze", path, "--norm-bounded", "0.3", "--save", saved]) == 0
    first = capsys.readouterr().out
    assert main(["analyze", saved]) == 0 and capsys.readouterr().out == first
    for bad in (
        [path, "--norm-bounded", "0.3", "2"],
        [path],
        [path, "--zero", "--save", path],
        [path + "x", "--zero"],
    ):
        assert main(["analyze", *bad]) == 2
        assert capsys.readouterr().err.startswith("trajrob: error:")
