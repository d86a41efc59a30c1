"""NetCDF, through xarray and netCDF4."""

import contextlib
from pathlib import Path
from typing import Any

from ...data.errors import require
from ..catalog import Catalog
from .labelled import read_xarray


def read_netcdf(path: Path) -> Catalog:
    xarray, netcdf4 = require("xarray", "Reading NetCDF"), require("netCDF4", "Reading NetCDF")
    # Left undecoded, because xarray's decoding ignores valid ranges and NetCDF's default fill values.
    options = {"decode_cf": False, "cache": False, "create_default_indexes": False}
    groups = xarray.open_groups(path, engine="netcdf4", **options)
    try:
        _check_complete(path, groups["/"])
        for variable in (v for group in groups.values() for v in group.variables.values()):
            if variable.dtype.kind in "fiu" and variable.dtype.itemsize > 1 and "_Unsigned" not in variable.attrs:
                variable.attrs.setdefault("_FillValue", netcdf4.default_fillvals[variable.dtype.str[1:]])
        return catalog_of_groups(groups, f"'{path.name}'", "NetCDF")
    finally:
        for group in groups.values():
            group.close()  # xarray reopens the file when it is read


def catalog_of_groups(groups: dict[str, Any], source: str, kind: str) -> Catalog:
    """Undecoded xarray Datasets by group path, as one catalog with the dates decoded."""
    catalog = read_xarray(_with_dates(groups["/"]), source, kind)
    for path, group in groups.items():
        if prefix := path.strip("/"):
            local = {name: f"{prefix}/{name}" for name in group.variables}
            catalog.variables |= read_xarray(_with_dates(group).rename(local), source, kind).variables
    return catalog


def _with_dates(dataset: Any) -> Any:
    xarray = require("xarray", "Reading dates")
    auxiliary = {name for v in dataset.variables.values() for name in str(v.attrs.get("coordinates", "")).split()}
    dataset = dataset.set_coords(auxiliary & dataset.variables.keys())
    for name, variable in list(dataset.variables.items()):
        if variable.ndim == 1 and " since " in str(variable.attrs.get("units", "")):
            # "months since" and the like are no dates to xarray; they stay the numbers that they are.
            with contextlib.suppress(ValueError, OverflowError):
                dates = xarray.decode_cf(xarray.Dataset({"dates": variable.to_base_variable()}))["dates"].variable
                dataset = dataset.assign_coords({name: dates.load()})
    return dataset


def _check_complete(path: Path, dataset: Any) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros, without a word."""
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(b"CDF") and dataset.nbytes > path.stat().st_size:
        raise EOFError("it is shorter than its variables")
    if start in (b"CDF\x01", b"CDF\x02"):
        import scipy.io

        # Mapping every variable fails if even the last byte is absent, and reads nothing.
        with path.open("rb") as file:
            scipy.io.netcdf_file(file, mmap=True).close()
