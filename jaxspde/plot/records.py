"""The records of fixed sensors, with a model's forecast over them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ..moments.rules import pauses
from ..space import AXES
from .canvas import BLUE, GREY, VERMILION, literal, sized, vector, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RECORDS = 32
_MOST_PROFILES = 12
_FEWEST_FRAMES_IN_A_RECORD = 20
_MOST_ROWS = 8
_MOST_PROFILES_IN_A_ROW = 3
_MOST_DOTS = 150  # in a panel; more readings are joined by a line

_REACH = 1.0  # how far beyond the readings a panel follows the forecast, as a multiple of their range
_PALE = "#BDBDBD"

# The entries of the legend.
_READ = "readings"
_DRIVING = "readings that drive the forecast"
_FORECAST = "forecast"


def sensors(
    times: Float[ArrayLike, " frames"],
    positions: Float[ArrayLike, "sensors axes"],
    readings: Float[ArrayLike, "frames sensors"],
    forecast: Float[ArrayLike, "frames sensors"],
    *,
    driving: Bool[ArrayLike, " sensors"] | None = None,
    label: str = "u",
    units: Mapping[str, str] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """A panel for each sensor, in the order of their positions: its record, with a model's forecast over it.

    A line of sensors with fewer than 20 frames, and more sensors than frames, gets a panel for each frame instead,
    with the profile along x. Of more than 32 sensors, or 12 such frames, that many are shown, evenly spread. Each
    panel's title gives the root-mean-square difference between its readings and the forecast.

    Args:
        times: The time of each frame.
        positions: Where the sensors stand, shape [sensor, axis], or [sensor] for a line.
        readings: Shape [frame, sensor]. NaN is a gap.
        forecast: What the model expects each sensor to read, likewise.
        driving: Which sensors the forecast was given throughout, such as the outermost two. They are drawn in blue,
            since agreement there is no evidence for the model.
        label: The field's name, as plain text.
        units: Text by "t", "x", "y", "z" or `label`.
        axes: The axes to draw on, one for each panel; with fewer, fewer are shown. By default a new figure's.

    Returns:
        The axes that were drawn on, as a vector.

    Example:
        >>> import numpy as np
        >>> from jaxspde import plot
        >>> t, x = np.linspace(0, 20, 200), np.array([0.0, 0.5, 1.5, 2.0])
        >>> wave = np.exp(-x) * np.cos(t[:, None] - x)
        >>> axes = plot.sensors(t, x, wave + 0.01, wave, driving=[True, False, False, True], units={"x": "cm"})
        >>> axes[1].get_title("left"), axes[1].get_title("right")
        ('x = 0.5 cm', 'rms error 0.01')
    """
    instants = vector("times", times)
    places = _places(positions)
    units = units or {}
    shape = (len(instants), len(places))
    read = _by_frame("readings", readings, shape)
    expected = _by_frame("forecast", forecast, shape)
    drives = np.zeros(len(places), bool) if driving is None else vector("driving", driving, len(places)) != 0

    order = np.lexsort(places.T[::-1])
    places = places[order]
    read = read[:, order]
    expected = expected[:, order]
    drives = drives[order]

    as_profiles = places.shape[1] == 1 and len(instants) < min(len(places), _FEWEST_FRAMES_IN_A_RECORD)
    count = len(instants) if as_profiles else len(places)
    noun = "frame" if as_profiles else "sensor"
    if axes is None:
        most = _MOST_PROFILES if as_profiles else _MOST_RECORDS
        panels = _new_panels(min(count, most), as_profiles)
    else:
        panels = _given_panels(axes, count, noun)

    for ax, k in zip(panels, _spread(count, len(panels)), strict=True):
        if as_profiles:
            _profile(ax, places[:, 0], read[k], expected[k], drives)
            _limit(ax, read, expected)
            where = _place("t", instants[k : k + 1], units)
            verdict = _error(read[k, ~drives], expected[k, ~drives])
        else:
            _record(ax, instants, read[:, k], expected[:, k], drives[k])
            _limit(ax, read[:, k], expected[:, k])
            where = _place(AXES, places[k], units)
            verdict = "drives the forecast" if drives[k] else _error(read[:, k], expected[:, k])
        ax.set_title(literal(where), loc="left", fontsize="small", pad=3)
        ax.set_title(verdict, loc="right", fontsize="small", pad=3)

    across = "x" if as_profiles else "t"
    xlabel = with_unit(across, {across: 1}, units)
    ylabel = with_unit(label, {label: 1}, units)
    if axes is None:
        shown = f"{len(panels)} of {count:,} {noun}s" if len(panels) < count else None
        _label_figure(panels, xlabel, ylabel, shown)
    else:
        for ax in panels:
            ax.set(xlabel=xlabel, ylabel=ylabel)
        panels[0].legend(*_legend_entries(panels), fontsize="small")
    return panels


def _places(positions: ArrayLike) -> Float[np.ndarray, "sensors axes"]:
    """`positions` as a checked array with a row for each sensor."""
    places = np.asarray(positions, float)
    if places.ndim == 1:
        places = places[:, None]
    if places.ndim != 2 or not 1 <= places.shape[1] <= len(AXES):
        raise ValueError(
            f"positions must have shape [sensor, axis], with one to three axes, but its shape is {places.shape}."
        )
    return places


def _by_frame(name: str, values: Any, shape: tuple[int, int]) -> Float[np.ndarray, "frames sensors"]:
    """`values` as floats of this shape, with NaN for whatever is masked or not finite."""
    array: np.ndarray = np.ma.masked_invalid(np.ma.asarray(values, float)).filled(np.nan)
    if array.shape != shape or not array.size:
        raise ValueError(
            f"{name} must have shape [frame, sensor], which the times and positions make {shape}, and not be empty, "
            f"but its shape is {array.shape}. Pass one run, with time first."
        )
    return array


def _spread(count: int, shown: int) -> Int[np.ndarray, " shown"]:
    """`shown` of the indices below `count`, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, shown).round().astype(int)


