"""The arguments of `load`, parsed. Text and Python values say the same things."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..data.errors import listing, option
from ..terms import check_field_name
from .names import ROLES, bare, find, natural_order, replicate_stem, role_of

DATE_ORDERS = ("dmy", "mdy", "ymd")


class Entry(NamedTuple):
    """`key=name`, or a bare `name`."""

    key: str | None
    name: str


@dataclass(frozen=True)
class Request:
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

    def __post_init__(self) -> None:
        if self.index not in (None, True, False):
            raise TypeError(f"index= is True if the first column is a coordinate, or False, not {self.index!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'The decimal mark is "." or ",", not {self.decimal!r}.')
        if self.dates not in (None, *DATE_ORDERS) and not (isinstance(self.dates, str) and "%" in self.dates):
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
            entries = [Entry(k.strip(), v if isinstance(v, str) else "+".join(v)) for k, v in items.items()]
        else:
            parts = [item.partition("=") for item in items]
            entries = [Entry(a.strip(), b.strip()) if equals else Entry(None, a.strip()) for a, equals, b in parts]
    except (TypeError, AttributeError):
        raise TypeError(f"{argument}= takes names, as text, a list or a dict, not {value!r}.") from None
    if any(not entry.name or entry.key == "" for entry in entries):
        raise ValueError(f"There is an empty name in {argument} {value!r}. Separate names with single commas.")
    return tuple(entries)


def parse_axes(value: Any) -> tuple[Entry, ...]:
    """Like `parse_entries`, with each key turned into its role."""
    if isinstance(value, str) and re.fullmatch(r"\s*[txyz](\s*[txyz])+\s*", value):
        letters = "".join(value.split())
        value = list(letters) if len(set(letters)) == len(letters) else value
    axes = []
    for key, name in parse_entries(value, "axes"):
        if key is not None and key not in ROLES and (name in ROLES or not role_of(key)) and role_of(name):
            key, name = name, key
        if key is not None and not role_of(key):
            raise ValueError(
                f"'{key}' is not an axis. The axes are {listing(ROLES)}, as in {option('axes', 't=Time')}."
            )
        axes.append(Entry(key and role_of(key), name))
    return tuple(axes)


def lookup(wanted: str, names: Sequence[str], source: str, contents: str) -> str:
    """The one name that `wanted` means."""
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
        if found := [n for n in names if fnmatch.fnmatch(n.casefold(), pattern) or replicate_stem(n) == pattern]:
            return sorted(found, key=natural_order)
    return [lookup(wanted, names, source, contents)]


Choice = tuple[str | None, list[str]]


def name_fields(
    chosen: list[Choice], inputs: list[Choice], notes: list[str], keep_names: bool = False
) -> tuple[dict[str, list[str]], tuple[str, ...]]:
    """The variables behind each field, one for each replicate, and which fields are inputs."""
    listed = [variables for _, variables in chosen]
    everything = chosen + [choice for choice in inputs if choice[1] not in listed]
    fields: dict[str, list[str]] = {}
    for key, variables in everything:
        lone = len(chosen) == 1 and variables is chosen[0][1] and not keep_names
        taken = any((k or bare(v[0])) == "u" for k, v in everything[1:])
        name = key or ("u" if lone and not taken else _field_name(variables, notes))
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
    plain = bare(variables[0])
    name = re.sub(r"[\W_²³¹]", "", (replicate_stem(plain) or plain) if len(variables) > 1 else plain)
    try:
        check_field_name(name)
    except ValueError as error:
        raise ValueError(f"{error} Rename it, as in {option('variable', f'v={variables[0]}')}.") from None
    if name != variables[0]:
        notes.append(f"'{variables[0]}' is the field {name}.")
    return name
