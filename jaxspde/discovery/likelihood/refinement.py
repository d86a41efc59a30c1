"""What the likelihood makes of the moments' answer.

The moments are fast, read all the data, and assume little of the noise. But they must differentiate the readings, and
they take every error to be short-lived. The likelihood needs neither, and reads a bounded sample. So it fits the drift
where the moments cannot be trusted, and the noise wherever the moments' own would mislead a forecast.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ... import diagnostics
from ...data import Ensemble
from ...moments import Assumptions
from ...moments.constants import LEVEL
from ...results import Findings, Tracker, kernels, model_of
from ...simulation import ConservedNoise
from ...statespace.records import few_sensors, shells_of
from ...statespace.spectral import Film
from ...terms import Term, parse_term
from ..request import Request
from ..selection import Gaussian
from .equations import Outcome, drift_fit, findings_of, noises
from .problem import Problem, problem_of
from .sample import Sample, film_samples, sensor_sample
from .scoring import ROUGH
from .search import posterior, regression_of, select
from .starts import best_of, is_transport, starts_of

FEW_FRAMES = 20  # fewer cannot show the moments that their lag is long enough
_FEW_SENSORS = 16  # fewer leave no nine-point stencil clear of the edges' taper
_SMALL_BENCH = 32  # readings in a frame
_WHOLE = 0.5  # the share of a recording from which a sample knows about as much as all of it
# The factor by which the innovations' variance may miss that of the moments' noise. Pixels and an exposure time alone
# move it by less, and leave the moments' intensity right where they would bias the likelihood's.
_SIZE_TOLERANCE = 2.0
_WIDER = ("second_order", "coefficients_vary", "library_incomplete")
_OF_NOISE = ("negative_diffusion", "long_range_noise")


def is_bench(data: Ensemble) -> bool:
    """Whether the recording is of a few sensors in the open, each of which may have its own offset and gain."""
    return few_sensors(data) is not None and data.grid._is_open(set(data.fields) - set(data.inputs))


def _is_small_bench(data: Ensemble) -> bool:
    """Whether it is a bench whose sensors are so few that the dense filter can read a long record of them."""
    return is_bench(data) and few_sensors(data, _SMALL_BENCH) is not None


def _has_few_sensors(data: Ensemble) -> bool:
    return _is_small_bench(data) and (data._readings is not None or data.grid.size <= _FEW_SENSORS)


def is_sparse(data: Ensemble) -> bool:
    """Whether the recording has too few sensors or frames for the moments to be trusted, whatever they say."""
    return _has_few_sensors(data) or data.frames < FEW_FRAMES


def sample_of(data: Ensemble) -> Sample:
    """The sample for the filter that suits the recording."""
    return sensor_sample(data, few_sensors(data)) if is_bench(data) else next(film_samples(data))  # type: ignore[arg-type]


def is_on_lattice(data: Ensemble, moments: Findings) -> bool:
    """Whether the moments found clean data that a solver made on this very grid, for which they are exact.

    On a few sensors their tests have little power, so the answer must then be noisy and free of warnings too.
    """
    if moments.assumptions.lag != 0 or moments.assumptions.spectral or data._readings is not None:
        return False
    is_noisy = all(equation.diffusion.selected.any() for equation in moments.equations.values())
    return not _has_few_sensors(data) or (is_noisy and not moments.concerns)


def leaves_the_choice(assume: Assumptions) -> bool:
    """Whether the user's assumptions are silent on what only the moments have: a lag, a blur or a solver's step."""
    return assume.lag is None and not assume.blur and assume.time_rule in (None, "continuous")


def is_in_doubt(data: Ensemble, moments: Findings) -> bool:
    """Whether the moments' drift has a fault that sensors with lasting errors could cause.

    On a bench such errors can raise almost any warning. On a film, one that names a wider equation explains the fault.
    """
    concerns = [*moments.concerns, *diagnostics.of_data(data)]
    for name, equation in moments.equations.items():
        concerns += diagnostics.of_stability(name, equation.drift, data.grid.ndim)
        concerns += diagnostics.of_selection(name, equation.drift)
    codes = {concern.code for concern in concerns}
    is_empty = not all(equation.drift.selected.any() for equation in moments.equations.values())
    if is_bench(data):
        return is_empty or bool(codes if _is_small_bench(data) else codes - {"library_incomplete", "residual_jumps"})
    return (is_empty or bool(codes & {"ill_posed", "inconsistent_scales"})) and codes.isdisjoint(_WIDER)


def _knows_more(data: Ensemble, sample: Sample) -> bool:
    """Whether the likelihood is the better estimator of this recording, whatever the moments say."""
    return is_sparse(data) or (_is_small_bench(data) and sample.share >= _WHOLE)


def is_wanted(data: Ensemble, sample: Sample, moments: Findings) -> bool:
    """Whether the likelihood should fit the drift."""
    return _knows_more(data, sample) or is_in_doubt(data, moments)


def coefficients_of(moments: Findings) -> dict[str, dict[Term, float]]:
    """The moments' drift, by field and term."""
    return {name: {parse_term(t): c for t, c in e.drift.coefficients.items()} for name, e in moments.equations.items()}


