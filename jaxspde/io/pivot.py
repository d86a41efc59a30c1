"""From a long table, with one row for each time and position, to arrays."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.errors import listing, option
from ..data.sensors import LEAST_FILLED
from .catalog import Catalog, Variable, sliceable
from .names import ROLES, RUN, SPACE, TIME, bare, find, natural_order, replicate_stem, role_of, split_unit
from .readers import Table
from .request import Entry, Request, expand, lookup
from .spacing import is_regular, levels
from .stations import is_third_direction

# Rows that fill less of their grid than this are scattered points, not a grid with gaps.
_LEAST_FILLED = 0.1
_SENSOR = "sensor number"


def pivot(table: Table, request: Request, timed: bool = True) -> tuple[Catalog, Request]:
    """The requested columns as arrays over named dimensions, and the request restated for them.

    A table that is not `timed` is one frame, and any time that it states becomes a single number.
    """
    table = replace(table, notes=(notes := list(table.notes)))
    request = _with_usual_fields(table, request)
    table = _with_frame_numbers(table, request) if timed else table
    variables = _group_replicates(table, request.variables, notes)
    used = _value_columns(table, variables, request)
    offered = _axis_columns(table, request.axes, used, timed)
    axes, labels, codes = _index(table, offered, request)
    space = [name for role, name in axes.items() if role in SPACE]
    sensors = _scattered(space, labels, codes, request) if timed else None
    if not variables:
        taken = [*labels, *used, *table.positions, *(table.date_and_clock() or ())]
        taken += [] if sensors is None else [name for name in table.names if _is_fixed(table, name, [sensors])]
        variables = _only_values(table, taken)
        used += _columns(table, variables[0].name)
    _check_repeats(table, codes)
    if not request.axes:
        notes.append("The axes are " + ", ".join(f"{role} = '{name}'" for role, name in axes.items()) + ".")
    arrays = {name: Variable(sliceable(values), (name,), is_coordinate=True) for name, values in labels.items()}
    if sensors is not None:
        rows = np.unique(sensors, return_index=True)[1]
        arrays |= {name: Variable(sliceable(labels.pop(name)[codes.pop(name)[rows]]), (_SENSOR,)) for name in space}
        labels[_SENSOR], codes[_SENSOR] = rows, sensors
        axes = {role: name for role, name in axes.items() if role not in SPACE} | {"x": _SENSOR}
    shape = tuple(map(len, labels.values()))
    _check_filled(table, list(labels), shape, notes)
    for name in used:
        array = np.full(shape, np.nan)
        array[tuple(codes.values())] = table.numbers(name)
        arrays[name] = Variable(sliceable(array), tuple(labels))
    if TIME in axes and not timed:
        arrays[axes[TIME]] = replace(arrays[axes[TIME]], attrs={"axis": "T", "units": split_unit(axes[TIME])[1]})
    entries = tuple(Entry(role, name) for role, name in axes.items() if timed or len(labels[name]) > 1)
    catalog = Catalog(table.source, "table", arrays, notes=notes, positions=() if sensors is None else tuple(space))
    return catalog, replace(request, variables=variables, axes=entries)


def _with_usual_fields(table: Table, request: Request) -> Request:
    """The request with the fields that the table's format fixes, if it names none."""
    return request if request.variables or request.inputs else replace(request, variables=table.fields)


def _scattered(
    space: list[str], labels: dict[str, np.ndarray], codes: dict[str, np.ndarray], request: Request
) -> np.ndarray | None:
    """The number of each row's sensor, or None if the positions form a grid.

    The grid may be an even one with gaps, or a stretched one.
    """
    if len(space) < 2:
        return None
    shape = [len(labels[name]) for name in space]
    places, sensors = np.unique(np.ravel_multi_index([codes[name] for name in space], shape), return_inverse=True)
    even = request.dx is not None or all(is_regular(labels[name]) for name in space)
    filled = len(sensors) >= _LEAST_FILLED * math.prod(map(len, labels.values()))
    return None if (even and filled) or len(places) >= LEAST_FILLED * math.prod(shape) else sensors


