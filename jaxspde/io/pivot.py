"""From a long table, with one row for each time and position, to arrays."""

import math
from dataclasses import replace

import numpy as np

from ..data.errors import listing, option
from .catalog import Catalog, Variable, sliceable
from .names import ROLES, RUN, SPACE, TIME, find, natural_order, replicate_stem, role_of, split_unit
from .readers import Table
from .request import Entry, Request, expand, lookup

# Rows that fill less of their grid than this are scattered points, not a grid with gaps.
_LEAST_FILLED = 0.1


def pivot(table: Table, request: Request) -> tuple[Catalog, Request]:
    """The requested columns as arrays over named dimensions, and the request restated for them."""
    notes = list(table.notes)
    variables = _group_replicates(table, request.variables, notes)
    fields = {entry.key for entry in variables}
    wanted = [*variables, *(entry for entry in request.inputs if entry.name not in fields)]
    used = [name for entry in wanted for name in _columns(table, entry.name)]
    axes = _axis_columns(table, request.axes, used)
    labels: dict[str, np.ndarray] = {}
    codes: dict[str, np.ndarray] = {}
    for role in (RUN, TIME, *SPACE):
        # A column called y is as often the measured value, so it is an axis only if rows need it to differ.
        needed = role not in ("y", "z") or any(role in (e.key, role_of(e.name)) for e in request.axes)
        if role in axes and (needed or len(labels) < 2 + (RUN in axes) or _first_repeat(list(codes.values()))):
            labels[axes[role]], codes[axes[role]] = _levels(table, axes[role], role)
    axes = {role: name for role, name in axes.items() if name in labels}
    if not variables:
        variables = _only_values(table, [*labels, *used])
        used += _columns(table, variables[0].name)
    shape = tuple(map(len, labels.values()))
    _check_grid(table, codes, shape, notes)
    arrays = {name: Variable(sliceable(values), (name,), is_coordinate=True) for name, values in labels.items()}
    for name in used:
        array = np.full(shape, np.nan)
        array[tuple(codes.values())] = table.numbers(name)
        arrays[name] = Variable(sliceable(array), tuple(labels))
    if not request.axes:
        notes.append("The axes are " + ", ".join(f"{role} = '{name}'" for role, name in axes.items()) + ".")
    restated = replace(request, variables=variables, axes=tuple(Entry(*pair) for pair in axes.items()))
    return Catalog(table.source, "table", arrays, notes=notes), restated


def _columns(table: Table, wanted: str) -> list[str]:
    return expand(wanted, list(table.columns), table.source, table.contents())


def _are_replicates(names: list[str]) -> bool:
    stems = {replicate_stem(name) for name in names}
    return len(stems) == 1 and None not in stems


def _group_replicates(table: Table, entries: tuple[Entry, ...], notes: list[str]) -> tuple[Entry, ...]:
    """Columns that differ only by a counter are one field; so is a run of them after `name=`."""
    groups: list[tuple[str | None, list[str]]] = []
    for key, wanted in entries:
        names = _columns(table, wanted)
        if key is None and groups and _are_replicates(groups[-1][1] + names):
            groups[-1][1].extend(names)
        else:
            groups.append((key, names))
    if len(groups) > 1 and all(key is None and len(names) == 1 for key, names in groups):
        names = [names[0] for _, names in groups]
        notes.append(
            f"{listing(names)} were read as separate fields; "
            f"{option('variable', '+'.join(names))} would make them replicates of one."
        )
    return tuple(Entry(key, "+".join(names)) for key, names in groups)


