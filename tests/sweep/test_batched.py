"""`sweep(batched=True)`: the program that a GPU gets, here on the CPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._compiler import members
from trajrob_jax._sweep import schedule

from ..support import METHODS, assert_promise, feedback_bound, integrator_bound, scalar

pytestmark = pytest.mark.optimised


@pytest.fixture
def programs(monkeypatch):
    """The size and the compiled form of each batch that runs. No member may run in turn."""
    ran, real, in_turn = [], schedule.batched_program, members._in_turn

    def spy(member, platform):
        program = real(member, platform)

        def call(shared, chunk):
            ran.append((len(chunk[0]), program.lower(shared, chunk).compile()))
            return program(shared, chunk)

        call.lower = program.lower
        return call

    def alone(unit, levels, *args):
        assert not levels, f"{unit.name} runs in turn"
        return in_turn(unit, levels, *args)

    monkeypatch.setattr(schedule, "batched_program", spy)
    monkeypatch.setattr(schedule, "count_cores", lambda: 2)
    monkeypatch.setattr(members, "_in_turn", alone)
    return ran


def norm_bounded(plant, method, beta):
    return tr.worst_case(plant, tr.NormBounded(beta), method=method)


@pytest.mark.parametrize("method", METHODS)
def test_each_member_gets_its_own_result(method, programs):
    betas = np.array([0.3, 1.0, 0.0, 0.7, np.nan, 0.1, 0.78, 0.5])
    found = tr.sweep(partial(norm_bounded, scalar(Cv=1.0), METHODS[method]), betas, batched=True)
    bounded = np.array([0, 3, 5, 6, 7])
    some = jax.tree.map(lambda leaf: leaf[bounded], found)
    assert_promise(some, [*map(feedback_bound, betas[bounded])])
    assert found.bound[np.array([1, 2, 4])].tolist() == [np.inf, 0.0, np.inf]
    assert (found.result == tr.RESULTS.infeasible)[1]
    assert [size for size, _ in programs] == [4, 4]

    # The record of the RDE has a row for each step. It is written in place, and never as a whole.
    operations = re.findall(r"= f64\[4,\d{3,},\d+,\d+\]\S* ([\w-]+)\(", programs[0][1].as_text())
    assert "scatter" in operations or "dynamic-update-slice" in operations
    assert not {"select", "copy"} & set(operations)


def wavy(t, x, w, d, frequency):
    return w, jnp.sin(frequency * t), x


def wavy_bound(frequency):
    return integrator_bound(0.3, norm_of_v=np.sqrt(1 - np.sin(4 * frequency) / (4 * frequency)))


@pytest.mark.long
@pytest.mark.parametrize("method", ["default", "ellipsoid"])
def test_a_model_that_varies(method, programs):
    def member(frequency):
        model = tr.Model(wavy, [0.0], 2.0, n_w=1, args=frequency)
        return norm_bounded(model, METHODS[method], 0.3)

    frequencies = np.array([1.0, 30.0, np.nan, 4.0])
    found = tr.sweep(member, frequencies, batched=True)
    good = np.isfinite(frequencies)
    assert_promise(jax.tree.map(lambda leaf: leaf[good], found), wavy_bound(frequencies[good]))
    assert found.bound[2] == np.inf and [size for size, _ in programs] == [2, 2]


@pytest.mark.long
def test_a_member_that_needs_more_room_is_solved_again_with_it(programs):
    def member(frequency):
        ltv = tr.linearize(tr.Model(wavy, [0.0], 2.0, n_w=1, args=frequency))
        return ltv.matrices(1.3)["vbar"][0], ltv.result

    frequencies = np.array([1.0, 1000.0, 2.0, 4.0])
    found, result = tr.sweep(member, frequencies, batched=True)
    assert np.all(result == tr.RESULTS.successful)
    np.testing.assert_allclose(found, np.sin(1.3 * frequencies), atol=1e-6)
    assert [size for size, _ in programs] == [2, 2, 1]
    first, last = (programs[i][1].memory_analysis().temp_size_in_bytes for i in (0, -1))
    assert first < last


@pytest.mark.long
def test_memory_does_not_follow_the_samples_of_a_shared_plant(programs):
    # The first state is the integrator, and the other eleven follow it.
    ts, first = np.linspace(0, 2, 20_001), np.eye(12, 1)
    A = (2 + np.sin(ts))[:, None, None] * (np.eye(12, k=-1) - np.diag(np.arange(12) > 0))
    plant = tr.LTV.from_samples(ts, A=A, Bw=first, Cv=0 * first.T, Ce=first.T, vbar=[1.0])
    betas = np.array([0.1, 0.2, 0.3, 0.4])
    found = tr.sweep(partial(norm_bounded, plant, None), betas, batched=True)
    assert_promise(found, integrator_bound(betas))
    size, compiled = programs[0]
    assert compiled.memory_analysis().temp_size_in_bytes / size < A.nbytes / 2


def test_a_batch_is_halved_until_what_it_holds_inside_fits(programs, monkeypatch):
    def member(x):  # 80 kB inside, and one number at each end.
        return jnp.sort(jnp.sin(x + jnp.arange(1e4)))[0]

    monkeypatch.setattr(schedule, "_BATCH_BYTES", 10**6)
    np.testing.assert_allclose(tr.sweep(member, np.arange(64.0), batched=True), -1, rtol=1e-4)
    for size, compiled in programs:
        assert 1 < size < 32 and compiled.memory_analysis().temp_size_in_bytes <= 10**6


def test_batched_must_be_a_flag():
    with pytest.raises(TypeError, match="`batched` must be True, False or None"):
        tr.sweep(jnp.sin, np.ones(2), batched="yes")