def _new_panels(count: int, as_profiles: bool) -> np.ndarray:
    """The axes of a new figure. Profiles follow each other along its rows, and records down its columns."""
    if as_profiles:
        rows = math.ceil(count / _MOST_PROFILES_IN_A_ROW)
        columns = math.ceil(count / rows)
        figure = sized(None, 1.0 + 3.4 * max(columns, 2), 0.9 + 2.5 * rows)
    else:
        columns = math.ceil(count / _MOST_ROWS)
        rows = math.ceil(count / columns)
        figure = sized(None, 8.0 + 2.0 * columns, 1.2 + 1.25 * rows)
    grid = figure.subplots(rows, columns, sharex=True, sharey=as_profiles, squeeze=False)
    panels = grid.ravel("C" if as_profiles else "F")
    for unused in panels[count:]:
        row, column = np.argwhere(grid == unused)[0]
        grid[row - 1, column].tick_params(labelbottom=True)
        unused.remove()
    for ax in panels[:count]:
        ax.tick_params(labelsize="small")
    return panels[:count]


def _given_panels(axes: Any, count: int, noun: str) -> np.ndarray:
    """The caller's axes as a vector. Raises unless there are from 1 to `count`."""
    panels = np.asarray(axes, dtype=object).ravel()
    if not 1 <= len(panels) <= count:
        raise ValueError(
            f"This figure has a panel for each {noun}, but {len(panels)} axes were given. Give from 1 to {count}."
        )
    return panels


