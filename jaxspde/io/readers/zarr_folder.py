"""Zarr: through xarray where the dimensions are named, and as plain arrays where they are not."""

from pathlib import Path
from typing import Any

from ...data.errors import require
from ..catalog import Catalog, Variable, sliceable
from .netcdf import catalog_of_groups


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Path) -> Catalog:
    zarr = require("zarr", "Reading Zarr")
    root = zarr.open(store=path, mode="r")
    if isinstance(root, zarr.Array):
        return Catalog(f"'{path.name}'", "Zarr", {"array": _variable(root)})
    arrays = {name: node for name, node in sorted(root.members(max_depth=None)) if isinstance(node, zarr.Array)}
    if arrays and all(_dims(array) or not array.shape for array in arrays.values()):
        options = {"decode_cf": False, "cache": False, "create_default_indexes": False, "consolidated": False}
        groups = require("xarray", "Reading Zarr").open_groups(path, engine="zarr", **options)
        return catalog_of_groups(groups, f"'{path.name}'", "Zarr")
    return Catalog(f"'{path.name}'", "Zarr", {name: _variable(a) for name, a in arrays.items()}, dict(root.attrs))


def _dims(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) else None


def _variable(array: Any) -> Variable:
    attrs = dict(array.attrs)
    # Zarr returns its fill value for chunks that were never written. The default, 0, cannot be told from data.
    if array.dtype.kind in "fiu" and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)
    return Variable(sliceable(array), _dims(array), attrs)
