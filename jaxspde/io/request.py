"""The arguments of `load`, parsed. Text and Python values say the same things."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.dates import is_temporal
from ..data.errors import listing, option
from ..terms import check_field_name
from .names import ROLES, SPACE, bare, find, natural_order, replicate_stem, role_of

DATE_ORDERS = ("dmy", "mdy", "ymd")


class Entry(NamedTuple):
    """`key=name`, or a bare `name`."""

    key: str | None
    name: str


@dataclass(frozen=True, eq=False)
class Request:
    """What the user says about a source. The attributes are the arguments of `load`."""

    variables: tuple[Entry, ...] = ()
    axes: tuple[Entry, ...] = ()
    inputs: tuple[Entry, ...] = ()
    dt: Any = None
    dx: Any = None
    missing: tuple[float, ...] | None = None
    index: bool | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    dates: str | None = None
    times: np.ndarray | None = None
    positions: Float[np.ndarray, "sensors axes"] | None = None

    @property
    def is_empty(self) -> bool:
        """Whether it leaves everything to the source."""
        names = self.variables + self.axes + self.inputs
        others = [value for key, value in vars(self).items() if key not in ("variables", "axes", "inputs")]
        return not names and all(value is None for value in others)

    def __post_init__(self) -> None:
        """Refuse arguments that contradict each other, or that have no meaning."""
        if self.times is not None and self.dt is not None:
            raise ValueError("Both the frames' times and an even step between them were given. Give only one.")
        if self.positions is not None and self.positions.shape[1] == 1 and self.dx is not None:
            raise ValueError("Both the sensors' positions and an even step between them were given. Give only one.")
        if self.index not in (None, True, False):
            raise TypeError(f"index= is True if the first column is a coordinate, or False, not {self.index!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'The decimal mark is "." or ",", not {self.decimal!r}.')
        is_format = isinstance(self.dates, str) and "%" in self.dates
        if self.dates not in (None, *DATE_ORDERS) and not is_format:
            raise ValueError(
                f'Dates are in the order {listing(DATE_ORDERS)}, or in a format such as "%H:%M", not {self.dates!r}.'
            )


def parse_entries(value: Any, argument: str) -> tuple[Entry, ...]:
    """Read "a,k=b", ["a", "k=b"] or {"k": "b"}. A list as a mapping's value is joined with "+"."""
    if value is None:
        return ()
    items = value.split(",") if isinstance(value, str) else value
    try:
        if isinstance(items, Mapping):
            entries = [
                Entry(key.strip(), names if isinstance(names, str) else "+".join(names)) for key, names in items.items()
            ]
        else:
            entries = [_parse_entry(item) for item in items]
    except (TypeError, AttributeError):
        raise TypeError(f"{argument}= takes names, as text, a list or a dict, not {value!r}.") from None
    if any(not entry.name or entry.key == "" for entry in entries):
        raise ValueError(f"There is an empty name in {argument} {value!r}. Separate names with single commas.")
    return tuple(entries)


def _parse_entry(text: str) -> Entry:
    """The entry that "key=name" or "name" spells."""
    before, equals, after = text.partition("=")
    if equals:
        return Entry(before.strip(), after.strip())
    return Entry(None, before.strip())


def parse_axes(value: Any) -> tuple[Entry, ...]:
    """Like `parse_entries`, with each key turned into its role."""
    if isinstance(value, str) and re.fullmatch(r"\s*[txyz](\s*[txyz])+\s*", value):
        letters = "".join(value.split())
        if len(set(letters)) == len(letters):  # "txy" lists three axes, but "xx" is a name
            value = list(letters)
    axes = []
    for key, name in parse_entries(value, "axes"):
        # A pair may be written either way round, as t=Time or as Time=t.
        if key is not None and key not in ROLES and (name in ROLES or not role_of(key)) and role_of(name):
            key, name = name, key
        if key is not None and not role_of(key):
            raise ValueError(
                f"'{key}' is not an axis. The axes are {listing(ROLES)}, as in {option('axes', 't=Time')}."
            )
        axes.append(Entry(key and role_of(key), name))
    return tuple(axes)


