"""One source's fields in our axis order, still unread, with their coordinates and units."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data import lazy
from ..data.errors import option
from ..data.limits import check_shape
from ..data.readings import Readings
from .axes import Axis, resolve_axes
from .catalog import Catalog, Variable
from .coordinates import Coordinate, read_coordinate, stated_coordinate
from .names import RUN, SPACE, TIME, split_unit
from .request import Request
from .selection import leading_variable, select_fields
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


READINGS_DROPPED = "The saved readings of the sensors were dropped, and only the interpolated grid is used, since {}."

Losses = defaultdict[str, Counter[str]]


def build_recording(catalog: Catalog, request: Request, losses: Losses) -> Recording:
    """The requested fields in our axis order. `losses` counts, by field, the values found missing on reading."""
    notes = list(catalog.notes)
    sources, inputs = select_fields(catalog, request, notes)
    leader = leading_variable(sources, inputs)
    axes = resolve_axes(catalog, leader, request.axes, notes)
    space = [role for role in SPACE if role in axes]
    check_shape(tuple(axes[role].size if role in axes else 1 for role in (RUN, TIME, *space)))
    if space != list(SPACE[: len(space)]):
        notes.append(f"The space axes ({', '.join(space)}) are called ({', '.join(SPACE[: len(space)])}) in terms.")

    given = _given_coordinates(catalog, request, axes)
    stations = None if given.keys() & set(SPACE) else find_stations(catalog, axes, request, notes)
    steps = _steps(request.dt, "dt", 1)
    if not stations:
        steps += _steps(request.dx, "dx", len(space))
    coordinates = []
    for role, step in zip((TIME, *space), steps, strict=False):
        if role in given:
            coordinates.append(stated_coordinate(role, given[role], notes))
        else:
            coordinates.append(read_coordinate(catalog, leader, role, axes, step, notes))
    if stations:
        coordinates.append(Coordinate(np.arange(len(stations.places)), 1.0))

    def arrange(name: str, field: str) -> lazy.LazyArray:
        """One variable of a field: decoded, as [realization, time, *space], and sorted along each axis."""
        variable = catalog.variables[name]
        order = _order(name, variable, leader, catalog.variables[leader], axes, is_input=field in inputs)
        values = decoded(variable, request.missing or (), losses[field])
        return _sorted(lazy.rearranged(values, order), coordinates)

    fields = {}
    for field, variables in sources.items():
        fields[field] = join_runs([arrange(name, field) for name in variables])
    shape = next(array.shape for name, array in fields.items() if name not in inputs)
    runs = shape[0]
    for name, array in fields.items():
        is_shared_input = name in inputs and len(array) == 1
        if len(array) != runs and not is_shared_input:
            raise ValueError(f"'{name}' has {len(array)} realizations, not {runs}. Give all fields as many.")
        if array.shape != shape:
            fields[name] = lazy.broadcast(array, shape)

    recording = Recording(
        source=catalog.source,
        fields=fields,
        inputs=inputs,
        time=coordinates[0],
        space=tuple(coordinates[1:]),
        units=_units(catalog, sources, coordinates, stations, notes),
        dims=() if stations else _dims(axes, space, list(fields)),
        notes=notes,
        stations=stations,
        readings=_saved_readings(catalog, request, sources, runs, coordinates[0], notes),
    )
    return _with_saved_grid(recording, catalog)


def _units(
    catalog: Catalog,
    sources: dict[str, list[str]],
    coordinates: list[Coordinate],
    stations: Stations | None,
    notes: list[str],
) -> dict[str, str]:
    """The known units, by axis and by field. A field has the unit of the first of its `sources`."""
    units = {role: coordinate.unit for role, coordinate in zip((TIME, *SPACE), coordinates, strict=False)}
    if stations:
        units.update(zip(SPACE, stations.units, strict=False))
    for name, (first, *_) in sources.items():
        units[name] = catalog.variables[first].attrs.get("units") or split_unit(first)[1]
    length_units = {units[role] for role in SPACE if units.get(role)}
    if len(length_units) > 1 and not any("degree" in str(unit) for unit in length_units):
        notes.append("The space axes have different units, and nothing was converted.")
    return {key: str(unit) for key, unit in units.items() if unit}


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


def _saved_readings(
    catalog: Catalog, request: Request, sources: dict[str, list[str]], runs: int, time: Coordinate, notes: list[str]
) -> Readings | None:
    """A saved ensemble's readings for the fields that were chosen, unless the request redefines its grid or values."""
    saved = catalog.readings
    if saved is None:
        return None
    if request.axes or request.dx is not None or request.positions is not None or request.missing:
        notes.append(READINGS_DROPPED.format("the axes, the spacing or the missing values were given anew"))
        return None
    values = {}
    for name, variables in sources.items():
        if not set(variables) <= set(saved.values):
            notes.append(READINGS_DROPPED.format(f"they do not hold '{name}'"))
            return None
        view = join_runs([lazy.as_lazy(saved.values[variable]) for variable in variables])
        values[name] = _sorted(lazy.broadcast(view, (runs, *view.shape[1:])), [time])
    return Readings.of(values, saved.layout.groups)


