"""Dates that are written as numbers, such as 20240131, which jump at the end of each month if they are subtracted."""

import re
from datetime import timedelta

import numpy as np

from ..data.errors import require

# Units that leave room for a date: none, a spelling such as YYYYMMDD or %Y%m%d, or a word for days.
_DATE_UNIT = re.compile(r"(?i)|1|date|days?|.*(?:yyyy|%Y)\W?(?:mm|%m).*")


def calendar_dates(values: np.ndarray, unit: object, calendar: object = None) -> tuple[np.ndarray, str | None] | None:
    """The times that such numbers stand for, and the unit to count them in. None if they are plain numbers.

    A fraction is a part of the day. The units "day as %Y%m%d.%f" and "month as %Y%m.%f" are those of the climate
    tool CDO, whose calendar may be a model's.

    >>> np.diff(calendar_dates(np.array([20240131.5, 20240201.0]), None)[0]) / np.timedelta64(1, "h")
    array([12.])
    """
    unit = str(unit or "")
    if values.dtype.kind not in "fiu" or not _DATE_UNIT.fullmatch(unit):
        return None
    whole, fraction = np.divmod(values.astype(np.float64), 1)
    if unit.startswith("month as"):
        year, month = np.divmod(whole, 100)
        return 12 * year + month - 1 + fraction, "months"
    seconds = np.rint(86400 * fraction)
    if unit.startswith("day as"):
        return _model_dates(whole.astype(int), seconds, str(calendar or "proleptic_gregorian")), "days"
    are_days = bool(np.all((whole >= 1e7) & (whole < 1e8)))
    needs_days = fraction.any() or unit.lower().startswith("day")
    if needs_days and not are_days:
        return None
    dates = integer_dates(whole)
    if dates is None:
        return None
    in_days = np.all(dates == dates.astype("datetime64[D]"))
    return dates + seconds.astype("timedelta64[s]"), "days" if in_days else None


def _model_dates(days: np.ndarray, seconds: np.ndarray, calendar: str) -> np.ndarray:
    """Numbers YYYYMMDD, with the seconds of each day, as dates of any calendar of the CF conventions."""
    cftime = require("cftime", "Reading a model's calendar")
    dates = []
    for day, second in zip(days.tolist(), seconds.tolist(), strict=True):
        try:
            midnight = cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=calendar)
        except ValueError:
            raise ValueError(
                f"The time {day} is no date of the {calendar} calendar. Correct it, or its unit."
            ) from None
        dates.append(midnight + timedelta(seconds=second))
    return np.array(dates)


def integer_dates(values: np.ndarray) -> np.ndarray | None:
    """Numbers such as 20240131 or 202401311345 as datetime64, if every one is such a date."""
    if values.dtype.kind not in "fiu" or not (values.min() >= 1e5 and values.max() < 1e14) or np.any(values % 1):
        return None
    import pandas as pd

    text = pd.Series(values.astype(np.int64)).astype(str)
    digits = len(text.iloc[0])
    if digits % 2 or text.str.len().nunique() > 1:
        return None
    # Years with months are easily counts, unless they jump as one year follows another.
    if digits == 6 and np.ptp(values // 100) == 0:
        return None
    form = "%Y%m%d%H%M%S"[: digits - 2]  # each directive is as long as its number, but for the year
    dates = pd.to_datetime(text, format=form, errors="coerce")
    # Seconds since 1970 have ten digits too, and begin with 18 for some years.
    first_year = 1900 if digits == 10 else 1800
    return dates.to_numpy() if dates.dt.year.between(first_year, 2100).all() else None
