"""One source's fields in our axis order, still unread, and how the recordings of several files are joined."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data import lazy
from ..data.errors import listing, option
from ..data.limits import check_shape
from ..data.readings import Readings
from .axes import Axis, resolve_axes
from .catalog import Catalog, Variable
from .coordinates import Coordinate, read_coordinate, stated_coordinate
from .names import RUN, SPACE, TIME, split_unit
from .request import Request
from .selection import select_fields
from .stations import Stations, find_stations
from .values import decoded


@dataclass(frozen=True)
class Recording:
    """The fields of one source, with their coordinates.

    `boundary` is set if the source knows it. With `stations`, the one space axis counts scattered sensors.
    `readings` are those that a saved ensemble holds beside its interpolated fields.
    """

    source: str
    fields: dict[str, lazy.LazyArray]
    inputs: tuple[str, ...]
    time: Coordinate
    space: tuple[Coordinate, ...]
    units: dict[str, str]
    dims: tuple[str, ...]
    notes: list[str]
    boundary: Any = None
    stations: Stations | None = None
    readings: Readings | None = None


_READINGS_DROPPED = "The saved readings of the sensors were dropped, and only the interpolated grid is used, since {}."

Losses = defaultdict[str, Counter[str]]


def build_recording(catalog: Catalog, request: Request, losses: Losses) -> Recording:
    """The requested fields in our axis order. `losses` counts, by field, the values found missing on reading."""
    notes = list(catalog.notes)
    sources, inputs = select_fields(catalog, request, notes)
    leader = next(variables[0] for name, variables in sources.items() if name not in inputs)
    axes = resolve_axes(catalog, leader, request.axes, notes)
    space = [role for role in SPACE if role in axes]
    check_shape(tuple(axes[role].size if role in axes else 1 for role in (RUN, TIME, *space)))
    if space != list(SPACE[: len(space)]):
        notes.append(f"The space axes ({', '.join(space)}) are called ({', '.join(SPACE[: len(space)])}) in terms.")
    given = _given_coordinates(catalog, request, axes)
    stations = None if given.keys() & set(SPACE) else find_stations(catalog, axes, request, notes)
    steps = _steps(request.dt, "dt", 1) + ([] if stations else _steps(request.dx, "dx", len(space)))
    coordinates = [
        stated_coordinate(role, given[role], notes)
        if role in given
        else read_coordinate(catalog, leader, role, axes, step, notes)
        for role, step in zip((TIME, *space), steps, strict=False)
    ]
    if stations:
        coordinates.append(Coordinate(np.arange(len(stations.places)), 1.0))

    def arrange(name: str, field: str) -> lazy.LazyArray:
        variable = catalog.variables[name]
        order = _order(name, variable, leader, catalog.variables[leader], axes, field in inputs)
        return _sorted(lazy.rearranged(decoded(variable, request.missing or (), losses[field]), order), coordinates)

    fields = {name: _join([arrange(v, name) for v in variables]) for name, variables in sources.items()}
    shape = next(array.shape for name, array in fields.items() if name not in inputs)
    for name, array in fields.items():
        if len(array) != shape[0] and (name not in inputs or len(array) != 1):
            raise ValueError(f"'{name}' has {len(array)} realizations, not {shape[0]}. Give all fields as many.")
        fields[name] = array if array.shape == shape else lazy.broadcast(array, shape)
    units = {role: coordinate.unit for role, coordinate in zip((TIME, *SPACE), coordinates, strict=False)}
    units |= dict(zip(SPACE, stations.units if stations else (), strict=False))
    for name, (first, *_) in sources.items():
        units[name] = catalog.variables[first].attrs.get("units") or split_unit(first)[1]
    if len(lengths := {units[role] for role in SPACE if units.get(role)}) > 1 and "degree" not in str(lengths):
        notes.append("The space axes have different units, and nothing was converted.")
    recording = Recording(
        catalog.source,
        fields,
        inputs,
        coordinates[0],
        tuple(coordinates[1:]),
        {key: str(unit) for key, unit in units.items() if unit},
        () if stations else _dims(axes, space, list(fields)),
        notes,
        stations=stations,
        readings=_saved_readings(catalog, request, sources, shape[0], coordinates[0], notes),
    )
    return _with_saved_grid(recording, catalog)


def _given_coordinates(catalog: Catalog, request: Request, axes: dict[str, Axis]) -> dict[str, np.ndarray]:
    """The times, and the positions along a line, that the user gave, by axis. Each must match the data in number."""
    given = {}
    if request.times is not None:
        if len(request.times) != axes[TIME].size:
            raise ValueError(
                f"{len(request.times)} times were given, but {catalog.source} has {axes[TIME].size} frames. "
                "Give one for each frame."
            )
        given[TIME] = request.times
    if request.positions is not None:
        space = {role: axis.size for role, axis in axes.items() if role in SPACE}
        if list(space.values()) != [len(request.positions)]:
            raise ValueError(
                f"{len(request.positions)} positions were given, but {catalog.source} has "
                f"{' × '.join(map(str, space.values()))} sensors. Give one for each sensor along a single axis, or "
                f"choose the sensors, as in {option('variable', 'probe*')}."
            )
        if request.positions.shape[1] == 1:
            given[next(iter(space))] = request.positions[:, 0]
    return given


def join_recordings(recordings: list[Recording]) -> Recording:
    """The runs of several files. They share a grid and time steps, and may stop early."""
    first = max(recordings, key=lambda recording: len(recording.time.values))
    notes = list(recordings[0].notes)
    for other in recordings:
        _check_alike(first, other)
        notes += [note for note in other.notes if other.source not in note]
    frames = [len(recording.time.values) for recording in recordings]
    if min(frames) < max(frames):
        notes.append(f"The runs have {min(frames)} to {max(frames)} frames; the rest count as missing.")
    if len({(recording.time.values[0], recording.time.clock) for recording in recordings}) > 1:
        notes.append(f"The runs start at different times. All were given the times of {first.source}.")
    fields = {name: _join([recording.fields[name] for recording in recordings]) for name in first.fields}
    readings = _joined_readings(recordings, notes)
    return replace(first, fields=fields, notes=list(dict.fromkeys(notes)), readings=readings)


def _saved_readings(
    catalog: Catalog, request: Request, sources: dict[str, list[str]], runs: int, time: Coordinate, notes: list[str]
) -> Readings | None:
    """A saved ensemble's readings for the fields that were chosen, unless the request redefines its grid or values."""
    if (saved := catalog.readings) is None:
        return None
    if request.axes or request.dx is not None or request.positions is not None or request.missing:
        notes.append(_READINGS_DROPPED.format("the axes, the spacing or the missing values were given anew"))
        return None
    values = {}
    for name, variables in sources.items():
        if not set(variables) <= set(saved.values):
            notes.append(_READINGS_DROPPED.format(f"they do not hold '{name}'"))
            return None
        view = _join([lazy.as_lazy(saved.values[variable]) for variable in variables])
        values[name] = _sorted(lazy.broadcast(view, (runs, *view.shape[1:])), [time])
    return Readings.of(values, saved.layout.groups)


