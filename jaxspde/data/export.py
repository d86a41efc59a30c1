"""An ensemble's parts as an .npz archive or an xarray Dataset."""

import json
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..space import Grid
from . import lazy, npy
from .atomic import atomic_write
from .errors import require
from .header import HEADER_FILE, Header, encode_header
from .limits import check_disk
from .readings import Readings

# No field can have this name, since "t" is a coordinate.
TIMES_FILE = "t.npy"
READINGS_FILE = "readings/{}.npy"
POSITIONS_FILE = "positions/{}.npy"
HEADER_ATTRIBUTE = "jaxspde"


def write_archive(
    path: str | os.PathLike[str],
    fields: dict[str, Any],
    grid: Grid,
    times: np.ndarray,
    header: Header,
    readings: Readings | None,
) -> None:
    """Write an uncompressed .npz a chunk at a time, so that lazy fields never sit in memory."""
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(
            f"An ensemble is saved as .npz, so name the file '{Path(path).stem}.npz'. "
            "For NetCDF or Zarr use to_xarray().to_netcdf(...) or to_xarray().to_zarr(...)."
        )
    large = {f"{name}.npy": array for name, array in fields.items()}
    small = {TIMES_FILE: times}
    groups = readings.layout.groups if readings else ()
    if readings:
        large |= {READINGS_FILE.format(name): array for name, array in readings.values.items()}
        small |= {POSITIONS_FILE.format(number): group for number, group in enumerate(groups)}
    with atomic_write(path) as temporary:
        needed = sum(map(lazy.nbytes, large.values()))
        check_disk(needed, temporary.with_name(Path(path).name))
        with zipfile.ZipFile(temporary, "w") as archive:
            archive.writestr(zipfile.ZipInfo(HEADER_FILE), encode_header(header, grid, len(groups)))
            for name, array in small.items():
                with archive.open(name, "w") as file:
                    np.save(file, array)
            for name, array in large.items():
                with archive.open(name, "w", force_zip64=True) as file:
                    _write_in_chunks(file, array)


def _write_in_chunks(file: IO[bytes], array: Any) -> None:
    """Write an array [realization, time, ...] as floats in the .npy layout, a chunk at a time."""
    dtype = lazy.real_dtype(array.dtype)
    npy.write_header(file, array.shape, dtype)
    for chunk in lazy.chunks(array.shape):
        block = np.ascontiguousarray(lazy.take(array, chunk), dtype)
        file.write(block.data.cast("B"))


def build_dataset(fields: dict[str, Any], grid: Grid, times: np.ndarray, header: Header) -> Any:
    """An `xarray.Dataset` of these fields, with the header as JSON in an attribute so that `load` can restore it."""
    xarray = require("xarray", "to_xarray()")
    units = {key: {"units": unit} for key, unit in header.units}
    roles = "txyz"[: 1 + grid.ndim]
    dims = header.dims or ("realization", *roles)
    coordinates = {
        dim: xarray.Variable(dim, values, {"axis": role.upper(), **units.get(role, {})})
        for dim, role, values in zip(dims[1:], roles, (times, *grid.coordinates), strict=True)
    }
    if header.clock and header.clock.epoch:
        clock = header.clock
        time = coordinates[dims[1]]
        time.attrs.update(units=f"{clock.unit} since {clock.epoch}", calendar=clock.calendar)
        coordinates[dims[1]] = xarray.coders.CFDatetimeCoder().decode(time).load()
    variables = {name: (dims, _for_xarray(array), units.get(name)) for name, array in fields.items()}
    description = json.dumps(json.loads(encode_header(header, grid)))  # on one line
    return xarray.Dataset(variables, coordinates, {HEADER_ATTRIBUTE: description})


def _for_xarray(array: Any) -> Any:
    """A field as xarray should hold it. One on disk becomes a dask array, or is read whole if dask is absent."""
    if lazy.in_memory(array):
        return lazy.take(array, ())
    source = lazy.as_lazy(array)
    try:
        import dask.array
    except ImportError:
        return np.asarray(source)
    runs, frames = next(lazy.chunks(source.shape))
    chunks = (runs.stop, frames.stop, *source.shape[2:])
    return dask.array.from_array(source, chunks, name=False, fancy=False, meta=np.empty(0, source.dtype))
