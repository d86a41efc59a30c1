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
_FEWEST_NODES, _MOST_NODES_PER_SENSOR = 9, 8
_NEIGHBOURS = 4  # for each axis, behind the local density
_SAME = 1e-9  # of the extent
_FLAT = 1e-3


def fewest_sensors(ndim: int) -> int:
    """The fewest sensors that are accepted in `ndim` dimensions: as many as a cubic has coefficients."""
    return math.comb(ndim + 3, 3)


def checked_positions(positions: Any, count: int) -> Places:
    """The positions of `count` sensors as float64 [sensor, axis].

    They must be finite, distinct and enough in number, and must span their space.
    """
    from scipy.spatial import KDTree

    try:
        places = np.ma.filled(np.ma.asarray(positions).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise TypeError("positions must be an array of real numbers, [sensor, axis], outside jit.") from None
    places = np.asarray(places[:, None] if places.ndim == 1 else places)
    if places.ndim != 2 or len(places) != count or not 1 <= places.shape[1] <= 3:
        turned = places.ndim == 2 and places.shape[1] == count
        raise ValueError(
            f"positions has shape {np.shape(positions)}, but the values [realization, time, sensor] have {count} "
            "sensors, so it must be [sensor, axis] with one to three axes. "
            + ("Pass its transpose." if turned else "Give one row for each sensor, and check the order of the axes.")
        )
    if not (known := np.isfinite(places).all(1)).all():
        raise ValueError(
            f"The position of sensor {known.argmin()} is {places[known.argmin()].tolist()}. "
            "Give every sensor a finite position, or leave it out of both the values and the positions."
        )
    check_count(*places.shape)
    scaled = (places - places.mean(0)) / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
    distances, neighbours = KDTree(scaled).query(scaled, 2)
    if distances[first := distances[:, 1].argmin(), 1] <= _SAME:
        a, b = sorted([first, next(other for other in neighbours[first] if other != first)])
        raise ValueError(
            f"Sensors {a} and {b} are coincident, both at {places[a].tolist()}. Average their readings or drop one; "
            "if they are apart in truth, give the positions with more digits."
        )
    sizes = np.linalg.svd(scaled, compute_uv=False)
    if (rank := np.count_nonzero(sizes > _FLAT * sizes[0])) < places.shape[1]:
        kind, shape = ("collinear", "line") if rank == 1 else ("coplanar", "plane")
        raise ValueError(
            f"The sensors are {kind}: they have {places.shape[1]} coordinates but lie on one {shape}, and say nothing "
            f"of the field across it. Give their positions within that {shape}, as [sensor, {rank}]."
        )
    return places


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
    lines, codes = [], []
    for along in places.T:
        distinct, code = np.unique(along, return_inverse=True)
        is_new = np.append(True, np.diff(distinct) > _SAME * np.ptp(along) / 2)
        lines.append(distinct[is_new])
        codes.append((np.cumsum(is_new) - 1)[code])
    shape = tuple(map(len, lines))
    if len(places) < LEAST_FILLED * math.prod(shape) or min(shape) < fewest_sensors(1):
        return None
    sensors = np.full(shape, -1)
    sensors[tuple(codes)] = np.arange(len(places))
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
    from scipy.spatial import KDTree

    count, ndim = places.shape
    if count > MOST_SENSORS:
        raise ValueError(
            f"{count:,} unevenly placed sensors are more than the {MOST_SENSORS:,} that can be interpolated together. "
            "Pass those of one region, or thin them where they are densest. The limit holds for each axis apart if "
            "the sensors form a grid, even a stretched one."
        )
    low, extent, rank = places.min(0), np.ptp(places, axis=0), min(_NEIGHBOURS * ndim, count - 1)
    radius = np.median(KDTree(places).query(places, [rank + 1])[0])
    # A ball of this radius holds `rank` neighbours, and the spacing is the side of a cube with 1/rank of its volume.
    spacing = radius * (np.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1) / rank) ** (1 / ndim)
    step = max(spacing / NODES_PER_SPACING, (extent.prod() / (_MOST_NODES_PER_SENSOR * count)) ** (1 / ndim))
    lines = []
    for start, length, given in zip(low, extent, steps, strict=True):
        if given is None:
            lines.append(np.linspace(start, start + length, max(round(length / step) + 1, _FEWEST_NODES)))
            continue
        if not 2 <= (cells := math.floor(length / given * (1 + _SAME))) <= 100 * count:
            raise ValueError(
                f"dx = {given:g} makes {cells + 1:,} nodes of the {length:g} that the sensors span. "
                f"Pass a step near {step:.2g}, or leave dx out."
            )
        lines.append(start + max(length - cells * given, 0) / 2 + given * np.arange(cells + 1))
    return lines