def rejects(outcome: Outcome, moments: Findings) -> bool:
    """Whether the weighted likelihood rules out the moments' drift, by Wald's test with the errors of both."""
    problem, count = outcome.problem, len(outcome.problem.chances)
    fitted = {name: dict(zip(problem.sides[name].terms, fit.mean, strict=True)) for name, fit in outcome.drifts.items()}
    if any(term not in fitted[name] for name, terms in coefficients_of(moments).items() for term in terms):
        return True
    covariance = np.zeros((count, count))
    for name, equation in moments.equations.items():
        own = np.array([problem.vector({name: {parse_term(term): 1.0}}) for term in equation.drift.names])
        covariance += own.T @ equation.drift.covariance @ own
    gap = problem.vector(coefficients_of(moments)) - problem.vector(fitted)
    information = outcome.evidence.information[:count, :count]
    scale = np.sqrt(np.diag(information).clip(np.finfo(float).tiny ** 0.5))
    information, covariance = information / np.outer(scale, scale), covariance * np.outer(scale, scale)
    combined = np.linalg.solve(np.eye(count) + information @ covariance, information)
    return bool((gap * scale) @ combined @ (gap * scale) > chdtri(np.count_nonzero(problem.chances), LEVEL))


def _selected(problem: Problem, moments: Findings, assume: Assumptions) -> Outcome | None:
    """The drift that the likelihood selects, or None if the filter runs away from every start.

    The search sets out from the terms of linear transport, with those of the start.
    """
    drift, allowed, ndim = problem.drift, problem.chances > 0, problem.sample.grid.ndim
    transport = [is_transport(term, drift.fields[row], ndim) for row, term in zip(drift.rows, drift.terms, strict=True)]
    usual = problem.padded(allowed & (transport | (problem.chances == 1))) | problem.free
    starts = starts_of(problem.likelihood, problem.vector(coefficients_of(moments)), problem.known, allowed)
    freed = [(start, usual | (problem.padded(allowed) & (start != 0))) for start in starts]
    first = best_of(problem.likelihood, freed, problem.padded(problem.known != 0))
    if not np.isfinite(first.quadratic.value).all():
        return None
    problem, first = problem.with_best_stencil(first, problem.padded(problem.known != 0), assume)
    slab_variance = float(next(iter(problem.sides.values())).prior.slab_variance)
    found = select(problem.likelihood, first, problem.chances, problem.known, slab_variance)

    estimate = Gaussian(*posterior(found.evidence, found.scales * slab_variance**0.5, problem.known, found.supports[0]))
    drifts = {}
    for name, side in problem.sides.items():
        own = np.isin(np.arange(len(allowed)), problem.columns(name)[: side.free])
        regression = regression_of(found.evidence, found.scales, estimate.mean, own)
        drifts[name] = drift_fit(problem, name, found.supports, found.probabilities, estimate, regression)
    return Outcome(problem._replace(likelihood=found.likelihood), found.fit, found.evidence, drifts, found.converged)


def forms_of(outcome: Outcome, moments: Findings) -> dict:
    """The moments' g² by field, if the drift that they were measured about was good enough."""
    return {} if rejects(outcome, moments) else {name: e.diffusion for name, e in moments.equations.items()}


