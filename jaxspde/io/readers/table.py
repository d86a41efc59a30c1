"""Named columns of text, converted only when they are used."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...data.errors import listing
from ..calendar_numbers import integer_dates
from ..names import role_of, split_unit
from ..request import Entry
from ..timestamps import CLOCK, DATE, past_midnight, read_clocks, read_dates
from .cells import check_thousands, is_datum, is_time, number

if TYPE_CHECKING:
    import pandas as pd

_DAY_ZERO = np.datetime64("1899-12-30")
_CLOCK_UNITS = {
    "hh:mm": "%H:%M",
    "h:mm": "%H:%M",
    "h:min": "%H:%M",
    "mm:ss": "%M:%S",
    "m:ss": "%M:%S",
    "min:s": "%M:%S",
}


@dataclass(frozen=True)
class Table:
    """A table whose cells are still text. The index of `cells` is each row's line in the file."""

    source: str
    cells: "pd.DataFrame"
    mark: str  # the decimal mark
    notes: list[str]
    dates: str | None = None  # how the user says that times are written
    positions: tuple[str, ...] = ()  # the columns of x, y and z, where the format fixes them
    is_mark_stated: bool = False
    fields: tuple[Entry, ...] = ()  # the columns to read if the user names none, where the format fixes them
    is_logger: bool = False  # whether it has a row for each time and a column for each sensor

    @property
    def names(self) -> list[str]:
        """The names of the columns, in order."""
        return list(self.cells.columns)

    def contents(self) -> str:
        """A list of the columns, for error messages."""
        return f"the columns {listing(self.names)}"

    def holds_values(self, name: str) -> bool:
        """Whether a column is mostly numbers, and is not the row index that pandas and R write."""
        cells = [cell for cell in self.cells[name].iloc[:1000] if cell]
        numeric = sum(number(cell, ".") is not None or number(cell, ",") is not None for cell in cells)
        return 2 * numeric > len(cells) and not name.startswith(("Unnamed: ", "(column 1)"))

    def check_is_long(self) -> None:
        """Refuse a header that is a row of numbers with some that cannot be read."""
        odd = [name for name in self.names if not is_datum(name) and not role_of(name)]
        if odd and sum(map(is_datum, self.names)) >= max(2, len(self.names) / 4):
            label = "an empty cell" if odd[0].startswith("(column ") else repr(odd[0])
            raise ValueError(
                f"The first row of the table in {self.source} holds numbers, but also {label}, which is not one. "
                "Correct that cell, or remove its column if it is no position or time."
            )

    def holds_times(self, name: str) -> bool:
        """Whether a column holds dates or clock times, judged by its first cell."""
        first = self.cells[name].iloc[0]
        return is_time(first) and number(first, self.mark) is None

    def numbers(self, name: str) -> np.ndarray:
        """The column as float64, with NaN where it is missing."""
        values = self._numbers(name)
        if not self.is_mark_stated:
            check_thousands(self.cells[name].to_numpy(), values, self.mark, self.source)
        return values

    def _numbers(self, name: str) -> np.ndarray:
        """The column as float64, under the table's decimal mark or else its own. A cell of text is an error."""
        cells = self.cells[name]
        if self.mark == "." and "_" not in "".join(cells.to_numpy()):  # Python would read 1_000 as a number
            with suppress(ValueError):
                return cells.to_numpy().astype(np.float64)
        values = {cell: number(cell, self.mark) for cell in cells.unique()}
        odd = next((cell for cell, value in values.items() if value is None), None)
        if odd is None:
            return cells.map(values).to_numpy(np.float64)

        # A column that was typed by hand may have a mark of its own, which holds if no cell has two readings.
        other_mark = "," if self.mark == "." else "."
        own = {cell: number(cell, other_mark) for cell in values}
        has_two_readings = any(abs(value - (own[cell] or 0)) > 0 for cell, value in values.items() if value)
        if None not in own.values() and not has_two_readings:
            return cells.map(own).to_numpy(np.float64)
        is_mixed = own[odd] is not None
        hint = f"Other cells have '{self.mark}' as the decimal mark" if is_mixed else "Leave missing values empty"
        raise ValueError(f"{self._place(name, odd)}, which is not a number. {hint}; correct or remove it.")

    def positions_in(self, name: str) -> np.ndarray:
        """The column as numbers, none of them missing."""
        values = self.numbers(name)
        if not np.isfinite(values).all():
            cell = self.cells[name].iloc[np.argmin(np.isfinite(values))]
            raise ValueError(
                f"{self._place(name, cell)}, but every row needs its coordinates. Fill it in or remove it."
            )
        return values

    def times_in(self, name: str, sensors: np.ndarray | None = None, runs: np.ndarray | None = None) -> np.ndarray:
        """The column as numbers, dates or durations. A column of dates and one of clock times are read together.

        `sensors` and `runs` give the number of each row's sensor and run. A clock may pass midnight for each sensor.
        """
        one_group = np.zeros(len(self.cells), int)
        how = self.dates
        pair = self.date_and_clock()
        if pair and name in pair:
            day, name = pair
            how = "%H:%M"
            # A date that is the same throughout a run only says when that run began.
            days_by_run = self.cells[day].groupby(one_group if runs is None else runs).nunique()
            if days_by_run.max() > 1:
                return self._days(day) + self._times(name, how)
        values = self._times(name, how)
        if CLOCK.fullmatch(self.cells[name].iloc[0]):
            return past_midnight(values, one_group if sensors is None else sensors, self.notes)
        return values

    def date_and_clock(self) -> tuple[str, str] | None:
        """The names of a column of days and one of times of day, which together give the time; or None."""
        first = self.cells.iloc[0]
        clocks = [name for name, cell in first.items() if CLOCK.fullmatch(cell)]
        if len(clocks) != 1:
            return None
        days = [name for name, cell in first.items() if _is_day(cell) or _is_day_number(name, cell)]
        return (days[0], clocks[0]) if len(days) == 1 else None

    def _days(self, name: str) -> np.ndarray:
        """A column of days as datetime64. They may be dates, numbers YYYYMMDD or a spreadsheet's count of days."""
        if _is_day_number(name, self.cells[name].iloc[0]):
            return _DAY_ZERO + np.rint(86400 * self.positions_in(name)).astype("timedelta64[s]")
        if self.dates or self.holds_times(name):
            return self._times(name, self.dates)
        return self._times(name, "%Y%m%d")

    def _times(self, name: str, how: str | None) -> np.ndarray:
        """One column as numbers, durations or dates, with no regard to midnight. `how` is an order or a format."""
        import pandas as pd

        if not self.holds_times(name) and "%" not in (how or ""):
            return self.positions_in(name)
        codes, distinct = self.cells[name].factorize()
        cells = pd.Series(distinct, dtype=object)
        place = partial(self._place, name)
        if CLOCK.fullmatch(cells.iloc[0]):
            _, unit = split_unit(name)
            how = how or _CLOCK_UNITS.get(str(unit).lower())
            return read_clocks(cells, how, place)[codes]
        return read_dates(cells, how, place, self.notes)[codes]

    def _place(self, name: str, cell: str) -> str:
        """The start of an error message, which gives the line where `cell` first stands in this column."""
        line = self.cells.index[self.cells[name].to_numpy() == cell][0]
        return f"Line {line} of {self.source} has {cell[:40]!r} under '{name}'"


def _is_day_number(name: str, cell: str) -> bool:
    """Whether a cell is a date that a spreadsheet saved without its format: five digits under "date"."""
    return name.lower() == "date" and len(cell) == 5 and cell.isdecimal()


def _is_day(cell: str) -> bool:
    """Whether a cell is a date with no time of day."""
    if len(cell) == 8 and cell.isdecimal():
        return integer_dates(np.array([int(cell)])) is not None
    return bool(DATE.fullmatch(cell)) and ":" not in cell
