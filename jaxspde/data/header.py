"""What an ensemble knows besides its numbers, and the JSON form that every saved format shares."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from ..space import Grid, grid_from_dict, grid_to_dict, needs_format
from .dates import Clock

FORMAT = 3
_WITH_READINGS = 3  # the first format that holds the readings of sensors
HEADER_FILE = "ensemble.json"
_KIND = "jaxspde ensemble"


@dataclass(frozen=True)
class Header:
    """The names, inputs, units, notes and clock of an ensemble. `dims` are the source's own names for the axes.

    It is hashable, since it is the static part of the pytree.
    """

    names: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    units: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    clock: Clock | None = None


def encode_header(header: Header, grid: Grid, sensor_groups: int = 0) -> str:
    """The description as JSON, in the oldest format that can hold it. `sensor_groups` is 0 without readings."""
    record = {
        "kind": _KIND,
        "format": needs_format(grid),
        "fields": header.names,
        "inputs": header.inputs,
        "grid": grid_to_dict(grid),
        "units": dict(header.units),
        "notes": header.notes,
        "dims": header.dims,
        "clock": asdict(header.clock) if header.clock else None,
    }
    if sensor_groups:
        record |= {"format": _WITH_READINGS, "sensor_groups": sensor_groups}
    return json.dumps(record, indent=1) + "\n"


def count_sensor_groups(text: str | bytes) -> int:
    """How many arrays of positions go with a description that `decode_header` accepts: 0 if it has no readings."""
    return int(json.loads(text).get("sensor_groups", 0))


def decode_header(text: str | bytes, source: str) -> tuple[Header, Grid]:
    """The header and the grid in the JSON that `encode_header` wrote. Damage or a newer format is a ValueError."""
    damaged = f"The description of the ensemble in {source} is damaged. Save or copy it again."
    try:
        record = json.loads(text)
        version = record["format"]
        if record["kind"] != _KIND or not isinstance(version, int):
            raise ValueError(record["kind"])
        if version <= FORMAT:
            return _header(record), grid_from_dict(record["grid"])
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(damaged) from error
    raise ValueError(
        f"{source} is an ensemble in format {version}, newer than the format {FORMAT} that this version of jaxspde "
        "reads. Upgrade jaxspde."
    )


def _header(record: dict[str, Any]) -> Header:
    """The header in a decoded JSON record. What it raises on a damaged one, `decode_header` puts into words."""

    def texts(key: str) -> tuple[str, ...]:
        return tuple(map(str, record[key]))

    names = texts("fields")
    if not names or not all(name.isalnum() for name in names):  # they become file names
        raise ValueError(names)
    return Header(
        names=names,
        inputs=texts("inputs"),
        units=tuple((key, str(unit)) for key, unit in record["units"].items()),
        notes=texts("notes"),
        dims=texts("dims"),
        clock=Clock(**record["clock"]) if record["clock"] else None,
    )
