"""Solves (1 − L) u = v, where L is a polynomial in the second difference along each axis.

Each axis is diagonalised on its own, so no matrix ever couples all the nodes of a large grid:

- a short axis by its eigenvectors;
- a long axis by the FFT, after reflecting it about Dirichlet or Neumann walls to make it periodic;
- a long axis with a Robin wall has no fast transform, and is left to a tridiagonal solve.

Dirichlet end nodes count as 0. The caller sets them, and adds what non-zero boundary values contribute to v.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..space import AXES, Dirichlet, Grid, Robin
from .linear import Operator

# Up to these lengths, a product with the eigenvectors is faster than the FFT.
_DENSE_PERIODIC = 128
_DENSE_WALLED = 300
# A longer axis is refused where only eigenvectors would serve, unless their matrix is no larger than a field.
_DENSE_LIMIT = 2049
CORRECTIONS = 8  # rounds of defect correction, where the solve `is_inexact`


@dataclass(frozen=True)
class _Eigenbasis:
    """The second difference along one axis, diagonalised.

    Attributes:
        values: The eigenvalues at unit spacing, [modes].
        forward: The matrix from nodes to modes, [nodes, modes].
        backward: The matrix from modes to nodes, [modes, nodes].
    """

    values: Any
    forward: Any
    backward: Any


def _free(grid: Grid, axis: int) -> slice:
    """The nodes of an axis that no Dirichlet wall pins."""
    low, high = (int(isinstance(wall, Dirichlet)) for wall in grid.boundary[axis])
    return slice(low, grid.shape[axis] - high)


def _has_robin_wall(grid: Grid, axis: int) -> bool:
    return any(isinstance(wall, Robin) for wall in grid.boundary[axis])


def _bands(grid: Grid, axis: int) -> tuple[Any, Any, Any]:
    """The lower, main and upper diagonal of the second difference between walls, at unit spacing."""
    n = grid.shape[axis]
    lower, main, upper = np.ones(n), np.full(n, -2.0), np.ones(n)
    # The ghost node beyond each end mirrors the end's inner neighbour.
    lower[0], upper[0] = 0, 2
    lower[-1], upper[-1] = 2, 0
    for end, wall in zip((0, n - 1), grid.boundary[axis], strict=True):
        if isinstance(wall, Robin):
            at_wall = (np.arange(n) == end).astype(float)  # a mask, since the wall's numbers may be traced
            main = main - at_wall * (2 * grid.dx[axis] * wall.a / wall.b)
    return lower, main, upper


def _eigenbasis(grid: Grid, axis: int) -> _Eigenbasis:
    """The eigenvalues and eigenvectors of the second difference along the axis. The vectors are 0 on pinned nodes."""
    n, free = grid.shape[axis], _free(grid, axis)
    weight = np.ones(n)
    if grid.periodic[axis]:
        matrix: Any = np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 2 * np.eye(n)
    else:
        lower, main, upper = _bands(grid, axis)
        # The matrix is symmetric once the end nodes are weighted by their half cells.
        weight[[0, -1]] = math.sqrt(0.5)
        side = np.sqrt(lower[1:] * upper[:-1])
        matrix = np.diag(side, 1) + np.diag(side, -1) + np.eye(n) * main[:, None]
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    values, vectors = xp.linalg.eigh(matrix[free, free])
    vectors = xp.pad(vectors, ((free.start, n - free.stop), (0, 0)))
    # Mass is conserved only if the constant mode's eigenvalue is exactly 0.
    values = xp.where(abs(values) < 1e-14, 0, values)
    return _Eigenbasis(values, vectors * weight[:, None], vectors.T / weight[None])


def _reflection(grid: Grid, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and signs that extend an axis to one period: evenly about a Neumann wall, oddly about a Dirichlet one."""
    n = grid.shape[axis]
    low, high = (-1 if isinstance(wall, Dirichlet) else 1 for wall in grid.boundary[axis])
    nodes = np.concatenate([np.arange(n), np.arange(n - 2, 0, -1)])
    signs = np.concatenate([[low > 0], np.ones(n - 2), [high > 0], np.full(n - 2, high)])
    if low == high:
        return nodes, signs
    # Between walls of different kinds the extension changes sign after one round trip, so a period takes two.
    return np.tile(nodes, 2), np.concatenate([signs, -signs])


def _along(values: Any, axis: int, ndim: int) -> Any:
    """A vector, shaped to broadcast along this axis of a field."""
    return values.reshape([-1 if a == axis else 1 for a in range(ndim)])


def _multiply(u: Array, matrix: Any, axis: int) -> Array:
    """u times the matrix along one axis, in full precision."""
    return jnp.moveaxis(jnp.tensordot(u, jnp.asarray(matrix, u.dtype), (axis, 0), precision="highest"), -1, axis)


