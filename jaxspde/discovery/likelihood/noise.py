"""From fitted nuisances to what a result holds: the process noise, its g², and the instrument."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ...moments import continuum_factor
from ...moments.constants import NOISE_TOLERANCE
from ...moments.correlation import noise_with_spectrum, with_intensity
from ...results import Equation, Fit, Instrument, Rival
from ...simulation import CorrelatedNoise, NodeNoise, Noise
from ...space import Grid
from ...statespace.family import Family, noise_power
from ...statespace.gaps import filled
from ...statespace.mesh import closed
from ...statespace.records import ring_of
from ...statespace.spectral import mode_mean
from ...terms import Term, evaluate, parse_term
from ..request import ONE, Side
from .sample import Sample
from .scoring import Likelihood, Optimum, solve

_SHAPES = ("noise_length", "noise_order")
_LEAST_PART = 0.2  # of g², for a term to be kept
_LARGEST_RING = 128  # nodes along an axis, on which a spectrum is tabulated


class ProcessNoise(NamedTuple):
    """One field's noise on the recording's grid.

    Attributes:
        kind: How it is correlated.
        variance: The mean of g².
        error: The standard error of that, as a share of it.
        continuum_factor: As in `Equation`.
        shape: The coefficient of each term of g², divided by the mean of g².
    """

    kind: Noise
    variance: float
    error: float
    continuum_factor: float
    shape: Mapping[str, float] = MappingProxyType({"1": 1.0})


def _relative_error(likelihood: Likelihood, fit: Optimum, field: int, names: tuple[str, ...]) -> float:
    """The standard error of the logarithm of a noise's power, whose parts have these names, given its shape."""
    family = likelihood.family
    scaled = family.named(*names) & family.of_field(field)
    if not (scaled & fit.free).any():
        return np.inf
    _, information = likelihood.summed(fit.parameters, fit.quadratic)
    others = fit.free & ~family.named(*_SHAPES) & ~scaled
    # The information on a common shift of those log sds, with the other free parameters integrated out.
    across = information[np.ix_(others, scaled)].sum(1)
    marginal = information[np.ix_(scaled, scaled)].sum() - across @ solve(information[np.ix_(others, others)], across)
    return float(2 / np.sqrt(max(marginal, 1e-12)))


def process_noise(likelihood: Likelihood, fit: Optimum, field: int, grid: Grid) -> ProcessNoise:
    """The fitted noise of one field, for the recording's `grid`."""
    family = likelihood.family
    own = {name: values[[field]] for name, values in family.nuisances(fit.parameters).items()}
    error = _relative_error(likelihood, fit, field, ("noise_sd", "flux_sd"))
    if family.is_dense:
        return _dense_noise(family, field, own, error, grid)
    return _spectral_noise(family, own, error, grid)


def _dense_noise(
    family: Family, field: int, nuisances: Mapping[str, np.ndarray], error: float, grid: Grid
) -> ProcessNoise:
    """The noise that one field's `nuisances` of the dense filter describe.

    It has a Gaussian correlation, unless that is negligible between neighbouring nodes. Part of its g² may be
    proportional to the field, as for counts.
    """
    length = nuisances["noise_length"][0]
    kind: Noise = CorrelatedNoise(float(length), "gaussian")
    intensity = float(nuisances["noise_sd"][0]) ** 2 * continuum_factor(kind, family.grid)
    neighbour_correlation = np.exp(-((min(grid.dx) / length) ** 2) / 2)
    if neighbour_correlation < NOISE_TOLERANCE:
        kind = NodeNoise()
    counting_share = float(nuisances["counting"][0])
    level = float(family.record.level[field])
    # By term of g²: its share of the variance, and its mean.
    parts = {"1": (1 - counting_share, 1.0), family.drift.fields[field]: (counting_share, level)}
    shape = {term: share / mean for term, (share, mean) in parts.items() if share > _LEAST_PART and mean > 0}
    factor = continuum_factor(kind, grid)
    return ProcessNoise(kind, intensity / factor, error, factor, shape)


def _spectral_noise(family: Family, nuisances: dict[str, np.ndarray], error: float, grid: Grid) -> ProcessNoise:
    """The noise that one field's `nuisances` of the spectral filter describe.

    It counts as conserved if the flux dominates even the longest wave, and that wave is longer than the correlation.
    """
    ring = ring_of(grid)
    ring = Grid([min(nodes, _LARGEST_RING) for nodes in ring.shape], dx=ring.dx)
    least_wavenumber = 2 * np.pi / max(family.grid.length)
    flux_dominates = nuisances["noise_sd"][0] < least_wavenumber * nuisances["flux_sd"][0] / 2
    conserved = bool(flux_dominates and least_wavenumber * nuisances["noise_length"][0] < 1)
    if conserved:
        nuisances = nuisances | {"noise_sd": np.zeros_like(nuisances["noise_sd"])}
    power = np.asarray(noise_power(nuisances, ring))[0]
    kind = with_intensity(noise_with_spectrum(power, ring, conserved), grid)
    variance = float(mode_mean(power, ring.shape))
    if conserved:
        factor = float(nuisances["flux_sd"][0]) ** 2 * grid.cell_volume / variance
    else:
        factor = continuum_factor(kind, grid)
    return ProcessNoise(kind, variance, error, factor)


