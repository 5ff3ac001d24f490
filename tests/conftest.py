"""Every test runs on four CPU devices, in x64, under JAX's strictest checks.

With `--gpu` they run on the GPU instead, and those that are marked `cpu` are skipped.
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


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run on an NVIDIA GPU, and not on CPUs")


def pytest_configure(config):
    """The environment passes the choice on to the processes that some tests start."""
    platforms = "cuda,cpu" if config.getoption("--gpu") else "cpu"
    os.environ["JAX_PLATFORMS"] = platforms
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # so that processes can share a GPU
    jax.config.update("jax_platforms", platforms)


def pytest_runtest_setup(item):
    if item.config.getoption("--gpu") and item.get_closest_marker("cpu"):
        pytest.skip("it needs four CPU devices, or tests what only a CPU does")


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
