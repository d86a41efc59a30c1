"""The text of flags, as the values that the library takes."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

from ..moments import Assumptions
from ..regression import SpikeSlab
from ..simulation import ConservedNoise, CorrelatedNoise, NodeNoise, Noise, WhiteNoise
from ..space import AXES, BoundaryLike, Dirichlet, Neumann, Robin
from ..terms import Library

_SWITCHES = dict.fromkeys(["yes", "true", "on", "1"], True) | dict.fromkeys(["no", "false", "off", "0"], False)
_KINDS = ("open", "periodic", "neumann", "dirichlet")
# By name, the class of a boundary condition and how many arguments it may be given.
_WALLS = {"dirichlet": (Dirichlet, (1,)), "neumann": (Neumann, (1,)), "robin": (Robin, (2, 3))}
_NOISES: dict[str, type[Noise]] = {"node": NodeNoise, "white": WhiteNoise, "conserved": ConservedNoise}


def items(text: str) -> list[str]:
    """Split at the commas that are outside brackets.

    >>> items("u, dot(grad(u), grad(v))")
    ['u', 'dot(grad(u), grad(v))']
    """
    parts = []
    depth = 0
    start = 0
    for position, character in enumerate(text):
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if depth < 0:
            break
        if character == "," and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
    parts.append(text[start:].strip())
    if depth:
        raise ValueError(f"The brackets in {text!r} do not match.")
    if not all(parts):
        raise ValueError(f"There is an empty item in {text!r}. Separate items with single commas.")
    return parts


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number. Write it like 0.5 or 1e-3.") from None


def numbers(text: str) -> list[float]:
    return [number(item) for item in items(text)]


def whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number.") from None


def count(text: str) -> int:
    """A whole number of 1 or more."""
    if whole(text) < 1:
        raise ValueError(f"It must be 1 or more, not {text}.")
    return int(text)


def counts(text: str) -> list[int]:
    return [count(item) for item in items(text)]


def seed(text: str) -> int:
    """A whole number from 0 to 2³² - 1."""
    # JAX keeps only 32 bits of a seed unless float64 is on, so larger ones would repeat smaller ones.
    if not 0 <= whole(text) < 2**32:
        raise ValueError(f"It must be from 0 to {2**32 - 1}, not {text}.")
    return int(text)


def switch(text: str) -> bool:
    """True for yes, true, on or 1, and False for no, false, off or 0."""
    if text.lower() not in _SWITCHES:
        raise ValueError(f"Give yes or no, not {text!r}.")
    return _SWITCHES[text.lower()]


def endpoint(text: str) -> bool | list[bool]:
    """One yes or no for all axes, or one for each."""
    switches = [switch(item) for item in items(text)]
    return switches if len(switches) > 1 else switches[0]


def spacing(text: str) -> float | list[float]:
    """One number for all axes, or one for each."""
    given = numbers(text)
    return given if len(given) > 1 else given[0]


def missing(text: str) -> list[float]:
    """The stored values that mean no data. "none" gives an empty list, which turns off the search for fill values."""
    return [] if text.strip().lower() == "none" else numbers(text)


def positions(text: str) -> list[list[float]]:
    """Each sensor's coordinates, which are separated by colons.

    >>> positions("0:0, 1.5:-2")
    [[0.0, 0.0], [1.5, -2.0]]
    """
    places = [[number(part) for part in item.split(":")] for item in items(text)]
    if len({len(place) for place in places}) > 1:
        raise ValueError("The sensors have unequal numbers of coordinates. Write each as X, X:Y or X:Y:Z.")
    return places


def crop(text: str) -> list[tuple[str, tuple[float | None, ...]]]:
    """The range of each axis, with None for an end that is left out.

    >>> crop("t=100:, x=-4:10")
    [('t', (100.0, None)), ('x', (-4.0, 10.0))]
    """
    ranges = []
    for axis, ends in _by_axis(text, "t=0:100"):
        if ends.count(":") != 1:
            raise ValueError(f"A range has two ends, as in {axis}=0:100 or {axis}=5:, but {ends!r} has not.")
        ranges.append((axis, tuple(number(end) if end.strip() else None for end in ends.split(":"))))
    return ranges


def bins(text: str) -> list[tuple[str, int]]:
    """The length of a block along each axis."""
    return [(axis, count(length)) for axis, length in _by_axis(text, "t=2")]


def _by_axis(text: str, example: str) -> list[tuple[str, str]]:
    """The pairs (axis, text) in items such as "t=2". `example` is for the error message."""
    pairs = []
    for item in items(text):
        axis, _, value = item.partition("=")
        axis = axis.strip()
        if axis not in ("t", *AXES) or not value:
            raise ValueError(f"Each item names one of the axes t, x, y and z, as in {example}, but {text!r} does not.")
        pairs.append((axis, value))
    return pairs


def _call(text: str, read: Callable[[str], Any] = number) -> tuple[str, list[Any]]:
    """The name and the arguments of text such as 'robin(2, 1)', each converted by `read`. A bare name has none."""
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if not match:
        return text.strip().lower(), []
    return match[1].lower(), [read(argument) for argument in items(match[2])]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _wall(text: str) -> BoundaryLike:
    """One boundary condition, from text such as "neumann" or "dirichlet(1)"."""
    name, parameters = _call(text, _number_or_text)
    if not parameters and name in _KINDS:
        return name
    if name in _WALLS:
        condition, argument_counts = _WALLS[name]
        if len(parameters) in argument_counts:
            return condition(*parameters)
    raise ValueError(
        f"Unknown boundary {text!r}. Use open, periodic, neumann, dirichlet, neumann(gradient), dirichlet(value) "
        "or robin(a, b, value)."
    )


def _axes(given: Sequence[str]) -> BoundaryLike:
    """A field's boundary: one condition for all axes, or for each axis a condition or a pair "low:high"."""
    axes = [[_wall(end) for end in axis.split(":")] if ":" in axis else _wall(axis) for axis in given]
    return axes[0] if len(axes) == 1 and ":" not in given[0] else axes


