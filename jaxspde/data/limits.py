"""Limits on size, checked before anything is allocated."""

import math
import os
import shutil
from contextlib import suppress
from pathlib import Path

MAX_FRAMES = 10**8
MAX_NODES = 2**30  # in one frame
MAX_TEXT_BYTES = 2**28
MAX_COMPRESSION = 10**4  # ten times what deflate achieves on a constant array
CHUNK_BYTES = 2**25  # how much is read, copied or written at a time
SMALL_BYTES = 2**26  # data up to this size is not worth keeping lazy


def format_bytes(count: float) -> str:
    """A size as people write it: '1.5 GB'."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def memory_bytes() -> float:
    """The machine's memory, or less under a container's or a process's cap. Infinite where the system does not tell."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        return math.inf
    for cap in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(cap).read_text()))
    with suppress(ImportError, OSError, ValueError):
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            pages_used = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(max(0, address_space - pages_used * os.sysconf("SC_PAGE_SIZE")))
    return min(limits)


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a field [realization, time, *space] that is empty or past the limits."""
    if 0 in shape:
        raise ValueError(f"The data is empty: its shape [realization, time, *space] is {shape}. Check the slicing.")
    if shape[1] > MAX_FRAMES or math.prod(shape[2:]) > MAX_NODES:
        raise ValueError(
            f"The shape [realization, time, *space] = {shape} is past the limits of {MAX_FRAMES:,} frames and "
            f"{MAX_NODES:,} nodes in a frame. Check the order of the axes, or use a part of the data."
        )


def check_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse to hold `what` in memory if it would not fit."""
    if needed > memory_bytes():
        raise ValueError(
            f"{what} needs {format_bytes(needed)} of memory, and only {format_bytes(memory_bytes())} is to be had. "
            f"{remedy}"
        )


def check_claim(claimed: int, stored: int, what: str) -> None:
    """Refuse a header that claims far more data than its file can hold."""
    if claimed > max(2**30, MAX_COMPRESSION * stored):
        raise ValueError(
            f"{what} claims {format_bytes(claimed)} of data in {format_bytes(stored)} on disk. The file is corrupt "
            "or its data was never written: write or copy it again."
        )


def check_disk(needed: int, path: Path) -> None:
    """Refuse to start writing `path` if its disk has too little room."""
    free = shutil.disk_usage(path if path.is_dir() else path.parent).free
    if needed > free:
        raise ValueError(
            f"'{path}' needs {format_bytes(needed)}, and its disk has {format_bytes(free)} free. "
            "Choose another disk, or keep fewer frames or realizations."
        )
