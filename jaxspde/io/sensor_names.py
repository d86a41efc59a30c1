"""What the names of a logger's columns say: which belong together, where each sensor stands, and in what unit."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .names import SPACE, natural_order, role_of, split_unit

FEWEST_SENSORS = 3  # for columns to be taken as a series unasked

_METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0, "km": 1e3, "in": 0.0254, "ft": 0.3048}
_SPELLINGS = {"um": "µm", "μm": "µm", "inch": "in", "inches": "in", "MM": "mm", "CM": "cm"}
_UNITS = "|".join([*_METRES, *_SPELLINGS, "px"])
_NUMBER = r"(?P<sign>[-−+]?)(?P<digits>(?:\d+(?:[.,p]\d+)?|(?<![^\W_])\.\d+)(?:[eE][-+]?\d+)?)"
# T5cm or "T (2.5 mm)", but not 5min or 5 m/s.
_LENGTH = re.compile(rf"{_NUMBER}(?P<gap>[ _]?)(?P<unit>{_UNITS})(?![^\W_]|/s\b)")
# T(x=0.5) or T@0.5, where the name itself says that the number is a position.
_STATED = re.compile(rf"(?:(?P<axis>[^\W\d_]+) ?=|@) ?{_NUMBER}(?![.,/]?\d| ?[^\W_])")
# depth_20 or x0.25, which may also be a counter.
_AFTER_AXIS = re.compile(rf"^(?P<axis>[^\W\d_]+)[_ ]?{_NUMBER}(?=$| ?[(\[])")
_SLASHED_UNIT = re.compile(r"(.+?) ?/ ?([^\W\d].*|[°%].*)")
_COUNTER = re.compile(r"\d+(?:\.\d+)?")


class Placement(NamedTuple):
    """The position of each of some columns, and their common unit of length if the names give one."""

    positions: Float[np.ndarray, " sensors"]
    unit: str | None


class _Label(NamedTuple):
    """A name cut at its position: T_-5cm (K) is "T_", "-", 5, "cm" and " (K)"."""

    before: str
    sign: str
    size: float
    unit: str | None
    after: str
    may_count: bool = False  # whether nothing binds the number to a unit or says that it is a position


def name_and_unit(label: str) -> tuple[str, str | None]:
    """A column's name without the unit of its values, and that unit.

    >>> name_and_unit("probe_3/°C"), name_and_unit("T5cm [K]"), name_and_unit("T (5 cm)")
    (('probe_3', '°C'), ('T5cm', 'K'), ('T (5 cm)', None))
    """
    name, unit = split_unit(label)
    if unit and unit.isdecimal():  # Temp(3) is an entry of an array
        return label, None
    if unit is None and (match := _SLASHED_UNIT.fullmatch(label)):
        name, unit = match.groups()
    if unit and _label(unit):  # a position in brackets is no unit
        return label, None
    return name, unit


def placement(names: Sequence[str]) -> Placement | None:
    """The positions that the names state, in the smallest of their units. None unless each states its own.

    >>> placement(["T-5cm", "T2.5cm", "T1m"])
    Placement(positions=array([ -5. ,   2.5, 100. ]), unit='cm')
    >>> placement(["h1_mm", "h2_mm", "h3_mm"]) is None  # gauges 1 to 3, which read millimetres
    True
    """
    labels = _labels(names)
    if len(labels) < len(names) or _are_counters(labels) or _are_split_numbers(labels):
        return None
    units = {label.unit for label in labels}
    if len(units) > 1 and not units <= _METRES.keys():
        return None
    unit = min(units, key=lambda unit: _METRES.get(unit or "", 1.0))
    scales = [1.0 if label.unit == unit else _METRES[str(label.unit)] / _METRES[str(unit)] for label in labels]
    if has_hyphens(names):  # then only a second dash is a minus, as in T--5cm
        signs = [-1.0 if label.before.endswith("-") else 1.0 for label in labels]
    else:
        signs = [-1.0 if label.sign == "-" else 1.0 for label in labels]
    # Rounding to 12 figures undoes the error of the conversion, and adding 0 turns -0 into 0.
    sizes = [float(f"{label.size * scale:.12g}") for label, scale in zip(labels, scales, strict=True)]
    return Placement(np.multiply(signs, sizes) + 0.0, unit)


def has_hyphens(names: Sequence[str]) -> bool:
    """Whether a dash joins every name to its number, as in T-5cm and T-10cm, so that it is no minus sign."""
    labels = map(_label, names)
    return all(label and label.sign == "-" and label.before.removesuffix("-")[-1:].isalnum() for label in labels)


def series_among(names: Sequence[str]) -> dict[str, list[str]]:
    """The groups of names that differ only by a position or a counter, each under a pattern that matches it.

    >>> series_among(["T50cm", "T1m", "T5cm", "battery", "ch2/V", "ch10/V", "ch1/V"])
    {'T*': ['T5cm', 'T50cm', 'T1m'], 'ch*/V': ['ch1/V', 'ch2/V', 'ch10/V']}
    """
    groups: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for name in names:
        if label := _label(name):
            prefix = _masked(label.before).rstrip("-").casefold()
            groups[prefix, _masked(label.after)].append(name)
        elif _COUNTER.search(name):
            groups[_masked(name).casefold(), "counter"].append(name)
    parts = [part for group in groups.values() for part in _profiles(group)]
    return {pattern_of(part): in_order(part) for part in parts if len(part) >= FEWEST_SENSORS}


def in_order(names: Sequence[str]) -> list[str]:
    """The names by their positions if they state any, and else by their numbers: s2 before s10, s0.25 before s0.5."""
    if placed := placement(names):
        return [names[at] for at in np.argsort(placed.positions, kind="stable")]
    numbers = {name: tuple(map(float, _COUNTER.findall(name))) for name in names}
    if len(set(map(_masked, names))) == 1 and len(set(numbers.values())) == len(names):
        return sorted(names, key=numbers.__getitem__)
    return sorted(names, key=lambda name: natural_order(name.casefold()))


def pattern_of(names: Sequence[str]) -> str:
    """A pattern with one wildcard that matches all the names."""
    starts = {re.split(r"[-−+]?\d", name)[0] for name in names}
    ends = {re.split(r"\d", name)[-1] for name in names}
    stems = {label.before for label in _labels(names)}
    if len(starts) == len(stems) == 1:
        starts = stems
    start = min(starts, key=len)
    end = ends.pop() if len(ends) == 1 else ""
    return f"{start}*{end}"


def _labels(names: Sequence[str]) -> list[_Label]:
    """The labels of those names that state a position."""
    return [label for label in map(_label, names) if label]


def _label(name: str) -> _Label | None:
    """The name cut at its position. None if it states none, or several, or one that may have other digits."""
    matches = list(_LENGTH.finditer(name))
    for pattern in (_STATED, _AFTER_AXIS):
        if not matches:
            matches = [m for m in pattern.finditer(name) if not m["axis"] or role_of(m["axis"]) in SPACE]
    if len(matches) != 1:
        return None
    match = matches[0]
    before = name[: match.start("sign")]
    is_part = re.search(r"\d[/.,]$", before)  # of a fraction, or of a longer number
    if is_part or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match["digits"]):  # its comma may part thousands
        return None
    unit = match.groupdict().get("unit")
    is_unit_apart = bool(match.groupdict().get("gap"))
    follows_letter = bool(re.search(r"[^\W\d]$", before))
    return _Label(
        before=before,
        sign=match["sign"].replace("−", "-"),
        size=float(re.sub("[,p]", ".", match["digits"])),
        unit=_SPELLINGS.get(unit or "", unit),
        after=name[match.end() :],
        may_count=match.re is _AFTER_AXIS or (is_unit_apart and follows_letter),
    )


def _masked(text: str) -> str:
    """The text with each number replaced by #, so that the names of one series compare equal."""
    return _COUNTER.sub("#", text)