def boundary(text: str) -> BoundaryLike:
    """The boundary that the text of --boundary describes, in a form that `Grid` takes.

    Commas separate the axes, and a colon the low and the high end of one. "field=" holds until the next.

    >>> boundary("periodic, neumann:dirichlet(1)")
    ['periodic', ['neumann', Dirichlet(value=1.0)]]
    >>> boundary("u=dirichlet(sin(t)):neumann, v=neumann")
    {'u': [[Dirichlet(value='sin(t)'), 'neumann']], 'v': 'neumann'}
    """
    groups: dict[str, list[str]] = {}
    field = ""
    for item in items(text):
        # "u: neumann" is how other flags name a field. It means the same here, unless u is a kind of wall.
        match = re.fullmatch(r"(\w+)\s*([=:])(.*)", item)
        if match and (match[2] == "=" or match[1].lower() not in _KINDS):
            field, item = match[1], match[3]
            if field in groups or "" in groups:
                raise ValueError(f"Name each field once, before its walls, as in u=dirichlet,v=neumann; got {text!r}.")
        groups.setdefault(field, []).append(item)
    return {name: _axes(group) for name, group in groups.items()} if field else _axes(groups[""])


def time_order(text: str) -> int | dict[str, int]:
    """The order in time: one number for all fields, or a dict by field from items such as "u=2"."""
    if "=" not in text:
        return whole(text)
    pairs = (_pair(item, "u=2,v=1") for item in items(text))
    return {name: whole(order) for name, order in pairs}


def noise_correlation(text: str) -> dict[str, dict[str, float]]:
    """The correlations between the noises of fields, as nested dicts, from items such as "u:v=0.6".

    >>> noise_correlation("u:v=0.6, u:w=-0.2")
    {'u': {'v': 0.6, 'w': -0.2}}
    """
    rows: dict[str, dict[str, float]] = {}
    for item in items(text):
        pair, value = _pair(item, "u:v=0.6")
        first, _, second = (name.strip() for name in pair.partition(":"))
        row = rows.setdefault(first, {})
        if not second or second in row:
            raise ValueError(f"Give each pair of fields once, as in u:v=0.6; got {text!r}.")
        row[second] = number(value)
    return rows


def noise(text: str) -> Noise:
    """The `Noise` that text such as "white" or "gaussian(0.5)" names."""
    name, parameters = _call(text)
    if name in _NOISES and not parameters:
        return _NOISES[name]()
    if name in ("exponential", "gaussian") and len(parameters) == 1:
        return CorrelatedNoise(parameters[0], name)
    raise ValueError(f"Unknown noise {text!r}. Use node, white, conserved, exponential(length) or gaussian(length).")


def _pair(item: str, example: str) -> tuple[str, str]:
    """The name and the value of an item "name=value". `example` is for the error message."""
    name, _, value = (part.strip() for part in item.partition("="))
    if not name or not value:
        raise ValueError(f"{item!r} needs a name and a value, as in {example}.")
    return name, value


def by_term(given: Sequence[str], flag: str) -> dict[str, float]:
    """The number given for each term, from items such as "u_xx=0.5"."""
    pairs = [_pair(item, f"{flag} u_xx=0.5") for item in given]
    Library(term for term, _ in pairs)  # refuses a term that is given twice
    return {term: number(value) for term, value in pairs}


def prior(given: Sequence[str], slab_variance: float) -> SpikeSlab:
    """The spike-and-slab prior that items such as "inclusion_probability=0.3" describe.

    `slab_variance` is the default for that setting. The caller passes it, since it depends on the kind of moments.
    """
    names = [field.name for field in dataclasses.fields(SpikeSlab)]
    chosen = {"slab_variance": slab_variance}
    for item in given:
        typed, value = _pair(item, "--prior slab_variance=1")
        name = typed.lower().replace("-", "_")
        if name not in names:
            raise ValueError(f"--prior does not know {typed!r}. Its settings are {', '.join(names)}.")
        chosen[name] = number(value)
    return SpikeSlab(**chosen)


