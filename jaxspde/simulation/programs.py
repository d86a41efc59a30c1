"""A bound on the compiled code that a loop over recordings of many shapes leaves behind."""

import time
from pathlib import Path

import jax

_MAPPINGS = Path("/proc/self/maps")
_MOST_GROWTH = 20_000  # in memory mappings; Linux ends a process at 65,530
_SECONDS_BETWEEN_COUNTS = 1.0  # counting takes milliseconds, and a second of compiling adds only hundreds


class _Watch:
    """The count of the process's memory mappings when JAX's caches were last empty, and when it was last looked at."""

    def __init__(self) -> None:
        self.baseline: int | None = None
        self.counted_at = -float("inf")


_watch = _Watch()


def _mappings() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")


def make_room_to_compile() -> None:
    """Clears JAX's caches if the process's memory mappings have grown by too many. It does nothing outside Linux.

    JAX keeps the program for every shape that it has seen, and each holds mappings. The solver and the checks call one
    another under `jit` and take users' functions, so they cannot keep a store of their own as the moments' kernels do.
    """
    now = time.monotonic()
    if now - _watch.counted_at < _SECONDS_BETWEEN_COUNTS or not _MAPPINGS.exists():
        return
    _watch.counted_at = now
    count = _mappings()
    if _watch.baseline is None:
        _watch.baseline = count
    elif count > _watch.baseline + _MOST_GROWTH:
        jax.clear_caches()
        _watch.baseline = _mappings()
