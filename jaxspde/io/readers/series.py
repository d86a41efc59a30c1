"""Columns that form a series, one for each position or time, among whatever else a table holds."""

import re
from dataclasses import replace

from ...data.errors import listing
from ..names import find, role_of
from ..request import Request
from .table import Table

_UNNAMED = ("(column ", "Unnamed: ")


def series_last(table: Table, request: Request) -> Table:
    """The table with the coordinate of its rows first, and without columns of remarks. Its notes are a copy."""
    others = [name for name in table.names if not re.search(r"\d", name)]
    asked = {name for entry in (*request.axes, *request.variables) for name in find(entry.name, others)}
    leading = [name for name in others if role_of(name.lstrip("#% ")) or table.holds_times(name)]
    remarks = [name for name in others if name not in (*leading, *asked, table.names[0])]
    remarks = [name for name in remarks if not table.holds_values(name)]
    remarks += [name for name in table.names if name.startswith(_UNNAMED) and _is_aside(table, name, bool(leading))]
    if len(table.names) - len(others) < 3 or not (remarks or leading):
        return table
    rest = [name for name in table.names if name not in (*leading, *remarks)]
    notes = list(table.notes)
    if remarks:
        notes.append(
            f"In {table.source}, {len(remarks)} column(s) beside the values were left out: {listing(remarks)}."
        )
    return replace(table, cells=table.cells[leading + rest], notes=notes)


def _is_aside(table: Table, name: str, has_coordinate: bool) -> bool:
    """Whether a column with no name is to be left out.

    The first column is, if it only numbers the rows, as pandas and R do, and another holds their coordinate. Any later
    one is, if it is mostly empty.
    """
    cells = table.cells[name].tolist()
    if name != table.names[0]:
        return 2 * cells.count("") > len(cells)
    numbers_rows = any(cells == list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    return numbers_rows and has_coordinate
