"""Where the nodes and frames of a stored array lie."""

from typing import NamedTuple

import numpy as np

from ..data.dates import Clock, elapsed, is_temporal
from ..data.errors import option
from .axes import Axis
from .calendar_numbers import calendar_dates
from .catalog import Catalog, Step, Variable
from .finding import Found, find_coordinate, stored_step
from .names import TIME, bare, split_unit
from .spacing import JITTER, is_even, unround
from .unevenness import flaw, misplaced, with_gaps

_SAME_STEP = 1e-3  # the relative difference within which the user's step is the file's
_DATE_NAMES = ("date", "datetime", "timestamp")
_SERIAL_DAYS = (2e4, 8e4)  # the years 1954 to 2119, as a spreadsheet counts them


class Coordinate(NamedTuple):
    """The times or positions along one axis.

    `values` increase, and `order` picks them from the stored axis, with -1 for an absent node. `stretched` marks a
    space axis that is uneven, and so must be interpolated.
    """

    values: np.ndarray
    step: float
    order: slice | np.ndarray = slice(None)
    unit: str | None = None
    clock: Clock | None = None
    stretched: bool = False


def read_coordinate(
    catalog: Catalog, field: str, role: str, axes: dict[str, Axis], step: float | None, notes: list[str]
) -> Coordinate:
    """The coordinate of one axis, read from the file, converted from any dates, sorted and freed of rounding.

    A `step` from the user overrules the file's.
    """
    axis = axes[role]
    flag = "dt" if role == TIME else "dx"
    stored = stored_step(catalog, field, role, axis)
    has_step = step is not None or stored is not None
    found = find_coordinate(catalog, field, role, axes, has_step, notes)
    if found is None or (step is not None and _absent(found.values).any()):
        return _counted(catalog, role, axis, step, stored, notes)
    name, variable, values = found
    what = f"The coordinate '{name}' in {catalog.source}"

    # A run that was cut short leaves frames whose time was never written.
    kept = np.flatnonzero(~_absent(values)) if role == TIME else np.arange(axis.size)
    if 0 < len(kept) < axis.size:
        notes.append(f"{axis.size - len(kept):,} of the {axis.size:,} frames have no '{name}', and were dropped.")
        values = values[kept]
    values, unit, clock = _as_numbers(catalog, role, found._replace(values=values), notes)

    order = _order(values, what, flag, overruled=step is not None)
    indices = np.arange(len(values))
    moved = np.count_nonzero(indices[order] != indices)
    if moved:
        state = "descending" if isinstance(order, slice) else "unordered"
        notes.append(f"'{name}' was {state}; the data was sorted, which moved {moved:,} of its {len(values):,} points.")
    values = values[order]
    if len(values) != axis.size:
        order = kept[order]

    if step is not None:
        if role == TIME and catalog.ticks is not None and not moved:
            notes.append(f"dt = {step:g} was used in place of '{name}'.")
            return Coordinate(step * catalog.ticks, step)
        own = Coordinate(values, _mean_step(values), order, unit, clock)
        return _with_given_step(own, step, axis.size, name, flag, notes)

    if clock:
        since = f" since {clock.epoch}" if clock.epoch else ""
        notes.append(f"Time is counted in {clock.unit}{since}.")
    elif unit is None and _mean_step(values) == 1 and values[0] in (0, 1) and not catalog.saved:
        notes.append(f"'{name}' just counts, so {flag} = 1. For physical units pass {option(flag, 'STEP')}.")
    if role == "x" and str(unit).lower().startswith("degree"):
        notes.append("Distances are in degrees, and the grid is treated as flat.")
    if not (variable.is_exact or (role == TIME and catalog.saved)):
        values = _evened(values, role, name, notes)
    if role != TIME and not is_even(values):
        values, order = _uneven(values, order, name, None if variable.is_exact else what, notes)
    return _coordinate(role, values, order, unit, clock)


