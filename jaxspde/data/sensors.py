"""Where sensors stand: checks of their positions, the grids that they may form, and the even grid that suits them."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .kriging import Places

Line = Float[np.ndarray, " nodes"]

MOST_SENSORS = 4096  # in one linear system
LEAST_FILLED = 0.5  # of the crossings of their coordinates, for sensors to be a grid with gaps
NODES_PER_SPACING = 1.5  # so that the shortest waves that sensors carry are not yet the shortest of the grid
_FEWEST_NODES = 9  # along an axis of the default grid
_MOST_NODES_PER_SENSOR = 8  # in the default grid
_NEIGHBOURS = 4  # for each axis, behind the local density
_SAME = 1e-9  # of the extent, within which two positions are the same
_FLAT = 1e-3  # of the sensors' widest spread, below which they do not extend in a direction


def fewest_sensors(ndim: int) -> int:
    """The fewest sensors that are accepted in `ndim` dimensions: as many as a cubic has coefficients."""
    return math.comb(ndim + 3, 3)


def checked_positions(positions: Any, count: int) -> Places:
    """The positions of `count` sensors as float64 [sensor, axis].

    They must be finite, distinct and enough in number, and must span their space.
    """
    try:
        places = np.ma.filled(np.ma.asarray(positions).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise TypeError("positions must be an array of real numbers, [sensor, axis], outside jit.") from None
    places = np.asarray(places[:, None] if places.ndim == 1 else places)
    if places.ndim != 2 or len(places) != count or not 1 <= places.shape[1] <= 3:
        if places.ndim == 2 and places.shape[1] == count:
            remedy = "Pass its transpose."
        else:
            remedy = "Give one row for each sensor, and check the order of the axes."
        raise ValueError(
            f"positions has shape {np.shape(positions)}, but the values [realization, time, sensor] have {count} "
            f"sensors, so it must be [sensor, axis] with one to three axes. {remedy}"
        )
    is_finite = np.isfinite(places).all(1)
    if not is_finite.all():
        sensor = is_finite.argmin()
        raise ValueError(
            f"The position of sensor {sensor} is {places[sensor].tolist()}. "
            "Give every sensor a finite position, or leave it out of both the values and the positions."
        )
    check_count(*places.shape)
    _check_distinct(places)
    _check_span(places)
    return places


def _scaled(places: Places) -> Places:
    """The positions less their mean, as shares of their extent along each axis."""
    extent = np.ptp(places, axis=0)
    return (places - places.mean(0)) / np.where(extent > 0, extent, 1)


def _check_distinct(places: Places) -> None:
    """Refuse two sensors at the same position."""
    from scipy.spatial import KDTree

    scaled = _scaled(places)
    distances, neighbours = KDTree(scaled).query(scaled, 2)
    gaps = distances[:, 1]  # the nearest of the two is the sensor itself, or its twin
    first = gaps.argmin()
    if gaps[first] <= _SAME:
        second = next(other for other in neighbours[first] if other != first)
        a, b = sorted([first, second])
        raise ValueError(
            f"Sensors {a} and {b} are coincident, both at {places[a].tolist()}. Average their readings or drop one; "
            "if they are apart in truth, give the positions with more digits."
        )


def _check_span(places: Places) -> None:
    """Refuse sensors that lie on a line or a plane within a space of more dimensions."""
    spreads = np.linalg.svd(_scaled(places), compute_uv=False)
    rank = np.count_nonzero(spreads > _FLAT * spreads[0])
    if rank < places.shape[1]:
        kind, shape = ("collinear", "line") if rank == 1 else ("coplanar", "plane")
        raise ValueError(
            f"The sensors are {kind}: they have {places.shape[1]} coordinates but lie on one {shape}, and say nothing "
            f"of the field across it. Give their positions within that {shape}, as [sensor, {rank}]."
        )


def check_count(count: int, ndim: int) -> None:
    """Refuse fewer sensors than derivatives need in `ndim` dimensions."""
    if count < fewest_sensors(ndim):
        raise ValueError(
            f"{count} sensors are too few to give derivatives in {ndim}D. That takes at least {fewest_sensors(ndim)}, "
            "and in practice several to each wavelength along each axis. Add sensors."
        )


def as_grid(places: Places) -> tuple[list[Line], Int[np.ndarray, "*grid"]] | None:
    """The coordinates of the tensor grid that the sensors form, and the sensor at each crossing, or -1 if none.

    The result is None if they fill less than `LEAST_FILLED` of the crossings, or if an axis has too few coordinates.
    """
    lines = []
    crossings = []  # for each axis, the index of each sensor along its line
    for along in places.T:
        distinct, of_sensor = np.unique(along, return_inverse=True)
        # Coordinates that differ only by rounding are merged.
        is_new = np.append(True, np.diff(distinct) > _SAME * np.ptp(along) / 2)
        merged = np.cumsum(is_new) - 1
        lines.append(distinct[is_new])
        crossings.append(merged[of_sensor])
    shape = tuple(map(len, lines))
    if len(places) < LEAST_FILLED * math.prod(shape) or min(shape) < fewest_sensors(1):
        return None
    sensors = np.full(shape, -1)
    sensors[tuple(crossings)] = np.arange(len(places))
    return lines, sensors


def checked_steps(dx: Any, ndim: int) -> list[float | None]:
    """The user's `dx` as a positive step for each axis, or None for each if it was not given."""
    if dx is None:
        return [None] * ndim
    try:
        steps = np.broadcast_to(np.asarray(dx, np.float64), (ndim,))
    except (TypeError, ValueError):
        raise ValueError(f"dx must be one number, or one for each of the {ndim} axes, not {dx!r}.") from None
    if not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(f"dx must be positive and finite, not {dx!r}.")
    return list(steps.tolist())


