"""Dates and clock times as people write them. pandas parses them; this decides whether they have one reading."""

import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..data.errors import option

if TYPE_CHECKING:
    import pandas as pd

_DAYS = re.compile(r"(\d{1,6}) days?,? ")
CLOCK = re.compile(r"(?:\d{1,6} days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([AaPp])\.?[Mm]\.?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:(?:,? +|T|_)(.+))?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_SPELT_DATE = re.compile(
    rf"(?:[A-Za-z]{{3,9}},? )?(?:\d\d?\.?[ -]{_MONTH}[ -]|{_MONTH} \d\d?,? )(?:\d{{4}}|\d\d)(?:,? +\d.*)?"
    rf"|{_MONTH}[ -]\d{{4}}|\d{{4}}-{_MONTH}-\d\d?(?: +\d.*)?|(?:19|20)\d\d-\d\d|\d{{8}}[T ]\d\d.*"
)
DATE = re.compile(f"{_NUMERIC_DATE.pattern}|{_SPELT_DATE.pattern}")
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
_DAY = np.timedelta64(24, "h")

Place = Callable[[str], str]  # from a cell to where it first stands, for messages


def read_dates(cells: "pd.Series", how: str | None, place: Place, notes: list[str]) -> np.ndarray:
    """Distinct cells as datetime64, in UTC if they name a zone. `how` is the user's order or format."""
    import pandas as pd

    if how and "%" in how:
        dates = pd.to_datetime(cells, format=how, utc=True, errors="coerce")
        return _checked(dates, cells, place, f"is not in the format {how}")
    zoned = cells.str.contains(_ZONE)
    if zoned.nunique() > 1:
        odd = cells[zoned != zoned.iloc[0]].iloc[0]
        raise ValueError(f"{place(odd)}, but only some of the times name their zone. Write all in the same way.")
    readings = {order: _reading(cells, order) for order in _orders(cells, how)}
    complete = {order: dates for order, dates in readings.items() if dates.notna().all()}
    if not complete:
        fullest = min(readings.values(), key=lambda dates: dates.isna().sum())
        return _checked(fullest, cells, place, "is not a date like the others")
    # 13/03/24, 14/03/24 are two days in March, and not the same day of two years.
    complete = {order: dates for order, dates in complete.items() if not _is_yearly(dates)} or complete
    (order, dates), *others = complete.items()
    if any(not (other - other.iloc[0]).equals(dates - dates.iloc[0]) for _, other in others):
        spelt = " or ".join(option("dates", order) for order in complete)
        raise ValueError(
            f"{place(cells.iloc[-1])}, and these dates cannot be read in only one way. "
            f"Give the order of day, month and year: {spelt}."
        )
    if any(not other.equals(dates) for _, other in others):
        notes.append(f"Whether {cells.iloc[0]} starts with the day is open, so times are counted from the first frame.")
        return (dates - dates.min()).to_numpy()
    if order != "ymd" and not how:
        notes.append(f"Dates such as {cells.iloc[0]} were read with the {'day' if order == 'dmy' else 'month'} first.")
    return dates.dt.tz_convert(None).to_numpy()


def _orders(cells: "pd.Series", how: str | None) -> list[str]:
    """The orders of day, month and year in which the cells might be written. The user's `how` settles it."""
    if how:
        return [how]
    # A date that begins with a year in full has only one reading.
    doubtful = [match for match in map(_NUMERIC_DATE.fullmatch, cells) if match and len(match[1]) <= 2]
    if not doubtful:
        return ["ymd"]
    separator, last_number = doubtful[0].group(2, 4)
    if separator == ".":  # nobody puts the month first between points
        return ["dmy"]
    if len(last_number) > 2:
        return ["dmy", "mdy"]
    return ["dmy", "mdy", "ymd"]


def _reading(cells: "pd.Series", order: str) -> "pd.Series":
    """The cells as dates in UTC if they are read in this `order`, with NaT for those that cannot be."""
    import pandas as pd

    def year_first(cell: str) -> str | None:
        """The cell spelt so that pandas has only one reading of it, or None if it is no date in this order."""
        match = _NUMERIC_DATE.fullmatch(cell)
        if not match:
            return cell if _SPELT_DATE.fullmatch(cell) else None
        letters = "ymd" if len(match[1]) > 2 else order
        parts = dict(zip(letters, map(int, match.group(1, 3, 4)), strict=True))
        if parts["m"] > 12:  # pandas would swap it with the day
            return None
        year = parts["y"]
        if year < 69:
            year += 2000
        elif year < 100:
            year += 1900
        return f"{year:04}-{parts['m']:02}-{parts['d']:02} {match[5] or ''}".strip()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(cells.map(year_first), format="mixed", utc=True, errors="coerce")