def _as_numbers(
    catalog: Catalog, role: str, found: Found, notes: list[str]
) -> tuple[np.ndarray, str | None, Clock | None]:
    """A stored coordinate as float64, its unit, and its clock if it held dates or durations."""
    name, variable, values = found
    unit = variable.attrs.get("units") or split_unit(name)[1]
    clock = None
    may_be_dates = role == TIME and not catalog.saved
    dated = calendar_dates(values, unit, variable.attrs.get("calendar")) if may_be_dates else None
    if dated:
        notes.append(f"The numbers in '{name}', such as {values[0]:.14g}, were read as dates.")
        values, unit = dated
    if is_temporal(values):
        values, clock = elapsed(values, str(unit).partition(" since ")[0].lower())
        unit = clock.unit
    elif " since " in str(unit):
        notes.append(f"Time is counted in {unit}.")
        unit = str(unit).partition(" since ")[0]
    elif may_be_dates and not unit and _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]:
        if bare(name).lower() in _DATE_NAMES:
            notes.append(f"'{name}' looks like a spreadsheet's count of days, so time is in days.")
            unit = "days"
        elif np.any(values % 1):
            notes.append(f"'{name}' states no unit. If it is a spreadsheet's count of days, rates are per day.")
    values = values.astype(np.float64)
    if _is_longitude(name, variable):
        values = _unwrapped(values, name, notes)
    return values, None if unit is None else str(unit), clock


def _mean_step(values: np.ndarray) -> float:
    """The mean step of increasing values, or NaN if there is only one."""
    return (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else np.nan


def _with_given_step(own: Coordinate, step: float, size: int, name: str, flag: str, notes: list[str]) -> Coordinate:
    """The file's `own` coordinate, called `name`, replaced by `size` points at the user's `step`.

    If the steps agree, it keeps its start, its unit and its clock. Otherwise the user is taken to count in another
    unit, and the start is scaled like the step.
    """
    offsets = step * np.arange(size)
    was_even = is_even(own.values, JITTER)
    if abs(step - own.step) <= _SAME_STEP * step:
        if not was_even:
            notes.append(f"{flag} = {step:g} was used in place of '{name}', whose steps are uneven.")
        return own._replace(values=own.values[0] + offsets, step=step)
    uneven = "" if was_even else "steps are uneven and whose "
    notes.append(f"{flag} = {step:g} was used in place of '{name}', whose {uneven}mean step is {own.step:g}.")
    start = own.values[0] * step / own.step if own.step > 0 else 0.0
    return Coordinate(start + offsets, step, own.order)


def stated_coordinate(role: str, values: np.ndarray, notes: list[str]) -> Coordinate:
    """The coordinate of an axis whose times or positions the user gave. They are sorted, and otherwise kept."""
    name = "times" if role == TIME else "positions"
    clock = None
    if is_temporal(values):
        values, clock = elapsed(values)
    values = values.astype(np.float64)
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"The given {name} repeat the value {distinct[counts.argmax()]:g}. Give each once.")
    order = _order(values, name, "", overruled=True)
    if not np.array_equal(values, distinct):
        notes.append(f"The data was sorted by the given {name}.")
    if role != TIME and not is_even(distinct):
        distinct, order = _uneven(distinct, order, name, None, notes)
    return _coordinate(role, distinct, order, clock.unit if clock else None, clock)


def _coordinate(
    role: str, values: np.ndarray, order: slice | np.ndarray, unit: str | None, clock: Clock | None
) -> Coordinate:
    """A `Coordinate` whose step is the mean step of the increasing `values`."""
    step = (values[-1] - values[0]) / max(1, len(values) - 1)
    return Coordinate(values, float(step), order, unit, clock, stretched=role != TIME and not is_even(values))


def _counted(
    catalog: Catalog, role: str, axis: Axis, step: float | None, stored: tuple[Step, str] | None, notes: list[str]
) -> Coordinate:
    """The coordinate of an axis that has no vector: multiples of the user's step, or else of the file's."""
    file_step, note = stored or (None, "")
    if step is None:
        if file_step is None:
            raise ValueError(_no_coordinate(catalog, role, axis))
        step = file_step.size
        notes.append(note)
    unit = None
    if file_step is not None and abs(file_step.size - step) <= _SAME_STEP * step:
        unit = file_step.unit
    ticks = catalog.ticks if role == TIME and catalog.ticks is not None else np.arange(axis.size)
    return Coordinate(step * ticks, step, unit=unit)


def _no_coordinate(catalog: Catalog, role: str, axis: Axis) -> str:
    """The error message for an axis that has neither a vector nor a step."""
    start = (
        f"{catalog.source} has no coordinate for the {axis.size} points along {role}; it holds {catalog.contents()}."
    )
    if role == TIME:
        even = f"Give the time between frames with {option('dt', 'STEP')}, or 1 to count in frames."
        uneven = option("times", "0,1.5,4")
    else:
        even = f"Give the distance between nodes with {option('dx', 'STEP')}, or 1 to count in nodes."
        uneven = option("positions", "0,1.5,4")
    return f"{start} {even} If they are uneven, list them with {uneven}."


