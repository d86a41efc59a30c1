"""Compiled programs are kept between runs of the command. The library itself changes no JAX setting."""

import contextlib
import os
from pathlib import Path

import jax

_LEAST_SECONDS = 0.05


def keep_compilations() -> None:
    """In the user's cache folder, unless JAX was given another or told to keep none. A folder is never required."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # the latter if there is no home
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        (folder := Path(root, "jaxspde")).mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
