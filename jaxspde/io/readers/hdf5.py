"""HDF5, through h5py. Dimension labels and scales name the axes."""

from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import Index, LazyArray
from ..catalog import Catalog, Variable
from .netcdf import read_netcdf

_STEPS = ("dt", "dx", "dy", "dz")
# Only these are read, since h5py raises on some kinds of attribute.
_CONVENTIONS = (
    *("units", "axis", "standard_name", "scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
)


def read_hdf5(path: Path) -> Catalog:
    h5py = require("h5py", "Reading HDF5")
    with h5py.File(path, "r") as file:
        if "_NCProperties" not in file.attrs:
            variables = {name: _variable(path, dataset) for name, dataset in datasets_of(file).items()}
            return Catalog(f"'{path.name}'", "HDF5", variables, _attributes(file))
    return read_netcdf(path)


def datasets_of(file: Any) -> dict[str, Any]:
    """Every dataset in every group, by its path."""
    names: list[str] = []
    file.visit(names.append)
    return {name: file[name] for name in names if getattr(file[name], "shape", None) is not None}


def dataset_array(path: Path, dataset: Any) -> LazyArray:
    """Each read opens the file anew, so that no lock or descriptor outlives it."""
    h5py, name = require("h5py", "Reading HDF5"), dataset.name

    def read(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[name][index]

    return LazyArray(dataset.shape, dataset.dtype, read)


def _variable(path: Path, dataset: Any) -> Variable:
    steps = {key: value for key, value in _attributes(dataset.parent).items() if key in _STEPS}
    attrs = steps | _attributes(dataset)
    # HDF5 returns its fill value for whatever was never written. The default, 0, cannot be told from data.
    if dataset.dtype.kind in "fiu" and dataset.fillvalue != 0:
        attrs.setdefault("_FillValue", dataset.fillvalue)
    dims = tuple(dim[0].name.lstrip("/") if len(dim) else dim.label for dim in dataset.dims)
    named = tuple(dim or f"axis {number}" for number, dim in enumerate(dims)) if any(dims) else None
    return Variable(dataset_array(path, dataset), named, attrs, dataset.is_scale)


def _attributes(node: Any) -> dict[str, Any]:
    attrs = {key: node.attrs[key] for key in _STEPS + _CONVENTIONS if key in node.attrs}
    return {key: value.decode(errors="replace") if isinstance(value, bytes) else value for key, value in attrs.items()}