def _is_fixed(table: Table, name: str, places: list[np.ndarray]) -> bool:
    """Whether a column has one value at each place, as a sensor's position or its serial number has."""
    return bool(table.cells[name].groupby(places).nunique().max() == 1)


def _places_sensors(table: Table, name: str, found: dict[str, tuple[np.ndarray, np.ndarray]], request: Request) -> bool:
    """Whether a column is a further coordinate of scattered sensors: it is fixed at each, and x is no even grid."""
    space = [pair for role, pair in found.items() if role in SPACE]
    if all(is_regular(values) for values, _ in space) or (request.variables and request.dx is not None):
        return False
    if len(space) == 2 and not is_third_direction(name):
        return False
    others = [other for other in table.names if other != name and not role_of(other) and table.holds_values(other)]
    varies = table.cells[name].nunique() > 1
    return bool(others or request.variables) and varies and _is_fixed(table, name, [codes for _, codes in space])


def holds_one_time(table: Table, request: Request) -> bool:
    """Whether the table is a single frame: it has positions, and no time that varies."""
    used = _value_columns(table, _group_replicates(table, request.variables, []), request)
    with suppress(ValueError):
        clock = _axis_columns(table, request.axes, used, timed=True)[TIME]
        if table.cells[clock].nunique() > 1 and split_unit(clock)[0] != "T":  # which may be a temperature
            return False
    try:
        axes = _axis_columns(table, request.axes, used, timed=False)
    except ValueError:
        return False
    return not table.cells.duplicated(list(axes.values())).any()


def _with_frame_numbers(table: Table, request: Request) -> Table:
    """The table with a column of frame numbers, if it holds curves one after another, as an exported plot does."""
    position = table.names[0]
    if len(table.names) != 2 or role_of(position) not in SPACE or role_of(table.names[1]) in (TIME, RUN):
        return table
    frames = table.cells.groupby(position).cumcount()
    if not (frames.any() and frames.is_monotonic_increasing):
        return table
    curves = f"{table.source} holds {frames.max() + 1} curves over '{position}', one after another"
    if request.dt is None and request.times is None:
        raise ValueError(f"{curves}, but no times. If they are frames, give their spacing: {option('dt', 'STEP')}.")
    table.notes.append(f"{curves}, which were read as frames.")
    return replace(table, cells=table.cells.assign(frame=frames.astype(str).astype(object)))


def _value_columns(table: Table, variables: tuple[Entry, ...], request: Request) -> list[str]:
    """The columns that hold the requested fields and inputs."""
    fields = {entry.key for entry in variables}
    wanted = [*variables, *(entry for entry in request.inputs if entry.name not in fields)]
    return [name for entry in wanted for name in _columns(table, entry.name)]


