"""The store of lowered programs, and what users are told about compiling."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._base import progress
from trajrob_jax._compiler import kernel

from ..support import approx

traces = []


@kernel.kernel
def scaled(signal, factor):
    traces.append(factor)
    return jax.tree.map(lambda x: factor * x, signal)


@pytest.fixture
def folder(tmp_path):
    """An empty cache."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "trajrob_jax"
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture
def as_if_new(monkeypatch):
    """Calls a function as a new process would, and says whether it was traced."""
    real = kernel._unit.__wrapped__

    def call(work):
        traces.clear()
        monkeypatch.setattr(kernel, "_unit", real)
        return work(), bool(traces)

    return call


@pytest.mark.quick
def test_a_damaged_or_foreign_entry_is_rebuilt(folder, as_if_new):
    def check(factor, traced):
        box, was_traced = as_if_new(lambda: scaled(tr.Box([1.0, 2.0]), factor))
        assert box.half_widths.tolist() == [factor, 2 * factor] and was_traced == traced

    check(3, traced=True)
    (foreign,) = folder.iterdir()
    check(2, traced=True)
    check(2, traced=False)
    (entry,) = set(folder.iterdir()) - {foreign}
    whole = entry.read_bytes()
    flipped = whole[:-50] + bytes([whole[-50] ^ 1]) + whole[-49:]
    for contents in (b"", whole[: len(whole) // 2], flipped, foreign.read_bytes()):
        entry.write_bytes(contents)
        check(2, traced=True)
        check(2, traced=False)


def test_a_changed_model_never_gets_a_stale_program(folder, as_if_new):
    def following(fn):
        model = tr.DiscreteModel(lambda k, x, w, d, args: (fn(x), x, x), [0.5], 1, n_w=0)
        return as_if_new(lambda: tr.linearize(model).nominal(1)[0][0])[0]

    for fn in (jnp.sin, jnp.cos, lambda x: 2 * jnp.sin(x), lambda x: 3 * jnp.sin(x), jnp.sin):
        assert following(fn) == approx(fn(0.5))
    assert len(list(folder.iterdir())) == 3


def test_a_changed_library_never_gets_a_stale_program(tmp_path):
    package = Path(tr.__file__).parent
    shutil.copytree(package, tmp_path / "trajrob_jax", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import trajrob_jax as tr; "
        "plant = tr.LTV.from_samples([0, 1], A=[[2]], Bw=[[1]], Cv=[[0]], Ce=[[1]], vbar=[1]); "
        "print(plant.matrices(0.5)['A'][0, 0])"
    )
    environment = {
        **os.environ,
        "JAX_ENABLE_X64": "1",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
    }

    def run():
        return float(
            subprocess.check_output([sys.executable, "-Bc", code], cwd=tmp_path, env=environment)
        )

    assert run() == 2 and list((tmp_path / "cache" / "trajrob_jax").iterdir())
    source = tmp_path / "trajrob_jax" / "_ltv" / "ltv.py"
    source.write_text(source.read_text("utf-8").replace(".set(matrix)", ".set(-matrix)"), "utf-8")
    assert run() == -2


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_person_is_told_of_a_compilation(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_announced", -np.inf)
    progress.announce_compilation()
    assert ("compiling" in stream.getvalue()) == terminal


def test_arrays_that_are_tied_to_a_device_compile_each_kernel_once(compilations):
    def work(x):
        return scaled(scaled(x, np.array(2.0)), np.ones(7))

    tied = jax.device_put(np.arange(7.0), jax.devices()[0])
    assert kernel.compile_in_parallel(work, tied).tolist() == [*range(0, 14, 2)]
    # Two programs, each lowered and compiled.
    assert compilations.count("jit(scaled)") == 4


def test_a_native_loop_over_large_buffers_gives_numpys_result():
    """Each pass reads the row that the one before has written, and then writes over it."""

    @kernel.kernel
    def relay(table, rows):
        def advance(k, buffers):
            sums, copies = buffers
            total = sums[rows[k]] + table[k]
            sums = jax.lax.dynamic_update_index_in_dim(sums, total, rows[k + 1], 0)
            sums = jax.lax.dynamic_update_index_in_dim(sums, -sums[0], rows[k], 0)
            return sums, jax.lax.dynamic_update_index_in_dim(copies, total, k, 0)

        return jax.lax.fori_loop(0, len(rows) - 1, advance, (table, 0 * table))

    rng = np.random.default_rng(0)
    table, rows = rng.normal(size=(600, 64)), rng.integers(0, 600, 500)
    sums, copies = table.copy(), 0 * table
    for k in range(len(rows) - 1):
        sums[rows[k + 1]] = copies[k] = sums[rows[k]] + table[k]
        sums[rows[k]] = -sums[0]
    assert np.array_equal(relay(table, rows), (sums, copies))


def test_work_is_eager_only_outside_a_trace():
    seen = []
    jax.jit(lambda: seen.append(kernel.is_eager(np.ones(2))))()
    jax.vmap(lambda x: seen.extend([kernel.is_eager(x), kernel.is_eager(1.0)]))(np.ones(2))
    assert seen == [False, False, True] and kernel.is_eager(np.ones(2))
