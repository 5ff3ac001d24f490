"""Every test runs on four CPU devices, in x64, under JAX's strictest checks.

The examples and the manual run in processes of their own, with JAX's defaults.
"""

import jax
import matplotlib
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")


@pytest.fixture
def lenient():
    """JAX's default promotion rules, which other libraries rely on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each program maps many pages of memory, and Linux limits how many a process may map."""
    yield
    jax.clear_caches()
