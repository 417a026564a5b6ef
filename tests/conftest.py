import gc
import itertools
import os

import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")

gc.set_threshold(200_000, 50, 1000)
jax.config.update("jax_traceback_in_locations_limit", 0)
SKIPPED = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
TESTS_BEGUN = itertools.count(1)


def pytest_addoption(parser):
    parser.addoption("--as-users", action="store_true", help="compile with XLA's defaults")


def pytest_configure(config):
    """Most of the suite's time goes on compiling, so it does without XLA's optimisations.

    Subprocesses inherit the environment.
    """
    if config.getoption("--as-users"):
        return
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["XLA_FLAGS"] = f"--xla_disable_hlo_passes={SKIPPED}"
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"


def pytest_runtest_setup():
    """Compiled code takes about 20 MB a test, which a whole run cannot keep."""
    if next(TESTS_BEGUN) % 300 == 0:
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    gc.freeze()  # Or the collections at exit would search all that JAX has cached.


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised(pytestconfig):
    """Quick code, for a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", not pytestconfig.getoption("--as-users"))


@pytest.fixture
def frozen():
    """Keep the garbage collector, and JAX's leak checker, to the objects that a test makes."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry for each computation that XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def fresh_arrays(request, monkeypatch):
    """Give each test its own copy of its module's arrays.

    JAX remembers the dtype it gave a NumPy array, by identity, even after enable_x64 changes.
    """
    for name, value in list(vars(request.module).items()):
        if isinstance(value, np.ndarray):
            monkeypatch.setattr(request.module, name, value.copy())
