"""The g² of a real field: its level from the noise's power at long wavelengths, its shape from the local power."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ..moments import EXPLICIT, Conditions, Misfit, Model, continuum_factor, covariance_of
from ..moments.constants import CONTRAST_SDS, DISCREPANCY, LONGEST_NOISE_LAG, NOISE_TOLERANCE, SDS
from ..moments.correlation import with_intensity
from ..moments.noise import Power, Shape, fit_shape, local_power, measure_power, noise_of
from ..results import NoiseSpectrum
from ..simulation import ConservedNoise, NodeNoise, Noise
from ..terms import linear_part
from .centring import widened
from .lag_fit import LagFit
from .lagged import LaggedEstimator
from .request import ONE
from .selection import Gaussian
from .solution import Alternative, Solution, Tolerance
from .solving import nothing, solve
from .task import MissingTerms, needed_probes

_LARGEST_ERROR = 0.1  # of the drift; a vaguer one must not explain the noise away


class NoiseFit(NamedTuple):
    """One field's process noise: g², its kind, the terms that g² lacks, its spectrum, and any memory that is left."""

    diffusion: Solution
    noise: Noise
    missing: list[MissingTerms]
    spectrum: NoiseSpectrum | None
    memory: float


def _least_lag(estimator: LaggedEstimator, fit: LagFit) -> int:
    """The shortest lag at which to measure the noise, which is no longer than that of the drift's fit.

    A sensor's error lasts for one step in the first difference, and for two in the second.
    """
    return min(fit.weighting.lag, 2 if estimator.task.nuggets else 1)


def _power(estimator: LaggedEstimator, fit: LagFit) -> tuple[Power, float]:
    """The noise's power at the shortest lag past which the innovations have no memory, and the memory that is left.

    If every lag leaves a memory, the last is used, and its memory is returned if it is significant. Otherwise that is
    zero.

    For a velocity, a longer lag also thins the sensor noise, so the search goes on while that swamps the rest.
    """
    transform = estimator.sampling.transform
    spectra, model = estimator.sampling.for_model(estimator.spectra, estimator.field, estimator.model(fit.solution))
    first = _least_lag(estimator, fit)
    lags = (first, *(2**j for j in range(first, 8)))
    best = None
    for lag in itertools.takewhile(lambda lag: lag <= LONGEST_NOISE_LAG, lags):
        power = measure_power(spectra, model, lag)
        if best and not (len(power.samples) and 4 * lag <= transform.pieces.length):
            break
        memory, sd = power.memory
        swamped = bool(estimator.task.nuggets) and power.nugget.sum() > SDS * abs(power.power.sum())
        if abs(memory) < max(CONTRAST_SDS * sd, NOISE_TOLERANCE / 4) and not swamped:
            return power, 0.0
        best = power, (memory if abs(memory) > SDS * sd else 0.0)
    assert best is not None
    return best


def _window_spread(estimator: LaggedEstimator) -> float:
    """The mean k² of the window, Σ |∇w|² / Σ w², which measures how far it smears the spectrum."""
    window, dx = estimator.sampling.series[0].window, estimator.spectra.modes.dx
    slopes = sum(np.sum(np.diff(window, axis=1 + axis) ** 2) / step**2 for axis, step in enumerate(dx))
    return float(slopes / (np.sum(window**2) or 1))


def _constant(found: Solution) -> np.ndarray:
    """Which of a solution's terms is the term 1."""
    return np.array([term == ONE for term in found.side.terms])


def _admissible(estimator: LaggedEstimator, found: Solution) -> Solution:
    """The solution for g², cut down if need be so that it is a variance.

    If g² is negative on a fair part of the data, its least certain terms are dropped until it is nowhere negative. If
    it has no term at all, the noise is there but its shape was not seen, so it gets the constant.
    """
    lattice, terms = estimator.task.lattice, estimator.sampling.transform.basis.terms
    constant = _constant(found)
    allowed = DISCREPANCY  # the negative part of g², as a share of its sum
    while (varying := found.selected & ~constant).any():
        values = lattice.variances(terms, found.centring.columns(found.estimate.mean))
        if -values.clip(max=0).sum() <= allowed * values.sum():
            return found
        mean, covariance = found.estimate
        z_scores = abs(mean[varying]) / np.sqrt(np.diag(covariance)[varying])
        kept = found.selected | constant
        kept[np.flatnonzero(varying)[np.argmin(z_scores)]] = False
        found = found.with_terms(kept)
        allowed = 0
    return found if found.selected.any() else found.with_terms(constant)


def _is_linear(estimator: LaggedEstimator, fit: LagFit) -> bool:
    """Whether the fitted drift is linear in the fields, with constant coefficients."""
    terms, ndim = estimator.sampling.transform.basis.terms, len(estimator.spectra.modes.shape)
    return all(linear_part(terms[k], ndim) or not terms[k].fields for k in fit.solution.used)


