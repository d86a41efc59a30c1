"""Boundary conditions, each defined by the values that it gives to ghost nodes beyond a wall."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, Float


@jax.tree_util.register_static
class Formula(str):
    """A wall's value as text in t and the coordinates. It is static in a pytree, so a grid can still pass into jit.

    The `terms` package imports this one, so it is `terms` that sets `read`, which refuses bad text, and that evaluates
    the formulas.
    """

    read: ClassVar[Callable[[str], Any]]


def _number_or_formula(value: Any) -> Any:
    """A wall's value as it is stored: text as a checked `Formula`, and anything else unchanged."""
    if not isinstance(value, str):
        return value
    Formula.read(value)
    return Formula(value.strip())


class Boundary(eqx.Module):
    """The boundary condition at one end of one axis."""

    def __check_init__(self) -> None:
        for name, value in _parameters(self).items():
            is_text = isinstance(value, str) and not isinstance(value, Formula)
            if is_text or (isinstance(value, Real) and not math.isfinite(value)):
                raise ValueError(f"{type(self).__name__} needs a finite number for {name}, got {value!r}.")

    @property
    def _kind(self) -> str:
        """The name of the condition, as it is printed and saved."""
        return type(self).__name__.lower()

    def _ghosts(
        self, mirrored: Float[Array, "..."], edge: Float[Array, "..."], distance: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The values at `distance` beyond the wall.

        `edge` is the value at the end node, and `mirrored` are those at the same distances inside it.
        """
        raise NotImplementedError


def _parameters(boundary: Boundary) -> dict[str, Any]:
    """The boundary's parameters by name."""
    return {field.name: getattr(boundary, field.name) for field in dataclasses.fields(boundary)}


class Periodic(Boundary):
    """The axis wraps around, so it has no wall."""


class Open(Boundary):
    """Nothing is known beyond the end node, so a stencil that leaves the domain has no value."""

    def _ghosts(
        self, mirrored: Float[Array, "..."], edge: Float[Array, "..."], distance: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return mirrored * math.nan


class Dirichlet(Boundary):
    """u = value at the end node: a number, or text in t and the coordinates, such as "sin(t)".

    >>> import jaxspde
    >>> jaxspde.Grid(11, length=1.0, boundary=(jaxspde.Dirichlet(1.0), "dirichlet"))
    Grid(11, length=1, boundary=(Dirichlet(value=1.0), 'dirichlet'))
    """

    value: Any = eqx.field(default=0.0, converter=_number_or_formula)

    def _ghosts(
        self, mirrored: Float[Array, "..."], edge: Float[Array, "..."], distance: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return 2 * edge - mirrored


class Neumann(Boundary):
    """∂u/∂n = gradient at the end node, where n points out of the domain. It may be text, as for `Dirichlet`.

    >>> import jaxspde
    >>> jaxspde.Grid(11, length=1.0, boundary=jaxspde.Neumann(0.5))
    Grid(11, length=1, boundary=Neumann(gradient=0.5))
    """

    gradient: Any = eqx.field(default=0.0, converter=_number_or_formula)

    def _ghosts(
        self, mirrored: Float[Array, "..."], edge: Float[Array, "..."], distance: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return mirrored + 2 * distance * _known(self.gradient)


class Robin(Boundary):
    """a u + b ∂u/∂n = value at the end node, where n points out of the domain. `value` may be text, as for `Dirichlet`.

    >>> import jaxspde
    >>> jaxspde.Grid(11, length=1.0, boundary=jaxspde.Robin(a=2.0, b=1.0))
    Grid(11, length=1, boundary=Robin(a=2.0, b=1.0))
    """

    a: float
    b: float
    value: Any = eqx.field(default=0.0, converter=_number_or_formula)

    def __check_init__(self) -> None:
        if isinstance(self.b, Real) and self.b == 0:
            raise ValueError("A Robin boundary with b = 0 fixes the value itself. Use Dirichlet(value / a).")

    def _ghosts(
        self, mirrored: Float[Array, "..."], edge: Float[Array, "..."], distance: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return mirrored + 2 * distance * (_known(self.value) - self.a * edge) / self.b


def _known(value: Any) -> Any:
    """A wall's value, or NaN for a formula: until that is evaluated at some time, the wall acts as an open edge."""
    return math.nan if isinstance(value, Formula) else value


class ByField(Boundary):
    """An end at which each field has a wall of its own. Its ghost nodes are NaN until a field is chosen."""

    names: tuple[str, ...] = eqx.field(static=True)
    walls: tuple[Boundary, ...]

    @property
    def _kind(self) -> str:
        entries = [f"{name}: {wall._kind}" for name, wall in zip(self.names, self.walls, strict=True)]
        return f"({', '.join(entries)})"

    def of(self, name: str, otherwise: Boundary) -> Boundary:
        """The wall of this field, or `otherwise` if it has none."""
        return self.walls[self.names.index(name)] if name in self.names else otherwise

    def _ghosts(
        self, mirrored: Float[Array, "..."], edge: Float[Array, "..."], distance: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return mirrored * math.nan


BoundaryLike: TypeAlias = str | Boundary | Sequence["BoundaryLike"] | Mapping[str, "BoundaryLike"]
Walls: TypeAlias = tuple[Boundary, Boundary]

_NAMED = {"open": Open(), "periodic": Periodic(), "neumann": Neumann(), "dirichlet": Dirichlet()}
_KINDS = {kind.__name__.lower(): kind for kind in (Open, Periodic, Neumann, Dirichlet, Robin)}


def _one(spec: BoundaryLike) -> Boundary:
    """The boundary at one end, from itself or its name."""
    if isinstance(spec, Boundary):
        return spec
    if isinstance(spec, str) and spec.strip().lower() in _NAMED:
        return _NAMED[spec.strip().lower()]
    raise ValueError(
        f"Unknown boundary {spec!r}. Use one of {', '.join(map(repr, _NAMED))}, "
        "or Dirichlet(value), Neumann(gradient) or Robin(a, b, value)."
    )


def _walls(spec: BoundaryLike) -> Walls:
    """One axis's (low, high) boundaries, from one for both ends or from a pair."""
    if not isinstance(spec, tuple | list):
        return _one(spec), _one(spec)
    if len(spec) != 2:
        raise ValueError(f"An axis has two ends, but {len(spec)} boundaries were given. Give one, or (low, high).")
    low, high = _one(spec[0]), _one(spec[1])
    if isinstance(low, Periodic) != isinstance(high, Periodic):
        raise ValueError("An axis cannot be periodic at one end only. Give 'periodic' for the whole axis.")
    return low, high


def _by_field(spec: Mapping[str, BoundaryLike], ndim: int) -> tuple[Walls, ...]:
    """Each axis's (low, high) boundaries, from a `boundary=` argument for each field."""
    if not spec or not all(isinstance(name, str) and not isinstance(one, Mapping) for name, one in spec.items()):
        raise ValueError(f"Walls by field look like {{'u': 'dirichlet', 'v': 'neumann'}}, got {spec!r}.")
    names = tuple(sorted(spec))
    by_field = [resolve_boundaries(spec[name], ndim) for name in names]
    by_axis = zip(*by_field, strict=True)
    axes = []
    for axis, pairs in zip("xyz", by_axis, strict=False):
        wraps = [isinstance(low, Periodic) for low, _ in pairs]
        if any(wraps) and not all(wraps):
            raise ValueError(
                f"The {axis} axis is periodic for {names[wraps.index(True)]!r} but not for "
                f"{names[wraps.index(False)]!r}. The fields share one grid, so make it periodic for all or for none."
            )
        if all(wraps):
            axes.append(pairs[0])
        else:
            lows, highs = zip(*pairs, strict=True)
            axes.append((ByField(names, lows), ByField(names, highs)))
    return tuple(axes)


def fields_of(boundaries: tuple[Walls, ...]) -> tuple[str, ...]:
    """The fields that have walls of their own."""
    for walls in boundaries:
        for wall in walls:
            if isinstance(wall, ByField):
                return wall.names
    return ()


def map_walls(change: Callable[[Boundary], Boundary], boundaries: tuple[Walls, ...]) -> tuple[Walls, ...]:
    """The boundaries with `change` applied to each wall, and to each field's where they go by field."""

    def one(wall: Boundary) -> Boundary:
        if isinstance(wall, ByField):
            return ByField(wall.names, tuple(map(change, wall.walls)))
        return change(wall)

    return tuple((one(low), one(high)) for low, high in boundaries)


def own_walls(boundaries: tuple[Walls, ...], name: str, otherwise: Boundary = _NAMED["open"]) -> tuple[Walls, ...]:
    """The boundaries of one field. Where walls go by field and it is not named, it gets `otherwise`."""

    def one(wall: Boundary) -> Boundary:
        return wall.of(name, otherwise) if isinstance(wall, ByField) else wall

    return tuple((one(low), one(high)) for low, high in boundaries)


def resolve_boundaries(spec: BoundaryLike, ndim: int) -> tuple[Walls, ...]:
    """The (low, high) pair of each axis, from one boundary, one for each axis, a pair in 1D, or a dict by field."""
    if isinstance(spec, Mapping):
        return _by_field(spec, ndim)
    if not isinstance(spec, tuple | list):
        return (_walls(spec),) * ndim
    if len(spec) == ndim:
        return tuple(_walls(axis) for axis in spec)
    if ndim == 1:
        return (_walls(spec),)
    raise ValueError(f"Got {len(spec)} boundaries for {ndim} axes. Give one for all, or one for each axis.")


def describe_boundaries(boundaries: tuple[Walls, ...]) -> str:
    """The shortest `boundary=` argument that gives these boundaries."""
    if names := fields_of(boundaries):
        entries = [f"{name!r}: {describe_boundaries(own_walls(boundaries, name))}" for name in names]
        return "{" + ", ".join(entries) + "}"
    axes = []
    for low, high in boundaries:
        axes.append(_describe_wall(low) if low == high else f"({_describe_wall(low)}, {_describe_wall(high)})")
    distinct = {_describe_wall(wall) for walls in boundaries for wall in walls}
    if len(axes) == 1 or len(distinct) == 1:
        return axes[0]
    return f"({', '.join(axes)})"


def _describe_wall(boundary: Boundary) -> str:
    """One boundary as it would be typed: its name in quotes if it has one, and else its `repr`."""
    for name, known in _NAMED.items():
        if known == boundary:
            return repr(name)
    return repr(boundary)


def boundary_to_dict(boundary: Boundary) -> dict[str, Any]:
    """One boundary as plain JSON values: its `kind` and its parameters."""
    if isinstance(boundary, ByField):
        walls = map(boundary_to_dict, boundary.walls)
        return {"kind": "by field", "fields": dict(zip(boundary.names, walls, strict=True))}
    parameters = {name: str(v) if isinstance(v, str) else float(v) for name, v in _parameters(boundary).items()}
    return {"kind": boundary._kind, **parameters}


def boundary_from_dict(saved: dict[str, Any]) -> Boundary:
    """The inverse of `boundary_to_dict`."""
    if saved["kind"] == "by field":
        names = tuple(sorted(saved["fields"]))
        return ByField(names, tuple(boundary_from_dict(saved["fields"][name]) for name in names))
    parameters: Any = {name: v if isinstance(v, str) else float(v) for name, v in saved.items() if name != "kind"}
    return _KINDS[saved["kind"]](**parameters)
