"""From rows of cells, of a text file or a sheet, to a table: where the header and the data are."""

import re
from collections import Counter
from itertools import chain, pairwise, takewhile, zip_longest
from typing import NamedTuple

import numpy as np

from ...data.errors import listing
from ..catalog import Catalog
from ..names import role_of, split_unit
from ..request import Request
from ..sensor_names import name_and_unit
from .arrangement import arranged
from .cells import MISSING, evident_mark, is_datum, usual_mark
from .matrix import read_matrix
from .table import Table

_COMMENT = ("#", "%", "//")
_SUMMARIES = ("total", "sum", "mean", "average", "avg", "median", "min", "max", "sd", "std", "stdev", "sem", "count")
SAMPLE_ROWS = 50
_MOST_BARE_SETTINGS = 2  # lines above the header with nothing but numbers or dates
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[°º%].*|deg.*|.+/.+|[mµμunck]?(?:m|s|v|a|k|w|pa|g)|c|f|h|d|min|secs?|(?:second|minute|hour|day)s?"
)


class Row(NamedTuple):
    """The cells of one row, and its line in the file."""

    line: int
    cells: list[str]

    @property
    def labels(self) -> set[int]:
        """The indices of the cells that are text: no number, date or mark for a missing value."""
        return {at for at, cell in enumerate(self.cells) if not is_datum(cell)}

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))

    @property
    def has_numbers(self) -> bool:
        """Whether any cell is a number or a date."""
        return any(is_datum(cell) and cell.lower() not in MISSING for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        """Whether the row begins with the mark of a comment. A missing value such as #N/A is none."""
        return self.cells[0].startswith(_COMMENT) and not is_datum(self.cells[0])

    @property
    def is_summary(self) -> bool:
        """Whether the row begins with a word such as "Mean" or "Total"."""
        return next(filter(None, self.cells)).lower().rstrip(":.") in _SUMMARIES


def usual_rows(rows: list[Row]) -> list[Row]:
    """The last rows that are full of numbers, which show what a row of data looks like. Empty if there is no table."""
    tail = [row for row in rows[-2 * SAMPLE_ROWS :] if row.filled - len(row.labels) > 1]
    tail = [row for row in tail if not (row.is_comment or row.is_summary)]
    return tail[len(tail) // 2 :]


def usual_width(tail: list[Row]) -> int:
    """The commonest number of cells in these rows."""
    return Counter(len(row.cells) for row in tail).most_common(1)[0][0]


def read_rows(
    rows: list[Row], source: str, request: Request, notes: list[str], delimiter: str, length_unit: str | None = None
) -> Catalog | Table:
    """The table in these rows of cells: a catalog if it is a matrix, and otherwise a `Table`."""
    import pandas as pd

    header, body = _layout(rows, source, notes)
    grid = np.array([row.cells for row in body], object)
    filled = np.flatnonzero((grid != "").any(axis=0) | (np.array(header or "") != ""))
    kept = slice(filled[0], filled[-1] + 1)
    skipped = grid.shape[1] - (kept.stop - kept.start)
    if skipped and not header:
        notes.append(f"{skipped} empty column(s) at the edge of {source} were skipped. Write missing values as NaN.")
    grid = grid[:, kept]
    mark = request.decimal or evident_mark(chain(grid.flat, header or ())) or usual_mark(grid.T, delimiter, source)
    labels = [_printable(label) for label in header[kept]] if header else None
    names = [label or f"(column {number})" for number, label in enumerate(labels or [""] * grid.shape[1], 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{source} has several columns called '{repeated[0]}'. Give each its own name.")
    cells = pd.DataFrame(grid, index=[row.line for row in body], columns=names, dtype=object)
    table = Table(source, cells, mark, notes, request.dates, is_mark_stated=bool(request.decimal))
    if not labels:
        return read_matrix(table, None, request.index)
    return arranged(table, labels, request, length_unit)


def _printable(label: str) -> str:
    """The label with a space in place of each control code."""
    return "".join(c if c.isprintable() else " " for c in label)


def _layout(rows: list[Row], source: str, notes: list[str]) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles, comments and footnotes are left out."""
    tail = usual_rows(rows)
    if not tail:
        raise ValueError(f"{source} holds no table of numbers at its end. Remove whatever follows the data.")
    width = usual_width(tail)
    needed = min(width, max(row.filled for row in tail))
    start = _data_start(rows, tail, width, needed)
    header = _header(rows[:start], width, needed, source)
    end = _data_end(rows, tail, start)

    body = [row for row in rows[start:end] if not row.is_comment and row.cells != header]
    used = max(len(_trimmed(row.cells[:width])) for row in tail)
    if header:
        used = max(used, len(_trimmed(header)))
    for row in body:
        if len(row.cells) < used or any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} of {source} has {len(row.cells)} cells where the other rows have {width}. "
                "The file is truncated, the line is damaged or a second table begins there; complete or remove it."
            )
        row.cells[:] = (row.cells + [""] * width)[:width]

    if not header:
        empty = sum(below.line - above.line - 1 for above, below in pairwise(body))
        if empty:
            notes.append(f"{empty} row(s) of {source} with no data were skipped. Write missing values as NaN.")
    outside = [row for row in (*rows[:start], *rows[end:]) if row.has_numbers and not row.is_comment]
    lines = [str(row.line) for row in outside if row.cells != (header or [])[: len(row.cells)]]
    if lines:
        notes.append(f"{len(lines)} line(s) of {source} hold numbers but lie outside its table: {listing(lines, 5)}.")
    return header, body


def _data_start(rows: list[Row], tail: list[Row], width: int, needed: int) -> int:
    """The index of the first row of data.

    `tail` shows what such rows look like: they have `width` cells, and a full one has `needed` that are not empty.
    """
    labelled = Counter(at for row in tail for at in row.labels)
    text_columns = {at for at, count in labelled.items() if 2 * count > len(tail)}

    def is_names(row: Row) -> bool:
        """Whether a row is all text, and full enough to be the header."""
        return len(row.labels) == row.filled >= max(2, needed - 1)

    def starts_data(at: int) -> bool:
        """Whether a row has two or more numbers, and either no text in a column of numbers or a header above it."""
        row = rows[at]
        if row.is_comment or row.filled - len(row.labels) < 2:
            return False
        return row.labels <= text_columns or (at > 0 and is_names(rows[at - 1]) and row.has_numbers)

    def is_damaged(at: int) -> bool:
        """Whether a row is data with damaged cells, and no header: it follows a full row, and its text has digits."""
        row = rows[at]
        is_under_full_row = at > 0 and rows[at - 1].filled >= needed
        odd = [row.cells[column] for column in row.labels - text_columns]
        is_full = row.has_numbers and row.filled >= needed and not row.is_comment
        return is_under_full_row and is_full and all(re.search(r"\d", cell) and "/" not in cell for cell in odd)

    def is_usual(row: Row) -> bool:
        """Whether a row is like those of the tail, but for one cell."""
        return row.filled >= needed - 1 and len(row.cells) >= width - 1 and row.labels <= text_columns

    # Settings above the header may hold numbers too. Several rows of numbers alone are another table.
    top = list(takewhile(lambda row: not is_usual(row), rows))
    names_at = max((at for at, row in enumerate(top) if is_names(row)), default=0)
    bare_settings = sum(not row.labels for row in top[:names_at])
    first = names_at if bare_settings <= _MOST_BARE_SETTINGS else 0
    start = next(filter(starts_data, range(first, len(rows))), rows.index(tail[0]))
    while start and (not rows[start - 1].labels or is_damaged(start - 1)):  # rows of data may be mostly blank
        start -= 1
    if start and is_names(rows[start - 1]) and "-" in rows[start].cells and not rows[start].has_numbers:
        start += 1  # a row of units, with a dash for each column that has none
    return start


def _data_end(rows: list[Row], tail: list[Row], start: int) -> int:
    """The index after the last row of data.

    That row is the last of `tail`, or the next if that is partly data and no comment or summary.
    """
    end = rows.index(tail[-1], max(start, len(rows) - 2 * SAMPLE_ROWS)) + 1
    if end < len(rows):
        following = rows[end]
        if len(following.labels) < following.filled and not (following.is_comment or following.is_summary):
            end += 1
    return end


def _header(above: list[Row], width: int, filled: int, source: str) -> list[str] | None:
    """The names of the columns: the last full row above the data that is not one of units, with any units added."""
    full = [row for row in above if row.filled >= max(2, filled - 1)]
    ends_in_units = bool(full) and ("-" in full[-1].cells or _are_all_units(_uncommented(full[-1].cells)))
    if not ends_in_units:  # whose names may stand in a comment
        full = [row for row in full if not row.is_comment] or [row for row in full if row.filled == filled][-1:]
    if not full:
        return None
    under = [row for row in above if row.line > full[-1].line and not row.is_comment]
    # Loggers put units under the names, and sometimes a further row on how each channel was sampled.
    while len(full) > 1 and _annotates(full[-2], full[-1], filled):
        under.insert(0, full.pop())
    names = full[-1].cells
    if under and (under[0].filled >= filled - 1 or _are_all_units(under[0].cells[: len(names)])):
        units = _uncommented(under[0].cells)
        names = [_with_unit(name, unit) for name, unit in zip_longest(names, units, fillvalue="")]
    if len(_trimmed(names)) > width or len(names) < filled:
        if len(names) < filled and not any(map(role_of, names)) and len(full[-1].labels) == full[-1].filled:
            return None  # a title that happens to hold the delimiter
        raise ValueError(
            f"The header on line {full[-1].line} of {source} has {len(names)} names, but the rows have {width} cells. "
            "Give each column one name; if decimals are commas, separate cells with semicolons."
        )
    return (_uncommented(names) + [""] * width)[:width]


def _uncommented(cells: list[str]) -> list[str]:
    """The cells without the mark of a comment before the first."""
    return [cells[0].lstrip("#%/ "), *cells[1:]]


def _annotates(upper: Row, lower: Row, filled: int) -> bool:
    """Whether the row `lower` holds units or settings for the columns that a row above it names."""
    cells = list(filter(None, lower.cells))
    repeats = len(cells) - len(set(cells))
    if repeats > len(cells) / 4 and upper.filled >= filled - 1 and not lower.has_numbers:
        return True  # names are distinct
    if upper.filled < filled or len(upper.labels) < filled:
        return False
    stated = [split_unit(name)[1] == unit.strip("()[]") for name, unit in zip(upper.cells, lower.cells, strict=False)]
    upper_axes = sum(role_of(cell) is not None for cell in upper.cells)
    lower_axes = sum(role_of(cell) is not None for cell in lower.cells)
    return "-" in lower.cells or any(stated) or upper_axes > lower_axes or (not lower_axes and _are_all_units(cells))


def _are_all_units(cells: list[str]) -> bool:
    """Whether two or more cells are filled, and each of those looks like a unit."""
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(_UNIT.fullmatch, filled))


def _with_unit(name: str, unit: str) -> str:
    """The name with its unit in brackets.

    A name that is only a coordinate, such as 0.5 or x=0.5, gets none, since the unit is that of the values.
    """
    unit = unit.strip("()[]-")
    is_coordinate = is_datum(name) or re.fullmatch(r".*=[-+ \d.,]+", name)
    if not unit or is_coordinate or name_and_unit(name)[1]:
        return name
    return f"{name} ({unit})"


def _trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that is not empty."""
    return cells[: max(at for at, cell in enumerate(cells) if cell) + 1]