def _axis_columns(table: Table, entries: tuple[Entry, ...], values: list[str]) -> dict[str, str]:
    """The column of each axis: as requested, and else by its name."""
    columns = [name for name in table.columns if name not in values]
    axes: dict[str, str] = {}
    unknown = []
    for key, wanted in entries:
        if key is None and role_of(wanted) and not find(wanted, columns):
            continue
        name = lookup(wanted, columns, table.source, table.contents())
        role = key or role_of(name)
        if role in axes or name in axes.values():
            raise ValueError(f"'{name}' repeats an axis. Give each its own column: {option('axes', 'x=A,y=B,t=C')}.")
        if role is None:
            unknown.append(name)
        else:
            axes[role] = name
    for role in ROLES:
        found = [name for name in columns if role_of(name) == role and name not in (*axes.values(), *unknown)]
        found = [name for name in found if split_unit(name)[0] in (role, "time")] or found
        found = [name for name in found if split_unit(name)[0].lower() not in ("t", "frame", "step")] or found
        if role not in axes and len(found) == 1 and not (role in SPACE and unknown and not axes.keys() & set(SPACE)):
            axes[role] = found[0]
    lacking = [TIME] * (TIME not in axes) + ["x"] * (not axes.keys() & set(SPACE))
    if len(unknown) == len(lacking) == 1:
        axes[lacking[0]] = unknown[0]
    elif unknown or lacking:
        example = {role: axes.get(role, "COLUMN") for role in ("x", TIME)}
        raise ValueError(
            f"{table.source} has {table.contents()}. Say which is the position and which the time, as in "
            f"{option('axes', ','.join(map('='.join, example.items())))}; y=, z= and realization= name further axes."
        )
    return {role: axes[role] for role in ROLES if role in axes}


def _only_values(table: Table, taken: list[str]) -> tuple[Entry, ...]:
    names = [name for name in table.columns if name not in taken and table.holds_values(name)]
    if len(names) == 1 or _are_replicates(names):
        return (Entry(None, "+".join(sorted(names, key=natural_order))),)
    if not names:
        raise ValueError(f"{table.source} has no column of values besides its axes. It has {table.contents()}.")
    stems = dict.fromkeys(filter(None, map(replicate_stem, names)))
    groups = [group for stem in stems if len(group := [n for n in names if replicate_stem(n) == stem]) > 1]
    replicates = f", or several replicates, as in {option('variable', ','.join(groups[-1]))}" if groups else ""
    raise ValueError(
        f"{table.source} has several columns of values: {listing(names)}. "
        f"Choose one, as in {option('variable', 'COLUMN')}{replicates}."
    )


def _levels(table: Table, name: str, role: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of an axis, in order, and which of them each row has."""
    if role != RUN:
        return np.unique(table.coordinate(name), return_inverse=True)
    cells = [cell.casefold() for cell in table.columns[name]]
    if "" in cells:
        raise ValueError(f"Line {table.lines[cells.index('')]} of {table.source} has no '{name}'. Fill it in.")
    order = {label: code for code, label in enumerate(sorted(set(cells), key=natural_order))}
    return np.arange(len(order)), np.array([order[cell] for cell in cells])


def _first_repeat(codes: list[np.ndarray]) -> tuple[int, int] | None:
    """Two rows with the same place on every axis."""
    order = np.lexsort(codes)
    same = np.flatnonzero(np.all(np.diff(np.array(codes)[:, order]) == 0, axis=0))
    return (order[same[0]], order[same[0] + 1]) if same.size else None


def _check_grid(table: Table, codes: dict[str, np.ndarray], shape: tuple[int, ...], notes: list[str]) -> None:
    if repeat := _first_repeat(list(codes.values())):
        place = " and ".join(f"{name} = {table.columns[name][repeat[0]]}" for name in codes)
        raise ValueError(
            f"Lines {table.lines[repeat[0]]} and {table.lines[repeat[1]]} of {table.source} both have {place}. "
            f"If a column tells runs apart, name it with {option('axes', 'realization=COLUMN')}; "
            "otherwise remove the repeat, or save the coordinates with more digits."
        )
    rows, cells = len(table.lines), math.prod(shape)
    if rows < _LEAST_FILLED * cells:
        counts = " and ".join(f"{size} values of {name}" for name, size in zip(codes, shape, strict=True))
        raise ValueError(
            f"The {rows} rows of {table.source} do not lie on a grid: they have {counts}. "
            "Check the choice of axes, or bin the points onto an even grid first."
        )
    if rows < cells:
        notes.append(f"{cells - rows} of the {cells} points have no row, and count as missing.")
