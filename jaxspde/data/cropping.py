"""The part of a recording that lies within ranges of its coordinates."""

import numbers
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
from jaxtyping import Float

from ..space import AXES, Grid, Open
from . import lazy
from .dates import SECONDS_IN, Clock
from .fields import cropped_array
from .readings import Layout, Readings
from .sensors import fewest_sensors

Range = tuple[Any, Any]  # the lowest and the highest coordinate to keep; None leaves an end where it is
Bounds = tuple[float, float]

_ROUNDING = 1e-6  # of a step, by which a coordinate may miss the end of a range


def checked_bounds(axis: str, given: Range | None, clock: Clock | None = None) -> Bounds:
    """The ends of a range as numbers, infinite where none is given. With a `clock`, they may be dates."""
    if given is None:
        return -np.inf, np.inf
    if isinstance(given, str) or not np.iterable(given) or len(given) != 2:
        raise TypeError(f"A range of {axis} is a pair such as (0, 10) or (5, None), not {given!r}.")
    low = -np.inf if given[0] is None else _coordinate(axis, given[0], clock)
    high = np.inf if given[1] is None else _coordinate(axis, given[1], clock)
    if not low <= high:
        raise ValueError(f"The range of {axis} runs from {given[0]} to {given[1]}. Give its lower end first.")
    return low, high


def _coordinate(axis: str, end: Any, clock: Clock | None) -> float:
    """One end of a range as a number. A date becomes the time since the clock's epoch, in the clock's unit."""
    is_date = isinstance(end, str | date | np.datetime64)
    if is_date and clock and clock.epoch and clock.calendar in ("proleptic_gregorian", "standard"):
        seconds = (np.datetime64(end) - np.datetime64(clock.epoch)) / np.timedelta64(1, "s")
        return float(seconds / SECONDS_IN[clock.unit])
    if not isinstance(end, numbers.Real) and not (np.ndim(end) == 0 and np.asarray(end).dtype.kind in "fiu"):
        raise TypeError(f"The ends of a range of {axis} are numbers, in the data's own unit, not {end!r}.")
    return float(end)


def indices_within(axis: str, coordinates: Float[np.ndarray, " points"], bounds: Bounds, fewest: int) -> slice:
    """The slice of the increasing `coordinates` that lie within `bounds`, both ends included.

    Fewer than `fewest` points are an error.
    """
    slack = _ROUNDING * np.diff(coordinates).min() if len(coordinates) > 1 else 0.0
    start = int(np.searchsorted(coordinates, bounds[0] - slack, side="left"))
    stop = int(np.searchsorted(coordinates, bounds[1] + slack, side="right"))
    if stop - start < fewest:
        raise ValueError(
            f"The range of {axis} from {bounds[0]:g} to {bounds[1]:g} holds {stop - start} of the data's points, "
            f"which run from {coordinates[0]:g} to {coordinates[-1]:g}. Give coordinates, not indices, that hold at "
            f"least {fewest}."
        )
    return slice(start, stop)


def cropped_grid(grid: Grid, window: Sequence[slice], notes: list[str]) -> Grid:
    """The grid of the nodes in `window`. An end that is cut becomes open, and so do both ends of a ring."""
    boundary = []
    for axis, (kept, (low, high)) in enumerate(zip(window, grid.boundary, strict=True)):
        cuts_low = kept.start > 0
        cuts_high = kept.stop < grid.shape[axis]
        if grid.periodic[axis]:
            cuts_low = cuts_high = cuts_low or cuts_high
        if (cuts_low and not isinstance(low, Open)) or (cuts_high and not isinstance(high, Open)):
            notes.append(f"Where {AXES[axis]} was cropped, its boundary is now open.")
        boundary.append((Open() if cuts_low else low, Open() if cuts_high else high))
    shape = [kept.stop - kept.start for kept in window]
    origin = [float(line[kept.start]) for line, kept in zip(grid.coordinates, window, strict=True)]
    return Grid(shape, boundary=boundary, dx=grid.dx, origin=origin)


def cropped_readings(readings: Readings, frames: slice, bounds: Sequence[Bounds], dx: Sequence[float]) -> Readings:
    """The readings in these frames, of the sensors that stand within the `bounds` of every space axis."""
    slack = _ROUNDING * np.asarray(dx)
    low, high = np.transpose(bounds)
    low = low - slack
    high = high + slack
    groups = []
    first = 0  # the first of the space axes that the next group covers
    for group in readings.layout.groups:
        axes = slice(first, first + group.shape[1])
        kept = group[np.all((group >= low[axes]) & (group <= high[axes]), axis=1)]
        fewest = fewest_sensors(group.shape[1])
        if len(kept) < min(len(group), fewest):
            raise ValueError(
                f"The range of {', '.join(AXES[axes])} holds {len(kept)} of the {len(group)} sensors, but derivatives "
                f"need at least {fewest}. Widen it."
            )
        groups.append(kept)
        first = axes.stop
    sensors = np.flatnonzero(np.all((readings.positions >= low) & (readings.positions <= high), axis=1))

    def cropped(array: Any) -> Any:
        part = cropped_array(array, (slice(None), frames, slice(None)))
        if len(sensors) == readings.layout.count:
            return part
        if lazy.in_memory(part):
            return np.asarray(part)[:, :, sensors]
        return lazy.reordered(part, sensors, axis=2)

    return Readings(readings.mapped(cropped).values, Layout.of(groups))
