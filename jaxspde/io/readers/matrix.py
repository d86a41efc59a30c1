"""A text matrix: bare, or with its coordinates in the first row and column."""

import re

import numpy as np

from ..catalog import Catalog, Variable, sliceable
from ..names import role_of
from ..spacing import is_even, unround
from .cells import is_datum, moment, number
from .table import Table

_LABEL = re.compile(r"(.*?)([+-]?\d[\d.,]*(?:[eE][+-]?\d+)?)(\D*)")
_LEAST_TO_JUDGE = 5


def is_wide(labels: list[str]) -> bool:
    """Whether a header labels positions or times (0.5, x=0.5, 12 h, x7) and not quantities."""
    return all(label and is_datum(label) for label in labels[1:]) or (
        len(labels) > 3 and _shared(labels[1:]) is not None
    )


def read_matrix(table: Table, labels: list[str] | None) -> Catalog:
    first_row = [cells[0] for cells in table.columns.values()]
    if labels is None and not first_row[0] and _is_sorted([number(cell, table.mark) for cell in first_row[1:]]):
        labels, table = first_row, _without_first_row(table)
    if labels is None or _shared(labels):
        return _catalog(table, {"matrix": Variable(sliceable(_bare(table, labels is not None)))})
    first, *others = table.columns
    # A corner such as "t\x" names both axes; one such as "time" names the first column.
    corner = [part.strip() for part in re.split(r"[\\/|]", labels[0])]
    rows, columns = corner if len(corner) == 2 and all(map(role_of, corner)) else (labels[0] or "rows", "")
    name, unit, across = _column_coordinate(labels[1:], table.mark)
    columns = columns or name or "columns"
    if across is not None and across.dtype == float and not _is_sorted(list(across)):
        raise ValueError(
            f"The first row of {table.source} starts with the text {labels[0]!r}, but its numbers are not in order, as "
            "coordinates would be. If it is a header, sort the columns; if it holds values, correct that cell."
        )
    if rows == columns:
        raise ValueError(f"Both the rows and the columns of {table.source} are labelled '{rows}'. Correct the header.")
    variables = {
        "matrix": Variable(sliceable(np.stack([table.numbers(n) for n in others], axis=1)), (rows, columns)),
        rows: Variable(sliceable(table.coordinate(first)), (rows,), is_coordinate=True),
    }
    if across is not None:
        variables[columns] = Variable(sliceable(across), (columns,), {"units": unit}, is_coordinate=True)
    return _catalog(table, variables)


def _catalog(table: Table, variables: dict[str, Variable]) -> Catalog:
    return Catalog(table.source, "text matrix", variables, notes=table.notes)


def _without_first_row(table: Table) -> Table:
    columns = {name: cells[1:] for name, cells in table.columns.items()}
    return Table(table.source, columns, table.lines[1:], table.mark, table.notes)


def _shared(labels: list[str]) -> tuple[str, list[str], str] | None:
    """The prefix and suffix that all labels share, and the number that each has between them."""
    matches = [match for label in labels if (match := _LABEL.fullmatch(label))]
    if len(matches) < len(labels) or len({(match[1], match[3]) for match in matches}) > 1:
        return None
    return matches[0][1], [match[2] for match in matches], matches[0][3]


def _column_coordinate(labels: list[str], mark: str) -> tuple[str, str, np.ndarray | None]:
    """The name, unit and values of the columns' coordinate. Labels such as x7 only count, and give none."""
    prefix, cells, suffix = _shared(labels) or ("", labels, "")
    name = prefix.rstrip(" =:_")
    if name and not prefix.rstrip().endswith(("=", ":")):
        return "", "", None
    for read in (lambda cell: number(cell, mark), lambda cell: number(cell, ","), moment):
        if None not in (values := [read(cell) for cell in cells]):
            return name, suffix.strip(" ()[]"), np.array(values)
    return "", "", None


def _is_sorted(values: list[float | None]) -> bool:
    steps = np.diff(np.array(values, np.float64))
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _is_ramp(values: np.ndarray) -> bool:
    return len(values) >= _LEAST_TO_JUDGE and _is_sorted(list(values)) and is_even(np.sort(values), 0.25)


def _bare(table: Table, labelled: bool) -> np.ndarray:
    """The values, unless they look as if unlabelled coordinates were among them."""
    values = np.stack([table.numbers(name) for name in table.columns], axis=1)
    if labelled or min(values.shape) < 2:
        return values
    if np.array_equal(values[0], np.arange(values.shape[1])) and values.shape[1] > 2 and not _is_ramp(values[1]):
        if any("." in cells[0] or "," in cells[0] for cells in table.columns.values()):
            raise ValueError(_unlabelled(table, "row"))
        table.notes.append(f"The first row of {table.source} only numbers the columns, and was skipped.")
        values = values[1:]
    counts = [len(np.unique(column)) for column in values.T[:2]]
    if values.shape[1] <= 8 and min(counts) > 1 and counts[0] * counts[1] == len(np.unique(values[:, :2], axis=0)):
        raise ValueError(f"{table.source} looks like a long table with no header. Add a first line such as t,x,u.")
    for side, lines in (("column", values.T), ("row", values)):
        if _is_exact_ramp(lines[0, 1:]) and not _is_ramp(lines[1, 1:]):
            raise ValueError(_unlabelled(table, side))
    return values


def _is_exact_ramp(values: np.ndarray) -> bool:
    return _is_ramp(values) and (is_even(np.sort(values), 1e-6) or unround(np.sort(values)) is not None)


def _unlabelled(table: Table, side: str) -> str:
    return (
        f"The first {side} of {table.source} rises evenly, like a coordinate, but has no label. If it is one, start "
        "the file with a line such as t,0,0.5,1 (the rows' axis, then each column's coordinate). If it holds values, "
        "start the file with a line of labels such as u1,u2,u3."
    )
