import gc
import os
import tempfile

import jax
import pytest

from pdmpjax._compilers.xla import caches, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Otherwise the first worker would take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing takes a third of the time, and these two spare it work that no test needs.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    """Workers and subprocesses share compiled code, for the length of one run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update(
        "jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"]
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Hundreds of compiled loops would exhaust the memory maps of the process."""
    yield
    jax.clear_caches()
    # Otherwise earlier files would make the library clear them in the midst of a test.
    caches._kept = caches._Kept()


@pytest.fixture(autouse=True)
def _warn_afresh():
    """Otherwise a test would pass or fail by what its process had warned of before."""
    settings._warned.clear()


@pytest.fixture
def precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """Each worker holds memory of its own on a GPU, so only a few may share one."""
    return 4 if config.option.markexpr == "gpu" else None
