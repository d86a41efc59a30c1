"""Settings shared by the tests and the docstring examples."""

import os
import subprocess
import sys
import tempfile

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


QUICK_COMPILING = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"


def xla_takes(flags):
    """Asked in another process, since XLA ends one that is given a flag which it does not know."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    return subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode == 0


def pytest_configure(config):
    """Compiling is most of the tests' time, so it is made quick.

    The workers, and the notebooks and scripts that they start, also share their compiled programs.
    """
    if "XLA_FLAGS" not in os.environ and xla_takes(QUICK_COMPILING):
        os.environ["XLA_FLAGS"] = QUICK_COMPILING
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        config.add_cleanup((folder := tempfile.TemporaryDirectory(ignore_cleanup_errors=True)).cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path.parent / "cache"))
