"""Settings shared by the tests and the docstring examples."""

import gc
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# JAX's caches grow to millions of objects, which each full collection would walk.
gc.set_threshold(200_000, 50, 1000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The mark that `make test` selects by."""
    for item in items:
        mark, case = item.get_closest_marker("thorough"), getattr(item, "callspec", None)
        if mark is None or (case is not None and case.id in mark.kwargs.get("but", ())):
            item.add_marker("quick")


def pytest_sessionfinish():
    """The collections at exit would walk JAX's caches several times, which takes many seconds."""
    gc.freeze()


@pytest.fixture(autouse=True)
def quick_compilation(request, monkeypatch):
    """Most tests compile for far longer than they run, so only the others get optimised machine code."""
    is_brief = request.node.get_closest_marker("long_running") is None
    jax.config.update("jax_disable_most_optimizations", is_brief)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_brief))  # for notebooks and other processes


@pytest.fixture(autouse=True)
def bounded_memory_maps():
    """Newer XLA maps memory for every kernel that it has compiled, and Linux allows a process 65,530 maps."""
    began = time.perf_counter()
    yield
    maps, may_have_compiled = Path("/proc/self/maps"), time.perf_counter() - began > 0.5
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def frozen_heap():
    """For `jax.checking_leaks`, which walks every object that earlier tests have left, at every trace."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def float32():
    """Run a test in JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions. The value is the dtype, which also equals its name."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
