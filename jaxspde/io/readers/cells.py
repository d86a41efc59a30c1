"""The cells of a table as numbers, however a spreadsheet spelled them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from ...data.errors import option
from ..timestamps import CLOCK, DATE

MISSING = frozenset(
    ["", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "nd", "null", "none", "missing", "<na>"]
) | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "\\n"}
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {mark: re.compile(rf"[+-]?(?:\d+\{mark}?\d*|\{mark}\d+){_EXPONENT}|[+-]?(?i:inf|infinity)") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’\u00a0\u202f]\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_VOTES = 1000
_INVISIBLE = " \t\r\n\u00a0\u200b\ufeff\x1a"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}


def cleaned(cell: str) -> str:
    """The cell without padding, and with the full-width signs of East Asian keyboards made plain."""
    if not cell.isascii():
        cell = cell.translate(_FULL_WIDTH)
    return cell.strip(_INVISIBLE)


def number(cell: str, mark: str) -> float | None:
    """The value of `cell` under the decimal mark `mark`: NaN if it is marked as missing, None if it is no number.

    >>> number("1.234,5", ","), number("−1.5D-2", "."), number("n/a", "."), number("1,5", ".")
    (1234.5, -0.015, nan, None)
    """
    if cell.lower() in MISSING:
        return float("nan")
    cell = cell.replace("−", "-")
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub("[dD]", "e", cell.replace(",", ".")))  # Fortran writes its exponents with D


def is_time(cell: str) -> bool:
    """Whether `cell` is a single date or clock time."""
    is_several = ";" in cell or cell.count(",") > 2  # a line that was cut at the space within its date
    return bool(DATE.fullmatch(cell) or CLOCK.match(cell)) and not is_several


def is_datum(cell: str) -> bool:
    """Whether `cell` is a number, a date or a mark for a missing value, and so no label."""
    if _NUMBER["."].fullmatch(cell):  # nearly every cell, and far quicker to tell
        return True
    return number(cell, ".") is not None or number(cell, ",") is not None or is_time(cell)


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the cells show, or None if none of them settles it.

    Each cell that is a number under only one mark has a vote, and the first `_VOTES` of those decide.
    """
    marked = (cell for cell in cells if "," in cell or "." in cell)
    fitting = ([mark for mark in ".," if number(cell, mark) is not None] for cell in marked)
    votes = Counter(islice((marks[0] for marks in fitting if len(marks) == 1), _VOTES))
    return votes.most_common(1)[0][0] if votes else None


def usual_mark(columns: Iterable[Sequence[str]], delimiter: str, source: str) -> str:
    """The decimal mark to assume where no cell settles it, as when all marks stand before three digits (1.250).

    Semicolons go with a decimal comma, and commas with a point. Otherwise a column such as 950, 1.050 leaves doubt.
    """
    usual = "," if delimiter == ";" else "."
    for column in columns:
        marked = [cell for cell in column if ("." in cell or "," in cell) and number(cell, usual) is not None]
        marked = [cell for cell in marked if cell.lower() not in MISSING]
        unusual = [cell for cell in marked if usual not in cell]
        is_mixed = delimiter != "," and any(cell.lstrip("+-0").isdecimal() for cell in column)
        if unusual:
            raise ValueError(_doubt(unusual[0], source))
        if marked and is_mixed:
            raise ValueError(_doubt(marked[0], source))
    return usual


def check_thousands(cells: np.ndarray, values: np.ndarray, mark: str, source: str) -> None:
    """Refuse a column such as 900, 950, 1.050, in which the decimal mark seems to separate thousands.

    Its fractions are far too small beside its whole numbers. This holds whatever the mark of the other columns.
    """
    known = np.isfinite(values)
    sizes = np.abs(values[known])
    is_whole = sizes % 1 == 0
    if is_whole.all() or not is_whole.any() or not 100 <= sizes[is_whole].max() < 1000:
        return
    fractions = cells[known][~is_whole]
    is_apart = np.median(sizes[is_whole]) > 10 * np.median(sizes[~is_whole])
    if is_apart and all(re.fullmatch(rf"[+-]?[1-9]\d?\{mark}\d{{3}}", cell) for cell in fractions):
        raise ValueError(_doubt(fractions[0], source))


def _doubt(cell: str, source: str) -> str:
    """The error message for a cell whose mark may be a decimal mark or a thousands separator."""
    return (
        f"In {source}, numbers such as {cell} could have a decimal {'point' if '.' in cell else 'comma'} or a "
        f"thousands separator. Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    )
