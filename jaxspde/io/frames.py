"""Files that hold one frame each, as one catalog. A file is opened again when its frame is read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data import lazy
from .axes import role_of_variable
from .catalog import Catalog, Variable, sliceable
from .finding import values_of
from .names import RUN, SPACE, TIME, bare, role_of
from .request import Entry, Request
from .values import PACKING_KEYS, decoded

Opener = Callable[[Path], Catalog]


def timed_request(request: Request) -> Request:
    """The request restated for a stack of frames: time is its first axis, wherever the user has put it."""
    if not request.axes:
        return request
    others = [entry for entry in request.axes if (entry.key or role_of(entry.name)) != TIME]
    others = [entry for entry in others if entry.key or role_of(entry.name) != RUN]
    return replace(request, axes=(Entry(None, TIME), *others))


def with_time_axis(frame: Catalog, count: int) -> Catalog:
    """The catalog of `count` copies of this frame, stacked along a new first axis of time."""
    variables = {name: v for name, v in frame.variables.items() if role_of_variable(name, v) != TIME or v.extents}
    for name in _changing(frame):
        one = _untimed(frame, name)
        usual = one.usual_axes
        if not usual and len(one.shape) == 1:
            usual = ("x",)
        variables[name] = replace(
            one,
            array=lazy.broadcast(one.array, (count, *one.shape)),
            dims=one.dims and (TIME, *one.dims),
            usual_axes=(TIME, *usual) if usual else None,
            spacings={axis + 1: step for axis, step in one.spacings.items()},
        )
    return replace(frame, variables=variables)


def stack_frames(paths: list[Path], first: Catalog, open_frame: Opener) -> Catalog:
    """The catalog of these files stacked along time, with their own times if they state any.

    `first` is the first file, already opened. The data stays on disk.
    """
    grid = _grid(first)

    def checked(path: Path) -> Catalog:
        frame = open_frame(path)
        _check_alike(first, grid, frame)
        return frame

    catalog = with_time_axis(first, len(paths))
    last = checked(paths[-1])
    for name in _changing(first):
        layout = catalog.variables[name]
        catalog.variables[name] = _stacked(layout, last.variables.get(name, layout), name, paths, checked)
    catalog.source = f"the series {first.source} to '{paths[-1].name}'"
    catalog.notes = [f"The {len(paths):,} files from {first.source} to '{paths[-1].name}' are one frame each."]
    catalog.notes += first.notes
    clock = clock_of(first)
    # A picture is judged by its header, at once. Any other file may have to be read whole, so two stand for all.
    is_cheap = all(variable.usual_axes for variable in first.variables.values()) and "matrix" not in first.variables
    if clock:
        times = np.concatenate([_stamp(checked(path), clock) for path in paths])
        if len(np.unique(times)) > 1:
            attrs = {"units": first.variables[clock].attrs.get("units")}
            catalog.variables[TIME] = Variable(sliceable(times), (TIME,), attrs, is_coordinate=True)
    elif is_cheap:
        for path in paths:
            checked(path)
    return catalog


def _changing(frame: Catalog) -> list[str]:
    """The variables that differ from frame to frame: all but coordinates and single numbers."""
    arrays = {n: v for n, v in frame.variables.items() if v.is_numeric and v.extents and not v.is_coordinate}
    if pictures := [name for name, variable in arrays.items() if len(variable.extents) > 1]:
        return pictures
    others = [name for name in arrays if role_of(name) not in SPACE]
    return others or [name for name in arrays if role_of(name) != "x"]


def _untimed(frame: Catalog, name: str) -> Variable:
    """The variable without its axes of length 1, among them any time axis of its own."""
    variable = frame.variables[name]
    kept = [axis for axis, size in enumerate(variable.shape) if size != 1]
    return replace(
        variable,
        array=lazy.rearranged(variable.array, kept),
        dims=variable.dims and tuple(variable.dims[axis] for axis in kept),
        usual_axes=variable.usual_axes and tuple(variable.usual_axes[axis] for axis in kept),
        spacings={kept.index(axis): step for axis, step in variable.spacings.items() if axis in kept},
    )


def _stacked(layout: Variable, last: Variable, name: str, paths: list[Path], open_frame: Opener) -> Variable:
    """One variable over all the files. Packed values are decoded file by file, since each may have its own scale."""
    is_packed = bool(layout.calibration or layout.attrs.keys() & {*PACKING_KEYS, "_Unsigned"})

    def frames(numbers: range) -> Iterator[lazy.LazyArray]:
        for number in numbers:
            frame = open_frame(paths[number])
            if name not in frame.variables:
                raise ValueError(
                    f"{frame.source} has no '{name}', as the first frame has. It holds {frame.contents()}."
                )
            variable = _untimed(frame, name)
            yield decoded(variable) if is_packed else variable.array

    # The first frame of a solver may be stored in a plainer type than the rest.
    dtype = np.result_type(decoded(layout).dtype, decoded(last).dtype)
    array = lazy.by_frame(layout.shape, dtype, frames)
    attrs = {"units": layout.attrs.get("units")} if is_packed else layout.attrs
    return replace(layout, array=array, attrs=attrs, calibration=None)


def _grid(frame: Catalog) -> dict[str, np.ndarray]:
    """The values of a frame's coordinate vectors, by name."""
    changing = _changing(frame)
    vectors = {n: v for n, v in frame.variables.items() if len(v.extents) == 1 and n not in changing}
    vectors = {n: v for n, v in vectors.items() if v.is_numeric and (v.is_coordinate or role_of(n) in SPACE)}
    return {name: np.asarray(vector.array) for name, vector in vectors.items()}