def units(given: Sequence[str], fields: Sequence[str], ndim: int) -> dict[str, str]:
    """The unit of each axis or field, from items such as "t=s".

    The unit of x holds for the other space axes too, unless they have their own.

    >>> units(["t=s", "x=mm"], ["u"], 2)
    {'x': 'mm', 'y': 'mm', 't': 's'}
    """
    chosen = dict(_pair(item, "--units t=s,x=mm") for item in given)
    names = ["t", *AXES[:ndim], *fields]
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"--units names {unknown[0]!r}, but the axes and fields are {', '.join(names)}.")
    from_x = dict.fromkeys(AXES[:ndim], chosen["x"]) if "x" in chosen else {}
    return from_x | chosen


def assumptions(given: Sequence[str]) -> Assumptions:
    """The `Assumptions` that items such as "blur=2" and "sensor-noise=yes" describe."""
    readers: dict[str, Any] = {"lag": whole, "blur": number, "discrepancy": number, "noise": noise, "time_rule": str}
    names = [field.name for field in dataclasses.fields(Assumptions)]
    chosen = {}
    for item in given:
        typed, value = _pair(item, "--assume sensor_noise=yes")
        name = typed.lower().replace("-", "_")
        if name not in names:
            raise ValueError(f"--assume does not know {typed!r}. The decisions are {', '.join(names)}.")
        try:
            chosen[name] = readers.get(name, switch)(value)
        except ValueError as error:
            raise ValueError(f"--assume {typed}: {error}") from None
    return Assumptions(**chosen)


def library(given: Sequence[str], fields: Sequence[str], ndim: int) -> Library:
    """The `Library` of these terms. polynomial(degree, derivatives) stands for `Library.polynomial` in these fields.

    >>> library(["polynomial(1, 1)", "sin(u)"], ["u"], 1)
    Library(['1', 'u', 'u_x', 'u*u_x', 'sin(u)'])
    """
    families = [item for item in given if re.match(r"polynomial\b", item)]
    named = [item for item in given if item not in families]
    parts = []
    for family in families:
        match = re.fullmatch(r"polynomial\(\s*(\d+)\s*,\s*(\d+)\s*\)", family)
        if not match:
            raise ValueError(f"{family!r} needs a degree and an order of derivative, as in polynomial(3, 2).")
        parts.append(Library.polynomial(int(match[1]), int(match[2]), fields=fields, ndim=ndim))
    if named:
        parts.append(Library(named))
    return sum(parts[1:], parts[0])


def libraries(given: Sequence[str], fields: Sequence[str], ndim: int, flag: str) -> Library | dict[str, Library]:
    """One `Library` for all fields, or a dict of one for each if the items name their fields.

    >>> libraries(["u: u", "u_xx", "v: u"], ["u", "v"], 1, "--terms")
    {'u': Library(['u', 'u_xx']), 'v': Library(['u'])}
    """
    if not any(":" in item for item in given):
        return library(given, fields, ndim)
    return {field: library(group, fields, ndim) for field, group in by_field(given, fields, flag).items()}


def ranges(given: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """The bounds of each parameter, from items such as "K=0.1:10"."""
    pairs = (_pair(item, "--parameters K=0.1:10") for item in given)
    return {name: tuple(map(number, bounds.split(":"))) for name, bounds in pairs}


def by_field(given: Sequence[str], fields: Sequence[str] | None, flag: str) -> dict[str, list[str]]:
    """Items grouped by the "field:" in front of them, which holds until the next. A lone field needs none.

    With `fields` None, the items themselves say what the fields are, and the first is u unless it is named.

    >>> by_field(["u: u_xx", "v", "v: v_xx"], ["u", "v"], "--force")
    {'u': ['u_xx', 'v'], 'v': ['v_xx']}
    """
    field: str | None = None
    if fields is None:
        field = "u"
    elif len(fields) == 1:
        field = fields[0]
    groups: dict[str, list[str]] = {}
    for item in given:
        if ":" in item:
            field, item = (part.strip() for part in item.split(":", 1))
        if fields is not None and field not in fields:
            cause = f"names {field!r}" if field else f"does not say which field {item!r} is for"
            if fields:
                remedy = f'Write {flag} "{fields[-1]}: {item}"; the choices are {", ".join(fields)}'
            else:
                remedy = "The equations have none, so leave it out"
            raise ValueError(f"{flag} {cause}. {remedy}.")
        groups.setdefault(str(field), []).append(item)
    return groups


def one_by_field(given: Sequence[str], fields: Sequence[str] | None, flag: str) -> dict[str, str]:
    """Like `by_field`, for flags that take one expression for each field."""
    groups = by_field(given, fields, flag)
    for field, group in groups.items():
        if len(group) > 1:
            raise ValueError(
                f"{flag} has {len(group)} items for {field}, but takes one. Join terms with +, or name each field, "
                f'as in "u: {group[0]}, v: {group[1]}".'
            )
    return {field: group[0] for field, group in groups.items()}
