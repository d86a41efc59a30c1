"""Gathers a job's tiles into arrays in the host's memory, from several threads."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .tiles import Tiling, progress_bar

_ALIGNMENT = 64


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array aligned to `_ALIGNMENT` bytes, so that JAX can take it over on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)


def collect(tiling: Tiling, progress: bool) -> dict[str, np.ndarray]:
    """Every field as [realization, time, *space]."""
    job = tiling.job
    stopped = threading.Event()
    bar_lock = threading.Lock()
    fields = {name: _aligned_empty(job.shape, job.dtype) for name in job.names}

    def fill(run: int) -> None:
        """Simulates the batch that begins with this run, and copies its tiles into `fields`."""
        for tile in tiling.follow(run):
            for name, whole in fields.items():
                rows = whole[run : run + tile.runs]
                rows[:, tile.frame] = tile.start[name]
                rows[:, tile.frame + 1 : tile.frame + 1 + tile.frames] = tile.field(name)
            with bar_lock:
                bar.update(tile.runs * tile.frames)
            if stopped.is_set():
                return

    batches = range(0, job.realizations, tiling.batch)
    with progress_bar(job, progress) as bar, ThreadPoolExecutor(tiling.threads) as pool:
        try:
            if len(batches) == 1:
                fill(batches[0])
            else:
                # Results come back in order, so the blow-up that is reported does not depend on the threads' timing.
                list(pool.map(fill, batches))
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
    return fields
