"""Excel workbooks, through openpyxl and xlrd. A sheet is read as the text file that it looks like."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from ...data.errors import listing, option, require
from ...data.limits import MAX_TEXT_BYTES, check_memory, format_bytes
from ..catalog import Catalog
from ..request import Request, lookup
from .cells import cleaned, evident_mark, usual_mark
from .layout import Row, read_rows, usual_rows
from .table import Table

Sheet = Callable[[], Iterable[Iterable[Any]]]

_OLE = b"\xd0\xcf\x11\xe0"  # the container of .xls, and of any workbook with a password
_MOST_CELLS = MAX_TEXT_BYTES // 8  # as many as the largest text file holds
_BYTES_PER_CELL = 200
_XML_PER_CELL = 32
# A clock that runs past 24 hours is stored as a date soon after the workbook's day zero, in 1899 or in 1904.
_DAYS_ZERO = {1899: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}
_LONGEST_CLOCK = timedelta(60)


def is_workbook(path: Path, start: bytes) -> bool:
    """Whether a file is an Excel workbook, by its first bytes and its suffix."""
    if start.startswith(b"PK\x03\x04"):
        return path.suffix.lower() in (".xlsx", ".xlsm", ".xls") or b"[Content_Types].xml" in start
    return start.startswith(_OLE) and path.suffix.lower().startswith(".xls")


def read_workbook(path: Path, request: Request) -> Catalog | Table:
    """The table in the sheet that the request names, or else in the only sheet that holds one."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of each style and extension that it skips
        sheets = _xls_sheets(path) if file.read(4) == _OLE else _xlsx_sheets(path, file)
        names = list(sheets) if request.sheet is None else [_chosen(request.sheet, list(sheets), path)]
        tables = {}
        for name in names:
            cells = _cells(sheets[name], path)
            if usual_rows(_rows(cells, ".")):
                tables[name] = cells
    if not tables:
        raise ValueError(f"'{path.name}' holds no table of numbers with two or more columns, in {listing(names)}.")
    if len(tables) > 1:
        raise ValueError(
            f"'{path.name}' has tables in the sheets {listing(tables)}. Choose one, as in "
            f"{option('sheet', next(iter(tables)))}."
        )
    name, cells = tables.popitem()
    source = f"'{path.name}'" if len(sheets) == 1 else f"the sheet '{name}' of '{path.name}'"
    # Only numbers that were typed as text have a decimal mark; the others are spelt to match.
    typed = [cleaned(cell) for row in cells for cell in row if isinstance(cell, str)]
    mark = request.decimal or evident_mark(typed) or usual_mark([typed], "\t", source)
    notes = [f"Of the sheets of '{path.name}', only '{name}' holds a table."] if len(names) > 1 else []
    return read_rows(_rows(cells, mark), source, replace(request, decimal=mark), notes, "\t")


def _chosen(sheet: str | int, names: list[str], path: Path) -> str:
    """The name of the sheet that the user gave by name, or by number from 0."""
    if sheet not in names and str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    return lookup(str(sheet), names, f"'{path.name}'", f"the sheets {listing(names)}")


def _xlsx_sheets(path: Path, file: Any) -> dict[str, Sheet]:
    """For each sheet of an .xlsx workbook, a function that reads its rows. Formulas give their saved results."""
    openpyxl = require("openpyxl", "Reading Excel workbooks")
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist() if member.filename.endswith(".xml"))
    if size > _XML_PER_CELL * _MOST_CELLS:
        raise ValueError(
            f"'{path.name}' unpacks to {format_bytes(size)}, past the limit for a table. Convert it to HDF5."
        )
    check_memory(_BYTES_PER_CELL * size // _XML_PER_CELL, f"Reading '{path.name}'", "Convert it to .npy or HDF5.")

    def rows(name: str, results: bool) -> Iterator[tuple[Any, ...]]:
        """A sheet's rows, with the saved `results` of its formulas or else with the formulas themselves."""
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)) as book:
            book[name].reset_dimensions()  # many writers state them wrongly
            day_zero = _DAYS_ZERO[book.epoch.year]
            for row in book[name].iter_rows(values_only=True):
                yield tuple(_with_clock(cell, day_zero) for cell in row)

    def sheet(name: str) -> list[list[Any]]:
        """A sheet's cells. It is read a second time if it has formulas, and refused if none of them has a result."""
        cells = _cells(partial(rows, name, results=False), path)
        formulas = [(i, j) for i, row in enumerate(cells) for j, cell in enumerate(row) if _is_formula(cell)]
        if not formulas:
            return cells
        cells = _cells(partial(rows, name, results=True), path)
        if not any(i < len(cells) and j < len(cells[i]) and cells[i][j] is not None for i, j in formulas):
            first_row, _ = formulas[0]
            raise ValueError(
                f"The formula in row {first_row + 1} of '{path.name}' has no saved result. "
                "Open the workbook in a spreadsheet program, and save it."
            )
        return cells

    with closing(openpyxl.load_workbook(file, read_only=True, keep_links=False)) as book:
        return {own.title: partial(sheet, own.title) for own in book.worksheets}


def _with_clock(cell: Any, day_zero: datetime) -> Any:
    """A date soon after day zero as the duration that it stands for, and any other cell as it is."""
    is_clock = isinstance(cell, datetime) and timedelta(0) <= cell - day_zero < _LONGEST_CLOCK
    return cell - day_zero if is_clock else cell


def _is_formula(cell: Any) -> bool:
    """Whether a cell of openpyxl's is a formula: text that begins with "=", or an object such as an ArrayFormula."""
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _xls_sheets(path: Path) -> dict[str, Sheet]:
    """For each sheet of an .xls workbook, a function that reads its rows."""
    xlrd = require("xlrd", "Reading .xls workbooks")
    check_memory(_BYTES_PER_CELL * path.stat().st_size // 6, f"Reading '{path.name}'", "Convert it to .npy or HDF5.")
    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True)
    except xlrd.XLRDError as error:
        if not re.search("encrypted|find workbook", str(error)):
            raise
        raise ValueError(f"'{path.name}' is protected by a password. Save a copy without one.") from None

    def value(cell: Any) -> Any:
        """An xlrd cell as a Python value. A date soon after day zero is a duration."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return timedelta(cell.value) if cell.value < 61 else xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        for row in sheet.get_rows():
            yield [value(cell) for cell in row]

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _cells(sheet: Sheet, path: Path) -> list[list[Any]]:
    """A sheet's rows without their empty ends.

    Its size is checked as it is read, since one stray cell far away makes a sheet huge.
    """
    rows: list[list[Any]] = []
    width = filled = 0
    for cells in sheet():
        row = list(cells)
        while row and row[-1] in (None, ""):
            row.pop()
        rows.append(row)
        if row:
            width = max(width, len(row))
            filled += 1
        if width * filled > _MOST_CELLS or len(rows) > _MOST_CELLS // 16:
            raise ValueError(f"A sheet of '{path.name}' spans more than {_MOST_CELLS:,} cells. Delete stray ones.")
    return rows


def _rows(cells: list[list[Any]], mark: str) -> list[Row]:
    """The rows that are not empty, as text and padded to one width."""
    width = max(map(len, cells), default=0)
    rows = []
    for line, row in enumerate(cells, 1):
        texts = [_text(cell, mark) for cell in row]
        if any(texts):
            rows.append(Row(line, texts + [""] * (width - len(texts))))
    return rows


def _text(cell: Any, mark: str) -> str:
    """A cell as a text file would spell it, with `mark` as the decimal mark."""
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, date | time):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", mark)
    return "" if cell is None else cleaned(str(cell))
