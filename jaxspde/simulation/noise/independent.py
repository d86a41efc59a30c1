"""Noises that are independent from node to node."""

import math
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...space import Grid
from .base import Increment, Noise, Sampler, safe_sqrt


def inverse_widths(grid: Grid, axis: int, dtype: Any) -> Float[np.ndarray, "*space"]:
    """dx over the width of each node's cell along an axis: a node on a wall has half a cell."""
    inverse = np.ones(grid.shape[axis], dtype)
    if not grid.periodic[axis]:
        inverse[[0, -1]] = 2
    return inverse.reshape([-1 if a == axis else 1 for a in range(grid.ndim)])


class NodeNoise(Noise):
    """Independent noise at each node, with variance g² dt in a step whatever the spacing. It is the default.

    >>> from jaxspde import SPDE, NodeNoise
    >>> SPDE("u_xx", "0.25", NodeNoise())
    du = (u_xx) dt + sqrt(0.25) dW    [noise independent at each node]
    """

    def make_sampler(self, grid: Grid) -> Sampler:
        """Build the map from normals to ΔW / √dt.

        Returns:
            The identity.
        """
        return lambda normals: normals

    def variance(self, grid: Grid) -> Float[ArrayLike, "..."]:
        """The variance of ΔW / √dt at each node.

        Returns:
            1.
        """
        return 1.0

    def _describe(self) -> str:
        return "noise independent at each node"


@final
class WhiteNoise(Noise):
    """Space-time white noise: variance g² dt / (cell volume) in a step, so g² does not depend on the grid.

    A node on a wall has half a cell, and so twice the variance.

    >>> from jaxspde import SPDE, WhiteNoise
    >>> SPDE("u_xx", "2", WhiteNoise())
    du = (u_xx) dt + sqrt(2) dW    [space-time white noise]
    """

    def make_sampler(self, grid: Grid) -> Sampler:
        """Build the map from normals to ΔW / √dt.

        Returns:
            The division of each normal by the root of its cell's volume.
        """
        increment = self._make_increment(grid)
        return lambda normals: increment(jnp.ones((), normals.dtype), normals)

    def variance(self, grid: Grid) -> Float[ArrayLike, "..."]:
        """The variance of ΔW / √dt at each node.

        Returns:
            One over the volume of each node's cell.
        """
        return math.prod(inverse_widths(grid, axis, float) for axis in range(grid.ndim)) / grid.cell_volume

    def _make_increment(self, grid: Grid) -> Increment:
        def increment(variance: Float[Array, "..."], normals: Float[Array, "*space"]) -> Float[Array, "*space"]:
            walls = math.prod(np.sqrt(inverse_widths(grid, axis, variance.dtype)) for axis in range(grid.ndim))
            return safe_sqrt(variance / grid.cell_volume) * normals * walls

        return increment

    def _describe(self) -> str:
        return "space-time white noise"
