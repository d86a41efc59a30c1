"""CSV, TSV and their kin, COMSOL's exports among them: the encoding, the delimiter, and the cells of each line."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...data.limits import MAX_TEXT_BYTES, check_memory, format_bytes
from ..catalog import Catalog, Variable, sliceable
from ..request import Request
from .cells import cleaned, evident_mark, number, usual_mark
from .layout import SAMPLE_ROWS, Row, read_rows, usual_rows, usual_width
from .table import Table
from .velocimetry import stated_columns, without_zero_vectors

_DELIMITERS = ("\t", ";", ",", "|", " ")
BYTES_PER_CHARACTER = 30  # while every cell is a Python string
_CONTROL = re.compile(r"[\x00-\x08]")
# Between spaces, a name keeps its unit and its time: T (K) @ t=0.5, D=1.
_NAME = re.compile(r"\S+(?: [(\[]\S*)*(?: @ (?:\d+: )?\S+(?:(?<=[,;]) \S+)*)?")
_SECTIONS = re.compile(r"(?s)^% ?Model.*\n% ?(Grid|Coordinates)\s*\n")
_LENGTH_UNIT = re.compile(r"(?m)^% ?Length unit\W+(\w+)")


def is_text(start: bytes) -> bool:
    """Whether the first bytes of a file are text, in any encoding.

    Up to one control code in a hundred is allowed, since that is damaged text and no binary format.
    """
    text = start.decode(_encoding(start), errors="ignore")
    return 100 * len(_CONTROL.findall(text)) <= len(text)


def read_text(path: Path, request: Request) -> Catalog | Table:
    """The contents of a text file: a catalog for a matrix or a single column, and otherwise a `Table`."""
    source = f"'{path.name}'"
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise ValueError(
            f"{source} is in no binary format that jaxspde reads, and at {format_bytes(size)} is past the limit of "
            f"{format_bytes(MAX_TEXT_BYTES)} for text. Convert it to .npy, HDF5 or NetCDF."
        )
    check_memory(BYTES_PER_CHARACTER * size, f"Reading {source}", "Convert it to .npy, HDF5 or NetCDF.")
    notes: list[str] = []
    text = _decode(path.read_bytes(), source, notes)
    if _SECTIONS.search(text[:4096]):
        raise ValueError(f"{source} is in COMSOL's Grid or Sectionwise format. Export it in the Spreadsheet format.")
    if stated := stated_columns(text, source):
        names, header_lines = stated
        return _with_stated_columns(text, names, header_lines, source, request, notes)
    column = _single_column(text, source, request.decimal)
    if column is not None:
        return Catalog(source, "text column", {"column": Variable(sliceable(column))}, notes=notes)
    delimiter = _delimiter(text, source)
    rows = _all_rows(text, delimiter, source)
    if delimiter == " ":
        rows = _with_whole_names(rows, text)
    unit = _LENGTH_UNIT.search(text[:4096])
    return read_rows(rows, source, request, notes, delimiter, unit[1] if unit else None)


def _with_stated_columns(
    text: str, names: list[str], header_lines: int, source: str, request: Request, notes: list[str]
) -> Catalog | Table:
    """The table of a text whose first lines are a header in a form of its own, which gave these `names`."""
    body = "\n" * header_lines + text.split("\n", header_lines)[-1]  # blank lines keep the rows' numbers right
    delimiter = _delimiter(body, source)
    rows = [Row(header_lines, names), *_all_rows(body, delimiter, source)]
    table = read_rows(rows, source, request, notes, delimiter)
    return without_zero_vectors(table) if isinstance(table, Table) and text.startswith("#DaVis") else table


def _all_rows(text: str, delimiter: str, source: str) -> list[Row]:
    """The rows of `text` as a list. A quotation mark that is never closed is an error."""
    try:
        return list(_rows(text, delimiter))
    except csv.Error:
        raise ValueError(f"{source} has a quotation mark that is never closed. Remove or close it.") from None


def _encoding(start: bytes) -> str:
    """The Unicode encoding that the first bytes suggest, by their byte order mark or their zeros; else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _decode(raw: bytes, source: str, notes: list[str]) -> str:
    """The file's text, with its line ends made uniform. What is not Unicode is read as Windows-1252."""
    try:
        text = raw.decode(_encoding(raw[:400]))
    except UnicodeDecodeError:
        # Digits and signs are the same in all legacy code pages, so a wrong one can garble names but no number.
        text = raw.decode("cp1252", errors="replace")
        notes.append(f"{source} is not Unicode, so its names were read as Windows-1252.")
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(f"{source} begins as text, but has binary data on line {line}. Save it again as plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _single_column(text: str, source: str, decimal: str | None) -> np.ndarray | None:
    """The values of a text with one number a line, under at most one name; or None for any other text.

    A frame of a field along a line is saved so.
    """
    last_line = text.rstrip()[-200:].rpartition("\n")[2]
    delimiters = " \t;|" if decimal == "," else " \t;|,"
    if re.search(rf"[\d.][{delimiters}]+\S", last_line):
        return None
    cells = [cell for cell in map(cleaned, text.split("\n")) if cell and not cell.startswith(("#", "%"))]
    mark = decimal or evident_mark(cells) or usual_mark([cells], " ", source)
    values = [number(cell, mark) for cell in cells]
    if values and values[0] is None:  # the column's name
        values = values[1:]
    return np.array(values) if len(values) > 1 and None not in values else None


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows of `text` that are not empty, cut at `delimiter`. A space stands for any run of spaces and tabs."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    # The mark is set against its line's first word, so that "# t x u" has as many cells as the rows below it.
    text = re.sub(r"(?m)^([#%]) +", r"\1", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = list(map(cleaned, cells))
        if any(cells):
            yield Row(reader.line_num, cells)


def _delimiter(text: str, source: str) -> str:
    """The delimiter that cuts the last lines into the most numbers and the fewest scraps."""
    tail = "\n".join(text.rstrip().rsplit("\n", SAMPLE_ROWS)[-SAMPLE_ROWS:])

    def score(delimiter: str) -> float:
        """The sum, over the last rows with two or more numbers, of the share of their cells that are numbers."""
        if delimiter != " " and delimiter not in tail:
            return 0
        try:
            rows = [row for row in _rows(tail, delimiter) if not row.is_comment]
        except csv.Error:
            return 0
        counts = ((row.filled, len(row.labels)) for row in rows if row.filled > 1)
        return sum(1 - labels / filled for filled, labels in counts if filled - labels > 1)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    scores[" "] *= 0.7  # spaces also part the words and dates within a cell
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        raise ValueError(
            f"{source} holds no table of numbers with two or more columns. Give a matrix of times by positions, "
            "or a table with columns for the time, the position and the value."
        )
    return best


def _with_whole_names(rows: list[Row], text: str) -> list[Row]:
    """The rows of a table parted by spaces, with its header cut anew so that a name of several words is one cell."""
    tail = usual_rows(rows)
    if not tail:
        return rows
    width = usual_width(tail)
    top = rows[: 2 * SAMPLE_ROWS]
    lines = text.split("\n", top[-1].line)
    for row in top:
        if len(row.cells) > width and row.labels:
            line = re.sub(r"^([#%]) +", r"\1", cleaned(lines[row.line - 1]))
            # Long names fill their columns, and are told apart by the word that each begins with.
            openers = [re.escape(word) for word, count in Counter(line.split()).items() if count == width - 1]
            ways = [re.split(r"\s*\t\s*|\s{2,}", line), _NAME.findall(line)]
            if openers:
                ways.append(re.split(rf"\s+(?={openers[0]}\s)", line))
            row.cells[:] = next((names for names in ways if len(names) == width), row.cells)
    return rows
