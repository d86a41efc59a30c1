"""From a fit of the likelihood to each field's equation, and the warnings about it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ... import diagnostics
from ...data import Ensemble
from ...moments import Assumptions
from ...moments.constants import SDS
from ...regression import Regression
from ...results import Concern, Equation, Findings, Fit
from ...simulation import NodeNoise, WhiteNoise
from ...terms import rate_of
from ..adequacy import Forecasts
from ..request import Request
from ..selection import Choice, Gaussian, summarize
from .noise import diffusion_fit, instrument_of, process_noise, with_noise
from .problem import Problem
from .scoring import Optimum, solve
from .search import Evidence

_LIKELY_GAIN = 0.04  # the largest scatter of gains that passes without a note
_LEAST_GAP = 0.05  # of the drift's size: a missing term that is smaller is not worth a warning


class Outcome(NamedTuple):
    """A drift that the likelihood has fitted.

    Attributes:
        problem: The problem, with the likelihood's final weights.
        fit: The optimum, with a quadratic that covers all terms.
        evidence: What the data says of the drift near that optimum.
        drifts: Each field's drift, as a result holds it.
        converged: Whether the search settled.
    """

    problem: Problem
    fit: Optimum
    evidence: Evidence
    drifts: dict[str, Fit]
    converged: bool


def drift_fit(
    problem: Problem,
    field: str,
    selected: np.ndarray,
    supports: np.ndarray,
    probabilities: np.ndarray,
    estimate: Gaussian,
    regression: Regression | None,
) -> Fit:
    """One field's part of a posterior over the terms of all fields, whose first support is the heaviest."""
    side = problem.sides[field]
    columns = problem.columns(field)[: side.free]
    # Supports that differ only in other fields' terms are merged. The one that the heaviest becomes stays first.
    distinct, merged_into = np.unique(supports[:, columns], axis=0, return_inverse=True)
    weights = np.bincount(merged_into.ravel(), probabilities, len(distinct))
    order = sorted(range(len(distinct)), key=lambda index: (index != merged_into.flat[0], -weights[index]))
    pip = (weights @ distinct).clip(0, 1)
    choice = Choice(selected[columns], pip, distinct[order], weights[order], True)
    marginal = Gaussian(estimate.mean[columns], estimate.covariance[np.ix_(columns, columns)])
    return summarize(side, choice, marginal, regression)


def _missing_terms(outcome: Outcome, field: str) -> list[str]:
    """The probes that a score test would add to a field's drift, the most needed first."""
    problem = outcome.problem
    drift = problem.drift
    information, projection, _ = outcome.evidence
    parameters = outcome.fit.parameters[: len(projection)]
    free = outcome.fit.free[: len(projection)]
    coefficients = np.where(np.arange(len(projection)) < len(drift.terms), parameters, 0)
    signal = coefficients @ information @ coefficients
    score = projection - information @ parameters

    statistics = {}
    for probe in np.flatnonzero(problem.probes & np.equal(drift.rows, drift.fields.index(field))):
        # The score statistic, after projecting out what the free parameters can mimic of the probe.
        loadings = solve(information[np.ix_(free, free)], information[free, probe])
        efficient_information = information[probe, probe] - loadings @ information[free, probe]
        if efficient_information > 1e-9 * information[probe, probe]:
            efficient_score = score[probe] - loadings @ score[free]
            statistics[drift.terms[probe].name] = efficient_score**2 / efficient_information
    threshold = max(SDS**2, _LEAST_GAP**2 * signal)
    needed = [name for name, statistic in statistics.items() if statistic > threshold]
    return sorted(needed, key=statistics.__getitem__, reverse=True)[:3]


def _concerns(outcome: Outcome, data: Ensemble, field: str, innovations: np.ndarray) -> Iterator[Concern]:
    """The warnings about one field: missing terms, its innovations, resolution, collinearity and convergence."""
    drift = outcome.drifts[field]
    if missing := _missing_terms(outcome, field):
        yield diagnostics.library_incomplete(field, "drift", missing)
    yield from diagnostics.of_innovations(field, innovations)
    yield from diagnostics.of_resolution(field, drift, data, outcome.problem.sample.positions is not None)
    columns = outcome.problem.columns(field)
    columns = columns[outcome.problem.chances[columns] > 0]
    names = [outcome.problem.drift.terms[k].name for k in columns]
    information = outcome.fit.quadratic.information.sum(0)
    yield from diagnostics.of_collinearity(names, information[np.ix_(columns, columns)])
    if not outcome.converged:
        yield diagnostics.not_converged(f"The likelihood's fit of {field}")


