"""xarray objects, and ensembles seen in the same way: variables over named dimensions."""

import re
import sys
from typing import Any

import numpy as np

from ...data.ensemble import Ensemble
from ...data.export import HEADER_ATTRIBUTE
from ...data.header import decode_header
from ...data.lazy import LazyArray, as_lazy
from ..catalog import Catalog, Variable, sliceable

_PLACEHOLDER = re.compile(r"(phony_)?dim_\d+")


def is_xarray(source: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset | xarray.DataArray)


def read_xarray(source: Any, name: str, kind: str = "xarray") -> Catalog:
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=_array_name(source))
    bounds = {v.attrs.get("bounds") or v.encoding.get("bounds") for v in dataset.variables.values()}
    variables = {
        str(key): _variable(variable, key in dataset.coords or key in bounds)
        for key, variable in dataset.variables.items()
    }
    saved = decode_header(dataset.attrs[HEADER_ATTRIBUTE], name) if HEADER_ATTRIBUTE in dataset.attrs else None
    return Catalog(name, kind, variables, dataset.attrs, saved=saved)


def catalog_of(ensemble: Ensemble, name: str) -> Catalog:
    """A saved ensemble as a catalog, so that it can be joined with others or read in another way."""
    roles = ("t", *"xyz"[: ensemble.grid.ndim])
    attrs = {key: {"units": unit} for key, unit in ensemble.units.items()}
    variables = {
        key: Variable(as_lazy(array), ("realization", *roles), attrs.get(key, {}))
        for key, array in ensemble.fields.items()
    }
    for role, values in zip(roles, (ensemble.times, *ensemble.grid.coordinates), strict=True):
        variables[role] = Variable(sliceable(values), (role,), attrs.get(role, {}), is_coordinate=True)
    return Catalog(name, "ensemble", variables, saved=(ensemble._header, ensemble.grid))


def _array_name(array: Any) -> Any:
    return "u" if array.name is None or array.name in array.coords else array.name


def _variable(variable: Any, is_coordinate: bool) -> Variable:
    attrs = dict(variable.attrs)
    if "units" in variable.encoding:  # where xarray keeps "days since ..." once it has decoded the dates
        attrs.setdefault("units", variable.encoding["units"])
    if variable.encoding.keys() & {"scale_factor", "add_offset"}:
        # xarray has unpacked the values, but left their valid range as it was stored.
        attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    array = LazyArray(variable.shape, dtype, lambda index: np.asarray(variable[index].to_numpy(), dtype))
    dims = tuple(map(str, variable.dims))
    return Variable(array, None if all(map(_PLACEHOLDER.fullmatch, dims)) else dims, attrs, is_coordinate)