def _joined_readings(recordings: list[Recording], notes: list[str]) -> Readings | None:
    """The saved readings of all the runs, or None unless every file has them from the same sensors."""
    parts = [recording.readings for recording in recordings if recording.readings]
    if not parts:
        return None
    if len(parts) < len(recordings) or any(part.layout != parts[0].layout for part in parts):
        notes.append(_READINGS_DROPPED.format("the files do not all have the same sensors"))
        return None
    values = {name: _join([lazy.as_lazy(part.values[name]) for part in parts]) for name in parts[0].values}
    return Readings.of(values, parts[0].layout.groups)


def _check_alike(first: Recording, other: Recording) -> None:
    """Refuse a run whose fields, sensors, grid, times or units differ from those of `first`, the longest run."""

    def same(a: np.ndarray, b: np.ndarray, step: float) -> bool:
        return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=0.01 * step)

    def summary(recording: Recording) -> str:
        return " × ".join(f"{len(c.values)} nodes from {c.values[0]:g} by {c.step:g}" for c in recording.space)

    def places(recording: Recording) -> np.ndarray:
        return recording.stations.places if recording.stations else np.empty(0)

    pairs = zip(first.space, other.space, strict=False)
    times, own = (r.time.values - r.time.values[0] for r in (first, other))
    if list(first.fields) != list(other.fields):
        problem = f"fields: {listing(first.fields)} against {listing(other.fields)}"
    elif not np.array_equal(places(first), places(other)):
        problem = "sensors"
    elif len(first.space) != len(other.space) or not all(same(a.values, b.values, a.step) for a, b in pairs):
        problem = f"grids: {summary(first)} against {summary(other)}"
    elif not same(times[: len(own)], own, first.time.step):
        problem = f"times, with mean steps {first.time.step:g} and {other.time.step:g}"
    elif any(other.units.get(key, unit) != unit for key, unit in first.units.items()):
        problem = f"units: {first.units} against {other.units}"
    else:
        return
    raise ValueError(
        f"{first.source} and {other.source} have different {problem}. Runs of one ensemble must agree; "
        "load these apart, or resample one of them."
    )