def _check_alike(first: Catalog, grid: dict[str, np.ndarray], frame: Catalog) -> None:
    """Refuse a frame whose shapes, bit depth, pixel size or coordinates differ from those of the first."""

    def pixels(variable: Variable) -> tuple[object, ...]:
        depth = variable.array.dtype.itemsize if variable.array.dtype.kind == "u" else None
        return variable.extents, depth, variable.spacings

    def has_same_shape(name: str) -> bool:
        return name in frame.variables and frame.variables[name].extents == first.variables[name].extents

    def is_displaced(name: str) -> bool:
        """Whether the frame lacks this coordinate, or has it off by over a hundredth of a step."""
        nodes = grid[name]
        if name not in own_grid or own_grid[name].shape != nodes.shape:
            return True
        return np.abs(own_grid[name] - nodes).max() > 0.01 * np.ptp(nodes) / nodes.size

    own_grid = _grid(frame)
    fields = [name for name in _changing(first) if not first.variables[name].is_secondary]
    if not all(map(has_same_shape, fields)):
        problem = f"holds {frame.contents()}, but {first.source} holds {first.contents()}"
    elif any(pixels(frame.variables[name]) != pixels(first.variables[name]) for name in fields):
        problem = f"has another bit depth or pixel size than {first.source}"
    elif any(map(is_displaced, grid)):
        problem = f"has other coordinates than {first.source}"
    else:
        return
    raise ValueError(f"{frame.source} {problem}. The frames of a film must agree; leave it out, or resample it.")


def clock_of(frame: Catalog) -> str | None:
    """The name of the single number or date that is the frame's time, or None.

    A count of steps or frames is not taken for a time. Nor is T, which may be a temperature.
    """
    names = [n for n, v in frame.variables.items() if not v.extents and role_of_variable(n, v) == TIME]
    names = [n for n in names if bare(n) != "T" and bare(n).lower().rstrip("s") not in ("step", "frame")]
    return next((name for name in names if values_of(frame.variables[name]) is not None), None)


def _stamp(frame: Catalog, clock: str) -> np.ndarray:
    """The frame's time, which is its variable `clock`, as an array of one value."""
    value = values_of(frame.variables[clock]) if clock in frame.variables else None
    if value is None:
        raise ValueError(f"{frame.source} has no '{clock}', but the first frame has. Correct it, or leave it out.")
    return value
