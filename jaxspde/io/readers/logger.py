"""Recognising a logger's table, which has a row for each time and a column for each sensor, and finding its clock."""

import re
from contextlib import suppress

import numpy as np

from ..names import RUN, SPACE, TIME, find, role_of
from ..request import Request, lookup
from ..sensor_names import name_and_unit, placement, series_among
from .table import Table

_TIME_WORD = re.compile(r"(?i)(?<![a-z])(time|timestamp|datetime|date|clock|elapsed|epoch|zeit|temps)(?![a-z])")
_TIME_UNIT = re.compile(r"(?i)(?:.*[ _])?([mµμu]?s|secs?|seconds?|millis|mins?|minutes?|h|hrs?|hours?|days?)")
_CALENDAR_PARTS = ("year", "month", "day", "hour", "minute", "second")


def is_logger(table: Table, request: Request, is_matrix: bool) -> bool:
    """Whether the table has a row for each time, and sensors that must be picked or placed by their names.

    `is_matrix` says that all columns after the first form one series, which can be read whole without this.
    """
    named_axes = [entry for entry in request.axes if entry.key or find(entry.name, table.names)]
    if len(table.names) < 3 or any((key or role_of(name)) in SPACE for key, name in named_axes):
        return False
    if request.axes and not request.axes[0].key and role_of(request.axes[0].name) in SPACE:
        return False  # the user says that the rows are positions
    if any(entry.name == "matrix" for entry in request.variables) and not find("matrix", table.names):
        return False
    is_placed = any(map(placement, series_among(table.names).values()))
    if is_matrix and not (is_placed or request.variables or request.inputs):
        return False
    is_meant = is_placed or request.positions is not None
    clock = clock_columns(table, request)
    places = [name for name in table.names if role_of(name) in SPACE and name not in clock]
    if not clock:
        has_pattern = any("*" in entry.name for entry in request.variables)
        return (is_meant or (has_pattern and not named_axes)) and not places
    if places and not is_meant:
        # A buoy logs its own latitude, but positions that recur are those of sensors that are read in turn.
        recur = any(_recurs(table, name) for name in places)
        if not series_among(table.names) or (recur and request.dx is None):
            return False
    # A long table has each time once for every position.
    runs = run_columns(table, request, clock)
    distinct_times = len(table.cells[clock + runs].drop_duplicates())
    return distinct_times > max(1, len(table.cells) / 2) or (is_meant and not places)


def clock_columns(table: Table, request: Request) -> list[str]:
    """The column of times, or the columns that together give them, such as a date and a clock. Empty if none does."""
    pair = table.date_and_clock() or ()
    for key, wanted in request.axes:
        if key == TIME:
            name = _named(table, wanted)
            return list(pair) if name in pair else [name]
    if pair:
        return list(pair)
    by_part = {name.lower(): name for name in table.names}
    if by_part.keys() >= set(_CALENDAR_PARTS[:3]):
        return [by_part[part] for part in _CALENDAR_PARTS if part in by_part]
    candidates = [name for name in table.names if _is_clock(table, name)]
    clocks = [name for name in candidates if name_and_unit(name)[0].lower() not in ("frame", "step")] or candidates
    # Of a date and a count of seconds beside it, the finer tells more rows apart.
    return [max(clocks, key=lambda name: table.cells[name].nunique())] if clocks else []


def run_columns(table: Table, request: Request, clock: list[str]) -> list[str]:
    """The column that tells runs apart, as a list that is empty if there is none.

    It is the one that the user named. Otherwise, if times repeat, it is one whose name means a run and whose values
    recur, so that a count of samples is not taken for it.
    """
    if named := [_named(table, wanted) for key, wanted in request.axes if key == RUN]:
        return named
    if not clock or not table.cells.duplicated(clock).any():
        return []
    runs = [name for name in table.names if role_of(name) == RUN]
    return [name for name in runs if _recurs(table, name)][:1]


def time_unit(name: str) -> str | None:
    """The unit in the name of a column of times, as in clock/s, elapsed_min or Hours."""
    stem, unit = name_and_unit(name)
    if unit:
        return unit
    match = _TIME_UNIT.fullmatch(stem)
    return match[1].lower().replace("millis", "ms") if match else None


def rises(table: Table, name: str) -> bool:
    """Whether a column is numbers that never fall, and end higher than they begin."""
    with suppress(ValueError):
        values = table.numbers(name)
        values = values[~np.isnan(values)]
        return len(values) > 1 and bool(np.all(np.diff(values) >= 0) and values[-1] > values[0])
    return False


def _recurs(table: Table, name: str) -> bool:
    """Whether a column has several values, each in two or more rows on average."""
    return 1 < table.cells[name].nunique() <= len(table.cells) / 2


def _named(table: Table, wanted: str) -> str:
    """The column that `wanted` means, with or without its unit."""
    stems = [name for name in table.names if name_and_unit(name)[0] == wanted]
    return stems[0] if len(stems) == 1 else lookup(wanted, table.names, table.source, table.contents())


def _is_clock(table: Table, name: str) -> bool:
    """Whether a column holds the time, by its cells or by its name.

    A name that only hints at time, such as T, "delay (ms)" or "run time", must be borne out by rising values.
    """
    stem = name_and_unit(name)[0]
    if table.holds_times(name):
        return True
    if role_of(stem) == TIME and stem not in ("T", "Ts", "TS"):
        return True
    is_hinted = role_of(stem) == TIME or _TIME_WORD.search(stem) or _TIME_UNIT.fullmatch(time_unit(name) or "")
    has_places = any(role_of(other) in SPACE for other in table.names)
    return bool(is_hinted) and not (has_places and role_of(stem) == TIME) and rises(table, name)