def _methods(operator: Operator, grid: Grid, spectral: bool) -> dict[int, str]:
    """The method for each axis that the operator acts along: "dense" (eigenvectors), "fft" or "banded"."""
    methods = {}
    for axis, n in enumerate(grid.shape):
        order = max(orders[axis] for orders in operator)
        if not order:
            continue
        if not spectral and n <= (_DENSE_PERIODIC if grid.periodic[axis] else _DENSE_WALLED):
            methods[axis] = "dense"
        elif not _has_robin_wall(grid, axis):
            methods[axis] = "fft"
        elif order == 2 and axis == np.argmax(grid.shape):
            methods[axis] = "banded"
        elif n <= _DENSE_LIMIT or n * n <= grid.size:
            methods[axis] = "dense"
        else:
            raise ValueError(
                f"The implicit step cannot take a Robin boundary on {n} nodes along {AXES[axis]} for this equation. "
                f"Use at most {_DENSE_LIMIT} nodes there, a Neumann or Dirichlet boundary, or stepper='explicit'."
            )
    return methods


def is_inexact(operator: Operator, grid: Grid) -> bool:
    """Whether `solver` inverts this operator only roughly: if it is past second order across a Robin wall.

    There the fourth difference is not the square of the second, which is all that `solver` inverts. The caller then
    corrects the defect of the true equation, `CORRECTIONS` times over.
    """
    robin = [axis for axis in range(grid.ndim) if _has_robin_wall(grid, axis)]
    return any(orders[axis] > 2 for orders in operator for axis in robin)


def solver(
    operator: Operator, grid: Grid, spectral: bool, dtype: Any, shared: bool
) -> Callable[[Float[Array, "*space"]], Float[Array, "*space"]]:
    """v → (1 − L)⁻¹ v. `shared` says that all realizations have the same L, so that its inverse is worth keeping."""
    methods = _methods(operator, grid, spectral)
    bases = {axis: _eigenbasis(grid, axis) for axis, method in methods.items() if method == "dense"}
    fourier = [axis for axis, method in methods.items() if method == "fft"]
    banded = next((axis for axis, method in methods.items() if method == "banded"), None)
    reflections = {axis: _reflection(grid, axis) for axis in fourier if not grid.periodic[axis]}
    periods = [len(reflections[axis][0]) if axis in reflections else grid.shape[axis] for axis in fourier]

    # By axis, the eigenvalues of the second difference at unit spacing.
    second = {axis: basis.values for axis, basis in bases.items()}
    for axis, period in zip(fourier, periods, strict=True):
        frequencies = np.fft.rfftfreq(period) if axis == fourier[-1] else np.fft.fftfreq(period)
        angle = 2 * np.pi * frequencies
        second[axis] = -(angle**2) if spectral else -4 * np.sin(angle / 2) ** 2

    def symbol(banded_order: int) -> Array:
        """The part of L with this order along the banded axis, on each mode of the other axes."""
        total = jnp.zeros((1,) * grid.ndim, dtype)
        for orders, coefficient in operator.items():
            if banded is None or orders[banded] == banded_order:
                powers = (_along(second[a] / grid.dx[a] ** 2, a, grid.ndim) ** (orders[a] // 2) for a in second)
                total = total + coefficient * jnp.asarray(math.prod(powers), dtype)
        return total

    # Solving for the change u − v leaves the mean untouched, so rounding errors in the mass do not pile up.
    gain = symbol(0) / (1 - symbol(0))
    if grid.ndim == 1 and bases and shared:
        matrix = _multiply(jnp.asarray(bases[0].forward, dtype) * gain[None], bases[0].backward, 1)
        return lambda v: v + _multiply(v, matrix, 0)

    def solve(v: Array) -> Array:
        """Transforms v to modes, finds the change u − v there, and transforms that back."""
        a = v
        for axis, basis in bases.items():
            a = _multiply(a, basis.forward, axis)
        for axis, (nodes, signs) in reflections.items():
            a = jnp.take(a, nodes, axis) * _along(signs.astype(dtype), axis, grid.ndim)
        if fourier:
            a = jnp.fft.rfftn(a, axes=fourier)
        if banded is None:  # noqa: SIM108
            a = a * gain.astype(a.dtype)
        else:
            a = _tridiagonal(a, symbol(0), symbol(2), grid, banded) - a
        if fourier:
            a = jnp.fft.irfftn(a, periods, fourier)
        for axis in reflections:
            a = jax.lax.slice_in_dim(a, 0, grid.shape[axis], axis=axis)
        for axis, basis in bases.items():
            a = _multiply(a, basis.backward, axis)
        return v + a

    return solve


def _tridiagonal(v: Array, constant: Array, factor: Array, grid: Grid, axis: int) -> Array:
    """(1 − constant − factor ∂²)⁻¹ v, with ∂² the second difference along the axis."""
    n, free = grid.shape[axis], _free(grid, axis)
    mask = np.zeros(n)
    mask[free] = 1

    def masked(band: Any) -> Array:
        """The band along the axis, with 0 on pinned nodes."""
        return _along(jnp.asarray(band * mask, constant.dtype), axis, grid.ndim)

    def axis_last(values: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(values, v.shape), axis, -1).astype(v.dtype)

    lower, main, upper = map(masked, _bands(grid, axis))
    is_free = masked(1)
    factor = factor / grid.dx[axis] ** 2
    below, diagonal, above = -factor * lower, 1 - constant - factor * main, -factor * upper
    right = is_free.astype(v.dtype) * v
    solution = jax.lax.linalg.tridiagonal_solve(
        axis_last(below), axis_last(diagonal), axis_last(above), axis_last(right)[..., None]
    )
    return jnp.moveaxis(solution[..., 0], -1, axis)
