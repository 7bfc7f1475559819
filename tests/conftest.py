import os
import tempfile

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    # Compilation is most of the suite's time, so workers and subprocesses share one cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="trajrob-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True)
def optimisation(request):
    """Small problems compile sooner without LLVM's optimiser. Mark long runs `optimised`."""
    marked = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not marked)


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

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
