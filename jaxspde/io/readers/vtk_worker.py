"""The program that runs VTK, in a process of its own, since VTK ends its process on some damaged files.

It first says that it is ready. Each line of its input is a JSON list of a reader's kind and a path, and each answer is
a line with the length of an .npz archive, then that archive. It imports nothing of jaxspde, so that it starts quickly.
"""

import io
import json
import os
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np


def serve() -> None:
    """Answer each request on stdin until it closes. A failed read is answered with an array called "error"."""
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # whatever VTK prints must stay out of the answers
        answers.write(b"ready\n")
        answers.flush()
        for line in sys.stdin:
            try:
                arrays = _contents(_dataset(*json.loads(line)))
            except (EOFError, ImportError, MemoryError) as error:
                arrays = {"error": np.array([type(error).__name__, str(error)])}
            archive = io.BytesIO()
            np.savez(archive, **arrays)
            answers.write(b"%d\n" % archive.getbuffer().nbytes)
            answers.write(archive.getbuffer())
            answers.flush()


def _vtk(module: str) -> Any:
    """One of VTK's modules, imported when it is first needed."""
    return import_module(f"vtkmodules.{module}")


def _to_numpy(array: Any) -> np.ndarray:
    """A copy of a VTK array, which outlives its dataset."""
    return np.array(_vtk("util.numpy_support").vtk_to_numpy(array))


def _dataset(kind: str, path: str) -> Any:
    """The dataset that VTK's reader of this `kind` reads from `path`. Any complaint of VTK's is an EOFError."""
    reader = _legacy_reader(Path(path)) if kind == "legacy" else getattr(_vtk("vtkIOXML"), f"vtkXML{kind}Reader")()
    # VTK only prints that a file ended early, and leaves the rest of the array as it found it.
    core = _vtk("vtkCommonCore")
    window = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(window)
    reader.SetFileName(path)
    reader.Update()
    if complaints := re.findall(r"(?:ERROR|Warning): In .*\n(?:.*\): )?(.*)", _text(window.GetOutput())):
        raise EOFError(complaints[0])
    if reader.GetOutput() is None:
        raise EOFError("it holds no dataset")
    return reader.GetOutput()


def _legacy_reader(path: Path) -> Any:
    """A reader for the legacy format, set to read all of a file's scalars, vectors and fields."""
    reader = _vtk("vtkIOLegacy").vtkDataSetReader()
    raw = path.read_bytes()
    for kind in ("Scalars", "Vectors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    if re.match(rb"(?i).*\n.*\n\s*ascii", raw) and not raw[-1:].isspace():
        # Where the text stops within a number, VTK returns memory that it never wrote, without a complaint.
        reader.ReadFromInputStringOn()
        reader.SetInputString(raw.decode(errors="replace") + "\n")
    return reader


def _text(value: str | bytes | None) -> str:
    """A string from VTK as text. VTK gives bytes for one that is not UTF-8, and None for one that is absent."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value or ""


def _contents(dataset: Any) -> dict[str, Any]:
    """For the field, the points and the cells: the names of the arrays, each array by number, and where they lie."""
    contents: dict[str, Any] = {}
    for owner in ("Field", "Point", "Cell"):
        arrays = dict(_arrays(getattr(dataset, f"Get{owner}Data")()))
        contents[f"{owner} names"] = np.array(list(arrays), str)
        contents |= {f"{owner} {number}": values for number, values in enumerate(arrays.values())}
        if arrays and owner != "Field":
            contents |= {f"{owner} {key}": values for key, values in _places(dataset, owner == "Cell").items()}
    return contents


def _arrays(data: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each numeric array, and a vector as its components."""
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        name = _text(array.GetName()) or "array"
        values = _to_numpy(array)
        if values.ndim > 1:
            yield from ((f"{name}{number}", column) for number, column in enumerate(values.T))
        elif not name.startswith("vtk") or name in ("vtkValidPointMask", "vtkGhostType"):  # of VTK's own records
            yield name, values


def _places(dataset: Any, are_cells: bool) -> dict[str, np.ndarray]:
    """The coordinates along x, y and z of a grid on which x runs fastest, or else the position of every value."""
    if dataset.IsA("vtkImageData") and dataset.GetDirectionMatrix().IsIdentity():
        ends = np.reshape(dataset.GetExtent(), (3, 2))
        steps = zip(dataset.GetOrigin(), dataset.GetSpacing(), ends, strict=True)
        axes = [origin + step * np.arange(low, high + 1) for origin, step, (low, high) in steps]
    elif dataset.IsA("vtkRectilinearGrid"):
        axes = [_to_numpy(getattr(dataset, f"Get{axis}Coordinates")()) for axis in "XYZ"]
    else:
        centres = _vtk("vtkFiltersCore").vtkCellCenters() if are_cells else _vtk("vtkFiltersCore").vtkAppendFilter()
        centres.SetInputData(dataset)
        centres.Update()
        return {"positions": _to_numpy(centres.GetOutput().GetPoints().GetData())}
    if are_cells:  # their centres lie midway between the points
        axes = [(x[1:] + x[:-1]) / 2 if len(x) > 1 else x for x in axes]
    return dict(zip("xyz", axes, strict=True))


if __name__ == "__main__":
    serve()
