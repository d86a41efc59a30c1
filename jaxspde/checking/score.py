"""The log density that a model gives to each frame, knowing the frames before it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..simulation import ConservedNoise, CorrelatedNoise, Noise, WhiteNoise
from ..space import Grid, wavenumbers
from .claim import TOLERANCE
from .dynamics import Response, Solver
from .sample import Sample
from .scales import lasting_scales


def noise_spectrum(noise: Noise, grid: Grid) -> Float[np.ndarray, "*modes"]:
    """The variance of each mode of a unitary transform, in unit time and for g² = 1."""
    faces = sum(
        (2 * np.sin(k * dx / 2) / dx) ** 2 for k, dx in zip(wavenumbers(grid.shape, grid.dx), grid.dx, strict=True)
    )
    if isinstance(noise, ConservedNoise):
        return np.asarray(faces) / (2 * sum(dx**-2 for dx in grid.dx))
    if isinstance(noise, CorrelatedNoise):
        lags = np.ix_(*((np.arange(n) + n // 2) % n - n // 2 for n in grid.shape))
        return np.fft.rfftn(noise._correlation(lags, grid.dx)).real.clip(0)
    return np.ones_like(faces) / (grid.cell_volume if isinstance(noise, WhiteNoise) else 1)


def _surviving(z: Complex[np.ndarray, "steps modes"], stepper: str, substeps: int) -> Float[np.ndarray, "steps modes"]:
    """The share of a frame's noise that is left at its end, in a mode whose rate times the frame's length is z."""
    from scipy.special import exprel

    if stepper == "exponential":
        return exprel(2 * z.real)
    kept = abs(1 + z / substeps) ** 2 if stepper == "explicit" else abs(1 - z / substeps) ** -2
    return np.polyval(np.ones(substeps), kept) / substeps * (1 if stepper == "explicit" else kept)


@jax.jit
def _kalman(
    residuals: Complex[Array, "steps runs modes"],
    growth: Complex[Array, "steps modes"],
    noise: Float[Array, "steps modes"],
    sensor: Float[Array, ""],
) -> Float[Array, "steps runs"]:
    """Kalman's filter for each mode: the mean log density of a real degree of freedom."""

    def step(carry: tuple[Array, Array], now: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (error, doubt), (residual, factor, fresh) = carry, now
        innovation, variance = residual + factor * error, abs(factor) ** 2 * doubt + fresh + sensor
        density = -(jnp.log(2 * jnp.pi * variance) + abs(innovation) ** 2 / variance) / 2
        return (sensor / variance * innovation, sensor * (1 - sensor / variance)), density.mean(-1)

    return jax.lax.scan(
        step, (jnp.zeros_like(residuals[0]), jnp.full_like(noise[0], sensor)), (residuals, growth, noise)
    )[1]


def _transform(sample: Sample, values: np.ndarray, window: np.ndarray) -> Complex[np.ndarray, "runs steps *modes"]:
    energy = (window**2).sum(sample.axes, keepdims=True)
    return np.fft.rfftn(window * values, axes=sample.axes) / np.sqrt(np.where(energy > 0, energy, 1))


def log_density(solver: Solver, response: Response, name: str) -> float:
    """The mean over the resolved modes that outlive a frame. The data alone chooses them, so rivals share them."""
    claim, sample, residuals = solver.claim, solver.sample, solver.observed[name]
    if not np.isfinite(residuals).all():
        return -np.inf
    modes = lasting_scales(sample, name, 1, resolved=True, background=False).modes
    window, durations = sample.step_window(name), np.diff(sample.times)[:, None]
    if claim.background:  # each step is scored with the pattern that the other steps show
        steps = (window > 0).sum(1, keepdims=True)
        residuals = (residuals - solver.steady({name: residuals})[name][:, None]) * steps / (steps - 1).clip(1)

    # No growth lasts, and a forecast is never trusted beyond the tolerance of its coefficients.
    z = response.symbol[name][modes] * durations
    z = z.real.clip(max=1) + 1j * z.imag
    g2 = response.variance[name][:, :-1]
    mean_g2 = np.average(g2, weights=window**2)
    colour = noise_spectrum(claim.model.noise[name], sample.grid)[modes]
    noise = mean_g2 * colour * durations * _surviving(z, claim.stepper, max(round(sample.dt / claim.step), 1))
    change = np.mean(abs(_transform(sample, np.diff(sample.fields[name], axis=1), window)[..., modes]) ** 2, (0, 1))
    floor, sensor = TOLERANCE**2 * change + 1e-300, claim.sensor_sd[name] ** 2

    # Where g² varies, residuals are divided by their relative sd, and the density by the same.
    share = noise.mean() / (noise.mean() + floor.mean() + 2 * sensor)
    relative = (1 + share * (g2 / (mean_g2 or 1) - 1)).clip(TOLERANCE)
    spectra = _transform(sample, residuals / np.sqrt(relative), window)[..., modes]
    growth = np.exp(z) * sample.running[:, None]
    densities = np.asarray(_kalman(spectra.swapaxes(0, 1), growth, noise + floor, sensor)).T
    jacobian = np.average(np.log(relative), weights=window**2) / 2
    return float(np.average(densities, weights=(window**2).sum(sample.axes)) - jacobian)
