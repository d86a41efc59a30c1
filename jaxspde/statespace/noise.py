"""The covariance of the solver's noises, as each filter takes it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..simulation import ConservedNoise, CorrelatedNoise, Noise, WhiteNoise, is_built_in
from ..space import Grid, resolve_boundaries, wavenumbers

# A noise of the user's own counts as linear, and as the same everywhere, if it is so within this relative error.
_TOLERANCE = 1e-3


def noise_spectrum(noise: Noise, grid: Grid) -> Float[Any, "*modes"]:
    """The variance of each mode of a unitary transform, in unit time and for g² = 1, on the grid taken as periodic.

    It is a NumPy array for the library's noises, unless a correlation length is traced.
    """
    if not is_built_in(noise):
        return _spectrum_of_sampler(noise, grid._with(resolve_boundaries("periodic", grid.ndim)))
    angles = wavenumbers(grid.shape, [1.0] * grid.ndim)
    if isinstance(noise, ConservedNoise):
        faces: Any = sum((2 * np.sin(angle / 2)) ** 2 / dx**2 for angle, dx in zip(angles, grid.dx, strict=True))
        return faces / (2 * sum(dx**-2 for dx in grid.dx))
    if isinstance(noise, CorrelatedNoise):
        # The signed distance of each node from the first, the shorter way round.
        lags = np.ix_(*((np.arange(n) + n // 2) % n - n // 2 for n in grid.shape))
        correlation = noise._correlation(lags, grid.dx)
        xp: Any = np if isinstance(correlation, np.ndarray) else jnp
        return xp.fft.rfftn(correlation).real.clip(0)
    flat = np.ones(np.broadcast_shapes(*(angle.shape for angle in angles)))
    return flat / grid.cell_volume if isinstance(noise, WhiteNoise) else flat


def noise_root(noise: Noise, grid: Grid, dtype: Any) -> Float[Array, "nodes draws"]:
    """The solver's own map R from its draws to the noise, so that R Rᵀ is the covariance in unit time for g² = 1."""
    shape = noise.normals_shape(grid)
    unit_draws = jnp.eye(math.prod(shape), dtype=dtype).reshape(-1, *shape)
    root = jax.vmap(noise.make_sampler(grid))(unit_draws).reshape(-1, grid.size).T.astype(dtype)
    return root if is_built_in(noise) else _if_linear(root, noise, grid)


def _spectrum_of_sampler(noise: Noise, ring: Grid) -> Float[Array, "*modes"]:
    """The spectrum of a user's noise: the transform of the first column of R Rᵀ, where R is its sampler.

    The noise must be linear in its draws and the same everywhere, and both are checked.
    """
    sample = noise.make_sampler(ring)
    zero, transposed = jax.vjp(sample, jnp.zeros(noise.normals_shape(ring)))

    def times_covariance(u: Float[Array, "*space"]) -> Float[Array, "*space"]:
        return sample(*transposed(u))

    impulse = jnp.zeros_like(zero).at[(0,) * ring.ndim].set(1)
    spectrum = _if_linear(jnp.fft.rfftn(times_covariance(impulse)).real.clip(0), noise, ring)
    probe = _probe(ring.shape, zero.dtype)
    is_stationary = _is_close(times_covariance(probe), jnp.fft.irfftn(spectrum * jnp.fft.rfftn(probe), ring.shape))
    return _provided(
        is_stationary,
        spectrum,
        f"The covariance of {type(noise).__name__} differs from place to place, and the likelihood on a periodic or "
        "large grid needs one that does not. Put the dependence on position into the diffusion, as in '1 + x^2'.",
    )


def _if_linear(value: Array, noise: Noise, grid: Grid) -> Array:
    """The value, provided that the noise's sampler is linear, so that the noise is Gaussian."""
    sample = noise.make_sampler(grid)
    probe = _probe(noise.normals_shape(grid), value.dtype)
    _, linear_part = jax.jvp(sample, [jnp.zeros_like(probe)], [probe])
    return _provided(
        _is_close(sample(probe), linear_part),
        value,
        f"The sampler of {type(noise).__name__} is not a finite, linear function of its normals, and the likelihood "
        "needs Gaussian noise of mean 0. Put any mean into the drift, and any dependence on the field into g².",
    )


def _probe(shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """A fixed array of standard normals, on which a sampler is tested."""
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape), dtype)


def _is_close(a: Array, b: Array) -> Bool[Array, ""]:
    """Whether a equals b to within `_TOLERANCE` of b's largest value."""
    return abs(a - b).max() <= _TOLERANCE * abs(b).max()


def _provided(condition: Bool[Array, ""], value: Array, message: str) -> Array:
    """The value if the condition holds. Otherwise an error, or NaN under `jit` or `vmap`, which can raise none."""
    if not isinstance(condition, jax.core.Tracer) and not condition:
        raise ValueError(message)
    return value * jnp.where(condition, 1, jnp.nan)