def drift_by_likelihood(
    data: Ensemble, request: Request, assume: Assumptions, moments: Findings, probes: Sequence[Term]
) -> Findings | None:
    """The likelihood's answer, or None if it has none better than the moments'.

    The moments' drift is kept where the likelihood cannot rule it out, if they have read much more of the data, or if
    they are sure of a rival explanation, with other terms than the likelihood prefers. That is then warned of.
    """
    sample = sample_of(data)
    if not is_wanted(data, sample, moments):
        return None
    outcome = _selected(problem_of(sample, request.drifts, assume, probes), moments, assume)
    if outcome is None:
        return moments._replace(concerns=[*moments.concerns, diagnostics.not_converged("The fit of the likelihood")])
    if not (_knows_more(data, sample) or rejects(outcome, moments)):
        return None
    findings = findings_of(outcome, data, request, assume, forms_of(outcome, moments))
    doubts = [
        doubt
        for name, e in moments.equations.items()
        for doubt in diagnostics.of_disagreement(name, e.drift, outcome.drifts[name])
    ]
    if not doubts or data.frames < FEW_FRAMES or is_in_doubt(data, moments):
        return findings
    equations = {
        name: dataclasses.replace(equation, drift=moments.equations[name].drift, estimator="moments")
        for name, equation in findings.equations.items()
    }
    note = "The drift is that of the moments, which the likelihood does not rule out. The noise is the likelihood's."
    return Findings(equations, doubts, [note], dataclasses.replace(moments.assumptions, background=False))


def _size_ratios(data: Ensemble, sample: Sample, moments: Findings) -> np.ndarray:
    """The variance of the innovations over that which an answer gives them, for each field.

    There are two averages over the wavenumbers: by the power of the field, on which a forecast's size depends, and by
    that of its changes.
    """
    tracker = Tracker(model_of(moments.equations), moments.equations, moments.assumptions)
    model, film = tracker.on(Ensemble.on_grid(sample.values, sample.grid, sample.times[0], inputs=data.inputs), None)
    assert isinstance(film, Film)
    found = kernels.spectral_filter(model, film)[0]
    shells = shells_of(film.grid.shape, 2.0).ravel()

    def by_shell(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(shells, own.ravel()) for own in values])

    squares, counts = (
        by_shell(np.sum(values, (0, 1, 3))) for values in (np.square(found.standardized), np.asarray(found.weight))
    )
    readings, axes = film.readings * film.window, range(3, film.readings.ndim)
    parts = (readings - np.nanmean(readings, 0), np.diff(readings, axis=0))
    powers = np.array(
        [by_shell((abs(np.fft.rfftn(np.nan_to_num(part), axes=axes)) ** 2).sum((0, 2))) for part in parts]
    )
    return np.exp((powers * np.log(squares / counts)).sum(-1) / powers.sum(-1))


def _size_miss(data: Ensemble, sample: Sample, findings: Findings) -> float:
    """The largest factor by which one of the `_size_ratios` is off; infinite if the filter runs away."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.exp(abs(np.log(_size_ratios(data, sample, findings))).max()), nan=np.inf))


def noise_by_likelihood(data: Ensemble, request: Request, assume: Assumptions, moments: Findings) -> Findings:
    """The moments' answer, with the likelihood's noise if the filter's innovations are not the size that it says."""
    equations = moments.equations
    if assume.noise is not None or not any(e.diffusion.selected.any() for e in equations.values()):
        return moments
    sample = next(film_samples(data, averaged=False))
    if (miss := _size_miss(data, sample, moments)) < _SIZE_TOLERANCE:
        return moments

    drifts = coefficients_of(moments)
    sides = {
        name: dataclasses.replace(
            side.only(np.zeros(side.free, bool)),
            terms=tuple(drifts[name]) or (parse_term("1"),),
            known=np.array(list(drifts[name].values()) or [0.0]),
        )
        for name, side in request.drifts.items()
    }
    decided = dataclasses.replace(
        assume, background=bool(moments.assumptions.background), spectral=moments.assumptions.spectral
    )
    conserved = all(isinstance(equation.noise, ConservedNoise) for equation in equations.values())
    problem = problem_of(sample, sides, decided, silent=["noise_sd"] * conserved)
    likelihood, coefficients = problem.likelihood, ~problem.likelihood.nuisance
    start = np.append(problem.known, likelihood.bounds.start[len(problem.known) :])
    fit = likelihood.maximize(start, problem.free, coefficients, slack=ROUGH)
    if not np.isfinite(fit.quadratic.value).all():
        return moments._replace(concerns=[*moments.concerns, diagnostics.not_converged("The fit of the noise")])

    fitted = noises(problem, fit, equations, request, dataclasses.replace(assume, process_noise=None), data)
    if not _size_miss(data, sample, moments._replace(equations=fitted)) < miss:
        return moments
    kept = [concern for concern in moments.concerns if concern.code not in _OF_NOISE]
    note = (
        "The noise was fitted by the likelihood, since that of the moments would not forecast the recording's own size."
    )
    return moments._replace(equations=fitted, concerns=kept, notes=[*moments.notes, note])
