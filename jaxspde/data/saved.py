"""Opening what `Ensemble.save` and `Store` wrote."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..space import Grid
from . import lazy, npy
from .ensemble import Ensemble
from .errors import reading
from .export import POSITIONS_FILE, READINGS_FILE, TIMES_FILE
from .header import HEADER_FILE, Header, count_sensor_groups, decode_header
from .limits import MAX_TEXT_BYTES, SMALL_BYTES
from .readings import Layout, Readings

PROGRESS_FILE = "progress.json"


def field_files(folder: Path, names: Sequence[str]) -> dict[str, Path]:
    """The path of each field's .npy file in a store's folder.

    The files are numbered, so that the fields u and U do not collide on a disk that ignores case.
    """
    return {name: folder / f"{number}_{name}.npy" for number, name in enumerate(names)}


def open_saved(path: Path) -> Ensemble | None:
    """The ensemble at `path`, or None if jaxspde did not write it."""
    if path.is_dir():
        return open_folder(path) if (path / HEADER_FILE).is_file() else None
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # how every zip archive begins
            return None
    with reading(f"'{path.name}'"), zipfile.ZipFile(path) as archive:
        if HEADER_FILE not in archive.namelist():
            return None
        with archive.open(HEADER_FILE) as member:
            description = member.read(MAX_TEXT_BYTES)
        header, grid = decode_header(description, f"'{path.name}'")

        def stored(name: str) -> Any:
            """The archive's array of this name: lazy if it is large, and otherwise in memory."""
            array = npy.open_member(path, archive, archive.getinfo(name))
            return array if lazy.nbytes(array) > SMALL_BYTES else np.asarray(array)

        arrays = [stored(f"{name}.npy") for name in header.names]
        ensemble = _restore(arrays, grid, stored(TIMES_FILE), header)
        count = count_sensor_groups(description)
        if not count:
            return ensemble
        layout = Layout.of([stored(POSITIONS_FILE.format(number)) for number in range(count)])
        readings = Readings({name: stored(READINGS_FILE.format(name)) for name in header.names}, layout)
        if not _belong_together(readings, ensemble):
            raise ValueError(f"The sensors' readings in '{path.name}' are damaged. Save or copy it again.")
        return ensemble._with_readings(readings)


def _belong_together(readings: Readings, ensemble: Ensemble) -> bool:
    """Whether the sensors have finite positions in the grid's space, and a reading for each run and frame."""
    groups = readings.layout.groups
    if not all(group.ndim == 2 and group.size and np.isfinite(group).all() for group in groups):
        return False
    shape = (ensemble.realizations, ensemble.frames, readings.layout.count)
    are_whole = all(array.shape == shape and array.dtype.kind == "f" for array in readings.values.values())
    return are_whole and sum(group.shape[1] for group in groups) == ensemble.grid.ndim


def open_folder(path: Path) -> Ensemble:
    """The ensemble in a folder that a `Store` wrote, with its fields left on disk. An unfinished one is refused."""
    with reading(f"'{path.name}'"):
        header, grid = decode_header((path / HEADER_FILE).read_bytes(), f"'{path.name}'")
        progress = json.loads((path / PROGRESS_FILE).read_bytes())
        if not progress["finished"]:
            raise ValueError(
                f"'{path.name}' is an unfinished simulation, which got to realization {progress['run']}, frame "
                f"{progress['frame']}. Repeat the call that began it, and it will resume."
            )
        arrays = [npy.open_npy(file) for file in field_files(path, header.names).values()]
        return _restore(arrays, grid, npy.open_npy(path / TIMES_FILE), header)


def _restore(arrays: list[Any], grid: Grid, times: lazy.LazyArray, header: Header) -> Ensemble:
    """The ensemble of these saved arrays, with the notes, names of axes and clock of its header."""
    fields = dict(zip(header.names, arrays, strict=True))
    ensemble = Ensemble.on_grid(fields, grid, np.asarray(times), inputs=header.inputs, units=dict(header.units))
    return ensemble._annotated(notes=header.notes, dims=header.dims, clock=header.clock)
