"""Where the nodes and frames of a stored array lie."""

from typing import Any, NamedTuple

import numpy as np

from ..data.dates import Clock, elapsed, is_temporal
from ..data.errors import listing, option
from ..data.lazy import nbytes
from ..data.limits import SMALL_BYTES
from .axes import Axis
from .catalog import Catalog, Variable
from .names import SPACE, TIME, bare, role_of, split_unit
from .request import lookup
from .spacing import is_even, unround
from .values import decoded

# Nodes this close to an even grid, as a share of its step, are taken to lie on it.
_JITTER = 0.01


class Coordinate(NamedTuple):
    """Increasing `values`, and the `order` that puts the stored axis in their order."""

    values: np.ndarray
    step: float
    order: slice | np.ndarray = slice(None)
    unit: str | None = None
    clock: Clock | None = None


def read_coordinate(
    catalog: Catalog, field: str, role: str, axes: dict[str, Axis], step: float | None, notes: list[str]
) -> Coordinate:
    """The coordinate of one axis. A `step` from the user overrules the file's."""
    axis, flag = axes[role], "dt" if role == TIME else "dx"
    found = _find(catalog, field, role, axes)
    if found is None:
        step = _stored_step(catalog, field, role, axis, notes) if step is None else step
        return Coordinate(step * np.arange(axis.size), step)
    name, variable, values = found
    what = f"The coordinate '{name}' in {catalog.source}"
    unit, clock = variable.attrs.get("units") or split_unit(name)[1], None
    if is_temporal(values):
        values, clock = elapsed(values, str(unit).partition(" since ")[0].lower())
        unit = clock.unit
    values = values.astype(np.float64)
    order = _order(values, what, flag, step is not None)
    if not (isinstance(order, slice) and order.step is None):
        notes.append(f"'{name}' was {'descending' if isinstance(order, slice) else 'unordered'}; the data was sorted.")
    values = values[order]
    own = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else np.nan
    if step is not None and not abs(step - own) <= 1e-3 * step:
        notes.append(f"{flag} = {step:g} was used in place of '{name}', whose mean step is {own:g}.")
        start = values[0] * step / own if own > 0 else 0.0
        return Coordinate(start + step * np.arange(axis.size), step, order)
    if step is not None:
        if not is_even(values, _JITTER):
            notes.append(f"{flag} = {step:g} was used in place of '{name}', whose steps are uneven.")
        return Coordinate(values[0] + step * np.arange(axis.size), step, order, unit and str(unit), clock)
    if clock:
        notes.append(f"Time is counted in {clock.unit}" + (f" since {clock.epoch}." if clock.epoch else "."))
    elif unit is None and own == 1 and values[0] in (0, 1) and not catalog.saved:
        notes.append(f"'{name}' just counts, so {flag} = 1. For physical units pass {option(flag, 'STEP')}.")
    if role == "x" and str(unit).lower().startswith("degree"):
        notes.append("Distances are in degrees, and the grid is treated as flat.")
    if not (role == TIME and catalog.saved):
        values = _evened(values, role, name, what, notes)
    step = (values[-1] - values[0]) / max(1, len(values) - 1)
    return Coordinate(values, float(step), order, unit and str(unit), clock)


def _evened(values: np.ndarray, role: str, name: str, what: str, notes: list[str]) -> np.ndarray:
    if len(values) < 3:
        return values
    even = unround(values, allow_gaps=role == TIME)
    if even is None and role != TIME and is_even(values, _JITTER):
        even = np.linspace(values[0], values[-1], len(values))
    if even is not None:
        step = np.diff(even).min()
        if np.abs(even - values).max() > 1e-4 * step:
            notes.append(f"'{name}' looks rounded, and was set to exact steps of {step:.6g}.")
        values = even
    steps = np.diff(values)
    if is_even(values):
        return values
    if role == TIME:
        notes.append(f"Time steps are uneven, from {steps.min():.6g} to {steps.max():.6g}.")
        return values
    raise ValueError(
        f"{what} has uneven spacing, from {steps.min():.6g} to {steps.max():.6g}, which is not supported. Interpolate "
        f"onto an even grid, or, if the nodes are in truth even, pass {option('dx', f'{steps.mean():.6g}')}."
    )


def _order(values: np.ndarray, what: str, flag: str, overruled: bool) -> slice | np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(f"{what} has missing values. Fill them in, or remove it and pass {option(flag, 'STEP')}.")
    steps = np.diff(values)
    unique, counts = np.unique(values, return_counts=True)
    if not overruled and counts.max() > 1:
        raise ValueError(
            f"{what} repeats the value {unique[counts.argmax()]:g}. Drop the repeats; or, if it was saved with too "
            f"few digits, pass {option(flag, 'STEP')}."
        )
    if np.all(steps >= 0):
        return slice(None)
    return slice(None, None, -1) if np.all(steps <= 0) else np.argsort(values, kind="stable")


