"""MATLAB files, in MATLAB's own orientation. The fields of a struct `s` appear as `s.u`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import rearranged, transformed
from ...data.limits import check_claim, check_memory
from ..catalog import Catalog, Variable, sliceable
from .hdf5 import dataset_array, datasets_of
from .matlab_check import check_elements

_NOT_NUMBERS = (b"char", b"cell", b"string")


def read_matlab(path: Path) -> Catalog:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"# Created by Oct"):
        raise ValueError(f"'{path.name}' is in Octave's text format. Save it with `save -v7`.")
    if start.startswith(b"MATLAB 7.3"):
        return Catalog(f"'{path.name}'", "MATLAB v7.3", _read_v73(path))
    return Catalog(f"'{path.name}'", "MATLAB v5", _read_v5(path))


def _read_v5(path: Path) -> dict[str, Variable]:
    """This format cannot be read in part."""
    import scipy.io

    check_elements(path)
    dense = [(name, shape) for name, shape, kind in scipy.io.whosmat(path, appendmat=False) if kind != "sparse"]
    claimed = 8 * sum(math.prod(shape) for _, shape in dense)
    check_claim(claimed, path.stat().st_size, f"'{path.name}'")
    check_memory(claimed, f"'{path.name}'", "Save it with -v7.3, which can be streamed.")
    contents = scipy.io.loadmat(path, appendmat=False, variable_names=[name for name, _ in dense])
    arrays = (pair for name, _ in dense if not name.startswith("__") for pair in _flatten(name, contents[name]))
    return {name: Variable(sliceable(array)) for name, array in arrays}


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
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
    h5py = require("h5py", "Reading MATLAB v7.3")
    variables = {}
    with h5py.File(path, "r") as file:
        for name, dataset in datasets_of(file).items():
            attrs = dataset.attrs
            if name.startswith("#") or attrs.get("MATLAB_class") in _NOT_NUMBERS or attrs.get("MATLAB_empty"):
                continue
            # MATLAB is column-major, so HDF5 lists its axes backwards.
            array = rearranged(dataset_array(path, dataset), range(dataset.ndim)[::-1])
            if array.dtype.names == ("real", "imag"):
                dtype = np.result_type(array.dtype["real"], np.complex64)
                array = transformed(array, lambda block: block["real"] + 1j * block["imag"], dtype)
            variables[name.replace("/", ".")] = Variable(array)
    return variables
