"""What the names in a file say: which axis they mean, and in what unit."""

import re
import unicodedata
from collections.abc import Collection, Iterable

RUN = "realization"
TIME = "t"
SPACE = ("x", "y", "z")
ROLES = (RUN, TIME, *SPACE)

_SYNONYMS = {
    RUN: "realization realisation run runid replicate rep repeat member ensemble trial trajectory sample batch",
    TIME: "t tt ts time tspan tvec tgrid tcoordinate timestamp validtime date datetime frame step",
    "x": "x xx xs xvec xgrid xmesh xcoordinate xpos pos position distance space lon longitude easting",
    "y": "y yy ys yvec ygrid ymesh ycoordinate ypos lat latitude northing",
    "z": "z zz zs zvec zgrid zmesh zcoordinate zpos depth height altitude level lev",
}
_ROLE_OF = {word + plural: role for role, words in _SYNONYMS.items() for word in words.split() for plural in ("", "s")}
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_TRAILING_UNIT = re.compile(
    r"(.+?)[_/ ]+([mμµun]?s|sec|seconds|min|minutes|h|hrs?|hours?|d|days?|[kcmμµun]?m|px|pixels)", re.IGNORECASE
)
_REPLICATE = re.compile(r"(.*?)(?:[ _.#-]*\d+|[ _.-]+[A-Za-z])")


def split_unit(name: str) -> tuple[str, str | None]:
    """The bare name and the unit of a label.

    >>> split_unit("Time (h)"), split_unit("x_mm"), split_unit("u")
    (('Time', 'h'), ('x', 'mm'), ('u', None))
    """
    if match := _BRACKETED_UNIT.fullmatch(name):
        return match[1], match[2].strip() or None
    if (match := _TRAILING_UNIT.fullmatch(name)) and _key(match[1]) in _ROLE_OF:
        return match[1], match[2]
    return name, None


def bare(name: str) -> str:
    """`name` without its unit, and without the group or struct that holds it."""
    return re.split(r"/|\.(?=[^\W\d])", split_unit(name)[0])[-1]


def role_of(name: str) -> str | None:
    """The axis that a name such as 'Position' or 'time_s' stands for, or None."""
    return _ROLE_OF.get(_key(bare(name)))


def lacking_roles(roles: Collection[str | None], needs_time: bool = True) -> list[str]:
    """What a field needs that is not among `roles`: time, and x if there is no space axis at all."""
    lacking = []
    if needs_time and TIME not in roles:
        lacking.append(TIME)
    if not any(role in roles for role in SPACE):
        lacking.append("x")
    return lacking


def find(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that `wanted` may mean: exact matches, or else those that match but for unit, group or spelling.

    Spelling here means case, spaces, underscores and hyphens.
    """
    names = list(names)
    return (
        [name for name in names if name == wanted.removeprefix("/")]
        or [name for name in names if bare(name) == wanted]
        or [name for name in names if _key(wanted) in (_key(name), _key(bare(name)))]
    )


def replicate_stem(name: str) -> str | None:
    """A name without its final counter, such as 'dens' for 'Dens2' or 'dens_b'. None if it has no counter."""
    match = _REPLICATE.fullmatch(split_unit(name)[0])
    return _key(match[1]) if match else None


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"([0-9]+)", name)  # text and numbers in turn
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _key(name: str) -> str:
    """The form in which names are compared: normalised, in lower case, without spaces, underscores or hyphens."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name)).casefold()
