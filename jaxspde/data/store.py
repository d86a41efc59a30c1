"""A folder that an ensemble is written into piece by piece, and that survives a kill."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from ..space import Grid
from . import lazy, npy
from .atomic import DRAFTS, atomic_write
from .ensemble import Ensemble
from .errors import reading, writing
from .export import TIMES_FILE
from .header import HEADER_FILE, encode_header
from .limits import check_disk
from .saved import PROGRESS_FILE, field_files, open_folder


class Store:
    """One .npy file for each field, `[realization, time, *space]`, with a record of how far the writing got.

    >>> store = Store.open(
    ...     "runs", names=["u"], shape=(1, 2, 8), dtype="float32", grid=Grid(8, length=1.0), times=[0, 1], signature="a"
    ... )
    >>> store.write(0, 0, {"u": np.ones((1, 2, 8))})
    >>> store.commit(1, 0)
    >>> store.finish().frames
    2
    """

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self._path = path
        self._files = field_files(path, names)
        with reading(f"'{path}'"):
            self._state = json.loads((path / PROGRESS_FILE).read_bytes())
            self._arrays = {name: npy.open_npy(file) for name, file in self._files.items()}

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        *,
        names: Sequence[str],
        shape: tuple[int, ...],
        dtype: Any,
        grid: Grid,
        times: Float[ArrayLike, " frames"] | Sequence[float],
        inputs: Sequence[str] = (),
        signature: str,
    ) -> Self:
        """Create the folder, or reopen it if it was begun with the same `signature` and layout."""
        path = Path(path).expanduser().resolve()
        blank = np.broadcast_to(np.zeros((), dtype), shape)
        layout = Ensemble.on_grid(dict.fromkeys(names, blank), grid, times, inputs=inputs)
        identity = {"signature": signature, "fields": list(names), "shape": list(shape), "dtype": blank.dtype.str}
        if not (path / PROGRESS_FILE).is_file():
            _claim(path, layout, {**identity, "run": 0, "frame": 0, "finished": False})
        with reading(f"'{path}'"):
            state = json.loads((path / PROGRESS_FILE).read_bytes())
            same = all(state[key] == value for key, value in identity.items())
            begun = state["run"] or state["frame"] or state["finished"]
        if not same:
            raise ValueError(
                f"'{path}' holds another simulation: its model, key, start or size differ from this one's. "
                "Repeat the original call to resume it, or choose another folder, or delete this one."
            )
        if not begun:
            _lay_out(path, layout)
        return cls(path, names)

    @property
    def progress(self) -> tuple[int, int]:
        """The (run, frame) last committed."""
        return self._state["run"], self._state["frame"]

    def write(self, run: int, frame: int, block: Mapping[str, Float[ArrayLike, "runs frames *space"]]) -> None:
        """Put `block` at (`run`, `frame`). It is safe from a kill only after `commit`."""
        for name, values in block.items():
            array = self._arrays[name]
            piece = np.ascontiguousarray(values, array.dtype)
            runs, frames = array.shape[:2]
            inside = 0 <= run <= runs - piece.shape[0] and 0 <= frame <= frames - piece.shape[1]
            if not inside or piece.shape[2:] != array.shape[2:]:
                raise ValueError(f"A block {piece.shape} at ({run}, {frame}) does not fit the store's {array.shape}.")
            frame_bytes = math.prod(array.shape[2:]) * array.dtype.itemsize
            # Plain writes, because a full disk ends a process that writes through a memory map.
            with writing(self._files[name]), self._files[name].open("r+b") as file:
                # Whole runs go in one write, and partial ones in a write each. Offsets count back from the file's end.
                stretches = [piece] if piece.shape[1] == frames else piece
                for row, stretch in enumerate(stretches, start=run):
                    frames_to_end = (runs - row) * frames - frame
                    file.seek(-frames_to_end * frame_bytes, os.SEEK_END)
                    file.write(stretch.data)

    def read(self, runs: slice, frames: slice) -> dict[str, Float[np.ndarray, "runs frames *space"]]:
        """A copy of what the folder holds for these runs and frames, by field."""
        return {name: array[runs, frames] for name, array in self._arrays.items()}

    def commit(self, run: int, frame: int) -> None:
        """Flush what was written, then record (`run`, `frame`) as the place to resume from."""
        self._record(run=int(run), frame=int(frame))

    def finish(self) -> Ensemble:
        """Mark the folder as complete, and open it lazily."""
        self._record(finished=True)
        return open_folder(self._path)

    def _record(self, **changes: Any) -> None:
        """Flush the fields to disk, and only then write these changes to the record of progress, atomically."""
        for file in self._files.values():
            _flush(file)
        with atomic_write(self._path / PROGRESS_FILE) as temporary:
            temporary.write_text(json.dumps(self._state | changes) + "\n")
        self._state |= changes


def _claim(path: Path, layout: Ensemble, state: dict[str, Any]) -> None:
    """Take a new or empty folder for a store, by writing its record of progress there.

    That record comes first, so that whatever a kill leaves behind can be resumed.

    A folder that exists is filled, never replaced: it may be the working folder, a link or a mount point.
    """
    if path.exists() and (not path.is_dir() or not all(file.match(DRAFTS) for file in path.iterdir())):
        raise ValueError(f"'{path}' exists and was not written by jaxspde. Give a new or an empty folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    check_disk(sum(map(lazy.nbytes, layout.fields.values())), path)
    path.mkdir(exist_ok=True)
    with atomic_write(path / PROGRESS_FILE) as temporary:
        temporary.write_text(json.dumps(state) + "\n")


def _lay_out(path: Path, layout: Ensemble) -> None:
    """Write the store's times and header, and a file of zeros at its full size for each field."""
    for name, target in field_files(path, list(layout.fields)).items():
        array = layout.fields[name]
        with writing(target), target.open("wb") as file:
            npy.write_header(file, array.shape, array.dtype)
            file.truncate(file.tell() + array.nbytes)
    with writing(path / TIMES_FILE):
        np.save(path / TIMES_FILE, layout.times)
    _flush(path / TIMES_FILE)
    with atomic_write(path / HEADER_FILE) as temporary:
        temporary.write_text(encode_header(layout._header, layout.grid))


def _flush(path: Path) -> None:
    """Wait until all that was written to this file is on the disk."""
    with writing(path), path.open("r+b") as file:
        os.fsync(file.fileno())
