"""Compiled programs are kept between runs of the command. The library itself changes no JAX setting."""

import contextlib
import os
import stat
import time
from pathlib import Path

import jax

from .terminal import tell

MOST_BYTES = 2**29
_LEAST_SECONDS = 0.05
_ENTRIES = "*-cache"  # as JAX names them
_LAST_CHECK = ".checked"  # an empty file, whose time is that of the last search for damaged entries
_CLOCK_SLACK = 2.0  # seconds, the coarsest step of a file system's times


def keep_compilations() -> None:
    """Have JAX keep what it compiles: in the user's cache folder, unless it was given another or told to keep none.

    An entry is code that will be run, so a folder that others can write to is refused. A cache is never required.
    """
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (chosen or ""):
        return
    with contextlib.suppress(OSError, RuntimeError):  # the latter if there is no home
        folder = Path(chosen) if chosen else _usual_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if exposed := exposed_folder(folder):
            jax.config.update("jax_enable_compilation_cache", False)
            tell(
                f"jaxspde: warning: Compiled code is not cached in '{folder}', since other users can write to "
                f"'{exposed}'. Make that folder yours alone, or set JAX_COMPILATION_CACHE_DIR to one that is."
            )
        elif os.access(folder, os.W_OK):
            if not chosen:  # a folder of the user's choice may serve other programs, and its size is theirs to set
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
                trim(folder, MOST_BYTES)
            remove_damaged(folder)


def _usual_folder() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(root, "jaxspde")


def exposed_folder(folder: Path) -> Path | None:
    """The folder through which another user could change the cache, or None if there is none.

    It is `folder` itself if another user owns it or can write to it, or else a parent in which anyone can replace it.
    """
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private by access lists
        return None
    folder = folder.resolve()
    own = folder.stat()
    if own.st_uid != os.getuid() or own.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return folder
    modes = {parent: parent.stat().st_mode for parent in folder.parents}
    for parent, mode in modes.items():
        is_sticky = mode & stat.S_ISVTX  # then only an entry's owner can replace it
        if mode & stat.S_IWOTH and not is_sticky:
            return parent
    return None


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest take at most `most_bytes`."""
    entries = _entries(folder)
    last_used = {path: max(status.st_atime, status.st_mtime) for path, status in entries.items()}
    total = 0
    for path in sorted(entries, key=lambda path: last_used[path], reverse=True):
        total += entries[path].st_size
        if total > most_bytes:
            path.unlink(missing_ok=True)


def remove_damaged(folder: Path) -> None:
    """Delete the entries that do not unpack, such as one cut short by a kill, so that they are compiled anew.

    JAX would warn of them on every run, and never replace them. Only entries that changed since the last call are read.
    """
    try:
        from jax._src.compilation_cache import decompress_executable  # the codec depends on what is installed
    except ImportError:
        return
    mark = folder / _LAST_CHECK
    now = time.time()
    since = mark.stat().st_mtime - _CLOCK_SLACK if mark.exists() else 0.0
    for path, status in _entries(folder).items():
        if max(status.st_ctime, status.st_mtime) >= since:
            try:
                decompress_executable(path.read_bytes())
            except Exception:  # each codec has errors of its own
                path.unlink(missing_ok=True)
    mark.touch()
    os.utime(mark, (now, now))


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    """The status of each of the cache's files, but for any that another run deletes meanwhile."""
    entries = {}
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):
            entries[path] = path.stat()
    return entries
