"""Which columns of a long table are its axes, and where each row lies along them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from ..data.errors import option
from .names import ROLES, RUN, SPACE, TIME, bare, find, lacking_roles, natural_order, role_of, split_unit
from .readers import Table
from .request import Entry, Request, lookup
from .spacing import is_regular, levels
from .stations import is_third_direction


class _Levels(NamedTuple):
    """The distinct values of a column in order, and which of them each row has."""

    labels: Shaped[np.ndarray, " levels"]
    codes: Int[np.ndarray, " rows"]


def axis_columns(table: Table, entries: tuple[Entry, ...], values: list[str], timed: bool) -> dict[str, str]:
    """The column of each axis, by role: the one requested, or else the one whose name says so.

    The columns in `values` hold fields, and cannot be axes.
    """
    columns = [name for name in table.names if name not in values]
    axes, unknown = _requested_columns(table, entries, columns, values)
    if not axes.keys() & set(SPACE):
        axes.update(zip(SPACE, table.positions, strict=False))
        unknown = [name for name in unknown if name not in table.positions]

    # Of a date beside a clock, the clock stands for both.
    day, _ = table.date_and_clock() or (None, None)
    for role in ROLES:
        free = [name for name in columns if name not in (*axes.values(), *unknown, day)]
        found = [name for name in free if role_of(name) == role]
        if role == TIME and not found and not unknown:
            found = [name for name in free if table.holds_times(name)]
        if role == TIME and not timed:
            found = [name for name in found if table.cells[name].nunique() == 1]
        # Among several candidates, prefer the axis's own name or "time", and then any but t, frame and step.
        found = [name for name in found if split_unit(name)[0] in (role, "time")] or found
        found = [name for name in found if split_unit(name)[0].lower() not in ("t", "frame", "step")] or found
        is_left_to_unknown = role in SPACE and unknown and not axes.keys() & set(SPACE)
        if role not in axes and len(found) == 1 and not is_left_to_unknown:
            axes[role] = found[0]

    lacking = lacking_roles(axes, needs_time=timed)
    if len(unknown) == len(lacking) == 1:
        axes[lacking[0]] = unknown[0]
    elif unknown or lacking:
        table.check_is_long()
        example = f"x={axes.get('x', 'COLUMN')},t={axes.get(TIME, 'COLUMN')}"
        raise ValueError(
            f"{table.source} has {table.contents()}. Say which is the position and which the time, as in "
            f"{option('axes', example)}; y=, z= and realization= name further axes."
        )
    return {role: axes[role] for role in ROLES if role in axes}


def _requested_columns(
    table: Table, entries: tuple[Entry, ...], columns: list[str], values: list[str]
) -> tuple[dict[str, str], list[str]]:
    """Those of `columns` that the user named as axes: a dict by role, and a list of those whose role is unknown."""
    axes: dict[str, str] = {}
    unknown = []
    for key, wanted in entries:
        matches = find(wanted, columns)
        # The axis t is not the temperature T, unless nothing else is a time.
        is_absent = TIME not in map(bare, columns) if wanted == TIME else not matches
        if key is None and role_of(wanted) and is_absent:
            continue
        among_values = find(wanted, values)
        if among_values and not matches:
            raise ValueError(
                f"The column '{among_values[0]}' of {table.source} is given both as an axis and as values. "
                "Name it only once."
            )
        name = lookup(wanted, columns, table.source, table.contents())
        role = key or role_of(name)
        if role in axes or name in axes.values():
            raise ValueError(f"'{name}' repeats an axis. Give each its own column: {option('axes', 'x=A,y=B,t=C')}.")
        if role is None:
            unknown.append(name)
        else:
            axes[role] = name
    return axes, unknown


def index_rows(
    table: Table, offered: dict[str, str], request: Request
) -> tuple[dict[str, str], dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The table's axes, as three dicts: the column of each role, and each such column's labels and codes.

    The labels are a column's distinct values in order, and the codes say which of them each row has. Of the `offered`
    columns, y and z are kept only if they prove to be coordinates.
    """
    import pandas as pd

    found = {role: _levels(table, name, role) for role, name in offered.items() if role in (RUN, "x")}
    time_columns = [offered.get(TIME), *(table.date_and_clock() or ())]
    time_codes = [table.cells[name].factorize()[0] for name in time_columns if name]
    for role in ("y", "z"):
        if role not in offered:
            continue
        name = offered[role]
        # A column called y is as often the measured value, so it is an axis only if rows need it to differ.
        is_named = name in table.positions or any(role in (entry.key, role_of(entry.name)) for entry in request.axes)
        has_space = any(other in found for other in SPACE)
        codes_so_far = time_codes + [axis.codes for axis in found.values()]
        is_needed = not has_space or first_repeat(codes_so_far) is not None
        if is_named or is_needed or _places_sensors(table, name, found, request):
            found[role] = _levels(table, name, role)

    if TIME in offered:
        places = pd.DataFrame({role: axis.codes for role, axis in found.items()})
        sensors = places.groupby(list(found)).ngroup().to_numpy()
        runs = found[RUN].codes if RUN in found else None
        times = table.times_in(offered[TIME], sensors, runs)
        found[TIME] = _Levels(*np.unique(times, return_inverse=True))

    axes = {role: name for role, name in offered.items() if role in found}
    labels = {name: found[role].labels for role, name in axes.items()}
    codes = {name: found[role].codes for role, name in axes.items()}
    return axes, labels, codes


def _levels(table: Table, name: str, role: str) -> _Levels:
    """The levels of a column of positions, or of one of runs, whose labels are text and are replaced by numbers."""
    if role != RUN:
        return _Levels(*levels(table.positions_in(name)))
    cells = table.cells[name].str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (cells == "").any():
        raise ValueError(f"Line {cells.index[cells == ''][0]} of {table.source} has no '{name}'. Fill it in.")
    order = {label: code for code, label in enumerate(sorted(cells.unique(), key=natural_order))}
    return _Levels(np.arange(len(order)), cells.map(order).to_numpy(int))


def _places_sensors(table: Table, name: str, found: dict[str, _Levels], request: Request) -> bool:
    """Whether a column is a further coordinate of scattered sensors: it is fixed at each, and x is no even grid."""
    space = [axis for role, axis in found.items() if role in SPACE]
    if all(is_regular(axis.labels) for axis in space) or (request.variables and request.dx is not None):
        return False
    if len(space) == 2 and not is_third_direction(name):
        return False
    others = [other for other in table.names if other != name and not role_of(other) and table.holds_values(other)]
    if not others and not request.variables:  # no column would be left to hold the values
        return False
    varies = table.cells[name].nunique() > 1
    return varies and is_fixed(table, name, [axis.codes for axis in space])


def is_fixed(table: Table, name: str, places: list[np.ndarray]) -> bool:
    """Whether a column has one value at each place, as a sensor's position or its serial number has."""
    return bool(table.cells[name].groupby(places).nunique().max() == 1)


def first_repeat(codes: list[np.ndarray]) -> tuple[int, int] | None:
    """The indices of the first two rows that have the same code on every axis, or None."""
    import pandas as pd

    places = pd.DataFrame(dict(enumerate(codes)))
    repeats = places.duplicated()
    if not repeats.any():
        return None
    second = repeats.idxmax()
    is_same = (places == places.loc[second]).all(axis=1)
    return int(is_same.idxmax()), int(second)
