"""What `test_hardware.py` runs in processes of their own. Each prints one line of JSON."""

import json
import re
import sys
import threading
import time
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr
from trajrob_jax._sweep import schedule

jax.config.update("jax_enable_x64", True)
BETAS = np.array([0.0, 0.1, 0.3, 1.0, 0.5, 0.7, np.nan])
DEVICES = 4
# Gloo gives up after 30 s.
LATENESS = 33


def sweep(checkpoint=None):
    from ..support import scalar  # This starts JAX's backend, so it comes after the settings.

    plant = scalar(Cv=1.0)
    return tr.sweep(
        lambda beta: tr.worst_case(plant, tr.NormBounded(beta)), BETAS, checkpoint=checkpoint
    )


def join_as_the_manual_says():
    page = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {"jax": jax})


def calls(at_once, **options):
    """The device, the members and the compiled size of each call, in a sweep over 100 values."""
    made, finish, meeting = [], schedule.Job.finish, threading.Barrier(at_once, timeout=100)

    def spy(job, indices, results):
        made.append([results[0].device.id, len(indices), len(results[0])])
        meeting.wait()  # Or one worker could take all of so small a job.
        finish(job, indices, results)

    with mock.patch.object(schedule.Job, "finish", spy):
        found = tr.sweep(jnp.sin, np.arange(100.0), **options)
    np.testing.assert_allclose(found, np.sin(np.arange(100.0)))
    return sorted(made)


def on_several_devices():
    jax.config.update("jax_num_cpu_devices", DEVICES)
    with mock.patch.object(schedule, "count_cores", return_value=1):
        shared = calls(DEVICES, batched=True)
    with jax.default_device(jax.devices()[2]):
        chosen = calls(1, batched=True) + calls(1, batched=False)
    return {"shared": shared, "chosen": chosen}


def as_one_of_two_processes():
    from jaxlib import _jax

    # JAX has no setting for the address that its CPU collectives listen on.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    join_as_the_manual_says()

    def wait(seconds):
        time.sleep(float(seconds))
        return seconds

    waited = tr.sweep(lambda x: jax.pure_callback(wait, x, x), np.array([0.0, LATENESS]))
    return {"waited": waited.tolist(), "gpus": jax.config.values["jax_cuda_visible_devices"]}


if __name__ == "__main__":
    role, checkpoint = sys.argv[1:]
    facts = {"devices": on_several_devices, "process": as_one_of_two_processes}[role]()
    bounds = sweep(checkpoint).bound.tolist()
    print(json.dumps({**facts, "devices": jax.device_count(), "bounds": bounds}))
