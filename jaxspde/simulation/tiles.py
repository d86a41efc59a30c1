"""Cuts a job into tiles of [runs, frames] that all have one shape, and so share one compilation."""

import collections
import contextlib
import math
import os
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arguments import Job, default_device
from .core import advance, advance_over
from .failures import Monitor

# On a CPU, a batch of this many values keeps a step's arrays in the core's own cache.
_CACHED_VALUES = 2**14
_TILE_BYTES = 2**24
# Node-steps in a tile on a CPU: a fraction of a second, so that progress shows and Ctrl-C is heard.
_TILE_WORK = 2**25
# On an accelerator a tile is this share of the memory. Each thread keeps two tiles there, and two threads are enough:
# one computes while the other copies its tile to the host.
_TILES_IN_MEMORY = 32
_ACCELERATOR_THREADS = 2
_ACCELERATOR_FRAMES = 8  # a batch there is small enough for a tile to hold this many frames of each run
_PROGRESS_DELAY = 0.5


@dataclass(frozen=True)
class Tile:
    """Frames `frame` to `frame + frames` of the `runs` runs from `run` onwards.

    `start` holds the first of those frames, as [run, *space]. `later` holds the others as [time, run, *space], padded
    to the shape that all tiles share.
    """

    run: int
    runs: int
    frame: int
    frames: int
    start: dict[str, np.ndarray]
    later: dict[str, np.ndarray]

    def field(self, name: str) -> np.ndarray:
        """The frames after the start, as [run, time, *space]."""
        return self.later[name][: self.frames, : self.runs].swapaxes(0, 1)

    @property
    def end(self) -> dict[str, np.ndarray]:
        """The last frame, as [run, *space]."""
        return {name: u[self.frames - 1, : self.runs] for name, u in self.later.items()}


def device_memory() -> int | None:
    """The bytes of memory of the device that JAX now uses by default, or None if that is a CPU."""
    device = default_device()
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, each of at most `most`, that cover the total."""
    parts = math.ceil(total / max(most, 1))
    return math.ceil(total / parts)


def _tile_shape(job: Job, whole_runs: bool, memory: int | None) -> tuple[int, int]:
    """The runs and the frames in a tile. `memory` is that of one device, or None on a CPU."""
    devices = 1 if job.mesh is None else job.mesh.size
    values = job.frame_bytes // job.dtype.itemsize
    has_delays = bool(job.problem.remembered)

    # `capacity` is how many frames a tile may hold on one device, counted over all its runs there.
    if memory is None:
        capacity = _TILE_BYTES // job.frame_bytes
        most_runs = min(_CACHED_VALUES // values, capacity)
    else:
        capacity = memory // _TILES_IN_MEMORY // job.frame_bytes
        most_runs = capacity // _ACCELERATOR_FRAMES
    if whole_runs or has_delays:
        most_runs = min(most_runs, capacity // job.frames)
    if memory is None:
        capacity = min(capacity, _TILE_WORK // (values * job.problem.save_every))

    runs_each = _even_share(math.ceil(job.realizations / devices), most_runs)
    # A tile does not hand on the past that a delay reads, so such a run is never cut in time.
    length = job.frames - 1 if has_delays else _even_share(job.frames - 1, capacity // runs_each)
    return runs_each * devices, length


class Tiling:
    """Simulates a job tile by tile. With `whole_runs`, it cuts along time only when one run is too long for a tile.

    Attributes:
        batch: The runs in a tile.
        length: The frames in a tile.
        threads: How many threads may `follow` batches at once.
    """

    def __init__(self, job: Job, whole_runs: bool) -> None:
        self.job = job
        self.monitor = Monitor(job)
        self._compiled = False
        self._compiling = threading.Lock()
        # By thread, the frames of its last two tiles, whose memory later tiles reuse.
        self._spent: dict[int, collections.deque[Any]] = collections.defaultdict(collections.deque)
        memory = device_memory()
        self.batch, self.length = _tile_shape(job, whole_runs, memory)
        if job.mesh is not None:
            self.threads = 1
        else:
            self.threads = _cores() if memory is None else _ACCELERATOR_THREADS
        with job.settings():
            self._problem = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, job.problem)

    def tile(self, run: int, frame: int, states: dict[str, np.ndarray] | None, reuse: bool = False) -> Tile:
        """The tile that follows `states`, which are the runs at this frame, or None at the start.

        With `reuse`, it takes over the memory of this thread's last tile but one.
        """
        job = self.job
        runs = min(self.batch, job.realizations - run)
        # A short last batch is filled up with copies of its last run.
        rows = np.minimum(np.arange(self.batch, dtype=np.int32), runs - 1)
        if states is None:
            states = {name: u[np.minimum(run + rows, len(u) - 1)] for name, u in job.starts.items()}
        else:
            states = {name: states[name][rows] for name in job.starts}
        # Threads wait for the first tile, or each of them would compile the same function.
        compile_lock = contextlib.nullcontext() if self._compiled else self._compiling
        with job.settings(), compile_lock:
            arguments = (self._problem, states, run + rows, np.asarray(frame, np.int32), self.length, job.mesh)
            if reuse and job.mesh is None:
                spent = self._spent[threading.get_ident()]
                buffers = spent.popleft() if len(spent) > 1 else self._blank()
                start, paths = advance_over(arguments, buffers)
                spent.append(paths.fields)
            else:
                start, paths = advance(*arguments)
            self._compiled = True
        self.monitor.check(paths, run, runs)
        first = {name: np.asarray(u)[:runs] for name, u in start.items()}
        frames = min(self.length, job.frames - 1 - frame)
        tile = Tile(run, runs, frame, frames, first, jax.tree.map(np.asarray, paths.fields))
        early = {name: u[0, :runs] for name, u in tile.later.items()}
        self.monitor.check_growth(early, tile.end, run, frame + frames)
        return tile

    def _blank(self) -> dict[str, Any]:
        """Empty arrays in the shape of a tile's frames, for a thread that has none to reuse yet."""
        model = self.job.problem.model
        shape = (self.length, self.batch, *self.job.shape[2:])
        return {name: jnp.empty(shape, self.job.dtype) for name in model._state + model.inputs}

    def follow(self, run: int, frame: int = 0, states: dict[str, np.ndarray] | None = None) -> Iterator[Tile]:
        """The tiles of one batch of runs, from this frame to the last. Each must be used before the next is taken."""
        for first in range(frame, self.job.frames - 1, self.length):
            tile = self.tile(run, first, states, True)
            states = tile.end
            yield tile


def progress_bar(job: Job, shown: bool, done: int = 0) -> Any:
    """Counts frames over all realizations, on stderr, once the work has lasted a moment."""
    from tqdm import tqdm

    return tqdm(
        total=job.realizations * (job.frames - 1),
        initial=done,
        desc="simulating",
        unit="frame",
        unit_scale=True,
        file=sys.stderr,
        delay=_PROGRESS_DELAY,
        disable=not shown,
    )