def join_runs(parts: list[lazy.LazyArray]) -> lazy.LazyArray:
    """The arrays one after another along their first axis, that of the runs."""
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
    elif _broadcasts(variable.shape, leader.shape):
        order = [axis.position if axis else None for axis in wanted]
    else:
        order = []
        for axis in wanted:
            if (
                is_input
                and axis
                and axis.size
                and leader.shape.count(axis.size) == variable.shape.count(axis.size) == 1
            ):
                order.append(variable.shape.index(axis.size))
            else:
                order.append(None)
    sizes = [1 if at is None else variable.shape[at] for at in order]
    wanted_sizes = [axis.size if axis else 1 for axis in wanted]
    if np.prod(sizes) != variable.array.size or (sizes != wanted_sizes and not is_input):
        raise ValueError(
            f"'{name}' has shape {variable.shape}, which does not line up with the {leader.shape} of '{leader_name}'. "
            "Fields share all axes; an input may have length 1 along some. "
            f"To read one variable alone, pass {option('variable', leader_name)}."
        )
    return order


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` has the axes of `target`, each of the same length or of length 1."""
    return len(shape) == len(target) and all(size in (1, full) for size, full in zip(shape, target, strict=True))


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
            if coordinate.order.min() < 0:
                array = _blanked(array, coordinate.order < 0, axis)
    return array


def _blanked(array: lazy.LazyArray, absent: np.ndarray, axis: int) -> lazy.LazyArray:
    """A view of `array` with NaN at the `absent` indices along `axis`."""

    def read(index: lazy.Index) -> np.ndarray:
        later_axes = (1,) * (array.ndim - axis - 1)
        is_absent = absent[index[axis]].reshape(-1, *later_axes)
        return np.where(is_absent, np.nan, array.read(index))

    return replace(array, read=read)


def _dims(axes: dict[str, Axis], space: list[str], fields: list[str]) -> tuple[str, ...]:
    """The file's names for the axes, for `to_xarray` to give back. Empty if it has none, or if they clash."""
    if not axes[TIME].dim:
        return ()
    dims = []
    for role in (RUN, TIME, *space):
        path = axes[role].dim if role in axes else None
        path, _ = split_unit(path or role)
        dims.append(path.split("/")[-1])
    are_distinct = len({*dims, *fields}) == len(dims) + len(fields)
    return tuple(dims) if are_distinct else ()


def _with_saved_grid(recording: Recording, catalog: Catalog) -> Recording:
    """The recording with the boundary and steps that jaxspde saved, unless its grid was cut since."""
    if catalog.saved is None:
        return recording
    header, grid = catalog.saved
    notes = list(dict.fromkeys([*header.notes, *recording.notes]))
    if tuple(len(coordinate.values) for coordinate in recording.space) != grid.shape:
        notes.append("The grid is not the one that was saved, so its boundary was dropped.")
        return replace(recording, notes=notes)
    space = tuple(
        c._replace(step=dx) if np.isclose(c.step, dx, rtol=1e-9, atol=0) else c
        for c, dx in zip(recording.space, grid.dx, strict=True)
    )
    return replace(recording, space=space, notes=notes, boundary=grid.boundary)
