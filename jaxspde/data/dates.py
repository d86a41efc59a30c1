"""Dates and durations as plain numbers, with what is needed to turn them back."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

SECONDS_IN = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}


@dataclass(frozen=True)
class Clock:
    """Times are counted in `unit` from the date `epoch`; without an epoch they are durations."""

    unit: str
    epoch: str | None = None
    calendar: str = "proleptic_gregorian"


def is_temporal(values: np.ndarray) -> bool:
    """Whether `values` are dates or durations of NumPy, Python, pandas or cftime."""
    if values.dtype.kind == "O" and values.size:
        return isinstance(values.flat[0], datetime | timedelta) or hasattr(values.flat[0], "calendar")
    return values.dtype.kind in "Mm"


def elapsed(values: np.ndarray, unit: str = "seconds") -> tuple[np.ndarray, Clock]:
    """Dates or durations as numbers of `unit`, and the `Clock` that turns them back.

    Dates count from the earliest. A unit that is not in `SECONDS_IN` is replaced by seconds.
    """
    unit = unit if unit in SECONDS_IN else "seconds"
    if hasattr(values.flat[0], "calendar"):  # cftime
        start = values.min()
        seconds = np.array([(value - start).total_seconds() for value in values])
        return seconds / SECONDS_IN[unit], Clock(unit, start.isoformat(), start.calendar)
    if values.dtype.kind == "O":
        import pandas as pd

        if isinstance(values.flat[0], timedelta):
            values = pd.to_timedelta(values).to_numpy()
        else:
            values = pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s") / SECONDS_IN[unit], Clock(unit)
    # Months and years have no fixed length in seconds until they are dates.
    values = values.astype(np.promote_types(values.dtype, "datetime64[s]"))
    seconds = (values - values.min()) / np.timedelta64(1, "s")
    epoch = str(np.datetime_as_string(values.min()))
    if "." in epoch:
        epoch = epoch.rstrip("0").rstrip(".")
    return seconds / SECONDS_IN[unit], Clock(unit, epoch)
