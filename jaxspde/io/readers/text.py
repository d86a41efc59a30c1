"""CSV, TSV and their kin: the encoding, the delimiter, and where the header and the rows are."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import NamedTuple

from ...data.limits import MAX_TEXT_BYTES, check_memory, format_bytes
from ..catalog import Catalog
from ..names import role_of
from .cells import MISSING, decimal_mark, is_datum
from .matrix import is_wide, read_matrix
from .table import Table

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = ("#", "%", "//")
_SAMPLE_ROWS = 50
_BYTES_PER_CHARACTER = 30  # while every cell is a Python string
_INVISIBLE = " \t\u00a0\u200b\ufeff\x1a"


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def labels(self) -> set[int]:
        return {at for at, cell in enumerate(self.cells) if not is_datum(cell)}

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_numbers(self) -> bool:
        return any(is_datum(cell) and cell.lower() not in MISSING for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(_COMMENT) and not is_datum(self.cells[0])


def read_text(path: Path) -> Catalog | Table:
    """A matrix as a catalog, or a long table."""
    source = f"'{path.name}'"
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{source} is in no binary format that jaxspde reads, and at {format_bytes(size)} is past the limit of "
            f"{format_bytes(MAX_TEXT_BYTES)} for text. Convert it to .npy, HDF5 or NetCDF."
        )
    check_memory(_BYTES_PER_CHARACTER * size, f"Reading {source}", "Convert it to .npy, HDF5 or NetCDF.")
    notes: list[str] = []
    text = _decode(path.read_bytes(), source, notes)
    delimiter = _delimiter(text, source)
    header, body = _layout(list(_rows(text, delimiter)), source, notes)
    mark = decimal_mark(cell for row in body for cell in row.cells) or ("," if delimiter == ";" else None)
    if mark is None:
        raise ValueError(
            f"In {source}, numbers such as 1,234 could have a decimal comma or a thousands separator. "
            "Save it with a decimal point and no separators."
        )
    columns = list(zip(*(row.cells for row in body), strict=True))
    kept = [at for at, column in enumerate(columns) if any(column) or (header and header[at])]
    kept = list(range(kept[0], kept[-1] + 1))
    if not header and len(kept) < len(columns):
        notes.append(f"Empty columns at the edge of {source} were skipped. Write missing values there as NaN.")
    labels = ["".join(c if c.isprintable() else " " for c in header[at]) for at in kept] if header else None
    names = [label or f"(column {number})" for number, label in enumerate(labels or [""] * len(kept), 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{source} has several columns called '{repeated[0]}'. Give each its own name.")
    table = Table(
        source, {n: columns[at] for n, at in zip(names, kept, strict=True)}, [r.line for r in body], mark, notes
    )
    return table if labels and not is_wide(labels) else read_matrix(table, labels)


def _decode(raw: bytes, source: str, notes: list[str]) -> str:
    start = raw[:400]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits and signs are the same in all legacy code pages, so a wrong one can garble names but no number.
        text = raw.decode("cp1252", errors="replace")
        notes.append(f"{source} is not Unicode, so its names were read as Windows-1252.")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(
            f"{source} is corrupt, or in a format that jaxspde does not read. "
            "The formats are MATLAB, NumPy, HDF5, NetCDF, Zarr, TIFF, CSV and TSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    # The mark is set against its line's first word, so that "# t x u" has as many cells as the rows below it.
    reader = csv.reader(io.StringIO(re.sub(r"(?m)^([#%]) +", r"\1", text)), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip(_INVISIBLE) for cell in cells]
        if any(cells):
            yield _Row(reader.line_num, cells)


def _delimiter(text: str, source: str) -> str:
    """The one that cuts the last lines into the most numbers and the fewest scraps."""
    tail = "\n".join(text.rstrip().rsplit("\n", _SAMPLE_ROWS)[-_SAMPLE_ROWS:])

    def score(delimiter: str) -> float:
        try:
            rows = [row for row in _rows(tail, delimiter) if not row.is_comment]
        except csv.Error:
            return 0
        return sum(1 - len(row.labels) / row.filled for row in rows if row.filled - len(row.labels) > 1)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    scores[" "] *= 0.7  # spaces also part the words and dates within a cell
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        raise ValueError(
            f"{source} holds no table of numbers with two or more columns. Give a matrix of times by positions, "
            "or a table with columns for the time, the position and the value."
        )
    return best


def _layout(rows: list[_Row], source: str, notes: list[str]) -> tuple[list[str] | None, list[_Row]]:
    """The header, if there is one, and the rows of data. Titles, comments and footnotes are left out."""
    tail = [row for row in rows[-2 * _SAMPLE_ROWS :] if row.filled - len(row.labels) > 1 and not row.is_comment]
    tail = tail[len(tail) // 2 :]
    width = Counter(len(row.cells) for row in tail).most_common(1)[0][0]
    labelled = Counter(at for row in tail for at in row.labels)
    text_columns = {at for at, count in labelled.items() if 2 * count > len(tail)}
    needed = min(width, max(row.filled for row in tail))

    def is_names(row: _Row) -> bool:
        return len(row.labels) == row.filled >= max(2, needed - 1)

    def starts_data(at: int) -> bool:
        row = rows[at]
        if row.is_comment or row.filled - len(row.labels) < 2:
            return False
        return row.labels <= text_columns or (at > 0 and is_names(rows[at - 1]) and row.has_numbers)

    start = next(filter(starts_data, range(len(rows))), rows.index(tail[0]))
    while start and not rows[start - 1].labels:  # rows of data that are mostly blank
        start -= 1
    if start and is_names(rows[start - 1]) and "-" in rows[start].cells and not rows[start].has_numbers:
        start += 1  # a row of units, with a dash for each column that has none
    header = _header(rows[:start], width, needed, source)
    end = rows.index(tail[-1], max(start, len(rows) - 2 * _SAMPLE_ROWS)) + 1
    end += sum(len(row.labels) < row.filled and not row.is_comment for row in rows[end : end + 1])
    body = [row for row in rows[start:end] if not row.is_comment and row.cells != header]
    used = max(len(_trimmed(cells)) for cells in [*(row.cells[:width] for row in tail), *filter(None, [header])])
    for row in body:
        if len(row.cells) < used or any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} of {source} has {len(row.cells)} cells where the other rows have {width}. "
                "The file is truncated or the line is damaged; complete or remove it."
            )
        row.cells[:] = (row.cells + [""] * width)[:width]
    if not header and any(b.line - a.line > 1 for a, b in pairwise(body)):
        notes.append(f"Empty rows in {source} were skipped. A row of missing values must be written as NaN.")
    return header, body


def _header(above: list[_Row], width: int, filled: int, source: str) -> list[str] | None:
    """The last full row above the data, or the last two if they are names and then units."""
    full = [row for row in above if row.filled >= max(2, filled - 1)]
    full = [row for row in full if not row.is_comment] or [row for row in full if row.filled == filled][-1:]
    if not full:
        return None
    names = full[-1].cells
    if len(full) > 1 and len(full[-2].labels) == filled and _are_units(full[-2].cells, names):
        units = [unit.strip("()[]-") for unit in names]
        names = [f"{n} ({u})" if u else n for n, u in zip_longest(full[-2].cells, units, fillvalue="")]
    if len(_trimmed(names)) > width or len(names) < filled:
        if len(names) < filled and not any(map(role_of, names)) and len(full[-1].labels) == full[-1].filled:
            return None  # a title that happens to hold the delimiter
        raise ValueError(
            f"The header on line {full[-1].line} of {source} has {len(names)} names, but the rows have {width} cells. "
            "Give each column one name; if decimals are commas, separate cells with semicolons."
        )
    return ([names[0].lstrip("#%/ "), *names[1:]] + [""] * width)[:width]


def _are_units(upper: list[str], lower: list[str]) -> bool:
    return "-" in lower or sum(map(bool, map(role_of, upper))) > sum(map(bool, map(role_of, lower)))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(at for at, cell in enumerate(cells) if cell) + 1]
