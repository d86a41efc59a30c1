"""Fields that are never stored: any chunk is simulated again from its keys when it is read."""

import functools
import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from ..data.lazy import LazyArray
from .tiles import Tile, Tiling

_KEPT_TILE_BYTES = 2**27
_KEPT_CHECKPOINT_BYTES = 2**26
_LOCKS = 64


class _Recent:
    """The most recently used values, by (batch, piece). Safe to share between threads."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._lock = threading.Lock()
        self._values: OrderedDict[tuple[int, int], Any] = OrderedDict()

    def get(self, key: tuple[int, int]) -> Any:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: tuple[int, int], value: Any) -> None:
        with self._lock:
            self._values[key] = value
            self._values.move_to_end(key)
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)


class _Replay:
    """Simulates the chunks that are read, with two caches.

    It keeps the last tiles, since a chunk's other fields are read next. It also keeps the final states of more tiles as
    checkpoints, so that a later chunk need not start from frame 0.
    """

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        state_bytes = tiling.batch * tiling.job.frame_bytes
        self._tiles = _Recent(max(4, _KEPT_TILE_BYTES // (state_bytes * (tiling.length + 1))))
        self._checkpoints = _Recent(max(4, _KEPT_CHECKPOINT_BYTES // state_bytes))
        # Threads that want the same runs take turns, and threads that want others work at once.
        self._locks = [threading.Lock() for _ in range(_LOCKS)]

    def _tile(self, batch: int, piece: int) -> Tile:
        """The tile of this batch of runs and piece of time: from the cache, or simulated from the last checkpoint."""
        tile = self._tiles.get((batch, piece))
        if tile is not None:
            return tile
        first, states = piece, None
        while first > 0:
            states = self._checkpoints.get((batch, first))
            if states is not None:
                break
            first -= 1
        for current in range(first, piece + 1):
            tile = self._tiling.tile(batch * self._tiling.batch, current * self._tiling.length, states)
            states = {name: u.copy() for name, u in tile.end.items()}
            if tile.frame + tile.frames + 1 < self._tiling.job.frames:
                self._checkpoints.put((batch, current + 1), states)
            self._tiles.put((batch, current), tile)
        self._tiling.monitor.warn()
        return tile

    def read(self, name: str, index: tuple[slice, ...]) -> np.ndarray:
        """The block `index` of one field, [realization, time, *space], put together from the tiles that it meets."""
        tiling, job = self._tiling, self._tiling.job
        runs, frames = (np.arange(s.start, s.stop, s.step) for s in index[:2])
        space = np.broadcast_to(0, job.shape[2:])[index[2:]].shape
        block = np.empty((len(runs), len(frames), *space), job.dtype)
        for batch, rows in _groups(runs // tiling.batch):
            with self._locks[batch % _LOCKS]:
                for piece, columns in _groups((frames - 1) // tiling.length):
                    # Frame 0 makes up piece −1, and is the start of the first tile.
                    tile = self._tile(batch, max(piece, 0))
                    if piece >= 0:
                        values, first_frame = tile.field(name), tile.frame + 1
                    else:
                        values, first_frame = tile.start[name][:, None], tile.frame
                    tile_runs = _shifted(runs[rows], tile.run, index[0].step)
                    tile_frames = _shifted(frames[columns], first_frame, index[1].step)
                    block[rows, columns] = values[tile_runs, tile_frames, *index[2:]]
        return block


def _groups(labels: np.ndarray) -> list[tuple[int, slice]]:
    """Each label of an ascending array, with the stretch that it fills."""
    values, starts, counts = (a.tolist() for a in np.unique(labels, return_index=True, return_counts=True))
    return [(value, slice(at, at + count)) for value, at, count in zip(values, starts, counts, strict=True)]


def _shifted(indices: np.ndarray, origin: int, step: int | None) -> slice:
    """The slice that picks these evenly spaced indices from an array that begins at the index `origin`."""
    return slice(indices[0] - origin, indices[-1] + 1 - origin, step)


def replayed_fields(tiling: Tiling) -> dict[str, LazyArray]:
    """Every field as a lazy array [realization, time, *space]."""
    replay, job = _Replay(tiling), tiling.job
    return {name: LazyArray(job.shape, job.dtype, functools.partial(replay.read, name)) for name in job.names}
