import contextlib
import gc
import os
import subprocess
import sys
import tempfile

import hypothesis
import jax
import pytest

import jaxlqr as jl

os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # inherited by the test workers, whose idle BLAS threads would spin
# Compiling takes most of the tests' time, and these halve it. test_rollout.py also compiles with XLA's defaults.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and each full collection walks JAX's caches
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--every-pair", action="store_true", help="the whole conformance test, in place of its sample")


def pytest_configure(config):
    """One compilation cache for this test run and the processes that it starts, and not the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxlqr-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        for name in ("JAXLQR_CACHE", "JAX_COMPILATION_CACHE_DIR"):
            os.environ.pop(name, None)
    jax.config.update("jax_compilation_cache_dir", None)  # writing to it costs more than its few hits save
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """JAX keeps what the tests' own `jit` and eager calls compile, and XLA fails in a process with no maps left.

    This acts between files, and sooner than jaxlqr would, so that no program goes while a test counts compilations.
    """
    from jaxlqr import _machine
    from jaxlqr.compiling import programs  # here, so that the engine loads only once the settings above are made

    if _machine.share_of_maps_in_use() > 0.25:
        programs.release_programs()


@pytest.fixture(scope="module")
def unoptimised(request):
    """For a file that compiles large programs and runs each briefly. The whole conformance test optimises."""
    wanted = jax.default_backend() == "cpu" and not request.config.getoption("every_pair")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(wanted))
        jax.config.update("jax_disable_most_optimizations", wanted)
        yield
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def x64():
    with jl.enable_x64():
        yield


@pytest.fixture(scope="session")
def cartpole():
    return jl.plants.cartpole()


@pytest.fixture(scope="session")
def compilations():
    """A context manager that yields a list with one entry for each program compiled inside it."""
    watching = []

    def listen(event, _, **details):
        if watching and event == "/jax/core/compile/backend_compile_duration":
            watching[-1].append(details.get("fun_name"))

    @contextlib.contextmanager
    def watch():
        watching.append([])
        try:
            yield watching[-1]
        finally:
            watching.pop()

    jax.monitoring.register_event_duration_secs_listener(listen)  # older JAX cannot unregister it
    return watch


@pytest.fixture(scope="session")
def python():
    """Run code in a fresh interpreter, and return what it prints."""

    def run(code, cwd=None, **environment):
        done = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, cwd=cwd, env=os.environ | environment
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
