import gc
import os
import tempfile

import jax
import pytest

from trajrob_jax._compiler import kernel, members
from trajrob_jax._sweep import program

jax.config.update("jax_enable_x64", True)
# Traced programs pile up over a run, and each full collection would walk them all.
gc.set_threshold(200_000, 50, 1000)


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile every test as for users")


def pytest_configure(config):
    # As the library does for its own kernels: this pass only slows the compiler.
    os.environ.setdefault("XLA_FLAGS", "--xla_disable_hlo_passes=while-loop-invariant-code-motion")
    # Compilation is most of the suite's time, so workers and subprocesses share one cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="trajrob-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True)
def optimisation(request):
    """Small problems compile sooner without LLVM's optimiser. Mark long runs `optimised`."""
    wanted = request.config.getoption("--optimise") or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(autouse=True, scope="module")
def forgetting():
    """Programs would pile up to many gigabytes. Those that are needed again are in the cache."""
    yield
    kernel._unit.cache_clear()
    members._executable.cache_clear()
    program.in_turn_program.cache_clear()
    program.batched_program.cache_clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture(scope="session")
def arm_model():
    from trajrob_jax.examples import arm

    return arm.model()


@pytest.fixture(scope="session")
def arm_ltv(arm_model):
    import trajrob_jax as tr

    return tr.linearize(arm_model)


@pytest.fixture
def compilations():
    """The names of the programs that are traced or compiled while the test runs."""
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            names.append(fun_name)

    def heard(x):
        return -x

    jax.monitoring.register_event_duration_secs_listener(listen)
    # A listener that JAX no longer calls would pass every test that expects no compilation.
    jax.jit(heard)(1.0)
    assert names == ["jit(heard)"] * 2
    names.clear()
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
