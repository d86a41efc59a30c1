"""xarray objects, and ensembles seen in the same way: variables over named dimensions."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.ensemble import Ensemble
from ...data.export import HEADER_ATTRIBUTE
from ...data.header import decode_header
from ...data.lazy import LIBRARY_LOCK, Index, LazyArray, as_lazy, rearranged, sample
from ..catalog import Catalog, Variable, sliceable
from ..values import PACKING_KEYS, VALID_KEYS, decoded
from .conventions import default_fill, named_dims

_MOST_INVALID = 0.1  # the share of a file's values that may lie outside its valid range
_MOST_FLAGS = 16  # distinct values outside that range


def is_xarray(source: Any) -> bool:
    """Whether `source` is an xarray Dataset or DataArray. It does not import xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset | xarray.DataArray)


def read_xarray(source: Any, name: str) -> Catalog:
    """The catalog of a Dataset or DataArray, which messages call `name`. Its arrays stay lazy."""
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=_array_name(source))
    bounds = {v.attrs.get("bounds") or v.encoding.get("bounds") for v in dataset.variables.values()}
    variables = {}
    notes = []
    for key, own in dataset.variables.items():
        variable = _variable(own, key in dataset.coords or key in bounds)
        if variable.attrs.keys() & set(VALID_KEYS) and _is_computed(own, variable):
            variable = replace(variable, attrs={k: v for k, v in variable.attrs.items() if k not in VALID_KEYS})
            notes.append(f"The valid range of '{key}' was not applied, since its values are not those of a file.")
        variables[str(key)] = variable
    saved = decode_header(dataset.attrs[HEADER_ATTRIBUTE], name) if HEADER_ATTRIBUTE in dataset.attrs else None
    return Catalog(name, "xarray", variables, dataset.attrs, notes, saved)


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
    return Catalog(name, "ensemble", variables, saved=(ensemble._header, ensemble.grid), readings=ensemble._readings)


def _array_name(array: Any) -> Any:
    """The name under which a DataArray is read: its own, or "u" if it has none or shares it with a coordinate."""
    return "u" if array.name is None or array.name in array.coords else array.name


def _variable(variable: Any, is_coordinate: bool) -> Variable:
    """An xarray variable as a lazy one. A type that NumPy lacks is read as objects."""
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)

    def read(index: Index) -> np.ndarray:
        # xarray's own lock does not know of the files that we have open.
        with nullcontext() if variable.chunks else LIBRARY_LOCK:
            return np.asarray(variable[index].to_numpy(), dtype)

    array = LazyArray(variable.shape, dtype, read)
    return Variable(array, named_dims(variable.dims), _attributes(variable), is_coordinate)


def _is_computed(own: Any, variable: Variable) -> bool:
    """Whether an xarray variable was computed from a file's values, so that the file's valid range no longer holds.

    Arithmetic keeps the attributes, and mostly drops the encoding. A change in place keeps that too, and shows only
    in that the values outside the range are many and varied, as no flags are.
    """
    if "dtype" not in own.encoding:
        return True
    is_in_file = not (own.chunks or getattr(own, "_in_memory", True))
    if is_in_file or variable.array.dtype.kind != "f" or own.ndim < 2 or not own.size:
        return False
    stored = sample(rearranged(variable.array, [None, *range(own.ndim)]))
    ranged = Variable(sliceable(stored), attrs={k: v for k, v in variable.attrs.items() if k in VALID_KEYS})
    outliers = stored[np.isnan(decoded(ranged)) & np.isfinite(stored)]
    return outliers.size > _MOST_INVALID * stored.size and len(np.unique(outliers)) > _MOST_FLAGS


def _attributes(variable: Any) -> dict[str, Any]:
    """The attributes, with fill values and valid ranges unpacked as xarray has unpacked the values."""
    attrs = dict(variable.attrs)
    encoding = variable.encoding
    if "units" in encoding:  # where xarray keeps "days since ..." once it has decoded the dates
        attrs.setdefault("units", encoding["units"])
    if "dtype" not in encoding:
        return attrs
    stored = np.dtype(encoding["dtype"])
    declared = (attrs.keys() | encoding.keys()) & {"_FillValue", "_Unsigned"}
    is_netcdf = "zlib" in encoding or str(encoding.get("source")).endswith(".nc")
    unwritten = default_fill(stored) if is_netcdf else None
    if unwritten is not None and not declared:
        attrs["_FillValue"] = _unpacked(np.array(unwritten, stored), encoding)
    stale = {key: np.asarray(attrs.pop(key)) for key in VALID_KEYS if key in attrs}
    for key, value in stale.items():
        if value.dtype.kind in "iu" or stored.kind == "f":
            value = _unpacked(value, encoding)
            if encoding.get("scale_factor", 1) < 0:  # the ends change places
                key = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(key, key)
                value = np.flip(value)
        attrs[key] = value
    return attrs


def _unpacked(stored: np.ndarray, encoding: dict[str, Any]) -> np.ndarray:
    """Stored numbers unpacked by xarray itself, so that they are rounded exactly as the values were."""
    packing = {key: encoding[key] for key in (*PACKING_KEYS, "_Unsigned") if key in encoding}
    if not packing or stored.dtype.kind not in "fiu":
        return stored
    xarray = sys.modules["xarray"]
    packed = xarray.Dataset({"values": ("n", np.ravel(stored).astype(encoding["dtype"]), packing)})
    return xarray.decode_cf(packed)["values"].to_numpy()
