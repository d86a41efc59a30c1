"""Choosing a reader by what a file begins with, and guarding what it reports."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data import Ensemble
from ...data.errors import reading
from ...data.lazy import Index, LazyArray, transformed
from ...data.limits import check_claim
from ...data.saved import open_saved
from ..catalog import Catalog
from ..request import Request
from .data_frames import read_parquet
from .fits import read_fits
from .grib import read_grib
from .hdf5 import read_hdf5
from .images import read_image
from .labelled import is_xarray, read_xarray
from .matlab import read_matlab
from .microscopes import read_czi, read_lif, read_nd2
from .netcdf import read_netcdf
from .numpy_files import read_npy, read_npz
from .r_files import read_r
from .table import Table
from .text import is_text, read_text
from .tiff import read_tiff
from .video import read_video
from .vtk_files import read_vtk
from .workbook import is_workbook, read_workbook
from .zarr_folder import read_zarr

Opened = Catalog | Table | Ensemble
Reader = Callable[..., Catalog | Table]

_HDF5 = rb"\x89HDF\r\n\x1a\n"
# Each reader, with a pattern of the bytes that its files begin with.
_SIGNATURES: dict[Reader, bytes] = {
    read_npy: rb"\x93NUMPY",
    read_npz: rb"PK\x03\x04",
    read_matlab: rb"MATLAB \d\.\d MAT|.{124}(\0[\x01\x02]IM|[\x01\x02]\0MI)|# Created by Octave",
    read_netcdf: rb"CDF[\x01\x02\x05]",
    read_hdf5: rb"(|.{512}|.{1024}|.{2048})" + _HDF5,
    read_tiff: rb"II[*+]\0|MM\0[*+]",
    read_image: rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP|P[1-6]\n(#[^\n]*\n)*\d+\s+\d+\s",
    read_video: rb"RIFF.{4}AVI |\0.{3}(ftyp|moov|mdat|wide|free)|\x1a\x45\xdf\xa3",
    read_vtk: rb"# vtk DataFile|\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<VTKFile",
    read_parquet: rb"PAR1[\x00-\x1f]",
    read_fits: rb"SIMPLE  = +[TF]",
    read_grib: rb"([\x01\w \r\n]{0,80}\n)?GRIB.{3}[\x01\x02]",  # a bulletin's heading may come first
    read_nd2: rb"\xda\xce\xbe\n",
    read_czi: rb"ZISRAWFILE",
    read_lif: rb"\x70\0\0\0.{4}\x2a",
    read_r: rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]",
}
# R compresses its files whole, and the oldest ND2 begins as any JPEG 2000 does.
_BY_SUFFIX: dict[str, Reader] = {".rds": read_r, ".rda": read_r, ".rdata": read_r, ".nd2": read_nd2}
_START_BYTES = 4096
_TAKE_REQUEST = (read_text, read_workbook, read_tiff, read_parquet, read_lif, read_r)
_NOT_READ = {
    (".ods", ".xlsb", ".numbers"): "is a kind of spreadsheet that jaxspde does not read. Save it as .xlsx or CSV.",
    (".pkl", ".pickle", ".pt", ".pth"): "is a pickle, which is unsafe to read. Save its arrays with np.savez.",
    (".gz", ".bz2", ".xz", ".zip", ".tar"): "is compressed. Unpack it first.",
    (".json",): "is JSON, not a recording. Save the arrays with np.savez, or as a table.",
}
_FORMATS = "MATLAB, NumPy, HDF5, NetCDF, Zarr, VTK, TIFF, PNG, JPEG, GIF, MP4, AVI, Parquet, Excel and text tables"
_COMPLEX_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))


def open_source(source: Any, request: Request) -> Opened:
    """What one path or xarray object holds. Damage found now or on a later read is a ValueError."""
    if is_xarray(source):
        return read_xarray(source, f"the {type(source).__name__}")
    with reading(f"'{source.name}'"):
        source.stat()
    if not (source.is_dir() or source.is_file()):
        raise ValueError(f"'{source}' is a pipe or a device, but data is read more than once. Save it to a file.")
    saved = open_saved(source)
    if saved is not None:
        return saved
    with reading(f"'{source.name}'"):
        reader = _reader(source)
        opened = reader(source, request) if reader in _TAKE_REQUEST else reader(source)
    if isinstance(opened, Catalog):
        stored = sum(map(_stored_bytes, {source, *opened.linked}))
        for name, variable in opened.variables.items():
            if reader not in (read_image, read_video):  # their frames were counted, and a still scene packs very small
                check_claim(variable.array.size * variable.array.dtype.itemsize, stored, f"'{name}' in {opened.source}")
            array = _guarded(_as_complex(variable.array), opened.source)
            opened.variables[name] = replace(variable, array=array)
    return opened


def _reader(path: Path) -> Reader:
    """The reader for a path, chosen by its first bytes and its suffix. A folder is taken to be Zarr."""
    if path.is_dir():
        return read_zarr
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError(f"'{path.name}' is empty. Write or copy it again.")
    for suffixes, problem in _NOT_READ.items():
        if suffix in suffixes:
            raise ValueError(f"'{path.name}' {problem}")
    if is_workbook(path, start):
        return read_workbook
    if re.match(_HDF5, start) and suffix in (".nc", ".nc4", ".cdf"):  # NetCDF-4 is HDF5 with conventions
        return read_netcdf
    for reader, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if is_text(start):
        return read_text
    if suffix == ".mat" and 0 in start[:4]:  # version 4 has no signature
        return read_matlab
    raise ValueError(
        f"'{path.name}' is in a format that jaxspde does not read: it begins with {start[:8]!r}. "
        f"Convert it to one of {_FORMATS}."
    )


def _stored_bytes(path: Path) -> int:
    """The size on disk of a file, or of all the files in a folder."""
    if path.is_file():
        return path.stat().st_size
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _as_complex(array: LazyArray) -> LazyArray:
    """The array as complex numbers if it holds pairs of real and imaginary parts, as HDF5 and NetCDF store them."""
    parts = array.dtype.names or ()
    if tuple(name.lower() for name in parts) not in _COMPLEX_PARTS:
        return array
    real, imaginary = parts
    dtype = np.result_type(array.dtype[real], np.complex64)
    return transformed(array, lambda block: block[real] + 1j * block[imaginary], dtype)


def _guarded(array: LazyArray, source: str) -> LazyArray:
    """A view of `array` whose failed reads raise a ValueError that names `source` and the cause."""

    def read(index: Index) -> np.ndarray:
        with reading(source):
            return np.asarray(array.read(index))

    return replace(array, read=read)
