"""The nodes that the dense filter keeps the field on: their derivatives, their edges, and how sensors read them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..space import AXES, Dirichlet, Grid, Neumann, Open, map_walls, reach, spectral_symbol
from ..terms import Term, evaluate, evaluate_by_matrices, halo_of, highest_order

_LEAST_CELLS, _MOST_CELLS = 20, 32  # along a line
_CELLS_PER_SPACING = 3  # between scattered sensors in a plane or a volume, at most
_INTERPOLATION_NODES = 4


def _polynomial_weights(offsets: Float[np.ndarray, " nodes"], order: int) -> Float[np.ndarray, " nodes"]:
    """The weights that give this derivative, at offset 0, of the polynomial through values at these offsets."""
    powers = np.arange(len(offsets))
    return np.linalg.solve(offsets ** powers[:, None], (powers == order) * float(math.factorial(order)))


def _derivative_matrix(nodes: int, dx: float, periodic: bool, order: int) -> Float[np.ndarray, "nodes nodes"]:
    """The matrix that takes the derivative of this order along one axis.

    It is spectral on a periodic axis. Otherwise it is of fourth order, with stencils that lean inwards near the ends.

    A derivative past the second is left out where no central stencil fits, since a one-sided one can be unstable.
    """
    if periodic:
        return np.fft.irfft(spectral_symbol([order], [nodes], [dx]) * np.fft.rfft(np.eye(nodes)), nodes).T
    matrix = np.zeros((nodes, nodes))
    for node in range(nodes):
        half = reach(order) + 1
        if order > 2:
            half = min(half, node, nodes - 1 - node)
        width = min(2 * half + 1, nodes)
        if order < width and half >= reach(order):
            first = int(np.clip(node - half, 0, nodes - width))
            matrix[node, first : first + width] = _polynomial_weights(np.arange(width) + float(first - node), order)
    return matrix / dx**order


def interpolation(grid: Grid, points: Float[np.ndarray, "points axes"]) -> Float[np.ndarray, "points nodes"]:
    """The matrix that takes values on the grid's nodes to these points, by local cubics."""
    matrix = np.ones((len(points), 1))
    for along, nodes, dx, origin in zip(points.T, grid.shape, grid.dx, grid.origin, strict=True):
        weights = np.zeros((len(points), nodes))
        width = min(_INTERPOLATION_NODES, nodes)
        for row, place in enumerate((along - origin) / dx):
            first = int(np.clip(math.floor(place) - 1, 0, nodes - width))
            weights[row, first : first + width] = _polynomial_weights(np.arange(width) + first - place, 0)
        matrix = (matrix[:, :, None] * weights[:, None, :]).reshape(len(points), -1)
    return matrix


def nodes_of(grid: Grid) -> Float[Any, "nodes axes"]:
    """The position of every node, in the order of a flattened field."""
    indices = np.indices(grid.shape).reshape(grid.ndim, -1).T
    xp: Any = np if all(isinstance(number, float) for number in (*grid.origin, *grid.dx)) else jnp
    return xp.asarray(grid.origin) + xp.asarray(grid.dx) * indices


def to_nodes(positions: Float[np.ndarray, "sensors axes"], grid: Grid) -> Float[np.ndarray, "nodes sensors"]:
    """The matrix that takes values at the sensors to the grid's nodes, by a cubic spline."""
    from scipy.interpolate import RBFInterpolator

    return RBFInterpolator(positions, np.eye(len(positions)), kernel="cubic")(nodes_of(grid))


def grid_between(positions: Float[np.ndarray, "sensors axes"], recorded: Grid) -> Grid:
    """An open grid from the first sensor to the last, fine enough that its error is small beside theirs.

    On a line, its step divides the smallest gap between sensors, so evenly spaced sensors stand on nodes. If the
    `recorded` grid has a periodic axis, it is kept as it is.
    """
    if any(recorded.periodic):
        return recorded
    count, ndim = positions.shape
    extent = np.ptp(positions, axis=0)
    if ndim == 1:
        smallest_gap = np.diff(np.sort(positions[:, 0])).min()
        gaps = round(float(extent[0] / smallest_gap))
        gaps = max(min(gaps, _MOST_CELLS), count - 1)
        cells = [gaps * math.ceil(_LEAST_CELLS / gaps)]
    else:
        spacing = (extent.prod() / count) ** (1 / ndim)
        wanted = extent / spacing * (_CELLS_PER_SPACING + 1) / (ndim + 1)
        cells = np.maximum(np.round(wanted), 4).astype(int).tolist()
    return Grid([n + 1 for n in cells], extent, "open", origin=positions.min(0))


