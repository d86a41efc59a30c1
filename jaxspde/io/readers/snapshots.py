"""Tables with a row for each point and a column for each time, as COMSOL exports them: x, y, T (K) @ t=0.5, …"""

import re
from dataclasses import replace

from ..names import SPACE, role_of, split_unit
from .table import Table

_SNAPSHOT = re.compile(
    r"(?:(?P<name>.+?) @ (?:\d+: )?|)(?P<before>.*[,;] )?"
    r"(?i:t|time)=(?P<time>[^\s;]+?)(?: (?P<unit>\w+))?(?P<after>[,;] .*)?"
)


def melted(table: Table, length_unit: str | None) -> Table | None:
    """A table with a column for each time as a long table, or None if it is not laid out so.

    Positions that state no unit are given `length_unit`, the file's unit of length.
    """
    import pandas as pd

    names = table.names
    snapshots = {name: match for name in names if (match := _SNAPSHOT.fullmatch(name))}
    leading = names[: len(names) - len(snapshots)]
    is_named = any(match["name"] for match in snapshots.values())
    are_space_axes = all(role_of(name) in SPACE for name in leading)
    are_points = 0 < len(leading) <= len(SPACE) and (is_named or (len(leading) > 1 and are_space_axes))
    if not snapshots or snapshots.keys() & set(leading) or not are_points:
        return None
    settings = {(match["before"] or "") + (match["after"] or "") for match in snapshots.values()}
    if len(settings) > 1:
        first, second, *_ = sorted(setting.strip(",; ") for setting in settings)
        raise ValueError(f"{table.source} holds a sweep, with {first} and {second}. Export one setting a file.")
    # A node on the border between two domains is listed once for each.
    cells = table.cells.drop_duplicates()
    if repeats := len(table.cells) - len(cells):
        table.notes.append(f"{repeats:,} rows of {table.source} repeat an earlier one exactly, and were dropped.")

    by_time: dict[str, dict[str, str]] = {}  # for each time, the quantity in each of its columns
    for label, match in snapshots.items():
        name = match["name"] or "value"
        own = by_time.setdefault(match["time"], {})
        if name in (*leading, *own.values()):
            raise ValueError(f"{table.source} has several columns of {name} at t={match['time']}. Keep only one.")
        own[label] = name
    unit = next(iter(snapshots.values()))["unit"]
    clock = f"time ({unit})" if unit else "time"
    frames = []
    for time, own in by_time.items():
        frame = cells[[*leading, *own]].rename(columns=own)
        frames.append(frame.assign(**{clock: time}))
    positions = sorted(leading, key=lambda name: str(role_of(name))) if are_space_axes else leading
    long = replace(table, cells=pd.concat(frames).fillna("").astype(object), positions=tuple(positions))
    return with_length_unit(long, leading, length_unit)


def with_length_unit(table: Table, names: list[str], unit: str | None) -> Table:
    """The table with `unit` added to those of the columns `names` that state none."""
    renamed = {name: f"{name} ({unit})" for name in names if unit and not split_unit(name)[1]}
    positions = tuple(renamed.get(name, name) for name in table.positions)
    return replace(table, cells=table.cells.rename(columns=renamed), positions=positions)
