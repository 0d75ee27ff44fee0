import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Hundreds of compiled loops would exhaust the memory maps of the process."""
    yield
    jax.clear_caches()