def noises(
    problem: Problem,
    fit: Optimum,
    equations: Mapping[str, Equation],
    request: Request,
    assume: Assumptions,
    data: Ensemble,
) -> dict[str, Equation]:
    """The equations with the fit's process noise and instrument.

    A g² that an equation already has may give the new one its terms; see `diffusion_fit`.
    """
    likelihood, raw_fit = problem.at_full_rate(fit)
    nuisances = likelihood.family.nuisances(raw_fit.parameters)
    if problem.sample.raw is not None:
        # The raw frames are weighed as the blocks were, so that misfit is not called noise.
        likelihood = dataclasses.replace(likelihood, weights=problem.likelihood.mean_weight)
    assumed = NodeNoise() if isinstance(assume.noise, WhiteNoise) else assume.noise
    fitted = {}
    for field, (name, equation) in enumerate(equations.items()):
        noise = process_noise(likelihood, raw_fit, field, data.grid)
        diffusion = diffusion_fit(
            noise, request.diffusions[name], equation.diffusion, problem.sample, assume.process_noise
        )
        instrument = instrument_of(problem.likelihood, fit, field, problem.sample, nuisances)
        fitted[name] = with_noise(equation, noise, diffusion, instrument, assumed, data.grid)
    return fitted


def _empty_fit(names: tuple[str, ...]) -> Fit:
    """A `Fit` of these terms in which none is selected."""
    zeros = np.zeros(len(names))
    return Fit(names, zeros, np.diag(zeros), zeros, zeros > 0, (), None)


def findings_of(
    outcome: Outcome, data: Ensemble, request: Request, assume: Assumptions, forms: Mapping[str, Fit]
) -> Findings:
    """The equations, warnings and notes of a fit. `forms` are the moments' g², where those can be trusted."""
    problem, fit = outcome.problem, outcome.fit
    equations = {}
    concerns: list[Concern] = []
    innovations = problem.likelihood.innovations(fit.parameters)
    family = problem.likelihood.family
    for field, (name, drift) in enumerate(outcome.drifts.items()):
        equations[name] = Equation(
            drift=drift,
            diffusion=forms.get(name) or _empty_fit(request.diffusions[name].names),
            continuum_factor=data.grid.cell_volume,
            time_rules={"continuous": 1.0},
            discrepancy=problem.likelihood.discrepancy,
            estimator="likelihood",
        )
        level, spread = family.record.level[field], family.record.spread[field]
        if field >= family.seen:
            equations[name] = dataclasses.replace(equations[name], _hidden_size=float(spread))
            continue
        forecasts = Forecasts.of(family.record, innovations, field)
        wavenumber = np.linalg.norm(np.pi / 2 / np.array(data.grid.dx))
        rate = rate_of(problem.sides[name].terms, drift.mean, float(np.hypot(level, spread)), wavenumber)
        residuals = diagnostics.profile(forecasts.standardized, float(rate))
        equations[name] = dataclasses.replace(equations[name], _residuals=residuals, forecast_share=forecasts.share)
        concerns += _concerns(outcome, data, name, forecasts.standardized)
    equations = noises(problem, fit, equations, request, assume, data)
    decided = dataclasses.replace(assume, spectral=problem.sharp)
    return Findings(equations, concerns, list(_notes(outcome, data)), decided)


def _notes(outcome: Outcome, data: Ensemble) -> Iterator[str]:
    """The notes on how the recording was sampled, on unlikely gains, and on intervals that were widened."""
    sample, dispersion = outcome.problem.sample, outcome.evidence.dispersion
    if sample.raw is not None:
        yield "The drift was fitted to means of neighbouring frames or pixels, across which the field hardly changes."
    if sample.share < 0.9:
        yield f"The likelihood was fitted to a sample, which holds {100 * sample.share:.2g}% of the recording."
    nuisances = outcome.problem.likelihood.family.nuisances(outcome.fit.parameters)
    gain_sd = max(nuisances.get("gain_sd", [0]))
    if gain_sd > _LIKELY_GAIN:
        yield (
            f"The sensors' gains seem to differ by {gain_sd:.0%}. If they are better calibrated than that, it is "
            "the medium that is uneven, or their positions that are off."
        )
    if dispersion > 2:
        parts = "stretches of time" if sample.positions is not None else "wavelengths"
        yield (
            f"The equation is an approximation: different {parts} disagree on its coefficients. Its intervals were "
            f"widened {dispersion**0.5:.2g} times to allow for that."
        )
