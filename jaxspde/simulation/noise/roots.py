"""Square roots of a stationary correlation: a small dense matrix, or a filter on a circulant embedding.

A known correlation is factored once, in NumPy's float64. One that depends on traced values is factored in JAX.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...space import Grid
from .base import Sampler, safe_sqrt

Correlation: TypeAlias = Callable[[Sequence[Int[np.ndarray, "..."]]], Float[Any, "..."]]
"""The lag in nodes along each axis → the correlation there."""

# How many times longer than an axis with walls its periodic box may be. A doubled box holds every lag of the grid.
GROWTHS = (1.125, 1.25, 1.5, 2, 3, 4, 6, 8, 12)
DOUBLED = 2
_DENSE_NODES = 256  # up to which the root is a dense matrix
_LARGE_EMBEDDING = 2**22  # nodes, beyond which a box is at most doubled
_TOLERANCE = 1e-5  # the error in the correlation at which no larger box is tried


@dataclass(frozen=True)
class Root:
    """Turns independent normals of shape `draws` into a field whose correlation is within `error` of the wanted one.

    `factor` is a matrix over the nodes if `dense`, and otherwise the gain of each Fourier mode of the periodic box.
    """

    shape: tuple[int, ...]
    draws: tuple[int, ...]
    factor: Float[np.ndarray, "..."]
    dense: bool
    error: float

    def __call__(self, normals: Float[Array, "*draws"]) -> Float[Array, "*space"]:
        return _multiplied(self.factor, normals) if self.dense else _filtered(self.factor, self.shape, normals)


def _multiplied(matrix: Float[Any, "nodes nodes"], normals: Float[Array, "*space"]) -> Float[Array, "*space"]:
    """The normals, as one row over all nodes, times the matrix."""
    return jnp.matmul(normals.ravel(), matrix.astype(normals.dtype), precision="highest").reshape(normals.shape)


def _filtered(
    gain: Float[Any, "*modes"], shape: tuple[int, ...], normals: Float[Array, "*draws"]
) -> Float[Array, "*space"]:
    """The normals with each Fourier mode scaled by its gain, cut from their box to this shape."""
    modes = jnp.fft.rfftn(normals)
    in_box = jnp.fft.irfftn(modes * gain.astype(modes.dtype), normals.shape)
    return in_box[tuple(slice(nodes) for nodes in shape)]


def square_root(correlation: Correlation, grid: Grid, growths: Sequence[float]) -> Root:
    """A root of a known correlation, in the smallest of these boxes that serves. Negative eigenvalues are set to 0."""
    if grid.size <= _DENSE_NODES:
        return _dense(correlation, grid)
    roots: list[Root] = []
    for growth in growths:
        draws = _box(grid, growth)
        if growth > DOUBLED and math.prod(draws) > _LARGE_EMBEDDING:
            break
        roots.append(_embedded(correlation, grid, draws))
        if roots[-1].error < _TOLERANCE or all(grid.periodic):
            break
    good_enough = max(_TOLERANCE, 1.5 * min(root.error for root in roots))
    return next(root for root in roots if root.error <= good_enough)


def differentiable_shape(grid: Grid) -> tuple[int, ...]:
    """The shape of the normals for `differentiable_root`. No shape can depend on a traced value, so it is fixed."""
    return grid.shape if grid.size <= _DENSE_NODES else _box(grid, DOUBLED)


def differentiable_root(correlation: Correlation, grid: Grid) -> Sampler:
    """The root of `square_root` with a doubled box, for a correlation that depends on traced values."""
    if grid.size <= _DENSE_NODES:
        factor = symmetric_root(_matrix(correlation, grid))
        return functools.partial(_multiplied, factor / jnp.linalg.norm(factor, axis=0))
    draws = differentiable_shape(grid)
    in_box = correlation(_lags_of_box(draws))
    spectrum = _above_rounding(jnp.fft.rfftn(in_box).real)
    variance = jnp.fft.irfftn(spectrum, draws).ravel()[0]
    return functools.partial(_filtered, safe_sqrt(spectrum / variance), grid.shape)


def _above_rounding(eigenvalues: Float[Array, "..."]) -> Float[Array, "..."]:
    """The eigenvalues, with 0 for those that are negative or lost in rounding, whose roots have no useful slope."""
    rounding = jnp.finfo(eigenvalues.dtype).eps * eigenvalues.max()
    return jnp.where(eigenvalues <= rounding, 0, eigenvalues)


@jax.custom_jvp
def symmetric_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """V √max(Λ, 0) Vᵀ, for the symmetric matrix V Λ Vᵀ."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.matmul(vectors * safe_sqrt(_above_rounding(values)), vectors.T, precision="highest")


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """In the eigenbasis, entry (i, j) of a change is scaled by the divided difference (√λᵢ − √λⱼ) / (λᵢ − λⱼ).

    That is 1 / (√λᵢ + √λⱼ) if both are positive, so it stays finite where eigenvalues repeat, as they do on any
    periodic grid. The derivative of `eigh` itself does not.
    """
    (matrix,) = primals
    (tangent,) = tangents
    values, vectors = jnp.linalg.eigh(matrix)
    kept = _above_rounding(values)
    roots = safe_sqrt(kept)
    # With these |λ|, one formula also gives the slope √λᵢ / (λᵢ − λⱼ) where λⱼ is negative, and 0 where both are.
    sizes = kept - jnp.minimum(values, 0)
    divisor = (roots[:, None] + roots) * (sizes[:, None] + sizes)
    slopes = (kept[:, None] + kept) / jnp.where(divisor > 0, divisor, 1)
    with jax.default_matmul_precision("highest"):
        change = slopes * (vectors.T @ tangent @ vectors)
        return (vectors * roots) @ vectors.T, vectors @ change @ vectors.T


