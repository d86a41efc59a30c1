"""Finding the files, and choosing a reader by what each begins with."""

import glob
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.ensemble import Ensemble
from ...data.errors import reading
from ...data.lazy import Index, LazyArray
from ...data.limits import check_claim
from ...data.saved import open_saved
from ..catalog import Catalog
from ..names import natural_order
from .hdf5 import read_hdf5
from .labelled import is_xarray, read_xarray
from .matlab import read_matlab
from .netcdf import read_netcdf
from .numpy_files import read_npy, read_npz
from .table import Table
from .text import read_text
from .tiff import read_tiff
from .zarr_folder import is_zarr, read_zarr

Reader = Callable[[Path], Catalog | Table]

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The reader, the first bytes of its files, and their suffixes.
_FORMATS: list[tuple[Reader, tuple[bytes, ...], tuple[str, ...]]] = [
    (read_npy, (b"\x93NUMPY",), (".npy",)),
    (read_npz, (b"PK\x03\x04",), (".npz",)),
    (read_matlab, (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), (".mat",)),
    (read_netcdf, (b"CDF\x01", b"CDF\x02", b"CDF\x05"), (".nc", ".nc4", ".cdf")),
    (read_hdf5, (_HDF5,), (".h5", ".hdf5", ".hdf", ".he5")),
    (read_tiff, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff")),
]
_NOT_READ = {
    (".xlsx", ".xlsm", ".xls", ".ods"): "is a spreadsheet. Save the sheet as CSV.",
    (".pkl", ".pickle", ".pt", ".pth"): "is a pickle, which is unsafe to read. Save its arrays with np.savez.",
    (".gz", ".bz2", ".xz", ".zip", ".tar"): "is compressed. Unpack it first.",
    (".json",): "is JSON, not a recording. The formats are MATLAB, NumPy, HDF5, NetCDF, Zarr, TIFF, CSV and TSV.",
}


def expand_sources(source: Any) -> list[Any]:
    """Existing paths and xarray objects, from one of them, a glob, or a list of those."""
    if is_xarray(source):
        return [source]
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.exists():
            return [path.absolute()]
        if matches := sorted(glob.glob(str(path), recursive=True), key=natural_order):
            return [Path(match).absolute() for match in matches]
        problem = "No file matches" if glob.escape(str(source)) != str(source) else "There is no file"
        raise FileNotFoundError(f"{problem} '{source}'. Check the name; relative paths start at {Path.cwd()}.")
    if hasattr(source, "shape") or isinstance(source, dict | bytes) or not np.iterable(source):
        raise TypeError(
            f"load takes paths or xarray objects, not {type(source).__name__}. For arrays, use Ensemble(u, dt=, dx=)."
        )
    sources = [each for item in source for each in expand_sources(item)]
    paths = [each.resolve() for each in sources if isinstance(each, Path)]
    if not sources:
        raise ValueError("The list of files is empty. Check the pattern that made it.")
    if len(set(paths)) < len(paths):
        twice = next(path for path in paths if paths.count(path) > 1)
        raise ValueError(f"'{twice.name}' is given twice, and would count as two independent runs. List it once.")
    return sources


def open_source(source: Any) -> Catalog | Table | Ensemble:
    """What one path or xarray object holds. Damage found now or on a later read is a ValueError."""
    if is_xarray(source):
        return read_xarray(source, f"the {type(source).__name__}")
    if not (source.is_dir() or source.is_file()):
        raise ValueError(f"'{source}' is a pipe or a device, but data is read more than once. Save it to a file.")
    if (saved := open_saved(source)) is not None:
        return saved
    with reading(f"'{source.name}'"):
        opened = _reader(source)(source)
    if isinstance(opened, Catalog):
        stored = _stored_bytes(source)
        for name, variable in opened.variables.items():
            check_claim(variable.array.size * variable.array.dtype.itemsize, stored, f"'{name}' in {opened.source}")
            opened.variables[name] = replace(variable, array=_guarded(variable.array, opened.source))
    return opened


def _reader(path: Path) -> Reader:
    if path.is_dir():
        if is_zarr(path):
            return read_zarr
        raise ValueError(f"'{path.name}' is a folder, but not Zarr. For one run a file, give '{path.name}/*.SUFFIX'.")
    with path.open("rb") as file:
        start = file.read(16)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError(f"'{path.name}' is empty. Write or copy it again.")
    for suffixes, problem in _NOT_READ.items():
        if suffix in suffixes:
            raise ValueError(f"'{path.name}' {problem}")
    by_start = [reader for reader, starts, _ in _FORMATS if start.startswith(starts)]
    by_suffix = [reader for reader, _, suffixes in _FORMATS if suffix in suffixes]
    if start.startswith(_HDF5) and by_suffix == [read_netcdf]:  # NetCDF-4 is HDF5 with conventions
        return read_netcdf
    return (*by_start, *by_suffix, read_text)[0]


def _stored_bytes(path: Path) -> int:
    if path.is_file():
        return path.stat().st_size
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _guarded(array: LazyArray, source: str) -> LazyArray:
    def read(index: Index) -> np.ndarray:
        with reading(source):
            return np.asarray(array.read(index))

    return replace(array, read=read)
