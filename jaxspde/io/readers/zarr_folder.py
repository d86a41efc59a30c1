"""Zarr, versions 2 and 3, with the conventions by which xarray names dimensions and fill values."""

import base64
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...data.errors import listing, option, require
from ..catalog import Catalog, Variable, sliceable
from .conventions import labelled_catalog, named_dims
from .ome_zarr import with_ome_axes


def is_zarr(path: Path) -> bool:
    """Whether a path is a folder with the metadata of Zarr version 2 or 3."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Path) -> Catalog:
    """The catalog of all the arrays in a Zarr folder, by the conventions of CF and of OME-Zarr."""
    zarr = require("zarr", "Reading Zarr")
    root = zarr.open(store=path, mode="r")
    members = [("array", root)] if isinstance(root, zarr.Array) else sorted(root.members(max_depth=None))
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    variables = {name: Variable(sliceable(a), _dims(name, arrays), _attributes(a)) for name, a in arrays.items()}
    catalog = labelled_catalog(f"'{path.name}'", "Zarr", variables, dict(root.attrs))
    # xarray takes the fill value of version 2 for missing, but 0 is also what every writer sets by default.
    version_2 = {name: array for name, array in arrays.items() if array.metadata.zarr_format == 2 and array.ndim > 1}
    if zero_filled := [name for name, array in version_2.items() if array.fill_value == 0]:
        catalog.notes.append(
            f"The fill value of {listing(zero_filled, 3)} is 0, and stored zeros were kept as values. "
            f"If they mean no data, pass {option('missing', '0')}."
        )
    groups = {name: dict(node.attrs) for name, node in [("", root), *members] if isinstance(node, zarr.Group)}
    return with_ome_axes(catalog, groups)


def _dims(name: str, arrays: dict[str, Any]) -> tuple[str, ...] | None:
    """The paths of an array's dimensions. Zarr has only their names, so each is the nearest array that fits."""
    array = arrays[name]
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if not names or not all(names) or len(names) != array.ndim:
        return None

    def nearest(dim: str, size: int) -> str:
        """The path of the closest vector of this name and size, or else that name in the array's own group."""
        paths = [str(group / dim) for group in PurePosixPath(name).parents]
        return next((path for path in paths if path in arrays and arrays[path].shape == (size,)), paths[0])

    return named_dims(map(nearest, names, array.shape))


def _attributes(array: Any) -> dict[str, Any]:
    """An array's attributes, with both its declared fill value and Zarr's own under `_FillValue`."""
    attrs = dict(array.attrs)
    declared = attrs.pop("_FillValue", None)
    if array.dtype.kind not in "fiu":
        return attrs
    if isinstance(declared, str) and declared.endswith("="):  # JSON has no NaN, so xarray writes a float's bytes
        declared = np.frombuffer(base64.b64decode(declared), "<f8")[0]
    # Zarr returns its fill value for chunks that were never written. The default, 0, cannot be told from data.
    own = array.fill_value or None
    attrs["_FillValue"] = [fill for fill in (declared, own) if fill is not None]
    return attrs