def parse_times(value: Any) -> np.ndarray | None:
    """The frames' times as a vector of numbers, dates or durations. Text is read as ISO dates."""
    if value is None:
        return None
    times = np.asarray(value)
    if times.ndim == 1 and times.dtype.kind == "U" and all(re.match(r"\d{4}-", text) for text in times):
        with suppress(ValueError):
            times = times.astype("datetime64")
    if times.ndim != 1 or not (times.dtype.kind in "fiu" or is_temporal(times)):
        raise TypeError(f"times= takes a number or a date for each frame, as in [0, 1.5, 4], not {value!r:.80}.")
    if np.any(times != times) or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise ValueError("Some of the given times are missing or infinite. Give every frame its time.")
    return times


def parse_positions(value: Any) -> Float[np.ndarray, "sensors axes"] | None:
    """The sensors' positions, from a number for each or a row of up to three."""
    if value is None:
        return None
    usage = "positions= takes a finite number for each sensor, as in [0, 1.5, 4], or a row (x, y) for each"
    try:
        positions = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{usage}, not {value!r:.80}.") from None
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim != 2 or not 1 <= positions.shape[1] <= len(SPACE) or not np.isfinite(positions).all():
        raise ValueError(f"{usage}, not {value!r:.80}.")
    return positions


def lookup(wanted: str, names: Sequence[str], source: str, contents: str) -> str:
    """The one of `names` that `wanted` means. If there is none, the error lists the `contents` of `source`."""
    found = find(wanted, names)
    if not found:
        raise ValueError(f"There is no '{wanted}' in {source}. It holds {contents}.")
    if len(found) > 1:
        raise ValueError(f"'{wanted}' could mean {listing(found)} in {source}. Give the name in full.")
    return found[0]


def expand(wanted: str, names: Sequence[str], source: str, contents: str) -> list[str]:
    """The replicates that 'a+b', 'Dens*' or the stem 'Dens' stand for; a plain name stands for itself."""
    if not find(wanted, names):
        if "+" in wanted:
            return [lookup(part.strip(), names, source, contents) for part in wanted.split("+")]
        pattern = wanted.casefold()
        found = [name for name in names if fnmatch.fnmatch(name.casefold(), pattern) or replicate_stem(name) == pattern]
        if found:
            return sorted(found, key=natural_order)
    return [lookup(wanted, names, source, contents)]


Choice = tuple[str | None, list[str]]  # the user's name for a field, if any, and the variables behind it


def name_fields(
    chosen: list[Choice], inputs: list[Choice], notes: list[str], keep_names: bool = False
) -> tuple[dict[str, list[str]], tuple[str, ...]]:
    """The variables behind each field, one for each replicate, and which fields are inputs."""
    listed = [variables for _, variables in chosen]
    everything = chosen + [choice for choice in inputs if choice[1] not in listed]
    # A lone field is called u, unless an input has that name.
    is_u_taken = any((key or bare(variables[0])) == "u" for key, variables in everything[1:])
    first_is_u = len(chosen) == 1 and not keep_names and not is_u_taken
    fields: dict[str, list[str]] = {}
    for number, (key, variables) in enumerate(everything):
        if key:
            name = key
        elif number == 0 and first_is_u:
            name = "u"
        else:
            name = _field_name(variables, notes)
        if name in fields or len(set(variables)) < len(variables):
            raise ValueError(f"'{name}' is given twice. Name each field once, as in {option('variable', 'u=a,v=b')}.")
        if len(variables) > 1:
            notes.append(
                f"{listing(variables)} were read as replicates of the field {name}; "
                f"{option('variable', f'u={variables[0]},v={variables[1]}')} would make them separate fields."
            )
        fields[name] = variables
    known = [variables for _, variables in inputs]
    return fields, tuple(name for name, variables in fields.items() if variables in known)


def _field_name(variables: list[str], notes: list[str]) -> str:
    """A valid field name, made from that of its variable or from the stem of its replicates."""
    name = bare(variables[0])
    if len(variables) > 1:
        name = replicate_stem(name) or name
    name = re.sub(r"[\W_²³¹]", "", name)
    try:
        check_field_name(name)
    except ValueError as error:
        raise ValueError(f"{error} Rename it, as in {option('variable', f'v={variables[0]}')}.") from None
    if name != variables[0]:
        notes.append(f"'{variables[0]}' is the field {name}.")
    return name
