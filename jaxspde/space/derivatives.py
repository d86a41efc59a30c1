"""Central differences on arrays that carry ghost nodes, and the Fourier symbols of derivatives.

The stencils are second order on purpose: noise lives at the grid scale, so a wider stencil than the one that made
the data shows up as a false fourth derivative. Space is always the trailing axes of an array.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .grid import AXES, Grid

Field = TypeVar("Field", np.ndarray, Array)


@functools.cache
def stencil(order: int) -> tuple[float, ...]:
    """The weights of the central difference of this order, at unit spacing.

    It is the 3-point second difference applied order // 2 times, and the central first difference if the order is odd.
    """
    weights = np.array([-0.5, 0.0, 0.5] if order % 2 else [1.0])
    for _ in range(order // 2):
        weights = np.convolve(weights, [1.0, -2.0, 1.0])
    return tuple(weights.tolist())


def reach(order: int) -> int:
    """How many nodes the stencil reads on each side."""
    return (order + 1) // 2


def _along(u: Field, axis: int, index: Any) -> Field:
    """`u` indexed along one axis, which is counted from the end and so is negative."""
    return u[(..., index) + (slice(None),) * (-1 - axis)]


def difference(u: Float[Array, "..."], order: int, axis: int, dx: float) -> Float[Array, "..."]:
    """The derivative along the (negative) `axis`, which loses `reach(order)` nodes at each end."""
    nodes = u.shape[axis] - 2 * reach(order)
    parts = [
        weight * _along(u, axis, slice(shift, shift + nodes)) for shift, weight in enumerate(stencil(order)) if weight
    ]
    return functools.reduce(jnp.add, parts) * (1 / dx) ** order


def extend(u: Field, grid: Grid, axis: int, start: int, stop: int) -> Field:
    """Nodes start..stop−1 along one axis of the grid, with ghost nodes where that range leaves the domain."""
    xp: Any = np if isinstance(u, np.ndarray) else jnp
    n = grid.shape[axis]
    at = axis - grid.ndim  # the same axis of `u`, counted from the end
    below = max(-start, 0)
    above = max(stop - n, 0)
    if max(below, above) >= n:
        raise ValueError(
            f"The grid has {n} nodes along {AXES[axis]}, too few for a stencil that reaches {max(below, above)} "
            "nodes to each side. Use lower derivatives or a finer grid."
        )

    def ghosts(side: int, count: int) -> Field:
        """`count` ghost nodes beyond the low end (side 0) or the high end (side 1), in the order of the axis."""
        if grid.periodic[axis]:
            far_end = slice(n - count, n) if side == 0 else slice(0, count)
            return _along(u, at, far_end)
        if side == 0:
            inner = slice(1, count + 1)
            end = slice(0, 1)
            steps = np.arange(count, 0, -1)
        else:
            inner = slice(n - 1 - count, n - 1)
            end = slice(n - 1, n)
            steps = np.arange(1, count + 1)
        mirrored = xp.flip(_along(u, at, inner), at)
        edge = _along(u, at, end)
        along_axis = [1] * u.ndim
        along_axis[at] = count
        distance = xp.asarray(steps, u.dtype).reshape(along_axis)
        wall: Any = grid.boundary[axis][side]
        return wall._ghosts(mirrored, edge, distance * grid.dx[axis]).astype(u.dtype)

    parts = [_along(u, at, slice(max(start, 0), min(stop, n)))]
    if below:
        parts.insert(0, ghosts(0, below))
    if above:
        parts.append(ghosts(1, above))
    return xp.concatenate(parts, at) if len(parts) > 1 else parts[0]


def pad(u: Field, grid: Grid, halo: Sequence[int]) -> Field:
    """The field with halo[axis] ghost nodes at both ends of each axis."""
    for axis, width in enumerate(halo):
        u = extend(u, grid, axis, -width, grid.shape[axis] + width)
    return u


def wavenumbers(shape: Sequence[int], dx: Sequence[float]) -> list[Float[np.ndarray, "*modes"]]:
    """Angular wavenumbers along each axis, shaped to broadcast over the output of `rfftn`."""
    last = len(shape) - 1
    cycles = [np.fft.rfftfreq(n) if axis == last else np.fft.fftfreq(n) for axis, n in enumerate(shape)]
    mesh = np.meshgrid(*cycles, indexing="ij", sparse=True)
    return [2 * np.pi * per_node / h for per_node, h in zip(mesh, dx, strict=True)]


def _angles(shape: Sequence[int]) -> list[Float[np.ndarray, "*modes"]]:
    """The angles θ = k dx along each axis, which are the wavenumbers at unit spacing."""
    return wavenumbers(shape, [1.0] * len(shape))


def spectral_symbol(orders: Sequence[int], shape: Sequence[int], dx: Sequence[float]) -> Complex[np.ndarray, "*modes"]:
    """The factor Π (ik)ⁿ by which the exact derivative, of order n along each axis, multiplies each `rfftn` mode."""
    symbol: Any = 1 + 0j
    for order, angle, h in zip(orders, _angles(shape), dx, strict=False):
        factor = (1j * angle) ** order
        if order % 2:
            # A real field's Nyquist mode has no sine part, so its odd derivatives vanish on the grid.
            factor = np.where(np.isclose(abs(angle), np.pi), 0, factor)
        symbol = symbol * factor * (1 / h) ** order
    return symbol


def stencil_symbol(orders: Sequence[int], shape: Sequence[int], dx: Sequence[float]) -> Complex[np.ndarray, "*modes"]:
    """The factor by which the central difference of these orders multiplies each `rfftn` mode.

    Along an axis, with θ = k dx, each second difference gives (2 cos θ − 2)/dx², and a first difference i sin θ/dx.
    """
    symbol: Any = 1 + 0j
    for order, angle, h in zip(orders, _angles(shape), dx, strict=False):
        second = 2 * np.cos(angle) - 2
        first = 1j * np.sin(angle)
        symbol = symbol * second ** (order // 2) * first ** (order % 2) / h**order
    return symbol


def wide_symbol(order: int, angles: Float[np.ndarray, " modes"], width: int) -> Complex[np.ndarray, " modes"]:
    """The symbol at the angles k dx, for unit spacing, of the most accurate central difference of this width.

    The stencil reads `width` nodes to each side, or more if the order needs them. Its weights make it exact for
    polynomials up to the degree 2 width.
    """
    if order == 0:
        return np.ones(len(angles), complex)
    width = max(width, reach(order))
    nodes = np.arange(-width, width + 1)
    powers = np.arange(len(nodes))
    monomials = (nodes / width) ** powers[:, None]
    derivatives_at_zero = np.where(powers == order, math.factorial(order), 0) / width**order
    weights = np.linalg.solve(monomials, derivatives_at_zero)
    waves = np.exp(1j * np.multiply.outer(angles, nodes))
    # The weights sum to 0, so taking 1 from each wave changes nothing but makes the symbol exactly 0 at k = 0.
    return (waves - 1) @ weights
