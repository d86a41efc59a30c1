"""Reading windows on the host, and packing them into batches of one shape."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..data import Ensemble
from ..space import AXES, Dirichlet, Grid, extend
from ..terms import is_mean, padded_coordinates, source_of
from .layout import Chunk, Layout

LOOKAHEAD = 3  # frames that a step needs after its first: a cubic in time goes through four


def frame_means(
    fields: Mapping[str, Float[np.ndarray, "runs frames *space"]], names: Iterable[str]
) -> dict[str, Float[np.ndarray, "runs frames *ones"]]:
    """Those of the `names` that are a field's mean over each frame, from whole frames. Gaps are left out."""
    means = {}
    for name in filter(is_mean, names):
        u = fields[source_of(name)]
        space = tuple(range(2, u.ndim))
        means[name] = u.mean(space, float, keepdims=True)
        if np.isnan(means[name]).any():
            counts = np.isfinite(u).sum(space, keepdims=True)
            means[name] = np.nansum(u, space, float, keepdims=True) / counts.clip(1)
    return means


class Batch(NamedTuple):
    """Windows of one shape, as the kernels take them.

    Attributes:
        values: The fields with their ghost nodes, and the coordinates, by name.
        frames: The number in the recording of each frame. A window of n steps has n + `LOOKAHEAD`, and past the
            recording's end the last one repeats.
        node_weights: 1 on the nodes of the tile that count, and 0 on the others.
        runs: The run that each window is from.
    """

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
        """1 on the nodes of each tile that count.

        It is 0 on the overlap with the tile before, and on nodes that a Dirichlet wall of any field pins.
        """
        layout = self.layout
        ndim = self.data.grid.ndim
        weights = np.ones((len(layout.tiles), *layout.tile))
        for grid in self._grids.values():
            for axis, (low, high) in enumerate(grid.boundary):
                node = layout.corners[:, axis, None] + np.arange(layout.tile[axis])
                counts = node >= layout.tiles[:, axis, None]
                if isinstance(low, Dirichlet):
                    counts &= node > 0
                if isinstance(high, Dirichlet):
                    counts &= node < layout.shape[axis] - 1
                weights *= np.expand_dims(counts, [1 + other for other in range(ndim) if other != axis])
        return weights.reshape(len(weights), -1)

    @functools.cached_property
    def _positions(self) -> dict[str, Float[np.ndarray, "tiles 1 *space"]]:
        """The coordinates among `names`, on each tile with its halo."""

        def along(axis: int) -> np.ndarray:
            grid, halo = self.data.grid, self.halo[axis]
            nodes = self.layout.corners[:, axis, None] + np.arange(self.layout.tile[axis] + 2 * halo)
            positions = padded_coordinates(grid, axis, -halo, grid.shape[axis] + halo)[nodes]
            return np.expand_dims(positions, list(range(1, axis + 2)))

        return {name: along(axis) for axis, name in enumerate(AXES) if name in self.names}

    @functools.cached_property
    def _grids(self) -> dict[str, Grid]:
        """By field, the grid with that field's walls."""
        return {name: self.data.grid._of(name) for name in self.data.fields}

    def _frames(self, segments: Int[np.ndarray, " windows"]) -> Int[np.ndarray, "windows frames"]:
        """The frame numbers of the windows in these segments, as in `Batch.frames`."""
        frames = segments[:, None] * self.layout.length + np.arange(self.layout.length + LOOKAHEAD)
        return np.minimum(frames, self.layout.steps)

    def read(self, chunk: Chunk, index: Int[np.ndarray, "windows 3"], size: int = 0) -> Iterator[Batch]:
        """The windows `index` of a chunk, each a (run, segment, tile), in batches of `size` or all in one.

        The last batch is filled up with windows whose weights are zero.
        """
        size = size or len(index)
        index = index[np.argsort(index[:, 2], kind="stable")]  # by tile
        earliest, latest = self._frames(np.array([index[:, 1].min(), index[:, 1].max()]))
        first, last = earliest[0], latest[-1]
        stored = self.data.read(slice(chunk.runs.start, chunk.runs.stop), slice(first, last + 1))
        means = frame_means(stored, self.names)
        for start in range(0, len(index), size):
            at = np.arange(start, start + size)
            run, segment, tile = index[at.clip(max=len(index) - 1)].T
            frames = self._frames(segment)
            # The same runs and frames, as indices into what was read.
            rows = run[:, None] - chunk.runs.start
            columns = frames - first
            values = {name: self._cut(name, u, rows, columns, tile) for name, u in stored.items() if name in self.names}
            values |= {name: positions[tile] for name, positions in self._positions.items()}
            values |= {name: mean[rows, columns] for name, mean in means.items()}
            if "t" in self.names:
                values["t"] = self.data.times[frames].reshape(size, -1, *[1] * len(self.halo))
            is_real = at < len(index)
            yield Batch(values, frames, self._node_weights[tile] * is_real[:, None], run)

    def _cut(self, name: str, u: np.ndarray, runs: np.ndarray, frames: np.ndarray, tiles: np.ndarray) -> np.ndarray:
        """One field's windows in float64, from the part `u` that was read. `tiles` must be sorted."""
        if len(self.layout.tiles) == 1:
            return self._tile(name, u[runs, frames].astype(float, copy=False), 0)
        parts = [self._tile(name, u, tile)[runs[tiles == tile], frames[tiles == tile]] for tile in np.unique(tiles)]
        return np.concatenate(parts, dtype=float)

    def _tile(self, name: str, u: np.ndarray, tile: int) -> np.ndarray:
        """One tile of a field with its halo, of neighbouring nodes inside the domain and ghost nodes outside it."""
        corner, grid = self.layout.corners[tile], self._grids[name]
        for axis, (start, size, halo) in enumerate(zip(corner, self.layout.tile, self.halo, strict=True)):
            u = extend(u, grid, axis, start - halo, start + size + halo)
        return u
