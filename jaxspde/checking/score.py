"""The log density that a model gives to each frame, knowing the frames before it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..simulation.sharing import Links, matrix_of
from ..statespace.noise import noise_spectrum
from .claim import TOLERANCE
from .dynamics import Solver
from .response import Response
from .sample import Sample
from .scales import lasting_scales


class _Surprise(NamedTuple):
    """A field's innovations over their sd, their log sd, and the share of their variance that is its own noise."""

    innovations: Complex[np.ndarray, "runs steps modes"]
    log_sd: Float[np.ndarray, "steps modes"]
    share: Float[np.ndarray, " modes"]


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
) -> tuple[Complex[Array, "steps runs modes"], Float[Array, "steps modes"]]:
    """Kalman's filter for each mode: the innovations and their variance."""

    def step(carry: tuple[Array, Array], now: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Any]:
        (error, covariance), (residual, factor, fresh) = carry, now
        innovation, variance = residual + factor * error, abs(factor) ** 2 * covariance + fresh + sensor
        return (sensor / variance * innovation, sensor * (1 - sensor / variance)), (innovation, variance)

    return jax.lax.scan(
        step, (jnp.zeros_like(residuals[0]), jnp.full_like(noise[0], sensor)), (residuals, growth, noise)
    )[1]


def _transform(sample: Sample, values: np.ndarray, window: np.ndarray) -> Complex[np.ndarray, "runs steps *modes"]:
    energy = (window**2).sum(sample.axes, keepdims=True)
    return np.fft.rfftn(window * values, axes=sample.axes) / np.sqrt(np.where(energy > 0, energy, 1))


def log_density(solver: Solver, response: Response) -> float:
    """The mean over the resolved modes that outlive a frame. The data alone chooses them, so rivals share them."""
    sample, model = solver.sample, solver.claim.model
    if not all(np.isfinite(residuals).all() for residuals in solver.observed.residuals.values()):
        return -np.inf
    modes = {name: lasting_scales(sample, name, 1, resolved=True, background=False).modes for name in model.fields}
    surprises = {name: _surprise(solver, response, name, modes[name]) for name in model.fields}
    weights = {name: (sample.step_window(name) ** 2).sum(sample.axes) for name in model.fields}
    apart = [
        np.average((-(abs(s.innovations) ** 2) / 2 - s.log_sd).mean(-1), weights=weights[name])
        for name, s in surprises.items()
    ]
    together = np.average(_gain(model._links, surprises, modes), weights=sum(weights.values())) if model._links else 0
    return float(np.mean(apart) + together - np.log(2 * np.pi) / 2)


def _gain(
    links: Links, surprises: dict[str, _Surprise], modes: dict[str, Bool[np.ndarray, "*modes"]]
) -> Float[np.ndarray, "runs steps"]:
    """What the correlation between fields adds to the log density of a degree of freedom."""
    names, matrix = matrix_of(links)
    used = np.any([modes[name] for name in names], 0)
    z = np.zeros((*surprises[names[0]].innovations.shape[:2], used.sum(), len(names)), complex)
    loading, eye = np.zeros(z.shape[2:]), np.eye(len(names))
    for column, name in enumerate(names):
        own = modes[name][used]
        z[:, :, own, column] = surprises[name].innovations
        loading[own, column] = np.sqrt(surprises[name].share.clip(0, 1 - TOLERANCE**2))
    joint = eye + (matrix - eye) * loading[:, None] * loading[:, :, None]
    form = np.einsum("rsmi,mij,rsmj->rs", z.conj(), np.linalg.inv(joint) - eye, z).real
    return -(form + np.linalg.slogdet(joint)[1].sum()) / 2 / sum(judged.sum() for judged in modes.values())


def _surprise(solver: Solver, response: Response, name: str, modes: Bool[np.ndarray, "*modes"]) -> _Surprise:
    claim, sample, residuals = solver.claim, solver.sample, solver.observed.residuals[name]
    window, durations = sample.step_window(name), np.diff(sample.times)[:, None]
    if claim.background:  # each step is scored with the pattern that the other steps show
        steps = (window > 0).sum(1, keepdims=True)
        residuals = (residuals - solver.steady({name: residuals})[name][:, None]) * steps / (steps - 1).clip(1)
    if name in solver.filters:
        variance = solver.filters[name].variance[:, modes]
        share = (1 - claim.sensor_sd[name] ** 2 / np.median(variance, 0)) ** 2
        return _Surprise(
            _transform(sample, residuals, window)[..., modes] / np.sqrt(variance), np.log(variance) / 2, share
        )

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
    innovations, variance = map(np.asarray, _kalman(spectra.swapaxes(0, 1), growth, noise + floor, sensor))
    jacobian = np.average(np.log(relative), weights=window**2) / 2
    standard = innovations.swapaxes(0, 1) / np.sqrt(variance)
    return _Surprise(standard, np.log(variance) / 2 + jacobian, np.median(noise / variance, 0))
