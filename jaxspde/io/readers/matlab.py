"""MATLAB files, in MATLAB's own orientation. The fields of a struct `s` appear as `s.u`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...data.errors import require
from ...data.lazy import rearranged
from ...data.limits import check_claim, check_memory
from ..catalog import Catalog, Variable, sliceable
from .hdf5 import dataset_array, datasets_of
from .matlab_check import check_elements

_SIGNED_CLASSES = (b"int8", b"int16", b"int32", b"int64")
_UNSIGNED_CLASSES = (b"uint8", b"uint16", b"uint32", b"uint64")
_NUMERIC_CLASSES = (b"double", b"single", b"logical", *_SIGNED_CLASSES, *_UNSIGNED_CLASSES)


def read_matlab(path: Path) -> Catalog:
    """The catalog of a MATLAB file. Version 7.3 stays on disk, and earlier versions are read whole."""
    import scipy.io

    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"# Created by Oct"):
        raise ValueError(f"'{path.name}' is in Octave's text format. Save it with `save -v7`.")
    if start.startswith(b"MATLAB") and len(start) < 128:
        raise EOFError("it ends inside its header")
    # The text of the header is free, and some writers of v7.3 leave "5.0" in it.
    version = scipy.io.matlab.matfile_version(path, appendmat=False)[0]
    if version == 2:
        return Catalog(f"'{path.name}'", "MATLAB v7.3", _read_v73(path))
    return Catalog(f"'{path.name}'", "MATLAB v5" if version else "MATLAB v4", _read_whole(path, version))


def _read_whole(path: Path, version: int) -> dict[str, Variable]:
    """The variables of a file of version 4 to 7, which cannot be read in part."""
    import scipy.io

    size = path.stat().st_size
    remedy = "Save it with -v7.3, which can be streamed."
    check_memory(2 * size, f"'{path.name}'", remedy)
    inflated = check_elements(path)
    with path.open("rb") as file:
        parts = [part for name, part in scipy.io.matlab.varmats_from_mat(file) if name] if version else [file]
        listed = [(name, shape) for part in parts for name, shape, kind in _listed(part) if kind != "sparse"]
    del parts  # they hold a copy of the file
    claimed = max(inflated, 8 * sum(math.prod(shape) for _, shape in listed))
    check_claim(claimed, size, f"'{path.name}'")
    check_memory(claimed, f"'{path.name}'", remedy)
    names = [name for name, _ in listed if not name.startswith("__")]
    contents = scipy.io.loadmat(path, appendmat=False, variable_names=names)
    return {name: Variable(sliceable(array)) for key in names for name, array in _flatten(key, contents[key])}


def _listed(part: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable in a part of a file. Empty for an object with no shape."""
    import scipy.io

    try:
        return scipy.io.whosmat(part)
    except TypeError:  # a string, a table or another object, which has no shape
        return []


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each plain array in `value`, with its name: `s.u` for a struct's field, and `c{1}` for a cell's entry."""
    if type(value) is not np.ndarray:  # SciPy has subclasses for objects and functions
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
    elif value.dtype.kind == "O" and 0 < value.size == max(value.shape):
        for number, cell in enumerate(value.flat, 1):
            yield from _flatten(f"{name}{{{number}}}", cell)
    else:
        yield name, value


def _read_v73(path: Path) -> dict[str, Variable]:
    """The dense numeric arrays of a version 7.3 file, which is HDF5, as lazy variables."""
    h5py = require("h5py", "Reading MATLAB v7.3")
    variables = {}
    with h5py.File(path, "r") as file:
        for name, dataset in datasets_of(file, {}).items():
            kind = dataset.attrs.get("MATLAB_class", b"double")
            if isinstance(kind, str):
                kind = kind.encode()
            is_numeric = kind in _NUMERIC_CLASSES
            is_part = name.startswith("#") or "MATLAB_sparse" in dataset.parent.attrs
            if is_numeric and not is_part and not dataset.attrs.get("MATLAB_empty"):
                # MATLAB is column-major, so HDF5 lists its axes backwards.
                array = rearranged(dataset_array(path, name, dataset), range(dataset.ndim)[::-1])
                variables[name.replace("/", ".")] = Variable(array)
    return variables
