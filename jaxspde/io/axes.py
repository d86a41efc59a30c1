"""Which axis of a stored array is time, which is x, and which counts realizations."""

from typing import NamedTuple

from ..data.errors import listing, option
from .catalog import Catalog, Variable
from .names import ROLES, RUN, SPACE, TIME, find, lacking_roles, role_of
from .request import Entry


class Axis(NamedTuple):
    """An axis of the stored array: its position, its length, the file's name for it and a named coordinate."""

    position: int
    size: int
    dim: str | None
    coordinate: str | None


def resolve_axes(catalog: Catalog, name: str, entries: tuple[Entry, ...], notes: list[str]) -> dict[str, Axis]:
    """The axes of the variable `name` by role, in the order realization, t, x, y, z."""
    variable = catalog.variables[name]
    dims = variable.dims or ()
    roles: list[str | None]
    if dims:
        layout = ", ".join(f"{dim}: {size}" for dim, size in zip(dims, variable.shape, strict=True))
        what = f"'{name}' in {catalog.source} has the axes ({layout})"
        roles = [role_of_variable(dim, catalog.variables.get(dim)) for dim in dims]
    else:
        what = f"'{name}' in {catalog.source} has shape {variable.shape}"
        roles = [None] * len(variable.shape)

    named: dict[int, str] = {}
    has_names = any(entry.key or entry.name not in ROLES for entry in entries)
    if dims and has_names:
        roles, named = _by_name(catalog, variable, entries, roles, what)
    elif entries:
        roles, named = _by_position(catalog, variable, entries, roles, what)
    elif dims:
        # An unlisted axis of length 1, such as a single depth, is no axis at all.
        roles = [None if size == 1 and role != TIME else role for role, size in zip(roles, variable.shape, strict=True)]
    else:
        roles = list(variable.usual_axes or _by_length(catalog, variable))

    # If just one axis has no role and just one role is lacking, they belong together.
    open_axes = [axis for axis, role in enumerate(roles) if role is None and variable.shape[axis] != 1]
    lacking = lacking_roles(roles)
    if len(open_axes) == len(lacking) == 1:
        roles[open_axes[0]] = lacking[0]
    elif open_axes or lacking or any(roles.count(role) > 1 for role in ROLES):
        raise ValueError(_question(catalog, variable, roles, what, was_told=bool(entries)))

    axes = _collect(variable, roles, named)
    if not set(SPACE) & set(axes):
        raise ValueError(f"{what}, with a single node in space. A PDE needs a field over at least one space axis.")
    if variable.usual_axes and variable.usual_axes[axes[TIME].position] in ("x", "y"):
        notes.append(f"As asked, time runs across the picture in {catalog.source}, as in a kymograph.")
    is_inferred = any(role and (not dims or dims[at] != role) for at, role in enumerate(roles))
    if is_inferred and not entries:
        notes.append(f"{what}, which was read as ({', '.join(role or '1' for role in roles)}).")
    return axes


def _collect(variable: Variable, roles: list[str | None], named: dict[int, str]) -> dict[str, Axis]:
    """The `Axis` of each role, in the order of `ROLES`. Space axes of length 1 are left out."""
    axes = {}
    for role in ROLES:
        if role not in roles:
            continue
        at = roles.index(role)
        if role not in SPACE or variable.shape[at] > 1:
            dim = variable.dims[at] if variable.dims else None
            axes[role] = Axis(at, variable.shape[at], dim, named.get(at))
    return axes


def role_of_variable(name: str, variable: Variable | None) -> str | None:
    """The axis that a coordinate stands for, by its attributes or else by its name."""
    if variable is None:
        return role_of(name)
    letter = str(variable.attrs.get("axis", "")).lower()
    if letter in ROLES:
        return letter
    if variable.is_temporal:
        return TIME
    compass = {"degrees_east": "x", "degrees_north": "y"}.get(str(variable.attrs.get("units")))
    return role_of(name) or role_of(str(variable.attrs.get("standard_name", ""))) or compass


def _by_name(
    catalog: Catalog, variable: Variable, entries: tuple[Entry, ...], roles: list[str | None], what: str
) -> tuple[list[str | None], dict[int, str]]:
    """Each axis's role and any named coordinate, from entries that name dimensions or coordinates in any order."""
    dims = variable.dims or ()
    dim_of_vector = {
        name: vector.dims[0]
        for name, vector in catalog.variables.items()
        if vector.dims and len(vector.dims) == 1 and vector.dims[0] in dims
    }
    given: dict[int, str] = {}
    named = {}
    for key, name in entries:
        found = find(name, dict.fromkeys([*dims, *dim_of_vector]))
        if len(found) != 1:
            if not any(entry.key for entry in entries) and all(role_of(entry.name) for entry in entries):
                return _by_position(catalog, variable, entries, roles, what)
            if key is None and role_of(name) in roles:
                continue
            raise ValueError(
                f"{what}, and '{name}' is none of them. Say, for example, {option('axes', f'x={dims[-1]}')}."
            )
        match = found[0]
        if match in dims:
            at = dims.index(match)
        else:
            at = dims.index(dim_of_vector[match])
            named[at] = match
        if role := key or roles[at] or role_of(match):
            given[at] = role
    # Any other axis keeps the role that the file gives it, unless that role is taken or the axis has length 1.
    kept = [
        None if role in given.values() or size == 1 else role for role, size in zip(roles, variable.shape, strict=True)
    ]
    return [given.get(at, role) for at, role in enumerate(kept)], named


