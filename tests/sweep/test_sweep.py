import _thread
import re
import signal
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._sweep import program

from ..support import assert_promise, feedback_bound, scalar
from . import worker


def test_sweep_gives_each_member_its_own_result(compilations):
    exact = [
        0.0,
        *map(feedback_bound, (0.1, 0.3)),
        np.inf,
        *map(feedback_bound, (0.5, 0.7)),
        np.inf,
    ]
    program.in_turn_program.cache_clear()
    np.testing.assert_allclose(worker.sweep().bound, exact, rtol=1e-3)
    assert "jit(one_by_one)" in compilations
    compilations.clear()
    plant = scalar(Cv=1.0, Bw=0.5)
    longer = tr.sweep(
        lambda beta: tr.worst_case(plant, tr.NormBounded(beta)), np.linspace(0.1, 0.5, 300)
    )
    assert np.all(np.diff(longer.bound) > 0) and "jit(one_by_one)" not in compilations


@pytest.mark.parametrize("batched", [False, True])
def test_a_new_float_in_the_function_compiles_nothing(batched, compilations):
    def sweep(scale):
        def member(x):
            return jax.lax.fori_loop(0, 2, lambda _, y: jax.jit(lambda z: z * scale)(y), x) + scale

        return tr.sweep(member, np.arange(3.0), batched=batched)

    sweep(2.0)
    assert {"jit(one_by_one)", "jit(side_by_side)"} & set(compilations)
    compilations.clear()
    assert sweep(0.5).tolist() == [0.5, 0.75, 1.0] and compilations == []


def test_a_new_float_in_a_block_compiles_nothing(compilations):
    plant, betas = scalar(Cv=1.0), np.array([0.1, 0.3])

    def sweep(scale):
        return tr.sweep(lambda beta: tr.worst_case(plant, tr.NormBounded(beta * scale)), betas)

    sweep(1.1)
    compilations.clear()
    found = sweep(1.7)
    assert compilations == []
    assert_promise(found, [*map(feedback_bound, 1.7 * betas)])


@pytest.mark.parametrize("batched", [False, True])
def test_pytrees_keys_and_chunks_match_vmap(batched):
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
    sweep = partial(tr.sweep, fn, batched=batched)
    for found in (sweep(values, chunk_size=3), jax.jit(sweep)(values)):
        jax.tree.map(np.testing.assert_allclose, found, jax.vmap(fn)(values))


def test_a_changed_closure_is_seen():
    factor = [2.0]

    def fn(x):
        return factor[0] * x

    assert tr.sweep(fn, np.ones(2))[0] == 2
    factor[0] = 3.0
    assert tr.sweep(fn, np.ones(2))[0] == 3


@pytest.mark.parametrize("batched", [False, True])
def test_finished_members_survive_an_interrupt(batched):
    def member(x):
        return jax.pure_callback(slow_double, x, x, vmap_method="sequential")

    def slow_double(x):
        if x == 20:
            _thread.interrupt_main()
        time.sleep(0.01)
        return 2 * x

    # A job that was started in the background inherits a handler that ignores Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(tr.SweepInterrupted) as caught:
        tr.sweep(member, np.arange(2000.0), chunk_size=2, batched=batched)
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
