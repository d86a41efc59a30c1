"""Cuts a job into tiles of [runs, frames] that all have one shape, and so share one compilation."""

import collections
import contextlib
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
_PROGRESS_DELAY = 0.5


@dataclass(frozen=True)
class Tile:
    """Frames `frame` to `frame + frames` of runs `run` onwards. `later` is [time, run, *space]."""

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
        return {name: u[self.frames - 1, : self.runs] for name, u in self.later.items()}


def device_memory() -> int | None:
    """The bytes of memory of the device that JAX now uses by default, or None if that is a CPU."""
    device = default_device()
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _even(total: int, most: int) -> int:
    """The size of the fewest equal parts, each of at most `most`, that cover the total."""
    return -(-total // -(-total // max(most, 1)))


class Tiling:
    """Simulates a job tile by tile. With `whole_runs`, it cuts along time only when one run is too long for a tile.

    Attributes:
        batch: The runs in a tile.
        length: The frames in a tile.
        threads: How many threads may `follow` batches at once.
    """

    def __init__(self, job: Job, whole_runs: bool) -> None:
        self.job, self.monitor = job, Monitor(job)
        self._compiled, self._compiling = False, threading.Lock()
        self._spent: dict[int, collections.deque[Any]] = collections.defaultdict(collections.deque)
        memory, devices = device_memory(), 1 if job.mesh is None else job.mesh.size
        values = job.frame_bytes // job.dtype.itemsize
        frames = _TILE_BYTES // job.frame_bytes if memory is None else memory // _TILES_IN_MEMORY // job.frame_bytes
        most = min(_CACHED_VALUES // values, frames) if memory is None else frames // 8
        has_delays = bool(job.problem.remembered)
        if whole_runs or has_delays:
            most = min(most, frames // job.frames)
        if memory is None:
            frames = min(frames, _TILE_WORK // (values * job.problem.save_every))
        each = _even(-(-job.realizations // devices), most)
        self.batch, self.length = each * devices, _even(job.frames - 1, frames // each)
        if has_delays:  # a tile does not hand its memory on
            self.length = job.frames - 1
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
        rows = np.minimum(np.arange(self.batch, dtype=np.int32), runs - 1)
        if states is None:
            states = {name: u[np.minimum(run + rows, len(u) - 1)] for name, u in job.starts.items()}
        else:
            states = {name: states[name][rows] for name in job.starts}
        # Threads wait for the first tile, or each of them would compile the same function.
        with job.settings(), contextlib.nullcontext() if self._compiled else self._compiling:
            arguments = (self._problem, states, run + rows, np.asarray(frame, np.int32), self.length, job.mesh)
            if reuse and job.mesh is None:
                spent = self._spent[threading.get_ident()]
                start, paths = advance_over(arguments, spent.popleft() if len(spent) > 1 else self._blank())
                spent.append(paths.fields)
            else:
                start, paths = advance(*arguments)
            self._compiled = True
        self.monitor.check(paths, run, runs)
        first = {name: np.asarray(u)[:runs] for name, u in start.items()}
        frames = min(self.length, job.frames - 1 - frame)
        tile = Tile(run, runs, frame, frames, first, jax.tree.map(np.asarray, paths.fields))
        self.monitor.check_growth({name: u[0, :runs] for name, u in tile.later.items()}, tile.end, run, frame + frames)
        return tile

    def _blank(self) -> dict[str, Any]:
        model, shape = self.job.problem.model, (self.length, self.batch, *self.job.shape[2:])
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