def _absent(values: np.ndarray) -> np.ndarray:
    """Where the values are NaN or NaT."""
    return np.asarray(values != values)


def _is_longitude(name: str, variable: Variable) -> bool:
    """Whether a coordinate is a longitude, by its name, its standard name or its unit."""
    if bare(name).lower() in ("lon", "longitude") or variable.attrs.get("standard_name") == "longitude":
        return True
    unit = str(variable.attrs.get("units", "")).lower().replace("_", "")
    return unit in ("degreeseast", "degreeeast", "degreese", "degreee")


def _unwrapped(degrees: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Longitudes with 360 added beyond the seam, so that the region starts after the widest gap round the globe."""
    ordered = np.sort(degrees)
    gaps = np.diff(ordered)
    gap_at_seam = 360 - np.ptp(ordered)
    if len(gaps) < 2 or not (gap_at_seam >= 0 and gaps.max() > 1.5 * max(gap_at_seam, np.median(gaps))):
        return degrees
    beyond = degrees <= ordered[np.argmax(gaps)]
    notes.append(f"'{name}' wraps round the globe, so 360 was added to {beyond.sum():,} of its values.")
    return degrees + 360 * beyond


def _evened(values: np.ndarray, role: str, name: str, notes: list[str]) -> np.ndarray:
    """The values with exact steps restored, if rounding explains their unevenness; otherwise as they are.

    In space, a jitter of up to `JITTER` of a step is removed too. In time, a few frames may be absent.
    """
    if len(values) < 3:
        return values
    even = unround(values, allow_gaps=role == TIME)
    if even is None and role != TIME and is_even(values, JITTER):
        even = np.linspace(values[0], values[-1], len(values))
    if even is not None:
        step = np.diff(even).min()
        if np.abs(even - values).max() > 1e-4 * step:
            notes.append(f"'{name}' looks rounded, and was set to exact steps of {step:.6g}.")
        values = even
    if role == TIME and not is_even(values):
        notes.append(f"Time steps are uneven, from {np.diff(values).min():.6g} to {np.diff(values).max():.6g}.")
    return values


def _uneven(
    values: np.ndarray, order: slice | np.ndarray, name: str, what: str | None, notes: list[str]
) -> tuple[np.ndarray, slice | np.ndarray]:
    """The nodes of an uneven space axis, and the order that picks them from the stored axis.

    An even grid with gaps gets its absent nodes back, and a stretched one stays as it is.

    A coordinate that looks damaged is refused under the name `what`. One with no such name is known to be right.
    """
    steps = np.diff(values)
    spacing = f"has uneven spacing, from {steps.min():.6g} to {steps.max():.6g}"
    problem = misplaced(values, order) if what else None
    gapped = None if problem else with_gaps(values)
    if gapped:
        line, at = gapped
        picks = np.full(len(line), -1)
        picks[at] = np.arange(len(values))[order]
        notes.append(f"'{name}' skips {len(line) - len(at):,} of {len(line):,} even nodes, which count as missing.")
        return line, picks
    if what and not problem:
        problem = flaw(values)
    if problem:
        raise ValueError(
            f"{what} {spacing}, but does not look stretched: {problem}. Correct it; or, if the nodes are in truth "
            f"even, pass {option('dx', 'STEP')}; or, if they are right, give them as "
            f"{option('positions', '0,1.5,4')} or use Ensemble.from_points."
        )
    notes.append(f"'{name}' {spacing}, so the data is interpolated onto an even grid.")
    return values, order


def _order(values: np.ndarray, what: str, flag: str, overruled: bool) -> slice | np.ndarray:
    """The index that sorts `values`: a slice if they rise or fall throughout, and otherwise an array.

    Missing values are refused. So are repeated ones, unless the user has `overruled` the coordinate.
    """
    if not np.isfinite(values).all():
        raise ValueError(f"{what} has missing values. Fill them in, or remove it and pass {option(flag, 'STEP')}.")
    steps = np.diff(values)
    unique, counts = np.unique(values, return_counts=True)
    if not overruled and counts.max() > 1:
        raise ValueError(
            f"{what} repeats the value {unique[counts.argmax()]:g}. Drop the repeats; or, if it was saved with too "
            f"few digits, pass {option(flag, 'STEP')}."
        )
    if np.all(steps >= 0):
        return slice(None)
    return slice(None, None, -1) if np.all(steps <= 0) else np.argsort(values, kind="stable")