def _dependence(
    estimator: LaggedEstimator, fit: LagFit, power: Power, size: float
) -> tuple[Solution, list[MissingTerms]]:
    """How g² depends on the fields, and the terms that its library lacks.

    The residual's local power is regressed on that library, with the same instruments as the drift. The local power has
    an unknown factor, so it is scaled to have the mean `size`.
    """
    task, basis = estimator.task, estimator.sampling.transform.basis
    lag = max(power.lag, 1)
    windows = [series.window for series in estimator.sampling.series]
    spectra, resolved, leakage = local_power(estimator.spectra, estimator.model(fit.solution), power, windows)
    forecast = spectra.filter(lag)
    forecast = forecast._replace(gain=forecast.gain * resolved)

    # The weights are those of a constant g², whose level is fitted to the first mode alone.
    one = basis.columns([ONE])
    first_mode = np.arange(len(forecast.skill)) == 0
    level = spectra.least_squares(one, forecast._replace(skill=first_mode))
    model = Model(0, np.outer([0, 0, 1], np.bincount(one, level, len(basis.terms))))
    sums = spectra.sums(spectra.weighting(lag, model, forecast, Misfit(0.0)))
    factor = size / level[0] if level[0] > 0 else 1.0
    covariance = factor**2 * covariance_of(sums)
    conditions = Conditions(sums.design[0, 2], factor * sums.target, covariance, covariance)
    alternatives = [Alternative(conditions, EXPLICIT, stencil=0, log_prior=0.0)]

    side = task.request.diffusions[estimator.field]
    if _is_linear(estimator, fit):  # it decays at its usual rate everywhere, so the sensor noise cancels
        leakage = 0.0
    tolerance = Tolerance(np.hypot(NOISE_TOLERANCE / 2, leakage) * np.sqrt(len(side.terms)))
    found = solve(alternatives, estimator.centrings(side), task.selector, tolerance)
    wide = widened(side, (term for term in basis.terms if term.pointwise), task.lattice)
    missing = needed_probes(
        "g²", found, solve(alternatives, estimator.centrings(wide), task.selector.default, tolerance)
    )
    return _admissible(estimator, found.refitted(alternatives, Tolerance(), own=True)), list(missing)


def _with_level(estimator: LaggedEstimator, found: Solution, level: float, variance: float) -> Solution:
    """The solution for g², rescaled so that its mean over the data is `level`, whose variance is `variance`."""
    lattice = estimator.task.lattice
    mean, covariance = found.estimate
    columns = lattice.basis.columns(estimator.sampling.transform.basis.terms)
    means = lattice.term_means[columns] @ found.centring.free
    if not means @ mean > 0:  # the local power showed nothing, so g² is taken as constant
        constant = _constant(found)
        found = found.with_terms(constant)
        mean, covariance = constant.astype(float), np.zeros_like(covariance)
    total = means @ mean
    if not total > 0:
        return nothing(found.centring, estimator.task.selector)
    # The delta method: the error of the shape at a fixed mean, plus the error of the level.
    jacobian = (np.eye(len(mean)) - np.outer(mean, means) / total) * level / total
    covariance = jacobian @ covariance @ jacobian.T + variance * np.outer(mean, mean) / total**2
    return dataclasses.replace(found, estimates=[Gaussian(mean * level / total, covariance)])


def _spectrum(power: Power, shape: Shape, volume: float) -> NoiseSpectrum:
    """The noise's spectrum as a result holds it: each shell's wavenumber, power, sd and fitted power."""
    shells = len(shape.fitted)
    sd = np.sqrt(power.variance(power.power.clip(0)))
    columns = power.power[:shells], sd[:shells], shape.fitted
    return NoiseSpectrum(np.sqrt(power.squares[:shells]).tolist(), *((volume * a).tolist() for a in columns))


def _misfit_power(power: Power, error: float) -> np.ndarray:
    """The power in each shell that is no sign of noise, since the drift's tolerance or its `error` could leave as much.

    Faint modes inherit the tolerance of strong ones, which covers rounding.
    """
    of_drift = (power.motion - power.power.clip(0) - 2 * power.nugget).clip(0)
    tolerated = DISCREPANCY**2 * (power.motion + DISCREPANCY**2 * power.motion.max(initial=0))
    return tolerated + min(error, _LARGEST_ERROR) ** 2 * of_drift


def fit_noise(estimator: LaggedEstimator, fit: LagFit) -> NoiseFit:
    """The process noise of a field whose drift was fitted at a lag.

    The residual's power is measured in shells of wavenumbers. A curve through those gives the intensity and the kind of
    noise, and the local power gives the terms of g². If rounding and the drift's misfit explain the power, g² has no
    term, unless noise is assumed.
    """
    task, grid = estimator.task, estimator.task.lattice.data.grid
    centring = estimator.centrings(task.request.diffusions[estimator.field])[0]
    quiet = NoiseFit(nothing(centring, task.selector), task.noise or NodeNoise(), missing=[], spectrum=None, memory=0.0)
    if task.assume.process_noise is False:
        return quiet
    power, memory = _power(estimator, fit)
    misfit = (2 * power.lag + 1) * _misfit_power(power, fit.error)
    if not (power.power > 0).any():
        return quiet
    if not (task.assume.process_noise or power.is_noise(task.rounding[estimator.field] + misfit)):
        return quiet
    conserved = None if task.noise is None else isinstance(task.noise, ConservedNoise)
    spread = _window_spread(estimator)
    shape = fit_shape(power, spread, conserved, estimator.field in task.lattice.offsets)
    if not shape.intensity > 0:
        return quiet
    noise = task.noise or with_intensity(noise_of(power, shape, estimator.spectra.modes, spread), grid)
    to_node = grid.cell_volume / continuum_factor(noise, grid)
    found, missing = _dependence(estimator, fit, power, shape.intensity * to_node)
    diffusion = _with_level(estimator, found, shape.intensity * to_node, shape.variance * to_node**2)
    return NoiseFit(diffusion, noise, missing, _spectrum(power, shape, grid.cell_volume), memory)
