"""Zarr, versions 2 and 3, with the conventions by which xarray names dimensions and fill values."""

import base64
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...data.errors import option, require
from ..catalog import Catalog, Variable, sliceable
from .conventions import labelled_catalog, named_dims


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Path) -> Catalog:
    zarr = require("zarr", "Reading Zarr")
    root = zarr.open(store=path, mode="r")
    members = [("array", root)] if isinstance(root, zarr.Array) else sorted(root.members(max_depth=None))
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    variables = {name: Variable(sliceable(a), _dims(name, arrays), _attributes(a)) for name, a in arrays.items()}
    catalog = labelled_catalog(f"'{path.name}'", "Zarr", variables, dict(root.attrs))
    for name, array in arrays.items():
        if array.metadata.zarr_format == 2 and array.fill_value == 0 and "scale_factor" in array.attrs:
            catalog.notes.append(
                f"Stored zeros in '{name}' were kept as values. If they mean no data, pass {option('missing', '0')}."
            )
    return catalog


def _dims(name: str, arrays: dict[str, Any]) -> tuple[str, ...] | None:
    """Zarr has no dimensions of its own, so each is that of the nearest array of its name and length."""
    array = arrays[name]
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if not names or not all(names) or len(names) != array.ndim:
        return None

    def nearest(dim: str, size: int) -> str:
        paths = [str(group / dim) for group in PurePosixPath(name).parents]
        return next((path for path in paths if path in arrays and arrays[path].shape == (size,)), paths[0])

    return named_dims(map(nearest, names, array.shape))


def _attributes(array: Any) -> dict[str, Any]:
    attrs = dict(array.attrs)
    declared = attrs.pop("_FillValue", None)
    if array.dtype.kind not in "fiu":
        return attrs
    if isinstance(declared, str) and declared.endswith("="):  # JSON has no NaN, so xarray writes a float's bytes
        declared = np.frombuffer(base64.b64decode(declared), "<f8")[0]
    # Zarr returns its fill value for chunks that were never written. The default, 0, cannot be told from data.
    return attrs | {"_FillValue": [fill for fill in (declared, array.fill_value or None) if fill is not None]}
