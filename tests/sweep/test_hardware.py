"""Sweeps over several devices and processes. CPU devices stand in for GPUs."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from ..support import ROOT
from . import worker


def run(role, environments, folder):
    """What each process printed, once its sweep and its checkpoint have been checked."""
    expected, path = worker.sweep().bound, folder / "checkpoint"
    # Compiled as here, so that they find the programs in the cache.
    unoptimised = str(int(jax.config.values["jax_disable_most_optimizations"]))
    common = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": unoptimised}
    command = [sys.executable, "-m", "tests.sweep.worker", role, path]
    processes = [
        subprocess.Popen(command, cwd=ROOT, env=common | own, stdout=subprocess.PIPE, text=True)
        for own in environments
    ]
    try:
        outputs = [process.communicate(timeout=500)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    printed = [json.loads(output.splitlines()[-1]) for output in outputs]
    for one in printed:
        np.testing.assert_allclose(one["bounds"], expected, rtol=1e-12)
    # Whatever number of processes wrote the checkpoint, this one finds all of it there.
    stored = {file: file.read_bytes() for file in folder.iterdir()}
    assert len(stored) == len(processes)
    assert worker.sweep(path).bound.tolist() == printed[0]["bounds"]
    assert stored == {file: file.read_bytes() for file in folder.iterdir()}
    return printed


@pytest.mark.long
def test_devices_share_a_sweep_evenly_unless_one_is_the_default(tmp_path):
    (printed,) = run("devices", [{}], tmp_path)
    assert printed["devices"] == worker.DEVICES
    assert printed["shared"] == [[device, 25, 32] for device in range(worker.DEVICES)]
    assert {device for device, *_ in printed["chosen"]} == {2}


@pytest.mark.long
def test_two_tasks_of_srun_that_finish_far_apart(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    job = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_STEP_NUM_NODES": "2",
        "SLURM_NTASKS": "2",
        "SLURM_LOCALID": "0",
        "SLURM_GPUS_ON_NODE": "4",
        "JAX_COORDINATOR_PORT": port,
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    for printed in run("process", [job | {"SLURM_PROCID": rank} for rank in "01"], tmp_path):
        assert printed["devices"] == 2 and printed["gpus"] == "0,1,2,3"
        assert printed["waited"] == [0, worker.LATENESS]


def test_a_slurm_job_without_srun_runs_alone(monkeypatch):
    for name in ("SLURM_STEP_NODELIST", "HEAD"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    worker.join_as_the_manual_says()
    assert not jax.distributed.is_initialized()
