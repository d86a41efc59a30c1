"""Which of a file's vectors, or of its single numbers, says where the points of an axis lie."""

from typing import Any, NamedTuple

import numpy as np

from ..data.dates import is_temporal
from ..data.errors import listing, option
from ..data.lazy import nbytes
from ..data.limits import SMALL_BYTES
from .axes import Axis, role_of_variable
from .catalog import Catalog, Step, Variable
from .names import SPACE, TIME, bare, role_of
from .request import lookup
from .spacing import JITTER, is_even, is_regular, unround
from .values import decoded


class Found(NamedTuple):
    """A coordinate in a file: its name, its variable, and its decoded values as a flat array."""

    name: str
    variable: Variable
    values: np.ndarray


def values_of(variable: Variable) -> np.ndarray | None:
    """A vector's decoded numbers or its dates, as a flat array. None if it holds neither, or only NaN."""
    if variable.array.dtype.kind in "fiu":
        values = np.asarray(decoded(variable)).ravel()
        return None if np.isnan(values).all() else values
    values = np.asarray(variable.array).ravel() if variable.array.dtype.kind in "MmO" else np.empty(0)
    return values if is_temporal(values) else None


def find_coordinate(
    catalog: Catalog, field: str, role: str, axes: dict[str, Axis], has_step: bool, notes: list[str]
) -> Found | None:
    """The name, variable and values of an axis's coordinate, or None if the file has none.

    It is the vector that was asked for, else the dimension's own, else one named for the axis, else the only one that
    fits.
    """
    axis = axes[role]
    small = {n: v for n, v in catalog.variables.items() if n != field and nbytes(v.array) <= SMALL_BYTES}
    vectors = {n: v for n, v in small.items() if len(v.extents) <= 1 and v.array.size == axis.size}
    if axis.coordinate:
        name = lookup(axis.coordinate, list(catalog.variables), catalog.source, catalog.contents())
        if name not in vectors:
            raise ValueError(
                f"'{name}' has shape {catalog.variables[name].shape}, but the {role} axis of '{field}' has "
                f"{axis.size} points. List the axes in the file's order, which is {catalog.variables[field].shape}."
            )
        return _agreed(catalog, [name], role)

    if axis.dim:
        vectors = {n: v for n, v in vectors.items() if n == axis.dim or not v.dims or v.dims == (axis.dim,)}
    own = [name for name in vectors if is_own_coordinate(name, axis)]
    if own:
        return _agreed(catalog, _nearest(own, field), role)

    named = [name for name, vector in vectors.items() if _is_named_for(role, name, vector)]
    if named:
        named = _nearest(named, field)
        plainly_named = [name for name in named if bare(name) in (role, "time")]
        return _agreed(catalog, plainly_named or named, role)

    if axis.dim is None:
        _check_order(catalog, field, role, axes)
        if mesh := _from_mesh(small, catalog.variables[field].shape, role, axis):
            return mesh
        if [other.size for other in axes.values()].count(axis.size) > 1:
            return None
    # A file that names its dimensions also declares its coordinates, and its other vectors are measurements.
    spare = [n for n, v in vectors.items() if role_of(n) not in axes and (v.is_coordinate or not v.dims)]
    spare = [name for name in spare if _could_be(role, values_of(vectors[name]), has_step)]
    if len(spare) != 1:
        return None
    found = _agreed(catalog, spare, role)
    needs_even_steps = role != TIME and not has_step
    if (
        found
        and needs_even_steps
        and not is_temporal(found.values)
        and not is_regular(np.sort(found.values.astype(float)))
    ):
        raise ValueError(
            f"'{spare[0]}' in {catalog.source} has uneven spacing, and nothing says that it is the coordinate {role}. "
            f"If it is, name it in its place among the axes, as in {option('axes', f't,{role}={spare[0]}')}; "
            f"if the nodes are even, pass {option('dx', 'STEP')}."
        )
    notes.append(f"'{spare[0]}' was taken for {role}, as the only ordered vector of its length.")
    return found


def is_own_coordinate(name: str, axis: Axis) -> bool:
    """Whether a variable has the name of the axis's dimension, in whatever group."""
    return bool(axis.dim and name.split("/")[-1] == axis.dim.split("/")[-1])


