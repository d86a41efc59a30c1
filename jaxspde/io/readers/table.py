"""Named columns of text, converted only when they are used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.errors import listing
from .cells import is_datum, moment, number


@dataclass(frozen=True)
class Table:
    """`lines` holds each row's line in the file, and `mark` is the decimal mark."""

    source: str
    columns: dict[str, Sequence[str]]
    lines: list[int]
    mark: str
    notes: list[str]

    def contents(self) -> str:
        return f"the columns {listing(self.columns)}"

    def holds_values(self, name: str) -> bool:
        """Whether a column is mostly numbers, and is not the row index that pandas and R write."""
        cells = [cell for cell in self.columns[name][:1000] if cell]
        numeric = sum(number(cell, self.mark) is not None for cell in cells)
        return 2 * numeric > len(cells) and not name.startswith(("Unnamed: ", "(column 1)"))

    def numbers(self, name: str) -> np.ndarray:
        """The column as float64, with NaN where it is missing."""
        cells = self.columns[name]
        if self.mark == "." and "_" not in "".join(cells):
            try:
                return np.array(cells, np.float64)
            except ValueError:
                pass
        values = [number(cell, self.mark) for cell in cells]
        if None in values:
            row = values.index(None)
            other = number(cells[row], "," if self.mark == "." else ".") is not None
            hint = f"Other cells have '{self.mark}' as the decimal mark" if other else "Leave missing values empty"
            raise ValueError(f"{self._place(name, row)}, which is not a number. {hint}; correct or remove it.")
        return np.array(values, np.float64)

    def coordinate(self, name: str) -> np.ndarray:
        """The column as numbers, dates or durations, none of them missing."""
        cells = self.columns[name]
        if number(cells[0], self.mark) is None and is_datum(cells[0]) and number(cells[0], ",") is None:
            moments = [moment(cell) for cell in cells]
            kinds = [m is not None and (type(m), getattr(m, "tzinfo", None) is None) for m in moments]
            if odd := [row for row, kind in enumerate(kinds) if not kind or kind != kinds[0]]:
                raise ValueError(
                    f"{self._place(name, odd[0])}, which is not a time that can be read in only one way. "
                    "Write all of them as numbers, as 2024-01-31 13:45:00, or as 13:45:00."
                )
            return np.array(moments, object)
        values = self.numbers(name)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise ValueError(f"{self._place(name, row)}, but every row needs its coordinates. Fill it in or remove it.")
        return values

    def _place(self, name: str, row: int) -> str:
        return f"Line {self.lines[row]} of {self.source} has {self.columns[name][row][:40]!r} under '{name}'"
