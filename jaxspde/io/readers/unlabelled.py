"""Noticing coordinates among the values of a matrix that has no labels."""

import numpy as np

from ...data.errors import option
from ..spacing import is_even, unround
from .table import Table

_LEAST_TO_JUDGE = 5


def is_sorted(values: np.ndarray | None) -> bool:
    """Whether the values rise strictly or fall strictly throughout. False for None."""
    return values is not None and bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def checked_values(table: Table, values: np.ndarray, index: bool | None) -> np.ndarray:
    """The values of a bare matrix, without a first row that only numbers the columns.

    A matrix is refused if its first row or column looks like an unlabelled coordinate, or if it looks like a long table
    with no header. `index=False` skips all of this.
    """
    if min(values.shape) < 2 or index is False:
        return values
    first_number = 1 if index else 0  # a column of coordinates was number 0
    numbers_columns = np.array_equal(values[0], first_number + np.arange(values.shape[1]))
    if numbers_columns and values.shape[1] > 2 and not _is_ramp(values[1]):
        if any("." in cell or "," in cell for cell in table.cells.iloc[0]):
            raise ValueError(_unlabelled_row(table))
        table.notes.append(f"The first row of {table.source} only numbers the columns, and was skipped.")
        values = values[1:]
    if not index:
        if _looks_long(values):
            raise ValueError(
                f"{table.source} looks like a long table with no header. Add a first line such as t,x,u; or, if it is "
                f"a matrix of values, pass {option('index', 'False')}."
            )
        if _stands_apart(values.T) or (_is_exact_ramp(values[1:, 0]) and not _is_ramp(values[1:, 1])):
            raise ValueError(
                f"The first column of {table.source} runs steadily, like a coordinate, but has no label. Pass "
                f"{option('index', 'True')} if it is one, or {option('index', 'False')} if it holds values."
            )
    past_corner = values if index else values[:, 1:]
    if len(values) > 1 and _is_exact_ramp(past_corner[0]) and not _is_ramp(past_corner[1]):
        raise ValueError(_unlabelled_row(table))
    return values


def _looks_long(values: np.ndarray) -> bool:
    """Whether there are few columns, and the first two hold every pairing of their values, as in a long table."""
    first, second = (len(np.unique(column)) for column in values.T[:2])
    if values.shape[1] > 8 or min(first, second) < 2:
        return False
    return first * second == len(np.unique(values[:, :2], axis=0))


def _stands_apart(columns: np.ndarray) -> bool:
    """Whether the first column rises throughout, and is not like its neighbour in both level and course."""
    first, second, third = columns[[0, 1, min(2, len(columns) - 1)]]
    if len(first) < _LEAST_TO_JUDGE or not np.all(np.diff(first) > 0):
        return False
    known = np.isfinite(first + second + third)
    first, second, third = first[known], second[known], third[known]
    if len(first) < 2 or not np.ptp(second):
        return True
    is_near = np.linalg.norm(first - second) <= 4 * np.linalg.norm(second - third)
    return not (is_near and np.corrcoef(first, second)[0, 1] > 0.8)


def _is_ramp(values: np.ndarray) -> bool:
    """Whether there are enough values to judge, and they run along a line to within a quarter of a step."""
    return (
        len(values) >= _LEAST_TO_JUDGE
        and np.isfinite(values).all()
        and is_sorted(values)
        and is_even(np.sort(values), 0.25)
    )


def _is_exact_ramp(values: np.ndarray) -> bool:
    """Whether the values are a ramp whose steps are even but for rounding."""
    return _is_ramp(values) and (is_even(np.sort(values), 1e-6) or unround(np.sort(values)) is not None)


def _unlabelled_row(table: Table) -> str:
    """The error message for a first row that looks like a coordinate."""
    return (
        f"The first row of {table.source} rises evenly, like a coordinate, but has no label. If it is one, start it "
        f"with the name of the rows' axis, as in t,0,0.5,1. If all are values, pass {option('index', 'False')}."
    )
