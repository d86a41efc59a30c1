"""A regular grid in one, two or three dimensions."""

import copy
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .boundaries import (
    BoundaryLike,
    ByField,
    Formula,
    Open,
    Periodic,
    Walls,
    boundary_from_dict,
    boundary_to_dict,
    describe_boundaries,
    fields_of,
    own_walls,
    resolve_boundaries,
)

AXES = "xyz"


class Grid(eqx.Module):
    """Evenly spaced nodes, with a spacing and a boundary for each axis.

    An axis of n nodes has dx = length / n when periodic, and dx = length / (n − 1) otherwise.

    Args:
        shape: Nodes along x, or along (x, y) or (x, y, z).
        length: Extent of the domain: one number, or one for each axis. Give this or `dx`.
        boundary: "periodic", "neumann", "dirichlet", "open", or a `Dirichlet`, `Neumann` or `Robin`. One for all
            axes or one for each, and a (low, high) pair where the two ends of an axis differ. Or a dict of
            those by field, which must agree on the axes that are periodic.
        dx: Spacing of the nodes: one number, or one for each axis.
        origin: Position of the first node.

    `coordinates` holds the positions along each axis; `x`, `y` and `z` are the same, shaped to broadcast over a field.

    >>> import jaxspde
    >>> jaxspde.Grid(4, length=2.0, boundary="periodic").x
    array([0. , 0.5, 1. , 1.5])
    >>> jaxspde.Grid((8, 5), length=2.0, boundary=("periodic", "neumann")).dx
    (0.25, 0.5)
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dx: tuple[float, ...]
    origin: tuple[float, ...]
    boundary: tuple[Walls, ...]

    def __init__(
        self,
        shape: int | Sequence[int],
        length: float | Sequence[float] | None = None,
        boundary: BoundaryLike = "periodic",
        *,
        dx: float | Sequence[float] | None = None,
        origin: float | Sequence[float] = 0.0,
    ) -> None:
        nodes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not 1 <= len(nodes) <= len(AXES) or not all(isinstance(n, Integral) and n >= 2 for n in nodes):
            raise ValueError(f"A grid has 1 to 3 axes of at least 2 nodes, got {shape!r}. Give 64 or (64, 48), say.")
        self.shape = tuple(int(n) for n in nodes)
        self.boundary = resolve_boundaries(boundary, len(nodes))
        self.origin = _per_axis("origin", origin, len(nodes), positive=False)
        if dx is not None and length is None:
            self.dx = _per_axis("dx", dx, len(nodes))
        elif length is not None and dx is None:
            lengths = _per_axis("length", length, len(nodes))
            self.dx = tuple(extent / cells for extent, cells in zip(lengths, self._cells, strict=True))
        else:
            raise ValueError("A grid needs its size once. Give either length= or dx=.")

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis wraps round."""
        return tuple(isinstance(low, Periodic) for low, _ in self.boundary)

    @property
    def _cells(self) -> tuple[int, ...]:
        """The number of spacings along each axis."""
        return tuple(n if wraps else n - 1 for n, wraps in zip(self.shape, self.periodic, strict=True))

    @property
    def length(self) -> tuple[float, ...]:
        """The extent along each axis."""
        return tuple(cells * dx for cells, dx in zip(self._cells, self.dx, strict=True))

    @property
    def cell_volume(self) -> float:
        """The product of the spacings."""
        return math.prod(self.dx)

    @property
    def coordinates(self) -> tuple[Float[np.ndarray, " nodes"], ...]:
        """The nodes' positions along each axis."""
        return tuple(x0 + dx * np.arange(n) for n, dx, x0 in zip(self.shape, self.dx, self.origin, strict=True))

    def _with(self, boundary: tuple[Walls, ...]) -> "Grid":
        """This grid with other boundaries. Unlike the constructor, it works on a grid that is traced."""
        grid = copy.copy(self)
        object.__setattr__(grid, "boundary", boundary)
        return grid

    def _of(self, field: str) -> "Grid":
        """This grid with one field's boundaries. They are open if walls go by field and it is not named."""
        return self._with(own_walls(self.boundary, field)) if fields_of(self.boundary) else self

    def _require_walls(self, fields: Iterable[str]) -> None:
        """Raise if walls go by field, and one of these fields has none."""
        named = fields_of(self.boundary)
        if not named:
            return
        lacking = [name for name in fields if name not in named]
        if lacking:
            raise ValueError(
                f"The boundary has walls for {', '.join(named)}, but none for {lacking[0]}. Name each field, as in "
                f"boundary={{{lacking[0]!r}: 'neumann', ...}}."
            )

    def _is_open(self, fields: Iterable[str]) -> bool:
        """Whether any of these fields has an open edge."""
        return any(isinstance(wall, Open) for name in fields for walls in self._of(name).boundary for wall in walls)

    def _positions(self, axis: int, start: int, stop: int) -> Float[np.ndarray, "*space"]:
        """The positions of nodes start..stop−1 along an axis, shaped to broadcast over a field.

        Beyond the domain they wrap round on a periodic axis, and otherwise go on evenly.
        """
        index = np.arange(start, stop)
        if self.periodic[axis]:
            index = index % self.shape[axis]
        return self.origin[axis] + self.dx[axis] * index.reshape((-1,) + (1,) * (self.ndim - 1 - axis))

    def _position(self, axis: int) -> Float[np.ndarray, "*space"]:
        """The positions of all nodes along an axis, shaped to broadcast over a field."""
        if axis >= self.ndim:
            raise AttributeError(f"A {self.ndim}D grid has no {AXES[axis]} axis.")
        return self.coordinates[axis].reshape([-1 if a == axis else 1 for a in range(self.ndim)])

    @property
    def x(self) -> Float[np.ndarray, "*space"]:
        """The positions along x, shaped to broadcast over a field."""
        return self._position(0)

    @property
    def y(self) -> Float[np.ndarray, "*space"]:
        """The positions along y, shaped to broadcast over a field."""
        return self._position(1)

    @property
    def z(self) -> Float[np.ndarray, "*space"]:
        """The positions along z, shaped to broadcast over a field."""
        return self._position(2)

    def __repr__(self) -> str:
        def show(values: tuple[float, ...]) -> str:
            text = ", ".join(f"{v:g}" if isinstance(v, int | float) else repr(v) for v in values)
            return text if self.ndim == 1 else f"({text})"

        shifted = any(not isinstance(x0, float) or x0 for x0 in self.origin)
        origin = f", origin={show(self.origin)}" if shifted else ""
        boundary = describe_boundaries(self.boundary)
        return f"Grid({show(self.shape)}, length={show(self.length)}, boundary={boundary}{origin})"