def _record(
    ax: "Axes",
    times: Float[np.ndarray, " frames"],
    read: Float[np.ndarray, " frames"],
    expected: Float[np.ndarray, " frames"],
    drives: bool,
) -> None:
    """One sensor against time. Lines break at gaps and pauses, and a reading with no neighbour is a dot."""
    name = _DRIVING if drives else _READ
    if len(times) <= _MOST_DOTS:
        ax.plot(times, read, "o", color=BLUE if drives else GREY, markersize=3.5, label=name)
    else:
        breaks = 1 + np.flatnonzero(pauses(np.diff(times)))
        times, read, expected = (np.insert(values, breaks, np.nan) for values in (times, read, expected))
        present = np.pad(np.isfinite(read), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]
        # Wide and pale, so that the readings still show behind a forecast that matches them.
        colour = BLUE if drives else _PALE
        width = 1.2 if drives else 3.2
        ax.plot(times, read, color=colour, linewidth=width, label=name)
        ax.plot(times[alone], read[alone], "o", color=colour, markersize=width, markeredgewidth=0)
    if not drives:
        ax.plot(times, expected, color=VERMILION, linewidth=0.9, label=_FORECAST)
    ax.margins(x=0.01)


def _profile(
    ax: "Axes",
    x: Float[np.ndarray, " sensors"],
    read: Float[np.ndarray, " sensors"],
    expected: Float[np.ndarray, " sensors"],
    drives: Bool[np.ndarray, " sensors"],
) -> None:
    """One frame: the readings as dots along x, and the forecast as a line."""
    for which, colour, name in ((~drives, GREY, _READ), (drives, BLUE, _DRIVING)):
        if which.any():
            ax.plot(x[which], read[which], "o", color=colour, markersize=4, label=name)
    known = np.isfinite(expected)
    ax.plot(x[known], expected[known], color=VERMILION, linewidth=1.4, label=_FORECAST)


def _limit(ax: "Axes", read: Float[np.ndarray, "*values"], expected: Float[np.ndarray, "*values"]) -> None:
    """Keep the readings legible beside a forecast that runs away, by letting it leave the panel."""
    if np.isnan(read).all() or np.isnan(expected).all():
        return
    low, high = np.nanmin(read), np.nanmax(read)
    reach = _REACH * (high - low)
    if reach and (np.nanmin(expected) < low - reach or np.nanmax(expected) > high + reach):
        bottom, top = np.clip([np.nanmin(expected), np.nanmax(expected)], low - reach, high + reach)
        ax.set_ylim(min(bottom, low - reach / 20), max(top, high + reach / 20))


def _error(read: Float[np.ndarray, " values"], expected: Float[np.ndarray, " values"]) -> str:
    """The root-mean-square difference as text. It says so if the forecast lacks values, which would flatter it."""
    present = np.isfinite(read)
    if not present.any():
        return "no readings"
    errors = (read - expected)[present]
    if np.isnan(errors).all():
        return "no forecast"
    with np.errstate(over="ignore"):
        size = float(f"{np.sqrt(np.nanmean(errors**2)):.2g}")
    caveat = " where forecast" if np.isnan(errors).any() else ""
    return f"rms error {size:g}{caveat}"


def _place(names: Sequence[str], values: Float[np.ndarray, " axes"], units: Mapping[str, str]) -> str:
    """Coordinates as text, such as "x = 5 cm". Several get fewer digits each, to fit over a panel."""
    digits = 6 if len(values) == 1 else 4
    pairs = zip(names, values, strict=False)
    return ", ".join(f"{name} = {value:.{digits}g} {units.get(name, '')}".strip() for name, value in pairs)


def _legend_entries(panels: np.ndarray) -> tuple[list[Any], list[str]]:
    """One line of each kind that was drawn, and their labels."""
    lines = {line.get_label(): line for ax in panels for line in ax.lines}
    names = [name for name in (_READ, _DRIVING, _FORECAST) if name in lines]
    return [lines[name] for name in names], names


def _label_figure(panels: np.ndarray, across: str, up: str, title: str | None) -> None:
    """Label the axes once for the whole figure, with the legend above it."""
    figure = panels[0].figure
    figure.supxlabel(across, fontsize="medium")
    figure.supylabel(up, fontsize="medium")
    figure.legend(*_legend_entries(panels), loc="outside upper center", ncols=3, frameon=False, title=title)
