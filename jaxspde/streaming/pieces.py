"""Long stretches of whole frames, for work that filters in space and time. Like windows, they are cut by index."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Ensemble, lazy
from ..space import AXES
from ..terms import is_mean
from .windows import frame_means

_TILE_NODES = 2**16  # larger frames are cut into tiles
_LONGEST = 2**10  # frames in a piece
_MOST_VALUES = 2**24  # of one run in a piece
_BATCH_VALUES = 2**18  # short runs are put together up to so many values
_LARGE_VALUES = 2**22  # a piece with more is held alone
_READ_VALUES = 2**22  # in one read of whole frames from the data


class Piece(NamedTuple):
    """A few runs, a stretch of frames and a tile of space, read together."""

    runs: range
    frames: range
    corner: tuple[int, ...]


def _even_share(total: int, most: int) -> int:
    """The size of each part when `total` is cut evenly into the fewest parts of at most `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


@dataclass(frozen=True, eq=False)
class Pieces:
    """An ensemble as pieces of `runs` × `length` frames × `tile` nodes. Successive stretches share one frame."""

    data: Ensemble
    longest: int = _LONGEST
    batch: int = _MOST_VALUES  # runs are put together up to at most so many values
    whole: bool = False  # whether frames must not be cut into tiles

    @functools.cached_property
    def tile(self) -> tuple[int, ...]:
        """The nodes along each axis of a piece. Nodes that are left over at an axis's end are in no piece."""
        shape = np.array(self.data.grid.shape)
        counts = np.ones(self.data.grid.ndim, int)
        while not self.whole and np.prod(shape // counts) > _TILE_NODES:
            counts[np.argmax(shape // counts)] += 1
        return tuple((shape // counts).tolist())

    @functools.cached_property
    def length(self) -> int:
        """The frames in a piece."""
        most_frames = min(self.longest, _MOST_VALUES // math.prod(self.tile))
        return 1 + _even_share(self.data.frames - 1, most_frames - 1)

    @functools.cached_property
    def runs(self) -> int:
        """The runs in a piece."""
        most = min(self.batch, _BATCH_VALUES)
        return _even_share(self.data.realizations, most // (self.length * math.prod(self.tile)))

    @property
    def values(self) -> int:
        """The values of one field in a piece."""
        return self.runs * self.length * math.prod(self.tile)

    @property
    def large(self) -> bool:
        """Whether to hold only one piece at a time."""
        return self.values > _LARGE_VALUES

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether a tile wraps round along each axis: it must span the whole of a periodic one."""
        grid = self.data.grid
        return tuple(wraps and n == size for wraps, n, size in zip(grid.periodic, self.tile, grid.shape, strict=True))

    @functools.cached_property
    def all(self) -> list[Piece]:
        """Every piece, ordered by time, then by tile, then by run."""
        data = self.data
        runs = [range(data.realizations)[start : start + self.runs] for start in range(0, data.realizations, self.runs)]
        frames = [range(data.frames)[n : n + self.length] for n in range(0, data.frames - 1, self.length - 1)]
        corners = [range(0, size - n + 1, n) for n, size in zip(self.tile, data.grid.shape, strict=True)]
        places = itertools.product(frames, itertools.product(*corners), runs)
        return [Piece(some_runs, stretch, corner) for stretch, corner, some_runs in places]

    def sample(self, count: int) -> list[Piece]:
        """At least one and at most `count` pieces, spread evenly over time, space and runs."""
        count = min(max(count, 1), len(self.all))
        return [self.all[i * len(self.all) // count] for i in range(count)]

    def read(self, piece: Piece, names: tuple[str, ...]) -> dict[str, Float[np.ndarray, "runs frames *tile"]]:
        """The fields and coordinates with these `names` on a piece.

        Fields keep their own precision, and are padded with NaN to the full shape of a piece. Coordinates and "t" are
        shaped to broadcast over them.
        """
        data = self.data
        ndim = data.grid.ndim
        tile = tuple(slice(start, start + n) for start, n in zip(piece.corner, self.tile, strict=True))
        dtypes = {name: lazy.real_dtype(data.fields[name].dtype) for name in names if name in data.fields}
        values = {name: np.full((self.runs, self.length, *self.tile), np.nan, dtype) for name, dtype in dtypes.items()}
        means = {name: np.zeros((self.runs, self.length, *[1] * ndim)) for name in filter(is_mean, names)}

        frames_per_read = max(_READ_VALUES // (self.runs * data.grid.size), 1)
        for at in range(0, len(piece.frames), frames_per_read):
            frames = piece.frames[at : at + frames_per_read]
            stored = data.read(slice(piece.runs.start, piece.runs.stop), slice(frames.start, frames.stop))
            for name, u in values.items():
                u[: len(piece.runs), at : at + len(frames)] = stored[name][:, :, *tile]
            for name, mean in frame_means(stored, names).items():
                means[name][: len(piece.runs), at : at + len(frames)] = mean

        for axis, x in enumerate(data.grid.coordinates):
            if AXES[axis] in names:
                values[AXES[axis]] = x[tile[axis]].reshape(1, 1, *(-1 if a == axis else 1 for a in range(ndim)))
        if "t" in names:
            times = data.times.take(piece.frames.start + np.arange(self.length), mode="clip")
            values["t"] = times.reshape(1, -1, *[1] * ndim)
        return values | means
