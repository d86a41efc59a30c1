"""The covariance of the solver's noises, as each filter takes it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..simulation import ConservedNoise, CorrelatedNoise, Noise, WhiteNoise
from ..space import Grid, wavenumbers


def noise_spectrum(noise: Noise, grid: Grid) -> Float[np.ndarray, "*modes"]:
    """The variance of each mode of a unitary transform, in unit time and for g² = 1."""
    angles = wavenumbers(grid.shape, [1.0] * grid.ndim)
    if isinstance(noise, ConservedNoise):
        faces: Any = sum((2 * np.sin(angle / 2)) ** 2 / dx**2 for angle, dx in zip(angles, grid.dx, strict=True))
        return faces / (2 * sum(dx**-2 for dx in grid.dx))
    if isinstance(noise, CorrelatedNoise):
        lags = np.ix_(*((np.arange(n) + n // 2) % n - n // 2 for n in grid.shape))
        return np.fft.rfftn(noise._correlation(lags, grid.dx)).real.clip(0)
    flat = np.ones(np.broadcast_shapes(*(angle.shape for angle in angles)))
    return flat / grid.cell_volume if isinstance(noise, WhiteNoise) else flat


def noise_root(noise: Noise, grid: Grid, dtype: Any) -> Float[Array, "nodes draws"]:
    """The solver's own map R from its draws to the noise, so that R Rᵀ is the covariance in unit time for g² = 1."""
    shapes = []

    def note(shape: tuple[int, ...]) -> Array:
        shapes.append(shape)
        return jnp.zeros(shape, dtype)

    def increment(draws: Array) -> Array:
        return noise._increment(jnp.ones((), dtype), lambda _: draws, grid).ravel()

    noise._increment(jnp.ones((), dtype), note, grid)
    return jax.vmap(increment, out_axes=1)(jnp.eye(math.prod(shapes[0]), dtype=dtype).reshape(-1, *shapes[0]))
