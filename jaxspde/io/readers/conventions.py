"""What NetCDF and Zarr files share: the CF conventions on coordinates, and on dates."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...data.errors import require
from ...data.export import HEADER_ATTRIBUTE
from ...data.header import decode_header
from ...data.limits import MAX_FRAMES
from ..catalog import Catalog, Variable, sliceable
from ..values import decoded

# Attributes that name other variables, which describe the grid and are no fields.
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")


def labelled_catalog(source: str, kind: str, variables: dict[str, Variable], attrs: dict[str, object]) -> Catalog:
    """The catalog of these variables, with coordinates marked and dates decoded by the CF conventions.

    Variables and dimensions are both named by their full paths.
    """
    holders = [attrs, *(variable.attrs for variable in variables.values())]
    references = [str(holder.get(key, "")) for holder in holders for key in _REFERENCES]
    named = {path.split("/")[-1] for reference in references for path in reference.split()}
    marked = {}
    for path, variable in variables.items():
        name = path.split("/")[-1]
        is_own = [dim.split("/")[-1] for dim in variable.dims or ()] == [name]
        marked[path] = _with_dates(replace(variable, is_coordinate=is_own or name in named))
    saved = decode_header(str(attrs[HEADER_ATTRIBUTE]), source) if HEADER_ATTRIBUTE in attrs else None
    return Catalog(source, kind, marked, attrs, saved=saved)


def named_dims(dims: Iterable[object]) -> tuple[str, ...] | None:
    """The names of the dimensions, or None if a library made them all up, as it does dim_0 and phony_dim_0."""
    names = tuple(map(str, dims))
    return None if all(re.fullmatch(r"(.*/)?(phony_)?dim_\d+", name) for name in names) else names


def default_fill(dtype: np.dtype) -> float | None:
    """The value that NetCDF leaves wherever nothing was written, for this type.

    It is None for a type that is no number, and for single bytes, of which any may be data.
    """
    fills = require("netCDF4", "Reading NetCDF").default_fillvals
    return fills.get(dtype.str[1:]) if dtype.kind in "fiu" and dtype.itemsize > 1 else None


def _with_dates(variable: Variable) -> Variable:
    """The variable as dates if its unit is like "days since". Months, years and times with gaps stay numbers."""
    units = str(variable.attrs.get("units", ""))
    if len(variable.shape) > 1 or not variable.is_numeric or " since " not in units:
        return variable
    if units.lower().startswith(("month", "year", "common_year")) or variable.array.size > MAX_FRAMES:
        return variable
    xarray = require("xarray", "Reading dates")
    numbers = np.asarray(decoded(variable), np.float64).ravel()
    attrs = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    with suppress(ValueError, OverflowError, TypeError):
        if np.isfinite(numbers).all():
            # Nanoseconds since 1970 have more digits than a float.
            is_exact = variable.array.dtype == np.int64 and np.array_equal(np.ravel(variable.array), numbers)
            encoded = xarray.Variable("time", np.ravel(variable.array) if is_exact else numbers, attrs)
            dates = xarray.coders.CFDatetimeCoder().decode(encoded).to_numpy()
            return replace(variable, array=sliceable(dates.reshape(variable.shape)))
    return variable