def _agreed(catalog: Catalog, names: list[str], role: str) -> Found | None:
    """The first of these candidate coordinates that has values, or None. Candidates that differ are refused."""
    found = []
    for name in names:
        values = values_of(catalog.variables[name])
        if values is not None:
            found.append(Found(name, catalog.variables[name], values))
    if any(not np.array_equal(other.values, found[0].values) for other in found[1:]):
        raise ValueError(
            f"Each of {listing(names)} in {catalog.source} could be the coordinate {role}. Name one in its place "
            f"among the axes, as in {option('axes', f'{role}={names[0]},...')}."
        )
    return found[0] if found else None


def _is_named_for(role: str, name: str, vector: Variable) -> bool:
    """Whether a vector's name or attributes make it the coordinate of `role`.

    Under a doubtful name, its values must look like a coordinate too.
    """
    if role_of_variable(name, vector) != role:
        return False
    # An undeclared T may be a temperature, and a height(z) or a step(time) a measurement.
    doubtful = not vector.is_coordinate and (bare(name) == "T" or (vector.dims and bare(name) not in (role, "time")))
    return not doubtful or _could_be(role, values_of(vector), has_step=False)


def _could_be(role: str, values: np.ndarray | None, has_step: bool) -> bool:
    """Whether a vector could be this axis's coordinate.

    Time runs forwards. Uneven or falling values are more likely measured, so a known step outranks them.
    """
    if values is None:
        return False
    rising = bool(np.all(values[1:] > values[:-1]))
    falling = bool(np.all(values[1:] < values[:-1]))
    if is_temporal(values) or len(values) < 3:
        return rising
    if not rising and (role == TIME or not falling):
        return False
    ordered = np.sort(values.astype(np.float64))
    if not np.isfinite(ordered).all():
        return False
    return (rising and not has_step) or is_even(ordered, JITTER) or unround(ordered) is not None


def _nearest(names: list[str], field: str) -> list[str]:
    """The names in the field's own group, or else in the closest group that holds it, or else all of them."""
    depths = {name: len(_group(name)) for name in names if field.startswith(_group(name))}
    return [name for name, depth in depths.items() if depth == max(depths.values())] or names


def _group(name: str) -> str:
    """The prefix of a name that gives its group or struct, such as "run/" in "run/u"."""
    return name[: name.rfind(bare(name))]


def _check_order(catalog: Catalog, field: str, role: str, axes: dict[str, Axis]) -> None:
    """Refuse the axes if a vector that is named for `role` has the length of another axis."""
    others = {axis.size: other for other, axis in axes.items() if other != role}
    for name, variable in catalog.variables.items():
        if role_of(name) == role and len(variable.extents) == 1 and variable.extents[0] in others:
            raise ValueError(
                f"The axes seem to be in the wrong order: '{field}' in {catalog.source} has shape "
                f"{catalog.variables[field].shape}, and '{name}' has {variable.extents[0]} values, which is the length "
                f"of the axis given as {others[variable.extents[0]]}. Name the axes in the file's order."
            )


def _from_mesh(variables: dict[str, Variable], shape: tuple[int, ...], role: str, axis: Axis) -> Found | None:
    """The coordinate in an array from meshgrid, which varies along its own axis only, or None."""
    for name, variable in variables.items():
        if role_of(name) == role and variable.shape == shape and variable.array.dtype.kind in "fiu":
            lines = np.moveaxis(np.asarray(variable.array), axis.position, -1).reshape(-1, axis.size)
            if np.all(lines == lines[0]):
                return Found(name, variable, lines[0])
    return None


def stored_step(catalog: Catalog, field: str, role: str, axis: Axis) -> tuple[Step, str] | None:
    """The step that the file states for an axis, and a note that says so; or None.

    It is the format's calibration, or else a single number called dt or dx, held as a variable or an attribute.
    """
    variable = catalog.variables[field]
    step = catalog.interval if role == TIME else variable.spacings.get(axis.position)
    if step:
        amount = f"{step.size:g} {step.unit or ''}".rstrip()
        return step, f"The step in {role} is the file's calibration, {amount}."
    scalars: dict[str, Any] = {bare(n): v.array for n, v in catalog.variables.items() if not v.extents}
    scalars |= {**catalog.attrs, **variable.attrs}
    for name in (f"d{role}", "dx" if role in SPACE else "dt"):
        value = np.asarray(scalars.get(name, ()))
        if value.size == 1 and value.dtype.kind in "fiu" and 0 < value.item() < np.inf:
            caution = " Check that it is the time between frames, not a solver's step." if role == TIME else ""
            return Step(float(value.item())), f"The step in {role} is the file's {name} = {value.item():g}.{caution}"
    return None
