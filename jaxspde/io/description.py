"""A report on what a source holds, and on what `load` would make of it."""

import textwrap
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from ..data.ensemble import Ensemble
from ..data.errors import listing
from .catalog import Catalog, Variable
from .readers import Table, open_source
from .recording import Recording
from .request import Request
from .runs import read_runs
from .sources import expand_sources

_MOST_ROWS = 60
_MOST_VALUES = 10**6


def describe(source: Any) -> str:
    """The variables or columns of a file or xarray object, and how `load` would read it or what it would ask.

    >>> np.savez("run.npz", sol=np.ones((32, 11)), x=0.5 * np.arange(32), t=np.linspace(0, 1, 11))
    >>> print(describe("run.npz"))
    'run.npz': NumPy archive
      sol  (32, 11)  float64
      x    (32,)     float64  0 to 15.5
      t    (11,)     float64  0 to 1
    Loads as u: realizations × frames × nodes = 1 × 11 × 32, dt = 0.1, dx = 0.5
      'sol' in 'run.npz' has shape (32, 11), which was read as (x, t).
    """
    sources = expand_sources(source)
    opened = open_source(sources.items[0], Request())
    lines = [f"{len(sources.items)} files. The first is:"] if len(sources.items) > 1 else []
    if isinstance(opened, Ensemble):
        return "\n".join([*lines, f"'{sources.items[0].name}': saved by jaxspde", repr(opened)])
    lines += _table_lines(opened) if isinstance(opened, Table) else _catalog_lines(opened)
    try:
        recordings = read_runs(sources, opened, Request(), losses=defaultdict(Counter))
        lines += _plan(next(recordings))
    except ValueError as error:
        lines.append(textwrap.fill(f"To load it: {error}", 110, subsequent_indent="  ", break_on_hyphens=False))
    # Names come from the file, and must not reach a terminal as control codes.
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n".join(lines))


def _catalog_lines(catalog: Catalog) -> list[str]:
    """A heading, then a line for each variable with its shape, type and content, or with why it is unreadable."""
    rows = [[name, _layout(v), str(v.array.dtype), _content(v)] for name, v in catalog.variables.items()]
    rows += [[name, "", "", problem] for name, problem in catalog.unreadable.items()]
    return [f"{catalog.source}: {catalog.kind}", *_aligned(rows)]


def _layout(variable: Variable) -> str:
    """A variable's shape as text, with the names of its dimensions if it has any."""
    if not variable.dims:
        return str(variable.shape)
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(variable.dims, variable.shape, strict=True))
    return f"({sizes})"


def _content(variable: Variable) -> str:
    """A variable's unit as text, after its first and last value if it is a vector of modest size."""
    unit = str(variable.attrs.get("units", ""))
    if len(variable.extents) > 1 or not 0 < variable.array.size <= _MOST_VALUES:
        return unit
    values = np.asarray(variable.array).ravel()
    if values.dtype.kind == "M":
        return " to ".join(np.datetime_as_string(values[[0, -1]], "auto"))
    if values.dtype.kind not in "fiu":
        return unit
    if values.size == 1:
        return f"{values[0]:.6g} {unit}"
    return f"{values[0]:.6g} to {values[-1]:.6g} {unit}"


def _table_lines(table: Table) -> list[str]:
    """A heading, then a line for each column with its kind, its number of distinct values and their range."""
    rows = []
    for name, cells in table.cells.items():
        try:
            values = np.unique(table.numbers(name))
            values = values[~np.isnan(values)]
            extent = f"{values[0]:.6g} to {values[-1]:.6g}" if values.size else ""
            rows.append([name, "numbers", f"{len(values)} distinct", extent])
        except ValueError:
            distinct = dict.fromkeys(cells)
            rows.append([name, "text", f"{len(distinct)} distinct", listing(distinct, 3)])
    return [f"{table.source}: table of {len(table.cells)} rows", *_aligned(rows)]


def _aligned(rows: list[list[str]]) -> list[str]:
    """The first `_MOST_ROWS` rows as lines with aligned columns, and a count of the rest."""
    shown = rows[:_MOST_ROWS]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in shown]
    if len(rows) > len(shown):
        lines.append(f"  and {len(rows) - len(shown)} more")
    return lines


def _plan(recording: Recording) -> list[str]:
    """The lines that say how a recording would be loaded: its fields, shape, steps and notes."""
    names = ", ".join(recording.fields)
    first_field = next(iter(recording.fields.values()))
    shape = " × ".join(map(str, first_field.shape))
    if recording.stations or any(coordinate.stretched for coordinate in recording.space):
        head = f"Loads as {names}: realizations × frames × sensors = {shape}, to be regridded"
    else:
        coordinates = zip("txyz", (recording.time, *recording.space), strict=False)
        steps = ", ".join(f"d{axis} = {coordinate.step:.6g}" for axis, coordinate in coordinates)
        head = f"Loads as {names}: realizations × frames × nodes = {shape}, {steps}"
    return [head, *(f"  {note}" for note in recording.notes)]
