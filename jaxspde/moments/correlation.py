"""The simplest kind of noise that has a measured correlation or spectrum, and its intensity in the continuum."""

import math

import numpy as np
from jaxtyping import Float

from ..simulation import ConservedNoise, CorrelatedNoise, NodeNoise, Noise
from ..space import Grid
from ..statespace.noise import noise_spectrum
from .constants import DISCREPANCY, NOISE_TOLERANCE, SDS

_LONGEST_REACH = 64  # lags to each side of a table
_LEAST_CORRELATION = 0.002


def standardized(innovations: Float[np.ndarray, "*rows"], variance: Float[np.ndarray, "*rows"]) -> np.ndarray:
    """The innovations divided by their fitted sd, which is kept above half its rms. NaN where `variance` is NaN."""
    floor = max(np.nanmean(variance) / 4, np.finfo(float).tiny)
    return innovations / np.sqrt(np.maximum(variance, floor))


def spatial_correlation(values: Float[np.ndarray, "windows steps *tile"], grid: Grid) -> tuple[np.ndarray, float]:
    """The correlation at lags of up to half a tile each way along each axis, and its standard error."""
    from scipy.fft import irfftn, rfftn

    tile = values.shape[2:]
    used = np.isfinite(values)
    axes = zip(tile, grid.shape, grid.periodic, strict=True)
    size = [n if wraps and n == whole else n + n // 2 for n, whole, wraps in axes]

    def by_lag(a: np.ndarray) -> np.ndarray:
        """The sum of the products of all pairs of values at each lag, with lag 0 in the middle."""
        power = (abs(rfftn(a, size)) ** 2).sum((0, 1))
        return irfftn(power, size)[np.ix_(*(np.arange(-((n - 1) // 2), (n - 1) // 2 + 1) for n in tile))]

    pairs = by_lag(used)
    covariance = np.where(pairs > 0.5, by_lag(np.where(used, values, 0)) / pairs.clip(0.5), 0)
    variance = covariance.flat[covariance.size // 2]
    if variance > 0:
        return covariance / variance, float(pairs.max() ** -0.5)
    return np.ones((1,) * grid.ndim), np.inf


def trimmed(correlation: Float[np.ndarray, "*lags"], error: float) -> Float[np.ndarray, "*lags"]:
    """The table of correlations, cut off along each axis where two lags in a row are lost in the sampling error."""
    least = max(DISCREPANCY, SDS * error * np.sqrt(np.sum(correlation**2))) / 2
    for axis, size in enumerate(correlation.shape):
        middle = size // 2
        strong = np.moveaxis(abs(correlation), axis, 0).reshape(size, -1).max(1)[middle:] > least
        quiet = ~(strong | np.append(strong[1:], False))
        reach = max(int(quiet.argmax()) - 1, 0) if quiet.any() else middle
        correlation = correlation.take(range(middle - reach, middle + reach + 1), axis)
    return correlation


def classify(correlation: Float[np.ndarray, "*lags"], error: float) -> Noise:
    """The noise that has this correlation in space: independent, conserved, or else tabulated as measured."""
    table = trimmed(correlation, error)
    largest_off_centre = np.sort(abs(table), axis=None)[:-1].max(initial=0)
    if largest_off_centre < max(NOISE_TOLERANCE, SDS * error):
        return NodeNoise()
    # Conserved noise has no power at wavenumber zero, and a flux through a face touches only two nodes.
    near = table[tuple(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in table.shape)]
    if max(abs(table.sum()), abs(near.sum())) < NOISE_TOLERANCE * (1 + 2 * table.ndim):
        return ConservedNoise()
    return CorrelatedNoise.from_table(table)


def noise_with_spectrum(power: Float[np.ndarray, "*modes"], ring: Grid, conserved: bool) -> Noise:
    """The noise with this spectrum on a periodic grid: independent or conserved if it nearly is, or else tabulated."""
    plain: Noise = ConservedNoise() if conserved else NodeNoise()
    covariance = np.fft.irfftn(power, ring.shape, range(ring.ndim))
    if abs(power / covariance.flat[0] - noise_spectrum(plain, ring)).max() < 2 * NOISE_TOLERANCE:
        return plain
    reaches = [min((nodes - 1) // 2, _LONGEST_REACH) for nodes in ring.shape]
    table = covariance[np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))] / covariance.flat[0]
    for axis, reach in enumerate(reaches):
        along = np.moveaxis(abs(table), axis, 0).reshape(table.shape[axis], -1).max(1)
        first = max(min(int(np.argmax(along > _LEAST_CORRELATION)), reach - 1), 0)
        table = table.take(range(first, table.shape[axis] - first), axis)
    if conserved:  # cutting the table off must not give the mean any noise
        table -= table.sum() * abs(table) / abs(table).sum()
    return CorrelatedNoise.from_table(table) if conserved or table.sum() > NOISE_TOLERANCE else plain


def continuum_factor(noise: Noise, grid: Grid) -> float:
    """The factor that turns g² at a node into an intensity that does not depend on the grid.

    That is the intensity of white noise with the same power at long wavelengths, or for conserved noise that of its
    flux.
    """
    if isinstance(noise, ConservedNoise):
        return grid.cell_volume / (2 * sum(dx**-2 for dx in grid.dx))
    if isinstance(noise, CorrelatedNoise):
        lags = np.meshgrid(*(np.arange(n) - n // 2 for n in grid.shape), indexing="ij", sparse=True)
        correlation = noise._correlation(lags, grid.dx)
        if noise._is_conserved:  # the power is then k² times half the second moment of the correlation, negated
            squares = sum((lag * dx) ** 2 for lag, dx in zip(lags, grid.dx, strict=True))
            correlation = -correlation * squares / (2 * grid.ndim)
        return grid.cell_volume * max(float(correlation.sum()), 0.0)
    return math.prod(grid.dx)


def with_intensity(noise: Noise, grid: Grid) -> Noise:
    """The noise itself, or the plain kind nearest to it if it has no `continuum_factor` on this grid.

    A short grid cuts a table of correlations off while it is still strong, which can leave the longest waves no power.
    """
    if continuum_factor(noise, grid) > 0:
        return noise
    return ConservedNoise() if isinstance(noise, CorrelatedNoise) and noise._is_conserved else NodeNoise()
