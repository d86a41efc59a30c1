"""Noise that moves the field about and leaves its total alone."""

import functools
import math
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...space import Grid
from .base import Increment, Noise, Sampler, safe_sqrt
from .independent import inverse_widths


@final
class ConservedNoise(Noise):
    """The divergence of a random flux, div(g dW), scaled to a variance of g² dt at a node when g is constant.

    Each face between two nodes carries an independent flux, whose variance follows the mean of g² at those nodes.
    Nothing crosses a wall, so the total of u (by the trapezoid rule, where there are walls) changes only by rounding.

    >>> from jaxspde import SPDE, ConservedNoise
    >>> SPDE("lap(u)", "2*u", ConservedNoise())
    du = (lap(u)) dt + sqrt(2*u) dW    [conserved noise]
    """

    _is_pointwise: ClassVar[bool] = False

    def make_sampler(self, grid: Grid) -> Sampler:
        """Build the map from normals to ΔW / √dt.

        Returns:
            The divergence of the flux for g = 1.
        """
        return lambda normals: _divergence(grid, jnp.ones((), normals.dtype), normals)

    def normals_shape(self, grid: Grid) -> tuple[int, ...]:
        """The shape of the normals of one step.

        Returns:
            [axis, *space]: one normal for the face after each node along each axis.
        """
        return (grid.ndim, *grid.shape)

    def _make_increment(self, grid: Grid) -> Increment:
        return functools.partial(_divergence, grid)

    def _describe(self) -> str:
        return "conserved noise"

    @property
    def _is_conserved(self) -> bool:
        return True


def _divergence(
    grid: Grid, variance: Float[Array, "..."], normals: Float[Array, "axes *space"]
) -> Float[Array, "*space"]:
    """div(g ΔW) / √(2 Σ dx⁻²), by finite volumes, where `variance` is g² dt at the nodes."""
    total = jnp.zeros(grid.shape, variance.dtype)
    inverse = [inverse_widths(grid, axis, variance.dtype) for axis in range(grid.ndim)]
    for axis, dx in enumerate(grid.dx):
        at_faces = (variance + jnp.roll(variance, -1, axis)) / 2 if variance.ndim else variance
        # The face after the last node leads back to the first, so only a periodic axis has it.
        has_face = np.ones_like(inverse[axis])
        if not grid.periodic[axis]:
            has_face.flat[-1] = 0
        # A face along a wall has half the area, so the mean flux through it has twice the variance.
        along_walls = math.prod(np.sqrt(inverse[a]) for a in range(grid.ndim) if a != axis)
        flux = safe_sqrt(at_faces) * normals[axis] * (has_face * along_walls)
        total += (flux - jnp.roll(flux, 1, axis)) * inverse[axis] / dx
    return total / (2 * sum(dx**-2 for dx in grid.dx)) ** 0.5
