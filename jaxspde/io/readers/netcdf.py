"""NetCDF, through netCDF4. Values are left as stored, for `decoded` to unpack."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import LIBRARY_LOCK, Index, LazyArray
from ..catalog import Catalog, Variable
from .conventions import default_fill, labelled_catalog, named_dims


def read_netcdf(path: Path) -> Catalog:
    """The catalog of the variables in all the groups of a NetCDF file."""
    netcdf4 = require("netCDF4", "Reading NetCDF")
    with LIBRARY_LOCK, netcdf4.Dataset(path) as file:
        variables = {_path_of(variable): _variable(path, variable) for variable in _variables_in(file)}
        attrs = _attributes(file)
        is_classic = file.data_model.startswith("NETCDF3")
    if is_classic:
        _check_complete(path, variables)
    return labelled_catalog(f"'{path.name}'", "NetCDF", variables, attrs)


def _variables_in(group: Any) -> Iterator[Any]:
    """The variables of a group, and of all the groups inside it."""
    yield from group.variables.values()
    for child in group.groups.values():
        yield from _variables_in(child)


def _path_of(node: Any) -> str:
    """The path of a variable, or of a dimension, which belongs to the nearest group that defines it."""
    return f"{node.group().path}/{node.name}".lstrip("/")


def _attributes(node: Any) -> dict[str, Any]:
    """The attributes of a file or of a variable, by name."""
    return {name: node.getncattr(name) for name in node.ncattrs()}


def _variable(path: Path, stored: Any) -> Variable:
    """A NetCDF variable as a lazy one, with NetCDF's default fill value if it declares none and is not _Unsigned."""
    netcdf4 = require("netCDF4", "Reading NetCDF")
    name = _path_of(stored)
    dtype = np.dtype(object if isinstance(stored.datatype, netcdf4.VLType) else stored.dtype)
    attrs = _attributes(stored)
    fill = default_fill(dtype)
    if fill is not None and "_Unsigned" not in attrs:
        attrs.setdefault("_FillValue", fill)

    def read(index: Index) -> np.ndarray:
        # Each read opens the file anew, so that no descriptor outlives it.
        with LIBRARY_LOCK, netcdf4.Dataset(path) as file:
            file[name].set_auto_maskandscale(False)
            file[name].set_auto_chartostring(False)
            return np.asarray(file[name][index or ...], dtype)

    dims = named_dims(map(_path_of, stored.get_dims()))
    return Variable(LazyArray(stored.shape, dtype, read), dims, attrs)


def _check_complete(path: Path, variables: dict[str, Variable]) -> None:
    """Refuse a classic file that is cut short, whose lost end the NetCDF library would read as zeros."""
    if sum(v.array.size * v.array.dtype.itemsize for v in variables.values()) > path.stat().st_size:
        raise EOFError("it is shorter than its variables")
    import scipy.io

    class Mapped(scipy.io.netcdf_file):
        """SciPy's NetCDF reader, made to discard the file's attributes.

        SciPy makes each of them an attribute of its own, where one called mode or fp would replace its state.
        """

        def _read_att_array(self) -> dict[str, Any]:
            super()._read_att_array()
            return {}

    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            # Mapping every variable fails if even the last byte is absent, and reads nothing.
            Mapped(file, mmap=True).close()