def _by_position(
    catalog: Catalog, variable: Variable, entries: tuple[Entry, ...], own: list[str | None], what: str
) -> tuple[list[str | None], dict[int, str]]:
    """Each axis's role and any named coordinate, from entries that follow the file's order."""
    positions = list(range(len(variable.shape)))
    if len(entries) < len(positions):
        positions = [at for at in positions if variable.shape[at] != 1]
    elif len(entries) == len(positions) + 1:  # MATLAB drops the last axis of a single run
        entries = tuple(entry for entry in entries if (entry.key or role_of(entry.name)) != RUN)
    if len(entries) != len(positions):
        raise ValueError(
            f"{what}, but {len(entries)} axes were named. Name each, in the file's order, from {listing(ROLES)}. "
            "For a folder or a glob with one frame a file, name t and then the axes of a frame."
        )
    roles: list[str | None] = [None] * len(variable.shape)
    named = {}
    for at, (key, name) in zip(positions, entries, strict=True):
        role = key or role_of(name)
        if role is None or role in roles:
            problem = "is not an axis" if role is None else f"names the axis {role} a second time"
            raise ValueError(f"'{name}' {problem}. {what}; name each axis once, from {listing(ROLES)}.")
        dim = variable.dims[at] if variable.dims else ""
        # A space axis with a name such as "lat" may become another space axis. One that is called x, y or z may not.
        may_be_renamed = dim not in SPACE and {own[at], role} <= set(SPACE)
        if own[at] not in (None, role) and not may_be_renamed:
            raise ValueError(
                f"{what}, so '{dim}' is {own[at]}, not {role}. Leave the axes out, or overrule the file's names "
                f"with {option('axes', f'{role}={dim}')}."
            )
        roles[at] = role
        if key or (name not in ROLES and name in catalog.variables):
            named[at] = name
    return roles, named


def _by_length(catalog: Catalog, variable: Variable) -> list[str | None]:
    """The role of each axis, from the lengths of vectors such as x and t.

    An axis gets None unless its length fits one axis and one role only.
    """
    vectors = {(role_of(name), v.extents[0]) for name, v in catalog.variables.items() if len(v.extents) == 1}
    roles = []
    for size in variable.shape:
        fitting = [role for role, length in vectors if role and length == size]
        roles.append(fitting[0] if len(fitting) == variable.shape.count(size) == 1 else None)
    return roles


def _question(catalog: Catalog, variable: Variable, roles: list[str | None], what: str, was_told: bool) -> str:
    """The error message for axes that cannot be resolved. Where it can, it suggests a value for `axes`."""
    if len(variable.extents) < 2 or len(variable.extents) > len(ROLES):
        return f"{what}, but a field needs time and one to three space axes. The file holds {catalog.contents()}."
    if None not in roles and TIME not in roles:
        problem = "none of them is time. If it is one frame of a film, give the folder or a glob of all the frames"
    elif was_told:
        problem = "the axes given do not say what each is"
    else:
        problem = "nothing says which axis is which"
    if variable.usual_axes == ("y", "x") and TIME not in roles:
        return f"{what}, and {problem}. If its rows are times, as in a kymograph, pass {option('axes', 't,x')}."
    example = ",".join(_example_axes(catalog, variable, roles))
    return (
        f"{what}, and {problem}. Name the axes in the file's order, from {listing(ROLES)}: "
        f"for example {option('axes', example)}."
    )


def _example_axes(catalog: Catalog, variable: Variable, roles: list[str | None]) -> list[str]:
    """A role for each axis longer than 1, to suggest: the known `roles` completed, or else the usual order."""
    unique = [role if roles.count(role) == 1 else None for role in roles]
    spare = [role for role in (TIME, "x", RUN, "y", "z") if role not in unique]
    completed = [role or spare.pop(0) for role, size in zip(unique, variable.shape, strict=True) if size != 1]
    if TIME in completed and any(unique):
        return completed
    count = len(variable.extents)
    if catalog.kind == "TIFF" and count < len(ROLES):
        return [TIME, *reversed(SPACE[: count - 1])]
    return [TIME, "x"] if count == 2 else list(ROLES[:count])
