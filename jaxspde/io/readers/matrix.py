"""A matrix of text or cells: bare, or with its coordinates in the first row and column."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.errors import option
from ...data.lazy import rearranged, windowed
from ..catalog import Catalog, Variable, sliceable
from ..names import SPACE, role_of
from .cells import is_datum, is_time, number
from .table import Table
from .unlabelled import checked_values, is_sorted

_LABEL = re.compile(r"(.*?)([+-]?\d[\d.,]*(?:[eE][+-]?\d+)?(?:/[1-9]\d*)?)(\D*)")
_FRACTION = re.compile(r"([+-]?\d+)/([1-9]\d*)")


class _Across(NamedTuple):
    """The coordinate of the columns. It has no values if their labels give none, as when they only count: x7."""

    name: str = ""
    unit: str = ""
    values: np.ndarray | None = None


def is_wide(table: Table, labels: list[str]) -> bool:
    """Whether a header labels positions or times (0.5, 1/12, x=0.5, 12 h, x7) and not quantities."""
    across = labels[_leading(table) :]
    return all(map(_is_coordinate, across)) or (len(across) > 2 and _shared(across) is not None)


def read_matrix(table: Table, labels: list[str] | None, index: bool | None) -> Catalog:
    """The catalog of a matrix and its coordinates.

    `labels` is its header, if it has one. `index` is the user's word on whether the first column is a coordinate.
    """
    first_row = list(table.cells.iloc[0])
    has_corner = not first_row[0] or all(map(is_time, first_row))
    if labels is None and has_corner and len(table.cells) > 1 and is_sorted(_across(table, first_row[1:]).values):
        labels = first_row
        table = replace(table, cells=table.cells.iloc[1:])

    first = table.names[0]
    if labels is not None:  # the header shows whether its first label is one of the series
        index = bool(index or not (_shared(labels) or all(map(_is_coordinate, labels))))
    elif table.holds_times(first):
        index = True
    leading = _leading(table) if index else 0
    values = np.stack([table.numbers(name) for name in table.names[leading:]], axis=1)
    if labels is None:
        values = checked_values(table, values, index)
        table = replace(table, cells=table.cells.iloc[-len(values) :])

    name, unit, across = _across(table, labels[leading:]) if labels else _Across()
    if labels and across is None:
        values = _by_counter(table, values, labels[leading:])
    corner = labels[leading - 1] if labels and leading and not _shared(labels) else ""
    # A corner such as "t\x" names both axes; one such as "time" names the first column.
    parts = [part.strip() for part in re.split(r"[\\/|]", corner)]
    if len(parts) == 2 and all(map(role_of, parts)):
        rows, columns = parts
    else:
        rows = corner or "rows"
        columns = name or "columns"

    if across is None and not leading:
        return Catalog(table.source, "matrix", {"matrix": Variable(sliceable(values))}, notes=table.notes)
    if rows == columns:
        raise ValueError(f"Both the rows and the columns of {table.source} are labelled '{rows}'. Correct the header.")
    variables = {"matrix": Variable(sliceable(values), (rows, columns))}
    if leading:
        along = table.positions_in(first) if role_of(rows) in SPACE else table.times_in(first)
        variables[rows] = Variable(sliceable(along), (rows,), is_coordinate=True)
    if across is not None and labels:
        _check_header(table, labels, across, role_of(rows))
        variables[columns] = Variable(sliceable(across), (columns,), {"units": unit}, is_coordinate=True)
    return Catalog(table.source, "matrix", variables, notes=table.notes)


def with_index(catalog: Catalog) -> Catalog:
    """The catalog with the first column of each bare matrix made the coordinate of its rows."""
    bare = [n for n, v in catalog.variables.items() if len(v.extents) == len(v.shape) == 2 and not v.dims]
    if not bare and catalog.kind != "matrix":
        raise ValueError(
            f"{option('index', 'True')} is for a bare matrix, but {catalog.source} holds {catalog.contents()}."
        )
    variables = dict(catalog.variables)
    for name in bare:
        matrix = variables[name]
        rows = f"first column of {name}"
        first_column = rearranged(windowed(matrix.array, (slice(None), slice(1))), [0])
        other_columns = windowed(matrix.array, (slice(None), slice(1, None)))
        variables[name] = replace(matrix, array=other_columns, dims=(rows, "columns"))
        variables[rows] = Variable(first_column, (rows,), is_coordinate=True)
    return replace(catalog, variables=variables)


def _leading(table: Table) -> int:
    """How many columns the rows' coordinate takes: two, if a date stands beside a clock."""
    return 2 if len(table.names) > 2 and set(table.date_and_clock() or ()) == set(table.names[:2]) else 1


