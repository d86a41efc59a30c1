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
        return any(is_datum(cell) and cell.lower() not in MISSING for cell in self.cells)

    @property
    def is_comment(self) -> bool:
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
    if not header and (skipped := grid.shape[1] - (kept.stop - kept.start)):
        notes.append(f"{skipped} empty column(s) at the edge of {source} were skipped. Write missing values as NaN.")
    grid = grid[:, kept]
    mark = request.decimal or evident_mark(chain(grid.flat, header or ())) or usual_mark(grid.T, delimiter, source)
    labels = ["".join(c if c.isprintable() else " " for c in label) for label in header[kept]] if header else None
    names = [label or f"(column {number})" for number, label in enumerate(labels or [""] * grid.shape[1], 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{source} has several columns called '{repeated[0]}'. Give each its own name.")
    cells = pd.DataFrame(grid, [row.line for row in body], names, object)
    table = Table(source, cells, mark, notes, request.dates, is_mark_stated=bool(request.decimal))
    if not labels:
        return read_matrix(table, None, request.index)
    return arranged(table, labels, request, length_unit)


def _layout(rows: list[Row], source: str, notes: list[str]) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles, comments and footnotes are left out."""
    if not (tail := usual_rows(rows)):
        raise ValueError(f"{source} holds no table of numbers at its end. Remove whatever follows the data.")
    width = usual_width(tail)
    labelled = Counter(at for row in tail for at in row.labels)
    text_columns = {at for at, count in labelled.items() if 2 * count > len(tail)}
    needed = min(width, max(row.filled for row in tail))

    def is_names(row: Row) -> bool:
        """Whether a row is all text, and full enough to be the header."""
        return len(row.labels) == row.filled >= max(2, needed - 1)

    def starts_data(at: int) -> bool:
        row = rows[at]
        if row.is_comment or row.filled - len(row.labels) < 2:
            return False
        return row.labels <= text_columns or (at > 0 and is_names(rows[at - 1]) and row.has_numbers)

    def is_damaged(at: int) -> bool:
        """Whether a row is data with damaged cells, and no header: it follows a full row, and its text has digits."""
        row, is_under = rows[at], at > 0 and rows[at - 1].filled >= needed
        odd = [row.cells[column] for column in row.labels - text_columns]
        is_full = row.has_numbers and row.filled >= needed and not row.is_comment
        return is_under and is_full and all(re.search(r"\d", cell) and "/" not in cell for cell in odd)

    def is_usual(row: Row) -> bool:
        return row.filled >= needed - 1 and len(row.cells) >= width - 1 and row.labels <= text_columns

    # Settings above the header may hold numbers too. Several rows of numbers alone are another table.
    top = list(takewhile(lambda row: not is_usual(row), rows))
    names_at = max((at for at, row in enumerate(top) if is_names(row)), default=0)
    first = names_at if sum(not row.labels for row in top[:names_at]) <= _MOST_BARE_SETTINGS else 0
    start = next(filter(starts_data, range(first, len(rows))), rows.index(tail[0]))
    while start and (not rows[start - 1].labels or is_damaged(start - 1)):  # rows of data may be mostly blank
        start -= 1
    if start and is_names(rows[start - 1]) and "-" in rows[start].cells and not rows[start].has_numbers:
        start += 1  # a row of units, with a dash for each column that has none
    header = _header(rows[:start], width, needed, source)
    # The data ends at the last usual row, or at the next if that is partly data and no comment or summary.
    end = rows.index(tail[-1], max(start, len(rows) - 2 * SAMPLE_ROWS)) + 1
    end += sum(len(row.labels) < row.filled and not (row.is_comment or row.is_summary) for row in rows[end : end + 1])
    body = [row for row in rows[start:end] if not row.is_comment and row.cells != header]
    used = max(len(_trimmed(cells)) for cells in [*(row.cells[:width] for row in tail), *filter(None, [header])])
    for row in body:
        if len(row.cells) < used or any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} of {source} has {len(row.cells)} cells where the other rows have {width}. "
                "The file is truncated, the line is damaged or a second table begins there; complete or remove it."
            )
        row.cells[:] = (row.cells + [""] * width)[:width]
    if not header and (empty := sum(b.line - a.line - 1 for a, b in pairwise(body))):
        notes.append(f"{empty} row(s) of {source} with no data were skipped. Write missing values as NaN.")
    outside = [row for row in (*rows[:start], *rows[end:]) if row.has_numbers and not row.is_comment]
    if lines := [str(row.line) for row in outside if row.cells != (header or [])[: len(row.cells)]]:
        notes.append(f"{len(lines)} line(s) of {source} hold numbers but lie outside its table: {listing(lines, 5)}.")
    return header, body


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
        names = [
            _with_unit(name, unit) for name, unit in zip_longest(names, _uncommented(under[0].cells), fillvalue="")
        ]
    if len(_trimmed(names)) > width or len(names) < filled:
        if len(names) < filled and not any(map(role_of, names)) and len(full[-1].labels) == full[-1].filled:
            return None  # a title that happens to hold the delimiter
        raise ValueError(
            f"The header on line {full[-1].line} of {source} has {len(names)} names, but the rows have {width} cells. "
            "Give each column one name; if decimals are commas, separate cells with semicolons."
        )
    return (_uncommented(names) + [""] * width)[:width]


def _uncommented(cells: list[str]) -> list[str]:
    return [cells[0].lstrip("#%/ "), *cells[1:]]


def _annotates(upper: Row, lower: Row, filled: int) -> bool:
    """Whether the row `lower` holds units or settings for the columns that a row above it names."""
    cells = list(filter(None, lower.cells))
    if len(cells) - len(set(cells)) > len(cells) / 4 and upper.filled >= filled - 1 and not lower.has_numbers:
        return True  # names are distinct
    if upper.filled < filled or len(upper.labels) < filled:
        return False
    stated = [split_unit(name)[1] == unit.strip("()[]") for name, unit in zip(upper.cells, lower.cells, strict=False)]
    upper_axes, lower_axes = (sum(map(bool, map(role_of, row.cells))) for row in (upper, lower))
    return "-" in lower.cells or any(stated) or upper_axes > lower_axes or (not lower_axes and _are_all_units(cells))


def _are_all_units(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and all(_UNIT.fullmatch(cell) for cell in cells if cell)


def _with_unit(name: str, unit: str) -> str:
    """The name with its unit in brackets.

    A name that is only a coordinate, such as 0.5 or x=0.5, gets none, since the unit is that of the values.
    """
    unit = unit.strip("()[]-")
    is_coordinate = is_datum(name) or re.fullmatch(r".*=[-+ \d.,]+", name)
    return name if not unit or is_coordinate or name_and_unit(name)[1] else f"{name} ({unit})"


def _trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that is not empty."""
    return cells[: max(at for at, cell in enumerate(cells) if cell) + 1]
