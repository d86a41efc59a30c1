"""VTK files, legacy and XML, through VTK itself. The points or the cells must lie on a grid along the axes."""

import math
import re
from pathlib import Path

import numpy as np

from ...data.limits import check_claim, check_memory
from ..catalog import Catalog, Variable, sliceable
from ..names import SPACE
from ..spacing import levels
from .vtk_process import vtk_arrays

# Where a file states a size. VTK allocates it unchecked.
_COUNTS = re.compile(
    rb"(?:DIMENSIONS|POINT_DATA|CELL_DATA|POINTS|CELLS|_COORDINATES|NumberOf(?:Points|Cells|Tuples)=\")((?: *[0-9]+)+)"
)
_EXTENTS = re.compile(rb'Extent="([-0-9 ]+)"')
_XML_KINDS = (b"ImageData", b"RectilinearGrid", b"StructuredGrid", b"UnstructuredGrid", b"PolyData")
_HIDDEN_POINT = 2  # a bit of vtkGhostType
_HIDDEN_CELL = 32  # another
_COPIES = 4  # of the file, of VTK's arrays and of ours


def read_vtk(path: Path) -> Catalog:
    """The catalog of a VTK file, which is read whole: its arrays on points and on cells, and its single numbers."""
    source = f"'{path.name}'"
    check_memory(_COPIES * path.stat().st_size, source, "Convert it to HDF5 or NetCDF, which can be streamed.")
    contents = vtk_arrays(_checked_kind(path.read_bytes(), source), path)
    variables = {}
    for name, values in _arrays_of(contents, "Field").items():
        if values.size == 1:
            label = "time" if name.lower() in ("time", "timevalue") else name
            variables[label] = Variable(sliceable(values))
    notes: list[str] = []
    on_points = _valid(_arrays_of(contents, "Point"), _HIDDEN_POINT, notes)
    on_cells = _valid(_arrays_of(contents, "Cell"), _HIDDEN_CELL, notes)
    # Values on cells beside values on points have a grid of their own.
    for arrays, owner in ((on_points, "Point"), (on_cells, "Cell")):
        if not arrays:
            continue
        group = "cells/" if owner == "Cell" and on_points else ""
        axes, places = _grid(contents, owner)
        dims = tuple(group + role for role in SPACE)
        shape = tuple(map(len, axes))
        if places is not None and len(np.unique(places)) < math.prod(shape):
            if group:
                continue
            raise ValueError(
                f"The {owner.lower()}s of {source} do not lie on a grid along the axes. "
                "Resample them first, with ParaView's Resample To Image for example."
            )
        for dim, nodes in zip(dims, axes, strict=True):
            variables[dim] = Variable(sliceable(nodes), (dim,), is_coordinate=True)
        for name, values in arrays.items():
            ordered = values if places is None else values[np.unique(places, return_index=True)[1]]
            variables[group + name] = Variable(sliceable(ordered.reshape(shape, order="F")), dims)
    return Catalog(source, "VTK", variables, notes=notes)


def _arrays_of(contents: dict[str, np.ndarray], owner: str) -> dict[str, np.ndarray]:
    """The arrays of "Field", "Point" or "Cell" by name, from the worker's answer, which holds them by number."""
    return {str(name): contents[f"{owner} {number}"] for number, name in enumerate(contents[f"{owner} names"])}


def _valid(arrays: dict[str, np.ndarray], hidden_bit: int, notes: list[str]) -> dict[str, np.ndarray]:
    """The arrays without VTK's masks, and with NaN where those mark a value as invalid or hidden.

    Resampling writes 0 at every point that lies outside the mesh.
    """
    values = {name: array for name, array in arrays.items() if not name.startswith("vtk")}
    if len(values) == len(arrays):
        return values
    is_outside = np.equal(arrays.get("vtkValidPointMask", 1), 0)
    is_hidden = np.bitwise_and(arrays.get("vtkGhostType", 0), hidden_bit) > 0
    is_invalid = is_outside | is_hidden
    if is_invalid.any():
        notes.append("Values that VTK marks as invalid or hidden count as missing.")
    return {name: np.where(is_invalid, np.nan, array) for name, array in values.items()}


def _checked_kind(raw: bytes, source: str) -> str:
    """Which of VTK's readers the file needs, if the sizes that it states are within the limits."""
    counts = [math.prod(map(int, found.split())) for found in _COUNTS.findall(raw)]
    for found in _EXTENTS.findall(raw):
        ends = list(map(int, found.split()))
        counts.append(math.prod(abs(high - low) + 1 for low, high in zip(ends[::2], ends[1::2], strict=False)))
    check_claim(8 * max(counts, default=0), len(raw), source)
    check_memory(8 * _COPIES * max(counts, default=0), source, "Resample it to fewer points.")
    if raw.startswith(b"# vtk"):
        return "legacy"
    stated = re.search(rb"<VTKFile[^>]*\stype=[\"'](\w+)", raw)
    if stated and stated[1] in _XML_KINDS:
        return stated[1].decode()
    raise ValueError(f"{source} holds no data of its own. Give the VTK files that do, as a glob such as '*.vti'.")


def _grid(contents: dict[str, np.ndarray], owner: str) -> tuple[list[np.ndarray], np.ndarray | None]:
    """The coordinates along x, y and z of the points or cells, and each value's flat index on that grid.

    In that index x runs fastest. It is None where the file's kind of grid already stores its values so.
    """
    if f"{owner} positions" not in contents:
        return [contents[f"{owner} {role}"] for role in SPACE], None
    axes, codes = zip(*map(levels, contents[f"{owner} positions"].T), strict=True)
    return list(axes), codes[0] + len(axes[0]) * (codes[1] + len(axes[1]) * codes[2])
