"""From a logger's table to arrays [run, time, sensor], with the times of its rows and the positions of its sensors."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from ..data.errors import listing, option
from .catalog import Catalog, Variable, sliceable
from .names import RUN, TIME
from .readers import Table
from .readers.cells import is_datum, number
from .readers.logger import clock_columns, rises, run_columns, time_unit
from .request import Entry, Request
from .sensor_columns import common_stem, example_pattern, field_columns, is_channel, matching_columns
from .sensor_names import Placement, has_hyphens, name_and_unit, pattern_of, placement, series_among
from .timestamps import CLOCK

_SENSOR = "position"


def read_channels(table: Table, request: Request) -> tuple[Catalog, Request]:
    """The requested columns as arrays over time and sensors, and the request restated for them."""
    table = replace(table, notes=list(table.notes))
    clock = clock_columns(table, request)
    runs = run_columns(table, request, clock)
    channels = [name for name in table.names if name not in (*clock, *runs) and is_channel(table, name)]

    field_names = {entry.key for entry in request.variables}
    inputs = [(key, matching_columns(table, channels, name)) for key, name in request.inputs if name not in field_names]
    taken = {name for _, columns in inputs for name in columns}
    fields = field_columns(table, [name for name in channels if name not in taken], request)
    taken |= {name for _, columns in fields for name in columns}
    if not clock:
        clock = _unnamed_clock(table, [name for name in channels if name not in taken], request)
    if clock and request.dt is None and request.times is None:  # under a coarse clock, true rows may repeat
        table = _without_repeated_rows(table)
    _check_one_record(table, clock, runs)
    if others := [name for name in table.names if name not in (*taken, *clock, *runs)]:
        table.notes.append(f"In {table.source}, {len(others)} other column(s) were left out: {listing(others, 6)}.")

    lines = [columns for _, columns in fields + inputs if len(columns) > 1]
    nodes, slots = _nodes(table, lines, request)
    rows, variables = _rows(table, clock, runs)
    dims = (RUN, clock[-1] if clock else TIME, _SENSOR)
    if nodes is not None:
        variables[_SENSOR] = Variable(
            sliceable(nodes.positions), (_SENSOR,), {"units": nodes.unit}, is_coordinate=True, is_exact=True
        )
    entries = []
    for key, columns in fields + inputs:
        name = common_stem(columns)
        if name in (*variables, *dims):
            name = f"{name}{len(variables)}"
        variables[name] = _variable(table, columns, rows, slots, dims)
        entries.append(Entry(key, name))
    fields_as_inputs = [entry for entry in request.inputs if entry.name in field_names]
    restated = replace(
        request,
        variables=tuple(entries[: len(fields)]),
        inputs=(*entries[len(fields) :], *fields_as_inputs),
        axes=tuple(Entry(role, dim) for role, dim in zip((RUN, TIME, "x"), dims, strict=True)),
    )
    return Catalog(table.source, "logger's table", variables, notes=table.notes), restated


def _unnamed_clock(table: Table, spare: list[str], request: Request) -> list[str]:
    """The first column as the clock, if it is one of the `spare` columns and rises; otherwise an empty list.

    This is the fallback for a table in which no name says which column is the time. If the user gave `dt` or `times`,
    no column is needed and none is taken.
    """
    first = table.names[0]
    if request.dt is not None or request.times is not None or first not in spare or not rises(table, first):
        return []
    table.notes.append(f"'{first}' was taken for the time, since it is the first column and rises.")
    return [first]


def _without_repeated_rows(table: Table) -> Table:
    """The table without rows that repeat an earlier one in every cell, as where two downloads overlap."""
    cells = table.cells.drop_duplicates()
    times_of_day = any(map(CLOCK.fullmatch, table.cells.iloc[0]))  # these recur each day
    if len(cells) == len(table.cells) or (times_of_day and not table.date_and_clock()):
        return table
    table.notes.append(f"{len(table.cells) - len(cells):,} rows of {table.source} repeat others, and were dropped.")
    return replace(table, cells=cells)


def _check_one_record(table: Table, clock: list[str], runs: list[str]) -> None:
    """Refuse times that repeat because a column of text, such as a site's name, tells several records apart."""
    if runs or not clock or not table.cells.duplicated(clock).any():
        return
    for name in table.names:
        is_label = name not in clock and not table.holds_values(name) and not table.holds_times(name)
        if is_label and not table.cells.duplicated([*clock, name]).any():
            raise ValueError(
                f"{table.source} has the same times for several values of '{name}'. To read each as a run, pass "
                f"{option('axes', f'realization={name}')}; or keep the rows of only one."
            )


def _nodes(table: Table, lines: list[list[str]], request: Request) -> tuple[Placement | None, dict[str, int]]:
    """The sensors' sorted positions, and the index of each column along the sensor axis.

    `lines` holds the columns of each field. The positions are read from their names. They are None if the user gave
    positions, or if the names state none and the user gave `dx`; the columns then keep their order.
    """
    columns = [name for line in lines for name in line]
    placed = _placement(table, columns) if request.positions is None else None
    for line in lines:
        order = "at the positions in their names" if placed else "in this order"
        table.notes.append(f"The {len(line)} sensors are {listing(line, 8)}, {order}.")
    if placed is not None:
        if has_hyphens(columns):
            table.notes.append(f"The dash in '{columns[0]}' was read as a hyphen, and not as a minus sign.")
        positions, numbers = np.unique(placed.positions, return_inverse=True)
        slots = dict(zip(columns, numbers.tolist(), strict=True))
        for line in lines:
            _check_apart(table, line, slots)
        return Placement(positions, placed.unit), slots
    if request.positions is None and request.dx is None:
        raise ValueError(_no_positions(table, columns))
    if len({len(line) for line in lines}) > 1:
        counts = listing(f"{len(line)} from '{line[0]}'" for line in lines)
        raise ValueError(f"The fields of {table.source} have unequal numbers of sensors: {counts}. Give each as many.")
    is_uneven = _are_numbered_unevenly(lines[0])
    if is_uneven and request.positions is None:
        table.notes.append("The sensors' numbers rise unevenly, but dx spaces them evenly. If wrong, give positions.")
    return None, {name: slot for line in lines for slot, name in enumerate(line)}