def _term_means(terms: list[Term], sample: Sample) -> np.ndarray:
    """The mean of each of these pointwise terms over the sample."""
    if all(term == ONE for term in terms):
        return np.ones(len(terms))
    values: Any = {name: filled(u) for name, u in sample.values.items()}
    grid = closed(sample.grid) if sample.positions is None else Grid(len(sample.positions), dx=1.0)
    return np.array([float(np.nanmean(value)) for value in evaluate(terms, values, grid)])


def _presence(error: float) -> float:
    """The posterior probability that there is a noise, whose power has this relative standard error.

    It is Schwarz's criterion, with the penalty of a term that the slab expects to be ten standard errors large.
    """
    log_likelihood_ratio = min(error**-2 / 2, 50)
    return float(expit(log_likelihood_ratio - np.log(10) + logit(0.1)))


def diffusion_fit(noise: ProcessNoise, side: Side, form: Fit | None, sample: Sample, assumed: bool | None) -> Fit:
    """The `Fit` of g², scaled so that its mean is the fitted variance.

    It has the terms of `form`, the moments' own g², if those depend on the fields' values alone. Otherwise it has the
    likelihood's, or failing those the first such term of the library that is positive on average. A noise that could
    well be absent gets no term, unless it is `assumed`.
    """

    def term(name: str) -> Term:
        return parse_term(name, side.functions)

    def is_plain(name: str) -> bool:
        return term(name).pointwise and not term(name).coordinates

    def mean_of(shape: Mapping[str, float]) -> float:
        return float(_term_means(list(map(term, shape)), sample) @ list(shape.values()))

    shape = form.coefficients if form and all(map(is_plain, form.coefficients)) else {}
    if not shape and set(noise.shape) <= set(side.names):
        shape = dict(noise.shape)
    if not shape or not mean_of(shape) > 0:
        plain = sorted(filter(is_plain, side.names), key=lambda name: parse_term(name) != ONE)
        shape = next(({name: 1.0} for name in plain if mean_of({name: 1.0}) > 0), {})

    presence = _presence(noise.error) if assumed is None else float(assumed)
    named = np.isin(side.names, list(shape))
    selected = named & (presence > 0.5)
    mean = np.zeros(len(side.names))
    if selected.any():
        shape_mean = mean_of(shape)
        mean = np.array([shape.get(name, 0.0) for name in side.names]) * noise.variance / shape_mean
    error = np.hypot(min(noise.error, 1), NOISE_TOLERANCE)
    covariance = error**2 * np.outer(mean, mean)
    if form and form.covariance is not None and selected.any() and shape == form.coefficients and len(shape) > 1:
        columns = [side.names.index(name) for name in shape]
        own = form.covariance[np.ix_(form.selected, form.selected)]
        covariance[np.ix_(columns, columns)] += own * (noise.variance / shape_mean) ** 2
    rivals = (Rival(tuple(np.array(side.names)[selected].tolist()), 1.0),)
    pip = named * (presence if selected.any() else 0.0)
    return Fit(side.names, mean, covariance, pip, selected, rivals, None, _functions=side.functions)


def instrument_of(
    likelihood: Likelihood, fit: Optimum, field: int, sample: Sample, nuisances: dict[str, np.ndarray]
) -> Instrument:
    """One field's instrument. The sensors' own errors are those of this fit, and the rest is from the `nuisances`."""
    # A hidden field's size in the first frame says nothing of another recording, or of a later part of this one.
    own = {name: float(values[field]) for name, values in nuisances.items() if name != "start_sd"}
    level = float(likelihood.family.record.level[field])
    if sample.positions is None or field >= likelihood.family.seen:
        none = np.empty(0)
        background = float(np.hypot(own["offset_sd"], own["background_sd"]))
        return Instrument(background, 0.0, level, np.empty((0, sample.grid.ndim)), none, none, none, none, own)
    means, sds = np.nan_to_num(likelihood.offsets_and_gains(fit.parameters)[:, :, field])
    offsets, gains = means
    offset_errors, gain_errors = sds
    positions = np.array(sample.positions)
    return Instrument(
        own["offset_sd"], own["gain_sd"], level, positions, offsets, offset_errors, 1 + gains, gain_errors, own
    )


def with_noise(
    equation: Equation, noise: ProcessNoise, diffusion: Fit, instrument: Instrument, assumed: Noise | None, grid: Grid
) -> Equation:
    """The equation with this noise and instrument. An `assumed` kind of noise takes the fitted variance at a node."""
    if assumed is None:
        kind, factor = noise.kind, noise.continuum_factor
    else:
        kind, factor = assumed, continuum_factor(assumed, grid)
    if not diffusion.selected.any():
        kind, factor = NodeNoise(), grid.cell_volume
    fitted = instrument._filter
    return dataclasses.replace(
        equation,
        diffusion=diffusion,
        noise=kind,
        continuum_factor=factor,
        measurement_sd=float(np.hypot(fitted["sensor_sd"], fitted.get("transient_sd", 0.0))),
        instrument=instrument,
        spectrum=None,
    )