def _index(
    table: Table, offered: dict[str, str], request: Request
) -> tuple[dict[str, str], dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The table's axes, as three dicts: the column of each role, and each such column's labels and codes.

    The labels are a column's distinct values in order, and the codes say which of them each row has. Of the `offered`
    columns, y and z are kept only if they prove to be coordinates.
    """
    import pandas as pd

    found = {role: _levels(table, name, role) for role, name in offered.items() if role in (RUN, "x")}

    stamps = [table.cells[name].factorize()[0] for name in (offered.get(TIME), *(table.date_and_clock() or ())) if name]
    for role in filter(offered.__contains__, SPACE[1:]):
        # A column called y is as often the measured value, so it is an axis only if rows need it to differ.
        is_named = offered[role] in table.positions or any(role in (e.key, role_of(e.name)) for e in request.axes)
        is_needed = not found.keys() & set(SPACE) or _first_repeat([*stamps, *(c for _, c in found.values())])
        if is_named or is_needed or _places_sensors(table, offered[role], found, request):
            found[role] = _levels(table, offered[role], role)
    if TIME in offered:
        sensors = (
            pd.DataFrame({role: codes for role, (_, codes) in found.items()}).groupby(list(found)).ngroup().to_numpy()
        )
        times = table.times_in(offered[TIME], sensors, found[RUN][1] if RUN in found else None)
        found[TIME] = np.unique(times, return_inverse=True)
    axes = {role: name for role, name in offered.items() if role in found}
    return (
        axes,
        {name: found[role][0] for role, name in axes.items()},
        {name: found[role][1] for role, name in axes.items()},
    )


def _columns(table: Table, wanted: str) -> list[str]:
    return expand(wanted, table.names, table.source, table.contents())


def _are_replicates(names: list[str]) -> bool:
    """Whether the names differ only by a final counter, as Dens1 and Dens2 do."""
    stems = {replicate_stem(name) for name in names}
    return len(stems) == 1 and None not in stems


def _group_replicates(table: Table, entries: tuple[Entry, ...], notes: list[str]) -> tuple[Entry, ...]:
    """The entries with the columns that differ only by a counter joined, as the replicates of one field."""
    groups: list[tuple[str | None, list[str]]] = []
    for key, wanted in entries:
        names = _columns(table, wanted)
        if key is None and groups and _are_replicates(groups[-1][1] + names):
            groups[-1][1].extend(names)
        else:
            groups.append((key, names))
    if len(groups) > 1 and all(key is None and len(names) == 1 for key, names in groups):
        names = [names[0] for _, names in groups]
        notes.append(
            f"{listing(names)} were read as separate fields; "
            f"{option('variable', '+'.join(names))} would make them replicates of one."
        )
    return tuple(Entry(key, "+".join(names)) for key, names in groups)


def _axis_columns(table: Table, entries: tuple[Entry, ...], values: list[str], timed: bool) -> dict[str, str]:
    """The column of each axis, by role: the one requested, or else the one whose name says so.

    The columns in `values` hold fields, and cannot be axes.
    """
    columns = [name for name in table.names if name not in values]
    axes: dict[str, str] = {}
    unknown = []
    for key, wanted in entries:
        # The axis t is not the temperature T, unless nothing else is a time.
        is_absent = TIME not in map(bare, columns) if wanted == TIME else not find(wanted, columns)
        if key is None and role_of(wanted) and is_absent:
            continue
        if not find(wanted, columns) and (both := find(wanted, values)):
            raise ValueError(
                f"The column '{both[0]}' of {table.source} is given both as an axis and as values. Name it only once."
            )
        name = lookup(wanted, columns, table.source, table.contents())
        role = key or role_of(name)
        if role in axes or name in axes.values():
            raise ValueError(f"'{name}' repeats an axis. Give each its own column: {option('axes', 'x=A,y=B,t=C')}.")
        if role is None:
            unknown.append(name)
        else:
            axes[role] = name
    if not axes.keys() & set(SPACE):
        axes |= dict(zip(SPACE, table.positions, strict=False))
        unknown = [name for name in unknown if name not in table.positions]
    pair = table.date_and_clock()
    for role in ROLES:
        free = [name for name in columns if name not in (*axes.values(), *unknown) and not (pair and name == pair[0])]
        found = [name for name in free if role_of(name) == role]
        if role == TIME:
            found = found or ([] if unknown else [name for name in free if table.holds_times(name)])
            found = [name for name in found if timed or table.cells[name].nunique() == 1]
        # Among several candidates, prefer the axis's own name or "time", and then any but t, frame and step.
        found = [name for name in found if split_unit(name)[0] in (role, "time")] or found
        found = [name for name in found if split_unit(name)[0].lower() not in ("t", "frame", "step")] or found
        if role not in axes and len(found) == 1 and not (role in SPACE and unknown and not axes.keys() & set(SPACE)):
            axes[role] = found[0]
    lacking = [TIME] * (timed and TIME not in axes) + ["x"] * (not axes.keys() & set(SPACE))
    if len(unknown) == len(lacking) == 1:
        axes[lacking[0]] = unknown[0]
    elif unknown or lacking:
        table.check_is_long()
        example = {role: axes.get(role, "COLUMN") for role in ("x", TIME)}
        raise ValueError(
            f"{table.source} has {table.contents()}. Say which is the position and which the time, as in "
            f"{option('axes', ','.join(map('='.join, example.items())))}; y=, z= and realization= name further axes."
        )
    return {role: axes[role] for role in ROLES if role in axes}


def _only_values(table: Table, taken: list[str]) -> tuple[Entry, ...]:
    """The field to read when the user names none: the only column of values not `taken`, or its replicates."""
    names = [name for name in table.names if name not in taken and table.holds_values(name)]
    if len(names) == 1 or _are_replicates(names):
        return (Entry(None, "+".join(sorted(names, key=natural_order))),)
    if not names:
        raise ValueError(f"{table.source} has no column of values besides its axes. It has {table.contents()}.")
    stems = dict.fromkeys(filter(None, map(replicate_stem, names)))
    groups = [group for stem in stems if len(group := [n for n in names if replicate_stem(n) == stem]) > 1]
    replicates = f", or several replicates, as in {option('variable', ','.join(groups[-1]))}" if groups else ""
    raise ValueError(
        f"{table.source} has several columns of values: {listing(names)}. "
        f"Choose one, as in {option('variable', 'COLUMN')}{replicates}."
    )


def _levels(table: Table, name: str, role: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of an axis, in order, and which of them each row has."""
    if role != RUN:
        return levels(table.positions_in(name))
    cells = table.cells[name].str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (cells == "").any():
        raise ValueError(f"Line {cells.index[cells == ''][0]} of {table.source} has no '{name}'. Fill it in.")
    order = {label: code for code, label in enumerate(sorted(cells.unique(), key=natural_order))}
    return np.arange(len(order)), cells.map(order).to_numpy(int)


def _first_repeat(codes: list[np.ndarray]) -> tuple[int, int] | None:
    """The indices of the first two rows that have the same code on every axis, or None."""
    import pandas as pd

    places = pd.DataFrame(dict(enumerate(codes)))
    if not (repeats := places.duplicated()).any():
        return None
    return int((places == places.loc[repeats.idxmax()]).all(axis=1).idxmax()), int(repeats.idxmax())


def _check_repeats(table: Table, codes: dict[str, np.ndarray]) -> None:
    """Refuse a table in which two rows have the same coordinates."""
    if repeat := _first_repeat(list(codes.values())):
        place = " and ".join(f"{name} = {table.cells[name].iloc[repeat[0]]}" for name in codes)
        first, second = table.cells.index[list(repeat)]
        raise ValueError(
            f"Lines {first} and {second} of {table.source} both have {place}. "
            f"If a column tells runs apart, name it with {option('axes', 'realization=COLUMN')}; "
            "otherwise remove the repeat, or save the coordinates with more digits."
        )


def _check_filled(table: Table, names: list[str], shape: tuple[int, ...], notes: list[str]) -> None:
    """Refuse rows that fill less than `_LEAST_FILLED` of their grid, and note any points that have no row."""
    rows, cells = len(table.cells), math.prod(shape)
    if rows < _LEAST_FILLED * cells:
        counts = " and ".join(f"{size} values of {name}" for name, size in zip(names, shape, strict=True))
        raise ValueError(
            f"The {rows} rows of {table.source} do not lie on a grid: they have {counts}. "
            "Check the choice of axes. Sensors may be scattered if they stand still, are read at shared times and are "
            "all in one table; otherwise bin the points onto an even grid first."
        )
    if rows < cells:
        notes.append(f"{cells - rows} of the {cells} points have no row, and count as missing.")