def _values(variable: Variable) -> np.ndarray | None:
    """A vector's numbers or dates."""
    if variable.array.dtype.kind in "fiu":
        return np.asarray(decoded(variable)).ravel()
    values = np.asarray(variable.array).ravel() if variable.array.dtype.kind in "MmO" else None
    return values if values is not None and is_temporal(values) else None


def _find(catalog: Catalog, field: str, role: str, axes: dict[str, Axis]) -> tuple[str, Variable, np.ndarray] | None:
    """By name, else the only ordered vector of the axis's length."""
    axis = axes[role]
    small = {n: v for n, v in catalog.variables.items() if n != field and nbytes(v.array) <= SMALL_BYTES}
    vectors = {n: v for n, v in small.items() if len(v.extents) <= 1 and v.array.size == axis.size}
    if axis.coordinate:
        names = [lookup(axis.coordinate, list(catalog.variables), catalog.source, catalog.contents())]
        if names[0] not in vectors:
            raise ValueError(
                f"'{names[0]}' has shape {catalog.variables[names[0]].shape}, but the {role} axis of '{field}' has "
                f"{axis.size} points. List the axes in the file's order, which is {catalog.variables[field].shape}."
            )
    elif axis.dim in vectors:
        names = [axis.dim]
    else:
        vectors = {n: v for n, v in vectors.items() if not (axis.dim and v.dims) or v.dims == (axis.dim,)}
        names = _nearest([name for name in vectors if role_of(name) == role], field, role)
        if not names and axis.dim is None:
            _check_order(catalog, field, role, axes)
            if mesh := _from_mesh(small, catalog.variables[field].shape, role, axis):
                return mesh
        if not names and (axis.dim or [a.size for a in axes.values()].count(axis.size) == 1):
            names = [n for n, v in vectors.items() if role_of(n) not in axes and _is_ordered(_values(v))]
            names = names if len(names) == 1 else []
    found = [(name, vectors[name], values) for name in names if (values := _values(vectors[name])) is not None]
    if any(not np.array_equal(values, found[0][2]) for _, _, values in found[1:]):
        raise ValueError(
            f"Each of {listing(names)} in {catalog.source} could be the coordinate {role}. Name one in its place "
            f"among the axes, as in {option('axes', f'{role}={names[0]},...')}."
        )
    return found[0] if found else None


def _nearest(names: list[str], field: str, role: str) -> list[str]:
    """Prefer the field's own group, and then the plainest name."""
    group = field.removesuffix(bare(field))
    names = [name for name in names if name.removesuffix(bare(name)) == group] or names
    return [name for name in names if bare(name) in (role, "time")] or names


def _is_ordered(values: np.ndarray | None) -> bool:
    return values is not None and bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def _check_order(catalog: Catalog, field: str, role: str, axes: dict[str, Axis]) -> None:
    others = {axis.size: other for other, axis in axes.items() if other != role}
    for name, variable in catalog.variables.items():
        if role_of(name) == role and len(variable.extents) == 1 and variable.extents[0] in others:
            raise ValueError(
                f"The axes seem to be in the wrong order: '{field}' in {catalog.source} has shape "
                f"{catalog.variables[field].shape}, and '{name}' has {variable.extents[0]} values, which is the length "
                f"of the axis given as {others[variable.extents[0]]}. Name the axes in the file's order."
            )


def _from_mesh(
    variables: dict[str, Variable], shape: tuple[int, ...], role: str, axis: Axis
) -> tuple[str, Variable, np.ndarray] | None:
    """An array from meshgrid, which varies along its own axis only."""
    for name, variable in variables.items():
        if role_of(name) == role and variable.shape == shape and variable.array.dtype.kind in "fiu":
            lines = np.moveaxis(np.asarray(variable.array), axis.position, -1).reshape(-1, axis.size)
            if np.all(lines == lines[0]):
                return name, variable, lines[0]
    return None


def _stored_step(catalog: Catalog, field: str, role: str, axis: Axis, notes: list[str]) -> float:
    """A single number called dt or dx, as a variable or an attribute."""
    scalars: dict[str, Any] = {bare(n): v.array for n, v in catalog.variables.items() if not v.extents}
    scalars |= {**catalog.attrs, **catalog.variables[field].attrs}
    flag = "dx" if role in SPACE else "dt"
    for name in (f"d{role}", flag):
        value = np.asarray(scalars.get(name, ()))
        if value.size == 1 and value.dtype.kind in "fiu" and 0 < value.item() < np.inf:
            caution = " Check that it is the time between frames, not a solver's step." if role == TIME else ""
            notes.append(f"The step in {role} is the file's {name} = {value.item():g}.{caution}")
            return float(value.item())
    meaning, counting = ("time between frames", "frames") if role == TIME else ("distance between nodes", "nodes")
    raise ValueError(
        f"{catalog.source} has no coordinate for the {axis.size} points along {role}; it holds {catalog.contents()}. "
        f"Give the {meaning} with {option(flag, 'STEP')}, or 1 to count in {counting}."
    )
