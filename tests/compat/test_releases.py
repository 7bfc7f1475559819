"""What happens when a dependency changes a private part, or one of JAX's upgrade flags is on."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax

import trajrob_jax as tr
from trajrob_jax._compat import diffrax_internals, equinox_internals, jax_internals, xla_internals
from trajrob_jax._compiler import kernel, native, store, structures

from ..support import approx, assert_promise, feedback_bound, integrator_bound, scalar

CHECKS = (
    diffrax_internals._state_is_first_stage,
    diffrax_internals.chord_state_is_known,
    structures.can_store_modules,
    jax_internals._require_readable,
    xla_internals._works_with,
)


@pytest.fixture
def afresh(monkeypatch):
    """As in a new process: each check is made again, and each kernel is traced again."""
    monkeypatch.setattr(store, "entry", lambda _: None)
    for cached in (*CHECKS, kernel._unit):
        cached.cache_clear()
    yield
    for cached in (*CHECKS, kernel._unit):
        cached.cache_clear()


@pytest.mark.quick
def test_the_installed_releases_need_no_fallback():
    assert diffrax_internals._state_is_first_stage() and diffrax_internals.chord_state_is_known()
    assert structures.can_store_modules() and xla_internals.has_native_calls()
    assert jax_internals._misread_constructs() == []


def is_native():
    program = jax_internals.with_constants_as_inputs(jax.make_jaxpr(jnp.tanh)(1.0))
    return "trajrob_native_call" in str(native.for_cpu(program))


def test_without_native_calls_the_bounds_are_the_same(afresh, monkeypatch):
    assert is_native()
    monkeypatch.setenv("TRAJROB_NATIVE", "0")
    assert not is_native()
    monkeypatch.setattr(native, "with_native_calls", None)
    model = tr.Model(lambda t, x, w, d, _: (w, 1 + x, x), [0.0], 2.0, n_w=1)
    assert_promise(tr.worst_case(model, tr.NormBounded(0.3)), feedback_bound(0.3))


def test_an_unknown_series_of_jaxlib_is_named_once(afresh, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "99.0.0")
    with pytest.warns(UserWarning, match="native loops with jaxlib 99.0.0") as told:
        assert not is_native() and not is_native()
    assert len(told) == 1


def test_another_patch_of_jaxlib_is_tried_in_a_process_of_its_own(afresh, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.12.98")
    assert is_native()
    monkeypatch.setattr(jaxlib, "__version__", "0.12.99")
    monkeypatch.setenv("XLA_FLAGS", "--xla_a_flag_that_ends_the_process")
    with pytest.warns(UserWarning, match="native loops with jaxlib 0.12.99"):
        assert not is_native()


def test_a_jax_that_renames_a_primitive_is_refused_by_name(afresh, monkeypatch):
    monkeypatch.setattr(lax.while_p, "name", "loop")
    with pytest.raises(RuntimeError, match=f"JAX {jax.__version__}.* writes while_loop"):
        tr.sweep(jnp.sin, np.ones(2))


@pytest.mark.long
def test_a_diffrax_with_another_solver_state(afresh, monkeypatch):
    init, step = diffrax.Tsit5.init, diffrax.Tsit5.step

    def wrapped_step(self, terms, t0, t1, y0, args, state, made_jump):
        *found, state, result = step(self, terms, t0, t1, y0, args, state["inner"], made_jump)
        return *found, {"inner": state}, result

    monkeypatch.setattr(diffrax.Tsit5, "init", lambda *args: {"inner": init(*args)})
    monkeypatch.setattr(diffrax.Tsit5, "step", wrapped_step)
    assert_promise(tr.worst_case(scalar(), tr.NormBounded(0.3)), integrator_bound(0.3))
    assert not diffrax_internals._state_is_first_stage()


@pytest.mark.long
def test_a_diffrax_with_another_root_finder(afresh, monkeypatch):
    monkeypatch.setattr(diffrax_internals, "_CHORD_FIELDS", ("renamed",))
    monkeypatch.setattr(diffrax_internals, "has_negligible_correction", None)
    model = tr.Model(lambda t, x, w, d, _: (-x, x, x), [1.0], 1.0, n_w=0, stiff=True)
    assert tr.linearize(model).nominal(1.0)[0][0] == approx(np.exp(-1), rel=1e-6)


def test_an_equinox_whose_modules_cannot_be_stored(monkeypatch):
    assert store.entry("a program") is not None
    monkeypatch.setattr(equinox_internals, "marks", tuple)
    check = structures.can_store_modules.__wrapped__
    monkeypatch.setattr(structures, "can_store_modules", check)
    with pytest.warns(UserWarning, match=f"with equinox {eqx.__version__}"):
        assert store.entry("a program") is None


@pytest.fixture(params=[flag for flag in jax_internals._UPGRADES if flag in jax.config.values])
def upgrade(request):
    before = jax.config.values[request.param]
    jax.config.update(request.param, True)
    yield
    jax.config.update(request.param, before)


def test_a_model_is_read_rightly_under_an_upgrade_flag(upgrade):
    ramp = jax.custom_jvp(lambda x: jnp.maximum(x, 0.0))
    ramp.defjvps(lambda tangent, _, x: jnp.where(x > 0, tangent, 0.0))

    def step(k, x, w, d, args):  # By Horner's rule from the end, 1 + 2x + 3x².
        total = lax.scan(lambda y, c: (y * x + c, None), 0 * x, jnp.array([1.0, 2, 3])[::-1])[0]
        return jax.checkpoint(ramp)(total), x, x

    ltv = tr.linearize(tr.DiscreteModel(step, [0.5], 1, n_w=0))
    assert ltv.nominal(1)[0][0] == approx(2.75) and ltv.matrices(0)["A"][0, 0] == approx(5.0)


@pytest.mark.long
def test_a_sweep_keeps_its_warm_start_under_an_upgrade_flag(upgrade):
    plant, betas = scalar(Cv=1.0), np.linspace(0.3, 0.31, 200)
    found = tr.sweep(lambda beta: tr.worst_case(plant, tr.NormBounded(beta)), betas)
    assert found.bound[-1] == approx(feedback_bound(0.31), rel=1e-3)
    evaluations = found.stats["num_evaluations"]
    assert evaluations.mean() < evaluations[0] / 2
