import _thread
import json
import re
import signal
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._compiler import members

from ..support import ROOT, feedback_bound, scalar
from . import worker


def test_sweep_gives_each_member_its_own_result(compilations):
    exact = [
        0.0,
        *map(feedback_bound, (0.1, 0.3)),
        np.inf,
        *map(feedback_bound, (0.5, 0.7)),
        np.inf,
    ]
    np.testing.assert_allclose(worker.sweep().bound, exact, rtol=1e-3)
    compilations.clear()
    plant = scalar(Cv=1.0, Bw=0.5)
    longer = tr.sweep(
        lambda beta: tr.worst_case(plant, tr.NormBounded(beta)), np.linspace(0.1, 0.5, 300)
    )
    assert np.all(np.diff(longer.bound) > 0) and "jit(one_by_one)" not in compilations


@pytest.mark.parametrize("roles", [["devices"], ["0", "1"]], ids=["two_devices", "two_processes"])
def test_the_same_on_more_hardware(roles, tmp_path):
    expected = worker.sweep().bound
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    command, path = [sys.executable, "-m", "tests.sweep.worker"], tmp_path / "checkpoint"
    workers = [
        subprocess.Popen([*command, role, port, path], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for role in roles
    ]
    try:
        for process in workers:
            printed = json.loads(process.communicate(timeout=500)[0].splitlines()[-1])
            assert printed["devices"] == 2
            np.testing.assert_allclose(printed["bounds"], expected, rtol=1e-12)
    finally:
        for process in workers:
            process.kill()
    # Whatever number of processes wrote the checkpoint, this one finds all of it there.
    stored = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert len(stored) == len(roles)
    assert worker.sweep(path).bound.tolist() == printed["bounds"]
    assert stored == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_pytrees_keys_and_chunks_match_vmap():
    def fn(member):
        return {
            "sum": member["a"].sum() + jax.random.normal(member["key"]),
            "same": (member["n"], 1.5),
        }

    values = {
        "a": np.arange(30.0).reshape(10, 3),
        "n": jnp.arange(10),
        "key": jax.random.split(jax.random.key(0), 10),
    }
    for found in (tr.sweep(fn, values, chunk_size=3), jax.jit(lambda v: tr.sweep(fn, v))(values)):
        jax.tree.map(np.testing.assert_allclose, found, jax.vmap(fn)(values))


def test_a_changed_closure_is_seen():
    factor = [2.0]

    def fn(x):
        return factor[0] * x

    assert tr.sweep(fn, np.ones(2))[0] == 2
    factor[0] = 3.0
    assert tr.sweep(fn, np.ones(2))[0] == 3


def test_finished_members_survive_an_interrupt():
    def slow_double(x):
        if x == 20:
            _thread.interrupt_main()
        time.sleep(0.01)
        return 2 * x

    # A job that was started in the background inherits a handler that ignores Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(tr.SweepInterrupted) as caught:
        tr.sweep(lambda x: jax.pure_callback(slow_double, x, x), np.arange(2000.0), chunk_size=2)
    assert 10 <= len(caught.value.indices) < 2000
    np.testing.assert_array_equal(caught.value.results, 2 * caught.value.indices)


def test_progress_bar(capsys):
    tr.sweep(jnp.sin, np.arange(3.0), progress=True)
    assert "sweep" in capsys.readouterr().err


def analyse(beta, gain):
    model = tr.Model(lambda t, x, w, d, args: (args * w, 1 + x, x), [0.0], 2.0, n_w=1, args=gain)
    return tr.worst_case(model, tr.NormBounded(beta)).bound


def test_a_batch_exports_for_cuda_without_a_host_callback():
    exported = jax.export.export(jax.jit(jax.vmap(analyse)), platforms=["cuda"])(
        jnp.ones(37), jnp.ones(37)
    )
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert all(target.startswith("cu") for target in targets), targets
    assert "xla_cpu" not in text
    assert "tensor<37x2x2xf64>" in text  # The Riccati matrix is batched, not looped over.


def test_the_accelerator_batching_gives_the_same_bounds(monkeypatch):
    monkeypatch.setattr(members, "_in_turn", members._at_once)
    monkeypatch.setattr(members.Unit, "on_cpu", members.Unit.portable)
    plant = scalar(Cv=1.0)
    bounds = jax.jit(jax.vmap(lambda beta: tr.worst_case(plant, tr.NormBounded(beta)).bound))(
        jnp.array([0.3, 1.0, 0.0])
    )
    np.testing.assert_allclose(bounds, [feedback_bound(0.3), np.inf, 0.0], rtol=1e-3)
