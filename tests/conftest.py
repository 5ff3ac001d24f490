"""Every test runs on four CPU devices, in x64, under JAX's strictest checks.

The examples and the manual run in processes of their own, with JAX's defaults.
"""

import gc
import os

import jax
import matplotlib
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")

# Compiling is nearly all of the tests' time, and these settings cut it to a quarter. The newest JAX
# keeps its optimisations, so that its tests see the programs that users get.
if jax.__version_info__ < (0, 12):
    jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"


def pytest_collection_finish():
    """Tracing makes many objects. To look for garbage less often saves an eighth of the time."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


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
    gc.collect()
