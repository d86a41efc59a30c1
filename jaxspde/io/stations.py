"""Sensors that are scattered over a plane or a volume, and stored along one axis with their positions beside them."""

from typing import NamedTuple

import numpy as np

from ..data.kriging import Places
from .axes import Axis, role_of_variable
from .catalog import Catalog
from .finding import is_own_coordinate, values_of
from .names import SPACE, split_unit
from .request import Request
from .spacing import is_regular


class Stations(NamedTuple):
    """The sensors' positions, the unit of each axis, and the step of the grid that the user asked for."""

    places: Places
    units: tuple[str | None, ...]
    dx: object


def find_stations(catalog: Catalog, axes: dict[str, Axis], request: Request, notes: list[str]) -> Stations | None:
    """The scattered sensors that the user or the file places in two or three directions, or None if there are none."""
    dx = request.dx
    if request.positions is not None:
        return Stations(request.positions, (None,) * request.positions.shape[1], dx)
    space = [axis for role, axis in axes.items() if role in SPACE]
    names = catalog.positions
    if not names and len(space) == 1 and dx is None:
        names = _positions(catalog, space[0])
    if not names:
        return None
    variables = [catalog.variables[name] for name in names]
    units = tuple(v.attrs.get("units") or split_unit(name)[1] for name, v in zip(names, variables, strict=True))
    notes.append(f"The data is from {space[0].size:,} scattered sensors, at the positions ({', '.join(names)}).")
    if str(units[0]).lower().startswith("degree"):
        notes.append("Distances are in degrees, and the grid is treated as flat.")
    columns = [np.asarray(values_of(variable), np.float64) for variable in variables]
    return Stations(np.stack(columns, axis=1), units, dx)


def _positions(catalog: Catalog, axis: Axis) -> tuple[str, ...]:
    """The names of the vectors that place the sensors along `axis` in two or three directions, if there are any.

    An axis with a coordinate of its own, or one that the user named, is a line. A height is no third direction.
    """
    if axis.coordinate or any(is_own_coordinate(name, axis) for name in catalog.variables):
        return ()
    found: dict[str, list[str]] = {role: [] for role in SPACE}
    for name, variable in catalog.variables.items():
        has_dims = variable.dims and axis.dim
        is_along = variable.dims == (axis.dim,) if has_dims else variable.extents == (axis.size,)
        role = role_of_variable(name, variable) if is_along else None
        if role not in found or variable.array.dtype.kind not in "fiu":
            continue
        values = values_of(variable)
        if values is None:
            continue
        if is_regular(np.sort(values.astype(np.float64))):
            return ()
        if np.ptp(values) != 0:
            found[role].append(name)
    if found["x"] and found["y"]:
        found["z"] = list(filter(is_third_direction, found["z"]))
    names = tuple(named[0] for named in found.values() if len(named) == 1)
    return names if len(names) > 1 else ()


def is_third_direction(name: str) -> bool:
    """Whether a z that is fixed at each sensor is a coordinate. An altitude or a depth is more often the ground's."""
    return split_unit(name)[0].split("/")[-1].lower().startswith("z")
