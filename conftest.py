"""Settings shared by the tests and the docstring examples."""

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most tests compile for far longer than they run, so only the others get optimised machine code."""
    jax.config.update(
        "jax_disable_most_optimizations", request.node.get_closest_marker("long_running") is None
    )


@pytest.fixture
def float32():
    """Run a test in JAX's default precision."""
    with jax.enable_x64(False):
        yield