def even_lines(places: Places, steps: list[float | None]) -> list[Line]:
    """The coordinates of an even grid within the sensors' bounds, one array for each axis.

    By default an axis runs from end to end, at a step that follows the sensors' median spacing. With a given step, its
    nodes are centred between the ends.
    """
    count, ndim = places.shape
    if count > MOST_SENSORS:
        raise ValueError(
            f"{count:,} unevenly placed sensors are more than the {MOST_SENSORS:,} that can be interpolated together. "
            "Pass those of one region, or thin them where they are densest. The limit holds for each axis apart if "
            "the sensors form a grid, even a stretched one."
        )
    extent = np.ptp(places, axis=0)
    finest_step = (extent.prod() / (_MOST_NODES_PER_SENSOR * count)) ** (1 / ndim)
    step = max(_median_spacing(places) / NODES_PER_SPACING, finest_step)
    lines = []
    for start, length, given in zip(places.min(0), extent, steps, strict=True):
        if given is None:
            nodes = max(round(length / step) + 1, _FEWEST_NODES)
            lines.append(np.linspace(start, start + length, nodes))
            continue
        cells = math.floor(length / given * (1 + _SAME))
        if not 2 <= cells <= 100 * count:
            raise ValueError(
                f"dx = {given:g} makes {cells + 1:,} nodes of the {length:g} that the sensors span. "
                f"Pass a step near {step:.2g}, or leave dx out."
            )
        margin = max(length - cells * given, 0) / 2
        lines.append(start + margin + given * np.arange(cells + 1))
    return lines


def _median_spacing(places: Places) -> float:
    """The side of a cube that holds one sensor, at the sensors' median density.

    If a ball of radius r round a sensor holds k neighbours, that is r (V / k)^(1/ndim), with V the unit ball's volume.
    """
    from scipy.spatial import KDTree

    count, ndim = places.shape
    neighbours = min(_NEIGHBOURS * ndim, count - 1)
    radii, _ = KDTree(places).query(places, [neighbours + 1])  # the nearest of all is the sensor itself
    unit_ball = np.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1)
    return np.median(radii) * (unit_ball / neighbours) ** (1 / ndim)
