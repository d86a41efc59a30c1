"""VTK files, legacy and XML, through VTK itself. The points or the cells must lie on a grid along the axes."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import LIBRARY_LOCK
from ...data.limits import check_claim, check_memory
from ..catalog import Catalog, Variable, sliceable
from ..names import SPACE
from ..spacing import levels

# Where a file states a size. VTK allocates it unchecked, and ends the process if that fails.
_COUNTS = re.compile(
    rb"(?:DIMENSIONS|POINT_DATA|CELL_DATA|POINTS|CELLS|_COORDINATES|NumberOf(?:Points|Cells|Tuples)=\")((?: *[0-9]+)+)"
)
_EXTENTS = re.compile(rb'Extent="([-0-9 ]+)"')
_XML_KINDS = (b"ImageData", b"RectilinearGrid", b"StructuredGrid", b"UnstructuredGrid", b"PolyData")
_COPIES = 4  # of the file, of VTK's arrays and of ours


def read_vtk(path: Path) -> Catalog:
    source = f"'{path.name}'"
    check_memory(_COPIES * path.stat().st_size, source, "Convert it to HDF5 or NetCDF, which can be streamed.")
    dataset = _dataset(path, source)
    to_numpy = _vtk("util.numpy_support").vtk_to_numpy
    variables = {}
    for name, values in _arrays(dataset.GetFieldData(), to_numpy):
        if values.size == 1:
            variables["time" if name.lower() in ("time", "timevalue") else name] = Variable(sliceable(values))
    on_points = dict(_arrays(dataset.GetPointData(), to_numpy))
    on_cells = dict(_arrays(dataset.GetCellData(), to_numpy))
    # Values on cells beside values on points have a grid of their own.
    for arrays, are_cells in ((on_points, False), (on_cells, True)):
        if not arrays:
            continue
        group = "cells/" if are_cells and on_points else ""
        axes, places = _grid(dataset, are_cells, to_numpy)
        dims, shape = tuple(group + role for role in SPACE), tuple(map(len, axes))
        if places is not None and len(np.unique(places)) < math.prod(shape):
            if group:
                continue
            raise ValueError(
                f"The {'cells' if are_cells else 'points'} of {source} do not lie on a grid along the axes. "
                "Resample them first, with ParaView's Resample To Image for example."
            )
        variables |= {
            dim: Variable(sliceable(x), (dim,), is_coordinate=True) for dim, x in zip(dims, axes, strict=True)
        }
        for name, values in arrays.items():
            ordered = values if places is None else values[np.unique(places, return_index=True)[1]]
            variables[group + name] = Variable(sliceable(ordered.reshape(shape, order="F")), dims)
    return Catalog(source, "VTK", variables)


def _vtk(module: str) -> Any:
    return require(f"vtkmodules.{module}", "Reading VTK")


def _dataset(path: Path, source: str) -> Any:
    raw = path.read_bytes()
    counts = [math.prod(map(int, found.split())) for found in _COUNTS.findall(raw)]
    for found in _EXTENTS.findall(raw):
        ends = list(map(int, found.split()))
        counts.append(math.prod(abs(high - low) + 1 for low, high in zip(ends[::2], ends[1::2], strict=False)))
    check_claim(8 * max(counts, default=0), len(raw), source)
    check_memory(8 * _COPIES * max(counts, default=0), source, "Resample it to fewer points.")
    if raw.startswith(b"# vtk"):
        reader = _vtk("vtkIOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
        if re.match(rb"(?i).*\n.*\n\s*ascii", raw) and not raw[-1:].isspace():
            # Where the text stops within a number, VTK returns memory that it never wrote, without a complaint.
            reader.ReadFromInputStringOn()
            reader.SetInputString(raw.decode(errors="replace") + "\n")
    elif (stated := re.search(rb'<VTKFile[^>]*\stype=["\'](\w+)', raw)) and stated[1] in _XML_KINDS:
        reader = getattr(_vtk("vtkIOXML"), f"vtkXML{stated[1].decode()}Reader")()
    else:
        raise ValueError(f"{source} only lists other VTK files. Give those, as a glob such as '*.vti'.")
    with _complaints_raised():
        reader.SetFileName(str(path))
        reader.Update()
    if reader.GetOutput() is None:
        raise EOFError("it holds no dataset")
    return reader.GetOutput()


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """VTK only prints that a file ended early, and leaves the rest of the array as it found it."""
    core = _vtk("vtkCommonCore")
    with LIBRARY_LOCK:
        usual, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
        verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            yield
        finally:
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(verbosity)
    if complaints := re.findall(r"(?:ERROR|Warning): In .*\n(?:.*\): )?(.*)", window.GetOutput() or ""):
        raise EOFError(complaints[0])


def _arrays(data: Any, to_numpy: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each numeric array, and a vector as its components."""
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        name, values = array.GetName() or "array", np.array(to_numpy(array))
        if values.ndim > 1:
            yield from ((f"{name}{number}", column) for number, column in enumerate(values.T))
        elif not name.startswith("vtk"):  # VTK's own records, such as ghost flags
            yield name, values


def _grid(dataset: Any, are_cells: bool, to_numpy: Any) -> tuple[list[np.ndarray], np.ndarray | None]:
    """The coordinates along x, y and z, and each value's place on that grid unless x simply runs fastest."""
    if dataset.IsA("vtkImageData") and dataset.GetDirectionMatrix().IsIdentity():
        ends = np.reshape(dataset.GetExtent(), (3, 2))
        steps = zip(dataset.GetOrigin(), dataset.GetSpacing(), ends, strict=True)
        axes = [origin + step * np.arange(low, high + 1) for origin, step, (low, high) in steps]
    elif dataset.IsA("vtkRectilinearGrid"):
        axes = [np.array(to_numpy(getattr(dataset, f"Get{axis}Coordinates")())) for axis in "XYZ"]
    else:
        centres = _vtk("vtkFiltersCore").vtkCellCenters() if are_cells else _vtk("vtkFiltersCore").vtkAppendFilter()
        centres.SetInputData(dataset)
        centres.Update()
        found = [levels(x) for x in to_numpy(centres.GetOutput().GetPoints().GetData()).T]
        axes, codes = [x for x, _ in found], [code for _, code in found]
        return axes, codes[0] + len(axes[0]) * (codes[1] + len(axes[1]) * codes[2])
    return [(x[1:] + x[:-1]) / 2 if are_cells and len(x) > 1 else x for x in axes], None