def _join(parts: list[lazy.LazyArray]) -> lazy.LazyArray:
    return parts[0] if len(parts) == 1 else lazy.joined(parts)


def _steps(value: Any, flag: str, count: int) -> list[float | None]:
    """The user's `dt` or `dx` as a positive step for each of `count` axes, or None for each if it was not given."""
    if value is None:
        return [None] * count
    try:
        steps = np.broadcast_to(np.asarray(value, np.float64), (count,))
    except (TypeError, ValueError):
        each = f", or one for each of the {count} space axes" if count > 1 else ""
        raise ValueError(f"{flag} must be one number{each}, not {value!r}.") from None
    if not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(f"{flag} must be positive and finite, not {value!r}.")
    return list(steps.tolist())


def _order(
    name: str, variable: Variable, leader_name: str, leader: Variable, axes: dict[str, Axis], is_input: bool
) -> list[int | None]:
    """The position in `variable` of each axis of [realization, time, *space], or None where it lacks one.

    `leader` is the variable from which `axes` were resolved. Axes are matched by name, else by position, else by
    length. Only an input may lack any of the leader's axes.
    """
    wanted = [axes.get(RUN), *(axis for role, axis in axes.items() if role != RUN)]
    order: list[int | None]
    if variable.dims and leader.dims:
        order = [variable.dims.index(a.dim) if a and a.dim in variable.dims else None for a in wanted]
    elif len(variable.shape) == len(leader.shape) and all(
        n in (1, m) for n, m in zip(variable.shape, leader.shape, strict=True)
    ):
        order = [axis.position if axis else None for axis in wanted]
    else:
        fits = [a.size if a and leader.shape.count(a.size) == variable.shape.count(a.size) == 1 else 0 for a in wanted]
        order = [variable.shape.index(size) if size and is_input else None for size in fits]
    sizes = [1 if at is None else variable.shape[at] for at in order]
    whole = all(size == (axis.size if axis else 1) for size, axis in zip(sizes, wanted, strict=True))
    if np.prod(sizes) != variable.array.size or not (whole or is_input):
        raise ValueError(
            f"'{name}' has shape {variable.shape}, which does not line up with the {leader.shape} of '{leader_name}'. "
            "Fields share all axes; an input may have length 1 along some. "
            f"To read one variable alone, pass {option('variable', leader_name)}."
        )
    return order


def _sorted(array: lazy.LazyArray, coordinates: list[Coordinate]) -> lazy.LazyArray:
    """A view of `array` in the order of its `coordinates`, with NaN at absent nodes. Time is the first of them."""
    for axis, coordinate in enumerate(coordinates, 1):
        if array.shape[axis] == 1:
            continue
        if isinstance(coordinate.order, slice):
            if coordinate.order.step:
                window = tuple(coordinate.order if a == axis else slice(None) for a in range(array.ndim))
                array = lazy.windowed(array, window)
        else:
            array = lazy.reordered(array, coordinate.order.clip(0), axis)
            array = _blanked(array, coordinate.order < 0, axis) if coordinate.order.min() < 0 else array
    return array


def _blanked(array: lazy.LazyArray, absent: np.ndarray, axis: int) -> lazy.LazyArray:
    """A view of `array` with NaN at the `absent` indices along `axis`."""

    def read(index: lazy.Index) -> np.ndarray:
        return np.where(absent[index[axis]].reshape(-1, *[1] * (array.ndim - axis - 1)), np.nan, array.read(index))

    return replace(array, read=read)


def _dims(axes: dict[str, Axis], space: list[str], fields: list[str]) -> tuple[str, ...]:
    """The file's names for the axes, for `to_xarray` to give back. Empty if it has none, or if they clash."""
    dims = tuple(
        split_unit(axes[role].dim or role)[0].split("/")[-1] if role in axes else role for role in (RUN, TIME, *space)
    )
    return dims if axes[TIME].dim and len({*dims, *fields}) == len(dims) + len(fields) else ()


def _with_saved_grid(recording: Recording, catalog: Catalog) -> Recording:
    """The recording with the boundary and steps that jaxspde saved, unless its grid was cut since."""
    if catalog.saved is None:
        return recording
    header, grid = catalog.saved
    notes = list(dict.fromkeys([*header.notes, *recording.notes]))
    if tuple(len(coordinate.values) for coordinate in recording.space) != grid.shape:
        return replace(
            recording, notes=[*notes, "The grid is not the one that was saved, so its boundary was dropped."]
        )
    space = tuple(
        c._replace(step=dx) if np.isclose(c.step, dx, rtol=1e-9, atol=0) else c
        for c, dx in zip(recording.space, grid.dx, strict=True)
    )
    return replace(recording, space=space, notes=notes, boundary=grid.boundary)
