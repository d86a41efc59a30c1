"""Whether the files are runs or frames, and the recording of each run."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from ..data import Ensemble
from ..data.errors import option
from .axes import Axis, resolve_axes
from .catalog import Catalog, Variable, sliceable
from .channels import read_channels
from .dated_names import dated_frames, holds_date
from .frames import clock_of, stack_frames, timed_request, with_time_axis
from .names import TIME
from .numbering import are_named_as_frames, number_frames
from .pivot import holds_one_time, pivot
from .readers import Opened, Table, catalog_of, open_source, with_index
from .recording import Losses, Recording, build_recording
from .request import Request
from .selection import leading_variable, select_fields
from .sources import Sources


def read_runs(sources: Sources, first: Opened, request: Request, losses: Losses) -> Iterator[Recording]:
    """A recording for each file, or for each folder of frames. `first` is the first source, opened."""
    items = sources.items
    if isinstance(first, Catalog) and first.linked:  # files that hold parts of the first are no runs of their own
        others = [item for item in items[1:] if _resolved(item) not in first.linked]
        items = [items[0], *others]
    if len(items) > 1 and all(isinstance(item, Path) for item in items) and not isinstance(first, Ensemble):
        as_pictures = sources.is_folder or are_named_as_frames(items) or _is_dated(items[0], request)
        if _is_frame(first, request, as_pictures):
            in_given_order = not (sources.is_folder or sources.is_pattern)
            for paths in _by_folder(items):
                yield _film(paths, request, losses, as_pictures, in_given_order)
            return
    for item in items:
        opened = first if item is items[0] else open_source(item, request)
        if isinstance(opened, Ensemble):
            opened = catalog_of(opened, f"'{item.name}'")
        catalog, restated = _as_arrays(opened, request)
        yield build_recording(catalog, restated, losses)


def _date_format(request: Request) -> str | None:
    """The format in which to seek the frames' times in their names, unless the times are given."""
    return request.dates if request.times is None and "%" in (request.dates or "") else None


def _is_dated(path: Path, request: Request) -> bool:
    """Whether the file's name holds a time in the format that the user gave."""
    form = _date_format(request)
    return form is not None and holds_date(path, form)


def _resolved(item: Any) -> Path | None:
    """The true path of a file, or None for an xarray object."""
    return item.resolve() if isinstance(item, Path) else None


def _as_arrays(opened: Catalog | Table, request: Request, timed: bool = True) -> tuple[Catalog, Request]:
    """A source as a catalog of arrays, and the request restated for it. A table is converted by its kind."""
    if isinstance(opened, Table):
        return read_channels(opened, request) if opened.is_logger else pivot(opened, request, timed)
    if request.index:
        return with_index(opened), request
    return opened, request


def _as_frame(opened: Catalog | Table, request: Request, as_picture: bool) -> tuple[Catalog, Request]:
    """One frame's catalog, and the request restated for a stack of such frames.

    With `as_picture`, a bare matrix has y along its rows and x along its columns.
    """
    catalog, request = _as_arrays(opened, request, timed=False)
    matrix = catalog.variables.get("matrix")
    if as_picture and matrix and not matrix.dims and len(matrix.extents) == 2:
        catalog = replace(catalog, variables={"matrix": replace(matrix, usual_axes=("y", "x"))})
    return catalog, timed_request(request)


def _is_frame(first: Catalog | Table, request: Request, as_picture: bool) -> bool:
    """Whether a file is one frame: its time axis has one point, or its axes make sense only with time added."""
    if isinstance(first, Table):
        return not first.is_logger and holds_one_time(first, request)
    try:
        return _time_axis(*_as_arrays(first, request)).size == 1
    except ValueError as error:
        catalog, request = _as_frame(first, request, as_picture)
        try:
            return _time_axis(with_time_axis(catalog, 2), request).position == 0
        except ValueError:
            if request.axes or len(catalog.variables) > 1:
                raise error from None
            raise ValueError(f"{error} If each file is a frame, put t first: {option('axes', 't,y,x')}.") from None


def _time_axis(catalog: Catalog, request: Request) -> Axis:
    """The first field's time axis."""
    fields, inputs = select_fields(catalog, request, notes=[])
    axes = resolve_axes(catalog, leading_variable(fields, inputs), request.axes, notes=[])
    return axes[TIME]


def _by_folder(paths: list[Path]) -> list[list[Path]]:
    """The files of each run: those of one folder, or all of them if each has a folder of its own."""
    runs = [list(run) for _, run in groupby(paths, lambda path: path.parent)]
    return runs if min(map(len, runs)) > 1 else [paths]


def _film(paths: list[Path], request: Request, losses: Losses, as_pictures: bool, in_given_order: bool) -> Recording:
    """The recording that these files of one frame each make, in the order of their times or numbers."""

    def open_frame(path: Path) -> tuple[Catalog, Request]:
        opened = open_source(path, request)
        if isinstance(opened, Ensemble):
            raise ValueError(f"'{path.name}' is a saved ensemble, but the other files are frames. Leave it out.")
        return _as_frame(opened, request, as_pictures)

    notes: list[str] = []
    ticks = dates = None
    form = _date_format(request)
    # The format may instead be that of a time within each file.
    if form and (holds_date(paths[0], form) or not clock_of(open_frame(paths[0])[0])):
        paths, dates = dated_frames(paths, form, in_given_order, notes)
    elif request.times is None:
        paths, ticks = number_frames(paths, in_given_order, notes)
    elif not in_given_order:
        paths, _ = number_frames(paths, in_given_order, notes=[])
    first, restated = open_frame(paths[0])
    catalog = stack_frames(paths, first, lambda path: open_frame(path)[0])
    if dates is not None:
        catalog.variables[TIME] = Variable(sliceable(dates), (TIME,), is_coordinate=True, is_exact=True)
    catalog = replace(catalog, ticks=ticks, notes=[*catalog.notes, *notes])
    return build_recording(catalog, restated, losses)