def _per_axis(name: str, value: float | Sequence[float], ndim: int, positive: bool = True) -> tuple[float, ...]:
    """The argument `name` as one finite float for each axis, from one number or a sequence."""
    try:
        values = np.broadcast_to(np.asarray(value, float), (ndim,))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, or one for each of the {ndim} axes, got {value!r}.") from None
    if not np.isfinite(values).all() or (positive and (values <= 0).any()):
        kind = "positive, finite" if positive else "finite"
        raise ValueError(f"{name} must be a {kind} number, got {value!r}.")
    return tuple(values.tolist())


def needs_format(grid: Grid) -> int:
    """The oldest format of a saved file that can hold this grid: 2 for walls by field or as text, and else 1."""

    def needs_second(node: Any) -> bool:
        return isinstance(node, ByField | Formula)

    nodes = jax.tree.leaves(grid.boundary, is_leaf=needs_second)
    return 2 if any(map(needs_second, nodes)) else 1


def grid_to_dict(grid: Grid) -> dict[str, Any]:
    """The grid as plain JSON values."""
    return {
        "shape": list(grid.shape),
        "dx": [float(dx) for dx in grid.dx],
        "origin": [float(x0) for x0 in grid.origin],
        "boundary": [[boundary_to_dict(wall) for wall in walls] for walls in grid.boundary],
    }


def grid_from_dict(saved: dict[str, Any]) -> Grid:
    """The inverse of `grid_to_dict`."""
    boundary = [[boundary_from_dict(wall) for wall in walls] for walls in saved["boundary"]]
    return Grid(saved["shape"], boundary=boundary, dx=saved["dx"], origin=saved["origin"])