def _is_yearly(dates: "pd.Series") -> bool:
    """Whether the dates span several years, and all fall on the same day of the year, give or take one."""
    return dates.dt.year.nunique() > 1 and np.ptp(dates.dt.day_of_year.to_numpy()) <= 1


def _checked(dates: "pd.Series", cells: "pd.Series", place: Place, problem: str) -> np.ndarray:
    """The dates as datetime64 with no zone. If one failed to parse, the error names its cell and the `problem`."""
    if dates.isna().any():
        raise ValueError(
            f"{place(cells[dates.isna()].iloc[0])}, which {problem}. Correct it, or give the format of all, as in "
            f"{option('dates', '%Y-%m-%d')}."
        )
    return dates.dt.tz_convert(None).to_numpy()


def read_clocks(cells: "pd.Series", how: str | None, place: Place) -> np.ndarray:
    """Distinct cells such as 13:45:00, 1:45 PM or 2 days 13:45:00 as timedelta64. `how` tells %H:%M from %M:%S."""
    matches = []
    for cell in cells:
        match = CLOCK.fullmatch(cell)
        if match is None:
            raise ValueError(f"{place(cell)}, which is not a time like the others. Correct it.")
        matches.append(match)
    parts = np.array([[float((text or "0").replace(",", ".")) for text in m.group(1, 2, 3, 4)] for m in matches])
    hours, minutes, seconds, fraction = parts.T
    has_seconds = np.array([bool(match[3]) for match in matches])
    half_of_day = np.array([(match[5] or "").lower() for match in matches])  # "a", "p" or ""

    hours_of_24 = np.where(half_of_day == "", hours, hours % 12 + 12 * (half_of_day == "p"))
    total = 3600 * hours_of_24 + 60 * minutes + seconds
    is_short = ~has_seconds & (half_of_day == "")
    if is_short.any() and _starts_with_minutes(hours, fraction, how, place(cells[is_short].iloc[0])):
        total = np.where(is_short, total / 60, total)
    total += fraction
    total += [86400 * int(days[1]) if days else 0 for days in map(_DAYS.match, cells)]
    return np.rint(total * 1e6).astype("timedelta64[us]")


def _starts_with_minutes(leading: np.ndarray, fraction: np.ndarray, how: str | None, place: str) -> bool:
    """Whether times such as 09:30 are minutes and seconds, and not hours and minutes. Doubt is an error.

    `leading` is the first number of each time, and `fraction` is what follows its decimal mark.
    """
    if how and "%" in how:
        return "%H" not in how and "%I" not in how
    if fraction.any():  # only seconds have one
        return True
    if leading.max() < 24 and np.any(np.diff(leading) < -12):  # the clock passes midnight
        return False
    raise ValueError(
        f"{place}, which cannot be read in only one way. Pass {option('dates', '%H:%M')} for hours and minutes, or "
        f"{option('dates', '%M:%S')} for minutes and seconds."
    )


def past_midnight(clocks: np.ndarray, sensors: np.ndarray, notes: list[str]) -> np.ndarray:
    """Times of day, with a day added wherever a sensor's clock turns over. Rows may be reversed or shuffled."""
    if clocks.max() >= _DAY:
        return clocks
    days = _day_of_each_row(clocks, sensors)
    if days.any():
        notes.append(f"The clock passes midnight, so {np.count_nonzero(days):,} rows were put on a later day.")
    return clocks + days * _DAY


def _day_of_each_row(clocks: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """How many times its sensor's clock has passed midnight before each row."""
    import pandas as pd

    for direction in (1, -1):
        times = pd.Series(clocks[::direction])
        owners = sensors[::direction]
        steps = times.groupby(owners).diff()
        falls = steps < np.timedelta64(0)
        if (steps[falls] <= -_DAY / 2).all():
            # A sensor whose first row comes long before the fullest one's was switched on after midnight.
            fullest = np.bincount(owners).argmax()
            start = times[owners == fullest].iloc[0]
            is_late = times.groupby(owners).transform("first") < start - _DAY / 2
            days = falls.groupby(owners).cumsum() + is_late
            return days.to_numpy()[::direction]
    # The rows are in no order, so the record begins after its widest gap, if that is over half a day.
    distinct = np.unique(clocks)
    gaps = np.diff(distinct)
    if gaps.max() > _DAY / 2:
        return (clocks <= distinct[gaps.argmax()]).astype(int)
    return np.zeros(len(clocks), int)
