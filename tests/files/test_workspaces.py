"""Workspaces as people really save them: the model among other things, and under other names."""

from functools import partial

import numpy as np
import pytest

import trajrob_jax as tr

from ..support import ROOT, assert_promise
from .writers import Object, StructArray, save_hdf5, save_mat, save_mat73, save_nested_npz, save_npz

_RNG = np.random.default_rng(0)
_SHAPES = {"A": (2, 2), "Bw": (2, 1), "Cv": (1, 2), "Ce": (2, 2), "vbar": (1,), "Dvw": (1, 1)}
TS = np.linspace(0, 2, 40)
MATRICES = {name: _RNG.normal(size=(40, *shape)) for name, shape in _SHAPES.items()}
CLEAN = {"ts": TS, **MATRICES}
MATLAB = {"v5": save_mat, "v7": partial(save_mat, do_compression=True), "v7.3": save_mat73}
EVERY = {**MATLAB, "hdf5": save_hdf5, "npz": save_nested_npz}
pytestmark = pytest.mark.filterwarnings("error")


def without(*names):
    return {name: value for name, value in CLEAN.items() if name not in names}


def assert_clean(path, expected=MATRICES):
    found = tr.io.load(path).matrices(TS)
    for name, value in expected.items():
        np.testing.assert_allclose(
            found[name], np.broadcast_to(value, found[name].shape), atol=1e-12
        )


NAMED = {
    "underscores": {**without("Dvw", "vbar"), "D_vw": CLEAN["Dvw"], "v_bar": CLEAN["vbar"]},
    "feedthrough beside the struct": {"plant": without("Dvw"), "Dvw": CLEAN["Dvw"]},
    "half beside a nested struct": {
        "run": {"lin": without("ts", "Ce"), "Ce": CLEAN["Ce"]},
        "t": TS,
    },
    "a struct beside a scalar a": {"plant": CLEAN, "a": 3.0},
    "a struct beside scalars of every name": {"plant": CLEAN, "a": 3.0, "bw": 20.0, "t": 1.0},
    "t beside Ts": {**without("ts"), "t": TS, "Ts": 0.05},
    "t beside T": {**without("ts"), "t": TS, "T": 2.0},
    "tout": {**without("ts"), "tout": TS},
    "time beside other times": {
        **without("ts"),
        "Time": TS,
        "ts": 0.1,
        "tspan": TS[[0, -1]],
        "t": TS[:7],
    },
}


@pytest.mark.parametrize("saver", EVERY)
@pytest.mark.parametrize("workspace", NAMED)
def test_names_and_places(tmp_path, workspace, saver):
    EVERY[saver](tmp_path / "f", NAMED[workspace])
    assert_clean(tmp_path / "f")


CELLS = {name: list(value) for name, value in MATRICES.items()}
SEQUENCES = {
    "A as cells": {**CLEAN, "A": CELLS["A"]},
    "cells in a struct": {"plant": {**CELLS, "ts": TS}},
    "a struct array": {"samples": StructArray(CELLS, t=list(TS))},
    "a struct array beside its times": {"samples": StructArray(CELLS), "tout": TS},
    "objects": {"sys": Object("ss"), **CLEAN, "note": Object("string"), "log": Object("table")},
    "objects with the names of times": {**without("ts"), "t": TS, "ts": Object("timeseries")},
}


@pytest.mark.parametrize("saver", MATLAB)
@pytest.mark.parametrize("workspace", SEQUENCES)
@pytest.mark.quick
def test_cells_struct_arrays_and_objects(tmp_path, workspace, saver):
    MATLAB[saver](tmp_path / "f", SEQUENCES[workspace])
    assert_clean(tmp_path / "f")


def test_a_record_for_each_time(tmp_path):
    records = np.zeros(40, [(name, float, value.shape[1:]) for name, value in CLEAN.items()])
    for name, value in CLEAN.items():
        records[name] = value
    for saver in (save_npz, save_hdf5):
        saver(tmp_path / "f", {"samples": records, "gain": 1.0, "note": b"text"})
        assert_clean(tmp_path / "f")


@pytest.mark.quick
def test_a_workspace_with_an_object_gives_its_bound():
    plant = tr.io.load(ROOT / "tests" / "data" / "with_object.mat")
    assert_promise(tr.worst_case(plant, tr.NormBounded(0.1), metric=tr.Terminal()), 0.099080)


@pytest.mark.parametrize("saver", EVERY)
def test_only_matlabs_hdf5_is_transposed(tmp_path, saver):
    constant = {
        **{name: value[0] for name, value in MATRICES.items()},
        "A": np.array([[0, 1], [-3, -0.5]]),
    }
    EVERY[saver](tmp_path / "f", {"ts": TS, **constant})
    assert_clean(tmp_path / "f", constant)


@pytest.mark.parametrize("saver", MATLAB)
def test_a_model_that_is_an_object_gets_the_line_that_exports_it(tmp_path, saver):
    for contents in ({"G": Object("ss"), "t": TS}, {**CLEAN, "A": Object("tvmat")}):
        MATLAB[saver](tmp_path / "f", contents)
        with pytest.raises(ValueError, match=r"MATLAB (ss|tvmat) object.*ssdata\([GA]\)"):
            tr.io.load(tmp_path / "f")


@pytest.mark.parametrize("saver", EVERY)
def test_nothing_that_looks_like_the_model_is_ignored_in_silence(tmp_path, saver):
    rest, path = without("Dvw"), tmp_path / "f"
    refused = {
        "`Dwv` looks like `Dvw`": {**rest, "Dwv": CLEAN["Dvw"]},
        "`extra.Dvw` looks like `Dvw`": {"plant": rest, "extra": {"Dvw": CLEAN["Dvw"]}},
        "each hold a system": {"old": CLEAN, "new": CLEAN},
        "could each be `ts`": {**without("ts"), "t": TS, "tout": 2 * TS},
        "`Ts` is one number": {**without("ts"), "Ts": 0.05},
    }
    for message, contents in refused.items():
        EVERY[saver](path, contents)
        with pytest.raises(ValueError, match=message):
            tr.io.load(path)
    warned = {
        "`Dvw_t` looks like": {**rest, "Dvw_t": CLEAN["Dvw"]},
        "`D11` looks like": {**rest, "D11": CLEAN["Dvw"]},
        "`Dvw` is ignored": {"plant": CLEAN, "Dvw": 0.5},
    }
    for message, contents in warned.items():
        EVERY[saver](path, contents)
        with pytest.warns(UserWarning, match=message):
            tr.io.load(path)


def test_a_large_variable_is_not_unpacked(tmp_path):
    huge = np.zeros((2**13, 2**12 + 1), np.uint8)
    save_mat(tmp_path / "f", {**CLEAN, "log": huge}, do_compression=True)
    assert_clean(tmp_path / "f")
    save_mat(tmp_path / "f", {**CLEAN, "A": huge}, do_compression=True)
    with pytest.raises(ValueError, match="`A` is too large"):
        tr.io.load(tmp_path / "f")
