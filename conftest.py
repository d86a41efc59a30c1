"""Settings shared by the tests and the docstring examples."""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxspde.moments import xla

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


QUICK_COMPILING = " ".join(f"--{flag}={str(value).lower()}" for flag, value in xla.QUICK_COMPILING.items())
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 30_000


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


@pytest.fixture(autouse=True, scope="module")
def _with_room_for_compiled_code():
    """JAX keeps all that the tests jit themselves, and Linux ends a process at 65,530 memory mappings."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path.parent / "cache"))