def _box(grid: Grid, growth: float) -> tuple[int, ...]:
    """The shape of a periodic box that is `growth` times as long as the grid along each axis with walls."""
    return tuple(n if wraps else _fast_length(growth * n) for n, wraps in zip(grid.shape, grid.periodic, strict=True))


def _fast_length(least: float) -> int:
    """The shortest length from `least` up that is a power of 2 times 1, 3, 5, 9 or 15, on which the FFT is fast."""
    lengths = []
    for odd in (1, 3, 5, 9, 15):
        doublings = max(math.ceil(math.log2(least / odd)), 0)
        lengths.append(odd * 2**doublings)
    return min(lengths)


def _shortest(lag: Int[np.ndarray, "..."], period: int) -> Int[np.ndarray, "..."]:
    """The signed lag the shorter way round a ring of `period` nodes."""
    return (lag + period // 2) % period - period // 2


def _on_grid(correlation: Correlation, lags: Sequence[Any], grid: Grid) -> Float[np.ndarray, "..."]:
    """The correlation at these lags, which are taken the shorter way round on the grid's periodic axes."""
    axes = zip(lags, grid.shape, grid.periodic, strict=True)
    return correlation([_shortest(lag, n) if wraps else lag for lag, n, wraps in axes])


def _lags_of_box(shape: tuple[int, ...]) -> Sequence[Int[np.ndarray, "..."]]:
    """The lag of each node of a periodic box from its first, the shorter way round."""
    return np.ix_(*(_shortest(np.arange(n), n) for n in shape))


def _matrix(correlation: Correlation, grid: Grid) -> Float[Any, "nodes nodes"]:
    """The correlation between each pair of nodes."""
    nodes = np.indices(grid.shape).reshape(grid.ndim, -1)
    return _on_grid(correlation, [i[:, None] - i for i in nodes], grid)


def _dense(correlation: Correlation, grid: Grid) -> Root:
    """The symmetric root of the correlation matrix, scaled to a variance of 1 at each node."""
    wanted = _matrix(correlation, grid)
    values, vectors = np.linalg.eigh((wanted + wanted.T) / 2)
    # The symmetric root is unique, so the paths do not depend on the eigenvectors that LAPACK happens to pick.
    factor = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    factor /= np.linalg.norm(factor, axis=0)
    error = abs(factor.T @ factor - wanted).max()
    return Root(shape=grid.shape, draws=grid.shape, factor=factor, dense=True, error=float(error))


def _embedded(correlation: Correlation, grid: Grid, draws: tuple[int, ...]) -> Root:
    """The root by circulant embedding in a periodic box of shape `draws`, scaled to a variance of 1.

    The eigenvalues of a circulant matrix are the Fourier transform of its first row, and the gains are their roots.
    """
    in_box = correlation(_lags_of_box(draws))
    spectrum = np.fft.rfftn(in_box).real.clip(0)
    realized = np.fft.irfftn(spectrum, draws, range(grid.ndim))
    variance = realized.flat[0]
    # The error is taken over all lags within the grid. A correlation is even, so the first axis needs no negative ones.
    first, *others = grid.shape
    lags = np.ix_(np.arange(first), *(np.arange(1 - n, n) for n in others))
    error = abs(realized[lags] / variance - _on_grid(correlation, lags, grid)).max()
    return Root(shape=grid.shape, draws=draws, factor=np.sqrt(spectrum / variance), dense=False, error=float(error))
