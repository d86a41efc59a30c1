"""From a long table, with one row for each time and position, to arrays."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.errors import listing, option
from ..data.sensors import LEAST_FILLED
from .catalog import Catalog, Variable, sliceable
from .names import RUN, SPACE, TIME, natural_order, replicate_stem, role_of, split_unit
from .readers import Table
from .request import Entry, Request, expand
from .spacing import is_regular
from .table_axes import axis_columns, first_repeat, index_rows, is_fixed

# Rows that fill less of their grid than this are scattered points, not a grid with gaps.
_LEAST_FILLED = 0.1
_SENSOR = "sensor number"


def pivot(table: Table, request: Request, timed: bool = True) -> tuple[Catalog, Request]:
    """The requested columns as arrays over named dimensions, and the request restated for them.

    A table that is not `timed` is one frame, and any time that it states becomes a single number.
    """
    notes = list(table.notes)
    table = replace(table, notes=notes)
    request = _with_usual_fields(table, request)
    if timed:
        table = _with_frame_numbers(table, request)
    variables = _group_replicates(table, request.variables, notes)
    used = _value_columns(table, variables, request)

    offered = axis_columns(table, request.axes, used, timed)
    axes, labels, codes = index_rows(table, offered, request)
    space = [name for role, name in axes.items() if role in SPACE]
    sensors = _scattered(space, labels, codes, request) if timed else None
    if not variables:
        taken = [*labels, *used, *table.positions, *(table.date_and_clock() or ())]
        if sensors is not None:
            taken += [name for name in table.names if is_fixed(table, name, [sensors])]
        variables = _only_values(table, taken)
        used += _columns(table, variables[0].name)
    _check_repeats(table, codes)
    if not request.axes:
        described = ", ".join(f"{role} = '{name}'" for role, name in axes.items())
        notes.append(f"The axes are {described}.")

    arrays = {name: Variable(sliceable(values), (name,), is_coordinate=True) for name, values in labels.items()}
    if sensors is not None:
        # One axis that counts the sensors takes the place of the space axes, which become vectors along it.
        _, first_rows = np.unique(sensors, return_index=True)
        for name in space:
            position_of_row = labels.pop(name)[codes.pop(name)]
            arrays[name] = Variable(sliceable(position_of_row[first_rows]), (_SENSOR,))
        labels[_SENSOR] = first_rows
        codes[_SENSOR] = sensors
        axes = {role: name for role, name in axes.items() if role not in SPACE}
        axes["x"] = _SENSOR
    shape = tuple(map(len, labels.values()))
    _check_filled(table, list(labels), shape, notes)
    for name in used:
        array = np.full(shape, np.nan)
        array[tuple(codes.values())] = table.numbers(name)
        arrays[name] = Variable(sliceable(array), tuple(labels))
    if TIME in axes and not timed:
        clock = axes[TIME]
        arrays[clock] = replace(arrays[clock], attrs={"axis": "T", "units": split_unit(clock)[1]})

    entries = tuple(Entry(role, name) for role, name in axes.items() if timed or len(labels[name]) > 1)
    positions = () if sensors is None else tuple(space)
    catalog = Catalog(table.source, "table", arrays, notes=notes, positions=positions)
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
    node_of_row = np.ravel_multi_index([codes[name] for name in space], shape)
    places, sensors = np.unique(node_of_row, return_inverse=True)
    is_even = request.dx is not None or all(is_regular(labels[name]) for name in space)
    has_enough_rows = len(sensors) >= _LEAST_FILLED * math.prod(map(len, labels.values()))
    has_enough_places = len(places) >= LEAST_FILLED * math.prod(shape)
    if (is_even and has_enough_rows) or has_enough_places:
        return None
    return sensors


def holds_one_time(table: Table, request: Request) -> bool:
    """Whether the table is a single frame: it has positions, and no time that varies."""
    variables = _group_replicates(table, request.variables, notes=[])
    used = _value_columns(table, variables, request)
    with suppress(ValueError):
        clock = axis_columns(table, request.axes, used, timed=True)[TIME]
        if table.cells[clock].nunique() > 1 and split_unit(clock)[0] != "T":  # which may be a temperature
            return False
    try:
        axes = axis_columns(table, request.axes, used, timed=False)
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


def _columns(table: Table, wanted: str) -> list[str]:
    """The column that `wanted` names, or the replicates that it stands for."""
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


def _only_values(table: Table, taken: list[str]) -> tuple[Entry, ...]:
    """The field to read when the user names none: the only column of values not `taken`, or its replicates."""
    names = [name for name in table.names if name not in taken and table.holds_values(name)]
    if len(names) == 1 or _are_replicates(names):
        return (Entry(None, "+".join(sorted(names, key=natural_order))),)
    if not names:
        raise ValueError(f"{table.source} has no column of values besides its axes. It has {table.contents()}.")
    stems = dict.fromkeys(filter(None, map(replicate_stem, names)))
    groups = [[name for name in names if replicate_stem(name) == stem] for stem in stems]
    groups = [group for group in groups if len(group) > 1]
    replicates = f", or several replicates, as in {option('variable', ','.join(groups[-1]))}" if groups else ""
    raise ValueError(
        f"{table.source} has several columns of values: {listing(names)}. "
        f"Choose one, as in {option('variable', 'COLUMN')}{replicates}."
    )


def _check_repeats(table: Table, codes: dict[str, np.ndarray]) -> None:
    """Refuse a table in which two rows have the same coordinates."""
    if repeat := first_repeat(list(codes.values())):
        place = " and ".join(f"{name} = {table.cells[name].iloc[repeat[0]]}" for name in codes)
        first, second = table.cells.index[list(repeat)]
        raise ValueError(
            f"Lines {first} and {second} of {table.source} both have {place}. "
            f"If a column tells runs apart, name it with {option('axes', 'realization=COLUMN')}; "
            "otherwise remove the repeat, or save the coordinates with more digits."
        )


def _check_filled(table: Table, names: list[str], shape: tuple[int, ...], notes: list[str]) -> None:
    """Refuse rows that fill less than `_LEAST_FILLED` of their grid, and note any points that have no row."""
    rows = len(table.cells)
    cells = math.prod(shape)
    if rows < _LEAST_FILLED * cells:
        counts = " and ".join(f"{size} values of {name}" for name, size in zip(names, shape, strict=True))
        raise ValueError(
            f"The {rows} rows of {table.source} do not lie on a grid: they have {counts}. "
            "Check the choice of axes. Sensors may be scattered if they stand still, are read at shared times and are "
            "all in one table; otherwise bin the points onto an even grid first."
        )
    if rows < cells:
        notes.append(f"{cells - rows} of the {cells} points have no row, and count as missing.")