def _are_numbered_unevenly(columns: list[str]) -> bool:
    """Whether each name holds one number, and those rise by unequal steps, as in ch1, ch2, ch5."""
    numbers = [re.findall(r"\d+", name_and_unit(name)[0]) for name in columns]
    if any(len(found) != 1 for found in numbers):
        return False
    counters = [int(found[0]) for found in numbers]
    return len(set(np.diff(counters))) > 1


def _placement(table: Table, columns: list[str]) -> Placement | None:
    """The positions that the columns' names state, or None. Here a name may also be a bare number."""
    values = [number(name, table.mark) for name in columns]
    if all(map(is_datum, columns)) and None not in values:
        return Placement(np.array(values), None)
    return placement(columns)


def _no_positions(table: Table, columns: list[str]) -> str:
    """The message for sensors whose names do not all say where they stand."""
    placed_series = [names for names in series_among(columns).values() if placement(names)]
    placed = max(placed_series, key=len, default=[])
    odd = [name for name in columns if name not in placed]
    remedy = f"Give {option('positions', '0,1.5,4')} in that order, or an even spacing with {option('dx', 'STEP')}."
    if placed and odd:
        return (
            f"In {table.source}, '{placed[0]}' states its position but '{odd[0]}' does not. To leave that out, pass "
            f"{option('variable', pattern_of(placed))} or a list. Otherwise the sensors are {listing(columns)}. "
            + remedy
        )
    return f"The names of the sensors {listing(columns)} in {table.source} do not say where they stand. {remedy}"


def _check_apart(table: Table, line: list[str], slots: dict[str, int]) -> None:
    """Refuse two sensors of one field that stand at the same position."""
    first_at: dict[int, str] = {}
    for name in line:
        other = first_at.setdefault(slots[name], name)
        if other != name:
            raise ValueError(
                f"'{other}' and '{name}' in {table.source} stand at the same position. Choose one series, as in "
                f"{option('variable', example_pattern(line))}."
            )


def _rows(
    table: Table, clock: list[str], runs: list[str]
) -> tuple[Int[np.ndarray, "runs frames"], dict[str, Variable]]:
    """The row of each run and frame, or -1 where there is none; and the frames' times, if the table has any."""
    count = len(table.cells)
    run = table.cells[runs[0]].factorize()[0] if runs else np.zeros(count, int)
    if not clock:
        frame = table.cells.groupby(run).cumcount().to_numpy()
        variables = {}
    else:
        is_in_parts = len(clock) > 2
        times = _calendar_times(table, clock) if is_in_parts else table.times_in(clock[-1], sensors=run, runs=run)
        if runs:
            times, frame = np.unique(times, return_inverse=True)
        else:
            frame = np.arange(count)
        unit = None if times.dtype.kind in "Mm" else time_unit(clock[-1])
        variables = {clock[-1]: Variable(sliceable(times), (clock[-1],), {"units": unit}, is_coordinate=True)}
    rows = np.full((run.max() + 1, frame.max() + 1), -1)
    rows[run, frame] = np.arange(count)
    overwritten = np.setdiff1d(np.arange(count), rows)
    if len(overwritten):
        earlier = overwritten[0]
        later = rows[run[earlier], frame[earlier]]
        first, second = table.cells.index[[earlier, later]]
        raise ValueError(f"Lines {first} and {second} of {table.source} have the same run and time. Remove one.")
    return rows, variables


def _calendar_times(table: Table, parts: list[str]) -> np.ndarray:
    """The dates in columns of years, months, days and so on."""
    import pandas as pd

    numbers = pd.DataFrame({name.lower(): table.positions_in(name) for name in parts})
    dates = pd.to_datetime(numbers, errors="coerce")
    if dates.isna().any():
        line = table.cells.index[dates.isna().argmax()]
        raise ValueError(f"Line {line} of {table.source} has no valid date under {listing(parts)}. Correct it.")
    return dates.to_numpy()


def _variable(
    table: Table, columns: list[str], rows: Int[np.ndarray, "runs frames"], slots: dict[str, int], dims: tuple[str, ...]
) -> Variable:
    """The readings [run, frame, sensor] of several columns, or [run, frame] of one."""
    units = {unit for _, unit in map(name_and_unit, columns) if unit}
    if len(units) > 1:
        raise ValueError(
            f"The sensors {listing(columns)} in {table.source} have different units: {listing(sorted(units))}. "
            f"Choose those of one quantity, as in {option('variable', f'{common_stem(columns)}*{min(units)}*')}."
        )
    by_row = np.stack([table.numbers(name) for name in columns], axis=-1)
    values: Float[np.ndarray, "runs frames columns"] = by_row[rows]
    values[rows < 0] = np.nan
    attrs = {"units": units.pop() if units else None}
    if len(columns) == 1:
        return Variable(sliceable(values[..., 0]), dims[:2], attrs)
    line = np.full((*rows.shape, max(slots.values()) + 1), np.nan)
    line[..., [slots[name] for name in columns]] = values
    return Variable(sliceable(line), dims, attrs)
