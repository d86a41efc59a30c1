"""Tables of velocity vectors, as OpenPIV, LaVision's DaVis and TSI's Insight export them."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from ..names import SPACE, bare, find, split_unit
from ..request import Entry, Request
from .table import Table

_COMPONENTS = {
    "u": ("u", "vx", "velocity u"),
    "v": ("v", "vy", "velocity v"),
    "w": ("w", "vz", "velocity w"),
}
_VALID_IF_POSITIVE = ("chc", "isvalid")  # of TSI and of DaVis
_VALID_IF_ZERO = ("flags", "mask")  # of OpenPIV
_QUOTED = re.compile(r'"([^"\n]*)"')
_TECPLOT = re.compile(r'(?is)\s*(?:TITLE\s*=\s*"[^"\n]*"\s*)?VARIABLES\s*=((?:\s*"[^"\n]*"\s*,?)+).*?\bZONE\b[^\n]*\n')
_HEADER_CHARACTERS = 16384


def stated_columns(text: str, source: str) -> tuple[list[str], int] | None:
    """The names of the columns and the number of lines before the data, if the text has a DaVis or Tecplot header.

    >>> stated_columns('VARIABLES="X mm", "U m/s", "CHC" ZONE I=2, F=POINT\\n0, 1, 1', "")
    (['X (mm)', 'U (m/s)', 'CHC'], 1)
    """
    if text.startswith("#DaVis"):
        return _davis_columns(text.partition("\n")[0], source), 1
    match = _TECPLOT.match(text[:_HEADER_CHARACTERS])
    if not match:
        return None
    lines = match[0].count("\n")
    for line in text[match.end() : _HEADER_CHARACTERS].split("\n"):  # a zone's settings may go on for several lines
        if "=" not in line:
            break
        lines += 1
    if re.search(r"(?i)(\bF|DATAPACKING)\s*=\s*BLOCK", text[:_HEADER_CHARACTERS]):
        raise ValueError(f"{source} is a Tecplot file packed in blocks. Export it with a row for each point.")
    # TSI parts a name from its unit by a space alone.
    return [re.sub(r"^([XYZUVW]) ([^\s(\[]+)$", r"\1 (\2)", name) for name in _QUOTED.findall(match[1])], lines


def _davis_columns(line: str, source: str) -> list[str]:
    """The names of the columns, with their units, from the first line of a DaVis text file.

    DaVis 10 names each column. Earlier versions give a quantity and a unit for x, for y and for the vectors.
    """
    quoted = _QUOTED.findall(line)
    if quoted and all(split_unit(name)[1] for name in quoted):
        return quoted
    kind = re.search(r"\b([23])D-vector\b", line)
    if not kind or len(quoted) < 6:
        raise ValueError(f"{source} is from DaVis, but its first line names no vector field. Export it as CSV.")
    count = int(kind[1])
    *lengths, speed = quoted[1::2]
    lengths.append(lengths[-1])  # z has the unit of y
    positions = [f"{axis} ({unit})" for axis, unit in zip(SPACE[:count], lengths, strict=False)]
    return positions + [f"{component} ({speed})" for component in "uvw"[:count]]


def as_vectors(table: Table, request: Request) -> Table | None:
    """The table with its velocity components as its fields and its flagged vectors missing.

    It is None unless the table has the columns x, y, u and v, in one of their spellings.
    """
    plain = {bare(name).lower(): name for name in table.names}
    components = {
        field: plain[spelling]
        for field, spellings in _COMPONENTS.items()
        for spelling in spellings
        if spelling in plain
    }
    if not plain.keys() >= {"x", "y"} or not components.keys() >= {"u", "v"}:
        return None
    asked = {name for entry in (*request.variables, *request.inputs) for name in find(entry.name, table.names)}
    # In a table that is not laid out as OpenPIV's, a mask may as well mark what is valid.
    is_openpiv = list(plain)[:4] == ["x", "y", "u", "v"]
    known = _VALID_IF_POSITIVE + _VALID_IF_ZERO if is_openpiv else _VALID_IF_POSITIVE
    flags = {key: plain[key] for key in known if plain.get(key) not in (None, *asked)}
    rejected = np.zeros(len(table.cells), bool)
    notes = list(table.notes)
    for key, name in flags.items():
        marks = table.numbers(name)
        if key in _VALID_IF_POSITIVE:
            rejected |= marks <= 0
            notes.append(f"Vectors whose '{name}' is not positive are missing.")
        else:
            rejected |= marks != 0
            notes.append(f"Vectors whose '{name}' is not 0 are missing.")
    fields = tuple(Entry(field, name) for field, name in components.items())
    return _blanked(replace(table, notes=notes, positions=(plain["x"], plain["y"]), fields=fields), rejected)


def without_zero_vectors(table: Table) -> Table:
    """The table with the vectors that are exactly zero missing. DaVis's text files write rejected ones so."""
    if not table.fields or any(name.lower() in _VALID_IF_POSITIVE for name in table.names):
        return table
    rejected = np.all([table.numbers(name) == 0 for _, name in table.fields], axis=0)
    note = "Vectors that are exactly zero are missing, since DaVis writes its rejected ones so."
    return _blanked(replace(table, notes=[*table.notes, note]), rejected)


def _blanked(table: Table, rejected: Bool[np.ndarray, " rows"]) -> Table:
    """The table with NaN for its fields in the `rejected` rows."""
    cells = table.cells.copy()
    cells.loc[rejected, [name for _, name in table.fields]] = "nan"
    return replace(table, cells=cells)
