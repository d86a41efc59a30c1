"""Which columns of a logger's table are the sensors of each field."""

import fnmatch
import re

from ..data.errors import listing, option
from .names import find, replicate_stem
from .readers import Table
from .request import Request, lookup
from .sensor_names import in_order, name_and_unit, placement, series_among


def is_channel(table: Table, name: str) -> bool:
    """Whether a column holds readings. A named column that is empty is a dead sensor."""
    is_dead = not name.startswith("(column ") and not table.cells[name].any()
    return is_dead or table.holds_values(name)


def field_columns(table: Table, channels: list[str], request: Request) -> list[tuple[str | None, list[str]]]:
    """For each field, the name that the user gave it (or None) and its columns.

    Single columns that are listed one after another are the sensors of one field.
    """
    if not request.variables:
        return [(None, _only_series(table, channels, request))]
    fields: list[tuple[str | None, list[str]]] = []
    is_list = False
    for key, wanted in request.variables:
        columns = matching_columns(table, channels, wanted)
        if is_list and key is None and len(columns) == 1:
            fields[-1][1].extend(columns)
        else:
            fields.append((key, columns))
            is_list = len(columns) == 1
    for _, columns in fields:
        if len(columns) == 1:
            raise ValueError(
                f"{table.source} has a column for each sensor, and '{columns[0]}' is only one. Name all the sensors of "
                f"a field, as in {option('variable', example_pattern(channels))}."
            )
        if len(set(columns)) < len(columns):
            raise ValueError(f"A sensor is given twice in {listing(columns)}. Name each column once.")
    return fields


def _only_series(table: Table, channels: list[str], request: Request) -> list[str]:
    """The columns of the sensors, when the user names none.

    They are the table's only series, or all its channels if a position was given for each. Any other case is an error
    that asks for them.
    """
    table.check_is_long()
    series = series_among(channels)
    if request.positions is not None:
        fitting = {pattern: names for pattern, names in series.items() if len(names) == len(request.positions)}
        if not fitting and len(channels) == len(request.positions):
            return channels
        series = fitting or series
    series = {pattern: names for pattern, names in series.items() if placement(names)} or series
    if len(series) == 1:
        return next(iter(series.values()))
    start = f"{table.source} has a row for each time, and the channels {listing(channels)}."
    if series:
        first, second, *_ = series
        raise ValueError(
            f"{start} Say which are the sensors, as in {option('variable', first)}, or read several fields, as in "
            f"{option('variable', f'u={first},v={second}')}."
        )
    raise ValueError(
        f"{start} Say which are the sensors, by a pattern or a list, as in {option('variable', ','.join(channels[:3]))}"
        f", and where they stand, with {option('positions', '0,1.5,4')} or {option('dx', 'STEP')}. "
        f"If a column holds the positions, name it: {option('axes', 'x=COLUMN')}."
    )


def matching_columns(table: Table, channels: list[str], wanted: str) -> list[str]:
    """The columns that a name, a list "a+b", a pattern or the stem of a series stands for."""
    named = [name for name in channels if wanted in (name, name_and_unit(name)[0])] or find(wanted, channels)
    if len(named) > 1:
        return [lookup(wanted, named, table.source, table.contents())]
    if named:
        return named
    if wanted == "*":
        whole_series = (names for names in series_among(channels).values() if len(names) == len(channels))
        return next(whole_series, channels)
    if found := _by_pattern(channels, wanted):
        return in_order(found)
    if "+" in wanted:
        return [name for part in wanted.split("+") for name in matching_columns(table, channels, part.strip())]
    if found := _by_stem(channels, wanted.casefold()):
        return in_order(found)
    raise ValueError(f"No column of readings in {table.source} matches '{wanted}'. They are {listing(channels)}.")


def _by_pattern(channels: list[str], wanted: str) -> list[str]:
    """The channels that a glob matches, with or without their unit: as they are spelt, or else loosely."""
    spellings = {name: (name, name_and_unit(name)[0]) for name in channels}
    for fold in (str, _loosely):
        for pattern in (fold(wanted), fold(wanted).replace("[", "[[]")):  # brackets may hold a unit
            found = [
                name for name in channels if any(fnmatch.fnmatchcase(fold(text), pattern) for text in spellings[name])
            ]
            if found:
                return found
    return []


def _by_stem(channels: list[str], stem: str) -> list[str]:
    """The only series with this stem, which is in lower case; or else the channels that add a counter to it."""
    series = [names for names in series_among(channels).values() if common_stem(names).casefold() == stem]
    if len(series) == 1:
        return series[0]
    return [name for name in channels if replicate_stem(name) == stem]


def _loosely(name: str) -> str:
    """The name without the differences of case, and of spaces from underscores, that a spreadsheet may bring."""
    return name.casefold().replace(" ", "_")


def example_pattern(channels: list[str]) -> str:
    """A value of `variable` to suggest in a message: the pattern of the first series among the channels, if any."""
    return next(iter(series_among(channels)), "A,B,C")


def common_stem(columns: list[str]) -> str:
    """A name for the field of these columns: the letters that they all begin with."""
    names = [name_and_unit(name)[0] for name in columns]
    stem = names[0]
    while not all(name.startswith(stem) for name in names):
        stem = stem[:-1]
    if len(columns) > 1:  # the prefix may reach into a position or a counter
        stem = re.split(r"[\d(@]", stem)[0]
    return re.sub(r"[\W_]", "", stem) or "readings"