def _is_coordinate(label: str) -> bool:
    """Whether a label is a number, a date or a fraction, and nothing else."""
    return bool(label and (is_datum(label) or _FRACTION.fullmatch(label)))


def _shared(labels: list[str]) -> tuple[str, list[str], str] | None:
    """The prefix that all labels share, the number in each, and their shared suffix. None if they are no series."""
    matches = [match for match in map(_LABEL.fullmatch, labels) if match]
    if len(matches) < len(labels) or len({(match[1], match[3]) for match in matches}) != 1:
        return None
    return matches[0][1], [match[2] for match in matches], matches[0][3]


def _across(table: Table, labels: list[str]) -> _Across:
    """The coordinate that these labels of the columns give."""
    import pandas as pd

    if labels and all(map(_is_coordinate, labels)):
        # Stood on end as a column, the header is read by the rules for any column of times.
        line = table.cells.index[0] - 1
        cells = pd.DataFrame({"the header": labels}, index=[line] * len(labels), dtype=object)
        header = replace(table, cells=cells)
        takes_format = "%" in (table.dates or "") and "/" in labels[0] and not table.holds_times(table.names[0])
        if header.holds_times("the header") or takes_format:
            return _Across(values=header.times_in("the header"))
    prefix, numbers, suffix = _shared(labels) or ("", labels, "")
    name = prefix.rstrip(" =:_(")
    if name and not prefix.rstrip(" (").endswith(("=", ":")):
        return _Across()
    for mark in (table.mark, ",", "."):
        values = [_number_or_fraction(text, mark) for text in numbers]
        if None not in values:
            return _Across(name, suffix.strip(" ()[]"), np.array(values))
    return _Across()


def _number_or_fraction(text: str, mark: str) -> float | None:
    """The value of a number, or of a fraction such as 1/12. None if the text is neither."""
    if fraction := _FRACTION.fullmatch(text):
        return int(fraction[1]) / int(fraction[2])
    return number(text, mark)


def _by_counter(table: Table, values: np.ndarray, labels: list[str]) -> np.ndarray:
    """The columns in the order of their labels' counters, since programs sort s10 before s2."""
    _, counters, _ = _shared(labels) or ("", [], "")
    if not counters or not all(map(str.isdecimal, counters)):  # a minus may be a sign or a hyphen
        return values
    order = np.argsort(list(map(float, counters)), kind="stable")
    if moved := np.count_nonzero(order != np.arange(len(order))):
        table.notes.append(f"The columns of {table.source} were sorted by their numbers, which moved {moved:,}.")
    return values[:, order]


def _check_header(table: Table, labels: list[str], across: np.ndarray, down: str | None) -> None:
    """Refuse a header whose coordinates `across` are in doubt. `down` is the role of the rows, if it is known.

    Times such as 1/12 may be fractions or days. Numbers that are out of order may be a row of values.
    """
    if across.dtype != float:
        return
    fractions = [match for match in map(_FRACTION.fullmatch, labels[-len(across) :]) if match]
    could_be_days = all(0 < int(part) <= 31 for fraction in fractions for part in fraction.groups())
    if down in SPACE and len(fractions) == len(across) and could_be_days:
        raise ValueError(
            f"The times in the header of {table.source}, such as {labels[-1]}, could be fractions or days. For "
            f"days, pass {option('dates', '%d/%m')} or {option('dates', '%m/%d')}; write fractions as decimals."
        )
    if fractions:
        table.notes.append(f"Labels such as {fractions[0][0]} in {table.source} were read as fractions.")
    if down is None and not is_sorted(across):
        raise ValueError(
            f"The first row of {table.source} starts with the text {labels[0]!r}, but its numbers are not in order, as "
            "coordinates would be. If it is a header, sort the columns; if it holds values, correct that cell."
        )
