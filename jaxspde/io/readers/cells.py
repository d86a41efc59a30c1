"""The cells of a text table as numbers and times, however a spreadsheet spelled them."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

MISSING = frozenset(
    ["", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "nd", "null", "none", "missing", "<na>"]
) | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "\\n"}
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {mark: re.compile(rf"[+-]?(?:\d+\{mark}?\d*|\{mark}\d+){_EXPONENT}|[+-]?(?i:inf|infinity)") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’\u00a0\u202f]\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*|\d+:\d\d.*|\d{4}-\d\d-\d\dT.*|\d\d?[ -][A-Za-z]{3,9}[ -]\d{2,4}\b.*"
)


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
    return float(re.sub("[dD]", "e", cell.replace(",", "."))) if _NUMBER[mark].fullmatch(cell) else None


def is_datum(cell: str) -> bool:
    """Whether `cell` is a number, a date or a mark for a missing value, and so no label."""
    return number(cell, ".") is not None or number(cell, ",") is not None or bool(_DATE_LIKE.fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that only one mark explains. None if there are only the likes of 1,234."""
    doubtful = False
    for cell in cells:
        if "," in cell or "." in cell:
            dot, comma = (number(cell, mark) is not None for mark in ".,")
            if dot != comma:
                return "." if dot else ","
            doubtful |= dot and "," in cell
    return None if doubtful else "."


def moment(cell: str) -> datetime | timedelta | None:
    """An ISO 8601 date, or hours:minutes:seconds. Other spellings do not say which part is which."""
    if match := _CLOCK.fullmatch(cell):
        return timedelta(hours=int(match[1]), minutes=int(match[2]), seconds=float(match[3].replace(",", ".")))
    try:
        return datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell))
    except ValueError:
        return None