class Mesh(eqx.Module):
    """A small grid, with sensors.

    Attributes:
        grid: The nodes.
        matrices: For each axis, the derivative of each order. If None, the solver's own stencils and walls are used.
        reading: H, which takes a field on the nodes to the sensors.
        edges: The nodes that follow no equation, since what drives them lies outside the view.
        far: For each of those, whether it lies on a high edge.
    """

    grid: Grid
    matrices: tuple[Float[Array, "orders nodes nodes"], ...] | None
    reading: Float[Array, "sensors nodes"]
    edges: tuple[int, ...] = eqx.field(static=True)
    far: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def sharp(cls, grid: Grid, positions: Float[np.ndarray, "sensors axes"], terms: Sequence[Term]) -> "Mesh":
        """The mesh for a continuous field, with accurate derivatives and nothing assumed at any end."""
        matrices = tuple(
            np.stack([_derivative_matrix(nodes, dx, wraps, order) for order in range(highest_order(terms) + 1)])
            for nodes, dx, wraps in zip(grid.shape, grid.dx, grid.periodic, strict=True)
        )
        depths = [(0, 0) if wraps else (1, 1) for wraps in grid.periodic]
        return cls(grid, matrices, interpolation(grid, positions), *_edge_nodes(grid.shape, depths))  # type: ignore[arg-type]

    @classmethod
    def lattice(
        cls,
        grid: Grid,
        positions: Float[np.ndarray, "sensors axes"] | None,
        fields: Sequence[str],
        terms: Sequence[Term],
    ) -> "Mesh":
        """The mesh with the solver's own stencils and walls. Without `positions`, a sensor stands on each node."""

        def depth(axis: int, side: int) -> int:
            """How many layers of nodes at this end follow no equation."""
            walls = [grid._of(name).boundary[axis][side] for name in fields]
            if any(isinstance(wall, Open) for wall in walls):
                return max(halo_of(terms, grid.ndim)[axis], 1)
            return int(any(isinstance(wall, Dirichlet) for wall in walls))

        depths = [(depth(axis, 0), depth(axis, 1)) for axis in range(grid.ndim)]
        reading = np.eye(grid.size) if positions is None else interpolation(grid, positions)
        return cls(closed(grid), None, reading, *_edge_nodes(grid.shape, depths))  # type: ignore[arg-type]

    def evaluate(self, terms: Sequence[Term], values: Mapping[str, Any]) -> list[Array]:
        """Each term's values on the nodes, from `values` [..., nodes] that broadcast together. "t" holds the time."""
        time = values["t"]
        shape = jnp.broadcast_shapes(*map(jnp.shape, values.values()))
        named = {name for term in terms for name in term.fields | term.supplied}
        fields = {
            name: jnp.broadcast_to(value, shape).reshape(*shape[:-1], *self.grid.shape)
            for name, value in values.items()
            if name in named or jnp.shape(value) == shape
        }
        if self.matrices is None:
            results = evaluate(terms, fields, self.grid, time)
        else:
            known = fields | coordinates_of(self.grid, time)
            results = evaluate_by_matrices(terms, known, self.matrices, self.grid.dx)
        return [result.reshape(shape) for result in results]


def coordinates_of(grid: Grid, time: Array) -> dict[str, Array]:
    """The time, and the positions along each axis, shaped to broadcast over a field."""
    places = {name: jnp.asarray(grid._position(axis), time.dtype) for axis, name in enumerate(AXES[: grid.ndim])}
    return places | {"t": time}


def closed(grid: Grid) -> Grid:
    """The same grid with no flux through its open edges."""
    return grid._with(map_walls(lambda wall: Neumann() if isinstance(wall, Open) else wall, grid.boundary))


def _edge_nodes(shape: tuple[int, ...], depths: Sequence[tuple[int, int]]) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    """The nodes within these depths of the low and the high end of each axis, and which are at a high end."""
    indices = np.indices(shape).reshape(len(shape), -1).T
    low, high = np.array(depths).T
    near = (indices < low).any(1)
    far = (indices >= np.subtract(shape, high)).any(1)
    edges = np.flatnonzero(near | far)
    return tuple(edges.tolist()), tuple(np.take(far, edges).tolist())