def _profiles(group: list[str]) -> list[list[str]]:
    """A group of names as one or more series.

    A group that has a position twice, such as A1_5cm and A2_5cm, is split by the rest of its names.
    """
    placed = placement(group)
    if placed is None or len(set(placed.positions)) == len(group):
        return [group]
    parts = defaultdict(list)
    for name in group:
        if label := _label(name):
            parts[label.before, label.after].append(name)
    return list(parts.values())


def _are_counters(labels: Sequence[_Label]) -> bool:
    """Whether the names only number their sensors in turn, as x1, x2 do, or h1_mm, h2_mm with their values' unit."""
    if not all(label.may_count for label in labels):
        return False
    steps = np.diff(sorted(label.size for label in labels))
    return len(steps) == 0 or bool(np.mean(steps == 1) > 0.5)


def _are_split_numbers(labels: Sequence[_Label]) -> bool:
    """Whether the digits before a position may belong to it, as in the layer T5-10cm or the depth T_0_5m."""
    if any(label.sign == "-" and label.before[-1:].isdecimal() for label in labels):
        # Layers touch, so that most begin where another ends.
        matches = [re.search(r"[\d.]*\d$", label.before) for label in labels]
        starts = {float(match[0]) for match in matches if match}
        ends = {label.size for label in labels}
        return len(starts & ends) >= len(labels) / 2
    after_zero = sum(bool(re.search(r"(?<!\d)0_$", label.before)) for label in labels)
    return after_zero > 1 or any(re.search(r"(?<![^\W_])\d+_$", label.before) for label in labels)
