"""Reading windows on the host, and packing them into batches of one shape."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..data import Ensemble
from ..space import AXES, Dirichlet, Grid, extend
from ..terms import padded_coordinates
from .layout import Chunk, Layout

LOOKAHEAD = 3


class Batch(NamedTuple):
    """Padded fields and coordinates, from each window's first frame to `LOOKAHEAD` − 1 after its last."""

    values: dict[str, Float[np.ndarray, "windows frames *space"]]
    frames: Int[np.ndarray, "windows frames"]
    node_weights: Float[np.ndarray, "windows nodes"]
    runs: Int[np.ndarray, " windows"]


@dataclass(frozen=True, eq=False)
class Cutter:
    """Cuts the fields and coordinates with these `names` by one layout, with `halo` ghost nodes around each tile."""

    data: Ensemble
    layout: Layout
    names: tuple[str, ...]
    halo: tuple[int, ...]

    @functools.cached_property
    def _node_weights(self) -> Float[np.ndarray, "tiles nodes"]:
        """Zero on the overlap with the tile before, and on nodes that a Dirichlet wall of any field pins."""
        layout, ndim = self.layout, self.data.grid.ndim
        weights = np.ones((len(layout.tiles), *layout.tile))
        for axis, walls in (end for name in self.data.fields for end in enumerate(self.data.grid._of(name).boundary)):
            node = layout.corners[:, axis, None] + np.arange(layout.tile[axis])
            along = node >= layout.tiles[:, axis, None]
            for wall, distance in zip(walls, (node, layout.shape[axis] - 1 - node), strict=True):
                if isinstance(wall, Dirichlet):
                    along &= distance > 0
            weights *= np.expand_dims(along, [1 + a for a in range(ndim) if a != axis])
        return weights.reshape(len(weights), -1)

    @functools.cached_property
    def _positions(self) -> dict[str, Float[np.ndarray, "tiles 1 *space"]]:
        def along(axis: int) -> np.ndarray:
            grid, halo = self.data.grid, self.halo[axis]
            nodes = self.layout.corners[:, axis, None] + np.arange(self.layout.tile[axis] + 2 * halo)
            positions = padded_coordinates(grid, axis, -halo, grid.shape[axis] + halo)[nodes]
            return np.expand_dims(positions, list(range(1, axis + 2)))

        return {name: along(axis) for axis, name in enumerate(AXES) if name in self.names}

    @functools.cached_property
    def _grids(self) -> dict[str, Grid]:
        return {name: self.data.grid._of(name) for name in self.data.fields}

    def _frames(self, segments: Int[np.ndarray, " windows"]) -> Int[np.ndarray, "windows frames"]:
        frames = segments[:, None] * self.layout.length + np.arange(self.layout.length + LOOKAHEAD)
        return np.minimum(frames, self.layout.steps)

    def read(self, chunk: Chunk, index: Int[np.ndarray, "windows 3"], size: int = 0) -> Iterator[Batch]:
        """The windows `index` of a chunk, `size` at a time. The last batch is filled with windows that own no node."""
        index, size = index[np.argsort(index[:, 2], kind="stable")], size or len(index)
        first, last = self._frames(np.array([index[:, 1].min(), index[:, 1].max()]))[[0, 1], [0, -1]]
        stored = self.data.read(slice(chunk.runs.start, chunk.runs.stop), slice(first, last + 1))
        for start in range(0, len(index), size):
            at = np.arange(start, start + size)
            run, segment, tile = index[at.clip(max=len(index) - 1)].T
            frames, runs = self._frames(segment), run[:, None] - chunk.runs.start
            values = {
                name: self._cut(name, u, runs, frames - first, tile) for name, u in stored.items() if name in self.names
            }
            values |= {name: positions[tile] for name, positions in self._positions.items()}
            if "t" in self.names:
                values["t"] = self.data.times[frames].reshape(size, -1, *[1] * len(self.halo))
            yield Batch(values, frames, self._node_weights[tile] * (at < len(index))[:, None], run)

    def _cut(self, name: str, u: np.ndarray, runs: np.ndarray, frames: np.ndarray, tiles: np.ndarray) -> np.ndarray:
        if len(self.layout.tiles) == 1:
            return self._tile(name, u[runs, frames].astype(float, copy=False), 0)
        parts = [self._tile(name, u, tile)[runs[tiles == tile], frames[tiles == tile]] for tile in np.unique(tiles)]
        return np.concatenate(parts, dtype=float)

    def _tile(self, name: str, u: np.ndarray, tile: int) -> np.ndarray:
        corner, grid = self.layout.corners[tile], self._grids[name]
        for axis, (start, size, halo) in enumerate(zip(corner, self.layout.tile, self.halo, strict=True)):
            u = extend(u, grid, axis, start - halo, start + size + halo)
        return u
