"""How an ensemble is cut into windows of one shape, so that memory is bounded and the kernels compile once.

A window is one run, a few consecutive steps and one tile of space. Windows are numbered from the data's shape
alone, so no result depends on the chunks or devices that process them.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

_MOST_WINDOW_STEPS = 32
_LEAST_WINDOW_STEPS = 4
_WINDOW_ROWS = 2**16  # increments in a window, which set its steps between those limits
TILE_NODES = 2**12  # the usual limit on a tile, for `Layout.plan`
_LEAST_TILE_SIDE = 12  # nodes
_CHUNK_VALUES = 2**19  # of one field that are read together


class Chunk(NamedTuple):
    """Runs and segments of time that are read together."""

    runs: range
    segments: range


@dataclass(frozen=True)
class Layout:
    """`runs` × `steps` × `shape` increments, in windows of `length` steps × `tile` nodes."""

    runs: int
    steps: int
    shape: tuple[int, ...]
    length: int
    tile: tuple[int, ...]

    @classmethod
    def plan(cls, runs: int, steps: int, shape: tuple[int, ...], *, most_nodes: float | None) -> "Layout":
        """The layout with tiles of at most about `most_nodes` nodes, or with whole frames for None.

        A tile's longest side is halved until it fits, and the steps are shared evenly among the segments.
        """
        counts = [1] * len(shape)
        tile = list(shape)
        while most_nodes is not None and math.prod(tile) > most_nodes:
            axis = int(np.argmax(tile))
            if tile[axis] < 2 * _LEAST_TILE_SIDE:
                break
            counts[axis] *= 2
            tile[axis] = math.ceil(shape[axis] / counts[axis])
        longest = min(max(_WINDOW_ROWS // math.prod(tile), _LEAST_WINDOW_STEPS), _MOST_WINDOW_STEPS)
        segments = math.ceil(steps / longest)
        return cls(runs, steps, shape, math.ceil(steps / segments), tuple(tile))

    @property
    def segments(self) -> int:
        """How many windows follow each other in time."""
        return math.ceil(self.steps / self.length)

    @property
    def nodes(self) -> int:
        """The number of nodes in a tile."""
        return math.prod(self.tile)

    @functools.cached_property
    def tiles(self) -> Int[np.ndarray, "tiles axes"]:
        """The first node that each tile owns."""
        starts = [range(0, nodes, side) for nodes, side in zip(self.shape, self.tile, strict=True)]
        return np.array(list(itertools.product(*starts)))

    @functools.cached_property
    def corners(self) -> Int[np.ndarray, "tiles axes"]:
        """The first node that each tile covers. The last along an axis is moved back to fit, and overlaps."""
        return np.minimum(self.tiles, np.subtract(self.shape, self.tile))

    @property
    def count(self) -> int:
        """The number of windows."""
        return self.runs * self.segments * len(self.tiles)

    def chunks(self, at_least: int = 1) -> list[Chunk]:
        """All windows in chunks of bounded size, in storage order. There are `at_least` so many if the data allows."""
        fitting = _CHUNK_VALUES // (self.length * math.prod(self.shape))
        segments_each = max(1, min(fitting, self.runs * self.segments // at_least))
        runs_each = max(1, segments_each // self.segments)
        return [
            Chunk(runs, segments)
            for runs in _split(self.runs, runs_each)
            for segments in _split(self.segments, segments_each)
        ]

    def everything_in(self, chunk: Chunk) -> Int[np.ndarray, "windows 3"]:
        """The (run, segment, tile) of each window of a chunk."""
        grids = np.meshgrid(np.array(chunk.runs), np.array(chunk.segments), np.arange(len(self.tiles)), indexing="ij")
        return np.stack(grids, -1).reshape(-1, 3)

    def sample(self, count: int) -> Int[np.ndarray, "windows 3"]:
        """The (run, segment, tile) of `count` windows, one from each of as many strata of time and space.

        The draw is the same at every call, and is sorted by run and segment.
        """
        edges = np.linspace(0, self.count, min(count, self.count) + 1).round().astype(int)
        picks = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        segment, tile, run = np.unravel_index(picks, (self.segments, len(self.tiles), self.runs))
        order = np.lexsort([segment, run])
        return np.stack([run, segment, tile], -1)[order]


def _split(total: int, size: int) -> Iterator[range]:
    """range(total) in consecutive ranges of `size`. The last may be shorter."""
    return (range(start, min(start + size, total)) for start in range(0, total, size))
